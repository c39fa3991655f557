"""A design that encodes new rows as the fit did, and holds none of the fit's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.design import Design
from ..data.invented import invented_rows
from ..formulas.formula import Expression
from ..formulas.learnt import taught
from ..formulas.names import has_transform, names_in
from ..formulas.scope import LEARNT_KEY, MEANS_KEY, VERSION_KEY, Scope
from .checks import agree, values_of
from .terms import right_side

_NO_ROWS = np.zeros(0, np.int64)
_CHECKED_ROWS = 2000


def _needs_rows(code: str, reason: object) -> ValueError:
    return ValueError(
        f"The term {code!r} cannot be kept without the rows: {reason}. Compute it as a column "
        "first, or save without remove_data."
    )


def _learnt(code: str, design: Design) -> str:
    try:
        Expression(code, design.scope, design.training).require_rowwise()
    except ValueError:
        raise _needs_rows(code, "its value depends on the other rows") from None
    try:
        return taught(code, design.scope, design.training)
    except ValueError as error:
        raise _needs_rows(code, error) from None


def without_rows(design: Design) -> Design:
    """The response goes too, with any column and any name that only it uses."""
    codes = list(dict.fromkeys(right_side(design)))
    learnt = {code: _learnt(code, design) for code in codes}
    learnt = {code: own for code, own in learnt.items() if has_transform(code, design.scope)}
    used = {name for code in codes for names in names_in(code) for name in names}
    scope = Scope({k: v for k, v in design.scope.items() if k in used or k == VERSION_KEY})
    scope[LEARNT_KEY] = learnt
    if design.moving_controls.any():
        scope[MEANS_KEY] = design.means_to_keep()
    # A fit to a Dask DataFrame has invented its rows already.
    training = invented_rows(design) if design.counts is None else design.training
    training = training[[name for name in training.columns if name in used]]
    kept = replace(
        design.take(_NO_ROWS),
        response="",
        index=pd.RangeIndex(0),
        frame=training.iloc[:0],
        training=training,
        scope=scope,
        control_means=None,
        source=None,
    )
    _require_same_terms(kept, design)
    return kept


def _require_same_terms(kept: Design, design: Design) -> None:
    """What a term has learnt in a way that is not foreseen must not be lost unnoticed."""
    rows = design.training.iloc[:: -(-len(design.training) // _CHECKED_ROWS)]
    for code in right_side(design):
        found = values_of(Expression(code, kept.scope, kept.training), rows)
        expected = values_of(Expression(code, design.scope, design.training), rows)
        if not agree(found, expected):
            raise _needs_rows(code, "its values would change")
    if design.control_terms:
        for code, categories in design.linear.categories.items():
            if kept.linear.categories.get(code) != categories:
                raise _needs_rows(code, "its categories would change")
