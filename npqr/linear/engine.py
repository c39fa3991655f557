"""The linear engine: one way to fit a linear problem, and one account of its errors.

The linear models, an additive model's splines, a curve's controls and effects, and the parametric
nulls all stand on it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from .._lazy import cached_property
from .._types import Array
from ..core.dummies import Dummies, WithinFit
from ..core.exact_fit import LinearFit, independent_columns, rounding_scale, snap
from ..core.losses import Loss, Mean
from ..inference.terms import InfluenceTerm, Signs
from .absorbed import Within
from .powell import linear_scores
from .sandwich import Scores, coefficient_errors, with_scores
from .short_panel import ShortPanel, has_density, is_short

_MOST_UNSHARED = 20_000  # rows; with more, a quantile's levels share one copy of the columns


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """To minimise ``sum_i w_i rho(y_i - x_i' beta - d_i' alpha)``, for any response and loss.

    Attributes
    ----------
    columns
        The rows x_i, dense or sparse. Beside effects, the first column is the constant.
    dummies
        The rows d_i of any fixed effects. Each set of effects averages to zero.
    clusters
        Each row's cluster, for each way of clustering.
    full_rank
        If False, a column that depends on earlier ones gets a coefficient of zero.
    """

    columns: Any
    w: Array
    dummies: Dummies | None = None
    clusters: Sequence[Array] = ()
    full_rank: bool = True
    _panels: list[tuple[Array, ShortPanel | None]] = field(default_factory=list, repr=False)

    def dense(self) -> Array:
        """A copy of the columns, which the caller may overwrite."""
        return self.columns.toarray() if sparse.issparse(self.columns) else self.columns.copy("K")

    @cached_property
    def kept(self) -> Array:
        """The columns that are no combination of earlier ones."""
        if self.full_rank:
            return np.ones(self.columns.shape[1], bool)
        return independent_columns(self.dense())

    def _kept_columns(self) -> Array:
        columns = self.dense() if sparse.issparse(self.columns) else self.columns
        return columns if self.kept.all() else columns[:, self.kept]

    @cached_property
    def rows(self) -> Array:
        """Their numbers, of which all levels share one copy."""
        return np.arange(len(self.w))

    @cached_property
    def fitted_share(self) -> float:
        """Coefficients and effects per row."""
        effects = 0.0 if self.dummies is None else self.dummies.leverage(self.w).mean()
        return float(effects + self.kept.sum() / len(self.w))

    @cached_property
    def least_squares(self) -> InfluenceTerm:
        """The errors of a fit with scores and curvature of one. Its columns are orthonormal."""
        ones = np.ones(len(self.w))
        return coefficient_errors(self.dense(), Scores(self.rows, self.w, ones, ones))

    def within(self) -> WithinFit:
        """The columns after the constant, less their own effects."""
        assert self.dummies is not None
        return WithinFit(np.array(self._kept_columns()[:, 1:], order="C"), self.w, self.dummies)

    def short_panel(self, y: Array, loss: Loss) -> ShortPanel | None:
        """What corrects the fit, if its effects have too few rows. The levels share it."""
        if self.dummies is None or not is_short(self.dummies, loss):
            return None
        if not self._panels or self._panels[0][0] is not y:
            columns = self._kept_columns()[:, 1:]
            smooth = has_density(self.dummies, y)
            found = ShortPanel.of(columns, y, self.w, self.dummies) if smooth else None
            self._panels[:] = [(y, found)]
        return self._panels[0][1]

    def solve_corrected(self, y: Array, loss: Loss, tolerance: float = 1e-10) -> LinearSolution:
        """`solve`, but without the bias that effects have in a short panel."""
        panel = self.short_panel(y, loss)
        if panel is None:
            return self.solve(y, loss, tolerance)
        params = np.zeros(len(self.kept))
        params[self.kept], effects = panel.coefficients(loss)
        return LinearSolution(self, loss, y, params, effects, corrected=True)

    def corrected_errors(self, y: Array, loss: Loss) -> Within | None:
        """Those of `solve_corrected`, if it corrects. An effect errs as its rows' mean does."""
        panel = self.short_panel(y, loss)
        if panel is None:
            return None
        dummies, clusters = panel.dummies, list(self.clusters)
        restored = dummies.leverage_correction(self.w, clusters, Mean(0.5))
        scores, curvature = panel.noise / panel.floored_scale, 1 / panel.floored_scale
        rows = Scores(self.rows, self.w, scores, curvature, restored)
        influence, unseen = panel.influence(loss)
        placed = np.eye(len(self.kept))[:, self.kept]
        within = Within.of(self.dense(), dummies, rows, clusters)
        return within.erring_by(restored[:, None] * influence @ placed.T, placed @ unseen)

    def solve(self, y: Array, loss: Loss, tolerance: float = 1e-10) -> LinearSolution:
        """The simplex is exact. A fit with effects stops at `tolerance`, in units of y's spread."""
        params = np.zeros(len(self.kept))
        if self.dummies is None:
            params[self.kept] = LinearFit(self._kept_columns(), self.w, loss).coefficients(y)
            return LinearSolution(self, loss, y, params, np.zeros(0))
        within = self.within()
        params[1:][self.kept[1:]], effects, residuals = within.coefficients(y, loss, tolerance)
        rest = y - residuals - self.dummies.matrix @ effects - self.columns @ params
        params[0] = np.average(rest, weights=self.w)
        solution = LinearSolution(self, loss, y, params, effects)
        vars(solution)["within_share"] = within.within_share
        return solution


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """A problem's coefficients and effects, with their errors.

    With the loss's score psi, row i's influence on the coefficients is
    ``(sum_j w_j psi'_j x_j x_j')^-1 w_i x_i psi_i``. See Koenker and Bassett (1978) for quantiles,
    and Newey and Powell (1987) for expectiles.
    """

    problem: LinearProblem
    loss: Loss
    y: Array
    params: Array
    effects: Array
    corrected: bool = False  # for a short panel, whose errors are then those of `ShortPanel`

    @property
    def fitted(self) -> Array:
        found, dummies = self.problem.columns @ self.params, self.problem.dummies
        return found if dummies is None else found + dummies.matrix @ self.effects

    @property
    def residuals(self) -> Array:
        """Exactly zero at the rows that a quantile passes through."""
        found = self.y - self.fitted
        if not self.loss.interpolates:
            return found
        # A fit with effects stops just short of those rows.
        return snap(found, rounding_scale(self.y) * (1 if self.problem.dummies is None else 100))

    def correction(self, curve: Array) -> Array:
        """What to add to each row, so that the `curve` columns fit the response less the rest.

        Estimated effects shrink the residuals, so their own quantile is not the corrected one.
        """
        if not self.corrected:
            return np.zeros(0)
        problem = self.problem
        plain = LinearProblem(problem.columns[:, curve], problem.w, full_rank=False)
        return -plain.solve(self.y - self.fitted, self.loss).fitted

    @cached_property
    def within_share(self) -> float:
        """The share of a typical column's variance that the effects leave."""
        return self.problem.within().within_share

    @cached_property
    def scores(self) -> Scores:
        problem = self.problem
        columns, share = problem._kept_columns(), problem.fitted_share
        scores = linear_scores(self.loss, columns, self.residuals, problem.w, share)
        scores = scores._replace(rows=problem.rows)
        if self.loss.interpolates:
            scores = scores._replace(
                signs=Signs(self.loss.q, problem.w, self.residuals, scores.curvature)
            )
        if problem.dummies is None:
            return scores
        restored = problem.dummies.leverage_correction(problem.w, problem.clusters, self.loss)
        return scores._replace(restored=restored)

    @cached_property
    def within(self) -> Within | None:
        """The errors of the coefficients and of the effects, if there are any effects."""
        problem = self.problem
        if problem.dummies is None:
            return None
        if self.corrected and (found := problem.corrected_errors(self.y, self.loss)):
            return found
        return Within.of(problem.dense(), problem.dummies, self.scores, list(problem.clusters))

    def errors(self) -> InfluenceTerm:
        """Those of `params`, with the sample's average effect taken as known."""
        if self.within is not None:
            return self.within.coefficients
        kept = self.problem.kept
        if kept.all() and self.loss.interpolates and len(self.y) > _MOST_UNSHARED:
            return with_scores(self.problem.least_squares, self.scores)
        columns = self.problem.dense()
        if kept.all():
            return coefficient_errors(columns, self.scores)
        found = coefficient_errors(columns[:, kept], self.scores)
        return found.mapped(np.eye(len(kept))[:, kept].__matmul__)

    def step(self, scores: Scores) -> tuple[Array, InfluenceTerm]:
        """Newton's step from here with these scores, and its errors. A corrected fit stays."""
        vars(self)["scores"] = scores
        errors = self.errors()
        source = errors.source
        return errors.loading @ (source.scores @ source.sd) * (not self.corrected), errors
