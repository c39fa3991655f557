"""The error of fitted curves over a grid, as a weighted sum of independent scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from .._lazy import cached_property
from .._types import Array
from ..smoothing.sample import Bins
from .dependence import Dependence
from .noise import Noise


@dataclass(frozen=True, eq=False)
class Piece:
    """One curve's estimate at some points, and the weights of its bins in the error."""

    centre: Array
    weights: Array  # points by bins
    bins: Bins
    rows: Array  # the curve's rows in the model's data
    noise: Noise
    extra: Array  # loadings on further errors of variance one, such as the controls'

    def map(self, linear: Callable[[Array], Array]) -> "Piece":
        """Apply a linear operation on the points' axis."""
        changed = {name: linear(getattr(self, name)) for name in ("centre", "weights", "extra")}
        return replace(self, **changed)  # type: ignore[arg-type]

    @cached_property
    def bin_sd(self) -> Array:
        return np.sqrt(self.bins.variance_of_mean(self.noise.sd**2))


def error_loadings(exposure: Array, covariance: Array) -> Array:
    """Loadings on errors of variance one, for points exposed to some coefficients' errors."""
    size = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    return exposure * size @ vectors * np.sqrt(np.abs(values))


class Block:
    """A sum of pieces over the same points: a curve, or the difference of two."""

    def __init__(self, pieces: list[Piece], dependence: Dependence | None = None) -> None:
        self.pieces = pieces
        self.centre = np.sum([piece.centre for piece in pieces], axis=0)
        # Unbounded scores can be skewed or heavy-tailed, so they are resampled.
        self.resampled = dependence is None and not pieces[0].noise.bounded
        parts, third = [], np.zeros(len(self.centre))
        for piece in pieces:
            squares, noise = piece.weights**2, piece.noise
            parts.append(squares @ piece.bin_sd**2)
            if noise.lean:
                cubes = np.bincount(piece.bins.index, (piece.bins.share * noise.sd) ** 3)
                third += noise.lean * ((squares * piece.weights) @ cubes)
        self.identified = np.sum(parts, axis=0) > 0
        self.model = variance = np.where(self.identified, np.sum(parts, axis=0), 1.0)
        self.lean = third / variance**1.5
        shares = np.mean(np.array(parts) / variance, axis=1)
        # Two groups' standard errors tend to err the same way, so their doubts do not average out.
        self.doubt = float(shares @ [piece.noise.doubt for piece in pieces])
        if dependence is not None:
            variance, doubt = self._dependent(dependence)
            self.doubt += doubt
        extra = np.sum([piece.extra**2 for piece in pieces], axis=(0, 2))
        self.se = np.where(self.identified, np.sqrt(variance + extra), np.nan)

    def _dependent(self, dependence: Dependence) -> tuple[Array, float]:
        observed, aligned = [], []
        for piece in self.pieces:
            size = piece.bins.share * piece.noise.sd
            aligned.append(dependence.binned(piece.rows, piece.bins.index, size))
            scores = size * piece.noise.scores
            observed.append(dependence.binned(piece.rows, piece.bins.index, scores))
        weights = [piece.weights for piece in self.pieces]
        return dependence.variance(self.model, weights, observed, aligned)

    def pointwise(self, tail: float) -> float:
        """The critical value at a single point, allowing for the estimated variance."""
        doubt = self.doubt
        if self.resampled:
            scores = self.pieces[0].noise.scores
            doubt += min(np.var(scores**2) / 4 / len(scores), 0.05)
        return float(stdtrit(0.5 / max(doubt, 1e-9), 1 - tail))

    def limit(self, critical: float) -> Array:
        """The value of the truth at which the standardised error would be `critical`."""
        if np.isinf(critical):
            return self.centre - self.se * critical
        return self.centre - self.se * critical * (1 + _bend(self.lean * critical))

    def standardise(self, error: Array) -> Array:
        """Errors on the scale of the critical values: the inverse of `limit`."""
        ratio = np.nan_to_num(error / self.se)
        value = ratio
        for _ in range(30):
            value = ratio / (1 + _bend(self.lean * value))
        return value


def _bend(skew: Array) -> Array:
    """The Cornish-Fisher term, bounded. Its estimate is rough, so it only ever lengthens."""
    return 0.45 * np.tanh(np.maximum(skew, 0) / 0.45)
