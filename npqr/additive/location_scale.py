"""The penalised fit: a centre and a scale that all levels share, and each level's departure.

1. The centre is a smoothed median, or for expectiles the mean. The log of the noise's scale s is a
   second model of the same terms, and each weights the other.
2. A level starts at the centre plus a multiple of s. Its own departure from there is penalised, so
   it leaves the shared scale as far as the data ask.

Every fit is a series of Newton steps with the loss's mean curvature, so one Gram matrix serves
many of them. Residuals are those of the fit without the row, so intervals hold on new rows.
"""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._lazy import cached_property
from .._types import Array
from ..core.exact_fit import LinearFit
from ..core.losses import Loss, Mean
from ..core.sample import effective_size, order_statistic, spread, thin, weighted_quantiles
from ..data.design import Design
from ..linear.penalised import PenalisedProblem, Ridge
from .basis import Basis, linear_block, rows_of
from .search import Search

_ROUNDS = 3  # of the search
_IN_SCALE = 3  # chosen pieces that the scale and the departures may use
_CENTRE_WIDTH = 0.4  # of the smoothed median's loss, in units of the scale
_LEVEL_WIDTH = 0.35  # of a quantile's, in units of the span of its tail's middle half
_MOST_RATIO = 5.0  # of a residual to the scale, in fitting the scale
_LEAST_SCALE = np.exp(-2.5)  # of the median scale
_MOST_LEVERAGE = 0.9
_WINSORISED = 0.02  # of the rows at each end, in a quantile's start
_SCALE_CHARGE, _LEVEL_CHARGE = 1.3, 1.5  # these models' noise counts for so much more


class Step(NamedTuple):
    """Each row's score and its slope, both over the mean slope."""

    push: Array
    slope: Array

    @classmethod
    def of(cls, loss: Loss, errors: Array, w: Array, width: float) -> Step:
        """A quantile's check loss is smoothed by a logistic density of this width."""
        if loss.interpolates:
            centre = weighted_quantiles(thin(errors), thin(w), [loss.q])[0]
            scores = expit((errors - centre) / width)
            slopes = scores * (1 - scores) / width
            scores += centre * (w @ slopes) / w.sum() - w @ scores / w.sum()
        else:
            scores, slopes = loss.newton(errors, w)
        mean = w @ slopes / w.sum()
        return cls(scores / mean, slopes / mean)

    def noise(self, w: Array) -> float:
        return float(np.mean(w**2 * (self.push - w @ self.push / w.sum()) ** 2) / w.mean())

    def optimism(self, leverage: Array) -> Array:
        """How far each row has drawn the fit towards itself."""
        leverage = np.minimum(leverage, _MOST_LEVERAGE)
        return self.push * leverage / (1 - np.minimum(leverage * self.slope, _MOST_LEVERAGE))


class LevelStart(NamedTuple):
    """A level's penalised fit, in the response's units."""

    theta: Array
    optimism: Array
    freedom: Array  # each piece's effective degrees of freedom


class LocationScale:
    """The shared fit, to a response in units of its spread."""

    def __init__(self, design: Design, basis: Basis, loss: Loss, search: Search | None) -> None:
        self._design, self.basis = design, basis
        self._origin, self._unit = float(np.median(thin(design.y))), spread(design.y) or 1.0
        self._y = (design.y - self._origin) / self._unit
        self._loss = type(loss)(0.5) if loss.interpolates else Mean(0.5)
        self._rows = rows_of(design, design.own_points)
        self._dummies = design.dummies if design.effects else None
        self._in_effects = design.dummies.leverage(design.w) if design.effects else 0.0
        self.columns = basis.columns(self._rows)
        self._blocks = [linear_block(design), *(piece.block for piece in basis.pieces)]
        self._in_scale = len(self._blocks) + _IN_SCALE
        self._start()
        self._reweight()
        for turn in range(_ROUNDS):
            added = search is not None and self._extend(search)
            if turn and not added:
                break
            self._reweight()

    def _start(self) -> None:
        """Least squares, with even weights."""
        y, w = self._y, self._design.w
        even = PenalisedProblem(self.columns, self._blocks, w, self._dummies)
        ends = order_statistic(y, _WINSORISED), -order_statistic(-y, _WINSORISED)
        tame = y.clip(*ends) if self._loss.interpolates else y
        self._centre = Ridge(even, 0.01)
        noise = float(np.mean(w * (tame - self._centre.solve(tame)[1]) ** 2))
        self._fitted = self._centre.solve(tame, noise, 4)[1]
        self._left_out = (y - self._fitted) / (1 - np.minimum(self._in_effects, _MOST_LEVERAGE))
        self.scale = np.full(len(y), np.abs(tame - self._fitted).mean() + 1e-9)
        self._log_scale = Ridge(even.first(self._in_scale), 0.01)

    def _extend(self, search: Search) -> bool:
        """Add the pieces that the residuals support, if there are any."""
        w, scale = self._design.w, _scale(copy(self._log_scale), self._left_out, self.scale)
        step = Step.of(self._loss, self._left_out / scale, w, _CENTRE_WIDTH)
        scores = w * step.push / scale / np.sqrt(step.noise(w) + 1e-30)
        if not (pieces := search.best(w / scale**2, scores)):
            return False
        is_new_to_scale = len(self._blocks) < self._in_scale
        self.basis = Basis(self.basis.linear, [*self.basis.pieces, *pieces])
        self._blocks = [*self._blocks, *(piece.block for piece in pieces)]
        self.columns = sparse.hstack([self.columns, *(p.at(self._rows) for p in pieces)], "csr")
        if is_new_to_scale:
            even = PenalisedProblem(self.columns, self._blocks, w).first(self._in_scale)
            self._log_scale = Ridge(even, 0.01, self._log_scale)
        return True

    def _reweight(self) -> None:
        """Fit the scale to the residuals, and then the centre with the weights that it gives."""
        y, w, loss = self._y, self._design.w, self._loss
        self.scale = scale = _scale(self._log_scale, self._left_out, self.scale)
        self._ratios = np.minimum(np.abs(self._left_out) / scale, _MOST_RATIO)
        problem = PenalisedProblem(self.columns, self._blocks, w / scale**2, self._dummies)
        self._centre = Ridge(problem, 0.01, self._centre)
        damping, zero = 0.8 if loss.interpolates else 1.0, np.zeros(self.columns.shape[1])
        for updates in (1, 0, 1):
            step = Step.of(loss, (y - self._fitted) / scale, w, _CENTRE_WIDTH)
            working, noise = self._fitted + damping * scale * step.push, damping * step.noise(w)
            self._theta, self._fitted = self._centre.solve(working, noise, updates, zero)
        leverage = self._centre.leverage()
        self._left_out = y - self._fitted + scale * step.optimism(leverage + self._in_effects)
        self._optimism = scale * step.optimism(leverage)

    @cached_property
    def _departures(self) -> PenalisedProblem:
        return self._centre.problem.first(self._in_scale)

    @cached_property
    def _added_scale(self) -> tuple[Array, Array]:
        """The sum of the terms that is nearest to the scale: its coefficients, and its values."""
        return Ridge(self._departures, 1e-4).solve(self.scale)

    @cached_property
    def _scale_optimism(self) -> Array:
        """How far each row has drawn the scale towards its own residual."""
        step = Step(self._ratios - 1, np.ones(len(self.scale)))
        return self.scale * step.optimism(self._log_scale.leverage())

    def level(self, loss: Loss) -> LevelStart:
        theta, optimism = self._theta.copy(), self._optimism
        freedom = np.bincount(self._centre.problem.owners, self._centre.freedom)
        if not loss.is_linear:
            w, scale, ridge = self._design.w, self.scale, Ridge(self._departures, 1 / 3)
            own, some = slice(self._departures.columns.shape[1]), thin(self._left_out / scale)
            multiple = LinearFit(np.ones((len(some), 1)), thin(w), loss).coefficients(some)
            theta[own] += multiple * self._added_scale[0]
            optimism = optimism + multiple * self._scale_optimism
            start = self._left_out - multiple * (self._added_scale[1] - self._scale_optimism)
            moved = np.zeros(len(w))
            for updates in (2, 2, 1, 0):
                errors = (start - moved) / scale
                step = Step.of(loss, errors, w, _width(errors, loss, effective_size(w)))
                working, noise = moved + scale * step.push, _LEVEL_CHARGE * step.noise(w)
                departure, moved = ridge.solve(working, noise, updates, theta[own])
            theta[own] += departure
            optimism = optimism + scale * step.optimism(ridge.leverage())
            added = np.bincount(ridge.problem.owners, ridge.freedom)
            freedom[: len(added)] = np.maximum(freedom[: len(added)], added)
        theta *= self._unit
        theta[0] += self._origin
        return LevelStart(theta, self._unit * optimism, freedom[1:])


def _width(errors: Array, loss: Loss, rows: float) -> float:
    low, high = (order_statistic(errors, loss.q + side * loss.tail / 2) for side in (-1, 1))
    return _LEVEL_WIDTH * max(high - low, 0.05) * (rows / 1000) ** -0.2


def _scale(model: Ridge, residuals: Array, scale: Array) -> Array:
    """Two steps towards the mean size of the residuals, as in a gamma regression."""
    sizes, logs, w = np.abs(residuals), np.log(scale), model.problem.w
    sizes = np.minimum(sizes, -_MOST_RATIO * order_statistic(-sizes, _WINSORISED) + 1e-9)
    for _ in range(2):
        ratios = np.minimum(sizes / np.exp(logs), _MOST_RATIO)
        noise = _SCALE_CHARGE * np.mean(w**2 * (ratios - ratios.mean()) ** 2)
        logs = model.solve(logs + ratios - 1, noise, 2)[1]
    return np.maximum(np.exp(logs), _LEAST_SCALE * np.exp(np.median(thin(logs))))
