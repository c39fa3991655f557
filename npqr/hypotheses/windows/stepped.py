"""Evidence from quantiles on or near a mass point, whose errors are far from linear."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ... import _constants
from ..._types import Array
from ...estimands.curves import CurveEstimand
from ...inference.bands import rounded
from ...inference.errors import SamplingDistribution
from ...inference.influence import Influence
from .multiscale import NO_TREND, Evidence, Interval, Windows
from .sites import Sites

_BISECTIONS = 10
_NEVER_REJECTS = 1.5  # a departure so small is not worth checking

# Whether some curve of the null's kind passes between lower and upper limits at the sites.
Fits = Callable[[Array, Array], bool]


def on_steps(sites: Sites, errors: SamplingDistribution) -> Array:
    """Levels by sites: which estimates lie on or beside a mass point.

    An average of those is biased by more than its noise, so it would reject true nulls. If few of
    a level's sites are left, they differ by its steps more than by their noise, and count too.
    """
    flat = errors.flat_within(_constants.STEP_REACH, _constants.STEP_LENGTH)
    flat = flat.reshape(-1, len(sites.mass))
    share = np.average(flat, axis=1, weights=sites.mass)
    return flat | (share > _constants.MOSTLY_STEPS)[:, None]


def pointwise(
    sites: Sites,
    influence: Influence,
    estimand: CurveEstimand,
    chosen: Array,
    rng: np.random.Generator,
) -> Evidence:
    """The `chosen` levels and sites one by one, with limits that follow their steps."""
    level, site = np.nonzero(chosen)
    errors = SamplingDistribution(influence.take(np.flatnonzero(chosen)), estimand.dependence)
    members = np.eye(len(sites.mass), dtype=bool)[site]
    windows = Windows(members, level, np.full(len(site), sites.depth + 1), 0 * site + NO_TREND)
    z = np.nan_to_num(errors.departure()) * (rounded(errors.centre, estimand.value_resolution) != 0)
    return Evidence(z, errors.root(rng), windows, partial(_limits, errors))


def singled_out(
    sites: Sites,
    influence: Influence,
    estimand: CurveEstimand,
    stepped: Array,
    rng: np.random.Generator,
) -> Evidence:
    """`pointwise`, where `on_steps` chose the sites by their own estimates.

    A wild estimate lands in the response's tail, where the steps are long, and is chosen just
    because it is wild. So each site keeps the share of the size that it would have among all.
    """
    found = pointwise(sites, influence, estimand, stepped, rng)
    return replace(found, portion=float(stepped.mean()))


def _limits(errors: SamplingDistribution, k: int, critical: float) -> Interval:
    return Interval(errors.centre[k], errors.limit(-critical)[k], errors.limit(critical)[k])


def a_constant_fits(lower: Array, upper: Array) -> bool:
    return bool(lower.max() <= upper.min())


def _convex_minorant(x: Array, y: Array) -> Array:
    """The greatest convex function that is nowhere above y, at the rising points x."""
    hull: list[int] = []
    for k in np.flatnonzero(np.isfinite(y)):
        while len(hull) > 1:
            i, j = hull[-2:]
            if (y[j] - y[i]) * (x[k] - x[i]) < (y[k] - y[i]) * (x[j] - x[i]):
                break
            hull.pop()
        hull.append(int(k))
    return np.interp(x, x[hull], y[hull], np.inf, np.inf) if hull else y


def a_shape_fits(
    sites: Sites, axis: int, order: int, sign: int, lower: Array, upper: Array
) -> bool:
    """On each line of sites along `axis`, with a derivative of that order and sign."""
    if sign < 0:
        lower, upper = -upper, -lower
    x = sites.points.x[:, axis]
    elsewhere = np.column_stack([sites.points.cell, np.delete(sites.bins, axis, axis=1)])
    line_of = np.unique(elsewhere, axis=0, return_inverse=True)[1].ravel()
    in_order = np.lexsort((x, line_of))
    for line in np.split(in_order, np.flatnonzero(np.diff(line_of[in_order])) + 1):
        if order == 1:
            highest = np.minimum.accumulate(upper[line][::-1])[::-1]
        else:
            highest = _convex_minorant(x[line], upper[line])
        if (lower[line] > highest).any():
            return False
    return True


def _fits_at(
    values: SamplingDistribution, own: slice, fits: Fits, resolution: float, z: float
) -> bool:
    """Whether the null fits the limits at the critical value z. A site without any is free."""
    lower = np.nan_to_num(values.limit(-z)[own], nan=-np.inf)
    upper = np.nan_to_num(values.limit(z)[own], nan=np.inf)
    return fits(lower - resolution, upper + resolution)


def capped(
    evidence: Evidence, values: SamplingDistribution, fits: Fits, resolution: float
) -> Evidence:
    """No level departs by more than the least z at which the null fits the limits of its values.

    A slope, or a value less an average, has linear errors, and across a step those are far too
    small. The values' own limits follow the steps, and the true curve lies within them.
    """
    z, count = evidence.z.copy(), evidence.windows.members.shape[1]
    for level in np.unique(evidence.windows.level):
        own = evidence.windows.level == level
        sites = slice(level * count, (level + 1) * count)
        fits_at = partial(_fits_at, values, sites, fits, resolution)
        largest = float(np.abs(z[own]).max())
        if largest < _NEVER_REJECTS or not fits_at(largest):
            continue
        low, high = 0.0, largest
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            low, high = (low, middle) if fits_at(middle) else (middle, high)
        z[own] *= high / largest
    return replace(evidence, z=z)
