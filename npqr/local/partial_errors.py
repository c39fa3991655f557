"""The errors of the controls and the effects beside a local fit, and what they add to its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import _constants
from .._types import Array
from ..core.dummies import whiten
from ..inference.influence import Influence, noise
from ..inference.request import EvaluationRequest
from ..inference.terms import InfluenceTerm, Signs
from ..linear.absorbed import Within
from ..linear.engine import LinearProblem
from ..linear.sandwich import Scores, coefficient_errors
from .influence import LocalInfluence
from .partial import net_of_curve


class Window(NamedTuple):
    """Where the controls' coefficients are fitted, if not on all rows."""

    weights: Array  # each row's kernel weight; next to zero outside
    inside: Array
    polynomials: Array  # what stands for the curve there, at the rows inside


def control_errors(
    cells: list[LocalInfluence], z: Array, rows: Array, window: Window | None
) -> InfluenceTerm:
    """For the controls' coefficients in a partially linear model (Robinson, 1988).

    They err as in a linear fit to the controls less their means given x, which are weighted by
    the loss's curvature (Lee, 2003).
    """
    n, p = z.shape
    # A plane in x stands in for the curve's share of each cluster's leverage.
    design = np.ones((n, p + 1 + cells[0].working.sample.d))
    w, scores, curvature, residuals = np.zeros((4, n))
    loss = cells[0].working.loss
    leverage = _leverage(z) if loss.interpolates else np.zeros(n)
    for cell in cells:
        curve = cell.working
        own = curve.sample.rows
        # A small floor keeps a control whose few rows all lie far from the curve identified.
        # And a row that draws a quantile to itself says nothing of the density there.
        trust = _constants.OWN_CURVATURE * (1 - leverage[own])
        shrunk = trust * cell.noise.slopes.own + (1 - trust) * cell.noise.slopes.own.mean()
        gains = cell.gains[curve.bins.index]
        gains = np.maximum(gains, 0.5 * gains.mean())
        curvature[own], residuals[own] = shrunk / gains, curve.left_out * gains
        design[own, :p] = net_of_curve(curve, z[own], curvature[own] / curvature[own].mean())
        design[own, p + 1 :] = curve.sample.x.T
        w[own] = curve.sample.w * curve.sample.mass
        scores[own] = curve.loss.score(curve.left_out)
    if window is not None:
        w *= window.weights
        root = np.sqrt(w * curvature)[window.inside, None]
        near = z[window.inside]
        explained = np.linalg.lstsq(root * window.polynomials, root * near, rcond=None)[0]
        design[window.inside, :p] = near - window.polynomials @ explained
    signs = Signs(loss.q, residuals, curvature) if loss.interpolates else None
    found = coefficient_errors(design, Scores(rows, w, scores, curvature, signs=signs))
    return found.take(np.arange(p))


def _leverage(z: Array) -> Array:
    basis = z - z.mean(axis=0)
    whiten(basis, np.ones(len(z)))
    return np.minimum(np.einsum("ij,ij->i", basis, basis), 1.0)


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
    signs = Signs(loss.q, residuals, curvature) if loss.interpolates else None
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
