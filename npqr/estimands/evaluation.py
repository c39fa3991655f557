"""An estimand on a grid, or at any points, with its bands."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._lazy import cached_property
from .._types import Array, Grid, Region
from .._warnings import NpqrWarning, SupportWarning, announce
from ..core.lattice import on_lattice
from ..data.contrasts import identified, unidentified
from ..data.design import Points
from ..data.grid import build_grid
from ..inference.bands import Band, nested, rounded
from ..inference.request import LEVEL, EvaluationRequest
from ..local import paper
from ..local.curve import EXACT_POINTS
from . import cautions
from .curves import CurveEstimand

_POINTS_AT_ONCE = 2000


def grid_of(
    estimand: CurveEstimand,
    region: Region | None = None,
    grid: Grid | None = None,
    reach: Array | None = None,
    coarse: float = 1.0,
) -> Points:
    """The user's points, or a grid less the points that the data do not support."""
    if estimand.curves[0].sample.d < len(estimand.design.names):
        raise ValueError("A whole additive fit has no grid; use its components.")
    reach = np.min([curve.reach for curve in estimand.curves], axis=0) if reach is None else reach
    points, given = build_grid(
        estimand.design, reach, region, grid, len(estimand.losses), estimand.arms_rows, coarse
    )
    if given:
        return points
    keep = points.complete
    for surface in estimand.surfaces:
        for cell, curve in enumerate(surface.curves):
            rows = np.flatnonzero(keep & (points.cell == cell))
            keep[rows] = curve.supports(points.x[rows])
    if not keep.any():
        raise ValueError(
            "No point of the region has enough data near it. Choose a region inside the "
            "data, or a larger bandwidth."
        )
    kept, notes = points.take(np.flatnonzero(keep)), list[NpqrWarning]()
    if not keep.all() and (region is not None or grid is not None):
        count = f"{(~keep).sum()} of the {len(keep)} grid points"
        notes = [SupportWarning(f"{count} have too little data near them and are left out.")]
    return replace(kept, frame=kept.frame.reset_index(drop=True), notes=notes)


@dataclass(frozen=True, eq=False)
class OnGrid:
    """An estimand or its slope on a grid. Points that have no estimate are set aside."""

    estimand: CurveEstimand
    points: Points
    derivative: EvaluationRequest
    known: Array
    estimate: Array  # at the known points
    notes: list[str]

    @classmethod
    def of(
        cls, estimand: CurveEstimand, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> OnGrid:
        estimate = np.where(estimand.beyond(points), np.nan, estimand.at(points, derivative))
        known = np.asarray(~np.isnan(estimate).any(axis=0))
        if unknown := unidentified(estimand.design, points):
            raise ValueError(str(unknown[0]))
        if not known.any():
            raise ValueError(
                "No point of the grid has enough data near it. Choose points inside the data, or "
                "a larger bandwidth."
            )
        found = cautions.of_inference(estimand, derivative) + cautions.unsupported(points, estimate)
        notes = announce(found)
        return cls(estimand, points, derivative, known, estimate[:, known], notes)

    @classmethod
    def quietly(cls, estimand: CurveEstimand, points: Points) -> OnGrid:
        """For a picture of what has been tested, and warned of, already."""
        estimate = np.where(estimand.beyond(points), np.nan, estimand.at(points))
        known = np.asarray(~np.isnan(estimate).any(axis=0))
        return cls(estimand, points, LEVEL, known, estimate[:, known], [])

    @cached_property
    def inside(self) -> Points:
        return self.points.take(np.flatnonzero(self.known))

    @cached_property
    def band(self) -> Band:
        errors = self.estimand.errors(self.inside, self.derivative)
        found = cautions.lopsided_clusters(self.estimand, errors.degrees_of_freedom)
        self.notes.extend(announce(found))
        if self.derivative.order:
            return Band(self.estimate, errors)
        return Band(self.estimate, errors, self.estimand.rises, self.estimand.value_resolution)

    def whole(self, values: dict[str, Array]) -> dict[str, Array]:
        """Values at the known points, with NaN at the others."""
        out = {name: np.full((len(v), len(self.known)), np.nan) for name, v in values.items()}
        for name, value in values.items():
            out[name][:, self.known] = value
        return out

    def published(
        self, method: str, alpha: float, reps: int, rng: np.random.Generator
    ) -> tuple[dict[str, Array], float]:
        """The limits and the critical value of one of the corridor paper's methods."""
        curve, estimate = self.estimand.curves[0], self.estimate
        if not curve.residuals.any():
            raise ValueError(
                f"method={method!r} needs residuals, but the fit is exact; use a larger bandwidth."
            )
        limit = f"method={method!r} assumes a density; the default, method='robust', does not."
        self.notes.extend(announce(cautions.on_steps(self.estimand, limit)))
        scaling = paper.Scaling(curve, curve.residuals, self.inside.x, estimate[0])
        with np.errstate(all="ignore"):
            if method == "asymptotic":
                half, critical = paper.asymptotic(scaling, alpha)
            else:
                half, critical = paper.bootstrap(scaling, alpha, reps, rng)
            narrow = ndtri(1 - alpha / 2) * scaling.standard_error
        if not critical > 0:
            raise ValueError(
                f"method={method!r} has no usable critical value here; use the default method."
            )
        outer, inner = ((estimate - size, estimate + size) for size in (half, narrow))
        return nested(estimate, outer, inner), critical


def _pointwise(estimand: CurveEstimand, points: Points, z: float) -> Array:
    """By point: all levels' standard errors, then their lower limits, upper ones and centres."""
    found = []
    for rows in np.array_split(np.arange(len(points.x)), -(-len(points.x) // _POINTS_AT_ONCE)):
        errors = estimand.errors(points.take(rows))
        se = errors.se
        if estimand.setting.smooth:  # on a step, the slope at the estimate says little
            se = np.where(errors.identified, errors.symmetric_se(), np.nan)
        values = [se, errors.limit(-z), errors.limit(z), errors.centre]
        found.append(np.reshape(values, (-1, len(rows))))
    return np.hstack(found)


def _from_neighbours(
    estimand: CurveEstimand, points: Points, z: float, estimate: Array, step: Array
) -> Array:
    """`_pointwise` for very many rows with controls, at a cost in proportion to their number.

    Each row keeps its controls and its estimate, but takes the window of a row within `step`.
    """
    _, first, box = np.unique(points.x // step, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(box.ravel(), kind="stable")
    near = replace(points, x=points.x[first[box.ravel()]]).take(order)
    found = np.empty((4 * len(estimate), len(order)))
    found[:, order] = _pointwise(estimand, near, z)
    found[len(estimate) :, order] += np.tile(estimate[:, order] - estimand.at(near), (3, 1))
    return found


class Intervals(NamedTuple):
    """Pointwise, and as levels by points. The limits hold the estimate."""

    corrected: Array  # the less biased estimate that they are built on
    se: Array
    lower: Array
    upper: Array


def intervals(estimand: CurveEstimand, points: Points, alpha: float, estimate: Array) -> Intervals:
    z = -ndtri(alpha / 2)
    unknown = np.isnan(estimate).any(axis=0) | estimand.beyond(points)
    known = np.flatnonzero(~unknown & identified(estimand.design, points))
    one_surface = points.x.shape[1] == estimand.curves[0].sample.d

    def in_cell(cell: int, x: Array) -> Array:
        return _pointwise(estimand, Points.bare(x, cell), z).T

    found = np.full((4 * len(estimate), len(points.x)), np.nan)
    for cell in np.unique(points.cell[known]):
        rows = known[points.cell[known] == cell]
        if len(rows) <= EXACT_POINTS or not one_surface:
            found[:, rows] = _pointwise(estimand, points.take(rows), z)
            continue
        step = np.min([curve.step() for curve in estimand.curves], axis=0)
        if points.z is None and not points.levels:
            found[:, rows] = on_lattice(partial(in_cell, cell), points.x[rows], step).T
        else:
            own = estimate[:, rows]
            found[:, rows] = _from_neighbours(estimand, points.take(rows), z, own, step / 2)
    se, lower, upper, corrected = np.split(rounded(found, estimand.value_resolution), 4)
    return Intervals(corrected, se, np.minimum(lower, estimate), np.maximum(upper, estimate))
