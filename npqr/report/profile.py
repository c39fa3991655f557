"""An adaptive curve under the profile of its bandwidths."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Array, Figure
from .canvas import COLOURS, in_days, label_axes, pyplot
from .picture import Picture
from .plots import draw


def draw_profile(picture: Picture, bandwidths: Array, ax: Any) -> Figure:
    if len(picture.axes) > 1:
        return draw(picture, ax)
    picture = in_days(picture)
    if ax is None:
        layout = {"height_ratios": (1, 3), "layout": "constrained", "figsize": (6.8, 5.4)}
        ax = pyplot().subplots(2, sharex=True, **layout)[1]
    if np.size(ax) not in (1, 2):
        raise ValueError("ax must be one matplotlib Axes, or two: the profile's, then the curve's.")
    below = np.ravel(ax)[-1]
    figure = draw(picture, below)
    above = (
        np.ravel(ax)[0] if np.size(ax) == 2 else below.inset_axes((0, 1.03, 1, 0.22), sharex=below)
    )
    above.semilogy(picture.grid[picture.axes[0]], bandwidths, color=COLOURS[1])
    wide = np.nanmax(bandwidths) > 8 * np.nanmin(bandwidths)
    above.yaxis.get_major_locator().set_params(subs=(1, 3) if wide else (1, 1.5, 2, 3, 5, 7))
    above.yaxis.set_major_formatter("{x:g}")
    above.yaxis.set_minor_formatter("")
    label_axes(above, "", "bandwidth", "", False)
    above.tick_params(labelbottom=False)
    return figure
