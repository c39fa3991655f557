"""Bands and supremum tests for any estimates, laid out as levels by points."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._types import Array
from .errors import SamplingDistribution
from .supremum import upper_quantile

SIDES = ("two-sided", "lower", "upper")


def rounded(values: Array, resolution: Array | float) -> Array:
    """With zero for what is only rounding error."""
    return np.where(np.abs(values) <= resolution, 0.0, values)


def nested(
    estimate: Array, outer: tuple[Array, Array], inner: tuple[Array, Array]
) -> dict[str, Array]:
    """Simultaneous and pointwise limits, stretched so that each holds what lies inside it."""
    lower, upper = np.minimum(inner[0], estimate), np.maximum(inner[1], estimate)
    return {
        "estimate": estimate,
        "lower": np.minimum(outer[0], lower),
        "upper": np.maximum(outer[1], upper),
        "pointwise_lower": lower,
        "pointwise_upper": upper,
    }


@dataclass(frozen=True, eq=False)
class Band:
    """An estimate, and the errors of the less biased one that its limits are built on."""

    estimate: Array
    errors: SamplingDistribution
    ordered: bool = False  # whether the truth rises with the level
    resolution: float = 0.0  # a limit no larger is zero

    def _shaped(self, values: Array) -> Array:
        return values.reshape(self.estimate.shape)

    def limits(self, z: float, side: str) -> tuple[Array, Array]:
        lower = self.errors.limit(-np.inf if side == "upper" else -z)
        upper = self.errors.limit(np.inf if side == "lower" else z)
        return rounded(self._shaped(lower), self.resolution), rounded(
            self._shaped(upper), self.resolution
        )

    def pointwise(self, alpha: float, side: str = "two-sided") -> tuple[Array, Array]:
        lower, upper = self.limits(-ndtri(alpha / 2 if side == "two-sided" else alpha), side)
        return np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)

    def simultaneous(self, draws: Array, alpha: float, side: str) -> tuple[dict[str, Array], float]:
        """The limits by name, and the critical value, from draws of the supremum."""
        critical = upper_quantile(draws, alpha)
        lower, upper = self.limits(critical, side)
        if self.ordered:  # a level's lower limit holds for all above it, which can only narrow
            lower = np.fmax.accumulate(lower)
            upper = np.fmin.accumulate(upper[::-1])[::-1]
        return nested(self.estimate, (lower, upper), self.pointwise(alpha, side)), critical

    def departure(self, curve: Array | float = 0.0) -> Array:
        """The critical value at which the band first holds a curve; positive if that is below."""
        curve = np.broadcast_to(curve, self.estimate.shape)
        held = (curve - self._shaped(self.errors.centre)) * (curve - self.estimate) <= 0
        return np.where(held, 0.0, self._shaped(self.errors.departure(curve.ravel())))


def one_sided_draws(
    errors: SamplingDistribution, violations: Array, n: int, reps: int, rng: np.random.Generator
) -> Array:
    """Draws of the largest error in one direction, over the contact set.

    Points at which an inequality clearly holds cannot give its largest violation, so
    they are left out (Linton, Song and Whang, 2010), and cost no power.
    """
    contact = violations.ravel() >= min(-np.sqrt(np.log(n) + 2), violations.max())
    return errors.suprema(reps, rng, 1, contact)
