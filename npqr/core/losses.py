"""The losses. Each owns its solver, its curvature, its treatment of ties and its resampling."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.special import ndtr, ndtri

from .. import _constants
from .._types import Array
from .approach import LeastSquares, interior_point, near_quantile_fit, reweighted_squares
from .kernels import GAUSSIAN
from .sample import Sample, effective_size, spread, thin, weighted_quantiles
from .ties import Untied, untie
from .windows import EXPECTILE, QUANTILE

Found = TypeVar("Found", covariant=True)


class Law(Protocol[Found]):
    """An estimated distribution."""

    def quantiles(self, levels: Array) -> Found: ...

    def expectiles(self, levels: Array) -> Found: ...

    def variance(self) -> Found: ...

    def gini(self) -> Found: ...


class Curvature(NamedTuple):
    """How fast the expected score falls as the fit rises."""

    values: Array  # per row; their mean is the estimate
    uncertainty: float  # the estimate's relative variance
    skewness: float  # the Cornish-Fisher coefficient that a changing curvature gives one row


class ScoreLaw(NamedTuple):
    """The scores' law, pooled over residuals of one scale."""

    scores: Array  # with mean 0 and variance 1
    variance: float  # before that
    variance_of_square: float  # infinite if the variance is known without looking
    skewness: float  # the Cornish-Fisher coefficient of a studentised mean


def _power_mean(values: Array, weights: Array, k: int) -> float:
    """``sum((w v)**k) / sum(w**k)``, without an array for each power."""
    summed = ",".join("i" * k) + "->"
    return float(np.einsum(summed, *[weights * values] * k) / np.einsum(summed, *[weights] * k))


def rank_of_expectile(levels: Array | float) -> Array:
    """The share of a normal law that lies below each of its expectiles."""
    z = np.linspace(-6, 6, 241)
    short = GAUSSIAN(z) + z * ndtr(z)  # the mean distance of the values below z
    return ndtr(np.interp(levels, short / (2 * short - z), z))


@dataclass(frozen=True)
class Loss(ABC):
    """A loss at level q. An estimate errs by about mean(score) / mean(curvature)."""

    q: float
    name: ClassVar[str]
    solver: ClassVar[int]  # the compiled solver of its local and linear fits
    interpolates: ClassVar[bool]  # whether a fit passes through a row for each coefficient
    bounded_score: ClassVar[bool]  # whether one row, however far off, has a bounded pull
    moves_in_steps: ClassVar[bool]  # whether its minimiser is flat on a mass point, and then jumps
    curvature_units: ClassVar[int]  # the power of the response's unit that divides the curvature

    @property
    def tail(self) -> float:
        return min(self.q, 1 - self.q)

    @property
    def words(self) -> str:
        return f"{self.q:g} {self.name}"

    @property
    def rank(self) -> float | None:
        """The share of the rows that lie below the minimiser, if they may all lie on one side."""
        return None

    @property
    def is_linear(self) -> bool:
        """Whether a fit is a linear function of the response."""
        return False

    def same_family(self, other: "Loss") -> bool:
        """Whether the two differ in their level at most."""
        return isinstance(other, type(self)) or isinstance(self, type(other))

    @abstractmethod
    def minimisers(self, law: Law[Found], levels: Array) -> Found:
        """The constants that minimise the expected loss under a law, at these levels."""

    @abstractmethod
    def minimise(self, problem: LeastSquares, tolerance: float) -> Array:
        """The coefficients of a linear fit that is known only through weighted least squares."""

    def near_fit(self, basis: Array, y: Array, w: Array) -> Array | None:
        """A start for a large linear fit on orthogonal rows, if the solver needs one."""
        return None

    def untied(self, sample: Sample) -> Untied | None:
        """The response without its ties, if they would trouble inference."""
        return None

    @property
    def smoothed(self) -> "Loss":
        """A loss with the same minimiser, and a score that Newton's method can follow."""
        return self

    def newton(self, residuals: Array, weights: Array) -> tuple[Array, Array]:
        """Each row's score and curvature, from residuals of one scale."""
        return self.score(residuals), self.curvature(residuals, weights, np.inf).values

    @property
    def normal_variance(self) -> float:
        """What the corridor paper's rule of thumb takes for its variance, beside a mean's."""
        return 1.0

    @abstractmethod
    def value(self, residuals: Array) -> Array:
        """The loss of each residual."""

    def reported(self, residuals: Array) -> Array:
        """`value`, on the scale on which forecasts are usually scored."""
        return self.value(residuals)

    @abstractmethod
    def score(self, residuals: Array) -> Array:
        """The loss's derivative, positive for a residual above zero."""

    def strict_score(self, residuals: Array) -> Array:
        """`score`, with a residual of zero counted as above the fit."""
        return self.score(residuals)

    def score_variances(self, residuals: Array) -> Array:
        """Each row's, were the fit right."""
        return self.score(residuals) ** 2

    def null_scores(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array | None:
        """Draws of the scores about a true fit, if their law is known without the data."""
        return None

    @abstractmethod
    def curvature(
        self, residuals: Array, weights: Array, window: float, fitted: float = 0.0
    ) -> Curvature:
        """Estimate the curvature from residuals of one scale.

        `window` is the effective number of rows behind the estimate in question, and
        `fitted` the number of linear coefficients per row.
        """

    def score_law(self, residuals: Array, weights: Array) -> ScoreLaw:
        """A row counts in the k-th moment by its weight to that power, as it does in a fit."""
        scores = self.score(residuals)
        scores -= _power_mean(scores, weights, 1)
        variance = _power_mean(scores, weights, 2) or 1.0
        scores /= np.sqrt(variance)
        third = _power_mean(scores, weights, 3)
        return ScoreLaw(scores, variance, float(np.var(scores**2)), third / 3)

    def rows_needed(self, coefficients: int) -> float:
        """The smallest effective window on which inference is attempted."""
        return max(3 * coefficients, _constants.TAIL_ROWS * (coefficients + 2) / self.tail)

    @abstractmethod
    def working_noise(self, residuals: Array, weights: Array) -> tuple[Array, float]:
        """Bounded errors that move one for one with the curve, for choosing bandwidths.

        Also returns the estimator's variance relative to that of their mean.
        """

    @abstractmethod
    def wild_errors(self, rng: np.random.Generator, residuals: Array, reps: int) -> Array:
        """Bootstrap errors, one draw per row, at which this loss is centred."""


class Quantile(Loss):
    """The check loss."""

    name = "quantile"
    solver = QUANTILE
    interpolates = bounded_score = moves_in_steps = True
    curvature_units = 1

    @property
    def rank(self) -> float:
        return self.q

    def minimisers(self, law: Law[Found], levels: Array) -> Found:
        return law.quantiles(levels)

    def minimise(self, problem: LeastSquares, tolerance: float) -> Array:
        return interior_point(*problem, self.q, tolerance)

    def near_fit(self, basis: Array, y: Array, w: Array) -> Array | None:
        return near_quantile_fit(basis, y, w, self.q)

    def untied(self, sample: Sample) -> Untied | None:
        return untie(sample) if sample.tied else None

    @property
    def smoothed(self) -> Loss:
        return SmoothedQuantile(self.q)

    @property
    def normal_variance(self) -> float:
        """``q (1 - q) / phi(Phi^-1(q))**2`` (Yu and Jones, 1998)."""
        return float(self.q * (1 - self.q) / GAUSSIAN(ndtri(self.q)) ** 2)

    def value(self, residuals: Array) -> Array:
        return residuals * self.score(residuals)

    def score(self, residuals: Array) -> Array:
        return self.q - (residuals <= 0)

    def strict_score(self, residuals: Array) -> Array:
        return self.q - (residuals < 0)

    def score_variances(self, residuals: Array) -> Array:
        return np.full(len(residuals), self.q * (1 - self.q))

    def null_scores(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        return self.q - (rng.random(shape, dtype=np.float32) < self.q)

    def score_law(self, residuals: Array, weights: Array) -> ScoreLaw:
        law = super().score_law(residuals, weights)._replace(skewness=0.0)
        if np.ptp(weights) > 0:  # heavy weights may sit on one side of the curve
            return law
        return law._replace(variance=self.q * (1 - self.q), variance_of_square=np.inf)

    def _bracket(
        self, residuals: Array, weights: Array, below: float, above: float
    ) -> tuple[float, float, float]:
        """Quantiles either side of q, moved apart until they differ, and the mass between."""
        tolerance = 0.02 * spread(residuals)
        while True:
            levels = np.clip([self.q - below, self.q + above], 0, 1)
            low, high = weighted_quantiles(residuals, weights, levels)
            mass = float(levels[1] - levels[0])
            if high - low > tolerance * mass or mass == 1:
                return low, high, mass
            below, above = 1.5 * below, 1.5 * above

    def curvature(
        self, residuals: Array, weights: Array, window: float, fitted: float = 0.0
    ) -> Curvature:
        """The density at the quantile, by Siddiqui's (1960) difference quotient.

        With Q the residuals' quantile function and ``z = Phi^-1(q)``, it is
        ``f = phi(z) / (d Q(Phi(z)) / dz)``. On that axis Q is nearly straight, so a long secant
        has little bias. It spans the ranks over which the estimate strays.
        """
        n, z, q = effective_size(weights), ndtri(self.q), self.q
        height = float(GAUSSIAN(z))
        stray = np.sqrt(q * (1 - q)) / height
        step = max(stray * n**-0.2, 2 * stray / np.sqrt(window), 2 * fitted / height)
        step = min(step, max(-ndtri(min(5 / n, 0.3 * self.tail)) - abs(z), 0.3))
        offsets, tolerance = np.linspace(-1, 1, 13), 0.02 * spread(residuals)
        while True:  # ties can make the secant flat: lengthen it
            levels = ndtr(z + step * offsets)
            # Each coefficient pulls a row onto the fit: skip that atom.
            skipped = fitted * (np.heaviside(offsets, q) - levels)
            values = weighted_quantiles(residuals, weights, levels + skipped)
            if values[-1] - values[0] > tolerance * step or step > 8:
                break
            step *= 1.4
        bend, slope, _ = np.polyfit(step * offsets, values, 2)
        slope = slope if slope > 0 else 1.0
        inside = (residuals >= values[0]) & (residuals <= values[-1])
        if not inside.any():  # both ends fell between the same two rows
            inside[np.argmin(np.abs(residuals - values[0]))] = True
        share = max(np.average(inside, weights=weights), 1e-12)
        mass = levels[-1] - levels[0]
        uncertainty = max((1 - mass) / mass, 0.5) / n
        return Curvature(
            inside * (height / slope / share), uncertainty, -0.5 * stray * bend / slope
        )

    def working_noise(self, residuals: Array, weights: Array) -> tuple[Array, float]:
        # Winsorising about the level keeps its curve, with less noise than signs alone have.
        outer = _constants.WINSORISED * self.tail
        inner = max(outer, _constants.LEAST_WINSORISED)
        steps = (outer, inner) if self.q < 0.5 else (inner, outer)
        low, high, mass = self._bracket(residuals, weights, *steps)
        noise = np.clip(residuals, low, high) / mass
        noise -= np.average(noise, weights=weights)
        density = np.average(self.curvature(residuals, weights, np.inf).values, weights=weights)
        variance = max(np.average(noise**2, weights=weights), 1e-12)
        return noise, self.q * (1 - self.q) / max(density, 1e-6) ** 2 / variance

    def wild_errors(self, rng: np.random.Generator, residuals: Array, reps: int) -> Array:
        below = rng.random((reps, len(residuals)), dtype=np.float32) < self.q
        return 2 * (1 - self.q - below) * np.abs(residuals)


class SmoothedQuantile(Quantile):
    """The check loss convolved with a logistic density (Fernandes, Guerre and Horta, 2021).

    Its score is ``L((e - c) / b)`` less its mean, where L is the logistic distribution function
    and c the residuals' q-quantile. Taking off the mean, and not 1 - q, undoes the shift that
    smoothing gives the level. The scale b is about ``n**(-1/5)`` times one row's error.
    """

    def newton(self, residuals: Array, weights: Array) -> tuple[Array, Array]:
        reach = _constants.WINSORISED * self.tail
        low, high, mass = self._bracket(thin(residuals), thin(weights), reach, reach)
        error = np.sqrt(self.q * (1 - self.q)) * (high - low) / mass
        b = _constants.LOSS_SMOOTHING * np.clip(error, 1e-3, 3) * effective_size(weights) ** -0.2
        if np.ptp(weights) > 0:
            centre = weighted_quantiles(residuals, weights, [self.q])[0]
        else:
            centre = np.quantile(residuals, self.q, method="hazen")
        above = 0.5 + 0.5 * np.tanh((residuals - centre) / (2 * b))  # L, thrice as fast as expit
        slopes = above * (1 - above) / b
        # The term in c moves the curve, so that a share q of the rows lies below it.
        above -= _power_mean(above, weights, 1) - centre * _power_mean(slopes, weights, 1)
        return above, slopes

    def working_noise(self, residuals: Array, weights: Array) -> tuple[Array, float]:
        scores, slopes = self.newton(residuals, weights)
        return scores / np.average(slopes, weights=weights), 1.0


class Expectile(Loss):
    """The asymmetric squared loss."""

    name = "expectile"
    solver = EXPECTILE
    interpolates = bounded_score = moves_in_steps = False
    curvature_units = 0

    @property
    def rank(self) -> float | None:
        return None if self.is_linear else float(rank_of_expectile(self.q))

    @property
    def is_linear(self) -> bool:
        return self.q == 0.5

    def minimisers(self, law: Law[Found], levels: Array) -> Found:
        return law.expectiles(levels)

    def minimise(self, problem: LeastSquares, tolerance: float) -> Array:
        return reweighted_squares(problem, self._slope, tolerance)

    def _slope(self, residuals: Array) -> Array:
        return np.where(residuals > 0, 2 * self.q, 2 * (1 - self.q))

    def value(self, residuals: Array) -> Array:
        return 0.5 * self._slope(residuals) * residuals**2

    def score(self, residuals: Array) -> Array:
        return self._slope(residuals) * residuals

    def curvature(
        self, residuals: Array, weights: Array, window: float, fitted: float = 0.0
    ) -> Curvature:
        slope = self._slope(residuals)
        return Curvature(slope, slope.var() / slope.mean() ** 2 / effective_size(weights), 0.0)

    def working_noise(self, residuals: Array, weights: Array) -> tuple[Array, float]:
        influence = self.score(residuals) / np.average(self._slope(residuals), weights=weights)
        limit = 5 * np.average(np.abs(influence), weights=weights)
        kept = np.abs(influence) <= limit
        slope = self._slope(residuals)
        noise = np.clip(influence, -limit, limit) * (slope @ weights) / (slope @ (weights * kept))
        noise -= np.average(noise, weights=weights)
        ratio = (weights @ influence**2) / max(weights @ noise**2, 1e-12)
        return noise, float(ratio)

    def wild_errors(self, rng: np.random.Generator, residuals: Array, reps: int) -> Array:
        # Flip the sign of the score, then map back to a residual.
        signs = 2.0 * rng.integers(2, size=(reps, len(residuals)), dtype=np.int8) - 1
        return self.residuals_of(signs * self.score(residuals))

    def residuals_of(self, scores: Array) -> Array:
        """The inverse of `score`."""
        return scores / self._slope(scores)


class Mean(Expectile):
    """The squared loss: the expectile at one half."""

    name = "mean"

    @property
    def words(self) -> str:
        return self.name

    def reported(self, residuals: Array) -> Array:
        return residuals**2


LOSSES: dict[str, type[Loss]] = {kind.name: kind for kind in (Quantile, Expectile, Mean)}
