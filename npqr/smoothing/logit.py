"""Logistic regressions of several outcomes on one design."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._threads import side_by_side
from .._types import Array

_MOST_STEPS = 60
_CELLS_AT_ONCE = 400_000
_ROWS_A_TASK = 10_000


class Logits(NamedTuple):
    """A column, or a matrix, for each outcome."""

    coefficients: Array
    inverses: Array  # of the information
    last_step: Array  # it stays large along a direction that separates the outcome


def _pairs(basis: Array, rows: slice) -> Array:
    left, right = np.triu_indices(basis.shape[1])
    part = np.ascontiguousarray(basis[rows].T)
    return part[left] * part[right]


def _chunks(basis: Array) -> Iterator[slice]:
    size = max(_CELLS_AT_ONCE // max(basis.shape[1] ** 2 // 2, 50), 16)
    return (slice(k, k + size) for k in range(0, len(basis), size))


def _derivatives(basis: Array, events: Array, w: Array, beta: Array) -> tuple[Array, Array, Array]:
    """The log likelihoods, their gradients and their information."""
    (p, count), (left, right) = beta.shape, np.triu_indices(len(beta))
    value, gradient, upper = np.zeros(count), np.zeros((p, count)), np.zeros((len(left), count))
    for rows in _chunks(basis):
        index, weight = basis[rows] @ beta, w[rows, None]
        small = np.exp(-np.abs(index))
        likelier, wrong = 1 / (1 + small), (index > 0) != events[rows]
        value -= w[rows] @ (np.log1p(small) + np.abs(index) * wrong)
        miss = np.where(wrong, likelier, small * likelier) * weight
        gradient += basis[rows].T @ np.where(events[rows], miss, -miss)
        curvature = small * likelier**2 * weight
        if count == 1:
            upper[:, 0] += (basis[rows].T @ (basis[rows] * curvature))[left, right]
        else:
            upper += _pairs(basis, rows) @ curvature
    information = np.empty((count, p, p))
    information[:, left, right] = information[:, right, left] = upper.T
    return value, gradient, information


def _summed(basis: Array, events: Array, w: Array, beta: Array) -> list[Array]:
    blocks = [slice(k, k + _ROWS_A_TASK) for k in range(0, len(w), _ROWS_A_TASK)]
    calls = [partial(_derivatives, basis[rows], events[rows], w[rows], beta) for rows in blocks]
    found = side_by_side(calls, len(w) * beta.size)
    return [np.sum(parts, axis=0) for parts in zip(*found, strict=True)]


def _start(basis: Array, events: Array, w: Array, ridge: float) -> Array:
    """With many rows, the fit to every eighth; only a ridge makes sure that it is finite."""
    some = events[::8][w[::8] > 0]
    if ridge and len(w) > 2 * _ROWS_A_TASK and (some.any(axis=0) & ~some.all(axis=0)).all():
        return fit_logits(basis[::8], events[::8], w[::8], ridge, 1.0).coefficients
    beta = np.zeros((basis.shape[1], events.shape[1]))
    beta[0] = logit(w @ events / w.sum())
    return beta


def fit_logits(basis: Array, events: Array, w: Array, ridge: float, tolerance: float) -> Logits:
    """Newton's method, halving a step that does harm.

    The first column of `basis` is ones, and the others' coefficients bear the `ridge`.
    """
    p, count = basis.shape[1], events.shape[1]
    beta, penalty = _start(basis, events, w, ridge), ridge * (np.arange(p) > 0)
    step = np.zeros((p, count))
    inverses, best, active = np.zeros((count, p, p)), np.full(count, -np.inf), np.arange(count)
    for _ in range(_MOST_STEPS if count else 0):
        value, gradient, information = _summed(basis, events[:, active], w, beta[:, active])
        value -= penalty @ beta[:, active] ** 2 / 2
        gradient -= penalty[:, None] * beta[:, active]
        worse = value < best[active] - 1e-12 * np.abs(value)
        back, on = active[worse], active[~worse]
        step[:, back] /= 2
        beta[:, back] -= step[:, back]
        best[on], gradient = value[~worse], gradient[:, ~worse]
        inverses[on] = np.linalg.inv(information[~worse] + np.diag(penalty + 1e-13 * len(w)))
        step[:, on] = np.einsum("kij,jk->ik", inverses[on], gradient)
        beta[:, on] += step[:, on]
        if not len(active := np.r_[back, on[(gradient * step[:, on]).sum(axis=0) > tolerance]]):
            break
    return Logits(beta, inverses, step)


def leverages(basis: Array, w: Array, fit: Logits) -> Array:
    """Each row's, in each regression."""
    left, right = np.triu_indices(basis.shape[1])
    upper = (fit.inverses[:, left, right] * (1 + (left != right))).T
    chance = expit(basis @ fit.coefficients)
    spans = np.vstack([_pairs(basis, rows).T @ upper for rows in _chunks(basis)])
    return spans * chance * (1 - chance) * w[:, None]
