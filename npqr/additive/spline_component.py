"""One term of a spline fit, as a curve or a surface of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.losses import Loss
from ..core.sample import thin
from ..data.design import Design, Factor, Points
from ..inference.dependence import Dependence
from ..inference.influence import Influence, noise
from ..inference.request import LEVEL, EvaluationRequest
from ..inference.terms import InfluenceTerm, sampled_mean
from ..linear.controls import LinearErrors
from ..linear.functional import LinearFunctional
from ..local.influence import LocalInfluence
from ..local.level import LevelFit
from .basis import category_numbers
from .component import Columns, Component, part_of
from .margins import Category, Number, Rows, Spline
from .moving import Moving
from .spline_fit import SplineFit

_PEAK = 15 / 16  # of the quartic kernel
_FEWEST_VALUES = 2.5  # in a window's half-width


@dataclass(eq=False)
class SplineComponent(Component):
    """It has mean zero over the rows, unless it is the coefficient of another variable."""

    fit: SplineFit
    term: str

    def __post_init__(self) -> None:
        self.whole, pieces = self.fit.design, self.fit.basis.pieces
        last = max((p for p in pieces if p.term == self.term), key=lambda p: len(p.margins))
        self._axes = [m.axis for m in last.margins if isinstance(m, Spline)]
        self._categories = [m for m in last.margins if isinstance(m, Category)]
        self._by = [m for m in last.margins if isinstance(m, Number)]
        if not self._axes:
            raise ValueError(
                f"{self.term!r} is a product of categories, and so no curve. Compare its cells "
                "with contrast(), and find its test in terms."
            )
        self.of_response = not self._by
        is_curve = len(last.margins) == 1
        self.moving = Moving.of(self.fit.controls(0), self._axes[0]) if is_curve else None

    @cached_property
    def design(self) -> Design:  # type: ignore[override]
        whole, categories = self.whole, self._categories
        found = part_of(whole, self._axes, self.fit.residuals + self._at_rows)
        if self._by:
            by = whole.names[self._by[0].axis]
            return replace(found, response=f"coefficient of {by} in {whole.response}")
        if not categories:
            return found
        sizes = [category.size for category in categories]
        cell = np.ravel_multi_index([category_numbers(whole, c.code) for c in categories], sizes)
        present, cell = np.unique(cell, return_inverse=True)
        factors = [Factor(c.code, whole.linear.categories[c.code]) for c in categories]
        cells = np.column_stack(np.unravel_index(present, sizes))
        return replace(found, factors=factors, cell=cell, cells=cells)

    @cached_property
    def _at_rows(self) -> Array:
        return self.fit.directions.columns @ self.fit.theta_of(self.term)

    @property
    def losses(self) -> list[Loss]:
        return self.fit.losses

    @property
    def corrected(self) -> list[Loss]:
        return self.fit.corrected

    @property
    def dependence(self) -> Dependence:  # type: ignore[override]
        return self.fit.dependence

    @cached_property
    def _surface(self) -> LevelFit:
        """A local fit that is about as flexible. It sets grids, and the windows of tests."""
        x = self.design.x
        freedom = (self.fit.freedom_of(self.term) / len(self.design.cells)) ** (1 / len(self._axes))
        h = _PEAK * np.ptp(x, axis=0) / max(freedom - 1, 0.5)
        distinct = (np.unique(np.r_[thin(v), v.min(), v.max()]) for v in x.T)
        gaps = np.array([np.median(np.diff(values)) for values in distinct])
        h = np.tile(np.maximum(h, _FEWEST_VALUES * gaps), (len(self.design.cells), 1))
        return LevelFit(replace(self.fit.setting, design=self.design), self.fit.loss, h)

    @property
    def surfaces(self) -> list[LevelFit]:
        return [self._surface]

    @property
    def pointwise_cells(self) -> list[LocalInfluence]:
        return []

    def _whole_rows(self, points: Points) -> Rows:
        x = np.zeros((len(points.x), self.whole.x.shape[1]))
        x[:, self._axes] = points.x
        for by in self._by:
            x[:, by.axis] = 1 - by.origin
        z = np.tile(self.whole.z_means, (len(x), 1))
        for k, category in enumerate(self._categories):
            z[:, category.columns] = category.coding[self.design.cells[points.cell, k]]
        return Rows(x, z)

    def _basis_at(self, points: Points, derivative: EvaluationRequest = LEVEL) -> Any:
        in_whole = derivative._replace(axis=self._axes[derivative.axis])
        return self.fit.basis.smooth_columns(self._whole_rows(points), in_whole, self.term)

    def term_at(self, points: Points, derivative: EvaluationRequest, exact: bool) -> Array:
        return self._basis_at(points, derivative) @ self.fit.theta

    @cached_property
    def _centring(self) -> Influence:
        """It has mean zero in the population, but is centred in the sample."""
        return noise(InfluenceTerm(sampled_mean(self._at_rows, self.whole.w), np.ones((1, 1))))

    def term_influence(self, points: Points, derivative: EvaluationRequest) -> Influence:
        found = self.fit.of_columns(self._basis_at(points, derivative), self.term)
        if derivative.order or self._by:
            return found
        return found - self._centring.repeated(len(points.x))

    def curve_mean(self, level: int, mixture: LinearFunctional) -> Influence:
        if self.moving or (mixture.mass and not self._by):
            return super().curve_mean(level, mixture)
        columns = mixture.summed(partial(self._basis_at, derivative=mixture.derivative))
        return self.fit.of_columns(columns, self.term)

    def columns(self) -> Columns:
        if self._by:
            raise ValueError(
                f"test_fit cannot look along the coefficient {self.term!r}. To see whether a value "
                "or a line fits it, use its corridor().contains()."
            )
        directions = self.fit.directions
        matrix = directions.columns @ directions.every.toarray()
        matrix = np.column_stack([np.ones(len(matrix)), matrix])
        return Columns(matrix, np.r_[False, directions.terms == self.term])

    def own_columns(self, points: Points) -> Array:
        return self._basis_at(points) @ self.fit.directions.of(self.term)

    @property
    def whole_errors(self) -> LinearErrors:
        return self.fit.linear_errors(0)

    def beyond(self, points: Points) -> Array:
        return self.fit.basis.beyond(points.x, self._axes)

    def thin(self, points: Points) -> Array:
        return np.zeros(len(points.x), bool)
