"""Which responses are censored: by an event's column, or at known limits."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..core.sample import heavy_values
from ..formulas import columns
from ..formulas.gaps import dropped_for
from .rank import dependent_column
from .table import Table

_ROUNDING = 1e-7  # relative; single precision's, as in a logarithm of a top code


def censoring_extras(event: Any, lower: Any, upper: Any, data: pd.DataFrame) -> dict[str, object]:
    """A gap in a column of limits means that the row has none, and drops no row."""
    if (event is None) == (lower is None and upper is None):
        raise ValueError(
            "Give either event=, for a duration that is censored at random, or known limits in "
            "lower= and upper=."
        )
    extras = {"event": event}
    for name, given, none in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        if given is not None:
            each = np.full(len(data), float(given)) if isinstance(given, Real) else given
            limit = columns.numbers(columns.per_row(each, data, name), name)
            extras[name] = np.where(np.isnan(limit), none, limit)
    return extras


def limits_of(table: Table) -> tuple[Array, Array]:
    """Each row's lower and upper limit. One that only rounding parts from the response is it."""
    found = []
    for name, side in (("lower", -1), ("upper", 1)):
        limit = np.full(len(table.y), side * np.inf)
        if name in table.extras:
            limit = columns.numbers(table.extras[name], name)
        limit = np.where(np.abs(table.y - limit) <= _ROUNDING * np.abs(table.y), table.y, limit)
        if len(beyond := np.flatnonzero(side * table.y > side * limit)):
            raise ValueError(
                f"The response is beyond its {name} limit in {len(beyond):,} rows, such as "
                f"{table.y[beyond[0]]:g} where the limit is {limit[beyond[0]]:g}. A censored row "
                "must equal its limit, on the scale of the formula's left side, and lower must be "
                "less than upper."
            )
        end = side * np.max(side * table.y)
        if name in table.extras and not (table.y == limit).any() and end in heavy_values(table.y):
            if len(heavy_values(table.y)) <= 2:  # a count has many, and may end anywhere
                raise ValueError(
                    f"No row is at its {name} limit, but many end at {end:g}. A limit is on the "
                    "scale of the formula's left side."
                )
        found.append(limit)
    if (found[0] >= found[1]).any():
        raise ValueError("lower must be less than upper in every row.")
    return found[0], found[1]


def uncensored(table: Table) -> Array:
    if "event" not in table.extras:
        lower, upper = limits_of(table)
        return (lower < table.y) & (table.y < upper)
    codes, values = columns.categories(table.extras["event"])
    if not set(values) <= {0, 1}:
        raise ValueError(
            f"event has the values {values[:5]}; it must be binary, with 1 or True where the end "
            "was seen, and 0 or False where the row is censored."
        )
    return np.array(values, bool)[codes]


def require_uncensored(table: Table) -> None:
    seen, needed = uncensored(table), table.linear.shape[1] + 2
    if seen.sum() < needed:
        raise ValueError(
            f"There are {seen.sum() or 'no'} uncensored rows; this model needs at least {needed}."
            + dropped_for(table.gaps)
        )
    if (bad := dependent_column(table.linear[seen])) is not None:
        raise ValueError(
            f"Among the uncensored rows, the term {table.linear_names[bad]!r} is constant or "
            "collinear, so the censoring hides its coefficient. Merge categories, or drop it."
        )
