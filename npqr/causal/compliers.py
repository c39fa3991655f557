"""The outcomes of those whom an instrument moves into treatment."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..inference.influence import Influence
from ..inference.terms import RowMean
from .distribution import Distribution, Functions

# Takes outcomes and treatments, and gives a column for each of several functions of the two.
OfBoth = Callable[[Array, Array], Array]

_NO_FIRST_STAGE = 1e-9


class Encouragement(ABC):
    """The effect of a binary instrument on the joint law of the outcome Y and the treatment D."""

    rows: Array  # those that it rests on
    y: Array
    d: Array

    @property
    @abstractmethod
    def atoms(self) -> tuple[Array, Array, Array]:
        """Values of Y and of D, and the effect on the chance of each pair; pairs may repeat."""

    @property
    @abstractmethod
    def means(self) -> list[RowMean]:
        """The encouraged rows, and the others."""

    @abstractmethod
    def on(self, h: OfBoth) -> tuple[Array, Array]:
        """The effect on the mean of h(Y, D), and every row's influence on it."""

    def on_mean(self, h: OfBoth) -> tuple[Array, Array]:
        """The same, for an h that is linear in Y."""
        return self.on(h)

    @cached_property
    def first_stage(self) -> Influence:
        """The effect on the share treated, which in size is the compliers' share."""
        return Influence.of_rows(*self.on_mean(lambda _, d: 1.0 * d[:, None]), self.means)

    def compliers(self, cause: str) -> list[Compliers]:
        """With the treatment, then without. `cause` names the instrument."""
        if abs(self.first_stage.estimate[0]) < _NO_FIRST_STAGE:
            raise ValueError(
                f"There is no first stage: {cause} does not change the share treated, so there "
                "are no compliers whose effect could be found."
            )
        return [Compliers(self, True), Compliers(self, False)]


@dataclass(frozen=True, eq=False)
class Compliers(Distribution):
    """The compliers' law of the outcome with the treatment, or without it.

    Write Delta for the instrument's effect on a mean. For treatment status s (Abadie, 2002),

        E[g(Y_s) | complier] = Delta[g(Y) 1(D = s)] / Delta[1(D = s)].
    """

    effect: Encouragement
    status: bool

    def __post_init__(self) -> None:
        own = self.effect.d == self.status
        vars(self).update(rows=self.effect.rows[own], y=self.effect.y[own])

    @property
    def means(self) -> list[RowMean]:
        return self.effect.means

    def _within(self, g: Functions, y: Array, d: Array) -> Array:
        """``g(Y) 1(D = s)``, and in a last column the indicator alone."""
        own = d == self.status
        inner = g(y[own, None])
        values = np.zeros((len(y), inner.shape[1] + 1))
        values[own, :-1] = inner
        values[own, -1] = 1.0
        return values

    @staticmethod
    def _ratio(effects: Array, influence: Array) -> tuple[Array, Array]:
        """``theta = N / D`` errs as ``N - theta D`` does, over D."""
        theta = effects[:-1] / effects[-1]
        return theta, (influence[:, :-1] - influence[:, -1:] * theta) / effects[-1]

    def expectations(self, g: Functions) -> tuple[Array, Array]:
        return self._ratio(*self.effect.on(partial(self._within, g)))

    @cached_property
    def mean(self) -> tuple[Array, Array]:
        origin = self.y[0]  # keeps the digits of an outcome that lies far from zero
        found = self.effect.on_mean(partial(self._within, lambda y: y - origin))
        mean, influence = self._ratio(*found)
        return mean + origin, influence

    @cached_property
    def masses(self) -> Array:
        """Some are negative, by chance."""
        y, d, changes = self.effect.atoms
        own = d == self.status
        masses = np.bincount(np.unique(y[own], return_inverse=True)[1], changes[own])
        return masses / masses.sum()

    @cached_property
    def cdf(self) -> tuple[Array, Array]:
        """Sorted, so that it rises (Chernozhukov, Fernández-Val and Galichon, 2010)."""
        below = np.sort(np.cumsum(self.masses)).clip(0, 1)
        below[-1] = 1.0
        return np.unique(self.y), below

    def _smooth_slopes(self, levels: Array, se: Array) -> tuple[Array, Array]:
        """Nowhere: F is a difference of two laws, too noisy to show its slope."""
        return np.zeros(len(levels), bool), np.zeros(len(levels))

    def _reached(self, levels: Array, y: Array) -> Array:
        """Up to the nearest step of F. It is too noisy for a part of a mass point to stand in."""
        values, below = self.cdf
        steps = np.flatnonzero((below > 0) & (below < 1))
        if not len(steps):
            return super()._reached(levels, y)
        nearest = [steps[np.argmin(np.abs(below[steps] - level))] for level in levels]
        return 1.0 * (y <= values[nearest])
