"""A window that is wider where rows are few or noisy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._threads import run
from .._types import Array
from ..core._jit import compiled, inner, require_finite
from ..core.kernels import Kernel
from ..core.sample import Sample, weighted_quantiles
from ..core.vectors import add, dot, fill, multiply, rescale, take
from ..core.windows import gather

_RUNG = 0.4  # in log t, between the stretches that are tried
_LEAST_RUNG = -3
_REFINEMENTS = 2
_WHOLE = 4.0  # a window of so many ranges weights all rows about alike
_RIDGE = 1e-9  # keeps a line's variance finite, and huge, where one value fills the window
_TASK_POINTS = 256
_TILT_OFFSET = 0.005  # of the way to the middle


@inner
def _line(
    x: Array, y: Array, w: Array, point: Array, h: Array, power: int, z: Array, moments: Array,
    rows: Array,
) -> tuple[float, float]:  # fmt: skip
    """The variance of a local line where exp(y) is that of the noise, and its window's rows."""
    d = len(point)
    weight, spare = z[d + 1], z[d + 2]
    m = gather(x, w, point, h, power, weight, rows)
    fill(z[0], 1.0, m)
    count = dot(weight, z[0], m)
    if not count > 0:
        return np.inf, 0.0
    for a in range(d):
        take(z[1 + a], x[a], rows, point[a], 1.0 / h[a], m)
    for j in range(d + 1):
        multiply(spare, weight, z[j], m)
        for k in range(j + 1):
            moments[j, k] = moments[k, j] = dot(spare, z[k], m)
    for j in range(d, 0, -1):  # sweeping out the slopes leaves one over the level's variance
        for k in range(j):
            add(moments[k], -moments[k, j] / (moments[j, j] * (1 + _RIDGE) + 1e-300), moments[j], j)
    take(spare, y, rows, 0.0, 1.0, m)
    return np.exp(dot(weight, spare, m) / count) / abs(moments[0, 0]), count


@compiled
def _stretches(
    x: Array, y: Array, w: Array, points: Array, h: Array, tilts: Array, power: int,
    typical: float, fewest: float, degree: float, widest: float, out: Array, window: Array,
    z: Array, moments: Array, rows: Array,
) -> None:  # fmt: skip
    """Solve for log t at each point, by a ladder and then false position.

    If `typical` is zero, `out` gets the variances at t = 1 instead.
    """
    for g in range(len(points)):
        at, refined = 0.0, 0
        low, high, at_low, at_high = -np.inf, np.inf, 0.0, 0.0
        while refined <= _REFINEMENTS:
            rescale(window, h, 0.0, np.exp(at) * tilts[g], len(h))
            variance, count = _line(x, y, w, points[g], window, power, z, moments, rows)
            if typical == 0:
                at = variance
                break
            excess = np.log(variance / typical * np.exp(-4 * degree * at) + (fewest / count) ** 4)
            if excess > 0:
                low, at_low = at, excess
            else:
                high, at_high = at, excess
            if high - low < np.inf:
                at = high - (high - low) * at_high / (at_high - at_low)
                refined += 1
            elif (
                (at + np.log(tilts[g]) >= widest)
                if excess > 0
                else (at < (_LEAST_RUNG + 0.5) * _RUNG)
            ):
                break
            else:
                at += _RUNG if excess > 0 else -_RUNG
        out[g] = at


class Tilt(NamedTuple):
    """A window that grows with the distance from one end of a single variable.

    It acts as smoothing on the scale of a root or a logarithm would, and suits a curve that does
    most of its bending at that end, as growth does.
    """

    end: float = 0.0
    middle: float = 1.0  # where the factor is one
    power: float = 0.0

    def at(self, points: Array) -> Array:
        near = _TILT_OFFSET * abs(self.middle - self.end)
        distances = np.abs(points[:, 0] - self.end) + near
        return (distances / (abs(self.middle - self.end) + near)) ** self.power


@dataclass(frozen=True, eq=False)
class VaryingWindow:
    """The factor t(x) by which bandwidths are stretched at x.

    With v(x, t) the variance of a local line in the window ``t h``, and n(x, t) its rows, t solves

        v(x, t) / (typical t**(4 p)) + (rows / n(x, t))**4 = 1.

    The first term balances variance against the squared bias of a fit of degree p, 1 or 2. Inside
    the data it gives the usual ``t = (noise variance / density)**(1 / (4 p + d))`` (Fan and
    Gijbels, 1992); at an edge or in a gap, the window grows until the line is steady. The second
    term is a smooth floor. A `tilt` multiplies h first.
    """

    bins: Sample  # their weights count rows, and their response is the log variance of the noise
    kernel: Kernel
    h: Array
    rows: float
    typical: float
    degree: int = 1
    tilt: Tilt = Tilt()

    @classmethod
    def about(
        cls, bins: Sample, kernel: Kernel, h: Array, rows: float, tilt: Tilt
    ) -> VaryingWindow:
        """One whose stretch is one at the median row."""
        h = np.minimum(h, bins.ranges * kernel.relative_width)
        window = cls(bins, kernel, h, min(rows, 0.5 * bins.w.sum()), 0.0, tilt=tilt)
        some = slice(None, None, max(bins.n // 100, 1))
        variances = window._solved(bins.x.T[some])
        return replace(window, typical=float(weighted_quantiles(variances, bins.w[some], [0.5])[0]))

    def _task(self, points: Array) -> Array:
        bins, (d, n), out = self.bins, self.bins.x.shape, np.empty(len(points))
        widest = np.log(_WHOLE * np.max(bins.ranges * self.kernel.relative_width / self.h))
        # Read-only or strided arrays would make numba compile a second version.
        given = bins.x, bins.y, bins.w, points, self.h, self.tilt.at(points)
        arrays = [np.array(a, float, order="C") for a in given]
        numbers = float(self.typical), float(self.rows), float(self.degree), float(widest)
        space = np.empty(d), np.empty((d + 3, n)), np.empty((d + 1, d + 1)), np.empty(n, np.int64)
        arguments: Any = (*arrays, self.kernel.power, *numbers, out, *space)
        _stretches(*arguments)
        return out

    def _solved(self, points: Array) -> Array:
        require_finite("points", points)
        tasks = [(points[a : a + _TASK_POINTS],) for a in range(0, len(points) or 1, _TASK_POINTS)]
        work = 4.0 * len(points) * self.bins.x.size
        return np.concatenate(run(self._task, tasks, work, "windows"))

    def stretch(self, points: Array) -> Array:
        """t at each point, as a column."""
        return (np.exp(self._solved(points)) * self.tilt.at(points))[:, None]
