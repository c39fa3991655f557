"""The search for interactions and fine detail, among which the marginal likelihood chooses."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..inference.request import LEVEL
from ..linear.penalised import sparse_gram
from .basis import Piece, as_matrix
from .margins import Category, Entries, Rows, Spline

# In twice the log likelihood. Once one piece plainly belongs, others are likely to.
_FIRST_GAIN, _LEAST_GAIN = 8.0, 2.0
_OVERLAP = 4.0  # the gain of fine detail counts so much less, as its neighbouring columns overlap
_A_ROUND = 8
_MOST_ROWS = 20_000  # on which the candidates are compared
_PENALTIES = np.logspace(-4, 1, 11)[:, None]  # beside a piece's largest eigenvalue


class Offer(NamedTuple):
    """A covariate's margins for each use."""

    pair: Spline | Category
    triple: Spline | Category
    fine_pair: Spline | Category
    detail: Spline | None


class Candidate(NamedTuple):
    names: tuple[str, ...]
    use: str  # a field of `Offer`


class Search:
    """Offers each covariate's fine detail and each pair; then a finer form of each chosen pair, and
    each triple of which two pairs were chosen.
    """

    def __init__(
        self, offers: dict[str, Offer], given: set[frozenset[str]], rows: Rows, w: Array, room: int
    ) -> None:
        """`given` has the formula's own products, and `room` is the number of columns left."""
        self._offers, self._given, self._room = offers, given, room
        self._rows, self._w = rows, w
        self._some = np.arange(0, len(w), -(-len(w) // _MOST_ROWS))
        self._taken: list[Candidate] = []
        self._entries: dict[Spline | Category, Entries] = {}
        self._transforms: dict[Candidate, Array] = {}

    def _candidates(self) -> Iterator[Candidate]:
        present = self._given | {frozenset(taken.names) for taken in self._taken}
        for name, offer in self._offers.items():
            if offer.detail is not None:
                yield Candidate((name,), "detail")
        for names in combinations(self._offers, 2):
            if frozenset(names) not in present:
                yield Candidate(names, "pair")
            elif any(self._offers[n].fine_pair.size > self._offers[n].pair.size for n in names):
                yield Candidate(names, "fine_pair")
        for three in combinations(self._offers, 3):
            pairs = sum(frozenset(pair) in present for pair in combinations(three, 2))
            if pairs >= 2 and frozenset(three) not in present:
                yield Candidate(three, "triple")

    def _margins(self, candidate: Candidate) -> list[Spline | Category]:
        return [getattr(self._offers[name], candidate.use) for name in candidate.names]

    def _size(self, candidate: Candidate) -> int:
        return int(np.prod([margin.size for margin in self._margins(candidate)]))

    def _piece(self, candidate: Candidate, entries: list[Entries], w: Array) -> Piece:
        name, margins = ":".join(candidate.names), self._margins(candidate)
        if candidate.use == "detail":
            return Piece.detail(name, margins[0], entries[0], w)
        return Piece.product(name, margins, entries, w)

    def _sampled(self, margin: Spline | Category) -> Entries:
        if margin not in self._entries:
            rows = Rows(self._rows.x[self._some], self._rows.z[self._some])
            self._entries[margin] = margin.at(rows, LEVEL)
        return self._entries[margin]

    def _gain(self, candidate: Candidate, w: Array, scores: Array) -> float:
        """The most that a piece could add, with the other terms held. `scores` have variance w."""
        entries = list(map(self._sampled, self._margins(candidate)))
        columns = as_matrix(reduce(Entries.times, entries))
        if candidate.use == "detail":
            values, shown = w @ columns**2, scores @ columns
        else:
            if candidate not in self._transforms:
                piece = self._piece(candidate, entries, self._w[self._some])
                self._transforms[candidate] = piece.block.transform
            transform = self._transforms[candidate]
            values, vectors = np.linalg.eigh(transform.T @ sparse_gram(columns, w) @ transform)
            shown = scores @ columns @ transform @ vectors
        penalties = max(values.max(), 1e-100) * _PENALTIES
        gains = shown**2 / (values + penalties) - np.log1p(values / penalties)
        return float(gains.sum(axis=1).max()) / (_OVERLAP if candidate.use == "detail" else 1.0)

    def best(self, w: Array, scores: Array) -> list[Piece]:
        """The next few pieces that the rows support, best first."""
        gains = {
            candidate: self._gain(candidate, w[self._some], scores[self._some])
            for candidate in self._candidates()
            if candidate not in self._taken and self._size(candidate) <= self._room
        }
        found: list[Piece] = []
        if not self._taken and max(gains.values(), default=0) < _FIRST_GAIN:
            return found
        for candidate in sorted(gains, key=gains.__getitem__, reverse=True)[:_A_ROUND]:
            if gains[candidate] > _LEAST_GAIN and self._size(candidate) <= self._room:
                entries = [margin.at(self._rows, LEVEL) for margin in self._margins(candidate)]
                found.append(self._piece(candidate, entries, self._w))
                self._taken.append(candidate)
                self._room -= self._size(candidate)
        return found
