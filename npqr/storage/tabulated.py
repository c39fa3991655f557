"""A function of a few variables, kept as its values on a lattice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from .._types import Array

Function = Callable[[Array], Array]  # from points, a row each, to their values

_FIRST_NODES = 1025  # along a line
_HALVINGS = 20  # which pin a jump down to a billionth of the range
_MOST_NODES = 70_000
_AIM = 1e-6  # the error at which refining stops, as a share of the response's scale
_TRIAL_POINTS = 500
_MARGIN = 0.05  # of the range, beyond the data, with several variables


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Interpolated linearly along one variable, where it may jump, and by cubics along several."""

    nodes: list[Array]
    values: Array
    held: bool  # whether it keeps its level beyond the nodes; otherwise it is NaN there

    def at(self, x: Array) -> Array:
        ends = np.array([nodes[[0, -1]] for nodes in self.nodes]).T
        inside = x.clip(*ends)
        found = self._interpolated(inside, 2 if len(self.nodes) == 1 else 4)
        near_gap = np.isnan(found)
        found[near_gap] = self._interpolated(inside[near_gap], 2)
        return found if self.held else np.where((inside == x).all(axis=1), found, np.nan)

    def _interpolated(self, x: Array, size: int) -> Array:
        stencils = [_stencil(*pair, size) for pair in zip(self.nodes, x.T, strict=True)]
        total = np.zeros(len(x))
        for corner in product(*stencils):
            places, weights = zip(*corner, strict=True)
            total += np.prod(weights, axis=0) * self.values[places]
        return total


def _stencil(nodes: Array, x: Array, size: int) -> list[tuple[Array, Array]]:
    """The places of each value's nearest nodes, with their weights in Lagrange's formula."""
    first = (np.searchsorted(nodes, x) - size // 2).clip(0, len(nodes) - size)
    found = []
    for own in range(size):
        weight = np.ones(len(x))
        for other in set(range(size)) - {own}:
            weight *= (x - nodes[first + other]) / (nodes[first + own] - nodes[first + other])
        found.append((first + own, weight))
    return found


def _along_line(function: Function, nodes: Array, aim: float) -> tuple[Array, Array]:
    """Halve the intervals in whose middles a straight line is wrong."""
    values = function(nodes[:, None])
    doubtful = np.arange(len(nodes) - 1)
    for _ in range(_HALVINGS):
        if not 0 < len(doubtful) <= _MOST_NODES - len(nodes):
            break
        middles = (nodes[doubtful] + nodes[doubtful + 1]) / 2
        found = function(middles[:, None])
        left, right = values[doubtful], values[doubtful + 1]
        is_void = np.isnan([left, found, right]).all(axis=0)
        wrong = ~(np.abs(found - (left + right) / 2) <= aim) & ~is_void
        nodes = np.insert(nodes, doubtful + 1, middles)
        values = np.insert(values, doubtful + 1, found)
        moved = (doubtful + np.arange(len(doubtful)))[wrong]
        doubtful = np.column_stack([moved, moved + 1]).ravel()
    return nodes, values


def _on_grid(function: Function, box: Array, held: bool, aim: float, trial: Array) -> Tabulated:
    """Ever finer grids, until one is right at the trial points or is as large as it may be."""
    most = max(int(_MOST_NODES ** (1 / box.shape[1])), 4)
    expected = function(trial)
    for count in (max(most // 4, 4), most):
        nodes = [np.linspace(low, high, count) for low, high in box.T]
        grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
        values = function(grid.reshape(-1, len(nodes))).reshape(grid.shape[:-1])
        table = Tabulated(nodes, values, held)
        if np.allclose(table.at(trial), expected, rtol=0, atol=10 * aim, equal_nan=True):
            break
    return table


def rounded_box(x: Array) -> Array:
    """The least and the greatest values, rounded outwards so that they are no row's."""
    span = np.ptp(x, axis=0)
    step = 10.0 ** np.floor(np.log10(np.where(span > 0, span, 1)) - 5)
    low = np.floor(x.min(axis=0) / step) - 0.5
    high = np.ceil(x.max(axis=0) / step) + 0.5
    return np.asarray(step * np.array([low, high]))


def tabulated(function: Function, x: Array, scale: float) -> Tabulated:
    """The function around the rows `x`. Errors are judged against `scale`."""
    box, aim = rounded_box(x), _AIM * scale
    span = box[1] - box[0]
    near, far = function(box[1] + span * np.array([[2.0], [3.0]]))
    held = bool(np.isfinite(near) and abs(far - near) <= aim)
    if x.shape[1] > 1:
        box += np.outer([-1, 1], span) * (0 if held else _MARGIN)
        return _on_grid(function, box, held, aim, x[:: -(-len(x) // _TRIAL_POINTS)])
    (low,), (high,) = box
    beyond = span[0] * np.linspace(0, 1, _FIRST_NODES // 8)[1:]
    within = np.linspace(low, high, _FIRST_NODES)
    first = np.concatenate([low - beyond[::-1], within, high + beyond])
    nodes, values = _along_line(function, first, aim)
    return Tabulated([nodes], values, held)
