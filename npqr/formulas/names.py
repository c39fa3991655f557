"""What the names in a formula refer to: columns, the caller's values, or patsy's own."""

import ast
import builtins
import re
from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from . import columns, frames
from .labels import refuse_misread_text
from .scope import LEARNT_KEY, Scope

# Economists call their data C, I and Q too, so calls to patsy's are renamed.
_RESERVED = ("C", "I", "Q")
_RENAMED = {f"_patsy_{name}": getattr(patsy.builtins, name) for name in _RESERVED}


def caller_names(eval_env: Any, depth: int = 1) -> Mapping[str, Any]:
    """The variables seen `eval_env` frames above the caller of a public function.

    They can be looked up, but patsy's namespace cannot be iterated.
    """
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


def quoted(node: ast.AST) -> str | None:
    """The name in a node such as Q("yearly income")."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        return str(getattr(node.args[0], "value", ""))
    return None


def tree_of(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(
            f'The term {code!r} cannot be read; put Q("...") around a column name that has '
            "spaces or symbols."
        ) from None


def label(code: str) -> str:
    """A term's name: its code, less a Q() around the whole of it."""
    return quoted(tree_of(code)) or code


def names_in(code: str) -> tuple[list[str], list[str]]:
    """The names that code reads, and those that it calls."""
    nodes = list(ast.walk(tree_of(code)))
    calls = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    local = {n.arg for n in nodes if isinstance(n, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    values = [n.id for n in nodes if isinstance(n, ast.Name) and n not in calls]
    values += [name for name in map(quoted, nodes) if name]
    return [v for v in dict.fromkeys(values) if v not in local], [n.id for n in calls]


def _date_operands(node: ast.AST, times: Collection[str]) -> None:
    """Pass through `columns.dated` whatever is directly set against a column of times."""

    def met(operands: list[ast.expr]) -> list[ast.expr]:
        for column in operands:
            if (getattr(column, "id", None) or quoted(column)) in times:
                call = ast.Name("_patsy_dated")
                return [
                    v
                    if v is column or isinstance(v, ast.Starred)
                    else ast.Call(call, [v, column], [])
                    for v in operands
                ]
        return operands

    if isinstance(node, ast.Compare):
        node.left, *node.comparators = met([node.left, *node.comparators])
    elif isinstance(node, ast.BinOp):
        node.left, node.right = met([node.left, node.right])
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        if getattr(node.func.value, "id", None) != "np":
            node.args = met([node.func.value, *node.args])[1:]
        elif node.func.attr == "isin":
            node.args = met(node.args)


def runnable(code: str, scope: Scope, times: Collection[str] = ()) -> tuple[Any, Any]:
    """A patsy factor for the code, and the environment in which it runs."""
    tree = tree_of(scope.get(LEARNT_KEY, {}).get(code, code))
    nodes = list(ast.walk(tree))
    for node in nodes:
        _date_operands(node, times)
    for node in nodes:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id in _RESERVED:
                node.func.id = f"_patsy_{node.func.id}"
    names = _RENAMED | {"_patsy_dated": columns.dated} | scope
    return patsy.EvalFactor(ast.unparse(tree)), patsy.EvalEnvironment([names])


def resolve(
    codes: list[str], frame: pd.DataFrame, caller: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], Scope]:
    """The cleaned columns and the caller's other values that some terms refer to."""
    used: dict[str, pd.Series] = {}
    scope = Scope({LEARNT_KEY: caller[LEARNT_KEY]} if caller.get(LEARNT_KEY) else {})
    for code in codes:
        values, called = names_in(code)
        # Beside a column, the caller's constant comes before an index level of its name.
        beside = any(v in frame.columns or _is_column(caller.get(v), frame) for v in values)
        looks_up = re.search(r"\.(map|isin|replace|loc|get|reindex)\b|\w\[", code)
        for name in values:
            found = caller.get(name)
            given = _is_column(found, frame) or (frames.is_by_level(found, frame) and not looks_up)
            level = name in frames.levels(frame) and not given and (found is None or not beside)
            if name in frame.columns or level or given:
                if name not in used:
                    source = name if name in frame.columns or level else found
                    used[name] = columns.per_row(source, frame, name)
                ordered = used[name].dtype != object and re.search("[<>=]", code)
                if label(code) == name or (_is_arithmetic(code) and not ordered):
                    refuse_misread_text(used[name], name)
            elif label(code) == name:
                raise _unknown(name, frame)
            elif isinstance(found, pd.DataFrame) and len(found) == len(frame):
                raise ValueError(
                    f"The term {code!r} reaches into the frame {name!r}, which new rows would "
                    "not replace. Name the column alone, and pass its frame as data."
                )
            else:
                _capture(name, found, scope, frame)
        for name in called:
            if name not in _RESERVED:
                found = caller.get(name)
                _capture(name, found if callable(found) else None, scope, frame)
        if not any(name in used for name in values):
            if absent := [name for name in values if name not in scope]:  # such as id or type
                raise _unknown(absent[0], frame)
            raise ValueError(f"The term {code!r} uses no column of the data; add it as a column.")
    return used, scope


def _capture(name: str, found: Any, scope: Scope, frame: pd.DataFrame) -> None:
    if found is not None:
        # A copy, so that the fit outlives the caller's later edits.
        mutable = list | dict | set | np.ndarray | pd.Series | pd.DataFrame
        scope[name] = found.copy() if isinstance(found, mutable) else found
    elif name in ("np", "pd"):
        scope[name] = np if name == "np" else pd
    elif not (hasattr(patsy.builtins, name) or hasattr(builtins, name)):
        raise _unknown(name, frame)


def patsy_name(function: object) -> str | None:
    """What patsy calls one of its own functions; a transform bears the name of its class."""
    return next((k for k in patsy.builtins.__all__ if getattr(patsy.builtins, k) is function), None)


def has_transform(code: str, scope: Scope) -> bool:
    """Whether code calls a function that learns from the fitted rows, such as bs."""
    called = [scope.get(name, getattr(patsy.builtins, name, None)) for name in names_in(code)[1]]
    return any(hasattr(function, "__patsy_stateful_transform__") for function in called)


def is_elementwise(code: str, scope: Scope) -> bool:
    """Whether code has only operators, numpy's ufuncs and patsy's own functions."""
    for node in ast.walk(tree_of(code)):
        if isinstance(node, ast.Attribute):
            numpy = scope.get(getattr(node.value, "id", "")) is np
            if not (numpy and isinstance(getattr(np, node.attr, None), np.ufunc)):
                return False
        elif isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
            name = getattr(node.func, "id", "")
            if name in scope or not hasattr(patsy.builtins, name):
                return False
        elif isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension):
            return False
    return True


def _is_arithmetic(code: str) -> bool:
    """Whether code takes its columns for numbers, rather than handling text itself."""
    for node in ast.walk(tree_of(code)):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id == "C" or not hasattr(patsy.builtins, node.func.id):
                return False
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "np":
            return False
        elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            if isinstance(getattr(node.comparators[0], "value", None), str):
                return False
    return True


def _unknown(name: str, frame: pd.DataFrame) -> ValueError:
    return ValueError(
        f"The formula names {name!r}, which is not a column of the data or a variable of the "
        f"same length. The data {frames.on_offer(name, frame)}"
    )


def _is_column(value: Any, frame: pd.DataFrame) -> bool:
    if isinstance(value, list):
        return len(value) == len(frame) and all(map(pd.api.types.is_scalar, value))
    shape = getattr(value, "shape", None)  # a lazy one, as Dask's is, cannot be compared
    is_known = isinstance(shape, tuple) and all(isinstance(size, Integral) for size in shape)
    return is_known and shape == (len(frame),)


def fractions_in(code: str, scope: Scope) -> set[float]:
    """The fractions that code holds, as literals or in the caller's constants, of either sign."""
    found = [node.value for node in ast.walk(tree_of(code)) if isinstance(node, ast.Constant)]
    for name in names_in(code)[0]:
        value = scope.get(name)
        found += list(value) if isinstance(value, list | tuple | set | dict) else [value]
    return {sign * float(v) for v in found if isinstance(v, float) and v % 1 for sign in (1, -1)}
