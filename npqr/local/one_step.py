"""The influence of the smooth estimator, corrected for its bias."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.losses import Loss
from ..core.smoother import Smoother
from ..inference.influence import Influence
from ..inference.request import LEVEL, EvaluationRequest, LocalFitSpec
from . import bandwidth as rules
from .blend import QUADRATIC_WIDTH, SmoothCurve
from .influence import LocalInfluence
from .noise import Noise, estimate_noise
from .pilot import Pilot, Weighting
from .varying import VaryingWindow

_PROBES = 50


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
    one_step = True

    @classmethod
    def of(cls, exact: LocalInfluence, fit: SmoothCurve, splines: float = 0.0) -> LocalInfluence:
        """Or `exact`, where one step cannot be trusted. `splines` is an additive fit's per row.

        A linear quantile fit passes through a row for each coefficient. Those rows all fall on one
        side of a curve nearby, and in a window of about n**0.8 rows can outweigh the noise.
        """
        curve, pinned = exact.curve, exact.fitted + splines
        if curve.loss.interpolates and pinned * curve.sample.size**0.4 > _constants.MOST_PINNED:
            return exact
        restored = (1 + bias_allowance(curve.loss)) * exact.restored
        return cls(curve, exact.rows, True, exact.fitted, restored, fit=fit, run=exact.run)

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
        return replace(Weighting.of(pilot).window(pilot, pilot.h, fewest), degree=2)

    @cached_property
    def flattens(self) -> bool:
        """Whether the band's window moves the smooth curve itself by over a standard error.

        That happens where a quantile's window has had to outgrow a peak, for want of rows.
        """
        pilot, bins = self.working, self.working.bins
        if not pilot.loss.bounded_score or not pilot.residuals.any():
            return False
        inside = np.flatnonzero(rules.central(pilot.sample, bins.points))
        inside = inside[:: len(inside) // _PROBES + 1]
        weights = self.weights(bins.points[inside], self._plans(LEVEL))
        se = np.sqrt(weights**2 @ bins.variance_of_mean(self.noise.sd**2))
        return bool((np.abs(weights @ pilot.values - pilot.values[inside]) > se).any())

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
        if not derivative.order and self.flattens:
            own = self.fit.blend.polynomials(points)[0][:, 0]
            term = replace(term, bias=own - term.loading @ values)
        return self._in_units(term.loading @ response, term, derivative.order)
