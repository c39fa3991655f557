"""A quantile curve with a bandwidth for each point. It has no influence."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array
from ..data.design import Design, Points
from ..inference.local import LEVEL, Derivative
from ..inference.noise import estimate_noise
from ..inference.supremum import in_batches
from ..smoothing import propagation
from ..smoothing.adaptive import AdaptiveCurve, default_ladder, without_swings
from ..smoothing.curve import EXACT_POINTS, Curve, too_thin
from ..smoothing.lattice import at_distinct, on_lattice
from ..smoothing.local import Smoother
from ..smoothing.losses import Loss
from ..smoothing.sample import Sample


def narrow_pilot(sample: Sample, loss: Loss, smoother: Smoother) -> Curve:
    """A fit whose windows keep jumps and fast swings out of the noise's scale."""
    return Curve(sample, loss, smoother, default_ladder(sample, loss, smoother)[1])


def laplace_scale(pilot: Curve) -> Array:
    """At each row, that of asymmetric Laplace noise with the same density at the level."""
    q = pilot.loss.q
    return without_swings(pilot.sample, estimate_noise(pilot).sd) * np.sqrt(q * (1 - q))


def simulated_critical_values(
    pilot: Curve, ladder: Array, tuning: Tuning, rng: np.random.Generator
) -> Array:
    flat = propagation.FlatModel.on(pilot.sample, pilot.loss, pilot.smoother, ladder, tuning.noise)
    if flat.fits[-1] is None:
        raise ValueError("Even the largest of the bandwidths holds too few rows; give larger ones.")
    excess = in_batches(flat.draw, tuning.reps, rng, 20.0 * len(ladder) * len(flat.design))
    return propagation.critical_values(excess, tuning.alpha, tuning.power)


@dataclass(frozen=True)
class Tuning:
    """How the critical values were simulated."""

    alpha: float = 0.25
    power: float = 0.5
    noise: str = "ald"
    reps: int = 1000


@dataclass(frozen=True, eq=False)
class Adaptive:
    design: Design
    curve: AdaptiveCurve
    tuning: Tuning | None  # None if the critical values were given
    many = False

    @property
    def losses(self) -> list[Loss]:
        return [self.curve.loss]

    def at(self, points: Points, derivative: Derivative = LEVEL, exact: bool = False) -> Array:
        curve, out, known = self.curve, np.full((1, len(points.x)), np.nan), points.complete
        column = curve.smoother.column(curve.sample.d, derivative.axis, derivative.order)
        evaluate = partial(curve.at, column=column)
        if known.sum() > EXACT_POINTS and not exact:
            out[0, known] = on_lattice(evaluate, points.x[known], curve.ladder[0] / 4)[:, 0]
        elif known.any():
            out[0, known] = at_distinct(evaluate, points.x[known])[:, 0]
        return out

    def bandwidths(self, points: Points) -> Array:
        out = np.full(points.x.shape, np.nan)
        if points.complete.any():
            out[points.complete] = at_distinct(self.curve.bandwidths, points.x[points.complete])
        return out

    def thin(self, points: Points) -> Array:
        curve, h = self.curve, self.bandwidths(points)
        return too_thin(curve.smoother, curve.sample.bins(4096), curve.loss, points.x, h)
