"""When a fit or a corridor should come with a warning."""

from collections.abc import Collection

import numpy as np

from .._types import Array
from .._warnings import MassPointWarning, NpqrWarning, SmallSampleWarning, SupportWarning
from ..core.losses import Loss
from ..core.sample import has_ties, heavy_values, spread
from ..data.clusters import ways_of
from ..data.design import Design, Points
from ..inference.request import LEVEL, EvaluationRequest
from ..inference.serial import Serial
from ..linear.controls import fitted_share
from .curves import CurveEstimand
from .fit import Fit

_MANY_CLUSTERS = 30
_FEWEST_FREEDOM, _LOPSIDED = 4, 0.1  # and one cluster's share of the rows
FEWEST_PER_EFFECT = 4  # rows beyond the level
FEWEST_BEYOND = 3  # rows beyond the level
WEAK = 10  # a first stage's F statistic (Staiger and Stock, 1997)
FEWEST_ROWS = {1: 50, 2: 100, 3: 400, 4: 1000}
LINEAR_LIMIT = (
    "{} cannot follow that, so the fit and its intervals are approximate. Use a quantile away "
    "from the mass point, or LocalQuantReg with every covariate in the formula."
)
_ROWS_SCREENED = 2000
_ATOM_SHARE = 0.15  # of a tenth of the rows, among those with like fitted values
_MATTERS = 0.2  # of the response's spread, for that of the controls' part
_LONGEST_TAIL = 1.6  # a power of 2 or less means an infinite variance


def weak_first_stage(f: float) -> list[NpqrWarning]:
    now = "even the 95% intervals are" if f < 1.96**2 else "a corridor may be"
    message = (
        f"The first stage is weak: its F statistic is {f:.3g}. Intervals, p-values and corridors "
        f"allow for that, but the estimates and standard errors cannot be trusted. A set is "
        f"unbounded if its critical value exceeds {f**0.5:.3g}, so {now} unbounded."
    )
    return [SmallSampleWarning(message)] * (f < WEAK)


def lopsided_clusters(estimand: CurveEstimand, degrees_of_freedom: Array) -> list[NpqrWarning]:
    """Among many clusters, the shocks of one or two large ones can still make up the variance."""
    groups, freedom = estimand.design.groups, np.median(degrees_of_freedom)
    if groups is None or freedom >= _FEWEST_FREEDOM:
        return []
    if min(way.max() + 1 for way in ways_of(groups)) < _MANY_CLUSTERS:
        return []
    largest = max(np.bincount(way).max() for way in ways_of(groups)) / estimand.design.n
    message = (
        f"A few clusters carry most of the variance (the largest has {largest:.0%} of the rows), "
        f"so limits rest on about {freedom:.2g} degrees of freedom and are very wide. Check that "
        "no label stands for 'other' or 'unknown', or fit the large clusters apart."
    )
    return [SmallSampleWarning(message)] * bool(largest > _LOPSIDED)


def plain_effects(design: Design, losses: list[Loss]) -> list[NpqrWarning]:
    """Effects that rest on few rows bias any fit but the mean's. These losses' are uncorrected."""
    losses = [loss for loss in losses if not loss.is_linear]
    if not losses or not design.adjusted:
        return []
    loss, rows = min(losses, key=lambda loss: loss.tail), 1 / max(fitted_share(design), 1e-12)
    if rows * loss.tail >= FEWEST_PER_EFFECT - 1e-6 or not (
        design.effects or design.linear.categories
    ):
        return []
    message = (
        f"There are about {rows:.2g} rows per fixed effect or control, and the {loss.words} needs "
        f"{FEWEST_PER_EFFECT / loss.tail:.0f}: with fewer it is biased, and this fit is not "
        "corrected, so its intervals can cover less often than they claim. Fit the mean, or in "
        "place of the effects use each group's means of the covariates as controls."
    )
    return [SmallSampleWarning(message)]


def far_level(size: float, losses: list[Loss]) -> list[NpqrWarning]:
    loss = min(losses, key=lambda loss: loss.tail)
    if loss.tail == 0.5 or size * loss.tail >= FEWEST_BEYOND - 1e-9:
        return []
    message = (
        f"Only about {size * loss.tail:.3g} of {size:.0f} rows are expected beyond q={loss.q:g}, "
        "so the estimate is little more than the most extreme of them. The sample cannot say how "
        "far the tail goes."
    )
    return [SmallSampleWarning(message)]


def mass_points(
    estimand: CurveEstimand, limit: str, among: Collection[float] = ()
) -> list[NpqrWarning]:
    """For a curve of the response, if in places its quantile is a value that many rows share."""
    design, levels, values = estimand.design, list[str](), set[float]()
    if not estimand.losses[0].moves_in_steps or not len(heavy_values(design.y)):
        return []
    rows = np.arange(0, design.n, -(-design.n // _ROWS_SCREENED))
    for loss, fitted in zip(
        estimand.losses, estimand.at(design.own_points.take(rows)), strict=True
    ):
        order = rows[np.argsort(fitted, kind="stable")]
        for part in np.array_split(design.y[order], int(np.clip(len(rows) // 50, 1, 10))):
            own = np.quantile(part, loss.q, method="inverted_cdf")
            if np.sum(part == own) >= max(_ATOM_SHARE * len(part), 5) and (
                not among or own in among
            ):
                levels.append(f"{loss.q:g}")
                values.add(own)
    message = (
        f"The quantile at q={', '.join(dict.fromkeys(levels))} sits in places on a mass point of "
        f"the response ({', '.join(f'{v:g}' for v in sorted(values)[:3])}), where it is flat and "
        f"then jumps. {limit}"
    )
    return [MassPointWarning(message)] * bool(values)


def _fits(estimand: CurveEstimand) -> list[Fit]:
    """Each group's fit, on its own rows."""
    settings = dict.fromkeys(surface.setting for surface in estimand.surfaces)
    return [
        Fit(setting.design, [s for s in estimand.surfaces if s.setting is setting], True)
        for setting in settings
    ]


def on_steps(estimand: CurveEstimand, limit: str) -> list[NpqrWarning]:
    return [note for fit in _fits(estimand) for note in mass_points(fit, limit)]


def controls_at_bound(fit: Fit) -> list[NpqrWarning]:
    """Controls that matter cannot shift a quantile alike on a floor or a top code and off it."""
    y, surfaces = fit.design.y, fit.surfaces
    moves = [surface.controls.at_rows() for surface in surfaces if surface.controls.any()]
    if not moves or max(map(np.std, moves)) < _MATTERS * spread(y):
        return []
    limit = (
        "The controls cannot move it there as they do elsewhere, which the model assumes. Use a "
        "quantile away from the mass point, or put every covariate in the formula."
    )
    return mass_points(fit, limit, (y.min(), y.max()))


def long_tailed(y: Array, errors: Array, loss: Loss) -> list[NpqrWarning]:
    """By Hill's estimate of the power at which the tail of the errors falls.

    Each value of the response counts once: a rare outcome of one size is no tail.
    """
    count = int(1.5 * len(errors) ** 0.5)
    if loss.bounded_score or count < 20:
        return []
    sizes = np.abs(errors - np.median(errors))
    if has_ties(y):
        order = np.argsort(-sizes)
        sizes = sizes[order[np.unique(y[order], return_index=True)[1]]]
    if len(sizes) <= count:
        return []
    top = np.partition(sizes, -count - 1)[-count - 1 :]
    long = top[0] > 0 and _LONGEST_TAIL * np.mean(np.log(top[1:] / top[0])) > 1
    message = (
        f"The response has so long a tail that a few rare values set its {loss.name}, and a "
        "sample that lacks them cannot allow for them: intervals may fall short. Fit a quantile, "
        "or a logarithm of the response."
    )
    return [SmallSampleWarning(message)] * bool(long)


def long_tail(estimand: CurveEstimand) -> list[NpqrWarning]:
    if estimand.tail_shares:  # its made response is skewed by design
        return []
    cells = estimand.pointwise_cells
    smooth = (cell for cell in cells if not cell.curve.loss.bounded_score)
    found = (long_tailed(c.curve.sample.y, c.noise.scores, c.curve.loss) for c in smooth)
    return [note for notes in found for note in notes][:1]


def thin_windows(thin: Array) -> list[NpqrWarning]:
    message = (
        f"{thin.sum()} of {len(thin)} points have too few rows near them for this quantile or "
        "expectile, so the estimate there can be far off. Keep to where the data are, or use a "
        "larger bandwidth."
    )
    return [SupportWarning(message)] * bool(thin.any())


def held_level(beyond: Array) -> list[NpqrWarning]:
    message = (
        f"{beyond.sum()} of {len(beyond)} points lie beyond the data. The estimate there is the "
        "one at the data's edge, and has no interval."
    )
    return [SupportWarning(message)] * bool(beyond.any())


def of_panel(estimand: CurveEstimand) -> list[NpqrWarning]:
    designs = [surface.setting.design for surface in estimand.surfaces]
    shortest = max([estimand.design, *designs], key=fitted_share)
    return plain_effects(shortest, estimand.uncorrected)


def of_fit(estimand: CurveEstimand) -> list[NpqrWarning]:
    smallest = min(curve.sample.size for curve in estimand.curves)
    notes = far_level(smallest, estimand.losses) + of_panel(estimand)
    return notes + [note for fit in _fits(estimand) for note in controls_at_bound(fit)]


def of_inference(
    estimand: CurveEstimand, derivative: EvaluationRequest = LEVEL
) -> list[NpqrWarning]:
    smallest, d = min(curve.sample.size for curve in estimand.curves), estimand.curves[0].sample.d
    notes = long_tail(estimand)
    if smallest < FEWEST_ROWS[d] - 1e-6:
        message = (
            f"A curve in {d} variable{'s' * (d > 1)} rests on {smallest:.0f} effective rows; "
            f"with fewer than {FEWEST_ROWS[d]}, corridors and tests may not have their nominal "
            "coverage and size."
        )
        notes.append(SmallSampleWarning(message))
    if derivative.order:
        limit = "Its slope is that of a smoothed quantile; a mean or an expectile has a true one."
        notes += on_steps(estimand, limit)
    return notes


def unsupported(points: Points, values: Array) -> list[NpqrWarning]:
    """The points' own notes, and one for complete points at which `values` is NaN."""
    count = int((np.isnan(values).any(axis=0) & points.complete).sum())
    message = (
        f"{count} of {len(points.x)} points have no data, or too little, near them: the result "
        "there is NaN."
    )
    return points.notes + [SupportWarning(message)] * (count > 0)


def refuse_options(
    design: Design, serial: Serial | None, what: str, taken: Collection[str] = ()
) -> None:
    """Refuse, by name, the data features that `what` does not cover."""
    present = {
        "weights": design.weights is not None,
        "groups": design.groups is not None,
        "cov_type='HAC'": serial is not None,
        "absorb": any(effects.place is None for effects in design.effects),
        "controls": design.adjusted,
        "categorical terms": design.factors,
    }
    for name, found in present.items():
        if found and name not in taken:
            raise ValueError(f"{what} does not support {name}.")
