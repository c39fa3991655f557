"""Changes in changes: two groups in two periods (Athey and Imbens, 2006)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, SupportWarning
from ..data.table import Table
from ..inference.terms import RowMean
from .distribution import Distribution, Functions, Observed
from .outcomes import FormulaDesign

CELLS = ("control, before", "control, after", "treated, before", "treated, after")
_EQUAL = 1e-12  # between two shares
_MOST_BEYOND = 0.01  # the share of the treated that may lie outside the controls' range
_BY_CHANCE = 5  # controls' worth of them; two are expected where the groups have one law


class _Ranks(NamedTuple):
    """Where each share u falls among the earlier period's outcomes."""

    lo: Array  # the last with F_00 <= u
    hi: Array  # the first with F_00 >= u, but no earlier than `lo`
    share: Array  # how far u lies from one to the other


@dataclass(frozen=True, eq=False)
class Counterfactual(Distribution):
    """The treated group's later outcomes, had it not been treated.

    With cells named by group and period,

        F(y) = H(F_01(y)),    H(u) = F_10(F_00^-1(u)).

    With ties, u falls between two steps of F_00, and H is only bounded by F_10 at those two. The
    estimate joins them by a line, as conditional independence implies. `bound` takes the lower
    of them at 0, and the upper at 1.
    """

    control_before: Observed
    control_after: Observed
    treated_before: Observed
    bound: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(rows=self.control_after.rows, y=self.control_after.y)

    @property
    def means(self) -> list[RowMean]:
        return self.control_before.means + self.control_after.means + self.treated_before.means

    @cached_property
    def unplaced(self) -> Array:
        """The treated who began outside the controls' support, whose change nobody shows.

        A few lie outside by chance, however alike the groups are.
        """
        controls, treated = self.control_before.y, self.treated_before
        shares = np.array([treated.y < controls.min(), treated.y > controls.max()]) @ treated.shares
        return shares * (shares.sum() > _MOST_BEYOND + _BY_CHANCE / self.control_before.size)

    @cached_property
    def _earlier(self) -> Array:
        """Both groups' earlier outcomes, after one that lies below them all."""
        return np.r_[-np.inf, np.union1d(self.control_before.y, self.treated_before.y)]

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        """F_00 and F_10 at those outcomes: the corners of H."""
        return self.control_before.below(self._earlier), self.treated_before.below(self._earlier)

    @cached_property
    def _ranks(self) -> _Ranks:
        (f00, _), u = self._curve, self.control_after.cdf[1]
        lo = np.searchsorted(f00, u + _EQUAL, side="right") - 1
        hi = np.maximum(np.searchsorted(f00, u - _EQUAL), lo)
        if self.bound is not None:
            return _Ranks(lo, hi, np.full(len(u), self.bound))
        return _Ranks(lo, hi, (u - f00[lo]) / np.where(hi > lo, f00[hi] - f00[lo], np.inf))

    @cached_property
    def cdf(self) -> tuple[Array, Array]:
        (_, f10), (lo, hi, share) = self._curve, self._ranks
        return self.control_after.cdf[0], f10[lo] + share * (f10[hi] - f10[lo])

    @cached_property
    def _slopes(self) -> Array:
        """H'(u), the ratio of the groups' earlier densities, by a secant over two errors of u."""
        u = self.control_after.cdf[1]
        inverse = sum(1 / cell.size for cell in (self.control_before, self.control_after))
        step = 2 * np.sqrt(inverse * (u * (1 - u) + inverse))
        low, high = np.clip([u - step, u + step], _EQUAL, 1 - _EQUAL)
        return (np.interp(high, *self._curve) - np.interp(low, *self._curve)) / (high - low)

    def _counted(self, cell: Observed, weights: Array) -> Array:
        """For each of a cell's earlier rows, the sum over u of a weight times its part below u."""
        lo, hi, share = self._ranks
        steps = np.zeros((len(self._earlier), weights.shape[1]))
        np.add.at(steps, lo, weights * (1 - share[:, None]))
        np.add.at(steps, hi, weights * share[:, None])
        return _sums_from(steps)[np.searchsorted(self._earlier, cell.y)]

    def expectations(self, g: Functions) -> tuple[Array, Array]:
        """By parts, ``E g = g(y_K) - sum_k (g(y_k+1) - g(y_k)) F(y_k)``.

        F(y_k) errs as F_10 does at the matching outcome, plus H' times the error of F_01 - F_00.
        """
        values, after = g(self.cdf[0][:, None]), self.control_after
        falls = -np.diff(values, axis=0, append=values[-1:])
        tilted = falls * self._slopes[:, None]
        influence = self.treated_before.influence(self._counted(self.treated_before, falls))
        influence -= self.control_before.influence(self._counted(self.control_before, tilted))
        influence += after.influence(_sums_from(tilted)[np.searchsorted(self.cdf[0], after.y)])
        return self.masses @ values, influence


def _sums_from(values: Array) -> Array:
    """Each row plus all later ones."""
    return np.cumsum(values[::-1], axis=0)[::-1]


@dataclass(frozen=True, eq=False)
class Changes(FormulaDesign):
    """The treated group in the later period, as it was and as it would have been."""

    formula: str
    table: Table
    is_treated: Array
    is_later: Array
    treated_name: str
    later_name: str

    @cached_property
    def cells(self) -> list[Observed]:
        """In the order of `CELLS`."""
        cell = 2 * self.is_treated + self.is_later
        return [Observed.among(cell == k, self.y, self.table.w) for k in range(len(CELLS))]

    @cached_property
    def arms(self) -> tuple[Observed, Counterfactual]:
        control_before, control_after, treated_before, treated_after = self.cells
        return treated_after, Counterfactual(control_before, control_after, treated_before)

    @property
    def extremes(self) -> list[Counterfactual]:
        """The counterfactuals that give the least effect, and the greatest."""
        return [replace(self.arms[1], bound=bound) for bound in (0.0, 1.0)]

    @property
    def order(self) -> Array:
        return np.lexsort((self.is_later, self.is_treated, self.y))

    @property
    def size(self) -> float:
        return min(cell.size for cell in self.cells)

    def cautions(self) -> list[NpqrWarning]:
        counterfactual = self.arms[1]
        if not counterfactual.unplaced.any():
            return []
        under, over = counterfactual.unplaced
        message = (
            f"Before the treatment, {under:.0%} of the treated group lay below all the controls "
            f"and {over:.0%} above, outside their support. The effect is not identified at "
            f"quantiles outside {under:.2g} to {1 - over:.2g}, nor for the mean or an expectile: "
            "there the estimate is only a bound, and the interval is open on its other side."
        )
        return [SupportWarning(message)]
