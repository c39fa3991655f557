"""Rows that are nobody's, from which terms can learn their columns' types and their categories."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..formulas import columns
from ..formulas.formula import Expression
from .design import Design

_FEWEST_ROWS = 20
_TRIES = 8  # of values that owe nothing to a row, before those near its own
_HALVINGS = 24
_FEWEST_SHARING = 5  # rows, for a value to be nobody's in particular
_LONGEST_PART = 8  # of a text
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and are never round


@dataclass(frozen=True, eq=False)
class _Demand:
    """What one term must give on the invented rows."""

    term: Expression
    categories: list[Any] | None  # None for numbers, which need only be finite
    wanted: Array  # each row's place among them; -1 if any will do

    def met(self, frame: pd.DataFrame) -> Array:
        try:
            value = self.term.evaluate(frame, [])[0]
            if self.categories is None:
                numbers = value if value.ndim == 2 else columns.numbers(value, "")[:, None]
                return np.asarray(np.isfinite(numbers).all(axis=1))
        except (ValueError, TypeError):
            return np.zeros(len(frame), bool)
        codes, found = columns.categories(value)
        places = np.array([*columns.places_among(found, self.categories), -1])[codes]
        return np.asarray((places >= 0) & ((self.wanted < 0) | (places == self.wanted)))


def _demands(design: Design) -> tuple[Array, list[_Demand]]:
    """A real row to start from for each cell and each category, and what must stay true of it."""
    count, linear = len(design.variables), design.linear
    factors = design.expressions[count:]
    labelled = [f for f in linear.factors if f.code in linear.categories]
    numeric = design.expressions[:count] + [f for f in linear.factors if f not in labelled]
    found = [columns.categories(term(design.frame)) for term in factors + labelled]
    firsts = [np.unique(design.cell, return_index=True)[1]]
    firsts += [np.unique(codes, return_index=True)[1] for codes, _ in found[len(factors) :]]
    starts = np.concatenate(firsts)
    rows = np.resize(starts, max(len(starts), _FEWEST_ROWS))
    purpose = np.full(len(rows), -1)
    purpose[: len(starts)] = np.repeat(np.arange(len(firsts)), list(map(len, firsts)))
    demands = [_Demand(term, None, np.full(len(rows), -1)) for term in numeric]
    for k, (term, (codes, categories)) in enumerate(zip(factors + labelled, found, strict=True)):
        own = max(k - len(factors) + 1, 0)  # the cells' factors share their rows
        demands.append(_Demand(term, categories, np.where(purpose == own, codes[rows], -1)))
    return rows, demands


def _numbers(real: Array, own: Array, seed: int) -> Iterator[Array]:
    """Values spread over the range; then, for a narrow category, ever nearer to the rows' own."""
    least, greatest = real.min(), real.max()
    if least == greatest:
        yield own + _GOLDEN
        return
    step = 10.0 ** np.floor(np.log10(greatest - least) - 1)
    low, high = np.ceil(least / step) * step, np.floor(greatest / step) * step
    for attempt in range(_TRIES):
        turns = (1 + np.arange(len(own)) + attempt * len(own)) * _GOLDEN + seed * 2**0.5
        yield low + (high - low) * (turns % 1)
    for width in step / 2.0 ** np.arange(_HALVINGS):
        for shift in (0, 1, -1):
            yield (np.floor(own / width) + _GOLDEN + shift) * width


def _typed(values: Array, real: pd.Series) -> pd.Series:
    if columns.is_long(real):
        return pd.Series([int(value) for value in values], dtype=object).astype(real.dtype)
    if not columns.is_time(real):
        return pd.Series(values)
    times = pd.Series(columns.from_numbers(values, columns.time_kind(real)))
    if real.dtype.kind == "M" and (real.dt.normalize() == real).all():
        times = times.dt.normalize()  # terms may treat midnights as dates
    return times.dt.as_unit(real.dt.unit)


def _candidates(real: pd.Series, own: pd.Series, seed: int) -> Iterator[pd.Series]:
    """Columns to try, those that say least about the rows first."""
    if not columns.is_label(real):
        numbers = columns.numbers(real, ""), columns.numbers(own, "")
        yield from (_typed(values, real) for values in _numbers(*numbers, seed))
    elif columns.is_text(real):
        yield pd.Series(["?"] * len(own), dtype=object)
    # Where the values are the categories, the commonest ties no row's others to it.
    commonest = real[real == real.value_counts().index[0]]
    if len(commonest) >= _FEWEST_SHARING:
        yield commonest.iloc[np.zeros(len(own), int)]
    if columns.is_text(real):
        for size in range(1, _LONGEST_PART + 1):
            yield own.str[:size].astype(object)
            yield own.str[-size:].astype(object)


def _replaced(frame: pd.DataFrame, name: str, real: pd.Series, demands: list[_Demand]) -> pd.Series:
    """A row keeps its own value only if no other gives its category."""
    column, left = frame[name], np.ones(len(frame), bool)
    demands = [demand for demand in demands if name in demand.term.columns]
    for candidate in _candidates(real, frame[name], list(frame.columns).index(name)):
        trial = column.where(~left, candidate.reset_index(drop=True))
        rows = frame.copy()
        rows[name] = trial
        good = np.all([left, *(demand.met(rows) for demand in demands)], axis=0)
        column = column.where(~good, trial)
        left &= ~good
        if not left.any():
            break
    return column


def invented_rows(design: Design) -> pd.DataFrame:
    """Rows with every column's type, and every category of the cells and the linear terms.

    Row k lies in cell k. A real value is left only where the terms accept no other, as in C(year)
    or firm.map(rates).
    """
    rows, demands = _demands(design)
    frame = design.frame.iloc[rows].reset_index(drop=True)
    for name in frame.columns:
        frame[name] = _replaced(frame, name, design.frame[name], demands)
    return frame
