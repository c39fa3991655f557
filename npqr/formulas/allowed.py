"""All that a term in a stranger's file may use. None of it reaches a file, a module or code."""

import builtins
import datetime
import math
import re
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import scipy.special

_NUMPY = """
    where select clip round around digitize isin interp nan_to_num isclose sinc fix
    array asarray arange linspace column_stack mean median std var min max sum quantile percentile
    float32 float64 int8 int16 int32 int64 bool_ datetime64 timedelta64 pi e inf nan
"""
_PANDAS = """
    cut qcut isna isnull notna notnull to_numeric to_datetime to_timedelta
    Categorical Timestamp Timedelta DateOffset
"""
_MATH = "log log2 log10 log1p exp sqrt sin cos floor ceil pi e tau inf nan"
_BUILTINS = "abs round pow min max len range list tuple int float bool str object"
# Q looks up any name that it is given, so it is vetted where it is called.
_PATSY = " ".join(name for name in patsy.builtins.__all__ if name != "Q")

METHODS = frozenset(
    """
    abs round clip fillna where mask replace map apply astype isin between to_numpy
    isna isnull notna notnull eq ne lt le gt ge add sub mul div truediv floordiv mod pow
    mean median std var min max sum quantile rank shift diff cumsum
    lower upper title casefold capitalize strip lstrip rstrip len slice get split zfill
    startswith endswith contains removeprefix removesuffix isdigit isalpha
    normalize floor ceil total_seconds day_name month_name isocalendar strftime to_period
    tz_convert tz_localize
    """.split()
)
ATTRIBUTES = frozenset(
    """
    dt str cat codes values year quarter month week day hour minute second date time days seconds
    weekday dayofweek day_of_week dayofyear day_of_year days_in_month daysinmonth is_leap_year
    is_month_start is_month_end is_quarter_start is_quarter_end is_year_start is_year_end
    """.split()
)

# A zone can be read from a path, so a slash may only part two words, and there are no dots.
_SETTING = re.compile(r"(?:[\w\[\](), =+-]|(?<=\w)/(?=[A-Za-z])|(?<=\d):(?=\d))+", re.ASCII)


def _named(module: ModuleType, names: str) -> dict[str, Any]:
    return {name: getattr(module, name) for name in names.split()}


def _ufuncs(module: ModuleType) -> dict[str, Any]:
    public = {name: value for name, value in vars(module).items() if not name.startswith("_")}
    return {name: value for name, value in public.items() if isinstance(value, np.ufunc)}


BUILTINS = _named(builtins, _BUILTINS)
PATSY = _named(patsy.builtins, _PATSY)
MEMBERS: dict[ModuleType, dict[str, Any]] = {
    np: _ufuncs(np) | _named(np, _NUMPY),
    pd: _named(pd, _PANDAS),
    scipy: {"special": scipy.special},
    scipy.special: _ufuncs(scipy.special),
    patsy: {name: value for name, value in PATSY.items() if hasattr(patsy, name)},
    patsy.builtins: PATSY,
    math: _named(math, _MATH),
    datetime: _named(datetime, "date datetime timedelta"),
    builtins: BUILTINS,
}


def located(home: str, function: str | None) -> Any:
    """The allowed module or function that a file means, or None. Nothing is imported."""
    if function is None:
        return next((module for module in MEMBERS if module.__name__ == home), None)
    for module, members in MEMBERS.items():
        found = members.get(function)
        if callable(found) and home in (module.__name__, getattr(found, "__module__", None)):
            return found
    return None


def is_listed(value: object) -> bool:
    """Whether it is one of the allowed modules, or one of their allowed members."""
    if isinstance(value, ModuleType):
        return value in MEMBERS
    return any(value is member for members in MEMBERS.values() for member in members.values())


def is_literal(value: object) -> bool:
    """Whether it is a number, text or time, or lists, tuples and dicts of those."""
    if isinstance(value, dict):
        return is_literal(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(is_literal, value))
    numbers = (int, float, Decimal, np.integer, np.floating, np.bool_)
    times = (datetime.date, datetime.timedelta, np.datetime64)
    return value is None or isinstance(value, (str, *numbers, *times))


def is_data(value: object) -> bool:
    """Whether it only holds values, so that the allowed methods can do no harm with it."""
    collections = (np.ndarray, pd.Series, pd.Index, dict, list, tuple, set, frozenset, range)
    return isinstance(value, collections) or is_literal(value)


def is_setting(text: object) -> bool:
    """Whether it can be given to pandas as the name of a type or of a time zone."""
    return isinstance(text, str) and _SETTING.fullmatch(text) is not None
