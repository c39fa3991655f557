"""A local polynomial model of the response, at each of some levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._threads import run, side_by_side
from .._types import Array
from ..core.losses import Loss
from ..data.design import Design, Points
from ..inference.influence import Influence
from ..inference.request import LEVEL, EvaluationRequest
from ..linear.controls import Controls, LinearErrors
from ..linear.functional import LinearFunctional
from ..local.level import LevelFit, SmoothingProblem
from .curves import ResponseCurve, rearrange


@dataclass(eq=False)
class Fit(ResponseCurve):
    """A surface per level, on all of the design's rows or on one group's."""

    design: Design
    fitted: list[LevelFit]
    many: bool

    @staticmethod
    def surfaces_of(
        setting: SmoothingProblem, losses: list[Loss], given: Sequence[Array | None]
    ) -> list[LevelFit]:
        tasks = list(zip(losses, given, strict=True))
        if len(tasks) == 1:  # its own fits then use the workers
            return [LevelFit(setting, losses[0], *setting.fit(*tasks[0]))]
        work = 100.0 * sum(sample.n for sample in setting.samples) * len(tasks)
        found = run(setting.fit, tasks, work, "levels")
        return [LevelFit(setting, loss, *own) for loss, own in zip(losses, found, strict=True)]

    @property
    def surfaces(self) -> list[LevelFit]:
        return self.fitted

    @property
    def losses(self) -> list[Loss]:
        return [surface.loss for surface in self.fitted]

    def level(self, k: int) -> Fit:
        return Fit(self.design, [self.fitted[k]], False)

    def alone(self) -> Fit:
        """A group's fit, as that of a model of its rows only."""
        setting = replace(self.setting, rows=None)
        return Fit(setting.design, [replace(s, setting=setting) for s in self.fitted], self.many)

    def by_the_paper(self) -> Fit:
        if not self.setting.smooth:
            return self
        given = [None if self.setting.chosen else surface.h for surface in self.fitted]
        exact = self.surfaces_of(replace(self.setting, smooth=False), self.losses, given)
        return replace(self, fitted=exact)

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        jobs = [partial(surface.at, points, derivative, exact) for surface in self.fitted]
        values = np.array(side_by_side(jobs, 10.0 * self.design.n * len(jobs)))
        return values if derivative.order else rearrange(values)

    def influence(
        self, level: int, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> Influence:
        found = self.fitted[level].influence(points, derivative)
        if derivative.order or not self.design.adjusted:
            return found
        return found + self.controls(level).sampling(points)

    def curve_mean(self, level: int, mixture: LinearFunctional) -> Influence:
        return mixture.of(self.fitted[level].influence)

    def controls(self, level: int) -> Controls:
        return replace(self.fitted[level].controls, design=self.design)

    def linear_errors(self, level: int) -> LinearErrors:
        return self.fitted[level].linear_errors
