"""Rows in the order that the solver wants, and their reduction to bins."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ._jit import require_finite

_SKETCH_ROWS = 20_000
_PILOT_ROWS = 1_000_000


def thin(values: Array) -> Array:
    """An evenly spaced subset, large enough for a spread or a bin edge."""
    return values[:: max(len(values) // _SKETCH_ROWS, 1)]


def heavy_values(y: Array) -> Array:
    """The mass points of a response."""
    values, counts = np.unique(thin(y), return_counts=True)
    return values[counts >= max(0.025 * counts.sum(), 12)]


def has_ties(y: Array) -> bool:
    """Whether more than a few rows share their value with two others."""
    counts = np.unique(thin(y), return_counts=True)[1]
    return bool(len(counts) > 1 and counts[counts > 2].sum() > 0.02 * counts.sum())


def order_statistic(values: Array, level: float) -> float:
    """A quick, rough quantile."""
    part = thin(values)
    place = round(level * (len(part) - 1))
    return float(np.partition(part, place)[place])


def spread(values: Array) -> float:
    """A robust standard deviation, zero only if all the values are equal."""
    for part in (thin(values), values):
        ordered, n = np.sort(part), len(part)
        for tail, normal in ((0.25, 1.349), (0.1, 2.563), (0.02, 4.107), (0.0, 5.0)):
            cut = int(tail * (n - 1))
            width = float(ordered[n - 1 - cut] - ordered[cut])
            if width > 1e-12 * max(abs(ordered[cut]), abs(ordered[n - 1 - cut])) or (
                tail == 0 and width > 0
            ):
                return width / normal
    return 0.0


def weighted_quantiles(values: Array, weights: Array, levels: Array | list[float]) -> Array:
    """Interpolated quantiles of a weighted sample."""
    if weights.min() == weights.max():
        return np.interp(
            np.asarray(levels) * len(values) - 0.5, np.arange(len(values)), np.sort(values)
        )
    order = np.argsort(values)
    mass = weights[order]
    return np.interp(levels, (np.cumsum(mass) - 0.5 * mass) / mass.sum(), values[order])


def effective_size(weights: Array) -> float:
    """Kish's effective number of observations."""
    return float(weights.sum() ** 2 / (weights @ weights))


def distinct(codes: Array) -> tuple[Array, Array]:
    """The sorted distinct values of non-negative integers, and each one's place."""
    if codes.max() > 4 * len(codes) + 100_000:
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[codes]


def _rising(values: Array) -> bool:
    return bool((values[1:] > values[:-1]).all())


@dataclass(frozen=True)
class Sample:
    """Observations sorted by the first covariate; `x` has one variable per row."""

    x: Array
    y: Array
    w: Array
    rows: Array  # where each observation stands in the model's data
    mass: float = 1.0  # the mean weight there; here it is one
    tied: bool = False  # whether the response as it was given has heaps
    scale: Array | None = None  # the noise's, up to a factor, where the response cannot show it
    observed: Array | None = None  # the tied response, if controls were taken from it

    def __post_init__(self) -> None:
        require_finite("values to be smoothed", self.x, self.y, self.w)

    @classmethod
    def build(cls, x: Array, y: Array, w: Array, rows: Array) -> "Sample":
        """Take `rows` of the data, in an order that does not depend on theirs."""
        first = x[:, 0] if len(rows) == len(x) and _rising(rows) else x[rows, 0]
        order = np.argsort(first)
        if not _rising(ordered := np.sort(first)):
            order = np.lexsort((w[rows], y[rows], *x[rows].T[::-1]))
        rows = order if len(rows) == len(x) and _rising(rows) else rows[order]
        weights, own = w[rows] if np.ptp(w) else np.full(len(rows), w[0]), y[rows]
        mass, columns = float(weights.mean()), np.array([ordered, *(c[rows] for c in x.T[1:])])
        return cls(columns, own, weights / mass, rows, mass, has_ties(own))

    @property
    def thinning(self) -> int:
        """The step between the rows that pilot fits use; 0 if they use all."""
        return self.n // _PILOT_ROWS * (self.n >= 2 * _PILOT_ROWS)

    def thinned(self, step: int) -> "Sample":
        """Every step-th row."""
        w, arrays = self.w[::step], (self.x[:, ::step], self.y[::step], self.rows[::step])
        x, y, rows = map(np.ascontiguousarray, arrays)
        scale = None if self.scale is None else self.scale[::step]
        return Sample(x, y, w / w.mean(), rows, self.mass * w.mean(), scale=scale)

    def with_response(self, y: Array, tied: bool = True) -> "Sample":
        """The same rows with another response, sharing what depends on x alone."""
        other = Sample(self.x, y, self.w, self.rows, self.mass, self.tied and tied, self.scale)
        other.__dict__.update(spreads=self.spreads, ranges=self.ranges, memo=self.memo)
        return other

    def less(self, linear: Array) -> "Sample":
        """The same rows, with a linear part taken from their response."""
        other = self.with_response(self.y - linear)
        # What the linear part explains exactly has no noise that rounding could have hidden.
        if self.tied and linear.any() and np.ptp(other.y) > 1e-4 * self.y_spread:
            vars(other)["observed"] = self.y
        return other

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def nobs(self) -> int:
        """The number of the data's rows that it stands for."""
        return self.n

    @property
    def grain(self) -> Array | float:
        """The distance within which its rows do not differ, along each variable."""
        return 0.0

    @property
    def d(self) -> int:
        return len(self.x)

    @cached_property
    def size(self) -> float:
        return effective_size(self.w)

    @cached_property
    def spreads(self) -> Array:
        """A value with half of the rows can hold both quartiles, so the deciles give a floor."""
        deciles = np.array([order_statistic(x, 0.9) - order_statistic(x, 0.1) for x in self.x])
        return np.maximum([spread(column) or 1.0 for column in self.x], deciles / 2.563 / 3)

    @cached_property
    def ranges(self) -> Array:
        return np.array([np.ptp(column) or 1.0 for column in self.x])

    @cached_property
    def probes(self) -> Array:
        """A few typical points, spread over the rows."""
        return np.ascontiguousarray(self.x.T[(np.arange(25) * 2 + 1) * self.n // 50])

    @cached_property
    def middle(self) -> float:
        """About the response's median."""
        return float(np.median(thin(self.y)))

    @cached_property
    def centred(self) -> Array:
        return self.y - self.middle

    @cached_property
    def y_spread(self) -> float:
        return spread(self.y - self.middle) or 1.0

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Results that depend on x and the weights alone."""
        return {}

    def bins(self, most: int, h: Array | None = None, tails: bool = False) -> "Bins":
        """About `most` bins or fewer, finer along variables with a small bandwidth.

        With `tails`, the outermost rows get small bins of their own.
        """
        h = h if self.d > 1 else None
        key = (0,) if self.n <= most else ((most, tails), *(() if h is None else h))
        if key not in self.memo:
            for stale in [k for k in self.memo if isinstance(k, tuple) and len(k) > 1][:-2]:
                del self.memo[stale]
            whole = np.arange(self.n), np.zeros(self.d)
            cut = whole if self.n <= most else self._cut(most, h, tails)
            self.memo[key] = Bins.build(self, *cut)
        return self.memo[key]

    def _cut(self, most: int, h: Array | None, tails: bool) -> tuple[Array, Array]:
        wanted = np.ones(self.d) if h is None else np.maximum(4 * self.spreads / h, 1.0) ** 0.75
        columns = [np.sort(thin(column)) for column in self.x]
        levels = [np.unique(column) for column in columns]
        codes, room = np.zeros(self.n, np.int64), float(most)
        spacing = np.zeros(self.d)
        waiting = sorted(range(self.d), key=lambda a: len(levels[a]) / wanted[a])
        while waiting:  # variables with few values go first and leave room to the rest
            share = (room / wanted[waiting].prod()) ** (1 / len(waiting))
            a = waiting.pop(0)
            count = max(int(share * wanted[a] + 1e-6), 2)
            if len(levels[a]) <= count:
                count, edges = len(levels[a]), 0.5 * (levels[a][1:] + levels[a][:-1])
            else:
                edges = bin_edges(columns[a], count, tails and self.d == 1)
                spacing[a] = 3 * self.spreads[a] / count
            if self.d == 1:  # the rows are in order
                sizes = np.diff(
                    np.r_[0, np.searchsorted(self.x[0], np.sort(edges), "right"), self.n]
                )
                return np.repeat(np.arange(np.count_nonzero(sizes)), sizes[sizes > 0]), spacing
            codes = codes * count + np.searchsorted(edges, self.x[a])
            room /= count
        return distinct(codes)[1], spacing


def bin_edges(ordered: Array, count: int, tails: bool) -> Array:
    """Cuts halfway between equal counts and equal widths, so that tails get bins too."""
    n = len(ordered)
    low, high = ordered[n // 200], ordered[-1 - n // 200]
    position = np.arange(n) / (n - 1)
    if high > low:
        position = position + np.clip((ordered - low) / (high - low), 0, 1)
    if tails:
        log_odds = np.log(np.arange(1, n + 1) / np.arange(n, 0, -1))
        position = position + 0.25 * (1 + log_odds / np.log(n))
    at = np.searchsorted(position, (np.arange(1, count) + 1e-7) / count * position[-1])
    below = ordered[np.clip(at - 1, 0, n - 1)]
    above = ordered[np.minimum(np.searchsorted(ordered, below, side="right"), n - 1)]
    return np.where(above > below, 0.5 * (below + above), np.inf)


@dataclass(frozen=True)
class Bins:
    """Groups of neighbouring rows, each standing at its centre of mass.

    In one variable a bin's rows are consecutive, and nothing need be kept for each row.
    """

    sample: Sample  # one row per bin, with the summed weight
    inverse_size: Array  # one over each bin's effective number of rows
    spacing: Array  # about the width of a central bin; 0 where no values are merged
    row_weights: Array
    lengths: Array | None = None  # each bin's number of rows, if they are consecutive
    places: Array | None = None  # or else each row's bin

    @classmethod
    def build(cls, rows: Sample, index: Array, spacing: Array) -> "Bins":
        if rows.d == 1:
            starts = np.searchsorted(index, np.arange(index[-1] + 1))
            lengths = np.diff(starts, append=rows.n)
            w = np.add.reduceat(rows.w, starts)
            share = rows.w / w.repeat(lengths)
            x = np.maximum.accumulate(np.add.reduceat(share * rows.x[0], starts))
            sample = Sample(x[None], np.zeros(len(w)), w, np.arange(len(w)))
            return cls(sample, np.add.reduceat(share**2, starts), spacing, rows.w, lengths)
        w = np.bincount(index, rows.w)
        share = rows.w / w[index]
        x = np.array([np.bincount(index, share * column) for column in rows.x])
        order = np.argsort(x[0], kind="stable")
        if len(w) < rows.n:  # rounding must not reorder bins that tie in x
            order = np.argsort(np.round(x[0] / rows.ranges[0], 11), kind="stable")
        index = np.argsort(order)[index]
        x = np.ascontiguousarray(x[:, order])
        x[0] = np.maximum.accumulate(x[0])
        sample = Sample(x, np.zeros(len(w)), w[order], order)
        return cls(sample, np.bincount(index, share**2), spacing, rows.w, places=index)

    @cached_property
    def points(self) -> Array:
        return np.ascontiguousarray(self.sample.x.T)

    @property
    def index(self) -> Array:
        """Each row's bin."""
        return self.at_rows(np.arange(self.sample.n)) if self.places is None else self.places

    @property
    def share(self) -> Array:
        """Each row's part of its bin's weight."""
        return self.row_weights / self.at_rows(self.sample.w)

    @cached_property
    def _starts(self) -> Array:
        assert self.lengths is not None
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def _unweighted(self) -> bool:
        return bool((self.row_weights == 1).all())

    def total(self, values: Array) -> Array:
        """Sums of a value per row."""
        if self.places is None:
            return np.add.reduceat(values, self._starts, dtype=float)
        return np.bincount(self.places, values)

    def mean(self, values: Array) -> Array:
        """Weighted means of a value per row."""
        weighted = values if self._unweighted else self.row_weights * values
        return self.total(weighted) / self.sample.w

    def variance_of_mean(self, variances: Array) -> Array:
        """Variances of those means, for independent rows."""
        weighted = variances if self._unweighted else self.row_weights**2 * variances
        return self.total(weighted) / self.sample.w**2

    def at_rows(self, values: Array) -> Array:
        """Each row's bin's value."""
        return values[self.places] if self.lengths is None else values.repeat(self.lengths)
