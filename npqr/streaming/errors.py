"""Errors of curves whose rows were summed, by bin and by independent unit, where they lay."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.losses import Mean
from ..core.smoother import Smoother
from ..inference.dependence import Variance
from ..inference.terms import InfluenceTerm, ScoreSums, Totals
from ..inference.units import Units
from ..local import bandwidth as rules
from ..local.blend import QUADRATIC_WIDTH
from ..local.breaks import Misfit
from ..local.curve import Curve
from ..local.influence import LocalInfluence
from ..local.one_step import OneStepInfluence
from ..local.pilot import Pilot
from ..local.varying import VaryingWindow


@dataclass(frozen=True, eq=False)
class Summed(Units):
    """The rows here are bins, and `units` says how each bin's weight falls to the units.

    With clusters, the units are those. Without, they are the columns of square roots of the sums'
    covariances, and stand for all `rows`.
    """

    rows: int = 0  # zero for clusters
    clusters: float = 0.0  # their effective number

    @property
    def count(self) -> float:
        return self.rows or self._width

    @cached_property
    def freedom(self) -> float:
        return np.inf if self.rows else max(self.clusters - 1, 1.0)

    def of_bins(self, bins: Array) -> Summed:
        return replace(self, n=len(bins), units=self.units[bins])

    def _sums(self, source: ScoreSums) -> Any:
        if not isinstance(source, Totals):
            return super()._sums(source)
        if self not in source.memo:
            sums = sparse.csr_array(source.sums, copy=True)
            sums.resize((self._width, sums.shape[1]))
            source.memo[self] = sums if self.rows else sums.toarray()
        return source.memo[self]

    def variance(self, term: InfluenceTerm) -> Variance:
        """With the Cornish-Fisher coefficient of a studentised mean, a third of its skewness.

        A window with G effective clusters has G - 1 degrees of freedom, and lacks a share 1 / G.
        """
        found, source = super().variance(term), term.source
        if not isinstance(source, Totals) or source.cubes is None:
            return found
        if not self.rows:
            count = source.clusters_behind(term.loading)
            left = np.clip(count - 1, 1, self.freedom)
            found = found._replace(hidden=np.where(count * _constants.FULL_LEVERAGE < 1, np.inf, 0))
            found = found._replace(value=found.observed * (1 + 1 / left), uncertainty=0.5 / left)
        third = (term.loading**2 * term.loading) @ source.cubes
        return found._replace(skewness=third / 3 / np.maximum(found.value, 1e-200) ** 1.5)

    def products(self, a: ScoreSums, b: ScoreSums) -> Any:
        return self._sums(a).T @ self._sums(b)

    def sandwich(self, a: InfluenceTerm, b: InfluenceTerm) -> Array:
        if self.rows:
            return super().sandwich(a, b)
        left, right = (self._sums(term.source) @ term.loading.T for term in (a, b))
        return np.einsum("ui,ui->i", left, right)


class BinErrors(NamedTuple):
    """One curve's bins, on the scale of a response without ties."""

    fitted: Array
    response: Array  # one Newton step from the curve, with the loss's own score
    sd: Array  # one row's error
    cubes: Array  # the sum of the cubed errors that each bin's rows give its response
    totals: Any  # units by bins: what each adds to the error of each bin's response


class _NoScores(NamedTuple):
    scores: Array = np.zeros(0)


@dataclass(frozen=True, eq=False)
class SummedCell(LocalInfluence):
    """The same linear smooths of a working response as for rows, with errors from sums."""

    binned: BinErrors = field(kw_only=True)
    shares: Any = field(kw_only=True)  # of each bin's weight, by unit

    @cached_property
    def working(self) -> Curve:
        curve = self.curve
        h = rules.for_inference(curve) if self.chosen else curve.h
        return Curve(curve.sample.with_response(self.binned.response), Mean(0.5), curve.smoother, h)

    @cached_property
    def noise(self) -> Any:
        return _NoScores()

    @cached_property
    def source(self) -> Totals:
        return Totals.of(
            self.binned.totals * self.restored, self.binned.cubes * self.restored**3, self.shares
        )

    @property
    def _fitted_and_sd(self) -> tuple[Array, Array]:
        return self.binned.fitted, self.binned.sd

    def _unseen(self, loading: Array) -> None:
        return None

    def _fit(self, sample: Any, points: Array, plans: Any, narrowed: float = 1) -> Array:
        """A slope's response is in the tied one's units."""
        response, untied = self.binned.response, self.curve.untied
        if untied and sample is self.curve.sample:
            response = sample.y + self.gains * (response - self.binned.fitted)
        return self.weights(points, plans) @ response


@dataclass(frozen=True, eq=False)
class SummedBlend(SummedCell, OneStepInfluence):
    """The smooth estimator's band."""

    @cached_property
    def working(self) -> Pilot:
        sample, line = self.curve.sample, Smoother(self.curve.smoother.kernel, 1)
        curve = self.curve.loss, line, self.h / QUADRATIC_WIDTH, sample.bins(0)
        return Pilot(sample, *curve, self.binned.fitted[:, None], np.zeros(sample.n))

    @cached_property
    def _steps(self) -> Array:
        return self.binned.response - self.binned.fitted

    @cached_property
    def _window(self) -> VaryingWindow:
        own = self.fit.blend.window
        rows = max(own.rows, self._fewest_rows)
        window = VaryingWindow.about(own.bins, own.kernel, self.working.h, rows, own.tilt)
        return replace(window, degree=2)

    def _misfit(self, smoothed: Array) -> Misfit:
        """The bins have rows enough for their means to serve as scores."""
        residuals = self.binned.response - smoothed
        variances = np.asarray(sparse.csr_array(self.binned.totals).power(2).sum(axis=0)).ravel()
        return Misfit(residuals, residuals, variances)
