"""Checking a term's syntax tree against what is allowed, without running any of it."""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from . import allowed
from .names import names_in
from .scope import LEARNT_KEY, Scope, Withheld

_DATA = object()  # stands for a column, a constant or the result of a call
_TAKE_FUNCTIONS = ("map", "apply")
_TAKE_SETTINGS = ("astype", "tz_convert", "tz_localize")
_SETTING_KEYWORDS = ("dtype", "tz", "tzinfo")
# These only combine their parts.
_COMBINING = (
    ast.BinOp,
    ast.UnaryOp,
    ast.BoolOp,
    ast.Compare,
    ast.IfExp,
    ast.List,
    ast.Tuple,
    ast.Set,
    ast.Subscript,
    ast.Slice,
)


class Refused(Exception):
    """A part of a term that is not allowed. With `is_name`, the caller could supply it."""

    def __init__(self, part: str, is_name: bool = False) -> None:
        super().__init__(part)
        self.part = part
        self.is_name = is_name


def _refused(node: ast.AST) -> Refused:
    return Refused(ast.unparse(node))


@dataclass(frozen=True)
class _Vetter:
    scope: Scope
    columns: Collection[str]

    def _named(self, name: str) -> Any:
        """What a name stands for, looked up in the order in which the term will look."""
        if name.startswith(("_patsy_", "__")):
            raise Refused(name)
        if name in self.columns:
            return _DATA
        if name not in self.scope:
            if found := allowed.PATSY.get(name) or allowed.BUILTINS.get(name):
                return found
            raise Refused(name)
        found = self.scope[name]
        if isinstance(found, Withheld):
            raise Refused(name, found.can_be_supplied)
        return _DATA if allowed.is_data(found) else found

    def _member(self, node: ast.Attribute, of_data: Collection[str]) -> Any:
        owner = self._meaning(node.value)
        if owner is _DATA and node.attr in of_data:
            return _DATA
        members = allowed.MEMBERS.get(owner, {}) if isinstance(owner, ModuleType) else {}
        if node.attr not in members:
            raise _refused(node)
        found = members[node.attr]
        return _DATA if allowed.is_data(found) else found

    def _meaning(self, node: ast.expr) -> Any:
        """The module or function that a node stands for, or `_DATA`."""
        match node:
            case ast.Constant():
                pass
            case ast.Name():
                return self._named(node.id)
            case ast.Attribute():
                return self._member(node, allowed.ATTRIBUTES)
            case ast.Call():
                self._call(node)
            case ast.Dict() if None not in node.keys:
                self._parts(node)
            case _ if isinstance(node, _COMBINING):
                self._parts(node)
            case _:
                raise _refused(node)
        return _DATA

    def _parts(self, node: ast.expr) -> None:
        for part in ast.iter_child_nodes(node):
            if isinstance(part, ast.expr):
                self.value(part)

    def value(self, node: ast.expr) -> None:
        """Data, or a listed function, as in astype(float). Others must not be handed on."""
        found = self._meaning(node)
        if found is not _DATA and not (callable(found) and allowed.is_listed(found)):
            raise _refused(node)

    def _setting(self, node: ast.expr) -> None:
        """A type or a zone must be known before the term runs."""
        if self._meaning(node) is not _DATA:
            return self.value(node)
        if isinstance(node, ast.Constant):
            given = node.value
        elif isinstance(node, ast.Name) and node.id not in self.columns:
            given = self.scope[node.id]
        else:
            raise _refused(node)
        if given is not None and not allowed.is_setting(given):
            raise _refused(node)

    def _quoted(self, node: ast.Call) -> None:
        """A label is evaluated as code unless it is a column's, so no other text may pass."""
        match node:
            case ast.Call(args=[ast.Constant(value=str(name))], keywords=[]):
                if name in self.columns:
                    return
                if name.isidentifier() and name in self.scope and self._named(name) is _DATA:
                    return
        raise _refused(node)

    def _method(self, node: ast.Call) -> str | None:
        """The name of the method that is called; None for a function."""
        match node.func:
            case ast.Name(id="C" | "I"):  # patsy's, whatever else has the name
                return None
            case ast.Name(id=name):
                # A column never stands in for a name that is only called.
                found = _Vetter(self.scope, ())._named(name)
            case ast.Attribute(attr=name):
                found = self._member(node.func, allowed.METHODS)
                if found is _DATA:
                    return name
            case _:
                raise _refused(node.func)
        if not callable(found):
            raise _refused(node.func)
        return None

    def _call(self, node: ast.Call) -> None:
        if isinstance(node.func, ast.Name) and node.func.id == "Q":
            return self._quoted(node)
        method = self._method(node)
        if method in _TAKE_FUNCTIONS and len(node.args) == 1 and not node.keywords:
            given = self._meaning(node.args[0])
            if callable(given) or (method == "map" and given is _DATA):
                return
        if method == "apply":  # given text, it calls the method of that name
            raise _refused(node)
        for argument in node.args:
            check = self._setting if method in _TAKE_SETTINGS else self.value
            check(argument)
        for keyword in node.keywords:
            if keyword.arg is None:
                raise _refused(node)
            check = self._setting if keyword.arg in _SETTING_KEYWORDS else self.value
            check(keyword.value)


def vet(code: str, scope: Scope, columns: Collection[str]) -> None:
    """Raise `Refused` unless the term, and what runs in its place, use only what is allowed.

    A function in `scope` counts as allowed, so whoever fills it must withhold the others.
    """
    try:
        # Only the columns that the term itself names are handed to what runs in its place.
        vetter = _Vetter(scope, [name for name in names_in(code)[0] if name in columns])
        for text in (code, scope.get(LEARNT_KEY, {}).get(code, code)):
            vetter.value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise Refused(code) from None
