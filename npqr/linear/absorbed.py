"""The errors that come with fixed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._lazy import cached_property
from .._types import Array
from ..core.dummies import Dummies, whiten
from ..core.normal import NormalEquations
from ..inference.influence import Influence, noise
from ..inference.leverage import in_one_cluster
from ..inference.order_limits import reach_of
from ..inference.terms import InfluenceTerm, ScoreSums
from .sandwich import Scores


@dataclass(frozen=True, eq=False)
class EffectErrors:
    """The errors of the effects, were the slopes known: ``(D'WD)^- sum_i d_i w_i psi_i``.

    D holds the dummies, with rows d_i. W holds the weights w_i times the loss's curvature, and
    psi_i is the score. `clusters` numbers the rows in each way of clustering.
    """

    dummies: Dummies
    rows: Scores
    clusters: list[Array]

    @cached_property
    def _weights(self) -> Array:
        return self.rows.w * self.rows.curvature

    @cached_property
    def equations(self) -> NormalEquations:
        return self.dummies.equations(self._weights)

    def _totals(self, k: int) -> Array:
        return self.equations.totals[slice(*self.dummies.starts[k : k + 2]), 0]

    @cached_property
    def _inside_clusters(self) -> list[Array]:
        """For each set, which ways of clustering hold each level in one cluster; a bit per way."""
        found = []
        for k, level in enumerate(self.dummies.levels):
            shares = self._weights / self._totals(k)[level]
            ways = np.zeros(len(self._totals(k)), np.int64)
            for way, cluster in enumerate(self.clusters):
                ways += 2**way * in_one_cluster(level, cluster, shares, len(ways))
            found.append(ways)
        return found

    @cached_property
    def _scores(self) -> list[Array]:
        """For each set, the scores with only the other sets' shrinking undone."""
        kept = (
            1 - self.dummies.leverage(self.rows.w, [k]) for k in range(len(self.dummies.levels))
        )
        return [self.rows.scores * np.maximum(self.rows.restored * np.sqrt(v), 1.0) for v in kept]

    def _reach(self, level: Array, w: Array) -> Array | None:
        if self.rows.signs is None:
            return None
        return reach_of(self.rows.signs.q, np.bincount(level, w) ** 2 / np.bincount(level, w**2))

    def _of_sums(self, k: int, levels: Array, loading: Array) -> list[InfluenceTerm]:
        """The terms of ``loading @ s``, where s sums w_i psi_i over some levels of set k."""
        level, roots = self.dummies.levels[k], np.sqrt(self._totals(k))
        scores = self._scores[k]
        mean_square = scores @ scores / max(len(scores) - len(roots), 1)
        terms = []
        for inside in np.unique(self._inside_clusters[k][levels]):
            chosen = self._inside_clusters[k][levels] == inside
            column = np.full(len(roots), -1)
            column[levels[chosen]] = np.arange(chosen.sum())
            own = np.flatnonzero(column[level] >= 0)
            source = ScoreSums(
                self.rows.rows[own],
                self.rows.w[own] / roots[level[own]],
                scores[own],
                bins=column[level[own]],
                tilt=self.rows.curvature[own] / self.rows.w[own],
                mean_square=mean_square,
                inside_clusters=bool(inside),
                reach=self._reach(column[level[own]], self.rows.w[own]),
            )
            terms.append(InfluenceTerm(source, loading[:, chosen] * roots[levels[chosen]]))
        return terms

    @cached_property
    def _passed_on(self) -> ScoreSums:
        """M' s_large: what the largest set's own errors pass on to the other sets."""
        rows, equations = self.rows, self.equations
        level = self.dummies.levels[equations.largest]
        scores = rows.scores * rows.restored
        return ScoreSums(rows.rows, rows.w, scores, bins=level, mixing=equations.means)

    def of(self, combinations: Any, common: Array | None = None) -> list[InfluenceTerm]:
        """The terms of ``(combinations + common) @ effects``, for a sparse matrix and one row.

        By `NormalEquations`, ``c'a = c_large' s_large / T + r' (s_rest - M' s_large)``, with
        ``r = S^-1 (c_rest - M' c_large)``. So the cost does not grow with the largest set.
        """
        equations, largest = self.equations, self.equations.largest
        large = sparse.csr_array(combinations[:, equations.large])
        used = np.unique(large.indices)
        own = large[:, used].toarray() / self._totals(largest)[used]
        terms = self._of_sums(largest, used, own)
        if equations.large.all():
            return terms
        count = combinations.shape[0]
        rest = (combinations[:, ~equations.large] - large @ equations.means).toarray()
        if common is not None:
            rest += common[~equations.large] - common[equations.large] @ equations.means
            terms += self._of_common(common[equations.large], count)
        r = equations.solve_rest(rest.T).T
        others = [k for k in range(len(self.dummies.levels)) if k != largest]
        ends = np.cumsum([len(self._totals(k)) for k in others])
        for k, loading in zip(others, np.split(r, ends[:-1], axis=1), strict=True):
            terms += self._of_sums(k, np.arange(loading.shape[1]), loading)
        return [*terms, InfluenceTerm(self._passed_on, -r)]

    def _of_common(self, shares: Array, count: int) -> list[InfluenceTerm]:
        """The term of one weighted mean of the largest set's own errors, in every estimate."""
        if not shares.any():
            return []
        rows, largest = self.rows, self.equations.largest
        sd = rows.w * (shares / self._totals(largest))[self.dummies.levels[largest]]
        source = ScoreSums(rows.rows, sd[:, None], rows.scores * rows.restored)
        return [InfluenceTerm(source, np.ones((count, 1)))]


@dataclass(frozen=True, eq=False)
class Within:
    """The errors of a linear fit with effects, by Frisch, Waugh and Lovell's theorem.

    The slopes err as in a fit to the columns less their own effects. An effect errs as it would
    with the slopes known, less the columns' effects times the slopes' error.
    """

    coefficients: InfluenceTerm  # the constant at the average effect, then the columns'
    means: Array  # each column's own effects
    effects: EffectErrors

    @classmethod
    def of(cls, columns: Array, dummies: Dummies, rows: Scores, clusters: list[Array]) -> Within:
        """The first column is a constant. All are overwritten."""
        effects = EffectErrors(dummies, rows, clusters)
        weights = rows.w * rows.curvature
        shares = np.concatenate(dummies.shares)
        columns[:, 0] = 0.0
        middle = weights @ columns / weights.sum()
        columns -= middle
        sizes = np.sqrt(np.einsum("i,ij,ij->j", weights, columns, columns))
        means = dummies.remove(columns, weights)
        loading = whiten(columns, weights, sizes)
        loading[0] = -(shares @ means + middle) @ loading
        # The constant's place is free, and takes the weights that average the effects.
        free = np.flatnonzero(~loading.any(axis=0))[0]
        average = dummies.matrix @ effects.equations.solve(shares[:, None])[:, 0]
        loading[0, free] = np.sqrt(weights @ average**2)
        columns[:, free] = average / loading[0, free]
        columns *= rows.w[:, None]
        source = ScoreSums(
            rows.rows,
            columns,
            rows.scores * rows.restored,
            tilt=rows.curvature / rows.w,
            absorbed=dummies.leverage(weights),
        )
        return cls(InfluenceTerm(source, loading), dummies.centred(means), effects)

    def erring_by(self, influence: Array, unseen: Array) -> Within:
        """With each row's influence on the coefficients given, and its leverage as it was."""
        source, loading = self.coefficients.source, self.coefficients.loading
        sizes = np.linalg.norm(loading, axis=1).clip(1e-300)
        parts = (influence / sizes) @ np.linalg.pinv(loading / sizes[:, None], 1e-12).T
        ratios = np.linalg.norm(parts, axis=1) / np.linalg.norm(source.sd, axis=1).clip(1e-300)
        scores = np.copysign(ratios, np.einsum("ij,ij->i", parts, source.sd))
        sd = np.divide(parts, scores[:, None], out=source.sd.copy(), where=ratios[:, None] > 0)
        given = replace(source, sd=sd, scores=scores, plain=source, memo={})
        return replace(self, coefficients=InfluenceTerm(given, loading, unseen=unseen))

    def of_last(self, columns: Array) -> InfluenceTerm:
        """That of these combinations of the last coefficients."""
        first = len(self.coefficients.loading) - columns.shape[1]
        return self.coefficients.mapped(lambda loading: columns @ loading[first:])

    def _indicators(self, levels: dict[int, Array]) -> Any:
        """A sparse row for each point, which marks its level in each of some sets."""
        starts = self.effects.dummies.starts
        places = np.column_stack([starts[k] + level for k, level in levels.items()])
        ends = np.arange(len(places) + 1) * len(levels)
        return sparse.csr_array(
            (np.ones(places.size), places.ravel(), ends), (len(places), starts[-1])
        )

    def of_differences(self, levels: dict[int, Array], others: dict[int, Array]) -> Influence:
        """The error of some levels' effects, less those of other levels of the same sets."""
        return self.of_contrasts(self._indicators(levels) - self._indicators(others))

    def of_contrasts(self, combinations: Any) -> Influence:
        """The error of combinations of the effects, whose weights sum to zero in every set."""
        combinations = sparse.csr_array(combinations)
        return noise(self.of_last(-(combinations @ self.means)), *self.effects.of(combinations))

    def of_effects(self, levels: dict[int, Array]) -> Influence:
        """The error of the sum of some sets' effects, each less its set's average.

        That is the sum with the other sets at their averages, less the constant.
        """
        combinations = self._indicators(levels)
        shares = self.effects.dummies.shares
        left_out = np.concatenate([share * (k not in levels) for k, share in enumerate(shares)])
        slopes = self.of_last(-(combinations @ self.means))
        loading = self.coefficients.loading
        constant = loading[0] * ~loading[1:].any(axis=0)
        shared = InfluenceTerm(slopes.source, slopes.loading - constant)
        return noise(shared, *self.effects.of(combinations, left_out))
