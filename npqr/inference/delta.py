"""The delta method: a smooth function of estimates errs by its gradient times their errors."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._types import Array
from .influence import Influence, total

Formula = Callable[..., Array]  # takes an array per argument, and acts element by element

_STEP = 1e-4  # relative; large enough that differences of differences keep their digits
_LEAST_CHANGE = 1e-7  # of a formula's value; a smaller difference has too few digits
_MOST_BEND = 1e-2  # second over first difference; the slope errs by about its square
_NARROWER = 30.0
_MOST_NARROWINGS = 5


def linear_weights(formula: Formula, count: int) -> Array | None:
    """The weights of a formula that is a weighted sum of its arguments; None for any other."""
    probes = np.random.default_rng(0).standard_normal((count, 12)) * np.logspace(-3, 8, 12)
    with np.errstate(all="ignore"):
        weights = np.asarray(formula(*np.eye(count)), float)
        error = np.abs(formula(*probes) - weights @ probes)
    return weights if (error <= 1e-12 * np.abs(probes).sum(axis=0)).all() else None


def gradient(formula: Formula, values: Sequence[Array]) -> list[Array]:
    """The partial derivatives, by central differences: ``(f(v + s) - f(v - s)) / (2 s)``."""

    def moved(k: int, step: Array) -> Array:
        return formula(*values[:k], values[k] + step, *values[k + 1 :])

    centre = formula(*values)
    largest = np.max(np.abs(values), axis=0)
    return [_slope(partial(moved, k), centre, v, largest) for k, v in enumerate(values)]


def _slope(moved: Callable[[Array], Array], centre: Array, value: Array, largest: Array) -> Array:
    """One partial derivative, with a step in proportion to the value wherever that serves.

    It is too short for a value that is zero but for rounding. It is too long for a formula of
    the differences between values that lie far from zero.
    """
    step = _STEP * np.where(value != 0, np.abs(value), np.where(largest > 0, largest, 1.0))
    above, below = moved(step), moved(-step)
    least = _LEAST_CHANGE * np.abs(centre)
    lost = np.abs(above - centre) + np.abs(below - centre) < least
    if lost.any():
        step = np.where(lost, _STEP * np.maximum(largest, 1.0), step)
        above, below = moved(step), moved(-step)
    for _ in range(_MOST_NARROWINGS):
        bend = np.abs(above + below - 2 * centre)
        straight = bend <= _MOST_BEND * np.abs(above - below) + least
        bent = ~straight & np.isfinite(centre)
        if not bent.any():
            break
        step = np.where(bent, step / _NARROWER, step)
        above, below = moved(step), moved(-step)
    return (above - below) / (2 * step)


def chain_rule(formula: Formula, count: int, order: int) -> Formula:
    """The derivative of ``formula(m_1(x), ..., m_count(x))`` in x, of this order.

    Its arguments are the m_k, then their first derivatives, and so on up to `order`.
    """
    if order == 0:
        return formula
    lower = chain_rule(formula, count, order - 1)

    def derivative(*values: Array) -> Array:
        slopes = gradient(lower, values[:-count])
        return np.sum([s * speed for s, speed in zip(slopes, values[count:], strict=True)], axis=0)

    return derivative


def delta_method(formula: Formula, parts: Sequence[Influence]) -> Influence:
    """The influence of ``f(theta_1, ..., theta_K)``, which is ``sum_k df/dtheta_k psi_k``.

    Where the formula or its gradient is not finite, the estimate has no error, which
    `SamplingDistribution` reads as not identified.
    """
    values = [part.estimate for part in parts]
    with np.errstate(all="ignore"):
        estimate = formula(*values)
        slopes = np.array(gradient(formula, values))
    slopes[:, ~np.isfinite(slopes).all(axis=0) | ~np.isfinite(estimate)] = 0.0
    scaled = [slope * part for slope, part in zip(slopes, parts, strict=True)]
    return total(scaled).centred_at(estimate)
