"""A distribution function from a few of its quantiles."""

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Array
from .sample import has_ties, heavy_values, spread
from .ties import rounding_cells

_FARTHEST = 8.0  # the normal score beyond which a chance would round to one
_SMOOTHING, _NODES = 0.2, np.arange(1, 9) / 2.5  # of a density, in units of its scale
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

    ``Phi^-1(F)`` is linear between neighbouring quantiles. Beyond them it continues its outermost
    piece, but rises no faster than it does over all the levels, since two quantiles can nearly meet
    by chance. That is exact for a normal law. A mass point of the `observed` response ends between
    the last level that it holds and the next; if it holds the outermost, so does the law.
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
    scores, edge = z[k] + share * (z[k + 1] - z[k]), y.clip(quantiles[0], quantiles[-1])
    is_open = (y != edge) & ~((high == low) & np.isin(low, heavy_values(observed)))
    steady = np.where(y < edge, z[0], z[-1]) + (y - edge) / scales_of(quantiles, levels)
    tails = np.where(y < edge, np.fmax(scores, steady), np.fmin(scores, steady))
    scores = np.where(is_open, tails.clip(-_FARTHEST, _FARTHEST), scores)
    return np.where(known, ndtr(scores), np.nan)


def scales_of(quantiles: Array, levels: Array) -> Array:
    """The standard deviation of the normal law that has each row's outermost quantiles."""
    return np.maximum(np.ptp(quantiles, axis=0) / np.ptp(ndtri(levels)), 1e-150)


def densities_among(quantiles: Array, levels: Array, y: Array) -> Array:
    """The slope of `ranks_among`, smoothed by a kernel that is about normal.

    That kernel is a mixture of uniform ones, each of which gives a difference quotient of F.
    """
    widths, none = _SMOOTHING * np.outer(_NODES, scales_of(quantiles, levels)), np.arange(2.0)
    rises = [
        ranks_among(quantiles, levels, y + h, none) - ranks_among(quantiles, levels, y - h, none)
        for h in widths
    ]
    return np.average(rises / (2 * widths), axis=0, weights=_NODES**2 * np.exp(-(_NODES**2) / 2))
