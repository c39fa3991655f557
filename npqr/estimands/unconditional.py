"""The effect of a treatment on the outcome's whole distribution, adjusted for confounders."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, SmallSampleWarning, SupportWarning
from ..data.order import out_of_order
from ..data.table import Table, ways_of
from ..inference.dependence import Dependence
from ..inference.errors import Errors
from ..inference.influence import Influence, Source, Term, explicit
from ..inference.units import dependence_of
from ..smoothing.linear import orthonormal
from ..smoothing.logit import fit_logits
from ..smoothing.losses import Loss
from ..smoothing.sample import effective_size, spread
from . import cautions
from .adjusted import Adjusted, Propensity
from .combinations import GROUPS, group_rows

POPULATIONS = ("all", "treated")
_COMPARED, _AT_ONCE = 200, 25  # outcomes at which two distributions are compared
_LEAST_CHANCE, _MOST_UNMATCHED = 0.01, 0.02  # of being in the other group; share of the target
_LEAST_KEPT = 0.1  # the share of a group's effective rows that the weighting should leave


@dataclass(frozen=True, eq=False)
class Reweighted:
    """Both groups, moved to one population. The table's design has an intercept."""

    formula: str
    table: Table
    is_treated: Array
    population: str

    @cached_property
    def propensity(self) -> Propensity:
        table, treated = self.table, self.is_treated
        basis, matrix = orthonormal(table.linear)
        basis[:, 0] = 1.0
        fit = fit_logits(basis, treated[:, None], table.w, 0.0, 1e-7)
        # Untreated rows that are unlike all the treated do no harm to an effect on the treated.
        drift = basis @ fit.last_step[:, 0]
        apart = (np.abs(drift) > 0.1) & (treated | (self.population == "all"))
        if apart.any():
            sizes = np.abs(matrix @ fit.last_step)[1:, 0] * table.linear[:, 1:].std(axis=0)
            names = [table.linear_names[1 + k] for k in np.flatnonzero(sizes > 0.3 * sizes.max())]
            other = ", or use population='treated'" * (not treated[apart].any())
            raise ValueError(
                f"The propensity model is separated: {', '.join(map(repr, names[:5]))} tell"
                f"{'s' * (len(names) == 1)} for certain which group {apart.sum():,} of "
                f"{len(apart):,} rows are in, so those have nothing to be compared with. Leave "
                f"them out with subset=, or drop or coarsen the term{other}."
            )
        values = expit(np.clip(basis @ fit.coefficients[:, 0], -30, 30))
        return Propensity(basis, values, table.w * (treated - values), fit.inverses[0])

    @cached_property
    def target(self) -> Array:
        w = self.table.w * (self.is_treated | (self.population == "all"))
        return w / w.sum()

    @cached_property
    def arms(self) -> list[Adjusted]:
        """The treated group, then the control group."""
        p, w, found = self.propensity.values, self.table.w, []
        ways = [(1 / p, p - 1), (1 / (1 - p), p)]
        if self.population == "treated":
            ways = [(p**0, 0 * p), (p / (1 - p), p**0)]
        for rows, (odds, slope) in zip(group_rows(self.is_treated), ways, strict=True):
            shares = (w * odds)[rows]
            own = self.table.y[rows], w[rows] / w[rows].mean(), shares / shares.sum(), slope[rows]
            found.append(Adjusted(rows, *own, self.target, self.propensity))
        return found

    def overlap(self) -> pd.DataFrame:
        p = self.propensity.values
        rows = [
            (len(a.y), effective_size(a.shares), a.shares.max(), p[a.rows].min(), p[a.rows].max())
            for a in self.arms
        ]
        names = ["rows", "effective rows", "largest weight", "least propensity", "greatest"]
        return pd.DataFrame(rows, pd.Index(GROUPS, name="group"), names)

    def balance(self) -> pd.DataFrame:
        """Differences in means, over the root of the groups' mean variance before weighting."""
        z, moments = self.table.linear[:, 1:], []
        for arm in self.arms:
            mean = arm.w @ z[arm.rows] / len(arm.w)
            variance = arm.w @ (z[arm.rows] - mean) ** 2 / len(arm.w)
            moments.append((mean, variance, arm.shares @ z[arm.rows]))
        means, variances, weighted = np.swapaxes(moments, 0, 1)
        unit = np.sqrt(variances.mean(axis=0))
        columns = dict(zip(("treated mean", "control mean"), means, strict=True))
        columns["difference before"] = (means[0] - means[1]) / unit
        columns["difference after"] = (weighted[0] - weighted[1]) / unit
        return pd.DataFrame(columns, pd.Index(self.table.linear_names[1:], name="term"))

    def gap(self, order: int) -> tuple[Array, Influence]:
        """Outcomes, and there the treated's distribution function less the controls'.

        With `order` 2, it is the integral of that difference up to each outcome.
        """
        levels = np.arange(1, _COMPARED // 2 + 1) / (_COMPARED // 2)
        places = np.unique([arm.quantile(levels) for arm in self.arms])
        places = places[:-1] if order == 1 and len(places) > 1 else places  # both are 1 there
        estimate, parts = np.zeros(len(places)), np.zeros((len(self.target), len(places)))
        for start in range(0, len(places), _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            for sign, arm in zip((1, -1), self.arms, strict=True):
                short = places[some] - arm.y[:, None]
                mean, own = arm.means_of(1.0 * (short >= 0) if order == 1 else short.clip(0))
                estimate[some] += sign * mean
                parts[:, some] += sign * own
        return places, Influence.of(estimate, Term(explicit(parts), np.eye(len(places))))

    def cautions(self) -> list[NpqrWarning]:
        notes, p = list[NpqrWarning](), self.propensity.values
        unmatched = self.target @ (
            (p > 1 - _LEAST_CHANCE) | (p < _LEAST_CHANCE) & (self.population == "all")
        )
        if unmatched > _MOST_UNMATCHED and np.ptp(p) > _LEAST_CHANCE:
            message = (
                f"The groups overlap poorly: {unmatched:.0%} of the population had a chance under "
                f"{_LEAST_CHANCE:.0%} of being in one of them, and for those the estimate is an "
                "extrapolation. Narrow the sample with subset="
                + (", or use population='treated'." if self.population == "all" else ".")
            )
            notes.append(SupportWarning(message))
        for name, arm in zip(GROUPS, self.arms, strict=True):
            if (size := effective_size(arm.shares)) < _LEAST_KEPT * effective_size(arm.w):
                message = (
                    f"A few weights dominate the {name} group: its {len(arm.y):,} rows count as "
                    f"{size:,.0f}, and one has {arm.shares.max():.1%} of the weight. Intervals "
                    "may miss their level; see the results' overlap."
                )
                notes.append(SupportWarning(message))
            for way in ways_of(self.table.groups()):
                count = effective_size(np.bincount(way[arm.rows], arm.shares))
                notes += cautions.uninformed(count, f"The {name} group")
            if size < cautions.FEWEST_IN_GROUP:
                message = (
                    f"The {name} group has {size:.0f} effective rows; with fewer than "
                    f"{cautions.FEWEST_IN_GROUP}, intervals and tests may miss their level."
                )
                notes.append(SmallSampleWarning(message))
        return notes + cautions.few_clusters(self.table.groups())


@dataclass(frozen=True, eq=False)
class Unconditional:
    """The treated less the controls, at some levels."""

    groups: Reweighted
    losses: list[Loss]
    many: bool
    serial: bool

    @property
    def y(self) -> Array:
        return self.groups.table.y

    def level(self, k: int) -> Unconditional:
        return replace(self, losses=[self.losses[k]], many=False)

    @cached_property
    def sides(self) -> list[Influence]:
        levels = np.array([loss.q for loss in self.losses])
        of = Adjusted.quantiles if self.losses[0].piecewise_linear else Adjusted.expectiles
        return [of(arm, levels) for arm in self.groups.arms]

    @property
    def estimate(self) -> Array:
        return self.sides[0].estimate - self.sides[1].estimate

    def _parts(self) -> list[Array]:
        """Each group's rows' parts in its errors, a column per level."""
        return [side.blocks[0][1][0].source.sd for side in self.sides]

    @cached_property
    def dependence(self) -> Dependence:
        def scores() -> list[Array]:
            return list(np.subtract(*self._parts()).T)

        table = self.groups.table
        order = np.lexsort((*table.linear.T[1:4], self.groups.is_treated, table.y))
        return dependence_of(len(table.y), table.groups(), scores if self.serial else None, order)

    @cached_property
    def errors(self) -> Errors:
        # Rounding error, which gives limits to groups that have a single outcome.
        count, size = len(self.losses), spread(self.groups.table.y) or 1.0
        least = Term(Source.apart(np.full(count, 1e-15 * size)), np.eye(count))
        found = self.sides[0] - self.sides[1] + Influence.of(np.zeros(count), least)
        return Errors(found, self.dependence)

    @property
    def about_estimate(self) -> Errors:
        return self.errors

    def cautions(self) -> list[NpqrWarning]:
        arms, table = self.groups.arms, self.groups.table
        notes = cautions.far_level(min(effective_size(arm.shares) for arm in arms), self.losses)
        for arm, parts in zip(arms, self._parts(), strict=True):
            notes += cautions.long_tailed(parts[arm.rows, -1], self.losses[-1])
        notes += out_of_order(table.frame, table.index) if self.serial else []
        return self.groups.cautions() + notes
