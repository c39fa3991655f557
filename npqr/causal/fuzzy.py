"""A cutoff that changes the chance of treatment, and so is an instrument for it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning
from ..core.losses import Loss
from ..core.sample import effective_size
from ..core.smoother import Smoother
from ..data.design import Design
from ..formulas.scope import saved_before
from ..inference.influence import Influence
from ..inference.serial import Serial, dependence_of
from ..inference.terms import RowMean
from .compliers import Compliers, Encouragement, OfBoth
from .discontinuity import Discontinuity, spanned, window_cautions
from .jumps import Jump, Running
from .outcomes import PotentialOutcomes
from .plug_in import MeanJumps, reference_bandwidth

_QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True, eq=False)
class _Crossing(Encouragement):
    """The effect of crossing the cutoff is the jump of a local mean: ``sum_i l_i h(y_i, d_i)``.

    Row i's influence on it is l_i times its residual.
    """

    jump: Jump
    weights: Array  # l
    y: Array
    d: Array

    def __post_init__(self) -> None:
        vars(self)["rows"] = self.jump.rows

    @property
    def atoms(self) -> tuple[Array, Array, Array]:
        return self.y, self.d, self.weights

    @property
    def means(self) -> list[RowMean]:
        window = self.jump.narrow
        above = window.data.x[window.rows] >= 0
        return [RowMean(window.rows[side], window.w[side]) for side in (~above, above)]

    def on(self, h: OfBoth) -> tuple[Array, Array]:
        return self.jump.wide.summed(self.weights, h(self.y, self.d))


@dataclass(frozen=True, eq=False)
class Fuzzy(PotentialOutcomes):
    """The compliers at the cutoff (Frandsen, Frölich and Melly, 2012).

    All levels share one window, and so one group of compliers. As in a sharp design, estimates
    and inference rest on jumps less their bias (Noack and Rothe, 2024).
    """

    design: Design
    cutoff: float  # less the running variable's origin
    is_treated: Array
    smoother: Smoother
    bandwidths: Array  # the jump's, and its bias's
    rule: str
    sign: int = 1  # -1 if the cutoff encourages those below it

    def chosen(self, loss: Loss, serial: Serial | None) -> Fuzzy:
        """With the bandwidths for the responses whose jumps have the effect's errors.

        Those are the scores ``psi(Y - theta_D)`` at the quartiles, where theta_D is the compliers'
        value under the row's own treatment, from a first fit. So the fitted levels do not matter.
        """
        data = self._running(self.design)
        h = reference_bandwidth(data.x, data.w, self.smoother)
        pilot = replace(self, bandwidths=np.array([h, 2 * h]))._identified()
        levels = np.array([0.5]) if loss.name == "mean" else _QUARTILES
        treated, control = (loss.minimisers(arm, levels).estimate for arm in pilot.reported)
        scores = [
            replace(loss, q=q).score(self.y - np.where(self.is_treated, high, low))
            for q, high, low in zip(levels, treated, control, strict=True)
        ]
        dependence = dependence_of(len(self.y), self.clusters, serial, scores.copy)
        rule = MeanJumps(data, np.column_stack(scores), self.smoother, dependence)
        return replace(self, bandwidths=rule.bandwidths())._identified()

    def _identified(self) -> Fuzzy:
        """With windows widened until they hold both kinds of row, and rows enough for the fits."""
        found = self
        while found.bandwidths[0] < 2 * np.ptp(self.design.x) and not found._is_estimable:
            found = replace(found, bandwidths=1.5 * found.bandwidths)
        return found

    @property
    def _is_estimable(self) -> bool:
        x = self.design.x[self.jump.narrow.rows, 0] - self.cutoff
        values = min(len(np.unique(x[side])) for side in (x < 0, x >= 0))
        varies = len(np.unique(self.is_treated[self.jump.narrow.rows])) == 2
        return values > self.smoother.degree and varies and self.jump.corrected is not None

    def _running(self, design: Design) -> Running:
        levels = [effects.level for effects in design.effects]
        return Running(design.x[:, 0] - self.cutoff, design.w, design.z, levels)

    def _jump_of(self, design: Design) -> Jump:
        kernel, degree = self.smoother.kernel, self.smoother.degree
        return Jump.of(self._running(design), kernel, degree, *self.bandwidths)

    @cached_property
    def jump(self) -> Jump:
        return self._jump_of(self.design)

    def _crossing(self, weights: Array | None) -> _Crossing:
        if weights is None:
            raise ValueError(
                "Within the bandwidth, the controls or effects can stand in for the jump, which is "
                "then not identified. Widen the bandwidth, or drop the terms that change there."
            )
        rows = self.jump.rows
        return _Crossing(self.jump, self.sign * weights, self.y[rows], self.is_treated[rows])

    @cached_property
    def effect(self) -> Encouragement:
        return self._crossing(self.jump.corrected)

    @cached_property
    def plain_effect(self) -> Encouragement:
        return self._crossing(self.jump.plain)

    @cached_property
    def arms(self) -> list[Compliers]:
        return self.effect.compliers("crossing the cutoff")

    @cached_property
    def reported(self) -> list[Compliers]:
        return self.plain_effect.compliers("crossing the cutoff")

    @property
    def reports_plain(self) -> bool:
        return saved_before(4, self.design.scope)

    @property
    def first_stage(self) -> Influence:
        return self.effect.first_stage

    def sharp(self, design: Design, losses: list[Loss], many: bool) -> Discontinuity:
        """The two sides' own curves of some response, in this design's window."""
        given = np.full(len(losses), self.bandwidths[0])
        return Discontinuity.fitted(design, self.cutoff, losses, self.smoother, None, many, given)

    @property
    def response(self) -> str:
        return self.design.response

    @property
    def y(self) -> Array:
        return self.design.y

    @property
    def clusters(self) -> Array | None:
        return self.design.groups

    @property
    def order(self) -> Array:
        return np.lexsort((self.is_treated, self.y, self.design.x[:, 0]))

    def sides(self, h: float) -> list[tuple[Array, Array]]:
        """Each side's rows that have weight at this bandwidth, and their weights."""
        window = replace(self.jump.narrow, h=h)
        above = window.data.x[window.rows] >= 0
        return [(window.rows[side], window.w[side]) for side in (~above, above)]

    @property
    def size(self) -> float:
        compliers = min(abs(float(self.plain_effect.first_stage.estimate[0])), 1.0)
        return compliers * min(effective_size(w) for _, w in self.sides(self.bandwidths[0]))

    @property
    def _inflation(self) -> float:
        """The factor by which estimating the controls and effects raises a jump's error."""
        if not self.design.adjusted:
            return 1.0
        bare = self._jump_of(replace(self.design, z=self.design.z[:, :0], effects=[]))
        assert self.jump.plain is not None and bare.plain is not None
        return float(np.linalg.norm(self.jump.plain) / np.linalg.norm(bare.plain))

    def cautions(self) -> list[NpqrWarning]:
        h = self.bandwidths[0]
        notes = window_cautions(self.design, self.cutoff, h, self.sides(h))
        if (inflation := self._inflation) ** 2 > _constants.MOST_INFLATION:
            notes += spanned(self.design, inflation)
        return notes
