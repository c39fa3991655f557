"""Compiled weighted least squares, plain and asymmetric."""

import numpy as np

from .._types import Array
from ._jit import inner, int64
from .vectors import add, dot, fill, multiply, norm, rescale, residuals


@inner
def factor(
    z: Array, w: Array, m: int, p: int, tolerance: float, lower: Array, keep: Array, spare: Array
) -> int:
    """Cholesky factor of z W z'. Returns the rank.

    Columns that depend on earlier ones are removed from z; `keep` lists the others.
    """
    rank = int64(0)
    for j in range(p):
        column, row = z[j], lower[rank]
        multiply(spare, w, column, m)
        own = dot(spare, column, m)
        for k in range(rank):
            row[k] = (dot(spare, z[k], m) - dot(row, lower[k], k)) / lower[k, k]
        left = own - dot(row, row, rank)
        if left > tolerance * (own + (1e-9 * lower[0, 0] * lower[0, 0] if rank else 0.0)):
            row[rank], keep[rank] = np.sqrt(abs(left)), j
            if rank != j:
                rescale(z[rank], column, 0.0, 1.0, m)
            rank += 1
    return rank


@inner
def back_solve(lower: Array, p: int, vector: Array) -> None:
    """Solve (lower lower') b = vector, in place."""
    for j in range(p):
        vector[j] = (vector[j] - dot(lower[j], vector, j)) / lower[j, j]
    for j in range(p - 1, -1, -1):
        vector[j] /= lower[j, j]
        add(vector, -vector[j], lower[j], j)


@inner
def solve_expectile(
    z: Array, y: Array, w: Array, m: int, p: int, q: float, lower: Array, coef: Array,
    work: Array, rows: Array,
) -> None:  # fmt: skip
    """Minimise the asymmetric squared loss by Newton's method, in place of `coef`.

    `lower` enters as the factor of z W z' and is overwritten.
    """
    r, tilted, spare, step = work[0], work[1], work[2], work[3]
    fill(tilted, -1.0, m)
    settled = False
    for iteration in range(200):
        residuals(z, y, m, p, coef, r)
        flips = 0
        for i in range(m):
            weight = 2 * w[i] * (q if r[i] > 0 else 1 - q)
            flips += weight != tilted[i]
            tilted[i] = weight
        if flips == 0 and settled:
            return
        if q != 0.5:
            factor(z, tilted, m, p, -1.0, lower, rows[0], spare)
        multiply(spare, tilted, r, m)
        for j in range(p):
            step[j] = dot(spare, z[j], m)
        back_solve(lower, p, step)
        # Full steps can cycle at extreme levels; a very long one loses digits.
        add(coef, 1.0 if iteration < 20 else 0.5, step, p)
        size, moved = norm(coef, p), norm(step, p)
        settled = iteration < 20 and moved <= 100 * size
        if moved <= 1e-14 * size or (q == 0.5 and settled):
            return
