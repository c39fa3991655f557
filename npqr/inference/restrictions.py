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
        """``(R b - r)' (R V R')^- (R b - r)``, the rank of R, and the errors' freedom if any.

        A covariance from clusters, on f degrees of freedom, makes it Hotelling's. It is then
        scaled by ``(f - rank + 1) / f``, and has that many fewer (Pustejovsky and Tipton, 2018).
        """
        combined = self.combined
        scales = np.abs(self.matrix).max(axis=1, keepdims=True)
        matrix, values = self.matrix / scales, self.values / scales[:, 0]
        rank = int(np.linalg.matrix_rank(matrix))
        solved = matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0]
        if not np.allclose(solved, values, rtol=0, atol=1e-8 * np.abs(values).max()):
            raise ValueError("The constraints contradict each other.")
        plain = combined.clustered and not isinstance(self.joint, Asymmetric)
        t = combined.t if plain or np.isnan(combined.se).any() else combined.departure
        variances, vectors = np.linalg.eigh(combined.correlation)
        too_many = rank >= self.joint.units
        if np.isnan(t).any() or variances[-rank] < _LEAST_EIGENVALUE or too_many:
            raise ValueError(
                f"The data show no error in some combination of these {rank} constraints, as when "
                "one holds by construction, or they outnumber the clusters. Test fewer at once."
            )
        statistic = np.sum((t @ vectors[:, -rank:]) ** 2 / variances[-rank:])
        if not combined.clustered or combined.freedom is None:
            return float(statistic), rank, None
        if not plain:  # each size is on the normal scale, which allows for its own freedom
            freedom = float(np.median(combined.freedom))
            return float(statistic * max(freedom - rank + 1, 1.0) / freedom), rank, None
        freedom = float(1 / np.mean(1 / combined.freedom))
        left = max(freedom - rank + 1, min(freedom, 1.0))
        return float(statistic * left / freedom), rank, left
