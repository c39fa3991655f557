"""A quantile curve with a bandwidth for each point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array
from ..core.lattice import at_distinct, on_lattice
from ..core.losses import Loss
from ..data.design import Design, Points
from ..estimands.curves import ResponseCurve
from ..inference.influence import Influence
from ..inference.request import LEVEL, EvaluationRequest, LocalFitSpec
from ..inference.supremum import in_batches
from ..linear.controls import Controls, LinearErrors
from ..linear.functional import LinearFunctional
from ..local.curve import EXACT_POINTS, Curve, too_thin
from ..local.influence import corrected
from ..local.level import LevelFit, SmoothingProblem
from ..local.noise import estimate_noise
from ..local.scale import PositiveSmoother
from . import propagation
from .windows import AdaptiveCurve, default_ladder, without_swings


def narrow_pilot(setting: SmoothingProblem, loss: Loss, linear: Sequence[Array] = ()) -> LevelFit:
    """A fit whose windows keep jumps and fast swings out of the noise's scale.

    `linear` holds any controls' coefficients, any effects, and a short panel's correction.
    """
    h = default_ladder(setting.samples[0], loss, setting.smoother)[1:2]
    beta, effects, correction = linear or np.zeros((3, 0))
    return LevelFit(setting, loss, h, beta, effects, correction=correction)


def laplace_scale(pilot: Curve, fitted: float) -> Array:
    """At each row, that of asymmetric Laplace noise with the same density at the level.

    Unequal weights inflate a window's excess loss by their own weighted mean. `fitted` is the
    number of coefficients and effects per row.
    """
    q, sample = pilot.loss.q, pilot.sample
    noise = estimate_noise(pilot, fitted)
    scale = without_swings(sample, noise.sd) * np.sqrt(q * (1 - q))
    return scale * PositiveSmoother.on(sample)(sample.w)[0] if np.ptp(sample.w) else scale


def simulated_critical_values(
    pilot: Curve, ladder: Array, tuning: Tuning, rng: np.random.Generator
) -> Array:
    flat = propagation.FlatModel.on(pilot.sample, pilot.loss, pilot.smoother, ladder, tuning.noise)
    if flat.fits[-1] is None:
        raise ValueError("Even the largest of the bandwidths holds too few rows; give larger ones.")
    excess = in_batches(flat.draw, tuning.reps, rng, 4.0 * len(ladder) * len(flat.design))
    return propagation.critical_values(excess, tuning.alpha, tuning.power)


@dataclass(frozen=True)
class Tuning:
    """How the critical values were simulated."""

    alpha: float = 0.25
    power: float = 0.5
    noise: str = "ald"
    reps: int = 1000


@dataclass(eq=False)
class Adaptive(ResponseCurve):
    """Its `pilot` holds the linear part, and gives the noise."""

    design: Design
    pilot: LevelFit
    curve: AdaptiveCurve
    tuning: Tuning | None  # None if the critical values were given
    many = False

    @property
    def surfaces(self) -> list[LevelFit]:
        return [self.pilot]

    @property
    def losses(self) -> list[Loss]:
        return [self.curve.loss]

    def controls(self, level: int) -> Controls:
        return self.pilot.controls

    def linear_errors(self, level: int) -> LinearErrors:
        return self.pilot.linear_errors

    def _in_own_windows(self, points: Points, derivative: EvaluationRequest) -> Influence:
        """That of a fit one degree higher, in each point's own window."""
        smoother = corrected(self.curve.smoother, derivative.order)
        column = smoother.column(self.curve.sample.d, derivative.axis, derivative.order)
        plan = LocalFitSpec(1.0, smoother, self.bandwidths(points), column)
        return self.pilot.influence(points, derivative._replace(plans=(plan,)))

    def influence(
        self, level: int, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> Influence:
        found = self._in_own_windows(points, derivative)
        if derivative.order or not self.design.adjusted:
            return found
        return found + self.pilot.controls.sampling(points)

    def curve_mean(self, level: int, mixture: LinearFunctional) -> Influence:
        return mixture.of(self._in_own_windows)

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        curve, out, known = self.curve, np.full((1, len(points.x)), np.nan), points.complete
        column = curve.smoother.column(curve.sample.d, derivative.axis, derivative.order)
        evaluate = partial(curve.at, column=column)
        if known.sum() > EXACT_POINTS and not exact:
            out[0, known] = on_lattice(evaluate, points.x[known], curve.ladder[0] / 4)[:, 0]
        elif known.any():
            out[0, known] = at_distinct(evaluate, points.x[known])[:, 0]
        return out + self.pilot.controls.at(points, derivative)

    def bandwidths(self, points: Points) -> Array:
        out = np.full(points.x.shape, np.nan)
        if points.complete.any():
            out[points.complete] = at_distinct(self.curve.bandwidths, points.x[points.complete])
        return out

    def thin(self, points: Points) -> Array:
        curve, h = self.curve, self.bandwidths(points)
        return too_thin(curve.smoother, curve.sample.bins(4096), curve.loss, points.x, h)
