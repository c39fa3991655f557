"""The rows that a model uses: selected, complete and finite."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Array
from .._warnings import SmallSampleWarning, announce
from ..formulas import arguments, columns, frames
from ..formulas.formula import Expression, label
from ..formulas.gaps import dropped_for
from ..formulas.labels import misspelt
from ..formulas.matrix import Linear
from ..formulas.names import names_in, resolve
from ..formulas.scope import Scope
from .clusters import WAYS, cluster_columns, cluster_names
from .rank import dependent_column


@dataclass(frozen=True, eq=False)
class Reading:
    """The data that a formula is read against, and which of their rows count."""

    data: pd.DataFrame
    caller: Mapping[str, Any]  # the formula's other names
    subset: object = None
    missing: str = "drop"
    extras: Mapping[str, object] = field(default_factory=dict)  # weights, groups, treatment


@dataclass(frozen=True, eq=False)
class Table:
    """Evaluated terms on the rows that have no gap in any of them."""

    frame: pd.DataFrame  # the columns used, on a fresh index
    index: pd.Index
    kept: Array  # the rows' positions in the data
    dropped: int
    scope: Scope
    y: Array
    values: list[pd.Series]  # of the nonparametric terms
    linear: Array
    linear_names: list[str]
    extras: dict[str, pd.Series]  # weights, groups, treatment
    cluster_names: list[str] = field(default_factory=list)  # one for each way of the groups
    # Files hold the fields above, by position.
    source: pd.DataFrame | None = None  # the whole frame
    gaps: dict[str, int] = field(default_factory=dict)  # the rows dropped, by the column missing

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}

    @property
    def whole_rows(self) -> pd.DataFrame:
        """The columns used as they were read, and the others where those are still at hand."""
        if self.source is None:
            return self.frame
        others = self.source.iloc[self.kept, ~self.source.columns.isin(self.frame.columns)]
        return pd.concat([self.frame, others.reset_index(drop=True)], axis=1)

    def take(self, marked: Array) -> "Table":
        """Some rows of a linear model's, without the columns that they leave nothing to."""
        linear, names = self.linear[marked], list(self.linear_names)
        while (idle := dependent_column(linear)) is not None:
            linear = np.delete(linear, idle, axis=1)
            del names[idle]
        return replace(
            self,
            frame=self.frame[marked].reset_index(drop=True),
            index=_used_labels(self.index[marked]),
            kept=self.kept[marked],
            y=self.y[marked],
            linear=linear,
            linear_names=names,
            extras={
                k: _used(column[marked]).reset_index(drop=True) for k, column in self.extras.items()
            },
        )

    def weights(self) -> Array | None:
        if "weights" not in self.extras:
            return None
        w = columns.numbers(self.extras["weights"], "weights")
        w = w / w.max()
        return w / w.mean()

    @property
    def w(self) -> Array:
        weights = self.weights()
        return np.ones(len(self.y)) if weights is None else weights

    def groups(self) -> Array | None:
        """Each row's cluster number; two columns of them for two ways."""
        return self._groups

    @cached_property
    def _groups(self) -> Array | None:
        if "groups" not in self.extras:
            return None
        ways = [columns.categories(self.extras[key]) for key in WAYS if key in self.extras]
        for _, found in ways:
            if len(found) < 2:
                raise ValueError(
                    f"groups has one cluster, {found[0]!r}; at least two are needed."
                    + dropped_for(self.gaps)
                )
        return ways[0][0] if len(ways) == 1 else np.column_stack([codes for codes, _ in ways])


def subset_rows(subset: Any, frame: pd.DataFrame) -> Array:
    """The positions of the rows that `subset` selects."""
    if subset is None:
        return np.arange(len(frame))
    if frames.is_foreign_frame(subset):
        subset = columns.per_row(subset, frame, "subset").array
    elif isinstance(subset, pd.DataFrame) and subset.shape[1] == 1:
        subset = subset.iloc[:, 0]
    subset = frames.native(subset)
    listed = pd.api.types.is_list_like(subset) and getattr(subset, "ndim", 1) == 1
    labels = subset if isinstance(subset, pd.Index) else pd.Index(list(subset) if listed else [])
    if pd.api.types.infer_dtype(labels, skipna=True) == "boolean":
        return np.flatnonzero(
            columns.numbers(columns.per_row(subset, frame, "subset"), "subset") == 1
        )
    if len(labels) == len(frame) > 2 and set(labels) == {0, 1}:
        raise ValueError("subset holds 0 and 1, which could be labels; pass True and False.")
    comparable = labels.nlevels == frame.index.nlevels
    if not (listed and comparable and labels.isin(frame.index).all()):
        raise ValueError("subset must be one True or False per row, or labels of the data's index.")
    return np.flatnonzero(frame.index.isin(labels))


def require_finite_values(values: Array, name: str) -> None:
    if count := int(np.count_nonzero(np.isinf(values))):
        raise ValueError(
            f"{name!r} is infinite in {count} row{'s' * (count > 1)}. Drop them with subset=, or "
            "use a transformation that stays finite."
        )
    if max(values.max(initial=0), -values.min(initial=0)) > 1e100:
        raise ValueError(f"{name!r} has values beyond 1e100; rescale it.")


def positive_weights(column: pd.Series) -> Array:
    if column.dtype.kind == "M":
        raise TypeError("weights must be numbers, but it holds dates.")
    w = columns.numbers(column, "weights")
    require_finite_values(w[~np.isnan(w)], "weights")
    if (w < 0).any():
        raise ValueError(
            f"weights has {(w < 0).sum()} negative values, such as {w[w < 0][0]:g}; sampling "
            "weights must be zero or more."
        )
    if not (w > 0).any():
        raise ValueError("weights are all zero or missing; some must be positive.")
    return w != 0


def as_categories(code: str, reading: Reading) -> str:
    """A bare column inside C(), so that `resolve` takes its digits and dates for labels."""
    name = label(code)
    in_data = name in reading.data.columns or name in frames.levels(reading.data)
    is_column = in_data or pd.api.types.is_list_like(reading.caller.get(name))
    return f"C({code})" if is_column else code


def find_gaps(
    expressions: list[Expression], frame: pd.DataFrame, given: dict[str, pd.Series]
) -> dict[str, Array]:
    """The rows that are lost, by the name of the column or the term that is missing in them."""
    found: dict[str, Array] = {}
    for expression in expressions:
        if (lost := expression.gaps(frame)).any():
            unexplained = lost
            for name in expression.columns:
                own = lost & frame[name].isna().to_numpy()
                found[name], unexplained = found.get(name, False) | own, unexplained & ~own
            found[expression.name] = found.get(expression.name, False) | unexplained
    for name, column in given.items():
        found[name] = found.get(name, False) | column.isna().to_numpy()
    return {name: lost for name, lost in found.items() if lost.any()}


def _complete_rows(gaps: dict[str, Array], counted: Array, missing: str) -> Array:
    if gaps and missing == "raise":
        name, gap = next(iter(gaps.items()))
        raise ValueError(f"{name!r} is missing in {gap.sum()} rows; missing='drop' skips them.")
    keep = np.flatnonzero(~np.any([~counted, *gaps.values()], axis=0))
    if not len(keep):
        cause = "none given (the data, or the subset, are empty)"
        if gaps:
            worst = max(gaps, key=lambda name: gaps[name].sum())
            cause = f"{worst!r} is missing in {gaps[worst].sum()} rows"
        raise ValueError(f"No complete rows are left to fit: {cause}.")
    return keep


def _used(column: pd.Series) -> pd.Series:
    """Without categories that no row has, which may name people who were left out."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.remove_unused_categories() if is_categorical else column


def _used_labels(index: pd.Index) -> pd.Index:
    """Likewise for an index."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return index.set_levels([_used_labels(level) for level in index.levels])
    if isinstance(index, pd.CategoricalIndex) and index.nunique() < len(index.categories):
        return pd.Index(np.asarray(index), name=index.name)  # it still equals the data's own
    return index


def without_idle(frame: pd.DataFrame, read: list[str]) -> pd.DataFrame:
    """New rows, with no more of the user's data than the columns that are read."""
    frame = frame.loc[:, frame.columns.isin(read)].set_axis(_used_labels(frame.index))
    return _without_idle_categories(frame, [])


def _without_idle_categories(frame: pd.DataFrame, codes: list[str]) -> pd.DataFrame:
    """A term that reads the categories' order, as I(grade > "B") does, needs them all."""
    ordering = [code for code in codes if re.search(r"[<>]|\.(cat|between|[gl][te])\b", code)]
    ordered = {name for code in ordering for name in names_in(code)[0]}
    labelled = [name for name in frame.select_dtypes("category") if name not in ordered]
    return frame.assign(**{name: _used(frame[name]) for name in labelled}) if labelled else frame


def read_quietly(
    reading: Reading,
    response: str,
    terms: list[str],
    linear: list[list[str]],
    effects: Sequence[str] = (),
) -> Table:
    """Evaluate the terms on the rows in which none is missing, and whose weight is not zero.

    The factors of fixed `effects` can only be categories. Their values follow the terms'.
    """
    data, missing = reading.data, arguments.choice("missing", reading.missing, ("drop", "raise"))
    codes = [response, *terms, *(as_categories(code, reading) for code in effects)]
    codes += [code for term in linear for code in term]
    used, scope = resolve(codes, data, reading.caller)
    rows = subset_rows(reading.subset, data)

    def select(column: Any, which: Array) -> Any:
        return column if len(which) == len(column) else column.iloc[which].reset_index(drop=True)

    frame = select(pd.DataFrame(used, index=pd.RangeIndex(len(data)), copy=False), rows)
    extras = {k: v for k, v in reading.extras.items() if v is not None}
    if "groups" in extras:
        extras |= dict(zip(WAYS, cluster_columns(extras["groups"]), strict=False))
    given = {k: select(columns.per_row(v, data, k), rows) for k, v in extras.items()}
    outer = [response, *terms, *effects]
    every = list(dict.fromkeys([*outer, *(code for term in linear for code in term)]))
    gaps = find_gaps([Expression(code, scope, frame) for code in every], frame, given)
    counted = positive_weights(given["weights"]) if "weights" in given else np.ones(len(rows), bool)
    keep = _complete_rows(gaps, counted, missing)
    lost = {name: int(gap.sum()) for name, gap in gaps.items()}
    training = _without_idle_categories(select(frame, keep), every)
    expressions = [Expression(code, scope, training) for code in outer]
    values = [_used(select(expression(frame), keep)) for expression in expressions]
    for expression, value in zip(expressions, values, strict=True):
        expression.require_defined(training, value)
        if "C(" in expression.code:  # its levels are checked on the training rows
            expression(training)
    matrix, names = np.zeros((len(keep), 0)), []
    if linear:
        builder = Linear(linear, scope, training)
        try:
            matrix, names = builder(training), builder.names
        except ValueError as error:  # such as a factor of which one category is left
            raise ValueError(f"{error}{dropped_for(lost)}") from None
        for factor in builder.factors if np.isnan(matrix).any() else []:
            factor.require_defined(training, factor.evaluate(training)[0])
    frame = training
    y = columns.numbers(values[0], expressions[0].name)
    checked = [
        (e.name, v.to_numpy())
        for e, v in zip(expressions, values, strict=True)
        if v.dtype.kind == "f"
    ]
    checked += [
        (name, column.to_numpy()) for name, column in frame.items() if column.dtype == float
    ]
    for name, column in [*checked, *zip(names, matrix.T, strict=True)]:
        require_finite_values(column, name)
    given = {name: _used(select(column, keep)) for name, column in given.items()}
    if "treatment" in given and given["treatment"].nunique() > 2:
        if cause := misspelt(given["treatment"], "treatment", 1):
            raise ValueError(
                f"treatment has {given['treatment'].nunique()} distinct values; it needs exactly "
                f"two. {cause}"
            )
    kept, dropped = rows[keep], len(rows) - len(keep)
    return Table(
        frame=frame,
        index=_used_labels(data.index[kept]),
        kept=kept,
        dropped=dropped,
        scope=scope,
        y=y,
        values=values[1:],
        linear=matrix,
        linear_names=names,
        extras=given,
        cluster_names=cluster_names(reading.extras.get("groups")),
        source=data,
        gaps=lost,
    )


def read_table(reading: Reading, response: str, terms: list[str], linear: list[list[str]]) -> Table:
    """`read_quietly`, with its warning."""
    table = read_quietly(reading, response, terms, linear)
    warn_of_spellings(table, [[code] for code in terms] + linear)
    return table


def warn_of_spellings(table: Table, terms: list[list[str]]) -> None:
    """Warn of a rare category that looks like a common one."""
    for factor in Linear(terms, table.scope, table.frame).factors:
        if any(columns.is_label(table.frame[name]) for name in factor.columns):
            value = factor.evaluate(table.frame)[0]
            if value.ndim == 1 and (message := misspelt(value, factor.name)):
                announce([SmallSampleWarning(message)])
