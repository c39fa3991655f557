"""A distribution function from a few of its quantiles."""

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Array


def ranks_among(quantiles: Array, levels: Array, y: Array) -> Array:
    """F(y) at each row, from that row's quantiles: levels by rows.

    ``Phi^-1(F)`` is linear between neighbouring quantiles, and continues its outermost pieces
    beyond them, which is exact for a normal law. Equal quantiles are a mass point, where F takes
    the highest of their levels; if they are the outermost, the law ends there.
    """
    quantiles, z, rows = np.sort(quantiles, axis=0), ndtri(levels), np.arange(len(y))
    reached = np.sum(quantiles <= y, axis=0)
    k = np.clip(reached - 1, 0, len(levels) - 2)
    low, high = quantiles[k, rows], quantiles[k + 1, rows]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(high > low, (y - low) / (high - low), np.where(y < low, -np.inf, np.inf))
    known = ~(np.isnan(quantiles).any(axis=0) | np.isnan(y))
    return np.where(known, ndtr(z[k] + share * (z[k + 1] - z[k])), np.nan)
