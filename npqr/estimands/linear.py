"""A linear expectile fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, unseen_categories
from ..data.design import Design, Points
from ..data.effects import Effects, levels_at
from ..data.formula import sides
from ..data.linear import Linear
from ..data.reading import linear_design
from ..data.table import Table, ways_of
from ..inference.absorbed import Within
from ..inference.dependence import Dependence
from ..inference.errors import Errors
from ..inference.influence import Influence, Term, sampled_mean
from ..inference.sandwich import Scores, coefficient_errors
from ..inference.units import dependence_of
from ..smoothing.dummies import WithinFit
from ..smoothing.linear import LinearFit
from ..smoothing.losses import Expectile
from .controls import Controls, restoring


@dataclass(frozen=True, eq=False)
class LinearExpectile:
    formula: str
    table: Table
    q: float
    params: Array
    covariance: Array
    serial: bool
    sets: list[Effects] = field(default_factory=list)
    effects: Array = field(default_factory=lambda: np.zeros(0))  # set after set
    freedom: Array = field(default_factory=lambda: np.zeros(0))  # only with effects

    @classmethod
    def fit(
        cls, formula: str, table: Table, q: float, serial: bool, sets: list[Effects]
    ) -> LinearExpectile:
        if sets:
            return cls._within(formula, table, q, serial, sets)
        loss, w, design = Expectile(q), table.w, table.linear
        params = LinearFit(design, w, loss).coefficients(table.y)
        rows = _scores(table.y - design @ params, w, loss)
        n, groups = len(w), table.groups()
        errors = coefficient_errors(design.copy(), rows, levered=False)
        dependence = dependence_of(n, groups, _series(design, rows) if serial else None)
        covariance = dependence.covariance(errors)
        if serial or groups is not None:  # the units' correction already counts the intercept
            covariance *= (n - 1) / n
        return cls(formula, table, q, params, covariance, serial)

    @classmethod
    def _within(
        cls, formula: str, table: Table, q: float, serial: bool, sets: list[Effects]
    ) -> LinearExpectile:
        loss, panel = Expectile(q), linear_design(formula, table, sets)
        w, dummies = panel.w, panel.dummies
        fit = WithinFit(panel.z.copy(), w, dummies)
        slopes, effects, residuals = fit.coefficients(panel.y, loss, 1e-10)
        # The controls and the effects both average to zero.
        params = np.r_[np.average(panel.y - residuals, weights=w) - panel.z_means @ slopes, slopes]
        rows = _scores(residuals, w, loss)._replace(restored=restoring(panel, loss))
        dependence = dependence_of(
            panel.n, panel.groups, _series(fit.basis, rows) if serial else None
        )
        term = Within.of(table.linear.copy(), dummies, rows).coefficients
        # Effects within clusters hide the clusters' shocks from the scores, but not from the mean.
        average = Term(sampled_mean(dummies.matrix @ effects, w), np.eye(len(params), 1))
        covariance, freedom = _covariance(term, average, dependence)
        return cls(formula, table, q, params, covariance, serial, sets, effects, freedom)

    @cached_property
    def terms(self) -> Linear:
        return Linear(sides(self.formula)[1], self.table.scope, self.table.frame)

    @cached_property
    def panel(self) -> Design | None:
        """The rows with their fixed effects, if there are any."""
        return linear_design(self.formula, self.table, self.sets) if self.sets else None

    @property
    def degrees_of_freedom(self) -> Array | None:
        """Each coefficient's, if there are clusters."""
        if not (ways := ways_of(self.table.groups())):
            return None
        return self.freedom if self.sets else np.full(len(self.params), min(map(np.max, ways)))

    def at_rows(self) -> Array:
        found = self.table.linear @ self.params
        return found + self.panel.dummies.matrix @ self.effects if self.panel else found

    def effects_at(self, frame: pd.DataFrame) -> tuple[Array, list[NpqrWarning]]:
        """The sum of the effects whose columns the new rows have."""
        zeros = np.zeros(len(frame))
        if self.panel is None:
            return zeros, []
        levels, unseen = levels_at(self.sets, self.table.scope, self.table.frame, frame)
        points = Points(zeros[:, None], zeros, None, frame, levels=levels)
        controls = Controls(self.panel, self.params[1:], self.effects)
        return controls.effects_at(points), unseen_categories(unseen)


def _scores(residuals: Array, w: Array, loss: Expectile) -> Scores:
    curvature = loss.curvature(residuals, w, np.inf).values
    return Scores(np.arange(len(w)), w, loss.score(residuals), curvature)


def _series(design: Array, rows: Scores) -> Callable[[], list[Array]]:
    """A slope's score can be more persistent than the residual."""
    return lambda: [rows.scores, *((design - design.mean(axis=0)) * rows.scores[:, None]).T]


def _covariance(term: Term, average: Term, dependence: Dependence) -> tuple[Array, Array]:
    """That of the coefficients, whose first also errs by `average`; and their freedom."""
    p = len(term.loading)
    influence = Influence.of(np.zeros(p), term, average)
    errors = Errors(influence, dependence)
    se, correlation = np.nan_to_num(errors.se), np.eye(p)
    if se.all():
        slopes = dependence.covariance(term.take(np.arange(1, p)))
        correlation[1:, 1:] = slopes / np.outer(*[np.diag(slopes) ** 0.5] * 2)
        # The variance of the sum of two standardised estimates gives their correlation.
        sums = Errors((np.eye(p) + np.eye(1, p)) / se @ influence, dependence).se
        correlation[0] = correlation[:, 0] = np.clip(np.nan_to_num(sums) ** 2 / 2 - 1, -1, 1)
    return correlation * np.outer(se, se), errors.degrees_of_freedom
