"""Evidence of a treatment effect from a fit that imposes none.

With m the curve of both groups together, row i contributes

    w_i (D_i - E[D | x_i]) (psi(y_i - m(x_i)) - E[psi | x_i]),

the product of two residuals (Shah and Peters, 2020). Its mean is zero if either smooth is right.
So the groups' different smoothing biases do not enter. Both means weight the rows by the slope of
their score, so that an error in m cancels even where one group's noise is wider than the other's.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._threads import side_by_side
from ..._types import Array
from ...core.losses import Mean
from ...core.sample import heavy_values, thin
from ...core.smoother import Smoother
from ...data.design import Design
from ...estimands.combinations import Effect
from ...inference.errors import SamplingDistribution
from ...inference.influence import Influence
from ...inference.terms import InfluenceTerm, ScoreSums
from ...linear.controls import leverage_correction
from ...local.bandwidth import reference
from ...local.curve import Curve
from ...local.level import LevelFit, SmoothingProblem
from ...local.partial import net_of_curve
from .sites import Sites
from .windowed import Squares

_MOST_UNEVEN = 100.0  # a row's slope, over the typical one


class Scored(NamedTuple):
    errors: SamplingDistribution  # of each site's mean product, level after level
    on_mass_point: Array  # levels by sites: the share of the rows that were left out for that
    squares: Squares | None  # given if the null sets the scores' variance


def _pooled(effect: Effect, setting: SmoothingProblem, level: int) -> LevelFit:
    """Both groups' fit, with the mean of their controls' coefficients and of their effects."""
    arms = [arm.surfaces[level] for arm in effect.arms]
    sizes = [arm.setting.design.n for arm in arms]
    h = np.sqrt(arms[0].h * arms[1].h)
    if effect.design.variables:
        h = np.minimum(h, [reference(sample, setting.smoother) for sample in setting.samples])
    beta = np.average([arm.beta for arm in arms], axis=0, weights=sizes)
    effects = np.average([arm.effects for arm in arms], axis=0, weights=sizes)
    return LevelFit(setting, arms[0].loss, h, beta, effects)


def _scores(surface: LevelFit) -> tuple[Array, Array]:
    """Each row's score, and whether the curve sits on a mass point there.

    A row on the curve gets the mean of the scores on its two sides.
    """
    loss, n = surface.loss, surface.setting.design.n
    scores, on_mass_point = np.zeros(n), np.zeros(n, bool)
    for curve in surface.curves:
        sample, residuals = curve.sample, curve.left_out
        scores[sample.rows] = (loss.score(residuals) + loss.strict_score(residuals)) / 2
        fitted = sample.y - residuals * (1 - curve.row_leverage)
        for value in heavy_values(sample.y) if loss.moves_in_steps else ():
            on_mass_point[sample.rows] |= np.abs(fitted - value) < 1e-8 * sample.y_spread
    return scores, on_mass_point


def _slopes(effect: Effect, level: int) -> Array:
    """The mean slope of each row's score in its own group: for a quantile, the noise's density."""
    slopes = np.ones(effect.design.n)
    if effect.losses[level].is_linear:
        return slopes
    for arm in effect.arms:
        for cell in arm.surfaces[level].pointwise:
            slopes[cell.rows] = cell.noise.slopes.nearby
    slopes /= np.median(thin(slopes))
    return slopes.clip(1 / _MOST_UNEVEN, _MOST_UNEVEN)


def _unexplained(columns: Array, curves: list[Curve], design: Design, slopes: Array) -> Array:
    """The columns less their means given the covariates, the controls and the effects.

    Rows count by their `slopes`, as they do in the fit.
    """
    net, weights = np.hstack([columns, design.z]), design.w * slopes
    for _ in range(2 if design.effects else 1):  # the two projections are taken in turn
        for curve in curves:
            rows = curve.sample.rows
            net[rows] = net_of_curve(curve, net[rows], slopes[rows])
        if design.effects:
            design.dummies.remove(net, weights)
    net, controls = np.split(net, [columns.shape[1]], axis=1)
    root = np.sqrt(weights)[:, None]
    return net - controls @ np.linalg.lstsq(root * controls, root * net, rcond=1e-8)[0]


class _Residuals(NamedTuple):
    """Those of each row at one level."""

    treatment: Array
    score: Array
    on_mass_point: Array


def _residuals(effect: Effect, setting: SmoothingProblem, level: int) -> _Residuals:
    design, surface = effect.design, _pooled(effect, setting, level)
    (scores, on_mass_point), slopes = _scores(surface), _slopes(effect, level)
    treated = np.zeros(design.n)
    treated[effect.arms_rows[0]] = 1.0
    columns = np.column_stack([treated, scores / slopes])
    treatment, steps = _unexplained(columns, surface.curves, design, slopes).T
    score = slopes * steps
    noisy = np.abs(score) > 1e-8 * (1.0 if surface.loss.bounded_score else design.y.std())
    return _Residuals(treatment, np.where(noisy & ~on_mass_point, score, 0.0), on_mass_point)


def scored(effect: Effect, sites: Sites) -> Scored:
    """The mean product at each site.

    Where the curve sits on a mass point, the groups' scores can differ although their quantiles
    do not. Those rows are left out.
    """
    assert sites.of_rows is not None
    design = effect.design
    setting = SmoothingProblem(design, Smoother(effect.setting.smoother.kernel, 1), None, "given")
    if not design.variables:
        setting = replace(setting, smoother=Smoother(setting.smoother.kernel, 0))
    jobs = [partial(_residuals, effect, setting, k) for k in range(len(effect.losses))]
    rows = np.flatnonzero(sites.of_rows >= 0)
    site, restored = sites.of_rows[rows], leverage_correction(design, Mean(0.5))[rows]
    levels, left_out, observed, expected = [], [], [], []
    for treatment, net, omitted in side_by_side(jobs, 50.0 * design.n * len(jobs)):
        sd, score = (design.w * treatment)[rows] / sites.mass[site], net[rows]
        term = InfluenceTerm(
            ScoreSums(rows, sd, score * restored, bins=site), np.eye(len(sites.mass))
        )
        levels.append(Influence.of(np.bincount(site, sd * score), term))
        left_out.append(np.bincount(site, (design.w * omitted)[rows]) / sites.mass)
        counted = score != 0
        observed.append(np.bincount(site, (sd * score) ** 2))
        expected.append(
            np.bincount(site, counted * sd**2) * (score @ score) / max(counted.sum(), 1)
        )
    errors = SamplingDistribution(Influence.stack(levels), effect.dependence)
    squares = Squares(np.array(observed), np.array(expected))
    return Scored(errors, np.array(left_out), squares if effect.losses[0].bounded_score else None)
