"""New rows that hold categories which the fit did not see."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
import pandas as pd

from .._types import Array
from ..formulas.formula import Expression
from .design import Design
from .effects import looked_up


def _unseen(design: Design, frame: pd.DataFrame) -> Iterator[tuple[list[str], Array]]:
    """For each categorical control and set of effects, its columns and the rows that are new."""
    categories = design.linear.categories if design.control_names else {}
    sets = [([code], [(value,) for value in values]) for code, values in categories.items()]
    for codes, keys in sets + [(effects.codes, effects.keys) for effects in design.effects]:
        factors = [Expression(code, design.scope, design.training) for code in codes]
        names = [name for factor in factors for name in factor.columns]
        if set(names) <= set(frame.columns):
            values = [factor(factor.cleaned(frame)) for factor in factors]
            given = np.all([value.notna() for value in values], axis=0)
            yield names, given & (looked_up(values, keys, codes)[0] < 0)


def without_unseen(design: Design, frame: pd.DataFrame) -> Iterator[tuple[Array, pd.DataFrame]]:
    """The rows in parts, each without the columns in which it is new: those are then averaged."""
    found = [(names, new) for names, new in _unseen(design, frame) if new.any()]
    marks = np.column_stack([np.zeros(len(frame), bool), *(new for _, new in found)])
    for pattern in np.unique(marks, axis=0):
        rows = np.flatnonzero((marks == pattern).all(axis=1))
        new = [name for names, _ in compress(found, pattern[1:]) for name in names]
        yield rows, frame.iloc[rows].drop(columns=new)
