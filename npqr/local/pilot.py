"""A curve in the making: its polynomial in each bin, and Newton's step from there.

Given a curve m, each row gets the working response

    z_i = m(x_i) + s(x_i) psi((y_i - m(x_i)) / s(x_i)) / E[psi' | x_i],

where s is the noise's scale and psi the smoothed loss's score. A least-squares smooth of z is one
Newton step for that loss (Oh, Lee and Nychka, 2011), and needs only the means of z in small bins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.exact_fit import snap
from ..core.kernels import Kernel
from ..core.losses import Loss, Mean
from ..core.sample import Bins, Sample, order_statistic, spread, thin
from ..core.smoother import Smoother, monomials
from . import bandwidth as rules
from .blend import Blend
from .curve import Curve
from .scale import PositiveSmoother, noise_scale, shrunk_local_mean
from .varying import Tilt, VaryingWindow

_START_ROWS = 2000  # per variable, for the exact fit from which scoring starts
_MOST_LEVERAGE = 0.5
_MOSTLY_BIAS = 2.5  # residuals that spread over so many of the noise's scales are not noise
_LEAST_VARIANCE = 0.1  # of the typical one, in a row's precision
_LEAST_CURVATURE = 0.5  # of the mean one, which keeps a step from a poor start short


def bins_for(sample: Sample, kernel: Kernel, h: Array) -> Bins:
    most = np.clip(5 * sample.n**0.5, 100, 512) * (1, 1.5, 4, 6)[sample.d - 1]
    return sample.bins(int(most), np.minimum(h / kernel.relative_width, sample.ranges), tails=True)


@dataclass(frozen=True, eq=False)
class Pilot(Curve):
    """`h` is the window in which its noise is studied."""

    grouped: Bins
    polynomials: Array  # bins by the value and derivatives
    leverage: Array  # of a row of weight one in each bin

    @classmethod
    def start(cls, sample: Sample, loss: Loss, kernel: Kernel) -> Pilot:
        """An exact local line on some of the rows, which no outlier can mislead.

        A quantile's window is narrow, since its score takes a peak that it misses for outliers.
        """
        line = Smoother(kernel, 1)
        h = (0.5 if loss.bounded_score else 1.0) ** (1 / sample.d) * rules.reference(sample, line)
        h = np.maximum(h, rules.narrowest(sample, line))
        bins = bins_for(sample, kernel, h)
        step = max(sample.n // (_START_ROWS * sample.d), 1)
        few = sample.thinned(step) if step > 1 else sample
        windows, _ = line.widen(bins, bins.points, h, 2 * step * loss.rows_needed(sample.d + 1))
        polynomials, leverage = line.fit(few, loss, bins.points, windows)
        polynomials[np.isnan(polynomials[:, 0]), 0] = sample.middle
        leverage = np.nan_to_num(leverage) / step
        return cls(sample, loss, line, h, bins, np.nan_to_num(polynomials), leverage)

    @classmethod
    def of(cls, blend: Blend, sample: Sample, loss: Loss, h: Array) -> Pilot:
        """A blend, in any sample."""
        line = Smoother(blend.window.kernel, 1)
        bins = bins_for(sample, line.kernel, h)
        stretch = blend.window.stretch(bins.points)
        polynomials, _ = blend.polynomials(bins.points, stretch)
        counts = blend.window.bins
        _, leverage = replace(blend, working=counts).polynomials(bins.points, stretch)
        return cls(sample, loss, line, h, bins, polynomials, leverage * counts.w.sum() / sample.n)

    @cached_property
    def bins(self) -> Bins:
        return self.grouped

    @cached_property
    def coarse_bins(self) -> Bins:
        return self.grouped

    @property
    def values(self) -> Array:
        """At the bins' centres."""
        return self.polynomials[:, 0]

    @cached_property
    def residuals(self) -> Array:
        """From Taylor's expansion about each bin's centre, so that binning adds no bias."""
        bins, sample = self.bins, self.sample
        offsets = [x - bins.at_rows(at) for x, at in zip(sample.x, bins.sample.x, strict=True)]
        fitted = bins.at_rows(self.values)
        _, parent, axis = monomials(sample.d, 2)
        for k in range(1, self.polynomials.shape[1]):
            term = bins.at_rows(self.polynomials[:, k]) * offsets[axis[k]]
            if k > sample.d:
                other = axis[parent[k]]
                term *= offsets[other] / (2 if other == axis[k] else 1)
            fitted += term
        return snap(sample.y - fitted, sample.y_spread)

    @property
    def own_leverage(self) -> Array:
        return self.bins.at_rows(self.leverage) * self.sample.w

    @property
    def row_leverage(self) -> Array:
        return np.minimum(self.own_leverage, _MOST_LEVERAGE)

    @cached_property
    def left_out(self) -> Array:
        return self.residuals / (1 - self.row_leverage)

    def _near(self, values: Array) -> Array:
        """The mean over each bin's window."""
        bins, level = self.bins, Smoother(self.smoother.kernel, 0)
        means = bins.sample.with_response(bins.mean(values))
        return level.fit(means, Mean(0.5), bins.points, self.h)[0][:, 0]

    def working_noise(self, scale: Array) -> Array:
        """z less the curve, at each row."""
        if self.loss.is_linear:
            return self.residuals
        steps = scale * self._steps(self.residuals / scale)
        # An isolated row must not pull the curve far past itself.
        most = (np.abs(self.residuals) + 0.25 * scale) / np.maximum(self.own_leverage, 1e-12)
        return np.clip(steps, -most, most, out=steps)

    def _steps(self, standard: Array) -> Array:
        """Each row's score over the mean curvature near it, for residuals of scale one."""
        scores, curvature = self.loss.newton(standard, self.sample.w)
        curvature += 1e-12  # all rows may lie far to either side
        slope = np.maximum(shrunk_local_mean(self, curvature), _LEAST_CURVATURE * curvature.mean())
        if self.loss.bounded_score:  # no step is longer than the residuals near it
            sizes = np.abs(standard, out=curvature)  # whose memory is free by now
            np.minimum(sizes, 2 * order_statistic(sizes, 0.95), out=sizes)
            slope = np.maximum(slope, np.abs(self._near(scores)) / (self._near(sizes) + 1e-9))
        scores /= self.bins.at_rows(slope)
        return scores


@dataclass(frozen=True, eq=False)
class Weighting:
    """What the noise's scale makes of a pilot's bins."""

    scale: Array  # at each row
    precision: Array  # of a row in each bin
    counts: Sample  # the bins of a `VaryingWindow`
    biased: bool  # whether the pilot's residuals are mostly its own error
    tilt: Tilt = Tilt()

    @classmethod
    def of(cls, pilot: Pilot, tilt: Tilt) -> Weighting:
        """Rows count by one over their scale, not its square, as that is only an estimate."""
        sample, bins, scale = pilot.sample, pilot.bins, noise_scale(pilot).values
        biased = spread(thin(pilot.residuals) / thin(scale)) > _MOSTLY_BIAS
        if biased:  # a bounded step must be as long as the way that the pilot has to go
            sizes = np.abs(pilot.residuals)
            sizes = np.minimum(sizes, 2 * order_statistic(sizes, 0.95))
            scale = np.maximum(scale, PositiveSmoother.on(sample)(sizes)[0])
        variance = (bins.mean(scale) / np.median(thin(scale))) ** 2
        rows = replace(bins.sample, w=bins.sample.w * sample.size / sample.n)
        return replace(cls.by_bin(scale, variance, rows, biased), tilt=tilt)

    @classmethod
    def by_bin(cls, scale: Array, variance: Array, rows: Sample, biased: bool) -> Weighting:
        """From each bin's noise, over the typical one; the weights of `rows` count them."""
        counts = Sample(rows.x, np.log(variance), rows.w, rows.rows)
        return cls(scale, (variance + _LEAST_VARIANCE) ** -0.5, counts, biased)

    def weighted(self, response: Array) -> Sample:
        return replace(self.counts, y=response, w=self.counts.w * self.precision)

    def window(self, pilot: Pilot, h: Array, fewest: float = 0.0) -> VaryingWindow:
        rows = max(0.5 * pilot.loss.rows_needed(pilot.sample.d + 1), fewest)
        return VaryingWindow.about(self.counts, pilot.smoother.kernel, h, rows, self.tilt)
