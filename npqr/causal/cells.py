"""Two groups in two periods, and what the treated would have had without the treatment."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._lazy import cached_property
from .._types import Array
from ..core.columns import Columns
from ..core.exact_fit import independent_columns
from ..core.logit import fit_logits
from ..inference.terms import RowMean
from .distribution import Distribution, Functions, Observed, restored
from .doubly_robust import DoublyRobustCDF, Propensity

_ROWS_PER_SLOPE = 10  # with fewer in a group, the logit may be separated, and gets a prior


class Cell(NamedTuple):
    """In a panel, a group has the same rows and covariates in both periods."""

    control_before: Observed
    control_after: Observed
    treated_before: Observed
    treated_after: Observed

    @property
    def is_panel(self) -> bool:
        return self.treated_before.rows is self.treated_after.rows

    def lacking(self) -> int | None:
        """The first covariate whose values among the treated no combination of controls has."""
        if self.control_before.x is None:
            return None
        needed = varying_columns(np.vstack([group.x for group in self if group.x is not None]))
        for group in (self.control_before, self.control_after):
            assert group.x is not None
            if len(lacking := np.flatnonzero(needed & ~varying_columns(group.x))):
                return int(lacking[0])
        return None


class Parts(NamedTuple):
    """Some means, and the `deviations` of each group of rows that they rest on."""

    means: Array
    treated: list[tuple[Observed, Array]]
    controls: list[tuple[Observed, Array]]


def varying_columns(x: Array) -> Array:
    """The constant, and the covariates that are no combination of earlier ones in these rows."""
    centred = x - x[0] * (np.arange(x.shape[1]) > 0)
    return independent_columns(centred)


@dataclass(frozen=True, eq=False)
class Carried:
    """Means over one group's rows, as they would be with another group's covariates.

    They are doubly robust: a linear regression, and its residuals weighted by a logit's odds.
    """

    source: Observed
    target: Observed

    @cached_property
    def _law(self) -> DoublyRobustCDF | None:
        source, target = self.source, self.target
        if source.x is None or target.x is None or source.rows is target.rows:
            return None
        x = np.vstack([source.x, target.x])
        basis, count = Columns.of(x[:, varying_columns(x)]), len(source.y)
        is_target = np.arange(len(x)) >= count
        w = np.r_[source.shares * count, target.shares * len(target.y)]
        ridge = float(min(count, len(target.y)) < _ROWS_PER_SLOPE * (basis.count - 1))
        fit = fit_logits(basis, is_target[:, None], w, ridge, 1e-7)
        index = np.clip(basis.values @ fit.coefficients[:, 0], -30, 30)
        chance, odds = expit(index), source.shares * np.exp(index[:count])
        propensity = Propensity(basis, chance, w * (is_target - chance), fit.inverses[0])
        own = np.arange(count), source.y, w[:count], odds / odds.sum(), np.ones(count)
        return DoublyRobustCDF(*own, np.r_[np.zeros(count), target.shares], propensity)

    @property
    def shares(self) -> Array:
        """The source's weights."""
        return self.source.shares if self._law is None else self._law.shares

    def means(self, values: Array) -> tuple[Array, Array, Array]:
        """Those of the source's columns, with the source's deviations and the target's."""
        source = self.source
        if self._law is None:
            nothing = np.zeros((len(self.target.y), values.shape[1]))
            return source.shares @ values, source.deviations(values), nothing
        means, influence = self._law.regressed(values)
        own, others = np.split(influence, [len(values)])
        return means, own * (source.shares / restored(source.shares))[:, None], others


@dataclass(frozen=True, eq=False)
class Later(Distribution):
    """A law of the treated group's later outcome. A subclass gives `cdf` and `parts`."""

    cell: Cell

    def __post_init__(self) -> None:
        later = self.cell.control_after
        vars(self).update(rows=later.rows, y=later.y)

    @abstractmethod
    def parts(self, g: Functions) -> Parts:
        """The means of g(Y), with the rows' influence group by group."""

    @property
    def groups(self) -> tuple[list[Observed], list[Observed]]:
        """The treated rows that it rests on, and the controls."""
        return [self.cell.treated_before], [self.cell.control_before, self.cell.control_after]

    @property
    def outside(self) -> Array:
        """The shares of the treated who began below all the controls, and above them."""
        return np.zeros(2)

    @property
    def by_chance(self) -> float:
        """The most that may lie `outside`, however alike the groups are."""
        return 0.0

    @cached_property
    def unplaced(self) -> Array:
        return self.outside * (self.outside.sum() > self.by_chance)

    @property
    def means(self) -> list[RowMean]:
        treated, controls = self.groups
        return [mean for group in controls + treated for mean in group.means]

    def expectations(self, g: Functions) -> tuple[Array, Array]:
        means, treated, controls = self.parts(g)
        influence = np.zeros((self.cell.treated_after.n, len(means)))
        for group, deviations in treated + controls:
            group.add_to(influence, deviations)
        return means, influence


class Treated(Later):
    """The outcomes as they were."""

    @property
    def groups(self) -> tuple[list[Observed], list[Observed]]:
        return [self.cell.treated_after], []

    @property
    def cdf(self) -> tuple[Array, Array]:
        return self.cell.treated_after.cdf

    def parts(self, g: Functions) -> Parts:
        own = self.cell.treated_after
        values = g(own.y[:, None])
        return Parts(own.shares @ values, [(own, own.deviations(values))], [])


class Trend(Later):
    """The untreated mean under parallel trends: the earlier mean, plus the controls' change.

    In a panel this is Sant'Anna and Zhao's (2020) doubly robust estimate. In repeated
    cross-sections each of the three means is carried to the treated group's later covariates.
    """

    @property
    def cdf(self) -> tuple[Array, Array]:
        raise ValueError(
            "Parallel trends identify the mean alone. For the whole distribution, use "
            "assume='ranks'."
        )

    def parts(self, g: Functions) -> Parts:
        before, after, start, target = self.cell
        terms = [(start, g(start.y[:, None]))]
        earlier, later = g(before.y[:, None]), g(after.y[:, None])
        if self.cell.is_panel:
            terms += [(after, later - earlier)]
        else:
            terms += [(after, later), (before, -earlier)]
        means, own, others = zip(*(Carried(a, target).means(v) for a, v in terms), strict=True)
        deviations = [(group, found) for (group, _), found in zip(terms, own, strict=True)]
        treated = [deviations[0], (target, np.sum(others, axis=0))]
        return Parts(np.sum(means, axis=0), treated, deviations[1:])
