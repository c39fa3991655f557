"""The errors that come with fixed effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from ..smoothing.dummies import Dummies, whiten
from .influence import Influence, Source, Term
from .local import Derivative, Linearised
from .sandwich import Scores, coefficient_errors


@dataclass(frozen=True, eq=False)
class Within:
    """The errors of a linear fit with effects."""

    coefficients: Term  # the constant at the average effect, then the columns'
    means: Array  # each column's own effects
    own: Array  # the standard error that each effect has from its own rows
    dummies: Dummies

    @classmethod
    def of(cls, columns: Array, dummies: Dummies, rows: Scores) -> Within:
        """The first column is a constant. All are overwritten."""
        place, w, scores, curvature, restored = rows
        weights, shares = w * curvature, np.concatenate(dummies.shares)
        columns[:, 0] = 0.0
        middle = weights @ columns / weights.sum()
        columns -= middle
        sizes = np.sqrt(np.einsum("i,ij,ij->j", weights, columns, columns))
        means = dummies.remove(columns, weights)
        loading = whiten(columns, weights, sizes)
        loading[0] = -(shares @ means + middle) @ loading
        # The constant's place is free, and takes the weights that average the effects.
        free = np.flatnonzero(~loading.any(axis=0))[0]
        average = dummies.matrix @ dummies.solver(weights)(shares[:, None])[:, 0]
        loading[0, free] = np.sqrt(weights @ average**2)
        columns[:, free] = average / loading[0, free]
        columns *= w[:, None]
        # A level's few rows say little about their noise, so all rows lend theirs.
        leverage = dummies.leverage(w)
        pooled = scores @ scores / max(len(w) - leverage.sum(), 1.0)
        noise = dummies.matrix.T @ (w**2 * (scores**2 + leverage * pooled))
        own = np.sqrt(noise) / np.maximum(dummies.matrix.T @ weights, 1e-300)
        source = Source(place, columns, scores * restored, tilt=curvature / w)
        return cls(Term(source, loading), dummies.centred(means), own, dummies)

    def of_last(self, columns: Array) -> Term:
        """That of these combinations of the last coefficients."""
        first = len(self.coefficients.loading) - columns.shape[1]
        return self.coefficients.mapped(lambda loading: columns @ loading[first:])

    def of_effects(self, levels: dict[int, Array], less_first: bool = False) -> Influence:
        """That of the sum of some sets' effects, each less its set's average or first level."""
        places = np.array([self.dummies.starts[k] + found for k, found in levels.items()])
        signs = [1.0] * len(places)
        if less_first:
            firsts = self.dummies.starts[list(levels)][:, None] + 0 * places
            places, signs = np.vstack([places, firsts]), signs + [-1.0] * len(places)
        used, where = np.unique(places, return_inverse=True)
        count, loading = places.shape[1], np.zeros((places.shape[1], len(used)))
        exposure = np.zeros((count, self.means.shape[1]))
        for sign, place, column in zip(signs, places, where.reshape(places.shape), strict=True):
            loading[np.arange(count), column] += sign
            exposure -= sign * self.means[place]
        shared = self.of_last(exposure)
        constant = self.coefficients.loading[0] * ~self.coefficients.loading[1:].any(axis=0)
        shared = Term(shared.source, shared.loading - sum(signs) * constant)
        return Influence.of(np.zeros(count), shared, Term(Source.apart(self.own[used]), loading))


@dataclass(frozen=True, eq=False)
class Absorbed:
    """What estimating effects and controls adds to the error of local fits.

    The splines' part of that error is replaced: by their error in the fit with effects, for
    the one that they would have were the effects known.
    """

    splines: Any
    within: Within
    plain: Term

    @classmethod
    def of(cls, columns: Array, count: int, dummies: Dummies, rows: Scores) -> Absorbed:
        """The first `count` columns are a constant and the splines. All are overwritten."""
        splines = sparse.csr_array(columns[:, :count])
        plain = coefficient_errors(columns[:, :count].copy(), rows)
        return cls(splines, Within.of(columns, dummies, rows), plain)

    def added(self, cell: Linearised, points: Array, derivative: Derivative) -> Influence:
        smooth = cell.smooth(self.splines, points, derivative)
        within = self.within.coefficients.mapped(lambda v: smooth @ v[: smooth.shape[1]])
        return Influence.of(np.zeros(len(points)), within, -self.plain.mapped(smooth.__matmul__))
