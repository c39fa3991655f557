"""Several cells' laws, pooled over cohorts and periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.sample import effective_size, thin
from ..inference.terms import RowMean
from .cells import Later
from .distribution import Distribution, Functions, Observed, restored


@dataclass(frozen=True, eq=False)
class Mixture(Distribution):
    """Each cohort counts by its size, which its cells share equally (Callaway and Sant'Anna, 2021).

    The sizes are estimated, so a unit also errs by its cohort's distance from the pooled mean.
    Many cohorts of one unit each therefore have an honest error between them.
    """

    laws: list[Later]
    owners: Array  # each law's cohort
    cohorts: Array  # each unit's
    w: Array  # each unit's weight

    def __post_init__(self) -> None:
        y = thin(np.concatenate([thin(law.y) for law in self.laws]))
        vars(self).update(y=y)

    @cached_property
    def _members(self) -> RowMean:
        is_owner = np.bincount(self.owners, minlength=self.cohorts.max() + 1) > 0
        rows = np.flatnonzero(is_owner[self.cohorts])
        return RowMean(rows, self.w[rows] / self.w[rows].sum())

    @cached_property
    def _weights(self) -> Array:
        rows, shares = self._members
        sizes = np.bincount(self.cohorts[rows], shares)
        return sizes[self.owners] / np.bincount(self.owners)[self.owners]

    def _pooled(self, groups: list[list[Observed]]) -> list[RowMean]:
        """Each law's groups of rows, as one weighted group."""
        shares = np.zeros(len(self.w))
        for weight, own in zip(self._weights, groups, strict=True):
            for group in own:
                shares[group.rows] += weight * group.shares / len(own)
        rows = np.flatnonzero(shares)
        return [RowMean(rows, shares[rows])] if len(rows) else []

    @cached_property
    def means(self) -> list[RowMean]:
        treated, controls = zip(*(law.groups for law in self.laws), strict=True)
        return self._pooled(list(controls)) + self._pooled(list(treated))

    @cached_property
    def unplaced(self) -> Array:
        """One unit of a small cohort may lie outside by chance, as well."""
        outside = self._weights @ np.array([law.outside for law in self.laws])
        by_chance = self._weights @ [law.by_chance for law in self.laws]
        return outside * (outside.sum() > by_chance + 1 / effective_size(self.means[-1].shares))

    @cached_property
    def barely_placed(self) -> Array:
        return self._weights @ np.array([law.barely_placed for law in self.laws])

    @cached_property
    def cdf(self) -> tuple[Array, Array]:
        outcomes = np.concatenate([law.cdf[0] for law in self.laws])
        pairs = zip(self._weights, self.laws, strict=True)
        masses = np.concatenate([weight * law.masses for weight, law in pairs])
        values, which = np.unique(outcomes[masses > 0], return_inverse=True)
        below = np.cumsum(np.bincount(which, masses[masses > 0]))
        return values, below / below[-1]

    def expectations(self, g: Functions) -> tuple[Array, Array]:
        count = g(self.y[:1, None]).shape[1]
        of_treated, of_controls = np.zeros((2, len(self.w), count))
        sums = np.zeros((self.owners.max() + 1, count))
        for weight, owner, law in zip(self._weights, self.owners, self.laws, strict=True):
            means, treated, controls = law.parts(g)
            sums[owner] += weight * means
            for group, deviations in treated:
                of_treated[group.rows] += weight * deviations
            for group, deviations in controls:
                group.add_to(of_controls, weight * deviations)
        (rows, shares), pooled = self._members, sums.sum(axis=0)
        sizes = np.bincount(self.owners, self._weights).clip(1e-300)
        distances = (sums / sizes[:, None] - pooled)[self.cohorts[rows]]
        of_treated[rows] += shares[:, None] * distances
        rows, shares = self.means[-1]
        of_treated[rows] *= (restored(shares) / shares)[:, None]
        return pooled, of_treated + of_controls
