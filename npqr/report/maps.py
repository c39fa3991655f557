"""Plots over two dimensions: coloured maps, and surfaces between two sheets."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Figure
from .canvas import finish, label_axes, panels, percent, require_positive, text
from .options import Options
from .pen import Pen
from .picture import Picture, level_word


def _sheets(picture: Picture) -> Iterator[tuple[str, Array, Array, dict[str, Array]]]:
    """For each panel: its title, the two axes' values, and the values on their product."""
    over_levels = len(picture.axes) == 1
    for cell in np.unique(picture.cell[picture.cell >= 0]):
        rows = np.flatnonzero(picture.cell == cell)
        across, x = pd.factorize(picture.grid[picture.axes[0]].iloc[rows], sort=True)
        if over_levels:
            values = {
                name: np.full((len(picture.levels), len(x)), np.nan) for name in picture.values
            }
            for name, sheet in values.items():
                sheet[:, across] = picture.values[name][:, rows]
            yield picture.cell_names[cell], x.to_numpy(), np.array(picture.levels), values
            continue
        up, y = pd.factorize(picture.grid[picture.axes[1]].iloc[rows], sort=True)
        for k in range(len(picture.levels)):
            values = {name: np.full((len(y), len(x)), np.nan) for name in picture.values}
            for name, sheet in values.items():
                sheet[up, across] = picture.values[name][k, rows]
            title = ", ".join(filter(None, [picture.level_names[k], picture.cell_names[cell]]))
            yield title, x.to_numpy(), y.to_numpy(), values


def _layout(
    picture: Picture, ax: Any, kind: str, **options: Any
) -> tuple[Any, list[Any], list[Any]]:
    if (
        len(picture.axes) + (kind == "map" and len(picture.axes) == 1 and len(picture.levels) > 1)
        != 2
    ):
        also = ", or one and several quantiles or expectiles" if kind == "map" else ""
        raise ValueError(f"kind={kind!r} needs two smoothing variables{also}.")
    sheets = list(_sheets(picture))
    if ax is not None and np.size(ax) != len(sheets):
        raise ValueError(f"kind={kind!r} has {len(sheets)} panels here; pass that many axes.")
    return *panels(ax, len(sheets), **options), sheets


def draw_map(picture: Picture, ax: Any, options: Options) -> Figure:
    from matplotlib.lines import Line2D
    from matplotlib.patheffects import withStroke

    options.refuse("a map has no axis for the response", "points")
    options.refuse("a map has no curve, and its colours show the estimate", "label", "color")
    for log, name in zip(("logx", "logy"), picture.axes, strict=False):
        require_positive(options, log, name, [picture.grid[name]])
    sharey = options.sharey is not False
    figure, axes, sheets = _layout(picture, ax, "map", sharex=True, sharey=sharey)
    low, high = (end(picture.values["estimate"]) for end in (np.nanmin, np.nanmax))
    # Zero is no landmark for a response that has one sign.
    marked = picture.coverage is not None and (picture.data is None or low <= 0 <= high)
    legend = {}
    for panel, (title, x, y, values) in zip(axes, sheets, strict=True):
        # Viridis lightens steadily; the two halves of a diverging scale are alike in grey.
        sheet = values["estimate"]
        mesh = panel.pcolormesh(
            x, y, sheet, shading="nearest", cmap="viridis", vmin=low, vmax=high, rasterized=True
        )
        if min(sheet.shape) > 4 and (sheet < 0).any() and (sheet > 0).any():
            zero = panel.contour(x, y, sheet, [0], linewidths=1.2, colors="black")
            zero.set_path_effects([withStroke(linewidth=2.4, foreground="white")])
            legend["the estimate is 0"] = Line2D([], [], color="black", linewidth=1.2)
        if marked:
            up, across = np.nonzero((values["lower"] > 0) | (values["upper"] < 0))
            panel.scatter(x[across], y[up], s=9, color="black", edgecolors="white", linewidths=0.4)
        if len(picture.axes) == 1 and len(y) < 12:
            panel.set_yticks(y)
        upward = [*picture.axes, level_word(picture.level_names)][1]
        label_axes(panel, picture.axes[0], upward, title, ax is None)
    figure.colorbar(mesh, ax=axes, label=text(picture.quantity), shrink=0.85)
    if marked and picture.coverage is not None:
        name = f"the {percent(picture.coverage)} corridor excludes 0 ({picture.scope})"
        legend[name] = Line2D([], [], color="black", marker=".", linestyle="")
    return finish(figure, axes, Pen(axes, options), legend, ax is None, options)


def draw_sheet(panel: Any, picture: Picture) -> None:
    """The estimate's first sheet, as one panel among others."""
    title, x, y, values = next(_sheets(picture))
    mesh = panel.pcolormesh(x, y, values["estimate"], shading="nearest", rasterized=True)
    panel.figure.colorbar(mesh, ax=panel, label=text(picture.quantity))
    label_axes(panel, picture.axes[0], picture.axes[1], title, False)


def draw_surface(picture: Picture, ax: Any, options: Options) -> Figure:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    options.refuse("kind='surface' does not offer it", "points", "logx", "logy", "sharey")
    figure, axes, sheets = _layout(picture, ax, "surface", subplot_kw={"projection": "3d"})
    if any(not hasattr(panel, "plot_surface") for panel in axes) or any(
        a.dtype.kind not in "fi" for a in sheets[0][1:3]
    ):
        raise ValueError(
            "kind='surface' needs axes with projection='3d' and no date variable; try kind='map'."
        )
    pen = Pen(axes, options)
    colour = pen.style()["color"]
    if pen.one_colour:
        pen.curves["estimate"] = Patch(color=colour, alpha=0.75, linewidth=0)
    wires = colour if pen.one_colour else "0.3"
    for panel, (title, x, y, values) in zip(axes, sheets, strict=True):
        mesh = np.meshgrid(x, y)
        panel.plot_surface(*mesh, values["estimate"], color=colour, alpha=0.75, linewidth=0)
        for name in ("lower", "upper"):
            if name in values and np.isfinite(values[name]).any():
                panel.plot_wireframe(
                    *mesh, values[name], color=wires, linewidth=0.4, rcount=14, ccount=14
                )
        panel.set(
            xlabel=text(picture.axes[0]),
            ylabel=text(picture.axes[1]),
            zlabel=text(picture.quantity),
        )
        panel.zaxis.labelpad = 10
        panel.set_title(text(title), fontsize="medium")
        panel.set_box_aspect(None, zoom=0.9)
    legend = {}
    if picture.coverage is not None:
        name = f"{percent(picture.coverage)} corridor, {picture.scope}"
        legend[name] = Line2D([], [], color="0.3", linewidth=0.6)
    return finish(figure, axes, pen, legend, ax is None, options)
