"""The columns of an additive model: the linear part, and then the pieces of its smooth terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from ..data.design import Design, Points
from ..formulas import columns
from ..formulas.formula import Expression
from ..inference.request import LEVEL, EvaluationRequest
from ..linear.penalised import Block
from .margins import Category, Entries, Margin, Number, Rows, Spline

_ROWS_AT_ONCE = 20_000
_SLACK = 0.02  # of a variable's range
_SWINGS = 1.3  # a product of waves has at most twice its largest margin's, to this power


def rows_of(design: Design, points: Points) -> Rows:
    z = np.zeros((len(points.x), len(design.z_means))) if points.z is None else points.z
    return Rows(points.x, z + design.z_means)


def category_numbers(design: Design, code: str) -> Array:
    """Each row's category of a categorical control."""
    return columns.categories(Expression(code, design.scope, design.training)(design.frame))[0]


def as_matrix(entries: Entries) -> Any:
    count, width = entries.values.shape
    ends = np.arange(count + 1, dtype=np.int32 if count * width < 2**31 else np.int64) * width
    data = entries.values.ravel(), entries.places.ravel(), ends
    return sparse.csr_array(data, shape=(count, entries.size))


def _means(entries: Entries, w: Array) -> Array:
    return w @ as_matrix(entries) / w.sum()


@dataclass(frozen=True, eq=False)
class Piece:
    """A product of margins, which is part of one term. Its block keeps it centred over the rows."""

    term: str
    margins: tuple[Margin, ...]
    block: Block
    shape: str = ""

    @classmethod
    def curve(cls, term: str, spline: Spline, rows: Rows, w: Array, shape: str = "") -> Piece:
        transform, groups = spline.prior
        transform = transform - _means(spline.at(rows, LEVEL), w) @ transform
        constraints = spline.constraints(shape) if shape else None
        return cls(term, (spline,), Block(transform, groups, constraints), shape)

    @classmethod
    def detail(cls, term: str, spline: Margin, entries: Entries, w: Array) -> Piece:
        """Independent departures from the curve, one at each knot."""
        transform = np.eye(spline.size) - _means(entries, w)
        return cls(term, (spline,), Block(transform, np.zeros(spline.size, np.int64)))

    @classmethod
    def coefficient(cls, term: str, spline: Spline, by: Number, rows: Rows) -> Piece:
        transform, groups = spline.prior
        transform = np.column_stack([np.ones(spline.size), transform - transform.mean(axis=0)])
        size = np.sqrt(np.mean(by.at(rows, LEVEL).values ** 2))
        return cls(term, (spline, by), Block(transform / size, np.r_[0, 1 + groups]))

    @classmethod
    def product(
        cls,
        term: str,
        margins: Sequence[Spline | Category],
        entries: Sequence[Entries],
        w: Array,
        bands: Sequence[int] = (),
    ) -> Piece:
        """Products of the margins' centred waves, each divided by the number of its swings.

        At each of the `bands` of swings, the prior takes a new variance.
        """
        waves, swings = zip(*(margin.waves for margin in margins), strict=True)
        centred = [own - _means(at, w) @ own for own, at in zip(waves, entries, strict=True)]
        counts = reduce(np.kron, swings)
        kept = counts <= 2 * max(own.max() for own in swings) ** _SWINGS
        transform = reduce(np.kron, centred)[:, kept] / counts[kept]
        transform -= _means(reduce(Entries.times, entries), w) @ transform
        groups = np.unique(np.digitize(counts[kept], bands), return_inverse=True)[1]
        return cls(term, tuple(margins), Block(transform, groups))

    @property
    def axes(self) -> list[int]:
        return [margin.axis for margin in self.margins if not isinstance(margin, Category)]

    def entries(self, rows: Rows, derivative: EvaluationRequest = LEVEL) -> Entries:
        return reduce(Entries.times, [margin.at(rows, derivative) for margin in self.margins])

    def at(self, rows: Rows, derivative: EvaluationRequest = LEVEL) -> Any:
        if derivative.order and derivative.axis not in self.axes:
            return sparse.csr_array((len(rows.x), len(self.block.transform)))
        return as_matrix(self.entries(rows, derivative))


def linear_block(design: Design) -> Block:
    """The constant, and the controls in units of their spread, with a group for each term."""
    count = design.z.shape[1]
    transform = np.diag(np.r_[1.0, 1 / design.z.std(axis=0)])
    groups = np.zeros(1 + count, np.int64)
    for number, term in enumerate(design.control_terms[1:], 1):
        own = design.linear.using(set(term)) & (groups == 0)
        groups[own] = number
        if len(term) == 1 and term[0] in design.linear.categories:
            transform[:, own] = np.eye(1 + count)[:, own]  # so that a rare one is shrunk more
    transform[0] -= design.z_means @ transform[1:]
    return Block(transform, np.unique(groups, return_inverse=True)[1])


@dataclass(frozen=True, eq=False)
class Basis:
    """`linear` is the number of columns that come before the pieces'."""

    linear: int
    pieces: list[Piece]

    @cached_property
    def starts(self) -> Array:
        """Each piece's first column, and the end of the last."""
        return np.cumsum([self.linear, *(len(piece.block.transform) for piece in self.pieces)])

    @property
    def terms(self) -> list[str]:
        return list(dict.fromkeys(piece.term for piece in self.pieces))

    def beyond(self, x: Array, axes: Sequence[int]) -> Array:
        """Which points, whose columns are these variables, lie where some piece is held level."""
        splines = [m for piece in self.pieces for m in piece.margins if isinstance(m, Spline)]
        ends = {m.axis: m.knots[[0, -1]] for m in splines if not m.period}
        found = np.zeros(len(x), bool)
        for values, axis in zip(x.T, axes, strict=True):
            if axis in ends:
                found |= np.abs(values - values.clip(*ends[axis])) > _SLACK * np.ptp(ends[axis])
        return found

    def span(self, k: int) -> slice:
        return slice(*self.starts[k : k + 2])

    def smooth_columns(
        self, rows: Rows, derivative: EvaluationRequest = LEVEL, term: str | None = None
    ) -> Any:
        """With zeros for the linear part, and for all but one `term` if that is given."""

        def part(piece: Piece) -> Any:
            if term in (None, piece.term):
                return piece.at(rows, derivative)
            return sparse.csr_array((len(rows.x), len(piece.block.transform)))

        nothing = sparse.csr_array((len(rows.x), self.linear))
        return sparse.hstack([nothing, *map(part, self.pieces)], "csr")

    def columns(self, rows: Rows) -> Any:
        """It is filled in place, as it is the largest thing that a fit holds."""
        count, first = len(rows.x), Rows(rows.x[:1], rows.z[:1])
        widths = [piece.entries(first).values.shape[1] for piece in self.pieces]
        ends = np.cumsum([self.linear, *widths])
        places, values = np.empty((count, ends[-1]), np.int32), np.ones((count, ends[-1]))
        places[:, : self.linear], values[:, 1 : self.linear] = np.arange(self.linear), rows.z

        def fill(part: slice) -> None:
            for k, piece in enumerate(self.pieces):
                entries = piece.entries(Rows(rows.x[part], rows.z[part]))
                places[part, ends[k] : ends[k + 1]] = self.starts[k] + entries.places
                values[part, ends[k] : ends[k + 1]] = entries.values

        jobs = [partial(fill, slice(a, a + _ROWS_AT_ONCE)) for a in range(0, count, _ROWS_AT_ONCE)]
        side_by_side(jobs, 5.0 * values.size)
        found = as_matrix(Entries(places, values, self.starts[-1]))
        found.eliminate_zeros()
        return found

    def values(self, theta: Array, rows: Rows, derivative: EvaluationRequest = LEVEL) -> Array:
        """The sum of the pieces, for a row of coefficients or for several."""
        found = np.zeros((len(rows.x), *theta.shape[:-1]))
        for k, piece in enumerate(self.pieces):
            found += piece.at(rows, derivative) @ theta[..., self.span(k)].T
        return found.T
