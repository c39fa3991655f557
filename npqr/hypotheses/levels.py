"""One test from several that rest on the same rows."""

from collections.abc import Iterator
from copy import deepcopy

import numpy as np

from .._types import Array


def coupled(rng: np.random.Generator, count: int) -> Iterator[np.random.Generator]:
    """Generators that give the same numbers, so that the tests' draws go together as they do."""
    return iter([*(deepcopy(rng) for _ in range(count - 1)), rng])


def balanced(statistics: list[Array], draws: list[Array]) -> tuple[list[Array], Array]:
    """The statistics, each moved to the tests' average scale, and draws of the largest."""
    if len(draws) == 1:
        return statistics, draws[0]
    middles, sizes = np.mean(draws, axis=1), np.std(draws, axis=1)
    gains = sizes.mean() / np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1.0)

    def moved(values: list[Array]) -> list[Array]:
        return [
            middles.mean() + (v - m) * g for v, m, g in zip(values, middles, gains, strict=True)
        ]

    return moved(statistics), np.max(moved(draws), axis=0)


def pvalue(statistic: float, draws: Array) -> float:
    ties = 1e-10 * abs(statistic) + 1e-12  # a draw can repeat the sample's signs, or both be zero
    return float((1 + np.sum(draws >= statistic - ties)) / (1 + len(draws)))
