"""What each row contributes to the error of a fitted curve."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..smoothing.curve import Curve
from ..smoothing.lattice import on_lattice
from ..smoothing.local import Smoother
from ..smoothing.losses import Quantile
from ..smoothing.sample import order_statistic
from ..smoothing.scale import PositiveSmoother, noise_scale

_PULL = 4.0  # the noise's shape needs stronger evidence than its scale to vary with x
_SECANT_ROWS = 100.0  # a local slope from fewer rows is mostly noise


@dataclass(frozen=True, eq=False)
class Noise:
    """A curve errs by about the sum over rows of l_i(x) sd_i score_i."""

    sd: Array
    scores: Array  # estimated, with mean 0 and variance 1
    tilt: Array  # each row's sampling weight over those near it, with mean square 1
    stiffness: Array  # a window's mean of these, square-rooted, divides its standardised error
    density: Array  # each row's curvature, in the response's units
    doubt: float  # the relative variance of sd's estimate, less the scores' own part
    lean: float  # see Curvature
    bounded: bool  # whether the score is, so that its law hardly matters


def _inverse_sizes(curve: Curve, degree: int) -> Array:
    """One over the effective number of rows behind a fit, at typical points."""
    smoother, points = Smoother(curve.smoother.kernel, degree), curve.sample.probes
    weights = smoother.weights(curve.bins.sample, points, curve.widened(points, smoother))
    return weights**2 @ curve.bins.inverse_size


def estimate_noise(curve: Curve) -> Noise:
    """Estimate the noise from leave-one-out residuals.

    They are standardised by a local scale, so that the shape of their law can be
    pooled over the sample; it varies with x only as far as the data show.
    """
    sample, loss = curve.sample, curve.loss
    positive = PositiveSmoother.on(sample)
    residuals = curve.pilot[0]
    exact_fit = not residuals.any()
    scale, scale_doubt, sizes = noise_scale(curve)
    standard = residuals / scale
    window = 1 / np.median(_inverse_sizes(curve, curve.smoother.degree + 1))
    curvature = loss.curvature(standard, sample.w, window)
    slope = positive(curvature.values, _PULL)[0]
    # A sparse stretch may hold no row near the curve, which is no sign of a zero density.
    slope = np.maximum(slope, 0.5 * np.average(curvature.values, weights=sample.w))
    if len(curve.mass_points):
        slope = 1 / np.maximum(1 / slope, _local_sparsity(curve, standard, window))

    scores = loss.score(standard)
    if loss.piecewise_linear:
        variance = np.full(sample.n, loss.q * (1 - loss.q))
    else:
        scores = scores - np.average(scores, weights=sample.w)
        variance = _local_mean(positive, scores**2, sample.w)
    tilt = np.ones(sample.n)
    if np.ptp(sample.w) > 0:  # heavy weights may sit on one side of the curve
        tilt = sample.w / positive(sample.w, _PULL)[0]
        variance *= _weight_effect(positive, sample.w, tilt, scores / np.sqrt(variance))
        tilt /= np.sqrt(np.mean(tilt**2))
    scores = scores / np.sqrt(variance)
    scores -= np.average(scores, weights=sample.w)
    scores /= np.sqrt(np.average(scores**2, weights=sample.w**2)) or 1.0
    sd = scale * np.sqrt(variance) / slope
    # Each residual also holds the error of the fit that left it out: remove it while small.
    # A quantile fit's is larger than a mean's; by pi / 2 for a normal median.
    own = min(_inverse_sizes(curve, curve.smoother.degree).mean(), 0.08)
    sd /= np.sqrt(1 + own * (np.pi / 2 if loss.piecewise_linear else 1))
    if exact_fit:
        sd = sd * 1e-9 * sample.standardised[2]
    # The scale's variance is an average; its bias and the edges each add about as much again.
    # A quantile's density is that of the scaled residuals, so the scale's mean error cancels.
    doubt = curvature.doubt + (2 if loss.piecewise_linear else 3) * scale_doubt
    density = curvature.values / scale if loss.piecewise_linear else curvature.values
    # The scale follows a window's own rows to the extent that its window is as narrow.
    following = min(scale_doubt * window / (sizes.var() or 1.0), 1.0)
    stiffness = curvature.values / slope + following * (sizes - sizes.mean())
    return Noise(sd, scores, tilt, stiffness, density, doubt, curvature.lean, loss.piecewise_linear)


def _local_sparsity(curve: Curve, standard: Array, window: float) -> Array:
    """The slope of the residuals' quantile in its level, at each row (Hendricks and Koenker).

    A mass point stays put while the curve moves, so the residuals share no one shape: their
    pooled density is far too high wherever the curve has left the mass point.
    """
    sample, q = curve.sample.with_response(standard), curve.loss.q
    linear = Smoother(curve.smoother.kernel, 1)
    step = min(2 * np.sqrt(q * (1 - q) / max(window, _SECANT_ROWS)), 0.7 * curve.loss.tail)

    def secant(points: Array) -> Array:
        h = linear.widen(curve.bins, points, curve.h, _SECANT_ROWS)[0]
        low, high = (
            linear.fit(sample, Quantile(level), points, h)[0][:, :1]
            for level in (q - step, q + step)
        )
        return np.nan_to_num(high - low) / (2 * step)

    return on_lattice(secant, curve.bins.points, curve.reach / 3)[curve.bins.index, 0]


def _weight_effect(positive: PositiveSmoother, w: Array, tilt: Array, scores: Array) -> Array:
    """How much more the weighted scores vary than if the weights were unrelated to them."""
    squares = scores**2 / (np.average(scores**2, weights=w) or 1.0)
    return _local_mean(positive, tilt * squares, w)


def _local_mean(positive: PositiveSmoother, values: Array, w: Array) -> Array:
    """The local mean of heavy-tailed values: its shape from capped ones, its level from all."""
    shape = positive(np.minimum(values, order_statistic(values, 0.97)), _PULL)[0]
    return shape * (np.average(values / shape, weights=w) or 1.0)
