"""Limits from order statistics, for quantiles that few rows carry.

The number of rows below a true quantile is binomial, whatever the noise. So a limit can be read
from the rows themselves, with no density, and where they run out it is infinite.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrik, ndtr, ndtri_exp

from .. import _constants
from .._types import Array
from .carriers import Carriers, score_moments
from .leverage import row_leverage
from .terms import InfluenceTerm, ScoreSums

_CARRIED = 0.98  # of a side's variance, by the rows that count as carrying it
_LEAST_SHARE = 0.25  # of a term's variance, for a part of it to set the limit
_LIGHTEST = 0.02  # the leverage of a row that counts, beside a typical one of the few
_BEYOND_USE = 8.0  # a critical value


def last_critical_value(q: Array | float, count: Array | float) -> Array:
    """That beyond which `count` rows give their q-quantile no upper limit.

    All of them lie below it with the chance ``q**count``.
    """
    return -ndtri_exp(np.maximum(count, 1e-9) * np.log(q))


def reach_of(
    q: Array | float, count: Array | float, open_ends: tuple[bool, bool] = (True, True)
) -> Array:
    """The last critical values of the lower limit and of the upper one, in two rows.

    A response that ends in a mass point is bounded by it.
    """
    found = [last_critical_value(1 - q, count), last_critical_value(q, count)]
    return np.where(np.array(open_ends)[:, None], np.reshape(found, (2, -1)), np.inf)


def term_reach(term: InfluenceTerm) -> Array | None:
    """The like for a term's estimates: where a good share of the variance has lost its limit."""
    reach = term.source.reach
    if reach is None or reach.min() > _BEYOND_USE:
        return None
    loading, found = term.loading, []
    lower, upper = np.broadcast_to(reach, (2, loading.shape[1]))
    for own, other in ((lower, upper), (upper, lower)):
        each = np.where(loading > 0, own, np.where(loading < 0, other, np.inf))
        order = np.argsort(each, axis=1)
        lost = np.cumsum(np.take_along_axis(loading**2, order, axis=1), axis=1)
        first = np.argmax(lost >= _LEAST_SHARE * lost[:, -1:], axis=1)
        estimates = np.arange(len(each))
        found.append(each[estimates, order[estimates, first]])
    return np.array(found)


@dataclass(frozen=True, eq=False)
class OrderLimits:
    """The sides of some linear quantile estimates that have few rows beyond the level.

    An estimate errs by ``sum_i a_i psi_i``. The rows with a_i > 0 are one side, and the rest the
    other. Each side errs as its residuals' quantile does, with weights ``|a_i|``, times the gain
    ``sum_i a_i f_i``. For a dummy, the sides are the two groups and the gains are 1 and -1.
    """

    q: float
    estimate: Array  # the one that each side belongs to
    gain: Array
    variance: Array  # the side's part of the estimate's
    count: Array  # its effective number of independent rows
    levels: Array  # the sides' residuals stand in order, each at its level plus its side's number
    residuals: Array

    @classmethod
    def of(cls, term: InfluenceTerm, value: Array, among: Array) -> OrderLimits | None:
        """For the estimates marked in `among`. `value` is the term's variance."""
        source = term.source
        if source.signs is None:
            return None
        q, carriers = source.signs.q, Carriers.of(term)
        most = _constants.FEW_BEYOND / (q * (1 - q))
        places = np.flatnonzero(among & (carriers.rows < 2 * most))
        if not len(places):
            return None
        rows = np.flatnonzero(row_leverage(source) > _LIGHTEST / most)
        a = term.loading[places] @ source.sd[rows].T
        second = carriers.second[places]
        lighter = np.maximum(second - np.sum(a**2, axis=1), 0)
        weights = _carrying(np.vstack([a, -a]).clip(min=0), np.tile(lighter, 2))
        places, signs = np.tile(places, 2), np.repeat([1.0, -1.0], len(places))
        squares = np.sum(weights**2, axis=1)
        count = weights.sum(axis=1) ** 2 / np.maximum(squares, 1e-300)
        shares = squares / carriers.second[places]
        few = (count < most) & (shares > _LEAST_SHARE / 2)
        if not few.any():
            return None
        places, weights = places[few], weights[few]
        gain = signs[few] * (weights @ source.signs.density[rows])
        apart = score_moments(source)[0] * carriers.second[places]
        # Rows that go together count for fewer (Korn and Graubard, 1998).
        independent = count[few] / np.maximum(value[places] / apart, 1)
        table = _in_order(source, rows, weights, count[few])
        return cls(q, places, gain, shares[few] * value[places], independent, *table)

    def _level(self, z: Array, upwards: Array) -> Array:
        """That of the residual at which each side's limit lies; infinite if there is none.

        The r-th of n lies above the quantile with the chance ``P(Binomial(n, q) < r)``. Ranks
        between whole numbers are interpolated (Hutson, 1999).
        """
        q, n = np.where(upwards, self.q, 1 - self.q), self.count
        bounded = z < last_critical_value(q, n)
        rank = 1 + np.nan_to_num(bdtrik(ndtr(np.minimum(z, _BEYOND_USE)), n, q)).clip(0, n)
        level = np.where(upwards, rank / (n + 1), 1 - rank / (n + 1))
        return np.where(bounded, level, np.inf)

    def squared_reach(self, t: Array) -> Array:
        """For each estimate, the sum of its sides' squared moves at a signed critical value."""
        own = t[self.estimate]
        upwards = own * self.gain > 0
        level = self._level(np.abs(own), upwards)
        residual = np.interp(2 * np.arange(len(own)) + level, self.levels, self.residuals)
        move = np.where(np.isinf(level), np.inf, np.where(upwards, residual, -residual).clip(min=0))
        return np.bincount(self.estimate, (self.gain * move) ** 2, len(t))


def _carrying(weights: Array, lighter: Array) -> Array:
    """Each side's weights, less the smallest, which together add next to nothing to its variance.

    `lighter` is the variance of rows that were left out before. A side that needs them gets none.
    """
    squares = np.sort(weights**2, axis=1)
    spare = (1 - _CARRIED) * (squares.sum(axis=1) + lighter) - lighter
    dropped = np.sum(np.cumsum(squares, axis=1) <= spare[:, None], axis=1)
    least = squares[np.arange(len(squares)), np.minimum(dropped, squares.shape[1] - 1)]
    return weights * ((weights**2 >= (1 - 1e-9) * least[:, None]) & (spare[:, None] >= 0))


def _in_order(source: ScoreSums, rows: Array, weights: Array, count: Array) -> tuple[Array, Array]:
    """Each side's residuals in order, with their levels: ``i / (n + 1)`` for n equal weights.

    A side's own quantile passes through one row. The other coefficients draw more rows onto the
    fit, which would look like a mass point and so are left out.
    """
    assert source.signs is not None
    order = np.argsort(source.signs.residuals[rows], kind="stable")
    residuals, weights = source.signs.residuals[rows][order], weights[:, order]
    on_fit = residuals == 0
    held = np.count_nonzero(weights[:, on_fit], axis=1)
    drawn = np.clip(held - 1, 0, source.sd.shape[1] - 1)
    weights[:, on_fit] *= 1 - (drawn / np.maximum(held, 1))[:, None]
    weights /= weights.sum(axis=1, keepdims=True)
    middles = np.cumsum(weights, axis=1) - weights / 2
    levels = (count[:, None] * middles + 0.5) / (count[:, None] + 1)
    side, place = np.nonzero(weights)
    knots, values = 2 * side + levels[side, place], residuals[place]
    # Beyond its first and last rows, a side stays at their residuals.
    starts = np.searchsorted(side, np.arange(len(weights)))
    ends = np.r_[starts[1:], len(side)] - 1
    knots = np.r_[knots, 2 * side[starts], 2 * side[ends] + 1]
    values = np.r_[values, values[starts], values[ends]]
    order = np.argsort(knots, kind="stable")
    return knots[order], values[order]
