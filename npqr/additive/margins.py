"""The basis of one covariate. A term's basis is a product of one, two or three of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.sample import thin
from ..inference.request import EvaluationRequest

_BY_RANK = 0.7  # the weight of the ranks, beside the values, in placing knots
_BANDS = [3, 9]  # the frequencies at which a curve's prior takes a new variance


class Rows(NamedTuple):
    """The covariates at some points."""

    x: Array
    z: Array  # the controls, not centred


class Entries(NamedTuple):
    """A sparse matrix that has equally many entries in each row."""

    places: Array
    values: Array
    size: int

    def times(self, other: Entries) -> Entries:
        """Each row's Kronecker product."""
        places = self.places[:, :, None] * other.size + other.places[:, None, :]
        values = self.values[:, :, None] * other.values[:, None, :]
        shape = len(places), self.places.shape[1] * other.places.shape[1]
        return Entries(places.reshape(shape), values.reshape(shape), self.size * other.size)


def _knots(values: Array, size: int, degree: int) -> Array:
    """Inner knots: evenly spread over a blend of ranks and values, with none between two ties."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= size:
        return distinct[(degree + 1) // 2 : len(distinct) - (degree + 2) // 2]
    ranks = np.cumsum(np.minimum(counts, len(values) / size))
    central = distinct.clip(*np.quantile(values, [0.002, 0.998]))
    blend = _BY_RANK * (ranks - ranks[0]) / np.ptp(ranks)
    blend += (1 - _BY_RANK) * (central - central[0]) / (np.ptp(central) or 1.0)
    places = np.interp(np.linspace(0, blend[-1], size - degree + 1), blend, range(len(blend)))
    return distinct[np.unique(places.round().astype(int).clip(1, len(distinct) - 2)[1:-1])]


def _rounded(knots: Array, values: Array) -> Array:
    """To a hundredth of their gaps, and the ends outwards, so that a file holds no row's value.

    The grid moves with the values' origin and unit, so that the fit does not depend on those.
    """
    centre, size = values.mean(), values.std()
    gaps = np.diff(knots) / size
    nearest = np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])
    units = size * np.exp(np.floor(np.log(nearest) - 4.1))
    steps = (knots - centre) / units
    return centre + units * np.r_[np.floor(steps[0]), steps[1:-1].round(), np.ceil(steps[-1])]


@dataclass(frozen=True, eq=False)
class Spline:
    """B-splines in one variable. They are level beyond the data, or repeat with a `period`."""

    axis: int
    knots: Array
    degree: int
    period: float = 0.0

    @classmethod
    def on(cls, x: Array, axis: int, size: int, degree: int, period: float = 0.0) -> Spline:
        values = np.r_[thin(x[:, axis]), x[:, axis].min(), x[:, axis].max()]
        if period:
            size = int(np.clip(len(np.unique(np.round(values / period % 1, 9) % 1)), 4, size))
            return cls(axis, np.arange(-degree, size + degree + 1) * period / size, degree, period)
        degree = min(degree, len(np.unique(values)) - 1)
        knots = _rounded(np.r_[values.min(), _knots(values, size, degree), values.max()], values)
        return cls(axis, np.pad(knots, degree, "edge"), degree)

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1 - self.degree * bool(self.period)

    def at(self, rows: Rows, derivative: EvaluationRequest) -> Entries:
        from scipy.interpolate import BSpline  # slow to import

        order = derivative.order * (derivative.axis == self.axis)
        given, width = rows.x[:, self.axis], self.degree + 1
        x = given % self.period if self.period else given.clip(self.knots[0], self.knots[-1])
        # No two of the splines that reach a point have the same number modulo `width`.
        numbers = np.arange(len(self.knots) - width)
        values = BSpline(self.knots, np.eye(width)[numbers % width], self.degree)(x, order)
        if order and not self.period:
            values[x != given] = 0.0
        first = np.searchsorted(self.knots[width:-width], x, "right").astype(np.int32)[:, None]
        places = first + (np.arange(width, dtype=np.int32) - first) % width
        return Entries(places % self.size, values, self.size)

    @cached_property
    def _line(self) -> Array:
        """The coefficients that give x itself."""
        return np.convolve(self.knots[1:-1], np.ones(self.degree) / self.degree, "valid")

    @property
    def waves(self) -> tuple[Array, Array]:
        """Coefficients that swing ever faster, a column each, and the number of their swings."""
        middles, k = (np.arange(self.size) + 0.5) / self.size, np.arange(1, self.size)
        if not self.period:
            waves = np.cos(np.pi * np.outer(middles, k))
            line = _BY_RANK * middles + (1 - _BY_RANK) * self._line / np.ptp(self._line)
            waves[:, 0] = np.sqrt(6) * (line - line.mean())
            return waves, k
        turns = (k + 1) // 2
        return np.cos(2 * np.pi * np.outer(middles, turns) - np.pi / 2 * (k % 2)), turns

    @property
    def prior(self) -> tuple[Array, Array]:
        """A curve's, and its groups: a line, and bands of ever finer bends.

        The bends are scaled so that their sum of squares is that of the coefficients' second
        differences (Eilers and Marx, 1996).
        """
        if self.period:
            waves, turns = self.waves
            return waves / turns**2, np.digitize(2 * turns - 2, _BANDS)
        line = (self._line - self._line[0]) / np.ptp(self._line)
        if self.size < 3:
            return line[:, None], np.zeros(1, np.int64)
        second = np.diff(np.eye(self.size), 2, axis=0)
        roughness, bends = np.linalg.eigh(second.T @ second)
        bends = bends[:, 2:] * np.sqrt(roughness[2] / roughness[2:])
        in_ranks = np.linspace(-1, 1, self.size) * np.sqrt(3 / self.size)
        bands = 1 + np.digitize(np.arange(self.size - 1), _BANDS)
        return np.column_stack([line, in_ranks, bends]), np.r_[0, bands]

    def constraints(self, shape: str) -> Array:
        """C, such that the curve has the shape if ``C theta >= 0``."""
        slopes = np.diff(np.eye(self.size), axis=0) / np.diff(self._line)[:, None]
        found = slopes if shape in ("increasing", "decreasing") else np.diff(slopes, axis=0)
        found /= np.linalg.norm(found, axis=1, keepdims=True)
        return found if shape in ("increasing", "convex") else -found


@dataclass(frozen=True, eq=False)
class Category:
    """An indicator for each category of a control, found from the control's own columns."""

    code: str
    columns: Array  # of z
    coding: Array  # their values in each category

    @property
    def size(self) -> int:
        return len(self.coding)

    def at(self, rows: Rows, derivative: EvaluationRequest) -> Entries:
        inverse = np.linalg.inv(np.column_stack([np.ones(self.size), self.coding]))
        values = (inverse[0] + rows.z[:, self.columns] @ inverse[1:]).round(12)
        if np.isin(values, (0, 1)).all():
            places = values.argmax(axis=1).astype(np.int32)[:, None]
            return Entries(places, np.ones(places.shape), self.size)
        places = np.tile(np.arange(self.size, dtype=np.int32), (len(values), 1))
        return Entries(places, values, self.size)  # a category that is not given has its shares

    @property
    def waves(self) -> tuple[Array, Array]:
        """All differences between the categories are alike."""
        contrasts = np.linalg.svd(np.eye(self.size) - 1 / self.size)[0][:, :-1]
        return contrasts * np.sqrt(2), np.ones(self.size - 1, np.int64)


@dataclass(frozen=True, eq=False)
class Number:
    """A variable that multiplies a curve."""

    axis: int
    origin: float
    size = 1

    def at(self, rows: Rows, derivative: EvaluationRequest) -> Entries:
        order = derivative.order * (derivative.axis == self.axis)
        values = rows.x[:, [self.axis]] + self.origin
        values = np.full(values.shape, float(order == 1)) if order else values
        return Entries(np.zeros(values.shape, np.int32), values, 1)


Margin = Spline | Category | Number
