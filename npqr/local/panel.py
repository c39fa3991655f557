"""Fixed effects beside a smooth curve.

They come from a linear fit in which splines, about as flexible as the local fit, stand in for
the curve. The curve is then fitted to the response less the effects and the controls. In a short
panel that fit is corrected for bias, and the response is moved by a spline so that it agrees.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from .._types import Array
from ..core.dummies import Dummies
from ..core.losses import Loss
from ..core.sample import Sample, order_statistic
from ..core.splines import Splines
from ..data.design import Design
from ..linear.engine import LinearProblem, LinearSolution
from ..linear.short_panel import is_short
from .bandwidth import for_inference, reference
from .curve import Curve

_MOST_CELLS = 2e7  # rows times spline columns
_COLUMNS = 20, 200  # the least and the most that this bound allows


def _counts(curve: Curve, most: float) -> Array:
    """Spline columns per variable; a window that holds everything gets a polynomial's."""
    sample, degree = curve.sample, max(curve.smoother.degree, 1)
    spans = np.array([order_statistic(x, 0.99) - order_statistic(x, 0.01) for x in sample.x])
    extra = 1.5 * spans * curve.smoother.kernel.relative_width / curve.h
    while np.prod((counts := degree + (extra + 0.5).astype(int)) + 1) > most and extra.max() > 0.5:
        extra *= 0.9
    return counts * (np.ptp(sample.x, axis=1) > 0)


def _tensor(sample: Sample, counts: Array) -> Array:
    """Products of the variables' splines and the constant, but none of two straight lines."""
    used = np.flatnonzero(counts)
    splines = Splines.on(sample.x[used].T, counts[used])
    bases = [splines.basis(k, sample.x[a]) for k, a in enumerate(used)]
    straight = np.array([basis.shape[1] == 1 for basis in bases], bool)
    choices = product(*(range(-1, basis.shape[1]) for basis in bases))
    kept = [choice for choice in choices if np.sum(straight & (np.array(choice) >= 0)) < 2]
    out = np.ones((len(kept), sample.n))
    for column, choice in zip(out, kept, strict=True):
        for basis, j in zip(bases, choice, strict=True):
            column *= basis[:, j] if j >= 0 else 1.0
    return out.T


def spline_basis(curves: list[Curve], dummies: Dummies, z: Array) -> Array:
    """A constant, columns that with it span each cell's curve, and then the controls."""
    n = len(z)
    most = min(np.clip(_MOST_CELLS / n, *_COLUMNS), (n - dummies.starts[-1]) / 8) / len(curves)
    blocks = [_tensor(curve.sample, _counts(curve, most)) for curve in curves]
    ends = np.cumsum([block.shape[1] for block in blocks])
    out = np.zeros((n, ends[-1] + z.shape[1]))
    for curve, block, end in zip(curves, blocks, ends, strict=True):
        out[curve.sample.rows, end - block.shape[1] : end] = block
    out[:, 0], out[:, ends[-1] :] = 1.0, z
    return out


def fit_effects(
    curves: list[Curve], design: Design, bandwidth: Callable[[int, Sample, float], Array] | None
) -> tuple[Array, Array, Array, Array]:
    """A row of bandwidths per cell, the controls' coefficients, the effects, and what corrects
    the response for a short panel's bias, if it has one.

    Without `bandwidth`, the curves keep theirs. It is told how much the effects inflate the
    variance, beyond what the residuals show.
    """
    loss: Loss = curves[0].loss
    y, w, z, dummies = design.y, design.w, design.z, design.dummies

    def problem(widths: list[Array]) -> LinearProblem:
        each = [Curve(c.sample, loss, c.smoother, h) for c, h in zip(curves, widths, strict=True)]
        if bandwidth is not None:
            each = [Curve(c.sample, loss, c.smoother, for_inference(c)) for c in each]
        return LinearProblem(spline_basis(each, dummies, z), w, dummies)

    def controls(fit: LinearSolution) -> Array:
        return fit.params[len(fit.params) - z.shape[1] :]

    widths = [curve.h for curve in curves]
    if bandwidth is not None:
        # An outer level's effects would each sit on a short unit's extreme row.
        rough = replace(loss, q=0.5) if is_short(dummies, loss) else loss
        fit = problem([reference(c.sample, c.smoother) for c in curves]).solve(y, rough, 1e-3)
        net = y - z @ controls(fit) - dummies.matrix @ fit.effects
        inflation = 1 / max(fit.within_share * (1 - dummies.leverage(w).mean()), 0.05)
        samples = [curve.sample.with_response(net[curve.sample.rows]) for curve in curves]
        widths = [bandwidth(k, sample, inflation) for k, sample in enumerate(samples)]
    fit = problem(widths).solve_corrected(y, loss, 1e-6)
    splines = np.arange(len(fit.params) - z.shape[1])
    return np.array(widths), controls(fit), fit.effects, fit.correction(splines)
