"""A decomposition's parts, term by term (Oaxaca, 1973; Firpo, Fortin and Lemieux, 2018)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.losses import Loss, Mean
from ..formulas.formula import sides
from ..formulas.matrix import Linear
from ..inference.estimand import Numbers
from ..inference.influence import Influence
from ..inference.leverage import row_scores
from ..inference.terms import InfluenceTerm, explicit
from ..linear.engine import LinearProblem
from ..linear.recentred import Recentred, recentred, row_weights
from .decomposition import Decomposed
from .distribution import Observed

_SPLIT = ("composition", "structure")


@dataclass(frozen=True, eq=False)
class _Group:
    """One group's mean covariates and regressions, each with the influence of all the rows."""

    own: Observed

    @cached_property
    def means(self) -> tuple[Array, Array]:
        own = self.own
        assert own.x is not None
        influence = np.zeros((own.n, own.x.shape[1]))
        own.add_to(influence, own.deviations(own.x))
        return own.shares @ own.x, influence

    def regression(self, loss: Loss) -> tuple[Array, Array, Recentred]:
        own, w = self.own, self.own.shares * len(self.own.y)
        function = recentred(loss, own.y, w)
        solution = LinearProblem(own.x, w, full_rank=False).solve(function.values, Mean(0.5))
        term = solution.errors()
        a = row_weights(term)
        influence = np.zeros((own.n, a.shape[1]))
        influence[own.rows] = a * row_scores(term.source)[:, None] + function.estimated(a)
        return solution.params, influence, function


def detailed(fit: Decomposed) -> Numbers:
    """With x the mean covariates and b the coefficients of the influence function, a term has

        composition = (x_other - x_reference) b_reference,
        structure = x_other (b_other - b_reference).

    A part's remainder is what its terms leave of the part itself, which assumes no linearity.
    """
    gap = fit.total.groups
    table, rows = gap.table, (gap.is_treated, ~gap.is_treated)
    other, reference = (_Group(Observed.among(g, gap.y, table.w, table.linear)) for g in rows)
    (x1, of_x1), (x0, of_x0) = other.means, reference.means
    terms = Linear(sides(gap.formula)[1], table.scope, table.frame).term_columns
    owned = {name: np.isin(table.linear_names, own) for name, own in terms.items()}
    names = {"composition": list(owned)[1:], "structure": list(owned)}
    means, found = other.own.means + reference.own.means, []
    for k, loss in enumerate(fit.losses):
        b1, of_b1, own = other.regression(loss)
        b0, of_b0, theirs = reference.regression(loss)
        function = own if own.unbounded else theirs
        by_column = {
            "composition": ((x1 - x0) * b0, (of_x1 - of_x0) * b0 + (x1 - x0) * of_b0),
            "structure": (x1 * (b1 - b0), of_x1 * (b1 - b0) + x1 * (of_b1 - of_b0)),
        }
        for part, (values, influence) in by_column.items():
            sums = np.array([owned[name] for name in names[part]], float).T
            term = InfluenceTerm(explicit(influence @ sums, means), np.eye(sums.shape[1]))
            each = Influence.of(values @ sums, function.allowed_for(term))
            whole = fit.parts[part].coefficients.take(np.array([k]))
            found += [each, whole.linearised() - np.ones((1, sums.shape[1])) @ each]
    listed = [f"{part}[{name}]" for part in _SPLIT for name in [*names[part], "remainder"]]
    stacked, rounding = Influence.stack(found), fit.total.resolution.repeat(len(listed))
    what = fit.losses, fit.many, fit.quantity, listed, fit.dependence
    return Numbers(stacked, stacked.estimate, *what, rounding)
