"""Formulas, through patsy."""

import ast
import builtins
import importlib
import pickle
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..smoothing._jit import Array
from . import columns
from .arguments import MOST_CONTROLS, suggestion
from .notes import NpqrWarning, unseen_categories

_RESERVED = ("C", "I", "Q")


class Scope(dict[str, Any]):
    """The caller's names that a formula uses. Modules are pickled by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        return restore_scope, ({k: v for k, v in self.items() if _picklable(v)}, modules)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scope":
        return Scope(self)


def _picklable(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def restore_scope(values: dict[str, Any], modules: dict[str, str]) -> Scope:
    return Scope(values | {name: importlib.import_module(m) for name, m in modules.items()})


def caller_names(eval_env: Any, depth: int = 1) -> Mapping[str, Any]:
    """The variables seen `eval_env` frames above the caller of a public function."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, int) and eval_env < 0:
        return {}
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace
    except (TypeError, ValueError):
        raise ValueError(
            f"eval_env={eval_env!r} must be a number of frames up the call stack, a dict of "
            "names or a patsy EvalEnvironment."
        ) from None


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:  # a formula runs arbitrary code
        cause = error.__cause__ or error
        detail = getattr(cause, "message", None) or str(cause)
        raise ValueError(f"The formula's {what} could not be evaluated: {detail}") from None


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


def _quoted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        return str(getattr(node.args[0], "value", ""))
    return None


def _tree(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(
            f'The term {code!r} cannot be read; put Q("...") around a column name that has '
            "spaces or symbols."
        ) from None


def label(code: str) -> str:
    """A term's name: its code, less a Q() around the whole of it."""
    return _quoted(_tree(code)) or code


def resolve(
    codes: list[str], frame: pd.DataFrame, caller: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], Scope]:
    """The cleaned columns and the caller's other values that some terms refer to."""
    used: dict[str, pd.Series] = {}
    scope = Scope()
    for code in codes:
        values, called = _names(code)
        for name in values + called:
            found = caller.get(name)
            if name in frame.columns and name in values:
                if name not in used:
                    used[name] = columns.column_of(frame, name)
                if "C" not in called and ".str" not in code and ".astype" not in code:
                    columns.refuse_numbers_as_text(used[name], name)
            elif name in _RESERVED and name in called:
                continue
            elif name in values and _is_column(found, frame):
                used[name] = columns.per_row(found, frame, name)
            elif found is not None and (name in values or callable(found) or _is_module(found)):
                if _tree(code).__class__ is ast.Name or _quoted(_tree(code)):
                    raise _unknown(name, frame)
                scope[name] = found
            elif name == "np":
                scope[name] = np
            elif label(code) == name or not (
                hasattr(patsy.builtins, name) or hasattr(builtins, name)
            ):
                raise _unknown(name, frame)
    return used, scope


def _unknown(name: str, frame: pd.DataFrame) -> ValueError:
    return ValueError(
        f"The formula names {name!r}, which is not a column of the data or a variable of the "
        f"same length.{suggestion(name, list(frame.columns))}"
    )


def _is_module(value: Any) -> bool:
    return isinstance(value, ModuleType)


def _is_column(value: Any, frame: pd.DataFrame) -> bool:
    return isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (len(frame),)


def _names(code: str) -> tuple[list[str], list[str]]:
    """The names that code reads, and those that it calls."""
    nodes = list(ast.walk(_tree(code)))
    calls = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    local = {n.arg for n in nodes if isinstance(n, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    values = [n.id for n in nodes if isinstance(n, ast.Name) and n not in calls]
    values += [name for name in map(_quoted, nodes) if name]
    return [v for v in dict.fromkeys(values) if v not in local], [n.id for n in calls]


class _Evaluated:
    """Code that is evaluated on frames, remembering what it learnt from the first."""

    def __init__(self, codes: list[str], scope: Scope, training: pd.DataFrame) -> None:
        self.scope, self.training = scope, training
        read = [name for code in codes for name in _names(code)[0]]
        self.columns = [name for name in dict.fromkeys(read) if name in training.columns]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_learnt"}

    def cleaned(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The columns needed from new rows, with times as they were in the fit."""
        for name in self.columns:
            if name not in frame.columns:
                raise ValueError(
                    f"The new data lack the column {name!r}; they have {list(frame.columns)}."
                )
        out = {name: columns.column_of(frame, name) for name in self.columns}
        for name, column in out.items():
            wanted = self.training[name].dtype.kind
            if wanted in "mM" and column.dtype.kind != wanted:
                convert = pd.to_datetime if wanted == "M" else pd.to_timedelta
                if (column.dtype.kind == "f" and column.notna().any()) or (
                    convert(column, errors="coerce").isna().sum() > column.isna().sum()
                ):
                    raise TypeError(f"Column {name!r} must hold times, as it did in the fit.")
                out[name] = column = convert(column)
            if wanted == "M" and column.dt.tz is None:
                out[name] = column.dt.tz_localize(self.training[name].dt.tz)
        return out

    @property
    def _environment(self) -> Any:
        return patsy.EvalEnvironment([dict(self.scope)])


class Expression(_Evaluated):
    """One term of a nonparametric formula."""

    def __init__(self, code: str, scope: Scope, training: pd.DataFrame) -> None:
        super().__init__([code], scope, training)
        self.code, self.name = code, label(code)

    @cached_property
    def _learnt(self) -> tuple[Any, dict[str, Any]]:
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        for k in range(factor.memorize_passes_needed(state, self._environment)):
            factor.memorize_chunk(state, k, {name: self.training[name] for name in self.columns})
            factor.memorize_finish(state, k)
        return factor, state

    def __call__(self, frame: Any, rows: int | None = None) -> pd.Series:
        """The term's values on cleaned columns; a categorical, if it is wrapped in C()."""
        if self.columns == [self.name]:
            return frame[self.name]
        with _explained(f"term {self.code!r}"):
            factor, state = self._learnt
            value = factor.eval(state, {name: frame[name] for name in self.columns})
            if hasattr(value, "contrast"):  # what C() returns
                inner = columns.clean(value.data, self.name)
                if value.levels is not None:
                    inner = inner.astype(object).where(inner.isin(value.levels), None)
                value = pd.Categorical(inner, categories=value.levels)
        if np.ndim(value) == 2 and np.shape(value)[1] > 1:
            raise ValueError(
                f"The term {self.code!r} makes {np.shape(value)[1]} columns. The smoother already "
                "covers splines and polynomials: name the variable alone. (They are fine in a "
                "parametric null.)"
            )
        if np.ndim(value) == 0 or len(value) != (len(frame) if rows is None else rows):
            raise ValueError(f"The term {self.code!r} must give one value per row of the data.")
        return columns.clean(value, self.name)


class Linear(_Evaluated):
    """A right-hand side that enters linearly."""

    def __init__(self, terms: list[list[str]], scope: Scope, training: pd.DataFrame) -> None:
        super().__init__([code for term in terms for code in term], scope, training)
        self.terms = terms

    def _for_patsy(self, frame: pd.DataFrame) -> pd.DataFrame:
        out = frame[self.columns].reset_index(drop=True)
        for name in self.columns:
            column = out[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                known = self.training[name].astype("category").cat.remove_unused_categories()
                if column.dropna().isin(known.cat.categories).all():
                    out[name] = column.cat.set_categories(known.cat.categories)
            elif columns.is_time(column) and ".dt" not in str(self.terms):
                out[name] = columns.numbers(column, name)
            elif column.dtype == object:
                out[name] = columns.clean(column, name)
            elif column.dtype.kind == "f" and f"'C({name}" in str(self.terms):
                whole = (column % 1 == 0).all() and (column.abs() < 2**31).all()
                out[name] = column.astype(np.int64) if whole else column
        return out

    @cached_property
    def _learnt(self) -> Any:
        terms = [patsy.Term([patsy.EvalFactor(code) for code in term]) for term in self.terms]
        training = self._for_patsy(self.training)
        for code in {code for term in self.terms for code in term}:
            expression = Expression(code, self.scope, training)
            if code.startswith("C(") or expression.columns == [expression.name]:
                values = expression(training)
                if values.dtype.kind not in "fi" and values.nunique() > MOST_CONTROLS:
                    raise ValueError(
                        f"{code!r} has {values.nunique():,} categories; the limit for linear "
                        f"terms is {MOST_CONTROLS} columns. Merge categories or drop the term."
                    )
        with _explained("linear part"):
            return patsy.design_matrix_builders(
                [terms], lambda: iter([training]), self._environment
            )[0]

    @property
    def names(self) -> list[str]:
        return [label(n) if n.startswith("Q(") and n.endswith(")") and ":" not in n else n
                for n in self._learnt.column_names]  # fmt: skip

    def encode(self, frame: pd.DataFrame) -> tuple[Array, list[NpqrWarning]]:
        """The design matrix of new rows, NaN for a category that the training rows lack."""
        frame = pd.DataFrame(self.cleaned(frame), pd.RangeIndex(len(frame)))
        rows, found = np.zeros(len(frame), bool), []
        for factor, info in self._learnt.factor_infos.items():
            if info.type == "categorical":
                values = Expression(factor.code, self.scope, self.training)(frame)
                new = (~values.isin(info.categories) & values.notna()).to_numpy()
                rows |= new
                found += [
                    f"{label(factor.code)}={columns.plain(v)!r}" for v in values[new].unique()
                ]
        out = np.full((len(frame), len(self._learnt.column_names)), np.nan)
        out[~rows] = self(frame[~rows])
        return out, unseen_categories(found)

    def __call__(self, frame: pd.DataFrame) -> Array:
        """The design matrix, with NaN in rows that have a gap."""
        info = self._learnt
        if len(info.column_names) > MOST_CONTROLS:
            raise ValueError(
                f"The linear terms make {len(info.column_names):,} columns; the limit is "
                f"{MOST_CONTROLS}. Merge categories or drop terms."
            )
        out = np.full((len(frame), len(info.column_names)), np.nan)
        complete = np.flatnonzero(frame[self.columns].notna().all(axis=1))
        if len(complete):
            with _explained("linear part"):
                data = self._for_patsy(frame.iloc[complete])
                built = patsy.build_design_matrices([info], data, return_type="dataframe")[0]
            out[complete[built.index]] = built.to_numpy()
        return out
