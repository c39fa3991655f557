"""Fitting the smooth estimator: its two bandwidths, and then Newton's steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _constants
from .._types import Array
from ..core.kernels import Kernel
from ..core.losses import Loss
from ..core.sample import Sample, order_statistic, thin
from ..core.smoother import Smoother
from . import bandwidth as rules
from .blend import DEGREES, QUADRATIC_WIDTH, Blend, SmoothCurve
from .curve import Curve
from .mallows import Mallows
from .pilot import Pilot, Weighting
from .varying import Tilt, VaryingWindow

_THINNED_FROM, _THINNING = 25_000, 10
_MOST_PASSES = 6
_MOVED = 0.3  # in log bandwidth; after such a change the choice is made again
_RIPPLE = 0.6  # the share of the risk under which a far narrower window is believed
_POWER = 0.9  # of a tilt
_KEPT = 0.8  # the power of a tilt that is left, once the window has balanced its variance
_OWN_TILT = 0.02  # a level with a thinner tail cannot see a tilt, and takes the median's
_TILT_GAIN = 10.0  # in the criterion, which is about chi-squared
_TRIED = np.array([[1.0], [1.6], [2.5]])  # multiples of a bandwidth, with a tilt
_MOST_STEPS = 10
_SETTLED = 0.15  # a step of this many standard errors ends the scoring


def _newton_step(pilot: Pilot, scale: Array) -> tuple[Array, float]:
    """Each bin's mean of the working noise, and a row's mean square in units of the scale."""
    noise = pilot.working_noise(scale)
    return pilot.bins.mean(noise), float(np.mean((thin(noise) / thin(scale)) ** 2))


class Stage(NamedTuple):
    """Bandwidths, a row per degree, with the pilot that they were chosen from."""

    h: Array
    pilot: Pilot
    weighting: Weighting

    def window(self) -> VaryingWindow:
        line, quadratic = self.h
        return self.weighting.window(self.pilot, np.minimum(line, quadratic / QUADRATIC_WIDTH))

    def scored(self, steps: int) -> tuple[Blend, Pilot]:
        """Newton's steps, until one is small beside the curve's error."""
        h, pilot, weighting = self
        sample, bins, kernel = pilot.sample, pilot.bins, pilot.smoother.kernel
        window = self.window()
        stretch = window.stretch(bins.points)
        least = np.array([rules.limits(sample, Smoother(kernel, p))[0] for p in DEGREES])
        for _ in range(1 if pilot.loss.is_linear else steps):
            before, (step, size) = pilot.values, _newton_step(pilot, weighting.scale)
            blend = Blend(weighting.weighted(before + step), window, h, least)
            polynomials, leverage = blend.polynomials(bins.points, stretch)
            leverage *= weighting.precision * sample.size / sample.n
            pilot = replace(pilot, h=h[0], polynomials=polynomials, leverage=leverage)
            variance = size * bins.mean(weighting.scale) ** 2 * leverage
            if np.mean(np.abs(pilot.values - before) <= _SETTLED * np.sqrt(variance)) > 0.9:
                break
        return blend, pilot


@dataclass(frozen=True, eq=False)
class Criterion:
    """Chooses the smooth estimator's bandwidths, in a window that stretches."""

    mallows: Mallows
    stretch: Array  # at the central bins
    ratio: float  # the estimator's variance over that of this response's mean

    @classmethod
    def of(cls, stage: Stage, inflation: float) -> Criterion:
        _, pilot, weighting = stage
        sample, bins, scale = pilot.sample, pilot.bins, weighting.scale
        noise, ratio = pilot.loss.working_noise(pilot.residuals / scale, sample.w)
        working = weighting.weighted(pilot.values + bins.mean(scale * noise))
        size = np.average(noise**2, weights=sample.w**2) / (1 - pilot.row_leverage.mean())
        inside = rules.central(sample, bins.points)
        variance = bins.variance_of_mean(scale**2 * size * inflation)
        importance = bins.sample.w / bins.mean(scale) ** 2
        mallows = Mallows.of(working, inside, variance, importance, weighting.precision)
        return cls(mallows, stage.window().stretch(bins.points[inside]), ratio)

    def tilted(self, stage: Stage) -> Stage:
        """With a tilt, if one makes the quadratic plainly better."""
        pilot, (x,) = stage.pilot, stage.pilot.sample.x
        smoother, points = (
            Smoother(pilot.smoother.kernel, 2),
            pilot.bins.points[self.mallows.inside],
        )
        least, middle = rules.limits(pilot.sample, smoother)[0], order_statistic(x, 0.5)

        def risk(h: Array, stretch: Array) -> float:
            return self.mallows.risk(pilot.loss, smoother, points, np.maximum(stretch * h, least))

        found, best = stage, risk(stage.h[1], self.stretch) - _TILT_GAIN
        for end in {x.min(), x.max()} - {middle}:
            tilt = Tilt(end, middle, _POWER)
            stretch = self.stretch * tilt.at(points)[:, None] ** _KEPT
            risks = [risk(h, stretch) for h in _TRIED * stage.h[1]]
            if min(risks) < best:
                h, best = stage.h * _TRIED[np.argmin(risks)], min(risks)
                found = Stage(h, pilot, replace(stage.weighting, tilt=tilt))
        return found

    def chosen(self, pilot: Pilot, degree: int, start: Array) -> Array:
        smoother, d = Smoother(pilot.smoother.kernel, degree), pilot.sample.d
        least, high = rules.limits(pilot.sample, smoother)
        points = pilot.bins.points[self.mallows.inside]

        def risk(trial: Array) -> float:
            windows = np.maximum(self.stretch * trial, least)
            return self.mallows.risk(pilot.loss, smoother, points, windows)

        few_bins = (1 + 0.5 * degree) * pilot.bins.spacing * smoother.kernel.relative_width
        low = np.clip(few_bins, least, high)
        h = rules.sweep(risk, np.clip(start, low, high), low, high)
        if d == degree == 1:  # a fine ripple looks like noise from any wider window
            finer = h / 3.0 ** np.arange(1, 5)[:, None]
            finer = np.unique(np.maximum(finer, low), axis=0)
            risks = list(map(risk, finer))
            if min(risks) < _RIPPLE * risk(h):
                h = rules.sweep(risk, finer[np.argmin(risks)], low, high)
        h *= min(self.ratio, _constants.MOST_VARIANCE_RATIO) ** (1 / (4 * degree + d))
        return np.clip(h, low, high)


def _stage(
    sample: Sample,
    loss: Loss,
    kernel: Kernel,
    given: Array | None,
    tilt: Tilt | None,
    design_effect: Callable[[Curve], float] | None,
) -> Stage:
    """Choose the bandwidths and refit in turn, until the pilot was narrow enough.

    Without a `tilt`, one is chosen too.
    """
    if sample.n >= _THINNED_FROM:  # a start so near the answer saves passes over all rows
        growth = _THINNING ** (1 / (4 * np.array(DEGREES)[:, None] + sample.d))
        few = sample.thinned(_THINNING)
        stage = _stage(few, loss, kernel, None if given is None else given * growth, tilt, None)
        h, fewest, tilt = stage.h / growth, 1, stage.weighting.tilt
        pilot = Pilot.of(stage.scored(1)[0], sample, loss, h[0])
    else:
        pilot, fewest = Pilot.start(sample, loss, kernel), 1 + (sample.d > 1)
        h = np.outer(DEGREES, rules.reference(sample, pilot.smoother))
    flat = 0.7 * sample.ranges * kernel.relative_width  # wider windows differ little
    for done in range(1, _MOST_PASSES + 1):
        stage = Stage(h if given is None else given, pilot, Weighting.of(pilot, tilt or Tilt()))
        if given is None and pilot.residuals.any():
            criterion = Criterion.of(stage, design_effect(pilot) if design_effect else 1.0)
            line = criterion.chosen(pilot, 1, h[0])
            quadratic = criterion.chosen(pilot, 2, np.minimum(h[1], 2 * line))
            stage = stage._replace(h=np.array([line, quadratic]))
            if tilt is None and sample.d == 1 and (tilted := criterion.tilted(stage)) is not stage:
                stage, tilt, fewest = tilted, tilted.weighting.tilt, done + 1
        h = stage.h
        falls = np.log(np.minimum(pilot.h, flat) / np.minimum(h[0], flat))
        # In several variables, a wider window along one frees bins for the others.
        moved = falls.max() if sample.d == 1 else np.abs(falls).max()
        biased = stage.weighting.biased and loss.bounded_score
        if done == _MOST_PASSES or (done >= fewest and moved < _MOVED and not biased):
            break
        blend, pilot = stage.scored(_MOST_STEPS if biased else 1)
        if sample.d > 1:  # the bins follow the bandwidths
            pilot = Pilot.of(blend, sample, loss, h[0])
    return stage


def _without_ties(sample: Sample, loss: Loss) -> Sample:
    untied = loss.untied(sample)
    return untied.sample if untied else sample


def _tamed(sample: Sample, loss: Loss) -> Sample:
    """Outliers count in a mean's fit, but not in its bandwidths."""
    return sample if loss.bounded_score else rules.winsorised(sample)


def smooth_bandwidths(
    sample: Sample, loss: Loss, kernel: Kernel, design_effect: Callable[[Curve], float] | None
) -> Array:
    """A row per degree. `design_effect` is as in `bandwidth.automatic`."""
    rows = _tamed(_without_ties(sample, loss), loss)
    return _stage(rows, loss.smoothed, kernel, None, Tilt(), design_effect).h


def fit_smooth(
    sample: Sample,
    loss: Loss,
    kernel: Kernel,
    h: Array | None = None,
    tilt: Tilt | None = None,
    design_effect: Callable[[Curve], float] | None = None,
) -> SmoothCurve:
    """The smooth estimator, at given bandwidths or at those that it chooses."""
    rows, untied = _without_ties(sample, loss), loss.untied(sample)
    if h is None and tilt is None and sample.d == 1 and loss.tail < _OWN_TILT:
        centre = replace(loss, q=0.5).smoothed
        tilt = _stage(_tamed(rows, loss), centre, kernel, None, None, design_effect).weighting.tilt
    stage = _stage(_tamed(rows, loss), loss.smoothed, kernel, h, tilt, design_effect)
    if stage.pilot.sample is not rows:
        stage = stage._replace(pilot=replace(stage.pilot, sample=rows))
    blend, pilot = stage.scored(_MOST_STEPS)
    box = np.array([sample.x.min(axis=1), sample.x.max(axis=1)])
    if untied is None:
        return SmoothCurve(blend, box, np.array([sample.y.min(), sample.y.max()]))
    noise = pilot.working_noise(stage.weighting.scale)
    error = np.sqrt(np.mean(noise**2) * np.median(thin(pilot.own_leverage)))
    knots, values = untied.rounded_steps(pilot.values, _constants.STEP_ROUNDING * error)
    return SmoothCurve(blend, box, knots, values)
