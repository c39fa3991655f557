"""The two corridors of Chao, Proksch, Dette and Härdle (2014), exactly as published."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from .._lazy import cached_property
from .._types import Array
from ..core._jit import compiled, inner
from ..core.kernels import GAUSSIAN
from ..core.losses import Quantile
from ..inference.supremum import suprema, upper_quantile
from .curve import Curve

_CELLS_AT_ONCE = 4_000_000


class Scaling:
    """Gaussian-kernel estimates from the residuals, at the grid's points."""

    def __init__(self, curve: Curve, residuals: Array, points: Array, estimate: Array) -> None:
        sample, loss = curve.sample, curve.loss
        self.curve, self.residuals, self.points = curve, residuals, points
        self.of_quantile = isinstance(loss, Quantile)  # the paper has formulas for each loss
        rate = 1.06 * sample.n ** (-1 / (5 + sample.d))
        self.h_x = rate * sample.x.std(axis=1, ddof=1)
        self.h_residual = h0 = rate * residuals.std(ddof=1)
        columns = [np.ones(sample.n), GAUSSIAN(residuals / h0) / h0, ndtr(-residuals / h0)]
        values = np.column_stack([*columns, loss.score(residuals) ** 2])
        sums = np.empty((len(points), 5))
        for part in self._parts:
            weights = self._product(part, lambda a, gap: GAUSSIAN(gap / self.h_x[a]) / self.h_x[a])
            sums[part, :4] = weights @ values
            if self.of_quantile:
                response = GAUSSIAN((sample.y - estimate[part, None]) / (1.5 * h0)) / (1.5 * h0)
                sums[part, 4] = np.einsum("gi,gi->g", weights, response)
        self.f_x = sums[:, 0] / sample.n
        self.f_residual, below, self.variance = (sums[:, 1:4] / sums[:, :1]).T
        if self.of_quantile:
            self.variance = np.full(len(points), loss.q * (1 - loss.q))
            self.curvature, self.f_y = self.f_residual, sums[:, 4] / sums[:, 0]
        else:
            self.curvature = 2 * (loss.q - (2 * loss.q - 1) * below)

    @cached_property
    def _parts(self) -> list[slice]:
        size = max(_CELLS_AT_ONCE // self.curve.sample.n, 1)
        return [slice(start, start + size) for start in range(0, len(self.points), size)]

    def _product(self, part: slice, factor: Callable[[int, Array], Array]) -> Array:
        """A product kernel between some points and all rows, from its factor per variable."""
        out = np.ones(1)
        for a, column in enumerate(self.curve.sample.x):
            values, back = np.unique(self.points[part, a], return_inverse=True)
            out = out * factor(a, values[:, None] - column)[back]
        return out

    def bootstrap_mean(self) -> Array:
        """E* of K_h(x - X*) psi(eps*), by quadrature over X* and in closed form over eps*."""
        kernel, loss, h = self.curve.smoother.kernel, self.curve.loss, self.curve.h

        def smoothed(a: int, gap: Array) -> Array:
            if kernel.power == 0:
                both = np.hypot(h[a], self.h_x[a])
                return GAUSSIAN(gap / both) / both
            nodes, weights = np.polynomial.legendre.leggauss(
                int(min(8 + 3 * h[a] / self.h_x[a], 200))
            )
            terms = zip(nodes, weights * kernel(nodes), strict=True)
            return sum(w * GAUSSIAN((gap - h[a] * u) / self.h_x[a]) for u, w in terms) / self.h_x[a]

        ratio = self.residuals / self.h_residual
        mean_score = loss.q - ndtr(-ratio)
        if not self.of_quantile:
            above = self.residuals * ndtr(ratio) + self.h_residual * GAUSSIAN(ratio)
            mean_score = 2 * loss.q * above + 2 * (1 - loss.q) * (self.residuals - above)
        parts = [self._product(part, smoothed) @ mean_score for part in self._parts]
        return np.concatenate(parts) / self.curve.sample.n

    @property
    def standard_error(self) -> Array:
        sample, roughness = self.curve.sample, self.curve.smoother.kernel.roughness
        count = sample.n * self.curve.h.prod() * self.f_x
        return np.sqrt(roughness**sample.d * self.variance / count) / self.curvature


def asymptotic(scaling: Scaling, alpha: float) -> tuple[Array, float]:
    """Half-widths and the critical value from the Gumbel limit."""
    curve, d = scaling.curve, scaling.curve.sample.d
    windows = np.prod(np.ptp(scaling.points, axis=0) / curve.h)
    if windows <= 1:
        raise ValueError(
            f"method='asymptotic' has no meaning here: the region is no wider than one kernel "
            f"(their volumes' ratio is {windows:.2g}). Use a smaller bandwidth, such as "
            "'rule_of_thumb', or the default method."
        )
    log_size = np.log(windows) / d
    a = np.sqrt(2 * d * log_size)
    pickands = (curve.smoother.kernel.wiggle / (2 * np.pi)) ** (d / 2)
    constant = np.log(pickands * (2 * d) ** ((d - 1) / 2) / np.sqrt(2 * np.pi))
    centre = a + ((d - 1) / 2 * np.log(log_size) + constant) / a
    critical = centre + (np.log(2) - np.log(-np.log(1 - alpha))) / a
    return scaling.standard_error * critical, float(critical)


@compiled
def _add_kernels(
    x: Array, scores: Array, power: int, firsts: Array, starts: Array, rest: Array, which: Array,
    factor: Array, out: Array,
) -> None:  # fmt: skip
    """Sum K(point - x) * score for each draw, all in units of the bandwidth.

    Points are sorted by their first coordinate, whose values `firsts` begin at `starts`;
    point g has the other coordinates ``rest[:, which[g]]``.
    """
    for k in range(len(scores)):
        for i in range(scores.shape[1]):
            for j in range(len(factor)):
                factor[j] = scores[k, i]
            for a in range(len(rest)):
                for j in range(len(factor)):
                    factor[j] *= _shape(rest[a, j] - x[k, i, a + 1], power)
            for j in range(len(firsts)):
                lead = _shape(firsts[j] - x[k, i, 0], power)
                if lead > 0:
                    for g in range(starts[j], starts[j + 1]):
                        out[k, np.uint64(g)] += lead * factor[np.uint64(which[np.uint64(g)])]


@inner
def _shape(u: float, power: int) -> float:
    if power == 0:
        return np.exp(-0.5 * u * u)
    room = max(1.0 - (abs(u) if power < 0 else u * u), 0.0)
    return room * (room if power > 1 else 1.0) * (room if power > 2 else 1.0)


def bootstrap(
    scaling: Scaling, alpha: float, reps: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Half-widths and the critical value from the smoothed bootstrap, which needs no refit."""
    curve = scaling.curve
    sample, kernel, h = curve.sample, curve.smoother.kernel, curve.h
    if scaling.of_quantile:
        weight = scaling.f_y / (scaling.f_residual * np.sqrt(scaling.f_x))
        unit = 1 / (np.sqrt(scaling.f_x) * scaling.f_y)
    else:
        weight = 1 / np.sqrt(scaling.f_x * scaling.variance)
        unit = 1 / (weight * scaling.curvature * scaling.f_x)
    order = np.argsort(scaling.points[:, 0], kind="stable")
    points, mean, weight = scaling.points[order] / h, scaling.bootstrap_mean()[order], weight[order]
    firsts, starts = np.unique(points[:, 0], return_index=True)
    rest, which = np.unique(points[:, 1:], axis=0, return_inverse=True)
    layout = firsts, np.append(starts, len(points)), np.ascontiguousarray(rest.T), which.ravel()

    def sampler(generator: np.random.Generator, count: int) -> Array:
        rows = generator.integers(sample.n, size=(count, sample.n))
        jitter = generator.standard_normal((count, sample.n, sample.d + 1))
        x = (sample.x.T[rows] + scaling.h_x * jitter[..., 1:]) / h
        scores = curve.loss.score(scaling.residuals[rows] + scaling.h_residual * jitter[..., 0])
        out = np.zeros((count, len(points)))
        _add_kernels(x, scores, kernel.power, *layout, np.empty(len(rest)), out)
        return ((out * (kernel.peak**sample.d / h.prod() / sample.n) - mean) * weight).T

    work = sample.n * (10.0 + (len(firsts) + len(rest)) / 4)
    critical = upper_quantile(suprema(sampler, reps, rng, work).max(axis=0), alpha)
    return unit * critical, critical
