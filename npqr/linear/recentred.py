"""Recentred influence functions (Firpo, Fortin and Lemieux, 2009 and 2018)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..core.kernels import GAUSSIAN
from ..core.losses import Expectile, Loss, Quantile
from ..core.statistics import distances, gini_of, may_be_infinite
from ..inference.terms import InfluenceTerm
from .engine import LinearProblem

_MOST_OF_DENSITY = 0.75  # that one tied value may give
_FEWEST_TIED = 5


class Recentred(NamedTuple):
    """A statistic plus its influence function, at each row.

    The function is itself estimated. For sums ``A' values``, where A has a column for each,
    `estimated(A)` is what that adds to every row's influence. `doubt` is how much the values would
    change with a density that has less smoothing bias.
    """

    values: Array
    estimated: Callable[[Array], Array]
    doubt: Array
    tailed: bool = False  # whether a few large outcomes weigh much in it
    unbounded: bool = False  # whether its mean may be infinite

    def allowed_for(self, term: InfluenceTerm) -> InfluenceTerm:
        """The errors of a fit to these values, with what their tail means for its limits."""
        if not self.tailed:
            return term
        reach = np.zeros((2, 1)) if self.unbounded else None
        return replace(term, source=replace(term.source, tailed=True, reach=reach))


def silverman(y: Array) -> float:
    """``0.9 min(sd, IQR / 1.34) n**(-1/5)``."""
    sd, (low, high) = float(np.std(y, ddof=1)), np.quantile(y, [0.25, 0.75])
    return 0.9 * (min(sd, (high - low) / 1.34) or sd or 1.0) * len(y) ** -0.2


def _of_minimiser(
    theta: float, scores: Array, curvature: Array, bend: float, shares: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """``theta + psi_i / D``, where D is the mean curvature, and `bend` its slope in theta."""
    d = shares @ curvature
    own = scores / d
    of_theta = shares * (own - shares @ own)
    of_d = shares * (curvature - d) + bend * of_theta

    def estimated(a: Array) -> Array:
        return np.outer(of_theta, (1 - curvature / d) @ a) - np.outer(of_d, own @ a / d)

    return theta + own, estimated


def _quantile(loss: Loss, y: Array, shares: Array, h: float | None) -> Recentred:
    order, h = np.argsort(y), h or silverman(y)
    theta = y[order[np.searchsorted(np.cumsum(shares[order])[:-1], loss.q - 1e-10)]]
    u = (y - theta) / h
    kernel = GAUSSIAN(u) / h
    density, tied = shares @ kernel, y == theta
    if tied.sum() >= _FEWEST_TIED and shares[tied] @ kernel[tied] > _MOST_OF_DENSITY * density:
        raise ValueError(
            f"The {loss.words} is {theta:g}, a mass point that {shares[tied].sum():.0%} of the "
            "rows share. It has no density, and so no influence function. Use another q, or "
            "loss='expectile'."
        )
    scores, bend = loss.score(y - theta), shares @ (kernel * u) / h
    less_biased = max(shares @ (kernel * (3 - u**2) / 2), density / 2)  # a fourth-order kernel
    doubt = scores * (1 / less_biased - 1 / density)
    return Recentred(*_of_minimiser(theta, scores, kernel, bend, shares), doubt)


def _expectile(loss: Loss, y: Array, shares: Array) -> Recentred:
    theta, h = LinearProblem(np.ones((len(y), 1)), shares).solve(y, loss).params[0], silverman(y)
    slopes = loss.curvature(y - theta, shares, np.inf).values
    bend = 2 * (1 - 2 * loss.q) * (shares @ GAUSSIAN((y - theta) / h)) / h
    return Recentred(*_of_minimiser(theta, loss.score(y - theta), slopes, bend, shares), 0 * y)


def _variance(y: Array, shares: Array) -> Recentred:
    centred = y - shares @ y

    def estimated(a: Array) -> Array:
        return np.outer(shares * centred, -2 * centred @ a)

    return Recentred(centred**2, estimated, 0 * y, True, may_be_infinite(centred**2))


def _gini(y: Array, shares: Array) -> Recentred:
    """``(D(y) - G y) / m``, in which the mean distance D, the Gini G and the mean m all err."""
    order = np.argsort(y)
    distance = distances(y, y[order], shares[order])
    gini, m = gini_of(shares, y, distance)
    values = (distance - gini * y) / m

    def estimated(a: Array) -> Array:
        of_distance = distances(y, y[order], a[order]) - distance @ a
        of_gini, of_mean = np.outer(values - gini, y @ a), np.outer(y - m, values @ a)
        return shares[:, None] * (of_distance - of_gini - of_mean) / m

    return Recentred(values, estimated, 0 * y, tailed=True)


class _Sample(NamedTuple):
    """A law whose statistics come with their functions."""

    y: Array
    shares: Array
    bandwidth: float | None

    def quantiles(self, levels: Array) -> Recentred:
        return _quantile(Quantile(levels.item()), self.y, self.shares, self.bandwidth)

    def expectiles(self, levels: Array) -> Recentred:
        return _expectile(Expectile(levels.item()), self.y, self.shares)

    def variance(self) -> Recentred:
        return _variance(self.y, self.shares)

    def gini(self) -> Recentred:
        return _gini(self.y, self.shares)


def recentred(loss: Loss, y: Array, w: Array, bandwidth: float | None = None) -> Recentred:
    """That of a quantile, an expectile, the mean, the variance or the Gini."""
    return loss.minimisers(_Sample(y, w / w.sum(), bandwidth), np.array([loss.q]))


def row_weights(term: InfluenceTerm) -> Array:
    """A, for which a linear fit errs by ``A' psi``; least squares' coefficients are ``A' y``."""
    return term.source.sd @ term.loading.T
