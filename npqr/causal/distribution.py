"""A distribution with its influence, from which quantiles, expectiles and dominance follow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.kernels import GAUSSIAN
from ..core.losses import rank_of_expectile
from ..core.sample import effective_size, spread
from ..core.statistics import distances, gini_of, may_be_infinite
from ..core.ties import open_ends_of
from ..inference.influence import Influence
from ..inference.order_limits import reach_of
from ..inference.terms import InfluenceTerm, RowMean, Steps, explicit

# Takes a column of outcomes, and gives a column for each of several functions of the outcome.
Functions = Callable[[Array], Array]

_BY_CHANCE = 2.5  # standard errors between a short secant and a long one
_WIDEST_GAP = 0.25  # of the long one's rise, between neighbouring outcomes
_TAIL = 0.25  # the share of the rows that shows how a tail goes on
_EXTRAPOLATED = 2  # a tail is followed as far as so many times the rows would reach
_COMPARED = 100  # quantiles of each distribution at which two are compared
_DENSITY_BINS = 1024
_AT_ONCE = 10  # and how many of those have their rows' influence in memory together


class Distribution(ABC):
    """An estimated law F of the outcome, which may have mass points.

    A subclass gives the distribution function, and the influence of the mean of any function.
    """

    rows: Array  # those of the data whose outcomes it rests on
    y: Array  # their outcomes

    @property
    @abstractmethod
    def cdf(self) -> tuple[Array, Array]:
        """The distinct outcomes in increasing order, and F at each."""

    @abstractmethod
    def expectations(self, g: Functions) -> tuple[Array, Array]:
        """The means of g(Y), and the influence on each (a column) of every row of the data."""

    @property
    @abstractmethod
    def means(self) -> list[RowMean]:
        """The groups of rows whose means it is made of."""

    @cached_property
    def size(self) -> float:
        """The effective rows of the smallest of those groups."""
        return min(effective_size(mean.shares) for mean in self.means)

    @property
    def unplaced(self) -> Array:
        """The shares that are known only to lie below all its outcomes, and above them."""
        return np.zeros(2)

    @property
    def barely_placed(self) -> Array:
        """The lowest and the highest share, which rest on too few outcomes for an outer limit."""
        return np.zeros(2)

    @cached_property
    def masses(self) -> Array:
        """The chance of each distinct outcome."""
        return np.diff(self.cdf[1], prepend=0)

    def below(self, outcomes: Array) -> Array:
        """F at any outcomes."""
        values, below = self.cdf
        return np.r_[0, below][np.searchsorted(values, outcomes, side="right")]

    @cached_property
    def mean(self) -> tuple[Array, Array]:
        """The mean of Y, and every row's influence on it."""
        return self.expectations(lambda y: y)

    @cached_property
    def _unit(self) -> float:
        return spread(self.y) or 1.0

    @cached_property
    def _open_ends(self) -> tuple[bool, bool]:
        values, _ = self.cdf
        return open_ends_of(self.y, values[0], values[-1])

    @cached_property
    def _beyond_ends(self) -> Array:
        """How fast the quantile function goes on below 0 and above 1. A mass point is a bound.

        In an exponential tail, the outermost row lies one mean excess beyond the next.
        """
        values, masses = self.cdf[0], np.maximum(self.masses, 0)
        low, high = values[np.searchsorted(self.cdf[1][:-1], [_TAIL, 1 - _TAIL])]
        excess = np.maximum([low - values, values - high], 0) @ masses / _TAIL
        return np.maximum(self.size * excess, np.ptp(values)) * np.array(self._open_ends)

    def quantile_function(self, levels: Array) -> Array:
        """``Q(q) = inf {y: F(y) >= q}``."""
        values, below = self.cdf
        inside = values[np.searchsorted(below[:-1], levels.clip(1e-9, 1) - 1e-10)]
        low, high = self._beyond_ends
        return inside + low * np.minimum(levels, 0) + high * np.maximum(levels - 1, 0)

    def moved(self, centre: Array, shift: Array) -> Array:
        """The change in a quantile for a change in its level; never quite zero."""
        change = self.quantile_function(centre + shift) - self.quantile_function(centre)
        return change + 1e-9 * self._unit * shift

    def _reached(self, levels: Array, y: Array) -> Array:
        """1(y <= Q(q)); the rows of a mass point that a level cuts through each count in part."""
        values, below = self.cdf
        place = np.searchsorted(below[:-1], levels)
        before = np.where(place > 0, below[place - 1], 0.0)
        part = ((levels - before) / np.maximum(below[place] - before, 1e-300)).clip(0, 1)
        return np.where(y == values[place], part, y < values[place])

    def quantiles(self, levels: Array) -> Influence:
        """A quantile's limits are those of F, inverted, so they need no density.

        That is valid at mass points too (Chernozhukov, Fernández-Val, Melly and Wüthrich, 2020).
        The slope of Q over two standard errors of F then serves only to size the term. Where Q is
        plainly smooth, its steps are noise that would only lengthen the limits of a difference,
        and a longer secant takes their place.
        """
        _, influence = self.expectations(partial(self._reached, levels))
        se = np.maximum(np.linalg.norm(influence, axis=0), 5e-10)
        slope = (self.moved(levels, 2 * se) - self.moved(levels, -2 * se)) / (4 * se)
        source = explicit(-influence, self.means, self._reach(levels, se))
        smooth, secant = self._smooth_slopes(levels, se)
        slope = np.where(smooth, secant, slope)
        term = InfluenceTerm(source, np.diag(slope), steps=Steps.of(self, levels, slope))
        found = Influence.of(self.quantile_function(levels), term)
        straight, stepped = np.flatnonzero(smooth), np.flatnonzero(~smooth)
        if not len(straight):
            return found
        if not len(stepped):
            return found.linearised()
        parts = [found.take(straight).linearised(), found.take(stepped)]
        return Influence.stack(parts, [straight, stepped])

    def _smooth_slopes(self, levels: Array, se: Array) -> tuple[Array, Array]:
        """Where Q has many distinct values that lie along one slope, and that slope.

        It is Siddiqui's (1960) difference quotient, on the axis of normal scores, with Hall and
        Sheather's (1988) step.
        """
        variance, z = levels * (1 - levels), ndtri(levels)
        rows, height = variance / se**2, GAUSSIAN(z)
        step = np.cbrt(1.5 * ndtri(0.975) ** 2 / (2 * z**2 + 1) / height / rows)
        low, high = (self.quantile_function(ndtr(z + side * step)) for side in (-1, 1))
        secant = (high - low) / (2 * step * height)
        smooth = self.size * variance >= _constants.FEW_BEYOND
        values = self.cdf[0]
        spans = (values[(values >= a) & (values <= b)] for a, b in zip(low, high, strict=True))
        widest_gap = np.array([np.diff(span).max(initial=0.0) for span in spans])
        smooth &= widest_gap < _WIDEST_GAP * (high - low)
        near = 2 * se * rows  # rows between the quantile and each limit
        for shift in (-2 * se, 2 * se):
            distinct = np.abs(
                np.diff(np.searchsorted(self.cdf[1], [levels, levels + shift]), axis=0)
            )
            gap = np.abs(self.moved(levels, shift) / shift - secant)
            smooth &= (distinct[0] > near / 2) & (gap * np.sqrt(near) < _BY_CHANCE * secant)
        return smooth, secant

    def _reach(self, levels: Array, se: Array) -> Array:
        """A limit is infinite where the rows run out, or where it reaches an unplaced share."""
        unplaced = self.unplaced[:, None]
        room = np.maximum([levels, 1 - levels] - unplaced, 0) / se
        placed = np.where(unplaced > 0, room, np.inf)
        placed[np.array([levels, 1 - levels]) < self.barely_placed[:, None]] = 0.0
        return np.minimum(reach_of(levels, _EXTRAPOLATED * self.size, self._open_ends), placed)

    def expectiles(self, levels: Array) -> Influence:
        """The expectile solves ``e = E[Y] + (2 q - 1) E|Y - e|`` (Newey and Powell, 1987).

        Its influence is that of the right side, over ``1 - (2 q - 1) (2 F(e) - 1)``.
        """
        mean, influence = self.mean
        tilts = 2 * levels - 1
        reach = np.where(self.unplaced > 0, 0.0, np.inf)[:, None]
        if not tilts.any():
            source = explicit(influence, self.means, reach)
            return Influence.of(mean, InfluenceTerm(source, np.eye(1)))
        reach = np.minimum(reach, reach_of(rank_of_expectile(levels), self.size, self._open_ends))
        values, masses = self.cdf[0], self.masses
        expectiles = mean + [self._from_mean(values - mean[0], masses, tilt) for tilt in tilts]
        influence = influence + tilts * self.expectations(lambda y: np.abs(y - expectiles))[1]
        slopes = 1 - tilts * (2 * self.below(expectiles) - 1)
        source = replace(explicit(influence, self.means, reach), tailed=True)
        return Influence.of(expectiles, InfluenceTerm(source, np.diag(1 / slopes)))

    def _inequality(self, value: Array, influence: Array, upper_reach: float = np.inf) -> Influence:
        """A few large outcomes weigh much in it, and nothing bounds it if some are unplaced."""
        reach = np.zeros((2, 1)) if self.unplaced.any() else np.array([[np.inf], [upper_reach]])
        source = replace(explicit(influence, self.means, reach), tailed=True)
        return Influence.of(value, InfluenceTerm(source, np.eye(1)))

    def variance(self) -> Influence:
        """The error of the mean does not move it, to first order.

        It has no upper limit if the squares' tail is so long that their mean may be infinite.
        """
        mean, _ = self.expectations(lambda y: y)
        value, influence = self.expectations(lambda y: (y - mean) ** 2)
        upper_reach = 0.0 if may_be_infinite((self.y - mean) ** 2) else np.inf
        return self._inequality(value, influence, upper_reach)

    def gini(self) -> Influence:
        """With ``D(y) = E |y - Y|`` and m the mean, ``G = E D(Y) / (2 m)``.

        It errs as the mean of ``(D(y) - G y) / m`` does (Firpo, Fortin and Lemieux, 2018).
        """
        values, masses = self.cdf[0], self.masses
        gini, m = gini_of(masses, values, distances(values, values, masses))

        def recentred(y: Array) -> Array:
            return (distances(y[:, 0], values, masses)[:, None] - gini * y) / m

        influence = self.expectations(recentred)[1]
        return self._inequality(np.array([gini]), influence)

    def _from_mean(self, deviations: Array, masses: Array, tilt: float) -> float:
        """An expectile less the mean."""

        def excess(place: float) -> float:
            return float(tilt * (masses @ np.abs(deviations - place)) - place)

        farthest = max(np.abs(deviations).max(), abs(masses @ deviations)) + self._unit
        end = 2 * farthest / (1 - abs(tilt))
        return float(brentq(excess, -end, end, xtol=1e-13 * farthest))


def restored(shares: Array) -> Array:
    """Rows' shares of a mean, raised by what their residuals from it have lost."""
    return shares / np.sqrt(1 - shares.clip(0, 0.5))


@dataclass(frozen=True, eq=False)
class Observed(Distribution):
    """The outcomes of some of the data's n rows, as they are. `x` holds any covariates."""

    rows: Array
    y: Array
    shares: Array
    n: int
    x: Array | None = None  # after a column of ones

    @classmethod
    def among(cls, marked: Array, y: Array, w: Array, x: Array | None = None) -> Observed:
        rows, shares = np.flatnonzero(marked), w[marked] / w[marked].sum()
        return cls(rows, y[rows], shares, len(y), None if x is None else x[rows])

    def take(self, places: Array) -> Observed:
        w, x = self.shares[places], None if self.x is None else self.x[places]
        return Observed(self.rows[places], self.y[places], w / w.sum(), self.n, x)

    @property
    def means(self) -> list[RowMean]:
        return [RowMean(self.rows, self.shares)]

    @cached_property
    def ranked(self) -> tuple[Array, Array]:
        """The distinct outcomes, and each row's place among them."""
        values, which = np.unique(self.y, return_inverse=True)
        return values, which

    @cached_property
    def cdf(self) -> tuple[Array, Array]:
        values, which = self.ranked
        below = np.cumsum(np.bincount(which, self.shares))
        return values, below / below[-1]

    def deviations(self, values: Array) -> Array:
        """Its own rows' influence on the means of some columns, as their residuals show it."""
        return (values - self.shares @ values) * self.shares[:, None]

    def add_to(self, influence: Array, deviations: Array) -> None:
        """Add them to all rows' influence, raised by what the residuals have lost."""
        influence[self.rows] += deviations * (restored(self.shares) / self.shares)[:, None]

    def expectations(self, g: Functions) -> tuple[Array, Array]:
        values = g(self.y[:, None])
        influence = np.zeros((self.n, values.shape[1]))
        self.add_to(influence, self.deviations(values))
        return self.shares @ values, influence


def densities(laws: Sequence[Distribution]) -> tuple[Array, Array]:
    """A grid, and each law's density on it, with a normal kernel and Silverman's bandwidth.

    The laws share the bandwidth. At an end that the outcome cannot pass, the kernel is reflected.
    """
    ends = np.array([law.quantile_function(np.array([0.001, 0.25, 0.75, 0.999])) for law in laws])
    low, high = ends[:, 0].min(), ends[:, 3].max()
    scale = np.mean(ends[:, 2] - ends[:, 1]) / 1.34 or (high - low) / 6
    if not scale:
        raise ValueError("The outcome has a single value, and so no density.")
    h = 0.9 * scale * min(law.size for law in laws) ** -0.2
    edges, step = np.linspace(low, high, _DENSITY_BINS + 1, retstep=True)
    edges[0] -= 1e-6 * step
    masses = np.diff([law.below(edges) for law in laws], axis=1)
    return edges[1:] - step / 2, gaussian_filter1d(masses / step, h / step, axis=1)


def compared_at(first: Distribution, second: Distribution, order: int) -> Array:
    """The outcomes at which dominance is checked: both distributions' percentiles."""
    levels = np.arange(1, _COMPARED + 1) / _COMPARED
    places = np.unique([first.quantile_function(levels), second.quantile_function(levels)])
    both_reach_one = order == 1 and len(places) > 1
    return places[:-1] if both_reach_one else places


def gaps(first: Distribution, second: Distribution, order: int) -> Iterator[Influence]:
    """``D(t) = F_1(t) - F_2(t)`` or, for order 2, its integral up to t; a few t at a time."""
    places = compared_at(first, second, order)
    for start in range(0, len(places), _AT_ONCE):

        def g(y: Array, t: Array = places[start : start + _AT_ONCE]) -> Array:
            return 1.0 * (y <= t) if order == 1 else np.maximum(t - y, 0)

        (mean_1, influence_1), (mean_2, influence_2) = first.expectations(g), second.expectations(g)
        means = first.means + second.means
        yield Influence.of_rows(mean_1 - mean_2, influence_1 - influence_2, means)
