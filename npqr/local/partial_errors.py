"""The errors of the controls and the effects beside a local fit, and what they add to its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..core.dummies import whiten
from ..core.losses import Loss
from ..inference.influence import Influence, noise
from ..inference.request import EvaluationRequest
from ..inference.terms import InfluenceTerm, Signs
from ..linear.absorbed import Within
from ..linear.engine import LinearProblem
from ..linear.powell import linear_scores
from ..linear.sandwich import Scores, coefficient_errors
from .influence import LocalInfluence
from .partial import close_fit, net_controls


class Window(NamedTuple):
    """Where the controls' coefficients are fitted, if not on all rows."""

    weights: Array  # each row's kernel weight; next to zero outside
    inside: Array
    polynomials: Array  # what stands for the curve there, at the rows inside


def control_errors(
    cells: list[LocalInfluence], z: Array, rows: Array, window: Window | None, closely: bool
) -> InfluenceTerm:
    """For the controls' coefficients in a partially linear model (Robinson, 1988).

    They err as in a linear fit to the controls less their means given x, which are weighted by
    the loss's curvature (Lee, 2003).
    """
    n, p = z.shape
    # A plane in x and the controls' `close_fit` stand for the curve in each cluster's leverage.
    plane = p + 1 + cells[0].working.sample.d
    design = np.ones((n, plane + p * closely))
    w, residuals, sd = np.zeros((3, n))
    for cell in cells:
        curve, gains = cell.working, cell.gains[cell.working.bins.index]
        own, gains = curve.sample.rows, np.maximum(gains, 0.5 * gains.mean())
        w[own] = curve.sample.w * curve.sample.mass
        residuals[own], sd[own] = curve.left_out * gains, cell.noise.sd * gains
    loss = cells[0].working.loss
    scores, curvature = loss.score(residuals), _curvature(loss, z, residuals, sd, w)
    for cell in cells:
        curve, own = cell.working, cell.working.sample.rows
        weights = curvature[own] / curvature[own].mean()
        design[own, :p] = net_controls(curve, z[own], closely, weights)
        design[own, p + 1 : plane] = curve.sample.x.T
        if closely:
            design[own, plane:] = close_fit(curve.sample, z[own], curve.sample.w * weights)
    if window is not None:
        w *= window.weights
        root = np.sqrt(w * curvature)[window.inside, None]
        near = z[window.inside]
        explained = np.linalg.lstsq(root * window.polynomials, root * near, rcond=None)[0]
        design[window.inside, :p] = near - window.polynomials @ explained
    signs = Signs(loss.q, w, residuals, curvature) if loss.interpolates else None
    found = coefficient_errors(design, Scores(rows, w, scores, curvature, signs=signs))
    return found.take(np.arange(p))


def _curvature(loss: Loss, z: Array, residuals: Array, sd: Array, w: Array) -> Array:
    """A linear fit's, for noise whose size follows `sd` along the curve, and the controls too."""
    count, units = z.shape[1], sd**loss.curvature_units
    standard = residuals / units
    if loss.interpolates:  # each control draws a row to the fit, though not exactly onto it
        basis = z - z.mean(axis=0)
        whiten(basis, np.ones(len(z)))
        leverage = np.einsum("ij,ij->i", basis, basis) + 1e-300
        standard[np.argpartition(np.abs(standard) / leverage, count)[:count]] = 0.0
    return linear_scores(loss, z, standard, w, count / len(z)).curvature / units


def panel_scores(cells: list[LocalInfluence], rows: Array) -> Scores:
    """An effect has too few rows for a density of its own, so it gets that of like x."""
    w, scores, curvature, restored, residuals = np.zeros((5, len(rows)))
    for cell in cells:
        curve, noise = cell.working, cell.noise
        inside, gains = curve.sample.rows, cell.gains[curve.bins.index]
        w[inside], restored[inside] = curve.sample.w * curve.sample.mass, cell.restored
        if curve.loss.interpolates:
            scores[inside], residuals[inside] = noise.scores, curve.left_out * gains
            curvature[inside] = 1 / (noise.sd * np.maximum(gains, 0.5 * gains.mean()))
            continue
        scores[inside] = curve.loss.score(curve.fitted_residuals)
        curvature[inside] = noise.slopes.own
    loss = cells[0].working.loss
    signs = Signs(loss.q, w, residuals, curvature) if loss.interpolates else None
    return Scores(rows, w, scores, curvature, restored, signs)


@dataclass(frozen=True, eq=False)
class Absorbed:
    """What estimating effects and controls adds to the error of local fits.

    The splines' part of that error is replaced: by their error in the fit with effects, for
    the one that they would have were the effects known.
    """

    splines: Any
    within: Within
    plain: InfluenceTerm

    @classmethod
    def of(
        cls, problem: LinearProblem, count: int, rows: Scores, corrected: Within | None
    ) -> Absorbed:
        """The first `count` columns are a constant and the splines. All are overwritten.

        `corrected` has the errors of the fit with effects, if a short panel's bias was taken out.
        """
        columns, dummies = problem.columns, problem.dummies
        assert dummies is not None
        splines = sparse.csr_array(columns[:, :count])
        plain = coefficient_errors(columns[:, :count].copy(), rows._replace(signs=None))
        within = corrected or Within.of(columns, dummies, rows, list(problem.clusters))
        return cls(splines, within, plain)

    def added(
        self, cell: LocalInfluence, points: Array, derivative: EvaluationRequest
    ) -> Influence:
        smooth = cell.smooth(self.splines, points, derivative)
        within = self.within.coefficients.mapped(lambda v: smooth @ v[: smooth.shape[1]])
        return noise(within, self.plain.mapped((-smooth).__matmul__))
