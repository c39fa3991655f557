"""Stochastic dominance, from the gap between two distribution functions."""

import numpy as np

from .._types import Array
from ..inference.errors import Errors
from ..inference.supremum import in_batches

_LEAST_ERROR = 1 / 3  # beside the largest; a smaller one rests on too few rows to be trusted


def both_ways(
    errors: Errors, count: float, reps: int, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """The weighted gap and draws of its largest value; then the same for its negative.

    The weights favour the tails, where a gap is small but known well. Draws are centred on the
    estimate where that is clearly negative, so such places cost no power (Donald and Hsu, 2016).
    `count` is the number of independent units.
    """
    gap, (sampler, work) = errors.centre, errors.sampler(rng)
    se = np.nan_to_num(errors.limit(2.0) - gap) / 2  # with its own uncertainty
    weights = np.maximum(se / (se.max() or 1.0), _LEAST_ERROR) ** -0.5
    gap, se = weights * gap * (np.abs(gap) > 1e-12 * se.max()), weights * se
    gaps = np.array([gap, -gap])
    centres = gaps * (gaps < -np.sqrt(np.log(np.log(max(count, 16)))) * se)

    def largest(generator: np.random.Generator, size: int) -> Array:
        draws = se[:, None] * sampler(generator, size)
        return (np.array([draws, -draws]) + centres[:, :, None]).max(axis=1).clip(0)

    return list(zip(gaps, in_batches(largest, reps, rng, work), strict=True))
