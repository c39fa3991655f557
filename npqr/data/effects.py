"""Fixed effects: categorical terms that are kept as each row's level, not as dummies."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..formulas import columns
from ..formulas.formula import Expression, Scope, label, parse
from ..formulas.matrix import Linear
from ..formulas.names import resolve
from .table import Reading

MOST_DUMMIES = 20  # a categorical control with more levels is held as effects


@dataclass(frozen=True, eq=False)
class Effects:
    """One set of effects: a level for each combination of its factors' categories."""

    codes: list[str]
    categories: list[list[Any]]
    combinations: Array  # each level's category of each factor
    level: Array  # each row's
    shares: Array  # each level's part of the weight, over all of the model's rows
    place: int | None  # for a control, how many other coefficients stand before its own

    @classmethod
    def of(cls, codes: list[str], values: list[pd.Series], w: Array, place: int | None) -> Effects:
        parts = [columns.categories(value) for value in values]
        for code, value in zip(codes, values, strict=True):
            if value.dtype.kind == "f" and (value % 1 != 0).any():
                raise ValueError(
                    f"absorb takes categories, but {label(code)!r} holds fractions. Make it a "
                    f"control, or write C({code}) for an effect per value."
                )
        combinations, level = crossed([numbers for numbers, _ in parts], len(w))
        categories = [found for _, found in parts]
        return cls(codes, categories, combinations, level, np.bincount(level, w) / w.sum(), place)

    @property
    def name(self) -> str:
        return ":".join(map(label, self.codes))

    @property
    def keys(self) -> list[tuple[Any, ...]]:
        return [
            tuple(found[k] for found, k in zip(self.categories, row, strict=True))
            for row in self.combinations.tolist()
        ]

    @property
    def param_names(self) -> list[str]:
        """As patsy names a control's dummies."""
        later = self.categories[0][1:]
        return [f"{self.name}[T.{v if isinstance(v, str) else repr(v)}]" for v in later]


def crossed(numbers: list[Array], n: int) -> tuple[Array, Array]:
    """The combinations of category numbers that occur, and each row's."""
    found, own = np.zeros((1, 0), np.int64), np.zeros(n, np.int64)
    for more in numbers:
        count = int(more.max()) + 1
        present, own = np.unique(own * count + more, return_inverse=True)
        found = np.column_stack([found[present // count], present % count])
    return found, own


def _categories_in(values: pd.Series, known: list[Any]) -> tuple[Array, list[Any]]:
    """Each row's category number, and the categories as the fit knew them."""
    numbers, found = columns.categories(values)
    places = columns.places_among(found, known)
    return numbers, [own if k < 0 else known[k] for own, k in zip(found, places, strict=True)]


def looked_up(
    values: list[pd.Series], keys: list[tuple[Any, ...]], codes: list[str]
) -> tuple[Array, list[str]]:
    """Each row's place among `keys` (-1 for a gap or a new one), and the new ones in words."""
    if not len(values[0]):
        return np.zeros(0, np.int64), []
    parts = [_categories_in(value, [key[k] for key in keys]) for k, value in enumerate(values)]
    rows, back = crossed([numbers + 1 for numbers, _ in parts], len(values[0]))
    known, places, unseen = {key: k for k, key in enumerate(keys)}, np.full(len(rows), -1), []
    for r in np.flatnonzero(rows.all(axis=1)):
        key = tuple(found[k - 1] for (_, found), k in zip(parts, rows[r], strict=True))
        places[r] = known.get(key, -1)
        if key not in known:
            unseen.append(in_words(codes, key))
    return places[back], unseen


def levels_at(
    sets: list[Effects], scope: Scope, training: pd.DataFrame, frame: pd.DataFrame
) -> tuple[dict[int, Array], list[str]]:
    """New rows' levels in the sets whose columns they have, and the unknown ones in words."""
    levels, unseen = {}, []
    for k, effects in enumerate(sets):
        factors = [Expression(code, scope, training) for code in effects.codes]
        if all(name in frame.columns for factor in factors for name in factor.columns):
            for factor in factors:
                factor.require_rowwise()
            values = [factor(factor.cleaned(frame)) for factor in factors]
            levels[k], more = looked_up(values, effects.keys, effects.codes)
            unseen += more
    return levels, unseen


def in_words(codes: list[str], key: tuple[Any, ...]) -> str:
    return ", ".join(f"{label(code)}={value!r}" for code, value in zip(codes, key, strict=True))


def absorbed_terms(absorb: Any) -> list[list[str]]:
    if absorb is None:
        return []
    if not isinstance(absorb, str):
        raise TypeError(
            f"absorb must be a string such as 'firm + year', not {type(absorb).__name__}."
        )
    model = parse(absorb, "absorb")
    terms = [[factor.code for factor in term.factors] for term in model.rhs_termlist]
    if model.lhs_termlist or [] not in terms or len(terms) < 2 or "^" in absorb or "|" in absorb:
        raise ValueError(
            f"absorb={absorb!r} must be a right-hand side, such as 'firm + year', or "
            "'state:year' for an effect per combination."
        )
    return [term for term in terms if term]


def many_levelled(reading: Reading, linear: list[list[str]], smooth: list[str]) -> list[str]:
    """The plain categorical controls whose columns have too many values for dummies."""
    every, found = [code for term in linear for code in term], []
    for code in (term[0] for term in linear if len(term) == 1 and every.count(term[0]) == 1):
        used = resolve([code], reading.data, reading.caller)[0]
        if len(used) != 1 or set(used) & set(resolve(smooth, reading.data, reading.caller)[0]):
            continue
        (name, column), wrapped = next(iter(used.items())), re.fullmatch(r"C\(([^,]*)\)", code)
        column = pd.Series(column)
        if label(wrapped[1] if wrapped else code) == name and (wrapped or columns.is_label(column)):
            found += [code] * bool(column.nunique() > MOST_DUMMIES)
    return found


def place_among(code: str, linear: list[list[str]], dense: Linear) -> int:
    """patsy puts the plain categorical terms first, in the order written."""
    earlier = [term for term in linear[: linear.index([code])] if len(term) == 1]
    found = dense.categories if dense.terms else {}
    return sum(len(found[term[0]]) - 1 for term in earlier if term[0] in found)
