"""Stochastic dominance, from the gap between two distribution functions."""

from collections.abc import Iterable

import numpy as np

from .. import _constants
from .._types import Array
from ..inference.dependence import Dependence, Sketches
from ..inference.errors import SamplingDistribution
from ..inference.influence import Influence
from ..inference.supremum import in_batches, normal_sampler


def both_ways(
    gaps: Iterable[Influence], dependence: Dependence, reps: int, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """The weighted gap and draws of its largest value; then the same for its negative.

    The gap D(t) is weighted by ``max(se(t) / max se, floor)**-0.5``, which favours the tails,
    where a gap is small but known well. Draws are centred on the estimate where
    ``D(t) < -sqrt(log log n) se(t)``, so such places cost no power (Donald and Hsu, 2016).
    """
    sketches = Sketches(dependence, rng)
    pieces = []
    for piece in gaps:  # each is dropped in turn, with its rows' influence
        errors = SamplingDistribution(piece, dependence)
        reach = np.nan_to_num(errors.limit(2.0) - errors.centre, posinf=0)  # with its own doubt
        pieces.append((errors.centre * ~errors.unbounded, reach / 2, errors.factor(sketches)))
    gap, se, factor = map(np.concatenate, zip(*pieces, strict=True))
    sampler, work = normal_sampler(factor)
    weights = np.maximum(se / (se.max() or 1.0), _constants.LEAST_GAP_ERROR) ** -0.5
    gap = weights * gap * (np.abs(gap) > 1e-12 * se.max())
    se = weights * se
    signed = np.array([gap, -gap])
    centres = signed * (signed < -np.sqrt(np.log(np.log(max(dependence.count, 16)))) * se)

    def largest(generator: np.random.Generator, size: int) -> Array:
        draws = se[:, None] * sampler(generator, size)
        return (np.array([draws, -draws]) + centres[:, :, None]).max(axis=1).clip(0)

    return list(zip(signed, in_batches(largest, reps, rng, work), strict=True))
