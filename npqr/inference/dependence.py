"""Dependence between rows, as loadings of the rows on independent units."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._types import Array

_TRUSTED_UNITS = 40.0  # a local sandwich on this many units gets half the weight
_UNITS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Dependence:
    """Rows that share a unit may be correlated. Each row of `units` has norm one."""

    units: sparse.csr_array
    overlap: float  # how many units make one independent one

    @classmethod
    def clusters(cls, codes: Array) -> "Dependence":
        rows = np.arange(len(codes))
        return cls(sparse.csr_array((np.ones(len(codes)), (rows, codes))), 1.0)

    @classmethod
    def blocks(cls, n: int, length: int) -> "Dependence":
        """Half-overlapping sine windows: multipliers that drift slowly down the rows."""
        position = (np.arange(n) + 0.5) / (length / 2)
        first, angle = position.astype(int), position % 1 * np.pi / 2
        where = (np.tile(np.arange(n), 2), np.r_[first, first + 1])
        return cls(sparse.csr_array((np.r_[np.cos(angle), np.sin(angle)], where)), 1.4)

    @property
    def count(self) -> float:
        """The number of independent units."""
        return self.units.shape[1] / self.overlap

    def multipliers(self, rng: np.random.Generator, reps: int) -> Array:
        """Dependent multipliers of variance one, a draw per row of the result."""
        signs = 2.0 * rng.integers(2, size=(self.units.shape[1], reps)) - 1
        return (self.units @ signs).T

    def covariance(self, influence: Array) -> Array:
        """The covariance of the column sums of `influence`, which has a row per data row."""
        sums = self.units.T @ influence
        return sums.T @ sums * (self.count / max(self.count - 1, 1))

    def binned(self, rows: Array, index: Array, values: Array) -> sparse.csr_array:
        """Sums of `values` by unit (rows of the result) and bin `index` (columns)."""
        by_bin = sparse.csr_array(
            (values, (rows, index)), shape=(self.units.shape[0], index.max() + 1)
        )
        return sparse.csr_array(self.units.T @ by_bin)

    def variance(
        self, independent: Array, weights: list[Array], observed: list[sparse.csr_array],
        aligned: list[sparse.csr_array],
    ) -> tuple[Array, float]:  # fmt: skip
        """The variance of a sum of weighted bin means, and its estimate's relative variance.

        A window holds few units, so its own sandwich (from the `observed` scores) is
        noisy. It is shrunk towards an equal-correlation model (from the scores all
        `aligned`), which is fitted to the sandwiches of all the points together.
        """
        sandwich, full, fourth = np.zeros((3, len(independent)))
        shares = []
        for start in range(0, self.units.shape[1], _UNITS_AT_ONCE):
            part = slice(start, start + _UNITS_AT_ONCE)
            sums = sum(s[part] @ w.T for w, s in zip(weights, observed, strict=True))
            squares = sum((s[part] @ w.T) ** 2 for w, s in zip(weights, aligned, strict=True))
            squares = squares / independent
            sandwich += (np.square(sums) / independent).sum(axis=0)
            full += squares.sum(axis=0)
            fourth += (squares**2).sum(axis=0)
            shares.append(squares.sum(axis=1))
        share = np.concatenate(shares)
        local = np.maximum(full**2 / np.maximum(fourth, 1e-300) / self.overlap, 2.0)
        pooled = max(share.sum() ** 2 / max(share @ share, 1e-300) / self.overlap - 1, 2.0)
        sandwich *= local / (local - 1)  # the fit absorbs about one unit per window
        excess = full.mean() - 1
        correlation = np.clip((sandwich.mean() - 1) / excess, 0, 0.95) if excess > 0.05 else 0.0
        model = 1 + correlation * (full - 1)
        model *= np.mean(sandwich / model)
        trust = local / (local + _TRUSTED_UNITS)
        doubt = 0.5 / pooled + float(np.mean(0.5 * trust**2 / local))
        return independent * np.maximum(trust * sandwich + (1 - trust) * model, 1e-6), doubt


def block_length(scores: Array) -> int:
    """Andrews' (1991) AR(1) rule for a quadratic taper, half as long again for inference.

    The coefficient is the largest implied by the first few autocorrelations, so that
    slowly decaying dependence under heavy noise is not missed.
    """
    n = len(scores)
    centred = scores - scores.mean()
    total = centred @ centred
    rho = 0.0
    for lag in (1, 2, 4, 8):
        if total > 0 and n > 10 * lag:
            found = abs(centred[lag:] @ centred[:-lag]) / total - (lag > 1) * 3 / np.sqrt(n)
            rho = max(rho, max(found, 0.0) ** (1 / lag))
    rho = min(rho, 0.97)
    length = 1.5 * 2.66 * (4 * rho**2 / (1 - rho) ** 4 * n) ** 0.2
    return int(np.clip(length, 4, max(n / 8, 4)))
