"""Evaluating a smooth function at very many points by interpolation."""

from collections.abc import Callable
from itertools import product

import numpy as np

from .._types import Array
from .sample import distinct, thin

_MANY = 20_000
_MOST_CELLS = 30_000  # per variable, so that cell numbers fit an integer


def at_distinct(evaluate: Callable[[Array], Array], points: Array) -> Array:
    """Evaluate each distinct point once."""
    if len(np.unique(points[:, 0])) == len(points):
        return evaluate(points)
    unique, back = np.unique(points, axis=0, return_inverse=True)
    return evaluate(unique)[back.ravel()]


def _locate(values: Array, step: float) -> tuple[Array, Array, Array]:
    """Knots at most `step` apart, each value's cell, and its place in that cell."""
    low, span = values.min(), np.ptp(values)
    count = int(np.clip(np.ceil(span / step - 1e-6), 1, _MOST_CELLS))
    levels = np.unique(thin(values))
    if len(levels) <= 2 * count + 8:  # a discrete variable is its own lattice
        cell = np.minimum(np.searchsorted(levels, values), len(levels) - 1)
        if (levels[cell] == values).all():
            return np.append(levels, levels[-1]), cell, np.zeros(len(values))
    width = min(span / count, step)
    position = (values - low) / width
    cell = np.minimum(position, count - 1).astype(np.int64)
    return low + width * np.arange(count + 1), cell, position - cell


def _along_line(evaluate: Callable[[Array], Array], x: Array, step: float) -> Array | None:
    """The common case, done faster: many sorted and distinct points, in well filled cells."""
    if len(x) < _MANY or not (x[1:] > x[:-1]).all():
        return None
    count = max(int(np.ceil((x[-1] - x[0]) / step - 1e-6)), 1)
    knots = np.linspace(x[0], x[-1], min(count, _MOST_CELLS) + 1)
    if count > _MOST_CELLS or np.diff(np.searchsorted(x, knots)).min() < 3:
        return None
    values = evaluate(knots[:, None])
    return (
        None if np.isnan(values).any() else np.array([np.interp(x, knots, v) for v in values.T]).T
    )


def on_lattice(evaluate: Callable[[Array], Array], points: Array, step: Array) -> Array:
    """Interpolate the columns of ``evaluate(points)`` multilinearly, where that pays.

    Points in thinly filled cells, or next to a node with no value, are evaluated exactly.
    """
    if points.shape[1] == 1 and (found := _along_line(evaluate, points[:, 0], step[0])) is not None:
        return found
    knots, cells, places = zip(*map(_locate, points.T, step), strict=True)
    shape = tuple(len(k) for k in knots)
    occupied, which = distinct(np.ravel_multi_index(cells, shape))
    corners = list(product(*[(0, 1) if place.any() else (0,) for place in places]))
    full = np.bincount(which) >= 3
    if not full.any():
        return at_distinct(evaluate, points)
    offsets = np.ravel_multi_index(tuple(np.array(corners).T), shape)
    nodes, slots = np.unique(occupied[full, None] + offsets, return_inverse=True)
    if len(nodes) > len(points) / 2:
        return at_distinct(evaluate, points)
    where = np.unravel_index(nodes, shape)
    values = evaluate(np.column_stack([k[i] for k, i in zip(knots, where, strict=True)]))
    table = np.full((len(corners), values.shape[1], len(occupied)), np.nan)
    table[:, :, full] = values[slots.reshape(-1, len(corners))].transpose(1, 2, 0)
    out = np.zeros((values.shape[1], len(points)))
    for corner, columns in zip(corners, table, strict=True):
        weight: Array | float = 1.0
        for upper, place in zip(corner, places, strict=True):
            weight = weight * (place if upper else 1 - place)
        for total, column in zip(out, columns, strict=True):
            total += weight * column[which]
    exact = np.isnan(out[0])
    for place in places:
        exact |= place > 1 + 1e-6  # past the last cell
    if exact.any():
        out[:, exact] = at_distinct(evaluate, points[exact]).T
    return out.T
