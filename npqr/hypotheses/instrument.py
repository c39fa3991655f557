"""Whether an instrument can be valid (Kitagawa, 2015)."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..causal.compliers import Compliers
from ..inference.dependence import Dependence
from ..inference.errors import SamplingDistribution
from ..inference.influence import Influence

_MOST_STRETCHES = 16  # into which each treatment's outcomes are cut
_FEWEST_ROWS = 30  # in one of them


class Violations(NamedTuple):
    """For each interval of outcomes under each treatment, how far its mass is below zero."""

    status: Array
    low: Array
    high: Array
    mass: Influence
    size: Array  # on the normal scale


def _intervals(law: Compliers, sign: float) -> tuple[Array, Array, Influence]:
    """The ends of every union of neighbouring stretches, and the compliers' mass in it."""
    count = int(np.clip(len(law.y) // _FEWEST_ROWS, 1, _MOST_STRETCHES))
    tops = np.unique(np.quantile(law.y, np.arange(1, count + 1) / count, method="inverted_cdf"))
    values = np.unique(law.y)
    bottoms = values[np.r_[0, np.searchsorted(values, tops[:-1], side="right")]]

    def stretches(y: Array, d: Array) -> Array:
        return 1.0 * ((d == law.status)[:, None] & (bottoms <= y[:, None]) & (y[:, None] <= tops))

    first, last = np.triu_indices(len(tops))
    places = np.arange(len(tops))
    unions = sign * ((first[:, None] <= places) & (places <= last[:, None]))
    return bottoms[first], tops[last], unions @ Influence.of_rows(*law.effect.on(stretches))


def violations(
    laws: list[Compliers], dependence: Dependence
) -> tuple[Violations, SamplingDistribution]:
    """If the instrument is valid, it only moves people one way, and so for every interval B

        Delta P(Y in B, D = 1) >= 0    and    Delta P(Y in B, D = 0) <= 0,

    where Delta is the effect of being encouraged. Those are the compliers' masses.
    """
    encourages = np.sign(laws[0].effect.first_stage.estimate[0])
    found = [_intervals(law, encourages * (1 if law.status else -1)) for law in laws]
    lows, highs, masses = zip(*found, strict=True)
    status = np.repeat([law.status for law in laws], list(map(len, lows)))
    mass = Influence.stack(masses)
    errors = SamplingDistribution(mass, dependence)
    size = np.where(errors.identified, -errors.departure(), -np.inf)
    return Violations(status, np.concatenate(lows), np.concatenate(highs), mass, size), errors
