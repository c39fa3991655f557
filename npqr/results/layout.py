"""Points of a model, described in the data's own terms."""

import numpy as np

from .._types import Array
from ..data.design import Points
from ..data.formula import label
from ..data.grid import axes, shown
from ..estimands.adaptive import Adaptive
from ..estimands.base import Estimand, Fit
from ..report.picture import Layout

_PLOTTED_ROWS = 4000


def _plotted_response(fit: Estimand | Adaptive) -> Array | None:
    """The data that a curve runs through, moved to the controls' means."""
    if isinstance(fit, Fit):
        return fit.design.y - fit.controls(len(fit.surfaces) // 2).at_rows()
    return fit.design.y if isinstance(fit, Adaptive) or fit.of_response else None


def layout_of(fit: Estimand | Adaptive, points: Points, slope_in: str | None = None) -> Layout:
    design, found = fit.design, axes(fit.design)
    grid, data = points.frame.reset_index(drop=True), None
    for k, axis in enumerate(found):
        if axis.name not in grid or grid[axis.name].dtype == object:
            grid[axis.name] = shown(axis, points.x[:, k])
    if slope_in is None and (y := _plotted_response(fit)) is not None:
        rows = np.linspace(0, design.n - 1, min(design.n, _PLOTTED_ROWS)).astype(int)
        where = {a.name: shown(a, design.x[rows, k]) for k, a in enumerate(found)}
        data = where, y[rows], design.cell[rows]
    names, quantity = [fit.losses[0].words], design.response
    if isinstance(fit, Estimand):
        names, quantity = fit.level_names, fit.quantity
    return Layout(
        grid=grid,
        axes=[a.name for a in found],
        cell=points.cell,
        cell_names=design.cell_names,
        factors=[label(f.code) for f in design.factors],
        levels=[loss.q for loss in fit.losses],
        level_names=names,
        many=fit.many,
        quantity=quantity if slope_in is None else f"slope of {quantity} in {slope_in}",
        data=data,
    )
