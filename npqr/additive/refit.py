"""The unpenalised refit of one term at a time, on which all of a spline fit's intervals rest.

A penalty buys precision with bias. So each term j gets a few smooth directions R_j, more than its
effective degrees of freedom, and takes one Newton step along them without a penalty:

    corrected f_j = f_j + R_j delta_j,    delta_j = H^-1 sum_i (w_i / s_i) r_ij psi(e_i).

Here s is the noise's scale, psi the loss's score and H the Hessian. r_ij is R_j at row i, less its
projection on all other terms, so that their errors cannot leak into it (Frisch and Waugh, 1933).
The linear engine's errors for delta_j are those of the corrected term. The controls are one more
such term, but are fitted exactly and reported as corrected.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._lazy import cached_property
from .._types import Array
from ..core.approach import gram
from ..core.losses import Loss
from ..core.sample import effective_size
from ..data.design import Design
from ..linear.controls import problem_of
from ..linear.engine import LinearProblem
from ..linear.penalised import PenalisedProblem, sandwiched
from .basis import Basis, Piece, linear_block, rows_of

CONTROLS = ""  # their name as a term
_PER_FREEDOM, _SPARE = 1.5, 2.0  # a term's directions, from its effective degrees of freedom
_FEWEST = 1.3  # times the fifth root of the rows, lest a bend that was nearly seen be left out
_LINE_FIRST = 10.0  # how much more a curve's line counts than its bends, in their order
_ROWS_A_DIRECTION = 6
_STEADYING = 0.05  # rows' worth of penalty, for directions that only an empty cell tells apart


def _smoothest(piece: Piece, gram: Array, count: int) -> Array:
    """The directions in which the prior varies most over the rows (Demmler and Reinsch, 1975)."""
    transform, groups, _ = piece.block
    transform = transform * np.where((groups == 0) & groups.any(), _LINE_FIRST, 1.0)
    values, vectors = np.linalg.eigh(transform.T @ gram @ transform)
    kept = np.flatnonzero(values > 1e-11 * values[-1])[::-1][:count]
    return transform @ vectors[:, kept] / np.sqrt(values[kept])


@dataclass(frozen=True, eq=False)
class Directions:
    """Every term's. All the levels of a fit share them."""

    design: Design
    basis: Basis
    loss: Loss
    freedom: Array  # each piece's effective degrees of freedom, at the level that has most
    scale: Array  # the noise's
    chosen: int  # the number of pieces, at the end, that were chosen from the data
    _projections: dict[str, Array] = field(default_factory=dict, repr=False)

    @cached_property
    def columns(self) -> Any:
        return self.basis.columns(rows_of(self.design, self.design.own_points))

    def _weights(self, term: str) -> Array:
        """A term's refit gains precision by the scale. The controls keep their usual meaning."""
        return self.design.w if term == CONTROLS else self.design.w / self.scale

    def _gram_for(self, term: str) -> Array:
        """Rows count by their weight and the loss's curvature. The constant is taken out."""
        design, w = self.design, self._weights(term) * self.scale**-self.loss.curvature_units
        dummies = design.dummies if design.effects else None
        found = PenalisedProblem(self.columns, [], w / w.sum(), dummies).column_gram
        return found if design.effects else found - np.outer(found[0], found[0])

    @cached_property
    def _gram(self) -> Array:
        return self._gram_for(CONTROLS)

    @cached_property
    def _parts(self) -> list[Array]:
        """The controls' directions, and then each piece's, as coefficients of their own columns."""
        basis, rows = self.basis, effective_size(self.design.w)
        wanted = np.maximum(_PER_FREEDOM * self.freedom + _SPARE, _FEWEST * rows**0.2)
        wanted *= min(rows / _ROWS_A_DIRECTION / wanted.sum(), 1.0)
        found = [linear_block(self.design).transform[:, 1:]]
        for k, piece in enumerate(basis.pieces):
            own = basis.span(k)
            found.append(_smoothest(piece, self._gram[own, own], max(round(wanted[k]), 1)))
        return found

    @cached_property
    def every(self) -> Any:
        """All the directions, as sparse columns of coefficients of the basis."""
        return sparse.block_diag(self._parts, "csc")

    @cached_property
    def terms(self) -> Array:
        """The term of each."""
        names = [CONTROLS, *(piece.term for piece in self.basis.pieces)]
        return np.repeat(names, [part.shape[1] for part in self._parts])

    @cached_property
    def _inner(self) -> Array:
        return sandwiched(self._gram, self._parts)

    @cached_property
    def _weighted_inner(self) -> Array:
        return sandwiched(self._gram_for(self.basis.terms[0]), self._parts)

    @property
    def most(self) -> int:
        """The number that the largest term has."""
        return int(np.unique(self.terms, return_counts=True)[1].max(initial=0))

    def of(self, term: str) -> Array:
        """R."""
        return self.every[:, self.terms == term].toarray()

    def _less_others(self, term: str) -> Array:
        """R, less its projection on the other terms' directions, as combinations of them all."""
        own, inner = self.terms == term, self._inner if term == CONTROLS else self._weighted_inner
        if term not in self._projections:
            others = ~own
            if term == CONTROLS and self.chosen:  # so many products could all but span a category
                others[-sum(part.shape[1] for part in self._parts[-self.chosen :]) :] = False
            ridge = np.eye(others.sum()) * _STEADYING / self.design.n
            steadied = inner[np.ix_(others, others)] + ridge
            found = np.eye(len(own))[:, own]
            found[others] = -np.linalg.solve(steadied, inner[np.ix_(others, own)])
            self._projections[term] = found
        return self._projections[term]

    def apart(self, term: str) -> Array:
        """The same, as coefficients of the basis."""
        return self.every @ self._less_others(term)

    def coordinates(self, term: str, theta: Array) -> Array:
        """Those of a term's fit along its directions."""
        own = self.terms == term
        shown = self.of(term).T @ (self._gram @ theta)
        return np.linalg.lstsq(self._inner[np.ix_(own, own)], shown, 1e-9)[0]

    def overlap(self, term: str, theta: Array) -> float:
        """The share of the variance of a term's fit that the other terms could explain."""
        own, inner = self.terms == term, self._weighted_inner
        weights = self.coordinates(term, theta)
        apart = self._less_others(term) @ weights
        whole, left = weights @ inner[np.ix_(own, own)] @ weights, apart @ inner @ apart
        return float(np.clip(1 - left / whole, 0, 1)) if whole > 0 else np.nan

    def problem(self, term: str) -> LinearProblem:
        constant = np.eye(self.basis.starts[-1], 1)
        columns = self.columns @ np.hstack([constant, self.apart(term)])
        problem, w = problem_of(self.design, columns), self._weights(term)
        return replace(problem, w=w / w.mean())


def steady_contrasts(problem: LinearProblem) -> Array:
    """Combinations of a term's directions, a row each, that no lone row can hold up.

    A direction's coefficient is ``sum_i w_i r_i f(x_i)``. A far row bends every direction towards
    itself, and its value of f is all but unknown. So each row counts by ``(1 - leverage)**2`` too.
    """
    columns, w = problem.columns, problem.w / problem.w.sum()
    inverse = np.linalg.pinv(gram(columns, w), hermitian=True)
    leverage = w * np.einsum("ij,ij->i", columns @ inverse, columns)
    steady = gram(columns, w * (1 - leverage) ** 2)
    centred = steady - np.outer(steady[0], steady[0]) / steady[0, 0]
    return centred[1:, 1:]
