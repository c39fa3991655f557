"""Points of a model, described in the data's own terms."""

import re

from ..data.design import Points
from ..data.grid import axes, shown
from ..estimands.curves import CurveEstimand
from ..formulas import columns
from ..formulas.formula import label
from ..report.picture import Layout, Observed


def _observed(fit: CurveEstimand) -> Observed | None:
    if not fit.of_response:
        return None
    design, y = fit.design, [fit.observed(k) for k in range(len(fit.losses))]
    if design.counts is not None:  # its rows are bins, which must not pass for data
        return Observed(
            {axis.name: design.y[:0] for axis in axes(design)}, y, design.cell[:0], None, ""
        )
    where = {}
    for k, axis in enumerate(axes(design)):
        if axis.name == design.expressions[k].name:
            origin = design.variables[k].origin
            values = design.x[:, k] + origin if origin else design.x[:, k]
        else:  # the column of which the variable is a function
            values = columns.numbers(design.frame[axis.name], axis.name)
        where[axis.name] = columns.from_numbers(values, axis.kind)
    return Observed(where, y, design.cell, design.weights, fit.losses[0].name)


def _bare(name: str) -> str:
    """A reader knows "union=1", not the formula's "C(union)=1"."""
    return re.sub(r"(^|, )C\((\w+)\)(?==|$)", r"\1\2", name)


def layout_of(
    fit: CurveEstimand, points: Points, slope_in: str | None = None, with_data: bool = True
) -> Layout:
    design, found = fit.design, axes(fit.design)
    grid = points.frame.reset_index(drop=True)
    for k, axis in enumerate(found):
        if axis.name not in grid or grid[axis.name].dtype == object:
            grid[axis.name] = shown(axis, points.x[:, k])
    names, quantity = fit.level_names, fit.quantity
    return Layout(
        grid=grid,
        axes=[a.name for a in found],
        cell=points.cell,
        cell_names=[_bare(name) for name in design.cell_names],
        factors=[_bare(label(f.code)) for f in design.factors],
        levels=[loss.q for loss in fit.losses],
        level_names=names,
        many=fit.many,
        quantity=quantity if slope_in is None else f"slope of {quantity} in {slope_in}",
        data=_observed(fit) if with_data and slope_in is None else None,
    )
