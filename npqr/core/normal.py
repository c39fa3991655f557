"""The normal equations of fixed effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._lazy import cached_property
from .._types import Array
from .sample import order_statistic

Solve = Callable[[Array], Array]

_ALWAYS_DIRECT, _MOST_DIRECT = 1000, 8000  # levels outside the largest set, for a dense factor
_STEP_COST = 400  # of a gradient step per entry and column, beside the factor's per level cubed
_MOST_STEPS = 5000
_RIDGE = 1e-10  # picks one solution, since every set of effects holds the constant
_MOST_HEAVY = 5000  # links beside the tree; more would fill its factor
_UNEVEN = 100.0  # the largest weight over the median, from which a tree is worth finding


class NormalEquations:
    """``D'WD a = s`` for the effects a, with the largest set of dummies eliminated.

    Write T for the large set's total weights, and M for its levels' means of the other sets'
    dummies. Then ``a_rest = S^-1 (s_rest - M' s_large)``, where S is the Schur complement, and
    ``a_large = s_large / T - M a_rest``.
    """

    def __init__(self, dummies: Any, weighted: Any, starts: Array) -> None:
        """From the sparse matrices D and D'W, and each set's first column."""
        self.totals = np.maximum(weighted.sum(axis=1), 1e-300)[:, None]
        self.largest = int(np.argmax(np.diff(starts)))
        self.large = np.zeros(len(self.totals), bool)
        self.large[slice(*starts[self.largest : self.largest + 2])] = True
        if self.large.all():
            return
        whole = sparse.csr_array(weighted @ dummies[:, ~self.large])
        self._cross = whole[self.large]
        self._crossed = self._cross.T
        self._own = whole[~self.large]
        self._sizes = self.totals[~self.large]
        self.means = sparse.csr_array(self._cross.multiply(1 / self.totals[self.large]))
        uneven = weighted.data.max() > _UNEVEN * order_statistic(weighted.data, 0.5)
        self._tree_helps = uneven and len(starts) == 3

    @cached_property
    def _factor(self) -> Any:
        """Cholesky's, of S scaled to a unit diagonal."""
        scale = sparse.diags_array(self._sizes[:, 0] ** -0.5)
        complement = (scale @ (self._own - self._crossed @ self.means) @ scale).toarray()
        complement[np.diag_indices_from(complement)] += _RIDGE
        return linalg.cho_factor(complement.T, overwrite_a=True, check_finite=False)

    @cached_property
    def _preconditioner(self) -> Solve:
        """Something near S^-1 that is quick to apply.

        A quantile's solver ends with nearly all the weight on rows that link the levels of two
        sets into a tree. The heaviest spanning tree and the heaviest links then stand in for all
        rows, and their equations have a sparse factor.
        """
        if not self._tree_helps:
            return lambda values: values / self._sizes
        from scipy.sparse.csgraph import minimum_spanning_tree
        from scipy.sparse.linalg import splu

        count, links = self._cross.shape[0], self._cross.tocoo()
        size = count + len(self._sizes)
        ends = links.row.astype(np.int32), (count + links.col).astype(np.int32)
        graph = sparse.csr_array((links.data, ends), shape=(size, size))
        lightest = np.sort(links.data)[-min(size, _MOST_HEAVY, links.nnz)]
        kept = (-minimum_spanning_tree(-graph)).maximum(graph * (graph > lightest))
        diagonal = np.r_[self.totals[self.large], (1 + _RIDGE) * self._sizes][:, 0]
        equations = sparse.csc_array(kept + kept.T + sparse.diags_array(diagonal))
        factor = splu(equations, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

        def solve(values: Array) -> Array:
            padded = np.vstack([np.zeros((count, values.shape[1])), values])
            return factor.solve(padded)[count:]

        return solve

    def complement(self, values: Array) -> Array:
        """S times some columns."""
        found = self._own @ values - self._crossed @ (self.means @ values)
        return found + _RIDGE * self._sizes * values

    @property
    def iterates(self) -> bool:
        """Whether conjugate gradients are to be tried before a factor."""
        many = int((~self.large).sum()) > min(_ALWAYS_DIRECT, _MOST_DIRECT)
        return many and "_factor" not in vars(self)

    def iterated(self, apply: Solve, sums: Array) -> Array | None:
        """A solution by conjugate gradients, unless they cost more than a factor."""
        if not self.iterates:
            return None
        levels = len(self._sizes)
        step = _STEP_COST * (self._cross.nnz + levels) * sums.shape[1]
        steps = _MOST_STEPS if levels > _MOST_DIRECT else int(levels**3 / step)
        found, settled = _conjugate(apply, sums, self._preconditioner, min(steps, _MOST_STEPS))
        return found if settled or levels > _MOST_DIRECT else None

    def solve_rest(self, sums: Array) -> Array:
        """S^-1 times some columns."""
        if (found := self.iterated(self.complement, sums)) is not None:
            return found
        roots = np.sqrt(self._sizes)
        return linalg.cho_solve(self._factor, sums / roots, check_finite=False) / roots

    def less_large(self, sums: Array) -> Array:
        """``s_rest - M' s_large``."""
        return sums[~self.large] - self.means.T @ sums[self.large]

    def with_large(self, sums: Array, rest: Array) -> Array:
        """All the effects, from those outside the largest set."""
        effects = sums / self.totals
        effects[~self.large] = rest
        effects[self.large] -= self.means @ rest
        return effects

    def solve(self, sums: Array) -> Array:
        if self.large.all():
            return sums / self.totals
        return self.with_large(sums, self.solve_rest(self.less_large(sums)))


class WithColumns:
    """The normal equations of the effects and of some columns X, together.

    `sums` is ``D'WX`` and `inner` is ``X'WX``. Ordinarily the effects are taken out of each column.
    If each solution takes many steps, it is cheaper to take the columns out of S instead.
    """

    def __init__(self, equations: NormalEquations, sums: Array, inner: Array) -> None:
        self._equations = equations
        self._sums = sums
        self._inner = inner

    @cached_property
    def _less_all(self) -> tuple[Array, Array]:
        """The columns' own effects, and the inverse of the products of what they leave."""
        means = self._equations.solve(self._sums)
        return means, _inverse(self._inner - self._sums.T @ means)

    @cached_property
    def _less_large(self) -> tuple[Array, Array, Array]:
        """The same for the largest set alone, and the sums of what is left by the other levels."""
        equations = self._equations
        means = self._sums / equations.totals * equations.large[:, None]
        inverse = _inverse(self._inner - self._sums.T @ means)
        return means, inverse, equations.less_large(self._sums)

    def _iterated(self, by_column: Array, by_level: Array) -> tuple[Array, Array] | None:
        equations = self._equations
        if not equations.iterates:
            return None
        means, inverse, links = self._less_large
        within = by_column - means.T @ by_level

        def complement(values: Array) -> Array:
            return equations.complement(values) - links @ (inverse @ (links.T @ values))

        target = equations.less_large(by_level) - links @ (inverse @ within)
        if (rest := equations.iterated(complement, target)) is None:
            return None
        slopes = inverse @ (within - links.T @ rest)
        return slopes, equations.with_large(by_level, rest) - means @ slopes

    def solve(self, by_column: Array, by_level: Array) -> tuple[Array, Array]:
        """The slopes and the effects, from ``X'Wy`` and ``D'Wy``, each as one column."""
        if (found := self._iterated(by_column, by_level)) is not None:
            return found
        means, inverse = self._less_all
        effects = self._equations.solve(by_level)
        slopes = inverse @ (by_column - self._sums.T @ effects)
        return slopes, effects - means @ slopes


def _inverse(inner: Array) -> Array:
    """A generalised one, found with the columns brought to one size."""
    size = np.sqrt(np.abs(np.diag(inner))) + 1e-150
    return np.linalg.pinv(inner / np.outer(size, size), hermitian=True) / size / size[:, None]


def _conjugate(apply: Solve, target: Array, near_inverse: Solve, steps: int) -> tuple[Array, bool]:
    """Conjugate gradients, on all columns at once; and whether they settled."""
    found, left = np.zeros(target.shape), target.copy()
    way = near_inverse(left)
    size = first = (left * way).sum(axis=0)
    for _ in range(steps):
        if (size <= 1e-18 * first).all():
            break
        moved = apply(way)
        step = np.where(size > 1e-18 * first, size / np.maximum((way * moved).sum(0), 1e-300), 0)
        found += step * way
        left -= step * moved
        guess = near_inverse(left)
        before, size = size, (left * guess).sum(axis=0)
        way = guess + size / np.maximum(before, 1e-300) * way
    return found, bool((size <= 1e-18 * first).all())
