"""Quantiles and expectiles in a short panel, without the bias of an estimated effect per unit.

An effect that is fitted to a few rows takes up part of their noise, however many units there are
(Neyman and Scott, 1948). So no effect is fitted. Each row's loss is averaged over what its unit's
effect may be, given the differences between the unit's rows (see `integrated`):

    minimise sum_it w_it E[rho(y_it - a_i - v_it' theta) | unit i's differences].

This is a posterior average (Bonhomme and Weidner, 2022): exact if the working model holds, and the
less dependent on it the more rows a unit has. The columns v are a constant, the covariates less
their effects, and those effects (Mundlak, 1978). The slopes are those of the second group, so they
come from variation within units, even if a unit's noise grows with its mean covariates.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.dummies import Dummies, WithinFit, whiten
from ..core.exact_fit import rounding_scale
from ..core.losses import Loss, Quantile
from ..core.sample import effective_size, spread, weighted_quantiles
from .integrated import Posterior, Units, WorkingModel, working_model
from .noise_law import tables

_FEWEST_ROWS = 25  # per unit, from which an effect per unit is sound at the centre
_FEWEST_BEYOND = 4  # and the rows per unit that it needs beyond an outer level
_FEWEST_UNITS = 10  # with fewer, the bias is small beside the error
_MOST_TIED = 0.2  # the share of a unit's pairs of rows, beyond which the noise has no density
_LEAST_MIXED = 0.01  # the rows' leverage in the other sets, from which their precisions matter
_REWEIGHTINGS = 2
_LEAST_SCALE = 0.2  # of the median, in a precision
_WINSORISED = 10  # typical residuals
_CELLS_AT_ONCE = 100_000  # rows times columns
_FEWEST_AT_ONCE = 1000  # rows, so that a piece outweighs its own information matrix
_MOST_STEPS = 50
_OWN_CURVATURE = 0.5


def _largest(dummies: Dummies) -> int:
    return int(np.argmax(np.diff(dummies.starts)))


def _others(dummies: Dummies) -> list[int]:
    return [k for k in range(len(dummies.levels)) if k != _largest(dummies)]


def is_short(dummies: Dummies, loss: Loss) -> bool:
    """Whether an effect per unit would bias the fit. Singletons tell it nothing either way."""
    sizes = np.bincount(dummies.levels[_largest(dummies)])
    sizes = sizes[sizes > 1]
    if loss.is_linear or len(sizes) < _FEWEST_UNITS:
        return False
    return bool(sizes.mean() < max(_FEWEST_ROWS, _FEWEST_BEYOND / loss.tail - 1e-6))


def has_density(dummies: Dummies, y: Array) -> bool:
    """Whether few enough of a unit's rows are tied for the noise to pass as continuous."""
    unit = dummies.levels[_largest(dummies)]
    values = np.unique(y, return_inverse=True)[1]
    ties, sizes = np.unique(unit * len(y) + values, return_counts=True)[1], np.bincount(unit)
    return bool(ties @ (ties - 1) <= _MOST_TIED * (sizes @ (sizes - 1)))


def _orthonormal(columns: Array, w: Array, sizes: Array) -> tuple[Array, Array]:
    """Columns of mean square one, and the matrix that gives them. It overwrites the given ones."""
    matrix = whiten(columns, w, sizes)
    used, root = matrix.any(axis=0), np.sqrt(len(w))
    return root * columns[:, used], root * matrix[:, used]


class Start(NamedTuple):
    """A median fit with an effect per unit, from which the search starts."""

    slopes: Array
    residuals: Array
    typical: float  # the size of those that the effects have not made zero

    @classmethod
    def of(cls, columns: Array, y: Array, w: Array, dummies: Dummies) -> Start | None:
        """None if most rows that share a unit are fitted exactly."""
        within, net = WithinFit(columns.copy("C"), w, dummies), y - np.median(y)
        dummies.remove(net[:, None], w)
        unit = dummies.levels[_largest(dummies)]
        paired = np.bincount(unit)[unit] > 1
        unexplained = net - within.basis @ ((w * net) @ within.basis)
        if np.median(np.abs(unexplained[paired])) <= 1e-9 * rounding_scale(y):
            return None
        slopes, effects, _ = within.coefficients(net, Quantile(0.5), 1e-4)
        residuals = net - (columns - columns[0]) @ slopes - dummies.matrix @ effects
        residuals -= np.median(residuals)
        drawn_in = min(dummies.starts[-1], len(y) - 1)
        return cls(slopes, residuals, np.median(np.sort(np.abs(residuals))[drawn_in:]))


def _without_others(start: Start, w: Array, dummies: Dummies) -> tuple[Array, Array]:
    """Residuals that hold no effects but the largest set's, and each row's unit in that set.

    Outliers are held back from least squares. A row that is alone in another set counts as alone.
    """
    limit = _WINSORISED * start.typical
    tame = start.residuals.clip(-limit, limit)
    excess = start.residuals - tame
    dummies.remove(tame[:, None], w)
    left = 1 - dummies.leverage(w, _others(dummies))
    unit = np.where(left > 1e-9, dummies.levels[_largest(dummies)], -1 - np.arange(len(w)))
    return tame / np.sqrt(left.clip(0.05)) + excess, np.unique(unit, return_inverse=True)[1]


def _whole_units(unit: Array, columns: int) -> list[Array]:
    """The rows in order of their units, in pieces of bounded size."""
    order = np.argsort(unit, kind="stable")
    most = max(_CELLS_AT_ONCE // (2 * columns + len(tables().penalty)), _FEWEST_AT_ONCE)
    piece = (np.cumsum(np.bincount(unit)) // most)[unit[order]]
    return np.split(order, np.flatnonzero(np.diff(piece)) + 1)


class Expected(NamedTuple):
    """The loss and its derivatives at each row and node, or their means over the nodes."""

    value: Array
    score: Array
    curvature: Array


def _at_nodes(part: Posterior, loss: Loss, theta: Array) -> Expected:
    """A quantile's corner is spread over the node's cell, so that the sum is an integral."""
    units = part.units
    residuals = (units.y - units.basis @ theta)[:, None] - part.nodes[units.unit]
    if not loss.interpolates:
        slopes = np.where(residuals > 0, 2 * loss.q, 2 * (1 - loss.q))
        return Expected(slopes * residuals**2 / 2, slopes * residuals, slopes)
    cells = part.cells[units.unit]
    below = (0.5 - residuals / cells).clip(0, 1)
    score, partly = loss.q - below, below * (1 - below)
    return Expected(residuals * score + cells * partly / 2, score, (partly > 0) / cells)


def _expected(part: Posterior, loss: Loss, theta: Array) -> Expected:
    chances = part.chances[part.units.unit]
    return Expected(*(np.einsum("ik,ik->i", chances, v) for v in _at_nodes(part, loss, theta)))


@dataclass(frozen=True, eq=False)
class ShortPanel:
    """What the levels share: a response's working model."""

    columns: Array  # after the constant
    y: Array
    w: Array
    dummies: Dummies
    net: Array  # the response less rough effects, over `size`
    size: float
    basis: Array  # the columns v, with mean square one
    to_slopes: Array  # from their coefficients
    model: WorkingModel
    _solved: dict[Loss, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: Array, y: Array, w: Array, dummies: Dummies) -> ShortPanel | None:
        """None if the columns and the effects leave no noise.

        Least squares takes out the other sets of effects, and so mixes the noises of their rows.
        Each row keeps its own variance only if the weights are the rows' precisions. Where that
        matters, the fit is repeated with those that it has found.
        """
        w = w / w.mean()
        rough = Start.of(columns, y, w, dummies)
        if rough is None:
            return None
        found = cls._weighted_by(w, columns, y, w, dummies, rough)
        mixed = dummies.leverage(w, _others(dummies)).mean() > _LEAST_MIXED
        for _ in range(_REWEIGHTINGS * mixed):
            precision = found.floored_scale**-2.0
            found = cls._weighted_by(precision / precision.mean(), columns, y, w, dummies, rough)
        return found

    @classmethod
    def _weighted_by(
        cls, precision: Array, columns: Array, y: Array, w: Array, dummies: Dummies, rough: Start
    ) -> ShortPanel:
        rest, unit = _without_others(rough, precision, dummies)
        counts = np.bincount(unit)[unit]
        paired = counts > 1
        size = spread(rest[paired] / np.sqrt(1 - 1 / counts[paired]))

        centred = columns - w @ columns / len(y)
        sizes, ones = np.sqrt(w @ centred**2), np.ones(len(y))
        inner = centred.copy()
        dummies.remove(inner, precision)
        between = _orthonormal(centred - inner, w * paired, sizes)[0]
        explained = inner @ rough.slopes / size
        inner, to_slopes = _orthonormal(inner, w, sizes)
        basis = scale = np.column_stack([ones, inner, between])
        # A pair cannot tell which of its rows is the noisier, unless their covariates say so.
        if np.sum(counts > 2) < np.sum(counts == 2):
            scale = np.column_stack([ones, _orthonormal(centred, w, sizes)[0]])

        net = explained + rest / size
        information = w * paired * effective_size(w[paired]) / w[paired].sum()
        pieces = [
            Units(r, unit[r] - unit[r[0]], net[r], inner[r], scale[r], basis[r], information[r])
            for r in _whole_units(unit, basis.shape[1])
        ]
        model = working_model(pieces, (w * explained) @ inner / len(y), dummies.memo)
        to_slopes = np.pad(size * to_slopes, [(0, 0), (1, between.shape[1])])
        return cls(columns, y, w, dummies, net, size, basis, to_slopes, model)

    def _by_row(self, values: list[Array]) -> Array:
        joined = np.concatenate(values)
        found = np.empty_like(joined)
        found[np.concatenate([part.units.rows for part in self.model.parts])] = joined
        return found

    @cached_property
    def _weights(self) -> Array:
        return self._by_row([part.units.w for part in self.model.parts])

    @cached_property
    def scale(self) -> Array:
        return self._by_row([part.scale for part in self.model.parts])

    @cached_property
    def floored_scale(self) -> Array:
        """A row that a dummy has to itself seems to have no noise at all."""
        leverage = self.w * np.einsum("ij,ij->i", self.basis, self.basis) / len(self.w)
        return np.maximum(self.scale, np.median(self.scale) * leverage.clip(_LEAST_SCALE, 1))

    @cached_property
    def _cleaned(self) -> Array:
        """`net`, less the expected error of its rough effects."""
        return self.net - self._by_row([part.mean[part.units.unit] for part in self.model.parts])

    @cached_property
    def _location(self) -> Array:
        beta = self.model.parts[0].at.beta
        return np.pad(beta, (1, self.basis.shape[1] - 1 - len(beta)))

    @property
    def noise(self) -> Array:
        """Each row's, less its unit's mean, in the response's units."""
        found = (self._cleaned - self.basis @ self._location)[:, None]
        self.dummies.remove(found, self.w)
        return self.size * found[:, 0]

    def _rows(self, loss: Loss, theta: Array) -> Expected:
        each = [_expected(part, loss, theta) for part in self.model.parts]
        return Expected(*(self._by_row(list(values)) for values in zip(*each, strict=True)))

    def _inverse(self, loss: Loss, curvature: Array, trust: float) -> Array:
        """That of the Hessian, with the rows' own curvature shrunk towards the working model's."""
        w, unit = self._weights, self.scale**-loss.curvature_units
        pooled = unit * max(np.average(curvature / unit, weights=w), 1e-3)
        weights = w * (trust * curvature + (1 - trust) * pooled)
        return np.linalg.pinv(self.basis.T * weights @ self.basis, 1e-12, hermitian=True)

    def _left_out(self, loss: Loss, curvature: Array) -> Array:
        """A row that draws a quantile to itself says nothing of the density there."""
        if not loss.interpolates:
            return curvature
        reach = np.einsum("ij,ij->i", self.basis @ self._inverse(loss, curvature, 1.0), self.basis)
        return curvature * (1 - self._weights * curvature * reach).clip(0)

    def _minimiser(self, loss: Loss) -> Array:
        """Newton's method, from about the working model's own quantile."""
        w = self._weights
        standardised = (self._cleaned - self.basis @ self._location) / self.scale
        linear = np.linalg.lstsq(self.basis.T * w @ self.basis, (w * self.scale) @ self.basis)[0]
        theta = self._location + linear * weighted_quantiles(standardised, w, [loss.q])[0]
        rows = self._rows(loss, theta)
        for _ in range(_MOST_STEPS):
            gradient = (w * rows.score) @ self.basis
            step = self._inverse(loss, rows.curvature, 0.98) @ gradient
            if gradient @ step < 1e-8:
                break
            while w @ (tried := self._rows(loss, theta + step)).value > w @ rows.value:
                step /= 2
                if gradient @ step < 1e-10:
                    return theta
            theta, rows = theta + step, tried
        return theta

    def _theta(self, loss: Loss) -> Array:
        if loss not in self._solved:
            self._solved[loss] = self._minimiser(loss)
        return self._solved[loss]

    def coefficients(self, loss: Loss) -> tuple[Array, Array]:
        """The constant at the rows' average effect and the slopes; and the centred effects."""
        theta = self._theta(loss)
        slopes = self.to_slopes @ theta
        fitted = self.y + self.size * (self.basis @ theta - self._cleaned)
        rest = fitted - self.columns @ slopes
        constant = np.average(rest, weights=self.w)
        effects = self.dummies.remove((rest - constant)[:, None], self.w)[:, 0]
        return np.r_[constant, slopes], self.dummies.centred(effects)

    def influence(self, loss: Loss) -> tuple[Array, Array]:
        """Each row's on the coefficients, with the sample's average effect taken as known; and
        their loadings on what the working model leaves unresolved.

        The working model's error moves the chances of the effects, and with them each expected
        score, by its covariance with the model's scores (Newey and McFadden, 1994, section 6).
        """
        theta = self._theta(loss)
        rows, shares = self._rows(loss, theta), self.w / self.w.sum()
        on_scores, on_effects = [], []
        for part in self.model.parts:
            units, moves = part.units, part.chances[..., None] * part.node_scores()
            scores = _at_nodes(part, loss, theta).score * units.w[:, None]
            by_row = np.einsum("ik,ikp->ip", scores, moves[units.unit])
            on_scores.append(units.basis.T @ by_row)
            nodes = part.nodes * units.total(shares[units.rows])[:, None]
            on_effects.append(np.tensordot(nodes, moves, 2))
        inverse = self._inverse(loss, self._left_out(loss, rows.curvature), _OWN_CURVATURE)
        to_constant = self.size * shares @ self.basis - shares @ self.columns @ self.to_slopes
        of_scores = np.vstack([to_constant, self.to_slopes]) @ inverse
        of_model = of_scores @ np.sum(on_scores, axis=0)
        of_model[0] += self.size * np.sum(on_effects, axis=0)
        passed = self.model.inverse @ of_model.T
        found = self._by_row([part.row_scores() @ passed for part in self.model.parts])
        found += (self.basis * (self._weights * rows.score)[:, None]) @ of_scores.T
        found[:, 0] += shares * self.noise
        return found - np.outer(shares, found.sum(axis=0)), of_model @ self.model.unresolved
