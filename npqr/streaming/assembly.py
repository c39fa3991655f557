"""From the last pass over a Dask DataFrame to fits that hold no rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..core.sample import effective_size
from ..core.smoother import Smoother
from ..data.design import Design
from ..data.grid import axes
from ..estimands.fit import Fit
from ..formulas import columns
from ..local.blend import SmoothCurve
from ..local.level import LevelFit
from .errors import BinErrors, Summed
from .levels import SummedSetting, SummedSurface
from .newton import Pass, root


@dataclass(frozen=True, eq=False)
class Assembly:
    """The occupied bins become the rows of a design, group after group.

    Without clusters, the independent units are laid out in turn: the controls' means; each arm's
    coefficients; each bin's weight; and each bin's scores, one unit for each level.
    """

    last: Pass
    count: int  # of passes over the data, in all

    @cached_property
    def _bins(self) -> Array:
        """Their numbers in the mesh."""
        return np.concatenate([sample.rows for sample in self.last.samples])

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *(sample.n for sample in self.last.samples)])

    @cached_property
    def _groups(self) -> Array:
        return np.repeat(np.arange(len(self.last.samples)), np.diff(self._starts))

    @property
    def _clustered(self) -> bool:
        return bool(self.last.passes.stream.encoder.units)

    @cached_property
    def _z(self) -> Array:
        """Each bin's mean of the controls, less the sample's mean."""
        sums = self.last.sums
        if sums.controls is None:
            return np.zeros((len(self._bins), 0))
        return sums.controls.means[self._bins] / sums.mass[self._bins, 1:2]

    @cached_property
    def _z_shift(self) -> Array:
        w = self.last.sums.mass[self._bins, 1]
        return w @ self._z / w.sum()

    def _frame(self, x: Array, cell: Array) -> pd.DataFrame:
        """Columns that give each bin's position and cell. The controls' are only stand-ins."""
        stream = self.last.passes.stream
        sample = stream.sample
        frame = stream.encoder.design.training.iloc[cell].reset_index(drop=True)
        for a, axis in enumerate(axes(sample)):
            if axis.name == sample.names[a]:
                values = x[:, a] + sample.variables[a].origin
            else:
                values = axis.of_term(x[:, a])
            if axis.name in frame:
                frame[axis.name] = columns.from_numbers(values, axis.kind)
        return frame

    def _extents(self, x: Array) -> Array:
        """The bins' ends, within the data's. A variable's bins of one value each have no width."""
        mesh, box = self.last.passes.mesh, self.last.sums.box[self._groups]
        ends = mesh.extents()[self._bins].clip(box[:, 0, :, None], box[:, 1, :, None])
        return np.where(mesh.spacing[self._groups, :, None] > 0, ends, x[:, :, None])

    def _facts(self) -> list[Any]:
        stream, (_, w, squares) = self.last.passes.stream, self.last.sums.mass[:, :3].sum(axis=0)
        facts: list[Any] = [("Passes over the data", self.count)]
        if "weights" in stream.encoder.extras:
            facts.append(("Weighted, effective rows", round(w**2 / squares)))
        return facts + [("Clusters", str(stream.census.cluster_count))] * self._clustered

    def _control_means(self) -> Array | None:
        """Units by controls: the errors of their overall means, from the spread inside bins."""
        arms, _, p = self.last.guesses.beta.shape
        if not p:
            return None
        own = [self.last.control_scores(arm)[:, -p:] for arm in range(arms)]
        totals = np.sum(own, axis=0)
        totals = (
            totals - totals.mean(axis=0)
            if self._clustered
            else root(np.vstack(own).T @ np.vstack(own))
        )
        return totals / self.last.sums.mass[:, 1].sum()

    @cached_property
    def design(self) -> Design:
        last, stream, n = self.last, self.last.passes.stream, len(self._bins)
        (counts, w), x = last.sums.mass[self._bins, :2].T, last.positions[self._bins]
        middle, cell = len(last.passes.losses) // 2, self._groups % last.passes.cells
        y = [own[middle].in_units(self._fitted(g, middle)) for g, own in enumerate(self._smooths)]
        return replace(
            stream.encoder.design,
            y=np.concatenate(y),
            x=x,
            cell=cell,
            z=self._z - self._z_shift,
            z_means=stream.sample.z_means + self._z_shift,
            weights=w / w.mean(),
            groups=None,
            index=pd.RangeIndex(n),
            kept=np.arange(n),
            dropped=stream.census.dropped,
            frame=self._frame(x, cell),
            counts=counts,
            extents=self._extents(x),
            facts=self._facts(),
            control_means=self._control_means(),
        )

    @cached_property
    def _control_units(self) -> tuple[int, int]:
        """Those of the controls' means, and of one arm's coefficients."""
        _, levels, p = self.last.guesses.beta.shape
        return p, (levels + 1) * p

    @cached_property
    def _first_bin_unit(self) -> int:
        return self._control_units[0] + len(self.last.guesses.beta) * self._control_units[1]

    @cached_property
    def dependence(self) -> Summed:
        sums, n, levels = self.last.sums, len(self._bins), len(self.last.passes.losses)
        counts, w, squares = sums.mass[self._bins, :3].T
        if self._clustered:
            weights = sums.by_unit[self._bins, :, 0]
            units = sparse.csr_array(weights / w[:, None])
            return Summed(n, None, units, clusters=effective_size(weights.sum(axis=0)))
        places = np.arange(n), self._first_bin_unit + np.arange(n)
        shape = n, self._first_bin_unit + n * (1 + levels)
        units = sparse.csr_array((np.sqrt(squares) / w, places), shape=shape)
        return Summed(n, None, units, rows=int(counts.sum()))

    @cached_property
    def _roots(self) -> Array:
        return root(self.last.sums.products[self._bins])

    def _totals(self, group: int, level: int) -> Any:
        step, own = self.last.curves[group][level].step, slice(*self._starts[group : group + 2])
        if self._clustered:
            return sparse.csr_array(
                self.last.cluster_scores(step, level, self.last.curves[group][level].fitted)
            )
        divisor = self.last.sums.mass[step.sample.rows, 1] * step.density
        values, levels = self._roots[own, :, level] / divisor[:, None], self._roots.shape[1]
        units = self._first_bin_unit + len(self._bins) + levels * own.start + np.arange(values.size)
        return sparse.csr_array((values.ravel(), (units, np.arange(values.size) // levels)))

    def _shift(self, group: int, level: int) -> float:
        """What moves a curve from the controls' means in the sample to those of all rows."""
        return float(self._z_shift @ self.last.beta[group // self.last.passes.cells, level])

    def _fitted(self, group: int, level: int) -> Array:
        return self.last.curves[group][level].fitted + self._shift(group, level)

    def _smooth(self, group: int, level: int) -> SmoothCurve:
        curve, box = self.last.curves[group][level], self.last.sums.box[group]
        working = curve.blend.working
        blend = replace(
            curve.blend, working=working.with_response(working.y + self._shift(group, level))
        )
        if (jitter := self.last.passes.jitters.get(group)) is None:
            reach = np.ptp(working.y) * bool(curve.step.loss.bounded_score or self._z.size)
            ends = np.array([blend.working.y.min() - reach, blend.working.y.max() + reach])
            return SmoothCurve(blend, box, ends)
        width = _constants.STEP_ROUNDING * float(np.median(curve.se))
        return SmoothCurve(blend, box, *jitter.rounded_steps(self._fitted(group, level), width))

    @cached_property
    def _smooths(self) -> list[list[SmoothCurve]]:
        """By group and level."""
        levels = range(len(self.last.passes.losses))
        return [[self._smooth(g, k) for k in levels] for g in range(len(self.last.samples))]

    def _errors(self, group: int, level: int) -> BinErrors:
        step = self.last.curves[group][level].step
        response = step.response + self._shift(group, level)
        sums, bins = self.last.sums, step.sample.rows
        cubes = sums.levels[bins, level, 3] / (sums.mass[bins, 1] * step.density) ** 3
        cubes *= not step.loss.bounded_score  # a quantile's errors do not depend on its scores
        return BinErrors(
            self._fitted(group, level), response, step.sd, cubes, self._totals(group, level)
        )

    def _control_totals(self, arm: int, level: int) -> Any:
        if not self._z.size:
            return sparse.csr_array((1, 0))
        totals, (means, coefficients) = self.last.control_totals(arm, level), self._control_units
        before = 0 if self._clustered else means + arm * coefficients
        return sparse.csr_array(np.pad(totals, ((before, 0), (0, 0))))

    def fit(self, arm: int, rule: str, many: bool) -> Fit:
        last, passes, design = self.last, self.last.passes, self.design
        groups, rows = passes.groups_of(arm), np.flatnonzero(self._groups // passes.cells == arm)
        alone = len(rows) == design.n
        setting = SummedSetting(
            design if alone else design.take(rows),
            Smoother(passes.kernel, 1),
            None,
            rule,
            None if alone else rows,
            True,
            whole=self.dependence,
            place=rows,
            inverse_size=np.concatenate([last.samples[g].inverse_size for g in groups]),
            spacing=passes.mesh.spacing[groups],
            jitters=[passes.jitters.get(g) for g in groups],
        )
        surfaces: list[LevelFit] = []
        for level, loss in enumerate(passes.losses):
            smooths = [self._smooths[g][level] for g in groups]
            surfaces.append(
                SummedSurface(
                    setting,
                    loss,
                    np.array([smooth.blend.h[0] for smooth in smooths]),
                    last.beta[arm, level],
                    smooths=smooths,
                    binned=[self._errors(g, level) for g in groups],
                    control_totals=self._control_totals(arm, level),
                )
            )
        return Fit(design, surfaces, many)
