"""The terms of a statsmodels formula, whether patsy or formulaic built them."""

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
        elif factor.eval_method.value == "lookup":  # as in `a name`
            yield factor.expr, caller
        else:
            yield from ((name, caller) for name in names_in(factor.expr)[0])


def rebuilt(spec: Any, term: object, frame: pd.DataFrame, caller: Mapping[str, Any]) -> Array:
    """One term's columns, from the engine that made them."""
    # Backwards, so that a term which also reads rows from elsewhere comes out wrong.
    part, frame = spec.subset([term]), frame[::-1].reset_index(drop=True)
    with np.errstate(all="ignore"):
        if isinstance(spec, patsy.DesignInfo):
            return np.asarray(patsy.dmatrix(part, frame, NA_action="raise"))[::-1]
        return np.asarray(part.get_model_matrix(frame, context=caller, na_action="raise"))[::-1]
