"""The data behind a curve: a sample of the rows, or a summary of each bin."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..core.sample import weighted_quantiles
from .picture import Picture
from .slices import Slice

_PLOTTED_ROWS, _MOST_BINS = 4000, 20


def _rows_of(picture: Picture, cut: Slice, margin: float) -> Array:
    """The data's rows in a slice, over the curve's range and a margin."""
    data, name = picture.data, picture.axes[0]
    assert data is not None
    if not len(data.cell):
        return data.cell
    ends = picture.grid[name].iloc[cut.rows[[0, -1]]].tolist()
    # Rows at the ends may be off by a rounding error.
    extra = (ends[1] - ends[0]) * max(margin, 1e-9)
    inside = pd.Series(data.where[name]).between(ends[0] - extra, ends[1] + extra)
    inside &= data.cell == cut.cell
    if cut.near is not None:
        value, reach = cut.near
        gap = (pd.Series(data.where[picture.axes[1]]) - value).abs()
        exact = inside & (gap <= 1e-6 * reach)
        inside = exact if exact.sum() >= 100 else inside & (gap <= reach)
    return np.flatnonzero(inside)


def scatter(panel: Any, picture: Picture, cut: Slice, levels: list[int], colour: Any) -> None:
    """Draw the rows behind the curves. They may lengthen the y axis a little, and no more."""
    data, rows = picture.data, _rows_of(picture, cut, 0.05)
    assert data is not None
    if not len(rows):
        return
    most = _PLOTTED_ROWS // min(len(panel.figure.axes), 4)  # small panels fill up sooner
    if len(rows) > most:
        rows = np.random.default_rng(0).choice(rows, most, replace=False)
    x, y = pd.Series(data.where[picture.axes[0]]).iloc[rows], data.y[levels[len(levels) // 2]][rows]
    before = panel.dataLim.frozen()
    size, opacity = (11, 0.6) if len(y) < most / 8 else (5, 0.35)
    panel.scatter(x, y, s=size, color=colour, alpha=opacity, linewidths=0, zorder=0)
    panel.dataLim.set_points(before.get_points())
    drawn = np.array([values[levels][:, cut.rows] for values in picture.values.values()])
    drawn = drawn[np.isfinite(drawn)]
    if len(drawn):
        scale = panel.yaxis.get_transform()
        low, high = scale.transform(np.array([drawn.min(), drawn.max()]))
        bulk = scale.transform(np.quantile(y, [0.01, 0.99]))
        room = 0.4 * (high - low) or np.inf
        ends = scale.inverted().transform(np.clip(bulk, low - room, high + room))
        panel.update_datalim([(before.x0, end) for end in ends], updatex=False)


def binned(picture: Picture, cut: Slice, levels: list[int]) -> tuple[pd.Series, Array]:
    """Bins of about equal size: their mean positions, and their own value at each level."""
    data, rows = picture.data, _rows_of(picture, cut, 0.0)
    assert data is not None
    x = pd.Series(data.where[picture.axes[0]]).iloc[rows]
    if not len(rows):
        return x, np.empty((len(levels), 0))
    start = x.min()
    unit = x.max() - start
    share = ((x - start) / unit).to_numpy(float) if x.max() > start else np.zeros(len(x))
    tail = min(min(picture.levels[k], 1 - picture.levels[k]) for k in levels)
    count = int(np.clip(len(rows) * tail / 5, 1, _MOST_BINS))  # five rows beyond the level
    distinct, index, sizes = np.unique(share, return_inverse=True, return_counts=True)
    if len(distinct) > count:  # tied rows stay together
        index = ((np.cumsum(sizes) - sizes / 2) * count / len(rows)).astype(int)[index]
    w = np.ones(len(rows)) if data.weights is None else data.weights[rows]
    bins = [np.flatnonzero(index == k) for k in np.unique(index)]
    values = [
        [_summary(data.y[k][rows[b]], w[b], data.loss, picture.levels[k]) for b in bins]
        for k in levels
    ]
    centres = [start + unit * np.average(share[b], weights=w[b]) for b in bins]
    return pd.Series(centres), np.array(values)


def _summary(y: Array, w: Array, loss: str, q: float) -> float:
    if loss == "quantile":
        return float(weighted_quantiles(y, w, [q])[0])
    value = np.average(y, weights=w)
    for _ in range(100):  # Newton's method, which ends in a few steps
        value, last = np.average(y, weights=w * np.where(y > value, q, 1 - q)), value
        if value == last:
            break
    return float(value)
