"""The joint law of a few estimates. Intervals, p-values and tests are all read from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._lazy import cached_property
from .._types import Array
from .bands import Band, nested, rounded
from .errors import SamplingDistribution
from .supremum import Sampler, largest, loaded_sampler, single_normal, upper_quantile

_STARS = [0.01, 0.05, 0.1]
_AGREEMENT = 0.01  # between a p-value and the one that its statistic gives
_NORMAL = 1e9  # degrees of freedom
_DIFFERENCES_AT_ONCE = 96
_MOST_AT_ONCE = 500  # a larger correlation matrix waits until it is asked for


def _ratio(estimate: Array, se: Array) -> Array:
    """t, which is zero for an estimate of zero, and otherwise unknown without an error."""
    return np.where(estimate == 0, 0.0, estimate / np.where(se > 0, se, np.nan))


def _normal_size(t: Array, freedom: Array) -> Array:
    """The size of each t on the normal scale; zero where it is unknown."""
    tail = stdtr(freedom, -np.abs(t))
    return np.nan_to_num(np.where(tail > 1e-300, -ndtri(tail), np.abs(t)))


@dataclass(frozen=True, eq=False)
class Joint:
    """Normal estimates, each studentised on its own degrees of freedom if there are any."""

    estimate: Array
    se: Array  # NaN where the data show no error in an estimate other than zero
    freedom: Array | None
    source: SamplingDistribution | Array  # what gives the correlations, or their matrix
    index: Array  # the estimates' places in the source
    resolution: Array  # for each of the source's, the size of rounding error
    units: float  # the clusters or blocks of time behind the covariance; infinite without any

    @staticmethod
    def of(
        errors: SamplingDistribution, estimate: Array, resolution: Array, student: bool
    ) -> Joint:
        """Unless `student`, the errors' own uncertainty is folded into them, as at 95%."""
        freedom = errors.degrees_of_freedom
        estimate = rounded(estimate, resolution)
        se = rounded(errors.symmetric_se(), resolution)
        se[(se == 0) & (estimate != 0)] = np.nan
        source = errors.correlation() if len(se) <= _MOST_AT_ONCE else errors
        index = np.arange(len(se))
        units = errors.dependence.count if np.isfinite(errors.dependence.freedom) else np.inf
        rest = source, index, resolution, units
        if student:
            most = max(errors.dependence.count - 1, 1)
            return Joint(estimate, se, np.minimum(freedom, most), *rest)
        wider = np.where(freedom < 1e6, stdtrit(freedom, 0.025) / ndtri(0.025), 1.0)
        return Joint(estimate, se * wider, None, *rest)

    @property
    def clustered(self) -> bool:
        return bool(np.isfinite(self.units))

    @property
    def unbounded(self) -> bool:
        """Whether some 95% limit is infinite."""
        return bool(np.isinf(self.limits(-ndtri(0.025))).any())

    def take(self, places: Array) -> Self:
        return replace(
            self,
            estimate=self.estimate[places],
            se=self.se[places],
            freedom=None if self.freedom is None else self.freedom[places],
            index=self.index[places],
        )

    @cached_property
    def correlation(self) -> Array:
        if isinstance(self.source, SamplingDistribution):
            return self.source.correlation(self.index)
        return self.source[np.ix_(self.index, self.index)]

    @property
    def covariance(self) -> Array:
        with np.errstate(invalid="ignore"):  # an infinite error has no covariance
            return self.correlation * np.outer(self.se, self.se)

    @property
    def centre(self) -> Array:
        """What the intervals and the tests are built on."""
        return self.estimate

    @property
    def _freedom(self) -> Array:
        return np.full(len(self.se), _NORMAL) if self.freedom is None else self.freedom

    @property
    def t(self) -> Array:
        return _ratio(self.centre, self.se)

    @property
    def pvalues(self) -> Array:
        return 2 * stdtr(self._freedom, -np.abs(self.t))

    @property
    def departure(self) -> Array:
        """The normal critical value at which each interval reaches zero, with the sign of t."""
        return np.sign(np.nan_to_num(self.estimate)) * _normal_size(self.t, self._freedom)

    def limits(self, z: float, side: str = "two-sided") -> tuple[Array, Array]:
        """Those at a critical value on the normal scale."""
        half = np.copysign(stdtrit(self._freedom, ndtr(-z)), z) * self.se  # it overflows upwards
        below = np.inf if side == "upper" else half
        above = np.inf if side == "lower" else half
        return self.estimate - below, self.estimate + above

    def corridor(self, draws: Array, alpha: float, side: str) -> tuple[dict[str, Array], float]:
        """The limits by name, and the critical value, from draws of `suprema`."""
        critical = upper_quantile(draws, alpha)
        pointwise = -ndtri(alpha / 2 if side == "two-sided" else alpha)
        limits = nested(self.estimate, self.limits(critical, side), self.limits(pointwise, side))
        return limits, critical

    def _sampler(self) -> tuple[Sampler, float]:
        values, vectors = np.linalg.eigh(self.correlation)
        return loaded_sampler(vectors * np.sqrt(np.maximum(values, 0)))

    def suprema(self, reps: int, rng: np.random.Generator, sides: int = 2) -> Array:
        """Draws of the largest `departure`, or of its size, when all truths are zero."""
        if len(self.se) == 1:
            return single_normal(reps, sides)
        return largest(*self._sampler(), reps, rng, sides)

    def combined(self, matrix: Array) -> Joint:
        """The law of ``R b``, with covariance ``R V R'``.

        Each combination has the fewest degrees of freedom among its estimates.
        """
        used = np.flatnonzero(matrix.any(axis=0))
        own, matrix = self.take(used), matrix[:, used]
        resolution = np.abs(matrix) @ own.resolution[own.index]
        covariance = matrix @ np.nan_to_num(own.covariance) @ matrix.T
        se = rounded(np.sqrt(np.maximum(np.diag(covariance), 0)), resolution)
        size = np.where(se > 0, se, np.inf)
        correlation = covariance / size / size[:, None]
        se[(matrix[:, np.isnan(own.se)] != 0).any(axis=1)] = np.nan
        freedom = None
        if own.freedom is not None:
            freedom = np.where(matrix != 0, own.freedom, np.inf).min(axis=1)
        estimate = rounded(matrix @ own.estimate, resolution)
        return Joint(estimate, se, freedom, correlation, np.arange(len(se)), resolution, self.units)

    def less(self, values: Array) -> Self:
        """The law of the estimates less some constants."""
        estimate = rounded(self.estimate - values, self.resolution[self.index])
        return replace(
            self, estimate=estimate, se=np.where((self.se == 0) & (estimate != 0), np.nan, self.se)
        )

    def differences(
        self, a: Array, b: Array, reps: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The sizes of the differences between estimates a and b, and draws of the largest.

        A size is NaN where the data show no error in a difference other than zero. The draws are
        differences of draws of the estimates, which are far fewer.
        """
        se = np.nan_to_num(self.se, posinf=0.0)
        variance = se[a] ** 2 + se[b] ** 2 - 2 * se[a] * se[b] * self.correlation[a, b]
        errors = np.sqrt(np.maximum(variance, 0))
        resolution = np.maximum(self.resolution[self.index[a]], self.resolution[self.index[b]])
        gaps = rounded(self.centre[a] - self.centre[b], resolution)
        t = _ratio(gaps, rounded(errors, resolution))
        sizes = _normal_size(t, np.minimum(self._freedom[a], self._freedom[b]))
        sizes[np.isnan(t)] = np.nan
        if len(a) == 1:
            return sizes, single_normal(reps)
        of_estimates, work = self._sampler()

        def sampler(generator: np.random.Generator, count: int) -> Array:
            draws = se[:, None] * of_estimates(generator, count)
            return (draws[a] - draws[b]) / np.where(errors > 0, errors, np.inf)[:, None]

        return sizes, largest(sampler, work + 5 * len(a), reps, rng, 2)


@dataclass(frozen=True, eq=False)
class Asymmetric(Joint):
    """Estimates whose intervals follow skew and steps, about an estimate corrected for bias.

    A p-value is the level at which the interval reaches zero, so the two agree. The estimate over
    its error may then say otherwise, and is not given as a statistic where it does.
    """

    band: Band
    null: Array | float = 0.0  # what has been taken from the estimates

    @classmethod
    def around(cls, joint: Joint, errors: SamplingDistribution) -> Asymmetric:
        return cls(**vars(joint), band=Band(joint.estimate, errors))

    def differences(
        self, a: Array, b: Array, reps: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Each difference has the limits that `combined` gives it."""
        draws, each = super().differences(a, b, reps, rng)[1], np.eye(len(self.se))
        parts = np.array_split(each[a] - each[b], -(-len(a) // _DIFFERENCES_AT_ONCE))
        return np.concatenate([np.abs(self._band_of(m).departure()) for m in parts]), draws

    def _band_of(self, matrix: Array) -> Band:
        whole = np.zeros((len(matrix), len(self.band.estimate)))
        whole[:, self.index] = matrix
        estimate = rounded(whole @ self.band.estimate, np.abs(whole) @ self.resolution)
        return Band(estimate, self.band.errors.combined(whole))

    def combined(self, matrix: Array) -> Asymmetric:
        band, resolution = self._band_of(matrix), np.abs(matrix) @ self.resolution[self.index]
        joint = Joint.of(band.errors, band.estimate, resolution, self.freedom is not None)
        return Asymmetric.around(joint, band.errors)

    def less(self, values: Array) -> Self:
        null = np.zeros(len(self.band.estimate))
        null[self.index] = values
        return replace(super().less(values), null=null)

    def _own(self, values: Array) -> Array:
        return rounded(values - self.null, self.resolution)[self.index]

    @property
    def centre(self) -> Array:
        return self._own(self.band.errors.centre)

    @cached_property
    def departure(self) -> Array:
        return self.band.departure(self.null)[self.index]

    @property
    def pvalues(self) -> Array:
        return 2 * ndtr(-np.abs(self.departure))

    @property
    def t(self) -> Array:
        t = _ratio(self.estimate, self.se)
        implied = 2 * stdtr(self._freedom, -np.abs(t))
        same_stars = np.digitize(implied, _STARS) == np.digitize(self.pvalues, _STARS)
        return np.where(same_stars & (np.abs(implied - self.pvalues) <= _AGREEMENT), t, np.nan)

    def limits(self, z: float, side: str = "two-sided") -> tuple[Array, Array]:
        lower, upper = map(self._own, self.band.limits(z, side))
        return np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)

    def suprema(self, reps: int, rng: np.random.Generator, sides: int = 2) -> Array:
        among = np.isin(np.arange(len(self.band.estimate)), self.index)
        return self.band.errors.suprema(reps, rng, sides, among)
