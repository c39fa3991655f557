"""What each row contributes to the error of a fitted curve."""

from dataclasses import dataclass

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.sample import heavy_values
from ..core.smoother import Smoother
from ..inference.terms import ScoreMoments
from .curve import Curve
from .scale import PositiveSmoother, Scale, noise_scale, shrunk_local_mean

_UNSEEN_EVENTS = 4  # Wilson's 95% limit for a proportion, when a sample holds none


@dataclass(frozen=True, eq=False)
class Slopes:
    """The score's derivative at each row. It is seldom needed, so its arrays are made on demand."""

    curve: Curve
    scale: Array
    window: float  # the effective number of rows behind an estimate
    fitted: float
    by_bin: Array  # its mean near each coarse bin, for residuals of scale one

    def _in_units(self, standard: Array) -> Array:
        return standard / self.scale if self.curve.loss.curvature_units else standard

    @cached_property
    def own(self) -> Array:
        """Each row's own, in the response's units."""
        curve, standard = self.curve, self.curve.left_out / self.scale
        found = curve.loss.curvature(standard, curve.sample.w, self.window, self.fitted)
        return self._in_units(found.values)

    @property
    def nearby(self) -> Array:
        """Its mean near each row."""
        return self._in_units(self.curve.coarse_bins.at_rows(self.by_bin))


@dataclass(frozen=True, eq=False)
class Noise:
    """A curve errs by about the sum over rows of l_i(x) sd_i score_i."""

    sd: Array
    scores: Array  # estimated, with mean 0 and variance 1
    pooled: ScoreMoments
    unseen: float  # the root sum of squares of the rare errors that a window may lack
    slopes: Slopes


def _inverse_sizes(curve: Curve, degree: int) -> Array:
    """One over the effective number of rows behind a fit, at typical points."""
    smoother, points = Smoother(curve.smoother.kernel, degree), curve.sample.probes
    weights = smoother.weights(curve.bins.sample, points, curve.widened(points, smoother))
    return weights**2 @ curve.bins.inverse_size


def _outside(curve: Curve) -> float:
    """The share of the rows that a central window leaves out."""
    x, kernel = curve.coarse_bins.sample, curve.smoother.kernel
    away = (x.x.T - np.median(curve.sample.probes, axis=0)) / curve.h
    return float(1 - np.average((kernel(away) / kernel.peak).prod(axis=1), weights=x.w))


def _comes_in_events(curve: Curve, scale: Array) -> bool:
    """Whether in places a mean's noise is a few large errors among many that are all but zero.

    It is so where nearly all rows share a value, as with a rare outcome or a floor. With controls
    that value is hidden, and the quiet places show by swamping the pooled variance.
    """
    sample = curve.sample
    if curve.loss.bounded_score or sample.scale is not None:
        return False
    for atom in heavy_values(sample.y) if sample.tied else ():
        bins = sample.bins(int(np.clip(sample.n / 40, 2, 32)))
        if (
            (bins.mean(1.0 * (sample.y == atom)) > _constants.MOSTLY_ONE_VALUE)
            & (bins.inverse_size < 0.1)
        ).any():
            return True
    squares = curve.left_out**2
    return bool(np.mean(squares / scale**2) > _constants.SWAMPED * squares.sum() / (scale @ scale))


def error_scale(curve: Curve) -> tuple[Scale, float]:
    """The errors' local scale, and the size of a rare one if they come in events.

    The scale is then their root mean square, which a rare error does move.
    """
    if not _comes_in_events(curve, (scale := noise_scale(curve)).values):
        return scale, 0.0
    squares = curve.loss.score(curve.left_out) ** 2
    squares = np.minimum(squares, np.sort(squares)[-min(3, len(squares))] or np.inf)
    variance, uncertainty = PositiveSmoother.on(curve.sample)(squares)
    size = squares @ squares / max(squares.sum(), 1e-300)
    return Scale(np.sqrt(variance), uncertainty / 4), float(np.sqrt(size))


def estimate_noise(curve: Curve, fitted: float = 0.0, cautious: bool = True) -> Noise:
    """Estimate the noise from leave-one-out residuals.

    They are standardised by a local scale, so that a thin window can borrow the shape of
    their law from the whole sample. A full one relies on its own rows. `fitted` is the number
    of linear coefficients per row. If `cautious`, a quantile's limits also allow for errors in
    the scale, and for one in the density that no number of rows removes.
    """
    sample, loss, residuals, w = curve.sample, curve.loss, curve.left_out, curve.sample.w
    scale, event = error_scale(curve)
    standard = residuals / scale.values
    window = 1 / np.median(_inverse_sizes(curve, curve.smoother.degree + 1))
    law = loss.score_law(standard, w)
    curvature = loss.curvature(standard, w, window, fitted)
    del standard  # this is where a large fit's memory peaks
    by_bin = shrunk_local_mean(curve, curvature.values)
    slope = curve.coarse_bins.at_rows(by_bin)
    sd = scale.values * np.sqrt(law.variance) / slope
    if not residuals.any():
        sd = sd * 1e-9 * sample.y_spread
    known = np.isinf(law.variance_of_square)
    doubt = loss.curvature_units * _constants.DENSITY_ERROR**2 + known * scale.uncertainty
    pooled = ScoreMoments(
        law.variance_of_square,
        curvature.skewness + law.skewness,
        curvature.uncertainty + cautious * doubt,
        0.0 if known else scale.uncertainty + min(law.variance_of_square / 4 / sample.size, 0.05),
        max(_outside(curve), 0.0),
    )
    unseen = np.sqrt(_UNSEEN_EVENTS) * event / slope.mean()
    return Noise(
        sd, law.scores, pooled, unseen, Slopes(curve, scale.values, window, fitted, by_bin)
    )
