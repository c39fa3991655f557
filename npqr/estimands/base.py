"""An estimand gives an estimate and its influence at any points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._lazy import cached_property
from .._threads import run, side_by_side
from .._types import Array
from ..data.design import Design, Points
from ..inference.absorbed import Within
from ..inference.dependence import Dependence
from ..inference.errors import Errors
from ..inference.influence import Influence, Term
from ..inference.local import LEVEL, Derivative
from ..inference.units import dependence_of
from ..smoothing.curve import Curve
from ..smoothing.lattice import on_lattice
from ..smoothing.losses import Loss
from .controls import Controls
from .mixture import Mixture
from .surface import Setting, Surface, scores_by_row


class Estimand(ABC):
    """A function of the covariates, at each of some levels."""

    design: Design  # all the rows, and how to read new points
    many: bool  # whether the levels were given as a sequence
    of_response = False  # whether it is a curve that runs through data
    additive = False

    @property
    def rises(self) -> bool:
        """Whether the truth rises with the level."""
        return self.of_response

    def observed(self, level: int) -> Array:
        """The data that it runs through, moved to the controls' means."""
        design = self.design
        return design.y - self.controls(level).at_rows() if design.adjusted else design.y

    def controls(self, level: int) -> Controls:
        """Its linear part, if it is `of_response`."""
        raise NotImplementedError

    @property
    @abstractmethod
    def surfaces(self) -> list[Surface]:
        """The fits that it rests on."""

    @abstractmethod
    def at(self, points: Points, derivative: Derivative = LEVEL, exact: bool = False) -> Array:
        """The estimate, a row per level."""

    @abstractmethod
    def influence(self, level: int, points: Points, derivative: Derivative = LEVEL) -> Influence:
        """That of a less biased estimate, at complete points."""

    @property
    @abstractmethod
    def losses(self) -> list[Loss]:
        """One per level."""

    @property
    def levels(self) -> list[float]:
        return [loss.q for loss in self.losses]

    @property
    def level_names(self) -> list[str]:
        return [loss.words for loss in self.losses]

    @property
    def quantity(self) -> str:
        return self.design.response

    @property
    def setting(self) -> Setting:
        return self.surfaces[0].setting

    @property
    def curves(self) -> list[Curve]:
        return [curve for surface in self.surfaces for curve in surface.curves]

    @property
    def arms_rows(self) -> list[Array | slice]:
        """The rows of each group that has a fit of its own."""
        settings = dict.fromkeys(surface.setting for surface in self.surfaces)
        return [slice(None) if s.rows is None else s.rows for s in settings]

    def level(self, k: int) -> Estimand:
        """The same, at one of its levels."""
        return self

    @cached_property
    def dependence(self) -> Dependence:
        def scores() -> list[Array]:
            return scores_by_row(n, [cell for surface in self.surfaces for cell in surface.cells])

        n, settings = self.design.n, dict.fromkeys(s.setting for s in self.surfaces)
        order = np.concatenate([s.placed(sample.rows) for s in settings for sample in s.samples])
        return dependence_of(
            n, self.design.groups, scores if self.setting.serial else None, order[:n]
        )

    def errors(self, points: Points, *derivatives: Derivative) -> Errors:
        """For each derivative in turn, level after level."""

        def level(k: int) -> list[Influence]:
            return [self.influence(k, points, derivative) for derivative in derivatives or [LEVEL]]

        count = len(self.losses)
        found = side_by_side(
            [partial(level, k) for k in range(count)], 50.0 * self.design.n * count
        )
        parts = [part for same in zip(*found, strict=True) for part in same]
        return Errors(Influence.stack(parts), self.dependence)

    def mean(self, level: int, mixture: Mixture) -> Influence:
        """That of one number. The rows over which it averages are taken as given."""
        return mixed(mixture, partial(self.influence, level))

    @property
    def control_names(self) -> list[str]:
        return []

    def coefficients(self, level: int) -> Influence:
        """That of the controls' coefficients, if there are `control_names`."""
        raise NotImplementedError

    def supports(self, points: Points) -> Array:
        """Which points lie among the rows of every fit."""
        out = points.complete
        for cell, curves in enumerate(zip(*(s.curves for s in self.surfaces), strict=True)):
            for curve in curves:
                rows = np.flatnonzero(out & (points.cell == cell))
                out[rows] = supported(curve, points.x[rows])
        return out

    def thin(self, points: Points) -> Array:
        """Which of some complete points have a window too thin for its level."""
        out = np.zeros(len(points.x), bool)
        for cell in np.unique(points.cell):
            rows = np.flatnonzero(points.cell == cell)
            out[rows] = np.any([s.curves[cell].thin(points.x[rows]) for s in self.surfaces], axis=0)
        return out


def supported(curve: Curve, x: Array) -> Array:
    """In the widened windows of inference, so that an average keeps the rows of a sparse tail."""

    def screen(where: Array) -> Array:
        return 1.0 * curve.supports(where, curve.widened(where))[:, None]

    return on_lattice(screen, x, curve.reach / 8)[:, 0] > 0.5 if len(x) else np.zeros(0, bool)


def mixed(mixture: Mixture, influence: Callable[[Points, Derivative], Influence]) -> Influence:
    points, weights = mixture.binned
    found = influence(points, mixture.derivative)
    if len(weights) > len(mixture.sides):
        return weights[None] @ found
    first, *other = (found.take(np.array([k])) for k in range(len(weights)))  # keeps their steps
    return first - other[0] if other else first


def rearrange(values: Array) -> Array:
    """Sort each point's values over the levels, leaving NaN where it is."""
    if len(values) == 1:
        return values
    known, ordered = ~np.isnan(values), np.sort(values, axis=0)
    return np.where(known, np.take_along_axis(ordered, known.cumsum(axis=0) - 1, axis=0), np.nan)


@dataclass(eq=False)
class Fit(Estimand):
    """A surface per level, on all of the design's rows or on one group's."""

    design: Design
    fitted: list[Surface]
    many: bool
    of_response = True

    @staticmethod
    def surfaces_of(
        setting: Setting, losses: list[Loss], given: Sequence[Array | None]
    ) -> list[Surface]:
        tasks = list(zip(losses, given, strict=True))
        if len(tasks) == 1:  # its own fits then use the workers
            return [Surface(setting, losses[0], *setting.fit(*tasks[0]))]
        work = 100.0 * sum(sample.n for sample in setting.samples) * len(tasks)
        found = run(setting.fit, tasks, work, "levels")
        return [Surface(setting, loss, *own) for loss, own in zip(losses, found, strict=True)]

    @property
    def surfaces(self) -> list[Surface]:
        return self.fitted

    @property
    def losses(self) -> list[Loss]:
        return [surface.loss for surface in self.fitted]

    def level(self, k: int) -> Fit:
        return Fit(self.design, [self.fitted[k]], False)

    def alone(self) -> Fit:
        """A group's fit, as that of a model of its rows only."""
        setting = replace(self.setting, rows=None)
        return Fit(setting.design, [replace(s, setting=setting) for s in self.fitted], self.many)

    def at(self, points: Points, derivative: Derivative = LEVEL, exact: bool = False) -> Array:
        jobs = [partial(surface.at, points, derivative, exact) for surface in self.fitted]
        values = np.array(side_by_side(jobs, 10.0 * self.design.n * len(jobs)))
        return values if derivative.order else rearrange(values)

    def influence(self, level: int, points: Points, derivative: Derivative = LEVEL) -> Influence:
        found = self.fitted[level].influence(points, derivative)
        if derivative.order or not self.design.adjusted:
            return found
        return found + self.controls(level).sampling(points)

    def controls(self, level: int) -> Controls:
        return replace(self.fitted[level].controls, design=self.design)

    def _linear_errors(self, level: int) -> tuple[Term, Within | None]:
        surface = self.fitted[level]
        return surface.coefficients, surface.absorbed.within if self.design.effects else None

    def mean(self, level: int, mixture: Mixture) -> Influence:
        found = mixed(mixture, self.fitted[level].influence)
        if not self.design.adjusted:
            return found
        return found + self.controls(level).mean(mixture, *self._linear_errors(level))

    @property
    def control_names(self) -> list[str]:
        return self.controls(0).names

    def coefficients(self, level: int) -> Influence:
        return self.controls(level).coefficients(*self._linear_errors(level))
