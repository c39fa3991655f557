"""Regions and grids, in the data's own columns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Region
from ..core.sample import thin, weighted_quantiles
from ..formulas import arguments, columns
from ..formulas.arguments import term_place
from ..formulas.names import names_in
from .design import Design, Points

# By number of variables: points per bandwidth, and the fewest and most per axis.
_DENSITY = {1: (10, 101, 1001), 2: (6, 21, 71), 3: (4, 9, 19), 4: (3, 6, 9)}
_ENDS = [0.05, 0.95]  # of the default region
_QUARTILES = [0.25, 0.5, 0.75]


@dataclass(frozen=True)
class Axis:
    """How a smoothing variable is shown: by its column where it is monotone in one."""

    name: str
    kind: str
    shown: Array  # the column's sorted values, as numbers
    term: Array  # the variable at those values
    rows: float = 1.0  # of the data, for each of those

    @classmethod
    def of(cls, design: Design, a: int) -> "Axis":
        expression, variable = design.expressions[a], design.variables[a]
        others = [
            c
            for e in design.expressions[: len(design.variables)]
            if e is not expression
            for c in e.columns
        ]
        term = design.x[:, a]
        name, kind, shown = expression.name, variable.kind, term + variable.origin
        if len(expression.columns) == 1 and expression.columns[0] not in [name, *others]:
            column = design.frame[expression.columns[0]]
            if not (columns.is_label(column) or column.hasnans):
                raw = columns.numbers(column, name)
                steps = np.diff(term[np.unique(raw, return_index=True)[1]])
                if (steps > 0).all() or (steps < 0).all():
                    name, kind, shown = expression.columns[0], columns.time_kind(column), raw
        if np.array_equal(shown, term):
            return cls(name, kind, ordered := np.sort(term), ordered, design.nobs / design.n)
        order = np.argsort(shown)
        return cls(name, kind, shown[order], term[order], design.nobs / design.n)

    def of_term(self, x: Array) -> Array:
        way = 1 if self.term[-1] > self.term[0] else -1
        return np.interp(x, self.term[::way], self.shown[::way])

    def number(self, value: Any) -> float:
        try:
            if self.kind != "number":
                if isinstance(value, float | int):  # pandas would read it as nanoseconds
                    return np.nan
                value = pd.Timedelta(value) if self.kind == "span" else pd.Timestamp(value)
                if self.kind.startswith("date ") and value.tzinfo is None:
                    value = value.tz_localize(self.kind[5:])
            given = columns.clean([value], self.name)
            if self.kind == "number" and columns.is_time(given):
                return np.nan
            return float(columns.numbers(given, self.name)[0])
        except (TypeError, ValueError):
            return np.nan


def shown(axis: Axis, x: Array) -> Any:
    """A smoothing variable's values in its axis's terms."""
    return columns.from_numbers(axis.of_term(x), axis.kind)


def axes(design: Design) -> list[Axis]:
    if "axes" not in design.memo:
        design.memo["axes"] = [Axis.of(design, a) for a in range(len(design.variables))]
    return design.memo["axes"]


def _region(design: Design, region: Any) -> dict[int, Array]:
    """The ends that the user gives, by axis. A term's own are in the term's units."""
    if region is not None and not isinstance(region, Mapping):
        raise TypeError(f"region={region!r} must be a dict such as {{'age': (19, 31)}}.")
    found, out = axes(design), {}
    shown_names = [axis.name for axis in found]
    for name, given in (region or {}).items():
        a = (
            shown_names.index(name)
            if name in shown_names
            else term_place(name, design.names, False)
        )
        if a is None or a in out:
            raise ValueError(
                f"region names {name!r}, but its keys must be among {shown_names}, once each."
                + arguments.suggestion(name, shown_names)
            )
        axis, variable = found[a], design.variables[a]
        read = axis if name == axis.name or axis.name == design.names[a] else None
        read = read or replace(axis, kind=variable.kind)
        pair = isinstance(given, Collection) and not isinstance(given, str) and len(given) == 2
        ends = np.array([read.number(end) for end in given] if pair else [np.nan] * 2)
        if not (np.isfinite(ends).all() and ends[0] <= ends[1]):
            raise ValueError(
                f"region[{name!r}]={given!r} must be a pair (low, high) with low <= high, both "
                "finite."
            )
        out[a] = ends if read is axis else np.sort(axis.of_term(ends - variable.origin))
    return out


def region_by_axis(design: Design, region: Any) -> list[Region]:
    """Each variable's own part of a region."""
    parts: list[Region] = [{} for _ in design.variables]
    places = _region(design, region)  # in the region's own order
    for a, (name, ends) in zip(places, (region or {}).items(), strict=True):
        parts[a] = {name: ends}
    return parts


def _shares_between(extents: Array, low: float, high: float) -> Array:
    """How much of each bin lies between two values, were its rows spread evenly."""
    first, last = extents.T
    inside = np.clip(high, first, last) - np.clip(low, first, last)
    whole = (low <= first) & (last <= high)
    return np.where(whole, 1.0, inside / np.where(last > first, last - first, np.inf))


def _bin_quantiles(design: Design, a: int, levels: list[float], rows: Any, weighted: bool) -> Array:
    """A variable's, among the rows that a design's bins stand for."""
    assert design.extents is not None and design.counts is not None
    extents, w = design.extents[rows, a], (design.w if weighted else design.counts)[rows]
    ends = np.unique(extents)
    if (extents[:, 0] == extents[:, 1]).all():
        below = np.cumsum(np.bincount(np.searchsorted(ends, extents[:, 0]), w)) / w.sum()
        return ends[np.searchsorted(below, levels)]
    below = np.array([w @ _shares_between(extents, -np.inf, end) for end in ends]) / w.sum()
    return np.interp(levels, below, ends)


def _overlap(design: Design, a: int, groups: Sequence[Any], weighted: bool = False) -> Array:
    """Where the groups' 5% to 95% ranges overlap: among the rows, or in their population."""
    axis, x = axes(design)[a], design.x[:, a]
    if design.counts is not None:
        ends = np.array([_bin_quantiles(design, a, _ENDS, rows, weighted) for rows in groups])
    elif weighted and np.ptp(design.w) > 0:
        ends = np.array([weighted_quantiles(x[rows], design.w[rows], _ENDS) for rows in groups])
    else:
        ends = np.array([np.quantile(x[rows], _ENDS) for rows in groups])
    ends = np.array([ends[:, 0].max(), ends[:, 1].min()])
    if ends[0] > ends[1]:
        raise ValueError(
            f"The groups hardly overlap in {axis.name!r}: they have no common support."
        )
    return np.sort(axis.of_term(axis.term[[0, -1]] if ends[0] == ends[1] else ends))


def _limits(design: Design, region: Any, groups: Sequence[Any]) -> Array:
    given, count = _region(design, region), len(design.variables)
    return np.array([given[a] if a in given else _overlap(design, a, groups) for a in range(count)])


def region_shares(design: Design, region: Any, groups: Sequence[Any], default: list[int]) -> Array:
    """One for a row in the region and zero for any other; a bin may lie there in part.

    Only the `default` axes are bounded if the region leaves them out.
    """
    given, shares = _region(design, region), np.ones(design.n)
    for a in {*given, *default}:
        low, high = given[a] if a in given else _overlap(design, a, groups, weighted=True)
        if design.extents is None:
            values = axes(design)[a].of_term(design.x[:, a])
            shares *= (low <= values) & (values <= high)
        else:
            shares *= _shares_between(
                np.sort(axes(design)[a].of_term(design.extents[:, a])), low, high
            )
    return shares


def is_listed(grid: Any) -> bool:
    """Whether `grid` gives the points themselves, and not a count."""
    listed = isinstance(grid, Mapping) and any(np.ndim(v) for v in grid.values())
    return listed or hasattr(grid, "columns") or getattr(grid, "shape", ()) != ()


def counts_of(grid: Any, design: Design, levels: int) -> list[int]:
    """The number of points along each variable."""
    found = axes(design)
    if isinstance(grid, Mapping):
        given = {term_place(name, design.names): count for name, count in grid.items()}
        if len(grid) == len(found) and set(given) == set(range(len(found))):
            grid = [given[a] for a in range(len(found))]
    counts = list(grid) if isinstance(grid, list | tuple) else [grid] * len(found)
    if len(counts) != len(found) or not found or not all(isinstance(c, Integral) for c in counts):
        raise ValueError(
            "grid must be a DataFrame of points, a count, or one count for each of "
            f"{[axis.name for axis in found]}."
        )
    counts = [arguments.integer("grid", count, 2, 10**9) for count in counts]
    require_size(np.prod(counts, dtype=float), levels * len(design.cells))
    return counts


def _default_values(axis: Axis, ends: Array, reach: float, d: int, coarse: float) -> Array:
    """Values evenly spaced in the term, or the observed ones if the variable is discrete."""
    per_bandwidth, fewest, most = _DENSITY[d]
    low, high = np.interp(ends, axis.shown, axis.term)
    count = int(np.clip(per_bandwidth * abs(high - low) / reach + 2, fewest, most) / coarse + 0.5)
    inside = np.unique(thin(axis.shown[(axis.shown >= ends[0]) & (axis.shown <= ends[1])]))
    if (
        1 < len(inside) <= 1.5 * count
        and len(np.unique(thin(axis.shown))) < axis.rows * len(thin(axis.shown)) / 4
    ):
        return inside
    if ends[0] < axis.shown[0] or ends[1] > axis.shown[-1] or ends[0] == ends[1]:
        return np.unique(np.linspace(ends[0], ends[1], count))
    way = 1 if high > low else -1
    values = np.interp(np.linspace(low, high, max(count, 2)), axis.term[::way], axis.shown[::way])
    return np.r_[ends[0], values[1:-1], ends[1]]


def require_size(points: float, levels: int) -> None:
    if points * levels > arguments.MOST_GRID_POINTS:
        raise ValueError(
            f"The grid has {points * levels:,.0f} points over all cells and each q; the limit is "
            f"{arguments.MOST_GRID_POINTS:,}. Pass a smaller grid=, or fit fewer values of q."
        )


def cross_with_cells(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Repeat the rows for each cell, unless they name their cells."""
    expressions = design.expressions[len(design.variables) :]
    names = [c for e in expressions if e.name not in frame.columns for c in e.columns]
    names = [name for name in dict.fromkeys(names) if name not in frame.columns]
    if not names:
        return frame
    cells = design.frame[names].iloc[np.unique(design.cell, return_index=True)[1]].drop_duplicates()
    left = frame.iloc[np.tile(np.arange(len(frame)), len(cells))].reset_index(drop=True)
    return left.join(
        cells.iloc[np.repeat(np.arange(len(cells)), len(frame))].reset_index(drop=True)
    )


def at_mean_controls(design: Design, frame: pd.DataFrame) -> Points:
    """The points of a default grid. A trend is shown without its calendar, such as weekdays."""
    points = design.encode(frame)
    if points.z is None or points.averaged is None:
        return replace(points, levels={})
    others = [name for name in design.linear.columns if not columns.is_time(design.training[name])]
    averaged = points.averaged | ~design.linear.needs(others)[1:]
    if averaged.all():
        return replace(points, z=None, levels={}, averaged=None)
    return replace(points, z=np.where(averaged, 0.0, points.z), levels={}, averaged=averaged)


def points_at(design: Design, x: Array, cell: Array) -> Points:
    """Points of these cells, with the controls at their means."""
    if not design.moving_controls.any():
        return Points(x, cell, None, pd.DataFrame(index=pd.RangeIndex(len(x))))
    names = [name for e in design.expressions[len(design.variables) :] for name in e.columns]
    first = np.unique(design.cell, return_index=True)[1]
    frame = design.frame[list(dict.fromkeys(names))].iloc[first[cell]].reset_index(drop=True)
    for a, axis in enumerate(axes(design)):
        frame[axis.name] = shown(axis, x[:, a])
    return replace(at_mean_controls(design, frame), x=x)


def product(design: Design, found: list[Axis], values: Sequence[Array]) -> Points:
    """All combinations of the axes' values, in every cell."""
    mesh = [m.ravel() for m in np.meshgrid(*values, indexing="ij")]
    data = {
        axis.name: columns.from_numbers(m, axis.kind) for axis, m in zip(found, mesh, strict=True)
    }
    frame = pd.DataFrame(data, index=pd.RangeIndex(len(mesh[0]) if mesh else 1))
    return at_mean_controls(design, cross_with_cells(design, frame))


def quartiles(design: Design) -> Points:
    """The points at which summaries report estimates: all variables move together."""
    data = {}
    for a, axis in enumerate(axes(design)):
        found = np.quantile(axis.shown, _QUARTILES)
        if design.counts is not None:
            found = np.sort(axis.of_term(_bin_quantiles(design, a, _QUARTILES, slice(None), False)))
        if found[0] == found[-1]:  # as for a rare dummy, whose other value must show
            found = np.array([axis.shown[0], found[0], axis.shown[-1]])
        data[axis.name] = columns.from_numbers(found, axis.kind)
    frame = pd.DataFrame(data, index=pd.RangeIndex(3 if data else 1))
    frame = cross_with_cells(design, frame.drop_duplicates() if data else frame)
    return at_mean_controls(design, frame)


def build_grid(
    design: Design,
    reach: Array,
    region: Region | None = None,
    grid: Any = None,
    levels: int = 1,
    groups: Sequence[Any] = (slice(None),),
    coarse: float = 1.0,
) -> tuple[Points, bool]:
    """A corridor's points, and whether they are the user's own."""
    if is_listed(grid):
        arguments.unused("with a grid of points", region=region)
        frame = design.read_columns(design.new_frame(grid))
        require_size(len(frame), levels)
        used = {c for e in design.expressions for c in [e.name, *e.columns]} | set(
            design.linear.columns
        )
        for effects in design.effects:
            used.update(name for code in effects.codes for name in names_in(code)[0])
        if not used.issuperset(frame.columns):
            frame = frame[[c for c in frame.columns if c in used]]
        frame = cross_with_cells(design, frame)
        require_size(len(frame), levels)
        if not len(frame):
            raise ValueError("grid has no rows.")
        points = design.encode(frame)
        return replace(points, frame=points.frame.reset_index(drop=True)), True
    found = axes(design)
    limits = _limits(design, region, groups)
    copies = levels * len(design.cells)
    if grid is not None:
        counts = counts_of(grid, design, levels)
        values = [np.linspace(e[0], e[1], c) for e, c in zip(limits, counts, strict=True)]
        return product(design, found, values), False
    while True:  # many cells and levels leave room for fewer points each
        values = [
            _default_values(axis, ends, h, len(found), coarse)
            for axis, ends, h in zip(found, limits, reach, strict=False)
        ]
        if np.prod([len(v) for v in values]) * copies <= 20_000 or coarse > 3:
            require_size(float(np.prod([len(v) for v in values])), copies)
            return product(design, found, values), False
        coarse *= 1.15
