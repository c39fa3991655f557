"""Limits from order statistics, for quantiles that few rows carry.

The number of rows below a true quantile is binomial, whatever the noise. So a limit can be read
from the rows themselves, with no density, and where they run out it is infinite.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import bdtrik, ndtr, ndtri_exp

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from .carriers import Carriers, score_moments
from .leverage import row_leverage
from .terms import InfluenceTerm, ScoreSums

_OWN_LEVERAGE = 0.9  # of some rows together, from which they have a coefficient to themselves
_CARRIED = 0.7  # the share of a side's variance that such rows must have
_LEAST_SHARE = 0.25  # of a term's variance, for a part of it to set the limit
_LIGHTEST = 0.02  # the leverage of a row that counts, beside a typical one of the few
_BEYOND_USE = 8.0  # a critical value
_KNOTS = 513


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


class _Side(NamedTuple):
    """The rows that enter one estimate with one sign."""

    estimate: int
    sign: float
    share: float  # of the estimate's variance
    rows: float  # the effective number of rows
    alone: bool  # whether no other rows bound what these do not
    span: tuple[float, float]  # the levels between which `moves` are evenly spaced
    moves: Array  # those of the estimate that bring the fit to the side's rows, in order


@dataclass(frozen=True, eq=False)
class OrderLimits:
    """The rank-score test, inverted (Koenker, 1994), for estimates that few rows carry.

    An estimate errs by ``sum_i a_i psi_i``. The rows with a_i > 0 are one side, and the rest the
    other. As the estimate moves, so does the fit at row i, by r_i, and it passes that row at
    ``e_i / r_i``. A side's limit is the quantile of those ratios, weighted by ``|a_i|``, at which
    too many rows have been passed. For a dummy, the sides are the two groups.
    """

    q: float
    sides: list[_Side]
    variance: Array  # each estimate's, as far as its sides stand for it
    design_effect: Array

    @classmethod
    def of(cls, term: InfluenceTerm, value: Array, among: Array) -> OrderLimits | None:
        """For the estimates marked in `among`. `value` is the term's variance."""
        source = term.source
        if source.signs is None:
            return None
        q, carriers = source.signs.q, Carriers.of(term)
        most = _constants.FEW_BEYOND / (q * (1 - q))
        places = np.flatnonzero(among & (carriers.rows < 2 * most)).tolist()
        if not places:
            return None
        rows = np.flatnonzero(row_leverage(source) > _LIGHTEST / most)
        sides = [side for k in places for side in _sides(term, k, rows, carriers.second[k], most)]
        if not sides:
            return None
        shares = np.bincount([s.estimate for s in sides], [s.share for s in sides], len(value))
        apart = np.maximum(score_moments(source)[0] * carriers.second, 1e-300)
        return cls(q, sides, shares * value, np.maximum(value / apart, 1))

    @cached_property
    def _columns(self) -> Any:
        """The sides' fields, each as one array."""
        return _Side._make(map(np.array, zip(*self.sides, strict=True)))

    def _level(self, z: Array, upwards: Array) -> Array:
        """That of the row at which each side's limit lies; infinite if there is none.

        The r-th of n lies above the quantile with the chance ``P(Binomial(n, q) < r)``. Ranks
        between whole numbers are interpolated (Hutson, 1999). Rows that go together count for
        fewer (Korn and Graubard, 1998).
        """
        sides = self._columns
        q = np.where(upwards, self.q, 1 - self.q)
        n = sides.rows / self.design_effect[sides.estimate]
        rank = 1 + np.nan_to_num(bdtrik(ndtr(np.minimum(z, _BEYOND_USE)), n, q)).clip(0, n)
        level = np.where(upwards, rank / (n + 1), 1 - rank / (n + 1))
        return np.where(sides.alone & (z >= last_critical_value(q, n)), np.inf, level)

    def squared_reach(self, t: Array) -> Array:
        """For each estimate, the sum of its sides' squared moves at a signed critical value."""
        sides = self._columns
        own = t[sides.estimate]
        upwards = own * sides.sign > 0
        level = self._level(np.abs(own), upwards)
        low, high = np.transpose(sides.span)
        place = ((level - low) / (high - low)).clip(0, 1) * (_KNOTS - 1)
        move = map_coordinates(sides.moves, [np.arange(len(own)), place], order=1, mode="nearest")
        move = np.where(np.isinf(level), np.inf, np.where(upwards, move, -move).clip(min=0))
        return np.bincount(sides.estimate, move**2, len(t))


def _sides(term: InfluenceTerm, k: int, rows: Array, second: float, most: float) -> Iterator[_Side]:
    """Those of estimate k that have fewer than `most` rows. `second` is the sum of all a_i**2.

    Only `rows` have leverage enough to count.
    """
    source, loading = term.source, term.loading[k]
    assert source.signs is not None
    a = source.sd[rows] @ loading
    lighter = max(second - a @ a, 0.0)
    for sign in (1.0, -1.0):
        pull = sign * a / source.signs.w[rows] / (loading @ loading)
        kept, apart = _carrying(source, rows, pull, a**2)
        weights, own, pull = np.abs(a[kept]), rows[kept], pull[kept]
        squares = weights @ weights
        if squares < _LEAST_SHARE / 2 * second or squares**2 > most * np.sum(weights**4):
            continue
        # The side moves the estimate by its share of the information, and each row by its pull.
        information = (weights * pull) @ source.signs.density[own]
        ratios = source.signs.residuals[own] / pull * information
        count = weights.sum() ** 2 / squares
        q = source.signs.q
        stray = _BEYOND_USE * np.sqrt(q * (1 - q) / count) + 1 / count
        span = max(q - stray, 0.0), min(q + stray, 1.0)
        moves = _quantiles(ratios, weights, np.linspace(*span, _KNOTS), len(loading) - 1)
        alone = apart or lighter <= _LIGHTEST * squares
        yield _Side(k, sign, squares / second, count, alone, span, moves)


def _carrying(source: ScoreSums, rows: Array, pull: Array, squares: Array) -> tuple[Array, bool]:
    """The places of one side's rows, and whether they have a coefficient to themselves.

    If those with the most pull have, the other coefficients can keep the fit where it is at all
    other rows, which then say nothing.
    """
    assert source.tilt is not None
    side = np.flatnonzero(pull > 0)
    if not len(side):
        return side, False
    most = side[pull[side] >= np.average(pull[side], weights=squares[side]) / 2]
    sd = source.sd[rows[most]]
    apart = np.linalg.eigvalsh(sd.T * source.tilt[rows[most]] @ sd)[-1] >= _OWN_LEVERAGE
    apart = bool(apart and squares[most].sum() >= _CARRIED * squares[side].sum())
    return (most if apart else side), apart


def _quantiles(values: Array, weights: Array, levels: Array, others: int) -> Array:
    """Weighted quantiles; of n equal weights, the i-th stands at ``i / (n + 1)``.

    A side's own quantile passes through one row. The `others` among the coefficients draw more
    rows onto the fit, which would look like a mass point and so are left out.
    """
    count = weights.sum() ** 2 / (weights @ weights)
    held = int(np.count_nonzero(values == 0))
    drawn = min(max(held - 1, 0), others)
    weights = weights * np.where(values == 0, 1 - drawn / max(held, 1), 1.0)
    order = np.argsort(values)
    shares = weights[order] / weights.sum()
    middles = np.cumsum(shares) - shares / 2
    return np.interp(levels, (count * middles + 0.5) / (count + 1), values[order])
