"""Surfaces that rest on sums by bin. The rows of their design are those bins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..core.sample import Sample
from ..inference.terms import InfluenceTerm, Totals
from ..local.curve import Curve
from ..local.influence import LocalInfluence
from ..local.level import LevelFit, SmoothingProblem
from ..local.one_step import bias_allowance
from .binned import BinCurve, BinSample
from .errors import BinErrors, Summed, SummedBlend, SummedCell
from .jitter import Jitter


@dataclass(frozen=True, eq=False)
class SummedSetting(SmoothingProblem):
    """One arm's bins, cell after cell and in order of the first variable."""

    whole: Summed = field(kw_only=True)  # for all arms' bins
    place: Array = field(kw_only=True)  # of these among them
    inverse_size: Array = field(kw_only=True)
    spacing: Array = field(kw_only=True)  # by cell
    jitters: list[Jitter | None] = field(kw_only=True)  # likewise

    @cached_property
    def samples(self) -> list[Sample]:
        d, found = self.design, list[Sample]()
        assert d.counts is not None
        for cell, spacing in enumerate(self.spacing):
            rows = np.flatnonzero(d.cell == cell)
            sizes = d.counts[rows], self.inverse_size[rows]
            found.append(BinSample.of(d.x[rows], d.w[rows], rows, *sizes, spacing))
        return found

    @cached_property
    def dependence(self) -> Summed:
        alone = self.rows is None and len(self.place) < self.whole.n
        return self.whole.of_bins(self.place) if alone else self.whole


@dataclass(frozen=True, eq=False)
class SummedSurface(LevelFit):
    """One level of the smooth estimator."""

    setting: SummedSetting
    binned: Sequence[BinErrors] = field(kw_only=True)  # by cell
    control_totals: Any = field(kw_only=True)  # units by controls, for the errors of `beta`

    @cached_property
    def curves(self) -> list[Curve]:
        setting, found = self.setting, list[Curve]()
        for cell, sample in enumerate(setting.samples):
            own = sample.with_response(self.smooths[cell].in_units(self.binned[cell].fitted))
            found.append(
                BinCurve(own, self.loss, setting.smoother, self.h[cell], setting.jitters[cell])
            )
        return found

    def _shares(self, cell: int) -> Any:
        """The cell's bins by the independent units."""
        return self.setting.whole.units[self.setting.place[self.curves[cell].sample.rows]]

    def _sums_of(self, cell: int) -> dict[str, Any]:
        return {"binned": self.binned[cell], "shares": self._shares(cell)}

    @cached_property
    def exact_influence(self) -> list[LocalInfluence]:
        return [
            SummedCell(curve, curve.sample.rows, self.setting.chosen, **self._sums_of(cell))
            for cell, curve in enumerate(self.curves)
        ]

    @cached_property
    def pointwise(self) -> Sequence[LocalInfluence]:
        wider = 1 + bias_allowance(self.loss)
        blend = partial(SummedBlend, dependent=not self.setting.whole.rows)
        return [
            blend(curve, curve.sample.rows, True, 0.0, wider, fit=smooth, **self._sums_of(cell))
            for cell, (curve, smooth) in enumerate(zip(self.curves, self.smooths, strict=True))
        ]

    @cached_property
    def coefficients(self) -> InfluenceTerm:
        return InfluenceTerm(Totals.of(self.control_totals), np.eye(len(self.beta)))
