"""A linear expectile fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..data.formula import Linear, sides
from ..data.table import Table
from ..inference.sandwich import Scores, coefficient_errors
from ..inference.units import dependence_of
from ..smoothing.linear import LinearFit
from ..smoothing.losses import Expectile


@dataclass(frozen=True, eq=False)
class LinearExpectile:
    formula: str
    table: Table
    q: float
    params: Array
    covariance: Array
    serial: bool

    @classmethod
    def fit(cls, formula: str, table: Table, q: float, serial: bool) -> LinearExpectile:
        loss, w, design = Expectile(q), table.w, table.linear
        params = LinearFit(design, w, loss).coefficients(table.y)
        residuals = table.y - design @ params
        scores = loss.score(residuals)

        def series() -> list[Array]:  # a slope's score can be more persistent than the residual
            return [scores, *((design - design.mean(axis=0)) * scores[:, None]).T]

        n, groups = len(w), table.groups()
        rows = Scores(np.arange(n), w, scores, loss.curvature(residuals, w, np.inf).values)
        errors = coefficient_errors(design.copy(), rows, levered=False)
        covariance = dependence_of(n, groups, series if serial else None).covariance(errors)
        if serial or groups is not None:  # the units' correction already counts the intercept
            covariance *= (n - 1) / n
        return cls(formula, table, q, params, covariance, serial)

    @cached_property
    def terms(self) -> Linear:
        return Linear(sides(self.formula)[1], self.table.scope, self.table.frame)
