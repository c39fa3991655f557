"""Estimates whose errors are linear in terms that belong to the data's rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._types import Array

_MOST_SOURCES = 8  # a product with more is written out row by row


class Pooled(NamedTuple):
    """What the whole sample says about scores of variance one."""

    variance_of_square: float  # infinite where the scores' variance is known, not estimated
    skewness: float  # one row's Cornish-Fisher coefficient; positive lengthens the upper side
    uncertainty: float  # the relative variance of the standard errors, through the curvature
    own_uncertainty: float  # and through the pooled variance, where that is relied on
    outside: float  # the share of the sample that a window leaves out, and can borrow from


@dataclass(frozen=True, eq=False)
class Source:
    """Some quantities, each of which errs by the sum over rows of ``sd * scores``.

    With `bins`, each row enters the one quantity that this names, and `sd` is flat.
    Without, `sd` has a column per quantity. With `tilt`, they are a linear fit's orthonormal
    coefficients, and a row's leverage is its tilt times its squared `sd`.
    """

    rows: Array  # in the model's data
    sd: Array
    scores: Array
    bins: Array | None = None
    pooled: Pooled | None = None
    tilt: Array | None = None
    memo: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def apart(cls, sd: Array) -> Source:
        """Quantities with these standard errors, which belong to no row and go with nothing."""
        return cls(np.zeros(0, np.int64), sd, np.zeros(0))

    @property
    def is_apart(self) -> bool:
        return not len(self.rows)


class Stepped(Protocol):
    def moved(self, centre: Array, shift: Array) -> Array:
        """The change in the response for a change on a scale without ties."""


class Steps(NamedTuple):
    """How to take an error back to a response that has ties."""

    untied: Stepped
    centre: Array  # on the untied scale
    gain: Array  # response units per untied unit; negative once the term is subtracted


@dataclass(frozen=True, eq=False)
class Term:
    """The part of some estimates' error that comes from one source."""

    source: Source
    loading: Array  # estimates by the source's quantities
    typical: Callable[[], Array] | None = None  # the like loading at points across the sample
    steps: Steps | None = None
    gap: Array | None = None  # what a narrower window would add to the estimates

    def take(self, index: Array) -> Term:
        if np.array_equal(index, np.arange(len(self.loading))):
            return self
        steps = self.steps and Steps(self.steps.untied, *(v[index] for v in self.steps[1:]))
        return self.mapped(lambda values: values[index], steps)

    def mapped(self, linear: Callable[[Array], Array], steps: Steps | None = None) -> Term:
        """The term of a linear function of the estimates."""
        gap = None if self.gap is None else linear(self.gap)
        return replace(self, loading=linear(self.loading), steps=steps, gap=gap)

    def __neg__(self) -> Term:
        return self.mapped(np.negative, self.steps and self.steps._replace(gain=-self.steps.gain))

    def __add__(self, other: Term) -> Term:
        gaps = [term.gap for term in (self, other) if term.gap is not None]
        gap = np.sum(gaps, axis=0) if gaps else None
        return replace(self, loading=self.loading + other.loading, gap=gap)

    def by_row(self) -> Array:
        """Each of the source's rows' part in each estimate's error."""
        source = self.source
        return self.loading.T[source.bins] * (source.sd * source.scores)[:, None]


def _merged(terms: Sequence[Term]) -> list[Term]:
    found: dict[Source | Term, Term] = {}
    for term in terms:
        key = term if term.steps else term.source
        old = found.get(key)
        found[key] = term if old is None else old + term
    return list(found.values())


@dataclass(frozen=True, eq=False)
class Influence:
    """Estimates that can be added, subtracted, stacked and multiplied by a matrix.

    Each block holds the positions of some estimates, and all the terms of their errors.
    """

    estimate: Array
    blocks: list[tuple[Array, list[Term]]]

    __array_ufunc__ = None  # so that NumPy leaves matrix @ influence to us

    @classmethod
    def of(cls, estimate: Array, *terms: Term) -> Influence:
        return cls(estimate, [(np.arange(len(estimate)), list(terms))])

    @classmethod
    def stack(cls, parts: Sequence[Influence], places: Sequence[Array] | None = None) -> Influence:
        """The parts one after another, or each at its own `places`."""
        ends = np.cumsum([len(part.estimate) for part in parts])
        estimate, blocks = np.empty(ends[-1]), []
        for part, place in zip(
            parts, places or np.split(np.arange(ends[-1]), ends[:-1]), strict=True
        ):
            estimate[place] = part.estimate
            blocks += [(place[where], terms) for where, terms in part.blocks]
        return cls(estimate, blocks)

    def _addresses(self) -> Array:
        """Each estimate's block, and its place there."""
        out = np.empty((2, len(self.estimate)), np.int64)
        for number, (where, _) in enumerate(self.blocks):
            out[0, where], out[1, where] = number, np.arange(len(where))
        return out

    def _terms(self, address: Array) -> list[Term]:
        return [term.take(address[1]) for term in self.blocks[address[0, 0]][1]]

    def take(self, index: Array) -> Influence:
        address = self._addresses()[:, index]
        blocks = [(where, self._terms(address[:, where])) for where in _alike(address[0])]
        return Influence(self.estimate[index], blocks)

    def alone(self) -> Influence:
        """Estimates that are typical of nothing else, and borrow no other's variance."""

        def own(term: Term) -> Term:
            return replace(term, typical=term.loading.view) if term.typical else term

        return Influence(self.estimate, [(w, list(map(own, terms))) for w, terms in self.blocks])

    def __neg__(self) -> Influence:
        return Influence(-self.estimate, [(w, [-t for t in terms]) for w, terms in self.blocks])

    def __add__(self, other: Influence) -> Influence:
        a, b = self._addresses(), other._addresses()
        blocks = [
            (where, _merged(self._terms(a[:, where]) + other._terms(b[:, where])))
            for where in _alike(a[0] * len(other.blocks) + b[0])
        ]
        return Influence(self.estimate + other.estimate, blocks)

    def __sub__(self, other: Influence) -> Influence:
        return self + -other

    def __rmatmul__(self, matrix: Array) -> Influence:
        terms = _merged(
            [
                term.mapped(matrix[:, where].__matmul__)
                for where, terms in self.blocks
                for term in terms
            ]
        )
        binned = [term for term in terms if term.source.bins is not None]
        if len(binned) > _MOST_SOURCES:
            parts = np.zeros((1 + max(term.source.rows.max() for term in binned), len(matrix)))
            for term in binned:
                parts[term.source.rows] += term.by_row()
            terms = [term for term in terms if term.source.bins is None]
            terms.append(Term(explicit(parts), np.eye(len(matrix))))
        return Influence.of(matrix @ self.estimate, *terms)


def explicit(parts: Array) -> Source:
    """A source from every row's part (a column per quantity), in the data's order."""
    return Source(np.arange(len(parts)), parts, np.ones(len(parts)))


def sampled_mean(values: Array, w: Array) -> Source:
    """The error of a sample's weighted mean, as an estimate of the population's."""
    return explicit((w / w.sum() * (values - np.average(values, weights=w)))[:, None])


def _alike(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
