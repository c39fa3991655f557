"""The scores and the curvature of a linear fit."""

import numpy as np

from .. import _constants
from .._types import Array
from ..core.approach import gram
from ..core.losses import Loss
from ..core.sample import effective_size, order_statistic
from .sandwich import Scores

_SCALE_FLOOR = 0.1  # of the median size, added before taking logarithms
_SCALE_TRIM = 4  # the number of fitted scales that are pulled in at each end


def residual_scale(columns: Array, residuals: Array, w: Array) -> Array:
    """The residuals' size at each row, from a regression of its logarithm on the columns.

    The fit is shrunk by ``1 - 1 / F``, so that many idle columns add no noise.
    """
    sizes = np.abs(residuals - np.median(residuals))
    typical = np.median(sizes) or sizes.mean()
    if not typical:
        return np.ones(len(w))
    logs = np.log(sizes + _SCALE_FLOOR * typical)
    logs -= np.average(logs, weights=w)
    centred = columns - columns[0]
    centred -= w @ centred / w.sum()
    inner = gram(centred, w)
    units = np.sqrt(np.where(np.diag(inner) > 0, np.diag(inner), np.inf))
    inverse = np.linalg.pinv(inner / np.outer(units, units), 1e-10, hermitian=True)
    fitted = centred @ (inverse @ ((w * logs) @ centred / units) / units)
    by_chance = np.isfinite(units).sum() * (w @ logs**2) / effective_size(w)
    fitted *= max(1 - by_chance / max(w @ fitted**2, 1e-300), 0.0)
    trim = min(_SCALE_TRIM / len(w), 0.1)
    ends = order_statistic(fitted, trim), -order_statistic(-fitted, trim)
    return np.exp(fitted.clip(*ends))


def linear_scores(loss: Loss, columns: Array, residuals: Array, w: Array, fitted: float) -> Scores:
    """Those of a fit on these columns, with `fitted` coefficients and effects per row.

    A quantile's curvature is Powell's (1991), ``1(|e_i| < c s_i) / (2 c s_i)``: each row's own, so
    the noise may vary with the regressors in any way. The window follows the scale s_i, or it would
    be far too wide where the noise is small. It is shrunk towards the scale's own density, the more
    so the fewer rows a coefficient has. The rows that the fit passes through say nothing of the
    density, and share the score that makes all scores sum to zero.
    """
    rows, scores = np.arange(len(w)), loss.score(residuals)
    if not loss.interpolates:
        return Scores(rows, w, scores, loss.curvature(residuals, w, np.inf).values)
    on_fit = residuals == 0
    if on_fit.any():
        balancing = -(w @ (scores * ~on_fit)) / w[on_fit].sum()
        scores[on_fit] = np.clip(balancing, loss.q - 1, loss.q)
    scale = residual_scale(columns, residuals, w)
    own = loss.curvature(residuals / scale, w, np.inf, fitted).values
    density = np.average(own, weights=w)
    others = own * ~on_fit
    if others.any() and on_fit.mean() <= 2 * fitted:  # any more are a true mass point
        own = others * density / np.average(others, weights=w)
    # Noise in the curvature inflates the variance, by its own times the coefficients per row.
    inflation = np.average((own / density - 1) ** 2, weights=w) * fitted
    trust = min(
        _constants.OWN_CURVATURE, np.sqrt(_constants.CURVATURE_NOISE / max(inflation, 1e-12))
    )
    return Scores(rows, w, scores, (trust * own + (1 - trust) * density) / scale)
