"""The response on new rows."""

import pandas as pd

from .._types import Array
from . import columns
from .formula import Expression, Scope


def response_at(name: str, scope: Scope, training: pd.DataFrame, rows: pd.DataFrame) -> Array:
    """The term with this label, as the fit computed it; NaN for a gap."""
    expression = Expression(f"Q({name!r})" if name in training.columns else name, scope, training)
    frame = columns.new_rows(rows, expression.columns)
    if absent := [column for column in expression.columns if column not in frame.columns]:
        raise ValueError(
            f"The new rows lack the response: {name!r} needs the column {absent[0]!r}."
        )
    expression.require_rowwise()
    frame = expression.cleaned(frame)
    values = expression(frame)
    expression.require_defined(frame, values)
    return columns.numbers(values, name)
