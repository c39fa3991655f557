"""Compiled vector arithmetic on the first m entries.

The solvers call these in place of writing loops, which halves their compile time.
"""

from .._types import Array
from ._jit import inner


@inner
def dot(a: Array, b: Array, m: int) -> float:
    total = 0.0
    for i in range(m):
        total += a[i] * b[i]
    return total


@inner
def norm(a: Array, m: int) -> float:
    """The sum of absolute values."""
    total = 0.0
    for i in range(m):
        total += abs(a[i])
    return total


@inner
def fill(out: Array, value: float, m: int) -> None:
    for i in range(m):
        out[i] = value


@inner
def add(out: Array, factor: float, a: Array, m: int) -> None:
    """out += factor * a."""
    for i in range(m):
        out[i] += factor * a[i]


@inner
def multiply(out: Array, a: Array, b: Array, m: int) -> None:
    for i in range(m):
        out[i] = a[i] * b[i]


@inner
def rescale(out: Array, a: Array, shift: float, factor: float, m: int) -> None:
    """out = (a - shift) * factor."""
    for i in range(m):
        out[i] = (a[i] - shift) * factor


@inner
def take(out: Array, a: Array, rows: Array, shift: float, factor: float, m: int) -> None:
    """out = (a[rows] - shift) * factor, for increasing rows."""
    if m > 0 and rows[m - 1] - rows[0] == m - 1:
        rescale(out, a[rows[0] :], shift, factor, m)
    else:
        for i in range(m):
            out[i] = (a[rows[i]] - shift) * factor


@inner
def combine(out: Array, factor: float, coef: Array, z: Array, p: int, m: int) -> None:
    """out += factor * z'coef."""
    for j in range(p):
        add(out, factor * coef[j], z[j], m)


@inner
def residuals(z: Array, y: Array, m: int, p: int, coef: Array, out: Array) -> None:
    """out = y - z'coef."""
    rescale(out, y, 0.0, 1.0, m)
    combine(out, -1.0, coef, z, p, m)


@inner
def check_loss(r: Array, w: Array, q: float, m: int) -> float:
    total = 0.0
    for i in range(m):
        total += w[i] * ((q - 0.5) * r[i] + 0.5 * abs(r[i]))
    return total
