"""A parametric model's scores, and bootstrap draws of them under the null."""

from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..smoothing.linear import LinearFit
from ..smoothing.losses import Expectile
from ..smoothing.sample import spread
from ..smoothing.ties import evenly
from .dependence import Dependence
from .units import Units

BOOTSTRAPS = ("wild", "residual", "uniform")


@dataclass(frozen=True, eq=False)
class NullScores:
    """Draws of the residuals that a fit of the null would leave, were the null true."""

    fit: LinearFit  # on the null's gradient
    residuals: Array
    dependence: Dependence
    bootstrap: str = "wild"

    @cached_property
    def refits(self) -> bool:
        """Weights may be related to the errors, and rows to each other; a refit would lose that."""
        return not isinstance(self.dependence, Units) and not np.ptp(self.fit.w) > 0

    @property
    def work(self) -> float:
        return 12.0 * self.fit.basis.size

    def scores(self, residuals: Array, strict: bool = False) -> Array:
        """Weighted scores. If `strict`, a residual of zero counts as above the fit."""
        loss = self.fit.loss
        if strict and loss.piecewise_linear:
            return self.fit.w * (loss.q - (residuals < 0))
        return self.fit.w * loss.score(residuals)

    @cached_property
    def tied(self) -> bool:
        """Whether a quantile passes through more rows than its fit would have to."""
        zeros = int(np.count_nonzero(self.residuals == 0))
        return self.fit.loss.piecewise_linear and zeros > 2 * len(self.fit.basis)

    @cached_property
    def untied(self) -> Array:
        """The residuals, with ties at zero shared evenly between the sides to hold the level."""
        if not self.tied:
            return self.residuals
        out, on, w = self.residuals.copy(), self.residuals == 0, self.fit.w
        below = (self.fit.loss.q * w.sum() - w[out < 0].sum()) / w[on].sum()
        out[on] = (spread(out) or 1.0) * (evenly(np.arange(on.sum())) - below)
        return out

    @cached_property
    def variances(self) -> Array:
        loss = self.fit.loss
        if loss.piecewise_linear:
            return self.fit.w**2 * loss.q * (1 - loss.q)
        return self.scores(self.residuals) ** 2

    @cached_property
    def _absorbed(self) -> tuple[Array, float]:
        """What estimating the null takes out of the scores, and a correction for few units."""
        fit = self.fit
        slope = fit.loss.curvature(self.untied, fit.w, 30.0).values
        tilted = fit.basis * (fit.w * (0.8 * slope + 0.2 * slope.mean()))
        units = self.dependence.count
        return np.linalg.solve(tilted @ fit.basis.T, tilted), np.sqrt(units / max(units - 1, 1))

    def _net(self, scores: Array) -> Array:
        absorbed, correction = self._absorbed
        return correction * (scores - (scores @ self.fit.basis.T) @ absorbed)

    def resample(self, sizes: Array, rng: np.random.Generator, reps: int) -> Array:
        """Scores drawn from all rows and rescaled to each row's size, so they keep their skew."""
        pool = self.scores(self.untied) / sizes
        drawn = sizes * rng.choice(pool - pool.mean(), (reps, len(pool)))
        if not self.refits:
            return self._net(drawn)
        assert isinstance(self.fit.loss, Expectile)
        return self.scores(self.fit.residuals(self.fit.loss.residuals_of(drawn)))

    def draw(self, rng: np.random.Generator, reps: int, strict: bool = False) -> Array:
        """Bootstrap scores, a draw per row."""
        n, loss = len(self.residuals), self.fit.loss
        if not self.refits:
            signs = self.dependence.multipliers(rng, reps)
            return self._net(signs * self.scores(self.untied, strict))
        if self.bootstrap == "wild":
            errors = loss.wild_errors(rng, self.untied, reps)
        elif self.bootstrap == "residual":
            errors = rng.choice(self.untied, (reps, n))
        else:
            errors = (rng.random((reps, n)) - loss.q) * (spread(self.residuals) or 1.0)
        return self.scores(self.fit.residuals(errors), strict)
