"""Linear combinations of a few estimates, and Wald's test of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from .._types import Array
from .joint import Asymmetric, Joint

_LEAST_EIGENVALUE = 1e-10


@dataclass(frozen=True, eq=False)
class Restrictions:
    """``R b = r``."""

    joint: Joint
    matrix: Array
    values: Array

    @cached_property
    def combined(self) -> Joint:
        """The law of ``R b - r``."""
        return self.joint.combined(self.matrix).less(self.values)

    @property
    def estimate(self) -> Array:
        return self.matrix @ self.joint.estimate

    def limits(self, z: float) -> Array:
        """Those of ``R b`` at a critical value on the normal scale, in two columns."""
        return np.column_stack(self.combined.limits(z)) + self.values[:, None]

    def wald(self) -> tuple[float, int, float | None]:
        """``(R b - r)' (R V R')^- (R b - r)``, the rank of R, and the errors' freedom if any."""
        combined = self.combined
        scales = np.abs(self.matrix).max(axis=1, keepdims=True)
        matrix, values = self.matrix / scales, self.values / scales[:, 0]
        rank = int(np.linalg.matrix_rank(matrix))
        solved = matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0]
        if not np.allclose(solved, values, rtol=0, atol=1e-8 * np.abs(values).max()):
            raise ValueError("The constraints contradict each other.")
        asymmetric = isinstance(self.joint, Asymmetric)
        t = combined.departure if asymmetric else combined.t
        variances, vectors = np.linalg.eigh(combined.correlation)
        if np.isnan(t).any() or variances[-rank] < _LEAST_EIGENVALUE:
            raise ValueError(
                f"The data show no error in some combination of these {rank} constraints, as when "
                "one holds by construction, or they outnumber the clusters. Test fewer at once."
            )
        statistic = np.sum((t @ vectors[:, -rank:]) ** 2 / variances[-rank:])
        if asymmetric or combined.freedom is None:
            return float(statistic), rank, None
        return float(statistic), rank, float(combined.freedom.min())
