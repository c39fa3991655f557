"""Newton's steps for curves and coefficients, from the sums of a pass over a Dask DataFrame."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from ..core.losses import Mean
from ..core.smoother import Smoother
from ..local import bandwidth as rules
from ..local.blend import Blend
from ..local.partial import close_fit
from .binned import BinSample, BinScores, Guess, Step, ramp_mass, taylor
from .passes import Guesses, Passes
from .sums import Sums

MOST_PASSES = 8
_MOST_OFF_CENTRE = 0.05  # it moves a standard error by half as much
_ROWS_ON_RAMP = 20  # from so many, a category's own density counts as much as its neighbours'


class Stepped(NamedTuple):
    """One group's curve at one level, after a step."""

    step: Step
    blend: Blend
    guess: Guess
    se: Array
    moved: float
    fitted: Array  # at the occupied bins


class ControlStep(NamedTuple):
    """One arm's, at one level."""

    change: Array
    inverse: Array  # of the Hessian
    local_means: Array  # what to add to them, in all bins
    off_centre: float  # the largest share of a coefficient's variance that they stand for


@dataclass(frozen=True, eq=False)
class Pass:
    """Newton's step from one pass's sums."""

    passes: Passes
    guesses: Guesses
    sums: Sums

    @cached_property
    def positions(self) -> Array:
        """The mean of each bin's rows."""
        mass = self.sums.mass
        return self.passes.mesh.centres + mass[:, 3:] / np.maximum(mass[:, 1:2], 1e-300)

    @cached_property
    def samples(self) -> list[BinSample]:
        """Each group's occupied bins. Their `rows` are their numbers in the mesh."""
        mesh, (counts, w, squares), found = self.passes.mesh, self.sums.mass[:, :3].T, []
        for group, spacing in enumerate(mesh.spacing):
            bins = mesh.starts[group] + np.flatnonzero(counts[mesh.of_group(group)])
            bins = bins[np.argsort(self.positions[bins, 0], kind="stable")]
            sizes = counts[bins], squares[bins] / w[bins] ** 2
            found.append(BinSample.of(self.positions[bins], w[bins], bins, *sizes, spacing))
        return found

    def _step(self, group: int, level: int, less: Array | float = 0.0) -> Step:
        """`less` is taken from the bins' sums of scores."""
        sample, guess, passes = self.samples[group], self.guesses.curves[group][level], self.passes
        bins, occupied = sample.rows, sample.rows - passes.mesh.starts[group]
        _, w, squares = self.sums.mass[bins, :3].T
        score, tame, curvature, _, tame_square, tame_curvature = self.sums.levels[bins, level].T
        offsets = self.positions[bins] - passes.mesh.centres[bins]
        scores = BinScores(
            fitted=taylor(guess.polynomials[occupied], offsets),
            score=(score - less) / w,
            tame=(tame - less * tame_curvature / np.maximum(curvature, 1e-300)) / w,
            curvature=curvature / w,
            square=self.sums.products[bins, level, level] / squares,
            tame_square=tame_square / squares,
            tame_curvature=tame_curvature / w,
        )
        return Step(sample, passes.losses[level], passes.kernel, guess, occupied, scores)

    def _control_step(self, arm: int, level: int) -> ControlStep:
        """Along the controls less their mean given x, so that the curve's error does not enter.

        With r that difference (Robinson, 1988), the step is ``(sum w c r r')^-1 sum w psi r``.
        """
        own = self.sums.controls
        assert own is not None
        score, curvature, local = (
            self.sums.levels[:, level, 0],
            own.curvatures[level],
            own.local[level],
        )
        means, line = np.zeros_like(local), Smoother(self.passes.kernel, 1)
        for group in self.passes.groups_of(arm):
            step = self._step(group, level)
            bins, points = step.sample.rows, step.sample.x.T
            weights = line.weights(step.sample, points, step.windows(points, line))
            weights /= self.sums.mass[bins, 1] * step.density
            total = np.maximum(weights @ curvature[bins], 0.25)  # about one
            means[bins] = weights @ local[bins] / total[:, None]
            if self.passes.given[group][level] is None:
                mass = np.maximum(curvature[bins], 1e-300)
                left = local[bins] / mass[:, None] - means[bins]
                means[bins] += close_fit(step.sample, left, mass)
        crossed = local.T @ means
        squares = means.T * curvature @ means
        hessian = own.hessian[arm, level] - crossed - crossed.T + squares
        sizes = np.sqrt(np.maximum(np.diag(hessian), 1e-300))
        scale = np.outer(sizes, sizes)
        inverse = np.linalg.pinv(hessian / scale, hermitian=True) / scale
        change = inverse @ (own.gradient[arm, level] - score @ means)
        shares = np.diag(inverse @ squares @ inverse) / np.maximum(np.diag(inverse), 1e-300)
        return ControlStep(change, inverse, means, float(shares.max()))

    @cached_property
    def control_steps(self) -> list[list[ControlStep]]:
        arms, levels, p = self.guesses.beta.shape
        return [[self._control_step(a, k) for k in range(levels)] for a in range(arms * bool(p))]

    @property
    def beta(self) -> Array:
        changes = [[step.change for step in arm] for arm in self.control_steps]
        return self.guesses.beta + np.reshape(changes, self.guesses.beta.shape)

    def cluster_scores(self, step: Step, level: int, curve: Array) -> Array:
        """Units by bins: what each cluster adds to the bins' responses, beyond a curve."""
        own, w = self.sums.by_unit[step.sample.rows], self.sums.mass[step.sample.rows, 1]
        scores = own[:, :, 1 + level].T / (w * step.density)
        shares = own[:, :, 0].T / w
        return scores + shares * (step.response - curve - scores.sum(axis=0))

    def _design_effect(self, step: Step, level: int) -> float:
        """In a window that the response did not choose: a narrow one follows clusters' shocks."""
        if not self.passes.stream.encoder.units:
            return 1.0
        sample, line = step.sample, Smoother(self.passes.kernel, 1)
        h = np.maximum(step.guess.h[0], rules.reference(sample, line) / 2)
        curve = line.fit(sample.with_response(step.response), Mean(0.5), sample.x.T, h)[0][:, 0]
        weights = line.weights(sample, sample.probes, h)
        clustered = ((self.cluster_scores(step, level, curve) @ weights.T) ** 2).sum(axis=0)
        plain = np.maximum(weights**2 @ (step.sd**2 * sample.inverse_size), 1e-300)
        return max(float(np.mean(clustered / plain)), 1.0)

    def _curve(self, group: int, level: int) -> Stepped:
        less, bins = np.zeros(1), self.samples[group].rows
        if self.sums.controls is not None:
            change = self.control_steps[group // self.passes.cells][level].change
            around = (
                self.guesses.local_means[level, bins]
                * self.sums.controls.curvatures[level, bins, None]
            )
            less = (self.sums.controls.local[level, bins] + around) @ change
        step, mesh = self._step(group, level, less), self.passes.mesh
        chosen = self.passes.given[group][level] is None
        blend = step.blend(self._design_effect(step, level) if chosen else None)
        guess, se, moved = step.improved(blend, mesh.centres[mesh.of_group(group)])
        fitted = taylor(guess.polynomials[step.occupied], self.positions[bins] - mesh.centres[bins])
        return Stepped(step, blend, guess, se, moved, fitted)

    @cached_property
    def curves(self) -> list[list[Stepped]]:
        groups, levels = range(len(self.samples)), range(len(self.passes.losses))
        _ = self.control_steps  # once, before the threads ask for them
        jobs = [partial(self._curve, g, k) for g, k in product(groups, levels)]
        found = iter(side_by_side(jobs, 1e4 * len(self.positions) * len(levels)))
        return [[next(found) for _ in levels] for _ in groups]

    def control_scores(self, arm: int) -> Array:
        """Units by the columns of `ControlSums.scores`; without clusters, their root."""
        assert self.sums.controls is not None
        own = self.sums.controls.scores[arm]
        return own if self.passes.stream.encoder.units else root(own)

    def control_totals(self, arm: int, level: int) -> Array:
        """Units by controls: the errors of their coefficients."""
        _, inverse, means, _ = self.control_steps[arm][level]
        scores = self.control_scores(arm)[:, level * len(inverse) : (level + 1) * len(inverse)]
        if self.passes.stream.encoder.units:
            # A cluster's shock to the curve would enter through what the local means still lack.
            scores = scores - self.sums.by_unit[:, :, 1 + level].T @ means
            scores -= scores.mean(axis=0)
        return scores @ inverse

    @property
    def is_settled(self) -> bool:
        moves = [curve.moved for own in self.curves for curve in own]
        for arm, steps in enumerate(self.control_steps):
            for level, step in enumerate(steps):
                if step.off_centre > _MOST_OFF_CENTRE:
                    return False
                se = np.linalg.norm(self.control_totals(arm, level), axis=0)
                moves.append(np.max(np.abs(step.change) / (se + 1e-300)))
        return max(moves) <= _constants.SETTLED_PASS

    def next_guesses(self) -> Guesses:
        means = self.guesses.local_means.copy()
        for steps in self.control_steps:
            means += [step.local_means for step in steps]
        size = sum(self.passes.sizes)
        masses = np.array([ramp_mass(loss, size) for loss in self.passes.losses])
        inverses = np.array([[step.inverse for step in steps] for steps in self.control_steps])
        doubt = _ROWS_ON_RAMP * inverses / masses[:, None, None] if inverses.size else None
        curves = [[curve.guess for curve in own] for own in self.curves]
        return Guesses(curves, self.beta, means, doubt)


def root(products: Array) -> Array:
    """R with ``R' R`` equal to each symmetric matrix of a stack, given by its lower half."""
    sizes = np.sqrt(np.maximum(np.diagonal(products, axis1=-2, axis2=-1), 1e-300))
    values, vectors = np.linalg.eigh(products / sizes[..., None] / sizes[..., None, :])
    columns = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return np.swapaxes(columns, -1, -2) * sizes[..., None, :]


def last_pass(passes: Passes) -> tuple[Pass, int]:
    """Steps are taken until one is so short that what it leaves is lost in the noise."""
    guesses, exact = passes.first_guesses(), passes.losses[0].is_linear
    for count in range(1, MOST_PASSES + 1):
        found = Pass(passes, guesses, passes.summed(guesses, f"pass {count}"))
        # The controls' errors need their local means, which the first pass finds.
        if (exact or found.is_settled) and (count > 1 or not guesses.beta.size):
            break
        guesses = found.next_guesses()
    return found, count
