"""Covariances of linear coefficients."""

import numpy as np

from .._types import Array
from ..smoothing.curve import Curve
from ..smoothing.linear import orthonormal
from ..smoothing.partial import net_of_curve
from .dependence import Dependence
from .noise import Noise


def sandwich(
    design: Array, w: Array, scores: Array, curvature: Array, dependence: Dependence | None
) -> Array:
    """The covariance of coefficients that solve sum(w * design * scores) = 0."""
    n, p = design.shape
    basis, to_design = orthonormal(design)
    bread = np.linalg.pinv((basis * (w * curvature)[:, None]).T @ basis, hermitian=True)
    influence = basis * (w * scores)[:, None] @ bread
    meat = influence.T @ influence if dependence is None else dependence.covariance(influence)
    return to_design @ meat @ to_design.T * (n - (dependence is not None)) / max(n - p, 1)


def controls_covariance(
    curves: list[Curve], noises: list[Noise], z: Array, dependence: Dependence | None
) -> Array:
    """The covariance of the controls' coefficients in a partially linear model."""
    net, (w, scores, curvature) = np.zeros(z.shape), np.zeros((3, len(z)))
    for curve, noise in zip(curves, noises, strict=True):
        rows = curve.sample.rows
        # A small floor keeps a control whose few rows all lie far from the curve identified.
        curvature[rows] = 0.9 * noise.density + 0.1 * noise.density.mean()
        net[rows] = net_of_curve(curve, z[rows], curvature[rows] / curvature[rows].mean())
        w[rows] = curve.sample.w * curve.sample.mass
        scores[rows] = curve.loss.score(curve.pilot[0])
    return sandwich(net, w, scores, curvature, dependence)
