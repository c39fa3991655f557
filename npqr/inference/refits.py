"""Errors of estimates that move in steps, which no slope can tell and refits can."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from .._types import Array
from .dependence import Dependence
from .errors import SamplingDistribution
from .influence import Influence
from .terms import InfluenceTerm

Refit = Callable[[Array], Array]  # how far estimates move if the rows' weights are so multiplied

_DRAWS = 40
_LEAST_WEIGHT = 0.02  # so that no category loses all its rows
_COVERED = 0.9  # the share of the moves that a normal interval of that level must hold
_NOISE = 1.2  # a smaller excess over the sandwich is within the draws' own error


def _moves(refit: Refit, dependence: Dependence) -> Array:
    """A row per draw of the weighted bootstrap (Ma and Kosorok, 2005), in opposite pairs."""
    rng, moves = np.random.default_rng(0), []
    for _ in range(_DRAWS // 2):
        multipliers = dependence.multipliers(rng, 1)[0]
        moves += [refit(np.maximum(1 + sign * multipliers, _LEAST_WEIGHT)) for sign in (1, -1)]
    return np.array(moves)


def _power(matrix: Array, power: float) -> Array:
    """Of a covariance matrix, in the directions where it has any variance."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values.max()
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def widened_to_refits(term: InfluenceTerm, refit: Refit, dependence: Dependence) -> InfluenceTerm:
    """The term, stretched until each estimate's interval holds its refits. It never narrows.

    Where estimate j lacks a variance v, the covariance C gains ``v m m'``, with m the regression
    of all the moves on its own. So sums such as predictions widen only as far as they move. The
    term keeps its scores, and so its correlation with other levels.
    """
    errors = SamplingDistribution(Influence.of(np.zeros(len(term.loading)), term), dependence)
    if not errors.identified.all():
        return term
    moves = _moves(refit, dependence) / errors.se
    wanted = (np.quantile(np.abs(moves), _COVERED, axis=0) / ndtri(0.5 + _COVERED / 2)) ** 2
    if (wanted <= _NOISE**2).all():
        return term
    given, together = errors.correlation(), moves.T @ moves
    covariance = given.copy()
    for j in np.argsort(-wanted):
        if wanted[j] > max(covariance[j, j], _NOISE**2):
            along = together[j] / together[j, j]
            covariance += (wanted[j] - covariance[j, j]) * np.outer(along, along)
    root, inverse = _power(given, 0.5), _power(given, -0.5)
    stretch = root @ _power(inverse @ covariance @ inverse, 0.5) @ inverse
    return term.mapped((errors.se[:, None] * stretch / errors.se).__matmul__)
