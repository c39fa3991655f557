"""The untreated outcome of changes in changes, for which each unit keeps its rank."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._lazy import cached_property
from .._types import Array
from ..core.exact_fit import LinearFit
from ..core.losses import Quantile
from ..core.sample import has_ties, spread
from .cells import Carried, Cell, Later, Parts, varying_columns
from .distribution import Functions, Observed

_EQUAL = 1e-12  # between two shares
_MOST_BEYOND = 0.01  # the share of the treated that may lie outside the controls' range
_BY_CHANCE = 5  # controls' worth of them; two are expected where the groups have one law
_FEW_CONTROLS = 4  # a 95% limit from order statistics needs -log(0.025) rows beyond its quantile
_LEVELS = np.arange(1, 100) / 100
_DRAWS = 5  # ranks that stand for an outcome which ties with several conditional quantiles


class _Ranks(NamedTuple):
    """Where each share u falls among the earlier period's outcomes."""

    lo: Array  # the last with F_00 <= u
    hi: Array  # the first with F_00 >= u, but no earlier than `lo`
    share: Array  # how far u lies from one to the other


@dataclass(frozen=True, eq=False)
class Counterfactual(Later):
    """The treated group's later outcomes, had it not been treated (Athey and Imbens, 2006).

    With cells named by group and period,

        F(y) = H(F_01(y)),    H(u) = F_10(F_00^-1(u)).

    With ties, u falls between two steps of F_00, and H is only bounded by F_10 at those two. The
    estimate joins them by a line, as conditional independence implies. `bound` takes the lower
    of them at 0, and the upper at 1.
    """

    bound: float | None = None

    @cached_property
    def outside(self) -> Array:
        controls, treated = self.cell.control_before.y, self.cell.treated_before
        return np.array([treated.y < controls.min(), treated.y > controls.max()]) @ treated.shares

    @property
    def by_chance(self) -> float:
        return _MOST_BEYOND + _BY_CHANCE / self.cell.control_before.size

    @cached_property
    def barely_placed(self) -> Array:
        """The treated's shares beyond the outermost few controls, less those controls' own."""
        controls, treated = self.cell.control_before, self.cell.treated_before
        few = min(_FEW_CONTROLS / controls.size, 0.5)
        low, high = controls.quantile_function(np.array([few, 1 - few]))
        return np.array([treated.y < low, treated.y > high]) @ treated.shares - few

    @cached_property
    def _earlier(self) -> Array:
        """Both groups' earlier outcomes, after one that lies below them all."""
        cell = self.cell
        return np.r_[-np.inf, np.union1d(cell.control_before.cdf[0], cell.treated_before.cdf[0])]

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        """F_00 and F_10 at those outcomes: the corners of H."""
        cell = self.cell
        return cell.control_before.below(self._earlier), cell.treated_before.below(self._earlier)

    @cached_property
    def _ranks(self) -> _Ranks:
        (f00, _), u = self._curve, self.cell.control_after.cdf[1]
        lo = np.searchsorted(f00, u + _EQUAL, side="right") - 1
        hi = np.maximum(np.searchsorted(f00, u - _EQUAL), lo)
        if self.bound is not None:
            return _Ranks(lo, hi, np.full(len(u), self.bound))
        return _Ranks(lo, hi, (u - f00[lo]) / np.where(hi > lo, f00[hi] - f00[lo], np.inf))

    @cached_property
    def cdf(self) -> tuple[Array, Array]:
        (_, f10), (lo, hi, share) = self._curve, self._ranks
        return self.cell.control_after.cdf[0], f10[lo] + share * (f10[hi] - f10[lo])

    @cached_property
    def _slopes(self) -> Array:
        """H'(u), the ratio of the groups' earlier densities, by a secant over two errors of u."""
        u = self.cell.control_after.cdf[1]
        inverse = sum(1 / group.size for group in self.groups[1])
        step = 2 * np.sqrt(inverse * (u * (1 - u) + inverse))
        low, high = np.clip([u - step, u + step], _EQUAL, 1 - _EQUAL)
        return (np.interp(high, *self._curve) - np.interp(low, *self._curve)) / (high - low)

    def _counted(self, group: Observed, weights: Array) -> Array:
        """For each of a group's earlier rows, the sum over u of a weight times its part below u."""
        lo, hi, share = self._ranks
        entries = np.column_stack([1 - share, share]).ravel(), np.column_stack([lo, hi]).ravel()
        shape = len(self._earlier), len(lo)
        steps = sparse.csc_array((*entries, 2 * np.arange(len(lo) + 1)), shape) @ weights
        values, which = group.ranked
        return _sums_from(steps).take(np.searchsorted(self._earlier, values)[which], axis=0)

    def parts(self, g: Functions) -> Parts:
        """By parts, ``E g = g(y_K) - sum_k (g(y_k+1) - g(y_k)) F(y_k)``.

        F(y_k) errs as F_10 does at the matching outcome, plus H' times the error of F_01 - F_00.
        """
        before, after, treated, _ = self.cell
        values = g(self.cdf[0][:, None])
        falls = -np.diff(values, axis=0, append=values[-1:])
        tilted = falls * self._slopes[:, None]
        own = treated.deviations(self._counted(treated, falls))
        earlier = -before.deviations(self._counted(before, tilted))
        later = after.deviations(_sums_from(tilted).take(after.ranked[1], axis=0))
        return Parts(self.masses @ values, [(treated, own)], [(before, earlier), (after, later)])


def _sums_from(values: Array) -> Array:
    """Each row plus all later ones."""
    return np.cumsum(values[::-1], axis=0)[::-1]


class _Process:
    """A group's linear quantile regressions at the percentiles, rearranged to rise."""

    def __init__(self, group: Observed) -> None:
        assert group.x is not None
        self._group, self._kept = group, varying_columns(group.x)
        fit = LinearFit(group.x[:, self._kept], group.shares, Quantile(0.5))
        self._beta = fit.process(group.y, _LEVELS)
        self.rounding = 1e-9 * (spread(group.y) or 1.0)
        own = self.at(group.x)
        self._least_scale = max(
            0.25 * float(np.median(np.ptp(own[:, 9:-9], axis=1))), self.rounding
        )
        self._scales, self._x = self.scale(own), group.x[:, self._kept]
        self._ranks = np.sum(own < group.y[:, None] - self.rounding, axis=1)
        self.farthest = self.beyond(group.y, own).max(axis=1)

    def at(self, x: Array) -> Array:
        return np.sort(x[:, self._kept] @ self._beta.T, axis=1)

    def scale(self, quantiles: Array) -> Array:
        """The distance between the outer deciles."""
        return np.maximum(quantiles[:, -10] - quantiles[:, 9], self._least_scale)

    def beyond(self, y: Array, quantiles: Array) -> Array:
        """How far each outcome lies below its first quantile, and above its last."""
        return np.array([quantiles[:, 0] - y, y - quantiles[:, -1]]) / self.scale(quantiles)

    def deviations(self, x: Array, quantiles: Array, levels: Array, pulls: Array) -> Array:
        """The rows' influence on a sum of F(y_i | x_i), each times its pull and at its level.

        The density at a conditional quantile is taken to be inverse to the scale s, so that

            F(y_i | x_i) errs by (x_i / s_i)' (sum_j w_j x_j x_j' / s_j)^-1 sum_j w_j x_j 1_ij,

        where 1_ij says whether row j lies below its own quantile at row i's level.
        """
        group, centre = self._group, self._x[0] * (np.arange(self._x.shape[1]) > 0)
        own, x = self._x - centre, x[:, self._kept] - centre
        gram = own.T * (group.shares / self._scales) @ own
        loadings = np.linalg.solve(gram, x.T) / self.scale(quantiles)
        found, places = np.zeros((len(own), pulls.shape[1])), np.arange(len(levels))
        for column, loading in zip(own.T, loadings, strict=True):
            shape = len(_LEVELS) + 1, len(levels)
            by_level = sparse.csr_array((loading, (levels, places)), shape) @ pulls
            centred = _sums_from(by_level) - _LEVELS @ by_level[:-1]
            found += column[:, None] * centred[self._ranks]
        return group.deviations(found)


def _along(quantiles: Array, places: Array) -> Array:
    """Each row's quantile function, at places that may lie between its levels."""
    lower = np.minimum(places.astype(np.int64), quantiles.shape[1] - 2)
    low, high = (np.take_along_axis(quantiles, lower + k, axis=1) for k in (0, 1))
    return low + (places - lower) * (high - low)


class Conditional(Later):
    """The same given covariates, by quantile regressions (Melly and Santangelo, 2015).

    A treated row's untreated outcome is ``Q_01(F_00(y | x) | x)``. Beyond the outer percentiles
    it keeps its distance, in units of the conditional scale. In repeated cross-sections, the
    earlier rows are then carried to the treated group's later covariates.
    """

    @cached_property
    def _processes(self) -> tuple[_Process, _Process]:
        return _Process(self.cell.control_before), _Process(self.cell.control_after)

    @property
    def _x(self) -> Array:
        assert self.cell.treated_before.x is not None
        return self.cell.treated_before.x

    @cached_property
    def _carried(self) -> Carried:
        return Carried(self.cell.treated_before, self.cell.treated_after)

    @cached_property
    def _beyond(self) -> Array:
        before = self._processes[0]
        return before.beyond(self.cell.treated_before.y, before.at(self._x))

    @cached_property
    def outside(self) -> Array:
        farthest = self._processes[0].farthest[:, None]
        return (self._beyond > farthest + 1e-6) @ self._carried.shares

    @property
    def by_chance(self) -> float:
        """Each coefficient draws an outer row of the controls onto the fit."""
        return _MOST_BEYOND + _BY_CHANCE * self._x.shape[1] / self.cell.control_before.size

    @cached_property
    def _places(self) -> Array:
        """Each treated row's place among the levels; several, spread evenly, if there are ties."""
        before, y = self._processes[0], self.cell.treated_before.y[:, None]
        quantiles, last = before.at(self._x), len(_LEVELS) - 1
        under = np.sum(quantiles < y - before.rounding, axis=1, keepdims=True)
        tied = np.sum(quantiles <= y + before.rounding, axis=1, keepdims=True) - under
        lower = (under - 1).clip(0, last - 1)
        low, high = (np.take_along_axis(quantiles, lower + k, axis=1) for k in (0, 1))
        between = lower + ((y - low) / np.maximum(high - low, before.rounding)).clip(0, 1)
        draws = _DRAWS if tied.max() > 1 else 1
        return np.where(tied > 0, under + (tied - 1) * (np.arange(draws) + 0.5) / draws, between)

    def _recorded(self, outcomes: Array) -> Array:
        """A response with ties can take only the values that the controls show."""
        later = self.cell.control_after
        if not has_ties(later.y):
            return outcomes
        values = later.cdf[0]
        return values[np.searchsorted((values[1:] + values[:-1]) / 2, outcomes)]

    @cached_property
    def _outcomes(self) -> Array:
        after = self._processes[1]
        quantiles, (under, over) = after.at(self._x), self._beyond.clip(min=0)
        further = (over - under) * after.scale(quantiles)
        return self._recorded(_along(quantiles, self._places) + further[:, None])

    @cached_property
    def cdf(self) -> tuple[Array, Array]:
        values, which = np.unique(self._outcomes.ravel(), return_inverse=True)
        below = np.cumsum(np.bincount(which, self._carried.shares.repeat(self._places.shape[1])))
        return values, below / below[-1]

    def parts(self, g: Functions) -> Parts:
        """A row's g moves with its rank, by a secant over one error of that rank each way."""
        before, after, treated, target = self.cell

        def mean_of(outcomes: Array) -> Array:
            return g(outcomes.reshape(-1, 1)).reshape(*outcomes.shape, -1).mean(axis=1)

        means, own, others = self._carried.means(mean_of(self._outcomes))
        places, last = self._places, len(_LEVELS) - 1
        u, inverse = (places + 1) / 100, 1 / before.size + 1 / after.size
        step = np.maximum(100 * np.sqrt(inverse * (u * (1 - u) + inverse)), 2)
        low, high = np.clip([places - step, places + step], 0, last)
        quantiles = [process.at(self._x) for process in self._processes]
        ends = [mean_of(self._recorded(_along(quantiles[1], end))) for end in (low, high)]
        pulls = (ends[1] - ends[0]) * (100 * self._carried.shares / (high - low).mean(1))[:, None]
        levels = np.rint(places.mean(axis=1)).astype(np.int64)
        earlier, later = (
            process.deviations(self._x, at, levels, pulls)
            for process, at in zip(self._processes, quantiles, strict=True)
        )
        controls = [(before, earlier), (after, -later)]
        return Parts(means, [(treated, own), (target, others)], controls)


def same_ranks(cell: Cell) -> Later:
    return Counterfactual(cell) if cell.control_before.x is None else Conditional(cell)
