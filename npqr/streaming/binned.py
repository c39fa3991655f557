"""Newton's step for one curve, from sums by bin in place of rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.kernels import Kernel
from ..core.losses import Loss, Mean
from ..core.sample import Bins, Sample, weighted_quantiles
from ..core.smoother import Smoother, monomials
from ..local import bandwidth as rules
from ..local.blend import DEGREES, Blend
from ..local.curve import Curve
from ..local.mallows import Mallows
from ..local.pilot import Pilot, Weighting
from ..local.scoring import Criterion, Stage

_ROWS_IN_RAMP = 400  # in a window over which a density is averaged
_LEAST_DENSITY = 0.25  # of the one expected, which keeps a step from a poor start short
_RAMP = 2 * np.pi  # times its scale, a ramp's length smooths as much as a logistic score
_MOST_CHOICES = 4
_MOVED = 0.15  # in log bandwidth; after such a change the choice is made again


@dataclass(frozen=True)
class BinSample(Sample):
    """Bins that stand for rows. Their weights sum to the effective number of those."""

    counts: Array = field(kw_only=True)
    inverse_size: Array = field(kw_only=True)  # one over each bin's effective number of rows
    spacing: Array = field(kw_only=True)

    @classmethod
    def of(
        cls, x: Array, w: Array, rows: Array, counts: Array, inverse_size: Array, spacing: Array
    ) -> BinSample:
        """`x` has a row per bin, in order of the first variable."""
        own: Any = {"counts": counts, "inverse_size": inverse_size, "spacing": spacing}
        effective = w * w.sum() / (w**2 @ inverse_size)
        return cls(np.ascontiguousarray(x.T), np.zeros(len(w)), effective, rows, **own)

    def with_response(self, y: Array, tied: bool = True) -> BinSample:
        return replace(self, y=y)

    @property
    def nobs(self) -> int:
        return int(self.counts.sum())

    @property
    def grain(self) -> Array:
        return self.spacing

    @cached_property
    def size(self) -> float:
        return float(self.w.sum())

    def _quantiles(self, levels: Array | list[float]) -> Array:
        """Of the rows, as levels by variables."""
        return np.transpose([weighted_quantiles(x, self.counts, levels) for x in self.x])

    @cached_property
    def spreads(self) -> Array:
        least, low, high, most = self._quantiles([0.1, 0.25, 0.75, 0.9])
        return np.maximum((high - low) / 1.349, np.maximum((most - least) / 7.7, self.ranges / 1e3))

    @cached_property
    def probes(self) -> Array:
        places = np.searchsorted(np.cumsum(self.counts), np.arange(1, 50, 2) / 50 * self.nobs)
        return np.ascontiguousarray(self.x.T[places])

    @property
    def central(self) -> Array:
        """Which bins lie in the box that the default corridor covers."""
        low, high = self._quantiles([0.04, 0.96])
        inside = np.asarray(((self.x.T >= low) & (self.x.T <= high)).all(axis=1))
        return inside if inside.sum() > 3 else np.ones(self.n, bool)

    @cached_property
    def _themselves(self) -> Bins:
        plain = Sample(self.x, self.y, self.w, self.rows)
        return Bins(plain, self.inverse_size, self.spacing, plain.w, places=np.arange(self.n))

    def bins(self, most: int, h: Array | None = None, tails: bool = False) -> Bins:
        return self._themselves


@dataclass(frozen=True, eq=False)
class BinCurve(Curve):
    """A curve that is known only through its bins. `steps` takes it back to a tied response."""

    steps: Any = None

    @cached_property
    def untied(self) -> Any:
        return self.steps


def taylor(polynomials: Array, offsets: Array) -> Array:
    """Each quadratic's value, at an offset from its own point."""
    powers = monomials(offsets.shape[1], 2)[0]
    terms = (offsets[:, None, :] ** powers / np.maximum(powers, 1)).prod(axis=2)
    return (polynomials * terms).sum(axis=1)


def ramp_mass(loss: Loss, size: float) -> float:
    """The share of the rows on a smoothed score's ramp; all of them, if the loss is smooth."""
    if loss.smoothed is loss:
        return 1.0
    mass = _RAMP * _constants.LOSS_SMOOTHING * np.sqrt(loss.q * (1 - loss.q)) * size**-0.2
    return float(min(mass, 1.5 * loss.tail))


class Guess(NamedTuple):
    """A curve and its noise, at the centres of all of a group's bins."""

    polynomials: Array
    density: Array  # the mean curvature of the loss
    scale: Array
    h: Array  # a row per degree
    cutoff: float  # of a score that has no bound, in units of the scale

    def tuning(self, loss: Loss, size: float) -> Array:
        """That of the tame score; see `BinAccumulator`."""
        return (
            self.density / ramp_mass(loss, size) if loss.bounded_score else self.cutoff * self.scale
        )


class BinScores(NamedTuple):
    """Means over each occupied bin's rows."""

    fitted: Array  # the guess, at the bin's mean position
    score: Array
    tame: Array
    curvature: Array
    square: Array  # of the score, each row counting by its squared weight
    tame_square: Array
    tame_curvature: Array


@dataclass(frozen=True, eq=False)
class Step:
    """From a guess m, each bin's working response is ``m + mean(psi) / f``.

    The curve is the smooth estimator's blend of that. Its bandwidths are chosen from these sums of
    all the rows, so the guess only starts the search.
    """

    sample: BinSample
    loss: Loss
    kernel: Kernel
    guess: Guess
    occupied: Array  # the sample's bins among the guess's
    scores: BinScores

    def windows(self, points: Array, smoother: Smoother) -> Array:
        """Bandwidths within which enough rows lie on the ramp to show their density."""
        rows = _ROWS_IN_RAMP / ramp_mass(self.loss, self.sample.size)
        h = np.minimum(self.guess.h[0], rules.reference(self.sample, Smoother(self.kernel, 1)))
        return smoother.widen(self.sample.bins(0), points, h, rows)[0]

    def smooth(self, values: Array, at: Array | None = None) -> Array:
        """The local mean of a value per bin."""
        at, level = self.sample.x.T if at is None else at, Smoother(self.kernel, 0)
        means = self.sample.bins(0).sample.with_response(values)
        return level.fit(means, Mean(0.5), at, self.windows(at, level))[0][:, 0]

    def _gain(self, at: Array | None = None) -> Array:
        """The density that the rows show, over the one that was guessed."""
        shown = self.scores.curvature / self.guess.density[self.occupied]
        return np.maximum(self.smooth(shown, at), _LEAST_DENSITY)

    @cached_property
    def density(self) -> Array:
        return self.guess.density[self.occupied] * self._gain()

    def _root_mean(self, squares: Array) -> Array:
        scale = self.guess.scale[self.occupied] ** (1 - self.loss.curvature_units)
        return scale * np.sqrt(np.maximum(self.smooth(squares / scale**2), 1e-30))

    @cached_property
    def sd(self) -> Array:
        """One row's error."""
        return self._root_mean(self.scores.square) / self.density

    @property
    def response(self) -> Array:
        """With the loss's own score, on which limits rest."""
        return self.scores.fitted + self.scores.score / self.density

    @cached_property
    def _tame_slope(self) -> Array:
        scores, w = self.scores, self.sample.w
        share = (w @ scores.tame_curvature + 1e-300) / (w @ scores.curvature + 1e-300)
        return self.density * max(share, _LEAST_DENSITY)

    @cached_property
    def _tame_response(self) -> Array:
        """A ramp shifts the quantile's level, by what the two scores differ over all the rows."""
        scores = self.scores
        shift = (
            np.average(scores.score - scores.tame, weights=self.sample.w) * self.loss.bounded_score
        )
        return scores.fitted + (scores.tame + shift) / self._tame_slope

    @cached_property
    def _stage(self) -> Stage:
        sample, scale, h = self.sample, self.guess.scale[self.occupied], self.guess.h
        line, nothing = Smoother(self.kernel, 1), np.zeros(sample.n)
        pilot = Pilot(sample, self.loss, line, h[0], sample.bins(0), nothing[:, None], nothing)
        typical = weighted_quantiles(scale, sample.counts, [0.5])[0]
        return Stage(h, pilot, Weighting.by_bin(scale, (scale / typical) ** 2, sample, False))

    def _chosen(self, stage: Stage, design_effect: float) -> Stage:
        sample, inside, weighting = self.sample, self.sample.central, stage.weighting
        sd = self._root_mean(self.scores.tame_square) / self._tame_slope
        ratio = (
            1.0 if self.loss.bounded_score else np.average((self.sd / sd) ** 2, weights=sample.w)
        )
        variance = sd**2 * sample.inverse_size * design_effect
        working, importance = weighting.weighted(self._tame_response), sample.w / weighting.scale**2
        mallows = Mallows.of(working, inside, variance, importance, weighting.precision)
        criterion = Criterion(mallows, stage.window().stretch(sample.x.T[inside]), float(ratio))
        line = criterion.chosen(stage.pilot, 1, stage.h[0])
        quadratic = criterion.chosen(stage.pilot, 2, np.minimum(stage.h[1], 2 * line))
        return stage._replace(h=np.array([line, quadratic]))

    def blend(self, design_effect: float | None) -> Blend:
        """At the guess's bandwidths, unless there is a `design_effect` to choose them with."""
        stage = self._stage
        for _ in range(_MOST_CHOICES) if design_effect else ():
            before, stage = stage.h, self._chosen(stage, design_effect or 1.0)
            if np.abs(np.log(stage.h / before)).max() < _MOVED:
                break
        least = np.array([rules.limits(self.sample, Smoother(self.kernel, p))[0] for p in DEGREES])
        response = self._tame_response if self.loss.bounded_score else self.response
        working = stage.weighting.weighted(response)
        return Blend(working, stage.window(), stage.h, least)

    def improved(self, blend: Blend, centres: Array) -> tuple[Guess, Array, float]:
        """The next guess, the curve's errors, and the step's length in those (a ninth decile)."""
        polynomials, leverage = blend.polynomials(centres)
        se = self.sd * np.sqrt(leverage[self.occupied] * self._stage.weighting.precision)
        moved = np.abs(polynomials - self.guess.polynomials)[self.occupied, 0] / (se + 1e-300)
        density = self.guess.density * self._gain(centres)
        guess = self.guess._replace(polynomials=polynomials, density=density, h=blend.h)
        return guess, se, float(weighted_quantiles(moved, self.sample.w, [0.9])[0])
