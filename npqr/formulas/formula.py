"""Formulas and their terms.

patsy parses, and remembers what transformations learn. Types, gaps and categories are settled
here first, because it raises on some and misreads others.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning
from . import columns, frames
from .gaps import Gaps
from .names import (
    caller_names,
    fractions_in,
    has_transform,
    is_elementwise,
    label,
    names_in,
    runnable,
    tree_of,
)
from .scope import Scope, saved_before
from .transforms import Guarded

__all__ = ["Expression", "Scope", "caller_names", "label", "parse", "sides"]

Notes = list[NpqrWarning] | None


@contextmanager
def explained(what: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # a formula runs arbitrary code
        cause = error.__cause__ or error
        detail = str(getattr(cause, "message", None) or cause).partition("\n")[0]
        detail = re.sub(r"_patsy_(\w+?\d+__)?", "", detail)  # the names under which terms are run
        detail = re.sub(r"\b_Categorical\w*", "C(...)", detail)
        remedy = (
            "Define that name; if it was lost in a pickle, use save and load(eval_env=)."
            if isinstance(cause, NameError)
            else "Check its columns' types, or compute it as a column first."
        )
        raise ValueError(
            f"The formula's {what} could not be evaluated ({detail}). {remedy}"
        ) from None


def parse(formula: Any, argument: str = "formula") -> Any:
    if not isinstance(formula, str):
        raise TypeError(
            f"{argument} must be a string such as 'y ~ x', not {type(formula).__name__}."
        )
    try:
        return patsy.ModelDesc.from_formula(formula)
    except Exception:
        raise ValueError(
            f"{argument}={formula!r} cannot be read. Write it like 'y ~ x + np.log(z)', with "
            'Q("...") around a column name that has spaces or symbols.'
        ) from None


def sides(formula: Any) -> tuple[str, list[list[str]]]:
    """The code of the response, and of the factors in each term on the right."""
    model = parse(formula)
    left = [factor.code for term in model.lhs_termlist for factor in term.factors]
    if len(left) != 1:
        raise ValueError(f"formula={formula!r} needs one response on the left, as in 'y ~ x'.")
    return left[0], [[factor.code for factor in term.factors] for term in model.rhs_termlist]


def require_intercept(formula: str) -> None:
    if [] not in sides(formula)[1]:
        raise ValueError(f"formula={formula!r} removes the intercept, which the model needs.")


class Evaluated:
    """Code that is evaluated on frames, remembering what it learnt from the first."""

    def __init__(self, codes: list[str], scope: Scope, training: pd.DataFrame) -> None:
        self.scope, self.training = scope, training
        read = [name for code in codes for name in names_in(code)[0]]
        self.columns = [name for name in dict.fromkeys(read) if name in training.columns]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_learnt"}

    def cleaned(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns needed from new rows, of the types that they had in the fit."""
        for name in self.columns:
            if name not in frame.columns:
                raise ValueError(
                    f"The new data lack the column {name!r}; they {frames.on_offer(name, frame)}"
                )
        found = {
            name: columns.like(columns.column_of(frame, name), self.training[name], name)
            for name in self.columns
        }
        if not saved_before(2, self.scope):
            found = {k: columns.in_unit_of(v, self.training[k]) for k, v in found.items()}
        return pd.DataFrame(found, pd.RangeIndex(len(frame)))


class _Learnt(NamedTuple):
    factor: Any
    state: dict[str, Any]
    times: str  # how they reach the code: as "times", "days" or "dates"
    exact: bool  # whether long integers reach it unrounded


class Expression(Evaluated):
    """One term of a nonparametric formula, or one factor of a linear term."""

    def __init__(self, code: str, scope: Scope, training: pd.DataFrame) -> None:
        super().__init__([code], scope, training)
        self.code, self.name = code, label(code)

    def _inputs(self, frame: pd.DataFrame, times: str, exact: bool) -> dict[str, pd.Series]:
        """Copies, since a caller's function may write to its argument."""

        def given(name: str, column: pd.Series) -> pd.Series:
            if exact and columns.is_long(self.training[name]):
                return columns.unrounded(column.reset_index(drop=True))
            if columns.is_long(column) or (times == "days" and columns.is_time(column)):
                return pd.Series(columns.numbers(column, name))
            copy = pd.Series(column.array, dtype=column.dtype, copy=True)
            if copy.dtype.kind == "f" and not saved_before(4, self.scope):
                return columns.as_typed(copy, fractions_in(self.code, self.scope))
            return copy.dt.date if times == "dates" and copy.dtype.kind == "M" else copy

        return {name: given(name, frame[name]) for name in self.columns}

    def _learn(self, times: str, exact: bool) -> _Learnt:
        dated = [name for name in self.columns if self.training[name].dtype.kind == "M"]
        with explained(f"term {self.code!r}"):
            factor, names = runnable(
                self.code, self.scope, () if saved_before(2, self.scope) else dated
            )
            state: dict[str, Any] = {}
            passes = factor.memorize_passes_needed(state, names)
            state["transforms"] = {k: Guarded(t, self.code) for k, t in state["transforms"].items()}
            for k in range(passes):
                factor.memorize_chunk(state, k, self._inputs(self.training, times, exact))
                factor.memorize_finish(state, k)
        return _Learnt(factor, state, times, exact)

    @cached_property
    def _learnt(self) -> _Learnt:
        """Times and long integers reach the code in the first form that it can use."""
        used = [self.training[name] for name in self.columns]
        timed, long = any(map(columns.is_time, used)), any(map(columns.is_long, used))
        if not (timed or long):
            return self._learn("times", False)
        stateful = has_transform(self.code, self.scope)
        times = ["days", "times"] if stateful else ["times", "days"]
        if all((c.dt.normalize() == c).all() for c in used if c.dtype.kind == "M"):
            times.append("dates")
        # An exact power of a long integer may never finish.
        powers, errors = "**" in re.sub(r"\b\d+ ?\*\* ?\d+", "", self.code), {}
        for way in times if timed else ["times"]:
            for exact in (True, False) if long and not (stateful or powers) else (False,):
                try:
                    self._run(self.training, learnt := self._learn(way, exact))
                    return learnt
                except ValueError as error:
                    errors[way] = error
        raise errors["times"]

    def _run(self, frame: pd.DataFrame, learnt: _Learnt, notes: Notes = None) -> Any:
        guarded = {k: replace(t, notes=notes) for k, t in learnt.state["transforms"].items()}
        with explained(f"term {self.code!r}"):
            inputs = self._inputs(frame, learnt.times, learnt.exact)
            return learnt.factor.eval(learnt.state | {"transforms": guarded}, inputs)

    def gaps(self, frame: pd.DataFrame) -> Array:
        """The rows in which the term is missing: a gap reaches it, or it makes one on purpose."""
        if self.columns == [self.name] or saved_before(4, self.scope):
            return self._column_gaps(frame)

        def value(node: ast.expr) -> Any:
            part = Expression(f"I({ast.unparse(node)})", self.scope, self.training)
            return part._run(frame, part._learnt)

        try:
            return Gaps(frame[self.columns], self.scope, value).of(tree_of(self.code))
        except ValueError:  # a part cannot run alone, or on gaps
            return self._column_gaps(frame)

    def _column_gaps(self, frame: pd.DataFrame) -> Array:
        return np.any([pd.isna(frame[name].array) for name in self.columns], axis=0)

    def require_defined(self, frame: pd.DataFrame, value: Any) -> None:
        """Refuse values of the term, such as np.log(-1), that are undefined without a gap."""
        undefined = np.asarray(pd.isna(value)).reshape(len(frame), -1).any(axis=1)
        if undefined.any() and (undefined := undefined & ~self.gaps(frame)).any():
            self.require_rowwise()  # a lag is undefined in the first row
            count, first = int(undefined.sum()), int(undefined.argmax())
            where = ", ".join(f"{c}={columns.plain(frame[c].iloc[first])!r}" for c in self.columns)
            raise ValueError(
                f"{self.name!r} is undefined in {count:,} row{'s' * (count > 1)} with no gap, as "
                f"at {where}. Use a term that is defined in every row, or leave those rows out "
                "with subset=."
            )

    def evaluate(self, frame: pd.DataFrame, notes: Notes = None) -> tuple[Any, Any]:
        """A cleaned column or a matrix, with the term's `gaps`; and C()'s contrast.

        Given `notes`, rows beyond a spline's range add a warning to it, and are not an error.
        """
        if self.columns == [self.name]:
            return frame[self.name].reset_index(drop=True), None
        whole, rows = ~self.gaps(frame), np.arange(len(frame))
        if not whole.any():  # the code may fail on no rows, so borrow the shape of its result
            value, contrast = self._shaped(self.training)
            return _placed(value, np.full(len(frame), -1)), contrast
        try:
            value, contrast = self._shaped(frame, notes)
        except ValueError:
            if whole.all():
                raise
            (value, contrast), rows = self._shaped(frame[whole], notes), np.cumsum(whole) - 1
        return (value if whole.all() else _placed(value, np.where(whole, rows, -1))), contrast

    def _shaped(self, frame: pd.DataFrame, notes: Notes = None) -> tuple[Any, Any]:
        value, contrast, others = self._run(frame, self._learnt, notes), None, []
        with explained(f"term {self.code!r}"):
            if hasattr(value, "contrast"):  # what C() returns
                inner, contrast = columns.clean(value.data, self.name), value.contrast
                levels = columns.dated(value.levels, inner)
                if isinstance(contrast, patsy.Treatment) and columns.is_time(inner):
                    if not isinstance(contrast.reference, int | None):
                        contrast = patsy.Treatment(columns.category_of(contrast.reference, inner))
                if levels is not None:
                    if columns.is_text(inner):  # a column of mixed types has become text
                        levels = [columns.as_text(level) for level in levels]
                    others = list(inner[~inner.isin(levels)].dropna().unique())
                    inner, levels = inner.astype(object), [*levels, *others]
                value = pd.Categorical(inner, categories=levels)
            elif np.ndim(value) == 2 and np.shape(value)[1] > 1:
                value = np.asarray(value, float)
        if others and frame is self.training:
            raise ValueError(
                f"The data have the category {columns.plain(others[0])!r}, which the levels in "
                f"{self.code!r} lack. Add it, or leave its rows out with subset=."
            )
        for name in self.columns:
            rounded = frame[name].dtype.kind == "f" and columns.is_long(self.training[name])
            if rounded and re.match(rf"C\((Q\(.)?{re.escape(name)}(.\))?[,)]", self.code):
                if frame[name].abs().max() >= frames.EXACT:
                    raise ValueError(
                        f"Column {name!r} holds floats, which round identifiers this long; pass "
                        "integers, as in the fit ('Int64' allows gaps)."
                    )
        if np.ndim(value) == 0 or len(value) != len(frame):
            raise ValueError(f"The term {self.code!r} must give one value per row of the data.")
        wide = np.ndim(value) == 2 and np.shape(value)[1] > 1
        return (value if wide else columns.clean(value, self.name)), contrast

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        """The term's values on cleaned columns; a categorical, if it is wrapped in C()."""
        value = self.evaluate(frame)[0]
        if value.ndim == 2:
            raise ValueError(
                f"The term {self.code!r} makes {value.shape[1]} columns. The smoother already "
                "covers splines and polynomials, so write the variable itself; for a periodic "
                "curve, write s(x, period=) in an additive model. (They are fine in a parametric "
                "null.)"
            )
        return value

    @cached_property
    def _rowwise(self) -> bool:
        """Whether the low and the high rows, each alone, get the values that they get together."""
        if is_elementwise(self.code, self.scope):
            return True
        n = len(self.training)
        rows = np.unique(np.linspace(0, n - 1, min(n, 400)).astype(int))
        order = pd.factorize(self.training[self.columns[0]].iloc[rows], sort=True)[0]
        together = self.evaluate(self.training)[0]
        for part in np.array_split(rows[np.argsort(order, kind="stable")], 2):
            try:
                alone = self.evaluate(self.training.iloc[part])[0]
            except ValueError:
                return False
            if not _same(alone, _placed(together, part)):
                return False
        return True

    def require_rowwise(self) -> None:
        """Refuse a term such as x - x.mean(), which would mean something else on new rows."""
        if not self._rowwise:
            raise ValueError(
                f"The term {self.code!r} depends on the other rows, so it has no value at a new "
                "point. Compute it as a column first, or use center() or standardize()."
            )


def _placed(value: Any, rows: Array) -> Any:
    """Rows of a column or matrix, with a gap for -1."""
    if value.ndim == 2:
        return np.where(rows[:, None] < 0, np.nan, value[rows])
    return value.reindex(rows).reset_index(drop=True)


def _same(one: Any, other: Any) -> bool:
    if one.shape != other.shape:
        return False
    if one.dtype.kind == other.dtype.kind == "f":
        size = np.abs(np.nan_to_num(other, posinf=0, neginf=0)).max(initial=0)
        return bool(np.allclose(one, other, rtol=0, atol=1e-10 * size, equal_nan=True))
    return [str(columns.plain(v)) for v in one] == [str(columns.plain(v)) for v in other]
