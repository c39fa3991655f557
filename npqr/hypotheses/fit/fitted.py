"""A user's fitted linear model, and which rows of a frame are its own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...core.losses import Loss
from ...data.design import Design
from ...data.effects import Effects
from ...formulas import columns
from .cov_type import CovType


@dataclass(frozen=True, eq=False)
class Rows:
    """A null's rows, and how to find them in columns that hold more or are in another order."""

    frame: pd.DataFrame  # the columns known on these rows, under their labels
    places: dict[int, Array]  # their positions in an array, by its length
    source: tuple[pd.Index, Array] | None = None  # their data's labels, and their positions there

    def column(self, value: Any, name: str) -> pd.Series:
        """A column given by name or by its values, on these rows."""
        if isinstance(value, pd.Series | pd.DataFrame):
            if self.source is not None and value.index.equals(self.source[0]):
                value = value.iloc[self.source[1]]
        elif np.ndim(value) and len(value) in self.places:
            whole = columns.per_row(value, pd.DataFrame(index=range(len(value))), name)
            return whole.iloc[self.places[len(value)]].reset_index(drop=True)
        return columns.per_row(value, self.frame, name)

    def variable(self, name: str, scope: Mapping[str, Any]) -> pd.Series | None:
        """What a name in a formula stands for, unless that is a constant or a module."""
        if name in self.frame.columns:
            return self.column(name, name)
        value: Any = scope.get(name)
        if isinstance(value, pd.DataFrame):
            raise ValueError(f"{name!r} is a whole frame; name a column alone, and pass data=.")
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        per_row = isinstance(shape, tuple) and shape >= (len(self.frame),)
        return self.column(value, name) if per_row else None


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fitted linear model, on its rows of positive weight."""

    words: str
    formula: str | None
    loss: Loss
    y: Array
    design: Array  # of full rank
    w: Array  # of mean one
    errors: CovType
    rows: Rows
    labelled: bool
    known: dict[str, pd.Series]  # named columns that are as they were in the fit
    covariates: pd.DataFrame
    panel: Design | None = None  # holds its fixed effects
    scope: Mapping[str, Any] | None = None  # the formula's own names, for a fit of npqr's

    def require_loss(self, loss: Loss) -> None:
        """The mean and the expectile at one half are the same thing."""
        own = self.loss
        if not own.same_family(loss):
            raise ValueError(
                f"The null was fitted with the {own.name} loss, but this test is for the "
                f"{loss.name} loss."
            )
        if abs(own.q - loss.q) > 1e-12:
            raise ValueError(
                f"The null was fitted at q={own.q:g}, but this test is at q={loss.q:g}."
            )

    def found_in(self, data: pd.DataFrame) -> Rows:
        at = self.positions(data, "data")
        return Rows(data.iloc[at], self.rows.places | {len(data): at}, (data.index, at))

    def positions(self, data: pd.DataFrame, what: str, y: Array | None = None) -> Array:
        """Each row's place in `data`, by label, position or values; the values must agree."""
        single = data.columns[~data.columns.duplicated(keep=False)]
        pairs = [(own, columns.column_of(data, k)) for k, own in self.known.items() if k in single]
        if y is not None:
            pairs.append((pd.Series(self.y), pd.Series(y)))
        keys = [key for pair in pairs if (key := _shared_codes(*pair))]
        for at in self._candidates(data.index, keys := keys or self._unnamed_keys(data[single])):
            if keys and all((own == other[at]).all() for own, other in keys):
                return at
            if not keys and (not (pairs and self.formula) or any(_alike(*p, at) for p in pairs)):
                return at
        raise ValueError(
            f"The null's {len(self.y)} rows cannot be paired with the {len(data)} of {what}: "
            "their labels or values differ. Use the same response and rows, with a unique "
            "index or in the same order."
        )

    def _unnamed_keys(self, data: pd.DataFrame) -> list[tuple[Array, Array]]:
        """An array's column is known by its values, unless they are whole numbers."""
        floats = [column for _, column in data.items() if column.dtype.kind == "f"]
        # Among more rows, a regressor could be a lag of the column that holds its values.
        regressors = list(self.design.T) if len(data) == len(self.y) else []
        for own in [values for values in (self.y, *regressors) if (values % 1).any()][:3]:
            keys = [key for c in floats if (key := _shared_codes(pd.Series(own), c))]
            if len(keys) == 1:
                return keys
        return []

    def _candidates(self, index: pd.Index, keys: list[tuple[Array, Array]]) -> Iterator[Array]:
        own, place = self.rows.frame.index, self.rows.places.get(len(index))
        labels = _shared_codes(own, index) if self.labelled else None
        if labels and place is not None and (labels[0] == labels[1][place]).all():
            yield place
        if labels:
            yield from _matched([labels, *keys])
            tied = pd.DataFrame(np.c_[labels[0], self.y, self.w, self.design]).duplicated()
            if (tied == own.duplicated()).all():  # copies of a row are interchangeable
                turns = [pd.Series(side).groupby(side).cumcount().to_numpy() for side in labels]
                yield from _matched([labels, (turns[0], turns[1])])
        if place is not None and (keys or not labels):
            yield place
        if keys:
            yield from _matched(keys)


def with_effects(formula: str, sets: list[Effects]) -> str:
    """A null in words."""
    names = " + ".join(effects.name for effects in sets)
    return f"{formula}, with fixed effects for {names}" if sets else formula


def _shared_codes(
    own: pd.Series | pd.Index, other: pd.Series | pd.Index
) -> tuple[Array, Array] | None:
    """Codes for both columns' values; None if `other` lacks some, and so is another variable."""
    floats = own.dtype.kind == other.dtype.kind == "f"
    for kind in (float, np.float32) if floats else (object,):  # a file may have cost digits
        with np.errstate(over="ignore"):
            codes = pd.factorize(np.r_[own.to_numpy(kind), other.to_numpy(kind)])[0]
        if np.isin(codes[: len(own)], codes[len(own) :]).all():
            return codes[: len(own)], codes[len(own) :]
    return None


def _alike(own: pd.Series, other: pd.Series, at: Array) -> bool:
    """Whether a column is the null's, but rounded or in other units."""
    with np.errstate(all="ignore"):
        floats = own.dtype.kind == other.dtype.kind == "f"
        return floats and bool(np.corrcoef(own, other.iloc[at])[0, 1] > 0.99)


def _matched(keys: list[tuple[Array, Array]]) -> Iterator[Array]:
    """The pairing, if the keys leave exactly one."""
    own, other = (pd.MultiIndex.from_arrays(side) for side in zip(*keys, strict=True))
    at = np.flatnonzero(other.isin(own))
    if own.is_unique and len(at) == len(own) and other[at].is_unique:
        yield at[other[at].get_indexer(own)]
