"""Evidence of a treatment effect from a fit that imposes none.

With m the curve of both groups together, row i contributes

    w_i (D_i - E[D | x_i]) (psi(y_i - m(x_i)) - E[psi | x_i]),

the product of two residuals (Shah and Peters, 2020). Its mean is zero if either smooth is right.
So the groups' different smoothing biases do not enter, and no density is needed.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._threads import side_by_side
from ..._types import Array
from ...core.losses import Mean
from ...core.sample import heavy_values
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


class Scored(NamedTuple):
    errors: SamplingDistribution  # of each site's mean product, level after level
    on_mass_point: Array  # levels by sites: the share of the rows that were left out for that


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


def _unexplained(columns: Array, curves: list[Curve], design: Design) -> Array:
    """The columns less their means given the covariates, the controls and the effects."""
    net = np.hstack([columns, design.z])
    for _ in range(2 if design.effects else 1):  # the two projections are taken in turn
        for curve in curves:
            net[curve.sample.rows] = net_of_curve(curve, net[curve.sample.rows])
        if design.effects:
            design.dummies.remove(net, design.w)
    net, controls = np.split(net, [columns.shape[1]], axis=1)
    root = np.sqrt(design.w)[:, None]
    return net - controls @ np.linalg.lstsq(root * controls, root * net, rcond=1e-8)[0]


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
    surfaces = [_pooled(effect, setting, k) for k in range(len(effect.losses))]
    found = side_by_side([partial(_scores, s) for s in surfaces], 50.0 * design.n * len(surfaces))
    scores, on_mass_point = map(np.array, zip(*found, strict=True))
    treated = np.zeros(design.n)
    treated[effect.arms_rows[0]] = 1.0
    middle = surfaces[len(surfaces) // 2]
    treatment, *net = _unexplained(np.column_stack([treated, *scores]), middle.curves, design).T
    rows = np.flatnonzero(sites.of_rows >= 0)
    site, restored = sites.of_rows[rows], leverage_correction(design, Mean(0.5))[rows]
    sd = (design.w * treatment)[rows] / sites.mass[site]
    levels, left_out = [], []
    for score, omitted in zip(net, on_mass_point, strict=True):
        noisy = np.abs(score) > 1e-8 * (1.0 if middle.loss.bounded_score else design.y.std())
        score = np.where(noisy & ~omitted, score, 0.0)[rows]
        term = InfluenceTerm(
            ScoreSums(rows, sd, score * restored, bins=site), np.eye(len(sites.mass))
        )
        levels.append(Influence.of(np.bincount(site, sd * score), term))
        left_out.append(np.bincount(site, (design.w * omitted)[rows]) / sites.mass)
    return Scored(
        SamplingDistribution(Influence.stack(levels), effect.dependence), np.array(left_out)
    )
