"""What a test found."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._types import Array, Grid, Region
from ..estimands.evaluation import OnGrid


class SearchOptions(NamedTuple):
    """Where a test looks, and how it simulates."""

    region: Region | None
    grid: Grid | None
    reps: int
    rng: np.random.Generator


class HypothesisText(NamedTuple):
    null: str
    alternative: str
    method: str


@dataclass(frozen=True, eq=False)
class Finding:
    """The departure from the null at each level and known point, and draws of its largest."""

    words: HypothesisText
    on: OnGrid
    departure: Array
    draws: Array
    shown: dict[str, Array] = field(default_factory=dict)  # beside the estimate, at the same points
