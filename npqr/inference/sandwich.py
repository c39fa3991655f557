"""The errors of linear coefficients."""

import numpy as np

from .._types import Array
from ..smoothing.linear import orthonormal
from ..smoothing.partial import net_of_curve
from .influence import Source
from .local import Linearised


def coefficient_errors(design: Array, w: Array, scores: Array, curvature: Array) -> Source:
    """For coefficients that solve sum(w * design * scores) = 0."""
    n, p = design.shape
    basis, to_design = orthonormal(design)
    bread = np.linalg.pinv((basis * (w * curvature)[:, None]).T @ basis, hermitian=True)
    sd = basis * w[:, None] @ (bread @ to_design.T * np.sqrt(n / max(n - p, 1)))
    return Source(np.arange(n), sd, scores)


def control_errors(cells: list[Linearised], z: Array) -> Source:
    """For the controls' coefficients in a partially linear model."""
    net, (w, scores, curvature) = np.zeros(z.shape), np.zeros((3, len(z)))
    for cell in cells:
        curve, own = cell.working, cell.noise.curvature
        rows, gains = curve.sample.rows, cell.gains[curve.bins.index]
        # A small floor keeps a control whose few rows all lie far from the curve identified.
        curvature[rows] = (0.9 * own + 0.1 * own.mean()) / np.maximum(gains, 0.5 * gains.mean())
        net[rows] = net_of_curve(curve, z[rows], curvature[rows] / curvature[rows].mean())
        w[rows] = curve.sample.w * curve.sample.mass
        scores[rows] = curve.loss.score(curve.pilot[0])
    return coefficient_errors(net, w, scores, curvature)
