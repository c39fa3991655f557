"""Axes, their scales and their labels. matplotlib is imported on first use."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Figure
from .legend import Keys, show_keys
from .options import Options
from .pen import Pen
from .picture import Picture

OUTER, INNER = 0.16, 0.24  # the opacities of the simultaneous band, and the pointwise one on it
MOST_PANELS = 48


def in_days(picture: Picture) -> Picture:
    """Time spans as days, since matplotlib would show them as raw ticks."""
    names = {n: f"{n} (days)" for n in picture.axes if picture.grid[n].dtype.kind == "m"}
    if not names:
        return picture

    def convert(values: Any) -> dict[str, Any]:
        day = pd.Timedelta(days=1)
        return {names.get(n, n): v / day if n in names else v for n, v in values.items()}

    data, mark = picture.data, picture.mark
    return replace(
        picture,
        grid=pd.DataFrame(convert(picture.grid)),
        axes=[names.get(n, n) for n in picture.axes],
        data=None if data is None else replace(data, where=convert(data.where)),
        mark=None if mark is None else pd.Series(convert(mark), dtype=object),
    )


def text(label: str) -> str:
    """Keep a name out of matplotlib's maths mode, and write np.log(y) as log(y)."""
    return re.sub(r"\b(np|numpy)\.(?=\w+\()", "", label).replace("$", r"\$")


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib: install it, or npqr's extra 'plot'.") from None
    return plt


def panels(
    ax: Any,
    count: int,
    across: int | None = None,
    fewer: str = "Pass a grid= with fewer cells, or plot fewer levels.",
    **options: Any,
) -> tuple[Figure, list[Any]]:
    """The figure or subfigure, and axes for each panel; a single given one serves them all."""
    if ax is not None:
        given = list(np.ravel(ax))
        if not all(hasattr(one, "plot") for one in given) or len(given) not in (1, count):
            raise ValueError(f"ax must be one matplotlib Axes, or {count}: one for each panel.")
        return given[0].figure, given * (count // len(given))
    if count > MOST_PANELS:
        raise ValueError(f"The plot would have {count} panels; the limit is {MOST_PANELS}. {fewer}")
    across = across or (
        count if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4
    )
    down = -(-count // across)
    size = (6.5, 4.0) if count == 1 else (max(2.6 * across + 0.4, 6.5), 2.4 * down + 0.6)
    figure, made = pyplot().subplots(
        down, across, figsize=size, squeeze=False, layout="constrained", **options
    )
    for spare in made.flat[count:]:
        spare.remove()
    return figure, list(made.flat[:count])


def label_axes(panel: Any, x: str, y: str, title: str, own: bool) -> None:
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.ticker import AutoLocator

    panel.set(xlabel=text(x), ylabel=text(y))
    panel.spines[["top", "right"]].set_visible(False)
    if title:
        panel.set_title(text(title), fontsize="medium")
    if own and not panel.get_subplotspec().is_first_col():
        panel.set_ylabel("")
    panel.tick_params(labelbottom=True)
    if hasattr(locator := panel.xaxis.get_major_locator(), "viewlim_to_dt"):
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator, locator.tz))
    elif isinstance(locator, AutoLocator):
        locator.set_params(steps=[1, 2, 5, 10])  # no ticks at 12.5 years of school


def percent(coverage: float) -> str:
    return f"{100 * coverage:.4g}%"


def shade(colour: Any, inner: bool = False) -> Any:
    """A band's key in a legend."""
    from matplotlib.patches import Patch

    return Patch(color=colour, alpha=1 - (1 - OUTER) * (1 - INNER * inner), linewidth=0)


def require_positive(options: Options, name: str, what: str, values: Iterable[Any]) -> None:
    """Refuse the log axis `name` if it would hide any of the values."""
    if not getattr(options, name):
        return
    for some in map(np.asarray, values):
        if some.dtype.kind not in "fiub":
            options.refuse(f"{what} is a date", name)
        if (low := some[np.isfinite(some)].min(initial=1)) <= 0:
            options.refuse(f"{what} reaches {low:.3g}, and a log axis needs values above 0", name)


def set_scales(panel: Any, options: Options) -> None:
    if options.logx:
        panel.set_xscale("log")
    if options.logy:
        panel.set_yscale("log")


def finish(
    figure: Figure, axes: list[Any], pen: Pen, common: dict[str, Any], own: bool, options: Options
) -> Figure:
    """Apply the scales, the user's labels and the legend. Those labels may hold maths.

    `common` holds the legend's keys that would serve another fit as well, such as a band's.
    """
    axes = list(dict.fromkeys(axes))
    for panel in axes:
        set_scales(panel, options)
    for panel in axes:
        if options.logx:
            plain_log_ticks(panel.xaxis, np.array(panel.get_xlim()))
        if options.logy:
            plain_log_ticks(panel.yaxis, np.array(panel.get_ylim()))
        if options.xlabel is not None:
            panel.set_xlabel(options.xlabel)
        if options.ylabel is not None and (panel.get_ylabel() or len(axes) == 1):
            panel.set_ylabel(options.ylabel)
    if options.title and len(axes) == 1:
        axes[0].set_title("\n".join(filter(None, [options.title, axes[0].get_title()])))
    elif options.title:
        figure.suptitle(options.title)
    pen.leave_trace(axes)
    if options.legend or options.label:
        show_keys(figure, axes, _keys(pen, common, options.label), own, options.legend)
    return figure.figure  # the whole figure, which a subfigure is not: only it can be saved


def plain_log_ticks(axis: Any, limits: Array, few: bool = False) -> None:
    """Ticks such as 0.5, 1, 2 and 5, in place of powers of ten."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    decades = abs(np.diff(np.log10(limits))[0])
    if decades > 7:
        return
    steps: tuple[float, ...] = (
        (1, 1.5, 2, 3, 5, 7) if decades < 1 else (1, 2, 5) if decades < 2.5 else (1,)
    )
    if few and 0.6 <= decades < 2.5:
        steps = (1, 2, 5) if decades < 1.3 else (1, 3)
    axis.set_major_locator(
        MaxNLocator(3 if few else 5) if decades < 0.6 else LogLocator(subs=steps)
    )
    axis.set_major_formatter("{x:.10g}")
    axis.set_minor_formatter(NullFormatter())


def _keys(pen: Pen, common: dict[str, Any], label: str | None) -> Keys:
    """A label replaces the name of a single curve, and goes before those of several."""

    def worded(name: str) -> str:
        if not label:
            return text(name)
        return label if list(pen.curves) == [name] else f"{label}, {text(name)}"

    return Keys(
        own={worded(name): handle for name, handle in (pen.curves | pen.guides).items()},
        common={text(name): handle for name, handle in common.items()},
        number=len(pen.earlier) + 1,
    )
