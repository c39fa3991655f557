"""Penalised least squares on sparse columns, with the penalties chosen from the data.

The coefficients of the columns B come in blocks, ``theta_b = T_b gamma_b``. Each gamma belongs to
a group g, and has a normal prior whose precision is the group's penalty. The fit minimises

    sum_i w_i (z_i - b_i' theta - d_i' alpha)**2 + sum_g lambda_g |gamma_g|**2,

over any fixed effects alpha too, and subject to any constraints ``C theta >= 0``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack
from scipy.optimize import nnls

from .._lazy import cached_property
from .._types import Array
from ..core._jit import compiled, require_finite
from ..core.dummies import Dummies

_LEAST, _MOST = 1e-9, 1e3  # of a penalty, beside its group's sum of squares
_SLIGHT = 1e-3  # a mean leverage under which the rows' own do not matter
_IN_USE = 0.5  # degrees of freedom
_OVERSHOOT = 1.3  # the plain update of a penalty is slow to settle


@compiled
def _add_products(ends: Array, places: Array, values: Array, w: Array, out: Array) -> None:
    for i in range(len(w)):
        for a in range(ends[i], ends[i + 1]):
            row, weighted = places[a], w[i] * values[a]
            out[row, row] += 0.5 * weighted * values[a]
            for b in range(a + 1, ends[i + 1]):
                out[row, np.uint32(places[b])] += weighted * values[b]


@compiled
def _quadratic_forms(ends: Array, places: Array, values: Array, matrix: Array, out: Array) -> None:
    for i in range(len(out)):
        total = 0.0
        for a in range(ends[i], ends[i + 1]):
            row = places[a]
            inner = 0.5 * matrix[row, row] * values[a]
            for b in range(a + 1, ends[i + 1]):
                inner += matrix[row, np.uint32(places[b])] * values[b]
            total += values[a] * inner
        out[i] = 2 * total


def sparse_gram(columns: Any, w: Array) -> Array:
    """``columns' diag(w) columns``, for a CSR matrix."""
    half = np.zeros((columns.shape[1], columns.shape[1]))
    _add_products(columns.indptr, columns.indices, columns.data, w, half)
    return half + half.T


class Block(NamedTuple):
    """Some columns, and the prior of their coefficients."""

    transform: Array  # T: columns by gammas
    groups: Array  # each gamma's, counted from zero within the block
    constraints: Array | None = None  # C


def sandwiched(matrix: Array, transforms: Sequence[Array]) -> Array:
    """``T' matrix T``, for a symmetric matrix and a T with these blocks on its diagonal."""
    starts, ends = np.cumsum([(0, 0), *(transform.shape for transform in transforms)], axis=0).T
    found = np.empty((ends[-1], ends[-1]))
    for a, left in enumerate(transforms):
        rows, own = left.T @ matrix[starts[a] : starts[a + 1], : starts[a + 1]], ends[a : a + 2]
        for b, right in enumerate(transforms[: a + 1]):
            block = rows[:, starts[b] : starts[b + 1]] @ right
            found[slice(*own), ends[b] : ends[b + 1]] = block
            found[ends[b] : ends[b + 1], slice(*own)] = block.T
    return found


@dataclass(frozen=True, eq=False)
class PenalisedProblem:
    """The columns, their blocks, and the rows' weights. The first gamma is the constant."""

    columns: Any
    blocks: Sequence[Block]
    w: Array
    dummies: Dummies | None = None

    @cached_property
    def transform(self) -> Any:
        return sparse.block_diag([block.transform for block in self.blocks], "csr")

    @cached_property
    def owners(self) -> Array:
        """Each gamma's block."""
        return np.repeat(np.arange(len(self.blocks)), [len(b.groups) for b in self.blocks])

    @cached_property
    def groups(self) -> Array:
        starts = np.cumsum([0, *(block.groups.max() + 1 for block in self.blocks)])
        return np.concatenate([block.groups for block in self.blocks]) + starts[self.owners]

    @cached_property
    def _effects_from(self) -> Any:
        assert self.dummies is not None
        return self.dummies.solver(self.w)

    def effects_in(self, values: Array) -> Array | float:
        """The part of each row's value that the effects explain."""
        if self.dummies is None:
            return 0.0
        sums = self.dummies.sums(self.w, values[:, None])
        return self.dummies.matrix @ self._effects_from(sums)[:, 0]

    @cached_property
    def column_gram(self) -> Array:
        """``B' W B``, for the columns less their effects."""
        require_finite("weights", self.w)
        found = sparse_gram(self.columns, self.w)
        if self.dummies is not None:
            sums = sparse.csr_array(self.dummies.sums(self.w, self.columns)).toarray()
            found -= sums.T @ self._effects_from(sums)
        return found

    @cached_property
    def gram(self) -> Array:
        """The like for the gammas. Beside effects, the constant is held at zero."""
        found = sandwiched(self.column_gram, [block.transform for block in self.blocks])
        if self.dummies is not None:
            found[0, 0] = self.w.sum()
        return found

    @cached_property
    def sizes(self) -> Array:
        """Each group's sum of squares."""
        found = np.bincount(self.groups, np.diag(self.gram))
        return np.maximum(found, 1e-6 * found[0])

    def first(self, count: int) -> PenalisedProblem:
        """With only the first blocks, and without effects."""
        width = sum(len(block.transform) for block in self.blocks[:count])
        columns = self.columns if count >= len(self.blocks) else self.columns[:, :width]
        found = PenalisedProblem(columns, self.blocks[:count], self.w)
        if self.dummies is None and "gram" in vars(self):
            kept = self.owners < count
            vars(found)["gram"] = self.gram[np.ix_(kept, kept)]
        return found

    @cached_property
    def constraints(self) -> Array:
        """On theta."""
        none = (np.zeros((0, len(block.transform))) for block in self.blocks)
        given = zip(self.blocks, none, strict=True)
        return block_diag(*(no if b.constraints is None else b.constraints for b, no in given))


class Ridge:
    """A problem with its penalties, which `solve` moves towards the best ones."""

    def __init__(
        self, problem: PenalisedProblem, share: float, earlier: Ridge | None = None
    ) -> None:
        """A penalty starts at that `share` of its group's sum of squares, or as it was earlier."""
        self.problem = problem
        self.shares = np.full(len(problem.sizes), share)
        if earlier is not None:
            self.shares[: len(earlier.shares)] = earlier.shares
        self._factorise()

    def _factorise(self) -> None:
        self.shares[0] = _LEAST
        problem = self.problem
        self._penalties = (self.shares * problem.sizes)[problem.groups]
        matrix = problem.gram.copy().T  # in the order that LAPACK overwrites
        matrix[np.diag_indices_from(matrix)] += self._penalties
        lower, failed = lapack.dpotrf(matrix, lower=1, clean=1, overwrite_a=1)
        require_finite("spline terms", np.array(np.nan if failed else 0.0))
        self._root = lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]  # L^-1

    @property
    def freedom(self) -> Array:
        """Each gamma's effective degrees of freedom."""
        return 1 - self._penalties * np.einsum("ij,ij->j", self._root, self._root)

    def _minimiser(self, right: Array, offset: Array | None) -> Array:
        """With constraints, by the dual, which is non-negative least squares."""
        whitened, problem = self._root @ right, self.problem
        if offset is not None and len(problem.constraints):
            normals = self._root @ (problem.transform.T @ problem.constraints.T)
            slack = normals.T @ whitened + problem.constraints @ offset
            sizes = np.linalg.norm(normals, axis=0)
            target = np.linalg.lstsq((normals / sizes).T, -slack / sizes, rcond=None)[0]
            whitened += normals @ (nnls(normals / sizes, target, maxiter=10_000)[0] / sizes)
        return self._root.T @ whitened

    def solve(
        self, z: Array, noise: float = 1.0, updates: int = 0, offset: Array | None = None
    ) -> tuple[Array, Array]:
        """Theta, and the fitted values. The constraints hold for ``offset + theta``, if given.

        Each update takes a step towards the restricted likelihood's maximum (Wood and Fasiolo,
        2017): ``lambda_g = noise * edf_g / |gamma_g|**2``, where `noise` is the variance of z_i
        times w_i.
        """
        problem = self.problem
        net = problem.w * (z - problem.effects_in(z))
        right = problem.transform.T @ (net @ problem.columns)
        for _ in range(updates):
            squares = np.bincount(problem.groups, self._minimiser(right, None) ** 2)
            used = np.bincount(problem.groups, self.freedom).clip(1e-9)
            wanted = max(noise, 1e-30) * used / (squares + 1e-100) / problem.sizes
            self.shares = (self.shares * (wanted / self.shares) ** _OVERSHOOT).clip(_LEAST, _MOST)
            self._factorise()
        theta = problem.transform @ self._minimiser(right, offset)
        fitted = problem.columns @ theta
        return theta, fitted + problem.effects_in(z - fitted)

    def leverage(self) -> Array:
        """Each row's weight in its own fit, through the blocks after the first.

        A penalty that follows the data adds to it. As in James and Stein's estimator, a group in
        use gains twice the share by which it is shrunk.
        """
        problem, smooth = self.problem, self.problem.owners > 0
        freedom = self.freedom * smooth
        used, squares = (np.bincount(problem.groups, freedom**power) for power in (1, 2))
        adaptation = 2 * (used - squares) / np.maximum(used, _IN_USE)
        mean = (freedom.sum() + adaptation.sum()) / len(problem.w)
        if mean < _SLIGHT:
            return np.full(len(problem.w), mean)
        inverse = lapack.dlauum(self._root, lower=1)[0] * np.outer(smooth, smooth)
        inverse += np.tril(inverse, -1).T
        inverse = sandwiched(inverse, [block.transform.T for block in problem.blocks])
        columns, found = problem.columns, np.empty(len(problem.w))
        _quadratic_forms(columns.indptr, columns.indices, columns.data, inverse, found)
        found = np.maximum(found * problem.w, 0)
        return found * (mean / max(found.mean(), 1e-300))
