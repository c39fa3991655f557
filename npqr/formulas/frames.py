"""Frames of any make as pandas frames, and what a name or an index refers to in one."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from .arguments import folded, suggestion

_ALIKE = 0.6  # difflib's own threshold for a close match
EXACT = 2**53  # floats skip integers from here on


@dataclass(frozen=True)
class Unreadable:
    """Fills a column that could not be converted, which matters only if it is used."""

    reason: str


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_foreign_frame(value: object) -> bool:
    """Whether it is a polars frame, an Arrow table or a structured array."""
    if _library(value) == "polars":
        return hasattr(value, "get_columns")
    if _library(value) == "pyarrow":
        return hasattr(value, "column_names")
    return isinstance(value, np.ndarray) and bool(value.dtype.names)


def _has_long(values: Collection[object]) -> bool:
    return any(isinstance(v, int | np.integer) and abs(int(v)) >= EXACT for v in values)


def _from_polars(column: Any) -> pd.Series:
    """Without pyarrow, which polars does not require."""
    kind = column.dtype
    if kind.is_nested() or type(kind).__name__.endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object)
    if type(kind).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), kind.categories.to_list()))
    if kind.is_integer() and column.null_count() and _has_long([column.min(), column.max()]):
        return pd.Series(column.to_list(), dtype=object)
    values = pd.Series(column.to_numpy())
    if zone := getattr(kind, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values


def native(values: Any) -> Any:
    """A column as pandas can take it, without losing its time zone or its integers' digits."""
    if _library(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values).array
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return values.to_pandas(integer_object_nulls=True).array
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        values = values.tolist()
    if isinstance(values, list | tuple) and pd.api.types.infer_dtype(values).count("integer"):
        return np.array(values, dtype=object) if _has_long(values) else values
    return values


def with_arrow_categories(column: pd.Series) -> pd.Series:
    """An Arrow-backed dictionary as a pandas categorical, in its own order."""
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    if kind is None or not hasattr(kind, "ordered"):
        return column
    if not kind.ordered and "string" not in str(kind.value_type):  # only a way to store numbers
        return column
    try:
        return pd.Series(native(column.array.__arrow_array__()))
    except (ValueError, NotImplementedError):  # as when a gap is one of its categories
        return column


def _convert(values: Any, rows: int) -> Any:
    try:
        return native(values)
    except Exception as error:  # each library has errors of its own
        return np.full(rows, Unreadable(f"pandas cannot hold its type ({error})"))


def _from_arrow(table: Any) -> pd.DataFrame:
    try:
        frame = table.to_pandas()  # as a whole, since that restores a pandas index
    except Exception:
        parts = [pd.Series(_convert(column, len(table))) for column in table.columns]
        return pd.concat(parts, axis=1, keys=table.column_names)
    for k, (name, column) in enumerate(frame.items()):
        if column.dtype == float and table.column_names.count(name) == 1:
            if "int" in str(table[name].type) and column.abs().max() >= EXACT:
                frame.isetitem(k, native(table[name]))
    return frame


def _length(values: Any) -> int | None:
    """None for a single value, and -1 for what is not one column."""
    try:
        shape = np.shape(values)
    except ValueError:
        return -1
    return None if not shape else shape[0] if len(shape) == 1 else -1


def _from_mapping(data: Mapping[Any, Any], name: str, needed: Collection[str]) -> pd.DataFrame:
    data = {
        k: _convert(v, len(v)) if hasattr(v, "__len__") and _length(v) else v
        for k, v in data.items()
    }
    lengths = {key: _length(values) for key, values in data.items()}
    if not any(n is not None for n in lengths.values()):
        return pd.DataFrame([data])
    try:
        return pd.DataFrame(data)
    except (ValueError, TypeError):
        counts = Counter(
            n for k, n in lengths.items() if n and n > 0 and (k in needed or not needed)
        )
    rows = max(counts, key=lambda n: (counts[n] > 1, n), default=1)
    odd = np.full(rows, Unreadable(f"the columns of {name} must be 1-D and of one length ({rows})"))
    return pd.DataFrame({k: v if lengths[k] in (None, rows) else odd for k, v in data.items()})


def is_dask_frame(data: object) -> bool:
    """Whether it is a Dask DataFrame, Series or Index."""
    return _library(data) in ("dask", "dask_expr") and hasattr(type(data), "map_partitions")


def as_frame(data: Any, name: str = "data", needed: Collection[str] = ()) -> pd.DataFrame:
    """A pandas view of a frame, a dict of arrays or a structured array."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif _library(data) == "polars" and hasattr(data, "get_columns"):
        frame = pd.DataFrame({c.name: _convert(c, len(data)) for c in data.get_columns()})
    elif _library(data) == "pyarrow" and hasattr(data, "column_names"):
        frame = _from_arrow(data)
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            data = data if isinstance(data, Mapping) else {k: data[k] for k in data.dtype.names}
            frame = _from_mapping(data, name, needed)
        except (ValueError, TypeError):
            raise ValueError(f"The columns of {name} must be 1-D and of one length.") from None
    elif is_dask_frame(data):
        raise TypeError(
            f"{name} cannot be a Dask {type(data).__name__} here. Only the local models and "
            "QuantileTreatmentEffect are fitted to a Dask DataFrame, and only predict and "
            "derivative take Dask rows. Use .compute() on it or on a sample."
        )
    else:
        raise TypeError(
            f"{name} must be a DataFrame or a dict of columns, not {type(data).__name__}."
        )
    if not all(isinstance(column, str) for column in frame.columns):
        frame.columns = pd.Index([str(column) for column in frame.columns])
    return frame


def new_rows(exog: Any, needed: list[str], known: Collection[str] = ()) -> pd.DataFrame:
    """New rows given as a frame, a dict, a Series or an array; index levels become columns.

    An array holds the `needed` columns. A Series may also be labelled by other `known` names.
    """
    if isinstance(exog, pd.Series):
        frame = _from_series(exog, needed, [*needed, *known])
    else:
        frame = _rows(exog, needed)
    for name in levels(frame):
        frame[name] = only(frame, name).array
    return frame


def _is_one_row(values: pd.Series, needed: list[str], known: list[str]) -> bool:
    """Whether a Series' labels name columns, and not rows."""
    if values.index.dtype.kind != "O" or values.empty:
        return False
    if needed and set(needed) <= set(values.index):
        return True
    if isinstance(values.name, str) and values.name in known:
        return False
    if not all(isinstance(label, str) for label in values.index):
        return False
    if values.index.isin(known).any() or (values.name is None and len(needed) > 1):
        return True
    # Misspelt names are reported as such, and never pass for values of the smoothing variable.
    others = [name for name in known if name not in needed]
    meant = {suggestion(label, others) for label in values.index}
    return bool(needed) and "" not in meant and len(meant) == len(values)


def _from_series(values: pd.Series, needed: list[str], known: list[str]) -> pd.DataFrame:
    if _is_one_row(values, needed, known):
        return as_frame(values.to_frame().T)
    if values.name is None and len(needed) == 1:
        return as_frame(values.to_frame(needed[0]))
    if values.name is None and not set(needed) <= set(values.index.names):
        raise ValueError(
            f"A Series with no name does not say which of {needed} it holds. Name it, label its "
            "values by column for one row, or pass a frame or a dict."
        )
    return as_frame(values.to_frame())


def _rows(exog: Any, needed: list[str]) -> pd.DataFrame:
    if isinstance(exog, pd.MultiIndex) and set(needed) <= set(exog.names):
        return pd.DataFrame(index=exog)
    if isinstance(exog, pd.MultiIndex) and exog.nlevels > 1:
        raise ValueError(f"exog has the levels {list(exog.names)}; it needs the columns {needed}.")
    if isinstance(exog, Mapping | pd.DataFrame) or hasattr(type(exog), "columns"):
        return as_frame(exog, "exog", needed)
    exog = [exog] if np.isscalar(exog) else native(exog)
    array = exog if isinstance(exog, np.ndarray) else np.array(exog, dtype=object)
    if array.dtype.names:
        return as_frame(array, "exog", needed)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if len(needed) == 1 else (1, -1))
    if array.ndim != 2 or array.shape[1] != len(needed):
        raise ValueError(f"exog has shape {array.shape}; it needs the columns {needed}.")
    return pd.DataFrame(array, columns=needed)


def levels(frame: pd.DataFrame) -> list[str]:
    """The index levels that can stand for columns."""
    names = list(frame.index.names)
    return [n for n in names if isinstance(n, str) and n not in frame and names.count(n) == 1]


def only(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column of this name, or else the index level."""
    if name not in frame.columns and isinstance(frame.index, pd.MultiIndex):
        k = frame.index.names.index(name)
        values, codes = frame.index.levels[k], frame.index.codes[k]
        if values.dtype.kind in "iu" and (codes < 0).any():  # pandas would make them floats
            values = values.astype(object)
        return pd.Series(values.array.take(codes, allow_fill=True), frame.index)
    column = frame[name] if name in frame.columns else frame.index.to_series()
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data have {column.shape[1]} columns named {name!r}; keep one.")
    if len(column) and isinstance(first := column.iloc[0], Unreadable):
        raise ValueError(f"Column {name!r} cannot be used: {first.reason}. Convert it first.")
    return column


def is_by_level(values: object, frame: pd.DataFrame) -> bool:
    """Whether a Series is indexed by some of the frame's levels, or by all in another order."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return False
    own, names = list(values.index.names), list(frame.index.names)
    return own != names and all(n is not None and names.count(n) == 1 for n in own)


def aligned(values: Any, frame: pd.DataFrame, argument: str) -> Any:
    """A Series' values for the frame's rows, by label."""
    keys = frame.index
    if is_by_level(values, frame):
        parts = [keys.get_level_values(name) for name in values.index.names]
        keys = pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else parts[0]
    if values.index.equals(keys):
        return values
    if not values.index.is_unique:
        cause = "it repeats labels"
    elif values.index.nlevels != keys.nlevels:
        cause = f"its levels are {list(values.index.names)}, not among {list(keys.names)}"
    elif (absent := ~keys.isin(values.index)).any():
        cause = f"it lacks {keys[absent].tolist()[0]!r}"
    else:
        return values.loc[keys]
    raise ValueError(f"The index of {argument} differs from the data's: {cause}; pass an array.")


def on_offer(name: str, frame: pd.DataFrame) -> str:
    """The names that the data "have", and the likely reason why `name` is not among them."""
    found = [str(column) for column in frame.columns]
    shown = ", ".join(repr(column[:60]) for column in found[:20])
    shown += f" and {len(found) - 20} more" * (len(found) > 20)
    text = f"have the columns {shown}" if found else "have no columns"
    text += f" and the index levels {levels(frame)}." if levels(frame) else "."
    for other in found + levels(frame):
        if folded(other.replace("ï»¿", "")) == folded(name):
            return f"{text} Did you mean {other!r}? It differs only in letter case or spaces."
    head = frame.head(5)  # extra fields below a title become the index
    keys = [part for key in head.index for part in (key if isinstance(key, tuple) else [key])]
    top = [str(cell) for cell in [*keys, *head.to_numpy(object).flat]]
    for cells, row in ((found, False), (top, True)):
        for mark in (";", "\t", ",", "|", " "):
            for parts in ([part.strip("\"' \ufeff") for part in c.split(mark)] for c in cells):
                if name not in parts or (len(parts) > 1 and mark == " " and len(found) > 1):
                    continue
                if row:
                    return (
                        f"{text} {name!r} is among the first rows, so the file may have a title "
                        "row above its header: read it with skiprows= or header=."
                    )
                return f"{text} The separator looks wrong: read the file with sep={mark!r}."
    if any(column.startswith("sep=") for column in found):
        return f"{text} The file's first line names its separator: read it with skiprows=1."
    return text + suggestion(name, found + levels(frame))


def refuse_misspelt(absent: Collection[str], frame: pd.DataFrame, known: Collection[str]) -> None:
    """New rows may leave out a control, but not have it under a name that is nearly right."""
    strangers = [str(name) for name in frame.columns if name not in known]
    for name in absent:
        for other in strangers:
            one, two = sorted([folded(name), folded(other)], key=len)
            is_cut_short = len(one) > 2 and two.startswith(one)
            if is_cut_short or SequenceMatcher(None, one, two).ratio() >= _ALIKE:
                raise ValueError(
                    f"The new data lack the column {name!r}, and have {other!r}. Rename it; or "
                    f"drop it, for the fit at the average of {name!r}."
                )
