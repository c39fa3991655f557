"""The smooth estimator's curve: a local line and a local quadratic, blended."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array
from ..core.lattice import at_distinct, on_lattice
from ..core.losses import Mean
from ..core.sample import Sample, weighted_quantiles
from ..core.smoother import Smoother
from .curve import EXACT_POINTS, NODES_PER_BANDWIDTH
from .varying import VaryingWindow

DEGREES = (1, 2)
QUADRATIC_WIDTH = 1.5  # a local quadratic is as steady as a line in a window this much wider
_SLOPE_STEP = 0.01  # in bandwidths
_STEEP_SHARE = 0.2  # of the rows
_SLACK = 0.02  # of a variable's range


@dataclass(frozen=True, eq=False)
class Blend:
    """Least-squares fits to a working response, averaged with their precisions as weights.

    These arrays are all that a prediction needs, so they are what a file keeps.
    """

    working: Sample  # a row per bin
    window: VaryingWindow
    h: Array  # a row per degree
    least: Array  # the same for the narrowest windows, which discrete variables set

    def polynomials(self, points: Array, stretch: Array | None = None) -> tuple[Array, Array]:
        """The value and derivatives per point, in a quadratic's order, and the leverage."""
        stretch = self.window.stretch(points) if stretch is None else stretch
        fits, leverages = [], []
        for degree, h, least in zip(DEGREES, self.h, self.least, strict=True):
            smoother = Smoother(self.window.kernel, degree)
            windows = np.maximum(stretch * h, least)
            fit, leverage = smoother.fit(self.working, Mean(0.5), points, windows)
            fits.append(np.nan_to_num(fit))
            leverages.append(leverage)
        line, blended = fits
        share = leverages[0] / (leverages[0] + leverages[1])  # the quadratic's
        shared = slice(line.shape[1])
        blended[:, shared] = line + share[:, None] * (blended[:, shared] - line)
        return blended, 2 * share * leverages[1]


@dataclass(frozen=True, eq=False)
class SmoothCurve:
    """A blend in the response's units. Beyond the data it keeps its value at their edge."""

    blend: Blend
    box: Array  # the least values of the variables, and the greatest
    knots: Array  # values of the blend; it is kept between the first and the last
    values: Array | None = None  # those that they stand for, if the response has ties

    @property
    def reach(self) -> Array:
        """The distance over which the curve can change."""
        window = self.blend.window
        return window.h / window.kernel.relative_width * window.tilt.at(self.box).min()

    @property
    def h(self) -> Array:
        """One bandwidth for a local line, which with a tilt suits the steeper stretch."""
        bins = self.blend.window.bins
        tilts = self.blend.window.tilt.at(bins.x.T)
        return self.blend.h[0] * weighted_quantiles(tilts, bins.w, [_STEEP_SHARE])

    def beyond(self, points: Array) -> Array:
        """Which points lie clearly outside the data."""
        slack = _SLACK * np.ptp(self.box, axis=0)
        return np.asarray((np.abs(points - points.clip(*self.box)) > slack).any(axis=1))

    def in_units(self, blended: Array) -> Array:
        if self.values is None:
            return blended.clip(*self.knots)
        return np.interp(blended, self.knots, self.values)

    def _values(self, points: Array) -> Array:
        return self.in_units(self.blend.polynomials(points)[0][:, :1])

    def _slopes(self, axis: int, points: Array) -> Array:
        """By a central difference, since the window and the blend change with x too."""
        step = _SLOPE_STEP * self.reach * np.eye(len(self.reach))[axis]
        before, after = (points - step).clip(*self.box), (points + step).clip(*self.box)
        run = (after - before)[:, [axis]]
        return (self._values(after) - self._values(before)) / np.where(run > 0, run, np.nan)

    def at(self, points: Array, column: int = 0, exact: bool = False, spacing: int = 1) -> Array:
        """The curve; from column 1 on, its slope along each variable in turn."""
        inside = points.clip(*self.box)
        evaluate = partial(self._slopes, column - 1) if column else self._values
        if exact or len(points) <= EXACT_POINTS:
            found = at_distinct(evaluate, inside)[:, 0]
        else:
            step = spacing * self.reach / NODES_PER_BANDWIDTH[len(self.reach)]
            found = on_lattice(evaluate, inside, step)[:, 0]
        if column:
            found[inside[:, column - 1] != points[:, column - 1]] = 0.0
        return found
