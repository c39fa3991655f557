"""How rows go together, and so the variance and the draws of any influence."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..smoothing.sample import effective_size
from .influence import Pooled, Source, Term

_UNITS_AT_ONCE = 1024
_SKETCH = 512  # combined units that stand in for more; they misjudge a correlation by 0.04


class Variance(NamedTuple):
    """A term's variance at each estimate."""

    value: Array
    observed: Array  # the plain sandwich
    uncertainty: Array  # the relative variance of the standard error
    skewness: Array


def _trust(count: Array, variance_of_square: float, pooled: Pooled) -> Array:
    """The weight of a window's own sandwich beside the pooled variance: each by its precision."""
    return count / (
        count + variance_of_square * pooled.outside / (2 * _constants.SHAPE_VARIATION) ** 2
    )


@dataclass(frozen=True, eq=False)
class Dependence:
    """Independent rows. `order` ranks them in a way that does not depend on the data's."""

    n: int
    order: Array | None = None

    @staticmethod
    def of(
        n: int,
        groups: Array | None,
        serial: Callable[[], list[Array]] | None,
        order: Array | None = None,
    ) -> Dependence:
        """Clusters; or blocks as long as the `serial` scores' memory; or independent rows."""
        if groups is not None:
            return Units(n, None, sparse.csr_array((np.ones(n), (np.arange(n), groups))))
        if serial is None:
            return Dependence(n, order)
        return Units.drifting(np.arange(n), max(map(block_length, serial())))

    @property
    def count(self) -> float:
        """The number of independent units."""
        return self.n

    @property
    def freedom(self) -> float:
        """The degrees of freedom of a sandwich to which all rows contribute alike."""
        return np.inf

    @property
    def correction(self) -> float:
        """What a sandwich lacks, because the scores sum to zero."""
        return 1.0

    def multipliers(self, rng: np.random.Generator, reps: int) -> Array:
        """Multipliers of variance one that go together as the rows do, a draw per row."""
        return 2.0 * rng.integers(2, size=(reps, self.n)) - 1

    def _by_unit(self, source: Source, values: Array, power: int = 1) -> Any:
        """Units by the source's quantities; sparse if it has bins."""
        if source.bins is not None:
            shape = (self.n, source.bins.max() + 1)
            return sparse.csr_array((values, (source.rows, source.bins)), shape=shape)
        out = np.zeros((self.n, values.shape[1]))
        out[source.rows] = values
        return out

    def _sums(self, source: Source) -> Any:
        if self not in source.memo:
            source.memo[self] = self._by_unit(source, (source.sd.T * source.scores).T)
        return source.memo[self]

    def covariance(self, source: Source) -> Array:
        """That of a source without bins."""
        return self._sums(source).T @ self._sums(source) * self.correction

    def sandwich(self, a: Term, b: Term) -> Array:
        """The observed covariance of two terms, estimate by estimate."""
        return np.einsum(
            "ij,ij->i", a.loading @ (self._sums(a.source).T @ self._sums(b.source)), b.loading
        )

    def variance(self, term: Term) -> Variance:
        source, zeros = term.source, np.zeros(len(term.loading))
        if source.bins is None or source.pooled is None:
            observed = self.sandwich(term, term)
            return Variance(observed * self.correction, observed, zeros + 0.5 / self.freedom, zeros)
        if "moments" not in source.memo:
            squares = source.sd**2
            powers = (squares * source.scores**2, squares, squares * source.sd, squares**2)
            source.memo["moments"] = [np.bincount(source.bins, values) for values in powers]
        own, second, third, fourth = source.memo["moments"]
        squares, pooled = term.loading**2, source.pooled
        observed, model = squares @ own, np.maximum(squares @ second, 1e-150)
        skewness = pooled.skewness * ((squares * term.loading) @ third) / model**1.5
        if np.isinf(pooled.variance_of_square):
            known = squares @ second
            return Variance(known, observed, zeros + pooled.uncertainty, skewness)
        count = model**2 / np.maximum(squares**2 @ fourth, 1e-300)
        trust = _trust(count, pooled.variance_of_square + 1e-9, pooled)
        value = trust * observed + (1 - trust) * (squares @ second)
        uncertainty = trust**2 * 0.5 / count + (1 - trust) ** 2 * pooled.own_uncertainty
        return Variance(value, observed, uncertainty + pooled.uncertainty, skewness)

    def sketcher(self, rng: np.random.Generator) -> Callable[[Source], Array]:
        """A function that gives a source's loadings on a few independent normal variables.

        Units are summed at random, with random signs, which keeps every covariance.
        """
        width = self._width
        rows = np.arange(width) if self.order is None else self.order
        slots = rng.permutation(width) % _SKETCH if width > _SKETCH else np.arange(width)
        mix = sparse.csr_array((2.0 * rng.integers(2, size=width) - 1, (slots, rows)))
        memo: dict[Source, Array] = {}

        def sketch(source: Source) -> Array:
            if source in memo:
                return memo[source]
            found = mix @ self._sums(source)
            return found.toarray().T if sparse.issparse(found) else memo.setdefault(source, found.T)

        return sketch

    @property
    def _width(self) -> int:
        return self.n


@dataclass(frozen=True, eq=False)
class Units(Dependence):
    """Rows that share a unit may be correlated. Each row of `units` has norm one."""

    units: Any = None
    overlap: float = 1.0  # how many units make one independent one

    @classmethod
    def drifting(cls, periods: Array, length: int) -> Units:
        """Half-overlapping sine windows: multipliers that drift slowly with the period."""
        n, position = len(periods), (periods + 0.5) / (length / 2)
        first, angle = position.astype(int), position % 1 * np.pi / 2
        where = (np.tile(np.arange(n), 2), np.r_[first, first + 1])
        return cls(n, None, sparse.csr_array((np.r_[np.cos(angle), np.sin(angle)], where)), 1.4)

    @property
    def _width(self) -> int:
        return int(self.units.shape[1])

    @property
    def count(self) -> float:
        return self._width / self.overlap

    @cached_property
    def freedom(self) -> float:
        return max(effective_size(self.units.power(2).sum(axis=0)) / self.overlap - 1, 1.0)

    @property
    def correction(self) -> float:
        return self.count / max(self.count - 1, 1)

    def multipliers(self, rng: np.random.Generator, reps: int) -> Array:
        return (self.units @ (2.0 * rng.integers(2, size=(self._width, reps)) - 1)).T

    def _by_unit(self, source: Source, values: Array, power: int = 1) -> Any:
        found = self.units.power(power).T @ super()._by_unit(source, values)
        return sparse.csr_array(found) if sparse.issparse(found) else found

    def _parts(self) -> Iterator[slice]:
        return (slice(k, k + _UNITS_AT_ONCE) for k in range(0, self._width, _UNITS_AT_ONCE))

    def sandwich(self, a: Term, b: Term) -> Array:
        left, right = self._sums(a.source), self._sums(b.source)
        products = ((left[k] @ a.loading.T) * (right[k] @ b.loading.T) for k in self._parts())
        return np.sum([product.sum(axis=0) for product in products], axis=0)

    def _squares(self, source: Source, loading: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Units' squared errors: observed, were rows independent, and were they all alike."""
        if (self, "model") not in source.memo:
            sd = source.sd
            source.memo[self, "model"] = self._by_unit(source, sd**2, 2), self._by_unit(source, sd)
        (apart, alike), sums = source.memo[self, "model"], self._sums(source)
        squares = np.ascontiguousarray(loading.T) ** 2
        for k in self._parts():
            yield (sums[k] @ loading.T) ** 2, apart[k] @ squares, (alike[k] @ loading.T) ** 2

    def _totals(self, source: Source, loading: Array) -> Array:
        parts = [[v.sum(axis=0) for v in part] for part in self._squares(source, loading)]
        return np.sum(parts, axis=0)

    def _corrected(self, source: Source, loading: Array, rho: float) -> tuple[Array, ...]:
        """The sandwich with each unit corrected for its leverage, the variance were rows
        correlated by `rho` within units, and the effective number of units, each and overall.
        """
        _, independent, together = self._totals(source, loading) + 1e-300
        model = (1 - rho) * independent + rho * together
        sandwich, concentration, overall = 0.0 * model, 0.0 * model, []
        for observed, apart, alike in self._squares(source, loading):
            share = ((1 - rho) * apart + rho * alike) / model
            leverage = np.minimum(self.overlap * apart / independent, 0.9)
            left = share * (1 - 2 * leverage) + leverage**2 / self.overlap
            sandwich += (observed * share / np.maximum(left, 0.1 * share + 1e-300)).sum(axis=0)
            concentration += (share**2).sum(axis=0)
            overall.append(share.sum(axis=1))
        count = 1 / np.maximum(concentration * self.overlap, 1e-12)
        return sandwich, model, count, np.concatenate(overall)

    def variance(self, term: Term) -> Variance:
        """A window holds few units, so its own sandwich is noisy. It is shrunk towards a model
        of equal correlation within units, fitted to windows across the sample.
        """
        source, pooled = term.source, term.source.pooled
        if pooled is None or term.typical is None:
            return super().variance(term)
        typical = term.typical()
        typical = typical[typical.any(axis=1)] if typical.any() else typical
        seen, independent, together = self._totals(source, typical) + 1e-300
        excess = np.mean(together / independent) - 1
        rho = np.clip((np.mean(seen / independent) - 1) / excess, 0, 0.95) if excess > 0.05 else 0.0
        sandwich, model, _, shares = self._corrected(source, typical, rho)
        level, overall = np.mean(sandwich / model), effective_size(shares + 1e-150) / self.overlap
        sandwich, model, count, _ = self._corrected(source, term.loading, rho)
        trust = _trust(count, 2.0, pooled)
        value = np.maximum(trust * sandwich + (1 - trust) * level * model, 1e-6 * model)
        uncertainty = trust**2 / np.maximum(count - 1, 1) + (1 - trust**2) / max(overall - 1, 1)
        return Variance(
            np.where(term.loading.any(axis=1), value, 0.0),
            self.sandwich(term, term),
            0.5 * uncertainty + pooled.uncertainty,
            super().variance(term).skewness,
        )


def block_length(scores: Array) -> int:
    """Andrews' (1991) AR(1) rule for a quadratic taper, half as long again for inference.

    The coefficient is the largest implied by the first few autocorrelations, so that
    slowly decaying dependence under heavy noise is not missed.
    """
    n = len(scores)
    centred = scores - scores.mean()
    total = centred @ centred
    rho = 0.0
    for lag in (1, 2, 4, 8):
        if total > 0 and n > 10 * lag:
            found = abs(centred[lag:] @ centred[:-lag]) / total - (lag > 1) * 3 / np.sqrt(n)
            rho = max(rho, max(found, 0.0) ** (1 / lag))
    rho = min(rho, 0.97)
    length = 1.5 * 2.66 * (4 * rho**2 / (1 - rho) ** 4 * n) ** 0.2
    return int(np.clip(length, 4, max(n / 8, 4)))
