"""The one routine that simulates suprema, and the critical values read from them."""

from collections.abc import Callable

import numpy as np

from .._threads import run
from .._types import Array

Sampler = Callable[[np.random.Generator, int], Array]

_TASK_WORK = 2e7


def in_batches(sampler: Sampler, reps: int, rng: np.random.Generator, work: float) -> Array:
    """Join the sampler's columns, drawn in batches with their own seeds.

    `work` is the row operations per draw; it alone decides the batches.
    """
    size = int(np.clip(_TASK_WORK / max(work, 1.0), 4, 250))
    sizes = [min(size, reps - start) for start in range(0, reps, size)]
    seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(len(sizes))
    tasks = [(np.random.default_rng(seed), n) for seed, n in zip(seeds, sizes, strict=True)]
    return np.concatenate(run(sampler, tasks, work * reps, "simulating"), axis=-1)


def suprema(sampler: Sampler, reps: int, rng: np.random.Generator, work: float) -> Array:
    """Draws of the largest value of a process (row 0) and of its negative (row 1)."""

    def extremes(generator: np.random.Generator, count: int) -> Array:
        draws = sampler(generator, count)
        return np.array([draws.max(axis=0), -draws.min(axis=0)])

    return in_batches(extremes, reps, rng, work)


def upper_quantile(draws: Array, alpha: float) -> float:
    """The value that a statistic must exceed for its simulated p-value to be at most alpha."""
    allowed = int(np.floor(alpha * (len(draws) + 1) + 1e-9))
    return float(np.sort(draws)[-allowed]) if allowed else np.inf
