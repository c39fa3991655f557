"""The terms of a statsmodels formula, whether patsy or formulaic built them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._types import Array
from .names import names_in


def names_read(
    spec: Any, term: Any, caller: Mapping[str, Any]
) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Each name in a term, and where to look for it if it is not a column."""
    for factor in term.factors:
        if isinstance(spec, patsy.DesignInfo):  # it keeps the variables that it saw
            scope = spec.factor_infos[factor].state["eval_env"].namespace
            yield from ((name, scope) for name in names_in(factor.code)[0])
        else:
            yield from ((name, caller) for name in _formulaic_names(factor)[0])


def _formulaic_names(factor: Any) -> tuple[list[str], list[str]]:
    """The names that one of formulaic's factors reads, and those that it calls."""
    if factor.eval_method.value == "lookup":
        return [factor.expr], []
    # Backticks, as in log(`a name`), are formulaic's own and not Python.
    return names_in(re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", factor.expr))


def _context(term: Any, caller: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's values that a term uses: formulaic iterates, which patsy's names refuse."""
    used: list[str] = []
    for factor in term.factors:
        read, called = _formulaic_names(factor)
        used += read + called
    return {name: caller[name] for name in used if name in caller}


def rebuilt(spec: Any, term: object, frame: pd.DataFrame, caller: Mapping[str, Any]) -> Array:
    """One term's columns, from the engine that made them."""
    # Backwards, so that a term which also reads rows from elsewhere comes out wrong.
    part, frame = spec.subset([term]), frame[::-1].reset_index(drop=True)
    with np.errstate(all="ignore"):
        if isinstance(spec, patsy.DesignInfo):
            return np.asarray(patsy.dmatrix(part, frame, NA_action="raise"))[::-1]
        context = _context(term, caller)
        return np.asarray(part.get_model_matrix(frame, context=context, na_action="raise"))[::-1]
