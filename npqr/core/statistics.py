"""Measures of inequality. To first order each is the mean of its influence function."""

import numpy as np

from .. import _constants
from .._types import Array
from .losses import LOSSES, Found, Law, Loss, Mean

_FEWEST_IN_TAIL = 10


class Variance(Mean):
    """``E (Y - E Y)**2``."""

    name = "variance"

    def minimisers(self, law: Law[Found], levels: Array) -> Found:
        return law.variance()


class Gini(Mean):
    """``E |Y - Y'| / (2 E Y)``, for two independent draws."""

    name = "gini"

    def minimisers(self, law: Law[Found], levels: Array) -> Found:
        return law.gini()


STATISTICS: dict[str, type[Loss]] = {kind.name: kind for kind in (Variance, Gini)}
FUNCTIONALS = LOSSES | STATISTICS


def distances(points: Array, values: Array, masses: Array) -> Array:
    """``sum_k masses_k |point - values_k|``, for values in increasing order.

    The masses may have a column for each of several sums.
    """
    start = np.zeros((1, *masses.shape[1:]))
    shape = (-1, *[1] * (masses.ndim - 1))
    mass = np.concatenate([start, np.cumsum(masses, axis=0)])
    moment = np.concatenate([start, np.cumsum(values.reshape(shape) * masses, axis=0)])
    below = np.searchsorted(values, points)
    return points.reshape(shape) * (2 * mass[below] - mass[-1]) + moment[-1] - 2 * moment[below]


def gini_of(shares: Array, y: Array, distance: Array) -> tuple[float, float]:
    """``G = E D(Y) / (2 m)`` and the mean m, given each value's mean distance D to the others."""
    if not (m := float(shares @ y)) > 0:
        raise ValueError("One of the distributions has no positive mean, and so no Gini.")
    return float(shares @ distance) / (2 * m), m


def tail_index(values: Array) -> float:
    """The g for which the chance of exceeding v falls as ``v**(-1 / g)``; from 1, no mean exists.

    It is the moment estimator of Dekkers et al. (1989), on the largest
    ``1.5 sqrt(n)`` values. If those are too few or not positive, they show no tail.
    """
    count = int(1.5 * len(values) ** 0.5)
    top = np.sort(values - np.median(values))[-count - 1 :]
    if count < _FEWEST_IN_TAIL or top[0] <= 0:
        return 0.0
    logs = np.log(top[1:] / top[0])
    return float(logs.mean() + 1 - np.mean(logs**2) / max(2 * logs.var(), 1e-12))


def may_be_infinite(squares: Array) -> bool:
    """Whether these squared deviations have so long a tail that their mean may not exist."""
    return tail_index(squares) > _constants.LONGEST_SQUARES


def require_gini(y: Array) -> None:
    if (negative := int(np.sum(y < 0))) or not y.any():
        found = f"is negative in {negative:,} rows" if negative else "is zero in every row"
        raise ValueError(
            f"The Gini coefficient is for amounts of zero or more, and the response {found}. Use "
            "the amount and not its logarithm, or statistic='variance'."
        )
