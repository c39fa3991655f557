"""An additive model by the kernel methods of Cheng, De Gooijer and Zerom (2009)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from ..core.exact_fit import LinearFit
from ..core.losses import Loss
from ..core.sample import weighted_quantiles
from ..data.design import Design, Points
from ..estimands.curves import ResponseCurve, supported
from ..inference.dependence import Dependence
from ..inference.influence import Influence, noise, total
from ..inference.request import LEVEL, EvaluationRequest
from ..inference.serial import dependence_of, ranks
from ..inference.terms import InfluenceTerm, sampled_mean
from ..linear.controls import Controls, LinearErrors, fitted_share, leverage_correction, problem_of
from ..linear.functional import LinearFunctional
from ..local.blend import SmoothCurve
from ..local.curve import Curve
from ..local.influence import LocalInfluence
from ..local.level import LevelFit, SmoothingProblem
from ..local.one_step import OneStepInfluence
from ..local.partial_errors import Absorbed, panel_scores
from . import kernel_estimators as additive
from .component import Columns, Component, part_of
from .moving import Moving
from .spline_pilot import SplinePilot

MOST_AVERAGED = 3  # covariates for which a full-dimensional fit works
_MOST_SWEEPS = 20


@dataclass(eq=False)
class KernelComponent(Component):
    """A centred local fit.

    Its error is that of a univariate fit to the spline pilot's partial residuals
    (`surface`), plus the errors of the pilot's other terms and of the centring.
    """

    design: Design  # with the partial residuals as its response, for plots
    surface: LevelFit
    estimate: Curve | SmoothCurve
    offset: float
    pilot: SplinePilot
    axis: int
    moving: Moving | None = None

    def __post_init__(self) -> None:
        self.whole = self.pilot.design

    @property
    def surfaces(self) -> list[LevelFit]:
        return [self.surface]

    @property
    def losses(self) -> list[Loss]:
        return [self.pilot.loss]

    @property
    def corrected(self) -> list[Loss]:
        return self.losses * self.pilot.corrected

    def term_at(self, points: Points, derivative: EvaluationRequest, exact: bool) -> Array:
        found = self.estimate.at(points.x, derivative.order, exact)
        return found if derivative.order else found - self.offset

    @cached_property
    def _local(self) -> LocalInfluence:
        local, design = self.surface.exact_influence[0], self.pilot.design
        if not design.effects:
            return local
        restored = leverage_correction(design, self.pilot.loss)[local.rows]
        return replace(local, fitted=fitted_share(design, self.pilot.corrected), restored=restored)

    @cached_property
    def _pointwise(self) -> LocalInfluence:
        if not self.surface.smooths or self.pilot.corrected:
            return self._local
        splines = len(self.pilot.params) / self.design.n
        dependent = self.surface.setting.dependent
        return OneStepInfluence.of(self._local, self.surface.smooths[0], dependent, splines)

    @property
    def pointwise_cells(self) -> list[LocalInfluence]:
        return [self._pointwise]

    @cached_property
    def _absorbed(self) -> Absorbed:
        pilot, rows = self.pilot, panel_scores([self._local], np.arange(self.design.n))
        first = pilot.owners == self.axis
        first[0] = True
        order = np.argsort(~first, kind="stable")
        problem = problem_of(pilot.design, pilot.solution.problem.dense()[:, order])
        corrected = pilot.solution.within if pilot.corrected else None
        if corrected:
            corrected = replace(corrected, coefficients=corrected.coefficients.take(order))
        return Absorbed.of(problem, int(first.sum()), rows, corrected)

    def term_influence(self, points: Points, derivative: EvaluationRequest) -> Influence:
        local = self._pointwise if derivative.pointwise else self._local
        pilot, count = self.pilot, len(points.x)
        others = pilot.owners != self.axis

        def at(x: Array) -> Influence:
            found = local.influence(x, derivative)
            if pilot.design.effects:
                return found + self._absorbed.added(local, x, derivative)
            leak = pilot.smoothed_errors.mapped(
                (local.smooth(pilot.columns, x, derivative) * others).__matmul__
            )
            return found - noise(leak)

        if derivative.order:
            return at(points.x)
        over = local.curve.coarse_bins
        mean = (over.sample.w / over.sample.w.sum())[None] @ at(over.points).linearised()
        # The component has mean zero in the population, but is centred in the sample.
        centring = sampled_mean(pilot.part(self.axis), self.design.w)
        mean += noise(InfluenceTerm(centring, np.ones((1, 1))))
        return at(points.x) - mean.repeated(count)

    def columns(self) -> Columns:
        return Columns(self.pilot.solution.problem.dense(), self.pilot.owners == self.axis)

    def own_columns(self, points: Points) -> Array:
        return self.pilot.splines.basis(self.axis, points.x[:, 0])

    @property
    def whole_errors(self) -> LinearErrors:
        return self.pilot.linear_errors


@dataclass(eq=False)
class KernelFit(ResponseCurve):
    """A constant, the components and the linear terms. Its errors are the spline pilot's."""

    design: Design
    components: list[KernelComponent]
    constant: float
    method: str
    many = False
    additive = True

    @classmethod
    def fit(
        cls, setting: SmoothingProblem, loss: Loss, given: Array | None, method: str
    ) -> KernelFit:
        design, d = setting.design, len(setting.design.names)
        pilot = SplinePilot.fit(design, loss)
        net = pilot.net
        y, parts = net - np.median(net), np.array([pilot.part(a) for a in range(d)])

        def univariate(a: int) -> LevelFit:
            rest = y - parts.sum(axis=0) + parts[a]
            rest -= weighted_quantiles(rest, design.w, [0.5])[0]
            own = replace(setting, design=part_of(design, [a], rest))
            return LevelFit(own, loss, *own.fit(loss, None if given is None else given[None, [a]]))

        surfaces = side_by_side([partial(univariate, a) for a in range(d)], 50.0 * design.x.size)
        h = np.array([surface.h[0, 0] for surface in surfaces])
        problem = additive.Problem(design.x, y, design.w, loss, setting.smoother, h)
        smooths = [smooth for surface in surfaces for smooth in surface.smooths]
        curves: Sequence[Curve | SmoothCurve]
        if method == "average":
            curves = additive.average_estimator(problem)
        elif method == "backfit":
            curves = additive.refit(problem, parts, _MOST_SWEEPS, smooths)
        else:
            curves = smooths or additive.refit(problem, parts, 1)
        for row, curve, surface in zip(parts, curves, surfaces, strict=True):
            (sample,) = surface.setting.samples
            row[sample.rows] = curve.at(sample.x.T)
        offsets = np.average(parts, axis=1, weights=design.w)
        parts -= offsets[:, None]
        rest = net - parts.sum(axis=0)
        constant = float(LinearFit(np.ones((design.n, 1)), design.w, loss).coefficients(rest)[0])
        shown = [part_of(design, [a], rest - constant + parts[a]) for a in range(d)]
        components = [
            KernelComponent(shown[a], surfaces[a], curves[a], float(offsets[a]), pilot, a)
            for a in range(d)
        ]
        return cls(design, components, constant, method)

    @property
    def names(self) -> list[str]:
        return self.design.names

    def component(self, k: int) -> KernelComponent:
        """With the controls that move with its variable."""
        moving = Moving.of(self.pilot.controls, k)
        return replace(self.components[k], moving=moving) if moving else self.components[k]

    @property
    def pilot(self) -> SplinePilot:
        return self.components[0].pilot

    @property
    def surfaces(self) -> list[LevelFit]:
        return [component.surface for component in self.components]

    @property
    def losses(self) -> list[Loss]:
        return [self.pilot.loss]

    @property
    def corrected(self) -> list[Loss]:
        return self.losses * self.pilot.corrected

    @cached_property
    def dependence(self) -> Dependence:
        def scores() -> list[Array]:
            return [self.pilot.solution.scores.scores, ranks(self.pilot.solution.residuals)]

        return dependence_of(self.design.n, self.design.groups, self.setting.serial, scores)

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        def part(a: int) -> Array:
            own = replace(points, x=points.x[:, a : a + 1], z=None)
            return self.components[a].at(own, derivative, exact)

        linear = self.pilot.controls.at(points, derivative)
        if derivative.order:
            return np.where(points.complete, part(derivative.axis) + linear, np.nan)
        return self.constant + linear + np.sum(list(map(part, range(len(self.components)))), axis=0)

    def _of_pilot(self, points: Points, derivative: EvaluationRequest = LEVEL) -> Influence:
        """The splines and the controls that are given, at the average effect."""
        pilot = self.pilot
        z = np.zeros((len(points.x), self.design.z.shape[1])) if points.z is None else points.z
        matrix = pilot.splines.design(points.x, z).toarray()
        return Influence.of(matrix @ pilot.params, pilot.errors.mapped(matrix.__matmul__))

    def influence(
        self, level: int, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> Influence:
        if derivative.order:
            return self._of_slope(points, derivative)
        pilot, found = self.pilot, self._of_pilot(points)
        if pilot.solution.within and points.levels:
            effects = pilot.solution.within.of_effects(points.levels)
            found += effects.centred_at(pilot.controls.effects_at(points))
        return found + pilot.controls.sampling(points)

    def _of_slope(self, points: Points, derivative: EvaluationRequest) -> Influence:
        own = Points.bare(points.x[:, [derivative.axis]], 0)
        found = self.components[derivative.axis].influence(0, own, derivative._replace(axis=0))
        z = self.design.controls_at(points, derivative.axis, derivative.order)
        if z is None:
            return found
        return found + z @ Influence.of(self.pilot.controls.beta, self.linear_errors(0).dense)

    def beyond(self, points: Points) -> Array:
        along = [Points.bare(column[:, None], 0) for column in points.x.T]
        return np.any([s.beyond(own) for s, own in zip(self.surfaces, along, strict=True)], axis=0)

    def thin(self, points: Points) -> Array:
        return np.any([c.thin(points.x[:, [a]]) for a, c in enumerate(self.curves)], axis=0)

    def controls(self, level: int) -> Controls:
        return self.pilot.controls

    def supports(self, points: Points) -> Array:
        out = points.complete
        for a, curve in enumerate(self.curves):
            out[out] = supported(curve, points.x[out, a : a + 1])
        return out

    def linear_errors(self, level: int) -> LinearErrors:
        return self.pilot.linear_errors

    def curve_mean(self, level: int, mixture: LinearFunctional) -> Influence:
        """In a slope or a difference, only the components that move count."""
        if mixture.derivative.order:
            axes = np.array([mixture.derivative.axis])
        elif mixture.cancels:
            axes = np.flatnonzero((mixture.sides[0].x != mixture.sides[1].x).any(axis=0))
        else:
            return mixture.of(self._of_pilot)
        moved = [self.components[a].mean(level, mixture.along(int(a))) for a in axes]
        return total([Influence.of(np.zeros(1)), *moved])
