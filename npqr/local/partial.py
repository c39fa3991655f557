"""Controls that enter linearly beside a smooth curve."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..core.losses import Loss
from ..core.sample import Sample, spread
from ..core.smoother import Smoother
from ..core.splines import Splines
from ..linear.engine import LinearProblem
from .bandwidth import reference
from .curve import Curve

_MOST_STEPS = 8
_MOST_SPLINES = 40
_KNOT_ROWS = 4000


def net_of_curve(curve: Curve, z: Array, weights: Array | float = 1.0) -> Array:
    """The columns of z, less their local linear mean in x, on the curve's rows."""
    bins, linear = curve.coarse_bins, Smoother(curve.smoother.kernel, 1)
    mass = curve.sample.w * weights
    summed = bins.total(mass)
    binned = Sample(bins.sample.x, bins.sample.y, summed, bins.sample.rows)
    h = curve.widened(bins.points, linear, bins)
    means = np.array([bins.total(mass * column) for column in z.T]).T / summed[:, None]
    out = z - (linear.weights(binned, bins.points, h) @ means)[bins.index]
    for a, column in enumerate(curve.sample.x):  # rows lie off their bin's centre
        slopes = linear.weights(binned, bins.points, h, 1 + a) @ means
        out -= slopes[bins.index] * (column - bins.at_rows(bins.points[:, a]))[:, None]
    return out


def close_fit(sample: Sample, columns: Array, w: Array) -> Array:
    """The columns' least-squares fit on about ``n**0.4`` splines in each variable.

    A coefficient's bias is the product of what smoothing leaves of the curve and of its control's
    mean. A bandwidth that suits the curve alone leaves too much of a control that follows it
    (Belloni, Chernozhukov and Hansen, 2014).
    """
    # The knots follow the weight, since a row may stand for many.
    mass = np.cumsum(sample.w)
    typical = sample.x[:, np.searchsorted(mass, np.linspace(0, mass[-1], _KNOT_ROWS))]
    # Half the values at most, so that a dummy for one of them keeps a coefficient.
    halves = np.array([len(np.unique(column)) // 2 for column in typical])
    counts = np.minimum(halves, int(min(sample.size**0.4 / sample.d**0.5, _MOST_SPLINES)))
    used = counts > 0
    splines = Splines.on(typical[used].T, counts[used])
    basis = splines.design(sample.x[used].T, np.empty((sample.n, 0)))
    weighted = basis.T * w
    return basis @ np.linalg.lstsq((weighted @ basis).toarray(), weighted @ columns, 1e-10)[0]


def net_controls(curve: Curve, z: Array, closely: bool, weights: Array | float = 1.0) -> Array:
    """`net_of_curve`; and if `closely`, less the `close_fit` of what that leaves."""
    net = net_of_curve(curve, z, weights)
    return net - close_fit(curve.sample, net, curve.sample.w * weights) if closely else net


def fit_controls(
    samples: list[Sample],
    z: Array,
    loss: Loss,
    smoother: Smoother,
    bandwidth: Callable[[int, Sample], Array],
    closely: bool,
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
        net = np.vstack([net_controls(curve, z[curve.sample.rows], closely) for curve in curves])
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
