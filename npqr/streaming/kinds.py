"""The one type of a column whose partitions differ: that which it has in `data.compute()`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..formulas import columns
from ..formulas.labels import one_encoding


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _kind(column: pd.Series) -> str:
    """What a cleaned column holds, leaving aside its categories, unit or zone."""
    if _is_categorical(column):
        return "category"
    return pd.api.types.infer_dtype(column, skipna=True)


def _signature(column: pd.Series) -> Hashable:
    """Unlike a dtype, it tells apart two orders of the same categories."""
    order = tuple(column.cat.categories) if _is_categorical(column) else ()
    return column.dtype, _kind(column), order


class Example(NamedTuple):
    """One value of a column, which is a gap only if all are."""

    raw: pd.Series
    cleaned: pd.Series

    @classmethod
    def of(cls, raw: pd.Series, cleaned: pd.Series) -> Example:
        first = int(cleaned.notna().argmax()) if pd.isna(cleaned.iloc[0]) else 0
        value = cleaned.take([first])
        if raw.dtype == object:  # then the other rows have a say in what it holds
            return cls(value.astype(object), value)
        return cls(value if _is_categorical(value) else raw.take([first]), value)

    @property
    def key(self) -> Hashable:
        return self.raw.dtype, _signature(self.cleaned), self.is_gap

    @property
    def is_gap(self) -> bool:
        return bool(self.cleaned.isna().all())

    def without_categories(self, name: str) -> Example:
        if not _is_categorical(self.cleaned):
            return self
        raw = self.cleaned.astype(object)
        return Example(raw, columns.clean(raw, name))

    def cast(self, column: pd.Series, name: str) -> pd.Series:
        """Any partition's column, cleaned and of this type."""
        own = self.cleaned
        if _is_categorical(own):
            codes, found = pd.factorize(one_encoding(column))
            places = own.cat.categories.get_indexer(pd.Index(list(found), tupleize_cols=False))
            codes = np.append(places, -1)[codes]
            return pd.Series(pd.Categorical.from_codes(codes, dtype=own.dtype))
        column = columns.clean(column.astype(object) if _is_categorical(column) else column, name)
        if columns.is_time(own):
            return columns.in_unit_of(columns.like(column, own, name), own)
        if columns.is_text(own):
            return column if columns.is_text(column) else columns.like(column, own, name)
        rounds = self.raw.dtype.kind == "f"
        if rounds or (columns.is_label(column) and not columns.is_label(own)):
            return pd.Series(columns.numbers(column, name))
        return column

    def changes_type_of(self, other: Example, name: str) -> bool:
        cast = self.cast(other.raw, name)
        if _is_categorical(cast) or columns.is_time(cast):
            return _signature(cast) != _signature(other.cleaned)
        if other.is_gap:
            return cast.dtype != other.cleaned.dtype
        return self.changes_values_of(other, name)

    def changes_values_of(self, other: Example, name: str) -> bool:
        """Whether numbers become text, say, or long integers are rounded."""
        if other.is_gap:
            return False
        if columns.is_long(other.cleaned) and not columns.is_text(self.cleaned):
            return self.raw.dtype.kind == "f"
        return _kind(self.cast(other.raw, name)) != _kind(other.cleaned)


def common(examples: list[Example], name: str) -> Example:
    """The type of all partitions together, from their examples in order."""
    raws = [example.raw for example in examples]
    typed = [e.raw for e in examples if _is_categorical(e.raw) or not e.is_gap]
    if _is_categorical(raws[0]) and all(map(_is_categorical, typed)):
        empty = pd.Series([], dtype=_united([raw.dtype for raw in typed], name))
        return Example(empty, empty)
    raw = pd.concat(raws, ignore_index=True)
    return Example(raw, columns.clean(raw, name))


def _united(dtypes: list[pd.CategoricalDtype], name: str) -> pd.CategoricalDtype:
    """Categories in order of appearance, as Dask has them, unless they have an order."""
    lists = [dtype.categories for dtype in dtypes if len(dtype.categories)]
    labels = list(dict.fromkeys(label for own in lists for label in own))
    found = pd.Index(labels, tupleize_cols=False)
    if found.inferred_type == "datetime":  # of several zones
        found = pd.to_datetime(found, utc=True).unique()
    ordered = all(dtype.ordered for dtype in dtypes)
    if ordered and all(own.is_monotonic_increasing for own in lists):
        found = found.sort_values()
    elif ordered:
        found = pd.Index(_in_order(lists, name), tupleize_cols=False)
    return pd.CategoricalDtype(found, ordered)


def _in_order(lists: Iterable[pd.Index], name: str) -> list[Hashable]:
    """An order that agrees with each partition's."""
    sorter = TopologicalSorter[Hashable]()
    for labels in lists:
        sorter.add(labels[0])
        for lower, higher in pairwise(labels):
            sorter.add(higher, lower)
    try:
        return list(sorter.static_order())
    except CycleError as error:
        raise ValueError(
            f"The partitions disagree on the order of the categories {error.args[1][1:]} of "
            f"{name!r}. Give them one order, with .cat.set_categories([...], ordered=True)."
        ) from None


def stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The rows of two cleaned frames, with no value rounded to suit the other's type."""
    timed = [name for name in first if first[name].dtype.kind == second[name].dtype.kind == "M"]
    unlike = [name for name in first if first[name].dtype != second[name].dtype]
    loose = {name: object for name in unlike if name not in timed}
    return pd.concat([first.astype(loose), second.astype(loose)], ignore_index=True)


def conformed(frame: pd.DataFrame, types: dict[str, Example]) -> pd.DataFrame:
    """A frame on a fresh index, with some columns cast."""
    frame = frame.reset_index(drop=True)
    for name, example in types.items():
        frame[name] = example.cast(frame[name], name)
    return frame
