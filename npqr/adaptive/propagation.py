"""Critical values for adaptive bandwidths, from the propagation condition."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from .._types import Array
from ..core._jit import compiled
from ..core.exact_fit import LinearFit
from ..core.kernels import GAUSSIAN
from ..core.losses import Loss
from ..core.sample import Sample
from ..core.smoother import Smoother, monomials
from ..core.vectors import check_loss, residuals
from .windows import last_accepted

NOISES = ("ald", "normal", "t")
_SIMULATED_ROWS = 4000
_MARGIN = 0.8  # of the budget; the rest covers simulation error


def unit_noise(rng: np.random.Generator, noise: str, q: float, shape: tuple[int, int]) -> Array:
    """Noise with q-quantile 0 and density q(1-q) there, as the unit asymmetric Laplace has."""
    if noise == "ald":
        return rng.standard_exponential(shape) / q - rng.standard_exponential(shape) / (1 - q)
    if noise == "normal":
        return (rng.standard_normal(shape) - ndtri(q)) * GAUSSIAN(ndtri(q)) / (q * (1 - q))
    at = stdtrit(3, q)
    density = 2 / (np.pi * np.sqrt(3)) / (1 + at * at / 3) ** 2
    return (rng.standard_t(3, shape) - at) * density / (q * (1 - q))


@compiled
def _losses(z: Array, errors: Array, w: Array, q: float, fits: Array, out: Array, r: Array) -> None:
    """The check loss of each fit to each draw, over the leading rows that `w` weights."""
    for draw in range(len(errors)):
        for k in range(len(fits)):
            residuals(z, errors[draw], len(w), len(z), fits[k, draw], r)
            out[k, draw] = check_loss(r, w, q, len(w))


@dataclass(frozen=True, eq=False)
class FlatModel:
    """The ladder's windows at a central point of the design, under a flat curve."""

    loss: Loss
    noise: str
    design: Array  # rows in order of distance, so that each window is a leading slice
    fits: list[LinearFit | None]  # None where a window holds too few points

    @classmethod
    def on(
        cls, sample: Sample, loss: Loss, smoother: Smoother, ladder: Array, noise: str
    ) -> "FlatModel":
        x = sample.x.T
        centre = x[np.argmin(np.abs((x - np.median(x, axis=0)) / sample.spreads).sum(axis=1))]
        powers = monomials(sample.d, smoother.degree)[0]
        first = (np.abs(x - centre) < ladder[0] / smoother.kernel.relative_width).all(axis=1).sum()
        # Excess losses hardly depend on the sample size, so a large design is thinned.
        away = (x - centre)[:: max(min(sample.n // _SIMULATED_ROWS, first // (5 * len(powers))), 1)]
        weights = np.array(
            [(smoother.kernel(away / h) / smoother.kernel.peak).prod(axis=1) for h in ladder]
        )
        inside = weights > 1e-9
        order = np.argsort(-inside.sum(axis=0), kind="stable")
        design = np.prod((away[order] / sample.spreads)[:, None, :] ** powers, axis=2)
        fits: list[LinearFit | None] = []
        for w, count in zip(weights[:, order], inside.sum(axis=1), strict=True):
            size = np.abs(design[:count]).max(axis=0, initial=1e-300)
            whole = count > len(powers) and np.linalg.matrix_rank(design[:count] / size) == len(
                powers
            )
            fits.append(LinearFit(design[:count], w[:count], loss) if whole else None)
        return cls(loss, noise, design[: inside[-1].sum()], fits)

    def draw(self, rng: np.random.Generator, reps: int) -> Array:
        """Excess losses by window, fit (the truth last) and draw."""
        errors = unit_noise(rng, self.noise, self.loss.q, (reps, len(self.design)))
        count, q = len(self.fits), self.loss.q
        found = np.zeros((count + 1, reps, self.design.shape[1]))
        for k, fit in enumerate(self.fits):
            if fit is not None:
                found[k] = fit.coefficients_of_each(errors[:, : len(fit.w)])
        out, columns = np.zeros((count, count + 1, reps)), np.ascontiguousarray(self.design.T)
        for window, fit in enumerate(self.fits):
            if fit is not None:
                _losses(columns, errors, fit.w * fit.mass, q, found, out[window], errors[0].copy())
                out[window] -= out[window, window]
        return np.maximum(out, 0)


def false_stop_risks(excess: Array, critical: Array, power: float) -> Array:
    """For each rung, the moment of the loss from stopping early, over the parametric risk."""
    count = len(excess)
    draws = excess.transpose(2, 0, 1)
    stopped = np.minimum(last_accepted(draws[:, :, :-1], critical)[:, None], np.arange(count))
    lost = np.take_along_axis(draws, stopped[:, :, None], axis=2)[:, :, 0]
    return (lost**power).mean(axis=0) / (excess[:, -1] ** power).mean(axis=1).max()


def critical_values(excess: Array, alpha: float, power: float) -> Array:
    """In turn, the smallest values that keep the false stops' risk within a growing budget.

    A false stop in a small window is so costly that it must be rarer than a simulation
    can see. So past its top twentieth, a test statistic is given an exponential tail.
    """
    count, reps = len(excess), excess.shape[2]
    parametric = (excess[:, -1] ** power).mean(axis=1).max()
    rungs, draws = np.arange(count), np.arange(reps)
    critical, spent = np.full(count - 1, np.inf), np.zeros(count)
    for k in range(count - 1):
        statistic = excess[k, k + 1 : -1].max(axis=0)
        if not statistic.any():
            continue
        before = last_accepted(excess.transpose(2, 0, 1)[:, :, :-1], critical)

        def added_risk(z: float, k: int = k, before: Array = before) -> Array:
            over = excess[k, k + 1 : -1] > z
            stop = np.minimum(
                np.where(over.any(axis=0), k + over.argmax(axis=0), count - 1), before
            )
            new, old = (
                excess[rungs[:, None], np.minimum(s, rungs[:, None]), draws] for s in (stop, before)
            )
            return np.maximum((new**power - old**power).mean(axis=1), 0) / parametric

        edge = max(np.quantile(statistic, 0.95), 0.1 * statistic.max())
        decay, at_edge = (statistic[statistic > edge] - edge).mean(), added_risk(edge)
        taken = np.zeros(count)
        low, high = 0.0, edge + 100 * decay
        for _ in range(24):
            z = 0.5 * (low + high)
            risk = (
                added_risk(z)
                if z < edge
                else at_edge * np.exp((edge - z) / decay) * (z / edge) ** power
            )
            if (spent + risk).max() <= _MARGIN * (k + 1) * alpha / (count - 1):
                high, taken = z, risk
            else:
                low = z
        critical[k], spent = high, spent + taken
    return critical
