"""Two groups, each weighted to have the confounders of one population."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, SupportWarning
from ..core.columns import Columns
from ..core.logit import Logits, fit_logits
from ..core.sample import effective_size
from ..data.table import Table
from ..estimands.combinations import GROUPS, group_rows
from ..formulas import columns
from ..formulas.formula import sides
from ..formulas.matrix import Linear
from .doubly_robust import DoublyRobustCDF, Propensity
from .outcomes import FormulaDesign

POPULATIONS = ("all", "treated", "control")
_LEAST_CHANCE = 0.01  # of being in a group; for a rare group, a tenth of its share of the rows
_MOST_UNMATCHED = 0.02  # the share of the target that may have less
_LEAST_KEPT = 0.1  # the share of a group's effective rows that the weighting should leave


class Trimmed(NamedTuple):
    """The rows that were left out for want of overlap."""

    threshold: float
    index: pd.Index
    propensity: Array
    is_treated: Array


@dataclass(frozen=True, eq=False)
class Reweighted(FormulaDesign):
    """Both groups, moved to one population. The table's design has an intercept."""

    formula: str
    table: Table
    is_treated: Array
    population: str
    names: tuple[str, str] = GROUPS
    trimmed: Trimmed | None = None

    @property
    def weighted(self) -> Reweighted:
        """What a design that is built on this one calls it."""
        return self

    @cached_property
    def _logit(self) -> tuple[Columns, Logits]:
        basis = Columns.of(self.table.linear)
        return basis, fit_logits(basis, self.is_treated[:, None], self.table.w, 0.0, 1e-7)

    @cached_property
    def _chances(self) -> Array:
        basis, fit = self._logit
        return expit(np.clip(basis.values @ fit.coefficients[:, 0], -30, 30))

    @cached_property
    def _in_target(self) -> Array:
        return (self.is_treated == (self.population == "treated")) | (self.population == "all")

    def _unmatched(self, treated: float, control: float) -> Array:
        """Who had less than these chances of being in a group that the population needs."""
        rarely_treated = (self._chances < treated) & (self.population != "treated")
        return rarely_treated | ((1 - self._chances < control) & (self.population != "control"))

    def trim(self, threshold: float) -> tuple[Reweighted, Array]:
        """Without the rows that have a smaller chance (Crump, Hotz, Imbens and Mitnik, 2009).

        Also returns which are kept. The propensity is then fitted again.
        """
        out = self._unmatched(threshold, threshold)
        left = [int(group[~out].sum()) for group in (self.is_treated, ~self.is_treated)]
        if not min(left):
            raise ValueError(
                f"trim={threshold:g} leaves no row in the {self.names[left.index(0)]} group: the "
                "groups do not overlap. Use a smaller trim, or fewer confounders."
            )
        record = Trimmed(threshold, self.table.index[out], self._chances[out], self.is_treated[out])
        rest = replace(self, table=self.table.take(~out), is_treated=self.is_treated[~out])
        return replace(rest, trimmed=record), ~out

    @cached_property
    def propensity(self) -> Propensity:
        (basis, fit), treated = self._logit, self.is_treated
        # Rows outside the population do no harm by being unlike all of those in it.
        drifting = np.abs(basis.values @ fit.last_step[:, 0]) > 0.1
        apart = drifting & self._in_target
        if apart.any():
            names = self._separating(basis.to_terms @ fit.last_step[:, 0], drifting)
            other = ""
            if (
                self.names == GROUPS
                and self.population == "all"
                and np.ptp(1 * treated[apart]) == 0
            ):
                other = f", or use population={GROUPS[int(treated[apart][0])]!r}"
            raise ValueError(
                f"The propensity model is separated: {', '.join(map(repr, names[:5]))} tell"
                f"{'s' * (len(names) == 1)} for certain which group {apart.sum():,} of "
                f"{len(apart):,} rows are in. The groups do not overlap there, so those have "
                "nothing to be compared with. Leave them out with subset= or trim=, or drop or "
                f"coarsen the term{other}."
            )
        scores = self.table.w * (treated - self._chances)
        return Propensity(basis, self._chances, scores, fit.inverses[0])

    def _separating(self, step: Array, drifting: Array) -> list[str]:
        """The categories or columns along which the logit runs off to infinity.

        Categories are found from the rows, since a base category has no column to be named by.
        """
        table = self.table
        terms = Linear(sides(self.formula)[1], table.scope, table.frame)
        names, explained = [], np.zeros(len(drifting), bool)
        for factor in (factor for factor in terms.factors if factor.code in terms.categories):
            codes, values = columns.categories(factor(table.frame))
            whole = np.bincount(codes, ~drifting) == 0
            if whole.all() or not (whole[codes] & ~explained).any():
                continue
            explained |= whole[codes]
            for k in np.flatnonzero(whole):
                dummy = f"{factor.name}[T.{values[k]}]"
                names.append(dummy if dummy in table.linear_names else f"{factor.name}={values[k]}")
        if np.array_equal(explained, drifting):
            return names
        sizes = np.abs(step[1:]) * table.linear[:, 1:].std(axis=0)
        return [table.linear_names[1 + k] for k in np.flatnonzero(sizes > 0.3 * sizes.max())]

    @cached_property
    def target(self) -> Array:
        w = self.table.w * self._in_target
        return w / w.sum()

    @cached_property
    def arms(self) -> list[DoublyRobustCDF]:
        """The treated group, then the control group."""
        p, w, found = self.propensity.values, self.table.w, []
        # Each group's weights, and the slope of their logarithm in the logit's index.
        if self.population == "all":
            ways = [(1 / p, p - 1), (1 / (1 - p), p)]
        elif self.population == "treated":
            ways = [(p**0, 0 * p), (p / (1 - p), p**0)]
        else:
            ways = [((1 - p) / p, -(p**0)), (p**0, 0 * p)]
        for rows, (odds, slope) in zip(group_rows(self.is_treated), ways, strict=True):
            shares = (w * odds)[rows]
            own = self.table.y[rows], w[rows] / w[rows].mean(), shares / shares.sum(), slope[rows]
            found.append(DoublyRobustCDF(rows, *own, self.target, self.propensity))
        return found

    @property
    def size(self) -> float:
        return min(effective_size(arm.shares) for arm in self.arms)

    def overlap(self) -> pd.DataFrame:
        p = self.propensity.values
        rows = [
            (len(a.y), effective_size(a.shares), a.shares.max(), p[a.rows].min(), p[a.rows].max())
            for a in self.arms
        ]
        names = ["rows", "effective rows", "largest weight", "least propensity", "greatest"]
        return pd.DataFrame(rows, pd.Index(self.names, name="group"), names)

    def balance(self) -> pd.DataFrame:
        """Differences in means, over the root of the groups' mean variance before weighting."""
        z, moments = self.table.linear[:, 1:], []
        for arm in self.arms:
            mean = arm.w @ z[arm.rows] / len(arm.w)
            variance = arm.w @ (z[arm.rows] - mean) ** 2 / len(arm.w)
            moments.append((mean, variance, arm.shares @ z[arm.rows]))
        means, variances, weighted = np.swapaxes(moments, 0, 1)
        unit = np.sqrt(variances.mean(axis=0))
        found = dict(zip((f"{name} mean" for name in self.names), means, strict=True))
        found["difference before"] = (means[0] - means[1]) / unit
        found["difference after"] = (weighted[0] - weighted[1]) / unit
        return pd.DataFrame(found, pd.Index(self.table.linear_names[1:], name="term"))

    def _poor_overlap(self) -> list[NpqrWarning]:
        """A chance is small beside the group's own share, so a rare treatment can overlap well."""
        treated = np.average(self.is_treated, weights=self.table.w)
        unmatched = self._unmatched(*np.minimum(_LEAST_CHANCE, [treated / 10, (1 - treated) / 10]))
        if (share := self.target @ unmatched) <= _MOST_UNMATCHED:
            return []
        other = ", or use population='treated'" if self.population == "all" else ""
        message = (
            f"The groups overlap poorly: {share:.0%} of the population had a chance under "
            f"{_LEAST_CHANCE:.0%} of being in one of them, and for those the estimate is an "
            f"extrapolation. Narrow the sample with subset= or trim={other}."
        )
        return [SupportWarning(message)]

    def cautions(self) -> list[NpqrWarning]:
        arms, notes = self.arms, self._poor_overlap()
        for name, arm in zip(self.names, arms, strict=True):
            if (size := effective_size(arm.shares)) < _LEAST_KEPT * effective_size(arm.w):
                message = (
                    f"A few weights dominate the {name} group: its {len(arm.y):,} rows count as "
                    f"{size:,.0f}, and one has {arm.shares.max():.1%} of the weight. Intervals "
                    "may miss their level; see the results' overlap."
                )
                notes.append(SupportWarning(message))
        return notes
