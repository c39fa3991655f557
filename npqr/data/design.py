"""A nonparametric model's data as arrays, and new points in the same terms."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, unseen_categories
from ..smoothing.sample import spread, thin
from . import columns
from .arguments import MOST_CELLS, MOST_VARIABLES, folded
from .formula import Expression, Linear, Scope, label, parse, sides
from .table import (
    Reading,
    Table,
    dependent_column,
    read_quietly,
    require_full_rank,
    warn_of_spellings,
)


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

    @classmethod
    def bare(cls, x: Array, cell: int) -> "Points":
        return cls(x, np.full(len(x), cell), None, pd.DataFrame(index=pd.RangeIndex(len(x))))

    def at_mean_controls(self) -> "Points":
        return replace(self, z=None)

    @property
    def complete(self) -> Array:
        known = np.isfinite(self.x).all(axis=1) & (self.cell >= 0)
        return known if self.z is None else known & np.isfinite(self.z).all(axis=1)

    def take(self, rows: Array) -> "Points":
        z = None if self.z is None else self.z[rows]
        return replace(self, x=self.x[rows], cell=self.cell[rows], z=z, frame=self.frame.iloc[rows])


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
    source: pd.DataFrame | None = None  # the whole frame, for nulls that use other columns

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def w(self) -> Array:
        return np.ones(self.n) if self.weights is None else self.weights

    @cached_property
    def memo(self) -> dict[str, Any]:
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
        return Points(self.x, self.cell, z, self.frame.set_axis(self.index))

    @property
    def whole_rows(self) -> pd.DataFrame:
        """The rows in use, with the columns that are not, where those are still at hand."""
        return self.frame if self.source is None else self.source.iloc[self.kept]

    def take(self, rows: Array) -> "Design":
        """Some of the rows, encoded as before."""
        names = ("y", "x", "cell", "z", "weights", "groups", "index", "kept")
        parts = {k: getattr(self, k)[rows] for k in names if getattr(self, k) is not None}
        if self.groups is not None:
            parts["groups"] = np.unique(parts["groups"], return_inverse=True)[1]
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True), **parts)

    def new_frame(self, exog: Any) -> pd.DataFrame:
        return columns.new_rows(
            exog, list(dict.fromkeys(c for e in self.expressions for c in e.columns))
        )

    def _evaluate(self, expression: Expression, frame: pd.DataFrame) -> pd.Series:
        if expression.name in frame.columns and not set(expression.columns) <= set(frame.columns):
            return columns.column_of(frame, expression.name)
        return expression(expression.cleaned(frame))

    def controls_at(self, points: Points, axis: int = 0, order: int = 0) -> Array | None:
        """What multiplies the controls' coefficients in the fit or a derivative; None for zero."""
        return _control_slopes(self, points, axis, order) if order else points.z

    def variable_at(self, a: int, frame: pd.DataFrame) -> Array:
        values = columns.numbers(self._evaluate(self.expressions[a], frame), self.names[a])
        if count := int(np.isinf(values).sum()):
            raise ValueError(f"{self.names[a]!r} is infinite in {count} of the new rows.")
        return values - self.variables[a].origin

    def encode(self, exog: Any) -> Points:
        """New rows in the model's terms; the fitted rows for None."""
        if exog is None:
            return self.own_points
        frame = self.new_frame(exog)
        x = np.zeros((len(frame), self.x.shape[1]))
        for a in range(len(self.variables)):
            x[:, a] = self.variable_at(a, frame)
        cell, unseen = self._cells_at(frame)
        z, notes = None, unseen_categories(unseen)
        shared = {name for expression in self.expressions for name in expression.columns}
        own = [name for name in self.linear.columns if name not in shared]
        absent = [name for name in own if name not in frame.columns]
        if 0 < len(absent) < len(own):
            raise ValueError(
                f"The new data have some controls but lack {absent}. Give all of them, or none "
                "for the curve at their means."
            )
        if self.control_names and set(self.linear.columns) <= set(frame.columns):
            matrix, more = self.linear.encode(frame)
            z, notes = matrix[:, 1:] - self.z_means, notes + more
        return Points(x, cell, z, frame, notes)

    def _cells_at(self, frame: pd.DataFrame) -> tuple[Array, list[str]]:
        if not self.factors:
            return np.zeros(len(frame), np.int64), []
        parts = [
            columns.categories(self._evaluate(e, frame))
            for e in self.expressions[len(self.variables) :]
        ]
        rows, back = np.unique(
            np.array([codes for codes, _ in parts]).T, axis=0, return_inverse=True
        )
        known = {
            tuple(f.levels[k] for f, k in zip(self.factors, cell, strict=True)): number
            for number, cell in enumerate(self.cells)
        }
        numbers, unseen = np.full(len(rows), -1), []
        for r in np.flatnonzero((rows >= 0).all(axis=1)):
            key = tuple(found[k] for (_, found), k in zip(parts, rows[r], strict=True))
            numbers[r] = known.get(key, -1)
            if key not in known:
                pairs = zip(self.factors, key, strict=True)
                unseen.append(", ".join(f"{label(f.code)}={value!r}" for f, value in pairs))
        return numbers[back.ravel()], unseen

    def _misspelt(self, cell: int) -> str:
        """A sentence on a small cell whose category looks like a larger one's, if any does."""
        for factor, codes in zip(self.factors, self.cells.T, strict=True):
            own = folded(str(factor.levels[codes[cell]]))
            alike = np.array([v if folded(str(v)) == own else None for v in factor.levels], object)
            if found := columns.misspelt(pd.Series(alike[codes[self.cell]]), label(factor.code), 1):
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
                )
            for term, column in zip(self.names, x.T, strict=False):
                count = len(np.unique(thin(column)))
                count = count if count > 5 else len(np.unique(column))
                if count == 1:
                    raise ValueError(
                        f"{term!r} is constant{where}; drop it (no intercept is needed)."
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
    column = design.linear.cleaned(points.frame)[name]
    values, kind = columns.numbers(column, name), columns.time_kind(column)
    step = 1e-5 * order**3 * spread(columns.numbers(design.frame[name], name))

    def at(steps: int) -> tuple[Array, Array]:
        moved = pd.Series(columns.from_numbers(values + steps * step, kind))
        frame = points.frame.reset_index(drop=True).assign(**{name: moved})
        return design.variable_at(axis, frame)[:, None], design.linear.encode(frame)[0][:, 1:]

    (x0, z0), sides = at(0), []
    for way in (1, -1):
        (x1, z1), (x2, z2) = at(way), at(2 * way)
        with np.errstate(all="ignore"):
            slope = (z1 - z0) / (x1 - x0)
            bend = ((z2 - z1) / (x2 - x1) - slope) / (x2 - x0)
        sides.append(2 * bend if order == 2 else slope - bend * (x1 - x0))
    # A jump, such as a weekday's at midnight, or the end of a spline spoils one side only.
    found = np.where(np.isnan(sides[0]) | (np.abs(sides[1]) < np.abs(sides[0])), *sides[::-1])
    return np.nan_to_num(found) + 0 * z0  # a category of x has no neighbours, and no slope


def read_design(
    reading: Reading, formula: str, controls: str | None, additive: bool = False
) -> tuple[Design, Table]:
    """Read a nonparametric formula. In an `additive` one, categorical terms join the controls."""
    response, terms = sides(formula)
    for term in terms:
        if len(term) > 1:
            remedy = (
                "An additive model has none; use LocalQuantReg, or controls=."
                if additive
                else "The smoother already covers it: write the terms with + between them."
            )
            raise ValueError(
                f"The term {':'.join(term)!r} is an interaction. {remedy} (It is fine in a "
                "parametric null.)"
            )
    if [] not in terms:
        raise ValueError(
            f"formula={formula!r} removes the intercept, which a local fit always has."
        )
    codes, linear = [term[0] for term in terms if term], _control_terms(controls)
    table = read_quietly(reading, response, codes, linear)
    labelled = [c for c, v in zip(codes, table.values, strict=True) if columns.is_label(v)]
    if additive and labelled:
        codes = [code for code in codes if code not in labelled]
        linear = [[], *([code] for code in labelled if [code] not in linear), *linear[1:]]
        table = read_quietly(reading, response, codes, linear)
    warn_of_spellings(table, [[code] for code in codes] + linear)
    design = _assemble(response, codes, linear, table, reading.data)
    if len(design.variables) > MOST_VARIABLES and not additive:
        raise ValueError(
            f"The formula has {len(design.variables)} smoothing variables; the limit is "
            f"{MOST_VARIABLES}. Move some to controls=, or use AdditiveQuantReg."
        )
    _refuse_repeats(design, response)
    for expression in design.expressions:
        expression.require_rowwise()
    return design, table


def _control_terms(controls: Any) -> list[list[str]]:
    if controls is None:
        return []
    model = parse(controls, "controls")
    terms = [[factor.code for factor in term.factors] for term in model.rhs_termlist]
    if model.lhs_termlist or [] not in terms or len(terms) < 2:
        raise ValueError(
            f"controls={controls!r} must be a right-hand side, such as 'educ + C(region)'."
        )
    return terms


def _assemble(
    response: str, codes: list[str], linear: list[list[str]], table: Table, source: pd.DataFrame
) -> Design:
    variables, factors, x, level_codes = [], [], [], []
    n = len(table.y)
    for code, values in zip(codes, table.values, strict=True):
        if columns.is_label(values):
            numbers, found = columns.categories(values)
            factors.append(Factor(code, found))
            level_codes.append(numbers)
        else:
            numbers = columns.numbers(values, label(code))
            # Shift only data that lie far from zero, where the subtraction is exact.
            origin = float(numbers.min()) if np.abs(numbers).min() > np.ptp(numbers) else 0.0
            variables.append(Variable(code, columns.time_kind(values), origin))
            x.append(numbers - origin)
    cells, cell = np.zeros((1, 0), np.int64), np.zeros(n, np.int64)
    for numbers in level_codes:
        count = int(numbers.max()) + 1
        present, cell = np.unique(cell * count + numbers, return_inverse=True)
        cells = np.column_stack([cells[present // count], present % count])
        if len(cells) > MOST_CELLS:
            raise ValueError(
                f"The categorical terms {[label(f.code) for f in factors]} make {len(cells):,} "
                f"cells or more; the limit is {MOST_CELLS}. Merge categories, or move a term to "
                "controls=."
            )
    weights = table.weights()
    z = table.linear[:, 1:]
    z_means = np.average(z, axis=0, weights=weights) if z.size else np.zeros(0)
    names = table.linear_names[1:]
    if linear:
        require_full_rank(
            np.column_stack([np.ones(n), z - z_means * (np.ptp(z, axis=0) > 0)]), table.linear_names
        )
    return Design(
        response=label(response),
        variables=variables,
        factors=factors,
        control_terms=linear,
        control_names=names,
        y=table.y,
        x=np.column_stack(x) if x else np.zeros((n, 1)),
        cell=cell,
        cells=cells,
        z=z - z_means,
        z_means=z_means,
        weights=weights,
        groups=table.groups(),
        index=table.index,
        kept=table.kept,
        dropped=table.dropped,
        frame=table.frame,
        training=table.frame,
        scope=table.scope,
        source=source,
    )


def _refuse_repeats(design: Design, response: str) -> None:
    seen: dict[tuple[str, ...], str] = {}
    if response in [code for term in design.control_terms for code in term]:
        raise ValueError(f"{design.response!r} is both the response and a control.")
    for expression in design.expressions[: len(design.variables)]:
        key = tuple(expression.columns)
        if expression.code == response:
            raise ValueError(f"{expression.name!r} is on both sides of the formula.")
        if key in seen and len(key) == 1 and design.frame[key[0]].dtype.kind == "f":
            raise ValueError(
                f"{seen[key]!r} and {expression.name!r} are both functions of {key[0]!r}. The "
                "smoother already covers powers and other transformations: keep one. (Both are "
                "fine in a parametric null.)"
            )
        seen[key] = expression.name
