"""A distribution function from a few of its quantiles."""

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Array
from .sample import has_ties, heavy_values, spread
from .ties import rounding_cells

_A_HAIR = 1e-3  # of the response's spread; a control can lift a quantile so far off a mass point


def _past_rounding(y: Array, values: Array, above: Array) -> Array:
    """A count's F is the same up to the next value, and is best read half way there."""
    own = np.searchsorted(values, y, "right") - 1
    rounded = (own >= 0) & (y < values[own] + 2 * above[own])
    return np.where(rounded, values[own] + above[own], y)


def _share_on_mass_point(quantiles: Array, k: Array) -> Array:
    """How much of the way to the next level a mass point at the k-th quantile lasts.

    The next piece is followed back down to it. Without such a piece, the guess is half way.
    """
    places = np.minimum(k + np.arange(3)[:, None], len(quantiles) - 1)
    first, second = np.diff(np.take_along_axis(quantiles, places, axis=0), axis=0)
    return np.where(second > 0, 1 - first / np.where(second > 0, second, 1), 0.5).clip(0)


def ranks_among(quantiles: Array, levels: Array, y: Array, observed: Array) -> Array:
    """F(y) at each row, from that row's quantiles: levels by rows.

    ``Phi^-1(F)`` is linear between neighbouring quantiles, and continues its outermost pieces
    beyond them, which is exact for a normal law. A mass point of the `observed` response ends
    between the last level that it holds and the next; if it holds the outermost, so does the law.
    """
    quantiles, z, rows = np.sort(quantiles, axis=0), ndtri(levels), np.arange(len(y))
    lone = np.zeros(0)  # the mass points among continuous values
    if has_ties(observed):
        values, _, above = rounding_cells(observed)
        y = _past_rounding(y, values, above)
        lone = np.intersect1d(heavy_values(observed), values[above == 0])
    for value in lone:
        quantiles[np.abs(quantiles - value) < _A_HAIR * spread(observed)] = value
    reached = np.sum(quantiles <= y, axis=0)
    k = np.clip(reached - 1, 0, len(levels) - 2)
    low, high = quantiles[k, rows], quantiles[k + 1, rows]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(high > low, (y - low) / (high - low), np.where(y < low, -np.inf, np.inf))
    on_mass = np.isin(low, lone) & (low <= y) & (y < high)
    share[on_mass] += (1 - share[on_mass]) * _share_on_mass_point(quantiles, k)[on_mass]
    known = ~(np.isnan(quantiles).any(axis=0) | np.isnan(y))
    return np.where(known, ndtr(z[k] + share * (z[k + 1] - z[k])), np.nan)
