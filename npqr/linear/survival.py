"""Quantile regression of a duration that is censored at random (Peng and Huang, 2008).

At each level, the ends seen below the fit must match the hazard that the rows have run:

    sum_i w_i x_i (1(seen, y_i <= x_i' b) - m_i) = 0.

From one level to the next, a row's mass m_i grows by ``(q' - q) / (1 - q)`` while it is at risk.
Without censoring that is exactly a quantile regression, and without covariates it is Kaplan and
Meier's estimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.exact_fit import LinearFit, PulledFit, orthonormal, rank_scores, rounding_scale, snap
from ..core.losses import Quantile
from ..core.sample import order_statistic
from ..inference.leverage import row_leverage
from ..inference.terms import InfluenceTerm, explicit
from .powell import linear_scores
from .sandwich import Scores, coefficient_errors

_GRID = np.r_[0.002, 0.005, 0.01, np.arange(1, 49) / 50, 0.97, 0.98, 0.99, 0.995, 0.998]
_WINDOW = 0.3  # the most rows that show how many at the fit are censored


class Step(NamedTuple):
    """The fit at one level, in the orthonormal basis."""

    q: float
    beta: Array
    mass: Array
    ended: Array  # each row's part that was seen to end at or below the fit
    at_risk: Array
    inherited: Array  # each row's influence on the equations, through the masses


@dataclass(frozen=True, eq=False)
class Durations:
    """`seen` marks the rows whose end was observed."""

    y: Array
    x: Array
    w: Array
    seen: Array

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        basis, matrix = orthonormal(self.x)
        return np.ascontiguousarray(basis), matrix

    @cached_property
    def _fit(self) -> PulledFit:
        return PulledFit(self._basis[0][self.seen], self.y[self.seen], self.w[self.seen])

    @cached_property
    def _seen_total(self) -> Array:
        return (self.w * self.seen) @ self._basis[0]

    def _residuals(self, beta: Array) -> Array:
        return snap(self.y - self._basis[0] @ beta, 100 * rounding_scale(self.y))

    def _passed_on(self, step: Step) -> Array:
        """How the error of this level's fit changes who is at risk: ``u B^-1 J``.

        B and J weigh x x' by the density at the fit: that of the seen rows, and that of all.
        """
        x, distance = self._basis[0], np.abs(self._residuals(step.beta))
        (n, p), u = x.shape, self._influence(step)
        share = min(max(min(2 * step.q, _WINDOW), 10 * p / n), 1.0)
        near = np.flatnonzero(distance <= order_statistic(distance, share))
        rows, w, seen = x[near], self.w[near], self.seen[near]
        lost = np.average(~seen, weights=w)
        of_seen = rows.T * (w * seen) @ rows + p * max(1 - lost, 0.05) * np.eye(p)
        of_censored = rows.T * (w * ~seen) @ rows + p * lost * np.eye(p)
        return u @ (np.eye(p) + np.linalg.solve(of_seen, of_censored))

    def _influence(self, step: Step) -> Array:
        """u: each row's influence on the equations."""
        return self._basis[0] * (self.w * (step.mass - step.ended))[:, None] - step.inherited

    def _next(self, step: Step, passed_on: Array, q: float) -> Step | None:
        """None if too few ends were seen to match the hazard."""
        x, w, hazard = self._basis[0], self.w, (q - step.q) / (1 - step.q)
        mass = step.mass + hazard * step.at_risk
        total, level = (w * mass) @ x, (w @ mass) / (w @ self.seen)
        if level >= 1:
            return None
        beta = self._fit.coefficients(level, level * self._seen_total - total, step.beta)
        if beta is None:
            return None
        residuals = self._residuals(beta)
        marked = np.where(self.seen, residuals, 1.0)
        ended = rank_scores(x, marked, w, 1.0 * (marked < 0), total).clip(0, 1)
        at_risk = np.where(self.seen, 1 - ended, residuals >= 0)
        # A censored row that the fit passed on the way was at risk for half of the step.
        mass += hazard * ~self.seen * (at_risk - step.at_risk) / 2
        return Step(q, beta, mass, ended, at_risk, step.inherited + hazard * passed_on)

    def steps(self, levels: list[float]) -> Iterator[Step]:
        """The fits at these increasing levels, as far as the censoring shows them.

        Each branches off one fixed grid, so that it does not depend on the other levels.
        """
        x, zeros, left = self._basis[0], np.zeros(len(self.y)), list(levels)
        lowest = LinearFit(x[self.seen], self.w[self.seen], Quantile(_GRID[0]))
        step: Step | None = Step(
            0.0, lowest.coefficients(self.y[self.seen]), zeros, zeros, zeros + 1, 0 * x
        )
        for following in [*_GRID.tolist(), 1.0]:
            if step is None or not left:
                return
            passed_on = self._passed_on(step)
            while left and left[0] <= following + 1e-9:
                if (found := self._next(step, passed_on, left.pop(0))) is None:
                    return
                yield found
            step = self._next(step, passed_on, following) if left else None

    def coefficients(self, step: Step) -> Array:
        return self._basis[1] @ step.beta

    def errors(self, step: Step) -> InfluenceTerm:
        """``B^-1 u``, with Powell's estimate of the seen rows' density."""
        (x, matrix), seen, w = self._basis, self.seen, self.w
        level = float(np.clip((w @ step.ended) / (w @ seen), 1e-3, 1 - 1e-3))
        residuals, density = self._residuals(step.beta)[seen], np.zeros(len(w))
        share = x.shape[1] / seen.sum()
        density[seen] = linear_scores(Quantile(level), x[seen], residuals, w[seen], share).curvature
        rows = Scores(np.arange(len(w)), w, step.mass - step.ended, density)
        plain = coefficient_errors(x.copy(), rows)
        restored = (1 - row_leverage(plain.source).clip(0, 0.75)) ** -0.5
        parts = (self._influence(step) * restored[:, None]) @ plain.loading
        return InfluenceTerm(replace(explicit(parts), plain=plain.source), matrix @ plain.loading)
