"""Units, periods and cohorts of an event study."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._types import Array
from ..formulas import columns
from .clusters import ways_of
from .table import Reading, Table

NEVER = np.inf


def _times(column: pd.Series, argument: str) -> Array:
    if columns.is_text(column):
        raise TypeError(
            f"{argument} must hold numbers or dates, which have an order in time, but it holds "
            f"{column.dropna().iloc[0]!r}."
        )
    return columns.numbers(column, argument)


def with_cohorts(reading: Reading) -> Reading:
    """The reading, with cohorts as numbers. A gap there means never, and drops no row."""
    given = {k: columns.per_row(reading.extras[k], reading.data, k) for k in ("period", "cohort")}
    period, cohort = (_times(column, name) for name, column in given.items())
    is_open, zero = np.isnan(cohort) | (cohort == NEVER), cohort == 0
    kinds = [columns.time_kind(column).split()[0] for column in given.values()]
    if kinds[0] != kinds[1] and not is_open.all():
        raise TypeError(f"period holds {kinds[0]}s, so cohort must too, but it holds {kinds[1]}s.")
    known = period[np.isfinite(period)]
    first, last = known.min(initial=np.inf), known.max(initial=-np.inf)
    if kinds[0] == "number" and first >= 0 and (cohort == -1).any():
        raise ValueError(
            "cohort=-1 could mean never, or a time before the data. Write NaN for never, and the "
            "first period for a unit that is always treated."
        )
    if kinds[0] == "number" and not (first <= 0 <= last and is_open.any()):
        if first < 0 <= last and zero.any():
            raise ValueError(
                "cohort=0 could mean never, or the period 0. Mark the units that are never "
                "treated with NaN or inf, or number the periods from 1."
            )
        is_open |= zero
    cohort = np.where(is_open, NEVER, cohort)
    return replace(reading, extras={**reading.extras, "cohort": cohort})


@dataclass(frozen=True, eq=False)
class Timing:
    """In repeated cross-sections, each row is a unit."""

    is_panel: bool
    unit: Array  # each row's number
    period: Array  # each row's place in `periods`
    periods: Array
    names: list[str]  # of the periods
    is_dated: bool
    start: Array  # each unit's first treated period, as a place; the number of periods for never
    w: Array  # each unit's mean weight
    clusters: Array  # each unit's

    @classmethod
    def of(cls, table: Table) -> Timing:
        extras, is_panel = table.extras, "unit" in table.extras
        period, periods = pd.factorize(_times(extras["period"], "period"), sort=True)
        if np.isinf(periods).any():
            raise ValueError("period is infinite in some rows; only cohort may be, for never.")
        kind = columns.time_kind(extras["period"])
        shown = pd.Index(columns.from_numbers(periods, kind))
        names = [f"{t:.10g}" for t in shown] if kind == "number" else list(shown.astype(str))
        unit = pd.factorize(extras["unit"], sort=True)[0] if is_panel else np.arange(len(period))

        def by_unit(values: Array, what: str, remedy: str) -> Array:
            found = np.empty(unit.max() + 1, values.dtype)
            found[unit] = values
            if len(changing := np.flatnonzero(found[unit] != values)):
                name = columns.plain(extras["unit"].iloc[changing[0]])
                raise ValueError(f"{what} changes within the unit {name!r}. {remedy}")
            return found

        remedy = "It is the first treated period, and must be the same in all of a unit's rows."
        cohort = by_unit(columns.numbers(extras["cohort"], "cohort"), "cohort", remedy)
        if is_panel and (twice := pd.Index(unit * len(periods) + period).duplicated()).any():
            row = int(np.argmax(twice))
            raise ValueError(
                f"The unit {columns.plain(extras['unit'].iloc[row])!r} has two rows in the period "
                f"{names[period[row]]}. Keep one. If the rows are different people, use unit=None "
                "and groups=."
            )
        remedy = "Each unit must lie in one cluster."
        ways = [by_unit(way, "groups", remedy) for way in ways_of(table.groups())]
        clusters = np.column_stack(ways or [np.arange(len(cohort))])
        w = np.bincount(unit, table.w) / np.bincount(unit)
        start = np.searchsorted(periods, cohort - 1e-6 * np.diff(periods).min(initial=1.0))
        clusters = clusters[:, 0] if clusters.shape[1] == 1 else clusters
        return cls(is_panel, unit, period, periods, names, kind != "number", start, w, clusters)

    def since(self, start: int, period: int) -> int | float:
        """The time since treatment: in the periods' own units or, for dates, in periods."""
        if self.is_dated:
            return period - start
        return columns.plain(round(float(self.periods[period] - self.periods[start]), 6))
