"""One level of a fitted model: a curve per cell, and the controls' coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.losses import Loss
from ..core.sample import Sample
from ..core.smoother import Smoother
from ..data.design import Design, Points
from ..inference.dependence import Dependence
from ..inference.influence import Influence, noise
from ..inference.request import LEVEL, EvaluationRequest
from ..inference.serial import Serial, dependence_of, ranks
from ..inference.terms import InfluenceTerm
from ..linear.controls import Controls, LinearErrors, fitted_share, leverage_correction, problem_of
from . import bandwidth as rules
from .blend import DEGREES, SmoothCurve
from .curve import Curve
from .influence import LocalInfluence
from .one_step import OneStepInfluence
from .panel import fit_effects, spline_basis
from .partial import fit_controls
from .partial_errors import Absorbed, Window, control_errors, panel_scores
from .scoring import fit_smooth, smooth_bandwidths

SPLINES = "splines"
RULES = ("auto", "cv", "rule_of_thumb")


class Fitted(NamedTuple):
    """The fields of a `LevelFit` that fitting finds."""

    h: Array
    beta: Array
    effects: Array
    smooths: Sequence[SmoothCurve]
    correction: Array


@dataclass(frozen=True, eq=False)
class SmoothingProblem:
    """What a model's levels share: the rows, and how they are smoothed."""

    design: Design
    smoother: Smoother
    serial: Serial | None
    rule: str  # how the bandwidths are found; "given" if they are not
    rows: Array | None = None  # where the design's rows stand in a larger one
    smooth: bool = False  # whether curves are the smooth estimator's, or the exact one's
    scale: Array | None = None  # the noise's at each row, if it is taken from another fit

    @cached_property
    def samples(self) -> list[Sample]:
        """The rows of each cell."""
        d = self.design
        cells = range(len(d.cells))
        built = [Sample.build(d.x, d.y, d.w, np.flatnonzero(d.cell == c)) for c in cells]
        if self.scale is None:
            return built
        return [replace(sample, scale=self.scale[sample.rows]) for sample in built]

    @property
    def chosen(self) -> bool:
        """Whether the bandwidths follow the response."""
        return self.rule in ("auto", "cv") and bool(self.design.variables)

    @property
    def by_splines(self) -> bool:
        """Whether the estimates are splines, and local fits only set grids and tests' windows."""
        return self.rule == SPLINES

    @property
    def dependent(self) -> bool:
        """Whether rows go together, in clusters or in time."""
        return self.serial is not None or self.design.groups is not None

    @property
    def dependence(self) -> Dependence | None:
        """How the rows go together, if the design cannot tell."""
        return None

    def placed(self, rows: Array) -> Array:
        return rows if self.rows is None else self.rows[rows]

    def _design_effect(self, inflation: float, curve: Curve) -> float:
        if not self.dependent:
            return inflation
        local = LocalInfluence(curve, curve.sample.rows, False)
        scores = partial(scores_by_row, self.design.n, [local])
        dependence = dependence_of(self.design.n, self.design.groups, self.serial, scores)
        return inflation * local.design_effect(dependence)

    def run_length(self, curve: Curve) -> float:
        """How many of a window's rows, if they follow in time, count as an independent one."""
        return self._design_effect(1.0, curve) if self.serial else 1.0

    def _chosen(self, loss: Loss, sample: Sample, inflation: float) -> Array:
        """The bandwidths that the rule gives; for the smooth estimator, a row per degree."""
        design_effect = partial(self._design_effect, inflation)
        if self.smooth:
            return smooth_bandwidths(sample, loss, self.smoother.kernel, design_effect)
        if self.rule == "auto":
            return rules.automatic(sample, loss, self.smoother, design_effect)
        rule = rules.cross_validated if self.rule == "cv" else rules.rule_of_thumb
        return rule(sample, loss, self.smoother)

    def _linear_part(self, loss: Loss, choose: Callable[..., Array]) -> tuple[Array, ...]:
        design, smoother = self.design, self.smoother
        if design.effects:
            curves = [
                Curve(s, loss, smoother, s.ranges if self.chosen else choose(k, s))
                for k, s in enumerate(self.samples)
            ]
            return fit_effects(curves, design, choose if self.chosen else None)
        if design.control_names:
            found = fit_controls(self.samples, design.z, loss, smoother, choose, self.chosen)
            return *found, *np.zeros((2, 0))
        h = np.array([choose(*cell) for cell in enumerate(self.samples)])
        return h, *np.zeros((3, 0))

    def less(self, controls: Controls, correction: Array) -> list[Sample]:
        """Each cell's rows, with the linear part taken from their response."""
        if not controls.any():
            return self.samples
        linear = controls.at_rows() - (correction if len(correction) else 0.0)
        return [s.less(linear[s.rows]) for s in self.samples]

    def fit(self, loss: Loss, given: Array | None) -> Fitted:
        """`given` has a row of bandwidths per cell."""
        design, kernel = self.design, self.smoother.kernel
        widths = {} if given is None else dict(enumerate(given))
        if self.smooth:
            widths = {cell: np.outer(DEGREES, h) for cell, h in widths.items()}

        def choose(cell: int, sample: Sample, inflation: float = 1.0) -> Array:
            if not design.variables:
                return np.ones(1)
            if given is None:
                widths[cell] = self._chosen(loss, sample, inflation)
            return np.atleast_2d(widths[cell])[0]

        if not self.smooth:
            h, beta, effects, correction = self._linear_part(loss, choose)
            return Fitted(h, beta, effects, (), correction)
        linear = self._linear_part(loss, choose)[1:] if design.adjusted else np.zeros((3, 0))
        beta, effects, correction = linear
        design_effect = partial(self._design_effect, 1.0)
        smooths = [
            fit_smooth(sample, loss, kernel, widths.get(cell), design_effect=design_effect)
            for cell, sample in enumerate(self.less(Controls(design, beta, effects), correction))
        ]
        h = np.array([smooth.h for smooth in smooths])
        return Fitted(h, beta, effects, smooths, correction)


def scores_by_row(n: int, parts: list[LocalInfluence]) -> list[Array]:
    """The series whose memory sets the blocks of time: scores, and the residuals' ranks."""
    scores, ranked = np.zeros((2, n))
    for part in parts:
        scores[part.rows] += part.noise.scores
        ranked[part.rows] += ranks(part.working.left_out)
    return [scores, ranked]


@dataclass(frozen=True, eq=False)
class LevelFit:
    """The estimate at one level, and its influence."""

    setting: SmoothingProblem
    loss: Loss
    h: Array  # a row per cell
    beta: Array = field(default_factory=lambda: np.zeros(0))
    effects: Array = field(default_factory=lambda: np.zeros(0))
    smooths: Sequence[SmoothCurve] = ()  # one per cell, unless the estimator is the exact one
    # In a short panel, what each row's response gains before it is smoothed.
    correction: Array = field(default_factory=lambda: np.zeros(0))
    # Where `beta` was fitted, if not on all rows.
    window: Window | None = field(default=None, kw_only=True)

    @property
    def controls(self) -> Controls:
        return Controls(self.setting.design, self.beta, self.effects)

    @property
    def corrected(self) -> bool:
        return bool(len(self.correction))

    @cached_property
    def curves(self) -> list[Curve]:
        """The exact estimator's. Beside `smooths`, they serve averages, controls and tests."""
        samples, smoother = self.setting.less(self.controls, self.correction), self.setting.smoother
        return [Curve(s, self.loss, smoother, h) for s, h in zip(samples, self.h, strict=True)]

    @cached_property
    def exact_influence(self) -> list[LocalInfluence]:
        setting, design = self.setting, self.setting.design
        fitted = fitted_share(design, self.corrected)
        factors = leverage_correction(design, self.loss)

        def linearised(curve: Curve) -> LocalInfluence:
            rows = curve.sample.rows
            restored = factors[rows] if design.effects else 1.0
            run = partial(setting.run_length, curve)
            placed = setting.placed(rows)
            return LocalInfluence(curve, placed, setting.chosen, fitted, restored, run=run)

        return [linearised(curve) for curve in self.curves]

    @cached_property
    def pointwise(self) -> Sequence[LocalInfluence]:
        """What gives the errors of values and slopes. Sums of them rest on `cells`."""
        if not self.smooths or self.corrected:  # a correction is made for the exact loss
            return self.exact_influence
        cells = zip(self.exact_influence, self.smooths, strict=True)
        return [
            OneStepInfluence.of(exact, smooth, self.setting.dependent) for exact, smooth in cells
        ]

    @cached_property
    def absorbed(self) -> Absorbed:
        design, curves = self.setting.design, [cell.working for cell in self.exact_influence]
        rows = panel_scores(self.exact_influence, self.setting.placed(np.arange(design.n)))
        columns = spline_basis(curves, design.dummies, design.z)
        splines = columns.shape[1] - design.z.shape[1]
        problem = problem_of(design, columns)
        corrected = problem.corrected_errors(design.y, self.loss) if self.corrected else None
        return Absorbed.of(problem, splines, rows, corrected)

    @cached_property
    def coefficients(self) -> InfluenceTerm:
        """The errors of `beta`."""
        design = self.setting.design
        if design.effects:
            return self.absorbed.within.of_last(np.eye(len(self.beta)))
        rows = self.setting.placed(np.arange(design.n))
        return control_errors(
            self.exact_influence, design.z, rows, self.window, self.setting.chosen
        )

    @property
    def linear_errors(self) -> LinearErrors:
        within = self.absorbed.within if self.setting.design.effects else None
        return LinearErrors(self.coefficients, within)

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        """The fit or its derivative; NaN for gaps and where the data say nothing."""
        out = np.full(len(points.x), np.nan)
        column = self.setting.smoother.column(points.x.shape[1], *derivative[:2])
        curves: Sequence[Curve | SmoothCurve] = self.smooths or self.curves
        # An average needs the rows' own slopes only for their variance, so a coarser lattice does.
        spacing = 2 if derivative.averaged and derivative.order else 1
        for cell, rows in points.by_cell(points.complete):
            out[rows] = curves[cell].at(points.x[rows], column, exact, spacing)
        return out + self.controls.at(points, derivative)

    def beyond(self, points: Points) -> Array:
        """Which points lie outside the data, where a smooth curve is only held level."""
        out = np.zeros(len(points.x), bool)
        for cell, smooth in enumerate(self.smooths):
            rows = np.flatnonzero(points.cell == cell)
            out[rows] = smooth.beyond(points.x[rows])
        return out

    def _in_cell(self, cell: LocalInfluence, x: Array, derivative: EvaluationRequest) -> Influence:
        design = self.setting.design
        if design.adjusted and not derivative.plans:  # rows may differ in their controls alone
            distinct, which = np.unique(x, axis=0, return_inverse=True)
            if len(distinct) < len(x):
                return self._in_cell(cell, distinct, derivative).take(which.ravel())
        found = cell.influence(x, derivative)
        if design.effects:
            return found + self.absorbed.added(cell, x, derivative)
        if not design.control_names:
            return found
        # The coefficients' error moves the curve by the controls' local mean.
        local_means = cell.smooth(design.z, x, derivative)
        return found - noise(self.coefficients.mapped(local_means.__matmul__))

    def influence(self, points: Points, derivative: EvaluationRequest = LEVEL) -> Influence:
        """With the controls at the values given, or else at their means in this sample."""
        cells = np.unique(points.cell)
        places = [np.flatnonzero(points.cell == cell) for cell in cells]
        own = self.pointwise if derivative.pointwise else self.exact_influence
        parts = [
            self._in_cell(own[c], points.x[p], derivative)
            for c, p in zip(cells, places, strict=True)
        ]
        found = Influence.stack(parts, places)
        z = self.setting.design.controls_at(points, *derivative[:2])
        if z is not None:
            found += Influence.of(z @ self.beta, self.coefficients.mapped(z.__matmul__))
        if points.levels and not derivative.order:
            effects = self.absorbed.within.of_effects(points.levels)
            found += effects.centred_at(self.controls.effects_at(points))
        return found
