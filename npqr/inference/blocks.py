"""The law of a sum of terms, estimate by estimate."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from .dependence import Dependence, Variance
from .order_limits import OrderLimits, term_reach
from .terms import InfluenceTerm

_FAR = 6.0  # standard errors
_LEAST_SHARE = 0.1
_OPPOSED = 0.4  # the negative correlation from which one term's step can cancel another's
_RUNGS = 1 / 64, 1 / 4  # in standard errors: for few estimates, and for many
_FEW, _EVEN_UP_TO, _CELLS_AT_ONCE = 40, 6.0, 20_000


class Moments(NamedTuple):
    """Those of each estimate's error."""

    se: Array
    uncertainty: Array  # the relative variance of `se`
    skewness: Array
    bias: Array  # what a narrower window would add, in standard errors


def _over(values: Array, sizes: Array) -> Array:
    """The ratio, or zero where there is nothing to divide by."""
    return values / np.where(sizes > 0, sizes, np.inf)


def _same_rows(a: InfluenceTerm, b: InfluenceTerm) -> bool:
    """Whether both are means of one group, whose rows then add no freedom by entering twice."""
    first, second = a.source.means, b.source.means
    return bool(first and second) and np.array_equal(first[-1].rows, second[-1].rows)


def _with_tails(variance: Variance, term: InfluenceTerm) -> Variance:
    """With what the rows' errors e, in standard errors, say of their sum's law.

    The Cornish-Fisher coefficient of a studentised sum is ``sum e**3 / 3`` (Hall, 1992).
    Beyond normal errors', the variance of ``sum e**2`` is ``sum e**4 - 3 (sum e**2)**2 / n``.
    """
    sizes = np.sqrt(np.abs(variance.value))
    errors = term.source.sd @ _over(term.loading.T, sizes) * term.source.scores[:, None]
    squares, rows = errors**2, np.count_nonzero(errors, axis=0)
    excess = np.einsum("ij,ij->j", squares, squares) - 3 * _over(squares.sum(axis=0) ** 2, rows)
    uncertainty = variance.uncertainty + np.maximum(excess, 0) / 4
    skewness = np.einsum("ij,ij->j", squares, errors) / 3
    return variance._replace(uncertainty=uncertainty, skewness=skewness)


def _variance(scope: Dependence, term: InfluenceTerm) -> Variance:
    """A correction spreads a few units' influence over all rows, but they still carry it."""
    found = scope.variance(term)
    if term.source.tailed:
        found = _with_tails(found, term)
    if term.source.plain is None:
        return found
    plain = scope.variance(replace(term, source=term.source.plain))
    hidden = np.maximum(found.hidden, plain.hidden * _over(found.value, plain.value).clip(1))
    uncertainty = np.maximum(found.uncertainty, plain.uncertainty)
    return found._replace(hidden=hidden, uncertainty=uncertainty)


def _with_unseen(variance: Variance, term: InfluenceTerm) -> tuple[Variance, Array | float]:
    """The variance with that of rare errors that the sample may lack, and the share without."""
    if term.unseen is None:
        return variance, 1.0
    value = variance.value + (term.unseen**2).sum(axis=1)
    seen = _over(variance.value, value)
    uncertainty = variance.uncertainty * seen**2
    skewness = variance.skewness * seen**1.5
    return variance._replace(value=value, uncertainty=uncertainty, skewness=skewness), seen


@dataclass(frozen=True, eq=False)
class Block:
    """Some estimates' terms, each with its own variance, and the correlations between them.

    A term's variance may lean on a model of the noise, while correlations are always those of
    the plain sandwich. With s_a a term's standard error, ``se**2 = sum_ab s_a rho_ab s_b``.
    """

    where: Array
    terms: list[InfluenceTerm]
    variances: list[Variance]
    correlation: Array  # term by term by estimate
    hidden: Array  # see `Variance`
    clustered: bool
    _maxima: dict[int, Array] = field(default_factory=dict)  # by the limit's side

    @classmethod
    def of(cls, where: Array, terms: list[InfluenceTerm], dependence: Dependence) -> Block:
        scopes = [dependence.seen_by(term.source) for term in terms]
        found = [_with_unseen(_variance(s, t), t) for s, t in zip(scopes, terms, strict=True)]
        variances = [variance for variance, _ in found]
        scales = [
            _over(np.sqrt(seen), np.sqrt(np.abs(variance.observed))) for variance, seen in found
        ]
        correlation = np.repeat(np.eye(len(terms))[:, :, None], len(where), axis=2)
        for a, b in combinations(range(len(terms)), 2):
            if scopes[a] is scopes[b]:
                rho = scopes[a].sandwich(terms[a], terms[b]) * scales[a] * scales[b]
                correlation[a, b] = correlation[b, a] = np.clip(rho, -1, 1)
        hidden = np.zeros(len(where))
        for term, variance in zip(terms, variances, strict=True):
            own = np.maximum(variance.hidden, dependence.hidden_from(term, variance.value))
            hidden = np.maximum(hidden, own)
        return cls(where, terms, variances, correlation, hidden, np.isfinite(dependence.freedom))

    @cached_property
    def _se(self) -> Array:
        return self._sum_of(self.sizes)[0]

    def _matters(self, k: int) -> Array:
        """The estimates in whose error term k has a good share."""
        return self.sizes[k] ** 2 >= _LEAST_SHARE * (self.sizes**2).sum(axis=0)

    @property
    def units(self) -> float:
        """The fewest clusters behind any of the curves that the estimates rest on."""
        return min((variance.units for variance in self.variances), default=np.inf)

    @cached_property
    def reach(self) -> Array:
        """The critical values from which the lower limit is infinite, and the upper one."""
        unbounded = self.hidden > _constants.MOST_HIDDEN * self._se**2
        reach = np.tile(np.where(unbounded, 0.0, np.inf), (2, 1))
        with_sum = np.abs(self._sum_of(self.sizes)[1])
        for k, term in enumerate(self.terms):
            if (own := term_reach(term)) is None:
                continue
            if term.source.means:  # at the limit, an arm errs by its correlation with the sum
                reach = np.minimum(reach, own / np.maximum(with_sum[k], _LEAST_SHARE**0.5))
            else:
                matters = self._matters(k) | self._runs_away(k)
                reach = np.where(matters, np.minimum(reach, own), reach)
        return reach

    @cached_property
    def _order_limits(self) -> dict[int, OrderLimits]:
        found = {
            k: OrderLimits.of(term, variance.value - variance.from_runs, self._matters(k))
            for k, (term, variance) in enumerate(zip(self.terms, self.variances, strict=True))
            if term.source.signs is not None
        }
        return {k: limits for k, limits in found.items() if limits is not None}

    @cached_property
    def ordered(self) -> Array:
        """The part of each estimate's variance for which order statistics stand."""
        parts = (limits.variance for limits in self._order_limits.values())
        return sum(parts, np.zeros(len(self.where)))

    def _runs_away(self, k: int) -> Array:
        """Those that term k's steps carry far off, however small its share near the estimate."""
        if not (steps := self.terms[k].steps):
            return np.zeros(len(self.where), bool)
        ends = [steps.followed(t * self.sizes[k]) for t in (-_FAR, _FAR)]
        return np.abs(ends).max(axis=0) > _FAR * self._se

    def with_order_limits(self, shift: Array, t: Array) -> Array:
        """The shift, with those parts replaced. The parts add in squares (Zou and Donner, 2008)."""
        if not self._order_limits:
            return shift
        squares = sum(limits.squared_reach(t) for limits in self._order_limits.values())
        share = _over(self.ordered, self._se**2)
        found = np.maximum(1 - share, 0) * shift**2 + squares / np.maximum(share, 1)
        return np.where(share > 0, np.sign(t) * np.sqrt(found), shift)

    def _uncertainty(self, k: int) -> Array:
        """Order statistics of independent rows need no estimate of their variance."""
        variance = self.variances[k]
        if self.clustered or k not in self._order_limits:
            return variance.uncertainty
        left = 1 - np.minimum(_over(self._order_limits[k].variance, variance.value), 1)
        return variance.uncertainty * left**2

    @cached_property
    def sizes(self) -> Array:
        """Each term's standard error."""
        return np.sqrt(np.abs([variance.value for variance in self.variances]))

    @property
    def has_steps(self) -> bool:
        return any(term.steps for term in self.terms)

    def loadings(self, kept: Array | slice = slice(None)) -> list[Array]:
        """Each term's at some estimates, scaled so that its plain sandwich is its variance."""
        found = []
        for term, variance, size in zip(self.terms, self.variances, self.sizes, strict=True):
            scale = _over(size, np.sqrt(np.maximum(variance.observed, 0)))
            found.append(term.loading[kept] * scale[kept, None])
        return found

    def _sum_of(self, sizes: Array) -> tuple[Array, Array]:
        """The size of the sum of terms of these sizes, and each term's correlation with it."""
        covariances = np.einsum("abi,...bi->...ai", self.correlation, sizes)
        size = np.sqrt(np.abs((sizes * covariances).sum(axis=-2)))
        return size, _over(covariances, size[..., None, :])

    def moments(self) -> Moments:
        """The terms' uncertainties combine as in Satterthwaite's formula, by share of variance."""
        se, with_sum = self._sum_of(self.sizes)
        shares = _over(self.sizes**2, (self.sizes**2).sum(axis=0))
        errors = shares * np.sqrt([self._uncertainty(k) for k in range(len(self.terms))])
        together = np.array([[_same_rows(a, b) for a in self.terms] for b in self.terms])
        alike = np.maximum(self.correlation**2, together[:, :, None])
        uncertainty = np.einsum("ai,abi,bi->i", errors, alike, errors)
        skewness = np.array([variance.skewness for variance in self.variances])
        skewness = (skewness * self.sizes * with_sum**2).sum(axis=0)
        bias = sum((term.bias for term in self.terms if term.bias is not None), np.zeros(len(se)))
        return Moments(se, uncertainty, _over(skewness, se), _over(bias, se))

    def _term_shifts(self, t: Array) -> Array:
        """How far each term moves its estimate at its own signed multiple of the error."""
        shifts = self.sizes * t
        for k, term in enumerate(self.terms):
            if term.steps:
                shifts[..., k, :] = term.steps.followed(shifts[..., k, :])
        return shifts

    def flat_within(self, reach: int, length: int) -> Array:
        """Which estimates have a term that stands still, for `length` errors within `reach`."""
        flat = np.zeros(len(self.where), bool)
        for term, size in zip(self.terms, self.sizes, strict=True):
            if term.steps:
                flat |= term.steps.stands_still(size, reach, length)
        return flat

    def shift(self, t: Array) -> Array:
        """The most that the sum moves while the terms stay within t of their joint law.

        Without steps that is ``t * se``. With them it is searched for on the boundary of that
        region. The region holds all smaller ones, so the result is kept between the running
        maxima at the rungs of a ladder, and limits are nested.
        """
        if len(self.terms) == 1:
            return self._term_shifts(t)[0]
        if not self.has_steps:
            return t * self._sum_of(self.sizes)[0]
        size, ladder = np.abs(t), self._ladder
        rung = np.searchsorted(ladder, size, "right").clip(1, len(ladder) - 1)
        reached = np.zeros((2, len(t)))
        for sign in (-1, 1):
            if (own := np.sign(t) == sign).any():
                maxima = self._running_maxima(sign, int(rung[own].max()))
                reached[:, own] = maxima[[rung[own] - 1, rung[own]], np.flatnonzero(own)]
        if len(self.where) <= _FEW:  # the next rung is near, and p-values need strict order
            return np.sign(t) * reached[1]
        return np.sign(t) * np.clip(self._farthest(t), *reached)

    @cached_property
    def _ladder(self) -> Array:
        """It is finer for a few estimates, whose p-values are read from it."""
        step = _RUNGS[len(self.where) > _FEW]
        return np.r_[
            np.arange(0, _EVEN_UP_TO, step), _EVEN_UP_TO * 2.0 ** np.arange(0, 28, 4 * step)
        ]

    def _running_maxima(self, sign: int, last: int) -> Array:
        """Rungs by estimates, up to the last rung that is needed."""
        found = self._maxima.get(sign, np.zeros((1, len(self.where))))
        at_once = max(_CELLS_AT_ONCE // len(self.where), 1)
        while len(found) <= last:
            rungs = self._ladder[len(found) : min(last + 1, len(found) + at_once)]
            more = self._farthest(sign * rungs[:, None] * np.ones(len(self.where)))
            found = np.maximum.accumulate(np.vstack([found, more]))
        self._maxima[sign] = found
        return found

    def _farthest(self, t: Array) -> Array:
        """The size of the sum's largest move over a few directions, at a distance of just t.

        They are the one that is best for the terms' own reaches, and those that favour each
        stepped term. Where another term would follow that one and cancel its step, there are
        also those that hold it back.
        """
        reaches = np.abs(self._term_shifts(t[..., None, :]))
        directions = [reaches]
        # However little a smooth term takes back, it leaves a limit short of the step's value.
        least = np.array([[_OPPOSED * bool(term.steps)] for term in self.terms])
        for k in np.flatnonzero([bool(term.steps) for term in self.terms]):
            for lean in _constants.STEP_LEANS:
                directions.append(reaches.copy())
                directions[-1][..., k, :] *= lean
            opposed = np.maximum(-self.correlation[k], 0)
            for share in (0.5, 1.0) if (opposed > least).any() else ():
                directions.append(share * opposed * (opposed > least) + 0 * reaches)
                directions[-1][..., k, :] = 1.0
        with_sum = self._sum_of(np.array(directions))[1]
        moves = self._term_shifts(t[..., None, :] * with_sum).sum(axis=-2)
        return np.max(np.sign(t) * moves, axis=0)
