"""Tests of a parametric model from its residuals alone."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ..._warnings import MassPointWarning, announce
from ...core.losses import Quantile
from ...data.order import require_serial_order
from ...estimands import cautions
from ...formulas import arguments
from ...inference.dependence import Dependence
from ...inference.serial import Serial, TimeBlocks, dependence_of
from ...inference.supremum import in_batches
from ...linear.null_scores import NullScores
from ..finding import HypothesisText
from ..levels import coupled
from . import statistics
from .nulls import claim_of, covariate_matrix
from .tested import Tested

NAMES = {
    "mlp": "Maistre-Lavergne-Patilea test",
    "zheng": "Zheng's test",
    "he_zhu": "He-Zhu test",
    "csg": "Conde-Amboage projection test",
}
_MOST_ROWS = {"csg": statistics.MOST_CSG_ROWS, "he_zhu": statistics.MOST_HE_ZHU_ROWS}
_MOST_DRAWN = 300_000_000  # rows times draws held at once
_SINGLE_PRECISION_ROWS = 5_000


@dataclass(frozen=True)
class Options:
    method: str
    bootstrap: str
    smooth: str | None
    bandwidth: float | None
    reps: int  # 0 for the normal limit
    rng: np.random.Generator


def words_of(levels: list[Tested], options: Options) -> HypothesisText:
    names = dict.fromkeys(name for tested in levels for name in tested.covariates.columns)
    return HypothesisText(
        claim_of([tested.null for tested in levels]),
        f"some other function of {', '.join(names)}",
        f"{NAMES[options.method]}, "
        + (f"{options.bootstrap} bootstrap" if options.reps else "normal limit"),
    )


def run(
    levels: list[Tested], serial: Serial | None, options: Options
) -> list[tuple[Array, list[str]]]:
    """At each level, the statistic followed by its draws, and notes."""
    dependence = _dependence(levels, serial)
    losses = [tested.null.fit.loss for tested in levels]
    notes = announce(cautions.far_level(dependence.n, losses))
    pairs = zip(levels, coupled(options.rng, len(levels)), strict=True)
    found = (_one(tested, dependence, replace(options, rng=rng)) for tested, rng in pairs)
    return [(_with_own_signs(values, dependence), own + notes) for values, own in found]


def _with_own_signs(values: Array, dependence: Dependence) -> Array:
    """The draws, of which a share ``2**(1 - G)`` are at least the statistic, for G clusters.

    So many give all clusters one sign, which repeats the sample (Canay, Santos and Shaikh, 2021).
    Rounding and the scores' corrections would put them to either side of it.
    """
    statistic, draws = values[0], values[1:].copy()
    repeats = round(len(draws) * 2.0 ** (1 - dependence.count))
    largest = np.argsort(-draws)[:repeats]
    draws[largest] = np.maximum(draws[largest], statistic)
    return np.r_[statistic, draws]


def _one(tested: Tested, dependence: Dependence, options: Options) -> tuple[Array, list[str]]:
    null, method, reps = tested.null, options.method, options.reps
    scores = null.scores(dependence, tested.groups, options.bootstrap)
    _require_supported(method, options.bootstrap, scores, reps)
    z, names = covariate_matrix(tested.covariates)
    z = _standardised(z, centre=True)
    message = (
        f"The null's quantile at q={null.fit.loss.q:g} passes through a value that many rows "
        "share. They count on whichever side favours the null, so the test is conservative."
    )
    notes = announce([MassPointWarning(message)] * scores.tied)
    if method in ("mlp", "zheng"):
        values, note = _smoothing_test(z, names, scores, options)
        return values, [note, *notes]
    gradient, strict = _standardised(null.fit.design), True
    if method == "csg":
        # Few rows lie beyond a far level, so those on the fit join them, and outlying rows'
        # slopes must not outweigh the constant.
        gradient /= np.where(spans := np.ptp(gradient, axis=0), spans, 1.0)
        strict = null.fit.loss.q > 0.5
    drawn = in_batches(lambda g, k: scores.draw(g, k, strict).T, reps, options.rng, scores.work)
    statistic = statistics.he_zhu_statistic if method == "he_zhu" else statistics.csg_statistic
    both = np.column_stack([scores.own(z, strict), drawn])
    return statistic(z, gradient, both), notes


def _dependence(levels: list[Tested], serial: Serial | None) -> Dependence:
    tested, n = levels[0], len(levels[0].null.y)
    if not serial:
        return dependence_of(n, tested.groups)
    periods = np.arange(n) if tested.periods is None else tested.periods
    # Rows of one period share their multiplier, as in Driscoll and Kraay's (1998) errors.
    sums = [np.bincount(periods, t.null.fit.loss.score(t.null.residuals)) for t in levels]
    serial.require_within(len(sums[0]))
    if len(sums[0]) == n:
        require_serial_order(tested.covariates, tested.index)
    return TimeBlocks.of(periods, serial, sums.copy)


def _standardised(matrix: Array, centre: bool = False) -> Array:
    """Columns free of their units, and of their origins where a constant absorbs those."""
    flat = np.ptp(matrix, axis=0) == 0
    centred = matrix - matrix.mean(axis=0) * (centre or flat.any())
    return np.where(flat, 1.0, centred / np.where(flat, 1.0, matrix.std(axis=0, ddof=1)))


def _require_supported(method: str, bootstrap: str, scores: NullScores, reps: int) -> None:
    n, loss = len(scores.residuals), scores.fit.loss
    of_quantile = isinstance(loss, Quantile)  # some published tests are for quantiles alone
    if method in _MOST_ROWS:
        if n > _MOST_ROWS[method]:
            raise ValueError(
                f"method={method!r} is limited to {_MOST_ROWS[method]:,} rows, and there are "
                f"{n:,}; use method='mlp'."
            )
        if not of_quantile or bootstrap == "asymptotic":
            what = "bootstrap='asymptotic'" if of_quantile else f"the {loss.name} loss"
            raise ValueError(f"method={method!r} does not support {what}; use 'mlp' or 'zheng'.")
    if bootstrap != "wild" and scores.dummies is not None:
        raise ValueError(f"bootstrap={bootstrap!r} does not support absorb=; use 'wild'.")
    if bootstrap != "wild" and not scores.can_refit:
        raise ValueError(
            f"bootstrap={bootstrap!r} does not support weights, groups or cov_type='HAC'; "
            "use 'wild'."
        )
    if bootstrap in ("uniform", "residual") and not of_quantile:
        raise ValueError(
            f"bootstrap={bootstrap!r} is for quantiles, not the {loss.name} loss; use 'wild'."
        )
    if (n if method in _MOST_ROWS else min(n, statistics.MOST_APART)) * reps > _MOST_DRAWN:
        raise ValueError(
            f"{n:,} rows times {reps:,} draws is past the limit of {_MOST_DRAWN:,}. Use fewer "
            "reps, or test_fit on a local fit."
        )


def _smoothing_test(
    z: Array, names: list[str], scores: NullScores, options: Options
) -> tuple[Array, str]:
    (n, d), method, smooth, reps = z.shape, options.method, options.smooth, options.reps
    h = options.bandwidth or n ** (-1 / (5 if method == "mlp" else 4 + d))
    first = int(np.argmax([len(np.unique(column)) for column in z.T]))
    if smooth is not None:
        first = arguments.term_number(smooth, names, "smooth")
    widths = np.where((np.arange(d) == first) | (method == "zheng"), h, 1.0)
    scaled = np.roll(z / widths, -first, axis=1)
    members = statistics.cells_of(scaled)
    centres = members @ scaled / members.sum(axis=1)[:, None]
    kind = np.float32 if n > _SINGLE_PRECISION_ROWS else np.float64
    size = np.sqrt(scores.variances.mean()) or 1.0

    def sampler(generator: np.random.Generator, count: int) -> Array:
        return statistics.by_cell(members, scores.draw(generator, count).T / size).astype(kind)

    drawn = np.zeros((len(centres) + 1, 0))
    drawn = in_batches(sampler, reps, options.rng, scores.work) if reps else drawn
    own = np.column_stack([scores.own(z) / size, scores.variances / size**2])
    observed, variances = np.ascontiguousarray(statistics.by_cell(members, own).T)
    values = statistics.smoothing_statistic(centres, observed, drawn, variances)
    return (
        values,
        f"Smoothed {names[first] if method == 'mlp' else 'every covariate'} with a bandwidth of "
        f"{h:.3g} standard deviations.",
    )
