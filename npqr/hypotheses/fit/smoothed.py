"""A null's scores, smoothed: their standardised size at each point, and draws of its largest."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ... import _constants
from ..._types import Array
from ...estimands.curves import CurveEstimand
from ...estimands.evaluation import OnGrid
from ...inference.dependence import Dependence
from ...inference.errors import SamplingDistribution
from ...inference.influence import Influence
from ...inference.serial import dependence_of, ranks
from ...inference.supremum import suprema
from ...inference.units import Units
from ...linear.null_scores import NullScores
from ...local.curve import Curve
from ...local.level import LevelFit
from ...local.noise import error_scale
from ...local.scale import PositiveSmoother
from ..finding import SearchOptions
from ..levels import balanced, coupled
from .nulls import Null

_LARGE, _FULL = 20_000, 30.0  # rows; and those of a window that lie beyond the level


class _Map(NamedTuple):
    """One cell's smooths are ``weights @ means @ scores``, at each of the ladder's bandwidths."""

    weights: Array
    means: Any
    places: Array  # each smooth's point
    fewest: float  # effective rows in a window


def _maps(on: OnGrid, surface: LevelFit, ladder: list[Array]) -> list[_Map]:
    points, maps = on.inside, []
    for cell in np.unique(points.cell):
        curve, rows = surface.curves[cell], np.flatnonzero(points.cell == cell)
        bins, members = curve.sample.bins(512 * min(curve.sample.d, 3)), curve.sample.rows
        # The scores carry the weights, so a bin's mean divides by its total weight alone.
        shape = bins.sample.n, on.estimand.design.n
        means = sparse.csr_array((1 / bins.sample.w[bins.index], (bins.index, members)), shape)
        widths = np.vstack([curve.widened(points.x[rows], bins=bins, h=h) for h in ladder])
        where = np.tile(points.x[rows], (len(ladder), 1))
        weights = curve.smoother.weights(bins.sample, where, widths)
        fewest = 1 / np.max(weights**2 @ bins.inverse_size, initial=1e-300)
        maps.append(_Map(weights, means, np.tile(rows, len(ladder)), fewest))
    return maps


def _scores(estimand: CurveEstimand, nulls: list[Null]) -> list[NullScores]:
    def series() -> list[Array]:
        scores = [null.fit.loss.score(null.residuals) for null in nulls]
        return [*scores, *(ranks(null.residuals) for null in nulls)]

    design = estimand.design
    dependence = dependence_of(design.n, design.groups, estimand.setting.serial, series)
    return [null.scores(dependence, design.groups) for null in nulls]


def _together(
    scores: list[NullScores],
    maps: list[list[_Map]],
    surfaces: list[LevelFit],
    search: SearchOptions,
) -> tuple[list[Array], Array]:
    levels = zip(scores, maps, surfaces, coupled(search.rng, len(maps)), strict=True)
    found = [_resampled(s, m, own, search._replace(rng=rng)) for s, m, own, rng in levels]
    return balanced(*map(list, zip(*found, strict=True)))


def smoothed_scores(
    on: OnGrid, nulls: list[Null], ladder: list[Array], search: SearchOptions
) -> tuple[Array, Array]:
    """The departure at each level and point, and draws of the largest."""
    design, surfaces = on.estimand.design, on.estimand.surfaces
    scores = _scores(on.estimand, nulls)
    dependence = scores[0].dependence
    maps = [_maps(on, surface, ladder) for surface in surfaces]
    full = all(
        own.dummies is None and not own.tied and each.fewest * own.fit.loss.tail >= _FULL
        for own, level in zip(scores, maps, strict=True)
        for each in level
    )
    if full and design.n > _LARGE and not isinstance(dependence, Units):
        values, draws = _normal(scores, maps, dependence, search)
    else:
        values, draws = _together(scores, maps, surfaces, search)
    departure = np.zeros((len(nulls), len(on.inside.x)))
    for row, level, value in zip(departure, maps, values, strict=True):
        np.maximum.at(row, np.concatenate([each.places for each in level]), value)
    return departure, draws


def summed_scores(
    estimand: CurveEstimand, nulls: list[Null], columns: Array, search: SearchOptions
) -> tuple[Array, Array]:
    """The same for the scores' sum along each of some columns."""
    count = columns.shape[1]
    maps = [[_Map(np.eye(count), sparse.csr_array(columns.T), np.arange(count), 0.0)]] * len(nulls)
    values, draws = _together(_scores(estimand, nulls), maps, estimand.surfaces, search)
    return np.array(values), draws


def _normal(
    scores: list[NullScores], maps: list[list[_Map]], dependence: Dependence, search: SearchOptions
) -> tuple[list[Array], Array]:
    """Full windows' sums are normal, and are drawn from their influence with no pass over rows."""
    pairs = zip(scores, maps, strict=True)
    parts = [own.influence(each.weights, each.means) for own, level in pairs for each in level]
    errors = SamplingDistribution(Influence.stack(parts), dependence)
    values = np.nan_to_num(np.abs(errors.centre) / errors.se)
    return np.split(values, len(scores)), errors.suprema(search.reps, search.rng)


def _resampled(
    scores: NullScores, maps: list[_Map], surface: LevelFit, search: SearchOptions
) -> tuple[Array, Array]:
    n, loss = len(scores.residuals), scores.fit.loss
    skewed = not isinstance(scores.dependence, Units) and not loss.bounded_score
    sizes = _local_sizes(surface.curves, n) if skewed else np.sqrt(scores.variances)
    pairs = []
    for weights, means, *_ in maps:
        variance = weights**2 @ (means.power(2) @ sizes**2)
        pairs.append((weights / np.sqrt(np.where(variance > 0, variance, np.inf))[:, None], means))
    squared = [(weights**2, means.power(2)) for weights, means in pairs if skewed]
    scale = np.concatenate([scores.draw_scale(*each) for each in pairs])[:, None]

    def smooth(columns: Array, floor: float) -> Array:
        values = np.vstack([weights @ (means @ columns) for weights, means in pairs])
        if not skewed:
            return values
        # A window that misses the long tail of skewed scores has a large mean and too small a
        # variance of its own, so the pooled variance is a floor under it.
        squares = columns**2
        own = np.vstack([weights @ (means @ squares) for weights, means in squared])
        pooled = floor * sizes**-2 @ squares / n
        return values / np.sqrt(np.maximum(own, np.where(pooled > 0, pooled, np.inf)))

    def sampler(generator: np.random.Generator, count: int) -> Array:
        draw = partial(scores.resample, sizes) if skewed else scores.draw
        # The draws' sizes are exact and the data's only estimated, so the draws get less help.
        return scale * smooth(draw(generator, count).T, _constants.DRAWN_FLOOR)

    found = smooth(scores.observed[:, None], 1.0)[:, 0]
    if scores.tied:  # rows on the null's curve may count on either side of it
        other = smooth(scores.scores(scores.residuals, strict=True)[:, None], 1.0)[:, 0]
        found = np.clip(0.0, np.minimum(found, other), np.maximum(found, other))
    return np.abs(found), suprema(sampler, search.reps, search.rng, scores.work).max(axis=0)


def _local_sizes(curves: list[Curve], n: int) -> Array:
    """The size of the weighted scores near each row, up to a constant."""
    out = np.ones(n)
    for curve in curves:
        typical_weight = 1 / PositiveSmoother.on(curve.sample)(1 / curve.sample.w)[0]
        out[curve.sample.rows] = error_scale(curve)[0].values * typical_weight
    return out
