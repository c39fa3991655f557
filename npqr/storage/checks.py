"""Whether the names that a file does not hold still mean what they did when it was saved."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..data.design import Design
from ..data.effects import Effects, levels_at
from ..data.table import Table
from ..formulas import allowed, columns
from ..formulas.formula import Expression, sides
from ..formulas.matrix import Linear
from ..formulas.names import has_transform, names_in
from .terms import Terms, held, response_code

State = dict[str, Any]

_TOLERANCE = 1e-8  # of the values' range, for another machine's rounding


def _outside_names(code: str, terms: Terms) -> list[str]:
    """The term's names whose meaning comes from the caller, or from a module of theirs."""
    read, called = names_in(code)
    found = []
    for name in dict.fromkeys([*called, *read]):
        value = terms.scope.get(name)
        is_array = isinstance(value, np.ndarray) and value.dtype != object
        if not (is_array or allowed.is_literal(value) or allowed.is_listed(value)):
            found.append(name)
    return found


def values_of(term: Expression, rows: pd.DataFrame) -> State:
    """A term's numbers, or its places among its labels."""
    value = term.evaluate(rows)[0]
    if value.ndim == 2:
        return {"values": value, "labels": []}
    if not (columns.is_label(value) or columns.is_long(value)):
        return {"values": columns.numbers(value, term.name), "labels": []}
    places, labels = columns.categories(value)
    return {"values": places, "labels": list(map(str, labels))}


def _values(code: str, terms: Terms) -> State:
    return values_of(Expression(code, terms.scope, terms.training), terms.training)


def written(state: State) -> State:
    """The values, at the file's own rows, of each term that uses such a name."""
    return {
        code: _values(code, terms)
        for terms in held(state)
        for code in terms.codes
        if _outside_names(code, terms)
    }


def _close(found: Array, stored: Array) -> bool:
    if found.shape != stored.shape:
        return False
    finite = stored[np.isfinite(stored)]
    slack = _TOLERANCE * np.ptp(finite) if finite.size else 0.0
    return bool(np.allclose(found, stored, rtol=1e-14, atol=slack, equal_nan=True))


def agree(found: State, stored: State) -> bool:
    """Whether two results of `values_of` are the same, up to rounding."""
    return found["labels"] == stored["labels"] and _close(found["values"], stored["values"])


def _same_levels(code: str, terms: Terms, sets: list[Effects]) -> bool:
    own = [effects for effects in sets if code in effects.codes]
    levels = levels_at(own, terms.scope, terms.training, terms.training)[0]
    return all(np.array_equal(levels[k], effects.level) for k, effects in enumerate(own))


def _same_columns(code: str, linear: Linear, names: list[str], stored: Array) -> bool:
    if code not in [factor.code for factor in linear.factors]:
        return True
    if not set(names) <= set(linear.names):
        return False
    places = [linear.names.index(name) for name in names]
    used = linear.using({code})[places]
    found = linear(linear.training)[:, places]
    return all(map(_close, found.T[used], stored.T[used]))


def _as_in_design(code: str, terms: Terms, design: Design) -> bool:
    if design.counts is not None:  # bins have no values of terms
        return True
    same = [_same_levels(code, terms, design.effects)]
    if code == response_code(design):
        same.append(_close(_values(code, terms)["values"], design.y))
    for a, variable in enumerate(design.variables):
        if variable.code == code:
            same.append(_close(design.variable_at(a, design.frame), design.x[:, a]))
    if code in [factor.code for factor in design.factors]:
        same.append(np.array_equal(design.cells_at(design.frame)[0], design.cell))
    controls = design.z + design.z_means
    return all(same) and _same_columns(code, design.linear, design.control_names, controls)


def _as_in_table(code: str, terms: Terms, state: State) -> bool:
    table: Table = state["table"]
    response, right = sides(state["formula"])
    if state.get("trimmed") and has_transform(code, table.scope):  # it learnt from more rows
        return True
    if code == response and not _close(_values(code, terms)["values"], table.y):
        return False
    linear = Linear(right, table.scope, table.frame)
    same = _same_columns(code, linear, table.linear_names, table.linear)
    return same and _same_levels(code, terms, state.get("sets", []))


def _is_unchanged(code: str, terms: Terms, state: State) -> bool:
    """Before version 4, the values are found in the fit's own arrays."""
    if stored := state.get("checks", {}).get(code):
        return agree(_values(code, terms), stored)
    if "design" in state:
        return _as_in_design(code, terms, state["design"])
    return _as_in_table(code, terms, state)


def verify(state: State, path: str) -> None:
    """Refuse a term whose values have changed."""
    for terms in held(state):
        for code in terms.codes:
            if not (names := _outside_names(code, terms)):
                continue
            with suppress(ValueError):  # a function that now fails has changed too
                if _is_unchanged(code, terms, state):
                    continue
            raise ValueError(
                f"The term {code!r} does not give the values that {path!r} holds for it, so "
                f"{' or '.join(map(repr, names))} is not what it was in the fit. Pass the "
                "original in eval_env."
            )
