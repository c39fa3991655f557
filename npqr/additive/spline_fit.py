"""An additive model of penalised splines at one level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr, ndtri

from .. import _constants
from .._lazy import cached_property
from .._threads import run
from .._types import Array
from ..core.kernels import GAUSSIAN
from ..core.losses import Loss
from ..core.sample import heavy_values, spread
from ..data.design import Points
from ..estimands.curves import ResponseCurve
from ..formulas.smooths import Smooth
from ..inference.dependence import Dependence
from ..inference.errors import SamplingDistribution
from ..inference.influence import Influence, total
from ..inference.request import LEVEL, EvaluationRequest
from ..inference.serial import dependence_of, ranks
from ..inference.terms import InfluenceTerm
from ..linear.controls import Controls, LinearErrors
from ..linear.engine import LinearProblem, LinearSolution
from ..linear.functional import LinearFunctional
from ..linear.powell import linear_scores
from ..linear.sandwich import Scores
from ..linear.short_panel import is_short
from ..local.influence import LocalInfluence
from ..local.level import SPLINES, LevelFit, SmoothingProblem
from .basis import Basis, rows_of
from .component import part_of
from .location_scale import LevelStart, LocationScale
from .refit import CONTROLS, Directions
from .terms import Terms, written


@dataclass(eq=False)
class SplineFit(ResponseCurve):
    """``constant + sum_j f_j(x) + beta' z + effects``, with the errors of `refit`."""

    smoothing: SmoothingProblem
    directions: Directions
    loss: Loss
    theta: Array
    effects: Array
    optimism: Array  # how far each row has drawn the splines towards itself
    freedom: Array  # each piece's
    is_corrected: bool  # for a short panel
    smooths: list[Smooth]  # the terms as they were written
    _refits: dict[str, tuple[Array, InfluenceTerm]] = field(default_factory=dict, repr=False)
    many = False
    additive = True
    method = SPLINES

    def __post_init__(self) -> None:
        self.design = self.smoothing.design

    @classmethod
    def fit(
        cls, setting: SmoothingProblem, terms: Terms, losses: Sequence[Loss], search: bool
    ) -> list[SplineFit]:
        design, tasks = setting.design, [(loss,) for loss in losses]
        shared = LocationScale(design, terms.basis, losses[0], terms.search() if search else None)
        starts = run(shared.level, tasks, 1e3 * design.n * len(tasks), "levels")
        freedom = np.max([start.freedom for start in starts], axis=0)
        chosen = len(shared.basis.pieces) - len(terms.basis.pieces)
        directions = Directions(design, shared.basis, losses[0], freedom, shared.scale, chosen)
        vars(directions)["columns"] = shared.columns
        finish = partial(cls._finished, setting, terms, directions, directions.problem(CONTROLS))
        return list(map(finish, losses, starts))

    @classmethod
    def _finished(
        cls,
        setting: SmoothingProblem,
        terms: Terms,
        directions: Directions,
        controls: LinearProblem,
        loss: Loss,
        start: LevelStart,
    ) -> SplineFit:
        """With the controls, the effects and the constant fitted without a penalty.

        In a short panel the penalised fit has the bias of estimated effects, so there the terms
        are corrected too.
        """
        design, theta = setting.design, start.theta
        optimism = start.optimism - loss.is_linear * np.average(start.optimism, weights=design.w)
        rest = design.y - directions.columns @ theta + optimism
        if design.effects and is_short(design.dummies, loss):
            for term in directions.basis.terms:
                found = directions.problem(term).solve_corrected(rest, loss, 1e-6)
                theta = theta + directions.of(term) @ found.params[1:]
            rest = design.y - directions.columns @ theta + optimism
        found = controls.solve_corrected(rest, loss)
        theta = theta + directions.apart(CONTROLS) @ found.params[1:]
        theta[0] += found.params[0]
        fitted = _with_shapes(directions, theta), found.effects, optimism, start.freedom
        return cls(setting, directions, loss, *fitted, found.corrected, terms.written)

    @property
    def basis(self) -> Basis:
        return self.directions.basis

    @property
    def names(self) -> list[str]:
        return self.basis.terms

    def theta_of(self, term: str) -> Array:
        """With zeros for all other terms."""
        own = [False, *(piece.term == term for piece in self.basis.pieces)]
        return self.theta * np.repeat(own, np.diff(self.basis.starts, prepend=0))

    def freedom_of(self, term: str) -> float:
        return float(self.freedom[[piece.term == term for piece in self.basis.pieces]].sum())

    @property
    def setting(self) -> SmoothingProblem:
        return self.smoothing

    @property
    def losses(self) -> list[Loss]:
        return [self.loss]

    @property
    def corrected(self) -> list[Loss]:
        return self.losses * self.is_corrected

    @cached_property
    def _surface(self) -> LevelFit:
        """Along the first variable. It counts the rows, and sets lattices for many points."""
        first = part_of(self.design, [0], self.design.y)
        h = np.ptp(first.x, axis=0, keepdims=True) / self.basis.pieces[0].margins[0].size
        return LevelFit(replace(self.smoothing, design=first), self.loss, h)

    @property
    def surfaces(self) -> list[LevelFit]:
        return [self._surface]

    @property
    def pointwise_cells(self) -> list[LocalInfluence]:
        return []

    @property
    def constant(self) -> float:
        return float(self.theta[0] + self.controls(0).beta @ self.design.z_means)

    def controls(self, level: int) -> Controls:
        return Controls(self.design, self.theta[1 : self.basis.linear], self.effects)

    @cached_property
    def _rest(self) -> Array:
        """The residuals of the fit without each row, with any effects still in them."""
        return self.design.y - self.directions.columns @ self.theta + self.optimism

    def _solution(self, problem: LinearProblem) -> LinearSolution:
        """The fit as it stands, as that of some more columns whose coefficients are zero."""
        found = np.zeros(problem.columns.shape[1]), self.effects, self.is_corrected
        return LinearSolution(problem, self.loss, self._rest, *found)

    @cached_property
    def _of_controls(self) -> LinearSolution:
        return self._solution(self.directions.problem(CONTROLS))

    @cached_property
    def residuals(self) -> Array:
        return self._of_controls.residuals

    @cached_property
    def _control_errors(self) -> InfluenceTerm:
        """Those of the constant, and then of the controls' directions."""
        return self._of_controls.errors()

    def linear_errors(self, level: int) -> LinearErrors:
        matrix = self.directions.of(CONTROLS)[1 : self.basis.linear]
        dense = self._control_errors.mapped(lambda loading: matrix @ loading[1:])
        return LinearErrors(dense, self._of_controls.within)

    @cached_property
    def dependence(self) -> Dependence:
        def scores() -> list[Array]:
            return [self.loss.score(self.residuals), ranks(self.residuals)]

        return dependence_of(self.design.n, self.design.groups, self.setting.serial, scores)

    @property
    def _on_bound(self) -> Array:
        """The rows of a floor or a top code along which a quantile runs, to within its error."""
        y = self.design.y
        on_bound = np.isin(y, np.intersect1d(heavy_values(y), [y.min(), y.max()]))
        error = y.std() * np.sqrt((1 + self.freedom.sum()) / len(y))
        on_bound &= np.abs(self.residuals) < error
        return on_bound & self.loss.moves_in_steps & (on_bound.mean() > self.loss.tail / 2)

    @cached_property
    def _scores(self) -> Scores:
        """Those of the whole fit, which serve the refit of every term."""
        solution, logs = self._of_controls, np.log(self.directions.scale)[:, None]
        residuals, share = self.residuals, solution.problem.fitted_share
        share += self.directions.most / len(residuals)
        on_bound = self._on_bound
        found = linear_scores(self.loss, logs, residuals * ~on_bound, self.design.w, share)
        if on_bound.any():  # their density is infinite, but the splines do not lie exactly on them
            density = GAUSSIAN(ndtri(self.loss.q)) / (spread(self.design.y[~on_bound]) or 1.0)
            found = found._replace(curvature=np.full(len(residuals), density))
        return found._replace(restored=solution.scores.restored) if self.design.effects else found

    def refit(self, term: str, problem: LinearProblem | None = None) -> tuple[Array, InfluenceTerm]:
        """The term's delta, and its errors. Levels may share the term's `problem`."""
        if term in self.chosen_terms:
            raise ValueError(
                f"The form of {term!r} was chosen from these rows, so an interval from them would "
                f"be too narrow. Fit this formula to other rows: {self.formula!r}."
            )
        if term not in self._refits:
            problem = problem or self.directions.problem(term)
            step, errors = self._solution(problem).step(self._scores._replace(w=problem.w))
            wider = 1 + _constants.BIAS_ALLOWANCE
            self._refits[term] = step[1:], errors.mapped(lambda own: wider * own[1:])
        return self._refits[term]

    def forget_refits(self) -> None:
        """Each holds several numbers a row, which adds up in a large fit."""
        self._refits.clear()

    @property
    def chosen_terms(self) -> list[str]:
        """Those that were added, or given finer detail, because of these rows."""
        added = self.basis.pieces[len(self.basis.pieces) - self.directions.chosen :]
        return list(dict.fromkeys(piece.term for piece in added))

    @property
    def formula(self) -> str:
        """One that has all its terms."""
        return f"{self.design.response} ~ {' + '.join(written(self.basis, self.design))}"

    def of_columns(self, columns: Any, among: str | None = None) -> Influence:
        """That of ``columns @ theta``, corrected, for columns that are zero in the linear part."""
        parts = [Influence.of(columns @ self.theta)]
        for term in [among] if among else self.names:
            loading = columns @ self.directions.of(term)
            if among or np.abs(loading).max(initial=0) > 1e-10 * abs(columns).max():
                delta, errors = self.refit(term)
                parts.append(Influence.of(loading @ delta, errors.mapped(loading.__matmul__)))
        return total(parts)

    def pvalue(self, term: str, problem: LinearProblem, contrasts: Array) -> float:
        """That the term is zero: the least of the `contrasts`' own, adjusted by Šidák's rule."""
        delta, errors = self.refit(term, problem)
        found = Influence.of(self.directions.coordinates(term, self.theta_of(term)) + delta, errors)
        law = SamplingDistribution(contrasts @ found, self.dependence)
        least = 2 * ndtr(-np.nanmax(np.abs(law.departure()), initial=0.0))
        return float(-np.expm1(len(delta) * np.log1p(-min(least, 1 - 1e-16))))

    def _are_own(self, points: Points) -> bool:
        design = self.design
        return points.x is design.x and (points.z is design.z or not design.control_names)

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        if self._are_own(points) and not derivative.order:
            return (self.directions.columns @ self.theta + self.controls(0).effects_at(points))[
                None
            ]
        out, known = np.full((1, len(points.x)), np.nan), np.flatnonzero(points.complete)
        inside = points if len(known) == len(points.x) else points.take(known)
        if len(known):
            out[0, known] = self.basis.values(self.theta, rows_of(self.design, inside), derivative)
        out += self.controls(0).at(points, derivative)
        return out if derivative.order else out + self.constant

    def influence(
        self, level: int, points: Points, derivative: EvaluationRequest = LEVEL
    ) -> Influence:
        found = self.of_columns(self.basis.smooth_columns(rows_of(self.design, points), derivative))
        controls, errors = self.controls(0), self.linear_errors(0)
        z = self.design.controls_at(points, derivative.axis, derivative.order)
        if z is not None:
            found += z @ Influence.of(controls.beta, errors.dense)
        if derivative.order:
            return found
        if errors.within and points.levels:
            found += errors.within.of_effects(points.levels).centred_at(controls.effects_at(points))
        return found + self._constant.repeated(len(points.x)) + controls.sampling(points)

    @property
    def _constant(self) -> Influence:
        """The refit's own constant belongs to columns that are not centred."""
        means = np.average(self._of_controls.problem.columns, axis=0, weights=self.design.w)
        errors = self._control_errors.mapped(means[None].__matmul__)
        return Influence.of(np.array([self.constant]), errors)

    def curve_mean(self, level: int, mixture: LinearFunctional) -> Influence:
        def columns(side: Points) -> Any:
            return self.basis.smooth_columns(rows_of(self.design, side), mixture.derivative)

        found = self.of_columns(mixture.summed(columns))
        return found + mixture.mass * self._constant if mixture.mass else found

    def beyond(self, points: Points) -> Array:
        return self.basis.beyond(points.x, range(points.x.shape[1]))

    def supports(self, points: Points) -> Array:
        return points.complete & ~self.beyond(points)

    def thin(self, points: Points) -> Array:
        return np.zeros(len(points.x), bool)


def _with_shapes(directions: Directions, theta: Array) -> Array:
    """Each curve that must have a shape, moved to the nearest one that has."""
    basis, w = directions.basis, directions.design.w
    for k, piece in enumerate(basis.pieces):
        if (constraints := piece.block.constraints) is None:
            continue
        own = basis.span(k)
        if (constraints @ theta[own]).min(initial=0) < 0:
            shares = w @ directions.columns[:, own] / w.sum()
            root = np.sqrt(shares + 1e-9)
            normals = constraints.T / root[:, None]
            change = normals @ nnls(normals, -root * theta[own], maxiter=10_000)[0] / root
            theta[own] += change - shares @ change
    return theta
