"""Every string in a file's state that can ever be evaluated.

A new kind of results that keeps code anywhere else must list it here.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ..data.design import Design
from ..data.table import Table
from ..formulas import allowed
from ..formulas.formula import sides
from ..formulas.scope import LEARNT_KEY, Scope


class Terms(NamedTuple):
    """Code, with the names and the rows against which it runs."""

    codes: list[str]
    scope: Scope
    training: pd.DataFrame


def response_code(design: Design) -> str:
    """A design holds the response's label, which is code unless it is a column's name."""
    is_column = design.response in design.training.columns
    return f"Q({design.response!r})" if is_column else design.response


def right_side(design: Design) -> list[str]:
    """The code that encodes new rows."""
    codes = [term.code for term in design.variables]
    codes += [term.code for term in design.factors]
    codes += [code for term in design.control_terms for code in term]
    return codes + [code for effects in design.effects for code in effects.codes]


def _of_design(design: Design) -> Terms:
    for variable in design.variables:
        if not allowed.is_setting(variable.kind):  # it can name a time zone
            raise TypeError(variable.kind)
    response = [response_code(design)] if design.response else []
    return _checked(response + right_side(design), design.scope, design.training)


def _of_table(table: Table, state: dict[str, Any]) -> Terms:
    response, terms = sides(state["formula"])
    codes = [response, *(code for term in terms for code in term)]
    codes += [code for effects in state.get("sets", []) for code in effects.codes]
    return _checked(codes, table.scope, table.frame)


def _checked(codes: list[str], scope: Scope, training: pd.DataFrame) -> Terms:
    learnt = _of_type(_of_type(scope, Scope).get(LEARNT_KEY, {}), dict)
    for text in [*codes, *learnt, *learnt.values()]:
        _of_type(text, str)
    return Terms(list(dict.fromkeys([*codes, *learnt])), scope, _of_type(training, pd.DataFrame))


def _of_type(value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise TypeError(kind)
    return value


def held(state: dict[str, Any]) -> Iterator[Terms]:
    """Those of the state's design, and of its table."""
    if "design" in _of_type(state, dict):
        yield _of_design(_of_type(state["design"], Design))
    if "table" in state:
        yield _of_table(_of_type(state["table"], Table), state)
