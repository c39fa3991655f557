"""A linear quantile that runs along mass points of the response.

Its loss has a kink there. The coefficients stand still and then jump, and the density of the
residuals, which the tied rows swell, says nothing of how far they can go.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._types import Array
from ..core.kernels import GAUSSIAN
from ..core.sample import has_ties, heavy_values, spread
from ..inference.dependence import Dependence
from ..inference.refits import widened_to_refits
from ..inference.terms import InfluenceTerm
from .engine import LinearSolution

_NEAR = 2.0  # errors of a fitted value


def runs_along_ties(solution: LinearSolution) -> bool:
    """Whether it passes through far more rows than it must, or near most rows of a mass point.

    A line that only crosses mass points has a smooth loss, and needs nothing more.
    """
    loss, y = solution.loss, solution.y
    if not loss.moves_in_steps or not has_ties(y):
        return False
    residuals, fitted = solution.residuals, solution.problem.fitted_share
    if np.sum(residuals == 0) > 2 * fitted * len(y) + len(y) ** 0.5 / 2:
        return True
    one_row = spread(residuals) * np.sqrt(loss.q * (1 - loss.q)) / GAUSSIAN(ndtri(loss.q))
    near = np.abs(residuals) <= _NEAR * one_row * np.sqrt(len(solution.params) / len(y))
    return any(near[y == value].mean() > 0.5 for value in heavy_values(y))


def across_mass_points(
    term: InfluenceTerm, solution: LinearSolution, dependence: Dependence
) -> InfluenceTerm:
    """The coefficients' errors, as wide as their moves in refits if the fit runs along ties."""
    if not runs_along_ties(solution):
        return term

    def refit(factors: Array) -> Array:
        problem = replace(solution.problem, w=solution.problem.w * factors)
        return problem.solve(solution.y, solution.loss).params - solution.params

    return widened_to_refits(term, refit, dependence)
