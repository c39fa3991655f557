"""Logistic regressions of several outcomes on one design."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.special import logit

from .._threads import side_by_side
from .._types import Array
from .columns import Columns

_MOST_STEPS = 60
_MOST_INDEX = 700.0  # its exponential is finite
_ROWS_A_TASK = 10_000


class Logits(NamedTuple):
    """A column, or a matrix, for each outcome."""

    coefficients: Array
    inverses: Array  # of the information
    last_step: Array  # it stays large along a direction that separates the outcome


def _derivatives(
    basis: Columns, events: Array, w: Array, beta: Array
) -> tuple[Array, Array, Array]:
    """The log likelihoods, their gradients and their information."""
    signs = 1.0 - 2.0 * events
    odds = np.exp(np.minimum(signs * (basis.values @ beta), _MOST_INDEX))  # against what happened
    chance = 1 / (1 + odds)
    miss = odds * chance * w[:, None]
    return -(w @ np.log1p(odds)), -(basis.values.T @ (signs * miss)), basis.grams(miss * chance)


def _summed(basis: Columns, events: Array, w: Array, beta: Array) -> list[Array]:
    if sparse.issparse(basis.values):
        return list(_derivatives(basis, events, w, beta))
    size = max(_ROWS_A_TASK, basis.count**2)  # a task's result must not outweigh its rows
    blocks = [slice(k, k + size) for k in range(0, len(w), size)]
    calls = [
        partial(_derivatives, basis.take(rows), events[rows], w[rows], beta) for rows in blocks
    ]
    found = side_by_side(calls, len(w) * beta.size)
    return [np.sum(parts, axis=0) for parts in zip(*found, strict=True)]


class _Curvature:
    """A symmetric matrix, by Cholesky's factor unless rounding has made it indefinite."""

    def __init__(self, matrix: Array) -> None:
        self._factor, failed = lapack.dpotrf(matrix.T, lower=True)
        self._indefinite = matrix if failed else None

    def solve(self, vector: Array) -> Array:
        if self._indefinite is not None:
            return np.linalg.solve(self._indefinite, vector)
        return lapack.dpotrs(self._factor, vector, lower=True)[0]

    def inverse(self) -> Array:
        if self._indefinite is not None:
            return np.linalg.inv(self._indefinite)
        lower = lapack.dpotri(self._factor, lower=True)[0]
        return lower + np.tril(lower, -1).T


def _start(basis: Columns, events: Array, w: Array, ridge: float) -> Array:
    """With many rows, the fit to every eighth; only a ridge makes sure that it is finite."""
    some = events[::8][w[::8] > 0]
    many = len(w) > max(2 * _ROWS_A_TASK, 400 * basis.count)
    if ridge and many and (some.any(axis=0) & ~some.all(axis=0)).all():
        few = basis.take(slice(None, None, 8))
        return fit_logits(few, events[::8], w[::8], ridge, 1.0).coefficients
    beta = np.zeros((basis.count, events.shape[1]))
    beta[0] = logit(w @ events / w.sum())
    return beta


def fit_logits(basis: Columns, events: Array, w: Array, ridge: float, tolerance: float) -> Logits:
    """Newton's method, halving a step that does harm.

    The penalty is half the `ridge` times the variance of the index.
    """
    p, count = basis.count, events.shape[1]
    beta, penalty = _start(basis, events, w, ridge), ridge * basis.variance
    steadying = penalty + 1e-13 * len(w) * np.eye(p)
    step, curvatures = np.zeros((p, count)), dict[int, _Curvature]()
    best, active = np.full(count, -np.inf), np.arange(count)
    for _ in range(_MOST_STEPS if count else 0):
        value, gradient, information = _summed(basis, events[:, active], w, beta[:, active])
        pull = penalty @ beta[:, active]
        value -= (pull * beta[:, active]).sum(axis=0) / 2
        gradient -= pull
        worse = value < best[active] - 1e-12 * np.abs(value)
        back, on = active[worse], active[~worse]
        step[:, back] /= 2
        beta[:, back] -= step[:, back]
        for place in np.flatnonzero(~worse):
            k = active[place]
            best[k], curvatures[k] = value[place], _Curvature(information[place] + steadying)
            step[:, k] = curvatures[k].solve(gradient[:, place])
        beta[:, on] += step[:, on]
        gains = (gradient[:, ~worse] * step[:, on]).sum(axis=0)
        if not len(active := np.r_[back, on[gains > tolerance]]):
            break
    inverses = np.empty((count, p, p))
    for k, curvature in curvatures.items():
        inverses[k] = curvature.inverse()
    return Logits(beta, inverses, step)


def leverages(basis: Columns, w: Array, fit: Logits, chance: Array) -> Array:
    """Each row's, in each regression, given its fitted chances."""
    return basis.spans(fit.inverses) * chance * (1 - chance) * w[:, None]
