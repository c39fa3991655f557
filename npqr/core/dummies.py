"""Linear fits with fixed effects, which never form the effects' dummies as dense columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._lazy import cached_property
from .._types import Array
from ._jit import require_finite
from .approach import LeastSquares, gram
from .losses import Loss
from .normal import NormalEquations, Solve, WithColumns
from .sample import spread

_ROWS_AT_ONCE = 50_000
_MOST_FREE = 1e-4  # a sum that a unit step in a free direction moves less is identified


@dataclass(frozen=True, eq=False)
class Dummies:
    """Each row's level in each set of effects. Values by level stand set after set."""

    levels: list[Array]
    shares: list[Array]  # the weights by which each set averages to zero

    @cached_property
    def memo(self) -> dict[object, Any]:
        return {}

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0, *map(len, self.shares)])

    @cached_property
    def matrix(self) -> Any:
        places = np.column_stack(self.levels) + self.starts[:-1]
        ends = np.arange(len(places) + 1) * len(self.levels)
        shape = len(places), self.starts[-1]
        return sparse.csr_array((np.ones(places.size), places.ravel(), ends), shape=shape)

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    def centred(self, values: Array) -> Array:
        parts = zip(np.split(values, self.starts[1:-1]), self.shares, strict=True)
        return np.concatenate([part - share @ part for part, share in parts])

    def _weighted(self, w: Array) -> Any:
        """D'W."""
        own = self.transposed
        entries = np.repeat(w, len(self.levels)), own.indices, own.indptr
        return sparse.csc_array(entries, shape=own.shape)

    def sums(self, w: Array, columns: Array) -> Array:
        """Weighted sums by level."""
        return self._weighted(w) @ columns

    def equations(self, w: Array) -> NormalEquations:
        return NormalEquations(self.matrix, self._weighted(w), self.starts)

    def leverage(self, w: Array, sets: list[int] | None = None) -> Array:
        """About the weight that a row has in its own effects."""
        left = np.ones(len(w))
        for k in range(len(self.levels)) if sets is None else sets:
            left *= 1 - w / np.bincount(self.levels[k], w)[self.levels[k]]
        return 1 - left

    def leverage_correction(self, w: Array, clusters: Sequence[Array], loss: Loss) -> Array:
        """The factors ``(1 - h_i)**-0.5`` that undo the shrinking of each score by its effects.

        Effects within clusters leave the clusters' sums right, and a sign is not shrunk.
        """
        sets = [k for k, own in enumerate(self.levels) if not any(nested(own, c) for c in clusters)]
        if loss.bounded_score or not sets:
            return np.ones(len(w))
        left = 1 - self.leverage(w, sets)
        return np.where(left > 0.05, left, 1.0) ** -0.5

    def solver(self, w: Array) -> Solve:
        """From weighted sums by level (a column each) to least-squares effects."""
        return self.equations(w).solve

    @cached_property
    def _unidentified(self) -> Array:
        """A random direction along which the effects can move, and leave every row's sum as is."""
        trial = np.random.default_rng(0).standard_normal((self.starts[-1], 1))
        ones = np.ones(self.matrix.shape[0])
        return (trial - self.solver(ones)(self.sums(ones, self.matrix @ trial)))[:, 0]

    def identifies(self, levels: dict[int, Array], others: dict[int, Array] | None = None) -> Array:
        """Whether the rows fix the sum of these levels' effects, less that of `others`.

        A set that is left out stands at its average. Sums are unknown where one set nests in
        another, or where no rows link two parts of a panel (Abowd, Creecy and Kramarz, 2002).
        """
        free = self.centred(self._unidentified)

        def moved(given: dict[int, Array]) -> Array:
            return np.sum([free[self.starts[k] + level] for k, level in given.items()], axis=0)

        return np.abs(moved(levels) - moved(others or {})) < _MOST_FREE

    def remove(self, columns: Array, w: Array) -> Array:
        """Take their effects out of `columns`, in place, and return those effects."""
        effects = self.solver(w)(self.sums(w, columns))
        for rows in _parts(len(w)):
            columns[rows] -= self.matrix[rows] @ effects
        return effects


def nested(inner: Array, outer: Array) -> bool:
    """Whether each of the inner labels occurs with one outer label only."""
    one = np.zeros(inner.max() + 1, outer.dtype)
    one[inner] = outer
    return bool((one[inner] == outer).all())


def _parts(n: int) -> list[slice]:
    return [slice(a, a + _ROWS_AT_ONCE) for a in range(0, n, _ROWS_AT_ONCE)]


def whiten(columns: Array, w: Array, sizes: Array | None = None) -> Array:
    """Make the columns orthonormal in place, and return the matrix that does so.

    A direction that is as good as nothing beside the columns' `sizes` becomes zero.
    """
    inner = gram(columns, w)
    sizes = np.sqrt(np.diag(inner)) if sizes is None else sizes
    sizes = np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh(inner / np.outer(sizes, sizes))
    matrix = vectors / sizes[:, None] / np.sqrt(np.where(values > 1e-10, values, np.inf))
    for rows in _parts(len(w)):
        columns[rows] = columns[rows] @ matrix
    return matrix


class WithinFit:
    """Fits on some columns and the effects. It takes `columns` over, and overwrites them."""

    def __init__(self, columns: Array, w: Array, dummies: Dummies) -> None:
        require_finite("linear terms", columns, w)
        self.w, self.dummies, self.basis = w, dummies, columns
        columns -= w @ columns / w.sum()
        sizes = np.sqrt(np.einsum("i,ij,ij->j", w, columns, columns))
        self.means = dummies.remove(columns, w)
        left = np.einsum("i,ij,ij->j", w, columns, columns) / np.maximum(sizes**2, 1e-300)
        self.within_share = float(np.median(left)) if len(left) else 1.0
        self.to_columns = whiten(columns, w, sizes)

    def fitted(self, params: Array) -> Array:
        p = self.basis.shape[1]
        return self.basis @ params[:p] + self.dummies.matrix @ params[p:]

    def solver(self, w: Array) -> Solve:
        """From weighted responses to the least-squares coefficients of basis and effects."""
        dummies, basis = self.dummies, self.basis
        equations = WithColumns(dummies.equations(w), dummies.sums(w, basis), gram(basis, w))

        def coefficients(weighted: Array) -> Array:
            column = weighted[:, None]
            return np.vstack(equations.solve(basis.T @ column, dummies.transposed @ column))[:, 0]

        return coefficients

    def coefficients(
        self, y: Array, loss: Loss, tolerance: float = 1e-7
    ) -> tuple[Array, Array, Array]:
        """The columns' coefficients, the centred effects, and the residuals."""
        require_finite("values to be fitted", y)
        size, p = spread(y) or 1.0, self.basis.shape[1]
        y = (y - np.median(y)) / size
        params = loss.minimise(LeastSquares(self.solver, self.fitted, y, self.w), tolerance)
        residuals, slopes = y - self.fitted(params), self.to_columns @ params[:p]
        effects = self.dummies.centred(params[p:] - self.means @ slopes)
        if loss.interpolates:  # it stops just short of the rows that it interpolates
            residuals[np.abs(residuals) < 100 * tolerance] = 0.0
            if np.abs(effects).max() < 100 * tolerance:  # on an atom, whose ties must stay
                effects[:] = 0.0
                slopes *= np.abs(self.basis @ params[:p]).max(initial=0) >= 100 * tolerance
        return size * slopes, size * effects, size * residuals
