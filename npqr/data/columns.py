"""Frames and columns of any make, reduced to floats, times and plain labels."""

import datetime
import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._types import Array
from .arguments import suggestion

_NUMBER_AS_TEXT = re.compile(
    r"[\s(<>]*[-+−]?[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)]?\s*"
)
_DATE_AS_TEXT = re.compile(r"\s*(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})([ T].*)?")
_GAP_AS_TEXT = re.compile(r"\s*([-.?*]*|\.[a-z]|#?n/?a|nan|null|none)\s*", re.IGNORECASE)
_DAY = np.timedelta64(1, "D")


def _from_polars(column: Any) -> Any:
    """Without pyarrow, which polars does not require."""
    kind = column.dtype
    if kind.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    if hasattr(kind, "categories") and type(kind).__name__ == "Enum":
        return pd.Categorical(column.to_list(), kind.categories.to_list())
    values = pd.Series(column.to_numpy())
    if zone := getattr(kind, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas view of a frame, a dict of arrays or a structured array."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        frame = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    elif type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        frame = data.to_pandas()
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            scalars = isinstance(data, Mapping) and not any(np.ndim(v) for v in data.values())
            frame = pd.DataFrame([data] if scalars else data)
        except (ValueError, TypeError):
            raise ValueError(f"The columns of {name} must be 1-D and of one length.") from None
    else:
        raise TypeError(
            f"{name} must be a DataFrame or a dict of columns, not {type(data).__name__}."
        )
    if not all(isinstance(column, str) for column in frame.columns):
        frame.columns = pd.Index([str(column) for column in frame.columns])
    return frame


def new_rows(exog: Any, needed: list[str]) -> pd.DataFrame:
    """New rows given as a frame, a dict, a Series or an array."""
    if isinstance(exog, pd.Series):
        if needed and set(needed) <= set(exog.index):  # one row of a frame
            return as_frame(exog.to_frame().T)
        named = exog.name is not None or len(needed) != 1
        return as_frame(exog.to_frame(exog.name if named else needed[0]))
    if isinstance(exog, Mapping | pd.DataFrame) or hasattr(type(exog), "columns"):
        return as_frame(exog, "exog")
    array = exog if isinstance(exog, np.ndarray) else np.array(exog, dtype=object)
    if array.dtype.names:
        return as_frame(array, "exog")
    if array.ndim < 2:
        array = array.reshape((-1, 1) if len(needed) == 1 else (1, -1))
    if array.ndim != 2 or array.shape[1] != len(needed):
        raise ValueError(f"exog has shape {array.shape}; it needs the columns {needed}.")
    return pd.DataFrame(array, columns=needed)


def _only(frame: pd.DataFrame, name: str) -> pd.Series:
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data have {column.shape[1]} columns named {name!r}; keep one.")
    return column


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """The cleaned column, on a fresh index."""
    return clean(_only(frame, name), name)


def clean(values: Any, name: str) -> pd.Series:
    """Floats, times, a categorical, booleans, or labels in an object column with None for gaps."""
    if isinstance(values, pd.Series) and values.dtype == np.float64:
        return pd.Series(values.to_numpy(), copy=True)  # the user may edit theirs later
    if isinstance(values, list | tuple):  # numpy would turn a mixed list into text
        values = np.array(values, dtype=object)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise ValueError(f"{name!r} must be one value per row, not of shape {np.shape(values)}.")
    if isinstance(values, np.ndarray) and values.dtype == np.float16:
        values = values.astype(float)
    column = pd.Series(values).reset_index(drop=True).copy()
    kind = column.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return column
    if isinstance(kind, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if types.is_complex_dtype(kind):
        raise TypeError(f"Column {name!r} holds complex numbers; take their real part or size.")
    if types.is_bool_dtype(kind):
        return _labels(column) if column.isna().any() else column.astype(bool)
    if types.is_numeric_dtype(kind):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    if kind.kind in "mM" and not isinstance(kind, pd.ArrowDtype):
        return column
    labels = _labels(column)
    kinds = set(map(type, labels.dropna()))
    if kinds and all(issubclass(k, datetime.timedelta | np.timedelta64) for k in kinds):
        return pd.to_timedelta(labels)
    if kinds and all(issubclass(k, bool | np.bool_) for k in kinds):
        return labels if labels.isna().any() else labels.astype(bool)
    if all(issubclass(k, Real | Decimal) for k in kinds):
        return pd.Series(labels.where(labels.notna(), np.nan).to_numpy().astype(float))
    if all(issubclass(k, datetime.date | np.datetime64) for k in kinds):
        return _dates(labels, name)
    if not all(issubclass(k, str) for k in kinds):
        return labels.map(str, na_action="ignore").astype(object)
    return labels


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
    if "zoneinfo/" in (file := str(getattr(zone, "_filename", ""))):
        return "dateutil/" + file.rpartition("zoneinfo/")[2]
    return str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta(0)))


def like(column: pd.Series, fitted: pd.Series, name: str) -> pd.Series:
    """A cleaned column of new rows, as numbers or times if it was so in the fit."""
    if fitted.dtype.kind == "f":
        if is_time(column):
            raise TypeError(f"Column {name!r} must hold numbers, as it did in the fit, not times.")
        return column if column.dtype.kind == "f" else pd.Series(numbers(column, name))
    if not is_time(fitted):
        return column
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


def is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "mM"


def is_label(column: pd.Series) -> bool:
    return column.dtype.kind not in "fmM"


def refuse_misread_text(column: pd.Series, name: str) -> None:
    """Stop numbers or dates that were read as text from becoming categories."""
    if column.dtype != object:
        return
    values = [value for value in column.dropna().unique()[:500] if isinstance(value, str)]
    filled = [value for value in values if not _GAP_AS_TEXT.fullmatch(value)]
    for kind, pattern, converter in (
        ("dates", _DATE_AS_TEXT, "to_datetime"),
        ("numbers", _NUMBER_AS_TEXT, "to_numeric"),
    ):
        matched = [value for value in filled if pattern.fullmatch(value)]
        if matched and len(matched) >= 0.6 * len(filled):
            odd = [v for v in values if not re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d+)?", v)]
            term = name if name.isidentifier() else f"Q({name!r})"
            raise ValueError(
                f"Column {name!r} holds {kind} as text, such as {(odd or matched)[0]!r}. Convert "
                f"it with pandas.{converter}, or write C({term}) if its values are categories."
            )


def numbers(column: pd.Series, name: str) -> Array:
    """Floats, with times as days (since 1970, for dates) and booleans as 0 and 1."""
    if column.dtype.kind == "M":
        naive = column.dt.tz_convert(None) if column.dt.tz is not None else column
        return (naive.to_numpy() - np.datetime64(0, "s")) / _DAY
    if column.dtype.kind == "m":
        return column.to_numpy() / _DAY
    if isinstance(column.dtype, pd.CategoricalDtype):
        return numbers(clean(column.astype(object), name), name)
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
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, float) and label.is_integer() and abs(label) < 1e18:
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def categories(column: pd.Series) -> tuple[Array, list[Any]]:
    """Each row's category number (-1 for a gap), and the categories in order."""
    codes, found = pd.factorize(column, sort=True)
    return codes, [plain(label) for label in found]


def per_row(value: Any, frame: pd.DataFrame, argument: str) -> pd.Series:
    """A column given by name or by its values."""
    name = argument
    if isinstance(value, str):
        if value not in frame.columns:
            raise ValueError(
                f"{argument}={value!r} is not a column of the data."
                + suggestion(value, list(frame.columns))
            )
        name, value = value, _only(frame, value)
    elif isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(frame.index):
        if not (value.index.is_unique and frame.index.isin(value.index).all()):
            raise ValueError(f"The index of {argument} differs from the data's; pass an array.")
        value = value.loc[frame.index]
    elif type(value).__module__.startswith("polars") and hasattr(value, "dtype"):
        value = _from_polars(value)
    elif not isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        value = value if isinstance(value, np.ndarray) else np.array(value, dtype=object)
    if np.ndim(value) == 0 or len(value) != len(frame):
        raise ValueError(
            f"{argument} must be a column name or one value for each of the {len(frame)} rows."
        )
    if argument == "groups" and np.ndim(value) == 1 and types.infer_dtype(value) == "integer":
        value = pd.Categorical(value)  # long identifiers do not survive as floats
    return clean(value, name)
