"""An instrument that is as good as random, given some confounders."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning
from ..inference.influence import Influence
from ..inference.terms import RowMean
from .compliers import Compliers, Encouragement, OfBoth
from .doubly_robust import DoublyRobustCDF
from .outcomes import FormulaDesign
from .reweighted import Reweighted


@dataclass(frozen=True, eq=False)
class _DoublyRobust(Encouragement):
    """The instrument's two groups, each adjusted to one population (Frölich and Melly, 2013).

    The pairs (D, Y) are numbered in order, the untreated first, and that number takes the place
    of the outcome. Its distribution regression is then a logit for ``D = 0, Y <= t``, or for
    ``D = 1, Y > t``, at each threshold t.
    """

    weighted: Reweighted
    d: Array

    def __post_init__(self) -> None:
        vars(self).update(rows=np.arange(len(self.d)), y=self.weighted.y)

    @property
    def means(self) -> list[RowMean]:
        return [mean for arm in self.weighted.arms for mean in arm.means]

    @cached_property
    def _outcomes(self) -> tuple[Array, Array]:
        return np.unique(self.y, return_inverse=True)

    def _pairs(self, numbers: Array) -> tuple[Array, Array]:
        values, _ = self._outcomes
        d, place = np.divmod(numbers.astype(np.int64), len(values))
        return values[place], d == 1

    @cached_property
    def _groups(self) -> list[DoublyRobustCDF]:
        values, place = self._outcomes
        numbers = 1.0 * (len(values) * self.d + place)
        return [replace(a, y=numbers[a.rows], split=len(values)) for a in self.weighted.arms]

    @cached_property
    def atoms(self) -> tuple[Array, Array, Array]:
        offered, others = self._groups
        y, d = self._pairs(np.r_[offered.cdf[0], others.cdf[0]])
        return y, d, np.r_[offered.masses, -others.masses]

    def on(self, h: OfBoth) -> tuple[Array, Array]:
        def g(numbers: Array) -> Array:
            return h(*self._pairs(numbers[:, 0]))

        offered, others = (group.expectations(g) for group in self._groups)
        return offered[0] - others[0], offered[1] - others[1]

    def on_mean(self, h: OfBoth) -> tuple[Array, Array]:
        offered, others = (a.regressed(h(a.y, self.d[a.rows])) for a in self.weighted.arms)
        return offered[0] - others[0], offered[1] - others[1]


@dataclass(frozen=True, eq=False)
class Instrumented(FormulaDesign):
    """The compliers with the treatment and without it. The instrument sets `weighted`'s groups."""

    weighted: Reweighted
    is_treated: Array
    population: str  # of the compliers

    def __post_init__(self) -> None:
        vars(self).update(formula=self.weighted.formula, table=self.weighted.table)

    @cached_property
    def effect(self) -> Encouragement:
        return _DoublyRobust(self.weighted, self.is_treated)

    @cached_property
    def arms(self) -> list[Compliers]:
        return self.effect.compliers("the instrument")

    @property
    def first_stage(self) -> Influence:
        return self.effect.first_stage

    @property
    def size(self) -> float:
        return self.weighted.size * min(abs(float(self.first_stage.estimate[0])), 1.0)

    def cautions(self) -> list[NpqrWarning]:
        return self.weighted.cautions()


def offered_population(population: str, linear: Array, w: Array, z: Array, d: Array) -> str:
    """The instrument's group whose compliers are that population.

    Treated compliers are the compliers among those whom the instrument encouraged. Its sign in a
    linear first stage says which those are.
    """
    if population == "all":
        return population
    columns = np.column_stack([z, linear]) * np.sqrt(w)[:, None]
    sizes = np.abs(columns).max(axis=0)
    encourages = np.linalg.lstsq(columns / sizes, d * np.sqrt(w), rcond=None)[0][0] > 0
    return "treated" if (population == "treated") == encourages else "control"
