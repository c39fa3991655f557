"""What results estimate: one model's surfaces, or the difference between two groups'."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, SupportWarning
from ..data.design import Design, Points
from ..data.grid import build_grid
from ..inference.blocks import Block, Piece
from ..inference.dependence import Dependence
from ..smoothing.curve import Curve
from ..smoothing.local import Smoother
from ..smoothing.losses import Loss
from .surface import Surface, dependence_of


@dataclass(frozen=True, eq=False)
class Arm:
    """A group of rows with a surface per level."""

    surfaces: list[Surface]
    rows: Array | None = None  # in the whole design; None for all of them
    name: str = ""

    def at(self, points: Points, axis: int, order: int, exact: bool) -> Array:
        values = np.array([surface.at(points, axis, order, exact) for surface in self.surfaces])
        return values if order else rearrange(values)


def rearrange(values: Array) -> Array:
    """Sort each point's values over the levels, leaving NaN where it is."""
    if len(values) == 1:
        return values
    known, ordered = ~np.isnan(values), np.sort(values, axis=0)
    return np.where(known, np.take_along_axis(ordered, known.cumsum(axis=0) - 1, axis=0), np.nan)


@dataclass(frozen=True, eq=False)
class Target:
    """The first arm's surfaces, less the second's if there is one."""

    design: Design
    arms: list[Arm]
    many: bool  # whether the levels were given as a sequence

    @property
    def first(self) -> Surface:
        return self.arms[0].surfaces[0]

    @property
    def losses(self) -> list[Loss]:
        return [surface.loss for surface in self.arms[0].surfaces]

    @property
    def levels(self) -> list[float]:
        return [loss.q for loss in self.losses]

    @property
    def curves(self) -> list[Curve]:
        return [c for arm in self.arms for surface in arm.surfaces for c in surface.curves]

    def level(self, k: int) -> "Target":
        return Target(self.design, [replace(a, surfaces=[a.surfaces[k]]) for a in self.arms], False)

    @cached_property
    def dependence(self) -> Dependence | None:
        def scores() -> Array:
            out = np.empty(self.design.n)
            for arm in self.arms:
                out[slice(None) if arm.rows is None else arm.rows] = sum(
                    s.scores() for s in arm.surfaces
                )
            return out

        return dependence_of(self.design, self.first.serial, scores)

    def at(self, points: Points, axis: int = 0, order: int = 0, exact: bool = False) -> Array:
        """The estimate, a row per level."""
        values = [arm.at(points, axis, order, exact) for arm in self.arms]
        return values[0] if len(values) == 1 else values[0] - values[1]

    def grid(
        self, region: Any = None, grid: Any = None, reach: Array | None = None, coarse: float = 1.0
    ) -> Points:
        """The user's points, or a grid less the points that the data do not support."""
        reach = np.min([curve.reach for curve in self.curves], axis=0) if reach is None else reach
        groups = [slice(None) if arm.rows is None else arm.rows for arm in self.arms]
        points, given = build_grid(
            self.design, reach, region, grid, len(self.levels), groups, coarse
        )
        if given:
            return points
        keep = points.complete
        for arm in self.arms:
            for surface in arm.surfaces:
                for cell, curve in enumerate(surface.curves):
                    rows = np.flatnonzero(keep & (points.cell == cell))
                    keep[rows] = curve.supports(points.x[rows])
        if not keep.any():
            raise ValueError(
                "No point of the region has enough data near it. Choose a region inside the "
                "data, or a larger bandwidth."
            )
        kept = points.take(np.flatnonzero(keep))
        notes: list[NpqrWarning] = []
        if not keep.all() and (region is not None or grid is not None):
            notes = [
                SupportWarning(
                    f"{(~keep).sum()} of the {len(keep)} grid points have too little data near "
                    "them and are left out."
                )
            ]
        return replace(kept, frame=kept.frame.reset_index(drop=True), notes=notes)

    def pieces(
        self, points: Points, axis: int = 0, order: int = 0,
        window: tuple[Smoother, Array] | None = None,
    ) -> Iterator[tuple[int, Array, list[Piece]]]:  # fmt: skip
        """For each level and cell: the points in it, and the arms' signed pieces there."""
        for cell in np.unique(points.cell):
            rows = np.flatnonzero(points.cell == cell)
            inside = points.take(rows)
            # Levels share bins, so that they can share random draws.
            bins = [
                min((s.curves[cell] for s in arm.surfaces), key=lambda c: c.reach.prod()).bins
                for arm in self.arms
            ]
            for level in range(len(self.levels)):
                found: list[Piece] = []
                for arm, own in zip(self.arms, bins, strict=True):
                    piece = arm.surfaces[level].piece(cell, inside, axis, order, own, window)
                    piece = piece if arm.rows is None else replace(piece, rows=arm.rows[piece.rows])
                    found.append(piece.map(np.negative) if found else piece)
                yield level, rows, found

    def blocks(
        self, points: Points, axis: int = 0, order: int = 0,
        window: tuple[Smoother, Array] | None = None,
    ) -> "Blocks":  # fmt: skip
        places, blocks = [], []
        for level, rows, pieces in self.pieces(points, axis, order, window):
            places.append((level, rows))
            blocks.append(Block(pieces, self.dependence))
        return Blocks(blocks, places, (len(self.levels), len(points.x)))


@dataclass(frozen=True)
class Blocks:
    """Error blocks, and the level and points that each one covers."""

    blocks: list[Block]
    places: list[tuple[int, Array]]
    shape: tuple[int, int]

    def gather(self, values: list[Array]) -> Array:
        """Lay out a value per block and point as levels by points."""
        out = np.full(self.shape, np.nan)
        for place, value in zip(self.places, values, strict=True):
            out[place] = value
        return out

    def departures(self, curve: Array | float = 0.0) -> list[Array]:
        """How far each block's centre lies above a curve, on the critical values' scale."""
        curve = np.broadcast_to(curve, self.shape)
        return [
            b.standardise(b.centre - curve[p])
            for b, p in zip(self.blocks, self.places, strict=True)
        ]
