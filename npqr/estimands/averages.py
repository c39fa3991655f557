"""A few numbers that sum up a curve: average slopes, contrasts and average effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from .._lazy import cached_property
from .._types import Array, Column, Region, Rows
from .._warnings import NpqrWarning, SupportWarning
from ..core.losses import Loss
from ..core.sample import spread
from ..data.contrasts import contrasted
from ..data.design import Design, Points
from ..data.grid import axes, region_shares
from ..data.margins import base_category, control_margins, rows_by
from ..formulas.formula import label
from ..inference.dependence import Dependence
from ..inference.estimand import Estimand, resolution_of
from ..inference.influence import Influence, noise
from ..inference.request import LEVEL, EvaluationRequest
from ..inference.terms import InfluenceTerm, sampled_mean
from ..linear.controls import inside_bins
from ..linear.functional import Grouping, LinearFunctional
from .cautions import thin_windows
from .curves import CurveEstimand

_AVERAGED = EvaluationRequest(averaged=True)
_MOST_LOST = 0.1  # the share of the rows that an average may lack without a warning


@dataclass(eq=False)
class Averages(Estimand):
    """Numbers taken from a curve, added one by one."""

    curve: CurveEstimand
    names: list[str] = field(default_factory=list)
    parts: list[list[Influence]] = field(default_factory=list)  # for each addition, by level
    resolutions: list[Array] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # the rows behind each average
    warnings: list[NpqrWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    plain: list[Array] = field(default_factory=list)  # for those that compare points, by level

    def __post_init__(self) -> None:
        self.many = self.curve.many
        self._shares = np.ones(self.curve.design.n)
        self._grouping = Grouping()
        # Slopes share their rows, and a factor's contrasts share its base category.
        self._supports = lru_cache(2)(self.curve.supports)
        self._at: Callable[..., Array] = lru_cache(2)(self.curve.at)

    def enter(self, region: Region | None, default: list[int]) -> Array:
        """The rows of a region, over which the next means are taken."""
        self._shares = region_shares(self.curve.design, region, self.curve.arms_rows, default)
        if not self._shares.any():
            raise ValueError(f"No row lies inside region={region!r}.")
        return np.flatnonzero(self._shares)

    def _weights(self, rows: Array) -> Array:
        return self.curve.design.w[rows] * self._shares[rows]

    @property
    def losses(self) -> list[Loss]:
        return self.curve.losses

    @property
    def level_names(self) -> list[str]:
        return self.curve.level_names

    @property
    def quantity(self) -> str:
        return self.curve.quantity

    @property
    def dependence(self) -> Dependence:
        return self.curve.dependence

    @property
    def terms(self) -> list[str]:
        return self.names

    @property
    def resolution(self) -> Array:
        return np.concatenate(self.resolutions)

    @cached_property
    def coefficients(self) -> Influence:
        return Influence.stack([part for level in zip(*self.parts, strict=True) for part in level])

    @property
    def params(self) -> Array:
        return np.transpose(self.plain).ravel() if self.plain else self.coefficients.estimate

    def _sampling(self, values: Array, rows: Array) -> Influence:
        """The rows are a sample too, so their mean of `values` is not the population's."""
        design = self.curve.design
        w, everywhere = np.zeros((2, design.n))
        w[rows] = self._weights(rows)
        everywhere[rows] = np.nan_to_num(values, nan=float(np.nanmean(values)))
        return noise(InfluenceTerm(sampled_mean(everywhere, w), np.ones((1, 1))))

    def add_mean(
        self,
        name: str,
        sides: list[Points],
        rows: Array | None,
        derivative: EvaluationRequest = _AVERAGED,
    ) -> None:
        """The sides have a point for each of these rows of the data, or else a single one."""
        curve, design = self.curve, self.curve.design
        first, *second = (self._at(side, derivative) for side in sides)
        values = first - second[0] if second else first
        known = np.isfinite(values)  # a row's own value may be missing where its window is widened
        kept = np.all([self._supports(side) for side in sides], axis=0)
        kept &= known.all() if rows is None else known[:, kept].any(axis=1).all()
        if not kept.any():
            raise ValueError(
                f"{name!r} cannot be estimated: the data have too few rows near the values that "
                "it needs. Keep to where the data are, or use a larger bandwidth."
            )
        w = np.ones(1) if rows is None else self._weights(rows[kept])
        usable = sides if kept.all() else [side.take(np.flatnonzero(kept)) for side in sides]
        mixture = LinearFunctional.mean(usable, w, derivative, self._grouping)
        means = [curve.mean(k, mixture).alone() for k in range(len(curve.losses))]
        if derivative.pointwise:  # as with a point: the fit's own value, and corrected limits
            self.plain.append(np.average(values[:, kept], axis=1, weights=w))
        counts = np.ones(1)
        if rows is None:
            self.warnings += thin_windows(np.concatenate([curve.thin(side) for side in sides]))
        else:
            counts = (self._shares * (1 if design.counts is None else design.counts))[rows]
            self.counts.append(round(counts @ kept))
            pairs = zip(means, values[:, kept], strict=True)
            means = [mean + self._sampling(own, rows[kept]) for mean, own in pairs]
        if counts @ kept < (1 - _MOST_LOST) * counts.sum():
            message = (
                f"{name!r} averages over {counts @ kept:,.0f} of {counts.sum():,.0f} rows: the "
                "others have too little data near the values that it needs."
            )
            self.warnings.append(SupportWarning(message))
        size = spread(design.x[:, derivative.axis]) if derivative.order else 1.0
        self.names.append(name)
        self.parts.append(means)
        self.resolutions.append(resolution_of(design.y, size) * curve.linear_in_controls)

    def add_controls(self, rows: Array) -> None:
        """Their coefficients; but a variable that enters several terms gets its average effect."""
        curve, design = self.curve, self.curve.design
        margins = list(control_margins(design, rows))
        places = curve.dense_places
        levels = []
        for k in range(len(curve.losses)):
            coefficients = curve.coefficients.take(curve.places(k))
            effects, order = [], np.arange(len(curve.terms))
            for margin in margins:
                used = coefficients.take(places[margin.columns])
                mean = np.average(margin.changes, axis=0, weights=design.w[rows])[None] @ used
                effects.append(mean + self._sampling(margin.changes @ used.estimate, rows))
                order[places[margin.column]] = len(order) + len(effects) - 1
            levels.append(Influence.stack([coefficients, *effects]).take(order))
        self.names += curve.terms
        self.parts.append(levels)
        self.resolutions.append(curve.resolution)
        if margins:
            self.notes.append(_margins_note(design, [margin.column for margin in margins]))


def _margins_note(design: Design, columns: list[int]) -> str:
    names = [repr(design.control_names[column]) for column in columns]
    listed = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
    return (
        f"Average effects through all the terms that a control enters: {listed}. The other "
        "controls' rows, such as products, powers and splines, are their coefficients."
    )


def _categories(design: Design, rows: Array) -> Iterator[tuple[str, list[Points]]]:
    """The rows moved to each category of a factor, and to its base category."""
    own = design.own_points.take(rows)
    for f, factor in enumerate(design.factors):
        base = base_category(design, f)
        in_base = design.in_category(own, f, base)
        for k, value in enumerate(factor.levels):
            if k != base:
                yield f"{label(factor.code)}[T.{value}]", [design.in_category(own, f, k), in_base]


def _add_margins(averages: Averages, region: Region | None, among: Array, category: str) -> None:
    """Those over the rows `among`, which are a `category` if that is not empty."""
    curve, design = averages.curve, averages.curve.design
    every_axis, first = list(range(len(axes(design)))), len(averages.names)

    def rows_in(default: list[int]) -> Array:
        rows = averages.enter(region, default)
        if not among[rows].any():
            raise ValueError(f"No row with {category} lies inside the region; give a wider region.")
        return rows[among[rows]]

    for axis, name in enumerate(design.names):
        if curve.additive or not axis:  # a component has its own corridor, and so its own region
            rows = rows_in([axis] if curve.additive else every_axis)
            side = design.own_points.take(rows)
        averages.add_mean(name, [side], rows, EvaluationRequest(axis, 1, averaged=True))
    if design.factors:
        rows = rows_in(every_axis)
        for name, sides in _categories(design, rows):
            averages.add_mean(name, sides, rows)
    if curve.terms:
        averages.add_controls(rows_in([]))
    if category:
        averages.names[first:] = [f"{name}[{category}]" for name in averages.names[first:]]


def marginal_effects(
    curve: CurveEstimand, region: Region | None, by: Column | None = None
) -> Averages:
    """Average derivatives (Chaudhuri, Doksum and Samarov, 1997), and average differences."""
    averages, design = Averages(curve), curve.design
    used = [name for e in design.expressions for name in e.columns if name in design.linear.columns]
    for term in design.control_terms:
        used += {c for f in design.linear.factors if f.code in term for c in f.columns}
    if len(set(used)) < len(used):
        what = "The average effect of a variable that enters several terms"
        design.require_rows(what, "use params, or contrast() at given values")
    for category, among in rows_by(curve.design, by):
        _add_margins(averages, region, among, category)
    averages.notes[:] = dict.fromkeys(averages.notes)
    if by is not None and curve.terms:
        averages.notes.append(
            "A control that enters one term alone has the same effect in every category, by "
            "construction."
        )
    return averages


def contrasts(curve: CurveEstimand, a: Rows, b: Rows) -> Averages:
    averages = Averages(curve)
    for name, sides, rows in contrasted(
        curve.design, a, b, curve.additive, curve.linear_in_controls
    ):
        # The sides of all the contrasts give the same columns, so the first speaks for all.
        if not averages.names:
            averages.asymmetric = _compares_points(sides, rows)
        averages.add_mean(name, sides, rows, LEVEL if averages.asymmetric else _AVERAGED)
    return averages


def _compares_points(sides: list[Points], rows: Array | None) -> bool:
    """Whether each side is one point of the curve, and no average along it."""
    places = (np.column_stack([side.x, side.cell]) for side in sides)
    return rows is None or not any(np.ptp(own, axis=0).any() for own in places)


def average(curve: CurveEstimand, region: Region | None) -> Averages:
    averages, design = Averages(curve), curve.design
    rows = averages.enter(region, [])
    averages.add_mean("effect", [design.own_points.take(rows)], rows)
    if design.control_means is not None:
        beta = curve.params.reshape(len(curve.losses), -1) / np.sqrt(
            design.w[rows].sum() / design.n
        )
        averages.parts[0] = [
            mean + noise(inside_bins(design, own[None]))
            for mean, own in zip(averages.parts[0], beta, strict=True)
        ]
    return averages
