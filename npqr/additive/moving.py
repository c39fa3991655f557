"""Controls that move with an additive model's variable, and so belong to its component."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..data.design import Design, Points
from ..data.grid import points_at
from ..formulas.scope import saved_before
from ..inference.influence import Influence, noise
from ..inference.terms import InfluenceTerm, sampled_mean
from ..linear.controls import Controls

_POINTS = 100  # over which the sampling error of a mean is averaged


@dataclass(frozen=True, eq=False)
class Moving:
    """``beta' (z(x) - E z(X))``, for controls z such as ``x:educ`` with educ at its mean.

    By itself, a component is the curve at an educ of zero. Other variables stand at their means.
    """

    controls: Controls
    axis: int

    @classmethod
    def of(cls, controls: Controls, axis: int) -> Moving | None:
        """None if no control moves. A file of an older format predicts what it did."""
        design = controls.design
        own = design.expressions[axis].columns
        is_moved = bool(design.control_names) and design.linear.needs(own).any()
        return cls(controls, axis) if is_moved and not saved_before(4, design.scope) else None

    @property
    def _design(self) -> Design:
        return self.controls.design

    def _points(self, x: Array) -> Points:
        held = np.tile(np.average(self._design.x, axis=0, weights=self._design.w), (len(x), 1))
        held[:, self.axis] = x[:, 0]
        return points_at(self._design, held, np.zeros(len(x), np.int64))

    def _uncentred(self, x: Array, order: int = 0) -> Array:
        z = self._design.controls_at(self._points(x), self.axis, order)
        return np.zeros((len(x), len(self.controls.beta))) if z is None else z

    @cached_property
    def _mean(self) -> Array:
        own = self._uncentred(self._design.x[:, [self.axis]])
        return np.average(own, axis=0, weights=self._design.w)

    def columns(self, x: Array, order: int = 0) -> Array:
        """What multiplies the controls' coefficients."""
        return self._uncentred(x, order) - (0 if order else self._mean)

    def at(self, x: Array, order: int = 0) -> Array:
        return self.columns(x, order) @ self.controls.beta

    @cached_property
    def at_rows(self) -> Array:
        return self.at(self._design.x[:, [self.axis]])

    def influence(self, x: Array, order: int, errors: InfluenceTerm) -> Influence:
        """`errors` are those of the controls' coefficients."""
        design, controls = self._design, self.controls
        found = self.columns(x, order) @ Influence.of(controls.beta, errors)
        if order:
            return found
        # The controls' means, and the mean that centres their part, are the sample's too.
        some = slice(None, None, max(design.n // _POINTS, 1))
        shares = design.w[None, some] / design.w[some].sum()
        mean = shares @ controls.sampling(self._points(design.x[some, [self.axis]]))
        mean += noise(InfluenceTerm(sampled_mean(self.at_rows, design.w), np.ones((1, 1))))
        return found + controls.sampling(self._points(x)) - mean.repeated(len(x))
