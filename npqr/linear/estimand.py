"""A linear model of quantiles or expectiles."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from .._warnings import NpqrWarning, unseen_categories
from ..core.exact_fit import constant_columns
from ..core.losses import Loss
from ..data.clusters import ways_of
from ..data.contrasts import unidentified
from ..data.design import Design, Points
from ..data.effects import Effects, levels_at
from ..data.reading import linear_design
from ..data.table import Table, without_idle
from ..formulas.formula import label, sides
from ..formulas.matrix import Linear
from ..inference.dependence import Dependence
from ..inference.estimand import Estimand, resolution_of
from ..inference.influence import Influence, noise
from ..inference.serial import Serial, dependence_of, ranks
from ..inference.terms import InfluenceTerm, sampled_mean
from .controls import Controls, problem_of
from .engine import LinearProblem, LinearSolution
from .mass_points import across_mass_points


def _problem(table: Table, panel: Design | None) -> LinearProblem:
    if panel is None:
        return LinearProblem(table.linear, table.w, None, ways_of(table.groups()))
    return problem_of(panel, table.linear)


@dataclass(frozen=True, eq=False)
class LinearEstimand(Estimand):
    """A linear model's coefficients and effects at each level. The engine gives their errors."""

    formula: str
    table: Table
    fitted_losses: list[Loss]
    beta: Array  # a row per level
    effects: Array  # likewise, set after set
    serial: Serial | None
    sets: list[Effects] = field(default_factory=list)
    many: bool = False
    corrected: Sequence[float] = ()  # the levels that are corrected for a short panel

    @classmethod
    def fit(
        cls,
        formula: str,
        table: Table,
        sets: list[Effects],
        losses: list[Loss],
        many: bool,
        serial: Serial | None,
        correct: bool,
    ) -> LinearEstimand:
        panel = linear_design(formula, table, sets) if sets else None
        problem = _problem(table, panel)
        solve = problem.solve_corrected if correct else problem.solve
        if correct:  # once, before the levels that share it run side by side
            problem.short_panel(table.y, min(losses, key=lambda loss: loss.tail))
        jobs = [partial(solve, table.y, loss) for loss in losses]
        solved = side_by_side(jobs, 10.0 * table.linear.size * len(jobs))
        beta, effects = np.array([s.params for s in solved]), np.array([s.effects for s in solved])
        corrected = [s.loss.q for s in solved if s.corrected]
        fit = cls(formula, table, losses, beta, effects, serial, sets, many, corrected)
        vars(fit).update(panel=panel, solutions=solved)
        return fit

    def level(self, k: int) -> Self:
        beta, effects = self.beta[[k]], self.effects[[k]]
        fit = replace(self, fitted_losses=[self.losses[k]], beta=beta, effects=effects, many=False)
        vars(fit).update(
            panel=self.panel, dependence=self.dependence, solutions=[self.solutions[k]]
        )
        return fit

    @property
    def losses(self) -> list[Loss]:
        return self.fitted_losses

    @property
    def quantity(self) -> str:
        return label(sides(self.formula)[0])

    @property
    def terms(self) -> list[str]:
        return list(self.table.linear_names)

    @cached_property
    def intercepts(self) -> tuple[str, ...]:
        """The terms that add up to a constant: an intercept, or a full set of dummies."""
        columns, names = self.table.linear, np.array(self.terms)
        if constant := constant_columns(columns):
            return tuple(names[constant].tolist())
        sizes = np.abs(columns).max(axis=0)
        parts = np.linalg.lstsq(columns / sizes, np.ones(len(columns)), rcond=None)[0]
        holds_one = np.allclose(columns @ (parts / sizes), 1, rtol=0, atol=1e-8)
        return tuple(names[holds_one & (np.abs(parts) > 1e-6)].tolist())

    @cached_property
    def resolution(self) -> Array:
        """A coefficient that moves no fitted value by more than rounding is zero."""
        columns = self.table.linear
        sizes = np.maximum(columns.max(axis=0), -columns.min(axis=0))
        return 1e-4 * resolution_of(self.table.y, sizes)

    @cached_property
    def right_side(self) -> Linear:
        return Linear(sides(self.formula)[1], self.table.scope, self.table.frame)

    @cached_property
    def panel(self) -> Design | None:
        """The rows with their fixed effects, if there are any."""
        return linear_design(self.formula, self.table, self.sets) if self.sets else None

    @cached_property
    def problem(self) -> LinearProblem:
        return _problem(self.table, self.panel)

    @cached_property
    def solutions(self) -> list[LinearSolution]:
        problem, levels = self.problem, zip(self.losses, self.beta, self.effects, strict=True)
        return [
            LinearSolution(problem, loss, self.table.y, beta, effects, loss.q in self.corrected)
            for loss, beta, effects in levels
        ]

    @property
    def at_rows(self) -> Array:
        """A row per level."""
        return np.array([solution.fitted for solution in self.solutions])

    def _series(self) -> Iterator[Array]:
        """The scores of the constant and of the slopes, which can be the more persistent."""
        columns = self.table.linear
        if self.panel:
            columns = self.solutions[0].problem.within().basis
        centred = columns - columns.mean(axis=0)
        for solution in self.solutions:
            scores = solution.scores.scores
            yield from (scores, *(centred.T * scores), ranks(solution.residuals))

    @cached_property
    def dependence(self) -> Dependence:
        return dependence_of(len(self.table.y), self.table.groups(), self.serial, self._series)

    def _sampled(self, values: Array, loading: Array) -> InfluenceTerm:
        """Effects within clusters hide the clusters' shocks from the scores, but not the mean."""
        return InfluenceTerm(sampled_mean(values, self.table.w), loading)

    @cached_property
    def _terms(self) -> list[InfluenceTerm]:
        """The coefficients' errors, with the sample's average effect taken as known."""
        return [across_mass_points(s.errors(), s, self.dependence) for s in self.solutions]

    def errors(self, level: int, matrix: Array) -> list[InfluenceTerm]:
        """Those of some combinations of one level's coefficients."""
        return [self._terms[level].mapped(matrix.__matmul__)]

    @cached_property
    def coefficients(self) -> Influence:
        levels = []
        for k, (beta, effects) in enumerate(zip(self.beta, self.effects, strict=True)):
            found = Influence.of(beta, *self.errors(k, np.eye(len(beta))))
            if self.panel:
                at_rows = self.panel.dummies.matrix @ effects
                found += noise(self._sampled(at_rows, np.eye(len(beta), 1)))
            levels.append(found)
        return Influence.stack(levels)

    def encode(self, frame: pd.DataFrame) -> Points:
        """New rows. Their `z` is the whole design matrix, and a gap there is NaN."""
        matrix, notes = self.right_side.encode(frame)
        zeros = np.zeros(len(frame), np.int64)
        read = without_idle(frame, list(self.table.frame))
        points = Points(0.0 * zeros[:, None], zeros, matrix, read, notes)
        if self.panel is None:
            return points
        frame = self.panel.read_columns(frame)
        levels, unseen = levels_at(self.sets, self.table.scope, self.table.frame, frame)
        points = replace(points, levels=levels)
        more: list[NpqrWarning] = unseen_categories(unseen)
        return replace(points, notes=notes + more + unidentified(self.panel, points))

    @property
    def own_points(self) -> Points:
        zeros = np.zeros(len(self.table.y), np.int64)
        levels = {k: effects.level for k, effects in enumerate(self.sets)}
        frame = pd.DataFrame(index=self.table.index)
        return Points(0.0 * zeros[:, None], zeros, self.table.linear, frame, [], levels)

    def _controls(self, level: int) -> Controls:
        assert self.panel is not None
        return Controls(self.panel, self.beta[level, 1:], self.effects[level])

    def at(self, points: Points) -> Array:
        """A row per level. A set of effects that the points lack stands at its average."""
        assert points.z is not None
        found = self.beta @ points.z.T
        if self.panel is None:
            return found
        return found + [self._controls(k).effects_at(points) for k in range(len(self.losses))]

    def influence(self, level: int, points: Points) -> Influence:
        """That of `at`, at complete points."""
        z = points.z
        assert z is not None
        found = Influence.of(z @ self.beta[level], *self.errors(level, z))
        if self.panel is None:
            return found
        controls = self._controls(level)
        if points.levels and (within := self.solutions[level].within):
            effects = within.of_effects(points.levels)
            found += effects.centred_at(controls.effects_at(points))
        return found + controls.sampling(points)
