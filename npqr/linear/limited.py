"""Quantile regression of a response that is censored at known limits (Powell, 1986)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.exact_fit import LinearFit, PulledFit, independent_columns, rounding_scale, snap
from ..core.losses import Quantile
from ..core.sample import spread
from ..core.ties import evenly
from ..inference.terms import InfluenceTerm, Signs
from .powell import linear_scores
from .sandwich import coefficient_errors

_MOST_STEPS = 40
_RESTARTS, _RESTARTED_ROWS = 24, 100_000  # local minima fade as the rows grow
_ROWS_PER_COEFFICIENT = 3  # that must be uncensored, and have a fit between the limits


@dataclass(frozen=True, eq=False)
class Limited:
    """To minimise ``sum_i w_i rho(y_i - clip(x_i' b, lower_i, upper_i))``."""

    y: Array
    x: Array
    w: Array
    lower: Array
    upper: Array
    loss: Quantile

    @cached_property
    def _at_limits(self) -> tuple[Array, Array]:
        return self.y <= self.lower, self.y >= self.upper

    @cached_property
    def _uncensored(self) -> Array:
        low, high = self._at_limits
        return ~(low | high)

    def value(self, beta: Array) -> float:
        fitted = np.clip(self.x @ beta, self.lower, self.upper)
        return float(self.w @ self.loss.value(self.y - fitted))

    @cached_property
    def _fit(self) -> PulledFit:
        (low, high), q = self._at_limits, self.loss.q
        return PulledFit(self.x, self.y, self.w * (1 - q * low - (1 - q) * high))

    def _descend(self, beta: Array) -> tuple[float, Array]:
        """A local minimum, and its loss.

        A censored row's loss is convex, and is a check loss plus a line. Another row's is a check
        loss less a convex kink at the limit. With each kink replaced by its tangent, a quantile
        regression can only lower the loss.
        """
        (low, high), q, best = self._at_limits, self.loss.q, np.inf
        rounding = 1e-9 * rounding_scale(self.y)
        for _ in range(_MOST_STEPS):
            fitted = self.x @ beta
            slopes = q * (1 - q) * (1.0 * low - high)
            slopes += q * ((fitted < self.lower - rounding) & ~low)
            slopes -= (1 - q) * ((fitted > self.upper + rounding) & ~high)
            found = self._fit.coefficients(q, (self.w * slopes) @ self.x, beta)
            if found is None or (value := self.value(found)) >= best * (1 - 1e-12):
                break
            best, beta = value, found
        return self.value(beta), beta

    def coefficients(self) -> Array | None:
        """The least of several local minima; None if the limits hide this level."""
        plain, free = LinearFit(self.x, self.w, self.loss), self._uncensored
        starts = [plain.coefficients(self.y)]
        if not free.all():
            starts.append(
                LinearFit(self.x[free], self.w[free], self.loss).coefficients(self.y[free])
            )
        best, beta = min(map(self._descend, starts), key=lambda found: found[0])
        rng, size = np.random.default_rng(0), spread(self.y[free]) / np.sqrt(len(self.y))
        root = np.linalg.cholesky(plain.to_design @ plain.to_design.T)
        for k in range(min(_RESTARTS, _RESTARTED_ROWS // len(self.y)) * (not free.all())):
            noise = (2.0, 4.0, 8.0)[k % 3] * size * root @ rng.standard_normal(len(beta))
            value, found = self._descend(beta + noise)
            if value < best * (1 - 1e-12):
                best, beta = value, found
        informed = self.x[self._inside(beta) & free]
        if len(informed) < min(_ROWS_PER_COEFFICIENT * len(beta), len(self.y)):
            return None
        return beta if independent_columns(informed @ plain.to_design).all() else None

    def _inside(self, beta: Array) -> Array:
        fitted, rounding = self.x @ beta, 1e-7 * rounding_scale(self.y)
        return (fitted > self.lower + rounding) & (fitted < self.upper - rounding)

    def errors(self, beta: Array) -> InfluenceTerm:
        """A quantile regression's, on the rows whose fit lies between the limits."""
        rows = np.flatnonzero(self._inside(beta))
        x, w = self.x[rows], self.w[rows]
        residuals = snap(self.y[rows] - x @ beta, 100 * rounding_scale(self.y))
        for side, censored in zip((-1, 1), self._at_limits, strict=True):
            residuals = side * _redistributed(side * residuals, censored[rows])
        scores = linear_scores(self.loss, x, residuals, w, len(beta) / len(rows))
        signs = Signs(self.loss.q, w, residuals, scores.curvature)
        return coefficient_errors(x, scores._replace(rows=rows, signs=signs))


def _redistributed(residuals: Array, censored: Array) -> Array:
    """Each censored residual takes the value of some larger one (Efron, 1967).

    Left where they are, those of the rows near a limit would look like density at the fit.
    """
    others, own = np.sort(residuals[~censored]), residuals[censored]
    first = np.searchsorted(others, own, side="right")
    places = first + evenly(np.argsort(np.argsort(own))) * (len(others) - first)
    found = residuals.copy()
    found[censored] = np.maximum(own, others[np.minimum(places.astype(np.int64), len(others) - 1)])
    return found
