"""A linear quantile model with one endogenous regressor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import ndtri

from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from ..core.losses import Loss, Mean
from ..data.instruments import instrument_columns
from ..inference.dependence import Dependence
from ..inference.errors import student_from_normal
from ..inference.estimand import Numbers, resolution_of
from ..inference.influence import Influence
from ..inference.terms import InfluenceTerm, Steps, explicit
from .engine import LinearProblem, LinearSolution
from .estimand import LinearEstimand
from .inverse import Inversion, Profile
from .mass_points import across_mass_points
from .recentred import row_weights


@dataclass(frozen=True, eq=False)
class IVEstimand(LinearEstimand):
    """The structural quantile function ``a d + x' b`` (Chernozhukov and Hansen, 2006).

    Given a, the other coefficients err as a quantile regression's do. The error of a follows its
    inverted test, and moves the others along ``db / da``. So all limits allow for weak instruments.
    """

    treatment: int = 0  # its column
    asymmetric = True

    @cached_property
    def _exogenous(self) -> LinearProblem:
        return replace(self.problem, columns=np.delete(self.table.linear, self.treatment, axis=1))

    @property
    def _d(self) -> Array:
        return self.table.linear[:, self.treatment]

    @cached_property
    def plain(self) -> LinearEstimand:
        """The fit that takes the treatment to be exogenous."""
        levels = self.losses, self.many
        return LinearEstimand.fit(self.formula, self.table, [], *levels, self.serial, False)

    @cached_property
    def dependence(self) -> Dependence:
        return self.plain.dependence

    @cached_property
    def _instruments(self) -> tuple[Array, list[str]]:
        return instrument_columns(self.table)

    @cached_property
    def first_stage(self) -> Numbers:
        """The instruments' coefficients in least squares of the treatment."""
        z, names = self._instruments
        problem = replace(self.problem, columns=np.column_stack([self._exogenous.columns, z]))
        solution = problem.solve(self._d, Mean(0.5))
        own = np.arange(len(solution.params))[-len(names) :]
        found = Influence.of(solution.params, solution.errors()).take(own)
        losses: list[Loss] = [Mean(0.5)]
        what = losses, False, self.terms[self.treatment], names, self.dependence
        return Numbers(found, found.estimate, *what, resolution_of(self._d, z.std(axis=0)))

    @cached_property
    def _inversions(self) -> list[Inversion]:
        """The instruments are taken less their fit on the covariates, and of one size."""
        z = self._instruments[0].T
        left = np.column_stack([self._exogenous.solve(own, Mean(0.5)).residuals for own in z])
        sizes = left.std(axis=0)
        rows = self.table.y, self._d, self._exogenous.columns, left / sizes
        fitted, w = self.first_stage.params * sizes, self.table.w
        if np.abs(fitted).max() < 1e-9 * self._d.std():
            raise ValueError(
                "There is no first stage: given the covariates, the instrument explains nothing "
                "of the treatment."
            )
        return [Inversion(*rows, fitted, w, loss.q, self.dependence) for loss in self.losses]

    @cached_property
    def profiles(self) -> list[Profile]:
        pairs = zip(self._inversions, self.plain.beta[:, self.treatment], strict=True)
        jobs = [partial(inversion.profile, plain) for inversion, plain in pairs]
        return side_by_side(jobs, 200.0 * self.table.linear.size * len(jobs))

    def solved(self) -> Self:
        """With its coefficients."""
        effects, y = [profile.estimate for profile in self.profiles], self.table.y
        beta = [
            np.insert(self._exogenous.solve(y - a * self._d, loss).params, self.treatment, a)
            for a, loss in zip(effects, self.losses, strict=True)
        ]
        fit = replace(self, beta=np.array(beta), effects=np.zeros((len(beta), 0)))
        kept = "problem", "plain", "first_stage", "_inversions", "profiles"
        vars(fit).update({name: getattr(self, name) for name in kept})
        return fit

    def level(self, k: int) -> Self:
        fit = super().level(k)
        vars(fit).update(plain=self.plain.level(k), profiles=[self.profiles[k]])
        return fit

    @cached_property
    def _parts(self) -> list[tuple[InfluenceTerm, InfluenceTerm, Array]]:
        """At each level: the errors were a known, the standardised score, and ``db / da``."""
        found, placed = [], np.delete(np.eye(len(self.terms)), self.treatment, axis=1)
        for beta, inversion, profile, loss in zip(
            self.beta, self._inversions, self.profiles, self.losses, strict=True
        ):
            a, others = beta[self.treatment], beta @ placed
            rest = self.table.y - a * self._d
            solution = LinearSolution(self._exogenous, loss, rest, others, np.zeros(0))
            given = solution.errors()
            direction = -placed @ (row_weights(given).T @ (solution.scores.curvature * self._d))
            direction[self.treatment] = 1.0
            given = across_mass_points(given, solution, self.dependence).mapped(placed.__matmul__)
            parts = inversion.influence(a, others)[0] @ inversion.fitted
            score = InfluenceTerm(explicit(parts[:, None], reach=profile.reach[:, None]), np.eye(1))
            size = np.sqrt(max(self.dependence.variance(score).value.item(), 1e-300))
            found.append((given, score.scaled(1 / size), direction))
        return found

    def errors(self, level: int, matrix: Array) -> list[InfluenceTerm]:
        (given, score, direction), profile = self._parts[level], self.profiles[level]
        slope = np.ptp(profile.moved(np.zeros(2), np.array([-1.0, 1.0]))) / 2 or 1e-300
        factors, zeros = matrix @ direction, np.zeros(len(matrix))
        steps = Steps(profile, zeros, zeros + slope, factors)
        of_effect = InfluenceTerm(
            score.source, np.outer(factors * slope, score.loading), steps=steps
        )
        return [given.mapped(matrix.__matmul__), of_effect]

    def accepted(self, level: int, alpha: float) -> Array:
        """The stretches of effects that the test does not reject."""
        place = self.places(level)[self.treatment]
        freedom = self.coefficient_errors.degrees_of_freedom[place]
        return self.profiles[level].pieces(float(student_from_normal(-ndtri(alpha / 2), freedom)))

    def less_plain(self) -> Numbers:
        """The treatment's coefficient at each level, less that of the plain fit."""
        places = self.treatment + len(self.terms) * np.arange(len(self.losses))
        found = self.coefficients.take(places) - self.plain.coefficients.take(places)
        what = self.losses, self.many, self.quantity, [self.terms[self.treatment]]
        rounding = self.resolution[[self.treatment]]
        return Numbers(found, found.estimate, *what, self.dependence, rounding)
