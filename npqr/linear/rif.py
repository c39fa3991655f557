"""A regression of a statistic's recentred influence function."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.losses import Mean
from ..inference.terms import InfluenceTerm, explicit
from .engine import LinearSolution
from .estimand import LinearEstimand
from .recentred import Recentred, recentred, row_weights


@dataclass(frozen=True, eq=False)
class RIFEstimand(LinearEstimand):
    """Least squares of each level's function, whose own estimation adds to the errors."""

    bandwidth: float | None = None

    @cached_property
    def _recentred(self) -> list[Recentred]:
        table = self.table
        return [recentred(loss, table.y, table.w, self.bandwidth) for loss in self.losses]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_recentred"}

    def solved(self) -> Self:
        """With its coefficients and effects."""
        found = [self.problem.solve(own.values, Mean(0.5)) for own in self._recentred]
        beta, effects = np.array([s.params for s in found]), np.array([s.effects for s in found])
        fit = replace(self, beta=beta, effects=effects)
        vars(fit).update(panel=self.panel, solutions=found, _recentred=self._recentred)
        return fit

    @cached_property
    def solutions(self) -> list[LinearSolution]:
        levels = zip(self._recentred, self.beta, self.effects, strict=True)
        return [LinearSolution(self.problem, Mean(0.5), own.values, *fit) for own, *fit in levels]

    @cached_property
    def _terms(self) -> list[InfluenceTerm]:
        levels = zip(self._recentred, self.solutions, strict=True)
        return [own.allowed_for(solution.errors()) for own, solution in levels]

    @cached_property
    def _estimated(self) -> list[InfluenceTerm]:
        found = []
        for own, term in zip(self._recentred, self._terms, strict=True):
            a = row_weights(term)
            source, unseen = explicit(own.estimated(a)), (own.doubt @ a)[:, None]
            found.append(InfluenceTerm(source, np.eye(a.shape[1]), unseen=unseen))
        return found

    def errors(self, level: int, matrix: Array) -> list[InfluenceTerm]:
        return [*super().errors(level, matrix), self._estimated[level].mapped(matrix.__matmul__)]
