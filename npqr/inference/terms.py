"""The parts of an estimate's error, each a linear function of the rows' scores.

To first order every estimate in npqr errs by ``sum_i psi_i``, where psi_i is row i's influence
(Newey and McFadden, 1994). A `ScoreSums` holds a few such sums, and a `InfluenceTerm` says how some
estimates load on them. Because every source belongs to rows of the data, a `Dependence` can give
the covariance of any two.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._types import Array

LinearMap = Callable[[Array], Array]


class ScoreMoments(NamedTuple):
    """What the whole sample says about scores of variance one."""

    variance_of_square: float  # infinite where the scores' variance is known, not estimated
    skewness: float  # one row's Cornish-Fisher coefficient; positive lengthens the upper side
    uncertainty: float  # the relative variance of the standard errors, through the curvature
    own_uncertainty: float  # and through the pooled variance, where that is relied on
    outside: float  # the share of the sample that a window leaves out, and can borrow from


class Signs(NamedTuple):
    """The rows of a linear quantile fit, whose scores are their residuals' signs."""

    q: float
    w: Array
    residuals: Array
    density: Array


class RowMean(NamedTuple):
    """A weighted mean of some of the data's rows, about which their scores sum to zero."""

    rows: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class ScoreSums:
    """Some quantities, each of which errs by the sum over rows of ``sd * scores``.

    Attributes
    ----------
    rows
        Where the rows stand in the model's data.
    sd
        A column per quantity or, with `bins`, one number per row.
    bins
        The one quantity that each row enters.
    pooled
        A model of the scores, on which a sum over few rows can lean.
    tilt
        Given if the quantities are a linear fit's orthonormal coefficients. Row i's leverage is
        then ``tilt_i * |sd_i|**2``.
    mean_square
        That of the scores of all the fit's rows, had it not bent towards them; for a source that
        has only some of those rows.
    mixing
        A sparse matrix. If given, the quantities are the bins' sums times it.
    inside_clusters
        Whether each quantity is fitted to the rows of one cluster. That cluster's scores then sum
        to zero and say nothing, so the variance comes from its rows, one by one.
    absorbed
        Each row's leverage in any effects that were taken out of the linear fit's columns first.
    plain
        For a fit that was corrected, the source before that. It shows which units carry the fit.
    signs
        Given if the linear fit is a quantile's.
    means
        The groups of rows whose own means the quantities rest on, as the arms of a design do.
    reach
        For quantiles, the critical values beyond which the rows give no lower limit, and no upper
        one: two rows, with a column for each quantity or one for all.
    tailed
        Whether the rows' errors have the response's own tails, which the limits then allow for.
    """

    rows: Array
    sd: Array
    scores: Array
    bins: Array | None = None
    pooled: ScoreMoments | None = None
    tilt: Array | None = None
    mean_square: float | None = None
    mixing: Any = None
    inside_clusters: bool = False
    absorbed: Array | None = None
    plain: ScoreSums | None = None
    signs: Signs | None = None
    means: Sequence[RowMean] = ()
    reach: Array | None = None
    tailed: bool = False
    memo: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Totals(ScoreSums):
    """Quantities whose scores are already summed: the first units by the quantities."""

    sums: Any = None
    cubes: Array | None = None  # each quantity's sum of its rows' cubed errors
    shares: Any = None  # of each quantity's weight, by cluster

    @classmethod
    def of(cls, sums: Any, cubes: Array | None = None, shares: Any = None) -> Totals:
        nothing = np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
        return cls(*nothing, sums=sums, cubes=cubes, shares=shares)

    def clusters_behind(self, loading: Array) -> Array:
        """Their effective number for each estimate, were their shocks alike and alone."""
        squares = np.asarray(self.shares.T @ loading.T) ** 2
        squares /= np.maximum(squares.sum(axis=0), 1e-300)
        return 1 / np.maximum((squares**2).sum(axis=0), 1 / len(squares))


def explicit(parts: Array, means: Sequence[RowMean] = (), reach: Array | None = None) -> ScoreSums:
    """A source from every row's influence (a column per quantity), in the data's order."""
    scores = np.broadcast_to(1.0, len(parts))
    return ScoreSums(np.arange(len(parts)), parts, scores, means=means, reach=reach)


def sampled_mean(values: Array, w: Array) -> ScoreSums:
    """The error of a weighted sample mean: row i adds ``w_i (v_i - mean) / sum(w)``."""
    deviations = values - np.average(values, weights=w)
    return explicit((w / w.sum() * deviations)[:, None])


class Stepped(Protocol):
    """A quantile function, which ties make a step function."""

    def moved(self, centre: Array, shift: Array) -> Array:
        """The change in the response for a change on a scale without ties."""


class Steps(NamedTuple):
    """How to take an error back to a response that has ties."""

    quantile_function: Stepped
    centre: Array  # on the scale without ties
    slope: Array  # response units per unit of that scale
    factor: Array  # what the quantile has since been multiplied by

    @classmethod
    def of(cls, quantile_function: Stepped, centre: Array, slope: Array) -> Steps:
        return cls(quantile_function, centre, slope, np.ones(len(centre)))

    def take(self, index: Array) -> Steps:
        return self._replace(
            centre=self.centre[index], slope=self.slope[index], factor=self.factor[index]
        )

    def stands_still(self, size: Array, reach: int, length: int) -> Array:
        """Whether the quantile function is flat for `length` errors, within `reach` of them."""
        gain = np.abs(self.factor * self.slope)
        error = size / np.where(gain == 0, np.inf, gain)
        path = np.array(
            [self.quantile_function.moved(self.centre, t * error) for t in range(-reach, reach + 1)]
        )
        return np.asarray((path[length:] - path[:-length] <= 1e-6 * error).any(axis=0))

    def followed(self, linear_shift: Array) -> Array:
        """How far the estimates move along the steps, where a line would move them so far."""
        gain = self.factor * self.slope
        untied_shift = linear_shift / np.where(gain == 0, np.inf, gain)
        return self.factor * self.quantile_function.moved(self.centre, untied_shift)


@dataclass(frozen=True, eq=False)
class InfluenceTerm:
    """The part of some estimates' error that comes from one source.

    Attributes
    ----------
    loading
        Estimates by the source's quantities.
    typical
        Gives the like loading at points across the sample, from which a thin window borrows.
    steps
        Given if the estimates are quantiles of a response with ties.
    bias
        What a narrower window would add to the estimates.
    unseen
        Loadings on rare errors that the sample may lack; their squares add to the variance.
    """

    source: ScoreSums
    loading: Array
    typical: Callable[[], Array] | None = None
    steps: Steps | None = None
    bias: Array | None = None
    unseen: Array | None = None

    def _through(self, linear: LinearMap, steps: Steps | None) -> InfluenceTerm:
        return replace(
            self,
            loading=linear(self.loading),
            steps=steps,
            bias=None if self.bias is None else linear(self.bias),
            unseen=None if self.unseen is None else linear(self.unseen),
        )

    def take(self, index: Array) -> InfluenceTerm:
        if np.array_equal(index, np.arange(len(self.loading))):
            return self
        return self._through(lambda values: values[index], self.steps and self.steps.take(index))

    def scaled(self, factors: Array | float) -> InfluenceTerm:
        """The term of each estimate times its factor."""
        steps = self.steps and self.steps._replace(factor=self.steps.factor * factors)
        return self._through(lambda values: (values.T * factors).T, steps)

    def mapped(self, linear: LinearMap) -> InfluenceTerm:
        """The term of any linear function of the estimates."""
        if self.steps:
            raise ValueError("A sum of many estimates cannot follow their steps; linearise first.")
        return self._through(linear, None)

    def __add__(self, other: InfluenceTerm) -> InfluenceTerm:
        if self.source is not other.source or self.steps or other.steps:
            raise ValueError("Only terms of one source, and without steps, can be merged.")
        return replace(
            self,
            loading=self.loading + other.loading,
            typical=self.typical or other.typical,
            bias=sum_of_given([self.bias, other.bias]),
            unseen=sum_of_given([self.unseen, other.unseen]),
        )


def sum_of_given(arrays: list[Array | None]) -> Array | None:
    given = [array for array in arrays if array is not None]
    return np.sum(given, axis=0) if given else None
