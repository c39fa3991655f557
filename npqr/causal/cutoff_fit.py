"""One level's fits on both sides of a cutoff: their bandwidths, controls and influence."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import factorial

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.exact_fit import LinearFit, independent_columns
from ..core.losses import Quantile
from ..core.sample import effective_size
from ..core.smoother import Smoother
from ..data.design import Points
from ..inference.dependence import Dependence
from ..inference.errors import SamplingDistribution
from ..inference.influence import Influence
from ..inference.request import EvaluationRequest, LocalFitSpec
from ..local.curve import Curve
from ..local.influence import LocalInfluence
from ..local.level import LevelFit, SmoothingProblem
from ..local.partial_errors import Window
from .plug_in import PlugIn, reference_bandwidth

OUTSIDE = 1e-6  # the weight that marks a row as outside a window
_ROWS_PER_CONTROL = 5  # effective ones, below which a window cannot fit its own coefficients


def window_at(surface: LevelFit, cutoff: float, h: float) -> Window | None:
    """The window at the cutoff, if it has rows enough to fit the controls' coefficients."""
    design, smoother = surface.setting.design, surface.setting.smoother
    if design.effects or not design.control_names:
        return None
    x = design.x - cutoff
    weights = np.maximum(smoother.kernel(x[:, 0] / h) / smoother.kernel.peak, OUTSIDE)
    size = effective_size(weights * design.w) * 2 * surface.loss.tail
    if size < _ROWS_PER_CONTROL * len(design.control_names):
        return None
    inside = weights > OUTSIDE
    x = x[inside]
    powers = (x / np.ptp(x)) ** np.arange(smoother.degree + 1)
    return Window(weights, inside, np.hstack([powers * (x < 0), powers * (x >= 0)]))


def with_local_controls(surface: LevelFit, cutoff: float, h: float) -> LevelFit:
    """With the coefficients that hold at the cutoff; those from far away may add noise there.

    This is the fit of Calonico, Cattaneo, Farrell and Titiunik (2019). A control that does not
    vary in the window keeps the coefficient that it has.
    """
    if (window := window_at(surface, cutoff, h)) is None:
        return surface
    design = surface.setting.design
    z = design.z[window.inside]
    w = (window.weights * design.w)[window.inside]
    columns = np.hstack([window.polynomials, z - z[0]])
    keep = independent_columns(columns * np.sqrt(w)[:, None])
    rest = design.y[window.inside] - z @ surface.beta
    change = np.zeros(columns.shape[1])
    change[keep] = LinearFit(columns[:, keep], w, surface.loss).coefficients(rest - np.median(rest))
    return replace(surface, beta=surface.beta + change[-z.shape[1] :])


def _far_outliers(curve: Curve, inside: Array) -> Array:
    """What to take from residuals outside the window that dwarf all those in it."""
    sizes = np.abs(curve.left_out)
    usual = max(sizes[inside].max(initial=0), np.quantile(sizes, 0.99))
    wild = (sizes > _constants.FAR_OUTLIER * usual) & (usual > 0)
    return np.where(wild, curve.left_out - np.sign(curve.left_out) * usual, 0.0)


def _inside(curve: Curve, cutoff: float, h: float) -> Array:
    return np.abs(curve.sample.x[0] - cutoff) < h * min(curve.smoother.kernel.reach, 4)


def _less(setting: SmoothingProblem, excess: Array) -> SmoothingProblem:
    return replace(setting, design=replace(setting.design, y=setting.design.y - excess))


def without_far_outliers(surface: LevelFit, cutoff: float, h: float) -> LevelFit:
    """With gross outliers that have no kernel weight pulled in.

    The noise at the cutoff borrows its shape from the whole side, which one of them would set.
    """
    if surface.loss.bounded_score:
        return surface
    excess = np.zeros(surface.setting.design.n)
    for curve in surface.curves:
        inside = _inside(curve, cutoff, h)
        if _far_outliers(curve, inside).any():  # they drag a mean along, but not a median
            excess[curve.sample.rows] = _far_outliers(replace(curve, loss=Quantile(0.5)), inside)
    return replace(surface, setting=_less(surface.setting, excess)) if excess.any() else surface


def with_guarded_effects(surface: LevelFit, cutoff: float, h: float) -> LevelFit:
    """With the effects fitted again, once gross outliers that have no kernel weight are pulled in.

    Effects are fitted on all rows, so an outlier reaches the window through its level's others.
    """
    setting = surface.setting
    if not setting.design.effects or without_far_outliers(surface, cutoff, h) is surface:
        return surface
    given = None if setting.chosen else surface.h
    median = LevelFit(setting, Quantile(0.5), *setting.fit(Quantile(0.5), given))
    excess = np.zeros(setting.design.n)
    for curve in median.curves:
        excess[curve.sample.rows] = _far_outliers(curve, _inside(curve, cutoff, h))
    return LevelFit(setting, surface.loss, *_less(setting, excess).fit(surface.loss, given))


@dataclass(frozen=True, eq=False)
class CutoffFit(PlugIn):
    """One level's fits at the cutoff. Its surface gives the noise and the controls."""

    surface: LevelFit
    cutoff: float
    dependence: Dependence

    @property
    def _point(self) -> Array:
        return np.array([[self.cutoff]])

    def _plan(self, degree: int, order: int, h: float, share: float = 1.0) -> LocalFitSpec:
        smoother = Smoother(self.surface.setting.smoother.kernel, degree)
        return LocalFitSpec(share, smoother, np.array([h]), order)

    def _bias(self, cell: LocalInfluence, plan: LocalFitSpec, window: float) -> LocalFitSpec:
        """A fit's leading bias: its fit to the next power, times that power's coefficient."""
        power, x = plan.smoother.degree + 1, cell.working.bins.sample.x[0]
        fitted = cell.weights(self._point, [plan])[0] @ (x - self.cutoff) ** power
        return self._plan(power, power, window, fitted / factorial(power))

    def _jump(self, plans: list[LocalFitSpec]) -> tuple[float, float]:
        """Its estimate and variance, on the scale of a response without ties."""
        below, above = (
            cell.blend(self._point, [plan])
            for cell, plan in zip(self.surface.exact_influence, plans, strict=True)
        )
        errors = SamplingDistribution(above - below, self.dependence)
        return errors.centre[0], np.nan_to_num(errors.se[0]) ** 2

    @property
    def smoother(self) -> Smoother:
        return self.surface.setting.smoother

    @property
    def reference(self) -> float:
        design = self.surface.setting.design
        return reference_bandwidth(design.x[:, 0], design.w, self.smoother)

    @cached_property
    def distances(self) -> list[Array]:
        return [np.unique(np.abs(c.sample.x[0] - self.cutoff)) for c in self.surface.curves]

    def with_rows(self, h: float, degree: int, side: int) -> float:
        smoother, working = (
            Smoother(self.smoother.kernel, degree),
            self.surface.exact_influence[side].working,
        )
        return working.widened(self._point, smoother, h=np.array([h]))[0, 0]

    def moments(
        self, degree: int, order: int, c: float, window: float
    ) -> tuple[float, float, float]:
        plan = self._plan(degree, order, c)
        bias, bias_variance = self._jump(
            [self._bias(s, plan, window) for s in self.surface.exact_influence]
        )
        return self._jump([plan] * 2)[1], bias**2, bias_variance

    def influence(self, h: float, window: float | None) -> Influence:
        """That of the jump at bandwidth h; less its bias, if that has a `window`."""
        plan, sides = self._plan(self.surface.setting.smoother.degree, 0, h), []
        for k, cell in enumerate(self.surface.exact_influence):
            if window is None:
                plans = [plan]
            elif window == h:
                plans = [self._plan(plan.smoother.degree + 1, 0, h)]
            else:
                bias = self._bias(cell, plan, window)
                plans = [plan, bias._replace(share=-bias.share)]
            points = Points.bare(self._point, k)
            sides.append(
                self.surface.influence(points, EvaluationRequest(averaged=True, plans=tuple(plans)))
            )
        return (sides[1] - sides[0]).alone()
