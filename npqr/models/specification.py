"""Testing a parametric model against a fitted smooth one."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import Array
from ..data import arguments
from ..data.design import Design, Points
from ..inference.resampling import NullScores
from ..inference.supremum import suprema
from ..smoothing.curve import Curve
from ..smoothing.losses import Loss
from ..smoothing.scale import PositiveSmoother, noise_scale
from . import nulls
from .bands import REPS, Evaluated, describe
from .curve_tests import test_bandwidths, two_sided_test
from .nulls import Fitted, Null
from .outcome import TestResult, largest
from .surface import dependence_of
from .target import Target

ALTERNATIVE = "some other smooth function"


def _read_null(null: Any, start: Any, target: Target, caller: Mapping[str, Any]) -> Null:
    design, loss = target.design, target.losses[0]
    dependent = design.groups is not None or target.first.serial
    rows = design.frame if design.source is None else design.source.iloc[design.kept]
    if design.source is not None:  # variables that came from the caller, not the frame
        rows = rows.assign(**{c: design.frame[c].array for c in design.frame if c not in rows})
    if nulls.is_function(null, start):
        return nulls.function_null(null, start, rows, design.y, design.w, loss)
    if isinstance(null, str):
        found = nulls.formula_null(null, rows, design.w, loss, caller)
    else:
        fitted = Fitted.of(null)
        fitted.require_loss(loss)
        if len(fitted.y) != design.n:
            raise ValueError(
                f"The null was fitted on {len(fitted.y)} rows and the smooth model on {design.n}; "
                "use the same rows."
            )
        own = (
            np.ones(design.n) if fitted.weights is None else fitted.weights / fitted.weights.mean()
        )
        if not np.allclose(own, design.w):
            raise ValueError(
                "The null and the smooth model have different weights; pass the null as a formula."
            )
        if (fitted.groups is not None or fitted.serial) and not dependent:
            raise ValueError(
                "The null allows for clusters or serial dependence, but the smooth model does "
                "not; fit it with groups= or cov_type='HAC' too."
            )
        found = fitted.as_null(design.w, loss)
        found = replace(found, curve=_curve_of(fitted, found, rows, design, loss, caller))
    if not np.allclose(found.y, design.y, rtol=1e-6, atol=0):
        raise ValueError(
            f"The null's response is not {design.response!r} on the same rows, in the same order."
        )
    return found


def _curve_of(
    fitted: Fitted,
    null: Null,
    rows: pd.DataFrame,
    design: Design,
    loss: Loss,
    caller: Mapping[str, Any],
) -> nulls.Curve | None:
    """A fitted null's curve at new rows: through its formula, or as a polynomial in x."""
    values = null.y - null.residuals
    if fitted.formula is not None:
        try:
            again = nulls.formula_null(fitted.formula, rows, design.w, loss, caller)
        except ValueError:
            again = None
        if again is not None and np.allclose(
            again.residuals, null.residuals, rtol=0, atol=1e-6 * np.ptp(null.y)
        ):
            return again.curve
    middle, size = design.x.mean(axis=0), design.x.std(axis=0)

    def powers(x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), *(((x - middle) / size) ** k for k in (1, 2, 3))])

    params = np.linalg.lstsq(powers(design.x), values, rcond=None)[0]
    if np.abs(powers(design.x) @ params - values).max() > 1e-7 * np.ptp(null.y):
        return None
    return lambda frame: powers(design.encode(frame).x) @ params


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
    null = _read_null(given, start, target, caller)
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
