"""Plots of curves and corridors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Figure
from .canvas import COLOURS, add_legend, in_days, label_axes, panels, pyplot
from .maps import draw_map, draw_surface
from .picture import Picture

KINDS = ("curve", "panels", "surface", "map")


def draw(picture: Picture, ax: Any = None, kind: str | None = None) -> Figure:
    if kind not in (None, *KINDS):
        raise ValueError(f"kind={kind!r} is not one of {', '.join(map(repr, KINDS))}.")
    if kind in ("surface", "map"):
        return (draw_surface if kind == "surface" else draw_map)(in_days(picture), ax)
    effect = picture.data is None and "lower" in picture.values  # slopes and effects overlap
    return draw_curves([picture], ax, kind == "panels" or (kind is None and effect))


def _number(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def _slices(picture: Picture) -> Iterator[tuple[int, str, Array, Array | None]]:
    """Each panel's cell, title, grid rows and data rows.

    The second variable is cut at three values, and any others at one.
    """
    for cell in np.unique(picture.cell[picture.cell >= 0]):
        rows, title = np.flatnonzero(picture.cell == cell), [picture.cell_names[cell]]
        for name in picture.axes[2:]:
            column = picture.grid[name].iloc[rows]
            value = column.sort_values().iloc[len(rows) // 2]
            if picture.mark is not None and (column == picture.mark[name]).any():
                value = picture.mark[name]
            rows, title = rows[(column == value).to_numpy()], [*title, f"{name} = {_number(value)}"]
        near = None if picture.data is None or len(picture.axes) > 2 else picture.data[2] == cell
        if len(picture.axes) < 2:
            yield cell, title[0], rows, near
            continue
        name = picture.axes[1]
        column = picture.grid[name].iloc[rows]
        ordered = column.sort_values()
        values = ordered.iloc[[int(s * len(rows)) for s in (0.2, 0.5, 0.8)]].tolist()
        if picture.mark is not None and (column == picture.mark[name]).any():
            marked = picture.mark[name]
            values[int(np.argmin([abs(v - marked) for v in values]))] = marked
        for value in dict.fromkeys(values):
            close = None
            if near is not None and picture.data is not None:
                gap = (pd.Series(picture.data[0][name]) - value).abs()
                close = near & (gap <= (ordered.iloc[-1] - ordered.iloc[0]) * 0.1).to_numpy()
            label = ", ".join(filter(None, [title[0], f"{name} = {_number(value)}", *title[1:]]))
            yield cell, label, rows[(column == value).to_numpy()], close


def _band(ax: Any, x: Any, values: dict[str, Array], colour: Any, pointwise: bool) -> None:
    """Shade both bands; a one-sided band is shaded from its limit to the estimate."""
    for prefix, opacity in (("", 0.2), ("pointwise_", 0.25))[: 1 + pointwise]:
        ends = [
            np.where(np.isinf(v), values["estimate"], v)
            for v in (values[prefix + "lower"], values[prefix + "upper"])
        ]
        ax.fill_between(x, *ends, color=colour, alpha=opacity, linewidth=0)


def _with_gaps(x: pd.Series, values: dict[str, Array]) -> tuple[pd.Series, dict[str, Array]]:
    """Break the lines where grid points were left out."""
    steps = np.diff((x - x.iloc[0]).to_numpy().astype(float))
    typical = np.maximum(np.r_[steps[1:], 0], np.r_[0, steps[:-1]]) if len(steps) > 20 else steps
    at = np.flatnonzero(steps > 3.5 * typical) + 1
    order = np.insert(np.arange(len(x)), at, at)
    return x.iloc[order], {name: np.insert(value, at, np.nan) for name, value in values.items()}


def draw_curves(pictures: list[Picture], ax: Any = None, by_level: bool = False) -> Figure:
    """Curves with their bands; pictures on the same grid are overlaid."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    pictures = list(map(in_days, pictures))
    first = pictures[0]
    if not first.axes:
        return _draw_levels(pictures, ax)
    cuts, count = list(_slices(first)), len(first.levels)
    groups = [[k] for k in range(count)] if by_level else [list(range(count))]
    across = len(cuts) if len(groups) > 1 and 1 < len(cuts) <= 4 else None
    figure, axes = panels(ax, len(cuts) * len(groups), across, sharex=True, sharey=True)
    overlaid = len(axes) > 1 and axes[0] is axes[-1]
    pointwise = len(pictures) == 1 and len(groups[0]) == 1 and not overlaid
    legend: dict[str, Any] = {}
    for number, (panel, (levels, (_, title, rows, near))) in enumerate(
        zip(axes, ((g, c) for g in groups for c in cuts), strict=True)
    ):
        rows = rows[np.argsort(first.grid[first.axes[0]].iloc[rows].to_numpy(), kind="stable")]
        title = ", ".join(
            filter(None, [first.level_names[levels[0]] if len(groups) > 1 else "", title])
        )
        for which, picture in enumerate(pictures):
            for k in levels:
                colour: Any = COLOURS[(which + overlaid * number * len(pictures)) % len(COLOURS)]
                if len(levels) > 1 and len(pictures) == 1 and not overlaid:
                    colour = pyplot().get_cmap("viridis")(0.85 * k / (count - 1))
                x, values = _with_gaps(
                    first.grid[first.axes[0]].iloc[rows],
                    {n: v[k, rows] for n, v in picture.values.items()},
                )
                if "lower" in values:
                    _band(panel, x, values, colour, pointwise)
                marker = "o" if len(rows) == 1 else ""
                panel.plot(x, values["estimate"], color=colour, linewidth=1.6, marker=marker)
                if "null" in values:
                    legend["null model"] = panel.plot(x, values["null"], "--", color=COLOURS[1])[0]
                if _holds_mark(picture, k, rows) and picture.mark is not None:
                    legend["largest departure"] = panel.axvline(
                        picture.mark[first.axes[0]], color="0.2", linestyle=":"
                    )
                level = picture.level_names[k] if len(groups) == 1 else ""
                name = (
                    ", ".join(filter(None, [picture.name, level, title * overlaid])) or "estimate"
                )
                legend[name] = Line2D([], [], color=colour)
        if near is not None and len(pictures) == 1:
            _scatter(panel, first, near)
        elif first.data is None:
            panel.axhline(0, color="0.35", linewidth=0.8, zorder=1)
        label_axes(panel, first.axes[0], first.quantity, "" if overlaid else title, ax is None)
    if first.coverage is not None:
        share, shade = f"{100 * first.coverage:.4g}%", COLOURS[0] if pointwise else "0.4"
        legend[f"{share} corridor, {first.scope}"] = Patch(color=shade, alpha=0.2, linewidth=0)
        if pointwise:
            legend[f"{share} pointwise interval"] = Patch(color=shade, alpha=0.4, linewidth=0)
    add_legend(figure, axes, legend, ax is None)
    return figure


def _holds_mark(picture: Picture, level: int, rows: Array) -> bool:
    mark = picture.mark
    if mark is None or (picture.many and mark.iloc[-1] != picture.levels[level]):
        return False
    where = mark.to_numpy()[: picture.grid.shape[1]]
    return bool((picture.grid.iloc[rows].to_numpy(object) == where).all(axis=1).any())


def draw_null(draws: Array, statistic: float, title: str, ax: Any) -> Figure:
    """A statistic against its law under the null."""
    figure, axes = panels(ax, 1)
    if len(draws):
        law = axes[0].hist(draws, bins=40, density=True, color=COLOURS[0], alpha=0.5)[2][0]
    else:
        x = np.linspace(-4, 4, 201)
        law = axes[0].plot(x, np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi), color=COLOURS[0])[0]
    entries = {"under the null": law, "observed": axes[0].axvline(statistic, color=COLOURS[1])}
    label_axes(axes[0], "statistic", "density", title, ax is None)
    add_legend(figure, axes, entries, ax is None)
    return figure


def _scatter(panel: Any, picture: Picture, near: Array) -> None:
    """The rows inside the grid's range, less outliers that would flatten the curves."""
    assert picture.data is not None
    (where, y, _), name = picture.data, picture.axes[0]
    x, ends = pd.Series(where[name]), picture.grid[name]
    margin = (ends.max() - ends.min()) * 0.04
    drawn = np.concatenate([value[np.isfinite(value)] for value in picture.values.values()])
    low, high = np.quantile(y, [0.02, 0.98])
    low, high = drawn.min(initial=low), drawn.max(initial=high)
    near = near & x.between(ends.min() - margin, ends.max() + margin).to_numpy()
    near &= np.abs(y - (low + high) / 2) <= high - low
    size, opacity = (11, 0.55) if len(y) < 1000 else (4, 0.3)
    panel.scatter(x[near], y[near], s=size, color="0.45", alpha=opacity, linewidths=0, zorder=0)


def _draw_levels(pictures: list[Picture], ax: Any) -> Figure:
    """With no smoothing variable, the level takes the horizontal axis."""
    first = pictures[0]
    figure, axes = panels(ax, len(first.grid), sharey=True)
    legend = {}
    for point, panel in enumerate(axes):
        for picture, colour in zip(pictures, COLOURS, strict=False):
            estimate = picture.values["estimate"][:, point]
            ends = [
                picture.values.get(n, picture.values["estimate"])[:, point]
                for n in ("lower", "upper")
            ]
            errors = np.nan_to_num(np.abs(np.array(ends) - estimate), posinf=0)
            name = picture.name or "estimate"
            if picture.coverage is not None:
                name += f" with {100 * picture.coverage:.4g}% corridor, {picture.scope}"
            legend[name] = panel.errorbar(
                first.levels, estimate, errors, fmt="o-", color=colour, capsize=3
            )
        panel.axhline(0, color="0.35", linewidth=0.8)
        label_axes(
            panel, "level q", first.quantity, first.cell_names[first.cell[point]], ax is None
        )
    add_legend(figure, axes, legend, ax is None)
    return figure
