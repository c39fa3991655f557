"""Estimands made from others. None has variance code of its own."""

from __future__ import annotations

from abc import abstractmethod
from operator import sub

import numpy as np

from .._types import Array
from ..data.design import Points
from ..inference.influence import Influence
from ..inference.local import LEVEL, Derivative
from ..smoothing.losses import Loss
from .base import Estimand, Fit
from .mixture import Mixture
from .surface import Surface

GROUPS = ("treated", "control")


def group_rows(is_treated: Array) -> tuple[Array, Array]:
    return np.flatnonzero(is_treated), np.flatnonzero(~is_treated)


class Derived(Estimand):
    """Takes from `base` whatever it does not change."""

    def __init__(self, base: Estimand) -> None:
        self.base, self.design, self.many = base, base.design, base.many

    @property
    def surfaces(self) -> list[Surface]:
        return self.base.surfaces

    @property
    def losses(self) -> list[Loss]:
        return self.base.losses


class Difference(Derived):
    """One estimand at a level, less another."""

    @abstractmethod
    def sides(self, level: int) -> list[tuple[Estimand, int]]:
        """The two, each with its own level."""

    def influence(self, level: int, points: Points, derivative: Derivative = LEVEL) -> Influence:
        return sub(*(side.influence(k, points, derivative) for side, k in self.sides(level)))

    def mean(self, level: int, mixture: Mixture) -> Influence:
        return sub(*(side.mean(k, mixture) for side, k in self.sides(level)))

    @property
    def control_names(self) -> list[str]:
        return self.base.control_names

    def coefficients(self, level: int) -> Influence:
        return sub(*(side.coefficients(k) for side, k in self.sides(level)))


class Effect(Difference):
    """The treated group's fit less the control group's."""

    def __init__(self, treated: Fit, control: Fit) -> None:
        super().__init__(treated)
        self.arms = treated, control

    @property
    def surfaces(self) -> list[Surface]:
        return self.arms[0].surfaces + self.arms[1].surfaces

    @property
    def quantity(self) -> str:
        return f"effect on {self.design.response}"

    def level(self, k: int) -> Effect:
        return Effect(*(arm.level(k) for arm in self.arms))

    def at(self, points: Points, derivative: Derivative = LEVEL, exact: bool = False) -> Array:
        treated, control = (arm.at(points, derivative, exact) for arm in self.arms)
        return treated - control

    def sides(self, level: int) -> list[tuple[Estimand, int]]:
        return [(arm, level) for arm in self.arms]


class Centred(Derived):
    """An estimand less its average over the points at which it is asked for."""

    @property
    def quantity(self) -> str:
        return f"{self.base.quantity}, less its average"

    def at(self, points: Points, derivative: Derivative = LEVEL, exact: bool = False) -> Array:
        values = self.base.at(points, derivative, exact)
        return values - values[:, ~np.isnan(values).any(axis=0)].mean(axis=1, keepdims=True)

    def influence(self, level: int, points: Points, derivative: Derivative = LEVEL) -> Influence:
        found, count = self.base.influence(level, points, derivative), len(points.x)
        return found - (np.full((1, count), 1 / count) @ found).take(np.zeros(count, int))


class Spread(Difference):
    """An estimand at one level, less itself at a lower one."""

    def __init__(self, base: Estimand, low: int, high: int) -> None:
        super().__init__(base)
        self.low, self.high, self.many = low, high, False

    @property
    def losses(self) -> list[Loss]:
        return [self.base.losses[self.high]]

    @property
    def level_names(self) -> list[str]:
        return [f"{self.losses[0].words} less {self.base.losses[self.low].words}"]

    @property
    def quantity(self) -> str:
        return f"spread of {self.base.quantity}"

    def at(self, points: Points, derivative: Derivative = LEVEL, exact: bool = False) -> Array:
        return np.diff(self.base.at(points, derivative, exact)[[self.low, self.high]], axis=0)

    def sides(self, level: int) -> list[tuple[Estimand, int]]:
        return [(self.base, self.high), (self.base, self.low)]
