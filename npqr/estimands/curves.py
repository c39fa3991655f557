"""An estimand that is a function of the covariates, with its influence at any points."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from ..core.lattice import on_lattice
from ..core.losses import Loss
from ..data.design import Design, Points
from ..data.grid import points_at
from ..inference.dependence import Dependence
from ..inference.errors import SamplingDistribution
from ..inference.estimand import Estimand, resolution_of
from ..inference.influence import Influence
from ..inference.request import LEVEL, EvaluationRequest
from ..inference.serial import dependence_of
from ..linear.controls import Controls, LinearErrors
from ..linear.functional import LinearFunctional
from ..local.curve import Curve
from ..local.influence import LocalInfluence
from ..local.level import LevelFit, SmoothingProblem, scores_by_row


class CurveEstimand(Estimand):
    """A function of the covariates, at each of some levels. Its terms are its controls."""

    design: Design  # all the rows, and how to read new points
    of_response = False  # whether it is a curve that runs through data
    additive = False  # whether it is a sum of one function per variable
    linear_in_controls = True

    @property
    def rises(self) -> bool:
        """Whether the truth rises with the level."""
        return self.of_response

    @property
    def tail_shares(self) -> list[float]:
        """For a mean over a tail alone, each level's share of the rows."""
        return []

    def in_order(self, values: Array, value_of: Callable[[CurveEstimand], Array]) -> Array:
        """Its values, within the bounds that the truth keeps; `value_of` gives other curves'."""
        return rearrange(values) if self.rises else values

    def observed(self, level: int) -> Array:
        """The data that it runs through, moved to the controls' means."""
        design = self.design
        if not design.adjusted:
            return design.y
        controls = self.controls(level)
        found = design.y - controls.at_rows()
        if design.moving_controls.any() and design.counts is None:
            found += controls.at(points_at(design, design.x, design.cell))
        return found

    def controls(self, level: int) -> Controls:
        """Its linear part, if it is `of_response`."""
        raise NotImplementedError

    @property
    @abstractmethod
    def surfaces(self) -> list[LevelFit]:
        """The fits that it rests on."""

    @property
    def corrected(self) -> list[Loss]:
        """The losses whose fits are corrected for a short panel's bias."""
        return [surface.loss for surface in self.surfaces if surface.corrected]

    @property
    def uncorrected(self) -> list[Loss]:
        return [surface.loss for surface in self.surfaces if surface.loss not in self.corrected]

    @abstractmethod
    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        """The estimate, a row per level."""

    @abstractmethod
    def influence(
        self, level: int, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> Influence:
        """That of a less biased estimate, at complete points."""

    @abstractmethod
    def mean(self, level: int, mixture: LinearFunctional) -> Influence:
        """That of one number. The rows over which it averages are taken as given."""

    @property
    def quantity(self) -> str:
        return self.design.response

    @property
    def setting(self) -> SmoothingProblem:
        return self.surfaces[0].setting

    @property
    def curves(self) -> list[Curve]:
        return [curve for surface in self.surfaces for curve in surface.curves]

    @property
    def arms_rows(self) -> list[Array | slice]:
        """The rows of each group that has a fit of its own."""
        settings = dict.fromkeys(surface.setting for surface in self.surfaces)
        return [slice(None) if s.rows is None else s.rows for s in settings]

    def level(self, k: int) -> CurveEstimand:
        """The same, at one of its levels."""
        return self

    @property
    def dense_places(self) -> Array:
        """Where the design's columns of controls stand among the terms."""
        return Controls.zero(self.design).dense_places

    @property
    def resolution(self) -> Array:
        sizes = np.ones(len(self.terms))
        if self.terms:
            sizes[self.dense_places] = self.design.z.std(axis=0)
        return resolution_of(self.design.y, sizes)

    @cached_property
    def value_resolution(self) -> float:
        """The size below which one of its values is only rounding."""
        return float(resolution_of(self.design.y)[0]) if self.linear_in_controls else 0.0

    @cached_property
    def dependence(self) -> Dependence:
        return self.dependence_of_surfaces()

    def dependence_of_surfaces(self) -> Dependence:
        if self.setting.dependence is not None:
            return self.setting.dependence
        n = self.design.n

        def scores() -> list[Array]:
            return scores_by_row(n, self.pointwise_cells)

        settings = dict.fromkeys(surface.setting for surface in self.surfaces)
        parts = [s.placed(sample.rows) for s in settings for sample in s.samples]
        order = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return dependence_of(n, self.design.groups, self.setting.serial, scores, order[:n])

    def errors(self, points: Points, *derivatives: EvaluationRequest) -> SamplingDistribution:
        return SamplingDistribution(self.influences(points, *derivatives), self.dependence)

    def influences(self, points: Points, *derivatives: EvaluationRequest) -> Influence:
        """For each derivative in turn, level after level."""

        def level(k: int) -> list[Influence]:
            return [self.influence(k, points, derivative) for derivative in derivatives or [LEVEL]]

        count = len(self.losses)
        found = side_by_side(
            [partial(level, k) for k in range(count)], 50.0 * self.design.n * count
        )
        parts = [part for same in zip(*found, strict=True) for part in same]
        return Influence.stack(parts)

    def supports(self, points: Points) -> Array:
        """Which points lie among the rows of every fit."""
        out = points.complete
        for surface in self.surfaces:
            for cell, rows in points.by_cell(out.copy()):
                out[rows] = supported(surface.curves[cell], points.x[rows])
        return out

    @property
    def pointwise_cells(self) -> list[LocalInfluence]:
        """What the errors of its values rest on."""
        return [cell for surface in self.surfaces for cell in surface.pointwise]

    def beyond(self, points: Points) -> Array:
        """Which points have an estimate only because a curve is held level outside its data."""
        return np.any([surface.beyond(points) for surface in self.surfaces], axis=0)

    def by_the_paper(self) -> CurveEstimand:
        """The same model, as the corridor paper's methods need it fitted."""
        return self

    def thin(self, points: Points) -> Array:
        """Which of some complete points have a window too thin for its level."""
        out = np.zeros(len(points.x), bool)
        for cell in np.unique(points.cell):
            rows = np.flatnonzero(points.cell == cell)
            out[rows] = np.any([s.curves[cell].thin(points.x[rows]) for s in self.surfaces], axis=0)
        return out


class ResponseCurve(CurveEstimand):
    """A curve that runs through the data, plus controls and effects that enter linearly."""

    of_response = True

    @abstractmethod
    def linear_errors(self, level: int) -> LinearErrors:
        """Those of `controls`."""

    @abstractmethod
    def curve_mean(self, level: int, mixture: LinearFunctional) -> Influence:
        """`mean`, with the controls and effects at this sample's averages."""

    def mean(self, level: int, mixture: LinearFunctional) -> Influence:
        found = self.curve_mean(level, mixture)
        if not self.design.adjusted:
            return found
        return found + self.controls(level).mean(mixture, self.linear_errors(level))

    @property
    def terms(self) -> list[str]:
        return self.controls(0).names

    @cached_property
    def coefficients(self) -> Influence:
        levels = range(len(self.losses))
        return Influence.stack(
            [self.controls(k).coefficients(self.linear_errors(k)) for k in levels]
        )


def supported(curve: Curve, x: Array) -> Array:
    """In the widened windows of inference, so that an average keeps the rows of a sparse tail."""

    def screen(where: Array) -> Array:
        return 1.0 * curve.supports(where, curve.widened(where))[:, None]

    return on_lattice(screen, x, curve.reach / 8)[:, 0] > 0.5 if len(x) else np.zeros(0, bool)


def rearrange(values: Array) -> Array:
    """Sort each point's values over the levels, leaving NaN where it is."""
    if len(values) == 1:
        return values
    known, ordered = ~np.isnan(values), np.sort(values, axis=0)
    return np.where(known, np.take_along_axis(ordered, known.cumsum(axis=0) - 1, axis=0), np.nan)
