"""A nonparametric model's data as arrays, and new points in the same terms."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, unseen_categories
from ..core.dummies import Dummies
from ..core.sample import spread, thin
from ..formulas import columns, frames
from ..formulas.arguments import folded
from ..formulas.formula import Evaluated, Expression, Scope, label
from ..formulas.gaps import dropped_for
from ..formulas.labels import misspelt
from ..formulas.matrix import Linear
from ..formulas.scope import MEANS_KEY, saved_before
from .clusters import ways_of
from .effects import Effects, levels_at, looked_up
from .rank import dependent_column
from .table import without_idle

ON_WORKERS = "pass new rows, or the Dask DataFrame itself, as in results.predict(data)"


@dataclass(frozen=True)
class Variable:
    """A smoothing variable. Arrays hold it less `origin`, which keeps far-off data exact."""

    code: str
    kind: str
    origin: float


@dataclass(frozen=True)
class Factor:
    """A categorical term."""

    code: str
    levels: list[Any]


@dataclass(frozen=True, eq=False)
class Points:
    """Where to evaluate a model. A gap is NaN in `x` or `z`, or -1 in `cell`."""

    x: Array
    cell: Array
    z: Array | None  # the controls, less their means; None stands for those means
    frame: pd.DataFrame
    notes: list[NpqrWarning] = field(default_factory=list)
    levels: dict[int, Array] = field(default_factory=dict)  # in the sets of effects that are given
    averaged: Array | None = None  # the columns of z that are not given, and stand at their means
    # In a product of a smoothing variable and a control that is not given: what multiplies that
    # control's mean in each column of z, and the factors that are averaged.
    multipliers: Array | None = None
    absent: frozenset[str] = frozenset()

    @classmethod
    def bare(cls, x: Array, cell: int) -> "Points":
        return cls(x, np.full(len(x), cell), None, pd.DataFrame(index=pd.RangeIndex(len(x))))

    @property
    def complete(self) -> Array:
        known = np.isfinite(self.x).all(axis=1) & np.all(
            [found >= 0 for found in (self.cell, *self.levels.values())], axis=0
        )
        return known if self.z is None else known & np.isfinite(self.z).all(axis=1)

    def by_cell(self, among: Array) -> Iterator[tuple[int, Array]]:
        """Each cell that has some of the marked points, and their places."""
        for cell in np.flatnonzero(np.bincount(self.cell[among])):
            yield int(cell), np.flatnonzero(among & (self.cell == cell))

    def take(self, rows: Array) -> "Points":
        z = None if self.z is None else self.z[rows]
        x, cell, frame = self.x[rows], self.cell[rows], self.frame.iloc[rows]
        levels = {k: found[rows] for k, found in self.levels.items()}
        multipliers = None if self.multipliers is None else self.multipliers[rows]
        return replace(
            self, x=x, cell=cell, z=z, frame=frame, levels=levels, multipliers=multipliers
        )


class AbsentParts(NamedTuple):
    """The factors of some columns of z that new rows do not give."""

    columns: Array  # marks those columns
    values: Array  # at the fitted rows
    means: Array


@dataclass(frozen=True, eq=False)
class Design:
    """Checked arrays, with all that is needed to encode new rows."""

    response: str
    variables: list[Variable]
    factors: list[Factor]
    control_terms: list[list[str]]
    control_names: list[str]
    y: Array
    x: Array  # a column of zeros stands in when there is no smoothing variable
    cell: Array
    cells: Array  # each cell's level of each factor
    z: Array
    z_means: Array
    weights: Array | None
    groups: Array | None
    index: pd.Index
    kept: Array
    dropped: int
    frame: pd.DataFrame
    training: pd.DataFrame  # the rows from which transformations learn
    scope: Scope
    effects: list[Effects] = field(default_factory=list)
    cluster_names: list[str] = field(default_factory=list)  # one for each way of the groups
    # From a Dask DataFrame, the rows here are bins. These are the rows in each, its least and
    # greatest x, what a summary says of them, and the errors of the controls' means by unit.
    counts: Array | None = None
    extents: Array | None = None  # bins by variables by the two ends
    facts: list[Any] = field(default_factory=list)
    control_means: Array | None = None
    # Files hold the fields above, by position.
    source: pd.DataFrame | None = None  # the whole frame, for nulls that use other columns
    gaps: dict[str, int] = field(default_factory=dict)  # the rows dropped, by the column missing

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def nobs(self) -> int:
        return self.n if self.counts is None else int(self.counts.sum())

    @property
    def clustering(self) -> object | None:
        """None unless the rows come in clusters."""
        return self.cluster_names or self.groups

    def require_rows(self, what: str, instead: str = "") -> None:
        if self.counts is not None:
            sample = "fit a sample in memory, such as data.sample(frac=0.01).compute()"
            raise ValueError(
                f"{what} needs the rows, and results from a Dask DataFrame hold none. Instead, "
                f"{instead or sample}."
            )

    @property
    def w(self) -> Array:
        return np.ones(self.n) if self.weights is None else self.weights

    @cached_property
    def memo(self) -> dict[object, Any]:
        return {}

    @cached_property
    def names(self) -> list[str]:
        return [label(variable.code) for variable in self.variables]

    @cached_property
    def expressions(self) -> list[Expression]:
        """The variables' expressions, then the factors'."""
        codes = [v.code for v in self.variables] + [f.code for f in self.factors]
        return [Expression(code, self.scope, self.training) for code in codes]

    @cached_property
    def linear(self) -> Linear:
        return Linear(self.control_terms, self.scope, self.training)

    @cached_property
    def cell_names(self) -> list[str]:
        return [
            ", ".join(
                f"{label(f.code)}={f.levels[k]}" for f, k in zip(self.factors, cell, strict=True)
            )
            for cell in self.cells
        ]

    @property
    def own_points(self) -> Points:
        z = self.z if self.control_names else None
        levels = {k: effects.level for k, effects in enumerate(self.effects)}
        return Points(self.x, self.cell, z, self.frame.set_axis(self.index), [], levels)

    @cached_property
    def dummies(self) -> Dummies:
        return Dummies([e.level for e in self.effects], [e.shares for e in self.effects])

    @property
    def adjusted(self) -> bool:
        """Whether it has controls or effects."""
        return bool(self.control_names or self.effects)

    @property
    def whole_rows(self) -> pd.DataFrame:
        """The rows in use, with the columns that are not, where those are still at hand."""
        return self.frame if self.source is None else self.source.iloc[self.kept]

    def take(self, rows: Array) -> "Design":
        """Some of the rows, encoded as before."""
        names = ("y", "x", "cell", "z", "weights", "groups", "index", "kept", "counts", "extents")
        parts = {k: getattr(self, k)[rows] for k in names if getattr(self, k) is not None}
        if self.groups is not None and len(parts["y"]):
            ways = [np.unique(way, return_inverse=True)[1] for way in ways_of(parts["groups"])]
            parts["groups"] = np.column_stack(ways).reshape(parts["groups"].shape)
        parts["effects"] = [replace(e, level=e.level[rows]) for e in self.effects]
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True), **parts)

    def new_frame(self, exog: Any) -> pd.DataFrame:
        needed = list(dict.fromkeys(c for e in self.expressions for c in e.columns))
        known = [*self.training.columns, *(expression.name for expression in self.expressions)]
        unused = [] if self.source is None else list(self.source.columns)
        if isinstance(exog, pd.Series) and len(exog) <= len(unused):
            if all(name in unused for name in exog.index):  # part of a row of the data
                known += list(exog.index)
        return columns.new_rows(exog, needed, known)

    def _evaluate(self, expression: Expression, frame: pd.DataFrame) -> pd.Series:
        if expression.name in frame.columns and not set(expression.columns) <= set(frame.columns):
            return columns.column_of(frame, expression.name)
        return expression(expression.cleaned(frame))

    def controls_at(self, points: Points, axis: int = 0, order: int = 0) -> Array | None:
        """What multiplies the controls' coefficients in the fit or a derivative; None for zero."""
        return _control_slopes(self, points, axis, order) if order else points.z

    def variable_at(self, a: int, frame: pd.DataFrame) -> Array:
        given = self._evaluate(self.expressions[a], frame)
        kind = self.variables[a].kind.split()[0]
        if len(given) and columns.is_time(given) and columns.time_kind(given).split()[0] != kind:
            raise TypeError(
                f"{self.names[a]!r} must hold {kind}s, as it did in the fit, but it holds values "
                f"such as {given.iloc[0]!r}."
            )
        values = columns.numbers(given, self.names[a])
        if count := int(np.isinf(values).sum()):
            raise ValueError(f"{self.names[a]!r} is infinite in {count} of the new rows.")
        return values - self.variables[a].origin

    def encode(self, exog: Any) -> Points:
        """New rows in the model's terms; the fitted rows for None."""
        if exog is None:
            self.require_rows("A prediction at the fitted rows", ON_WORKERS)
            return self.own_points
        frame = self.new_frame(exog)
        x = np.zeros((len(frame), self.x.shape[1]))
        for a in range(len(self.variables)):
            x[:, a] = self.variable_at(a, frame)
        cell, unseen = self.cells_at(frame)
        frame = self.read_columns(frame)
        levels, more = levels_at(self.effects, self.scope, self.training, frame)
        return self.with_controls(
            Points(x, cell, None, frame, unseen_categories(unseen + more), levels)
        )

    @cached_property
    def moving_controls(self) -> Array:
        """The columns of z that use a smoothing variable or a category of the formula."""
        shared = [name for expression in self.expressions for name in expression.columns]
        return self.linear.needs(shared)[1:] if self.control_names else np.zeros(0, bool)

    def with_controls(self, points: Points) -> Points:
        """The points, with the controls that their frame gives and the means of the others.

        In a product such as ``x:z``, a z that is not given stands at its mean while x moves.
        """
        linear, frame = self.linear, points.frame
        lacking = [name for name in linear.columns if name not in frame.columns]
        if not self.control_names or len(lacking) == len(linear.columns):
            return points
        shared = {name for expression in self.expressions for name in expression.columns}
        given = [name for name in linear.columns if name not in [*lacking, *shared]]
        if (linear.needs(lacking) & linear.needs(given)).any():
            raise ValueError(
                f"The new data have some controls but lack {lacking}, which share a term with "
                "them. Give all of a term's columns, or none for its mean."
            )
        absent = frozenset(f.code for f in linear.factors if set(f.columns) <= set(lacking))
        present = {factor.code for factor in linear.factors} - absent
        matrix, notes = linear.encode(self.completed(frame), absent)
        averaged, matrix = ~linear.using(present)[1:], matrix[:, 1:]
        if saved_before(4, self.scope):  # such a fit predicted at the mean of the product itself
            averaged |= linear.needs(lacking)[1:]
        mixed, multipliers = linear.using(set(absent))[1:] & ~averaged, None
        if mixed.any():
            multipliers = matrix[:, mixed]
            matrix[:, mixed] *= self.absent_parts(absent).means
        z = np.where(averaged, 0.0, matrix - self.z_means)
        more: dict[str, Any] = {"averaged": averaged, "multipliers": multipliers, "absent": absent}
        return replace(points, z=z, notes=points.notes + notes, **more)

    def absent_parts(self, absent: frozenset[str]) -> AbsentParts:
        """Those of the columns of z in which these factors multiply others."""
        if absent not in self.memo:
            linear, is_binned = self.linear, self.counts is not None
            present = {factor.code for factor in linear.factors} - absent
            mixed = (linear.using(set(absent)) & linear.using(present))[1:]
            if not self.n:
                return AbsentParts(
                    mixed, np.zeros((0, mixed.sum())), self._kept_mean(*sorted(absent))
                )
            rows = self.training if is_binned else self.frame
            values = linear.encode(rows, present)[0][:, 1:][:, mixed]
            if is_binned:  # only the means of the controls themselves are known
                same = (linear(rows)[:, 1:, None] == values[:, None, :]).all(axis=0)
                if not same.any(axis=0).all():
                    self.require_rows("The mean of a control in a product", "give its value")
                values = (self.z + self.z_means)[:, same.argmax(axis=0)]
            means = np.average(values, axis=0, weights=self.weights)
            self.memo[absent] = AbsentParts(mixed, values, means)
        return self.memo[absent]

    def read_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns of new rows that the model reads. One that is misspelt is refused."""
        codes = [code for effects in self.effects for code in effects.codes]
        optional = [*self.linear.columns, *Evaluated(codes, self.scope, self.training).columns]
        read = [*self.training.columns, *(expression.name for expression in self.expressions)]
        others = [] if self.source is None else list(self.source.columns)
        frames.refuse_misspelt([c for c in optional if c not in frame], frame, read + others)
        return without_idle(frame, read)

    def completed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With the columns of the controls that it lacks. Only their types matter, but in a factor
        such as ``I(x * z)`` that also has columns of the frame: there z stands at its mean.
        """
        first, found = np.zeros(len(frame), np.int64), dict[str, Any]()
        for factor in self.linear.factors:
            lacking = [name for name in factor.columns if name not in frame.columns]
            for name in lacking:
                if len(lacking) == len(factor.columns) or saved_before(4, self.scope):
                    found.setdefault(name, self.training[name].iloc[first].array)
                else:
                    found[name] = self._mean_of(name, factor.name)
        return frame.assign(**found)

    def _kept_mean(self, *key: str) -> Array:
        """For a design that was saved without its rows."""
        if key not in self.scope.get(MEANS_KEY, {}):
            raise ValueError(
                f"The mean of {key[0]!r} needs the rows, which this file lacks. Give its value."
            )
        return np.array(self.scope[MEANS_KEY][key])

    def means_to_keep(self) -> dict[tuple[str, ...], list[float]]:
        """Those that points need if they give the formula's own columns, and no controls."""
        shared = [name for expression in self.expressions for name in expression.columns]
        factors, found = self.linear.factors, dict[tuple[str, ...], list[float]]()
        absent = frozenset(f.code for f in factors if not set(f.columns) & set(shared))
        with suppress(ValueError):  # then they could not be found with the rows either
            found[tuple(sorted(absent))] = self.absent_parts(absent).means.tolist()
            for factor in (factor for factor in factors if factor.code not in absent):
                for name in set(factor.columns) - set(shared):
                    found[name, factor.name] = [self._mean_of(name, factor.name)]
        return found

    def _mean_of(self, name: str, term: str) -> float:
        if not self.n:
            return float(self._kept_mean(name, term)[0])
        self.require_rows(f"The mean of {name!r} in {term!r}", "give its value")
        column = self.frame[name]
        if column.dtype.kind not in "fb" or column.hasnans:
            raise ValueError(
                f"The control {term!r} needs a value of {name!r}, which has no mean. Give one, "
                "or write the product with a colon, as in 'x:C(g)'."
            )
        return float(np.average(column, weights=self.weights))

    def cells_at(self, frame: pd.DataFrame) -> tuple[Array, list[str]]:
        if not self.factors:
            return np.zeros(len(frame), np.int64), []
        values = [self._evaluate(e, frame) for e in self.expressions[len(self.variables) :]]
        keys = [
            tuple(f.levels[k] for f, k in zip(self.factors, cell, strict=True))
            for cell in self.cells
        ]
        return looked_up(values, keys, [factor.code for factor in self.factors])

    def in_category(self, points: Points, factor: int, category: int) -> Points:
        """The points with one factor changed, and with it any control that uses its columns."""
        row = np.flatnonzero(self.cells[self.cell, factor] == category)[:1].repeat(len(points.x))
        names = self.expressions[len(self.variables) + factor].columns
        moved = points.frame.assign(**{name: self.frame[name].iloc[row].array for name in names})
        wanted = self.cells.copy()
        wanted[:, factor] = category
        known = {tuple(cell): k for k, cell in enumerate(self.cells)}
        cell = np.array([known.get(tuple(cell), -1) for cell in wanted])[points.cell]
        z = self.encode(moved).z if set(names) & set(self.linear.columns) else points.z
        return replace(points, cell=cell, z=z, frame=moved)

    def _misspelt(self, cell: int) -> str:
        """A sentence on a small cell whose category looks like a larger one's, if any does."""
        for factor, codes in zip(self.factors, self.cells.T, strict=True):
            own = folded(str(factor.levels[codes[cell]]))
            alike = np.array([v if folded(str(v)) == own else None for v in factor.levels], object)
            if found := misspelt(pd.Series(alike[codes[self.cell]]), label(factor.code), 1):
                return found
        return ""

    def require_estimable(self, degree: int, coefficients: int, whose: str = "") -> None:
        """Refuse cells that are too small, too discrete or collinear for a local polynomial."""
        for number, name in enumerate(self.cell_names):
            x = self.x[self.cell == number] if self.factors else self.x
            where = f" in {' and '.join(filter(None, (whose, name)))}" if whose or name else ""
            fewest = max(coefficients + 3, 5)
            if len(x) < fewest:
                raise ValueError(
                    f"There are only {len(x)} complete rows{where}; this fit needs at least "
                    f"{fewest}. "
                    + (self._misspelt(number) or "Use more data, fewer terms or a lower degree.")
                    + dropped_for(self.gaps)
                )
            for term, column in zip(self.names, x.T, strict=False):
                count = len(np.unique(thin(column)))
                count = count if count > 5 else len(np.unique(column))
                if count == 1:
                    raise ValueError(
                        f"{term!r} is constant{where}; drop it (no intercept is needed)."
                        + dropped_for(self.gaps)
                    )
                if count <= degree:
                    raise ValueError(
                        f"{term!r} has only {count} distinct values{where}, too few for degree "
                        f"{degree}. Lower the degree, or write C({term}) for a curve per value."
                    )
            if len(self.names) > 1 and (bad := dependent_column(x - x.mean(axis=0))) is not None:
                raise ValueError(
                    f"{self.names[bad]!r} is collinear with {self.names[:bad]}{where}; drop one."
                )


def _control_slopes(design: Design, points: Points, axis: int, order: int) -> Array | None:
    """The controls' first or second derivative along a smoothing variable; None for zero."""
    if points.z is None:
        return None
    moving = [name for name in design.expressions[axis].columns if name in design.linear.columns]
    if not moving:
        return None
    name = moving[0]
    others = [c for e in design.expressions if e is not design.expressions[axis] for c in e.columns]
    if len(design.expressions[axis].columns) > 1 or name in others:
        raise ValueError(
            f"The controls use {name!r}, which cannot move with {design.names[axis]!r} alone, so "
            "that slope has no one value. Compute the term as a column, and use it in both."
        )
    if name not in points.frame.columns:  # the term itself was given, and the column is averaged
        return None
    whole = points.frame.reset_index(drop=True)
    column = design.linear.cleaned(design.completed(whole))[name]
    values, kind = columns.numbers(column, name), columns.time_kind(column)
    step = 1e-5 * order**3 * spread(columns.numbers(design.frame[name].dropna(), name))

    def at(steps: int) -> tuple[Array, Array]:
        moved = pd.Series(columns.from_numbers(values + steps * step, kind))
        frame = whole.assign(**{name: moved})
        z = design.with_controls(replace(points, frame=frame)).z
        assert z is not None
        return design.variable_at(axis, frame)[:, None], z

    (x0, z0), sides = at(0), []
    for way in (1, -1):
        (x1, z1), (x2, z2) = at(way), at(2 * way)
        with np.errstate(all="ignore"):
            slope = (z1 - z0) / (x1 - x0)
            bend = ((z2 - z1) / (x2 - x1) - slope) / (x2 - x0)
        sides.append(2 * bend if order == 2 else slope - bend * (x1 - x0))
    # A jump, such as a weekday's at midnight, or the end of a spline spoils one side only.
    found = np.where(np.isnan(sides[0]) | (np.abs(sides[1]) < np.abs(sides[0])), *sides[::-1])
    found = found if points.averaged is None else found * ~points.averaged
    return np.nan_to_num(found) + 0 * z0  # a category of x has no neighbours, and no slope
