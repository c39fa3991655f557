"""Whether a forecast quantile is passed as often as it should be, and at unforeseeable times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from .._types import Array
from ..core.ties import rounding_cells


def hits_of(y: Array, forecast: Array, q: float, rng: np.random.Generator) -> Array:
    """Which responses lie beyond their forecasts: below them or, for q over one half, above.

    A right quantile f promises only ``P(y < f) <= q <= P(y <= f)``. So of the rows that tie with
    their forecasts, as many count as bring the hits nearest to their expected number. A forecast
    between two values that rows share stands for the nearer one.
    """
    p, sign = min(q, 1 - q), 1 if q <= 0.5 else -1
    values, below, above = rounding_cells(y)
    own, slack = np.searchsorted(values, y), 1e-9 * np.ptp(y)
    reach = np.where(forecast < y, below[own], above[own])
    tied = np.abs(forecast - y) <= np.maximum(reach - slack, slack)
    hits = ~tied & (sign * y < sign * forecast)
    lacking = round(p * len(y)) - hits.sum()
    if lacking <= 0 or not tied.any():
        return hits
    # Draw ties where their forecast lacks hits, or spells of one forecast would look like runs.
    stands_for = np.searchsorted((values[1:] + values[:-1]) / 2, forecast)
    room = np.bincount(stands_for, p - hits) / np.maximum(np.bincount(stands_for, tied), 1)
    turns = rng.random(tied.sum()) / np.maximum(room[stands_for[tied]], 1e-9)
    hits[np.flatnonzero(tied)[np.argsort(turns)[:lacking]]] = True
    return hits


def _best_log_likelihood(misses: Array, hits: Array) -> Array:
    """That of Bernoulli trials at their own share of hits."""
    total = np.maximum(misses + hits, 1)
    return xlogy(misses, misses / total) + xlogy(hits, hits / total)


@dataclass(frozen=True, eq=False)
class Hits:
    """Sequences of hits and misses, by all that their likelihood depends on.

    A row is held against the one `horizon` rows before it: the last whose outcome was known when
    its forecast was made.
    """

    n: int
    count: Array
    runs: Array  # the hits that do not follow a hit
    first: Array  # the hits in the first `horizon` rows
    last: Array
    horizon: int = 1

    @classmethod
    def of(cls, hit: Array, horizon: int = 1) -> Hits:
        runs = hit.sum() - np.sum(hit[horizon:] & hit[:-horizon])
        return cls(len(hit), hit.sum(), runs, hit[:horizon].sum(), hit[-horizon:].sum(), horizon)

    @classmethod
    def drawn(cls, n: int, p: float, reps: int, rng: np.random.Generator) -> Hits:
        """Independent hits of chance p, at a cost that does not grow with n.

        Given k hits, the number of their runs is hypergeometric (Wald and Wolfowitz, 1940). The
        runs then take any of the n - k + 1 gaps about the misses, two of which are the ends.
        """
        count = rng.binomial(n, p, reps)
        gaps = n - count + 1
        runs = rng.hypergeometric(gaps, np.maximum(count - 1, 0), count)
        first = 1 * (rng.random(reps) * gaps < runs)
        last = np.where(count == n, 1, rng.random(reps) * (gaps - 1) < runs - first)
        return cls(n, count, runs, first, last)

    @property
    def transitions(self) -> tuple[Array, Array, Array, Array]:
        """n00, n01, n10 and n11: how often a miss (0) or a hit (1) is followed by each."""
        n11 = self.count - self.runs
        n01 = self.runs - self.first
        n10 = self.runs - self.last
        return self.n - self.horizon - n01 - n10 - n11, n01, n10, n11

    def coverage_ratio(self, p: float) -> Array:
        """Kupiec's (1995) likelihood ratio, for k hits in n rows.

        ``LR_uc = 2 log[(1 - k/n)^(n-k) (k/n)^k / ((1 - p)^(n-k) p^k)]``
        """
        misses = self.n - self.count
        promised = misses * np.log1p(-p) + self.count * np.log(p)
        return np.maximum(2 * (_best_log_likelihood(misses, self.count) - promised), 0)

    def independence_ratio(self) -> Array:
        """Christoffersen's (1998) LR_ind: a Markov chain of hits, against independent ones."""
        n00, n01, n10, n11 = self.transitions
        markov = _best_log_likelihood(n00, n01) + _best_log_likelihood(n10, n11)
        return np.maximum(2 * (markov - _best_log_likelihood(n00 + n10, n01 + n11)), 0)

    def ratios(self, p: float) -> Array:
        """LR_uc, LR_ind, and their sum LR_cc, which tests both."""
        share, independence = self.coverage_ratio(p), self.independence_ratio()
        return np.array([share, independence, share + independence])
