"""The rows in which a term is missing because its columns are.

NumPy turns a gap into False in ``x > 0``, and patsy then keeps the row. Here a gap passes through
every operation, as R's NA does, unless the term fills it or never reads it in that row.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .names import quoted

_GAPS = {"nan", "NA", "NaT"}
# What these return is taken as it is: they are written to fill gaps, find them or make them.
_HANDLERS = {
    *("fillna", "nan_to_num", "combine_first", "fmax", "fmin", "nansum", "nanmean"),
    *("isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"),
    *("to_numeric", "to_datetime", "ffill", "bfill", "interpolate"),
}
_FILLING = {"fill_value", "na", "na_value"}  # pandas' keywords for what a gap should count as


def _names_used(code: CodeType) -> set[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*map(_names_used, inner))


def _name_of(node: ast.AST) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")


@dataclass(frozen=True)
class Gaps:
    """Follows the gaps in a frame through the syntax tree of a term."""

    frame: pd.DataFrame
    scope: Mapping[str, Any]
    value: Callable[[ast.expr], Any]  # that of a part of the term

    def of(self, node: ast.AST) -> Array:
        """Whether the node is missing in each row."""
        name = quoted(node) or getattr(node, "id", None)
        if name in self.frame.columns:
            return np.asarray(pd.isna(self.frame[name].array))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            return self._of_logic(node)
        if isinstance(node, ast.Call) and (found := self._of_call(node)) is not None:
            return found
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            children.remove(node.func)  # a column may share a function's name, as C does
        missing = np.zeros(len(self.frame), bool)
        for child in children:
            missing = missing | self.of(child)
        return missing

    def _is_true(self, node: ast.expr) -> Array:
        values = pd.Series(np.broadcast_to(self.value(node), len(self.frame)))
        return values.where(values.notna(), False).to_numpy().astype(bool)

    def _of_logic(self, node: ast.BinOp) -> Array:
        """One side can settle it, as in Kleene's logic: false and unknown is false."""
        left, right = self.of(node.left), self.of(node.right)
        if not (left ^ right).any():
            return left | right
        settling = isinstance(node.op, ast.BitOr)
        by_left = ~left & (self._is_true(node.left) == settling)
        by_right = ~right & (self._is_true(node.right) == settling)
        return (left | right) & ~by_left & ~by_right

    def _of_branch(self, node: ast.expr | None) -> Array:
        if node is None or _name_of(node) in _GAPS or getattr(node, "value", 0) is None:
            return np.ones(len(self.frame), bool)
        return self.of(node)

    def _of_choice(self, condition: ast.expr, if_true: Array, if_false: Array) -> Array:
        unknown = self.of(condition)
        if np.array_equal(if_true, if_false):
            return unknown | if_true
        return unknown | np.where(self._is_true(condition), if_true, if_false)

    def _handles_gaps(self, call: ast.Call) -> bool:
        """Whether it is a handler, or is given a gap or a function that uses one."""
        keywords = {keyword.arg for keyword in call.keywords}
        if _name_of(call.func) in _HANDLERS or keywords & _FILLING:
            return True
        own = [call.func, *call.args, *(keyword.value for keyword in call.keywords)]
        names = set()
        for node in own:
            function = self.scope.get(getattr(node, "id", ""))
            if hasattr(function, "__code__"):
                names |= _names_used(function.__code__)  # type: ignore[union-attr]
            elif isinstance(node, ast.Lambda) or _name_of(call.func) in ("replace", "map"):
                names |= set(map(_name_of, ast.walk(node))) if node is not call.func else set()
        return bool(names & (_HANDLERS | _GAPS))

    def _of_call(self, call: ast.Call) -> Array | None:
        """None unless the call chooses between values, or handles gaps itself."""
        name, owner = _name_of(call.func), getattr(call.func, "value", None)
        given = [*call.args, *(k.value for k in call.keywords if k.arg in ("other", "default"))]
        of_numpy = self.scope.get(getattr(owner, "id", "")) is np
        if of_numpy and name == "where" and len(given) == 3:
            return self._of_choice(given[0], self._of_branch(given[1]), self._of_branch(given[2]))
        if of_numpy and name == "select" and all(isinstance(v, ast.List) for v in given[:2]):
            missing = self._of_branch(given[2] if len(given) > 2 else ast.Constant(0))
            cases = zip(given[0].elts, given[1].elts, strict=False)  # type: ignore[attr-defined]
            for condition, choice in reversed(list(cases)):
                missing = self._of_choice(condition, self._of_branch(choice), missing)
            return missing
        if owner is not None and not of_numpy and name in ("where", "mask") and given:
            kept, other = self.of(owner), self._of_branch(given[1] if len(given) > 1 else None)
            return self._of_choice(given[0], *((kept, other) if name == "where" else (other, kept)))
        if self._handles_gaps(call):
            found = np.asarray(pd.isna(self.value(call)))
            return np.broadcast_to(found.any(axis=1) if found.ndim == 2 else found, len(self.frame))
        return None


def dropped_for(gaps: Mapping[str, int]) -> str:
    """A sentence to end an error that the dropping of incomplete rows may have caused."""
    worst = sorted(gaps, key=gaps.__getitem__, reverse=True)[:3]
    causes = ", ".join(f"{name!r} is missing in {gaps[name]:,}" for name in worst)
    return f" Rows with gaps were dropped first: {causes}." if causes else ""
