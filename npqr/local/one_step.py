"""The influence of the smooth estimator, corrected for its bias."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.losses import Loss, Mean
from ..core.sample import order_statistic
from ..core.smoother import Smoother
from ..inference.influence import Influence
from ..inference.request import LEVEL, EvaluationRequest, LocalFitSpec
from ..inference.terms import InfluenceTerm
from . import bandwidth as rules
from .blend import QUADRATIC_WIDTH, SmoothCurve
from .breaks import Breaks, Misfit, normal_scores
from .influence import LocalInfluence
from .noise import Noise, estimate_noise
from .pilot import Pilot, Weighting
from .varying import VaryingWindow


def bias_allowance(loss: Loss) -> float:
    return _constants.BIAS_ALLOWANCE * (1 + loss.curvature_units)


@dataclass(frozen=True, eq=False)
class OneStepInfluence(LocalInfluence):
    """Limits rest on one Newton step from the smooth curve m, in a narrower window:

        c(x) = sum_i l_i(x) (m(x_i) + psi(y_i - m(x_i)) / E[psi' | x_i]).

    The l_i are a local quadratic's weights, or a cubic's for a slope (Calonico, Cattaneo and
    Farrell, 2018). The score psi is the loss's own and not the smoothed one, so c is right for a
    quantile however the shape of the noise changes with x.
    """

    fit: SmoothCurve = field(kw_only=True)
    dependent: bool = field(kw_only=True)  # whether rows go together, in clusters or in time
    one_step = True

    @classmethod
    def of(
        cls, exact: LocalInfluence, fit: SmoothCurve, dependent: bool, splines: float = 0.0
    ) -> LocalInfluence:
        """Or `exact`, where one step cannot be trusted. `splines` is an additive fit's per row.

        A linear quantile fit passes through a row for each coefficient. Those rows all fall on one
        side of a curve nearby, and in a window of about n**0.8 rows can outweigh the noise.
        """
        curve, pinned = exact.curve, exact.fitted + splines
        if curve.loss.interpolates and pinned * curve.sample.size**0.4 > _constants.MOST_PINNED:
            return exact
        restored = (1 + bias_allowance(curve.loss)) * exact.restored
        return cls(
            curve,
            exact.rows,
            True,
            exact.fitted,
            restored,
            fit=fit,
            dependent=dependent,
            run=exact.run,
        )

    @cached_property
    def h(self) -> Array:
        """From both of the blend's bandwidths, since either may have missed a bend."""
        sample, kernel = self.curve.sample, self.curve.smoother.kernel
        line, quadratic = self.fit.blend.h
        h = _constants.BAND_SHARE * np.sqrt(2 * line * quadratic)
        most = _constants.WIDEST_BAND * rules.reference(sample, Smoother(kernel, 1))
        h = rules.no_larger(h, most, QUADRATIC_WIDTH * rules.whole(sample, kernel))
        return np.maximum(h, self.fit.blend.least[1])

    @cached_property
    def working(self) -> Pilot:
        curve = self.curve
        sample = curve.untied.sample if curve.untied else curve.sample
        return Pilot.of(self.fit.blend, sample, curve.loss, self.h / QUADRATIC_WIDTH)

    @cached_property
    def noise(self) -> Noise:
        return estimate_noise(self.working, self.fitted, cautious=False)

    @cached_property
    def _steps(self) -> Array:
        """Each bin's mean of the score over its slope."""
        pilot, slopes = self.working, self.noise.slopes.nearby
        steps = pilot.loss.score(pilot.residuals)
        steps[pilot.residuals == 0] = 0.0
        steps /= slopes
        return pilot.bins.mean(steps)

    @property
    def _fewest_rows(self) -> float:
        return _constants.FEWEST_SIGNS * self.run() if self.curve.loss.bounded_score else 0.0

    @cached_property
    def _window(self) -> VaryingWindow:
        pilot, fewest = self.working, self._fewest_rows
        weighting = Weighting.of(pilot, self.fit.blend.window.tilt)
        return replace(weighting.window(pilot, pilot.h, fewest), degree=2)

    def _misfit(self, smoothed: Array) -> Misfit:
        """That of the rows about the curve, once the band's window has `smoothed` it.

        Residuals are taken from the noise's middle: about an outer quantile, a change in its scale
        would look like a break.
        """
        pilot, bins, scale = self.working, self.working.bins, self.noise.slopes.scale
        standard = (pilot.residuals + bins.at_rows(pilot.values - smoothed)) / scale
        standard -= order_statistic(standard, 0.5)
        scores = normal_scores(standard)
        return Misfit(bins.mean(scale * standard), bins.mean(scores), bins.inverse_size)

    @cached_property
    def _breaks(self) -> Breaks:
        bins, (plan,) = self.working.bins, self._plans(LEVEL)
        h, curve = self._windows(bins.points, plan), bins.sample.with_response(self.working.values)
        smoothed = plan.smoother.fit(curve, Mean(0.5), bins.points, h)[0][:, 0]
        misfit = self._misfit(np.where(np.isnan(smoothed), curve.y, smoothed))
        reach = h / plan.smoother.kernel.relative_width
        return Breaks.of(bins.sample, reach, misfit, self.dependent)

    def _stair_bias(self, loading: Array) -> Array | float:
        """What a window that spans a tied quantile's steps takes from the limit on its inner side.

        Untying joins the distribution function's values by straight lines. It is right at the ends
        of a step of length a, but on average moves a quantile outwards by ``a**2 |f' / f| / 12``.
        The ratio f' / f is taken from a normal law with the noise's density.
        """
        untied, loss = self.curve.untied, self.curve.loss
        if untied is None:
            return 0.0
        fitted, sd = self._fitted_and_sd
        lengths = untied.step_lengths(fitted, 3 * np.median(sd))
        outwards = lengths**2 / 12 * ndtri(loss.q) * np.sqrt(loss.normal_variance) / sd
        shares = loading**2 + 1e-300
        shares /= shares.sum(axis=1, keepdims=True)
        spanned = 12 * (shares * (fitted - (shares @ fitted)[:, None]) ** 2).sum(axis=1)
        whole_steps = np.minimum(spanned / (shares @ lengths**2 + 1e-300), 1.0)
        return -whole_steps * (shares @ outwards.clip(-lengths / 2, lengths / 2))

    def _with_bias(self, term: InfluenceTerm, points: Array) -> InfluenceTerm:
        """With what the window does to the smooth curve itself, and the doubt near any break."""
        own = self.fit.blend.polynomials(points)[0][:, 0]
        flattening = own - term.loading @ self.working.values
        term = replace(term, bias=flattening + self._stair_bias(term.loading))
        if not len(self._breaks.places):
            return term
        (plan,) = self._plans(LEVEL)
        reach = self._windows(points, plan) / plan.smoother.kernel.relative_width
        error = self._breaks.error(points, reach)
        size = np.maximum(np.linalg.norm(term.loading, axis=1), 1e-300)
        return replace(term, unseen=term.loading * (error / size)[:, None])

    def _plans(self, derivative: EvaluationRequest) -> list[LocalFitSpec]:
        sample, (axis, order, *_) = self.working.sample, derivative
        smoother, h = Smoother(self.curve.smoother.kernel, 2 + order), self.h.copy()
        if order:  # on whole years, say, a cubic would all but interpolate
            spare = rules.narrowest(sample, Smoother(smoother.kernel, smoother.degree + 1))
            h[axis] = max(_constants.SLOPE_SHARE * h[axis], spare[axis])
        return [LocalFitSpec(1.0, smoother, h, smoother.column(sample.d, axis, order))]

    def _windows(self, points: Array, plan: LocalFitSpec) -> Array:
        stretch = self._window.stretch(points)
        h = np.maximum(stretch * plan.h, rules.narrowest(self.working.sample, plan.smoother))
        return super()._windows(points, plan._replace(h=h))

    def influence(self, points: Array, derivative: EvaluationRequest = LEVEL) -> Influence:
        term, values = self._term(points, self._plans(derivative)), self.working.values
        if self.curve.untied and derivative.order:
            response = self.fit.in_units(values) + self.gains * self._steps
        else:
            response = values + self._steps
        if not derivative.order:
            term = self._with_bias(term, points)
        return self._in_units(term.loading @ response, term, derivative.order)
