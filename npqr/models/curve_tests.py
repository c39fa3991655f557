"""Tests read from a target's error process: shape, no effect, constant effect, dominance."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..data import arguments
from ..inference.blocks import Block, Piece
from ..inference.robust import Law, one_sided_draws
from ..smoothing import bandwidth as rules
from ..smoothing.local import Smoother
from .bands import Evaluated, describe
from .outcome import TestResult, largest
from .target import Blocks, Target

SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
_LADDER = (0.6, 1.2, 2.4)
_VERDICTS = {
    (False, False): ("none", "no evidence that the distributions differ"),
    (False, True): (
        "treated",
        "evidence for treated: they are higher somewhere, and nowhere clearly lower",
    ),
    (True, False): (
        "control",
        "evidence for control: they are higher somewhere, and nowhere clearly lower",
    ),
    (True, True): ("crossing", "crossing: each group is clearly higher somewhere"),
}


def test_bandwidths(target: Target) -> list[Array]:
    """The user's bandwidths, or a ladder that owes nothing to the response.

    A bandwidth chosen from the data is small just when noise looks like structure,
    which would make a test reject too often.
    """
    if target.first.rule in ("given", "rule_of_thumb"):
        return [np.max([curve.h for curve in target.curves], axis=0)]
    smoother = Smoother(target.first.smoother.kernel, 2)
    base = np.max(
        [rules.reference(curve.sample, smoother) for curve in target.first.curves], axis=0
    )
    floor = rules.narrowest(target.first.curves[0].sample, smoother)
    return [np.maximum(step * base, floor) for step in _LADDER]


def test_shape(
    target: Target, shape: Any, term: Any, region: Any, grid: Any, reps: Any, rng: Any
) -> TestResult:
    order, sign = SHAPES[arguments.choice("shape", shape, SHAPES)]
    axis = arguments.term_number(term, target.design.names)
    reps, generator = arguments.replications(reps), arguments.generator(rng)
    ladder, kernel = test_bandwidths(target), target.first.smoother.kernel
    points = target.grid(region, grid, ladder[0] / kernel.relative_width, coarse=1.5)
    evaluated = Evaluated.on(target, points)
    # The top coefficient of a local fit averages that derivative, so it needs no bias correction.
    rungs = [
        target.blocks(evaluated.inside, axis, order, (Smoother(kernel, order), h)) for h in ladder
    ]
    blocks = [block for rung in rungs for block in rung.blocks]
    name = target.design.names[axis]
    if not any(block.identified.any() for block in blocks):
        raise ValueError(f"The windows hold too few distinct values of {name!r} to test {shape!r}.")
    violations = [[-sign * z for z in rung.departures()] for rung in rungs]
    draws = one_sided_draws(
        blocks, [v for rung in violations for v in rung], -sign, reps, generator
    )
    worst = np.max([rung.gather(v) for rung, v in zip(rungs, violations, strict=True)], axis=0)
    picture = describe(target, points, {"estimate": target.at(points)})
    statistic, where = largest(picture, evaluated.known, worst)
    return TestResult(
        statistic, f"the curve is {shape} in {name} throughout the region", "it is not, somewhere",
        "Shape test", draws, where, None, replace(picture, mark=where), evaluated.notes,
    )  # fmt: skip


def _prepare(
    target: Target, region: Any, grid: Any, reps: Any, rng: Any
) -> tuple[Evaluated, int, np.random.Generator]:
    reps, generator = arguments.replications(reps), arguments.generator(rng)
    return Evaluated.on(target, target.grid(region, grid)), reps, generator


def two_sided_test(
    evaluated: Evaluated, blocks: Blocks, curve: Array | float, reps: int, rng: np.random.Generator,
    null: str, alternative: str, method: str,
) -> TestResult:  # fmt: skip
    """Reject at level alpha exactly when `curve` leaves the corridor of that level."""
    law = Law.simulate(blocks.blocks, reps, rng)
    above = blocks.gather(blocks.departures(curve))
    centre = blocks.gather([block.centre for block in blocks.blocks])
    # A corridor always reaches from its centre to the estimate.
    held = (curve - centre) * (curve - evaluated.estimate) <= 0
    departure = np.where(held, 0.0, np.maximum(above / law.factors[0], -above / law.factors[1]))
    picture = evaluated.robust(blocks, law, 0.05, "two-sided")._picture
    statistic, where = largest(picture, evaluated.known, departure)
    return TestResult(
        statistic,
        null,
        alternative,
        method,
        law.two_sided,
        where,
        None,
        replace(picture, mark=where),
        evaluated.notes,
    )


def test_zero(target: Target, *options: Any) -> TestResult:
    evaluated, reps, rng = _prepare(target, *options)
    return two_sided_test(
        evaluated, target.blocks(evaluated.inside), 0.0, reps, rng,
        "the effect is zero at every point and level", "it is not, somewhere", "Test of no effect",
    )  # fmt: skip


def test_constant(target: Target, *options: Any) -> TestResult:
    evaluated, reps, rng = _prepare(target, *options)
    count = len(evaluated.inside.x)
    if count < 2:
        raise ValueError(
            "test_constant needs an effect that could vary: a covariate, and two grid points "
            "or more."
        )
    by_level: dict[int, list[Piece]] = {}
    for level, rows, pieces in target.pieces(evaluated.inside):

        def centred(values: Array, rows: Array = rows) -> Array:
            out = np.zeros((count, *values.shape[1:]))
            out[rows] = values
            return out - values.sum(axis=0) / count

        by_level.setdefault(level, []).extend(piece.map(centred) for piece in pieces)
    blocks = Blocks(
        [Block(pieces, target.dependence) for pieces in by_level.values()],
        [(level, np.arange(count)) for level in by_level], evaluated.estimate.shape,
    )  # fmt: skip
    estimate = evaluated.estimate - evaluated.estimate.mean(axis=1, keepdims=True)
    result = two_sided_test(
        replace(evaluated, estimate=estimate), blocks, 0.0, reps, rng,
        "at each level, the effect is the same at every point", "it varies with the covariates",
        "Test of a constant effect",
    )  # fmt: skip
    assert result._picture is not None
    return replace(result, _picture=replace(result._picture, quantity="effect less its average"))


def test_dominance(target: Target, dominant: Any, *options: Any) -> TestResult:
    sides = ("treated", "control")
    asked = sides.index(arguments.choice("dominant", dominant, sides))
    evaluated, reps, rng = _prepare(target, *options)
    blocks = target.blocks(evaluated.inside)
    picture = evaluated.robust(
        blocks, Law.simulate(blocks.blocks, reps, rng), 0.05, "two-sided"
    )._picture
    tests = []
    for group, sign in zip(sides, (-1, 1), strict=True):
        violations = [sign * z for z in blocks.departures()]
        draws = one_sided_draws(blocks.blocks, violations, sign, reps, rng)
        statistic, where = largest(picture, evaluated.known, blocks.gather(violations))
        tests.append(
            TestResult(
                statistic,
                f"the {group} group is at least as high at every point and level",
                "it is lower somewhere",
                "Test of dominance",
                draws,
                where,
                None,
                replace(picture, mark=where),
            )
        )
    verdict, words = _VERDICTS[tests[0].pvalue <= 0.05, tests[1].pvalue <= 0.05]
    both = pd.DataFrame({
        "null": [f"{group} dominates" for group in sides],
        "statistic": [test.statistic for test in tests], "p-value": [test.pvalue for test in tests],
    })  # fmt: skip
    notes = [
        f"Verdict at 5%: {words}.",
        "Not rejecting a null is no proof of it.",
        *evaluated.notes,
    ]
    return replace(tests[asked], verdict=verdict, _notes=notes, _tables=[("Both directions", both)])
