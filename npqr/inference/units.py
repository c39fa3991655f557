"""Rows that go together: in units that may overlap, in clusters, or in two sets of clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.sample import effective_size
from .carriers import Carriers, score_moments, with_unseen_errors
from .dependence import Dependence, Variance, trust_in
from .leverage import CR2Adjustment, EffectsCR2, MeansCR2, in_one_cluster, row_leverage
from .terms import InfluenceTerm, ScoreSums

_UNITS_AT_ONCE = 1024
_FEW_FREEDOM = 4


@dataclass(frozen=True, eq=False)
class Units(Dependence):
    """Rows that share a unit may be correlated. Each row of `units` has norm one."""

    units: Any = None
    overlap: float = 1.0  # how many units make one independent one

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

    @cached_property
    def _single_rows(self) -> Dependence:
        return Dependence(self.n)

    def multipliers(self, rng: np.random.Generator, reps: int) -> Array:
        return (self.units @ (2.0 * rng.integers(2, size=(self._width, reps)) - 1)).T

    def _by_unit(self, source: ScoreSums, values: Array, power: int = 1) -> Any:
        found = self.units.power(power).T @ super()._by_unit(source, values)
        return sparse.csr_array(found) if sparse.issparse(found) else found

    def _parts(self) -> Iterator[slice]:
        return (slice(k, k + _UNITS_AT_ONCE) for k in range(0, self._width, _UNITS_AT_ONCE))

    def _mixed_sums(self, source: ScoreSums) -> Any:
        if source.mixing is None:
            return self._sums(source)
        if (self, "mixed") not in source.memo:
            source.memo[self, "mixed"] = self._sums(source) @ source.mixing
        return source.memo[self, "mixed"]

    def products(self, a: ScoreSums, b: ScoreSums) -> Any:
        """Mixed first: a unit that cuts across the bins makes their own products dense."""
        return self._mixed_sums(a).T @ self._mixed_sums(b)

    def _has_many_bins(self, term: InfluenceTerm) -> bool:
        source = term.source
        if source.bins is None or source.mixing is not None:
            return False
        return source.pooled is not None or term.loading.shape[1] > self._width

    def sandwich(self, a: InfluenceTerm, b: InfluenceTerm) -> Array:
        if not (self._has_many_bins(a) and self._has_many_bins(b)):
            return super().sandwich(a, b)
        # The products of so many bins cost more than a pass over the units.
        left, right = self._sums(a.source), self._sums(b.source)
        products = ((left[k] @ a.loading.T) * (right[k] @ b.loading.T) for k in self._parts())
        return np.sum([product.sum(axis=0) for product in products], axis=0)

    def _squares(self, source: ScoreSums, loading: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Units' squared errors: observed, were rows independent, and were they all alike."""
        if (self, "model") not in source.memo:
            sd = source.sd
            source.memo[self, "model"] = self._by_unit(source, sd**2, 2), self._by_unit(source, sd)
        (apart, alike), sums = source.memo[self, "model"], self._sums(source)
        squares = np.ascontiguousarray(loading.T) ** 2
        for k in self._parts():
            yield (sums[k] @ loading.T) ** 2, apart[k] @ squares, (alike[k] @ loading.T) ** 2

    def _totals(self, source: ScoreSums, loading: Array) -> Array:
        parts = [[v.sum(axis=0) for v in part] for part in self._squares(source, loading)]
        return np.sum(parts, axis=0)

    def _corrected(self, source: ScoreSums, loading: Array, rho: float) -> tuple[Array, ...]:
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

    def variance(self, term: InfluenceTerm) -> Variance:
        """A window holds few units, so its own sandwich is noisy. It is shrunk towards a model
        of equal correlation within units, fitted to windows across the sample.
        """
        if term.source.pooled is None or term.typical is None:
            return super().variance(term)
        # Each costs a pass over the units, and rows that share a window share their variance.
        first, which = _distinct_rows(term.loading)
        found = self._window_variance(term.take(first), term.typical())
        each: Any = (np.broadcast_to(values, len(first))[which] for values in found[:-1])
        return Variance(*each)._replace(units=found.units)

    def _window_variance(self, term: InfluenceTerm, typical: Array) -> Variance:
        source, pooled = term.source, term.source.pooled
        assert pooled is not None
        typical = typical[typical.any(axis=1)] if typical.any() else typical
        seen, independent, together = self._totals(source, typical) + 1e-300
        excess = np.mean(together / independent) - 1
        rho = np.clip((np.mean(seen / independent) - 1) / excess, 0, 0.95) if excess > 0.05 else 0.0
        sandwich, model, _, shares = self._corrected(source, typical, rho)
        level, overall = np.mean(sandwich / model), effective_size(shares + 1e-150) / self.overlap
        sandwich, model, count, _ = self._corrected(source, term.loading, rho)
        trust = trust_in(count, 2.0, pooled)
        value = np.maximum(trust * sandwich + (1 - trust) * level * model, 1e-6 * model)
        is_alone = overall * _constants.FULL_LEVERAGE**2 < 1
        uncertainty = trust**2 / np.maximum(count - 1, 1) + (1 - trust**2) / max(overall - 1, 1)
        return Variance(
            np.where(term.loading.any(axis=1), value, 0.0),
            self.sandwich(term, term),
            0.5 * uncertainty + pooled.uncertainty,
            super().variance(term).skewness,
            np.where(term.loading.any(axis=1) & is_alone, np.inf, 0.0),
            units=overall,
        )


def _distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """The place of one row of each kind, and each row's kind."""
    kinds: dict[bytes, int] = {}
    which = np.array([kinds.setdefault(row.tobytes(), len(kinds)) for row in matrix])
    return np.unique(which, return_index=True)[1], which


@dataclass(frozen=True, eq=False)
class Clusters(Units):
    """Units that do not overlap.

    What is fitted inside one cluster shows its error only in `finer` units: single rows, unless
    another way of clustering divides the cluster.
    """

    finer: Dependence | None = None

    @classmethod
    def of(cls, labels: Array, finer: Dependence | None = None) -> Clusters:
        n = len(labels)
        return cls(n, None, sparse.csr_array((np.ones(n), (np.arange(n), labels))), 1.0, finer)

    def holds(self, source: ScoreSums) -> bool:
        """Whether each of the source's quantities is fitted inside one of these clusters."""
        if not source.inside_clusters or source.bins is None:
            return False
        if (self, "holds") not in source.memo:
            cluster, count = self.units.indices[source.rows], source.bins.max() + 1
            inside = in_one_cluster(source.bins, cluster, row_leverage(source), count)
            source.memo[self, "holds"] = bool(inside.all())
        return source.memo[self, "holds"]

    def seen_by(self, source: ScoreSums) -> Dependence:
        return (self.finer or self._single_rows).seen_by(source) if self.holds(source) else self

    def hidden_from(self, term: InfluenceTerm, value: Array) -> Array | float:
        """For effects that each lie inside a cluster: the largest, were its rows all alike."""
        source = term.source
        if not self.holds(source):
            return 0.0
        assert source.bins is not None
        squares = term.loading**2 * np.bincount(source.bins, source.sd**2)
        largest = np.max(squares * np.bincount(source.bins), axis=1)
        return value * largest / np.maximum(squares.sum(axis=1), 1e-300)

    def _levered(self, source: ScoreSums) -> CR2Adjustment | EffectsCR2:
        if (self, "levered") not in source.memo:
            members = self.units[source.rows]
            source.memo[self, "levered"] = (
                CR2Adjustment.of(source, members.T.tocsr(), self.n)
                if source.bins is None
                else EffectsCR2.of(source, members.indices.astype(np.int64), self._width)
            )
        return source.memo[self, "levered"]

    def _sums(self, source: ScoreSums) -> Any:
        if source.tilt is not None:
            return self._levered(source).sums
        if source.means and self not in source.memo:
            source.memo[self] = self._by_unit(
                source, source.sd * self._of_means(source).factors[:, None]
            )
        return super()._sums(source)

    def _of_means(self, source: ScoreSums) -> MeansCR2:
        if (self, "means") not in source.memo:
            source.memo[self, "means"] = MeansCR2.of(source.means, self.units.indices)
        return source.memo[self, "means"]

    def products(self, a: ScoreSums, b: ScoreSums) -> Any:
        if a.tilt is None or b.tilt is None:
            return super().products(a, b)
        left, right = self._levered(a), self._levered(b)
        if not (isinstance(left, CR2Adjustment) and isinstance(right, CR2Adjustment)):
            return super().products(a, b)
        found = left.seen.T @ right.seen
        if left.hidden is None or right.hidden is None:
            return found
        if not isinstance(self.finer, Units):
            return found + left.hidden.T @ right.hidden
        members = self.finer.units.T
        return found + (members @ left.hidden).T @ (members @ right.hidden)

    def variance(self, term: InfluenceTerm) -> Variance:
        source = term.source
        if source.tilt is None and not source.means:
            return super().variance(term)
        observed = self.sandwich(term, term)
        zeros = np.zeros(len(observed))
        if source.means:
            means = self._of_means(source)
            hidden = np.where(means.alone & term.loading.any(axis=1), np.inf, 0.0)
            # Two or three clusters can agree by chance, and then look surer than single rows would.
            value = observed
            if (borrowed := 1 - means.freedom / _FEW_FREEDOM) > 0:
                apart = self._single_rows.sandwich(term, term)
                value = observed + borrowed * np.maximum(apart - observed, 0)
            return Variance(value, observed, zeros + 0.5 / means.freedom, zeros, hidden)
        levered, carriers = self._levered(source), Carriers.of(term)
        freedom = np.minimum(levered.freedom(term.loading), self.count - 1)
        value = with_unseen_errors(observed, carriers, source)
        hidden = zeros
        if isinstance(levered, CR2Adjustment) and levered.hidden is not None:
            size = np.maximum(np.sum(term.loading**2, axis=1), 1e-300)
            hidden = score_moments(source)[0] * carriers.second * levered.alone(term.loading) / size
        return Variance(value, observed, 0.5 / freedom, zeros, hidden)


@dataclass(frozen=True, eq=False)
class TwoWay(Units):
    """Rows may be correlated if they share either label.

    The variance is the two ways' less that of their crossing (Cameron, Gelbach and Miller,
    2011), but never less than either way's. Draws come from the two ways' plain sum.
    """

    ways: tuple[Dependence, ...] = ()  # the two, then their crossing

    @classmethod
    def of(cls, first: Array, second: Array) -> TwoWay:
        n = len(first)
        both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        crossing = Dependence(n) if both.max() == n - 1 else Clusters.of(both)
        a, b = Clusters.of(first, crossing), Clusters.of(second, crossing)
        return cls(n, None, sparse.hstack([a.units, b.units], "csr"), 1.0, (a, b, crossing))

    @property
    def count(self) -> float:
        return min(way.count for way in self.ways)

    def seen_by(self, source: ScoreSums) -> Dependence:
        """An effect inside one way's clusters still errs with the other way's."""
        hidden = all(way.seen_by(source) is not way for way in self.ways[:2])
        return self._single_rows if hidden else self

    def hidden_from(self, term: InfluenceTerm, value: Array) -> Array | float:
        first, second = (way.hidden_from(term, value) for way in self.ways[:2])
        return np.maximum(first, second)

    def sandwich(self, a: InfluenceTerm, b: InfluenceTerm) -> Array:
        first, second = (way.sandwich(a, b) for way in self.ways[:2])
        return first + second

    def _sums(self, source: ScoreSums) -> Any:
        if self not in source.memo:
            parts = [way._sums(source) for way in self.ways[:2]]
            binned = source.bins is not None
            source.memo[self] = sparse.vstack(parts, "csr") if binned else np.vstack(parts)
        return source.memo[self]

    def joined(self, covariance: Callable[[Dependence], Array]) -> Array:
        """Negative eigenvalues are set to zero, and the diagonal is raised to either way's."""
        a, b, both = (covariance(way) * way.correction for way in self.ways)
        size = np.sqrt(np.maximum(np.diag(a + b), 1e-300))
        values, vectors = np.linalg.eigh((a + b - both) / size / size[:, None])
        whole = (vectors * np.maximum(values, 0)) @ vectors.T * size * size[:, None]
        lacking = np.maximum(np.diag(a), np.diag(b)) - np.diag(whole)
        return whole + np.diag(np.maximum(lacking, 0))

    def draw_scale(self, term: InfluenceTerm) -> Array:
        a, b, both = (way.sandwich(term, term) for way in self.ways)
        return np.sqrt(np.max([a + b - both, a, b], axis=0) / np.maximum(a + b, 1e-300))

    def variance(self, term: InfluenceTerm) -> Variance:
        a, b, both = (way.seen_by(term.source).variance(term) for way in self.ways)
        value = np.max([a.value + b.value - both.value, a.value, b.value], axis=0)
        shared = 0.0 if term.source.pooled is None else term.source.pooled.uncertainty
        own = sum(
            (v.value / np.maximum(value, 1e-300)) ** 2 * (v.uncertainty - shared) for v in (a, b)
        )
        observed = (
            self.sandwich(term, term) if term.source.inside_clusters else a.observed + b.observed
        )
        return Variance(
            value,
            observed,
            np.asarray(own) + shared,
            both.skewness,
            np.maximum(a.hidden, b.hidden),
            units=min(a.units, b.units),
        )
