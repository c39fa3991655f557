"""Controls that involve the smoothing variables: what is left of them, and their slopes."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement, islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import NpqrWarning
from ..smoothing.sample import spread, thin
from . import columns

if TYPE_CHECKING:
    from .design import Design, Points

# Shares of a control's standard deviation that no smooth function of x explains.
_COVERED, _NEARLY_COVERED = 0.005, 0.05


def _smooth_functions(x: Array, origins: list[float]) -> Iterator[Array]:
    """Functions that a curve follows with ease, the plainest first."""
    unit = [(v - v.mean()) / (np.ptp(v) or 1.0) for v in x.T]
    for degree in (1, 2, 3):
        yield from (np.prod(t, axis=0) for t in combinations_with_replacement(unit, degree))
    for values, scaled, origin in zip(x.T, unit, origins, strict=True):
        whole = values + origin
        yield from (scaled**4, scaled**5)
        if whole.min() >= 0:
            yield np.sqrt(whole)
            yield from (np.log(whole), 1 / whole) if whole.min() > 0 else (np.log1p(whole),)


def _beyond_curves(design: Design) -> Array:
    """The controls, less the smooth function of x that is nearest to each in each cell."""
    net, origins = design.z.copy(), [v.origin for v in design.variables]
    for cell in np.unique(design.cell):
        rows = np.flatnonzero(design.cell == cell)
        x = design.x[rows, : len(origins)]
        # With few distinct points, enough functions would explain anything at all.
        room = max(len(np.unique(thin(design.x[rows]), axis=0)) // 2, len(origins))
        basis = np.column_stack([np.ones(len(rows)), *islice(_smooth_functions(x, origins), room)])
        basis /= np.maximum(np.abs(basis).max(axis=0), 1e-300)
        net[rows] -= basis @ np.linalg.lstsq(basis, net[rows], rcond=1e-11)[0]
    return net


def _new_parts(matrix: Array) -> Array:
    """The length of each column, less its projection on those before it."""
    found = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r")))
    return np.pad(found, (0, matrix.shape[1] - len(found)))


def check_controls(design: Design, whose: str = "") -> list[NpqrWarning]:
    """Refuse a control that the rows cannot tell from the curve, and warn of a near miss."""
    if "controls" not in design.memo:
        design.memo["controls"] = _checked(design, whose) if design.control_names else []
    return list(design.memo["controls"])


def _checked(design: Design, whose: str) -> list[NpqrWarning]:
    where, centred = f" in {whose}" * bool(whose), design.z - design.z[0]
    centred -= centred.mean(axis=0)
    own, sizes = _new_parts(centred), np.linalg.norm(centred, axis=0)
    notes = []
    for name, size, new, left in zip(
        design.control_names, sizes, own, _new_parts(_beyond_curves(design)), strict=True
    ):
        if new <= 1e-9 * size:
            cause = "is collinear with the other controls" if size else "does not vary"
            raise ValueError(
                f"The control {name!r} {cause}{where}, so its coefficient is unknown there. Drop "
                "it, or the rows of a category that only one group has."
            )
        terms = ", ".join(f"the smoothing variable {term!r}" for term in design.names)
        terms = " and ".join(filter(None, [terms, "the cells" * bool(design.factors)]))
        if left < _COVERED * new:
            raise ValueError(
                f"The control {name!r} is collinear with the formula's own terms{where}: alone or "
                f"with the other controls, it is a smooth function of {terms}, so the curve "
                "already covers it; drop it."
            )
        if left < _NEARLY_COVERED * new:
            message = (
                f"A smooth function of {terms} explains {1 - (left / new) ** 2:.2%} of the control "
                f"{name!r}{where}, so the two are hard to tell apart; consider dropping it."
            )
            notes.append(NpqrWarning(message))
    return notes


def moving_columns(design: Design, axis: int) -> list[str]:
    """The columns that both a smoothing variable and the controls use."""
    used = design.linear.columns
    return [name for name in design.expressions[axis].columns if name in used]


def control_slopes(design: Design, points: Points, axis: int, order: int) -> Array | None:
    """The controls' first or second derivative along a smoothing variable; None for zero."""
    if points.z is None or not (moving := moving_columns(design, axis)):
        return None
    name = moving[0]
    others = [c for e in design.expressions if e is not design.expressions[axis] for c in e.columns]
    if len(design.expressions[axis].columns) > 1 or name in others:
        raise ValueError(
            f"The controls use {name!r}, which cannot move with {design.names[axis]!r} alone, so "
            "that slope has no one value. Compute the term as a column, and use it in both."
        )
    column = design.linear.cleaned(points.frame)[name]
    values, kind = columns.numbers(column, name), columns.time_kind(column)
    step = 1e-5 * order**3 * spread(columns.numbers(design.frame[name], name))

    def at(steps: int) -> tuple[Array, Array]:
        moved = pd.Series(columns.from_numbers(values + steps * step, kind))
        frame = points.frame.reset_index(drop=True).assign(**{name: moved})
        return design.variable_at(axis, frame)[:, None], design.linear.encode(frame)[0][:, 1:]

    (x0, z0), sides = at(0), []
    for way in (1, -1):
        (x1, z1), (x2, z2) = at(way), at(2 * way)
        with np.errstate(all="ignore"):
            slope = (z1 - z0) / (x1 - x0)
            bend = ((z2 - z1) / (x2 - x1) - slope) / (x2 - x0)
        sides.append(2 * bend if order == 2 else slope - bend * (x1 - x0))
    # A jump, such as a weekday's at midnight, or the end of a spline spoils one side only.
    found = np.where(np.isnan(sides[0]) | (np.abs(sides[1]) < np.abs(sides[0])), *sides[::-1])
    return np.nan_to_num(found) + 0 * z0  # a category of x has no neighbours, and no slope
