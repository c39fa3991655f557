"""A treatment that reaches cohorts of units in different periods."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, SupportWarning
from ..data.table import Table
from ..data.timing import Timing
from ..inference.influence import Influence
from .cells import Cell, Later, Treated, Trend
from .changes import covariates, outside_support, require_overlap
from .distribution import Observed
from .mixture import Mixture
from .outcomes import FormulaDesign
from .ranks import Counterfactual, same_ranks
from .unconditional import Unconditional

COMPARISONS = ("not_yet", "never")
ASSUMPTIONS = {"ranks": same_ranks, "trends": Trend}
_MOST_CELLS = 5000
_DECILES = np.arange(1, 10) / 10


class Comparison(NamedTuple):
    """One cohort in one period, against its base period. Both are places among the periods."""

    start: int
    period: int
    treated: Later
    untreated: Later


@dataclass(frozen=True, eq=False)
class Adoption(FormulaDesign):
    """The treated in their treated periods, as they were and as they would have been.

    From its first treated period on, a cohort is compared with the period before that. An
    earlier period is compared with the one before it, as a placebo. In a panel, a cell holds the
    units that are seen in both its periods, with their weights and covariates in the earlier.
    """

    formula: str
    table: Table
    comparison: str
    assume: str
    always_treated: int  # the units that were left out

    @cached_property
    def timing(self) -> Timing:
        return Timing.of(self.table)

    @property
    def clusters(self) -> Array:
        return self.timing.clusters

    @property
    def order(self) -> Array:
        return np.arange(len(self.timing.w))

    @cached_property
    def _periods(self) -> list[Observed]:
        """Each period's rows, in the order of their units. Their shares are still weights."""
        timing, w, x = self.timing, self.table.w, covariates(self.table)
        order = np.argsort(timing.period * len(timing.w) + timing.unit, kind="stable")
        each = np.split(order, np.cumsum(np.bincount(timing.period))[:-1])
        return [
            Observed(timing.unit[k], self.y[k], w[k], len(timing.w), None if x is None else x[k])
            for k in each
        ]

    def _group(self, earlier: Observed, later: Observed, among: Array) -> list[Observed]:
        """The rows of the marked units, before and after; in a panel, of those that have both."""
        if not self.timing.is_panel:
            return [own.take(np.flatnonzero(among[own.rows])) for own in (earlier, later)]
        outcome = np.full(len(among), np.nan)
        outcome[later.rows] = later.y
        before = earlier.take(np.flatnonzero((among & ~np.isnan(outcome))[earlier.rows]))
        return [before, replace(before, y=outcome[before.rows])]

    def _cell(self, start: int, period: int) -> Cell | None:
        """None if it has no treated rows, or too few controls."""
        starts, never = self.timing.start, len(self.timing.periods)
        pair = self._periods[min(start, period) - 1], self._periods[period]
        is_control = starts == never if self.comparison == "never" else starts > period
        controls = self._group(*pair, is_control & (starts != start))
        treated = self._group(*pair, starts == start)
        fewest = 1 if covariates(self.table) is None else self.table.linear.shape[1] + 2
        if min(len(g.y) for g in controls) < fewest or not all(len(g.y) for g in treated):
            return None
        cell = Cell(*controls, *treated)
        require_overlap(cell, self.table, f"the cohort of {self.timing.names[start]}")
        return cell

    @cached_property
    def starts(self) -> list[int]:
        """The cohorts' first treated periods."""
        count = len(self.timing.periods)
        found = [int(start) for start in np.unique(self.timing.start) if start < count]
        if len(found) * count > _MOST_CELLS:
            raise ValueError(
                f"{len(found):,} cohorts in {count:,} periods make too many cells; the limit is "
                f"{_MOST_CELLS:,}. Use longer periods, such as years for months."
            )
        return found

    def _compared(self, keys: Sequence[tuple[int, int]]) -> Iterator[Comparison]:
        for start, period in keys:
            if cell := self._cell(start, period):
                yield Comparison(start, period, Treated(cell), ASSUMPTIONS[self.assume](cell))

    @cached_property
    def _after(self) -> list[tuple[int, int]]:
        return [(g, t) for g in self.starts for t in range(g, len(self.timing.periods))]

    @cached_property
    def after(self) -> list[Comparison]:
        return list(self._compared(self._after))

    @cached_property
    def before(self) -> list[Comparison]:
        return list(self._compared([(g, t) for g in self.starts for t in range(1, g)]))

    def pooled(self, cells: Sequence[Comparison]) -> list[Mixture]:
        """The treated outcomes of these cells, and the untreated ones."""
        units = np.array([cell.start for cell in cells]), self.timing.start, self.timing.w
        treated, untreated = [c.treated for c in cells], [c.untreated for c in cells]
        return [Mixture(treated, *units), Mixture(untreated, *units)]

    @cached_property
    def arms(self) -> list[Mixture]:
        return self.pooled(self.after)

    def bounded(self, bound: float) -> Mixture:
        """The counterfactual that gives the least effect, at 0, or the greatest, at 1."""
        cells = [c._replace(untreated=Counterfactual(c.treated.cell, bound)) for c in self.after]
        return self.pooled(cells)[1]

    def by_time(self, cells: Sequence[Comparison]) -> dict[Any, list[Comparison]]:
        found: dict[Any, list[Comparison]] = {}
        for cell in cells:
            found.setdefault(self.timing.since(cell.start, cell.period), []).append(cell)
        return dict(sorted(found.items()))

    def by_cohort(self) -> dict[int, list[Comparison]]:
        found = {start: [c for c in self.after if c.start == start] for start in self.starts}
        return {start: cells for start, cells in found.items() if cells}

    @property
    def size(self) -> float:
        return min(arm.size for arm in self.arms)

    def cautions(self) -> list[NpqrWarning]:
        notes = outside_support(self.arms[1])
        kept, names = {(cell.start, cell.period) for cell in self.after}, self.timing.names
        if lost := [f"{names[g]} in {names[t]}" for g, t in self._after if (g, t) not in kept]:
            listed = ", ".join(lost[:4]) + ", ..." * (len(lost) > 4)
            message = (
                f"The effects leave out {len(lost)} of the {len(self._after)} treated cells, which "
                f"have no rows or too few controls: the cohort of {listed}."
            )
            notes.append(SupportWarning(message))
        return notes


def effects(fit: Unconditional[Adoption], pools: Sequence[Sequence[Comparison]]) -> Influence:
    """The effect in each pool of cells: all pools, level after level."""
    pairs = (fit.minimisers(fit.groups.pooled(cells)) for cells in pools)
    return Influence.interleave([treated - untreated for treated, untreated in pairs])


def placebo_gaps(design: Adoption, cells: Sequence[Comparison]) -> tuple[Influence, list[str]]:
    """Observed less predicted: the mean and, under ranks, the share at or below each decile."""
    laws, outcomes = design.pooled(cells), np.zeros(0)
    if design.assume == "ranks":
        outcomes = np.unique(np.mean([law.quantile_function(_DECILES) for law in laws], axis=0))
        outcomes = outcomes[outcomes < min(law.cdf[0][-1] for law in laws)]

    def g(y: Array) -> Array:
        return np.column_stack([y, y <= outcomes])

    (observed, first), (predicted, second) = (law.expectations(g) for law in laws)
    gaps = Influence.of_rows(observed - predicted, first - second, laws[1].means)
    return gaps, ["mean", *(f"share up to {y:.4g}" for y in outcomes)]
