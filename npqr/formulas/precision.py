"""Values that rounding has moved off a threshold, as single precision does in Stata's files."""

import numpy as np
import pandas as pd

from .._types import Array
from . import columns
from .formula import Expression

_DOUBLE = 4 * np.finfo(float).eps  # the relative error of a few operations


def is_single(values: Array) -> bool:
    """Whether single precision holds all of the values."""
    return bool(np.abs(values).max() < 1e30 and (values == values.astype(np.float32)).all())


def single_error(values: Array) -> Array:
    """How far single precision may have moved each value; 0 for one such as 2.5, which it keeps."""
    if not is_single(values):
        return np.zeros(len(values))
    single = values.astype(np.float32)
    exact = (single.astype(str).astype(float) == values) | (values % 1 == 0)
    return np.where(exact, 0.0, np.spacing(np.abs(single)).astype(float) / 2)


def term_error(expression: Expression, frame: pd.DataFrame, rows: Array) -> Array:
    """How far the rounding of its columns, and its own arithmetic, may move a term in some rows."""
    part = frame[expression.columns].iloc[rows].reset_index(drop=True)
    term = columns.numbers(expression(part), expression.name)
    computed = expression.columns != [expression.name]
    error = np.zeros(len(rows))
    for name in expression.columns:
        values = part[name].to_numpy()
        if part[name].dtype.kind != "f" or (frame[name] % 1 == 0).all():
            continue
        step = _DOUBLE * np.abs(values) if computed else np.zeros(len(rows))
        if is_single(frame[name].dropna().to_numpy()):
            step = step + single_error(values)
        moves = []
        for moved in (values - step, values + step):
            try:
                found = expression(part.assign(**{name: moved}))
            except ValueError:  # the term takes only the values that the data have
                continue
            moves.append(np.abs(columns.numbers(found, expression.name) - term))
        # The smaller move, since a term such as np.floor(x) may jump on one side.
        error += np.nan_to_num(np.min(moves, axis=0)) if len(moves) == 2 else 0.0
    return error


def roundest(value: float, error: float) -> float:
    """The number with the fewest decimals that lies within `error` of the value."""
    rounded = (round(value, digits) + 0.0 for digits in range(17))  # adding 0 unsigns a -0
    return next((found for found in rounded if abs(found - value) <= error), value)
