"""Tests of a curve over windows of several widths: no effect, constancy, dominance and shape."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import _constants
from ..._lazy import cached_property
from ..._types import Array
from ..._warnings import announce
from ...core.smoother import Smoother
from ...data.grid import is_listed
from ...estimands import cautions
from ...estimands.combinations import GROUPS, Effect
from ...estimands.curves import CurveEstimand
from ...inference.errors import SamplingDistribution
from ...inference.influence import Influence
from ...inference.request import LEVEL, EvaluationRequest, LocalFitSpec
from ...local.bandwidth import narrowest
from .. import curves
from ..finding import HypothesisText, SearchOptions
from .multiscale import Evidence, Interval, Multiscale
from .scored import scored
from .sites import Sites
from .stepped import a_constant_fits, a_shape_fits, capped, on_steps, pointwise, singled_out
from .windowed import Windowed, averages, deviations, tapered

_MOSTLY_LEFT_OUT = 0.25  # the share of a site's rows, from which its estimates are compared


@dataclass(frozen=True, eq=False)
class WindowTest:
    """A finished test, with what is needed to say where the estimand departs."""

    words: HypothesisText
    estimand: CurveEstimand
    search: SearchOptions
    sites: Sites
    test: Multiscale
    notes: list[str]
    measured: str  # "average", "less its average", "slope" or "curvature"


def _notes(
    estimand: CurveEstimand, sites: Sites, derivative: EvaluationRequest = LEVEL
) -> list[str]:
    return announce(cautions.of_inference(estimand, derivative) + sites.points.notes)


def _supported_sites(estimand: CurveEstimand, search: SearchOptions) -> Sites:
    sites = Sites.of(estimand, search)
    known = ~np.isnan(estimand.at(sites.points)).any(axis=0) & ~estimand.beyond(sites.points)
    kept = known if is_listed(search.grid) else known & estimand.supports(sites.points)
    if not kept.any():
        raise ValueError(
            "No point of the region or grid has enough data near it. Choose points inside the "
            "data, or a larger bandwidth."
        )
    notes = cautions.unsupported(sites.points, np.where(known, 0.0, np.nan)[None])
    points = replace(sites.points, notes=notes if is_listed(search.grid) else [])
    return replace(sites, points=points).take(np.asarray(kept))


def _alike(estimand: CurveEstimand, axis: int = 0, order: int = 0) -> EvaluationRequest:
    """A derivative from one bandwidth for all the curves, so that parallel ones share their bias.

    For groups with different covariates, that takes one degree more than the derivative's order
    (Fan, 1992). The groups' values take no wider a window than either's own curve does: one that
    flattens a season would bias them by their own rows and noise, and so not alike.
    """
    least = curves.reference_bandwidth(estimand, _constants.WINDOW_BANDWIDTHS[order])
    h = np.maximum(curves.bandwidth_ladder(estimand)[0], least)
    if order and len(estimand.arms_rows) == 1:
        return EvaluationRequest(axis, order, h)
    smoother = Smoother(estimand.setting.smoother.kernel, order + 1)
    if not order and len(estimand.arms_rows) > 1 and estimand.setting.chosen:
        own = np.min([curve.h for curve in estimand.curves], axis=0)
        floor = np.max([narrowest(curve.sample, smoother) for curve in estimand.curves], axis=0)
        h = np.minimum(h, np.maximum(own, floor))
    plan = LocalFitSpec(1.0, smoother, h, smoother.column(len(h), axis, order))
    return EvaluationRequest(axis, order, h, plans=(plan,))


def _from_estimates(
    estimand: CurveEstimand,
    sites: Sites,
    search: SearchOptions,
    summed: Callable[..., Windowed],
    less_average: bool = False,
    derivative: EvaluationRequest = LEVEL,
) -> list[Evidence]:
    """Sums of the estimates; but those near a mass point are tested one by one."""
    influence = estimand.influences(sites.points, derivative)
    errors = SamplingDistribution(influence, estimand.dependence)
    stepped = on_steps(sites, errors)
    windowed = summed(sites, errors, ~stepped, rng=search.rng, resolution=estimand.value_resolution)
    evidence = [windowed.evidence()]
    if stepped.any() and less_average:
        found = singled_out(sites, _less_average(sites, influence), estimand, stepped, search.rng)
        evidence.append(capped(found, errors, a_constant_fits, estimand.value_resolution))
    elif stepped.any():
        evidence.append(singled_out(sites, influence, estimand, stepped, search.rng))
    return evidence


@dataclass(frozen=True, eq=False)
class _AverageEffects:
    """The windows' average effects, which a test of the scores needs only for its findings."""

    effect: Effect
    scores: Windowed
    z: Array

    @cached_property
    def _windowed(self) -> Windowed:
        errors = self.effect.errors(self.scores.sites.points)
        return replace(
            self.scores,
            errors=errors,
            usable=errors.identified.reshape(self.scores.usable.shape),
            rng=np.random.default_rng(0),
            resolution=self.effect.value_resolution,
            squares=None,
        )

    def __call__(self, k: int, critical: float) -> Interval | None:
        """The estimate's own interval, unless that reaches zero, which the test has ruled out.

        It then takes the standard error that the test implies (Miettinen, 1976).
        """
        found = self._windowed.interval(self.scores.kept[k], critical)
        if found.estimate * self.z[k] <= 0:
            return None
        if found.lower * found.upper > 0:
            return found
        half = abs(found.estimate / self.z[k]) * critical
        return Interval(found.estimate, found.estimate - half, found.estimate + half)


def _of_effect(
    effect: Effect, search: SearchOptions, two_sided: bool
) -> tuple[Sites, list[Evidence]]:
    summed = partial(Windowed, weighting=averages, trends=two_sided, spread=two_sided)
    if is_listed(search.grid):  # the user's points have no rows to be scored
        sites = _supported_sites(effect, search)
        return sites, _from_estimates(effect, sites, search, summed)
    if effect.design.counts is not None:  # nor have sums by bin
        sites, narrow = _supported_sites(effect, search), EvaluationRequest(averaged=True)
        return sites, _from_estimates(effect, sites, search, summed, derivative=narrow)
    sites = Sites.of(effect, search, to_the_ends=True)
    errors, left_out, squares = scored(effect, sites)
    windowed = summed(sites, errors, np.ones(left_out.shape, bool), rng=search.rng, squares=squares)
    found = windowed.evidence()
    evidence = [replace(found, interval=_AverageEffects(effect, windowed, found.z))]
    compared = left_out > _MOSTLY_LEFT_OUT
    if compared.any():
        compared &= (np.nan_to_num(effect.at(sites.points)) != 0) & effect.supports(sites.points)
    if compared.any():
        influence = effect.influences(sites.points)
        evidence.append(pointwise(sites, influence, effect, compared, search.rng))
    return sites, evidence


def _tested(
    evidence: list[Evidence], side: int, estimand: CurveEstimand, search: SearchOptions
) -> Multiscale:
    return Multiscale(evidence, side, estimand.design.nobs, search.reps, search.rng)


def zero(effect: Effect, search: SearchOptions) -> WindowTest:
    sites, evidence = _of_effect(effect, search, two_sided=True)
    test = _tested(evidence, 0, effect, search)
    words = curves.zero_words(effect)
    return WindowTest(words, effect, search, sites, test, _notes(effect, sites), "average")


def dominance(effect: Effect, search: SearchOptions) -> list[WindowTest]:
    """The tests that the treated group dominates, and that the control group does."""
    sites, evidence = _of_effect(effect, search, two_sided=False)
    notes = _notes(effect, sites)
    tests = [_tested(evidence, side, effect, search) for side in (-1, 1)]
    return [
        WindowTest(
            curves.dominance_words(effect, group), effect, search, sites, test, notes, "average"
        )
        for group, test in zip(GROUPS, tests, strict=True)
    ]


def _less_average(sites: Sites, influence: Influence) -> Influence:
    """Each estimate less its level's average over the sites."""
    count = len(sites.mass)
    levels = [influence.take(own) for own in np.arange(len(influence.estimate)).reshape(-1, count)]
    shares = sites.mass[None] / sites.mass.sum()
    return Influence.stack([own - (shares @ own.linearised()).repeated(count) for own in levels])


def constant(estimand: CurveEstimand, noun: str, search: SearchOptions) -> WindowTest:
    sites = _supported_sites(estimand, search)
    curves.require_variation(len(sites.mass), noun)
    summed = partial(Windowed, weighting=deviations, trends=True)
    alike = _alike(estimand)
    evidence = _from_estimates(estimand, sites, search, summed, less_average=True, derivative=alike)
    test = _tested(evidence, 0, estimand, search)
    words = curves.constant_words(estimand, noun)
    return WindowTest(
        words, estimand, search, sites, test, _notes(estimand, sites), "less its average"
    )


def shape(estimand: CurveEstimand, name: str, axis: int, search: SearchOptions) -> WindowTest:
    """From averages of local slopes, or of local second derivatives.

    A local fit's top coefficient is itself an average of that derivative, and so has the null's
    sign whatever the bandwidth. In a sum of derivatives most of the noise cancels, but not a
    quantile's Bahadur remainder, so the bandwidth has a floor. Slopes near a mass point are tested
    one by one.
    """
    order, sign = curves.SHAPES[name]
    term = estimand.design.names[axis]
    sites = _supported_sites(estimand, search)
    slopes = estimand.influences(sites.points, _alike(estimand, axis, order))
    errors = SamplingDistribution(slopes, estimand.dependence)
    curves.require_identified(errors, term, name)
    stepped = np.zeros((len(estimand.losses), len(sites.mass)), bool)
    if any(curve.untied for curve in estimand.curves):
        values = estimand.errors(sites.points)
        stepped = on_steps(sites, values)
    usable = errors.identified.reshape(stepped.shape) & ~stepped
    resolution = estimand.value_resolution / np.ptp(estimand.design.x[:, axis]) ** order
    weighting = partial(tapered, sites, axis, order)
    evidence = [Windowed(sites, errors, usable, weighting, search.rng, resolution).evidence()]
    if stepped.any():
        found = singled_out(sites, slopes, estimand, stepped, search.rng)
        fits = partial(a_shape_fits, sites, axis, order, sign)
        evidence.append(capped(found, values, fits, estimand.value_resolution))
    test = _tested(evidence, -sign, estimand, search)
    measured = "slope" if order == 1 else "curvature"
    words = curves.shape_words(name, term)
    return WindowTest(words, estimand, search, sites, test, _notes(estimand, sites), measured)
