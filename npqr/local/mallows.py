"""Mallows' (1973) criterion for the bandwidth of a local polynomial."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _constants
from .._types import Array
from ..core.losses import Loss, Mean
from ..core.sample import Sample
from ..core.smoother import Smoother


@dataclass(frozen=True, eq=False)
class Mallows:
    """An estimate of a smooth's standardised error, over the central bins j of a working response:

        C(h) = sum_j a_j ((y_j - m_h(x_j))**2 + penalty * l_jj(h) v_j).

    Here v_j is the variance of y_j, l_jj its weight in its own fit, and a_j the bin's weight over
    the square of the noise's scale.
    """

    working: Sample  # a row per bin
    inside: Array  # the central bins
    variance: Array
    importance: Array
    precision: Array | float  # the factor by which the working weights exceed the bins' own

    @classmethod
    def of(
        cls,
        working: Sample,
        inside: Array,
        variance: Array,
        importance: Array,
        precision: Array | float = 1.0,
    ) -> Mallows:
        """The arrays are given for all bins."""
        variance, importance = variance[inside], importance[inside]
        importance = importance / max(np.mean(importance * variance), 1e-300)
        precision = np.broadcast_to(precision, working.n)[inside]
        return cls(working, inside, variance, importance, precision)

    def risk(self, loss: Loss, smoother: Smoother, points: Array, h: Array) -> float:
        """C(h), given the central bins' points; infinite if most windows hold too few rows."""
        fit, leverage = smoother.fit(self.working, Mean(0.5), points, h)
        fewest = 0.5 * loss.rows_needed(smoother.coefficients(self.working.d))
        if np.mean(leverage * self.precision > 1.3 / fewest) > 0.5:
            return np.inf
        response, weights = self.working.y[self.inside], self.working.w[self.inside]
        optimism = _constants.BANDWIDTH_PENALTY * leverage * weights * self.variance
        return float(self.importance @ ((response - fit[:, 0]) ** 2 + optimism))
