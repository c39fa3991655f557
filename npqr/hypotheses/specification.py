"""Testing a parametric model against a fitted smooth one."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from .._types import Array
from ..estimands.base import Estimand
from ..estimands.evaluation import OnGrid, grid_of
from ..inference.supremum import suprema
from ..inference.units import Units, dependence_of
from ..smoothing.curve import Curve
from ..smoothing.scale import PositiveSmoother, noise_scale
from .averaged import null_on_grid
from .curves import bandwidth_ladder, leaves_band
from .finding import Finding, Search, Words
from .nulls import Null

METHODS = ("sup", "corridor")


def parametric(estimand: Estimand, null: Null, method: str, search: Search) -> Finding:
    claim = f"the conditional {estimand.losses[0].words} follows {null.words}"
    words = Words(
        claim, "some other smooth function", f"{method.title()} test of a parametric model"
    )
    ladder = bandwidth_ladder(estimand)
    reach = ladder[0] / estimand.setting.smoother.kernel.relative_width
    spacing = (reach, 2.0) if method == "sup" else (None, 1.0)
    on = OnGrid.of(estimand, grid_of(estimand, search.region, search.grid, *spacing))
    curve = null_on_grid(null, estimand.design, on.inside)
    if method == "sup":
        found = Finding(words, on, *_smoothed_scores(on, null, ladder, search))
    elif curve is None or estimand.design.adjusted:
        raise ValueError(
            "method='corridor' needs a null that is a curve in the grid's own columns, and no "
            "controls or absorb=; use method='sup'."
        )
    else:
        found = leaves_band(on, curve, search, words)
    return found if curve is None else replace(found, shown=found.shown | {"null": curve})


def _smoothed_scores(
    on: OnGrid, null: Null, ladder: list[Array], search: Search
) -> tuple[Array, Array]:
    """The standardised smooth of the null's scores at each point, and draws of its supremum."""
    design, surface, points = on.estimand.design, on.estimand.surfaces[0], on.inside
    series = (lambda: [null.fit.loss.score(null.residuals)]) if surface.setting.serial else None
    dependence = dependence_of(design.n, design.groups, series)
    scores = null.scores(dependence, design.groups)
    observed, places, maps = scores.observed, [], []
    resampled = not isinstance(dependence, Units) and not null.fit.loss.piecewise_linear
    sizes = _local_sizes(surface.curves, design.n) if resampled else np.sqrt(scores.variances)
    for cell in np.unique(points.cell):
        curve, rows = surface.curves[cell], np.flatnonzero(points.cell == cell)
        bins, members = curve.sample.bins(512 * min(curve.sample.d, 3)), curve.sample.rows
        # The scores carry the weights, so a bin's mean divides by its total weight alone.
        means = sparse.csr_array(
            (1 / bins.sample.w[bins.index], (bins.index, members)), shape=(bins.sample.n, design.n)
        )
        widths = np.vstack([curve.widened(points.x[rows], bins=bins, h=h) for h in ladder])
        weights = curve.smoother.weights(
            bins.sample, np.tile(points.x[rows], (len(ladder), 1)), widths
        )
        variance = weights**2 @ (means.power(2) @ sizes**2)
        weights /= np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]
        places.append(np.tile(rows, len(ladder)))
        maps.append((weights, means))
    squared = [(weights**2, means.power(2)) for weights, means in maps if resampled]
    scale = np.concatenate([scores.draw_scale(*each) for each in maps])[:, None]

    def smooth(columns: Array, floor: float) -> Array:
        values = np.vstack([weights @ (means @ columns) for weights, means in maps])
        if not resampled:
            return values
        # A window that misses the long tail of skewed scores has a large mean and too small a
        # variance of its own, so the pooled variance is a floor under it.
        squares = columns**2
        own = np.vstack([weights @ (means @ squares) for weights, means in squared])
        pooled = floor * sizes**-2 @ squares / design.n
        return values / np.sqrt(np.maximum(own, np.where(pooled > 0, pooled, np.inf)))

    def sampler(generator: np.random.Generator, count: int) -> Array:
        draw = partial(scores.resample, sizes) if resampled else scores.draw
        # The draws' sizes are exact and the data's only estimated, so the draws get less help.
        return scale * smooth(draw(generator, count).T, 0.85)

    departure, found = np.zeros(len(points.x)), smooth(observed[:, None], 1.0)[:, 0]
    if scores.tied:  # rows on the null's curve may count on either side of it
        other = smooth(scores.scores(null.residuals, strict=True)[:, None], 1.0)[:, 0]
        found = np.clip(0.0, np.minimum(found, other), np.maximum(found, other))
    np.maximum.at(departure, np.concatenate(places), np.abs(found))
    work = scores.work + sum(weights.size for weights, _ in maps) / 20
    return departure[None], suprema(sampler, search.reps, search.rng, work).max(axis=0)


def _local_sizes(curves: list[Curve], n: int) -> Array:
    """The size of the weighted scores near each row, up to a constant."""
    out = np.ones(n)
    for curve in curves:
        typical_weight = 1 / PositiveSmoother.on(curve.sample)(1 / curve.sample.w)[0]
        out[curve.sample.rows] = noise_scale(curve).values * typical_weight
    return out
