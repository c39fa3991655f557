"""Testing a parametric model against a fitted smooth one."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from ..data import arguments
from ..data.design import Design, Points
from ..inference.resampling import NullScores
from ..inference.supremum import suprema
from ..smoothing.curve import Curve
from ..smoothing.scale import PositiveSmoother, noise_scale
from .bands import REPS, Evaluated, describe
from .curve_tests import test_bandwidths, two_sided_test
from .nulls import Null, read_null
from .outcome import TestResult, largest
from .surface import dependence_of
from .target import Target

ALTERNATIVE = "some other smooth function"


def _on_grid(null: Null, design: Design, points: Points) -> Array | None:
    """The null's curve, unless it depends on more than the grid's columns."""
    if null.curve is None or design.control_names:
        return None
    try:
        return null.curve(points.frame)[None]
    except (ValueError, KeyError, AttributeError):
        return None


def test_fit(
    target: Target,
    given: Any,
    method: Any,
    start: Any,
    region: Any,
    grid: Any,
    reps: Any,
    rng: Any,
    caller: Mapping[str, Any],
) -> TestResult:
    arguments.choice("method", method, ("sup", "corridor"))
    if len(target.levels) > 1:
        raise ValueError(
            "test_fit takes one level at a time, as in "
            f"results[{target.levels[0]:g}].test_fit(...)."
        )
    reps = arguments.replications((999 if method == "sup" else REPS) if reps is None else reps)
    generator, loss = arguments.generator(rng), target.losses[0]
    null = read_null(given, start, target, caller)
    words = f"the conditional {loss.words} follows {null.words}"
    ladder = test_bandwidths(target)
    reach = ladder[0] / target.first.smoother.kernel.relative_width if method == "sup" else None
    evaluated = Evaluated.on(
        target, target.grid(region, grid, reach, 2.0 if method == "sup" else 1.0)
    )
    curve = _on_grid(null, target.design, evaluated.points)
    if method == "sup":
        departure, draws = _smoothed_scores(target, evaluated.inside, null, ladder, reps, generator)
        picture = describe(target, evaluated.points, {"estimate": target.at(evaluated.points)})
        statistic, where = largest(picture, evaluated.known, departure[None])
        result = TestResult(
            statistic,
            words,
            ALTERNATIVE,
            "Sup test of a parametric model",
            draws,
            where,
            None,
            replace(picture, mark=where),
            evaluated.notes,
        )
    elif curve is None:
        raise ValueError(
            "method='corridor' needs a null that is a curve in the grid's own columns, and no "
            "controls; use method='sup'."
        )
    else:
        blocks = target.blocks(evaluated.inside)
        result = two_sided_test(
            evaluated,
            blocks,
            curve[:, evaluated.known],
            reps,
            generator,
            words,
            ALTERNATIVE,
            "Corridor test of a parametric model",
        )
    if curve is None or result._picture is None:
        return result
    return replace(
        result, _picture=replace(result._picture, values=result._picture.values | {"null": curve})
    )


def _smoothed_scores(
    target: Target,
    points: Points,
    null: Null,
    ladder: list[Array],
    reps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The standardised smooth of the null's scores at each point, and draws of its supremum."""
    design, surface = target.design, target.first
    dependence = dependence_of(design, surface.serial, lambda: null.fit.loss.score(null.residuals))
    scores = NullScores(null.fit, null.residuals, dependence)
    observed, places, maps = scores.scores(null.residuals), [], []
    resampled = dependence is None and not null.fit.loss.piecewise_linear
    sizes = _local_sizes(surface.curves, design.n) if resampled else np.sqrt(scores.variances)
    for cell in np.unique(points.cell):
        curve, rows = surface.curves[cell], np.flatnonzero(points.cell == cell)
        bins, members = curve.sample.bins(512 * min(curve.sample.d, 3)), curve.sample.rows
        # The scores carry the weights, so a bin's mean divides by its total weight alone.
        means = sparse.csr_array(
            (1 / bins.sample.w[bins.index], (bins.index, members)), shape=(bins.sample.n, design.n)
        )
        widths = np.vstack([curve.widened(points.x[rows], bins=bins, h=h) for h in ladder])
        weights = surface.smoother.weights(
            bins.sample, np.tile(points.x[rows], (len(ladder), 1)), widths
        )
        variance = weights**2 @ (means.power(2) @ sizes**2)
        weights /= np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]
        places.append(np.tile(rows, len(ladder)))
        maps.append((weights, means))
    squared = [(weights**2, means.power(2)) for weights, means in maps if resampled]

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
        return smooth(draw(generator, count).T, 0.85)

    departure, found = np.zeros(len(points.x)), smooth(observed[:, None], 1.0)[:, 0]
    np.maximum.at(departure, np.concatenate(places), np.abs(found))
    work = scores.work + sum(weights.size for weights, _ in maps) / 20
    return departure, suprema(sampler, reps, rng, work).max(axis=0)


def _local_sizes(curves: list[Curve], n: int) -> Array:
    """The size of the weighted scores near each row, up to a constant."""
    out = np.ones(n)
    for curve in curves:
        typical_weight = 1 / PositiveSmoother.on(curve.sample)(1 / curve.sample.w)[0]
        out[curve.sample.rows] = noise_scale(curve).values * typical_weight
    return out
