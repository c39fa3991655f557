"""The compiled loops behind `sums`. Rows are first sorted by bin, so that the sums vectorise."""

from .._types import Array
from ..core._jit import compiled, inner
from ..core.vectors import dot
from ..core.windows import QUANTILE

RUN = 1024  # rows of one bin that are handled together


@compiled
def sort_into_bins(
    x: Array, group: Array, edges: Array, counts: Array, starts: Array, bins: Array, ends: Array,
    order: Array,
) -> None:  # fmt: skip
    """Give each row's bin, the rows in order of those, and where each bin's rows end there."""
    n, d = x.shape
    for a in range(d):
        k = 0
        for i in range(n):
            g, value = group[i] if len(group) else 0, x[i, a]
            if value > edges[g, a, k] or (k > 0 and value <= edges[g, a, k - 1]):
                k, size = 0, edges.shape[2]  # files are often sorted, and seldom get here
                while size > 1:
                    half = size >> 1
                    k += half * (value > edges[g, a, k + half - 1])
                    size -= half
            bins[i] = k + (bins[i] * counts[g, a] if a else 0) + (starts[g] if a == d - 1 else 0)
    first = 0  # of a run of rows in one bin
    for i in range(1, n + 1):
        if i == n or bins[i] != bins[first]:
            ends[bins[first] + 1] += i - first
            first = i
    for b in range(1, len(ends)):
        ends[b] += ends[b - 1]
    last, place = bins[0], ends[bins[0]]
    for i in range(n):
        if bins[i] != last:
            ends[last] = place
            last, place = bins[i], ends[bins[i]]
        order[place] = i
        place += 1
    ends[last] = place


@inner
def _quantile_scores(
    q: float, slope: float, e: Array, w: Array, m: int, score: Array, curvature: Array, sums: Array
) -> None:
    tames, squares = 0.0, 0.0
    for i in range(m):
        ramp = 0.5 + e[i] * slope
        tame = w[i] * (q - 1 + min(max(ramp, 0.0), 1.0))
        score[i] = w[i] * (q - 1 if e[i] <= 0 else q)
        curvature[i] = w[i] * slope if abs(ramp - 0.5) < 0.5 else 0.0
        tames += tame
        squares += tame * tame
    sums[1] += tames
    sums[4] += squares


@inner
def _expectile_scores(
    q: float, cutoff: float, e: Array, w: Array, m: int, score: Array, curvature: Array, sums: Array
) -> None:
    tames, squares, lost = 0.0, 0.0, 0.0
    for i in range(m):
        slope = 2 * q if e[i] > 0 else 2 * (1 - q)
        tame = w[i] * min(max(slope * e[i], -cutoff), cutoff)
        score[i], curvature[i] = w[i] * slope * e[i], w[i] * slope
        lost += curvature[i] if abs(slope * e[i]) > cutoff else 0.0
        tames += tame
        squares += tame * tame
    sums[1] += tames
    sums[4] += squares
    sums[5] -= lost


@inner
def _add_scores(score: Array, curvature: Array, m: int, sums: Array) -> None:
    scores, curvatures, cubes = 0.0, 0.0, 0.0
    for i in range(m):
        scores += score[i]
        curvatures += curvature[i]
        cubes += score[i] * score[i] * score[i]
    sums[0] += scores
    sums[2] += curvatures
    sums[3] += cubes
    sums[5] += curvatures


@compiled
def add_bins(
    solver: int, q: Array, x: Array, y: Array, weights: Array, unit: Array, order: Array,
    ends: Array, starts: Array, centres: Array, curves: Array, tuning: Array, mass: Array,
    levels: Array, products: Array, by_unit: Array, box: Array, kept: Array, space: Array,
    scores: Array,
) -> None:  # fmt: skip
    """Add the rows to the arrays of `Sums`. `y` has one column, or one for each level."""
    d, g, first = x.shape[1], 0, 0
    w, response, e, curvature = space[2], space[3], space[4], space[5]
    u, v = space[0], space[d - 1]
    for b in range(len(centres)):
        g += b == starts[g + 1]
        while first < ends[b]:
            m = min(ends[b] - first, RUN)
            rows = order[first : first + m]
            first += m
            total = 0.0
            for i in range(m):
                w[i] = weights[rows[i]] if len(weights) else 1.0
                total += w[i]
            mass[b, 0] += m
            mass[b, 1] += total
            mass[b, 2] += dot(w, w, m)
            for a in range(d):
                least, greatest, centre = box[g, 0, a], box[g, 1, a], centres[b, a]
                for i in range(m):
                    value = x[rows[i], a]
                    least, greatest = min(least, value), max(greatest, value)
                    space[a, i] = value - centre
                box[g, 0, a], box[g, 1, a] = least, greatest
                mass[b, 3 + a] += dot(w, space[a], m)
            for i in range(m if len(unit) else 0):
                by_unit[b, unit[rows[i]], 0] += w[i]
            for k in range(len(q)):
                for i in range(m if k < y.shape[1] else 0):
                    response[i] = y[rows[i], k]
                p, score = curves[b, k], scores[k]
                value, slope, bend = p[0], p[1], 0.5 * p[d + 1]
                for i in range(m):
                    e[i] = response[i] - value - u[i] * (slope + u[i] * bend)
                for i in range(m if d == 2 else 0):
                    e[i] -= v[i] * (p[2] + u[i] * p[4] + 0.5 * v[i] * p[5])
                if solver == QUANTILE:
                    _quantile_scores(q[k], tuning[b, k], e, w, m, score, curvature, levels[b, k])
                else:
                    _expectile_scores(q[k], tuning[b, k], e, w, m, score, curvature, levels[b, k])
                _add_scores(score, curvature, m, levels[b, k])
                for j in range(k + 1):
                    products[b, k, j] += dot(score, scores[j], m)
                for i in range(m if len(unit) else 0):
                    by_unit[b, unit[rows[i]], k + 1] += score[i]
                for i in range(m if kept.shape[2] else 0):
                    kept[k, 0, rows[i]], kept[k, 1, rows[i]] = score[i], curvature[i]
