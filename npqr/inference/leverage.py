"""Clusters' sums, corrected for how far a linear fit has bent towards them.

This is Bell and McCaffrey's (2002) CR2, with their degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .. import _constants
from .._types import Array
from .terms import RowMean, ScoreSums

_MOST_ACROSS = 0.25
_MOST_EXACT = 64  # clusters; the others, which have less leverage, are corrected for its mean


def row_leverage(source: ScoreSums) -> Array:
    """The diagonal of the hat matrix."""
    assert source.tilt is not None
    squares = (
        source.sd**2 if source.bins is not None else np.einsum("ij,ij->i", source.sd, source.sd)
    )
    return np.minimum(source.tilt * squares, 1.0)


def row_scores(source: ScoreSums) -> Array:
    """Each score, with the variance that the fit took from it.

    Under dense columns that is HC2 (MacKinnon and White, 1985). Under effects, which may have
    a row or two each, and where nothing is left of the score, it is made up from all rows'.
    """
    squares, leverage = source.scores**2, row_leverage(source)
    pooled = source.mean_square
    if pooled is None:
        pooled = squares.sum() / max(len(squares) - leverage.sum(), 1.0)
    own = (leverage < _constants.FULL_LEVERAGE) & (source.bins is None)
    restored = np.where(own, squares / np.where(own, 1 - leverage, 1), squares + leverage * pooled)
    return np.copysign(np.sqrt(restored), source.scores)


def in_one_cluster(level: Array, cluster: Array, shares: Array, count: int) -> Array:
    """Which levels have all but the whole of their rows' `shares` in one cluster."""
    cells = sparse.csr_array((shares, (level, cluster))).tocoo()
    most = np.zeros(count)
    np.maximum.at(most, cells.row, cells.data)
    return most > _constants.FULL_LEVERAGE - 1e-9


def _along(source: ScoreSums, clusters: list[Array], directions: list[Array], n: int) -> Array:
    """Each row's influence, projected on the orthonormal directions of its own cluster."""
    scores, found = row_scores(source), np.zeros((n, source.sd.shape[1]))
    for rows, basis in zip(clusters, directions, strict=True):
        found[source.rows[rows]] = scores[rows, None] * (source.sd[rows] @ basis) @ basis.T
    return found


@dataclass(frozen=True, eq=False)
class CR2Adjustment:
    """A linear fit's sums by cluster, and the blocks of its hat matrix that matter.

    A direction that one cluster alone fits, such as the dummy of a category inside it, leaves that
    cluster a sum of zero. Its variance comes from the cluster's rows, one by one.
    """

    sums: Array  # with noise of the usual size in such directions, for draws
    seen: Array  # without it
    hidden: Array | None  # each of the data's rows' influence in those directions, if there are any
    values: Array  # the blocks' eigenvalues, a row per cluster
    vectors: Array
    full: Array  # which of them are directions that their cluster alone fits
    rows: Array  # in each of those clusters
    others: float  # the effective number of the remaining clusters

    @classmethod
    def of(cls, source: ScoreSums, members: Any, n: int) -> CR2Adjustment:
        """`members` marks each cluster's rows of the source; the data have `n`."""
        assert source.tilt is not None
        sd, tilt = source.sd, source.tilt
        sums, traces = members.multiply(source.scores).tocsr() @ sd, members @ row_leverage(source)
        order = np.argsort(-traces, kind="stable")
        exact, rest = order[:_MOST_EXACT], order[_MOST_EXACT:]
        sums[rest] /= np.sqrt(1 - np.minimum(traces[rest, None] / sd.shape[1], 0.5))
        inside = [members.indices[members.indptr[g] : members.indptr[g + 1]] for g in exact]
        values, vectors = np.linalg.eigh([sd[rows].T * tilt[rows] @ sd[rows] for rows in inside])
        values, own = np.clip(values, 0, 1), np.einsum("gij,gi->gj", vectors, sums[exact])
        counts = np.array([len(rows) for rows in inside])
        # Effects that cut across the clusters hold the rest of a cluster's leverage.
        across = (source.absorbed is not None) * np.minimum(counts / len(sd), _MOST_ACROSS)
        full = values >= _constants.FULL_LEVERAGE - across[:, None]
        restored = own / np.sqrt(1 - np.minimum(values, _constants.FULL_LEVERAGE))
        sums[exact] = np.einsum("gij,gj->gi", vectors, restored * ~full)
        seen, hidden = sums, None
        if full.any():
            noise = np.sqrt(np.mean(source.scores**2) / np.mean(tilt))
            sums = seen.copy()
            sums[exact] += np.einsum("gij,gj->gi", vectors, np.copysign(noise, own) * full)
            directions = [basis[:, marked] for basis, marked in zip(vectors, full, strict=True)]
            hidden = _along(source, inside, directions, n)
        others = traces[rest].sum() ** 2 / max(traces[rest] @ traces[rest], 1e-300)
        return cls(sums, seen, hidden, values, vectors, full, counts, max(others, 1.0))

    def alone(self, loading: Array) -> Array:
        """Each estimate's largest squared loading on what one cluster fits, times its rows."""
        clusters = np.flatnonzero(self.full.any(axis=1))
        each = [
            self.rows[g] * np.sum((loading @ self.vectors[g][:, self.full[g]]) ** 2, axis=1)
            for g in clusters
        ]
        return np.max([np.zeros(len(loading)), *each], axis=0)

    def freedom(self, loading: Array) -> Array:
        """The degrees of freedom of each estimate's variance, were the rows independent."""
        seen, out = self.values * ~self.full, []
        for part in np.array_split(loading, -(-len(loading) // 128)):
            size = np.linalg.norm(part, axis=1, keepdims=True)
            turned = part / np.where(size > 0, size, np.inf) @ self.vectors
            left = 1 - np.einsum("gij,gj->i", turned**2, self.values)
            shares = np.einsum("gij,gj->gi", turned**2, seen)
            pulls = turned * (seen / np.sqrt(1 - seen))[:, None] @ self.vectors.transpose(0, 2, 1)
            pairs = pulls.transpose(1, 0, 2) @ pulls.transpose(1, 2, 0)
            between = (pairs**2).sum(axis=(1, 2)) - (np.einsum("igg->ig", pairs) ** 2).sum(axis=1)
            out.append((shares**2).sum(axis=0) + between + left**2 / self.others)
        return 1 / np.clip(np.concatenate(out), 1e-9, 1.0)


@dataclass(frozen=True, eq=False)
class EffectsCR2:
    """CR2 for one set of effects, whose hat matrix has a closed form.

    Cluster g's sum for level l is divided by ``sqrt(1 - h_gl)``, where h_gl is the cluster's
    share of the level's weight. The level's variance has ``1 / sum_g h_gl**2 - 1`` degrees of
    freedom, which is G - 1 for G equal clusters.
    """

    sums: Any  # sparse: clusters by levels
    level_freedom: Array

    @classmethod
    def of(cls, source: ScoreSums, cluster: Array, count: int) -> EffectsCR2:
        """`cluster` numbers each of the source's rows, out of `count`."""
        assert source.bins is not None
        levels = int(source.bins.max()) + 1
        cells, cell = np.unique(cluster * levels + source.bins, return_inverse=True)
        shares = np.bincount(cell, row_leverage(source))
        left = 1 - np.minimum(shares, _constants.FULL_LEVERAGE)
        sums = np.bincount(cell, source.sd * source.scores) / np.sqrt(left)
        concentration = np.bincount(cells % levels, shares**2)
        freedom = np.maximum(1 / np.maximum(concentration, 1e-12) - 1, 1.0)
        return cls(sparse.csr_array((sums, np.divmod(cells, levels)), (count, levels)), freedom)

    def freedom(self, loading: Array) -> Array:
        """Satterthwaite's degrees of freedom for each combination of the levels."""
        squares = loading**2
        concentration = squares**2 @ (1 / self.level_freedom)
        return np.maximum(squares.sum(axis=1) ** 2 / np.maximum(concentration, 1e-300), 1.0)


@dataclass(frozen=True, eq=False)
class MeansCR2:
    """CR2 for groups' means. With h_g a cluster's share of a mean, its rows' influence is divided
    by ``sqrt(1 - h_g)``, and the mean has ``1 / sum_g h_g**2 - 1`` degrees of freedom.
    """

    factors: Array  # for each row
    freedom: float  # that of the mean with the fewest clusters
    alone: bool  # whether some mean lies inside one cluster

    @classmethod
    def of(cls, means: Sequence[RowMean], cluster: Array) -> MeansCR2:
        factors, freedom, most = np.ones(len(cluster)), np.inf, 0.0
        for rows, shares in means:
            own = np.bincount(cluster[rows], shares / shares.sum())
            left = 1 - np.minimum(own[cluster[rows]], _constants.FULL_LEVERAGE)
            # A row's own share was allowed for with its influence.
            factors[rows] = np.sqrt((1 - (shares / shares.sum()).clip(0, 0.5)) / left)
            freedom = min(freedom, 1 / float(own @ own) - 1)
            most = max(most, float(own.max()))
        return cls(factors, max(freedom, 1.0), most >= _constants.FULL_LEVERAGE)
