"""A weighted mean over rows, of an estimand or of its change between two sets of points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Array
from ..data.design import Design, Points
from ..inference.local import Derivative
from ..smoothing.sample import Sample

_MOST_BINS = {1: 100, 2: 400, 3: 700, 4: 1000}  # by the number of variables that vary


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each side has a point per row. With two sides, it is the first less the second."""

    sides: tuple[Points, ...]
    w: Array  # sums to one
    derivative: Derivative

    @property
    def signs(self) -> tuple[float, ...]:
        return (1.0, -1.0)[: len(self.sides)]

    def controls(self, design: Design) -> Array:
        """What multiplies the controls' coefficients in the mean."""
        out = np.zeros(design.z.shape[1])
        for sign, side in zip(self.signs, self.sides, strict=True):
            z = design.controls_at(side, *self.derivative[:2])
            out += 0.0 if z is None else sign * self.w @ z
        return out

    def along(self, axis: int) -> Mixture:
        """The same for one additive component."""
        sides = tuple(Points.bare(side.x[:, [axis]], 0) for side in self.sides)
        return Mixture(sides, self.w, self.derivative._replace(axis=0))

    @cached_property
    def binned(self) -> tuple[Points, Array]:
        """A few points that stand in for all sides' rows, and their signed weights."""
        xs, cells, weights = [], [], []
        for sign, side in zip(self.signs, self.sides, strict=True):
            for cell in np.unique(side.cell):
                x, w = _bins(side.x, self.w, np.flatnonzero(side.cell == cell))
                xs.append(x)
                cells.append(np.full(len(w), cell))
                weights.append(sign * w)
        x, frame = np.vstack(xs), pd.DataFrame(index=pd.RangeIndex(sum(map(len, xs))))
        return Points(x, np.concatenate(cells), None, frame), np.concatenate(weights)

    def keep(self, rows: Array) -> Mixture:
        sides = tuple(side.take(rows) for side in self.sides)
        return replace(self, sides=sides, w=self.w[rows] / self.w[rows].sum())


def _bins(x: Array, w: Array, rows: Array) -> tuple[Array, Array]:
    moving = np.ptp(x[rows], axis=0) > 0
    if not moving.any():
        return x[rows[:1]], w[rows].sum(keepdims=True)
    sample = Sample.build(x[:, moving], np.zeros(len(x)), w, rows)
    bins = sample.bins(_MOST_BINS[sample.d])
    out = np.repeat(x[rows[:1]], bins.sample.n, axis=0)
    out[:, moving] = bins.points
    return out, bins.sample.w * sample.mass
