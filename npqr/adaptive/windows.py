"""Pointwise bandwidths by local likelihood-ratio tests (Spokoiny, Wang and Härdle, 2013)."""

from dataclasses import dataclass
from math import factorial
from typing import Any

import numpy as np

from .._lazy import cached_property
from .._threads import run
from .._types import Array
from ..core._jit import compiled
from ..core.losses import Loss
from ..core.sample import Sample, order_statistic
from ..core.smoother import Smoother, monomials
from ..core.vectors import check_loss, fill, multiply, residuals, take
from ..core.windows import gather
from ..local.bandwidth import narrowest
from ..local.scale import PositiveSmoother

_RUNG = 1.4  # the growth of a window's volume from one rung to the next, in one variable
_EAGER = 0.5


def default_ladder(sample: Sample, loss: Loss, smoother: Smoother) -> Array:
    """From windows of a few rows to the whole sample; a row per rung."""
    width = smoother.kernel.relative_width
    need = max(3.0 * smoother.coefficients(sample.d), 1.5 / loss.tail, sample.n / 400)
    start = sample.spreads * width * min(1 / sample.n, 1e-3) ** (1 / sample.d)
    sizes = smoother.widen(sample.bins(4096), sample.probes, start, need)[0]
    low = np.maximum(np.median(sizes, axis=0), narrowest(sample, smoother))
    high = np.maximum(np.minimum(1.5 * sample.ranges, 6 * sample.spreads) * width, 2 * low)
    count = np.log(high / low).sum() / np.log(_RUNG) / np.sqrt(sample.d)
    return np.geomspace(low, high, int(np.clip(count, 2, 23)) + 1)


def without_swings(sample: Sample, scale: Array) -> Array:
    """Lower a noise scale where the curve's own fast swings have inflated it.

    Each row is compared with the line through its two neighbours (Gasser, Sroka and
    Jennen-Steinmetz), which follows a faster curve than any window can.
    """
    x, y = sample.x[0], sample.y
    if sample.d > 1 or sample.n < 50 or np.mean(np.diff(x) > 0) < 0.9:
        return scale
    span = x[2:] - x[:-2]
    a = np.divide(x[2:] - x[1:-1], span, out=np.full(len(span), 0.5), where=span > 0)
    sizes = np.abs(a * y[:-2] + (1 - a) * y[2:] - y[1:-1]) / np.sqrt(1 + a**2 + (1 - a) ** 2)
    ratios = np.pad(sizes, 1, "edge") / scale
    capped = np.minimum(ratios, 1.5 * order_statistic(ratios, 0.95) or np.inf)
    share = PositiveSmoother.on(sample)(capped * scale)[0] / scale
    return scale * np.clip(share / np.median(share), 0.2, 1.0)


@compiled
def _window_losses(
    x: Array, y: Array, w: Array, points: Array, h: Array, power: int, parent: Array, axis: Array,
    q: float, fits: Array, out: Array, z: Array, work: Array, rows: Array,
) -> None:  # fmt: skip
    """The check loss of each polynomial ``fits[g, k]`` in the window at point g."""
    weight, response, r, p = work[0], work[1], work[2], len(parent)
    for g in range(len(points)):
        m = gather(x, w, points[g], h, power, weight, rows)
        take(response, y, rows, 0.0, 1.0, m)
        fill(z[0], 1.0, m)
        for j in range(1, p):
            take(r, x[axis[j]], rows, points[g, axis[j]], 1.0, m)
            multiply(z[j], z[parent[j]], r, m)
        for k in range(fits.shape[1]):
            residuals(z, response, m, p, fits[g, k], r)
            out[g, k] = check_loss(r, weight, q, m)


def last_accepted(excess: Array, critical: Array) -> Array:
    """The rung before the first one that fails a test.

    ``excess[g, l, k]`` is fit k's loss in window l, less that window's minimum.
    """
    count = excess.shape[1]
    earlier = np.triu(np.ones((count - 1, count), bool), 1)
    rejected: Any = ((excess[:, :-1] > critical[:, None] + 1e-9) & earlier).any(axis=1)
    return np.where(rejected.any(axis=1), rejected.argmax(axis=1) - 1, count - 1)


@dataclass(frozen=True, eq=False)
class AdaptiveCurve:
    """Local quantile fits whose bandwidth is chosen point by point from a ladder."""

    sample: Sample
    loss: Loss
    smoother: Smoother
    ladder: Array
    critical: Array
    scale: Array  # per row: that of asymmetric Laplace noise with the same density at zero
    smooth: bool

    def _nearest(self, rows: Array, points: Array, count: int) -> Array:
        from scipy.spatial import cKDTree

        tree = cKDTree(self.sample.x.T[rows] / self.ladder[0])
        return tree.query(points / self.ladder[0], count)[1].reshape(len(points), count)

    @cached_property
    def _anchors(self) -> Array:
        """Rows at distinct points, at which bandwidths are chosen before they are smoothed."""
        most = int(np.clip(self.sample.n / 2, 500, 1500))
        rows = np.linspace(0, self.sample.n - 1, min(self.sample.n, most)).astype(int)
        return rows[np.unique(self.sample.x.T[rows], axis=0, return_index=True)[1]]

    def _test(self, points: Array, scale: Array) -> Array:
        sample, count = self.sample, len(self.ladder)
        powers, parent, axis = monomials(sample.d, self.smoother.degree)
        fits = np.stack(
            [self.smoother.fit(sample, self.loss, points, h)[0] for h in self.ladder], 1
        )
        whole = ~np.isnan(fits).any(axis=2)
        fits = np.nan_to_num(fits) / [np.prod([factorial(k) for k in row]) for row in powers]
        excess = np.zeros((len(points), count, count))
        space = np.empty((len(powers), sample.n)), np.empty((3, sample.n)), np.empty(sample.n, int)
        for rung, h in enumerate(self.ladder[:-1]):
            losses = np.empty((len(points), count - rung))
            _window_losses(
                sample.x, sample.y, sample.w, points.copy(), h.copy(), self.smoother.kernel.power,
                parent, axis, self.loss.q, fits[:, rung:].copy(), losses, *space,
            )  # fmt: skip
            excess[:, rung, rung:] = (losses - losses[:, :1]) * whole[:, rung, None]
        return last_accepted(excess / scale[:, None, None], self.critical)

    def _select(self, points: Array) -> Array:
        scale = self.scale[self._anchors[self._nearest(self._anchors, points, 1)[:, 0]]]
        # Smoothing removes isolated false stops, so its tests can afford to stop sooner.
        scale = scale * (_EAGER if self.smooth else 1.0)
        size = int(np.clip(2e6 / self.sample.n, 16, 1000))
        tasks = [(points[a : a + size], scale[a : a + size]) for a in range(0, len(points), size)]
        return np.concatenate(
            run(self._test, tasks, 8.0 * self.sample.n * len(points), "bandwidths")
        )

    @cached_property
    def _anchor_rungs(self) -> Array:
        return self._select(self.sample.x.T[self._anchors])

    def bandwidths(self, points: Array) -> Array:
        """The bandwidths in use, a row per point."""
        steps, logs = np.arange(len(self.ladder)), np.log(self.ladder).T
        if self.smooth:
            # A test stops only once the bias is about sqrt(2 z) standard errors: step back.
            retreat = 0.3 * np.log1p(4 * np.minimum(np.r_[self.critical, 0.0], 20))
            logs = np.maximum(logs - retreat / np.sqrt(self.sample.d), logs[:, :1])
            # A trimmed mean over neighbours drops isolated false stops and keeps real dips.
            count = int(np.clip(0.45 * len(self._anchors) ** 0.5, 1, len(self._anchors) / 4 + 1))
            near = np.sort(self._anchor_rungs[self._nearest(self._anchors, points, count)], axis=1)
            rungs = near[:, count // 4 : count - count // 4].mean(axis=1)
        else:
            rungs = self._select(points)
        h = np.exp(np.column_stack([np.interp(rungs, steps, column) for column in logs]))
        need = self.smoother.coefficients(self.sample.d) + 1.0
        return np.minimum(
            self.smoother.widen(self.sample.bins(4096), points, h, need)[0], self.ladder[-1]
        )

    def at(self, points: Array, column: int = 0) -> Array:
        h = self.bandwidths(points)
        return self.smoother.fit(self.sample, self.loss, points, h)[0][:, column : column + 1]
