"""Stochastic dominance, from the gap between two distribution functions."""

import numpy as np

from .._types import Array
from ..inference.errors import Errors
from ..inference.supremum import in_batches


def both_ways(
    errors: Errors, count: float, reps: int, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """The gap and draws of its largest value; then the same for its negative.

    Draws are centred on the estimate where that is clearly negative, so such places cost no
    power (Donald and Hsu, 2016). `count` is the number of independent units.
    """
    gap, (sampler, work) = errors.centre, errors.sampler(rng)
    se = np.nan_to_num(errors.limit(2.0) - gap) / 2  # with its own uncertainty
    gaps = np.array([gap, -gap]) * (np.abs(gap) > 1e-12 * np.abs(se).max())
    centres = gaps * (gaps < -np.sqrt(2 * np.log(np.log(max(count, 16)))) * se)

    def largest(generator: np.random.Generator, size: int) -> Array:
        draws = se[:, None] * sampler(generator, size)
        return (np.array([draws, -draws]) + centres[:, :, None]).max(axis=1).clip(0)

    return list(zip(gaps, in_batches(largest, reps, rng, work), strict=True))
