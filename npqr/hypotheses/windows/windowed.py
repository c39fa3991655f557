"""An estimand's averages over windows and over levels, as evidence against a null."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._lazy import cached_property
from ..._types import Array
from ...inference.bands import rounded
from ...inference.errors import SamplingDistribution, normal_from_student, student_from_normal
from .multiscale import ALL_LEVELS, NO_TREND, SPREAD, Evidence, Interval, Windows
from .sites import Sites

# From the windows' sites, and each site's mass, to the weights that each window puts on the sites.
Weighting = Callable[[Array, Array], Array]


def _normalised(weights: Array) -> Array:
    totals = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(totals > 0, totals, np.inf)


def averages(members: Array, mass: Array) -> Array:
    """The mean over each window's rows."""
    return _normalised(members * mass)


def deviations(members: Array, mass: Array) -> Array:
    """The mean over each window's rows, less that over all."""
    held = members * mass
    proper = held.any(axis=1) & (held != mass).any(axis=1)
    return (_normalised(held) - _normalised(mass)) * proper[:, None]


def tapered(sites: Sites, axis: int, order: int, members: Array, mass: Array) -> Array:
    """Weights under which a mean of slopes is about the slope of a line through the window.

    That slope is ``integral of m'(x) T(x) dx``, with ``T(x) = E[(X - E X) 1(X > x)]`` (Yitzhaki,
    1996). A second derivative takes T squared. No weight is negative, so the sign is kept.
    """
    own, x = sites.bins[:, axis], sites.points.x[:, axis]
    weights = members * mass
    for row in weights:
        in_bin = np.bincount(own, row)
        used = np.flatnonzero(in_bin)
        if len(used) > 2:
            places = np.bincount(own, row * x)[used] / in_bin[used]
            moments = in_bin[used] * (places - places @ in_bin[used] / in_bin.sum())
            taper = np.maximum(0.5 * moments - np.cumsum(moments), 0)
            in_bin[used] = (taper / taper.max()) ** order * np.gradient(places) / in_bin[used]
            row *= in_bin[own]
    return _normalised(weights)


def rises(sites: Sites, mass: Array) -> Array:
    """For each variable, the rise from its first rank to its last of a line through the sites."""
    ranks = (sites.bins.T + 0.5) / sites.counts[:, None]
    ranks -= (ranks @ _normalised(mass))[:, None]
    sizes = ranks**2 @ mass
    return ranks * mass / np.where(sizes > 1e-9 * mass.sum(), sizes, np.inf)[:, None]


class Squares(NamedTuple):
    """Levels by sites: the sums of the rows' squared errors, and what the null expects of them."""

    observed: Array
    expected: Array

    def rescaling(self, level: int, weights: Array) -> Array:
        """The factor that takes each window's variance two thirds of the way to the null's.

        Where few rows lie beyond a quantile, a sum is skewed one way over its observed error, and
        half as much the other way over its expected one. This blend cancels the two, as the root
        of a likelihood ratio does.
        """
        observed, expected = (weights**2 @ own[level] for own in self)
        return np.sqrt(1 / 3 + 2 / 3 * expected / np.where(observed > 0, observed, np.inf))


class _Sums(NamedTuple):
    """Weighted sums of the sites' estimates, an entry for each window."""

    estimate: Array
    loadings: Array  # on independent normal variables
    reach: Array  # the error that it would have, were the sites' errors all alike
    noisiness: Array  # the same sum, with each site over its degrees of freedom

    def with_errors_times(self, factor: Array) -> _Sums:
        loadings = factor[:, None] * self.loadings
        return _Sums(self.estimate, loadings, factor * self.reach, factor * self.noisiness)


def _over_levels(levels: list[_Sums], weights: Array) -> _Sums:
    """The levels' sums combined, with weights by level and window."""
    estimate, loadings, reach, noisiness = map(np.array, zip(*levels, strict=True))
    return _Sums(
        (weights * estimate).sum(axis=0),
        np.einsum("lw,lwv->wv", weights, loadings),
        (np.abs(weights) * reach).sum(axis=0),
        (np.abs(weights) * noisiness).sum(axis=0),
    )


@dataclass(frozen=True, eq=False)
class Windowed:
    """Estimates at the sites, level after level, and their weighted sums over windows.

    The sums are taken at each level, and then over all levels. Under a null of equality any
    contrast is zero too, so `trends` adds a line along each variable, and `spread` the highest
    level less the lowest, over the whole region.
    """

    sites: Sites
    errors: SamplingDistribution
    usable: Array  # levels by sites
    weighting: Weighting
    rng: np.random.Generator
    resolution: float = 0.0
    trends: bool = False
    spread: bool = False
    squares: Squares | None = None

    @cached_property
    def _at_a_level(self) -> Windows:
        members, scale = self.sites.windows
        count = len(self.sites.counts) if self.trends else 0
        trend = np.r_[np.full(len(scale), NO_TREND), np.arange(count)]
        members = np.vstack([members, np.ones((count, members.shape[1]), bool)])
        return Windows(members, np.zeros_like(trend), np.r_[scale, np.zeros(count, int)], trend)

    @cached_property
    def _weights(self) -> Array:
        """Levels by windows by sites."""
        members, _ = self.sites.windows
        masses = self.sites.mass * self.usable
        weights = np.array([self.weighting(members, mass) for mass in masses])
        if self.trends:
            return np.hstack([weights, [rises(self.sites, mass) for mass in masses]])
        return weights

    @cached_property
    def _levels(self) -> list[int]:
        count = len(self.usable)
        if count == 1:
            return [0]
        return [*range(count), ALL_LEVELS, *([SPREAD] if self.spread else [])]

    @cached_property
    def _sums(self) -> _Sums:
        errors, shape = self.errors, self.usable.shape
        se = np.nan_to_num(errors.se).reshape(shape)
        centre = np.nan_to_num(errors.centre).reshape(shape)
        freedom = errors.degrees_of_freedom.reshape(shape)
        root = se[:, :, None] * errors.root(self.rng).reshape(*shape, -1)
        levels = [
            _Sums(w @ centre[k], w @ root[k], np.abs(w) @ se[k], np.abs(w) @ (se[k] / freedom[k]))
            for k, w in enumerate(self._weights)
        ]
        if self.squares:
            for k, weights in enumerate(self._weights):
                levels[k] = levels[k].with_errors_times(self.squares.rescaling(k, weights))
        present = np.array([level.reach > 0 for level in levels])
        found = list(levels)
        if ALL_LEVELS in self._levels:
            masses = self.sites.mass * self.usable @ self._at_a_level.members.T * present
            found.append(_over_levels(levels, _normalised(masses.T).T * (present.sum(axis=0) > 1)))
        if SPREAD in self._levels:
            whole = (self._at_a_level.scale == 0) & (self._at_a_level.trend == NO_TREND)
            ends = np.outer([-1.0, 1.0], whole & present[0] & present[-1])
            found.append(_over_levels([levels[0], levels[-1]], ends))
        return _Sums(*map(np.concatenate, zip(*found, strict=True)))

    @cached_property
    def se(self) -> Array:
        return np.linalg.norm(self._sums.loadings, axis=1)

    @cached_property
    def estimate(self) -> Array:
        return rounded(self._sums.estimate, self.resolution)

    @cached_property
    def freedom(self) -> Array:
        """A site's degrees of freedom, times the number of independent sites in the window."""
        reach = self._sums.reach
        of_a_site = reach / np.maximum(self._sums.noisiness, 1e-300)
        independent_sites = (reach / np.where(self.se > 0, self.se, np.inf)) ** 2
        return np.clip(of_a_site * independent_sites, 1.0, min(self.errors.most_freedom, 1e9))

    def interval(self, k: int, critical: float) -> Interval:
        half = self.se[k] * float(student_from_normal(critical, self.freedom[k]))
        return Interval(self.estimate[k], self.estimate[k] - half, self.estimate[k] + half)

    @cached_property
    def kept(self) -> Array:
        """The windows that have an estimate and a finite error."""
        return np.flatnonzero((self.se > 0) & ~self.errors.unbounded.all())

    def _kept_interval(self, k: int, critical: float) -> Interval:
        return self.interval(self.kept[k], critical)

    def evidence(self) -> Evidence:
        kept = self.kept
        level, window = np.divmod(kept, len(self._at_a_level.scale))
        windows = self._at_a_level.take(window)._replace(level=np.array(self._levels)[level])
        z = normal_from_student(self.estimate[kept] / self.se[kept], self.freedom[kept])
        loadings = self._sums.loadings[kept] / self.se[kept, None]
        return Evidence(z, loadings, windows, self._kept_interval)
