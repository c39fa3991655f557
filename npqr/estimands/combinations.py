"""Estimands made from others. None has variance code of its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..data.design import Points
from ..inference.bands import rounded
from ..inference.estimand import Estimand
from ..inference.influence import Influence
from ..inference.request import LEVEL, EvaluationRequest
from .curves import CurveEstimand
from .fit import Fit
from .functions import CurveFunction, Function, Part

GROUPS = ("treated", "control")


def group_rows(is_treated: Array) -> tuple[Array, Array]:
    return np.flatnonzero(is_treated), np.flatnonzero(~is_treated)


class Effect(CurveFunction):
    """The treated group's fit less the control group's."""

    def __init__(self, treated: Fit, control: Fit) -> None:
        levels = range(len(treated.losses))
        super().__init__([[Part(treated, k), Part(control, k)] for k in levels], treated.many)
        self.arms = treated, control

    def formula(self, *values: Array) -> Array:
        treated, control = values
        return treated - control

    @property
    def quantity(self) -> str:
        return f"effect on {self.design.response}"

    def level(self, k: int) -> Effect:
        return Effect(*(arm.level(k) for arm in self.arms))


class Between(Function):
    """An estimand at one level, less itself at a lower one."""

    def __init__(self, base: Estimand, low: int, high: int) -> None:
        super().__init__([[Part(base, low), Part(base, high)]])

    def formula(self, *values: Array) -> Array:
        low, high = values
        return high - low

    @property
    def level_names(self) -> list[str]:
        low, high = (self.base.losses[part.level].words for part in self.parts[0])
        return [f"{high} less {low}"]

    @property
    def quantity(self) -> str:
        return f"spread of {self.base.quantity}"


class Spread(Between, CurveFunction):
    """The same of a curve."""

    def in_order(self, values: Array, value_of: Callable[[CurveEstimand], Array]) -> Array:
        """The distance between the levels' own values, which have been put in order."""
        low, high = (part.level for part in self.parts[0])
        levels = value_of(self.base)
        return levels[[high]] - levels[[low]]


class Centred(CurveFunction):
    """An estimand less its average over the points at which it is asked for.

    That constant cancels in slopes and contrasts, so it matters on a grid alone.
    """

    def __init__(self, base: CurveEstimand) -> None:
        super().__init__([[Part(base, k)] for k in range(len(base.losses))], base.many)

    def formula(self, *values: Array) -> Array:
        return values[0]

    @property
    def quantity(self) -> str:
        return f"{self.base.quantity}, less its average"

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        values = super().at(points, derivative, exact)
        known = ~np.isnan(values).any(axis=0)
        return rounded(values - values[:, known].mean(axis=1, keepdims=True), self.value_resolution)

    def influence(
        self, level: int, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> Influence:
        found = super().influence(level, points, derivative)
        count = len(points.x)
        average = np.full((1, count), 1 / count) @ found.linearised()
        return found - average.repeated(count)
