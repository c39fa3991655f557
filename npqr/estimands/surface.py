"""One level of a fitted model: a curve per cell, and the controls' coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..data.design import Design, Points
from ..inference.dependence import Dependence
from ..inference.influence import Influence, Source, Term
from ..inference.local import LEVEL, Derivative, Linearised
from ..inference.sandwich import control_errors
from ..smoothing import bandwidth as rules
from ..smoothing.curve import Curve
from ..smoothing.local import Smoother
from ..smoothing.losses import Loss
from ..smoothing.partial import fit_controls
from ..smoothing.sample import Sample

RULES = ("auto", "cv", "rule_of_thumb")


@dataclass(frozen=True, eq=False)
class Setting:
    """What a model's levels share: the rows, and how they are smoothed."""

    design: Design
    smoother: Smoother
    serial: bool
    rule: str  # how the bandwidths are found; "given" if they are not
    rows: Array | None = None  # where the design's rows stand in a larger one

    @cached_property
    def samples(self) -> list[Sample]:
        """The rows of each cell."""
        d = self.design
        cells = range(len(d.cells))
        return [Sample.build(d.x, d.y, d.w, np.flatnonzero(d.cell == c)) for c in cells]

    def placed(self, rows: Array) -> Array:
        return rows if self.rows is None else self.rows[rows]

    def _design_effect(self, curve: Curve) -> float:
        local = Linearised(curve, curve.sample.rows, False)
        scores = partial(scores_by_row, self.design.n, [local])
        dependence = Dependence.of(
            self.design.n, self.design.groups, scores if self.serial else None
        )
        return local.design_effect(dependence)

    def fit(self, loss: Loss, given: Array | None) -> tuple[Array, Array]:
        """The bandwidths, a row per cell, and the controls' coefficients."""
        design, smoother = self.design, self.smoother

        def choose(cell: int, sample: Sample) -> Array:
            if not design.variables:
                return np.ones(1)
            if given is not None:
                return given[cell]
            if self.rule == "auto":
                dependent = self.serial or design.groups is not None
                return rules.automatic(
                    sample, loss, smoother, self._design_effect if dependent else None
                )
            rule = rules.cross_validated if self.rule == "cv" else rules.rule_of_thumb
            return rule(sample, loss, smoother)

        if design.control_names:
            return fit_controls(self.samples, design.z, loss, smoother, choose)
        return np.array([choose(*cell) for cell in enumerate(self.samples)]), np.zeros(0)


def scores_by_row(n: int, parts: list[Linearised]) -> list[Array]:
    out = np.zeros(n)
    for part in parts:
        out[part.rows] += part.noise.scores
    return [out]


@dataclass(frozen=True, eq=False)
class Surface:
    """The estimate at one level, and its influence."""

    setting: Setting
    loss: Loss
    h: Array  # a row per cell
    beta: Array

    @cached_property
    def curves(self) -> list[Curve]:
        samples, z = self.setting.samples, self.setting.design.z
        if self.beta.any():
            samples = [s.with_response(s.y - z[s.rows] @ self.beta) for s in samples]
        smoother = self.setting.smoother
        return [Curve(s, self.loss, smoother, h) for s, h in zip(samples, self.h, strict=True)]

    @cached_property
    def cells(self) -> list[Linearised]:
        setting = self.setting
        chosen = setting.rule in ("auto", "cv") and bool(setting.design.variables)
        return [Linearised(c, setting.placed(c.sample.rows), chosen) for c in self.curves]

    @cached_property
    def coefficients(self) -> Source:
        """The errors of `beta`."""
        found = control_errors(self.cells, self.setting.design.z)
        return Source(self.setting.placed(found.rows), found.sd, found.scores)

    def at(self, points: Points, derivative: Derivative = LEVEL, exact: bool = False) -> Array:
        """The fit or its derivative; NaN for gaps and where the data say nothing."""
        out, complete, (axis, order, _) = (
            np.full(len(points.x), np.nan),
            points.complete,
            derivative,
        )
        column = self.setting.smoother.column(points.x.shape[1], axis, order)
        for cell, curve in enumerate(self.curves):
            rows = np.flatnonzero(complete & (points.cell == cell))
            if len(rows):
                out[rows] = curve.at(points.x[rows], column, exact)
        z = self.setting.design.controls_at(points, axis, order)
        return out if z is None else out + z @ self.beta

    def influence(self, points: Points, derivative: Derivative = LEVEL) -> Influence:
        """With the controls at the values given, or else at their means in this sample."""
        design, cells = self.setting.design, np.unique(points.cell)
        places = [np.flatnonzero(points.cell == cell) for cell in cells]
        parts = [
            self.cells[c].influence(points.x[p], derivative)
            for c, p in zip(cells, places, strict=True)
        ]
        found = Influence.stack(parts, places)
        if not len(self.beta):
            return found
        given = design.controls_at(points, derivative.axis, derivative.order)
        given = np.zeros((len(points.x), len(self.beta))) if given is None else given
        # The coefficients' error moves the curve by the controls' local mean.
        exposure = given.copy()
        for cell, place in zip(cells, places, strict=True):
            exposure[place] -= self.cells[cell].smooth(design.z, points.x[place], derivative)
        return found + Influence.of(given @ self.beta, Term(self.coefficients, exposure))
