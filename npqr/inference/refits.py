"""Errors of estimates that move in steps, which no slope can tell and refits can."""

from collections.abc import Callable, Iterator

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
_LEVELS = np.array([0.9, 0.98])  # intervals of these levels must hold as many of the moves
_NOISE = 1.2  # a smaller excess over the sandwich is within the draws' own error


def bootstrap_weights(dependence: Dependence, draws: int) -> Iterator[Array]:
    """Weights of mean and variance one that go together as the rows do, the same in every run."""
    rng = np.random.default_rng(0)
    for _ in range(draws):
        yield np.maximum(1 + dependence.multipliers(rng, 1)[0], _LEAST_WEIGHT)


def _power(matrix: Array, power: float) -> Array:
    """Of a covariance matrix, in the directions where it has any variance."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * values.max()
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def _holding(moves: Array, sums: Array) -> Array:
    """The identity, enlarged until it is a covariance that holds these sums of the moves.

    Where a sum lacks a variance v, the matrix gains ``v m m'``, with m the regression of all the
    moves on that sum. So any other sum, such as a prediction, widens only as far as it moves too.
    """
    covariance, own = np.eye(moves.shape[1]), moves @ sums
    reaches = np.quantile(np.abs(own), _LEVELS, axis=0, method="higher")
    wanted = (reaches.T / ndtri(0.5 + _LEVELS / 2)).max(axis=1) ** 2
    for j in np.argsort(-wanted):
        has = sums[:, j] @ covariance @ sums[:, j]
        if wanted[j] > max(has, _NOISE**2):
            along = own[:, j] @ moves / (own[:, j] @ own[:, j])
            covariance += (wanted[j] - has) * np.outer(along, along)
    return covariance


def widened_to_refits(term: InfluenceTerm, refit: Refit, dependence: Dependence) -> InfluenceTerm:
    """The term, stretched until its intervals hold the refits. It never narrows.

    They are the intervals of each estimate and, for joint tests, of each principal axis of the
    moves. The term keeps its scores, and so its correlation with other levels.
    """
    errors = SamplingDistribution(Influence.of(np.zeros(len(term.loading)), term), dependence)
    known = np.flatnonzero(errors.identified & ~errors.unbounded)
    if not len(known):
        return term
    se, correlation = errors.se[known], errors.correlation(known)
    root, whitening = _power(correlation, 0.5), _power(correlation, -0.5) / se
    moves = np.array([refit(w)[known] for w in bootstrap_weights(dependence, _DRAWS)]) @ whitening.T
    axes = np.linalg.eigh(moves.T @ moves)[1]
    wider = _power(_holding(moves, np.hstack([root, axes])), 0.5) - np.eye(len(known))
    stretch = np.eye(len(errors.se))
    stretch[np.ix_(known, known)] += se[:, None] * root @ wider @ whitening
    return term.mapped(stretch.__matmul__)
