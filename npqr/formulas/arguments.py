"""Checks on arguments. Each error names the argument, the value and the remedy."""

import datetime
import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array

MOST_VARIABLES = 4
MOST_CELLS = 200
MOST_LEVELS = 99
MOST_GRID_POINTS = 50_000  # points times levels
MOST_REPS = 1_000_000
MOST_CONTROLS = 500
MOST_DIFFERENCES = 5000


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def suggestion(value: object, allowed: Collection[Any]) -> str:
    close = difflib.get_close_matches(str(value), [str(a) for a in allowed], 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def folded(text: str) -> str:
    """Text without what is easily overlooked: letter case, spaces and invisible marks."""
    return "".join(c for c in text.casefold() if c.isprintable() and not c.isspace())


def choice(name: str, value: Any, allowed: Collection[Any]) -> Any:
    """One of a fixed set of strings."""
    if not (isinstance(value, str) or value is None) or value not in allowed:
        options = ", ".join(repr(a) for a in allowed)
        raise ValueError(f"{name}={value!r} is not one of {options}.{suggestion(value, allowed)}")
    return value


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if not _is_number(value):
        raise TypeError(f"{name}={value!r} must be a number between 0 and 1.")
    if not 0 < value < 1:
        hint = ""
        if 1 < value < 100:
            meant = min(value, 100 - value) if name == "alpha" else value
            hint = f" It is a fraction, not a percentage: did you mean {name}={meant / 100:g}?"
        raise ValueError(f"{name}={value} must lie strictly between 0 and 1.{hint}")
    return float(value)


def levels(q: Any) -> tuple[list[float], bool]:
    """The levels in increasing order, and whether they came as a sequence."""
    if isinstance(q, np.ndarray) and q.ndim == 0:
        q = q.item()
    if isinstance(q, str) or not isinstance(q, Collection):
        return [probability("q", q)], False
    found = sorted(probability("q", level) for level in q)
    if not 0 < len(found) <= MOST_LEVELS:
        raise ValueError(f"q has {len(found)} values; give between 1 and {MOST_LEVELS}.")
    if len(set(found)) < len(found):
        raise ValueError(f"q={found} repeats a value; give each one once.")
    return found, True


def level_place(q: Any, fitted: Sequence[float], argument: str = "q") -> int:
    found = np.flatnonzero(np.isclose(fitted, probability(argument, q), rtol=0, atol=1e-9))
    if not len(found):
        error = KeyError if argument == "q" else ValueError
        raise error(f"{argument}={q} was not fitted; the fit has q={list(fitted)}.")
    return int(found[0])


def level_pair(low: Any, high: Any, fitted: Sequence[float]) -> tuple[int, int]:
    """The places of two fitted levels, of which the first must be the lower."""
    places = level_place(low, fitted, "low"), level_place(high, fitted, "high")
    if places[0] >= places[1]:
        raise ValueError(f"low={low} must be below high={high}.")
    return places


def integer(name: str, value: Any, low: int, high: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name}={value!r} must be an integer from {low} to {high:,}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{name}={value} must be an integer from {low} to {high:,}.")
    return int(value)


def lags(name: str, value: Any, least: int = 0) -> int:
    return integer(name, value, least, 10**9)


def positive(name: str, value: Any) -> float:
    if not _is_number(value):
        raise TypeError(f"{name}={value!r} must be a positive number.")
    if not 0 < value < np.inf:
        raise ValueError(f"{name}={value} must be a positive, finite number.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r} must be True or False.")
    return bool(value)


def replications(reps: Any, alpha: float = 0.05) -> int:
    """Enough draws to place a critical value at `alpha`."""
    reps = integer("reps", reps, 19, MOST_REPS)
    if alpha * (reps + 1) < 1 - 1e-9:
        raise ValueError(
            f"reps={reps} is too few for alpha={alpha:g}; use {5 / alpha:.0f} or more."
        )
    return reps


def draws_for(reps: Any, alpha: float, usual: int) -> int:
    """`reps` or, if that is None, enough draws that twenty lie beyond the critical value."""
    if reps is not None:
        return replications(reps, alpha)
    if alpha * (MOST_REPS + 1) < 1:
        raise ValueError(
            f"alpha={alpha:g} is too small for a simulated critical value; use {1 / MOST_REPS:g} "
            "or more."
        )
    return min(max(usual, int(20 / alpha)), MOST_REPS)


def generator(rng: Any) -> np.random.Generator:
    sources = (np.random.Generator, np.random.SeedSequence, np.random.BitGenerator)
    if isinstance(rng, Integral) and not isinstance(rng, bool):
        if int(rng) < 0:
            raise ValueError(f"rng={rng} must be a non-negative seed.")
    elif rng is not None and not isinstance(rng, sources):
        raise TypeError(f"rng={rng!r} must be an integer seed, a numpy Generator or None.")
    return np.random.default_rng(rng)  # type: ignore[arg-type]


def workers(n_jobs: Any, progress: Any) -> tuple[int | None, bool | None]:
    if n_jobs is not None and integer("n_jobs", n_jobs, -1024, 100_000) == 0:
        raise ValueError("n_jobs=0 is not a number of workers; use 1 or more, or -1 for all cores.")
    return n_jobs, None if progress is None else flag("progress", progress)


def unused(reason: str, **given: Any) -> None:
    """Refuse arguments that would have no effect."""
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"{name} cannot be used {reason}; leave it out.")


def _columns_in(name: str) -> set[str]:
    """The words of a term that are neither called nor have an attribute taken."""
    quoted = re.findall(r"""Q\(\s*['"](.*?)['"]\s*\)""", name)
    bare = re.sub(r"""(['"]).*?\1""", "", name)
    return (
        {*quoted, *re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*[.(=])", bare)}
        if "(" in name
        else set()
    )


def term_place(term: Any, names: Sequence[str], by_column: bool = True) -> int | None:
    """The variable written so in the formula, or else the only one that uses this column."""
    if not isinstance(term, str):
        return None
    if term in names:
        return names.index(term)
    for k, name in enumerate(names):
        if term.replace(" ", "") in (
            s.replace(" ", "") for s in (name, f"Q('{name}')", f'Q("{name}")')
        ):
            return k
    using = [k for k, name in enumerate(names) if by_column and term in _columns_in(name)]
    return using[0] if len(using) == 1 else None


def term_number(term: Any, names: Sequence[str], argument: str = "term") -> int:
    """Which smoothing variable `term` names; None will do when there is only one."""
    if not names:
        raise ValueError(f"{argument} needs a numeric covariate, and this model has none.")
    place = 0 if term is None and len(names) == 1 else term_place(term, names)
    if place is None:
        raise ValueError(
            f"{argument}={term!r} must name a smoothing variable, one of {list(names)}."
            + suggestion(term, names)
        )
    return place


def bandwidth(value: Any, names: Sequence[str], rules: Collection[str]) -> str | Array:
    """The name of a rule, or one positive number per variable (days, for dates)."""
    if isinstance(value, str):
        if value not in rules:
            raise ValueError(
                f"bandwidth={value!r} is not one of {', '.join(map(repr, rules))}, a number, "
                f"one number per variable, or a dict by term.{suggestion(value, rules)}"
            )
        return value
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        value = value.to_dict()
    if isinstance(value, Mapping):
        given = {term_number(key, names, "bandwidth key"): h for key, h in value.items()}
        if len(given) != len(names) or len(value) != len(names):
            raise ValueError(f"bandwidth={value!r} needs one entry for each of {list(names)}.")
        value = [given[k] for k in range(len(names))]
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    each = list(value) if isinstance(value, Collection) else [value] * len(names)
    if len(each) != len(names) or not names:
        raise ValueError(
            f"bandwidth={value!r} has the wrong length: give one number, or one for each of "
            f"the {len(names)} smoothing variables {list(names)}."
        )
    spans = (datetime.timedelta, np.timedelta64)
    each = [pd.Timedelta(h) / pd.Timedelta(days=1) if isinstance(h, spans) else h for h in each]
    return np.array([positive("bandwidth", h) for h in each])
