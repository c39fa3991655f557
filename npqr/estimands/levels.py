"""Estimands that are fitted one level at a time, side by side."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.losses import Loss
from ..data.design import Points
from ..inference.dependence import Dependence
from ..inference.influence import Influence
from ..inference.request import LEVEL, EvaluationRequest
from ..linear.controls import Controls
from ..linear.functional import LinearFunctional
from ..local.influence import LocalInfluence
from ..local.level import LevelFit
from .curves import CurveEstimand, rearrange

Part = TypeVar("Part", bound=CurveEstimand)


@dataclass(eq=False)
class Levels(CurveEstimand, Generic[Part]):
    """Each part has one level, and all have the same rows."""

    parts: list[Part]
    many: bool

    def __post_init__(self) -> None:
        own = self.middle
        self.design, self.of_response, self.additive = own.design, own.of_response, own.additive

    @property
    def middle(self) -> Part:
        return self.parts[len(self.parts) // 2]

    @property
    def rises(self) -> bool:
        return self.middle.rises

    @property
    def surfaces(self) -> list[LevelFit]:
        return [surface for part in self.parts for surface in part.surfaces]

    @property
    def corrected(self) -> list[Loss]:
        return [loss for part in self.parts for loss in part.corrected]

    @property
    def losses(self) -> list[Loss]:
        return [part.losses[0] for part in self.parts]

    def level(self, k: int) -> Self:
        return replace(self, parts=[self.parts[k]], many=False)

    @cached_property
    def dependence(self) -> Dependence:
        return self.middle.dependence

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        values = np.vstack([part.at(points, derivative, exact) for part in self.parts])
        return rearrange(values) if self.rises and not derivative.order else values

    def influence(
        self, level: int, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> Influence:
        return self.parts[level].influence(0, points, derivative)

    def mean(self, level: int, mixture: LinearFunctional) -> Influence:
        return self.parts[level].mean(0, mixture)

    def observed(self, level: int) -> Array:
        return self.parts[level].observed(0)

    def controls(self, level: int) -> Controls:
        return self.parts[level].controls(0)

    @property
    def terms(self) -> list[str]:
        return self.middle.terms

    @cached_property
    def coefficients(self) -> Influence:
        return Influence.stack([part.coefficients for part in self.parts])

    def supports(self, points: Points) -> Array:
        return np.all([part.supports(points) for part in self.parts], axis=0)

    @property
    def pointwise_cells(self) -> list[LocalInfluence]:
        return [cell for part in self.parts for cell in part.pointwise_cells]

    def beyond(self, points: Points) -> Array:
        return self.middle.beyond(points)

    def thin(self, points: Points) -> Array:
        return np.any([part.thin(points) for part in self.parts], axis=0)
