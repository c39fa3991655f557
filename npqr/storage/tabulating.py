"""From a fit to its `Predictor`. Nothing else about a file without data knows the estimands."""

from functools import partial
from typing import Any

import numpy as np

from .._types import Array
from ..additive.spline_fit import SplineFit
from ..data.design import Design, Points
from ..data.reading import linear_design
from ..estimands.combinations import Effect
from ..estimands.curves import CurveEstimand
from ..estimands.levels import Levels
from ..linear.estimand import LinearEstimand
from .encoder import without_rows
from .predictor import Piece, Predictor, Summand
from .tabulated import Function, rounded_box, tabulated

_CHECKED_ROWS = 2000
_WORST = 0.01  # the largest error that a file may have, as a share of the response's scale


def _in_cell(curve: CurveEstimand, cell: int, x: Array) -> Array:
    return curve.at(Points.bare(x, cell), exact=True)[0]


def _along(function: Function, centre: Array, axes: list[int], x: Array) -> Array:
    points = np.tile(centre, (len(x), 1))
    points[:, axes] = x
    return function(points)


def _cell_rows(curve: CurveEstimand, cell: int) -> Array:
    """The variables' values; for bins, their ends too."""
    design = curve.design
    own = np.arange(design.n)[curve.arms_rows[0]]
    rows = own[design.cell[own] == cell]
    if design.extents is None:
        return design.x[rows]
    return np.vstack([design.x[rows], *design.extents[rows].transpose(2, 0, 1)])


def _summand(curve: CurveEstimand, sign: int, scale: float) -> Summand:
    design, levels = curve.design, range(len(curve.losses))
    axes = list(range(len(design.variables)))
    parts = [[a] for a in axes] if curve.additive else [axes] * bool(axes)
    constants, pieces, boxes = np.zeros((len(levels), len(design.cells))), [], []
    for cell in range(len(design.cells)):
        x = _cell_rows(curve, cell)
        boxes.append(rounded_box(x))
        centre = _central(x)
        for level in levels:
            function = partial(_in_cell, curve.level(level), cell)
            for own in parts:
                table = tabulated(partial(_along, function, centre, own), x[:, own], scale)
                pieces.append(Piece(level, cell, own, table))
            if len(parts) != 1:  # each piece includes the value at the centre
                constants[level, cell] = (1 - len(parts)) * function(centre[None])[0]
    controls = [curve.controls(level) for level in levels]
    beta = np.array([own.beta for own in controls])
    effects = np.array([own.effects for own in controls])
    return Summand(sign, curve.rises, constants, pieces, np.array(boxes), beta, effects)


def _central(x: Array) -> Array:
    """A value of each variable at which there are rows."""
    return np.asarray(np.quantile(x, 0.5, axis=0, method="lower"))


def _scale(design: Design) -> float:
    return float(design.y.std()) or float(np.abs(design.y).max()) or 1.0


def _of_splines(parts: list[SplineFit]) -> Summand:
    basis, theta = parts[0].basis, np.array([part.theta for part in parts])
    constants, effects = [[part.constant] for part in parts], [part.effects for part in parts]
    linear = theta[:, 1 : basis.linear], np.array(effects)
    return Summand(1, True, np.array(constants), [], np.zeros((1, 2, 1)), *linear, (basis, theta))


def _of_curve(fit: CurveEstimand) -> Predictor:
    design = without_rows(fit.design)
    if isinstance(fit, Levels) and fit.setting.by_splines:
        return Predictor(design, False, [_of_splines(fit.parts)])
    signed = zip(fit.arms, (1, -1), strict=True) if isinstance(fit, Effect) else [(fit, 1)]
    summands = [_summand(curve, sign, _scale(fit.design)) for curve, sign in signed]
    return Predictor(design, False, summands)


def _of_lines(fit: LinearEstimand) -> Predictor:
    rows = linear_design(fit.formula, fit.table, fit.sets)
    constants, boxes = np.zeros((len(fit.beta), 1)), np.zeros((1, 2, 1))
    summand = Summand(1, False, constants, [], boxes, fit.beta, fit.effects)
    return Predictor(without_rows(rows), True, [summand])


def _error(found: Array, expected: Array, design: Design) -> float:
    """The largest difference, which is refused unless it is slight."""
    error = float(np.nanmax(np.abs(found - expected), initial=0.0))
    lost = np.isnan(found) & ~np.isnan(expected)
    if error > _WORST * _scale(design) or lost.mean() > _WORST:
        raise ValueError(
            f"The fit along {design.names} is too rough to keep without the rows: a table of it "
            f"is wrong by up to {error:.3g}, and has no value at {lost.mean():.1%} of the rows. "
            "Use the smooth estimator, an additive model or fewer smoothing variables, or save "
            "without remove_data."
        )
    return error


def predictor_of(fit: Any) -> tuple[Predictor | None, float]:
    """None for a fit that makes no predictions; and the largest error at the fitted rows."""
    if isinstance(fit, LinearEstimand):
        return _of_lines(fit), 0.0
    if not isinstance(fit, CurveEstimand):
        return None, 0.0
    design, predictor = fit.design, _of_curve(fit)
    points = design.own_points.take(np.arange(0, design.n, -(-design.n // _CHECKED_ROWS)))
    return predictor, _error(predictor.at(points), fit.at(points, exact=True), design)
