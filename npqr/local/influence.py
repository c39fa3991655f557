"""The influence of one local fit, corrected for its bias."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .. import _constants
from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from ..core.losses import Mean
from ..core.sample import Sample
from ..core.smoother import Smoother
from ..inference.dependence import Dependence
from ..inference.influence import Influence
from ..inference.order_limits import reach_of
from ..inference.request import LEVEL, EvaluationRequest, LocalFitSpec
from ..inference.terms import InfluenceTerm, ScoreSums, Steps, sum_of_given
from .bandwidth import across_gaps, for_inference, narrowest, past_mass_points, reference
from .curve import Curve
from .noise import Noise, estimate_noise

_MOST_DOUBLINGS = 10
_LONG_SECANT = 0.4  # either way, in errors of one row


def corrected(smoother: Smoother, order: int) -> Smoother:
    """The lowest-degree fit whose bias is of smaller order than the curve's own.

    Symmetric kernels cancel odd terms, so one more degree helps only every other time.
    """
    degree = max(smoother.degree, order, 1)
    return Smoother(smoother.kernel, min(degree + 1 + (degree - order + 1) % 2, 4))


def _local_share(curve: Curve, h: Array) -> float:
    """How much of its peak the kernel loses from one end of the data to the other.

    A window that weights all rows alike holds one polynomial, and has no bias to correct.
    """
    kernel = curve.smoother.kernel
    return float(1 - np.prod(kernel(curve.sample.ranges / h) / kernel.peak))


@dataclass(frozen=True, eq=False)
class LocalInfluence:
    """A curve's errors. `rows` places its rows in the model's data."""

    curve: Curve
    rows: Array
    chosen: bool  # whether a rule chose the bandwidth, which may then hide its own bias
    fitted: float = 0.0  # linear coefficients and effects per row
    restored: Array | float = 1.0  # undoes the shrinking of each score by its effects
    # How many rows tell as much as one would alone. Rows that follow in time repeat their signs.
    run: Callable[[], float] = field(default=partial(float, 1), kw_only=True)

    one_step: ClassVar[bool] = False  # whether limits rest on one Newton step, or on an exact fit

    @cached_property
    def working(self) -> Curve:
        """The fit that limits rest on: to a response without ties, in a window of safe width."""
        curve = self.curve
        h = for_inference(curve) if self.chosen else curve.h
        if curve.untied is None and np.array_equal(h, curve.h):
            return curve
        return replace(curve, sample=curve.untied.sample if curve.untied else curve.sample, h=h)

    @cached_property
    def noise(self) -> Noise:
        return estimate_noise(self.working, self.fitted)

    @cached_property
    def source(self) -> ScoreSums:
        bins, noise = self.working.bins, self.noise
        sd = bins.share * noise.sd * self.restored
        return ScoreSums(self.rows, sd, noise.scores, bins.index, noise.pooled, reach=self._reach)

    @property
    def _reach(self) -> Array | None:
        """A window borrows the noise's shape from all rows, but no tail that they all lack.

        Where they lack it, the window is widened past the curve's bends, so neither limit holds.
        """
        curve = self.curve
        if (rank := curve.loss.rank) is None:
            return None
        open_ends = curve.untied.open_ends if curve.untied else (True, True)
        return reach_of(rank, curve.sample.size, open_ends).min(axis=0, keepdims=True)

    @property
    def _fitted_and_sd(self) -> tuple[Array, Array]:
        """In each bin, the working curve and one row's error."""
        working, bins = self.working, self.working.bins
        return bins.mean(working.sample.y - working.left_out), bins.mean(self.noise.sd)

    @cached_property
    def gains(self) -> Array:
        """Response units per unit of the working response, in each bin.

        This is a secant of the quantile function, long enough to pass over its steps. Between two
        heaps, the function is far steeper within the fit's own error, and that slope is taken.
        """
        bins, untied = self.working.bins, self.curve.untied
        if untied is None:
            return np.ones(bins.sample.n)
        sample, level = self.working.sample, Smoother(self.curve.smoother.kernel, 0)
        fitted, sd = self._fitted_and_sd
        long = untied.secant(fitted, _LONG_SECANT * sd)
        h = reference(sample, Smoother(level.kernel, 1))
        rows = level.widen(bins, bins.points, h, 0.0)[1]
        short = untied.secant(fitted, sd * np.minimum(2 / np.sqrt(rows), _LONG_SECANT))
        if bins.sample.w @ (short - _constants.STEEPER * long) <= 0:  # a count's steps even out
            return long
        nearby = level.fit(bins.sample.with_response(short), Mean(0.5), bins.points, h)[0][:, 0]
        return np.where(nearby > _constants.STEEPER * long, nearby, long)

    def _plans(self, derivative: EvaluationRequest) -> list[LocalFitSpec]:
        working, (axis, order, h, averaged, given) = self.working, derivative
        if given:
            return list(given)
        own, d = working.smoother, working.sample.d
        smoother = corrected(own, order) if h is None else Smoother(own.kernel, order)
        if h is None:
            h = working.h
            if order and self.chosen:  # on whole years, say, a cubic would all but interpolate
                spare = narrowest(working.sample, Smoother(own.kernel, smoother.degree + 1))
                h = np.where(np.arange(len(h)) == axis, np.maximum(h, spare), h)
        share = _local_share(working, h) if averaged else 1.0
        both = (share, smoother), (1 - share, Smoother(own.kernel, max(own.degree, 1)))
        summed = averaged and self.chosen
        return [
            LocalFitSpec(p, s, h, s.column(d, axis, order), summed) for p, s in both if p > 1e-6
        ]

    @property
    def interval_smoother(self) -> Smoother:
        """The local polynomial on which the limits of a value rest."""
        return self._plans(LEVEL)[0].smoother

    @property
    def typical_window(self) -> tuple[Array, float]:
        """Its bandwidths at typical rows, and the effective number of rows behind it."""
        working, plans = self.working, self._plans(LEVEL)
        probes = working.sample.probes
        inverse_sizes = self.weights(probes, plans) ** 2 @ working.bins.inverse_size
        h = np.median(self._windows(probes, plans[0]), axis=0)
        return h, float(1 / max(np.median(inverse_sizes), 1e-300))

    def _windows(self, points: Array, plan: LocalFitSpec) -> Array:
        """Wide enough in rows and, for a slope, in distinct values: none must count as zero."""
        working, smoother, column = self.working, plan.smoother, plan.column
        h = working.widened(points, smoother, h=plan.h)
        if plan.averaged:
            h = across_gaps(working.bins.sample, smoother, points, h)
        if not 1 <= column <= working.sample.d:
            return h
        for _ in range(_MOST_DOUBLINGS):
            flat = np.isnan(smoother.fit(working.bins.sample, Mean(0.5), points, h)[0][:, column])
            if not flat.any():
                break
            h[flat, column - 1] *= 2
        return h

    def _pieces(
        self, points: Array, plans: list[LocalFitSpec]
    ) -> Iterator[tuple[Array, LocalFitSpec]]:
        """Each plan with the points that follow it.

        Where most rows share a value of the covariate, the curve may well jump as it leaves that
        value. An average therefore takes a line's slope there, in a window of its own.
        """
        sample = self.working.sample
        for plan in plans:
            floor = np.zeros(len(points))
            if plan.averaged and 1 <= plan.column <= sample.d:
                floor = past_mass_points(sample, plan.smoother, points, plan.h, plan.column - 1)
            if not floor.all():
                yield np.flatnonzero(floor == 0), plan
            if floor.any():
                h = np.tile(plan.h, (int(np.count_nonzero(floor)), 1))
                h[:, plan.column - 1] = floor[floor > 0].clip(plan.h[plan.column - 1])
                line = Smoother(plan.smoother.kernel, 1)
                yield np.flatnonzero(floor), plan._replace(smoother=line, h=h)

    def weights(self, points: Array, plans: list[LocalFitSpec]) -> Array:
        bins = self.working.bins.sample
        total = np.zeros((len(points), bins.n))
        for rows, plan in self._pieces(points, plans):
            h = self._windows(points[rows], plan)
            every = slice(None) if len(rows) == len(points) else rows  # a slice saves two copies
            total[every] += plan.share * plan.smoother.weights(bins, points[rows], h, plan.column)
        return total

    def smooth(self, columns: Array, points: Array, derivative: EvaluationRequest) -> Array:
        """The same linear smooth of other columns, given for all of the design's rows."""
        bins, rows = self.working.bins, self.working.sample.rows
        means = sparse.csr_array(
            (bins.share, (bins.index, rows)), (bins.sample.n, columns.shape[0])
        )
        binned = means @ columns
        binned = binned.toarray() if sparse.issparse(binned) else binned
        return self.weights(points, self._plans(derivative)) @ binned

    def _fit(
        self, sample: Sample, points: Array, plans: list[LocalFitSpec], narrowed: float = 1
    ) -> Array:
        working, total = self.working, np.zeros(len(points))
        for rows, plan in self._pieces(points, plans):
            if narrowed == 1:
                h = self._windows(points[rows], plan)
            else:
                least = np.minimum(narrowest(working.sample, plan.smoother), plan.h)
                h = np.maximum(plan.h * narrowed, least)
                h = working.widened(points[rows], plan.smoother, h=h)
            fit = self._polynomials(sample, plan.smoother, points[rows], h)
            total[rows] += plan.share * fit[:, plan.column]
        return total

    @cached_property
    def _last_fits(self) -> dict[Smoother, tuple[Sample, Array, Array]]:
        return {}

    def _polynomials(self, sample: Sample, smoother: Smoother, points: Array, h: Array) -> Array:
        """A smoother's last fit is kept, as it holds the slopes along all the variables."""
        where, last = np.hstack([points, h]), self._last_fits.get(smoother)
        if last is None or last[0] is not sample or not np.array_equal(last[1], where):
            fit = smoother.fit(sample, self.working.loss, points, h)[0]
            last = self._last_fits[smoother] = sample, where, fit
        return last[2]

    def _term(self, points: Array, plans: list[LocalFitSpec]) -> InfluenceTerm:
        typical = partial(self.weights, self.working.sample.probes, plans)
        return InfluenceTerm(self.source, self.weights(points, plans), typical)

    def _unseen(self, loading: Array) -> Array | None:
        """A window that holds no rare error has no variance of its own, but may have held one."""
        if not self.noise.unseen:
            return None
        bins, squares = self.working.bins, loading**2
        second = np.maximum(squares @ bins.inverse_size, 1e-300)
        fourth = squares**2 @ bins.total(bins.share**4)
        size = self.noise.unseen * np.sqrt(fourth) / second
        return loading * size[:, None] * np.sqrt(bins.inverse_size)

    def blend(self, points: Array, plans: list[LocalFitSpec]) -> Influence:
        """That of some fits to the working response."""
        centre = np.nan_to_num(self._fit(self.working.sample, points, plans))
        return Influence.of(centre, self._term(points, plans))

    def influence(self, points: Array, derivative: EvaluationRequest = LEVEL) -> Influence:
        order, plans = derivative.order, self._plans(derivative)
        fit = partial(self._fit, (self.curve if order else self.working).sample, points, plans)
        jobs: list[Callable[[], Any]] = [partial(self._term, points, plans), fit]
        if derivative.window is None and not derivative.averaged:
            # Half as wide; a derivative's variance rises faster, so its window narrows less.
            jobs.append(partial(fit, 0.5 ** (1 / (1 + 2 * order))))
        # The noise takes one thread, so where it is slow the fits run beside it.
        slow = "source" not in vars(self) and self.working.bins.sample.d == 1
        term, found, *narrow = side_by_side(jobs, 50.0 * len(self.rows) * slow)
        centre = np.nan_to_num(found)  # what is not identified has no weights either
        term = replace(term, bias=np.nan_to_num(narrow[0] - centre) if narrow else None)
        return self._in_units(centre, term, order)

    def _in_units(self, centre: Array, term: InfluenceTerm, order: int) -> Influence:
        """From the working response's units to the response's own; a slope's centre is in those."""
        untied = self.curve.untied
        if untied is None:
            unseen = sum_of_given([term.unseen, self._unseen(term.loading)])
            return Influence.of(centre, replace(term, unseen=unseen))
        if order:
            return Influence.of(centre, replace(term, loading=term.loading * self.gains))
        squares = term.loading**2 + 1e-300
        gain = squares @ self.gains / squares.sum(axis=1)
        term = replace(term.scaled(gain), steps=Steps.of(untied, centre, gain))
        return Influence.of(untied.back(centre), term)

    def design_effect(self, dependence: Dependence) -> float:
        """The factor by which dependence between rows inflates the curve's variance."""
        curve = self.curve
        weights = self.weights(curve.sample.probes, [LocalFitSpec(1.0, curve.smoother, curve.h, 0)])
        term = InfluenceTerm(self.source, weights, lambda: weights)
        found, plain = (d.variance(term).value for d in (dependence, Dependence(dependence.n)))
        return max(float(np.mean(found / np.maximum(plain, 1e-300))), 1.0)
