"""Global linear fits on the local solver."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._threads import interruptible
from .._types import Array
from ._jit import compiled, require_finite
from .losses import Loss, Quantile
from .sample import order_statistic, spread, thin
from .simplex import scratch, solve_quantile
from .squares import factor, solve_expectile
from .windows import QUANTILE

_SLOW_QR, _LARGE = 50_000, 500_000  # rows times columns
_LEAST_EIGENVALUE = 1e-6  # of a well conditioned design, with columns of one size
_FAR = 1e4  # ranges of the response
_WIDE = 6  # columns from which Newton's method starts a large fit sooner than the solver does


@compiled
def _solve_each(
    z: Array, responses: Array, w: Array, q: float, solver: int, scale: float, warm: bool,
    band: float, out: Array, lower: Array, near: Array, work: Array, places: Array, inverse: Array,
) -> None:  # fmt: skip
    p, m = z.shape
    for k in range(len(responses)):
        if solver == QUANTILE:
            band = solve_quantile(
                z, responses[k], w, m, p, q, scale, band if warm else 0.0, out[k], near, work,
                places, inverse,
            )  # fmt: skip
        else:
            factor(z, w, m, p, -1.0, lower, places[0], work[0])
            solve_expectile(z, responses[k], w, m, p, q, lower, out[k], work, places)


def constant_columns(design: Array) -> list[int]:
    maybe = np.flatnonzero((thin(design)[::16] == design[0]).all(axis=0))
    return [int(j) for j in maybe if (design[:, j] == design[0, j]).all()]


def independent_columns(design: Array) -> Array:
    """Which columns are no combination of earlier ones."""
    gram = design.T @ design
    size = np.sqrt(np.diag(gram))
    gram /= np.outer(*[np.where(size > 0, size, 1)] * 2)
    keep = np.zeros(len(gram), bool)
    for j in range(len(gram)):
        keep[j] = gram[j, j] > 1e-10
        if keep[j]:
            gram -= np.outer(gram[j], gram[j]) / gram[j, j]
    return keep


def quick_whitening(design: Array) -> Array | None:
    """What makes a large design orthonormal by Cholesky's factor, which is far faster than QR.

    It is None unless the design is well conditioned.
    """
    if design.size <= _SLOW_QR:
        return None
    with np.errstate(all="ignore"):
        inner = design.T @ design
    size = np.sqrt(np.diag(inner))
    if not (np.isfinite(inner).all() and size.min() > 1e-100):
        return None
    inner /= np.outer(size, size)
    try:
        np.linalg.cholesky(inner - _LEAST_EIGENVALUE * np.eye(len(inner)))
    except np.linalg.LinAlgError:
        return None
    return np.linalg.inv(np.linalg.cholesky(inner)).T * np.sqrt(len(design)) / size[:, None]


def orthonormal(design: Array) -> tuple[Array, Array]:
    """Orthogonal columns of mean square one, and the matrix with ``basis = design @ matrix``."""
    n, p = design.shape
    if (quick := quick_whitening(design)) is not None:
        return (quick.T @ design.T).T, quick
    require_finite("linear terms", design)
    matrix = np.eye(p)
    for j in constant_columns(design)[:1]:
        # Beside a constant, subtracting the first row is exact for data far from zero.
        shift = design[0] * (np.arange(p) != j)
        matrix[j] -= shift / design[0, j]
        design = design - shift
    size = np.abs(design).max(axis=0)
    basis, triangle = np.linalg.qr(design / np.where(size > 0, size, 1))
    if n < p or np.abs(np.diagonal(triangle)).min() < 1e-12:
        raise ValueError(
            "A linear term is constant or collinear with the others on the rows in use; drop it."
        )
    return basis * np.sqrt(n), matrix / size @ np.linalg.inv(triangle) * np.sqrt(n)


class LinearFit:
    """Fits of any response on one design of full rank."""

    def __init__(self, design: Array, w: Array, loss: Loss) -> None:
        require_finite("weights", np.where((w >= 0) & w.any(), w, np.nan))
        self.mass = float(w.mean())
        self.design, self.w, self.loss = design, w / self.mass, loss
        basis, self.to_design = orthonormal(design)
        self.basis = np.ascontiguousarray(basis.T)

    def _solve(self, responses: Array, warm: bool, band: float = 0.0) -> Array:
        p, n = self.basis.shape
        require_finite("values to be fitted", responses)
        out, loss = np.zeros((len(responses), p)), self.loss
        data = self.basis, np.require(responses, float, ["C", "W"]), self.w
        how: Any = loss.q, loss.solver, spread(responses[0]) or 1.0, warm, band, out
        call = partial(_solve_each, *data + how + (np.empty((p, p)), *scratch(p, n)))
        interruptible(call) if n * p > _LARGE else call()
        return out

    def _start(self, y: Array) -> Array:
        large_and_wide = self.basis.size > _LARGE and len(self.basis) >= _WIDE
        found = self.loss.near_fit(self.basis, y, self.w) if large_and_wide else None
        return self._solve(y[None], False)[0] if found is None else found

    def coefficients(self, y: Array) -> Array:
        found = self._start(y)
        # Again in the residuals' scale; a large fit need only look at the rows nearest to it.
        residuals, (p, n) = y - found @ self.basis, self.basis.shape
        near = order_statistic(np.abs(residuals), min((p / n) ** 0.5, 1.0)) * (n * p > _LARGE)
        found += self._solve(residuals[None], near > 0, near)[0]
        return self.to_design @ found

    def moved(self, y: Array, start: Array, q: float) -> Array:
        """The quantile fit at level q, from the coefficients of a fit that is near it."""
        (p, n), self.loss = self.basis.shape, replace(self.loss, q=q)
        residuals = y - np.linalg.solve(self.to_design, start) @ self.basis
        near = order_statistic(np.abs(residuals), min(0.03 + 3 * (p / n) ** 0.5, 1.0))
        return start + self.to_design @ self._solve(residuals[None], near > 0, near)[0]

    def process(self, y: Array, levels: Array) -> Array:
        """The quantile fits at close levels, a row each."""
        self.loss = replace(self.loss, q=float(levels[0]))
        found = [self.coefficients(y)]
        for q in levels[1:]:
            found.append(self.moved(y, found[-1], float(q)))
        return np.array(found)

    def coefficients_of_each(self, errors: Array) -> Array:
        """Fit each row of `errors`, whose true fit is zero."""
        return self._solve(errors, True) @ self.to_design.T

    def residuals(self, errors: Array) -> Array:
        """Refit each row of `errors`, whose true fit is zero, starting from zero."""
        return snap(errors - self._solve(errors, True) @ self.basis, spread(errors[0]))


class PulledFit:
    """Quantile fits whose loss has a linear term: ``sum_i w_i rho(y_i - x_i' b) + pull' b``.

    One more row, far above any fit, gives that term.
    """

    def __init__(self, design: Array, y: Array, w: Array) -> None:
        rows = np.vstack([design, w @ design / w.sum()]), np.r_[w, w.mean()]
        self._fit = LinearFit(*rows, Quantile(0.5))
        self._y, self._far = np.r_[y, 0.0], _FAR * (np.ptp(y) or 1.0)

    def coefficients(self, q: float, pull: Array, start: Array) -> Array | None:
        """None if the loss falls without end, or is flat all the way."""
        fit = self._fit
        row = -pull / (q * fit.mass)
        fit.basis[:, -1] = row @ fit.to_design
        height = self._far * (1 + np.abs(fit.basis[:, -1]).sum())
        self._y[-1] = row @ start + height
        found = fit.moved(self._y, start, q)
        return found if np.abs(fit.design @ (found - start)).max() < self._far / 10 else None


def rank_scores(design: Array, residuals: Array, w: Array, scores: Array, total: Array) -> Array:
    """A quantile fit's dual solution (Gutenbrunner and Jurečková, 1992).

    The rows that the fit passes through get the scores for which ``sum_i w_i x_i s_i = total``.
    """
    on_fit, found = residuals == 0, np.where(residuals == 0, 0.0, scores)
    roots = np.sqrt(w[on_fit])
    lacking = total - (w * found) @ design
    found[on_fit] = np.linalg.lstsq(design[on_fit].T * roots, lacking, rcond=None)[0] / roots
    return found


def rounding_scale(y: Array) -> float:
    """What the rounding error in a response's residuals is proportional to."""
    return spread(y) + 1e-5 * float(np.median(np.abs(y)))


def snap(residuals: Array, scale: float) -> Array:
    """Zero the residuals that a quantile fit interpolates, which come out as rounding error."""
    return np.where(np.abs(residuals) <= 1e-9 * scale, 0.0, residuals)
