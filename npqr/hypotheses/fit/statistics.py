"""Lack-of-fit statistics. Each takes scores with one draw per column, the observed first."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..._threads import run
from ..._types import Array

MOST_CSG_ROWS = 1_000
MOST_HE_ZHU_ROWS = 20_000
_REACH = 7.0  # a normal kernel is below 3e-11 of its peak beyond this many bandwidths
MOST_APART, _CELLS = 12_000, 8192
_BLOCK_CELLS = 3_000_000


def _kernel_block(
    z: Array, scores: Array, observed: Array, variances: Array, start: int, stop: int, end: int
) -> Array:
    """Sums over pairs i < j with i in [start, stop): the draws', the observed, the variance."""
    half = 0.5 * np.einsum("ij,ij->i", z[start:end], z[start:end])
    kernel = z[start:stop] @ z[start:end].T
    kernel -= half
    kernel -= half[: stop - start, None]
    np.exp(np.maximum(kernel, -40, out=kernel), out=kernel)  # the floor avoids slow subnormals
    kernel[np.tril_indices(stop - start)] = 0
    drawn = np.einsum(
        "ij,ij->j", scores[start:stop], kernel.astype(scores.dtype, copy=False) @ scores[start:end]
    )
    own = observed[start:stop] @ kernel @ observed[start:end]
    return np.r_[
        own, drawn, variances[start:stop] @ np.square(kernel, out=kernel) @ variances[start:end]
    ]


def cells_of(z: Array) -> Any:
    """A sparse matrix that marks the rows of each cell, in the order of their first covariate.

    A row is its own cell, unless there are so many that their pairs would be slow to sum. The
    cells are then the leaves of a k-d tree, which are small beside the kernel.
    """
    n, cell = len(z), np.arange(len(z))
    if n > MOST_APART:
        tree = cKDTree(z, leafsize=-(-n // _CELLS))
        waiting, count = [tree.tree], 0
        while waiting:
            if (node := waiting.pop()).lesser is None:
                cell[node.indices], count = count, count + 1
            else:
                waiting += [node.lesser, node.greater]
    members = sparse.csr_array((np.ones(n), (cell, np.arange(n))))
    return members[np.argsort(members @ z[:, 0] / members.sum(axis=1), kind="stable")]


def by_cell(members: Any, values: Array) -> Array:
    """Each cell's sums of some columns; and in a last row, their sums over pairs within cells."""
    sums = members @ values
    within = (np.einsum("ij,ij->j", sums, sums) - np.einsum("ij,ij->j", values, values)) / 2
    return np.vstack([sums, within * (len(sums) < len(values))])


def smoothing_statistic(z: Array, observed: Array, drawn: Array, variances: Array) -> Array:
    """The statistic of Maistre, Lavergne and Patilea (2017), or Zheng's, observed and then drawn.

    `z` holds the cells' covariates over their bandwidths, sorted by the first, so that only a band
    of the kernel matrix is formed, a block at a time. The other arguments are `by_cell`.
    """
    n = len(z)
    ends = np.searchsorted(z[:, 0], z[:, 0] + _REACH, side="right")
    size = int(np.clip(_BLOCK_CELLS / (ends - np.arange(n)).max(), 16, 256))
    stops = [(start, min(start + size, n)) for start in range(0, n, size)]
    tasks = [(z, drawn, observed, variances, a, b, ends[b - 1]) for a, b in stops]
    work = float((ends - np.arange(n)).sum()) * (1 + drawn.shape[1] / 50) * (n > 5000)
    total = np.sum(run(_kernel_block, tasks, work, "kernel sums"), axis=0)
    total += np.r_[observed[-1], drawn[-1], variances[-1]]
    return np.sqrt(n / (n - 1)) * total[:-1] / np.sqrt(total[-1] or 1.0)


def _largest_eigenvalues(left: Array, right: Array) -> Array:
    """Of left[:, :, k]' right[:, :, k] for each draw k."""
    return np.linalg.eigvalsh(left.transpose(2, 1, 0) @ right.transpose(2, 0, 1))[:, -1]


def _marked(gradient: Array, scores: Array) -> list[Array]:
    """Batches of draws, cut so that gradient times scores stays small."""
    size = max(4 * _BLOCK_CELLS // gradient.size, 1)
    return [scores[:, k : k + size] for k in range(0, scores.shape[1], size)]


def he_zhu_statistic(z: Array, gradient: Array, scores: Array) -> Array:
    """The largest eigenvalue of the cumulative sums' second moment."""
    n, p = gradient.shape

    def batch(part: Array) -> Array:
        marks = (gradient[:, :, None] * part[:, None, :]).reshape(n, -1)
        sums, size = np.empty(marks.shape), max(_BLOCK_CELLS // n, 1)
        for start in range(0, n, size):
            below = (z[None, :, :] <= z[start : start + size, None, :]).all(axis=2)
            sums[start : start + size] = below.astype(float) @ marks
        return _largest_eigenvalues(*[sums.reshape(n, p, -1)] * 2) / n**2

    tasks = [(part,) for part in _marked(gradient, scores)]
    return np.concatenate(run(batch, tasks, n * n * p * scores.shape[1] / 50, "cumulative sums"))


def _angles(z: Array, start: int, stop: int) -> Array:
    """The sum over r in [start, stop) of 1 - angle(Z_i - Z_r, Z_j - Z_r) / pi."""
    total, same = np.zeros((2, len(z), len(z)))
    for r in range(start, stop):
        away = z - z[r]
        length = np.sqrt(np.einsum("ij,ij->i", away, away))
        unit = away / np.where(length > 0, length, 1)[:, None]
        cosine = unit @ unit.T
        # A point at Z_r lies in every half-space: twice as often as any other point does.
        at = np.flatnonzero(length == 0)
        cosine[at], cosine[:, at] = 1.0, 1.0
        same[np.ix_(at, at)] += 1
        total += np.arccos(np.clip(cosine, -1, 1, out=cosine), out=cosine)
    return stop - start - total / np.pi + same


def csg_statistic(z: Array, gradient: Array, scores: Array) -> Array:
    """The projection statistic of Conde-Amboage, Sánchez-Sellero and González-Manteiga (2015)."""
    n, p = gradient.shape
    size = max(n // 32, 10 * _BLOCK_CELLS // n**2 // 4, 1)
    tasks = [(z, start, min(start + size, n)) for start in range(0, n, size)]
    angles = sum(run(_angles, tasks, float(n) ** 3, "angles"))
    out = []
    for part in _marked(gradient, scores):
        marks = gradient[:, :, None] * part[:, None, :]
        out.append(_largest_eigenvalues(marks, (angles @ marks.reshape(n, -1)).reshape(n, p, -1)))
    return np.concatenate(out) / n**2
