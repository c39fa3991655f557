"""A response with ties, made continuous one partition at a time. See `ties` for why."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.sample import Sample
from ..core.ties import StepMap, noise_share, on_untied_scale, open_ends_of

_MOST_KNOTS = 2048


def knots_of(y: Array) -> Array:
    """A sample's values; of very many, the commonest and evenly spaced quantiles."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) <= _MOST_KNOTS:
        return values
    common = values[np.argsort(-counts, kind="stable")[: _MOST_KNOTS // 2]]
    levels = np.linspace(0, 1, _MOST_KNOTS // 2)
    return np.union1d(common, np.quantile(y, levels, method="inverted_cdf"))


def _places(knots: Array, y: Array) -> Array:
    """2 j + 1 for a response at knot j, and 2 j for one between that and the knot before."""
    after = np.searchsorted(knots, y)
    return 2 * after + (knots[np.minimum(after, len(knots) - 1)] == y)


def tally(knots: Array, y: Array, w: Array | None) -> Array:
    """The weight at each of those places."""
    return np.bincount(_places(knots, y), w, 2 * len(knots) + 1).astype(float)


@dataclass(frozen=True, eq=False)
class Jitter(StepMap):
    """Each knot's rows are spread over an interval of their own, and others lie between.

    The intervals come from all rows' ranks, since a sample's would add its noise to the curve.
    """

    knots: Array
    masses: Array  # see `tally`
    unit: float  # the response's spread
    noise: float  # the weight of normal scores, beside plain jittering
    open_ends: tuple[bool, bool]

    @classmethod
    def of(cls, sample: Sample, knots: Array, masses: Array) -> Jitter:
        ends = open_ends_of(sample.y, knots[0], knots[-1])
        scored = cls(knots, masses, sample.y_spread, 1.0, ends)
        scores = scored.forward(sample.y, np.random.default_rng(0)) / scored.unit
        return replace(scored, noise=noise_share(sample, scores))

    @property
    def range(self) -> tuple[float, float]:
        return self.knots[0], self.knots[-1]

    @cached_property
    def _ranks(self) -> Array:
        """Where each knot's rows start and end."""
        least = self.masses[self.masses > 0].min() / self.masses.sum() / 2
        return (np.cumsum(self.masses)[:-1] / self.masses.sum()).clip(least, 1 - least)

    @cached_property
    def _jittered(self) -> Array:
        """The same in the response's units: halfway to the next knot, if no row lies between."""
        atoms, between = self.masses[1::2], self.masses[2:-1:2]
        beside = (atoms[1:] + atoms[:-1]) / 2
        reach = np.diff(self.knots) / 2 * beside / (beside + between)
        ends = np.column_stack([self.knots - np.r_[0, reach], self.knots + np.r_[reach, 0]])
        return (ends.ravel() - np.median(self.knots)).clip(-1e6 * self.unit, 1e6 * self.unit)

    def _untied(self, ranks: Array, jittered: Array) -> Array:
        return on_untied_scale(ranks, jittered, self.noise, self.unit)

    @cached_property
    def _ends(self) -> Array:
        return np.maximum.accumulate(self._untied(self._ranks, self._jittered))

    def forward(self, y: Array, rng: np.random.Generator) -> Array:
        places = _places(self.knots, y)
        on_knot, ends = places % 2 == 1, self._ends
        low, share = places[on_knot] - 1, rng.random(np.count_nonzero(on_knot))
        along = [v[low] + share * (v[low + 1] - v[low]) for v in (self._ranks, self._jittered)]
        found = np.empty(len(y))
        found[on_knot] = self._untied(*along)
        rest, after = y[~on_knot], places[~on_knot] // 2
        # Beyond the last knot or the first, it goes on with a slope of one.
        knots = np.r_[self.knots[0] - 1, self.knots, self.knots[-1] + 1]
        gaps = np.r_[ends[0] - 1, ends, ends[-1] + 1].reshape(-1, 2)[after]
        share = (rest - knots[after]) / (knots[after + 1] - knots[after])
        found[~on_knot] = gaps[:, 0] + share * (gaps[:, 1] - gaps[:, 0])
        return found

    def back(self, values: Array) -> Array:
        below = self.open_ends[0] * np.minimum(values - self._ends[0], 0)
        above = self.open_ends[1] * np.maximum(values - self._ends[-1], 0)
        return np.interp(values, self._ends, self.knots.repeat(2)) + below + above
