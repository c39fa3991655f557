"""One group's outcomes, as they would be with the confounders of a target population."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from .. import _constants
from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from ..core.columns import Columns
from ..core.logit import fit_logits, leverages
from ..inference.terms import RowMean
from .distribution import Distribution, Functions, restored

_MOST_THRESHOLDS = 50
_ROWS_PER_THRESHOLD = 10
_ROWS_AT_ONCE = 4000
_RIDGE = 2.5**-2  # a wide prior on standardised slopes, which keeps a rare event's finite


class Propensity(NamedTuple):
    """A fitted logit of the treatment."""

    basis: Columns  # the confounders
    values: Array
    scores: Array
    inverse: Array  # of the information


class _OutcomeModel(NamedTuple):
    fitted: Array  # at all rows
    influence: Array  # what fitting it adds to that of each of the group's rows


@dataclass(frozen=True, eq=False)
class DoublyRobustCDF(Distribution):
    """The doubly robust estimate of a potential outcome's distribution.

    With m_i a model's fitted value of g(y_i), the mean of g is

        sum over all rows of v_i m_i  +  sum over the group of u_i (g(y_i) - m_i),

    where v are the target's shares and u the inverse propensity weights (Firpo, 2007). The model
    is a distribution regression (Chernozhukov, Fernández-Val and Melly, 2013). The influence
    includes that of both fitted models, so it holds if only one is right.
    """

    rows: Array  # the group's
    y: Array
    w: Array  # its sampling weights, of mean one
    shares: Array  # u, which sums to one
    sensitivity: Array  # the slope of log(u) in the propensity's index
    target: Array  # v
    propensity: Propensity
    split: float = -np.inf  # an outcome just below which the model needs a threshold

    @property
    def means(self) -> list[RowMean]:
        return [RowMean(self.rows, self.shares)]

    @cached_property
    def _imbalance(self) -> Array:
        """v - u, by which the fitted values enter."""
        imbalance = self.target.copy()
        imbalance[self.rows] -= self.shares
        return imbalance

    @cached_property
    def _plain(self) -> bool:
        """Whether there is nothing to adjust for."""
        return self.propensity.basis.count == 1 or not self.sensitivity.any()

    @cached_property
    def _ranked(self) -> tuple[Array, Array, Array]:
        """The distinct outcomes, each row's, and the weighted share below each and in all."""
        values, which = np.unique(self.y, return_inverse=True)
        below = np.r_[0, np.cumsum(np.bincount(which, self.shares))]
        return values, which, below / below[-1]

    @cached_property
    def _knots(self) -> Array:
        """Places among the distinct outcomes: the ends, and thresholds around mass points too."""
        values, _, below = self._ranked
        count = 1 if self._plain else min(len(self.y) // _ROWS_PER_THRESHOLD, _MOST_THRESHOLDS)
        above = np.searchsorted(below, np.arange(1, count) / max(count, 1) - 1e-9)
        heavy = above[below[above] - below[above - 1] > 1 / max(count, 1)]
        forced = np.searchsorted(values, [self.split] * (count > 1))
        inner = np.unique(np.r_[above, heavy - 1, forced])
        return np.r_[0, inner[(below[inner] > 1e-9) & (below[inner] < 1 - 1e-9)], len(values)]

    def _model_influence(
        self, residuals: Array, pull: Array, leverage: Array, part: slice = slice(None)
    ) -> Array:
        """A residual enters by u_i and by its `pull` on the model, over sqrt(1 - leverage)."""
        root = np.sqrt(1 - np.minimum(leverage, _constants.MOST_ROW_LEVERAGE))
        shares = self.shares[part, None]
        return residuals * ((shares + self.w[part, None] * pull) / root - shares)

    @cached_property
    def _distribution_regression(self) -> _OutcomeModel:
        """A logit for lying below each threshold. A few rows at a time stay in the cache."""
        basis, own = self.propensity.basis.values, self.propensity.basis.take(self.rows)
        events = self._ranked[1][:, None] < self._knots[1:-1]
        fit = fit_logits(own, events, self.w, _RIDGE, 1e-4)
        fitted, influence = np.empty((basis.shape[0], events.shape[1])), np.empty(events.shape)
        imbalance, size = self._imbalance, max(_ROWS_AT_ONCE, own.count**2)

        def in_parts(job: Callable[[slice], Any], n: int) -> list[Any]:
            jobs = [partial(job, slice(k, k + size)) for k in range(0, n, size)]
            return side_by_side(jobs, 10.0 * fitted.size)

        def gradient(part: slice) -> Array:
            chance = fitted[part] = expit(basis[part] @ fit.coefficients)
            return basis[part].T @ (imbalance[part, None] * chance * (1 - chance))

        pulls = np.einsum("kij,jk->ik", fit.inverses, sum(in_parts(gradient, len(fitted))))

        def fill(part: slice) -> None:
            rows, chance = own.take(part), fitted[self.rows[part]]
            leverage = leverages(rows, self.w[part], fit, chance)
            influence[part] = self._model_influence(
                events[part] - chance, rows.values @ pulls, leverage, part
            )

        in_parts(fill, len(events))
        return _OutcomeModel(fitted, influence)

    def _doubly_robust(self, values: Array, model: _OutcomeModel) -> tuple[Array, Array]:
        residuals = values - model.fitted[self.rows]
        modelled = self.target @ model.fitted
        correction = self.shares @ residuals
        weighted = (residuals - correction) * restored(self.shares)[:, None]
        influence = (model.fitted - modelled) * self.target[:, None]
        influence[self.rows] += weighted + model.influence
        if not self._plain:
            basis, _, scores, inverse = self.propensity
            gradient = basis.values[self.rows].T @ (self.sensitivity[:, None] * weighted)
            influence += scores[:, None] * (basis.values @ (inverse @ gradient))
        return modelled + correction, influence

    def expectations(self, g: Functions) -> tuple[Array, Array]:
        """Between two thresholds, the outcome is taken to vary as in the weighted group."""
        values = g(self.y[:, None])
        segment = np.searchsorted(self._knots, self._ranked[1], side="right") - 1
        members = sparse.csr_array((self.shares, (segment, np.arange(len(segment)))))
        means = members @ values / members.sum(axis=1)[:, None]
        falls = means[:-1] - means[1:]
        below = self._distribution_regression
        model = _OutcomeModel(below.fitted @ falls + means[-1], below.influence @ falls)
        return self._doubly_robust(values, model)

    @cached_property
    def mean(self) -> tuple[Array, Array]:
        return self.regressed(self.y[:, None])

    def regressed(self, values: Array) -> tuple[Array, Array]:
        """The means of some columns of the group's, with a linear regression as their model."""
        columns = (
            Columns.of(np.ones((len(self.target), 1))) if self._plain else self.propensity.basis
        )
        basis, group = columns.values, columns.take(self.rows)
        own = group.values
        y = values - values[0]
        inverse = np.linalg.pinv(group.grams(self.w[:, None])[0], 1e-10, hermitian=True)
        fitted = basis @ (inverse @ (own.T @ (self.w[:, None] * y)))
        pull = own @ (inverse @ (basis.T @ self._imbalance))
        leverage = self.w * group.spans(inverse[None])[:, 0] * (not self._plain)
        added = self._model_influence(y - fitted[self.rows], pull[:, None], leverage[:, None])
        mean, influence = self._doubly_robust(y, _OutcomeModel(fitted, added))
        return mean + values[0], influence

    @cached_property
    def cdf(self) -> tuple[Array, Array]:
        """The weighted one, moved at the thresholds to the doubly robust one, and made to rise."""
        values, _, below = self._ranked
        weighted = below[self._knots]
        moved = weighted[1:-1] + self._imbalance @ self._distribution_regression.fitted
        return values, np.interp(below[1:], weighted, np.r_[0, np.sort(moved).clip(0, 1), 1])
