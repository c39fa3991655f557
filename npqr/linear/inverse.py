"""Inverse quantile regression: a test of each candidate effect, inverted.

If a is the treatment's effect, the scores of the quantile regression of ``y - a d`` on the
covariates do not go with the instruments (Chernozhukov and Hansen, 2008). That holds however weak
the instruments are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, chdtrc, ndtri

from .._lazy import cached_property
from .._types import Array
from ..core.exact_fit import LinearFit, rank_scores, rounding_scale, snap
from ..core.losses import Quantile
from ..core.sample import spread
from ..inference.dependence import Dependence
from ..inference.terms import explicit
from .powell import linear_scores

_ANGLES = np.tan(np.pi * (np.arange(1, 6) / 6 - 0.5))  # candidates spread over the whole line
_FARTHEST = 1e4
_IN_USE = 3.6  # critical values, up to which candidates must lie close
_CLOSE, _CLOSE_TO_ROOT = 1.25, 0.1  # neighbours' statistics
_CLOSE_FAR_OUT = 0.1  # the same, if one lies several times as far out: no line joins such points
_MOST_ROUNDS = 9
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Trial(NamedTuple):
    """The test of one candidate."""

    score: float  # along the fitted treatment, standardised; it falls through zero at the estimate
    size: float  # the test's statistic, on the normal scale
    beta: Array  # the covariates' coefficients, in their orthonormal basis


def conditional_size(whole: float, along: float, strength: float, count: int) -> float:
    """Moreira's (2003) conditional likelihood ratio, as a normal statistic with the same p-value.

    `whole` is the chi-squared of all `count` instruments, and `along` its part in the direction of
    the first stage, whose own chi-squared is `strength`. The p-value is Andrews, Moreira and
    Stock's (2007) integral.
    """
    if count == 1:
        return float(np.sqrt(whole))
    gap = whole - strength
    ratio = (gap + np.sqrt(gap**2 + 4 * along * strength)) / 2
    angle = np.pi / 4 * (_NODES + 1)
    bound = (strength + ratio) / (1 + strength * np.sin(angle) ** 2 / max(ratio, 1e-300))
    density = np.cos(angle) ** (count - 2) * np.exp(-betaln(0.5, (count - 1) / 2)) * np.pi / 2
    pvalue = (_WEIGHTS * density) @ chdtrc(count, bound)
    return float(-ndtri(np.clip(pvalue, 1e-300, 1) / 2))


@dataclass(frozen=True, eq=False)
class Inversion:
    """One level's tests. `z` holds the instruments, and `fitted` the treatment's fit on them."""

    y: Array
    d: Array
    x: Array
    z: Array
    fitted: Array  # as coefficients of z
    w: Array
    q: float
    dependence: Dependence

    @cached_property
    def _fit(self) -> LinearFit:
        return LinearFit(self.x, self.w, Quantile(self.q))

    @cached_property
    def _left_of_d(self) -> Array:
        """The treatment, less its least-squares fit on the covariates and the instruments."""
        columns = np.column_stack([self._fit.basis.T, self.z])
        weighted = columns.T * self.w
        return self.d - columns @ np.linalg.solve(weighted @ columns, weighted @ self.d)

    def influence(self, a: float, start: Array | None = None) -> tuple[Array, Array]:
        """The rows' scores times what the covariates leave of the instruments, and the fit."""
        fit, response, loss = self._fit, self.y - a * self.d, Quantile(self.q)
        beta = fit.coefficients(response) if start is None else fit.moved(response, start, self.q)
        basis, residuals = fit.basis.T, snap(response - self.x @ beta, rounding_scale(response))
        scores = rank_scores(basis, residuals, self.w, loss.score(residuals), 0 * beta)
        density = linear_scores(loss, basis, residuals, self.w, len(beta) / len(scores)).curvature
        weighted = fit.basis * (self.w * density)
        left = self.z - basis @ np.linalg.lstsq(weighted @ basis, weighted @ self.z, rcond=None)[0]
        return left * (self.w * scores.clip(self.q - 1, self.q))[:, None], beta

    def trial(self, a: float, start: Array | None = None) -> Trial:
        """The first stage is made independent of the scores, as in Kleibergen (2005)."""
        parts, beta = self.influence(a, start)
        count, sums = parts.shape[1], parts.sum(axis=0)
        if count > 1:
            parts = np.column_stack([parts, self.z * (self.w * self._left_of_d)[:, None]])
        source = explicit(parts)
        covariance = self.dependence.joined(lambda way: way.products(source, source))
        own, across = covariance[:count, :count], covariance[count:, :count]
        inverse = np.linalg.pinv(own, hermitian=True)
        score = self.fitted @ sums / np.sqrt(max(self.fitted @ own @ self.fitted, 1e-300))
        whole = along = strength = sums @ inverse @ sums
        if count > 1:
            stage = (self.w * self.d) @ self.z - across @ inverse @ sums
            rest = covariance[count:, count:] - across @ inverse @ across.T
            strength = stage @ np.linalg.pinv(rest + 1e-12 * own, hermitian=True) @ stage
            along = (stage @ inverse @ sums) ** 2 / max(stage @ inverse @ stage, 1e-300)
        return Trial(float(score), conditional_size(whole, along, strength, count), beta)

    def _first_candidates(self, plain: float) -> tuple[Array, float]:
        """Some about two-stage least squares and some along the whole line, and a small step."""
        fitted = self.z @ self.fitted
        centre = (self.w * fitted) @ self.y / ((self.w * fitted) @ self.d)
        unit = (spread(self.y) or 1.0) / self.d.std()
        step = unit * min(self.d.std() / np.linalg.norm(fitted), 0.3)
        near = [centre + step * np.array([-3.0, 3.0])] * int(abs(centre - plain) < 10 * unit)
        whole = plain + unit * np.r_[-_FARTHEST, _ANGLES.round(9), _FARTHEST]
        return np.unique(np.concatenate([whole, *near])), step

    def profile(self, plain: float) -> Profile:
        """Try candidates until they lie close wherever a limit or the estimate could be.

        `plain` is the treatment's coefficient in an ordinary quantile regression.
        """
        first, step = self._first_candidates(plain)
        trials = {a: self.trial(a) for a in first}
        for _ in range(_MOST_ROUNDS):
            for a, start in _between(trials, plain, step):
                trials[a] = self.trial(a, start)
        tried = np.array(sorted(trials))
        score, size = np.array([trials[a][:2] for a in tried]).T
        is_own_instrument = np.abs(self._left_of_d).max() < 1e-9 * np.ptp(self.d)
        return Profile.of(
            tried, score, size, plain if is_own_instrument else _root(tried, score, plain)
        )


def _between(trials: dict[float, Trial], centre: float, step: float) -> list[tuple[float, Array]]:
    """New candidates between neighbours that are too far apart, each with a start for its fit."""
    found, order = [], sorted(trials)
    for low, high in zip(order, order[1:], strict=False):
        left, right = trials[low], trials[high]
        ends = np.arcsinh((np.array([low, high]) - centre) / (10 * step))
        crosses = left.score * right.score < 0
        if crosses:
            wanted = abs(left.score - right.score) > _CLOSE_TO_ROOT
            wanted &= min(abs(left.score), abs(right.score)) > _CLOSE_TO_ROOT / 4 or (
                max(left.size, right.size) > _CLOSE
            )
        else:
            close = _CLOSE_FAR_OUT if np.ptp(ends) > 1 else _CLOSE
            wanted = min(left.size, right.size) < _IN_USE and abs(left.size - right.size) > close
        if wanted and high - low > 0.05 * step:
            share = np.clip(left.score / (left.score - right.score), 0.15, 0.85) if crosses else 0.5
            a = centre + 10 * step * np.sinh(ends[0] + share * (ends[1] - ends[0]))
            found.append((a, left.beta + (a - low) / (high - low) * (right.beta - left.beta)))
    return found


def _crossings(a: Array, values: Array) -> tuple[Array, Array]:
    """Where a broken line through these points is zero, and whether it rises there."""
    k = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    return a[k] + (a[k + 1] - a[k]) * values[k] / (values[k] - values[k + 1]), values[k] <= 0


def _root(a: Array, score: Array, plain: float) -> float:
    """Of several, that nearest to the plain fit. With none, the candidate that comes closest."""
    roots, _ = _crossings(a, score)
    if not len(roots):
        return float(a[1 + np.argmin(np.abs(score[1:-1]))])
    return float(roots[np.argmin(np.abs(roots - plain))])


class Profile(NamedTuple):
    """The test's statistic along the candidates. The first and the last stand for infinity."""

    a: Array
    size: Array
    estimate: float

    @classmethod
    def of(cls, a: Array, score: Array, size: Array, estimate: float) -> Profile:
        """The statistic is zero where the score is. If that is nowhere, nothing is rejected."""
        roots = np.r_[_crossings(a, score)[0], estimate]
        others = ~np.isin(a, roots)
        floor = [np.interp(roots[:-1], a, size - np.abs(score)).clip(min=0), 0.0]
        a, size = np.r_[a[others], roots], np.r_[size[others], *floor] * (len(roots) > 1)
        order = np.lexsort((size, a))
        return cls(a[order], size[order], estimate)

    @property
    def reach(self) -> Array:
        """The critical values from which the lower limit is infinite, and the upper one."""
        return self.size[[0, -1]]

    def _side(self, sign: int) -> Callable[[Array], Array]:
        """The farthest accepted candidate on one side, as a function of the critical value."""
        own = sign * (self.a - self.estimate) >= 0
        distance, size = np.abs(self.a[own] - self.estimate)[::sign], self.size[own][::sign]
        least_beyond = np.minimum.accumulate(size[::-1])[::-1]

        def farthest(t: Array) -> Array:
            k = (np.searchsorted(least_beyond, t, side="right") - 1).clip(0, len(size) - 2)
            share = (t - size[k]) / np.maximum(size[k + 1] - size[k], 1e-300)
            return distance[k] + share.clip(0, 1) * (distance[k + 1] - distance[k])

        return farthest

    def moved(self, centre: Array, shift: Array) -> Array:
        """How far the effect can lie from its estimate, at a signed critical value."""
        return np.where(shift > 0, self._side(1)(shift), -self._side(-1)(-shift))

    def pieces(self, critical: float) -> Array:
        """The ends of each stretch of accepted candidates."""
        ends, _ = _crossings(self.a, self.size - critical)
        below, above = self.reach <= critical
        return np.r_[[-np.inf] * int(below), ends, [np.inf] * int(above)].reshape(-1, 2)
