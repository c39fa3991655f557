"""Smooth functions of estimands. A subclass gives its `formula`, and all else follows."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from itertools import chain, product
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.losses import Loss
from ..data.design import Points
from ..inference.bands import rounded
from ..inference.delta import Formula, chain_rule, delta_method, gradient, linear_weights
from ..inference.dependence import Dependence
from ..inference.estimand import Estimand
from ..inference.influence import Influence, total
from ..inference.request import LEVEL, EvaluationRequest
from ..linear.functional import LinearFunctional
from ..local.level import LevelFit
from .curves import CurveEstimand


class Part(NamedTuple):
    """An argument of a formula: an estimand, at the level with this number."""

    estimand: Any
    level: int


def _require_level(part: Part) -> None:
    levels = part.estimand.levels
    if not isinstance(part.level, Integral) or not 0 <= part.level < len(levels):
        raise ValueError(
            f"A Part's level is a place among the fitted levels {levels}, from 0 to "
            f"{len(levels) - 1}; {part.level!r} is not one."
        )


class Function(Estimand):
    """A smooth function of estimands that rest on the same rows, term by term.

    Parameters
    ----------
    parts
        For each of its own levels, the arguments of `formula`.
    many
        Whether results should have a column for each of those levels.
    """

    def __init__(self, parts: Sequence[Sequence[Part]], many: bool = False) -> None:
        self.parts = [list(arguments) for arguments in parts]
        self.many = many
        for part in chain(*self.parts):
            _require_level(part)
        self.estimands = list(dict.fromkeys(part.estimand for part in chain(*self.parts)))
        self.base = self.estimands[0]
        self._require_alike()
        self.asymmetric = any(estimand.asymmetric for estimand in self.estimands)
        self.weights = linear_weights(self.formula, len(self.parts[0]))

    @abstractmethod
    def formula(self, *values: Array) -> Array:
        """The estimand, from its parts' values. It acts on arrays element by element."""

    def _extent(self, estimand: Any) -> tuple[int, list[str]]:
        """A part's number of rows, and the names that the formula's arguments must share."""
        return estimand.dependence.n, estimand.terms

    def _require_alike(self) -> None:
        """Errors are matched row by row, so other parts would give wrong ones in silence."""
        for other in self.estimands[1:]:
            first, second = self._extent(self.base), self._extent(other)
            if first != second:
                raise ValueError(
                    "The parts must rest on the same rows and terms, but one has "
                    "{} rows and {}, and another {} rows and {}.".format(*first, *second)
                )

    @property
    def losses(self) -> list[Loss]:
        return [last.estimand.losses[last.level] for *_, last in self.parts]

    @property
    def level_names(self) -> list[str]:
        """Every level that enters, so that a function of two does not pass for one of them."""
        words = [[e.level_names[k] for e, k in arguments] for arguments in self.parts]
        return [" and ".join(dict.fromkeys(names)) for names in words]

    @property
    def dependence(self) -> Dependence:
        return self.base.dependence

    @property
    def terms(self) -> list[str]:
        return self.base.terms

    @property
    def resolution(self) -> Array:
        """A formula that is not linear has units of its own, in which nothing is rounded."""
        return self.base.resolution * (self.weights is not None)

    @property
    def denominator(self) -> Influence | None:
        """A function of ratios is as doubtful as they are."""
        given = [e.denominator for e in self.estimands if e.denominator is not None]
        if any(other is not given[0] for other in given):
            raise ValueError(
                "The parts have different first stages, and limits can follow but one."
            )
        return given[0] if given else None

    def _combined(self, parts: list[Influence]) -> Influence:
        if self.weights is None:
            return delta_method(self.formula, parts)
        return total([weight * part for weight, part in zip(self.weights, parts, strict=True)])

    @cached_property
    def coefficients(self) -> Influence:
        def level(parts: list[Part]) -> Influence:
            return self._combined([e.coefficients.take(e.places(k)) for e, k in parts])

        return Influence.stack(list(map(level, self.parts)))

    @property
    def params(self) -> Array:
        with np.errstate(all="ignore"):
            levels = [self.formula(*(e.params[e.places(k)] for e, k in p)) for p in self.parts]
        return np.concatenate(levels)


class CurveFunction(Function, CurveEstimand):
    """A smooth function of curves, point by point.

    Its slopes follow by the chain rule, and its errors by the delta method. Only a linear one has
    coefficients for the controls.
    """

    def __init__(self, parts: Sequence[Sequence[Part]], many: bool = False) -> None:
        super().__init__(parts, many)
        self.design = self.base.design
        self.linear_in_controls = self.weights is not None and self.base.linear_in_controls
        self.additive = self.base.additive and self.linear_in_controls

    def _extent(self, estimand: Any) -> tuple[int, list[str]]:
        return estimand.design.n, estimand.design.names

    @property
    def surfaces(self) -> list[LevelFit]:
        return [surface for estimand in self.estimands for surface in estimand.surfaces]

    @cached_property
    def dependence(self) -> Dependence:
        return self.base.dependence if self.base.additive else self.dependence_of_surfaces()

    @property
    def terms(self) -> list[str]:
        return self.base.terms if self.linear_in_controls else []

    def level(self, k: int) -> Self:
        one = copy(self)
        for cached in ("coefficients", "coefficient_errors"):
            vars(one).pop(cached, None)
        one.parts, one.many = [self.parts[k]], False
        return one

    def supports(self, points: Points) -> Array:
        return np.all([estimand.supports(points) for estimand in self.estimands], axis=0)

    def beyond(self, points: Points) -> Array:
        return np.any([estimand.beyond(points) for estimand in self.estimands], axis=0)

    def thin(self, points: Points) -> Array:
        return np.any([estimand.thin(points) for estimand in self.estimands], axis=0)

    def _expanded(self, derivative: EvaluationRequest) -> tuple[Formula, list[EvaluationRequest]]:
        """The formula for a derivative, and those of the parts that it takes, in turn."""
        if self.weights is not None:
            return self.formula, [derivative]
        lower = [EvaluationRequest(averaged=derivative.averaged), derivative._replace(order=1)]
        formula = chain_rule(self.formula, len(self.parts[0]), derivative.order)
        return formula, [*lower[: derivative.order], derivative]

    def _arguments(
        self, points: Points, needed: list[EvaluationRequest], exact: bool = False
    ) -> Callable[[int], list[Array]]:
        """What gives the parts' estimates at a level, for each derivative in turn."""
        found = [{e: e.at(points, d, exact) for e in self.estimands} for d in needed]
        return lambda level: [values[e][k] for values in found for e, k in self.parts[level]]

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        formula, needed = self._expanded(derivative)
        arguments = self._arguments(points, needed, exact)
        with np.errstate(all="ignore"):
            values = np.array([formula(*arguments(level)) for level in range(len(self.parts))])
        values[np.isinf(values)] = np.nan
        return values if derivative.order else rounded(values, self.value_resolution)

    def influence(
        self, level: int, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> Influence:
        formula, needed = self._expanded(derivative)
        parts = [e.influence(k, points, d) for d in needed for e, k in self.parts[level]]
        return delta_method(formula, parts) if self.weights is None else self._combined(parts)

    def mean(self, level: int, mixture: LinearFunctional) -> Influence:
        """Each row's error is the gradient there times the parts' errors.

        So the mean errs as the parts' means do, with the rows' weights times that gradient. The
        same means of the parts' estimated biases correct it, in one step.
        """
        if self.weights is not None:
            return self._combined([e.mean(k, mixture) for e, k in self.parts[level]])
        formula, needed = self._expanded(mixture.derivative)
        arguments = np.array([self._arguments(side, needed)(level) for side in mixture.sides])
        with np.errstate(all="ignore"):
            values = np.array([formula(*side) for side in arguments])
            slopes = np.array([gradient(formula, list(side)) for side in arguments])
        known = np.isfinite(slopes).all(axis=(0, 1))
        mixture = mixture.known(known)
        estimate = np.sum(mixture.weights * values, where=known)
        means = []
        for j, (derivative, part) in enumerate(product(needed, self.parts[level])):
            weighted = mixture.times(np.where(known, slopes[:, j], 0.0), derivative)
            corrected = part.estimand.mean(part.level, weighted)
            plain = np.sum(weighted.weights * arguments[:, j], where=known)
            estimate += corrected.estimate[0] - plain
            means.append(corrected)
        return total(means).centred_at(np.array([estimate]))
