"""One group's outcomes, as they would be with the confounders of a target population.

The mean of any function of the outcome is estimated doubly robustly: its fitted values are
averaged over the target, and its residuals over the group, weighted by a logit propensity.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .._lazy import cached_property
from .._types import Array
from ..inference.influence import Influence, Steps, Term, explicit
from ..smoothing.logit import fit_logits, leverages
from ..smoothing.sample import heavy_values, spread

_MOST_THRESHOLDS, _ROWS_PER_THRESHOLD = 50, 10
_RIDGE = 2.5**-2  # a wide prior on standardised slopes, which keeps a rare event's finite
_MOST_LEVERAGE = 0.9


class Propensity(NamedTuple):
    """A fitted logit of the treatment."""

    basis: Array  # ones, then the confounders, made orthonormal
    values: Array
    scores: Array
    inverse: Array  # of the information


class _Regression(NamedTuple):
    fitted: Array  # at all rows
    added: Array  # what fitting it adds to the part of each of the group's rows


@dataclass(frozen=True, eq=False)
class Adjusted:
    """Methods that return parts give a row for each of the data's, and a column per estimate."""

    rows: Array  # the group's
    y: Array
    w: Array  # its sampling weights, of mean one
    shares: Array  # its rows' weights, which sum to one
    sensitivity: Array  # the slope of their logarithms in the propensity's index
    target: Array  # all rows' shares of the population
    propensity: Propensity

    @cached_property
    def _imbalance(self) -> Array:
        out = self.target.copy()
        out[self.rows] -= self.shares
        return out

    @cached_property
    def _plain(self) -> bool:
        """Whether there is nothing to adjust for."""
        return self.propensity.basis.shape[1] == 1 or not self.sensitivity.any()

    @cached_property
    def _ranked(self) -> tuple[Array, Array, Array]:
        """The distinct outcomes, each row's, and the weighted share below each and in all."""
        values, which = np.unique(self.y, return_inverse=True)
        below = np.r_[0, np.cumsum(np.bincount(which, self.shares))]
        return values, which, below / below[-1]

    @cached_property
    def _knots(self) -> Array:
        """Places among the distinct outcomes: the ends, and thresholds on both sides of atoms."""
        values, _, below = self._ranked
        count = 1 if self._plain else min(len(self.y) // _ROWS_PER_THRESHOLD, _MOST_THRESHOLDS)
        above = np.searchsorted(below, np.arange(1, count) / max(count, 1) - 1e-9)
        heavy = above[below[above] - below[above - 1] > 1 / max(count, 1)]
        inner = np.unique(np.r_[above, heavy - 1])
        return np.r_[0, inner[(below[inner] > 1e-9) & (below[inner] < 1 - 1e-9)], len(values)]

    def _added(self, residuals: Array, pull: Array, leverage: Array) -> Array:
        restored = (1 - np.minimum(leverage, _MOST_LEVERAGE)) ** -0.5
        shares = self.shares[:, None]
        return residuals * ((shares + self.w[:, None] * pull) * restored - shares)

    @cached_property
    def _below(self) -> _Regression:
        """Distribution regression: a logit for lying below each threshold."""
        basis, events = self.propensity.basis, self._ranked[1][:, None] < self._knots[1:-1]
        fit = fit_logits(own := basis[self.rows], events, self.w, _RIDGE, 1e-4)
        fitted = expit(basis @ fit.coefficients)
        gradient = (basis.T * self._imbalance) @ (fitted * (1 - fitted))
        pull = own @ np.einsum("kij,jk->ik", fit.inverses, gradient)
        residuals = events - fitted[self.rows]
        return _Regression(fitted, self._added(residuals, pull, leverages(own, self.w, fit)))

    def _averaged(self, values: Array, regression: _Regression) -> tuple[Array, Array]:
        (fitted, added), (basis, _, scores, inverse) = regression, self.propensity
        residuals, modelled = values - fitted[self.rows], self.target @ fitted
        left = self.shares @ residuals
        own = (residuals - left) * (self.shares / np.sqrt(1 - self.shares.clip(0, 0.5)))[:, None]
        parts = (fitted - modelled) * self.target[:, None]
        parts[self.rows] += own + added
        if not self._plain:
            gradient = (basis[self.rows].T * self.sensitivity) @ own
            parts += (basis * scores[:, None]) @ (inverse @ gradient)
        return modelled + left, parts

    def means_of(self, values: Array) -> tuple[Array, Array]:
        """The means of some functions of the outcome, given at the group's rows; and parts.

        Between two thresholds, the outcome is taken to vary as in the weighted group.
        """
        segment = np.searchsorted(self._knots, self._ranked[1], side="right") - 1
        members = (segment == np.arange(len(self._knots) - 1)[:, None]) * self.shares
        means = members @ values / members.sum(axis=1, keepdims=True)
        falls, (fitted, added) = means[:-1] - means[1:], self._below
        return self._averaged(values, _Regression(fitted @ falls + means[-1], added @ falls))

    @cached_property
    def mean(self) -> tuple[Array, Array]:
        """The outcome's mean, with a linear regression as its model; and its parts."""
        basis = self.propensity.basis[:, : 1 if self._plain else None]
        own, y = basis[self.rows], self.y[:, None] - self.y[0]
        inverse = np.linalg.pinv(own.T * self.w @ own, 1e-10, hermitian=True)
        fitted = basis @ (inverse @ (own.T * self.w @ y))
        pull = own @ (inverse @ (basis.T @ self._imbalance))
        leverage = self.w * np.einsum("ij,ij->i", own @ inverse, own) * (not self._plain)
        added = self._added(y - fitted[self.rows], pull[:, None], leverage[:, None])
        found, parts = self._averaged(y, _Regression(fitted, added))
        return found + self.y[0], parts

    @cached_property
    def _bend(self) -> tuple[Array, Array]:
        """The weighted share below each knot, and the adjusted one, which is made to rise."""
        ranks = self._ranked[2][self._knots]
        moved = np.sort(ranks[1:-1] + self._imbalance @ self._below.fitted).clip(0, 1)
        return ranks, np.r_[0, moved, 1]

    @cached_property
    def distribution(self) -> tuple[Array, Array]:
        """The distinct outcomes, and the distribution function at each."""
        values, _, below = self._ranked
        return values, np.interp(below[1:], *self._bend)

    def quantile(self, levels: Array) -> Array:
        """The inverse of the distribution function. It goes on past an end that is no atom."""
        values, below = self.distribution
        found = values[np.searchsorted(below[:-1], levels.clip(1e-9, 1) - 1e-10)]
        low, high = np.ptp(values) * ~np.isin(values[[0, -1]], self._atoms)
        return found + low * np.minimum(levels, 0) + high * np.maximum(levels - 1, 0)

    @cached_property
    def _atoms(self) -> Array:
        return heavy_values(self.y)

    def moved(self, centre: Array, shift: Array) -> Array:
        """The change in a quantile for a change in its level; never quite zero."""
        change = self.quantile(centre + shift) - self.quantile(centre)
        return change + 1e-9 * self._unit * shift

    @cached_property
    def _unit(self) -> float:
        return spread(self.y) or 1.0

    def quantiles(self, levels: Array) -> Influence:
        """Their limits are those of the distribution function, inverted: no density is needed."""
        _, which, below = self._ranked
        start, mass = below[which, None], np.diff(below)[which, None]
        # The rows of an atom that a level cuts through each count in part.
        reached = (np.interp(levels, *self._bend[::-1]) - start) / np.maximum(mass, 1e-300)
        parts = self.means_of(reached.clip(0, 1))[1]
        step = np.maximum(2 * np.linalg.norm(parts, axis=0), 1e-9)
        gain = (self.moved(levels, step) - self.moved(levels, -step)) / (2 * step)
        term = Term(explicit(-parts), np.diag(gain), steps=Steps(self, levels, gain))
        return Influence.of(self.quantile(levels), term)

    def expectiles(self, levels: Array) -> Influence:
        """An expectile is the mean, plus (2q - 1) times the mean distance from itself."""
        (mean, parts), tilts = self.mean, 2 * levels - 1
        if not tilts.any():
            return Influence.of(mean, Term(explicit(parts), np.eye(1)))
        values, below = self.distribution
        masses, apart = np.diff(below, prepend=0), values - mean[0]

        def excess(place: float, tilt: float) -> float:
            return float(tilt * (masses @ np.abs(apart - place)) - place)

        far = np.abs(apart).max() + self._unit
        found = mean + [
            brentq(excess, -(end := 2 * far / (1 - abs(t))), end, (t,), 1e-13 * far) for t in tilts
        ]
        parts = parts + tilts * self.means_of(np.abs(self.y[:, None] - found))[1]
        slopes = 1 - tilts * (2 * (masses @ (values[:, None] <= found)) - 1)
        return Influence.of(found, Term(explicit(parts), np.diag(1 / slopes)))
