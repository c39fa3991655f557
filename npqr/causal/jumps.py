"""The jump of a mean at a cutoff, as a weighted sum of any response."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.dummies import Dummies, whiten
from ..core.kernels import Kernel


class Running(NamedTuple):
    """Rows along a running variable, with what else enters linearly."""

    x: Array  # less the cutoff
    w: Array
    z: Array
    levels: list[Array]  # in each set of fixed effects


@dataclass(frozen=True, eq=False)
class TwoSided:
    """Least squares in a window: a polynomial on each side, with common controls and effects."""

    data: Running
    kernel: Kernel
    h: float
    degree: int

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.kernel(self.data.x / self.h) > 1e-12 * self.kernel.peak)

    @cached_property
    def w(self) -> Array:
        return self.data.w[self.rows] * self.kernel(self.data.x[self.rows] / self.h)

    @cached_property
    def _dummies(self) -> Dummies:
        """Without effects, the constant is the one set."""
        levels = [np.unique(own[self.rows], return_inverse=True)[1] for own in self.data.levels]
        levels = levels or [np.zeros(len(self.rows), np.int64)]
        return Dummies(levels, [np.bincount(own) / len(own) for own in levels])

    @cached_property
    def _unit(self) -> float:
        return float(np.abs(self.data.x[self.rows]).max())

    @cached_property
    def _columns(self) -> Array:
        """The jump; each power below the cutoff, then above it; the controls."""
        x, z = self.data.x[self.rows] / self._unit, self.data.z[self.rows]
        columns, power = [1.0 * (x >= 0)], x
        for _ in range(self.degree):
            columns += [power * (x < 0), power * (x >= 0)]
            power = power * x
        return np.column_stack([*columns, z - z[:1]])

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        """Orthonormal columns that, with the effects, span those; and the matrix that made them."""
        basis = self._columns.copy()
        sizes = np.sqrt(self.w @ basis**2)
        self._dummies.remove(basis, self.w)
        return basis, whiten(basis, self.w, sizes)

    def _weights(self, contrast: Array) -> Array | None:
        """Those that give a sum of the first coefficients; None if the rows cannot tell it."""
        basis, matrix = self._basis
        weights = self.w * (basis @ (contrast @ matrix[: len(contrast)]))
        given = weights @ self._columns[:, : len(contrast)]
        return weights if np.abs(given - contrast).max() <= 1e-4 * np.abs(contrast).max() else None

    def jump(self, order: int = 0) -> Array | None:
        """The weights of the jump in the coefficient of x**order."""
        contrast = np.zeros(1 + 2 * self.degree)
        contrast[2 * order] = self._unit**-order
        if order:
            contrast[2 * order - 1] = -contrast[2 * order]
        return self._weights(contrast)

    def bias_of(self, other: TwoSided, weights: Array) -> Array | None:
        """The weights that estimate the leading bias of a sum from a fit of one degree less.

        On each side, it is that sum of the next power, times the power's coefficient.
        """
        x = self.data.x[other.rows] / self._unit
        contrast = np.zeros(1 + 2 * self.degree)
        contrast[-2:] = [weights @ (x**self.degree * side) for side in (x < 0, x >= 0)]
        return self._weights(contrast)

    def residuals(self, values: Array) -> Array:
        """Of responses in columns, each over ``sqrt(1 - leverage)``."""
        basis, values = self._basis[0], values.copy()
        self._dummies.remove(values, self.w)
        values -= basis @ (basis.T @ (values * self.w[:, None]))
        leverage = self.w * np.einsum("ij,ij->i", basis, basis) + self._dummies.leverage(self.w)
        return values / np.sqrt(1 - np.minimum(leverage, _constants.MOST_ROW_LEVERAGE))[:, None]

    def summed(self, weights: Array, values: Array) -> tuple[Array, Array]:
        """``sum_i l_i v_i`` for each column, and every row's influence: l_i times its residual."""
        influence = np.zeros((len(self.data.x), values.shape[1]))
        influence[self.rows] = weights[:, None] * self.residuals(values)
        return weights @ values, influence


@dataclass(frozen=True, eq=False)
class Jump:
    """A jump at bandwidth h, and the same less its bias, which is estimated at bandwidth b."""

    narrow: TwoSided
    wide: TwoSided  # one degree higher, in a window that is no smaller

    @classmethod
    def of(cls, data: Running, kernel: Kernel, degree: int, h: float, b: float) -> Jump:
        return cls(TwoSided(data, kernel, h, degree), TwoSided(data, kernel, b, degree + 1))

    @property
    def rows(self) -> Array:
        return self.wide.rows

    @cached_property
    def plain(self) -> Array | None:
        """Weights on `rows`; None if the controls can stand in for the jump."""
        if (own := self.narrow.jump()) is None:
            return None
        weights = np.zeros(len(self.rows))
        weights[self._inner] = own
        return weights

    @cached_property
    def _inner(self) -> Array:
        return np.searchsorted(self.rows, self.narrow.rows)

    @cached_property
    def corrected(self) -> Array | None:
        """As in Calonico, Cattaneo and Titiunik (2014)."""
        if self.plain is None:
            return None
        bias = self.wide.bias_of(self.narrow, self.plain[self._inner])
        return None if bias is None else self.plain - bias
