"""Which rows of a partition count, by the rule for a frame in memory."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._types import Array
from ..data.table import positive_weights
from ..formulas import columns
from ..formulas.formula import Expression, Scope
from ..formulas.names import is_elementwise, label, names_in


def is_bare(code: str) -> bool:
    """Whether a term only takes a column's values, as k and C(k) do."""
    inner = re.fullmatch(r"C\((\w+)(,.*)?\)", code)
    return names_in(code)[0] == [inner[1] if inner else label(code)]


def subset_rows(frame: pd.DataFrame, extras: dict[str, str]) -> Array:
    """Which rows subset= selects; a gap there selects none."""
    if "subset" not in extras:
        return np.ones(len(frame), bool)
    return columns.numbers(columns.view_of(frame, extras["subset"]), "subset") == 1


def in_subset(frame: pd.DataFrame, extras: dict[str, str]) -> pd.DataFrame:
    if "subset" not in extras:
        return frame
    return frame[subset_rows(frame, extras)].reset_index(drop=True)


def weighted(column: pd.Series) -> Array:
    """Which weights are not zero. Unlike the whole data, a partition may have none."""
    if (np.abs(columns.numbers(column, "weights")) > 0).any():
        return positive_weights(column)
    return np.zeros(len(column), bool)


def term_gaps(code: str, scope: Scope, frame: pd.DataFrame) -> Array:
    """`Expression.gaps`, without the cost of cleaning columns where their own gaps settle it."""
    names = [name for name in names_in(code)[0] if name in frame.columns]
    gaps = np.any([frame[name].isna().to_numpy() for name in names], axis=0)
    if is_bare(code) or (is_elementwise(code, scope) and not gaps.any()):
        return gaps
    cleaned = pd.DataFrame({name: columns.view_of(frame, name) for name in names}, copy=False)
    return Expression(code, scope, cleaned).gaps(cleaned)


@dataclass(frozen=True)
class Losses:
    """The rows that cannot be used, counted over partitions so that an error can tell of all."""

    gaps: dict[str, int] = field(default_factory=dict)  # by the column or term that is missing
    undefined: dict[str, int] = field(default_factory=dict)  # by term
    refusals: dict[str, str] = field(default_factory=dict)  # one partition's, of each such term

    def merged(self, other: Losses) -> Losses:
        return Losses(
            _added(self.gaps, other.gaps),
            _added(self.undefined, other.undefined),
            other.refusals | self.refusals,
        )

    def require_none(self, missing: str) -> None:
        """Refuse undefined terms, and gaps too unless they are to be dropped."""
        if self.gaps and missing == "raise":
            name, count = next(iter(self.gaps.items()))
            raise ValueError(f"{name!r} is missing in {count} rows; missing='drop' skips them.")
        if self.undefined:
            code, count = next(iter(self.undefined.items()))
            in_all = f"undefined in {count:,} row{'s' * (count > 1)}"
            raise ValueError(re.sub(r"undefined in [\d,]+ rows?", in_all, self.refusals[code]))


def _added(one: dict[str, int], other: dict[str, int]) -> dict[str, int]:
    return {name: one.get(name, 0) + other.get(name, 0) for name in one | other}
