"""Controls that enter linearly beside a smooth curve."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..core.losses import Loss
from ..core.sample import Sample, spread
from ..core.smoother import Smoother
from ..linear.engine import LinearProblem
from .bandwidth import reference
from .curve import Curve

_MOST_STEPS = 8


def net_of_curve(curve: Curve, z: Array, weights: Array | None = None) -> Array:
    """The columns of z, less their local linear mean in x, on the curve's rows."""
    bins, linear = curve.coarse_bins, Smoother(curve.smoother.kernel, 1)
    mass = curve.sample.w * (1.0 if weights is None else weights)
    summed = bins.total(mass)
    binned = Sample(bins.sample.x, bins.sample.y, summed, bins.sample.rows)
    h = curve.widened(bins.points, linear, bins)
    means = np.array([bins.total(mass * column) for column in z.T]).T / summed[:, None]
    out = z - (linear.weights(binned, bins.points, h) @ means)[bins.index]
    for a, column in enumerate(curve.sample.x):  # rows lie off their bin's centre
        slopes = linear.weights(binned, bins.points, h, 1 + a) @ means
        out -= slopes[bins.index] * (column - bins.at_rows(bins.points[:, a]))[:, None]
    return out


def fit_controls(
    samples: list[Sample],
    z: Array,
    loss: Loss,
    smoother: Smoother,
    bandwidth: Callable[[int, Sample], Array],
) -> tuple[Array, Array]:
    """A row of bandwidths per cell, and the controls' coefficients, which the cells share.

    The coefficients are stepped along the part of z that x does not explain (Robinson,
    1988), so an error in the curve hardly moves them and a few steps suffice.
    """
    rows = np.concatenate([sample.rows for sample in samples])
    w = np.concatenate([sample.w * sample.mass for sample in samples])

    def adjusted(beta: Array) -> list[Sample]:
        return [s.less(z[s.rows] @ beta) for s in samples]

    def step(curves: list[Curve]) -> tuple[Array, bool]:
        net = np.vstack([net_of_curve(curve, z[curve.sample.rows]) for curve in curves])
        if (net.std(axis=0) < 1e-6 * z[rows].std(axis=0)).any():
            raise ValueError(
                "At this bandwidth the curve alone fits a control, so its coefficient is "
                "unknown. Use a larger bandwidth, or drop a control that the covariates determine."
            )
        residuals = np.concatenate([curve.fitted_residuals for curve in curves])
        design = np.column_stack([np.ones(len(rows)), net])
        change = LinearProblem(design, w).solve(residuals, loss).params[1:]
        size = np.sqrt(np.sum((net @ change) ** 2) / len(change))
        return change, bool(size < 0.25 * spread(residuals))  # a quarter of a standard error

    # Start from a linear model, which is robust and roughly right.
    blocks = [
        np.vstack(
            [np.ones(s.n), (s.x - s.x.mean(axis=1, keepdims=True))[np.ptp(s.x, axis=1) > 0]]
        ).T
        for s in samples
    ]
    net = np.vstack(
        [
            z[s.rows] - b @ np.linalg.lstsq(b, z[s.rows], rcond=None)[0]
            for s, b in zip(samples, blocks, strict=True)
        ]
    )
    planes = (LinearProblem(b, s.w).solve(s.y, loss) for s, b in zip(samples, blocks, strict=True))
    y = np.concatenate([plane.y - plane.fitted for plane in planes])
    beta = LinearProblem(np.column_stack([np.ones(len(rows)), net]), w).solve(y, loss).params[1:]
    widths = [reference(sample, smoother) for sample in samples]
    for chosen in (False, True):
        if chosen:
            widths = [bandwidth(k, sample) for k, sample in enumerate(adjusted(beta))]
        for _ in range(_MOST_STEPS if chosen else 2):
            pairs = zip(adjusted(beta), widths, strict=True)
            change, settled = step([Curve(s, loss, smoother, h) for s, h in pairs])
            beta = beta + change
            if settled:
                break
    # On an atom the coefficients are zero, and rounding error in them would break its ties.
    negligible = np.abs(beta) * z[rows].std(axis=0) < 1e-10 * spread(y)
    return np.array(widths), np.where(negligible, 0.0, beta)
