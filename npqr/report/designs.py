"""Plots of causal designs: the two sides of a cutoff, and two distributions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Figure
from . import canvas
from .canvas import finish, in_days, label_axes, panels
from .options import Options
from .pen import Pen
from .picture import Picture
from .plots import draw_panel, keys, require_drawable
from .region import cropped
from .slices import slices

_STEPS = 2000


def draw_sides(picture: Picture, cutoff: Any, ax: Any, options: Mapping[str, Any]) -> Figure:
    chosen = Options.of(options, ax)
    picture = in_days(cropped(picture, chosen.region))
    chosen = replace(chosen, points="binned") if chosen.points is None else chosen
    require_drawable([picture], chosen)
    (figure, axes), levels = panels(ax, 1), list(range(len(picture.levels)))
    pen = Pen(axes, chosen)
    for cut in slices(picture):
        draw_panel(axes[0], pen, [picture], cut, levels, chosen)
    common = keys(pen, picture, "", len(levels) == 1, chosen)
    place = cutoff / pd.Timedelta(days=1) if isinstance(cutoff, pd.Timedelta) else cutoff
    common["cutoff"] = axes[0].axvline(place, color="0.35", linewidth=0.8, zorder=1)
    label_axes(axes[0], picture.axes[0], picture.quantity, "", ax is None)
    return finish(figure, axes, pen, common, ax is None, chosen)


def draw_distributions(frame: pd.DataFrame, ax: Any, options: Mapping[str, Any]) -> Figure:
    """Distribution functions in columns, without the last 1% of a long tail."""
    chosen = Options.of(options, ax)
    chosen.refuse("the curves are the data's own distributions", "points", "logy", "region")
    canvas.require_positive(chosen, "logx", str(frame.index.name), [frame.index])
    figure, axes = panels(ax, 1)
    pen = Pen(axes, chosen)
    earlier_limits = axes[0].get_xlim() if pen.earlier else ()
    for number, (name, below) in enumerate(frame.items()):
        rows = np.searchsorted(below, np.linspace(0, 1, _STEPS) - 1e-12)
        rows = np.unique(np.r_[0, rows - 1, rows].clip(0, len(below) - 1))
        x, y = frame.index[np.r_[0, rows]], np.r_[0, below.iloc[rows]]
        pen.curves[str(name)] = axes[0].step(x, y, where="post", **pen.style(number))[0]
    bulk = frame.index[(frame.max(axis=1) >= 0.01) & (frame.min(axis=1).shift(fill_value=0) < 0.99)]
    if len(bulk) > 1 and not chosen.logx:
        margin = 0.05 * (bulk[-1] - bulk[0])
        ends = [bulk[0] - margin, bulk[-1] + margin, *earlier_limits]
        axes[0].set_xlim(min(ends), max(ends))
    label_axes(axes[0], str(frame.index.name), "share at or below, adjusted", "", ax is None)
    return finish(figure, axes, pen, {}, ax is None, chosen)


def draw_densities(frame: pd.DataFrame, ax: Any, options: Mapping[str, Any]) -> Figure:
    """Densities in columns."""
    chosen = Options.of(options, ax)
    chosen.refuse("the curves are the data's own densities", "points", "logx", "logy", "region")
    figure, axes = panels(ax, 1)
    pen = Pen(axes, chosen)
    for number, (name, height) in enumerate(frame.items()):
        pen.curves[str(name)] = axes[0].plot(frame.index, height, **pen.style(number))[0]
    axes[0].set_ylim(bottom=0, auto=None)
    label_axes(axes[0], str(frame.index.name), "density", "", ax is None)
    return finish(figure, axes, pen, {}, ax is None, chosen)
