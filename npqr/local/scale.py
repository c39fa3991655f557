"""Smooth positive functions of the covariates, such as the scale of the noise."""

from typing import NamedTuple

import numpy as np

from .. import _constants
from .._types import Array
from ..core.kernels import QUARTIC
from ..core.losses import Mean
from ..core.sample import Sample, order_statistic, thin
from ..core.smoother import Smoother
from .curve import Curve

_LEVEL = Smoother(QUARTIC, 0)


class PositiveSmoother:
    """Local averages over a window that is as wide as the values allow."""

    @classmethod
    def on(cls, sample: Sample) -> "PositiveSmoother":
        if cls not in sample.memo:
            sample.memo[cls] = cls(sample)
        return sample.memo[cls]

    def __init__(self, sample: Sample) -> None:
        self._bins = bins = sample.bins(
            (64 if sample.n < 3000 else 128) if sample.d == 1 else 81 if sample.n < 1000 else 400
        )
        self._some_bins = thin(bins.index).copy()
        base = 5 * sample.spreads * sample.size ** (-1 / (4 + sample.d))
        count = len(bins.points)
        points = np.tile(bins.points, (len(_constants.SCALE_WINDOWS), 1))
        h = _LEVEL.widen(
            bins,
            points,
            np.outer(np.repeat(_constants.SCALE_WINDOWS, count), base),
            _constants.SCALE_ROWS,
        )[0]
        self._matrices = m = _LEVEL.weights(bins.sample, points, h).reshape(-1, count, count)
        leverage = 2 * np.einsum("kii->ki", m) - np.einsum("kij,kji->ki", m, m)
        self._freedom = leverage @ (bins.sample.w * bins.inverse_size)

    def __call__(self, values: Array) -> tuple[Array, float]:
        """The local mean of `values` at each row, and its typical relative variance."""
        bins, w = self._bins, self._bins.sample.w
        means = bins.mean(values)
        overall = means @ w / w.sum()
        if not overall > 0:
            return np.ones(len(values)), 0.0
        means = means + 1e-3 * overall * bins.inverse_size  # keeps every average positive
        fits = self._matrices @ means
        fits *= (self._matrices @ (means / fits)[:, :, None])[:, :, 0]  # removes most of the bias
        misfit, freedom = 2 * (means / fits + np.log(fits)) @ w, self._freedom
        noise = float(np.mean((thin(values) / fits[3][self._some_bins] - 1) ** 2)) + 1e-12
        risk = misfit / noise + _constants.SCALE_PENALTY * freedom
        belief = np.exp(-0.5 * (risk - risk.min()))
        belief /= belief.sum()
        fit = np.exp(belief @ np.log(fits))
        return bins.at_rows(fit), noise * float(belief @ freedom) / w.sum()


class Scale(NamedTuple):
    values: Array  # at each row
    uncertainty: float  # their typical relative variance


def noise_scale(curve: Curve) -> Scale:
    """The local mean absolute deviation of the noise.

    Deviations are taken from the local centre, not from the curve: an outer curve that
    errs inwards would otherwise shrink the very scale that should expose the error.
    """
    if (known := curve.sample.scale) is not None:
        return Scale(known * (np.mean(np.abs(curve.left_out) / known) or 1.0), 0.0)
    if "scale" not in vars(curve):
        vars(curve)["scale"] = _noise_scale(curve)
    return vars(curve)["scale"]


def _noise_scale(curve: Curve) -> Scale:
    positive, residuals = PositiveSmoother.on(curve.sample), curve.left_out
    size = np.abs(residuals)
    rough = positive(np.minimum(size, 2 * order_statistic(size, 0.95) or np.inf))[0]
    cap = (2 * order_statistic(thin(size) / thin(rough), 0.95) or np.inf) * rough
    bins = curve.coarse_bins
    linear = Smoother(curve.smoother.kernel, min(curve.smoother.degree, 1))
    h = curve.widened(bins.points, linear, bins)
    means = bins.sample.with_response(bins.mean(np.clip(residuals, -cap, cap)))
    centre, leverage = linear.fit(means, Mean(0.5), bins.points, h)
    own = np.minimum(bins.at_rows(leverage) * curve.sample.w, 0.5)
    size = np.abs(residuals - bins.at_rows(centre[:, 0])) / np.sqrt(1 - own)
    limit = 1.2 * order_statistic(thin(size) / thin(rough), 0.95) or np.inf
    size = np.minimum(size, limit * rough)
    return Scale(*positive(size))


def shrunk_local_mean(curve: Curve, values: Array) -> Array:
    """Each coarse bin's mean of `values`: its window's and the sample's, weighted by precision."""
    bins, level = curve.coarse_bins, Smoother(curve.smoother.kernel, 0)
    means = bins.mean(values)
    overall = means @ bins.sample.w / bins.sample.w.sum()
    weights = level.weights(bins.sample, bins.points, curve.widened(bins.points, level, bins))
    variance = (weights**2 @ bins.inverse_size) * values.var() / overall**2
    trust = 1 / (1 + variance / _constants.SHAPE_VARIATION**2)
    return trust * (weights @ means) + (1 - trust) * overall
