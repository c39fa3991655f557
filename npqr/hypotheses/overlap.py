"""Forecasts that overlap: how far ahead they look, and how their hits then fall."""

import numpy as np

from .._types import Array
from ..inference.serial import Serial, autocorrelations, memory, ranks
from .backtest import Hits

_LEAST_OVERLAP = 1.5  # rows to an independent one; sums of two shocks have 2
_SHOCK_FREEDOM = 4  # Student's, as in daily returns
_STREAM = 200_000, 2_000_000  # the fewest rows simulated, and the most
_STRETCH = 1000  # rows, or 20 horizons if that is more


def horizon_of(serial: Serial, residuals: Array) -> int:
    """The horizon that a fit was told of, or that its residuals show."""
    if serial.maxlags is not None:
        return serial.maxlags + 1
    series = ranks(residuals[~np.isnan(residuals)])
    lags = memory(series)
    return lags + 1 if 1 + 2 * autocorrelations(series, lags).sum() >= _LEAST_OVERLAP else 1


def right_hits(n: int, p: float, horizon: int, reps: int, rng: np.random.Generator) -> Hits:
    """Draws of the hits of right forecasts, of sums of `horizon` shocks.

    The shocks have long tails, because one large shock then makes a whole run of hits. Each draw
    joins stretches of one long series, so that the cost hardly grows with n.
    """
    if horizon == 1:
        return Hits.drawn(n, p, reps, rng)
    pieces = max(n // max(_STRETCH, 20 * horizon), 1)
    lengths = np.diff(np.arange(pieces + 1) * n // pieces)
    size = max(int(np.clip(reps * n, *_STREAM)), 200 * horizon)
    walk = np.cumsum(rng.standard_t(_SHOCK_FREEDOM, size))
    errors = walk[horizon:] - walk[:-horizon]
    hit = errors < np.quantile(errors, p)
    hits = np.r_[0, np.cumsum(hit)]  # before each row
    repeats = np.r_[np.zeros(horizon + 1, int), np.cumsum(hit[horizon:] & hit[:-horizon])]

    start = rng.integers(len(hit) - lengths[0], size=reps)
    end = start + lengths[0]
    count, repeated = hits[end] - hits[start], repeats[end] - repeats[start + horizon]
    first = hits[start + horizon] - hits[start]
    last = hits[end] - hits[end - horizon]
    for length in lengths[1:]:
        start = rng.integers(horizon, len(hit) - length, size=reps)
        count += hits[start + length] - hits[start]
        repeated += repeats[start + length] - repeats[start]
    runs = count - repeated
    return Hits(n, count, runs, first, np.minimum(last, runs), horizon)
