"""Rows that go together in time: how far back, and the blocks that allow for it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, sparse

from .. import _constants
from .._types import Array
from .carriers import Carriers, score_moments
from .dependence import Dependence, Variance
from .leverage import row_leverage
from .terms import InfluenceTerm, ScoreSums
from .units import Clusters, TwoWay, Units

_QUIET_LAGS = 8  # so many insignificant autocorrelations in a row end a series' memory
_LONGEST_MEMORY = 1 / 8  # of the series
_MOST_LOST = 0.9  # of a variance, to the mean or the effect that was fitted
_MOST_EXACT = 64  # blocks; the others have too little leverage to matter


@dataclass(frozen=True)
class Serial:
    """The request to allow for serial dependence: over `maxlags` lags, or as the data show."""

    maxlags: int | None = None

    def require_within(self, periods: int) -> None:
        if self.maxlags is not None and 2 * (self.maxlags + 1) > periods:
            raise ValueError(
                f"maxlags={self.maxlags} leaves no two independent stretches in {periods:,} "
                f"periods; it can be at most {periods // 2 - 1}."
            )


def dependence_of(
    n: int,
    groups: Array | None,
    serial: Serial | None = None,
    scores: Callable[[], Iterable[Array]] = list,
    order: Array | None = None,
) -> Dependence:
    """Clusters; or blocks of time that outlast the `scores`' memory; or independent rows."""
    if groups is not None:
        return Clusters.of(groups) if groups.ndim == 1 else TwoWay.of(*groups.T)
    if serial is None:
        return Dependence(n, order)
    return TimeBlocks.of(np.arange(n), serial, scores)


def autocorrelations(series: Array, lags: int) -> Array:
    """Those at lags 1 to `lags`; zero for a constant."""
    centred = series - series.mean()
    size = fft.next_fast_len(len(series) + lags, real=True)
    products = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)
    return products[1 : lags + 1] / max(products[0], 1e-300)


def memory(series: Array) -> int:
    """The last lag at which a series is correlated with its past.

    By Politis's (2003) rule, it is the last autocorrelation beyond ``2 sqrt(log10(n) / n)`` before
    a quiet stretch. Dependence fades before it ends, so the lags that follow count too, for as
    long as they keep its sign and exceed one standard error.
    """
    n = len(series)
    rho = autocorrelations(series, max(int(_LONGEST_MEMORY * n), 1))
    significant = np.r_[0, 1 + np.flatnonzero(np.abs(rho) > 2 * np.sqrt(np.log10(n) / n))]
    last = int(significant[np.argmax(np.diff(significant, append=np.inf) > _QUIET_LAGS)])
    sign = np.sign(rho[last - 1]) if last else 1.0
    fading = sign * rho[last:] > 1 / np.sqrt(n)
    return last + int(np.cumprod(fading).sum())


def ranks(residuals: Array) -> Array:
    """These show the memory that an outer level's few large scores would hide."""
    _, place, counts = np.unique(residuals, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place] / len(residuals) - 0.5


def block_length(lags: int, n: int) -> float:
    """Andrews' (1991) rule for a quadratic taper, for sums of ``h = lags + 1`` shocks that overlap.

    Their autocorrelations ``1 - k / h`` give the spectrum a relative curvature of
    ``c = (h**2 - 1) / 6`` at zero, and the length is a multiple of ``(c**2 n)**(1/5)``.
    """
    curvature = lags * (lags + 2) / 6
    return float(np.clip(_constants.BLOCK_LENGTH * (curvature**2 * n) ** 0.2, 2, n))


@dataclass(frozen=True, eq=False)
class TimeBlocks(Units):
    """Half-overlapping sine windows: multipliers that drift slowly with the period."""

    lags: int = 0

    @classmethod
    def of(
        cls, periods: Array, serial: Serial, scores: Callable[[], Iterable[Array]]
    ) -> TimeBlocks:
        """`periods` numbers each row's from zero, and the `scores` have a value for each."""
        n, lags = len(periods), serial.maxlags
        if lags is None:
            lags = max([1, *map(memory, scores())])
        if lags == 0:
            return cls(n, None, sparse.csr_array((np.ones(n), (np.arange(n), periods))))
        position = (periods + 0.5) / (block_length(lags, periods.max() + 1) / 2)
        first, angle = position.astype(int), position % 1 * np.pi / 2
        where = (np.tile(np.arange(n), 2), np.r_[first, first + 1])
        units = sparse.csr_array((np.r_[np.cos(angle), np.sin(angle)], where))
        return cls(n, None, units, _constants.BLOCK_OVERLAP, lags)

    def variance(self, term: InfluenceTerm) -> Variance:
        source = term.source
        if source.bins is None:
            found = self._sum_variance(term)
        elif source.tilt is not None:
            found = self._effects_variance(term)
        else:
            found = super().variance(term)
        return found._replace(uncertainty=found.uncertainty + 0.5 * self._rarity(source))

    def _rarity(self, source: ScoreSums) -> float:
        """What runs add to one over the degrees of freedom: ``(kurtosis - 3) (d - 1) / n``.

        At an outer level q the kurtosis is about 1 / q, and the rows beyond the quantile come in
        runs of d, the design effect. Each run is one piece of evidence on variance and density.
        """
        if (self, "rarity") not in source.memo:
            scores = source.scores
            total = max(scores @ scores, 1e-150)
            excess = np.sum((scores**2 / total) ** 2) - 3 / len(scores)
            effect = np.sum((scores @ self.units[source.rows]) ** 2) / total
            source.memo[self, "rarity"] = max(excess, 0.0) * max(effect - 1, 0.0)
        return source.memo[self, "rarity"]

    def _effects_variance(self, term: InfluenceTerm) -> Variance:
        """An effect that spans few blocks, such as a year's, has taken up most of their shocks.

        With h_lb block b's tapered share of level l's rows, its sandwich lacks ``sum_b h_lb**2``.
        """
        source, found = term.source, self._linear_variance(term)
        assert source.bins is not None
        if (self, "effects") not in source.memo:
            leverage = row_leverage(source)
            hat, shares = (self._by_unit(source, leverage, power) for power in (1, 2))
            lost = hat.power(2).sum(axis=0) - np.bincount(source.bins, leverage**2)
            concentration = np.minimum(self.overlap * shares.power(2).sum(axis=0), 0.5)
            sizes = np.bincount(source.bins, source.sd**2)
            source.memo[self, "effects"] = lost.clip(0, _MOST_LOST), concentration, sizes
        lost, concentration, sizes = source.memo[self, "effects"]
        shares = term.loading**2 * sizes
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        uncertainty = 0.5 * shares**2 @ (concentration / (1 - concentration))
        return found._replace(
            value=np.maximum(found.value, found.observed / (1 - shares @ lost)),
            uncertainty=np.maximum(found.uncertainty, uncertainty),
        )

    def _taken_by_means(self, source: ScoreSums) -> float:
        """The like for groups' means: the most that one lacks. It is near one for an episode."""
        hats = (shares / shares.sum() @ self.units[rows] for rows, shares in source.means)
        return max((float(hat @ hat) for hat in hats), default=0.0)

    def _sum_variance(self, term: InfluenceTerm) -> Variance:
        """A persistent regressor rests on few blocks, and the fit bends towards each of them."""
        source = term.source
        if (self, "shares") not in source.memo:
            source.memo[self, "shares"] = _Shares.of(source, self.units[source.rows])
        shares: _Shares = source.memo[self, "shares"]
        concentration = np.minimum(self.overlap * shares.concentration(term.loading), 0.5)
        freedom = 1 / concentration - 1
        observed = self.sandwich(term, term)
        if source.tilt is None:
            lost = self._taken_by_means(source)
            value = observed / (1 - np.maximum(concentration, min(lost, _MOST_LOST)))
            freedom = np.minimum(freedom, max(1 / max(lost, 1e-9) - 1, 1.0))
            hidden = np.where((lost > _MOST_LOST) & term.loading.any(axis=1), np.inf, 0.0)
            return Variance(value, observed, 0.5 / freedom, 0 * observed, hidden)
        found = self._linear_variance(term)
        value = np.maximum(found.value, observed / (1 - shares.lost(term.loading)))
        apart = score_moments(source)[0] * Carriers.of(term).second
        return found._replace(
            value=value,
            uncertainty=np.maximum(found.uncertainty, 0.5 / freedom),
            from_runs=np.maximum(value - apart, 0),
        )


def _quadratic(loading: Array, matrix: Array) -> Array:
    return np.einsum("ij,ij->i", loading @ matrix, loading)


@dataclass(frozen=True, eq=False)
class _Shares:
    """How a source's variance is spread over the blocks, as in Bell and McCaffrey (2002).

    Attributes
    ----------
    whole, heaviest
        Its covariance matrix were the rows independent, and the largest blocks' parts of it.
    others
        The effective number of the remaining blocks.
    bending
        For a linear fit, what the sandwich lacks: the sum of the blocks' squared hat matrices,
        less what each row's own leverage has restored.
    """

    whole: Array
    heaviest: list[Array]
    others: float
    bending: Array

    @classmethod
    def of(cls, source: ScoreSums, units: Any) -> _Shares:
        """`units` has the loadings of the source's rows on the blocks."""
        sd = source.sd if source.tilt is None else source.sd * np.sqrt(source.tilt)[:, None]
        members, sizes = units.T.tocsr(), np.einsum("ij,ij->i", sd, sd)
        traces = members.power(2) @ sizes
        order = np.argsort(-traces, kind="stable")
        exact, rest = order[:_MOST_EXACT], traces[order[_MOST_EXACT:]]
        heaviest, bending = [], np.zeros((sd.shape[1], sd.shape[1]))
        for block in exact:
            inside = slice(members.indptr[block], members.indptr[block + 1])
            rows, taper = members.indices[inside], members.data[inside]
            own = sd[rows]
            hat = own.T * taper @ own
            heaviest.append(own.T * taper**2 @ own)
            bending += hat @ hat - own.T * (taper**2 * sizes[rows]) @ own
        bending *= (traces @ traces) / max(traces[exact] @ traces[exact], 1e-300)
        others = max(rest.sum() ** 2 / max(rest @ rest, 1e-300), 1.0)
        return cls(sd.T @ sd, heaviest, others, bending)

    def concentration(self, loading: Array) -> Array:
        """The sum of the blocks' squared shares in each estimate's variance."""
        total = np.maximum(_quadratic(loading, self.whole), 1e-300)
        shares = np.array([_quadratic(loading, part) for part in self.heaviest]) / total
        return (shares**2).sum(axis=0) + (1 - shares.sum(axis=0)) ** 2 / self.others

    def lost(self, loading: Array) -> Array:
        """The share of each estimate's variance that the residuals do not show."""
        total = np.maximum(_quadratic(loading, self.whole), 1e-300)
        return np.clip(_quadratic(loading, self.bending) / total, 0, _constants.FULL_LEVERAGE)
