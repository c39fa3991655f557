"""One fitted curve: a sample, a loss and a bandwidth."""

from dataclasses import dataclass, replace

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.exact_fit import snap
from ..core.lattice import at_distinct, on_lattice
from ..core.losses import Loss, Mean
from ..core.sample import Bins, Sample
from ..core.smoother import Smoother
from ..core.ties import Untied

EXACT_POINTS = 5_000  # more points than this are interpolated from a lattice
EXACT_ROWS = 1_500  # larger samples get their leave-one-out residuals from a lattice
NODES_PER_BANDWIDTH = {1: 24, 2: 8, 3: 4, 4: 3}
_PILOT_NODES_PER_BANDWIDTH = {1: 6, 2: 3, 3: 2, 4: 1.5}
_GAUSSIAN_SUPPORT = 4.0  # bandwidths within which a Gaussian window must hold a row


def too_thin(
    smoother: Smoother, bins: Bins, loss: Loss, points: Array, h: Array, margin: float = 1.0
) -> Array:
    """Which windows expect no row beyond the level, or hold their rows all far to one side."""
    linear = Smoother(smoother.kernel, min(smoother.degree, 1))
    counts = replace(bins.sample, w=1 / bins.inverse_size)
    need = max(2 * smoother.coefficients(counts.d), 1 / loss.tail)
    few = linear.widen(bins, points, h, 0.0)[1] < margin * need
    return few | ~(margin * linear.fit(counts, Mean(0.5), points, h)[1] <= 1.0)


@dataclass(frozen=True, eq=False)
class Curve:
    """A local polynomial fit, evaluated on demand."""

    sample: Sample
    loss: Loss
    smoother: Smoother
    h: Array

    @cached_property
    def reach(self) -> Array:
        """The distance over which the fit can change: a quartic half-width, or the range."""
        return np.minimum(self.h / self.smoother.kernel.relative_width, self.sample.ranges)

    @cached_property
    def bins(self) -> Bins:
        """The rows, grouped finely enough to stand in for them in variances."""
        return self.sample.bins(1024 if self.sample.d == 1 else 2304, self.reach)

    @cached_property
    def coarse_bins(self) -> Bins:
        """Fewer groups, for choices that need less precision."""
        most = np.clip(5 * self.sample.n**0.5, 100, 512) * (1, 1.5, 3, 4)[self.sample.d - 1]
        return self.sample.bins(int(most), self.reach)

    @cached_property
    def untied(self) -> Untied | None:
        return self.loss.untied(self.sample)

    def at(self, points: Array, column: int = 0, exact: bool = False, spacing: int = 1) -> Array:
        """The fit, or one of its derivatives; NaN where the data say nothing."""

        def evaluate(where: Array) -> Array:
            fit, leverage = self.smoother.fit(self.sample, self.loss, where, self.h)
            if self.smoother.kernel.power == 0:
                level = Smoother(self.smoother.kernel, 0)
                doubtful = np.flatnonzero(leverage > np.exp(_GAUSSIAN_SUPPORT**2 / 2))
                inverse_mass = level.fit(self.sample, self.loss, where[doubtful], self.h)[1]
                fit[doubtful[inverse_mass > np.exp(_GAUSSIAN_SUPPORT**2 / 2)]] = np.nan
            return fit[:, column : column + 1]

        if exact or len(points) <= EXACT_POINTS:
            return at_distinct(evaluate, points)[:, 0]
        return on_lattice(evaluate, points, spacing * self.step())[:, 0]

    def supports(self, points: Array, h: Array | None = None) -> Array:
        """Which points have a window of several rows, and lie among them."""
        linear = Smoother(self.smoother.kernel, min(self.smoother.degree, 1))
        rows, h = self.bins.sample, self.h if h is None else h
        leverage = linear.fit(rows, Mean(0.5), points, h)[1]
        slack = 0.05 * self.reach
        within = (points >= self.sample.x.min(axis=1) - slack) & (
            points <= self.sample.x.max(axis=1) + slack
        )
        sizes = linear.widen(self.bins, points, h, 0.0)[1]
        return (
            within.all(axis=1)
            & (leverage < 0.75)
            & (sizes >= min(rows.d + 1.5, 0.5 * self.sample.size))
        )

    def thin(self, points: Array) -> Array:
        """Which points rest on too few rows: screened on bins, then checked on the rows."""

        def screen(where: Array) -> Array:
            return 1.0 * too_thin(self.smoother, self.bins, self.loss, where, self.h, 5.0)[:, None]

        thin = on_lattice(screen, points, self.reach / 3)[:, 0] > 0
        if thin.any():
            rows = self.sample.bins(self.sample.n)
            thin[thin] = too_thin(self.smoother, rows, self.loss, points[thin], self.h)
        return thin

    @cached_property
    def residuals(self) -> Array:
        return self._snap(self.sample.y - self.at(self.sample.x.T))

    def step(self) -> Array:
        """The spacing of the lattice on which many points are interpolated."""
        return self.reach / NODES_PER_BANDWIDTH[self.sample.d]

    def widened(
        self,
        points: Array,
        smoother: Smoother | None = None,
        bins: Bins | None = None,
        h: Array | None = None,
    ) -> Array:
        """Bandwidths per point that hold enough rows for inference."""
        smoother = smoother or self.smoother
        need = self.loss.rows_needed(smoother.coefficients(self.sample.d))
        return smoother.widen(bins or self.bins, points, self.h if h is None else h, need)[0]

    @property
    def left_out(self) -> Array:
        """Residuals as if each row were left out."""
        return self._left_out_and_leverage[0]

    @property
    def row_leverage(self) -> Array:
        """The leverage by which `left_out` was corrected."""
        return self._left_out_and_leverage[1]

    @cached_property
    def _left_out_and_leverage(self) -> tuple[Array, Array]:
        sample, points = self.sample, self.sample.x.T
        if sample.n <= EXACT_ROWS:
            h, rows = self.widened(points), np.arange(sample.n)
            fit = self.smoother.fit(sample, self.loss, points, h, rows)[0][:, 0]
            fit[np.isnan(fit)] = sample.middle
            return self._snap(sample.y - fit), np.zeros(sample.n)

        few = replace(self, sample=sample.thinned(sample.thinning)) if sample.thinning else self

        def evaluate(where: Array) -> Array:
            fit, leverage = self.smoother.fit(few.sample, self.loss, where, few.widened(where))
            return np.column_stack([fit[:, 0], leverage])

        step = self.reach / _PILOT_NODES_PER_BANDWIDTH[sample.d]
        fit, leverage = on_lattice(evaluate, points, step).T
        leverage = np.clip(leverage * sample.w, 0, 0.5)
        return self._snap(sample.y - fit) / (1 - leverage), leverage

    @property
    def fitted_residuals(self) -> Array:
        """Residuals with each row left in. A quantile's stay out: it interpolates some."""
        if self.sample.n <= EXACT_ROWS and not self.loss.interpolates:
            return np.nan_to_num(self.residuals)
        return self.left_out * (1 - self.row_leverage)

    def _snap(self, residuals: Array) -> Array:
        """Zero what is rounding error, so that ties in y fall on one side of the fit."""
        return snap(residuals, self.sample.y_spread)
