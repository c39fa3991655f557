"""A response with ties, made continuous without changing its order.

Quantiles follow any increasing map. So a limit for the untied response's quantile, taken back
to the values that were observed, is a limit for the response's own: flat on an atom, and
whole where the response counts (Machado and Santos Silva, 2005).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from .._lazy import cached_property
from .._types import Array
from .kernels import QUARTIC
from .sample import Sample, heavy_values, spread

_KNOTS = 2000
_OUTERMOST, _TAIL = 2, 12  # rows at each end that set no limit, and those that show the trend


def evenly(turns: Array) -> Array:
    """Numbers in (0, 1), of which any run of turns is spread out evenly."""
    return (turns * (5**0.5 - 1) / 2 + 0.5) % 1


def _places_in_ties(which: Array) -> Array:
    """Numbers in (0, 1) that break ties evenly along the rows, and the same way in every run."""
    turn = np.empty(len(which))
    turn[np.argsort(which, kind="stable")] = np.arange(len(which))
    return evenly(turn)


def on_untied_scale(ranks: Array, jittered: Array, noise: float, unit: float) -> Array:
    """A row's untied value: a blend of its rank's normal score and its jittered response.

    Normal scores give each value room in proportion to its mass, so they leave no heaps. But they
    are rough on the scale of the whole spread, so they count by the noise's share of the variance.
    """
    return noise * unit * ndtri(ranks) + (1 - noise) * jittered.clip(-1e6 * unit, 1e6 * unit)


def rounding_cells(y: Array) -> tuple[Array, Array, Array]:
    """The distinct values, and how far below and above itself each one stands for.

    That is half way to its neighbour if rows share both, as with counts or rounded values, and
    otherwise nothing. An outermost value reaches as far outwards as inwards.
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 1:
        return values, np.zeros(1), np.zeros(1)
    halves = np.diff(values) / 2 * (counts[1:] > 1) * (counts[:-1] > 1)
    return values, np.r_[halves[0], halves], np.r_[halves, halves[-1]]


def open_ends_of(y: Array, least: float, greatest: float) -> tuple[bool, bool]:
    """Whether the response can go beyond each end. One that is a mass point is a bound."""
    heavy = heavy_values(y)
    return least not in heavy, greatest not in heavy


class StepMap:
    """The way from an untied response back to the observed one."""

    if TYPE_CHECKING:

        @property
        def unit(self) -> float: ...

        @property
        def range(self) -> tuple[float, float]: ...

    def back(self, values: Array) -> Array:
        raise NotImplementedError

    def moved(self, centre: Array, shift: Array) -> Array:
        """The change in the response for a change on the untied scale; never quite zero."""
        return self.back(centre + shift) - self.back(centre) + 1e-9 * shift

    def secant(self, centre: Array, step: Array) -> Array:
        """The slope of `back`, from a step below the centre to a step above it."""
        return (self.back(centre + step) - self.back(centre - step)) / (2 * step) + 1e-9

    def step_lengths(self, fitted: Array, margin: float) -> Array:
        """The length of the step that each value lies on; zero if it runs out of the `margin`."""
        knots = np.linspace(fitted.min() - margin, fitted.max() + margin, _KNOTS)
        ends = knots[1:][np.diff(self.back(knots)) != 0]
        if len(ends) < 2:
            return np.zeros(len(fitted))
        return np.r_[0, np.diff(ends), 0][ends.searchsorted(fitted)]

    def rounded_steps(self, fitted: Array, width: float) -> tuple[Array, Array]:
        """Knots about the fitted values, and `back` there, averaged over `width` either way.

        A curve that is known only to within that width should not follow every step. On a mass
        point that is wider, it stays exact.
        """
        margin = 0.5 * np.ptp(fitted) + 2 * width + 1e-9 * self.unit
        knots = np.linspace(fitted.min() - margin, fitted.max() + margin, _KNOTS)
        half = int(width / (knots[1] - knots[0]))
        steps = np.pad(self.back(knots), half, "edge").clip(*self.range)
        kernel = QUARTIC(np.arange(-half, half + 1) / (half + 1))
        smooth = np.convolve(steps, kernel / kernel.sum(), "valid")
        return knots, smooth.clip(steps[:_KNOTS], steps[-_KNOTS:])


@dataclass(frozen=True, eq=False)
class Untied(StepMap):
    """The rows with their untied response, and both responses in increasing order."""

    sample: Sample
    untied: Array
    observed: Array
    open_ends: tuple[bool, bool]

    @classmethod
    def of(cls, sample: Sample) -> "Untied":
        y, n, size = sample.y, sample.n, sample.y_spread
        values, which = np.unique(y, return_inverse=True)
        order = np.argsort(which + _places_in_ties(which))
        w, which = sample.w[order], which[order]
        mass = np.bincount(which, w)
        ranks = np.cumsum(w) - 0.5 * w
        padded = np.r_[values[0], values, values[-1]]
        edges = 0.5 * (padded[1:] + padded[:-1]) - sample.middle
        jittered = np.interp(ranks, np.r_[0, np.cumsum(mass)], edges)
        scores = np.empty(n)
        scores[order] = ndtri(ranks / w.sum())
        noise = noise_share(sample, scores)
        scores[order] = untied = on_untied_scale(ranks / w.sum(), jittered, noise, size)
        ends = open_ends_of(y, values[0], values[-1])
        return cls(sample.with_response(scores, tied=False), untied, y[order], ends)

    def back(self, values: Array) -> Array:
        """The observed values that untied ones stand for."""
        nearest = self._midpoints.searchsorted(values, "right")
        return self.observed[nearest] + (values - values.clip(*self._open_range))

    def moved(self, centre: Array, shift: Array) -> Array:
        """A limit that reaches the last few rows follows the tail's trend, and not their luck."""
        found = super().moved(centre, shift)
        if self._trend is None:
            return found
        trend = np.interp(centre + shift, *self._trend) - np.interp(centre, *self._trend)
        low, high = self.untied[[_OUTERMOST, -1 - _OUTERMOST]]
        outwards = np.where(shift > 0, centre + shift > high, centre + shift < low)
        is_open = np.where(shift > 0, self._smooth_ends[1], self._smooth_ends[0])
        tamed = outwards & is_open & (np.abs(trend) < np.abs(found))
        return np.where(tamed, trend, found)

    @cached_property
    def _smooth_ends(self) -> list[bool]:
        """Whether each tail has distinct values enough to show a trend."""
        tails = self.observed[:_TAIL], self.observed[-_TAIL:]
        return [len(np.unique(tail)) > 0.75 * _TAIL for tail in tails]

    @cached_property
    def _trend(self) -> tuple[Array, Array] | None:
        """Knots of `back`, with straight lines in place of the outermost rows and beyond."""
        if len(self.untied) < 4 * _TAIL or not any(self._smooth_ends):
            return None
        knots, values = self.untied[_OUTERMOST:-_OUTERMOST], self.observed[_OUTERMOST:-_OUTERMOST]
        far, inner = 1e6 * self.unit, _TAIL - _OUTERMOST
        low, high = (
            (values[a] - values[b]) / (knots[a] - knots[b])
            for a, b in ((0, inner), (-1, -1 - inner))
        )
        knots = np.r_[knots[0] - far, knots, knots[-1] + far]
        return knots, np.r_[values[0] - far * low, values, values[-1] + far * high]

    @cached_property
    def _midpoints(self) -> Array:
        return 0.5 * (self.untied[1:] + self.untied[:-1])

    @cached_property
    def _open_range(self) -> tuple[float, float]:
        """Beyond it, the response moves one for one with the untied values."""
        low = self.untied[0] if self.open_ends[0] else -np.inf
        high = self.untied[-1] if self.open_ends[1] else np.inf
        return low, high

    @property
    def unit(self) -> float:
        return self.sample.y_spread

    @property
    def range(self) -> tuple[float, float]:
        return self.observed[0], self.observed[-1]


class _Bound(NamedTuple):
    """A floor or a top code, which controls have blurred."""

    value: float
    blurred_to: float  # up to here, most rows are its own

    @classmethod
    def floor(cls, adjusted: Array, observed: Array) -> Self:
        least = observed.min()
        if least not in heavy_values(observed):
            return cls(-np.inf, -np.inf)
        order = np.argsort(adjusted)
        lead = np.cumsum(np.where(observed[order] == least, 1, -1))
        return cls(least, adjusted[order[np.argmax(lead)]])

    def reached(self, limits: Array, side: Array) -> Array:
        """A lower limit inside a floor's blur goes down to it, and no upper one is below it."""
        lower = np.where(limits <= self.blurred_to, np.minimum(limits, self.value), limits)
        return np.select([side < 0, side > 0], [lower, np.maximum(limits, self.value)], limits)


@dataclass(frozen=True, eq=False)
class Blurred(Untied):
    """A tied response less its controls, which blur its values and hide its steps.

    A rounded value is first spread evenly over those that round to it. The quantile of the result
    is within half a step of the response's own, whatever the controls are, so limits reach that
    much farther. They also reach a floor or a top code whose rows they fall among.
    """

    half_steps: tuple[Array, Array]  # the response's values, and theirs
    floor: _Bound
    top_code: _Bound  # the floor of the response's negative

    @classmethod
    def less_controls(cls, sample: Sample, observed: Array) -> Self:
        values, below, above = rounding_cells(observed)
        own = np.searchsorted(values, observed)
        y = sample.y + _places_in_ties(own) * (below + above)[own] - below[own]
        found = Untied.of(sample.with_response(y))
        steps = values, np.maximum(below, above)
        bounds = _Bound.floor(y, observed), _Bound.floor(-y, -observed)
        return cls(found.sample, found.untied, found.observed, found.open_ends, steps, *bounds)

    def moved(self, centre: Array, shift: Array) -> Array:
        side, start = np.sign(shift), self.back(centre)
        limits = self.back(centre + shift) + side * np.interp(start, *self.half_steps)
        limits = -self.top_code.reached(-self.floor.reached(limits, side), -side)
        return limits - start + 1e-9 * shift


def untie(sample: Sample) -> Untied:
    """Levels share the result."""
    if "untied" not in vars(sample):
        given = sample.observed
        found = Untied.of(sample) if given is None else Blurred.less_controls(sample, given)
        vars(sample)["untied"] = found
    return vars(sample)["untied"]


def noise_share(sample: Sample, values: Array) -> float:
    """The share of the variance that lies within small bins of x."""
    bins = sample.bins(int(np.clip(sample.n / 8, 2, 256)))
    within = values - bins.mean(values)[bins.index]
    share = within @ within / max(sample.n - bins.sample.n, 1) / (spread(values) or 1.0) ** 2
    return float(np.clip(share, 1e-3, 1.0))
