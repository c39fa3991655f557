"""The linear part of a fit: its controls and fixed effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..core.losses import Loss
from ..data.clusters import ways_of
from ..data.contrasts import identified
from ..data.design import Design, Points
from ..inference.influence import Influence
from ..inference.request import LEVEL, EvaluationRequest
from ..inference.terms import InfluenceTerm, Totals, explicit, sampled_mean
from .absorbed import Within
from .engine import LinearProblem
from .functional import LinearFunctional

_EFFECTS_AT_ONCE = 500


class LinearErrors(NamedTuple):
    """Those of the controls' coefficients, and of any effects."""

    dense: InfluenceTerm
    within: Within | None


@dataclass(frozen=True, eq=False)
class Controls:
    """Both are zero at the rows' average."""

    design: Design
    beta: Array
    effects: Array  # set after set

    @classmethod
    def zero(cls, design: Design) -> Controls:
        """Enough to name and place the coefficients."""
        return cls(design, np.zeros(design.z.shape[1]), np.zeros(0))

    def _own(self, k: int) -> Array:
        return self.effects[slice(*self.design.dummies.starts[k : k + 2])]

    def any(self) -> bool:
        return bool(self.beta.any() or self.effects.any())

    def at_rows(self) -> Array:
        found = self.design.z @ self.beta
        return found + self.design.dummies.matrix @ self.effects if self.design.effects else found

    def effects_at(self, points: Points) -> Array:
        """NaN where the rows do not determine their sum."""
        found = [np.append(self._own(k), np.nan)[level] for k, level in points.levels.items()]
        return np.sum([np.where(identified(self.design, points), 0.0, np.nan), *found], axis=0)

    def at(self, points: Points, derivative: EvaluationRequest = LEVEL) -> Array:
        z = self.design.controls_at(points, derivative.axis, derivative.order)
        unseen = np.any([level < 0 for level in points.levels.values()], axis=0)
        flat = np.where(unseen, np.nan, np.zeros(len(points.x)))
        effects = flat if derivative.order else self.effects_at(points)
        return effects if z is None else effects + z @ self.beta

    def sampling(self, points: Points) -> Influence:
        """What the points leave out is wanted at its mean in the population, not the sample."""
        design, count = self.design, len(points.x)
        averaged = points.z is None or points.averaged
        values = design.z @ (self.beta * (False if averaged is None else averaged))
        for k, effects in enumerate(design.effects):
            values = values + (0.0 if k in points.levels else self._own(k)[effects.level])
        terms = []
        if values.any():
            terms.append(InfluenceTerm(sampled_mean(values, design.w), np.ones((count, 1))))
            if design.control_means is not None:
                terms.append(inside_bins(design, np.tile(self.beta * averaged, (count, 1))))
        if points.multipliers is not None:
            parts = design.absent_parts(points.absent)
            source = explicit((parts.values - parts.means) * (design.w / design.w.sum())[:, None])
            terms.append(InfluenceTerm(source, points.multipliers * self.beta[parts.columns]))
        return Influence.of(np.zeros(count), *terms)

    def _reported(self) -> list[int]:
        return [k for k, effects in enumerate(self.design.effects) if effects.place is not None]

    def _merged(self, dense: Array, of_set: Callable[[int], Array]) -> Array:
        """Values for the dense controls and for the categorical ones, in patsy's order."""
        for k in reversed(self._reported()):
            before, after = np.split(dense, [self.design.effects[k].place or 0])
            dense = np.concatenate([before, of_set(k), after])
        return dense

    @property
    def names(self) -> list[str]:
        dense, sets = np.array(self.design.control_names, object), self.design.effects
        return list(self._merged(dense, lambda k: np.array(sets[k].param_names, object)))

    @property
    def params(self) -> Array:
        return self._merged(self.beta, lambda k: self._own(k)[1:] - self._own(k)[0])

    @property
    def dense_places(self) -> Array:
        """Where `beta` stands in `params`."""
        sets = self.design.effects
        dense = self._merged(np.ones(len(self.beta)), lambda k: np.zeros(len(sets[k].shares) - 1))
        return np.flatnonzero(dense)

    def coefficients(self, errors: LinearErrors) -> Influence:
        """That of `params`."""
        parts = [Influence.of(self.beta, errors.dense)] if len(self.beta) else []
        places, count = {}, len(self.beta)
        for k in self._reported():
            assert errors.within is not None
            later = np.arange(1, len(self._own(k)))
            for piece in np.array_split(later, -(-len(later) // _EFFECTS_AT_ONCE)):
                parts.append(errors.within.of_differences({k: piece}, {k: 0 * piece}))
            places[k] = count - 1 + later
            count += len(later)
        order = self._merged(np.arange(len(self.beta)), places.__getitem__)
        return Influence.stack(parts).take(order).centred_at(self.params)

    def mean(self, mixture: LinearFunctional, errors: LinearErrors) -> Influence:
        """The linear part of a mixture."""
        z = mixture.controls(self.design)[None]
        found = Influence.of(z @ self.beta, errors.dense.mapped(z.__matmul__))
        if mixture.mass:
            found += mixture.mass * self.sampling(mixture.sides[0].take(np.zeros(1, int)))
        combination = mixture.effects(self.design)[None]
        if errors.within is not None and combination.any():
            found += errors.within.of_contrasts(combination).centred_at(combination @ self.effects)
        return found


def inside_bins(design: Design, loading: Array) -> InfluenceTerm:
    """The error of the controls' means that bins hide, since each has only its own mean."""
    return InfluenceTerm(
        design.memo.setdefault("control means", Totals.of(design.control_means)), loading
    )


def fitted_share(design: Design, corrected: bool = False) -> float:
    """Coefficients and effects per row. Effects that are `corrected` draw no row onto the fit."""
    effects = design.dummies.leverage(design.w).mean() if design.effects and not corrected else 0.0
    return float(effects + design.z.shape[1] / design.nobs)


def leverage_correction(design: Design, loss: Loss) -> Array:
    """The factors that undo the shrinking of each row's score by the design's effects."""
    return design.dummies.leverage_correction(design.w, ways_of(design.groups), loss)


def problem_of(design: Design, columns: Any, full_rank: bool = True) -> LinearProblem:
    """A fit on these columns, with the design's weights, effects and clusters."""
    dummies = design.dummies if design.effects else None
    return LinearProblem(columns, design.w, dummies, ways_of(design.groups), full_rank)
