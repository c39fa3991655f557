"""The spline fit from which an additive model starts, and its errors."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..data.design import Design
from ..data.table import ways_of
from ..inference.absorbed import Within
from ..inference.sandwich import Scores, coefficient_errors
from ..inference.terms import Term
from ..smoothing import additive
from ..smoothing.additive import Splines
from ..smoothing.dummies import WithinFit
from ..smoothing.linear import LinearFit
from ..smoothing.losses import Loss
from ..smoothing.sample import spread
from .controls import Controls, fitted_share, restoring


@dataclass(frozen=True, eq=False)
class SplinePilot:
    """An additive spline fit. Columns that depend on earlier ones have zeros throughout."""

    design: Design
    loss: Loss
    splines: Splines
    params: Array
    effects: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def fit(cls, design: Design, loss: Loss) -> SplinePilot:
        splines, linear = Splines.on(design.x), np.s_[1 : 1 + design.z.shape[1]]
        matrix = (columns := splines.design(design.x, design.z)).toarray()
        keep, middle = additive.independent_columns(matrix), np.median(design.y)
        if design.control_names and not keep.all():
            others = np.delete(matrix, linear, axis=1)
            free = additive.independent_columns(np.hstack([others, design.z]))[others.shape[1] :]
            if not free.all():  # a spline column would be dropped in its place
                name = design.control_names[int(np.argmin(free))]
                raise ValueError(f"The control {name!r} is collinear with the components; drop it.")
        params, effects = np.zeros(len(keep)), np.zeros(0)
        matrix = matrix if keep.all() else matrix[:, keep]
        if design.effects:
            fit = WithinFit(matrix, design.w, design.dummies)
            params[keep], effects, residuals = fit.coefficients(design.y, loss)
            rest = design.y - residuals - design.dummies.matrix @ effects - columns @ params
            params[0] += np.median(rest)
        else:
            params[keep] = LinearFit(matrix, design.w, loss).coefficients(design.y - middle)
            params[0] += middle
        pilot = cls(design, loss, splines, params, effects)
        vars(pilot).update(columns=columns, _kept=keep)
        return pilot

    @property
    def owners(self) -> Array:
        return self.splines.owners(self.design.z.shape[1])

    @property
    def linear(self) -> slice:
        return slice(1, 1 + self.design.z.shape[1])

    @property
    def controls(self) -> Controls:
        return Controls(self.design, self.params[self.linear], self.effects)

    @cached_property
    def columns(self) -> Any:
        return self.splines.design(self.design.x, self.design.z)

    @property
    def matrix(self) -> Array:
        return self.columns.toarray()

    @cached_property
    def _kept(self) -> Array:
        return additive.independent_columns(self.matrix)

    @cached_property
    def scores(self) -> Scores:
        design, loss = self.design, self.loss
        fitted = self.controls.at_rows() + self.params[0]
        residuals = design.y - fitted - self.columns @ (self.params * (self.owners >= 0))
        if not loss.interpolates:
            slopes, rows = loss.curvature(residuals, design.w, np.inf).values, np.arange(design.n)
            return Scores(rows, design.w, loss.score(residuals), slopes, restoring(design, loss))
        if design.effects:  # a level has too few rows for a density of its own
            density = loss.curvature(residuals, design.w, 30.0, fitted_share(design)).values
            rows = np.arange(design.n)
            return Scores(rows, design.w, loss.score(residuals), np.full(design.n, density.mean()))
        # The residuals that the fit interpolates say nothing about the density at zero.
        free = np.abs(residuals) > 1e-9 * spread(design.y) + 1e-14 * abs(self.params[0])
        free |= free.sum() < 5
        density = np.empty(design.n)
        density[free] = loss.curvature(residuals[free], design.w[free], 30.0).values
        density[~free] = density[free].mean()
        scores = np.where(free, loss.score(residuals), np.sqrt(loss.q * (1 - loss.q)))
        trust = _constants.OWN_LINEAR_CURVATURE
        shrunk = trust * density + (1 - trust) * density.mean()
        return Scores(np.arange(design.n), design.w, scores, shrunk)

    @cached_property
    def within(self) -> Within | None:
        if not self.design.effects:
            return None
        return Within.of(self.matrix, self.design.dummies, self.scores, ways_of(self.design.groups))

    @property
    def _levered(self) -> bool:
        """Whether a control lies inside one cluster, whose residuals then say nothing of it."""
        design = self.design
        raw = np.abs(design.z + design.z_means) > 1e-9 * np.abs(design.z_means)
        return any(np.ptp(way[used]) == 0 for way in ways_of(design.groups) for used in raw.T)

    @cached_property
    def errors(self) -> Term:
        """Those of `params`."""
        if self.within:
            return self.within.coefficients
        keep, matrix = self._kept, self.matrix
        found = coefficient_errors(
            matrix if keep.all() else matrix[:, keep], self.scores, self._levered
        )
        return found.mapped(np.eye(len(keep))[:, keep].__matmul__)

    def part(self, a: int) -> Array:
        """A component at the rows, centred."""
        values = self.columns @ (self.params * (self.owners == a))
        return values - np.average(values, weights=self.design.w)
