"""The spline fit from which the kernel methods start, and its errors."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.exact_fit import independent_columns
from ..core.losses import Loss
from ..core.splines import Splines
from ..data.design import Design
from ..inference.terms import InfluenceTerm
from ..linear.controls import Controls, LinearErrors, problem_of
from ..linear.engine import LinearSolution


@dataclass(frozen=True, eq=False)
class SplinePilot:
    """An additive spline fit. Columns that depend on earlier ones have zeros throughout."""

    design: Design
    loss: Loss
    splines: Splines
    params: Array
    effects: Array = field(default_factory=lambda: np.zeros(0))
    corrected: bool = False  # for a short panel's bias

    @classmethod
    def fit(cls, design: Design, loss: Loss) -> SplinePilot:
        splines, middle = Splines.on(design.x), np.median(design.y)
        problem = problem_of(design, splines.design(design.x, design.z), full_rank=False)
        if design.control_names and not problem.kept.all():
            others = np.delete(problem.dense(), np.s_[1 : 1 + design.z.shape[1]], axis=1)
            free = independent_columns(np.hstack([others, design.z]))[others.shape[1] :]
            if not free.all():  # a spline column would be dropped in its place
                name = design.control_names[int(np.argmin(free))]
                raise ValueError(f"The control {name!r} is collinear with the components; drop it.")
        if problem.short_panel(design.y, loss):
            found = problem.solve_corrected(design.y, loss)
            pilot = cls(design, loss, splines, found.params, found.effects, corrected=True)
            vars(pilot)["solution"] = found
            return pilot
        found = problem.solve(design.y - middle, loss)
        params = found.params + middle * (np.arange(len(found.params)) == 0)
        pilot = cls(design, loss, splines, params, found.effects)
        vars(pilot)["solution"] = LinearSolution(problem, loss, design.y, params, found.effects)
        return pilot

    @property
    def owners(self) -> Array:
        return self.splines.owners(self.design.z.shape[1])

    @property
    def linear(self) -> slice:
        return slice(1, 1 + self.design.z.shape[1])

    @property
    def controls(self) -> Controls:
        return Controls(self.design, self.params[self.linear], self.effects)

    @cached_property
    def solution(self) -> LinearSolution:
        design = self.design
        problem = problem_of(design, self.splines.design(design.x, design.z), full_rank=False)
        found = self.params, self.effects, self.corrected
        return LinearSolution(problem, self.loss, design.y, *found)

    @property
    def net(self) -> Array:
        """The response that is left for the constant and the components."""
        found = self.design.y - self.controls.at_rows()
        if not self.corrected:
            return found
        return found + self.solution.correction(np.delete(np.arange(len(self.params)), self.linear))

    @property
    def columns(self) -> Any:
        return self.solution.problem.columns

    @cached_property
    def errors(self) -> InfluenceTerm:
        """Those of `params`."""
        return self.solution.errors()

    @cached_property
    def smoothed_errors(self) -> InfluenceTerm:
        """The same, for sums along the splines, which are no rows' order statistics."""
        return replace(self.errors, source=replace(self.errors.source, signs=None))

    @property
    def linear_errors(self) -> LinearErrors:
        return LinearErrors(self.errors.mapped(lambda own: own[self.linear]), self.solution.within)

    def part(self, a: int) -> Array:
        """A component at the rows, centred."""
        values = self.columns @ (self.params * (self.owners == a))
        return values - np.average(values, weights=self.design.w)
