"""The kernel estimators of additive components: averaging, and refitting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..core.exact_fit import LinearFit
from ..core.kernels import GAUSSIAN
from ..core.lattice import on_lattice
from ..core.losses import Loss, Mean
from ..core.sample import Sample
from ..core.smoother import Smoother
from ..local.bandwidth import automatic
from ..local.blend import SmoothCurve
from ..local.curve import Curve
from ..local.scoring import fit_smooth

_AVERAGING_PASSES = 3


class Problem(NamedTuple):
    """Rows to be fitted, with a bandwidth for each column of x."""

    x: Array
    y: Array
    w: Array
    loss: Loss
    smoother: Smoother
    h: Array


def univariate(x: Array, y: Array, w: Array) -> Sample:
    return Sample.build(x[:, None], y, w, np.arange(len(y)))


def at_rows(curve: Curve) -> Array:
    """A univariate curve at its own rows, in the data's order, with thin windows widened."""

    def evaluate(points: Array) -> Array:
        return curve.smoother.fit(curve.sample, curve.loss, points, curve.widened(points))[0][:, :1]

    out = np.empty(curve.sample.n)
    out[curve.sample.rows] = on_lattice(evaluate, curve.sample.x.T, curve.step())[:, 0]
    return out


def _density_ratios(curve: Curve) -> Array:
    """f(the other variables) / f(all of them) at each row, for each variable, in data order."""
    sample, bins = curve.sample, curve.coarse_bins
    h = 1.06 * sample.spreads * sample.size ** (-1 / (4 + sample.d))
    factors = np.array(
        [GAUSSIAN((x[:, None] - x) / width) for x, width in zip(bins.sample.x, h, strict=True)]
    )
    joint, out = factors.prod(axis=0) @ bins.sample.w, np.empty((sample.d, sample.n))
    for a in range(sample.d):
        ratio = (np.delete(factors, a, axis=0).prod(axis=0) @ bins.sample.w / joint)[bins.index]
        out[a, sample.rows] = np.minimum(ratio, np.quantile(ratio, 0.99))
    return out


def average_estimator(problem: Problem) -> list[Curve]:
    """Cheng, De Gooijer and Zerom's (2009) average of a full fit over the other variables.

    The density ratios are rough where covariates are correlated, which lets one component
    leak into another. So each pass averages the fit less the other components so far,
    starting from the best linear fit.
    """
    x, y, w, loss, smoother, h = problem
    sample = Sample.build(x, y, w, np.arange(len(y)))
    full = Curve(sample, loss, smoother, automatic(sample, loss, smoother))
    pilot = np.empty(len(y))
    pilot[sample.rows] = sample.y - full.left_out
    ratios, centred = _density_ratios(full), x - x.mean(axis=0)
    parts = (
        centred
        * LinearFit(np.column_stack([np.ones(len(y)), centred]), w, loss).coefficients(pilot)[1:]
    ).T
    for _ in range(_AVERAGING_PASSES):
        curves = []
        for a, column in enumerate(x.T):
            rest = pilot - parts.sum(axis=0) + parts[a]
            curves.append(
                Curve(univariate(column, rest, w * ratios[a]), Mean(0.5), smoother, h[a : a + 1])
            )
            parts[a] = at_rows(curves[-1])
            parts[a] -= np.average(parts[a], weights=w)
    return curves


def refit(
    problem: Problem, parts: Array, sweeps: int, smooths: Sequence[SmoothCurve] = ()
) -> list[Curve | SmoothCurve]:
    """Fit each component to y less the others: once from the pilot `parts`, or until settled.

    With `smooths`, the fits are the smooth estimator's, at their bandwidths.
    """
    (x, y, w, loss, smoother, h), parts = problem, parts.copy()
    for _ in range(sweeps):
        before, curves = parts.copy(), list[Curve | SmoothCurve]()
        for a, column in enumerate(x.T):
            sample = univariate(column, y - parts.sum(axis=0) + parts[a], w)
            if smooths:
                blend = smooths[a].blend
                curves.append(fit_smooth(sample, loss, smoother.kernel, blend.h, blend.window.tilt))
            else:
                curves.append(Curve(sample, loss, smoother, h[a : a + 1]))
            if sweeps > 1:
                last = curves[-1]
                parts[a] = at_rows(last) if isinstance(last, Curve) else last.at(column[:, None])
                parts[a] -= np.average(parts[a], weights=w)
        noise = np.median(np.abs(y - parts.sum(axis=0) - np.median(y - parts.sum(axis=0))))
        if np.abs(parts - before).mean(axis=1).max() <= 0.2 * noise / np.sqrt(len(y)):
            break
    return curves
