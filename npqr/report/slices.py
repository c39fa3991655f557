"""Cutting a grid of several variables and cells into curves along the first variable."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from .picture import Picture


class Slice(NamedTuple):
    """A curve's place in the grid."""

    title: str
    rows: Array  # in order of the first variable
    cell: int
    near: tuple[Any, Any] | None  # the second variable's value, and how far off its data may lie


def distinct_labels(values: list[Any]) -> list[str]:
    """The shortest labels that are true to a fiftieth of the gaps between the values."""
    if not isinstance(values[0], float):
        for unit in ("D", "min", "s") if isinstance(values[0], pd.Timestamp) else ():
            form = {"D": "%Y-%m-%d", "min": "%Y-%m-%d %H:%M", "s": "%Y-%m-%d %H:%M:%S"}[unit]
            if len(set(labels := [value.strftime(form) for value in values])) == len(values):
                return labels
        return [str(value) for value in values]
    tolerance = np.diff(np.sort(values)).min(initial=np.inf) / 50
    for digits in range(3, 18):
        labels = [_rounded(value, digits) for value in values]
        if np.abs(np.array(labels, float) - values).max() <= tolerance:
            break
    return labels


def _rounded(value: float, digits: int) -> str:
    label = f"{value:.{digits}g}"
    return f"{value:.0f}" if "e+" in label and abs(value) < 1e9 else label


def _cuts(picture: Picture, name: str, rows: Array, shares: tuple[float, ...]) -> list[Any]:
    """Values at these shares of the grid; a test's largest departure replaces the nearest."""
    column = picture.grid[name].iloc[rows]
    values = column.sort_values().iloc[[int(s * len(rows)) for s in shares]].tolist()
    if picture.mark is not None and (column == picture.mark[name]).any():
        marked = column[column == picture.mark[name]].tolist()[0]
        values[int(np.argmin([abs(v - marked) for v in values]))] = marked
    return list(dict.fromkeys(values))


def slices(picture: Picture) -> Iterator[Slice]:
    """The second variable is cut at three values, and any others at one."""
    grid = picture.grid
    order = np.argsort(grid[picture.axes[0]].to_numpy(), kind="stable")
    for cell in np.unique(picture.cell[picture.cell >= 0]):
        rows, held = order[picture.cell[order] == cell], []
        if len(picture.axes) < 2:
            yield Slice(picture.cell_names[cell], rows, cell, None)
            continue
        for name in picture.axes[2:]:
            values = _cuts(picture, name, rows, (0.5,))
            rows = rows[(grid[name].iloc[rows] == values[0]).to_numpy()]
            held.append(f"{name} = {distinct_labels(values)[0]}")
        name = picture.axes[1]
        column, values = grid[name].iloc[rows], _cuts(picture, name, rows, (0.2, 0.5, 0.8))
        reach = 0.1 * (column.max() - column.min())
        for value, label in zip(values, distinct_labels(values), strict=True):
            title = ", ".join(filter(None, [picture.cell_names[cell], f"{name} = {label}", *held]))
            yield Slice(title, rows[(column == value).to_numpy()], cell, (value, reach))


def with_gaps(x: pd.Series, values: dict[str, Array]) -> tuple[pd.Series, dict[str, Array]]:
    """Break the lines where grid points were left out."""
    steps = np.diff((x - x.iloc[0]).to_numpy().astype(float))
    typical = np.maximum(np.r_[steps[1:], 0], np.r_[0, steps[:-1]]) if len(steps) > 20 else steps
    at = np.flatnonzero(steps > 3.5 * typical) + 1
    order = np.insert(np.arange(len(x)), at, at)
    return x.iloc[order], {name: np.insert(value, at, np.nan) for name, value in values.items()}


def holds_mark(picture: Picture, level: int, rows: Array) -> bool:
    mark = picture.mark
    if mark is None or (picture.many and mark.iloc[-1] != picture.levels[level]):
        return False
    where = mark.to_numpy()[: picture.grid.shape[1]]
    return bool((picture.grid.iloc[rows].to_numpy(object) == where).all(axis=1).any())
