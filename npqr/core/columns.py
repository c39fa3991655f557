"""A linear design, held in the form in which its weighted products are cheapest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._lazy import cached_property
from .._types import Array
from .exact_fit import orthonormal

_CELLS_AT_ONCE = 400_000
_FEWEST_SPARSE = 30  # columns
_MOSTLY_ZERO = 0.25  # the share of a sparse column's rows that may be other than zero


@dataclass(frozen=True, eq=False)
class Columns:
    """A design whose first column is ones: orthonormal, or sparse if it is mostly dummies."""

    values: Any
    to_terms: Array  # from its coefficients to those of the terms as they were given
    variance: Array  # of an index over the rows, as a quadratic form in its coefficients

    @classmethod
    def _dense(cls, terms: Array) -> Columns:
        basis, matrix = orthonormal(terms)
        basis[:, 0], matrix[:, 0] = 1.0, np.eye(len(matrix))[0]
        return cls(basis, matrix, np.diag(1.0 * (np.arange(len(matrix)) > 0)))

    @classmethod
    def of(cls, terms: Array) -> Columns:
        n, p = terms.shape
        full = np.count_nonzero(terms, axis=0) > _MOSTLY_ZERO * n
        if p < _FEWEST_SPARSE or np.count_nonzero(terms[:, ~full]) / n + full.sum() > p / 4:
            return cls._dense(terms)
        dense, rest = cls._dense(terms[:, full]), sparse.csr_array(terms[:, ~full])
        scale = np.sqrt(n / rest.power(2).sum(axis=0))
        values = sparse.hstack([sparse.csr_array(dense.values), rest * scale], "csr")
        matrix = np.zeros((p, p))
        matrix[np.r_[np.flatnonzero(full), np.flatnonzero(~full)]] = block_diag(
            dense.to_terms, np.diag(scale)
        )
        means = values.sum(axis=0) / n
        return cls(values, matrix, (values.T @ values).toarray() / n - np.outer(means, means))

    @property
    def count(self) -> int:
        return int(self.values.shape[1])

    def take(self, rows: Array | slice) -> Columns:
        return replace(self, values=self.values[rows])

    def _dense_pairs(self, rows: slice) -> Array:
        left, right = np.triu_indices(self.count)
        part = np.ascontiguousarray(self.values[rows].T)
        return part[left] * part[right]

    def _chunks(self) -> Iterator[slice]:
        size = max(_CELLS_AT_ONCE // max(self.count**2 // 2, 50), 16)
        return (slice(k, k + size) for k in range(0, len(self.values), size))

    @cached_property
    def _sparse_pairs(self) -> tuple[Array, Any]:
        """The pairs of columns that meet in some row, and each row's products of its entries."""
        values, sizes = self.values, np.diff(self.values.indptr)
        row = np.repeat(np.arange(len(sizes)), sizes**2)
        place = np.arange(len(row)) - np.repeat(np.cumsum(sizes**2) - sizes**2, sizes**2)
        left, right = values.indptr[row] + np.array(np.divmod(place, sizes[row]))
        pair = values.indices[left].astype(np.int64) * self.count + values.indices[right]
        products = values.data[left] * values.data[right]
        pairs, pair = np.unique(pair, return_inverse=True)
        return pairs, sparse.csr_array((products, (row, pair)), shape=(len(sizes), len(pairs)))

    def grams(self, weights: Array) -> Array:
        """``X' diag(w) X`` for each column w."""
        p, count = self.count, weights.shape[1]
        if sparse.issparse(self.values):
            (pairs, products), flat = self._sparse_pairs, np.zeros((count, p * p))
            flat[:, pairs] = (products.T @ weights).T
            return flat.reshape(count, p, p)
        if count == 1:
            return (self.values.T @ (self.values * weights))[None]
        upper = np.zeros((p * (p + 1) // 2, count))
        for rows in self._chunks():
            upper += self._dense_pairs(rows) @ weights[rows]
        found, (left, right) = np.empty((count, p, p)), np.triu_indices(p)
        found[:, left, right] = found[:, right, left] = upper.T
        return found

    def spans(self, matrices: Array) -> Array:
        """``x_i' A x_i`` for each row and each symmetric matrix A."""
        if sparse.issparse(self.values):
            pairs, products = self._sparse_pairs
            return products @ matrices.reshape(len(matrices), self.count**2)[:, pairs].T
        left, right = np.triu_indices(self.count)
        upper = (matrices[:, left, right] * (1 + (left != right))).T
        return np.vstack([self._dense_pairs(rows).T @ upper for rows in self._chunks()])
