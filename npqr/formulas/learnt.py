"""patsy's stateful transforms, written out with what they learn from the rows."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._types import Array
from . import columns
from .formula import Expression
from .names import has_transform, names_in, patsy_name
from .scope import LEARNT_KEY, Scope

_CUBIC = ("cr", "cc")  # their knots need every distinct value, which no census has
_OPTIONS = {
    "center": (),
    "standardize": ("center", "rescale", "ddof"),
    "scale": ("center", "rescale", "ddof"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
    "cc": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
}


class Moments(NamedTuple):
    """Of the values that a transform is given."""

    rows: int
    mean: float
    squares: float  # summed, about the mean
    least: float
    greatest: float

    @classmethod
    def of(cls, values: Array) -> Moments:
        squares = float(len(values) * values.var())
        return cls(len(values), float(values.mean()), squares, values.min(), values.max())

    def merged(self, other: Moments) -> Moments:
        """As in Chan, Golub and LeVeque (1983)."""
        rows, gap = self.rows + other.rows, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.rows * other.rows / rows
        ends = min(self.least, other.least), max(self.greatest, other.greatest)
        return Moments(rows, self.mean + gap * other.rows / rows, squares, *ends)


def _transform(node: ast.AST, scope: Scope) -> str | None:
    """The name of the stateful transform that a node calls."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return None
    name = node.func.id
    if not has_transform(f"{name}()", scope):
        return None
    return (patsy_name(scope[name]) or "unknown") if name in scope else name


def _kind(node: Any, scope: Scope) -> str | None:
    """The same, if it can learn from partitions."""
    if not (kind := _transform(node, scope)):
        return None
    is_known = kind in _OPTIONS and kind not in _CUBIC
    if not is_known or not node.args or has_transform(ast.unparse(node.args[0]), scope):
        raise ValueError(
            f"{ast.unparse(node)!r} cannot learn from the partitions of a Dask DataFrame. center, "
            "standardize and bs can, one at a time; or compute the term as columns first."
        )
    return kind


def _given(call: Any) -> str:
    return f"I({ast.unparse(call.args[0])})"


def inputs_of(code: str, scope: Scope) -> list[str]:
    """The terms from which the code's transforms learn."""
    return [_given(node) for node in ast.walk(ast.parse(code.strip())) if _kind(node, scope)]


class _Writer(ast.NodeTransformer):
    def __init__(self, scope: Scope, seen: Mapping[str, tuple[Moments, Array]]) -> None:
        self.scope, self.seen = scope, seen

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not (kind := _kind(node, self.scope)):
            return self.generic_visit(node)
        return _written(node, kind, self.scope, *self.seen[_given(node)])


def _written(node: ast.Call, kind: str, scope: Scope, moments: Moments, sample: Array) -> ast.expr:
    given = dict(zip(_OPTIONS[kind], node.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
    options = {name: eval(ast.unparse(v), dict(scope)) for name, v in given.items()}
    x = ast.unparse(node.args[0])
    if kind == "bs":
        code = f"{ast.unparse(node.func)}({x}, {_spline(options, moments, sample)})"
    elif kind in _CUBIC:
        code = f"{ast.unparse(node.func)}({x}, {_cubic(kind, options, sample)})"
    else:
        mean = moments.mean if options.get("center", True) else 0.0
        sd = (moments.squares / (moments.rows - options.get("ddof", 0))) ** 0.5
        code = f"(({x}) - {mean!r}) / {sd if options.get('rescale', kind != 'center') else 1!r}"
    return ast.parse(code, mode="eval").body


def _as_keywords(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={np.asarray(value).tolist()!r}" for name, value in options.items())


def _cubic(kind: str, options: dict[str, Any], values: Array) -> str:
    """The knots and the constraints that patsy finds."""
    spline = getattr(patsy, kind).__patsy_stateful_transform__()
    spline.memorize_chunk(values, **options)
    spline.memorize_finish()
    low, *inner, high = spline._all_knots
    ends = {"lower_bound": low, "upper_bound": high}
    return _as_keywords({"knots": inner, **ends, "constraints": spline._constraints})


def _spline(options: dict[str, Any], moments: Moments, sample: Array) -> str:
    """The ends are those of all rows, and the inner knots are a fair sample's quantiles."""
    for name, end in (("lower_bound", moments.least), ("upper_bound", moments.greatest)):
        options[name] = float(end if options.get(name) is None else options[name])
    if options.get("knots") is not None:
        options["knots"] = np.asarray(options["knots"], float).tolist()
    elif options.get("df") is not None:
        inner = options["df"] - options.get("degree", 3) - options.get("include_intercept", False)
        levels = np.linspace(0, 1, max(inner, 0) + 2)[1:-1]
        options["knots"] = np.quantile(sample, levels).tolist()
    return _as_keywords(options)


def written_out(code: str, scope: Scope, seen: Mapping[str, tuple[Moments, Array]]) -> str:
    """The code with nothing left to learn. `seen` has each input's moments, and a sample of it."""
    return ast.unparse(_Writer(scope, seen).visit(ast.parse(code.strip(), mode="eval")))


class _Teacher(ast.NodeTransformer):
    """Writes out transforms from rows in memory, the innermost first."""

    def __init__(self, scope: Scope, training: pd.DataFrame) -> None:
        self.scope, self.training = scope, training

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not (kind := _transform(node, self.scope)):
            return node
        settings = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        read = {name for setting in settings for name in names_in(ast.unparse(setting))[0]}
        if kind not in _OPTIONS or not node.args or read & set(self.training.columns):
            raise ValueError(f"{ast.unparse(node.func)} learns more than can be written out")
        given = Expression(_given(node), self.scope, self.training).evaluate(self.training)[0]
        if given.ndim == 2:
            raise ValueError(f"{ast.unparse(node.func)} is given several columns")
        values = columns.numbers(given, _given(node))
        return _written(node, kind, self.scope, Moments.of(values), values)


def taught(code: str, scope: Scope, training: pd.DataFrame) -> str:
    """The code with nothing left to learn from the training rows."""
    tree = ast.parse(scope.get(LEARNT_KEY, {}).get(code, code).strip(), mode="eval")
    return ast.unparse(_Teacher(scope, training).visit(tree))
