"""Linear fits that have too many columns for the compiled solvers, by weighted least squares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ._jit import require_finite
from .sample import order_statistic, spread

Linear = Callable[[Array], Array]

_NEWTON_STEPS = 8
_FEWEST_INTERIOR = 12  # columns from which the interior point method beats the exact solver
_ROWS_IN_CACHE = 2000


class LeastSquares(NamedTuple):
    """A linear model of a response of unit spread."""

    solver: Callable[[Array], Linear]  # given weights, from weighted responses to coefficients
    fitted: Linear
    y: Array
    w: Array


def gram(columns: Array, w: Array) -> Array:
    """``columns' diag(w) columns``."""
    parts = (slice(a, a + _ROWS_IN_CACHE) for a in range(0, len(w), _ROWS_IN_CACHE))
    scaled = (columns[rows] * np.sqrt(w[rows, None]) for rows in parts)
    return np.sum([part.T @ part for part in scaled], axis=0)


def reweighted_squares(problem: LeastSquares, slope_at: Linear, tolerance: float) -> Array:
    """Newton's method on a loss whose score is the residual times ``slope_at(residual)``."""
    solver, fitted, y, w = problem
    params = change = solver(w)(w * y)
    slope = np.ones(len(y))
    for step in range(1, 100):
        residuals = y - fitted(params)
        before, slope = slope, slope_at(residuals)
        if np.array_equal(slope, before) or np.abs(fitted(change)).max() < tolerance:
            break
        change = solver(w * slope)(w * slope * residuals)
        params = params + (change if step < 20 else change / 2)  # full steps can cycle
    return params


def near_quantile_fit(basis: Array, y: Array, w: Array, q: float) -> Array | None:
    """Coefficients near the exact ones, or None if the exact solver would be as quick alone.

    `basis` has orthogonal rows of mean square one.
    """
    require_finite("values to be fitted", y)
    found = rounded_newton(basis, y, w, q)
    if found is not None or len(basis) < _FEWEST_INTERIOR:
        return found

    def solver(weights: Array) -> Linear:
        inverse = np.linalg.pinv(gram(basis.T, weights), hermitian=True)
        return lambda weighted: inverse @ (basis @ weighted)

    size = spread(y) or 1.0
    return size * interior_point(solver, basis.T.__matmul__, y / size, np.maximum(w, 1e-9), q, 1e-6)


def rounded_newton(basis: Array, y: Array, w: Array, q: float) -> Array | None:
    """Newton's method on a loss with a rounded corner: very fast, but None unless it settles.

    `basis` has orthogonal rows of mean square one.
    """
    p, n = basis.shape
    found = basis @ np.clip(y, order_statistic(y, 0.01), order_statistic(y, 0.99)) / n
    residuals = y - found @ basis
    found += order_statistic(residuals, q) * basis.mean(axis=1)
    residuals = y - found @ basis
    for _ in range(_NEWTON_STEPS):
        width = order_statistic(np.abs(residuals), 0.3 * min(q, 1 - q))
        if not width > 1e-9 * spread(y):
            return None
        near = np.flatnonzero(np.abs(residuals) <= width)
        rows = basis[:, near] * np.sqrt(w[near])
        slopes = (rows @ rows.T + 1e-3 * len(near) * np.eye(p)) / (2 * width)
        scores = q - np.clip(0.5 - residuals / (2 * width), 0, 1)
        step = np.linalg.solve(slopes, basis @ (w * scores))
        change = step @ basis
        if np.abs(change).max() < 0.2 * width:
            return found + step
        share = min(1.0, 3 * width / np.abs(change).mean())
        found, residuals = found + share * step, residuals - share * change
    return None


def interior_point(
    solver: Callable[[Array], Linear],
    fitted: Linear,
    y: Array,
    w: Array,
    q: float,
    tolerance: float,
) -> Array:
    """Mehrotra's method on the dual (Portnoy and Koenker, 1997), for a y of unit spread.

    ``solver(weights)`` maps weighted responses to their least-squares coefficients.
    """
    y = np.clip(y, -1e7, 1e7)
    params = solver(w)(w * np.clip(y, -10, 10))
    residuals = y - fitted(params)
    dual = np.array([(1 - q) * w, q * w])  # the distances to its two bounds
    slack = np.maximum([-residuals, residuals], 0) + 0.1
    sides = np.array([[1.0], [-1.0]])
    for _ in range(100):
        if (gap := np.vdot(dual, slack)) <= tolerance * w.sum():
            break
        ratio = slack / dual
        weights = 1 / ratio.sum(axis=0)
        solve, pull = solver(weights), -slack
        for corrected in (False, True):
            target = pull[0] - pull[1]
            change = solve(weights * target)
            move = sides * (weights * (target - fitted(change)))
            loosen = pull - ratio * move
            far, long = (
                min(1.0, -0.9995 / min((d / v).min(), -1e-9))
                for d, v in ((move, dual), (loosen, slack))
            )
            if not corrected:
                reached = np.vdot(dual + far * move, slack + long * loosen)
                pull = (reached**3 / gap**2 / dual.size - move * loosen) / dual - slack
        dual += far * move
        slack += long * loosen
        params += long * change
    return params
