"""A parametric model's scores, and bootstrap draws of them under the null."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.dummies import Dummies
from ..core.exact_fit import LinearFit
from ..core.losses import Expectile
from ..core.normal import Solve
from ..core.sample import spread
from ..core.ties import evenly
from ..inference.dependence import Dependence
from ..inference.influence import Influence
from ..inference.terms import InfluenceTerm, ScoreSums, explicit
from ..inference.units import TwoWay, Units
from .powell import linear_scores

BOOTSTRAPS = ("wild", "residual", "uniform")
_CELLS_AT_ONCE = 4_000_000
_MOST_REFITTED = 5_000  # rows; with more, a refit is as its linear approximation
_NEIGHBOURS, _BALANCINGS = 30, 8


@dataclass(frozen=True, eq=False)
class NullScores:
    """Draws of the residuals that a fit of the null would leave, were the null true."""

    fit: LinearFit  # on the null's gradient
    residuals: Array
    dependence: Dependence
    bootstrap: str = "wild"
    dummies: Dummies | None = None  # the null's fixed effects, of which the gradient is net
    restored: Array | float = 1.0  # undoes the shrinking of each score by its effects
    wide: bool = False  # whether the null has too many columns to be refitted in each draw

    @cached_property
    def _alike(self) -> bool:
        """Weights may be related to the errors, and rows to each other; a refit would lose that."""
        return not isinstance(self.dependence, Units) and not np.ptp(self.fit.w) > 0

    @property
    def can_refit(self) -> bool:
        return self._alike and self.dummies is None

    @property
    def refits(self) -> bool:
        slow = self.wide or (len(self.residuals) > _MOST_REFITTED and self.bootstrap == "wild")
        return self.can_refit and not slow

    @property
    def _ranked(self) -> bool:
        """Whether the draws leave no rows on the fit, as refits would."""
        return self.wide or not self.refits

    @property
    def work(self) -> float:
        """Per draw. Tests whose draws go together must agree on it, so it ignores a wide null."""
        return 12.0 * len(self.residuals) * (4 if self.wide else len(self.fit.basis))

    def scores(self, residuals: Array, strict: bool = False) -> Array:
        """Weighted scores. If `strict`, a residual of zero counts as above the fit."""
        loss = self.fit.loss
        return self.fit.w * (loss.strict_score if strict else loss.score)(residuals)

    @cached_property
    def tied(self) -> bool:
        """Whether a quantile passes through more rows than its fit would have to."""
        zeros = int(np.count_nonzero(self.residuals == 0))
        levels = 0 if self.dummies is None else int(self.dummies.starts[-1])
        return self.fit.loss.interpolates and zeros > 2 * len(self.fit.basis) + levels

    @cached_property
    def observed(self) -> Array:
        """The data's own scores."""
        scores = self.scores(self.residuals)
        if self.tied or not self.fit.loss.interpolates:
            return scores
        # A quantile passes through a row per effect or column: too many to count all as below it.
        on, basis = self.residuals == 0, self.fit.basis
        if self.dummies is not None:
            return self._less_effects(np.where(on, 0.0, scores)[None])[0]
        if self._ranked:  # their rank scores, with which the fit's equations hold exactly
            scores[on] -= np.linalg.lstsq(basis[:, on], basis @ scores, rcond=None)[0]
        return scores

    def _on_either_side(self, z: Array) -> Array:
        """A tied row may score anything between the two sides, so it balances its neighbours."""
        from scipy.spatial import cKDTree

        on, w, q = self.residuals == 0, self.fit.w, self.fit.loss.q
        scores, count = np.where(on, 0.0, q - (self.residuals < 0)), min(_NEIGHBOURS, len(z))
        near = cKDTree(z).query(z[on], count)[1].reshape(-1, count)
        room = np.maximum((w * on)[near].sum(axis=1), w[on])
        for _ in range(_BALANCINGS):
            scores[on] = np.clip(scores[on] - 0.5 * (w * scores)[near].sum(axis=1) / room, q - 1, q)
        return w * scores

    def own(self, z: Array, strict: bool = False) -> Array:
        """The data's scores, counted as the draws' are."""
        if self.tied:
            return self._on_either_side(z)
        return self.observed if self._ranked else self.scores(self.residuals, strict)

    def _pool(self, strict: bool = False) -> Array:
        """The scores from which draws are made."""
        if self.tied or (self.dummies is None and not self._ranked):
            return self.scores(self.untied, strict)
        return self.observed * self.restored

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
        return self.fit.w**2 * self.fit.loss.score_variances(self.residuals)

    @cached_property
    def _absorbed(self) -> tuple[Array, float]:
        """What estimating the null takes out of the scores, and a correction for few units."""
        fit = self.fit
        share = len(fit.basis) / len(fit.w)
        share += 0.0 if self.dummies is None else self.dummies.leverage(fit.w).mean()
        scores = linear_scores(fit.loss, fit.basis.T, self.untied, fit.w, share)
        tilted = fit.basis * (fit.w * scores.curvature)
        units = self.dependence.count
        return np.linalg.solve(tilted @ fit.basis.T, tilted), np.sqrt(units / max(units - 1, 1))

    @cached_property
    def _solve(self) -> Solve:
        assert self.dummies is not None
        return self.dummies.solver(self.fit.w)

    def _effects(self, weighted: Array) -> Array:
        """The least-squares effects at each row, for each row of weighted values."""
        assert self.dummies is not None
        return (self.dummies.matrix @ self._solve(self.dummies.matrix.T @ weighted.T)).T

    def _less_effects(self, scores: Array) -> Array:
        return scores if self.dummies is None else scores - self.fit.w * self._effects(scores)

    def _net(self, scores: Array) -> Array:
        absorbed, correction = self._absorbed
        return correction * self._less_effects(scores - (scores @ self.fit.basis.T) @ absorbed)

    def draw_scale(self, weights: Array, means: Any) -> Array:
        """What brings ``weights @ means @ draw`` to the size of the data's.

        Two ways' multipliers add, and so count twice what the ways share. How much that is
        depends on what the null's fit leaves of each sum, so the weights are made net of it.
        """
        if not isinstance(self.dependence, TwoWay):
            return np.ones(len(weights))
        size, out = max(min(_CELLS_AT_ONCE // len(self.residuals), 64), 1), []
        for start in range(0, len(weights), size):
            net = weights[start : start + size] @ means
            net = net if self.dummies is None else net - self._effects(net * self.fit.w)
            net = net - (net @ self._absorbed[0].T) @ self.fit.basis
            term = InfluenceTerm(explicit((net * self._pool()).T), np.eye(len(net)))
            out.append(self.dependence.draw_scale(term))
        return np.concatenate(out)

    def influence(self, weights: Array, means: Any) -> Influence:
        """That of ``weights @ means @ observed``. Each row has one entry in `means`, or none."""
        entries, pool = means.tocoo(), self._pool()
        own = InfluenceTerm(
            ScoreSums(entries.col, entries.data, pool[entries.col], entries.row), weights
        )
        fitted = InfluenceTerm(self._fitted, -weights @ (means @ self._absorbed[0].T))
        return Influence.of(weights @ (means @ self.observed), own, fitted)

    @cached_property
    def _fitted(self) -> ScoreSums:
        return explicit((self.fit.basis * self._pool()).T)

    def resample(self, sizes: Array, rng: np.random.Generator, reps: int) -> Array:
        """Scores drawn from all rows and rescaled to each row's size, so they keep their skew."""
        pool = self._pool() / sizes
        drawn = sizes * rng.choice(pool - pool.mean(), (reps, len(pool)))
        if not self.refits:
            return self._net(drawn)
        assert isinstance(self.fit.loss, Expectile)
        return self.scores(self.fit.residuals(self.fit.loss.residuals_of(drawn)))

    def draw(self, rng: np.random.Generator, reps: int, strict: bool = False) -> Array:
        """Bootstrap scores, a draw per row."""
        n, loss = len(self.residuals), self.fit.loss
        if self.dummies is not None and self._alike and loss.bounded_score:
            return self.resample(np.ones(n), rng, reps)  # signs would lose a far level's skew
        if not self.refits:
            known = loss.null_scores(rng, (reps, n)) if self.can_refit else None
            if known is not None:
                return self._net(known)
            return self._net(self.dependence.multipliers(rng, reps) * self._pool(strict))
        if self.bootstrap == "wild":
            errors = loss.wild_errors(rng, self.untied, reps)
        elif self.bootstrap == "residual":
            errors = rng.choice(self.untied, (reps, n))
        else:
            errors = (rng.random((reps, n)) - loss.q) * (spread(self.residuals) or 1.0)
        return self.scores(self.fit.residuals(errors), strict)
