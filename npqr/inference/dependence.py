"""How rows go together, and so the variance and the draws of any influence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from .. import _constants
from .._types import Array
from ..core.sample import effective_size
from .carriers import Carriers, score_moments, with_unseen_errors
from .leverage import row_scores
from .terms import InfluenceTerm, ScoreMoments, ScoreSums

_SKETCH = 512  # combined units that stand in for more; they misjudge a correlation by 0.04
_FEW_ROWS = 20
_CELLS_AT_ONCE = 10**7
_ROWS_AT_ONCE = 2**21
_ROWS_IN_CACHE = 4000


class Variance(NamedTuple):
    """A term's variance at each estimate."""

    value: Array
    observed: Array  # the plain sandwich
    uncertainty: Array  # the relative variance of the standard error
    skewness: Array
    hidden: Array | float = 0.0  # the most that one unit's shock could add, unseen by any residual
    from_runs: Array | float = 0.0  # what runs in time add, for which no order statistic stands
    units: float = np.inf  # the effective clusters behind the whole of a curve


def trust_in(count: Array, variance_of_square: float, pooled: ScoreMoments) -> Array:
    """The weight of a window's own sandwich beside the pooled variance: each by its precision."""
    return count / (
        count + variance_of_square * pooled.outside / (2 * _constants.SHAPE_VARIATION) ** 2
    )


def _freedom_of_means(source: ScoreSums) -> float:
    """One less than the effective rows of the smallest group, if those are few."""
    fewest = min((effective_size(mean.shares) for mean in source.means), default=np.inf)
    return max(fewest - 1, 1.0) if fewest < _FEW_ROWS else np.inf


def _of_shared_columns(a: ScoreSums, b: ScoreSums) -> Array:
    """The covariance of two linear fits on the same columns, which then need no copies."""
    if a is b and "products" in a.memo:
        return a.memo["products"]
    weights = _restored(a) * _restored(b)
    parts = (slice(k, k + _ROWS_IN_CACHE) for k in range(0, len(weights), _ROWS_IN_CACHE))
    found: Any = sum(a.sd[rows].T * weights[rows] @ a.sd[rows] for rows in parts)
    return a.memo.setdefault("products", found) if a is b else found


def _restored(source: ScoreSums) -> Array:
    if "restored" not in source.memo:
        source.memo["restored"] = row_scores(source)
    return source.memo["restored"]


def _moments(bins: Array, sd: Array, scores: Array) -> list[Array]:
    """Each bin's sum of ``(sd * scores)**2``, and those of sd's second to fourth powers."""
    found, power = [np.bincount(bins, (sd * scores) ** 2)], sd.copy()
    for _ in range(3):
        power *= sd
        found.append(np.bincount(bins, power))
    return found


@dataclass(frozen=True, eq=False)
class Dependence:
    """Independent rows. `order` ranks them in a way that does not depend on the data's."""

    n: int
    order: Array | None = None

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

    def _by_unit(self, source: ScoreSums, values: Array, power: int = 1) -> Any:
        """Units by the source's quantities; sparse if it has bins."""
        if source.bins is not None:
            shape = (self.n, source.bins.max() + 1)
            return sparse.csr_array((values, (source.rows, source.bins)), shape=shape)
        if np.array_equal(source.rows, np.arange(self.n)):
            return values
        out = np.zeros((self.n, values.shape[1]))
        out[source.rows] = values
        return out

    def _sums(self, source: ScoreSums) -> Any:
        if self not in source.memo:
            scores = source.scores if source.tilt is None else _restored(source)
            source.memo[self] = self._by_unit(source, (source.sd.T * scores).T)
        return source.memo[self]

    def seen_by(self, source: ScoreSums) -> Dependence:
        """The dependence that a source's scores can show."""
        return self

    def hidden_from(self, term: InfluenceTerm, value: Array) -> Array | float:
        """The most that a shock could add to a term's variance, if only finer units show it."""
        return 0.0

    def products(self, a: ScoreSums, b: ScoreSums) -> Any:
        """The observed covariance of two sources' quantities: sum over units of s_a s_b'."""
        if type(self) is Dependence and a.sd is b.sd and a.tilt is not None and a.bins is None:
            return _of_shared_columns(a, b)
        found = self._sums(a).T @ self._sums(b)
        if a.mixing is not None:
            found = a.mixing.T @ found
        if b.mixing is not None:
            found = found @ b.mixing
        return found

    def is_plain(self, source: ScoreSums) -> bool:
        """Whether its `products` are just those of its sums by unit."""
        return source.tilt is None and source.mixing is None and self.seen_by(source) is self

    def covariance(self, parts: list[tuple[ScoreSums, Array, Array]], count: int) -> Array:
        """That of `count` estimates, at a cost in proportion to the number of their plain sources.

        Each comes with the places of the estimates that load on it, and their loadings.
        """
        found, size = np.zeros((count, count)), max(_CELLS_AT_ONCE // count, 1)
        for start in range(0, self._width, size):
            errors = np.zeros((count, min(size, self._width - start)))
            for source, places, loading in parts:
                sums = self._sums(source)[start : start + size]
                for place, own in zip(places, (sums @ loading.T).T, strict=True):
                    errors[place] += own
            found += errors @ errors.T
        return found

    def joined(self, covariance: Callable[[Dependence], Array]) -> Array:
        """A covariance matrix, up to a factor, from the one that each way of clustering gives."""
        return covariance(self)

    def draw_scale(self, term: InfluenceTerm) -> Array | float:
        """What brings the draws that `multipliers` give to the size of a term's error."""
        return 1.0

    def sandwich(self, a: InfluenceTerm, b: InfluenceTerm) -> Array:
        """The observed covariance of two terms, estimate by estimate."""
        return np.einsum("ij,ij->i", a.loading @ self.products(a.source, b.source), b.loading)

    def variance(self, term: InfluenceTerm) -> Variance:
        source, zeros = term.source, np.zeros(len(term.loading))
        if source.tilt is not None:
            return self._linear_variance(term)
        if source.bins is None or source.pooled is None:
            observed = self.sandwich(term, term)
            freedom = min(self.freedom, _freedom_of_means(source))
            return Variance(observed * self.correction, observed, zeros + 0.5 / freedom, zeros)
        if "moments" not in source.memo:
            source.memo["moments"] = _moments(source.bins, source.sd, source.scores)
        own, second, third, fourth = source.memo["moments"]
        squares, pooled = term.loading**2, source.pooled
        observed, model = squares @ own, np.maximum(squares @ second, 1e-150)
        skewness = pooled.skewness * ((squares * term.loading) @ third) / model**1.5
        if np.isinf(pooled.variance_of_square):
            known = squares @ second
            return Variance(known, observed, zeros + pooled.uncertainty, skewness)
        count = model**2 / np.maximum(squares**2 @ fourth, 1e-300)
        trust = trust_in(count, pooled.variance_of_square + 1e-9, pooled)
        value = trust * observed + (1 - trust) * (squares @ second)
        uncertainty = trust**2 * 0.5 / count + (1 - trust) ** 2 * pooled.own_uncertainty
        return Variance(value, observed, uncertainty + pooled.uncertainty, skewness)

    def _linear_variance(self, term: InfluenceTerm) -> Variance:
        """Rows that the fit must pass through show nothing of their own errors."""
        observed, carriers = self.sandwich(term, term), Carriers.of(term)
        value = with_unseen_errors(observed * self.correction, carriers, term.source)
        freedom = np.minimum(carriers.freedom, self.freedom)
        per_row = np.maximum(score_moments(term.source)[0], value / carriers.second.clip(1e-300))
        hidden = carriers.alone * per_row
        return Variance(value, observed, 0.5 / freedom, 0 * value, hidden)

    def sketcher(self, rng: np.random.Generator) -> Callable[[ScoreSums], Array]:
        """A function that gives a source's loadings on a few independent normal variables.

        Units are summed at random, with random signs, which keeps every covariance (the
        count sketch of Charikar, Chen and Farach-Colton, 2002).
        """
        count = self.sketch_size
        codes = np.arange(self._width, dtype=np.int32) % count
        if self.order is None:
            codes = rng.permutation(codes)
        codes += count * rng.integers(2, size=self._width, dtype=bool)  # the later half is negative
        if self.order is not None:
            codes[self.order] = codes.copy()
        dense: WeakKeyDictionary[ScoreSums, Array] = WeakKeyDictionary()  # shared by many blocks

        def sketch(source: ScoreSums) -> Array:
            if source.bins is not None:
                found = self._combined(source, codes, count)
                return found if source.mixing is None else source.mixing.T @ found
            if source not in dense:
                dense[source] = self._combined(source, codes, count)
            return dense[source]

        return sketch

    @property
    def sketch_size(self) -> int:
        return min(self._width, _SKETCH)

    def _combined(self, source: ScoreSums, codes: Array, count: int) -> Array:
        """The source's quantities by the combined units that `codes` name, with their signs."""
        if source.bins is not None and source.tilt is None and type(self) is Dependence:
            sums = np.zeros((source.bins.max() + 1, 2, count))
            for start in range(0, len(source.rows), _ROWS_AT_ONCE):
                part = slice(start, start + _ROWS_AT_ONCE)
                places = source.bins[part] * (2 * count) + codes[source.rows[part]]
                errors = source.sd[part] * source.scores[part]
                sums += np.bincount(places, errors, sums.size).reshape(sums.shape)
            return sums[:, 0] - sums[:, 1]
        entries = np.where(codes < count, 1.0, -1.0), codes % count, np.arange(len(codes) + 1)
        found = sparse.csc_array(entries, shape=(count, len(codes))) @ self._sums(source)
        return (found.toarray() if sparse.issparse(found) else found).T

    @property
    def _width(self) -> int:
        return self.n


class Sketches:
    """Loadings of any sources on one set of normal variables, so that their draws go together."""

    def __init__(self, dependence: Dependence, rng: np.random.Generator) -> None:
        self._dependence = dependence
        self._rng = rng
        self._sketchers = {dependence: dependence.sketcher(rng)}

    def of(self, sources: list[ScoreSums]) -> Callable[[ScoreSums], Array]:
        """What sketches these sources. Each scope of dependence gets variables of its own."""
        for scope in map(self._dependence.seen_by, sources):
            if scope not in self._sketchers:
                self._sketchers[scope] = scope.sketcher(self._rng)

        def sketch(source: ScoreSums) -> Array:
            own = self._dependence.seen_by(source)
            found = self._sketchers[own](source)
            parts = [
                found if scope is own else np.zeros((len(found), scope.sketch_size))
                for scope in self._sketchers
            ]
            return found if len(parts) == 1 else np.hstack(parts)

        return sketch
