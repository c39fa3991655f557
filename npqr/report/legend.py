"""Legends that leave the curves in view."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from .._types import Array, Figure

_STYLE: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 2.8}
_CORNERS = ("upper left", "upper right", "lower right", "lower left")


def place_below(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    """Under the panels, in as few rows as the figure's width allows."""
    for rows in range(1, len(labels) + 1):
        columns = -(-len(labels) // rows)
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns, **_STYLE)
        if columns == 1 or legend.get_window_extent().width < 0.96 * figure.bbox.width:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + 0.19 * rows)


def place_inside(panel: Any, handles: list[Any], labels: list[str]) -> None:
    """In the freest corner, with the y axis lengthened if the curves reach into it."""
    from matplotlib.font_manager import FontProperties

    style = _STYLE | {"frameon": True, "edgecolor": "none", "ncols": 1 + len(labels) // 8}
    letter = 0.56 * FontProperties(size="small").get_size_in_points() * panel.figure.dpi / 72
    fitting = max(int(panel.bbox.width / letter / style["ncols"]) - 9, 16)
    labels = [textwrap.fill(label, fitting, break_long_words=False) for label in labels]
    if panel.name != "rectilinear" or not panel.lines:  # a map fills every corner alike
        panel.legend(handles, labels, loc="upper left", **style)
        return
    limits = panel.get_ylim()  # this also settles the automatic limits
    x, y = _outlines(panel).T
    stretch = {}
    for corner in _CORNERS:
        box = panel.legend(handles, labels, loc=corner, **style).get_window_extent()
        box = box.transformed(panel.transAxes.inverted())
        under = y[(x >= box.x0) & (x <= box.x1)]
        reach, room = (under, box.y0) if "upper" in corner else (1 - under, 1 - box.y1)
        stretch[corner] = max(reach.max(initial=0) / max(room - 0.02, 0.3), 1.0)
    corner = min(stretch, key=stretch.__getitem__)
    panel.legend(handles, labels, loc=corner, **style).set_in_layout(False)
    if stretch[corner] > 1 and panel.get_autoscaley_on():
        scale = panel.yaxis.get_transform()
        low, high = scale.transform(np.array(limits))
        span = (high - low) * stretch[corner]
        ends = [low, low + span] if "upper" in corner else [high - span, high]
        panel.set_ylim(*scale.inverted().transform(np.array(ends)), auto=None)


def _outlines(panel: Any) -> Array:
    """Points along the lines and the bands' edges, as fractions of the panel."""
    from matplotlib.collections import LineCollection, PolyCollection

    paths = [line.get_path() for line in panel.lines if line.get_transform() is panel.transData]
    for drawn in panel.collections:
        if isinstance(drawn, PolyCollection | LineCollection):
            paths += drawn.get_paths()
    found = [np.empty((0, 2))]
    for path in paths:
        corners = (panel.transData - panel.transAxes).transform(path.vertices)
        found += [corners, *(corners[:-1] + s * np.diff(corners, axis=0) for s in np.arange(8) / 8)]
    points = np.vstack(found)
    return points[np.isfinite(points).all(axis=1)]
