"""Choosing one bandwidth per variable."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import _constants
from .._types import Array
from ..core.kernels import Kernel
from ..core.losses import Loss
from ..core.sample import Sample, order_statistic, thin
from ..core.smoother import Smoother
from .curve import Curve
from .mallows import Mallows
from .scale import noise_scale

_WIDEST = 2.0  # times the range: the fit is then all but a global polynomial
_RUNG = 0.28  # in log bandwidth
_WARMTH = 2.0  # risks are on the scale of a chi-square, so the weights are a likelihood
_MOST_PASSES = 6
_STRAY = 0.05  # of the rows at a typical row's value; and of all rows, for the strays together
_GAP_FACTORS = (1.0, 2.0, 4.0, 8.0)
_MAGNIFIED_PER_VARIABLE = 1.3  # about the sum of a local quadratic's absolute weights, in even rows
_THINNED_FROM, _THINNING = 60_000, 15


def rule_of_thumb(sample: Sample, loss: Loss, smoother: Smoother) -> Array:
    """The corridor paper's undersmoothing rule, carried over to the kernel in use."""
    variances = np.diag(np.atleast_2d(np.cov(sample.x, aweights=sample.w)))
    h = 1.06 * np.sqrt(variances) * sample.size ** (-1 / (5 + sample.d) - 0.05)
    return h * loss.normal_variance**0.2 * smoother.kernel.relative_width


def reference(sample: Sample, smoother: Smoother) -> Array:
    """A bandwidth of the right order that does not look at the response."""
    h = 2.78 * sample.spreads * sample.size ** (-1 / (4 + sample.d))
    return np.maximum(h * smoother.kernel.relative_width, narrowest(sample, smoother))


def for_inference(curve: Curve) -> Array:
    """A chosen bandwidth, narrowed so that it cannot hide its own bias.

    A rule sees no bend that is not quite significant, and then takes a window so wide that
    the corrected fit is biased too. The limit is on the window's volume, so that a straight
    direction stays wide where another is narrow.
    """
    sample, kernel = curve.sample, curve.smoother.kernel
    order = 2 * (curve.smoother.degree // 2) + 2
    most = _constants.WIDEST_WINDOW * 2.78 * sample.size ** (-1 / (2 * order + sample.d))
    h = no_larger(curve.h, most * kernel.relative_width * sample.spreads, whole(sample, kernel))
    return np.clip(h, np.minimum(narrowest(sample, Smoother(kernel, order)), curve.h), curve.h)


def whole(sample: Sample, kernel: Kernel) -> Array:
    """The bandwidths of a window that holds nearly all the rows."""
    return np.minimum(3.5 * sample.spreads, sample.ranges) * kernel.relative_width


def no_larger(h: Array, most: Array, whole: Array) -> Array:
    """`h`, shrunk evenly to the volume of `most`. No variable counts for more than `whole`."""
    counted = np.minimum(h, whole)
    excess = (counted / most).prod()
    return h if excess <= 1 else counted / excess ** (1 / len(h))


def narrowest(sample: Sample, smoother: Smoother) -> Array:
    """The smallest bandwidths at which central windows span enough distinct values."""
    span = max(smoother.degree, 1)
    if (key := f"gaps {span}") not in sample.memo:
        pairs = zip(sample.x, sample.ranges, strict=True)
        sample.memo[key] = np.array([_gap(column, span) or width for column, width in pairs])
    return 1.25 * np.maximum(sample.memo[key], span * sample.grain) * smoother.kernel.relative_width


def _usual_values(column: Array, span: int) -> Array:
    """The distinct values, less a few strays between the common ones, as fractions among integers.

    A polynomial that needs the strays to be identified rests on their few rows alone.
    """
    levels, counts = np.unique(column, return_counts=True)
    common = counts >= _STRAY * np.median(np.repeat(counts, counts))
    if common.sum() > span + 1 and counts[~common].sum() <= _STRAY * len(column):
        return levels[common]
    return levels


def _gap(column: Array, span: int) -> float:
    """The usual distance to the `span`-th next distinct value; zero if there is none."""
    ordered = np.sort(thin(column))
    levels = _usual_values(ordered, span)
    low, high = ordered[[len(ordered) // 10, -1 - len(ordered) // 10]]
    central = levels[(levels >= low) & (levels <= high)]
    levels = central if len(central) > span else levels
    gaps = levels[span:] - levels[:-span]
    return order_statistic(gaps, 0.75) if len(gaps) else 0.0


def past_mass_points(
    sample: Sample, smoother: Smoother, points: Array, h: Array, axis: int
) -> Array:
    """The least bandwidth for a slope at each point where many rows share the value; else zero.

    Those rows say nothing of the slope there, yet an average counts it once for each of them. So
    the window must reach well past ``m**(6/7)`` of the m other rows, the rate for a slope.
    """
    x, w = thin(sample.x[axis]), thin(sample.w)
    values, which = np.unique(x, return_inverse=True)
    heavy = np.bincount(which, w) >= _constants.COVARIATE_MASS * w.sum()
    least = np.zeros(len(points))
    for value in values[heavy] if len(values) > 1 else ():
        distances = np.abs(x[x != value] - value)
        others = sample.n * len(distances) / len(x)
        near = np.abs(points[:, axis] - value) < 0.1 * min(h[axis], np.median(distances))
        least[near] = 2 * np.quantile(distances, others ** (-1 / 7))
    return least * smoother.kernel.relative_width


def across_gaps(bins: Sample, smoother: Smoother, points: Array, h: Array) -> Array:
    """Bandwidths per point, widened where that makes a fit interpolate and not extrapolate.

    In a gap between clumps of rows, a polynomial magnifies whatever it cannot follow in them by
    ``sum_i |l_i(x)|``, however many rows there are. A window that takes in the far side mends that.
    At the data's edge no window does, and the bandwidth stays.
    """
    h, rows = h.copy(), np.arange(len(points))
    most = _constants.MOST_MAGNIFIED * _MAGNIFIED_PER_VARIABLE ** (bins.d - 1)
    for factor in _GAP_FACTORS:
        weights = smoother.weights(bins, points[rows], factor * h[rows])
        tame = np.abs(weights).sum(axis=1) <= most
        h[rows[tame]] *= factor
        rows = rows[~tame]
        if not len(rows):
            break
    return h


def central(sample: Sample, points: Array) -> Array:
    """Which points lie in the box that the default corridor covers."""
    low, high = ([order_statistic(x, level) for x in sample.x] for level in (0.04, 0.96))
    slack = 1e-9 * sample.ranges
    inside = np.asarray(((points >= low - slack) & (points <= high + slack)).all(axis=1))
    return inside if inside.sum() > 3 else np.ones(len(points), bool)


def sweep(risk: Callable[[Array], float], h: Array, low: Array, high: Array) -> Array:
    """Update each variable's bandwidth in turn along a geometric ladder.

    The new value is the mean of log h weighted by exp(-risk / _WARMTH): unlike the
    minimiser, it does not jump between values that the data cannot tell apart.
    """
    h = h.copy()
    for a in range(len(h)):
        rungs: list[float] = []
        risks, widths = [], []
        for way in (1, -1):
            trial = h.copy()
            while True:
                width = _RUNG * (1 if trial[a] < high[a] / 5 else 2)  # wide fits differ little
                trial[a] *= np.exp(way * width) if rungs else 1
                if not low[a] / 1.001 <= trial[a] <= high[a] * 1.001:
                    break
                rungs.append(np.log(trial[a]))
                risks.append(risk(trial))
                widths.append(width)
                if risks[-1] > min(risks) + 4 * _WARMTH:
                    break
        finite = np.isfinite(risks)
        if finite.any():
            found = np.array(risks)[finite]
            belief = np.exp(-(found - found.min()) / _WARMTH) * np.array(widths)[finite]
            h[a] = np.exp(np.average(np.array(rungs)[finite], weights=belief))
    return h


def limits(sample: Sample, smoother: Smoother) -> tuple[Array, Array]:
    high = _WIDEST * sample.ranges * smoother.kernel.relative_width
    return np.minimum(narrowest(sample, smoother), high), high


def _mallows(pilot: Curve, inflation: float) -> tuple[Callable[[Array], float], float]:
    """The criterion as a function of h, and the estimator's variance over the one in it."""
    sample, smoother, bins = pilot.sample, pilot.smoother, pilot.coarse_bins
    residuals, scale = pilot.left_out, noise_scale(pilot).values
    inside = central(sample, bins.points)
    w = sample.w
    noise, ratio = pilot.loss.working_noise(residuals / scale, w)
    pseudo = bins.mean(sample.y - sample.middle - residuals + scale * noise)
    binned = bins.sample.with_response(pseudo)
    variance = bins.variance_of_mean(scale**2 * np.average(noise**2, weights=w**2))
    criterion = Mallows.of(binned, inside, variance * inflation, binned.w / bins.mean(scale) ** 2)
    return partial(criterion.risk, pilot.loss, smoother, bins.points[inside]), ratio


def winsorised(sample: Sample) -> Sample:
    """With gross outliers of the response pulled in, so that they cannot set a bandwidth."""
    tail = max(0.01, 1 / sample.n)
    low, high = (order_statistic(sample.y, level) for level in (tail, 1 - tail))
    fence = 3 * (high - low) or np.inf
    return sample.with_response(np.clip(sample.y, low - fence, high + fence))


def automatic(
    sample: Sample,
    loss: Loss,
    smoother: Smoother,
    design_effect: Callable[[Curve], float] | None = None,
) -> Array:
    """Minimise an estimate of the standardised error, robustly.

    Each pass turns a pilot's residuals into bounded pseudo-responses whose mean is the
    curve, and applies Mallows' criterion to their linear smooth. `design_effect` is the
    factor by which dependence between rows inflates a pilot's variance.
    """
    if untied := loss.untied(sample):
        sample = untied.sample
    sample = winsorised(sample)
    # A local constant fit takes the linear one's bandwidth, as its corridor does.
    smoother = Smoother(smoother.kernel, max(smoother.degree, 1))
    low, high = limits(sample, smoother)
    h, ratio, order = reference(sample, smoother), 1.0, 2 * (smoother.degree // 2) + 2
    if step := sample.thinning:
        few = automatic(sample.thinned(step), loss, smoother, design_effect)
        return np.clip(few * step ** (-1 / (2 * order + sample.d)), low, high)
    if sample.n >= _THINNED_FROM:  # a start so near the answer saves a pass over all rows
        few = automatic(sample.thinned(_THINNING), loss, smoother)
        h = np.minimum(few * _THINNING ** (-1 / (2 * order + sample.d)), 4 * h)
    h = np.clip(h, low, high)
    for done in range(_MOST_PASSES):
        pilot = Curve(sample, loss, smoother, h)
        if not pilot.left_out.any():
            break
        risk, ratio = _mallows(pilot, design_effect(pilot) if design_effect else 1.0)
        # A window must also span a few bins.
        floor = np.clip(1.5 * pilot.coarse_bins.spacing * smoother.kernel.relative_width, low, h)
        before, h = h, sweep(risk, h, floor, high)
        moved = np.log(np.minimum(h, high / 3) / np.minimum(before, high / 3))
        if np.abs(moved).max() < 0.25 and (done or sample.d == 1):
            break
    # A more precise estimator earns a narrower window; a noisier one, hardly a wider one.
    return np.clip(
        h * min(ratio, _constants.MOST_VARIANCE_RATIO) ** (1 / (2 * order + sample.d)), low, high
    )


def _held_out_loss(sample: Sample, loss: Loss, smoother: Smoother, cost: Array, h: Array) -> float:
    """The leave-one-out loss over the central rows; `cost` is score^2 / curvature."""
    curve = Curve(sample, loss, smoother, h)
    residuals, leverage = curve.left_out, curve.row_leverage
    held_out = loss.value(residuals * (1 - leverage)) + leverage * cost
    return float((sample.w * held_out)[central(sample, sample.x.T)].sum())


def cross_validated(sample: Sample, loss: Loss, smoother: Smoother) -> Array:
    """Minimise the leave-one-out loss, one variable at a time."""
    low, high = limits(sample, smoother)
    h = np.clip(reference(sample, smoother), low, high)
    for rung in (1.4, 1.4, 1.12)[sample.d == 1 :]:
        pilot = Curve(sample, loss, smoother, h)
        residuals, scale = pilot.left_out, noise_scale(pilot).values
        standard = residuals / scale
        slope = np.average(loss.curvature(standard, sample.w, np.inf).values, weights=sample.w)
        cost = loss.score(residuals) * loss.score(standard) * scale / slope
        risk = partial(_held_out_loss, sample, loss, smoother, cost)
        for a in range(sample.d):
            best, start = risk(h), h
            for way in (rung, 1 / rung):
                trial, worse = start.copy(), 0
                while worse < (3 if rung > 1.2 else 1) and low[a] <= trial[a] * way <= high[a]:
                    trial = trial.copy()
                    trial[a] *= way
                    value = risk(trial)
                    better = value < best * (1 - 1e-9)
                    best, h, worse = (value, trial, 0) if better else (best, h, worse + 1)
    return h
