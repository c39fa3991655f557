"""Plots of curves and corridors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._types import Array, Figure
from . import canvas, points
from .canvas import INNER, OUTER, finish, in_days, label_axes, panels
from .edges import drawn_limits
from .maps import draw_map, draw_sheet, draw_surface
from .options import Options
from .pen import COLOURS, DASHES, Pen
from .picture import Picture
from .process import draw_levels
from .region import cropped
from .slices import Slice, holds_mark, slices, with_gaps

KINDS = ("curve", "panels", "surface", "map")


def draw(
    picture: Picture,
    ax: Any = None,
    kind: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Figure:
    if kind not in (None, *KINDS):
        raise ValueError(f"kind={kind!r} is not one of {', '.join(map(repr, KINDS))}.")
    if kind in ("surface", "map"):
        drawing = draw_surface if kind == "surface" else draw_map
        chosen = Options.of(options, ax)
        shown = cropped(picture, chosen.region)
        if any(shown.grid[name].nunique() < 2 for name in chosen.region or ()):
            raise ValueError(f"region={chosen.region!r} leaves one line of the grid; widen it.")
        return drawing(in_days(shown), ax, chosen)
    effect = picture.data is None and "lower" in picture.values  # slopes and effects overlap
    return draw_curves([picture], ax, kind == "panels" or (kind is None and effect), options)


def draw_curves(
    pictures: list[Picture],
    ax: Any = None,
    by_level: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Figure:
    """Curves with their bands; pictures on the same grid are overlaid."""
    chosen = Options.of(options, ax)
    pictures = [in_days(cropped(picture, chosen.region)) for picture in pictures]
    first = pictures[0]
    if not first.axes:
        return draw_levels(pictures, ax, chosen)
    require_drawable(pictures, chosen)
    cuts, count = list(slices(first)), len(first.levels)
    groups = [[k] for k in range(count)] if by_level else [list(range(count))]
    across = len(cuts) if len(groups) > 1 and 1 < len(cuts) <= 4 else None
    sharey = chosen.sharey is not False
    figure, axes = panels(ax, len(cuts) * len(groups), across, sharex=True, sharey=sharey)
    overlaid = len(axes) > 1 and axes[0] is axes[-1]
    pen = Pen(axes, chosen)
    for number, (panel, (levels, cut)) in enumerate(
        zip(axes, ((g, c) for g in groups for c in cuts), strict=True)
    ):
        level = first.level_names[levels[0]] if len(groups) > 1 else ""
        title = ", ".join(filter(None, [level, cut.title]))
        among = (number, title) if overlaid else None
        draw_panel(panel, pen, pictures, cut, levels, chosen, among)
        label_axes(panel, first.axes[0], first.quantity, "" if overlaid else title, ax is None)
    alone = len(pictures) == 1 and len(groups[0]) == 1 and not overlaid
    common = keys(pen, first, first.scope, alone, chosen)
    return finish(figure, axes, pen, common, ax is None, chosen)


def draw_components(
    pictures: list[Picture], ax: Any = None, options: Mapping[str, Any] | None = None
) -> Figure:
    """Curves and surfaces of different variables, side by side."""
    chosen, pictures = Options.of(options, ax), list(map(in_days, pictures))
    require_drawable(pictures, chosen)
    if len(pictures) > 1:
        chosen.refuse("each panel has its own variable; label the figure's axes", "xlabel")
    fewer = "Plot each component(term) by itself."
    figure, axes = panels(ax, len(pictures), fewer=fewer, sharey=bool(chosen.sharey))
    pen = Pen(axes, chosen)
    for panel, picture in zip(axes, pictures, strict=True):
        if len(picture.axes) > 1:
            draw_sheet(panel, picture)
            continue
        cuts, levels = list(slices(picture)), list(range(len(picture.levels)))
        own = pen if len(cuts) == 1 else Pen([panel], chosen)
        for number, cut in enumerate(cuts):
            among = (number, cut.title) if len(cuts) > 1 else None
            draw_panel(panel, own, [picture], cut, levels, chosen, among)
        if len(cuts) > 1 and chosen.legend:
            panel.legend(own.curves.values(), map(canvas.text, own.curves), fontsize="x-small")
        label_axes(panel, picture.axes[0], picture.quantity, "", False)
    shown = max(pictures, key=lambda picture: (picture.coverage is not None, len(picture.levels)))
    scope = "simultaneous over each panel's variable" if len(axes) > 1 else shown.scope
    scope += " and q" * (len(axes) > 1 and len(shown.levels) > 1)
    common = keys(pen, shown, scope, len(shown.levels) == 1, chosen)
    return finish(figure, axes, pen, common, ax is None, chosen)


def require_drawable(pictures: list[Picture], options: Options) -> None:
    for picture in pictures:
        if picture.data is None:
            options.refuse(f"the data are not observations of the {picture.quantity}", "points")
        elif not len(picture.data.cell):
            options.refuse("results from a Dask DataFrame hold no rows", "points")
        if len(picture.axes) > 2:
            options.refuse("few rows lie near a slice of three or more variables", "points")
        name = picture.axes[0]
        canvas.require_positive(options, "logx", name, [picture.grid[name]])
        what = "the curve or its band" if "lower" in picture.values else "the curve"
        canvas.require_positive(options, "logy", what, picture.values.values())


def draw_panel(
    panel: Any,
    pen: Pen,
    pictures: list[Picture],
    cut: Slice,
    levels: list[int],
    options: Options,
    among: tuple[int, str] | None = None,
) -> None:
    """Draw a slice; the pen keeps its keys. `among` numbers and names it on axes that it shares."""
    from matplotlib.lines import Line2D

    canvas.set_scales(panel, options)
    first = pictures[0]
    several = len(pictures) > 1 or among is not None
    place, title = among or (0, "")
    for which, picture in enumerate(pictures):
        number = which + place * len(pictures)
        bins = points.binned(picture, cut, levels) if options.points == "binned" else None
        for j, k in enumerate(levels):
            look = pen.style(number) if several else pen.level_style(picture.levels, levels, k)
            if several and len(levels) > 1:
                look["linestyle"] = DASHES[j % len(DASHES)]
                look["linewidth"] = (1.8, 0.9, 2.7)[number % 3]
            x, values = with_gaps(
                first.grid[first.axes[0]].iloc[cut.rows],
                {name: value[k, cut.rows] for name, value in picture.values.items()},
            )
            look = {"linewidth": 1.5, "marker": "o" if len(x) == 1 else ""} | look
            panel.plot(x, values["estimate"], **look)
            if "lower" in values:
                reference = values.get("null", 0.0 if picture.data is None else np.nan)
                limits = drawn_limits(x, values, reference, options.logx, options.logy)
                _band(panel, x, limits, look, not several and len(levels) == 1, several)
                if (whole := _unbounded(values)).any():
                    shade = {"color": look["color"], "alpha": OUTER, "linewidth": 0}
                    height = panel.get_xaxis_transform()
                    panel.fill_between(x, 0, 1, where=whole, transform=height, **shade)
            if "null" in values:
                null = _null_style(pen, look, len(levels) > 1)
                pen.guides["null model"] = panel.plot(x, values["null"], **null)[0]
            if "found" in values and not np.isnan(values["found"]).all():
                stripe: dict[str, Any] = {
                    "color": "darkorange",
                    "linewidth": 7,
                    "alpha": 0.6,
                    "zorder": 1.9,
                }
                pen.guides["finding"] = panel.plot(x, values["found"], **stripe)[0]
            if holds_mark(picture, k, cut.rows) and picture.mark is not None:
                colour = look["color"] if pen.one_colour else "0.2"
                pen.guides["largest departure"] = panel.axvline(
                    picture.mark[first.axes[0]], color=colour, linestyle=":", linewidth=1
                )
            if bins is not None:
                canvas.require_positive(options, "logy", "a binned point", [bins[1][j]])
                marker = pen.marker(number if several else j)
                dots = {"marker": marker, "markersize": 4, "markerfacecolor": "white"}
                panel.plot(bins[0], bins[1][j], linestyle="", color=look["color"], **dots)
                look |= dots if several or len(levels) > 1 or pen.one_colour else {}
            level = picture.level_names[k] if len(levels) == len(picture.levels) else ""
            name = ", ".join(filter(None, [picture.name, level, title])) or "estimate"
            pen.curves[name] = Line2D([], [], **look)
    by_default = options.points is None and len(pictures) == 1 and len(first.axes) < 3
    if first.data is None:
        if not options.logy:
            panel.axhline(0, color="0.35", linewidth=0.8, zorder=1)
    elif options.points is True or by_default:
        for which, picture in enumerate(pictures):
            colour = "0.55"
            if several or pen.one_colour:
                colour = pen.style(which + place * len(pictures))["color"]
            points.scatter(panel, picture, cut, levels, colour)


def _null_style(pen: Pen, curve: dict[str, Any], fan: bool) -> dict[str, Any]:
    """A null has a colour of its own, unless colours tell the fits apart."""
    if pen.one_colour:
        return {"color": curve["color"], "linestyle": "-", "linewidth": 0.7}
    if fan:
        return pen.style(1) | {"linestyle": "-", "linewidth": 0.8}
    return pen.style(1)


def keys(pen: Pen, picture: Picture, scope: str, alone: bool, options: Options) -> dict[str, Any]:
    """The legend's entries for the bins and bands, of a curve `alone` in its panel or not."""
    from matplotlib.lines import Line2D

    colour = pen.key_colour(alone)
    found: dict[str, Any] = {}
    if options.points == "binned" and picture.data is not None:
        found[f"{picture.data.loss} of each bin"] = Line2D(
            [], [], color=colour, linestyle="", marker="o", markersize=4, markerfacecolor="white"
        )
    if picture.coverage is not None:
        share = canvas.percent(picture.coverage)
        scope += " (unbounded)" * bool(_unbounded(picture.values).any())
        found[f"{share} corridor, {scope}"] = canvas.shade(colour)
        if alone:
            found[f"{share} pointwise interval"] = canvas.shade(colour, inner=True)
    return found


def _unbounded(values: Mapping[str, Array]) -> Array:
    return np.isinf(values["lower"]) & np.isinf(values["upper"])


def _band(
    panel: Any, x: Any, limits: dict[str, Array], look: dict[str, Any], inner: bool, outline: bool
) -> None:
    for prefix, opacity in (("", OUTER), ("pointwise_", INNER))[: 1 + inner]:
        ends = [limits[prefix + side] for side in ("lower", "upper")]
        panel.fill_between(x, *ends, color=look["color"], alpha=opacity, linewidth=0)
        for end in ends if outline else ():  # overlapping shades are alike in grey
            panel.plot(x, end, **look | {"linewidth": 0.5, "marker": ""})


def draw_null(
    draws: Array, statistic: float, title: str, ax: Any, options: Mapping[str, Any] | None = None
) -> Figure:
    """A statistic against its law under the null."""
    chosen = Options.of(options, ax)
    chosen.refuse("this test has no covariate to draw", "region")
    why = "this test's plot is a histogram of its statistic"
    chosen.refuse(why, "points", "logx", "logy", "label", "color")
    figure, axes = panels(ax, 1)
    if len(draws):
        law = axes[0].hist(draws, bins=40, density=True, color=COLOURS[0], alpha=0.4)[2][0]
    else:
        x = np.linspace(-4, 4, 201)
        law = axes[0].plot(x, np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi), color=COLOURS[0])[0]
    observed = axes[0].axvline(statistic, color=COLOURS[1], linestyle=DASHES[1])
    entries = {"under the null": law, "observed": observed}
    label_axes(axes[0], "statistic", "density", title if chosen.title is None else "", ax is None)
    return finish(figure, axes, Pen(axes, chosen), entries, ax is None, chosen)
