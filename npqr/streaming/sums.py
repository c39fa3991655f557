"""Sums by bin of the scores about some curves. They are all that Newton's step needs.

Rows come in groups, one for each arm and cell, and each group has its own bins.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..core.losses import Loss
from ..core.sample import Sample, bin_edges
from . import bin_loops as loops

_ROWS_AT_ONCE = 65_536


class Rows(NamedTuple):
    """Some complete rows. `group`, `z`, `w` and `unit` are empty where the model has none."""

    y: Array
    x: Array
    group: Array
    z: Array
    w: Array
    unit: Array

    @classmethod
    def none(cls, d: int) -> Rows:
        empty, whole = np.zeros(0), np.zeros(0, np.int64)
        return cls(empty, np.zeros((0, d)), whole, np.zeros((0, 0)), empty, whole)

    def take(self, rows: Array | slice) -> Rows:
        return Rows(*(values[rows] if len(values) else values for values in self))


@dataclass(frozen=True, eq=False)
class Mesh:
    """Every group's bins, numbered group after group."""

    edges: Array  # groups by variables by cuts, filled up with infinity
    counts: Array  # groups by variables
    centres: Array  # bins by variables
    spacing: Array  # groups by variables; zero where each value has its own bin

    @classmethod
    def of(cls, samples: list[Sample], most: list[int]) -> Mesh:
        """About `most` bins for each group, from a sample of it."""
        pairs = zip(samples, most, strict=True)
        axes = [_axes(sample, count) for sample, count in pairs]
        counts = np.array([[len(centres) for _, centres, _ in own] for own in axes])
        edges = np.full((*counts.shape, counts.max()), np.inf)
        for g, a in np.ndindex(*counts.shape):
            edges[g, a, : counts[g, a] - 1] = axes[g][a][0]
        grids = [np.meshgrid(*(centres for _, centres, _ in own), indexing="ij") for own in axes]
        centres = np.vstack([np.column_stack([v.ravel() for v in grid]) for grid in grids])
        return cls(edges, counts, centres, np.array([[s for *_, s in own] for own in axes]))

    @property
    def starts(self) -> Array:
        return np.r_[0, np.cumsum(self.counts.prod(axis=1))]

    def extents(self) -> Array:
        """Bins by variables by the two ends."""
        cuts, found = np.pad(self.edges, ((0, 0), (0, 0), (1, 0)), constant_values=-np.inf), []
        for own, counts in zip(cuts, self.counts, strict=True):
            places = np.indices(counts).reshape(len(counts), -1).T
            found.append(own[np.arange(len(counts))[:, None], places[:, :, None] + [0, 1]])
        return np.concatenate(found)

    def of_group(self, group: int) -> slice:
        return slice(*self.starts[group : group + 2])


def _axes(sample: Sample, most: int) -> list[tuple[Array, Array, float]]:
    """Each variable's cuts, centres and spacing. One with few values leaves room to the other."""
    columns = [np.sort(column) for column in sample.x]
    values, found, room = list(map(np.unique, columns)), {}, float(most)
    for left, a in zip(range(sample.d, 0, -1), np.argsort(list(map(len, values))), strict=True):
        count = max(int(room ** (1 / left) + 1e-6), 2)
        if len(values[a]) <= count:
            found[a] = 0.5 * (values[a][1:] + values[a][:-1]), values[a], 0.0
        else:
            cuts = np.unique(bin_edges(columns[a], count, sample.d == 1))
            cuts = cuts[np.isfinite(cuts)]
            place = np.searchsorted(cuts, columns[a])
            centres = np.bincount(place, columns[a]) / np.bincount(place)
            found[a] = cuts, centres, 3 * sample.spreads[a] / count
        room /= len(found[a][1])
    return [found[a] for a in range(sample.d)]


def _frozen(values: Array) -> Array:
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


class ControlSums(NamedTuple):
    """With r the controls less their local mean, psi a row's score, and c its curvature."""

    means: Array  # of w z, by bin
    curvatures: Array  # of w c, by level and bin
    local: Array  # of w c r, likewise
    gradient: Array  # of w psi r, by arm and level
    hessian: Array  # of w c r r', likewise
    # Of w psi r for all levels and then w r: by arm, their products or their sums by cluster.
    scores: Array


class Sums(NamedTuple):
    """By bin, unless they say otherwise."""

    mass: Array  # the rows, w, w**2, and w times each variable's distance from the centre
    # For each level, with t the tame score: w psi, w t, w c, (w psi)**3, (w t)**2 and w t'.
    levels: Array
    products: Array  # w**2 psi_k psi_j, for j <= k
    by_unit: Array  # for each cluster: w, then each level's w psi
    box: Array  # each group's least and greatest values of the variables
    controls: ControlSums | None

    def merged(self, other: Sums) -> Sums:
        added = [mine + theirs for mine, theirs in zip(self[:4], other[:4], strict=True)]
        ends = [np.minimum(self.box, other.box)[:, 0], np.maximum(self.box, other.box)[:, 1]]
        controls = self.controls and ControlSums(*map(np.add, self.controls, other.controls or ()))
        return Sums(added[0], added[1], added[2], added[3], np.stack(ends, axis=1), controls)


@dataclass(frozen=True, eq=False)
class BinAccumulator:
    """Sums the scores of rows about given curves and coefficients.

    Each score also has a tame version, with which bandwidths are chosen. A quantile's is a ramp
    from q - 1 to q, and `tuning` is its slope. That is also the curvature, whose mean is then the
    density (Powell, 1991). Any other loss's is cut off at `tuning`, so that no outlier counts much.
    """

    losses: list[Loss]
    mesh: Mesh
    units: int  # of clusters
    curves: Array  # bins by levels by a quadratic's value and derivatives
    tuning: Array  # bins by levels
    beta: Array  # arms by levels by controls
    local_means: Array  # levels by bins by controls
    density: Array  # bins by levels
    doubt: Array | None  # arms by levels by controls by controls; see `_steadied`

    def _zeros(self) -> Sums:
        (count, d), (arms, levels, p) = self.mesh.centres.shape, self.beta.shape
        box = np.tile(np.array([np.inf, -np.inf])[:, None], (len(self.mesh.counts), 1, d))
        shapes = [
            (count, p),
            (levels, count),
            (levels, count, p),
            (arms, levels, p),
            (arms, levels, p, p),
        ]
        shapes.append((arms, self.units or (levels + 1) * p, (levels + 1) * p))
        return Sums(
            np.zeros((count, 3 + d)),
            np.zeros((count, levels, 6)),
            np.zeros((count, levels, levels)),
            np.zeros((count, self.units, levels + 1)),
            box,
            ControlSums(*map(np.zeros, shapes)) if p else None,
        )

    def _add(self, sums: Sums, rows: Rows, y: Array, keeps: bool) -> tuple[Array, Array]:
        """Returns each row's bin and, if it `keeps` them, its weighted scores and curvatures."""
        mesh, n, q = self.mesh, len(rows.y), np.array([loss.q for loss in self.losses])
        # Arrays of one kind, since numba would compile a version for each.
        x, y, w, group, unit = (_frozen(a) for a in (rows.x, y, rows.w, rows.group, rows.unit))
        bins, order = np.empty((2, n), np.int32)
        ends = np.zeros(len(mesh.centres) + 1, np.int64)
        layout = [_frozen(a) for a in (mesh.edges, mesh.counts, mesh.starts)]
        arguments: Any = (x, group, *layout, bins, ends, order)
        loops.sort_into_bins(*arguments)
        about = [_frozen(a) for a in (mesh.starts, mesh.centres, self.curves, self.tuning)]
        kept = np.empty((len(q), 2, n * keeps))
        space = np.empty((6, loops.RUN)), np.empty((len(q), loops.RUN))
        arguments = (self.losses[0].solver, q, x, y, w, unit, order, ends, *about, *sums[:5], kept)
        arguments += space
        loops.add_bins(*arguments)
        return bins, kept

    def _steadied(self, own: Array, expected: Array, r: Array, arm: int, level: int) -> Array:
        """Each row's weighted curvature, mixed with its bin's by ``expected r' doubt r`` to one.

        That grows with its leverage: a rare category may have no row on the ramp at all.
        """
        if not self.losses[level].bounded_score:
            return own
        if self.doubt is None:
            return expected
        odds = expected * np.einsum("ij,ij->i", r @ self.doubt[arm, level], r)
        return (own + odds * expected) / (1 + odds)

    def _add_controlled(self, sums: Sums, rows: Rows, arm: int) -> None:
        assert sums.controls is not None
        n, own = len(rows.y), sums.controls
        bins, found = self._add(sums, rows, rows.y[:, None] - rows.z @ self.beta[arm].T, True)
        w = rows.w if len(rows.w) else np.ones(n)

        def by(labels: Array, count: int, weights: Array) -> Any:
            return sparse.csc_array((weights, labels, np.arange(n + 1)), shape=(count, n))

        own.means[:] += by(bins, len(own.means), w) @ rows.z
        parts = []
        for k, (score, curvature) in enumerate(found):
            r = rows.z - self.local_means[k][bins]
            curvature = self._steadied(curvature, w * self.density[bins, k], r, arm, k)
            own.curvatures[k] += np.bincount(bins, curvature, len(own.means))
            own.local[k] += by(bins, len(own.means), curvature) @ r
            own.gradient[arm, k] += score @ r
            own.hessian[arm, k] += r.T @ (r * curvature[:, None])
            parts.append(score[:, None] * r)
        scores = np.hstack([*parts, w[:, None] * r])
        own.scores[arm] += (
            by(rows.unit, self.units, np.ones(n)) if self.units else scores.T
        ) @ scores

    def __call__(self, rows: Rows) -> Sums:
        sums, arms = self._zeros(), len(self.beta)
        for start in range(0, len(rows.y), _ROWS_AT_ONCE):
            some = rows.take(slice(start, start + _ROWS_AT_ONCE))
            if sums.controls is None:
                self._add(sums, some, some.y[:, None], False)
                continue
            own = some.group * arms // len(self.mesh.counts) if arms > 1 else np.zeros(1, int)
            for arm in np.unique(own):
                self._add_controlled(sums, some.take(own == arm) if arms > 1 else some, arm)
        return sums
