"""An estimand is a set of estimates with their influence. Everything that npqr reports is one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.losses import Loss
from ..core.sample import spread
from .dependence import Dependence
from .errors import SamplingDistribution
from .influence import Influence

_ROUNDING = 1e-8  # of the response's spread; the solvers stop about there


class Estimand(ABC):
    """Named numbers, such as coefficients or an effect, at each of some levels.

    A subclass says what they are in `coefficients`. Standard errors, intervals, corridors and
    tests all follow from that influence and the rows' `dependence`.
    """

    many: bool  # whether the levels were given as a sequence
    # Whether intervals follow the skew, steps and bias of the errors, or are symmetric.
    asymmetric = False

    @property
    @abstractmethod
    def losses(self) -> list[Loss]:
        """One per level."""

    @property
    @abstractmethod
    def quantity(self) -> str:
        """What is estimated, in words."""

    @property
    @abstractmethod
    def dependence(self) -> Dependence:
        """How the data's rows go together."""

    @property
    @abstractmethod
    def terms(self) -> list[str]:
        """The names of the numbers at one level."""

    @property
    @abstractmethod
    def coefficients(self) -> Influence:
        """The numbers, less any bias that can be estimated: all terms, level after level."""

    @property
    @abstractmethod
    def resolution(self) -> Array:
        """For each term, the size below which an estimate or an error is only rounding."""

    @property
    def params(self) -> Array:
        """The estimates as they are reported, in the order of `coefficients`."""
        return self.coefficients.estimate

    @property
    def denominator(self) -> Influence | None:
        """A number that may be near zero, and to which all the estimates are ratios."""
        return None

    @property
    def levels(self) -> list[float]:
        return [loss.q for loss in self.losses]

    @property
    def level_names(self) -> list[str]:
        return [loss.words for loss in self.losses]

    def places(self, level: int) -> Array:
        """Where one level's terms stand in `coefficients`."""
        return level * len(self.terms) + np.arange(len(self.terms))

    @cached_property
    def coefficient_errors(self) -> SamplingDistribution:
        least = 1e-7 * float(self.resolution.min()) if self.asymmetric else 0.0
        return SamplingDistribution(self.coefficients, self.dependence, least, self.denominator)


@dataclass(frozen=True, eq=False)
class Numbers(Estimand):
    """Estimates that another estimand found on its way."""

    influence: Influence
    reported: Array
    own_losses: list[Loss]
    many: bool
    words: str
    names: list[str]
    rows: Dependence
    rounding: Array
    divisor: Influence | None = None
    asymmetric = True

    @classmethod
    def corrected(cls, of: Estimand) -> Numbers:
        """An estimand, reported less its bias."""
        found = of.coefficients
        what = of.losses, of.many, of.quantity, of.terms
        return cls(found, found.estimate, *what, of.dependence, of.resolution, of.denominator)

    @property
    def losses(self) -> list[Loss]:
        return self.own_losses

    @property
    def quantity(self) -> str:
        return self.words

    @property
    def dependence(self) -> Dependence:
        return self.rows

    @property
    def terms(self) -> list[str]:
        return self.names

    @property
    def coefficients(self) -> Influence:
        return self.influence

    @property
    def params(self) -> Array:
        return self.reported

    @property
    def resolution(self) -> Array:
        return self.rounding

    @property
    def denominator(self) -> Influence | None:
        return self.divisor


def resolution_of(y: Array, sizes: Array | float = 1.0) -> Array:
    """Rounding error in the response, per unit of terms that have these sizes."""
    return np.atleast_1d(_ROUNDING * (spread(y) or 1.0) / np.where(sizes > 0, sizes, 1.0))
