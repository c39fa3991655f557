"""Compiled loops over kernel windows.

Covariates are stored one variable per row, ``x[a, i]``, sorted by the first. Local
designs hold monomials of (x - point) / unit, each the product of an earlier one
(`parent`) and one variable (`axis`).
"""

import numpy as np

from .._types import Array
from ._jit import compiled, inner, int64
from .simplex import solve_quantile
from .squares import back_solve, factor, solve_expectile
from .vectors import combine, dot, fill, multiply, norm, rescale, take

QUANTILE, EXPECTILE, WEIGH, WIDEN = range(4)
GAUSSIAN_REACH = 8.5  # beyond this many standard deviations the weight is below rounding
BOX_REACH = 1 + 1e-9  # a row that lies just one bandwidth away is inside a uniform window
_DEPENDENT = 1e-11  # a column is dropped if others explain all but this share of it


@inner
def gather(
    x: Array, w: Array, point: Array, h: Array, power: int, weight: Array, rows: Array
) -> int:
    """List the rows in a window and their weights. Returns how many there are."""
    d, n = x.shape
    reach = h[0] * (GAUSSIAN_REACH if power == 0 else BOX_REACH if power == -2 else 1.0)
    first, last = 0, 0
    for side in range(-1, 2, 2):
        first, high = last, n
        while last < high:
            middle = (last + high) >> 1
            if x[0, middle] - point[0] < side * reach:
                last = middle + 1
            else:
                high = middle
    m = last - first
    fill(weight, 1.0, m)
    for a in range(d if power != -2 else 0):  # a box has one variable, which the search has cut
        column, centre, inverse = x[a][first:], point[a], 1.0 / h[a]
        for i in range(m):
            u = (column[i] - centre) * inverse
            room, so_far = 1.0 - (abs(u) if power < 0 else u * u), weight[i]
            weight[i] = so_far + u * u if power == 0 else so_far * room * (room > 1e-12)
    if power == 0:
        for i in range(m):
            squared = weight[i] - 1.0
            weight[i] = np.exp(-0.5 * squared) if squared < GAUSSIAN_REACH**2 else 0.0
    strip = w[first:]
    for i in range(m):
        k = weight[i]
        weight[i] = strip[i] * k * (k if power > 1 else 1.0) * (k if power > 2 else 1.0)
        rows[i] = first + i
    if d == 1:
        return m
    count = 0
    for i in range(m):
        k = weight[i]
        rows[count], weight[count] = first + i, k
        count += k > 0
    return count


@inner
def _recentre(coef: Array, powers: Array, offset: Array, ratio: Array, out: Array) -> None:
    """Express a polynomial about a new point and in new units."""
    p, d = powers.shape
    for j in range(p):
        total = 0.0
        for k in range(j, p):
            term = coef[k]
            for a in range(d):
                have, want = powers[k, a], powers[j, a]
                for s in range(max(have, want)):
                    term *= ratio[a] * (have - s) / (s + 1) if s < want else offset[a]
            total += term
        out[j] = total


@compiled
def visit_windows(
    job: int, x: Array, y: Array, w: Array, points: Array, h: Array, unit: Array,
    skip: Array, power: int, powers: Array, parent: Array, axis: Array, level: float,
    scale: float, out: Array, z: Array, lower: Array, small: Array, keep: Array,
    near: Array, work: Array, places: Array, inverse: Array,
) -> None:  # fmt: skip
    """Do one job at each point; a single entry point compiles the shared steps once.

    QUANTILE, EXPECTILE: fit at `level`, from the previous point's solution and without
    row ``skip[g]``. A row of `out` gets the coefficients that are identified, then the
    top-left entry of the inverse of Z'WZ.

    WEIGH: a row of `out` gets row `level` of (Z'WZ)^-1 Z'W.

    WIDEN: stretch `h` until the effective size, written to `out`, reaches `level`; `y`
    is one over the effective number of observations behind each row.

    The arguments after `out` are scratch space.
    """
    p, d = powers.shape
    weight, response, spare, rows = work[8], work[9], work[0], places[3]
    coef, previous, vector, offset, ratio = small[0], small[1], small[2], small[3], small[4]
    band, last = 0.0, -1
    for g in range(len(points)):
        point, width, result, m = points[g], h[g], out[g], int64(0)
        for attempt in range(200):
            m = gather(x, w, point, width, power, weight, rows)
            take(response, y, rows, 0.0, 1.0, m)
            if job != WIDEN:
                break
            multiply(spare, weight, response, m)
            total = norm(weight, m)
            result[0] = size = total * total / (dot(spare, weight, m) + 1e-300)
            if size >= level:
                break
            stretch = min(np.exp(np.log(1.01 * level / (size + 1e-9)) / d), 1.5)
            rescale(width, width, 0.0, max(stretch, 1.0 + 0.01 * attempt), d)
        if job == WIDEN:
            continue
        if skip[g] >= 0:
            for i in range(m):
                weight[i] *= rows[i] != skip[g]
        fill(z[0], 1.0, m)
        for j in range(1, p):
            a = axis[j]
            if j <= d:
                take(z[j], x[a], rows, point[a], 1.0 / unit[g, a], m)
            else:
                multiply(z[j], z[parent[j]], z[1 + a], m)
        rank = factor(z, weight, m, p, _DEPENDENT, lower, keep, spare)
        if rank == 0:
            continue
        for j in range(rank):
            vector[j] = keep[j] == (level if job == WEIGH else 0.0)
        back_solve(lower, rank, vector)
        if job == WEIGH:
            fill(spare, 0.0, m)
            combine(spare, 1.0, vector, z, rank, m)
            for i in range(m):
                result[rows[i]] = spare[i] * weight[i]
            continue
        result[p] = vector[0]
        warm = (last >= 0) & (rank == p) & ((job == QUANTILE) | (level != 0.5))
        for a in range(d):
            offset[a] = step = (point[a] - points[last, a]) / unit[last, a]
            ratio[a] = unit[g, a] / unit[last, a]
            warm &= abs(step) < 1.5
        if warm:
            _recentre(previous, powers, offset, ratio, coef)
        else:
            fill(coef, 0.0, p)
            band = 0.0
        if job == QUANTILE:
            band = solve_quantile(
                z, response, weight, m, rank, level, scale, band, coef, near, work, places, inverse
            )
        else:
            solve_expectile(z, response, weight, m, rank, level, lower, coef, work, places)
        for j in range(rank):
            result[keep[j]] = previous[j] = coef[j]
        last = g if rank == p else -1
