"""Plots of single numbers: along the levels if there are several, else side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Figure
from . import canvas
from .canvas import INNER, OUTER, finish, label_axes, panels, text
from .edges import closed
from .options import Options
from .pen import Pen
from .picture import Picture, level_word

_LIMITS = ("lower", "upper", "outer_lower", "outer_upper")
_SHIFTS = (0.0, 0.2, -0.2, 0.4, -0.4, 0.1, -0.1)  # of each fit's whiskers from their term's row

_CHARACTER = 0.05  # its width, as a share of a small panel's


def draw_estimates(
    frame: pd.DataFrame,
    quantity: str,
    coverage: float,
    ax: Any = None,
    options: Mapping[str, Any] | None = None,
    along: str = "q",
) -> Figure:
    """A quantile-process plot, or a coefficient plot if there is no more than one level.

    `frame` has the columns term, estimate, lower and upper. It may have q, and outer_lower
    and outer_upper for a band that is simultaneous over all its rows. `along` names the axis of q.
    """
    share = canvas.percent(coverage)
    bands = f"{share} pointwise interval", f"{share} simultaneous band"
    chosen = Options.of(options, ax)
    chosen.refuse("these estimates are not a curve of a covariate", "region")
    return _draw({"estimate": frame}, quantity, bands, True, ax, chosen, along)


def draw_together(
    corridors: dict[str, pd.DataFrame],
    quantity: str,
    coverage: float,
    ax: Any,
    options: Mapping[str, Any],
    along: str,
) -> Figure:
    """Several corridors over the same levels, on one axes."""
    chosen = Options.of(options, ax)
    chosen.refuse("these estimates are not a curve of a covariate", "region")
    outer = {"lower": "outer_lower", "upper": "outer_upper"}
    frames = {name: band.rename(columns=outer).assign(term="") for name, band in corridors.items()}
    bands = "", f"{canvas.percent(coverage)} corridor of each"
    return _draw(frames, quantity, bands, True, ax, chosen, along)


def draw_levels(pictures: list[Picture], ax: Any, options: Options) -> Figure:
    """Pictures with no smoothing variable. Several are overlaid, with their corridors only."""
    first, frames = pictures[0], {}
    columns = {"estimate": "estimate", "outer_lower": "lower", "outer_upper": "upper"}
    if len(pictures) == 1:
        columns |= {"lower": "pointwise_lower", "upper": "pointwise_upper"}
    known, count = np.flatnonzero(first.cell >= 0), len(first.levels)
    where = {
        "term": [first.cell_names[cell] for cell in first.cell[known]] * count,
        "q": np.repeat(first.levels, len(known)),
    }
    for picture in pictures:
        values = {
            name: picture.values[own][:, known].ravel()
            for name, own in columns.items()
            if own in picture.values
        }
        name = ", ".join(filter(None, [picture.name, picture.level_names[0] * (count == 1)]))
        frames[name or "estimate"] = pd.DataFrame(where | values)
    share = canvas.percent(first.coverage or 0)
    bands = f"{share} pointwise interval", f"{share} corridor, {first.scope}"
    along = level_word(first.level_names)
    options = replace(options, sharey=options.sharey is not False)  # cells have one unit
    return _draw(frames, first.quantity, bands, first.data is None, ax, options, along)


def _draw(
    frames: dict[str, pd.DataFrame],
    quantity: str,
    bands: tuple[str, str],
    zero: bool,
    ax: Any,
    options: Options,
    along: str,
) -> Figure:
    options.refuse("the plot has no covariate to place the data along", "points")
    first = next(iter(frames.values()))
    process = "q" in first and first["q"].nunique() > 1
    if not process:
        options.refuse("the vertical axis lists the terms", "logy")
    log = "logy" if process else "logx"
    values = [f[name] for f in frames.values() for name in ("estimate", *_LIMITS) if name in f]
    canvas.require_positive(options, log, "an estimate or its interval", values)
    drawing = partial(_draw_process, along=along) if process else _draw_coefficients
    figure, axes, pen, legend = drawing(frames, quantity, bands, ax, options)
    for panel in dict.fromkeys(axes) if zero and not getattr(options, log) else ():
        (panel.axhline if process else panel.axvline)(0, color="0.35", linewidth=0.8, zorder=1)
    return finish(figure, axes, pen, legend, ax is None, options)


def _ends(rows: pd.DataFrame, prefix: str) -> list[Array]:
    estimate = rows["estimate"].to_numpy(float)
    return [closed(rows[prefix + side].to_numpy(float), estimate) for side in ("lower", "upper")]


def _unbounded(rows: pd.DataFrame, prefix: str) -> Array:
    return np.isinf(rows[[prefix + "lower", prefix + "upper"]].to_numpy(float)).all(axis=1)


def _band_name(name: str, prefix: str, frames: dict[str, pd.DataFrame]) -> str:
    return name + " (unbounded)" * any(_unbounded(f, prefix).any() for f in frames.values())


def _spaced_labels(levels: Array) -> list[str]:
    """A label for each level, but for one that would run into the last."""
    labels, end = [], -np.inf
    for q, place in zip(levels, (levels - levels[0]) / np.ptp(levels), strict=True):
        text = f"{q:.3g}"
        fits = place - _CHARACTER * len(text) / 2 > end
        labels.append(text * bool(fits))
        end = place + _CHARACTER * len(text) / 2 if fits else end
    return labels


def _draw_process(
    frames: dict[str, pd.DataFrame],
    quantity: str,
    bands: tuple[str, str],
    ax: Any,
    options: Options,
    along: str,
) -> tuple[Figure, list[Any], Pen, dict[str, Any]]:
    first = next(iter(frames.values()))
    terms, levels = first["term"].unique(), np.unique(first["q"])
    fewer = "Name one with term=."
    figure, axes = panels(ax, len(terms), fewer=fewer, sharex=True, sharey=bool(options.sharey))
    overlaid = len(axes) > 1 and axes[0] is axes[-1]
    several = overlaid or len(frames) > 1
    pen = Pen(axes, options)
    legend: dict[str, Any] = {}
    layers = [("outer_", OUTER, bands[1]), ("", INNER, bands[0])]
    layers = [layer for layer in layers if layer[0] + "lower" in first]
    for place, (panel, term) in enumerate(zip(axes, terms, strict=True)):
        for which, (name, frame) in enumerate(frames.items()):
            rows = frame[frame["term"] == term].sort_values("q")
            number = which + overlaid * place * len(frames)
            look, marker = pen.style(number), pen.marker(number)
            if overlaid:
                name = f"{name}, {term}" if len(frames) > 1 else str(term)
            pen.curves[name] = panel.plot(
                rows["q"],
                rows["estimate"],
                marker=marker * (len(rows) < 25),
                markersize=3.5,
                **look,
            )[0]
            for prefix, opacity, _ in layers:
                whole, along_axis = _unbounded(rows, prefix), rows["q"].to_numpy(float)
                ends = [np.where(whole, np.nan, end) for end in _ends(rows, prefix)]
                shade = {"color": look["color"], "alpha": opacity, "lw": 0}
                panel.fill_between(along_axis, *ends, **shade)
                if whole.any():  # from one neighbour to the other, so that a lone point shows
                    beside = whole | np.r_[whole[1:], False] | np.r_[False, whole[:-1]]
                    height = panel.get_xaxis_transform()
                    panel.fill_between(along_axis, 0, 1, where=beside, transform=height, **shade)
                for end in ends if several else ():
                    panel.plot(rows["q"], end, linewidth=0.5, **look)
        label_axes(panel, along, quantity, "" if overlaid else str(term), ax is None)
        if len(levels) <= 5 and np.diff(levels).min() > 0.12 * np.ptp(levels):
            panel.set_xticks(levels, _spaced_labels(levels))
    for prefix, _, name in reversed(layers):
        key = canvas.shade(pen.key_colour(not several), inner=not prefix)
        legend[_band_name(name, prefix, frames)] = key
    return figure, axes, pen, legend


def _term_rows(pen: Pen, terms: list[str]) -> Array:
    """Each term's row: that which an earlier plot on the axes gave it, or else a new one."""
    earlier = pen.earlier[-1].terms if pen.earlier else []
    pen.trace.terms = list(earlier)
    rows = []
    for term in terms:
        if term in earlier:
            rows.append(earlier.index(term))
        else:
            rows.append(len(pen.trace.terms))
            pen.trace.terms.append(term)
    return np.array(rows)


def _draw_coefficients(
    frames: dict[str, pd.DataFrame],
    quantity: str,
    bands: tuple[str, str],
    ax: Any,
    options: Options,
) -> tuple[Figure, list[Any], Pen, dict[str, Any]]:
    from matplotlib.lines import Line2D

    first = next(iter(frames.values()))
    figure, axes = panels(ax, 1)
    if ax is None:
        figure.set_figheight(min(1.2 + 0.32 * len(first) * len(frames), 40))
    panel = axes[0]
    pen = Pen(axes, options)
    legend: dict[str, Any] = {}
    rows = _term_rows(pen, [str(term) for term in first["term"]])
    rows = rows + _SHIFTS[len(pen.earlier) % len(_SHIFTS)]
    layers = [("", 2.4, bands[0]), ("outer_", 0.9, bands[1])]
    layers = [layer for layer in layers if layer[0] + "lower" in first]
    for number, (name, frame) in enumerate(frames.items()):
        place = rows + 0.6 * ((number + 0.5) / len(frames) - 0.5)
        colour, marker = pen.style(number)["color"], pen.marker(number)
        pen.curves[name] = panel.plot(
            frame["estimate"], place, marker, color=colour, markerfacecolor="white", zorder=3
        )[0]
        for prefix, width, _ in layers:
            panel.hlines(place, *_ends(frame, prefix), color=colour, linewidth=width)
            for row in place[_unbounded(frame, prefix)]:
                panel.axhline(row, color=colour, linewidth=width)
    for prefix, width, name in layers:
        key = Line2D([], [], color=pen.key_colour(len(frames) == 1), lw=width)
        legend[_band_name(name, prefix, frames)] = key
    terms = pen.trace.terms
    panel.set_yticks(range(len(terms)), [text(term) for term in terms])
    panel.yaxis.set_inverted(True)
    panel.set_ylim(len(terms) - 0.5, -0.5, auto=None)
    panel.tick_params(axis="y", length=0)
    label_axes(panel, quantity, "", "", ax is None)
    return figure, axes, pen, legend
