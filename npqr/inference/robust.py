"""The default corridor: bias-corrected fits with a simulated critical value."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..smoothing.curve import Curve
from ..smoothing.local import Smoother
from ..smoothing.sample import Bins
from .blocks import Block, Piece
from .noise import Noise
from .process import Process
from .supremum import balance, suprema, upper_quantile


def corrected(curve: Curve, order: int = 0) -> Smoother:
    """The lowest-degree fit whose bias is of smaller order than the curve's own.

    Symmetric kernels cancel odd terms, so one more degree helps only every other time.
    """
    degree = max(curve.smoother.degree, order, 1)
    return Smoother(curve.smoother.kernel, min(degree + 1 + (degree - order + 1) % 2, 4))


def piece(
    curve: Curve, noise: Noise, points: Array, smoother: Smoother, h: Array, column: int, bins: Bins
) -> Piece:
    """Fit `smoother` at bandwidth h, widened only where the rows are too few."""
    h = curve.widened(points, smoother, h=h)
    centre = smoother.fit(curve.sample, curve.loss, points, h)[0][:, column]
    centre = np.nan_to_num(centre)  # what is not identified has no weights either
    weights = smoother.weights(bins.sample, points, h, column)
    return Piece(centre, weights, bins, curve.sample.rows, noise, np.zeros((len(points), 0)))


@dataclass(frozen=True)
class Law:
    """Simulated suprema of the standardised error, above and below."""

    draws: Array
    factors: Array  # how the two sides' critical values compare

    @classmethod
    def simulate(cls, blocks: list[Block], reps: int, rng: np.random.Generator) -> "Law":
        process = Process(blocks, rng)
        draws = suprema(process, reps, rng, process.work)
        return cls(draws, balance(draws) if blocks[0].resampled else np.ones(2))

    @property
    def two_sided(self) -> Array:
        return (self.draws / self.factors[:, None]).max(axis=0)

    def critical(self, alpha: float, side: str) -> tuple[float, float]:
        """The largest errors allowed above and below."""
        if side == "lower":
            return upper_quantile(self.draws[0], alpha), np.inf
        if side == "upper":
            return np.inf, upper_quantile(self.draws[1], alpha)
        above, below = upper_quantile(self.two_sided, alpha) * self.factors
        return above, below


def one_sided_draws(
    blocks: list[Block], violations: list[Array], sign: int, reps: int, rng: np.random.Generator
) -> Array:
    """Draws of the largest error in the direction `sign`, over the contact set.

    Points at which an inequality clearly holds cannot give its largest violation, so
    they are left out (Linton, Song and Whang, 2010), and cost no power.
    """
    found = np.concatenate(violations)
    threshold = np.sqrt(np.log(len(blocks[0].pieces[0].rows)) + 2)
    contact = found >= min(-threshold, found.max())
    process = Process(blocks, rng)
    return suprema(process, reps, rng, process.work, contact)[0 if sign > 0 else 1]
