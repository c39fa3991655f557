"""A few numbers that sum up an estimand: average slopes, contrasts and average effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Array, Region, Rows
from .._warnings import NpqrWarning, SupportWarning
from ..data.contrasts import contrasted
from ..data.design import Design, Points
from ..data.formula import label
from ..data.grid import axes, within_region
from ..inference.influence import Influence, Term, sampled_mean
from ..inference.local import Derivative
from ..smoothing.linear import snap
from ..smoothing.sample import spread
from .base import Estimand
from .cautions import thin_windows
from .mixture import Mixture

_AVERAGED = Derivative(averaged=True)
_MOST_LOST = 0.1  # the share of the rows that an average may lack without a warning


@dataclass(eq=False)
class Numbers:
    """Named estimates, with an influence for each level."""

    estimand: Estimand
    names: list[str] = field(default_factory=list)
    parts: list[list[Influence]] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # the rows behind each average
    notes: list[NpqrWarning] = field(default_factory=list)

    @property
    def influence(self) -> Influence:
        """Level after level."""
        return Influence.stack([part for level in zip(*self.parts, strict=True) for part in level])

    def add_controls(self) -> Numbers:
        if names := self.estimand.control_names:
            self.names += names
            self.parts.append(list(map(self.estimand.coefficients, self._levels)))
        return self

    @property
    def _levels(self) -> range:
        return range(len(self.estimand.losses))

    def add_mean(
        self, name: str, sides: list[Points], rows: Array | None, derivative: Derivative = _AVERAGED
    ) -> None:
        """The sides have a point for each of these rows of the data, or else a single one."""
        estimand, design = self.estimand, self.estimand.design
        mixture = Mixture(tuple(sides), np.ones(1) if rows is None else design.w[rows], derivative)
        values = sum(
            sign * estimand.at(side, derivative)
            for sign, side in zip(mixture.signs, sides, strict=True)
        )
        kept = np.all(list(map(estimand.supports, sides)), axis=0)
        known = np.isfinite(values)  # a row's own value may be missing where its window is widened
        kept &= known.all() if rows is None else known.any(axis=1).all()
        if not kept.any():
            raise ValueError(
                f"{name!r} cannot be estimated: the data have too few rows near the values that "
                "it needs. Keep to where the data are, or use a larger bandwidth."
            )
        mixture = mixture.keep(np.flatnonzero(kept))
        found = [estimand.mean(k, mixture).alone() for k in self._levels]
        if len(sides) > 1:  # equal sides differ by rounding, with no error to hide it
            found = [replace(f, estimate=snap(f.estimate, spread(design.y))) for f in found]
        if rows is not None:
            self.counts.append(int(kept.sum()))
            w, own = np.zeros((2, design.n))
            w[rows[kept]] = mixture.w
            for k, value in enumerate(np.asarray(values)):  # the rows are a sample too
                own[rows] = np.nan_to_num(value, nan=np.nanmean(value))
                found[k] += Influence.of(np.zeros(1), Term(sampled_mean(own, w), np.ones((1, 1))))
        else:
            self.notes += thin_windows(np.concatenate(list(map(estimand.thin, sides))))
        if kept.mean() < 1 - _MOST_LOST:
            message = (
                f"{name!r} averages over {kept.sum():,} of {len(kept):,} rows: the others have too "
                "little data near the values that it needs."
            )
            self.notes.append(SupportWarning(message))
        self.names.append(name)
        self.parts.append(found)


def _own(design: Design, rows: Array) -> Points:
    """Some of the rows, at the average fixed effect."""
    return replace(design.own_points, levels={}).take(rows)


def _rows_in(estimand: Estimand, region: Region | None, default: list[int]) -> Array:
    rows = np.flatnonzero(within_region(estimand.design, region, estimand.arms_rows, default))
    if not len(rows):
        raise ValueError(f"No row lies inside region={region!r}.")
    return rows


def _categories(design: Design, rows: Array) -> Iterator[tuple[str, list[Points]]]:
    """The rows moved to each later category of a factor, and to its first."""
    for f, factor in enumerate(design.factors):
        first, *later = (
            design.in_category(_own(design, rows), f, k) for k in range(len(factor.levels))
        )
        for value, points in zip(factor.levels[1:], later, strict=True):
            yield f"{label(factor.code)}[T.{value}]", [points, first]


def marginal_effects(estimand: Estimand, region: Region | None) -> Numbers:
    design, numbers = estimand.design, Numbers(estimand)
    every = list(range(len(axes(design))))
    for axis, name in enumerate(design.names):
        # Each component has its own corridor, and so its own region.
        rows = _rows_in(estimand, region, [axis] if estimand.additive else every)
        numbers.add_mean(name, [_own(design, rows)], rows, Derivative(axis, 1, averaged=True))
    if design.factors:
        rows = _rows_in(estimand, region, every)
        for name, sides in _categories(design, rows):
            numbers.add_mean(name, sides, rows)
    return numbers.add_controls()


def contrasts(estimand: Estimand, a: Rows, b: Rows) -> Numbers:
    numbers = Numbers(estimand)
    for name, sides, rows in contrasted(estimand.design, a, b, estimand.additive):
        numbers.add_mean(name, sides, rows)
    return numbers


def average(estimand: Estimand, region: Region | None) -> Numbers:
    numbers, rows = Numbers(estimand), _rows_in(estimand, region, [])
    numbers.add_mean("effect", [_own(estimand.design, rows)], rows)
    return numbers
