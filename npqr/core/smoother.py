"""Local polynomial fits and their linear weights."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np

from .._threads import run
from .._types import Array
from ._jit import require_finite
from .kernels import Kernel
from .losses import Loss
from .sample import Bins, Sample
from .simplex import scratch
from .windows import WEIGH, WIDEN, visit_windows

_FACTORIALS = np.array([1.0, 1, 2, 6, 24, 120, 720])
_TASK_WORK = 4e6  # row operations per task: a few hundredths of a second


@cache
def monomials(d: int, degree: int) -> tuple[Array, Array, Array]:
    """Each monomial's exponents, and the earlier monomial and variable that make it."""
    terms = [t for k in range(degree + 1) for t in combinations_with_replacement(range(d), k)]
    powers = np.array([[t.count(a) for a in range(d)] for t in terms], np.int64)
    parent = np.array([terms.index(t[:-1]) for t in terms], np.int64)
    return powers, parent, np.array([t[-1] if t else 0 for t in terms], np.int64)


@cache
def _taylor(d: int, degree: int) -> tuple[Array, Array]:
    """Each monomial's powers of one over the units, a column each, and its factorials."""
    powers = monomials(d, degree)[0]
    return -1.0 * powers.T, _FACTORIALS[powers].prod(axis=1)


def _per_point(h: Array, points: Array) -> Array:
    out = np.empty(points.shape)
    out[:] = h
    require_finite("points and bandwidths", points, np.where(out > 0, out, np.nan))
    return out


def _tour(points: Array, h: Array) -> Array:
    """An order in which each point lies near the one before: a snake through slabs."""
    keys, turn = [], np.zeros(len(points))
    for a in range(points.shape[1]):
        last = a == points.shape[1] - 1
        position = points[:, a] if last else np.floor(points[:, a] / h[:, a].min() * 3.01)
        keys.append(np.where(turn % 2 == 0, position, -position))
        if not last:
            turn = turn + np.unique(position, return_inverse=True)[1]
    return np.lexsort(keys[::-1])


@dataclass(frozen=True)
class Smoother:
    """A kernel and a polynomial degree. Bandwidths are one per variable, or per point."""

    kernel: Kernel
    degree: int

    def coefficients(self, d: int) -> int:
        return len(monomials(d, self.degree)[0])

    def column(self, d: int, axis: int = 0, order: int = 0) -> int:
        """Where a fit holds the derivative of this order along this variable."""
        powers = monomials(d, self.degree)[0]
        return int(np.flatnonzero((powers.sum(1) == order) & (powers[:, axis] == order))[0])

    def _units(self, sample: Sample, h: Array) -> tuple[Array, Array]:
        """The scale of the local design, and what turns coefficients into derivatives."""
        unit = np.minimum(h, sample.ranges)
        exponents, factorials = _taylor(sample.d, self.degree)
        return unit, factorials * np.exp(np.log(unit).dot(exponents))

    def fit(
        self, sample: Sample, loss: Loss, points: Array, h: Array, skip: Array | None = None
    ) -> tuple[Array, Array]:
        """Exact fits: the value and derivatives per point, and its leverage per unit weight.

        What a window cannot identify is NaN. Fit g leaves out row ``skip[g]``.
        """
        p = self.coefficients(sample.d)
        if len(points) == 0:
            return np.empty((0, p)), np.empty(0)
        h = _per_point(h, points)
        skip = np.full(len(points), -1) if skip is None else skip
        if loss.is_linear:
            fitted = self._fitted(sample, loss, points, h, skip)
        else:
            order, fitted = _tour(points, h), np.empty((len(points), p + 1))
            fitted[order] = self._fitted(sample, loss, points[order], h[order], skip[order])
        return fitted[:, :p], fitted[:, p]

    def _fitted(self, sample: Sample, loss: Loss, points: Array, h: Array, skip: Array) -> Array:
        """A row per point, in their order: the value, the derivatives and the leverage."""
        p = self.coefficients(sample.d)
        unit, to_derivative = self._units(sample, h)
        data, where = (sample.x, sample.centred, sample.w), (points, h, unit, skip)
        scale = sample.y_spread
        if len(points) * sample.n * p < _TASK_WORK:
            fitted = self._visit(loss.solver, data, where, loss.q, None, scale)
        else:
            fitted = self._visit_in_tasks(loss, data, where, scale)
        fitted[:, :p] *= to_derivative
        fitted[:, 0] += sample.middle
        return fitted

    def _visit_in_tasks(
        self, loss: Loss, data: tuple[Array, ...], where: tuple[Array, ...], scale: float
    ) -> Array:
        """Cut the points into runs of about equal work, which the workers share."""
        x, (points, h, *_) = data[0], where
        p = self.coefficients(len(x))
        reach = h[:, 0] * self.kernel.reach * (1 + 1e-9)
        strip = np.searchsorted(x[0], points[:, 0] + reach, side="right")
        strip -= np.searchsorted(x[0], points[:, 0] - reach)
        work = float(strip.sum()) * p
        # A task starts cold, which costs about as much as five warm fits.
        count = int(min(work / _TASK_WORK + 1, len(points) / (24 if p < 8 else 16) + 1))
        count += count % 2 * (count > 1)
        tasks = []
        for a, b in pairwise(len(points) * k // count for k in range(count + 1)):
            own, capacity = tuple(part[a:b] for part in where), int(strip[a:b].max(initial=0)) + 1
            tasks.append((loss.solver, data, own, loss.q, None, scale, capacity))
        return np.concatenate(run(self._visit, tasks, work, "local fits"))

    def weights(self, sample: Sample, points: Array, h: Array, column: int = 0) -> Array:
        """The least-squares weights l_i(x) of one column of the fit, a row per point."""
        h = _per_point(h, points)
        unit, to_derivative = self._units(sample, h)
        out = np.zeros((len(points), sample.n))
        for a in range(0, len(points), 512):  # short calls let an interrupt through
            part = slice(a, a + 512)
            where = (points[part], h[part], unit[part], np.full(512, -1))
            self._visit(WEIGH, (sample.x, sample.y, sample.w), where, column, out[part])
        if column:
            out *= to_derivative[:, column, None]
        return out

    def widen(self, bins: Bins, points: Array, h: Array, need: float) -> tuple[Array, Array]:
        """Bandwidths stretched to an effective window size of `need`, and those sizes."""
        rows = bins.sample
        h, sizes = _per_point(h, points), np.empty((len(points), 1))
        need = min(need, 0.9 * rows.w.sum() ** 2 / (rows.w**2 @ bins.inverse_size))
        where = (points, h, h, np.empty(0, np.int64))
        self._visit(WIDEN, (rows.x, bins.inverse_size, rows.w), where, need, sizes)
        return h, sizes[:, 0]

    def _visit(
        self,
        job: int,
        data: tuple[Array, ...],
        where: tuple[Array, ...],
        level: float,
        out: Array | None = None,
        scale: float = 1.0,
        capacity: int = 0,
    ) -> Array:
        """Call the compiled loop on (x, y, w) at (points, h, unit, skip)."""
        d, n = data[0].shape
        terms = monomials(d, self.degree)
        p, capacity = len(terms[0]), capacity or n
        if out is None:
            out = np.full((len(where[0]), p + 1), np.nan)
        # Read-only or strided arrays would make numba compile a second version.
        arrays = [a if a.flags.carray else a.copy() for a in data + where]
        space = np.empty((p, capacity)), np.empty((p, p)), np.empty((5, p + d))
        arguments: Any = (job, *arrays, self.kernel.power, *terms, float(level), scale, out, *space)
        arguments += (np.empty(p, np.int64), *scratch(p, capacity))
        visit_windows(*arguments)
        return out
