"""Steps and peaks that the sample plainly shows, and a band's window is too wide to follow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .. import _constants
from .._types import Array
from ..core.kernels import QUARTIC
from ..core.sample import Sample, thin, weighted_quantiles

_SHARES = (1.0, 0.5, 0.25, 0.125)  # of the band's window, on either side of a place
_MOST_PLACES = 512
_FADE = 0.5  # a break fades in over so many standard errors, so that limits never jump
_RANKS = (np.arange(100) + 0.5) / 100


def normal_scores(values: Array) -> Array:
    """Each value's rank as a standard normal quantile, so that no outlier counts for much."""
    ordered = np.sort(thin(values))
    return np.interp(values, ordered[(_RANKS * len(ordered)).astype(int)], ndtri(_RANKS))


class Misfit(NamedTuple):
    """What the band's own fit leaves unexplained in each bin."""

    residuals: Array  # their mean, in the response's units
    scores: Array  # a mean that has light tails
    variances: Array  # of that mean, for independent rows


class _Sides(NamedTuple):
    """The kernel just before each place and just after it, with a column for each bin."""

    before: Array
    after: Array
    w: Array  # the bins'
    reach: Array
    rarity: Array  # the whole sample's weight, over twice that of the lighter side


def _quartic(squares: Array, share: float = 1.0) -> Array:
    """The kernel over its peak, given the squared offsets; in place, as the arrays are large."""
    found = squares * -(share**-2)
    found += 1
    return np.square(np.maximum(found, 0, out=found), out=found)


def _sides(bins: Sample, step: int, reach: Array) -> Iterator[_Sides]:
    """At every `step`-th bin: along each variable in turn, in ever narrower windows."""
    squares = [((x - x[::step, None]) / reach[:, [a]]) ** 2 for a, x in enumerate(bins.x)]
    kernels = list(map(_quartic, squares)) if bins.d > 1 else []
    for axis, x in enumerate(bins.x):
        across = np.prod(kernels[:axis] + kernels[axis + 1 :], axis=0)
        is_later = x > x[::step, None]
        masks = across * ~is_later, across * is_later
        for share in _SHARES:
            kernel = _quartic(squares[axis], share)
            before, after = (kernel * mask for mask in masks)
            earlier, later = before @ bins.w, after @ bins.w
            total = earlier + later
            lighter = np.maximum(np.minimum(earlier, later), 1e-9 * total)
            # What a few rows at an edge show does not reach far into the many beside them.
            narrowed = reach.copy()
            narrowed[:, axis] *= min(2 * share, 1.0) * np.minimum(4 * lighter / total, 1.0)
            yield _Sides(before, after, bins.w, narrowed, bins.w.sum() / (2 * lighter))


def _beliefs(sides: _Sides, misfit: Misfit, dependent: bool) -> Array:
    """From 0 to 1: how plainly the two sides' mean scores differ at each place.

    In windows that hold one m-th of the rows, the largest gap in mere noise is about
    ``sqrt(2 log(e m))`` standard errors (Dümbgen and Spokoiny, 2001). Rows that share shocks make
    all gaps larger, so for them the typical gap is the standard error.
    """
    gap, variance, known = 0.0, 0.0, np.ones(len(sides.reach), bool)
    for sign, kernel in ((-1, sides.before), (1, sides.after)):
        total = kernel @ sides.w
        known &= total > 0
        total[~known] = 1.0
        gap += sign * (kernel @ (sides.w * misfit.scores)) / total
        variance += kernel**2 @ (sides.w**2 * misfit.variances) / total**2
    z = np.abs(gap) / np.sqrt(np.where(known & (variance > 0), variance, np.inf))
    if dependent and known.any():
        z /= max(np.median(z[known]) / ndtri(0.75), 1.0)
    excess = z - np.sqrt(2 * (1 + np.log(sides.rarity))) - _constants.PLAIN_BREAK
    return np.clip(excess / _FADE, 0, 1)


def _height(sides: _Sides, place: int, residuals: Array) -> float:
    """The gap between the two sides' median residuals."""
    medians = []
    for kernel in (sides.before, sides.after):
        weights = kernel[place] * sides.w
        held = weights > 0
        medians.append(weighted_quantiles(residuals[held], weights[held], [0.5])[0])
    return float(np.ptp(medians))


@dataclass(frozen=True, eq=False)
class Breaks:
    """The places where the residuals of a band's fit jump by more than noise would make them.

    Where a window follows the curve, residuals have no pattern at any finer scale. A step, or a
    peak's flank, leaves a gap between those on its two sides. The curve near it is known only to
    within that gap, however many rows the window holds.
    """

    places: Array
    reach: Array  # how far each one's doubt extends, along each variable
    heights: Array

    @classmethod
    def of(cls, bins: Sample, reach: Array, misfit: Misfit, dependent: bool) -> Breaks:
        """`reach` is the half-width of the band's window at each bin."""
        step = -(-bins.n // _MOST_PLACES)
        places, found = bins.x.T[::step], []
        for sides in _sides(bins, step, reach[::step]):
            belief = _beliefs(sides, misfit, dependent)
            plain = np.flatnonzero(belief).tolist()
            heights = np.array([_height(sides, place, misfit.residuals) for place in plain])
            found.append((places[plain], sides.reach[plain], belief[plain] * heights))
        return cls(*map(np.concatenate, zip(*found, strict=True)))

    def error(self, points: Array, reach: Array) -> Array:
        """What they add, in quadrature, to the errors of points whose windows reach so far."""
        largest = np.zeros(len(points))
        for place, own, height in zip(self.places, self.reach, self.heights, strict=True):
            nearness = QUARTIC((points - place) / np.minimum(own, reach)) / QUARTIC.peak
            np.maximum(largest, height * nearness.prod(axis=1), out=largest)
        return _constants.BREAK_ERROR * largest
