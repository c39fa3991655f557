"""What is asked of a curve: its value or a derivative, and for what use."""

from typing import NamedTuple

from .._types import Array
from ..core.smoother import Smoother


class LocalFitSpec(NamedTuple):
    """One of the fits whose blend is an estimate."""

    share: float
    smoother: Smoother
    h: Array  # before any widening
    column: int
    averaged: bool = False  # whether its values will be summed, each for its rows


class EvaluationRequest(NamedTuple):
    """Which derivative of a curve; the default is the curve itself.

    With a `window`, it is the top coefficient of a local fit at that bandwidth. That is an
    average of the derivative nearby, and needs no correction for bias. With `averaged`, the
    values will be summed into one number, which gets a plain standard error. With `plans`, the
    caller says how the curve is to be estimated.
    """

    axis: int = 0
    order: int = 0
    window: Array | None = None
    averaged: bool = False
    plans: tuple[LocalFitSpec, ...] = ()

    @property
    def pointwise(self) -> bool:
        """Whether it is wanted for its own sake, and not as part of a sum or of a test."""
        return self.window is None and not self.averaged and not self.plans


LEVEL = EvaluationRequest()
