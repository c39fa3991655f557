"""What an additive model's components have in common, whichever method fitted them."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..data.design import Design, Points
from ..estimands.curves import ResponseCurve
from ..inference.influence import Influence
from ..inference.request import LEVEL, EvaluationRequest
from ..linear.controls import Controls, LinearErrors
from ..linear.functional import LinearFunctional
from .moving import Moving


class Columns(NamedTuple):
    """Unpenalised columns that span a whole model: the constant, the controls, then the terms."""

    matrix: Array
    own: Array  # marks one term's


def part_of(design: Design, axes: list[int], partial_residuals: Array) -> Design:
    """A component's own design: some of the variables, and no controls."""
    return replace(
        design,
        response=f"component of {design.response}",
        variables=[design.variables[a] for a in axes],
        x=design.x[:, axes],
        y=partial_residuals,
        control_terms=[],
        control_names=[],
        z=design.z[:, :0],
        z_means=design.z_means[:0],
        effects=[],
    )


class Component(ResponseCurve):
    """One term, with any controls that move with it. Its response is the partial residuals."""

    whole: Design
    moving: Moving | None
    many = False

    @abstractmethod
    def term_at(self, points: Points, derivative: EvaluationRequest, exact: bool) -> Array:
        """The term alone, at complete points."""

    @abstractmethod
    def term_influence(self, points: Points, derivative: EvaluationRequest) -> Influence: ...

    @abstractmethod
    def columns(self) -> Columns:
        """With which a test of this term leaves the others free."""

    @abstractmethod
    def own_columns(self, points: Points) -> Array:
        """The term's, at other points."""

    @property
    @abstractmethod
    def whole_errors(self) -> LinearErrors:
        """Those of the whole model's controls."""

    @property
    def rises(self) -> bool:
        return False

    def observed(self, level: int) -> Array:
        return self.design.y + (self.moving.at_rows if self.moving else 0.0)

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        out, rows = np.full((1, len(points.x)), np.nan), np.flatnonzero(points.complete)
        if len(rows):
            known = points if len(rows) == len(points.x) else points.take(rows)
            out[0, rows] = self.term_at(known, derivative, exact)
            out[0, rows] += self.moving.at(known.x, derivative.order) if self.moving else 0.0
        return out

    def influence(
        self, level: int, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> Influence:
        found = self.term_influence(points, derivative)
        if self.moving is None:
            return found
        return found + self.moving.influence(points.x, derivative.order, self.whole_errors.dense)

    def curve_mean(self, level: int, mixture: LinearFunctional) -> Influence:
        return mixture.of(partial(self.influence, level))

    def controls(self, level: int) -> Controls:
        return Controls.zero(self.design)

    def linear_errors(self, level: int) -> LinearErrors:
        return self.surfaces[0].linear_errors
