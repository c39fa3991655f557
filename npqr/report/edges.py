"""Shaded bands, with their edges smoothed outwards. The corridor's own numbers never change."""

from __future__ import annotations

import numpy as np

from .._types import Array


def closed(limit: Array, estimate: Array) -> Array:
    """A one-sided band is drawn from its limit to the estimate."""
    return np.where(np.isinf(limit), estimate, limit)
