"""The influence of one local fit, corrected for its bias."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._lazy import cached_property
from .._types import Array
from ..smoothing.bandwidth import for_inference, narrowest
from ..smoothing.curve import Curve
from ..smoothing.local import Smoother
from .dependence import Dependence
from .influence import Influence, Source, Steps, Term
from .noise import Noise, estimate_noise


class Derivative(NamedTuple):
    """Which derivative of a curve; the default is the curve itself.

    With a `window`, it is the top coefficient of a local fit at that bandwidth. That is an
    average of the derivative nearby, and needs no correction for bias.
    """

    axis: int = 0
    order: int = 0
    window: Array | None = None


LEVEL = Derivative()


def corrected(smoother: Smoother, order: int) -> Smoother:
    """The lowest-degree fit whose bias is of smaller order than the curve's own.

    Symmetric kernels cancel odd terms, so one more degree helps only every other time.
    """
    degree = max(smoother.degree, order, 1)
    return Smoother(smoother.kernel, min(degree + 1 + (degree - order + 1) % 2, 4))


@dataclass(frozen=True, eq=False)
class Linearised:
    """A curve's errors. `rows` places its rows in the model's data."""

    curve: Curve
    rows: Array
    chosen: bool  # whether a rule chose the bandwidth, which may then hide its own bias
    fitted: float = 0.0  # linear coefficients and effects per row
    restored: Array | float = 1.0  # undoes the shrinking of each score by its effects

    @cached_property
    def working(self) -> Curve:
        """The fit that limits rest on: to a response without ties, in a window of safe width."""
        curve = self.curve
        h = for_inference(curve) if self.chosen else curve.h
        if curve.untied is None and np.array_equal(h, curve.h):
            return curve
        return replace(curve, sample=curve.untied.sample if curve.untied else curve.sample, h=h)

    @cached_property
    def noise(self) -> Noise:
        return estimate_noise(self.working, self.fitted)

    @cached_property
    def source(self) -> Source:
        bins, noise = self.working.bins, self.noise
        sd = bins.share * noise.sd * self.restored
        return Source(self.rows, sd, noise.scores, bins.index, noise.pooled)

    @cached_property
    def gains(self) -> Array:
        """Response units per unit of the working response, in each bin."""
        bins, untied = self.working.bins, self.curve.untied
        if untied is None:
            return np.ones(bins.sample.n)
        fitted = bins.mean(self.working.sample.y - self.working.pilot[0])
        step = 0.4 * bins.mean(self.noise.sd)
        return (untied.moved(fitted, step) - untied.moved(fitted, -step)) / (2 * step)

    def _plan(self, derivative: Derivative) -> tuple[Smoother, Array, int]:
        """The smoother, its bandwidth before any widening, and the column wanted."""
        working, (axis, order, h) = self.working, derivative
        own = working.smoother
        smoother = corrected(own, order) if h is None else Smoother(own.kernel, order)
        if h is None:
            h = working.h
            if order and self.chosen:  # on whole years, say, a cubic would all but interpolate
                spare = narrowest(working.sample, Smoother(own.kernel, smoother.degree + 1))
                h = np.where(np.arange(len(h)) == axis, np.maximum(h, spare), h)
        return smoother, h, smoother.column(working.sample.d, axis, order)

    def _weights(self, points: Array, smoother: Smoother, h: Array, column: int) -> Array:
        working = self.working
        h = working.widened(points, smoother, h=h)
        return smoother.weights(working.bins.sample, points, h, column)

    def smooth(self, columns: Array, points: Array, derivative: Derivative) -> Array:
        """The same linear smooth of other columns, given for all of the design's rows."""
        bins, rows = self.working.bins, self.working.sample.rows
        means = sparse.csr_array(
            (bins.share, (bins.index, rows)), (bins.sample.n, columns.shape[0])
        )
        return self._weights(points, *self._plan(derivative)) @ (means @ columns)

    def influence(self, points: Array, derivative: Derivative = LEVEL) -> Influence:
        working, untied, order = self.working, self.curve.untied, derivative.order
        smoother, h, column = self._plan(derivative)
        typical = partial(self._weights, working.sample.probes, smoother, h, column)
        sample = self.curve.sample if order else working.sample

        def fit(h: Array) -> Array:
            return smoother.fit(sample, working.loss, points, h)[0][:, column]

        # Half as wide; a derivative's variance rises faster, so its window narrows less.
        narrow = working.widened(points, smoother, h=h * 0.5 ** (1 / (1 + 2 * order)))
        h = working.widened(points, smoother, h=h)
        centre = np.nan_to_num(fit(h))  # what is not identified has no weights either
        gap = np.nan_to_num(fit(narrow) - centre) if derivative.window is None else None
        term = Term(self.source, smoother.weights(working.bins.sample, points, h, column), typical)
        if untied is None:
            return Influence.of(centre, replace(term, gap=gap))
        if order:
            return Influence.of(centre, replace(term, loading=term.loading * self.gains, gap=gap))
        squares = term.loading**2 + 1e-300
        gain = squares @ self.gains / squares.sum(axis=1)
        term = replace(term, gap=gap).mapped(
            lambda values: (values.T * gain).T, Steps(untied, centre, gain)
        )
        return Influence.of(untied.back(centre), term)

    def design_effect(self, dependence: Dependence) -> float:
        """The factor by which dependence between rows inflates the curve's variance."""
        weights = self._weights(self.curve.sample.probes, self.curve.smoother, self.curve.h, 0)
        term = Term(self.source, weights, lambda: weights)
        found, plain = (d.variance(term).value for d in (dependence, Dependence(dependence.n)))
        return max(float(np.mean(found / np.maximum(plain, 1e-300))), 1.0)
