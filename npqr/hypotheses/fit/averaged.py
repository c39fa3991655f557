"""A null's curve on the grid, held at the same controls as the smooth estimate."""

import warnings

import numpy as np
import pandas as pd

from ..._types import Array
from ...data.design import Design, Points
from ...formulas.names import names_in
from .nulls import Curve, Null

_MOST_PAIRS = 500_000  # of a grid point and a row, over which an interaction is averaged
_AT_ONCE = 50_000


def null_on_grid(null: Null, design: Design, points: Points) -> Array | None:
    """The null's curve as one row, or None if it cannot be set beside the estimate."""
    if null.curve is None:
        return None
    try:
        if not design.adjusted:
            return null.curve(points.frame)[None]
        # A calendar is held at its own mean, which no values of the columns give.
        averaged = True if points.averaged is None else points.averaged
        if (design.moving_controls & averaged).any() or (points.levels and null.panel is not None):
            return None
        with warnings.catch_warnings():  # about rows that the user never asked for
            warnings.simplefilter("ignore")
            found = _averaged(null, null.curve, design, points.frame)
        return found[None] if np.isfinite(found).all() else None
    except (ValueError, KeyError, AttributeError):
        return None


def _averaged(null: Null, curve: Curve, design: Design, grid: pd.DataFrame) -> Array:
    """The mean over the rows' controls and effects. For a linear null, the value at their means."""
    rows, w = design.frame.reset_index(drop=True), design.w
    used = {name for e in design.effects for code in e.codes for name in names_in(code)[0]}
    others = rows[[c for c in rows if c in {*design.linear.columns, *used} and c not in grid]]
    own = rows[[c for c in rows if c in grid]]
    grid = grid[list(own)]

    def at(frame: pd.DataFrame, these: Array, those: Array) -> Array:
        parts = frame.iloc[these], others.iloc[those]
        return curve(pd.concat([part.reset_index(drop=True) for part in parts], axis=1))

    every, points = np.arange(design.n), np.arange(len(grid))
    fitted, paired = null.y - null.residuals, at(own, every, every)
    effects = np.average(fitted - paired, weights=w)  # the curve leaves out absorbed ones
    along, across = at(own, every, 0 * every), at(own, 0 * every, every)
    shift = np.average(across, weights=w) - across[0]
    if np.abs(paired - along - across + across[0]).max() <= 1e-9 * np.abs(paired).max():
        return at(grid, points, 0 * points) + shift + effects
    chosen, shares = _representatives(others, w, max(_MOST_PAIRS // len(grid), 100))
    means = [
        at(grid, np.repeat(part, len(chosen)), np.tile(chosen, len(part))).reshape(len(part), -1)
        @ shares
        for part in np.array_split(points, min(1 + len(grid) * len(chosen) // _AT_ONCE, len(grid)))
    ]
    return np.concatenate(means) + effects + (across[0] + shift - across[chosen] @ shares)


def _representatives(frame: pd.DataFrame, w: Array, most: int) -> tuple[Array, Array]:
    """The distinct rows with their shares of the weight, thinned evenly if there are too many."""
    codes = np.column_stack([pd.factorize(frame[name], sort=True)[0] for name in frame])
    _, first, kind = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    shares = np.bincount(kind.ravel(), w) / w.sum()
    if len(first) <= most:
        return first, shares
    taken = np.searchsorted(np.cumsum(shares), (np.arange(most) + 0.5) / most)
    return first[taken], np.full(most, 1 / most)
