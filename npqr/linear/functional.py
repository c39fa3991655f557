"""A weighted sum over rows, of an estimand or of its change between two sets of points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Array
from ..core.sample import Sample
from ..data.design import Design, Points
from ..inference.influence import Influence
from ..inference.request import EvaluationRequest

_MOST_BINS = {1: 100, 2: 400, 3: 700, 4: 1000}  # by the number of variables that vary


class Grouping:
    """Bins of neighbouring rows. The last are kept, as all of a factor's contrasts share them."""

    def __init__(self) -> None:
        self._last: tuple[Array, Array, Sample] | None = None

    def _sample(self, x: Array, w: Array) -> Sample:
        last = self._last
        if last is None or not (np.array_equal(last[0], x) and np.array_equal(last[1], w)):
            last = self._last = x, w, Sample.build(x, np.zeros(len(x)), w, np.arange(len(x)))
        return last[2]

    def sums(self, x: Array, w: Array, signed: Array) -> tuple[Array, Array]:
        """The bins' centres, and each one's sum of `signed`."""
        moving = np.ptp(x, axis=0) > 0
        if not moving.any():
            return x[:1], signed.sum(keepdims=True)
        sample = self._sample(x[:, moving], w)
        bins = sample.bins(_MOST_BINS[sample.d])
        centres = np.repeat(x[:1], bins.sample.n, axis=0)
        centres[:, moving] = bins.points
        return centres, bins.total(signed[sample.rows])


@dataclass(frozen=True, eq=False)
class LinearFunctional:
    """``sum_s sum_i w_i c_si m(point_si)``: each side s has a point, and a factor c, per row."""

    sides: tuple[Points, ...]
    w: Array  # sums to one
    factors: Array  # sides by rows
    derivative: EvaluationRequest
    grouping: Grouping

    @classmethod
    def mean(
        cls, sides: Sequence[Points], w: Array, derivative: EvaluationRequest, grouping: Grouping
    ) -> LinearFunctional:
        """The weighted mean of one side, or of the first less the second."""
        signs = np.array([1.0, -1.0])[: len(sides), None]
        factors = np.repeat(signs, len(w), axis=1)
        return cls(tuple(sides), w / w.sum(), factors, derivative, grouping)

    @property
    def weights(self) -> Array:
        return self.w * self.factors

    @property
    def cancels(self) -> bool:
        """Whether what a row's sides share drops out, as in a contrast."""
        return len(self.sides) > 1 and not self.factors.sum(axis=0).any()

    @property
    def mass(self) -> float:
        """What the mixture makes of a constant of one."""
        return 0.0 if self.cancels or self.derivative.order else float(self.weights.sum())

    def times(self, factors: Array, derivative: EvaluationRequest) -> LinearFunctional:
        return replace(self, factors=self.factors * factors, derivative=derivative)

    def known(self, rows: Array) -> LinearFunctional:
        """With the weight of the other rows passed on to these."""
        if not rows.any():
            raise ValueError("The estimand is not finite at any of the rows to be averaged.")
        return replace(self, factors=self.factors * rows / self.w[rows].sum())

    def controls(self, design: Design) -> Array:
        """What multiplies the controls' coefficients."""
        found = np.zeros(design.z.shape[1])
        for weights, side in zip(self.weights, self.sides, strict=True):
            z = design.controls_at(side, self.derivative.axis, self.derivative.order)
            if z is not None:
                found += weights @ z
        return found

    def effects(self, design: Design) -> Array:
        """What multiplies the effects, set after set. Each set given is taken less its average."""
        parts = [np.zeros(len(effects.shares)) for effects in design.effects]
        for k in () if self.derivative.order else self.sides[0].levels:
            for weights, side in zip(self.weights, self.sides, strict=True):
                parts[k] += np.bincount(side.levels[k], weights, len(parts[k]))
            parts[k] -= self.mass * design.effects[k].shares
        found = np.concatenate([np.zeros(0), *parts])
        return np.where(np.abs(found) > 1e-13 * np.abs(self.weights).sum(), found, 0.0)

    def along(self, axis: int) -> LinearFunctional:
        """The same for one additive component."""
        sides = tuple(Points.bare(side.x[:, [axis]], 0) for side in self.sides)
        return replace(self, sides=sides, derivative=self.derivative._replace(axis=0))

    @cached_property
    def _binned(self) -> tuple[Points, Array]:
        """A few points that stand in for all sides' rows, and their weights."""
        xs, cells, weights = [], [], []
        for signed, side in zip(self.weights, self.sides, strict=True):
            for cell, rows in side.by_cell(np.ones(len(signed), bool)):
                x, summed = self.grouping.sums(side.x[rows], self.w[rows], signed[rows])
                xs.append(x)
                cells.append(np.full(len(x), cell))
                weights.append(summed)
        frame = pd.DataFrame(index=pd.RangeIndex(sum(map(len, xs))))
        return Points(np.vstack(xs), np.concatenate(cells), None, frame), np.concatenate(weights)

    def of(self, influence: Callable[[Points, EvaluationRequest], Influence]) -> Influence:
        """The mixture of a curve without its controls, given the curve's influence at points."""
        points, weights = self._binned
        found = influence(points, self.derivative)
        one_point_a_side = len(weights) <= len(self.sides)
        return weights[None] @ (found if one_point_a_side else found.linearised())

    def summed(self, columns: Callable[[Points], Any]) -> Array:
        """The mixture of some sparse columns, as one row. What cancels is exactly zero."""
        parts = [w @ columns(side) for w, side in zip(self.weights, self.sides, strict=True)]
        found = np.sum(parts, axis=0)
        return np.where(np.abs(found) > 1e-12 * np.abs(parts).max(), found, 0.0)[None]
