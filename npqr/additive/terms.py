"""From a formula's terms to the pieces of a basis, and to the search for more."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._lazy import cached_property
from ..data.design import Design
from ..formulas.formula import label
from ..formulas.smooths import Smooth
from ..inference.request import LEVEL
from .basis import Basis, Piece, category_numbers, rows_of
from .margins import Category, Number, Rows, Spline
from .search import Offer, Search

MOST_COLUMNS = 4500
_SPLINES = 30  # of a curve, unless the rows are very few or very many
_IN_PRODUCT = {1: 16, 2: 9, 3: 5}  # splines of a margin, by the number of smooth margins
_BANDS = 2, 7  # a product that the user wrote may well be plain: a line times a line, say
_FINE_PAIR = 30
_FINEST = 370  # knots of fine detail: enough for the days of a year


@dataclass(frozen=True, eq=False)
class Terms:
    """An additive model's terms, beside the design that has each of their variables once."""

    design: Design
    written: list[Smooth]

    @cached_property
    def _axes(self) -> dict[str, int]:
        return {variable.code: axis for axis, variable in enumerate(self.design.variables)}

    @cached_property
    def _rows(self) -> Rows:
        return rows_of(self.design, self.design.own_points)

    @cached_property
    def smooth(self) -> list[Smooth]:
        """Without the categories, and with a curve by a category as the product that it is."""
        found = []
        for term in self.written:
            numbers = [code for code in term.codes if code in self._axes]
            if term.kind == "surface" and len(numbers) < 2:
                raise ValueError(
                    f"te({', '.join(term.codes)}) has a category, and a surface needs two numbers. "
                    f"For a curve in each category, write {':'.join(term.codes)}."
                )
            if term.kind in ("curve", "by") and term.codes[0] not in self._axes:
                if term != Smooth("curve", term.codes[:1]):
                    raise ValueError(f"s() needs numbers, but {term.codes[0]!r} holds categories.")
            elif term.kind == "by" and len(numbers) == 1:
                found.append(term._replace(kind="product"))
            else:
                found.append(term)
        return found

    @property
    def are_plain(self) -> bool:
        """Whether each is a curve of one variable, with no options."""
        return all(term == Smooth("curve", term.codes) for term in self.smooth)

    def _options(self, code: str) -> Smooth:
        """Those of a variable's own term, or else of the first that gives it any."""
        own = [t for t in self.smooth if t.codes[0] == code and (t.period or t.shape or t.size)]
        return min(own, key=lambda term: len(term.codes), default=Smooth("curve", (code,)))

    def _spline(self, code: str, size: int, degree: int) -> Spline:
        return Spline.on(self.design.x, self._axes[code], size, degree, self._options(code).period)

    def _curve(self, code: str) -> Spline:
        n = self.design.n
        usual = min(max(_SPLINES, int(2 * n**0.25)), 4 + n // 10)
        return self._spline(code, self._options(code).size or usual, 3)

    @cached_property
    def _categories(self) -> dict[str, Category]:
        """The categorical controls that have columns of their own."""
        design, found = self.design, {}
        for code in design.linear.categories if design.control_names else ():
            if [term for term in design.control_terms if code in term] == [[code]]:
                own = np.flatnonzero(design.linear.using({code})[1:])
                first = np.unique(category_numbers(design, code), return_index=True)[1]
                found[code] = Category(code, own, self._rows.z[np.ix_(first, own)])
        return found

    def _margin(self, code: str, smooth_margins: int) -> Spline | Category:
        if code in self._axes:
            if self._options(code).shape:
                raise ValueError(f"{label(code)!r} has a shape, so it cannot be in an interaction.")
            return self._spline(code, _IN_PRODUCT[smooth_margins], 2 + (smooth_margins == 1))
        if code not in self._categories:
            raise ValueError(f"{label(code)!r} cannot be in an interaction and in other controls.")
        return self._categories[code]

    def _product(self, name: str, codes: tuple[str, ...]) -> Piece:
        count = sum(code in self._axes for code in codes)
        margins = [self._margin(code, count) for code in codes]
        entries = [margin.at(self._rows, LEVEL) for margin in margins]
        return Piece.product(name, margins, entries, self.design.w, _BANDS)

    def _pieces(self) -> Iterator[Piece]:
        """An interaction holds the effects of its own variables, unless other terms do."""
        held = {frozenset(term.codes) for term in self.smooth if term.kind != "by"}
        rows, w = self._rows, self.design.w
        for term in self.smooth:
            name, first = ":".join(map(label, term.codes)), term.codes[0]
            if term.kind == "by":
                self._refuse_own_term(term)
                axis = self._axes[term.codes[1]]
                by = Number(axis, self.design.variables[axis].origin)
                yield Piece.coefficient(name, self._curve(first), by, rows)
                continue
            for size in range(1, len(term.codes) + 1):
                for codes in combinations(term.codes, size):
                    if size < len(term.codes) and frozenset(codes) in held:
                        continue
                    held.add(frozenset(codes))
                    if size > 1:
                        yield self._product(name, codes)
                    elif codes[0] in self._axes:
                        shape = self._options(codes[0]).shape
                        yield Piece.curve(name, self._curve(codes[0]), rows, w, shape)

    def _refuse_own_term(self, term: Smooth) -> None:
        x, z = term.codes
        if any(z in other.codes for other in self.smooth if other.kind != "by"):
            raise ValueError(
                f"s({x}, by={z}) already holds a line in {label(z)!r}, since its coefficient is "
                f"not centred. Drop the other term in {label(z)!r}, or write {x}*{z}."
            )

    @cached_property
    def basis(self) -> Basis:
        found = Basis(1 + self.design.z.shape[1], list(self._pieces()))
        if found.starts[-1] > MOST_COLUMNS:
            raise ValueError(
                f"The terms have {found.starts[-1]:,} coefficients; the limit is "
                f"{MOST_COLUMNS:,}. Drop some terms, or move covariates to controls=."
            )
        return found

    def search(self) -> Search:
        """Among the variables and categories that are terms of the formula, and have no shape."""
        named = dict.fromkeys(term.codes[0] for term in self.written if term.kind == "curve")
        named |= {code: None for t in self.smooth if t.kind != "by" for code in t.codes}
        free = [c for c in named if c in self._categories or c in self._axes]
        free = [code for code in free if not self._options(code).shape]
        offers = {label(code): self._offer(code) for code in free}
        given = {frozenset(map(label, term.codes)) for term in self.smooth if len(term.codes) > 1}
        room = MOST_COLUMNS - int(self.basis.starts[-1])
        return Search(offers, given, self._rows, self.design.w, room)

    def _offer(self, code: str) -> Offer:
        pair, triple = self._margin(code, 2), self._margin(code, 3)
        if code not in self._axes:
            return Offer(pair, triple, pair, None)
        detail = self._spline(code, _FINEST, 1)
        has_more = label(code) in self.basis.terms and detail.size > self._curve(code).size
        return Offer(pair, triple, self._spline(code, _FINE_PAIR, 1), detail if has_more else None)


def written(basis: Basis, design: Design) -> list[str]:
    """The terms of a formula that gives about this basis."""
    curves, products = dict[int, str](), []
    for piece in basis.pieces:
        codes = [
            m.code if isinstance(m, Category) else design.variables[m.axis].code
            for m in piece.margins
        ]
        first, is_by = piece.margins[0], isinstance(piece.margins[-1], Number)
        if len(codes) > 1 and not is_by:
            products.append(":".join(codes))
            continue
        assert isinstance(first, Spline)
        options = [f"by={codes[-1]}"] * is_by + [f"period={first.period:g}"] * bool(first.period)
        options += [f"shape={piece.shape!r}"] * bool(piece.shape)
        options += [f"k={first.size}"] * (first.degree == 1 and first.size > _SPLINES)
        term = f"s({', '.join([codes[0], *options])})" if options else codes[0]
        if is_by:
            products.append(term)
        else:
            curves[first.axis] = term
    held = [effects.codes for effects in design.effects if effects.place is not None]
    plain = [term[0] for term in [*design.control_terms, *held] if len(term) == 1]
    categories = design.linear.categories if design.control_names else {}
    return [*curves.values(), *(c for c in plain if c in categories or [c] in held), *products]
