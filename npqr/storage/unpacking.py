"""From a file's JSON and arrays back to state."""

import datetime
import io
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..formulas import allowed
from ..formulas.scope import VERSION_KEY, Scope
from . import records
from .trust import Trust


@dataclass(frozen=True)
class Unpacker:
    """Only a record has a scope, so that no function can hide inside a term's data."""

    archive: zipfile.ZipFile
    trust: Trust
    older: int | None  # the file's version, unless it is today's

    def __call__(self, value: Any) -> Any:
        match value:
            case list():
                return [self(item) for item in value]
            case {"dict": items}:
                return {name: self(item) for name, item in items.items()}
            case {"record": name, "fields": {"dict": fields}}:
                return records.rebuilt(name, {k: self._field(k, v) for k, v in fields.items()})
        return _data(value, self.archive)

    def _field(self, name: str, value: Any) -> Any:
        if name != "scope":
            return self(value)
        scope = Scope({} if self.older is None else {VERSION_KEY: self.older})
        for own, entry in value["scope"].items():
            if "module" in entry:
                scope[own] = self.trust.find(own, entry["module"], entry.get("function"))
            else:
                scope[own] = _data(entry["value"], self.archive)
        return scope


def _setting(text: str) -> str:
    if not allowed.is_setting(text):
        raise ValueError(text)
    return text


def _zone(name: str | None) -> str | None:
    return None if name is None else _setting(name)


def _data(value: Any, archive: zipfile.ZipFile) -> Any:
    def inner(item: Any) -> Any:
        return _data(item, archive)

    match value:
        case list():
            return [inner(item) for item in value]
        case {"float": text}:
            return float(text)
        case {"array": name}:
            checked = io.BytesIO(archive.read(name))  # the checksum comes before the header's sizes
            return np.lib.format.read_array(checked, allow_pickle=False)
        case {"tuple": items}:
            return tuple(inner(items))
        case {"items": pairs}:
            return dict(inner(pairs))
        case {"decimal": text}:
            return Decimal(text)
        case {"ticks": ticks, "dtype": dtype}:
            return np.array(ticks, np.int64).view(_setting(dtype))[()]
        case {"time": ticks, "zone": zone, "pandas": pandas}:
            if isinstance(time := inner(ticks), np.timedelta64):
                return pd.Timedelta(time) if pandas else pd.Timedelta(time).to_pytimedelta()
            time = pd.Timestamp(time).tz_localize("UTC").tz_convert(_zone(zone))
            return time if pandas else time.to_pydatetime()
        case {"timestamp": text}:
            return pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"span": text}:
            return pd.Timedelta(text)
        case {"frame": items, "rows": rows}:
            return pd.DataFrame(
                {name: inner(item) for name, item in items.items()}, pd.RangeIndex(rows)
            )
        case {"index": levels, "names": names, "multi": multi, "frequency": step}:
            parts = [
                pd.Index(part, dtype=part.dtype, tupleize_cols=False) for part in inner(levels)
            ]
            if multi:
                return pd.MultiIndex.from_arrays(parts, names=inner(names))
            index = parts[0].set_names(inner(names))
            with suppress(ValueError):  # a custom calendar's name does not rebuild it
                index = index if step is None else pd.DatetimeIndex(index, freq=step)
            return index
        case {"column": data, "zone": zone}:
            return pd.Series(inner(data)).dt.tz_localize("UTC").dt.tz_convert(_zone(zone))
        case {"column": data, "dtype": dtype}:
            return pd.Series(inner(data)).astype(pd.PeriodDtype(_setting(dtype)))
        case {"column": data}:
            return pd.Series(inner(data))
        case {"left": left, "right": right, "closed": closed}:
            return pd.Series(pd.arrays.IntervalArray.from_arrays(inner(left), inner(right), closed))
        case {"codes": codes, "categories": categories, "ordered": ordered}:
            return pd.Series(pd.Categorical.from_codes(inner(codes), inner(categories), ordered))
        case {"codes": codes, "labels": labels, "dtype": dtype}:
            found = np.fromiter([*inner(labels), None], object)
            column = pd.Series(found[inner(codes)], dtype=object)
            # The type may need pyarrow, and "str" turns gaps into text before pandas 3.
            with suppress(ImportError, TypeError, ValueError, NotImplementedError):
                kind = pd.api.types.pandas_dtype(_setting(dtype))
                if isinstance(kind, pd.api.extensions.ExtensionDtype):
                    column = column.astype(kind)
            return column
        case dict():
            raise KeyError(next(iter(value), None))
    return value
