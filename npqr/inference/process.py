"""Drawing the standardised error process of fitted curves."""

import numpy as np

from .._types import Array
from .blocks import Block, Piece

_TABLE = 8192
_DEEPEST = 8  # a sum of 2^8 scores stands for any larger one
_LEFT_OUT = 4e-3  # the share of any point's variance that a low-rank factor may miss


def low_rank(matrix: Array, left_out: float) -> tuple[Array, Array]:
    """Factors with ``matrix ~ left @ right`` and orthonormal rows in `right`.

    Neighbouring points have nearly the same weights, so the rank is far below the size.
    Each round adds the directions of the worst-fitted row in each stretch of rows.
    """
    missing = np.einsum("ij,ij->i", matrix, matrix)
    limit, count = left_out * missing.max(), len(matrix)
    left, right = np.empty((count, 0)), np.empty((0, matrix.shape[1]))
    while missing.max() > limit:
        stretches = np.array_split(np.arange(count), min(max(len(right) // 2, 23), count))
        # The slight slope breaks ties that rounding would otherwise decide.
        chosen = [part[np.argmax(missing[part] * (1 + 1e-7 * part))] for part in stretches]
        chosen = [row for row in chosen if missing[row] > limit] or [np.argmax(missing)]
        rest = matrix[chosen] - left[chosen] @ right
        sizes, mixes = np.linalg.eigh(rest @ rest.T)
        mixes *= np.where(np.cos(np.arange(len(sizes))) @ mixes < 0, -1, 1)
        useful = sizes > 0.1 * limit
        if not useful.any():
            break
        new = (mixes[:, useful] / np.sqrt(sizes[useful])).T @ rest
        loadings = matrix @ new.T
        left, right = np.hstack([left, loadings]), np.vstack([right, new])
        missing = missing - np.einsum("ij,ij->i", loadings, loadings)
    return left, right


class Multipliers:
    """Draws of the bins' standardised scores, jointly for one sample's levels."""

    def __init__(self, pieces: list[Piece], resampled: bool, rng: np.random.Generator) -> None:
        scores = np.array([piece.noise.tilt * piece.noise.scores for piece in pieces])
        scores -= scores.mean(axis=1, keepdims=True)
        size = scores.std(axis=1, keepdims=True)
        scores /= np.where(size > 0, size, 1)
        self.resampled = resampled and bool(size.all())
        if self.resampled:
            stiffness = np.array([piece.noise.stiffness for piece in pieces])
            table = [scores, scores**2, stiffness / stiffness.mean(axis=1, keepdims=True)]
            if np.ptp(pieces[0].noise.tilt) > 0:
                table.append(np.array([piece.noise.tilt**2 for piece in pieces]))
            self._tabulate(np.array(table), 1 / pieces[0].bins.inverse_size, rng)
        else:
            correlation = scores @ scores.T / scores.shape[1]
            np.fill_diagonal(correlation, 1 + 1e-9)
            self._root = np.linalg.cholesky(correlation)

    def _tabulate(self, rows: Array, counts: Array, rng: np.random.Generator) -> None:
        """Tables for bins of 1, 2, 4, ... rows, each made of pairs from the one before."""
        depth = np.minimum(np.log2(counts * 1.001), _DEEPEST).astype(int)
        tables = [rows]
        for _ in range(depth.max()):
            have = tables[-1].shape[2]
            pairs = rng.permutation(max(2 * _TABLE, have))[: 2 * _TABLE].reshape(2, -1) % have
            table = tables[-1][:, :, pairs].sum(axis=2)
            table[0] -= table[0].mean(axis=1, keepdims=True)
            table[0] /= np.maximum(table[0].std(axis=1, keepdims=True), 1e-12)
            table[1:] /= np.maximum(table[1:].mean(axis=2, keepdims=True), 1e-12)
            tables.append(table)
        sizes = np.array([table.shape[2] for table in tables])
        self._start, self._size = (np.cumsum(sizes) - sizes)[depth, None], sizes[depth, None]
        self._table = np.concatenate(tables, axis=2)

    def draw(self, rng: np.random.Generator, count: int, reps: int) -> Array:
        """Scores by level, bin and draw; resampled ones come with what studentises them."""
        if self.resampled:
            picks = self._start + (rng.random((count, reps)) * self._size).astype(np.int64)
            return self._table.take(picks, axis=2)
        normal = rng.standard_normal((len(self._root), count * reps))
        return (self._root @ normal if len(normal) > 1 else normal).reshape(1, -1, count, reps)


class Process:
    """The standardised errors of several blocks, stacked."""

    def __init__(self, blocks: list[Block], rng: np.random.Generator) -> None:
        self._ends = np.cumsum([len(block.centre) for block in blocks])
        self._doubts = [block.doubt for block in blocks]
        self._sources, self.work = [], float(self._ends[-1])
        by_sample: dict[int, list[tuple[int, Piece]]] = {}
        for k, block in enumerate(blocks):
            for piece in block.pieces:
                by_sample.setdefault(id(piece.bins), []).append((k, piece))
        for members in by_sample.values():
            law = Multipliers([piece for _, piece in members], blocks[0].resampled, rng)
            terms = []
            for k, piece in members:
                matrix = piece.weights * piece.bin_sd / np.sqrt(blocks[k].model)[:, None]
                left, right = low_rank(matrix, _LEFT_OUT)
                if len(members) == 1 and not law.resampled and len(right):
                    right = np.eye(len(right))  # rotated normal draws are normal draws
                terms.append((k, left, right, _averager(matrix) if law.resampled else None))
                self.work += (left.size + right.size) / 20 + right.shape[1]
            self._sources.append((law, terms))

    def __call__(self, rng: np.random.Generator, reps: int) -> Array:
        """Draws of the process, one per column."""
        shock = rng.standard_normal(reps)  # the standard errors are estimates too
        out = np.zeros((self._ends[-1], reps))
        values = np.split(out, self._ends[:-1])
        variances: list[Array | float] = [0.0] * len(values)
        for law, terms in self._sources:
            drawn = law.draw(rng, terms[0][2].shape[1], reps)
            for level, (k, left, right, averager) in enumerate(terms):
                value = left @ (right @ drawn[0, level])
                if averager is not None:
                    # A window with no row beyond an expectile holds it only weakly. Its
                    # curvature recovers as the fit moves: take the geometric mean.
                    share, spread, gather = averager
                    curvature = spread @ (gather @ drawn[2, level])
                    value /= np.sqrt(np.clip(curvature, 0.15, 1.2, out=curvature), out=curvature)
                    squares = drawn[1, level].mean(axis=0)
                    if len(drawn) > 3:  # a window without heavy rows reports a smaller variance
                        value /= np.sqrt(np.clip(spread @ (gather @ drawn[3, level]), 0.15, 1.5))
                        squares /= drawn[3, level].mean(axis=0)
                    variances[k] = variances[k] + share * squares
                values[k] += value
        for value, variance, doubt in zip(values, variances, self._doubts, strict=True):
            studentise = np.sqrt(np.maximum(variance, 0.01)) if np.ndim(variance) else 1.0
            value *= np.exp(np.sqrt(doubt) * shock) / studentise
        return out


def _averager(matrix: Array) -> tuple[float, Array, Array]:
    """A source's share of the variance, and factors that average over each point's window."""
    squares = matrix**2
    totals = squares.sum(axis=1, keepdims=True)
    left, right = low_rank(squares / np.where(totals > 0, totals, 1), 15 * _LEFT_OUT)
    sums = left @ right.sum(axis=1, keepdims=True)
    return float(totals.mean()), left / np.where(sums > 0.1, sums, 1), right
