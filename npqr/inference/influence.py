"""The algebra of errors: estimates that carry their influence through every operation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from .._types import Array
from .terms import InfluenceTerm, RowMean, ScoreSums, explicit, sum_of_given

_MOST_WINDOW_SOURCES = 8  # a product with more is written out row by row
MOST_STEPPED = 4  # estimates in one sum whose steps are followed


@dataclass(frozen=True, eq=False)
class Influence:
    """Estimates that can be added, subtracted, scaled, stacked and multiplied by a matrix.

    Each block holds the positions of some estimates, and all the terms of their errors. Every
    operation keeps all that a term carries, or raises an error.
    """

    estimate: Array
    blocks: list[tuple[Array, list[InfluenceTerm]]]

    __array_ufunc__ = None  # so that NumPy leaves array * influence and array @ influence to us

    @classmethod
    def of(cls, estimate: Array, *terms: InfluenceTerm) -> Influence:
        return cls(estimate, [(np.arange(len(estimate)), list(terms))])

    @classmethod
    def of_rows(cls, estimate: Array, parts: Array, means: Sequence[RowMean] = ()) -> Influence:
        """From every row's influence, a column per estimate."""
        return cls.of(estimate, InfluenceTerm(explicit(parts, means), np.eye(len(estimate))))

    @classmethod
    def stack(cls, parts: Sequence[Influence], places: Sequence[Array] | None = None) -> Influence:
        """The parts one after another, or each at its own `places`."""
        ends = np.cumsum([len(part.estimate) for part in parts])
        places = places or np.split(np.arange(ends[-1]), ends[:-1])
        estimate = np.empty(ends[-1])
        blocks = []
        for part, place in zip(parts, places, strict=True):
            estimate[place] = part.estimate
            blocks += [(place[where], terms) for where, terms in part.blocks]
        return cls(estimate, blocks)

    @classmethod
    def interleave(cls, parts: Sequence[Influence]) -> Influence:
        """Every part's first estimate, then every part's second, and so on."""
        places = np.arange(len(parts) * len(parts[0].estimate)).reshape(-1, len(parts))
        return cls.stack(parts, list(places.T))

    @property
    def terms(self) -> list[InfluenceTerm]:
        return [term for _, terms in self.blocks for term in terms]

    def centred_at(self, estimate: Array) -> Influence:
        """Other estimates that have, to first order, the same errors."""
        return replace(self, estimate=estimate)

    def _each(self, change: Callable[[InfluenceTerm], InfluenceTerm]) -> Influence:
        blocks = [(where, list(map(change, terms))) for where, terms in self.blocks]
        return Influence(self.estimate, blocks)

    def of_windows(self) -> Influence:
        """With the local fits' own errors alone, as if all else had been known."""
        blocks = [(where, [t for t in terms if t.source.pooled]) for where, terms in self.blocks]
        return Influence(self.estimate, blocks)

    def linearised(self) -> Influence:
        """With slopes in place of steps, as is right for an average over many steps."""
        return self._each(lambda term: replace(term, steps=None))

    def alone(self) -> Influence:
        """Estimates that are typical of nothing else, and borrow no other's variance."""
        return self._each(
            lambda term: replace(term, typical=term.loading.view) if term.typical else term
        )

    def _addresses(self) -> Array:
        """Each estimate's block, and its place there."""
        addresses = np.empty((2, len(self.estimate)), np.int64)
        for number, (where, _) in enumerate(self.blocks):
            addresses[0, where] = number
            addresses[1, where] = np.arange(len(where))
        return addresses

    def _terms_at(self, addresses: Array) -> list[InfluenceTerm]:
        """The terms of some estimates of one block."""
        _, terms = self.blocks[addresses[0, 0]]
        return [term.take(addresses[1]) for term in terms]

    def take(self, index: Array) -> Influence:
        addresses = self._addresses()[:, index]
        blocks = [(where, self._terms_at(addresses[:, where])) for where in _alike(addresses[0])]
        return Influence(self.estimate[index], blocks)

    def repeated(self, count: int) -> Influence:
        """A single estimate, so many times."""
        return self.take(np.zeros(count, np.int64))

    def __rmul__(self, factors: Array | float) -> Influence:
        each = np.broadcast_to(factors, self.estimate.shape)
        if (each == 1).all():
            return self
        blocks = [(where, [t.scaled(each[where]) for t in terms]) for where, terms in self.blocks]
        return Influence(each * self.estimate, blocks)

    def __neg__(self) -> Influence:
        return -1.0 * self

    def __add__(self, other: Influence) -> Influence:
        left, right = self._addresses(), other._addresses()
        blocks = [
            (where, _merged(self._terms_at(left[:, where]) + other._terms_at(right[:, where])))
            for where in _alike(left[0] * len(other.blocks) + right[0])
        ]
        return Influence(self.estimate + other.estimate, blocks)

    def __sub__(self, other: Influence) -> Influence:
        return self + -other

    def __rmatmul__(self, matrix: Array) -> Influence:
        if any(term.steps for term in self.terms):
            return self.few_at_a_time(matrix)
        terms = [
            term.mapped(matrix[:, where].__matmul__)
            for where, terms in self.blocks
            for term in terms
        ]
        terms = _merged(terms)
        windows = [term for term in terms if term.source.pooled is not None]
        if len(windows) > _MOST_WINDOW_SOURCES:
            terms = [term for term in terms if term.source.pooled is None] + [_written_out(windows)]
        return Influence.of(matrix @ self.estimate, *terms)

    def few_at_a_time(self, matrix: Array) -> Influence:
        """The product as a sum of scaled estimates, each of which keeps its steps."""
        count = max(np.count_nonzero(matrix, axis=1).max(), 1)
        if count > MOST_STEPPED:
            raise ValueError(
                f"A sum of {count} quantiles of a tied response cannot follow their steps; take "
                "linearised() first."
            )
        columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :count]
        factors = np.take_along_axis(matrix, columns, axis=1)
        return total([factors[:, k] * self.take(columns[:, k]) for k in range(count)])


def total(parts: Sequence[Influence]) -> Influence:
    return reduce(add, parts)


def noise(*terms: InfluenceTerm) -> Influence:
    """Errors that add to an estimate's without moving it."""
    return Influence.of(np.zeros(len(terms[0].loading)), *terms)


def _merged(terms: Sequence[InfluenceTerm]) -> list[InfluenceTerm]:
    """One term for each source. A term with steps moves in its own way, so it stays apart."""
    merged: dict[ScoreSums | InfluenceTerm, InfluenceTerm] = {}
    for term in terms:
        key = term if term.steps else term.source
        merged[key] = merged[key] + term if key in merged else term
    return list(merged.values())


def _written_out(terms: list[InfluenceTerm]) -> InfluenceTerm:
    """Many windows' terms as one, whose cost does not grow with the square of their number.

    A sum over so many windows has rows enough for its own sandwich, and needs no pooled model.
    """
    count = len(terms[0].loading)
    parts = np.zeros((1 + max(term.source.rows.max() for term in terms), count))
    for term in terms:
        source = term.source
        parts[source.rows] += term.loading.T[source.bins] * (source.sd * source.scores)[:, None]
    unseen = [term.unseen for term in terms if term.unseen is not None]
    return InfluenceTerm(
        explicit(parts),
        np.eye(count),
        bias=sum_of_given([term.bias for term in terms]),
        unseen=np.hstack(unseen) if unseen else None,
    )


def _alike(labels: Array) -> list[Array]:
    """The positions of each distinct label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
