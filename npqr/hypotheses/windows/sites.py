"""Small boxes of the covariates, and the windows of several widths that are made of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..._lazy import cached_property
from ..._types import Array
from ...core.sample import distinct, thin, weighted_quantiles
from ...data.design import Points
from ...data.grid import counts_of, is_listed, points_at, region_shares
from ...estimands.curves import CurveEstimand
from ...estimands.evaluation import grid_of
from ..finding import SearchOptions

_BINS = {2: 12, 3: 4, 4: 4}  # per variable, by the number of variables
_BINS_PER_WINDOW = 3  # in the narrowest window of one variable
_MOST_ESTIMATES = 6000  # sites times levels


def halvings(rows: int) -> int:
    """How often the region is halved: the narrowest window has about n^(2/3) of the n rows."""
    return int(np.clip(np.round(np.log2(max(rows, 1)) / 3), 1, 6))


@dataclass(frozen=True, eq=False)
class Sites:
    """Boxes with about equally many rows along each variable, in each cell of the categories."""

    points: Points  # their centres
    bins: Array  # each one's number along each variable
    counts: Array  # of bins along each variable
    mass: Array  # the weight of its rows
    low: Array  # the least and the greatest value in it, of each variable
    high: Array
    depth: int  # how often windows are halved
    of_rows: Array | None = None  # each of the data's rows' site, or -1; None for a user's points

    @classmethod
    def of(cls, estimand: CurveEstimand, search: SearchOptions, to_the_ends: bool = False) -> Sites:
        """In the region. With `to_the_ends`, the default one is all that the groups share."""
        design, d = estimand.design, len(estimand.design.variables)
        depth = halvings(design.nobs)
        counts = np.full(d, _BINS.get(d, _BINS_PER_WINDOW * 2**depth))
        if is_listed(search.grid):
            points = grid_of(estimand, search.region, search.grid)
            points = points.take(np.flatnonzero(points.complete))
            bins = _ranked(points.x, np.ones(len(points.x)), counts)
            return cls(points, bins, counts, np.ones(len(bins)), points.x, points.x, depth)
        while d and counts.prod() * len(design.cells) * len(estimand.losses) > _MOST_ESTIMATES:
            if counts[0] <= 3:
                break
            counts //= 2
        if search.grid is not None:
            counts = np.array(counts_of(search.grid, design, len(estimand.losses)))
        bounded = [] if to_the_ends else list(range(d))
        inside = region_shares(design, search.region, estimand.arms_rows, bounded) > 0.5
        for rows in estimand.arms_rows:
            inside &= (design.x >= design.x[rows].min(axis=0)).all(axis=1)
            inside &= (design.x <= design.x[rows].max(axis=0)).all(axis=1)
        if not inside.any():
            raise ValueError(
                "No point of the region has enough data near it. Choose a region inside the data."
            )
        return cls._boxes(estimand, np.flatnonzero(inside), counts, depth)

    @classmethod
    def _boxes(cls, estimand: CurveEstimand, rows: Array, counts: Array, depth: int) -> Sites:
        design = estimand.design
        x, w = design.x[rows], design.w[rows]
        shape = (len(design.cells), *counts)
        codes = np.ravel_multi_index((design.cell[rows], *_ranked(x, w, counts).T), shape)
        codes, site = distinct(codes)
        cell, *bins = np.unravel_index(codes, shape)
        mass = np.bincount(site, w)
        centres = np.column_stack([np.bincount(site, w * column) / mass for column in x.T])
        low, high = np.full((2, *centres.shape), [[[np.inf]], [[-np.inf]]])
        for a, column in enumerate(x.T):
            np.minimum.at(low[:, a], site, column)
            np.maximum.at(high[:, a], site, column)
        points = points_at(design, centres.clip(low, high), cell)
        of_rows = np.full(design.n, -1)
        of_rows[rows] = site
        numbers = np.array(bins, np.int64).reshape(len(counts), len(mass)).T
        return cls(points, numbers, counts, mass, low, high, depth, of_rows)

    def take(self, kept: Array) -> Sites:
        """Those that are marked."""
        number = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return replace(
            self,
            points=self.points.take(np.flatnonzero(kept)),
            bins=self.bins[kept],
            mass=self.mass[kept],
            low=self.low[kept],
            high=self.high[kept],
            of_rows=None if self.of_rows is None else number[self.of_rows],
        )

    def _stretches(self, axis: int) -> Iterator[tuple[int, Array]]:
        """Overlapping runs of one variable's bins, each with the halvings that gave its width."""
        count, own = self.counts[axis], self.bins[:, axis]
        steps_per_width = 3 if len(self.counts) == 1 else 2
        for halved in range(self.depth + 1):
            if (width := round(count / 2**halved)) < 1:
                return
            step = max(width // steps_per_width, 1)
            for start in {*range(0, count - width, step), count - width}:
                yield halved, (start <= own) & (own < start + width)

    @cached_property
    def windows(self) -> tuple[Array, Array]:
        """Which sites each window holds, and its scale: how often it was halved.

        A window narrows at most two variables. It spans all cells, or lies in one.
        """
        cells = np.unique(self.points.cell)
        scale_of_cell = min(round(np.log2(len(cells))), self.depth)
        in_cells = [(0, np.ones(len(self.mass), bool))]
        in_cells += [(scale_of_cell, self.points.cell == cell) for cell in cells]
        stretches = [list(self._stretches(axis)) for axis in range(len(self.counts))]
        boxes = [
            (sum(halved for halved, _ in sides), np.all([held for _, held in sides], axis=0))
            for sides in product(*stretches)
            if sum(halved > 0 for halved, _ in sides) <= 2
        ]
        found: dict[bytes, tuple[int, Array]] = {}
        for (first, cell), (second, box) in product(in_cells, boxes):
            scale, held = first + second, cell & box
            if scale <= self.depth and held.any():  # few values make windows coincide
                key = held.tobytes()
                found[key] = min(scale, found.get(key, (scale,))[0]), held
        scales, members = zip(*found.values(), strict=True)
        return np.array(members), np.array(scales)


def _ranked(x: Array, w: Array, counts: Array) -> Array:
    """Each row's bin along each variable. Equal values share the bin of their middle rank."""
    bins = np.zeros((len(x), len(counts)), np.int64)
    for a, count in enumerate(counts):
        edges = weighted_quantiles(thin(x[:, a]), thin(w), np.arange(1, count) / count)
        bins[:, a] = (
            np.searchsorted(edges, x[:, a]) + np.searchsorted(edges, x[:, a], "right")
        ) // 2
    return bins
