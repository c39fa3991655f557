"""Kernels and their constants."""

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

from .._types import Array
from .windows import BOX_REACH, GAUSSIAN_REACH


@dataclass(frozen=True)
class Kernel:
    """Proportional to (1 - u^2)^power; the Gaussian for 0, a triangle for -1, a box for -2."""

    name: str
    power: int
    peak: float  # k(0)
    roughness: float  # integral of k^2
    wiggle: float  # integral of k'^2 over that of k^2
    variance: float

    @property
    def reach(self) -> float:
        """Bandwidths beyond which the weight is zero."""
        return {0: GAUSSIAN_REACH, -2: BOX_REACH}.get(self.power, 1.0)

    @property
    def relative_width(self) -> float:
        """The bandwidth that smooths as much as a quartic half-width of one."""
        return float((self.roughness / self.variance**2 / 35) ** 0.2)

    def __call__(self, u: Array) -> Array:
        """The kernel's density."""
        if self.power == 0:
            return self.peak * np.exp(-0.5 * u * u)
        if self.power == -2:
            return self.peak * (np.abs(u) < BOX_REACH)
        if self.power < 0:
            return np.maximum(1 - np.abs(u), 0)
        return self.peak * np.maximum(1 - u * u, 0) ** self.power


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("quartic", 2, 15 / 16, 5 / 7, 3.0, 1 / 7),
        Kernel("epanechnikov", 1, 3 / 4, 3 / 5, 2.5, 1 / 5),
        Kernel("triweight", 3, 35 / 32, 350 / 429, 3.9, 1 / 9),
        Kernel("triangular", -1, 1.0, 2 / 3, 3.0, 1 / 6),
        Kernel("gaussian", 0, 1 / sqrt(2 * pi), 0.5 / sqrt(pi), 0.5, 1.0),
    )
}
# A box makes a curve jump as each row enters its window, so it serves at a cutoff alone.
CUTOFF_KERNELS = KERNELS | {"uniform": Kernel("uniform", -2, 0.5, 0.5, np.inf, 1 / 3)}
QUARTIC, GAUSSIAN = KERNELS["quartic"], KERNELS["gaussian"]
