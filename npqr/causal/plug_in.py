"""The bandwidths of a jump (Calonico, Cattaneo and Titiunik, 2014)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.sample import effective_size, spread
from ..core.smoother import Smoother
from ..inference.dependence import Dependence
from ..inference.errors import SamplingDistribution
from ..inference.influence import Influence
from .jumps import Running, TwoSided

_REGULARISED = 3.0  # variances of an estimated bias that are added to its square
_ROWS_PER_POWER = 10  # the fewest in a side's window


def reference_bandwidth(x: Array, w: Array, smoother: Smoother) -> float:
    """A bandwidth of the right order that does not look at the response."""
    rate = min(len(np.unique(x)), effective_size(w)) ** -0.2
    return float(2.78 * min(spread(x), x.std()) * rate * smoother.kernel.relative_width)


class PlugIn(ABC):
    """Fits on both sides of a cutoff, which can tell their own variance and bias."""

    @property
    @abstractmethod
    def smoother(self) -> Smoother: ...

    @property
    @abstractmethod
    def reference(self) -> float:
        """See `reference_bandwidth`."""

    @property
    @abstractmethod
    def distances(self) -> list[Array]:
        """Each side's distinct distances from the cutoff, in increasing order."""

    @abstractmethod
    def with_rows(self, h: float, degree: int, side: int) -> float:
        """h, or more if that side's window has too few rows."""

    @abstractmethod
    def moments(
        self, degree: int, order: int, c: float, window: float
    ) -> tuple[float, float, float]:
        """V, B**2 and var B, for the jump in a derivative; B from one degree more in `window`."""

    def limited(self, h: float, degree: int) -> float:
        """Wide enough on both sides for a fit of this degree, and no wider than the data."""
        width = self.smoother.kernel.relative_width
        h = min(h, width * max(d[-1] for d in self.distances))
        for side, distances in enumerate(self.distances):
            h = max(h, width * np.append(distances, 2 * distances[-1])[: degree + 3][-1])
            h = self.with_rows(h, degree, side)
        return h

    def bandwidths(self) -> Array:
        """That of the jump and that of its bias.

        Each of three steps minimises a fit's squared error, with a bias from the step before. For
        the derivative of order k, fitted with degree p at a bandwidth c, with variance V and bias
        B, that is ``c ((2 k + 1) V / (2 (p + 1 - k) (B**2 + 3 var B)))**(1 / (2 p + 3))``.
        """
        own, found, reference = self.smoother.degree, [np.inf], self.reference
        for degree in range(own + 2, own - 1, -1):
            order, window = degree * (degree > own), self.limited(found[-1], degree + 1)
            if min(map(len, self.distances)) < degree + 2:
                found.append(self.limited(np.inf, degree))
                continue
            c = self.limited(reference, degree)
            variance, squared, bias_variance = self.moments(degree, order, c, window)
            squared += _REGULARISED * bias_variance * (len(found) > 1)
            squared *= 1.0 if order else _constants.JUMP_BIAS_WEIGHT
            ratio = (2 * order + 1) * variance / (2 * (degree + 1 - order))
            best = c * (ratio / squared) ** (1 / (2 * degree + 3)) if squared else np.inf
            found.append(self.limited(best, degree))
        return np.array([found[-1], max(found[-2:])])


@dataclass(frozen=True, eq=False)
class MeanJumps(PlugIn):
    """The jumps in the means of some responses of like size, whose squared errors are summed."""

    data: Running
    responses: Array
    own_smoother: Smoother
    dependence: Dependence

    @property
    def smoother(self) -> Smoother:
        return self.own_smoother

    @property
    def reference(self) -> float:
        return reference_bandwidth(self.data.x, self.data.w, self.smoother)

    @cached_property
    def _by_row(self) -> list[Array]:
        x = self.data.x
        return [np.sort(np.abs(x[side])) for side in (x < 0, x >= 0)]

    @cached_property
    def distances(self) -> list[Array]:
        return list(map(np.unique, self._by_row))

    def with_rows(self, h: float, degree: int, side: int) -> float:
        farthest = self._by_row[side][: _ROWS_PER_POWER * (degree + 1)][-1]
        return max(h, farthest * self.smoother.kernel.relative_width)

    def _sums(self, fit: TwoSided, weights: Array) -> tuple[Array, float]:
        """The responses' weighted sums over the fit's rows, and their total variance."""
        found = Influence.of_rows(*fit.summed(weights, self.responses[fit.rows]))
        return found.estimate, float(
            np.nansum(SamplingDistribution(found, self.dependence).se ** 2)
        )

    def moments(
        self, degree: int, order: int, c: float, window: float
    ) -> tuple[float, float, float]:
        fit = TwoSided(self.data, self.smoother.kernel, c, degree)
        richer = TwoSided(self.data, self.smoother.kernel, window, degree + 1)
        weights = fit.jump(order)
        bias = None if weights is None else richer.bias_of(fit, weights)
        if weights is None or bias is None:  # the controls hide it, so the window must grow
            return 1.0, 0.0, 0.0
        biases, bias_variance = self._sums(richer, bias)
        return self._sums(fit, weights)[1], float(biases @ biases), bias_variance
