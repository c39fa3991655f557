"""A linear quantile that runs along mass points of the response.

Its loss has a kink there. The coefficients stand still and then jump, and the density of the
residuals, which the tied rows swell, says nothing of how far they can go.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._types import Array
from ..core.exact_fit import rounding_scale, snap
from ..core.kernels import GAUSSIAN
from ..core.sample import has_ties, heavy_values, spread
from ..core.ties import evenly
from ..inference.dependence import Dependence
from ..inference.refits import bootstrap_weights, widened_to_refits
from ..inference.terms import InfluenceTerm
from .engine import LinearProblem, LinearSolution

_NEAR = 2.0  # errors of a fitted value
_SCREENS, _SCREENED_ROWS = 8, 4000


def runs_along_ties(solution: LinearSolution) -> bool:
    """Whether it passes through far more rows than it must, or near most rows of a mass point.

    A line that only crosses mass points has a smooth loss, and needs nothing more.
    """
    loss, y = solution.loss, solution.y
    if not loss.moves_in_steps or not has_ties(y):
        return False
    residuals, score_sd = solution.residuals, np.sqrt(loss.q * (1 - loss.q))
    tied = np.sum(residuals == 0) - 2 * solution.problem.fitted_share * len(y)
    if tied > score_sd * len(y) ** 0.5 / 2:  # the kink is of the size of the scores' own noise
        return True
    one_row = spread(residuals) * score_sd / GAUSSIAN(ndtri(loss.q))
    near = np.abs(residuals) <= _NEAR * one_row * np.sqrt(len(solution.params) / len(y))
    return any(near[y == value].mean() > 0.5 for value in heavy_values(y))


def _stands_firm(solution: LinearSolution, dependence: Dependence) -> bool:
    """Whether even small parts of a large sample give the same fit, so that no refit would move."""
    problem, step = solution.problem, len(solution.y) // _SCREENED_ROWS
    if step < _SCREENS or problem.dummies is not None:
        return False
    for start, factors in enumerate(bootstrap_weights(dependence, _SCREENS)):
        rows = slice(start, None, step)
        part = LinearProblem(problem.columns[rows], (problem.w * factors)[rows], full_rank=False)
        moved = part.columns @ (
            part.solve(solution.y[rows], solution.loss).params - solution.params
        )
        if not part.kept.all() or snap(moved, rounding_scale(solution.y[rows])).any():
            return False
    return True


def _ranks(solution: LinearSolution) -> Array:
    """The rows' places in an order that does not depend on the one that they came in."""
    problem = solution.problem
    mixed = problem.columns @ evenly(np.arange(len(solution.params)))
    return np.argsort(np.lexsort((problem.w, mixed, solution.y)))


def across_mass_points(
    term: InfluenceTerm, solution: LinearSolution, dependence: Dependence
) -> InfluenceTerm:
    """The coefficients' errors, as wide as their moves in refits if the fit runs along ties."""
    if not runs_along_ties(solution) or _stands_firm(solution, dependence):
        return term
    draw = _ranks(solution) if dependence.count == dependence.n else slice(None)

    def refit(factors: Array) -> Array:
        problem = replace(solution.problem, w=solution.problem.w * factors[draw])
        return problem.solve(solution.y, solution.loss).params - solution.params

    return widened_to_refits(term, refit, dependence)
