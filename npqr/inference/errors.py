"""The law of an influence's error: standard errors, limits, correlations and draws.

This is the one path from an influence to a covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtri

from .. import _constants
from .._threads import side_by_side
from .._types import Array
from .blocks import Block
from .dependence import Dependence, Sketches
from .fieller import Denominator
from .influence import MOST_STEPPED, Influence
from .supremum import largest_normal
from .terms import ScoreSums

_LEAST_UNCERTAINTY = 1e-9
_BISECTIONS = 36
_WIDEST_IN_USE = 3.0  # of critical values
_USUAL, _FARTHEST = 2.0, 20.0  # in asinh(t)
_MOST_PAIRED = 12  # sources whose covariances are found pair by pair
_MOST_EXACT = 1200  # estimates whose correlation matrix is formed for their draws


def degrees_of_freedom(relative_variance: Array) -> Array:
    """Satterthwaite's degrees of freedom for an estimated standard error.

    If se**2 is distributed as sigma**2 chi2(f) / f, then Var(se / sigma) is about 1 / (2 f).
    """
    return 0.5 / np.clip(relative_variance, _LEAST_UNCERTAINTY, 0.5)


def student_from_normal(z: Array | float, f: Array) -> Array:
    """Wallace's (1959) approximation to Student's quantile, on f degrees of freedom.

    It solves ``z = sqrt(f log(1 + t**2 / f)) (8 f + 1) / (8 f + 3)``.
    """
    return np.sign(z) * np.sqrt(f * np.expm1((z * (8 * f + 3) / (8 * f + 1)) ** 2 / f))


def normal_from_student(t: Array, f: Array) -> Array:
    """The inverse of `student_from_normal`."""
    return np.sign(t) * np.sqrt(f * np.log1p(t**2 / f)) * (8 * f + 1) / (8 * f + 3)


class SamplingDistribution:
    """Standard errors, limits and simulated suprema. Critical values are on the normal scale.

    An estimate with no error at all is one that the data do not identify, unless `resolution`
    is given: it is then known to within that rounding error, as in a group with one outcome.
    If the estimates are ratios to one `denominator`, their limits are Fieller's.
    """

    def __init__(
        self,
        influence: Influence,
        dependence: Dependence,
        resolution: float = 0.0,
        denominator: Influence | None = None,
    ) -> None:
        self.centre = influence.estimate
        self.dependence = dependence
        self._influence, self._divisor = influence, denominator
        self._resolution = resolution
        jobs = [partial(Block.of, where, terms, dependence) for where, terms in influence.blocks]
        self._blocks = side_by_side(jobs, 10.0 * dependence.n * len(jobs))
        moments = np.empty((4, len(self.centre)))
        self._reach = np.empty((2, len(self.centre)))
        self.ordered = np.empty(len(self.centre), bool)  # whose limits are order statistics
        for block in self._blocks:
            moments[:, block.where] = block.moments()
            self._reach[:, block.where] = block.reach
            self.ordered[block.where] = block.ordered > 0
        se, uncertainty, self._skewness, self._bias = moments
        self.unbounded = (self._reach < -ndtri(0.025)).all(axis=0)  # whose error nothing shows
        self.identified = (se + resolution > 0) | self.unbounded
        self.se = np.where(self.identified, se, np.nan)
        self.degrees_of_freedom = degrees_of_freedom(uncertainty)
        self._denominator = Denominator(0.0, np.zeros(len(se)))
        self.strength = np.inf  # the critical value from which the limits are infinite
        if denominator is not None:
            self._divided_by(denominator, influence)

    @property
    def most_freedom(self) -> float:
        """That of any sum of the estimates."""
        return min(self.dependence.freedom, *(max(block.units - 1, 1.0) for block in self._blocks))

    @property
    def rests_on_few(self) -> bool:
        """Whether some estimate has too few units for limits that mirror each other."""
        return bool(self.ordered.any() or self._reach.min() < _WIDEST_IN_USE)

    def _divided_by(self, denominator: Influence, ratios: Influence) -> None:
        relative = (1 / denominator.estimate) * denominator
        both = SamplingDistribution(Influence.stack([relative, ratios]), self.dependence)
        if both.se[0] > _LEAST_UNCERTAINTY:
            self._denominator = Denominator(both.se[0], both.correlation()[0, 1:])
            self.strength = normal_from_student(1 / both.se[0], both.degrees_of_freedom[0]).item()

    def combined(self, matrix: Array) -> SamplingDistribution:
        """Those of some linear combinations. In a sum of a few, each estimate keeps its own law."""
        if np.count_nonzero(matrix, axis=1).max() > MOST_STEPPED:
            influence = matrix @ self._influence.linearised()
        else:
            influence = self._influence.few_at_a_time(matrix)
        return SamplingDistribution(influence, self.dependence, self._resolution, self._divisor)

    def _shift(self, t: Array) -> Array:
        """How far a limit lies from the centre, at a signed multiple t of the error."""
        if self._denominator.c:
            finite = self._linear_shift(self._denominator.tau(t))
        else:
            finite = self._linear_shift(t)
        beyond = np.abs(t) > np.where(t > 0, self._reach[1], self._reach[0])
        infinite = (beyond & self.identified) | self._denominator.unbounded(t)
        return np.where(infinite, np.copysign(np.inf, t), finite)

    def _linear_shift(self, t: Array) -> Array:
        skew = np.maximum(_constants.SKEW_ALLOWANCE * self._skewness * t, 0)
        longer = _constants.LONGEST_SKEW * np.tanh(skew / _constants.LONGEST_SKEW)
        # So much of the gap to a narrower window as noise does not explain is bias.
        bias = np.maximum(np.sign(t) * self._bias - _constants.BIAS_THRESHOLD, 0)
        t = t * (1 + longer) + np.sign(t) * bias
        shift = self._resolution * t
        for block in self._blocks:
            own = t[block.where]
            shift[block.where] += block.with_order_limits(block.shift(own), own)
        return np.where(self.identified, shift, np.nan)

    def limit(self, z: float) -> Array:
        """The upper limit at a critical value, or the lower one at its negative."""
        if np.isinf(z):
            return np.where(self.identified, z, np.nan)
        return self.centre + self._shift(student_from_normal(z, self.degrees_of_freedom))

    def departure(self, value: Array | float = 0.0) -> Array:
        """The critical value at which a limit first reaches `value`; positive if that is below."""
        distance = value - self.centre

        def falls_short(size: Array) -> Array:
            return np.abs(self._shift(np.sign(distance) * np.sinh(size))) < np.abs(distance)

        low = np.zeros(len(distance))  # in asinh(t), so that large t are found as precisely
        high = np.where(falls_short(low + _USUAL), _FARTHEST, _USUAL)
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            short = falls_short(middle)
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        return -np.sign(distance) * normal_from_student(np.sinh(low), self.degrees_of_freedom)

    def symmetric_se(self) -> Array:
        """`se`, but across steps one whose 95% interval has about the limits' mean reach.

        With limits a below and b above the estimate, it is ``(a**2 + b**2) / (a + b) / 1.96``:
        as one limit comes to lie on a mass point, the interval takes the other's reach. It is
        infinite where either of those limits is, and where nothing shows the error.
        """
        se = np.nan_to_num(self.se)
        for block in self._blocks:
            if block.has_steps:
                z = np.full(len(block.where), -ndtri(0.025))
                above, below = block.shift(z), -block.shift(-z)
                se[block.where] = (above**2 + below**2) / np.maximum(above + below, 1e-300) / z
                se[block.where[(block.reach < z).any(axis=0)]] = np.inf
        return np.where(self.unbounded, np.inf, se)

    def flat_within(self, reach: int, length: int) -> Array:
        """Which estimates have a term that stands still, for `length` errors within `reach`."""
        flat = np.zeros(len(self.se), bool)
        for block in self._blocks:
            flat[block.where] = block.flat_within(reach, length)
        return flat

    def _by_source(self, index: Array) -> list[tuple[ScoreSums, Array, Array]]:
        """Each source, the places in `index` of the estimates that load on it, and how they do."""
        place = np.full(len(self.centre), -1)
        place[index] = np.arange(len(index))
        places: dict[ScoreSums, list[Array]] = {}
        loadings: dict[ScoreSums, list[Array]] = {}
        for block in self._blocks:
            kept = place[block.where] >= 0
            if kept.any():
                for term, loading in zip(block.terms, block.loadings(kept), strict=True):
                    places.setdefault(term.source, []).append(place[block.where][kept])
                    loadings.setdefault(term.source, []).append(loading)
        return [(s, np.concatenate(places[s]), np.vstack(loadings[s])) for s in places]

    def correlation(self, index: Array | None = None) -> Array:
        """That of all the estimates, or of some distinct ones."""
        index = np.arange(len(self.centre)) if index is None else index
        parts = self._by_source(index)

        def covariance(dependence: Dependence) -> Array:
            if len(parts) > _MOST_PAIRED and all(dependence.is_plain(s) for s, _, _ in parts):
                return dependence.covariance(parts, len(index))
            found = np.zeros((len(index), len(index)))
            for (a, rows, left), (b, columns, right) in combinations_with_replacement(parts, 2):
                if (scope := dependence.seen_by(a)) is dependence.seen_by(b):
                    part = left @ scope.products(a, b) @ right.T
                    np.add.at(found, np.ix_(rows, columns), part if a is b else 2 * part)
            return (found + found.T) / 2

        whole = self.dependence.joined(covariance)
        size = np.sqrt(np.where(np.diag(whole) > 0, np.diag(whole), np.inf))
        correlation = np.clip(whole / size / size[:, None], -1, 1)
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def factor(self, sketches: Sketches) -> Array:
        """The standardised errors' loadings on a few independent normal variables, a row each."""
        sketch: Callable[[ScoreSums], Array] = sketches.of(
            [term.source for block in self._blocks for term in block.terms]
        )

        def loaded(block: Block) -> Array:
            pairs = zip(block.terms, block.loadings(), strict=True)
            return np.sum([loading @ sketch(term.source) for term, loading in pairs], axis=0)

        jobs = [partial(loaded, block) for block in self._blocks]
        stacked = np.vstack(side_by_side(jobs, 10.0 * self.dependence.n * len(jobs)))
        factor = np.empty_like(stacked)
        factor[np.concatenate([block.where for block in self._blocks])] = stacked
        return factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-300)

    def root(self, rng: np.random.Generator) -> Array:
        """A matrix R with ``R R' = correlation()``; for very many estimates, its sketch."""
        if len(self.se) > _MOST_EXACT:
            return self.factor(Sketches(self.dependence, rng))
        values, vectors = np.linalg.eigh(self.correlation())
        roots = np.sqrt(np.maximum(values, 0))
        # The symmetric root is unique, so that draws do not depend on the eigenvectors' signs.
        return vectors * roots @ vectors.T

    def suprema(
        self, reps: int, rng: np.random.Generator, sides: int = 2, among: Array | None = None
    ) -> Array:
        """Draws of the largest standardised error, in size or in one direction."""
        order = np.concatenate([block.where for block in self._blocks])
        order = order if among is None else order[among[order]]
        return largest_normal(self.factor(Sketches(self.dependence, rng))[order], reps, rng, sides)
