"""The terms of an additive formula: ``s(x, ...)``, ``te(a, b)`` and ``a:b``."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from . import arguments
from .formula import sides

SHAPES = ("increasing", "decreasing", "convex", "concave")
_OPTIONS = ("by", "period", "shape", "k")
_FEWEST_SPLINES, _MOST_SPLINES = 4, 500
_ARITHMETIC = (ast.Constant, ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop)


class Smooth(NamedTuple):
    """One term. Its kind is "curve", "by", "product" or "surface"."""

    kind: str
    codes: tuple[str, ...]
    period: float = 0.0
    shape: str = ""
    size: int = 0  # splines, if the user says how many


def _constant(node: ast.expr, code: str, names: Mapping[str, Any]) -> Any:
    """A literal, a sum such as ``24 * 7``, or one of the caller's variables."""
    if isinstance(node, ast.Name) and node.id in names:
        return names[node.id]
    if all(isinstance(part, _ARITHMETIC) for part in ast.walk(node)):
        return eval(compile(ast.Expression(node), "<formula>", "eval"), {})
    raise ValueError(f"In {code!r}, {ast.unparse(node)} must be a number or text in quotes.")


def _curve(code: str, call: ast.Call, names: Mapping[str, Any]) -> Smooth:
    given = {str(keyword.arg): keyword.value for keyword in call.keywords}
    if unknown := [name for name in given if name not in _OPTIONS]:
        raise ValueError(f"{code!r} has the option {unknown[0]!r}; s() takes {list(_OPTIONS)}.")
    if len(call.args) != 1:
        raise ValueError(f"{code!r} must have one variable; for a surface, write te(a, b).")
    nodes = [call.args[0], *([given.pop("by")] if "by" in given else [])]
    options = {name: _constant(node, code, names) for name, node in given.items()}
    found = Smooth("by" if len(nodes) > 1 else "curve", tuple(map(ast.unparse, nodes)))
    if "period" in options:
        period = options["period"]
        if (
            isinstance(period, bool)
            or not isinstance(period, Real)
            or not 0 < float(period) < 1e100
        ):
            raise ValueError(f"In {code!r}, period must be a positive number.")
        found = found._replace(period=float(period))
    if "shape" in options:
        found = found._replace(shape=arguments.choice("shape", options["shape"], SHAPES))
        if found.period or found.kind == "by":
            raise ValueError(f"{code!r} cannot have a shape together with period= or by=.")
    if "k" in options:
        size = arguments.integer("k", options["k"], _FEWEST_SPLINES, _MOST_SPLINES)
        found = found._replace(size=size)
    return found


def _factor(code: str, names: Mapping[str, Any]) -> Smooth:
    match ast.parse(code.strip(), mode="eval").body:
        case ast.Call(func=ast.Name(id="s")) as call if not callable(names.get("s")):
            return _curve(code, call, names)
        case ast.Call(func=ast.Name(id="te"), args=args, keywords=keywords):
            if len(args) != 2 or keywords:
                raise ValueError(f"{code!r} must have two variables and no options: te(a, b).")
            return Smooth("surface", tuple(map(ast.unparse, args)))
    return Smooth("curve", (code,))


def _term(factors: list[str], names: Mapping[str, Any]) -> Smooth:
    found = [_factor(code, names) for code in factors]
    if len(found) == 1:
        return found[0]
    written = ":".join(factors)
    if any(own != Smooth("curve", own.codes) for own in found):
        raise ValueError(
            f"The product {written!r} must be of plain variables. Give a variable's options in a "
            "term of its own, as in 's(hour, period=24) + hour:workday'."
        )
    if len(found) > 3:
        raise ValueError(f"The product {written!r} has {len(found)} factors; the limit is 3.")
    return Smooth("product", tuple(own.codes[0] for own in found))


def _spelt_alike(terms: list[Smooth]) -> list[Smooth]:
    """Each variable as it was first written, whatever its spacing and quotes."""
    first: dict[str, str] = {}

    def spelling(code: str) -> str:
        return first.setdefault(ast.dump(ast.parse(code.strip(), mode="eval")), code)

    return [term._replace(codes=tuple(map(spelling, term.codes))) for term in terms]


def smooths_in(formula: str, names: Mapping[str, Any]) -> tuple[str, list[Smooth]]:
    """The formula with each variable once and by itself, and its terms."""
    response, written = sides(formula)
    if [] not in written:
        raise ValueError(f"formula={formula!r} removes the intercept, which the fit always has.")
    try:
        terms = _spelt_alike([_term(factors, names) for factors in written if factors])
    except SyntaxError:
        return formula, []  # reading it will say which term is wrong
    seen = set()
    for term in terms:
        if len(set(term.codes)) < len(term.codes):
            raise ValueError(f"The term {':'.join(term.codes)!r} has one variable twice.")
        if frozenset(term.codes) in seen:
            raise ValueError(f"The term {':'.join(term.codes)!r} is given twice; keep one.")
        seen.add(frozenset(term.codes))
    codes = dict.fromkeys(code for term in terms for code in term.codes)
    return f"{response} ~ {' + '.join(codes) or '1'}", terms
