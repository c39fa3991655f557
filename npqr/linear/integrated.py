"""The noise of a short panel, from the differences between each unit's rows.

The working model is ``y_it = a_i + x_it' beta + s(v_it' gamma) u_it``, with independent u of one
flexible law f. Integrating the effect out,

    L_i = integral of prod_t f((y_it - a - x_it' beta) / s_it) / s_it da,

gives the exact likelihood of the unit's differences, whatever the effects are and however few the
rows (Berger, Liseo and Wolpert, 1999). The integrand over L_i is the law of the effect's error,
given those differences. The information is Louis's (1982).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, eigh

from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from .noise_law import NoiseLaw, places, tables

_NODES = 2 * np.sinh(np.linspace(-1.75, 1.75, 25))  # in standard deviations of an effect's error
_CELLS = np.gradient(_NODES)
_SOFTNESS = 0.03  # the scale is linear down to about this share of a typical one
_SCALE_RIDGE = 2.0
_LEAST_INFORMATION = 0.005  # as a share of what the rows would give, were the effects known
_MOST_STEPS, _MOST_HALVINGS = 40, 8
_THINNING, _ROWS_TO_START = 8, 50  # a first fit to fewer units needs so many rows a column
_SETTLED = 0.002  # a step's squared length in standard errors, for each parameter


@dataclass(frozen=True, eq=False)
class Units:
    """Some whole units, with their rows together. y has about unit spread."""

    rows: Array  # in the model's data
    unit: Array  # each row's, from zero
    y: Array
    location: Array  # the columns x
    scale: Array  # the columns v, of which the first is one
    basis: Array  # the columns of the levels' own fits
    w: Array  # each row's; zero for a singleton

    @cached_property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    def total(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)

    @cached_property
    def unit_w(self) -> Array:
        return self.total(self.w) / np.bincount(self.unit)


class Parameters(NamedTuple):
    beta: Array
    gamma: Array
    law: NoiseLaw

    def moved(self, step: Array) -> Parameters:
        beta, gamma, shape = np.split(step, np.cumsum([len(self.beta), len(self.gamma)]))
        return Parameters(self.beta + beta, self.gamma + gamma, NoiseLaw(self.law.shape + shape))

    @property
    def penalised(self) -> tuple[Array, Array]:
        """All in one vector, and the matrix of their penalty."""
        vector = np.concatenate([self.beta, self.gamma, self.law.shape])
        first, shapes = len(self.beta) + 1, len(self.law.shape)
        matrix = np.diag(_SCALE_RIDGE * (np.arange(len(vector)) >= first))
        matrix[-shapes:, -shapes:] = tables().penalty
        return vector, matrix


@dataclass(frozen=True, eq=False)
class Posterior:
    """The law of some units' effects, on nodes about `centre`, at multiples of `width`."""

    units: Units
    at: Parameters
    centre: Array
    width: Array

    @cached_property
    def _link(self) -> tuple[Array, Array, Array]:
        """The scale, a hyperbola that stays positive, and its first two derivatives."""
        index = self.units.scale @ self.at.gamma
        root = np.hypot(index, 2 * _SOFTNESS)
        return (index + root) / 2, (1 + index / root) / 2, 2 * _SOFTNESS**2 / root**3

    @property
    def scale(self) -> Array:
        return self._link[0]

    @property
    def nodes(self) -> Array:
        return self.centre[:, None] + self.width[:, None] * _NODES

    @property
    def cells(self) -> Array:
        """The length that each node stands for."""
        return self.width[:, None] * _CELLS

    def _standardised(self) -> Array:
        rest = self.units.y - self.units.location @ self.at.beta
        return (rest[:, None] - self.nodes[self.units.unit]) / self.scale[:, None]

    @cached_property
    def _integrated(self) -> tuple[Array, Array, float]:
        units, z = self.units, self._standardised()
        place = places(z)
        logs = units.total(self.at.law.log_density(z, place))
        peak = logs.max(axis=1)
        masses = np.exp(logs - peak[:, None]) * self.cells
        sums = masses.sum(axis=1)
        likelihood = np.log(sums) + peak - units.total(np.log(self.scale))
        return place.astype(np.int16), masses / sums[:, None], units.unit_w @ likelihood

    @property
    def chances(self) -> Array:
        """Units by nodes."""
        return self._integrated[1]

    @property
    def log_likelihood(self) -> float:
        return self._integrated[2]

    @property
    def mean(self) -> Array:
        return self.centre + self.width * (self.chances @ _NODES)

    def recentred(self) -> Posterior:
        """With the nodes where the effects are likely."""
        variance = self.chances @ (_NODES**2 + _CELLS**2 / 12) - (self.chances @ _NODES) ** 2
        return replace(self, centre=self.mean, width=self.width * np.sqrt(variance))

    def _expected(self, table: Array) -> Array:
        """Each row's expectation of some functions of its standardised noise."""
        place, chances = self._integrated[0], self.chances[self.units.unit]
        ends = np.arange(len(place) + 1) * len(_NODES)
        entries = chances.ravel(), place.ravel(), ends
        return sparse.csr_array(entries, shape=(len(place), len(table))) @ table

    @property
    def _chain(self) -> tuple[Array, Array]:
        """The derivatives of the location and the scale in their coefficients, over the scale."""
        scale, slope, _ = self._link
        return self.units.location / scale[:, None], self.units.scale * (slope / scale)[:, None]

    @property
    def _score_tables(self) -> Array:
        """The scores of a location and of a log scale."""
        slope = self.at.law.logs[1]
        return -np.column_stack([slope, slope * tables().z + 1])

    def row_scores(self) -> Array:
        """Each row's part in the weighted likelihood's gradient."""
        expected = self._expected(np.hstack([self._score_tables, self.at.law.scores]))
        location, scale = self._chain
        parts = [location * expected[:, [0]], scale * expected[:, [1]], expected[:, 2:]]
        return np.hstack(parts) * self.units.unit_w[self.units.unit, None]

    def node_scores(self) -> Array:
        """The derivatives of the log of `chances`: units by nodes by parameters."""
        place, count = self._integrated[0], len(_NODES)
        node = (self.units.unit[:, None] * count + np.arange(count)).ravel()
        ends = np.arange(len(place) + 1) * count

        def summed(values: Array, columns: Array) -> Array:
            shape = self.chances.size, len(place)
            return sparse.csc_array((values.ravel(), node, ends), shape=shape) @ columns

        pairs = zip(self._score_tables.T, self._chain, strict=True)
        parts = [summed(table[place], columns) for table, columns in pairs]
        entries = np.ones(place.size), (node, place.ravel())
        counts = sparse.coo_array(entries, shape=(self.chances.size, len(tables().z)))
        found = np.hstack([*parts, counts @ self.at.law.scores]).reshape(*self.chances.shape, -1)
        found -= self.chances[:, None] @ found
        return found

    def information(self) -> tuple[Array, Array]:
        """Minus the likelihood's Hessian; and its rough size, were the effects known."""
        z, (_, slope, bend), turns = tables().z, self.at.law.logs, tables().splines[1]
        own = [bend, bend * z + slope, bend * z**2 + 2 * slope * z + 1, slope * z + 1]
        expected = self._expected(np.column_stack([*own, turns, turns * z[:, None]]))
        w, (location, scale) = self.units.unit_w[self.units.unit], self._chain
        expected *= w[:, None]
        shifts, stretches = np.split(expected[:, 4:], 2, axis=1)
        linked = expected[:, 3] * self._link[2] / self.scale
        of_location = -location.T * expected[:, 0] @ location
        of_both = -location.T * expected[:, 1] @ scale
        of_scale = self.units.scale.T * linked @ self.units.scale - scale.T * expected[:, 2] @ scale
        of_shape = w.sum() * self.at.law.information
        complete = np.block(
            [
                [of_location, of_both, location.T @ shifts],
                [of_both.T, of_scale, scale.T @ stretches],
                [shifts.T @ location, stretches.T @ scale, of_shape],
            ]
        )
        root = np.sqrt(self.units.unit_w[:, None] * self.chances)
        missing = self.node_scores().reshape(root.size, -1)
        missing *= root.reshape(-1, 1)
        sizes = block_diag(location.T * w @ location, scale.T * w @ scale, of_shape)
        return complete - missing.T @ missing, sizes


class WorkingModel(NamedTuple):
    """The fit, in parts of bounded size, and the inverse of its penalised information."""

    parts: list[Posterior]
    inverse: Array

    @property
    def unresolved(self) -> Array:
        """Loadings of the error that the penalty brings, were it a prior (Wahba, 1983).

        They are large only in directions of which the differences say little.
        """
        values, vectors = np.linalg.eigh(self.parts[0].at.penalised[1])
        return self.inverse @ (vectors * np.sqrt(values.clip(0)))


def _summed(of: Callable[[Posterior], Any], parts: list[Posterior]) -> Any:
    work = 100.0 * sum(part.units.scale.size for part in parts)
    return np.sum(side_by_side([partial(of, part) for part in parts], work), axis=0)


def _objective(parts: list[Posterior]) -> float:
    vector, penalty = parts[0].at.penalised
    likelihood = _summed(lambda part: part.log_likelihood, parts)
    return float(likelihood - vector @ penalty @ vector / 2)


def _newton(parts: list[Posterior]) -> tuple[Array, Array]:
    """The gradient, and an inverse information that is positive even far from the maximum."""
    vector, penalty = parts[0].at.penalised
    gradient = _summed(lambda part: part.row_scores().sum(axis=0), parts)
    observed, sizes = _summed(Posterior.information, parts)
    metric = _LEAST_INFORMATION * sizes + penalty / 2 + 1e-8 * np.eye(len(vector))
    values, vectors = eigh(observed + penalty, metric)
    return gradient - penalty @ vector, vectors / np.maximum(np.abs(values), 1) @ vectors.T


def _first_guess(pieces: list[Units], beta: Array) -> list[Posterior]:
    """With many rows, the fit to some of the pieces, unless it suits the whole less well."""

    def around(at: Parameters) -> list[Posterior]:
        sizes = (np.bincount(units.unit) for units in pieces)
        return [
            Posterior(units, at, 0.0 * size, 1.5 / np.sqrt(size)).recentred()
            for units, size in zip(pieces, sizes, strict=True)
        ]

    gamma = np.eye(pieces[0].scale.shape[1])[0]
    guesses = [Parameters(beta, gamma, NoiseLaw(np.zeros(len(tables().penalty))))]
    few = pieces[::_THINNING]
    enough = sum(units.w.sum() for units in few) > _ROWS_TO_START * len(gamma)
    if len(pieces) > _THINNING and enough:
        guess = fit_working_model(few, beta).parts[0].at
        # A scale that vanishes at a row which that fit never saw takes many steps to recover.
        if all((units.scale @ guess.gamma).min() > 0 for units in pieces):
            guesses.append(guess)
    return max(map(around, guesses), key=_objective)


def fit_working_model(pieces: list[Units], beta: Array) -> WorkingModel:
    """Newton's method, from slopes that leave residuals of about unit spread around zero."""
    parts = _first_guess(pieces, beta)
    settled = _SETTLED * len(parts[0].at.penalised[0])
    for _ in range(_MOST_STEPS):
        parts = [part.recentred() for part in parts]
        gradient, inverse = _newton(parts)
        step, reached = inverse @ gradient, _objective(parts)
        if gradient @ step < settled:
            break
        for _ in range(_MOST_HALVINGS):
            at = parts[0].at.moved(step)
            tried = [replace(part, at=at) for part in parts]
            if _objective(tried) > reached:
                break
            step /= 2
        else:
            break
        parts = tried
        if _objective(parts) - reached < settled:
            break
    return WorkingModel(parts, inverse)


def working_model(pieces: list[Units], beta: Array, memo: dict[object, Any]) -> WorkingModel:
    """`fit_working_model`, once for the same rows. The memo keeps its answer, but not the rows."""
    digest = sha256()
    for units in pieces:
        for values in (units.y, units.w, units.scale):
            digest.update(values.tobytes())
    if (key := digest.digest()) not in memo:
        parts, inverse = fit_working_model(pieces, beta)
        memo[key] = [(part.at, part.centre, part.width) for part in parts], inverse
    laws, inverse = memo[key]
    parts = [Posterior(units, *law) for units, law in zip(pieces, laws, strict=True)]
    return WorkingModel(parts, inverse)
