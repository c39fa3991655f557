"""Linear hypotheses ``R b = r``, written as statsmodels takes them."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._types import Array
from .arguments import suggestion

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_LEVEL = re.compile(r"\[\s*q\s*=\s*(\d*\.\d+)\s*\]")


class Constraints(NamedTuple):
    """A row for each restriction, and a column for each estimate, level after level."""

    matrix: Array
    values: Array
    names: list[str]


def _texts(given: Any) -> list[str]:
    listed = given if isinstance(given, list | tuple) else [given]
    return [text for text in listed if isinstance(text, str)]


def _quoted(name: str) -> str:
    return f'Q("{name}")' if _NUMBER.fullmatch(name) else name


def _refuse_ambiguous(text: str, names: list[str]) -> None:
    """The dummies of pandas.get_dummies may be called 0, 1 and 2."""
    rest = text
    for name in sorted(map(_quoted, names), key=len, reverse=True):
        rest = rest.replace(name, " ")
    if both := [number for number in _NUMBER.findall(rest) if number in names]:
        number = both[0]
        other = number + ("0" if "." in number else ".0")
        raise ValueError(
            f"The constraint {text!r} is ambiguous, since a term is called {number!r}. Write "
            f"{_quoted(number)} for the term, and {other} for the number."
        )


def _parsed(given: Any, names: list[str]) -> tuple[Array, Array]:
    names = list(map(_quoted, names)) if _texts(given) else names
    found = patsy.DesignInfo(names).linear_constraint(given)
    return np.asarray(found.coefs, float), np.asarray(found.constants, float).ravel()


def _in_words(row: Array, names: list[str]) -> str:
    """Such as 'a - 2 * b'."""
    words = ""
    for k in sorted(np.flatnonzero(row), key=lambda k: row[k] < 0):
        size = "" if abs(row[k]) == 1 else f"{abs(row[k]):g} * "
        words += f" {'-' if row[k] < 0 else '+'} {size}{names[k]}"
    return words[3:] if words.startswith(" +") else "-" + words[3:]


def _refusal(given: Any, terms: list[str], by_level: list[str], error: Exception) -> ValueError:
    shown = f"{terms[:20]}"
    if by_level != terms:
        shown += f", or all of one q each, as {by_level[0]!r} is"
    if isinstance(given, str):
        words = given.replace("=", " ").replace(",", " ").split()
        hint = next(filter(None, (suggestion(w, terms) for w in words if w not in terms)), "")
        return ValueError(
            f"The constraint {given!r} must be linear in the terms, which are {shown}.{hint}"
        )
    widths = " or ".join(map(str, dict.fromkeys([len(terms), len(by_level)])))
    return ValueError(
        f"The constraint cannot be read ({getattr(error, 'message', error)}). Give a string in the "
        f"terms {shown}; a matrix with {widths} columns; or a tuple of that matrix and its values."
    )


def _by_label(given: Any, terms: list[str], by_level: list[str]) -> Any:
    """A frame's or a Series' labels say which term each number is for."""
    frame = given.to_frame().T if isinstance(given, pd.Series) else given
    if not isinstance(frame, pd.DataFrame) or isinstance(frame.columns, pd.RangeIndex):
        return given
    if frame.columns.nlevels == 2:  # as `params` is indexed
        frame = frame.set_axis([f"{term}[q={q:g}]" for q, term in frame.columns], axis=1)
    known = terms if set(frame.columns) <= set(terms) else by_level
    if not set(frame.columns) <= set(known):
        raise _refusal(frame, terms, by_level, ValueError("its labels are not terms"))
    return frame.reindex(columns=known, fill_value=0).to_numpy()


def read_constraints(given: Any, terms: list[str], levels: list[float], many: bool) -> Constraints:
    """One on the terms holds at every level; ``term[q=0.9]`` is a term at one level."""
    by_level = [f"{term}[q={q:g}]" for q in levels for term in terms] if many else terms
    if isinstance(given, tuple) and len(given) == 2:
        given = _by_label(given[0], terms, by_level), given[1]
    elif isinstance(given, str):
        given = _LEVEL.sub(lambda found: f"[q={float(found[1]):g}]", given) if many else given
    else:
        given = _by_label(given, terms, by_level)
    for text in _texts(given):
        _refuse_ambiguous(text, [*terms, *by_level])
    try:
        matrix, values = _parsed(given, terms)
        matrix, values = np.kron(np.eye(len(levels)), matrix), np.tile(values, len(levels))
    except (patsy.PatsyError, ValueError, TypeError, IndexError):
        try:
            matrix, values = _parsed(given, by_level)
        except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
            raise _refusal(given, terms, by_level, error) from None
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Each constraint must be finite, and involve at least one term.")
    return Constraints(matrix, values, [_in_words(row, by_level) for row in matrix])
