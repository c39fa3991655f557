"""The exact solver for weighted quantile regression.

It walks from vertex to vertex of the check loss, on the few rows near the starting
fit; the other rows keep their sign and enter through one summed gradient (Portnoy
and Koenker, 1997). Designs are stored one coefficient per row, ``z[j, i]``.
"""

import numpy as np

from .._types import Array
from ._jit import inner, int64
from .vectors import add, combine, dot, fill, norm, rescale, residuals, take

_JITTER = 1e-10  # separates tied residuals, so that the walk cannot cycle or stall
_TILT = 1e-11  # selects one minimiser when there are many
_FLAT = 1e-13  # slopes below this are rounding error


def scratch(p: int, m: int) -> tuple[Array, Array, Array, Array]:
    """Working space for problems of up to p coefficients and m rows."""
    m = max(m, p) + 1
    return np.empty((p, m)), np.empty((10, m)), np.empty((4, m), np.int64), np.empty((p + 2, p))


@inner
def _select(key: Array, gain: Array, order: Array, count: int, need: float) -> int:
    """Weighted selection: the place in `order` at which summed gains reach `need`.

    Rows with smaller keys end up before that place. Returns -1 if the gains fall short.
    """
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        chosen = order[middle]
        order[middle] = order[high - 1]
        pivot = key[chosen]
        split, below = low, 0.0
        for k in range(low, high - 1):
            row = order[k]
            # Row numbers break ties, which keeps equal keys from costing quadratic time.
            smaller = (key[row] < pivot) | ((key[row] == pivot) & (row < chosen))
            order[k] = order[split]
            order[split] = row
            split += smaller
            below += gain[row] * smaller
        order[high - 1] = order[split]
        order[split] = chosen
        if below >= need and split > low:
            high = split
        elif below + gain[chosen] >= need:
            return split
        else:
            need -= below + gain[chosen]
            low = split + 1
    return low if low < count else -1


@inner
def _descend(
    z: Array, work: Array, order: Array, m: int, p: int, q: float, total: float,
    gradient: Array, inverse: Array, basis: Array,
) -> bool:  # fmt: skip
    """Walk to the optimal vertex; False if these rows alone do not bound the loss.

    `gradient` enters as the pull of the rows left out. The walk starts from p
    artificial rows, which the first p steps replace with real ones.
    """
    r, w, sign, rate, key, gain = work[0], work[1], work[2], work[3], work[4], work[5]
    column = inverse[p + 1]
    for i in range(m):
        sign[i] = side = 1.0 if r[i] > 0 else -1.0
        gain[i] = w[i] * (q - 0.5 + 0.5 * side)
    for j in range(p):
        gradient[j] += dot(gain, z[j], m)
        basis[j] = -1
        fill(inverse[j], 0.0, p)
        inverse[j, j] = 1.0
    for step in range(1000 + 200 * p):
        edge, way, need, steepest, reach = -1, 0.0, 0.0, _FLAT * total, 0.0
        for j in range(step if step < p else 0, min(step + 1, p)):
            pull, length = dot(gradient, inverse[j], p), norm(inverse[j], p)
            held = w[basis[j]] if step >= p else 0.0
            descent = max(pull - (1 - q) * held, -pull - q * held)
            if step < p or descent > steepest * length:
                edge, need, steepest, reach = j, descent, descent / length, length
                way = 1.0 if pull > (0.5 - q) * held else -1.0
        if edge < 0:
            return True
        direction = inverse[edge]
        fill(rate, 0.0, m)
        combine(rate, way, direction, z, p, m)
        count = int64(0)
        for i in range(m):
            closing = sign[i] * rate[i]
            key[i], gain[i], order[count] = r[i] / rate[i], w[i] * closing, i
            count += (closing > 1e-11 * reach) & (w[i] > 0)
        place = _select(key, gain, order, count, need)
        if place < 0:
            return False
        entering, leaving = order[place], basis[edge]
        add(r, -key[entering], rate, m)
        # Rows crossed on the way change sign; so do the rows entering and leaving.
        order[place + 1] = leaving
        for k in range(place + 1 + (leaving >= 0)):
            row = order[k]
            old = sign[row]
            sign[row] = new = -old if k < place else 0.0 if k == place else -way
            change = w[row] * ((q - 0.5) * (abs(new) - abs(old)) + 0.5 * (new - old))
            for j in range(p):
                gradient[j] += change * z[j, row]
        r[entering], basis[edge] = 0.0, entering
        rescale(direction, direction, 0.0, way / rate[entering], p)
        for j in range(p):
            column[j] = z[j, entering]
        for j in range(p):
            if j != edge:
                add(inverse[j], -dot(column, inverse[j], p), direction, p)
    return False


@inner
def _distance(residual: float, relative_weight: float) -> float:
    """A polynomial moves most at its window's edge, so light rows count as nearer to it.

    This decides only which rows are walked over first, never the solution.
    """
    return abs(residual) * min(0.15 + 0.6 * relative_weight, 1.0)


@inner
def solve_quantile(
    z: Array, y: Array, w: Array, m: int, p: int, q: float, scale: float, band: float,
    coef: Array, near: Array, work: Array, rows: Array, inverse: Array,
) -> float:  # fmt: skip
    """Minimise the weighted check loss over the first m rows, in place of `coef`.

    `band` is how far from the starting fit a row may lie and still be walked over: 0
    for a cold start, else what the last call returned. `scale` is the spread of y.
    The last four arguments come from `scratch`.
    """
    start, score, kept, basis, gradient = work[6], work[7], rows[1], rows[2], inverse[p]
    total, target = norm(w, m), 8.0 * p + 2.0 * np.sqrt(p * m)
    unit = m / total
    stride = max(int(m / (3.0 * target)), 1) if band == 0 else 1  # cold: a subsample first
    if band == 0 or m < 2 * target:
        band = np.inf
    for attempt in range(60):
        residuals(z, y, m, p, coef, start)
        for i in range(m):
            outside = (q - (start[i] <= 0)) * w[i]
            score[i] = outside if _distance(start[i], w[i] * unit) > band else 0.0
        count = int64(0)
        for i in range(0, m, stride):
            kept[np.uint64(count)] = i  # unsigned indices need no check for wrapping round
            count += score[np.uint64(i)] == 0
        for j in range(p):
            tilt = _TILT * total / np.sqrt(1.0 + 30.7 * j)
            gradient[j] = dot(score, z[j], m) - tilt
            take(near[j], z[j], kept, 0.0, 1.0, count)
        for k in range(count):
            noise = ((k + 1) * (k + 7) * 40503 + k * 2654435761) % 1000003 / 1000003.0
            work[0, k] = start[kept[k]] + _JITTER * scale * (noise - 0.5)
        take(work[1], w, kept, 0.0, 1.0, count)
        solved = _descend(near, work, rows[0], count, p, q, total, gradient, inverse, basis)
        moved, wrong = 0.0, 0
        if solved or count == m:
            # Pass exactly through the basis rows, which removes the jitter.
            for j in range(p):
                miss = start[kept[basis[j]]] if basis[j] >= 0 else 0.0
                add(coef, miss, inverse[j], p)
                moved += abs(miss)
            residuals(z, y, m, p, coef, score)
            for i in range(m):
                wrong += (_distance(start[i], w[i] * unit) > band) & (start[i] * score[i] < 0)
        if stride > 1 or count == m:
            # Take the band that holds about `target` rows, or more after a subsample.
            for k in range(count):
                work[4, k], rows[0, k] = _distance(work[0, k], work[1, k] * unit), k
            fill(work[5], 1.0, count)
            share = min(target / m * np.sqrt(3.0 * stride - 2.0), 0.9)
            place = _select(work[4], work[5], rows[0], count, p + share * (count - p))
            band = work[4, rows[0, max(place, 0)]] + 1e-6 * scale
        elif solved and wrong == 0:
            band = band * np.sqrt(target / count) + 1e-6 * scale
        else:
            band = band * (1.5 if solved else 3.0) if attempt < 7 else np.inf
            continue
        if stride == 1 and (moved < 1e3 * scale or attempt > 20):  # a long move loses digits
            break
        stride = 1
    return band
