"""Predictions from tables and coefficients alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .._warnings import unseen_categories
from ..additive.basis import Basis, rows_of
from ..data.design import Design, Points
from ..data.effects import levels_at
from ..estimands.curves import rearrange
from ..formulas import columns
from .tabulated import Tabulated

_SLACK = 0.02  # of a variable's range


class Piece(NamedTuple):
    """A part of one cell's curve at one level, which depends on some of the variables."""

    level: int
    cell: int
    axes: list[int]
    table: Tabulated


class Summand(NamedTuple):
    """One fitted response, such as the treated group's. Its arrays have a row per level."""

    sign: int
    ordered: bool  # whether its levels are sorted at each point
    constants: Array  # by cell
    pieces: list[Piece]
    boxes: Array  # cells by the two ends by variables: where the rows were
    beta: Array
    effects: Array  # set after set
    splines: tuple[Basis, Array] | None = None  # in place of the pieces, with their coefficients

    def at(self, points: Points, design: Design) -> Array:
        starts = np.cumsum([0, *(len(effects.shares) for effects in design.effects)])
        known = points.complete
        values = np.where(known, self.constants[:, points.cell], np.nan)
        for piece in self.pieces:
            rows = np.flatnonzero(known & (points.cell == piece.cell))
            values[piece.level, rows] += piece.table.at(points.x[rows][:, piece.axes])
        if self.splines and known.any():
            basis, theta = self.splines
            inside = points.take(np.flatnonzero(known))
            values[:, known] += basis.values(theta, rows_of(design, inside))
        if points.z is not None:
            values += self.beta @ points.z.T
        for k, level in points.levels.items():
            values += self.effects[:, starts[k] + level]
        return self.sign * (rearrange(values) if self.ordered else values)

    def beyond(self, points: Points) -> Array:
        if self.splines:
            return self.splines[0].beyond(points.x, range(points.x.shape[1]))
        if not any(piece.table.held for piece in self.pieces):
            return np.zeros(len(points.x), bool)
        low, high = self.boxes[points.cell].transpose(1, 0, 2)
        outside = np.abs(points.x - points.x.clip(low, high)) > _SLACK * (high - low)
        return np.asarray(outside.any(axis=1))


@dataclass(frozen=True, eq=False)
class Predictor:
    """A sum of fitted responses at new rows."""

    design: Design  # it has no rows
    is_linear: bool  # if so, the design's controls are the whole model, and none may be left out
    summands: list[Summand]

    def encode(self, exog: Any) -> Points:
        design = self.design
        if not self.is_linear:
            return design.encode(exog)
        frame = columns.new_rows(exog, design.linear.columns, list(design.training))
        matrix, notes = design.linear.encode(frame)
        levels, unseen = levels_at(design.effects, design.scope, design.training, frame)
        x, cell = np.zeros((len(frame), 1)), np.zeros(len(frame), np.int64)
        return Points(x, cell, matrix, frame, notes + unseen_categories(unseen), levels)

    def at(self, points: Points) -> Array:
        """A row per level."""
        return np.asarray(np.sum([own.at(points, self.design) for own in self.summands], axis=0))

    def beyond(self, points: Points) -> Array:
        """Which points have a value only because a curve is held level outside its data."""
        return np.asarray(np.any([own.beyond(points) for own in self.summands], axis=0))
