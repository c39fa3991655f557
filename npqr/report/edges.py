"""The edges of shaded bands, smoothed outwards. The corridor's own numbers never change."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import solve_banded

from .._types import Array

_FEWEST = 15  # on a coarser grid the corners are the curve's own
_BUDGET = 0.15  # how far an edge may move on average, as a share of the band's width


def closed(limit: Array, estimate: Array) -> Array:
    """A one-sided band is drawn from its limit to the estimate."""
    return np.where(np.isinf(limit), estimate, limit)


def drawn_limits(
    x: pd.Series, values: dict[str, Array], reference: Array | float, logx: bool, logy: bool
) -> dict[str, Array]:
    """Limits that hold the computed ones, and that exclude `reference` wherever those do."""
    place = np.log(x.to_numpy(float)) if logx else (x - x.iloc[0]).to_numpy().astype(float)
    scale, unscale = (np.log, np.exp) if logy else (np.positive, np.positive)
    floor = np.finfo(float).tiny if logy else -np.inf
    found: dict[str, Array] = {}
    for prefix in ("", "pointwise_")[: 1 + ("pointwise_lower" in values)]:
        ends = [closed(values[prefix + side], values["estimate"]) for side in ("lower", "upper")]
        width = np.abs(scale(ends[1]) - scale(ends[0]))
        for side, sign, limit in zip(("lower", "upper"), (-1, 1), ends, strict=True):
            drawn = own = sign * limit
            if not (np.isinf(values[prefix + side]).any() or _rests_on_atoms(limit)):
                clear = sign * reference - own
                most = np.where(clear > 0, own + 0.9 * clear, np.inf)
                y, ceiling = (sign * scale(np.maximum(sign * v, floor)) for v in (own, most))
                smooth = sign * unscale(sign * _smoothed(place, y, width, ceiling))
                drawn = np.clip(smooth, own, most)
            if prefix:  # the inner band stays inside the outer
                drawn = np.maximum(np.minimum(drawn, sign * found[side]), own)
            found[prefix + side] = sign * drawn
    return found


def _rests_on_atoms(limit: Array) -> bool:
    """Whether a limit is mostly flat, as on a count. Its steps are then true ones."""
    known = limit[~np.isnan(limit)]
    return len(known) < 2 or np.mean(np.abs(np.diff(known)) <= 1e-4 * np.ptp(known)) > 0.5


def _smoothed(x: Array, y: Array, width: Array, ceiling: Array) -> Array:
    """For each unbroken stretch, the stiffest envelope that stays close and under the ceiling."""
    out, known = y.copy(), np.flatnonzero(~np.isnan(width))
    for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        if len(run) < _FEWEST or not (np.diff(x[run]) > 0).all():
            continue
        for reach in min(len(run) / 30, 15) * 0.7 ** np.arange(12):
            envelope = _envelope(x[run], y[run], reach)
            close = (envelope - y[run]).sum() <= _BUDGET * width[run].sum()
            if close and np.mean(envelope > ceiling[run]) <= 0.04:  # a crossing moves a little
                out[run] = envelope
                break
    return out


def _envelope(x: Array, y: Array, reach: float) -> Array:
    """A smoothing spline over about `reach` points, held on or above every value.

    The penalty is on third differences, so lines and parabolas stay as they are.
    """
    n, fours = len(y), np.lib.stride_tricks.sliding_window_view((x - x[0]) / np.ptp(x), 4)
    change = 1 / (fours[:, :, None] - fours[:, None, :] + np.eye(4)).prod(axis=2)
    change *= reach**3 * 8 / np.abs(change).sum(axis=1, keepdims=True)  # 1, 3, 3, 1 if even
    penalty = np.zeros((7, n))
    for i, j in np.ndindex(4, 4):
        penalty[3 + i - j, j : n - 3 + j] += change[:, i] * change[:, j]
    centred, weights = y - y.mean(), np.ones(n)
    for _ in range(60):  # values that stick out pull much harder
        system = penalty.copy()
        system[3] += weights
        fitted = solve_banded((3, 3), system, weights * centred)
        weights, last = np.where(fitted < centred, 1e3, 1.0), weights
        if (weights == last).all():
            break
    return np.maximum(fitted + y.mean(), y)
