"""Axes, labels and legends. matplotlib is imported on first use."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Figure
from .picture import Picture

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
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
        data=None if data is None else (convert(data[0]), data[1], data[2]),
        mark=None if mark is None else pd.Series(convert(mark), dtype=object),
    )


def text(label: str) -> str:
    """Keep a name out of matplotlib's maths mode."""
    return label.replace("$", r"\$")


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib: install it, or npqr's extra 'plot'.") from None
    return plt


def panels(
    ax: Any, count: int, across: int | None = None, **options: Any
) -> tuple[Figure, list[Any]]:
    """The figure, and axes for each panel; a single given one serves them all."""
    if ax is not None:
        given = list(np.ravel(ax))
        if not all(hasattr(one, "plot") for one in given) or len(given) not in (1, count):
            raise ValueError(f"ax must be one matplotlib Axes, or {count}: one for each panel.")
        return given[0].figure, given * (count // len(given))
    if count > MOST_PANELS:
        raise ValueError(
            f"The plot would have {count} panels; the limit is {MOST_PANELS}. Plot one level, or "
            "pass a grid= with fewer cells."
        )
    across = across or (
        count if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4
    )
    down = -(-count // across)
    size = (6.8, 4.6) if count == 1 else (max(3.4 * across, 6.8) + 0.4, 3.0 * down + 1.0)
    figure, made = pyplot().subplots(
        down, across, figsize=size, squeeze=False, layout="constrained", **options
    )
    for spare in made.flat[count:]:
        spare.remove()
    return figure, list(made.flat[:count])


def label_axes(panel: Any, x: str, y: str, title: str, own: bool) -> None:
    panel.set(xlabel=text(x), ylabel=text(y))
    panel.spines[["top", "right"]].set_visible(False)
    if title:
        panel.set_title(text(title), fontsize="medium")
    if own and not panel.get_subplotspec().is_first_col():
        panel.set_ylabel("")
    panel.tick_params(labelbottom=True)
    if hasattr(locator := panel.xaxis.get_major_locator(), "viewlim_to_dt"):
        from matplotlib.dates import ConciseDateFormatter

        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator, locator.tz))


def add_legend(figure: Figure, axes: list[Any], entries: dict[str, Any], own: bool) -> None:
    # The space keeps a name that starts with an underscore from being hidden.
    labels = [" " * name.startswith("_") + text(name) for name in entries]
    options: dict[str, Any] = {"frameon": False, "fontsize": "small"}
    if own and (len(axes) > 1 or len(entries) > 6):
        figure.legend(
            list(entries.values()),
            labels,
            loc="outside lower center",
            ncols=min(len(labels), 2 + len(axes) // 2, 4),
            **options,
        )
    else:
        axes[0].legend(list(entries.values()), labels, **options)
