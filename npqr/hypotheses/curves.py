"""Tests that look at one point at a time: shape, no effect, constant effect, dominance."""

import numpy as np

from .. import _constants
from .._types import Array
from ..core.smoother import Smoother
from ..estimands.combinations import GROUPS, Centred
from ..estimands.curves import CurveEstimand
from ..estimands.evaluation import OnGrid, grid_of
from ..inference.bands import one_sided_draws
from ..inference.errors import SamplingDistribution
from ..inference.request import EvaluationRequest
from ..local import bandwidth as rules
from .finding import Finding, HypothesisText, SearchOptions

SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def _everywhere(estimand: CurveEstimand) -> str:
    return "at every point" + f" and {estimand.losses[0].name}" * (len(estimand.levels) > 1)


def zero_words(estimand: CurveEstimand) -> HypothesisText:
    null = f"the effect is zero {_everywhere(estimand)}"
    return HypothesisText(null, "it is not, somewhere", "Test of no effect")


def shape_words(name: str, term: str) -> HypothesisText:
    null = f"the curve is {name} in {term} throughout the region"
    return HypothesisText(null, "it is not, somewhere", "Shape test")


def constant_words(estimand: CurveEstimand, noun: str) -> HypothesisText:
    each = f"at each {estimand.losses[0].name}, " * (len(estimand.levels) > 1)
    null = f"{each}the {noun} is the same at every point"
    return HypothesisText(null, "it varies with the covariates", f"Test of a constant {noun}")


def dominance_words(estimand: CurveEstimand, group: str) -> HypothesisText:
    null = f"the {group} group is at least as high {_everywhere(estimand)}"
    return HypothesisText(null, "it is lower somewhere", "Test of dominance")


def require_variation(points: int, noun: str) -> None:
    if points < 2:
        raise ValueError(
            f"test_constant needs the {noun} to be able to vary: a covariate, and two grid points "
            "or more that have data near them."
        )


def require_identified(errors: SamplingDistribution, term: str, name: str) -> None:
    if not errors.identified.any():
        raise ValueError(
            f"Too few distinct values of {term!r} lie within a bandwidth to test {name!r}."
        )


def bandwidth_ladder(estimand: CurveEstimand) -> list[Array]:
    """The user's bandwidths, or a ladder that owes nothing to the response.

    A bandwidth chosen from the data is small just when noise looks like structure,
    which would make a test reject too often.
    """
    setting = estimand.setting
    if setting.rule in ("given", "rule_of_thumb"):
        return [np.max([curve.h for curve in estimand.curves], axis=0)]
    return [reference_bandwidth(estimand, step) for step in _constants.TEST_LADDER]


def reference_bandwidth(estimand: CurveEstimand, multiple: float) -> Array:
    setting = estimand.setting
    smoother = Smoother(setting.smoother.kernel, 2)
    base = np.max([rules.reference(sample, smoother) for sample in setting.samples], axis=0)
    return np.maximum(multiple * base, rules.narrowest(setting.samples[0], smoother))


def shape(estimand: CurveEstimand, name: str, axis: int, search: SearchOptions) -> Finding:
    order, sign = SHAPES[name]
    term = estimand.design.names[axis]
    ladder = bandwidth_ladder(estimand)
    reach = ladder[0] / estimand.setting.smoother.kernel.relative_width
    on = OnGrid.of(estimand, grid_of(estimand, search.region, search.grid, reach, coarse=1.5))
    errors = estimand.errors(on.inside, *(EvaluationRequest(axis, order, h) for h in ladder))
    require_identified(errors, term, name)
    resolution = estimand.value_resolution / ladder[0][axis] ** order
    violations = -sign * errors.departure() * (np.abs(errors.centre) > resolution)
    draws = one_sided_draws(errors, violations, estimand.design.nobs, search.reps, search.rng)
    worst = violations.reshape(len(ladder), *on.estimate.shape).max(axis=0)
    return Finding(shape_words(name, term), on, worst, draws)


def leaves_band(
    on: OnGrid, curve: Array | float, search: SearchOptions, words: HypothesisText
) -> Finding:
    """Reject at level alpha exactly when `curve` leaves the corridor of that level."""
    draws = on.band.errors.suprema(search.reps, search.rng)
    limits = on.band.simultaneous(draws, 0.05, "two-sided")[0]
    departure = np.where(np.isnan(curve), 0.0, np.abs(on.band.departure(curve)))
    return Finding(words, on, departure, draws, limits)


def zero(estimand: CurveEstimand, search: SearchOptions) -> Finding:
    on = OnGrid.of(estimand, grid_of(estimand, search.region, search.grid))
    return leaves_band(on, 0.0, search, zero_words(estimand))


def constant(estimand: CurveEstimand, noun: str, search: SearchOptions) -> Finding:
    points = grid_of(estimand, search.region, search.grid)
    require_variation(int((~np.isnan(estimand.at(points)).any(axis=0)).sum()), noun)
    words = constant_words(estimand, noun)
    return leaves_band(OnGrid.of(Centred(estimand), points), 0.0, search, words)


def dominance(estimand: CurveEstimand, search: SearchOptions) -> list[Finding]:
    """The tests that the treated group dominates, and that the control group does."""
    both = zero(estimand, search)
    band, found = both.on.band, []
    above = band.departure()
    for group, violations in zip(GROUPS, (-above, above), strict=True):
        draws = one_sided_draws(
            band.errors, violations, estimand.design.nobs, search.reps, search.rng
        )
        words = dominance_words(estimand, group)
        found.append(Finding(words, both.on, violations, draws, both.shown))
    return found
