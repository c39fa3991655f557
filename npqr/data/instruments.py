"""The treatment and the instruments of a linear model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..formulas import columns, frames
from ..formulas.formula import label, sides
from ..formulas.gaps import dropped_for
from ..formulas.matrix import Linear
from .rank import dependent_column
from .table import Table

_KEY = "instrument "
_MOST_INSTRUMENTS = 200


def instrument_extras(instrument: Any, data: pd.DataFrame) -> dict[str, object]:
    """Each instrument, by the key under which a table holds it."""
    if frames.is_foreign_frame(instrument):
        instrument = {
            name: own.array for name, own in frames.as_frame(instrument, "instrument").items()
        }
    if isinstance(instrument, str) and instrument not in data.columns:
        instrument = [name.strip() for name in instrument.split("+")]
    elif isinstance(instrument, np.ndarray) and instrument.ndim == 2:
        instrument = list(instrument.T)
    if isinstance(instrument, pd.DataFrame | Mapping):
        return {f"{_KEY}{name}": own for name, own in instrument.items()}
    is_list = isinstance(instrument, list | tuple) and len(instrument) != len(data)
    given = [own for own in (instrument if is_list else [instrument]) if own is not None]
    if not given:
        raise ValueError("instrument must be a column, or a list of columns.")
    names = [own if isinstance(own, str) else getattr(own, "name", None) for own in given]
    if None in names or (len(set(names)) < len(names) and not isinstance(given[0], str)):
        names = [f"z{k + 1}" for k in range(len(given))]
    return {f"{_KEY}{name}": own for name, own in zip(names, given, strict=True)}


def instrument_columns(table: Table) -> tuple[Array, list[str]]:
    """The instruments and their names. One that holds categories makes dummies."""
    found: dict[str, Array] = {}
    for key, column in table.extras.items():
        name = key.removeprefix(_KEY)
        if key == name:
            continue
        if not columns.is_label(column) or column.nunique() == 1:
            found[name] = (
                np.ones(len(column)) if column.nunique() == 1 else columns.numbers(column, key)
            )
            continue
        codes, values = columns.categories(column)
        if len(values) > _MOST_INSTRUMENTS:
            raise ValueError(
                f"The {key} has {len(values):,} categories; the limit is {_MOST_INSTRUMENTS}."
            )
        found |= {f"{name}[T.{value}]": 1.0 * (codes == k) for k, value in enumerate(values) if k}
    return np.column_stack(list(found.values())), list(found)


def treatment_column(formula: str, table: Table, treatment: str) -> int:
    """The one column of the design that is endogenous."""
    terms = Linear(sides(formula)[1], table.scope, table.frame)
    name = "".join(treatment.split())
    own = [
        f
        for f in terms.factors
        if name in ("".join(label(f.code).split()), *f.columns) or treatment in f.columns
    ]
    if not own:
        raise ValueError(
            f"treatment={treatment!r} is not in the formula, whose terms are "
            f"{[f.name for f in terms.factors]}. Name the endogenous one."
        )
    places = np.flatnonzero(terms.needs(list(own[0].columns)))
    if len(places) > 1:
        shown = [table.linear_names[k] for k in places[:5]]
        raise ValueError(
            f"treatment={treatment!r} makes the columns {shown}, "
            "which are all endogenous. The model takes one: a number, or a dummy."
        )
    return int(places[0])


def require_excluded(formula: str, table: Table, treatment: int) -> None:
    """Each instrument must add something to the covariates and to the instruments before it."""
    (z, names), x = instrument_columns(table), np.delete(table.linear, treatment, axis=1)
    covariates = Linear(sides(formula)[1], table.scope, table.frame)
    for name in names:
        if np.delete(covariates.needs([name]), treatment).any():
            raise ValueError(
                f"The instrument {name!r} is in the formula. It may act only through the "
                "treatment, so leave it out."
            )
    if any(np.array_equal(column, table.y) for column in z.T):
        raise ValueError("The instrument is the response itself.")
    if not np.isfinite(z).all():
        raise ValueError("The instrument is infinite in some rows. Drop them with subset=.")
    if (bad := dependent_column(np.column_stack([x, z]))) is not None:
        raise ValueError(
            f"The instrument {names[bad - x.shape[1]]!r} is constant, or is "
            "collinear with the covariates and the other instruments, so it explains nothing of "
            f"the treatment. It must be left out of the formula.{dropped_for(table.gaps)}"
        )
