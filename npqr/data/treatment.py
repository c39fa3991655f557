"""Which rows were treated: by a column's value, or by a cutoff."""

from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import NpqrWarning, announce
from ..formulas import columns, precision
from ..formulas.gaps import dropped_for
from .design import Design
from .table import Reading, Table

_MOST_ROUNDINGS = 1000  # distinct values below a cutoff that are checked for lying on it
_HAIR = 1e-4  # as a share of the step to the next value


def require_treatment(reading: Reading, argument: str = "treatment") -> None:
    if reading.extras[argument] is None:
        raise ValueError(f"{argument} must be a column name or an array with two distinct values.")


def treated_rows(table: Table, treated: object) -> Array:
    """Whether each row has the value `treated`, by default 1 or True."""
    codes, values = columns.categories(table.extras["treatment"])
    if len(values) != 2:
        raise ValueError(
            f"treatment has {len(values)} distinct value{'s' * (len(values) > 1)}, "
            f"{values[:5]}; it needs exactly two. Use subset= to compare two groups at a time."
            + _if_one_is_left(table, values)
        )
    if treated is None and sorted(values, key=str) != [0, 1]:
        raise ValueError(
            f"treatment has the values {values}; say which marks the treated with treated=."
        )
    place = place_of(1 if treated is None else treated, table, values, "treatment", "treated")
    return np.asarray(codes == place)


def place_of(value: object, table: Table, values: list[Any], column: str, argument: str) -> int:
    """Where an argument's value stands among a column's `values`."""
    value = columns.category_of(value, table.extras[column])
    place = columns.places_among([value], values)[0]
    if place < 0:
        raise ValueError(f"{argument}={value!r} is not one of the {column}'s values, {values}.")
    return place


def _if_one_is_left(table: Table, values: list[Any]) -> str:
    return dropped_for(table.gaps) if len(values) < 2 else ""


def _in_order(column: pd.Series) -> pd.Series:
    """An unordered categorical lists its categories in no order that means anything."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        return columns.clean(column.astype(object), "")
    return column


def two_valued(table: Table, argument: str, remedy: str) -> tuple[Array, list[Any]]:
    """Whether each row has the larger of a column's two values, and those values in order."""
    codes, values = columns.categories(_in_order(table.extras[argument]))
    if len(values) != 2:
        raise ValueError(
            f"{argument} has {len(values)} distinct value{'s' * (len(values) > 1)}, {values[:5]}; "
            f"it must be binary, with exactly two. {remedy}{_if_one_is_left(table, values)}"
        )
    return np.asarray(codes == 1), values


def require_variation(table: Table, argument: str, words: str) -> None:
    if table.extras[argument].nunique() == 1:
        raise ValueError(
            f"There is no first stage: {words} has the same value in every row."
            + dropped_for(table.gaps)
        )


def _unmarked(argument: str, given: object, values: list[Any]) -> ValueError:
    question = "which group is treated" if argument == "group" else "which period is later"
    column = f"data[{given!r}]" if isinstance(given, str) else "column"
    return ValueError(
        f"{argument} has the values {values}, which do not say {question}. Mark it with True, as "
        f"in {argument}={column} == {values[0]!r} or {argument}={column} == {values[1]!r}."
    )


def require_known_order(reading: Reading, table: Table) -> None:
    """Refuse groups and periods of which the larger may not be the treated, or the later."""
    values = {}
    for argument in ("group", "period"):
        column = _in_order(table.extras[argument])
        values[argument] = columns.categories(column)[1]
        is_infinite = column.dtype.kind == "f" and np.isinf(column).any()
        if (
            columns.is_text(column)
            or is_infinite
            or (argument == "group" and columns.is_time(column))
        ):
            raise _unmarked(argument, reading.extras[argument], values[argument])
    # A group that is named by the period of its treatment has the smaller value.
    smaller = values["group"][0]
    if smaller == values["period"][1] and isinstance(smaller, int | float) and smaller > 1:
        raise _unmarked("group", reading.extras["group"], values["group"])


def took_treatment(table: Table) -> Array:
    """The column of a fuzzy design."""
    require_variation(table, "fuzzy", "fuzzy")
    marked, values = two_valued(table, "fuzzy", "It says whether each row was treated.")
    if values != [0, 1]:
        raise ValueError(f"fuzzy has the values {values}; code the treated as 1, and others as 0.")
    return marked


def value_names(given: object, argument: str, values: list[Any]) -> list[str]:
    """Words for each of a column's values."""
    name = given if isinstance(given, str) else argument
    shown = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    return [f"{name}={value}" for value in shown]


def running_values(design: Design, x: Array) -> pd.Series:
    """Values of the first smoothing variable, in its own terms.

    A lone value is a cutoff. One that was lowered to the rows at -2e-9 is shown as the 0 it was.
    """
    variable = design.variables[0]
    values = x + variable.origin
    if variable.kind == "number" and len(x) == 1:
        row = np.flatnonzero(design.x[:, 0] == x[0])[:1]
        if len(row):
            error = precision.term_error(design.expressions[0], design.frame, row)[0]
            values[0] = precision.roundest(float(values[0]), error)
    return pd.Series(columns.from_numbers(values, variable.kind))


def _cutoff_number(cutoff: object, ends: pd.Series, name: str) -> float:
    """The cutoff as a number, if it is of the kind of the running variable's `ends`."""
    try:
        if pd.api.types.is_list_like(cutoff) or isinstance(cutoff, bool | np.bool_ | None):
            raise TypeError
        given = columns.clean(pd.Series([cutoff]), "cutoff")
        value = columns.like(given, ends, "cutoff")
        # Dates without a zone do not say which of their hours an instant is.
        if ends.dtype.kind == "M" and ends.dt.tz is None:
            if pd.Timestamp(given.iloc[0]).tz is not None:
                raise TypeError
        return float(columns.numbers(value, "cutoff")[0])
    except (TypeError, ValueError):
        raise TypeError(
            f"cutoff={cutoff!r} must be one value of {name!r}, such as {ends.mean()}."
        ) from None


def _with_rounded_rows(design: Design, cutoff: float) -> float:
    """The cutoff on the design's scale, lowered to the rows that only rounding puts below it."""
    x = design.x[:, 0]
    place = cutoff - design.variables[0].origin
    below = np.flatnonzero(x < place)
    if not len(below) or design.variables[0].kind != "number":
        return place
    values, first = np.unique(x[below], return_index=True)
    nearest = values[::-1][:_MOST_ROUNDINGS]
    rows = below[first[::-1][:_MOST_ROUNDINGS]]
    error = precision.term_error(design.expressions[0], design.frame, rows)
    error = np.maximum(error, precision.single_error(np.array([cutoff])))
    at_cutoff = np.logical_and.accumulate(place - nearest <= error)
    return float(nearest[at_cutoff].min(initial=place))


def _warn_of_near_miss(design: Design, place: float, cutoff: object) -> None:
    """Warn of tied rows a hair below the cutoff, as in a column that was centred after rounding."""
    x = design.x[:, 0]
    values, counts = np.unique(x[x < place], return_counts=True)
    if len(values) < 2 or counts[-1] < 2 or design.variables[0].kind != "number":
        return
    gap = place - values[-1]
    value = values[-1] + design.variables[0].origin
    is_round = float(f"{value:.6g}") == value  # then the cutoff was put above it on purpose
    if gap < _HAIR * (values[-1] - values[-2]) and not is_round:
        message = (
            f"{counts[-1]:,} rows have {design.names[0]!r} only {gap:.2g} below cutoff={cutoff!r}, "
            "and count as untreated. If that is rounding, as from single precision, round the "
            "column first."
        )
        announce([NpqrWarning(message)])


def cutoff_in(design: Design, cutoff: object) -> float:
    """The cutoff on the design's scale. It must have rows on both sides."""
    name, x = design.names[0], design.x[:, 0]
    ends = running_values(design, np.array([x.min(), x.max()]))
    place = _with_rounded_rows(design, _cutoff_number(cutoff, ends, name))
    if not x.min() < place <= x.max():
        raise ValueError(
            f"cutoff={cutoff!r} is outside the data: {name!r} runs from {ends[0]} to {ends[1]}, "
            f"and there must be rows on both sides.{dropped_for(design.gaps)}"
        )
    _warn_of_near_miss(design, place, cutoff)
    return place
