"""The part of a picture that a plot's `region` asks for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..formulas import arguments, columns
from .picture import Picture


def _between(values: pd.Series, name: str, given: Any) -> Array:
    try:
        low, high = columns.numbers(
            columns.like(columns.clean(list(given), name), values, name), name
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise ValueError(f"region[{name!r}]={given!r} must be a pair (low, high) with low <= high.")
    x = columns.numbers(values, name)
    slack = 1e-9 * np.ptp(x)  # a grid's end may be off by rounding
    return np.asarray((x >= low - slack) & (x <= high + slack))


def cropped(picture: Picture, region: Mapping[str, Any] | None) -> Picture:
    """With the grid's points inside the region alone."""
    if not region:
        return picture
    inside = np.ones(len(picture.grid), bool)
    for name, given in region.items():
        if name not in picture.axes:
            raise ValueError(
                f"region names {name!r}, but its keys must be among {picture.axes}."
                + arguments.suggestion(name, picture.axes)
            )
        inside &= _between(picture.grid[name], name, given)
    if not inside.any():
        raise ValueError(f"None of the points that were computed lies inside region={region!r}.")
    return replace(
        picture,
        grid=picture.grid[inside].reset_index(drop=True),
        cell=picture.cell[inside],
        values={name: values[:, inside] for name, values in picture.values.items()},
    )
