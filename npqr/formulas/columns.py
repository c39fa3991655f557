"""Columns of any make, reduced to floats, long integers, times and plain labels."""

import datetime
import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._types import Array
from . import frames
from .frames import as_frame as as_frame
from .frames import new_rows as new_rows
from .labels import canonical, one_encoding, refuse_misread_text

_DAY = np.timedelta64(1, "D")


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """The cleaned column, on a fresh index."""
    return clean(frames.only(frame, name), name)


def is_double(frame: pd.DataFrame, name: str) -> bool:
    return name in frame.columns and frames.only(frame, name).dtype == np.float64


def view_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """`column_of`, without a copy where none is needed; for a frame that nobody will edit."""
    return frame[name].reset_index(drop=True) if is_double(frame, name) else column_of(frame, name)


def clean(values: Any, name: str) -> pd.Series:
    """Floats, times, a categorical, booleans, or labels in an object column with None for gaps.

    Integers stay integers only if floats would merge some of them.
    """
    if isinstance(values, pd.Series) and values.dtype == np.float64:
        return pd.Series(values.to_numpy(), copy=True)  # the user may edit theirs later
    if isinstance(values, pd.MultiIndex):
        if values.nlevels > 1:
            raise ValueError(
                f"{name!r} must be one value per row, not an index with the levels "
                f"{list(values.names)}. Name one of them."
            )
        values = values.get_level_values(0)
    values = frames.native(values)
    if isinstance(values, list | tuple):  # numpy would turn a mixed list into text
        values = np.array(values, dtype=object)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise ValueError(f"{name!r} must be one value per row, not of shape {np.shape(values)}.")
    if isinstance(values, np.ndarray) and values.dtype == np.float16:
        values = values.astype(float)
    column = pd.Series(values).reset_index(drop=True).copy()
    column = frames.with_arrow_categories(column)
    kind = column.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return one_encoding(column)
    if isinstance(kind, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if types.is_complex_dtype(kind):
        raise TypeError(f"Column {name!r} holds complex numbers; take their real part or size.")
    if types.is_bool_dtype(kind):
        return _labels(column) if column.isna().any() else column.astype(bool)
    if types.is_numeric_dtype(kind):
        return _exact(column, column.to_numpy(dtype=float, na_value=np.nan))
    if kind.kind in "mM" and not isinstance(kind, pd.ArrowDtype):
        return column
    labels = _labels(column)
    kinds = set(map(type, labels.dropna()))
    if kinds and all(issubclass(k, datetime.timedelta | np.timedelta64) for k in kinds):
        return pd.to_timedelta(labels)
    if kinds and all(issubclass(k, bool | np.bool_) for k in kinds):
        return labels if labels.isna().any() else labels.astype(bool)
    if all(issubclass(k, Real | Decimal) for k in kinds):
        floats = labels.where(labels.notna(), np.nan).to_numpy().astype(float)
        return pd.Series(floats) if kinds <= {float, np.float64} else _exact(labels, floats)
    if all(issubclass(k, datetime.date | np.datetime64) for k in kinds):
        return _dates(labels, name)
    if not all(issubclass(k, str) for k in kinds):
        labels = _texts(labels)
    return one_encoding(labels)


def as_text(label: Any) -> str:
    """A label of a column of mixed types, in which 5, 5.0 and "5" are one identifier."""
    return str(plain(label) if isinstance(label, float | np.floating) else label)


def _texts(labels: pd.Series) -> pd.Series:
    return pd.Series([None if label is None else as_text(label) for label in labels], dtype=object)


def is_text(column: pd.Series) -> bool:
    """Whether a cleaned column holds text, as one of mixed types does."""
    return column.dtype == object and types.infer_dtype(column, skipna=True) == "string"


def _exact(column: pd.Series, floats: Array) -> pd.Series:
    """The floats, unless the column holds integers that are too long for them."""
    size = np.abs(floats[~np.isnan(floats)]).max(initial=0)
    if column.dtype.kind == "f" or not frames.EXACT <= size < 1e100:
        return pd.Series(floats)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return column.convert_dtypes()
    labels = _labels(column)
    if any(value != int(value) for value in labels.dropna()):
        return pd.Series(floats)
    return pd.Series(_integers(labels), dtype="Int64" if size < 2**63 else object)


def _integers(labels: pd.Series) -> list[int | None]:
    return [None if value is None else int(value) for value in labels]


def as_typed(column: pd.Series, fractions: Collection[float]) -> pd.Series:
    """Floats, with each fraction in place of single precision's rounding of it.

    Stata's files hold 0.08 as 0.079999998, which would fail the test ``bac >= 0.08``.
    """
    for fraction in fractions:
        with np.errstate(over="ignore"):
            single = np.float32(fraction)
        if float(str(single)) == fraction != float(single):
            column = column.mask(column == float(single), fraction)
    return column


def is_long(column: pd.Series) -> bool:
    """Whether a cleaned column holds integers that floats would merge."""
    if column.dtype == object:
        return types.infer_dtype(column, skipna=True) == "integer"
    return column.dtype.kind in "iu"


def unrounded(column: pd.Series) -> pd.Series:
    """Whole numbers as Python's own, which neither round nor overflow."""
    labels = _labels(column)
    if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
        return column.copy()
    return pd.Series(_integers(labels), dtype=object)


def _labels(column: pd.Series) -> pd.Series:
    values = np.array(column.astype(object), dtype=object)
    values[column.isna().to_numpy()] = None
    return pd.Series(values, dtype=object)


def _dates(labels: pd.Series, name: str) -> pd.Series:
    zones = {str(zone_name(getattr(value, "tzinfo", None))) for value in labels.dropna()}
    try:
        dates = pd.to_datetime(labels, utc=zones != {"None"})
    except (ValueError, OverflowError):
        raise ValueError(
            f"Column {name!r} holds dates out of pandas' range; use a count of days or years."
        ) from None
    return dates.dt.tz_convert(zones.pop()) if len(zones) == 1 and dates.dt.tz else dates


def zone_name(zone: Any) -> str | None:
    """A name from which pandas rebuilds the zone; UTC for one that has no such name."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if file := re.search(r"zoneinfo/([^'\"]+)", repr(zone)):  # dateutil's zones show their file
        return "dateutil/" + file[1]
    return str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta(0)))


def like(column: pd.Series, fitted: pd.Series, name: str) -> pd.Series:
    """A cleaned column of new rows, as numbers, times or labels if it was so in the fit."""
    if is_long(fitted) and isinstance(column.dtype, pd.CategoricalDtype):
        column = clean(column.astype(object), name)
    if is_long(fitted) and is_long(column):
        return column
    if fitted.dtype.kind == "f" or is_long(fitted):
        if is_time(column):
            raise TypeError(f"Column {name!r} must hold numbers, as it did in the fit, not times.")
        return column if column.dtype.kind == "f" else pd.Series(numbers(column, name))
    if not is_time(fitted):
        return _labelled_like(column, fitted)
    if column.dtype.kind != fitted.dtype.kind:
        given = _labels(column)
        try:
            if column.dtype.kind != "O" and column.notna().any():
                raise ValueError
            if fitted.dtype.kind == "m":
                return pd.to_timedelta(given)
            column = _dates(pd.Series(list(map(pd.Timestamp, given)), dtype=object), name)
        except (ValueError, TypeError, OverflowError):
            raise TypeError(
                f"Column {name!r} must hold times, as it did in the fit, but it holds values such "
                f"as {given.dropna().iloc[0]!r}."
            ) from None
    if fitted.dtype.kind == "m":
        return column
    if column.dt.tz is not None:
        return column.dt.tz_convert(fitted.dt.tz)
    # An hour that the clocks repeat or skip is read as standard time, or as the next valid one.
    standard = np.zeros(len(column), bool)
    return column.dt.tz_localize(fitted.dt.tz, ambiguous=standard, nonexistent="shift_forward")


def _labelled_like(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """New labels in the fit's spelling and order, whatever the rows beside them hold."""
    categorical = isinstance(fitted.dtype, pd.CategoricalDtype)
    known = list(fitted.cat.categories if categorical else fitted.dropna().unique())
    if not any(isinstance(label, str) for label in known):
        return column
    # Older files spell a mixed column's whole floats as "5.0".
    spellings = {as_text(label).removesuffix(".0"): label for label in known}
    spellings |= {canonical(as_text(label)): label for label in known}
    spellings |= {label: label for label in known}
    codes, found = pd.factorize(column)
    texts = zip(found, map(as_text, found), strict=True)
    labels = [spellings.get(k, spellings.get(canonical(text), text)) for k, text in texts]
    values = pd.Series([*labels, None], dtype=object).iloc[codes].reset_index(drop=True)
    if not categorical:
        return values
    order = pd.Index(list(dict.fromkeys([*known, *labels])), dtype=object)
    return values.astype(pd.CategoricalDtype(order, fitted.cat.ordered))


def in_unit_of(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Times in the fit's unit, where nothing is lost, for code that reads their ticks."""
    if is_time(fitted) and column.dt.unit != fitted.dt.unit:
        with suppress(ValueError):
            return pd.Series(column.array.as_unit(fitted.dt.unit, round_ok=False))
    return column


def dated(value: Any, column: pd.Series) -> Any:
    """Dates as the midnights of a column of times, which pandas will not compare with them."""
    if column.dtype.kind != "M":
        return value
    if type(value) is dict:
        return {dated(key, column): item for key, item in value.items()}
    if type(value) is datetime.date:
        return pd.Timestamp(value).tz_localize(column.dt.tz, True, "shift_forward")
    if isinstance(value, list | tuple | set | frozenset | np.ndarray | pd.Index):
        if getattr(value, "ndim", 1) == 1 and any(type(item) is datetime.date for item in value):
            return pd.Index([dated(item, column) for item in value])
    return value


def is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "mM"


def is_label(column: pd.Series) -> bool:
    return column.dtype.kind not in "fmM" and not is_long(column)


def numbers(column: pd.Series, name: str) -> Array:
    """Floats, with times as days (since 1970, for dates) and booleans as 0 and 1."""
    if column.dtype.kind == "M":
        naive = column.dt.tz_convert(None) if column.dt.tz is not None else column
        return (naive.to_numpy() - np.datetime64(0, "s")) / _DAY
    if column.dtype.kind == "m":
        return column.to_numpy() / _DAY
    if isinstance(column.dtype, pd.CategoricalDtype):
        return numbers(clean(column.astype(object), name), name)
    if column.dtype.kind in "iu":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype == object:
        refuse_misread_text(column, name)
        for value in column.dropna().unique()[:3]:
            if isinstance(value, str):
                raise TypeError(f"{name!r} must be numeric, but it holds {value!r}.")
        column = column.where(column.notna(), np.nan)
    return column.to_numpy().astype(float)


def time_kind(column: pd.Series) -> str:
    """What `from_numbers` needs to undo `numbers`."""
    if column.dtype.kind == "M":
        return "date" if column.dt.tz is None else f"date {zone_name(column.dt.tz)}"
    return "span" if column.dtype.kind == "m" else "number"


def from_numbers(values: Array, kind: str) -> Any:
    if kind == "number":
        return values
    spans = np.round(values * 86_400e6).astype("timedelta64[us]")
    if kind == "span":
        return pd.TimedeltaIndex(spans)
    dates = pd.DatetimeIndex(np.datetime64(0, "us") + spans)
    return dates if kind == "date" else dates.tz_localize("UTC").tz_convert(kind[5:])


def plain(label: Any) -> Any:
    """A category as a string, boolean or number, with whole numbers as integers."""
    if isinstance(label, np.timedelta64 | np.datetime64):
        return str(pd.Series([label]).iloc[0])
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, float) and label.is_integer() and abs(label) < 1e18:
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def categories(column: pd.Series) -> tuple[Array, list[Any]]:
    """Each row's category number (-1 for a gap), and the categories in order."""
    codes, found = pd.factorize(column, sort=True)
    return codes, found.tolist() if found.dtype.kind in "iu" else list(map(plain, found))


def category_of(value: Any, column: pd.Series) -> Any:
    """The category by which a cleaned column knows one of its original values."""
    if is_text(column):
        return as_text(value)
    if isinstance(value, Decimal) and not is_label(column):
        value = clean([value], "").iloc[0]
    return plain(dated(value, column))


def places_among(found: list[Any], known: list[Any]) -> list[int]:
    """Each category's place among the known ones, or -1.

    A fraction also stands for itself in the other precision: 0.1 for single precision's 0.1.
    """
    exact = {label: k for k, label in enumerate(known)}
    fractions = {k: v for k, v in enumerate(known) if isinstance(v, float) and abs(v) < 1e30}
    rounded = {float(np.float32(label)): k for k, label in fractions.items()}

    def place(label: Any) -> int:
        if label in exact or not (isinstance(label, float) and abs(label) < 1e30):
            return exact.get(label, -1)
        single = float(np.float32(label))
        if single == label:
            return rounded.get(label, -1)
        return exact.get(single, -1) if not single.is_integer() else -1

    return list(map(place, found))


def per_row(value: Any, frame: pd.DataFrame, argument: str) -> pd.Series:
    """A column given by name or by its values."""
    name = argument
    if isinstance(value, str):
        if value not in frame.columns and value not in frames.levels(frame):
            raise ValueError(
                f"{argument}={value!r} is not a column of the data. They "
                + frames.on_offer(value, frame)
            )
        name, value = value, frames.only(frame, value)
    elif isinstance(value, pd.Series | pd.DataFrame):
        value = frames.aligned(value, frame, argument)
    elif frames.is_foreign_frame(value):  # it has no index, so its rows go by position
        value = as_frame(value, argument)
    elif not isinstance(
        value := frames.native(value), np.ndarray | pd.Index | pd.api.extensions.ExtensionArray
    ):
        value = np.array(value, dtype=object)
    if np.ndim(value) == 0 or len(value) != len(frame):
        raise ValueError(
            f"{argument} must be a column name or one value for each of the {len(frame)} rows."
        )
    return clean(value, name)
