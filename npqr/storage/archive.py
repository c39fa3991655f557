"""The saved format: a zip of one JSON document and NumPy arrays, with no pickle in it."""

import datetime
import importlib
import io
import json
import os
import shutil
import sys
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..data import columns
from ..data.names import patsy_name
from ..data.scope import VERSION_KEY, Scope
from . import records

FORMAT, VERSION = "npqr", 4
_DOCUMENT = "npqr.json"


class _Packer:
    """Turns state into JSON, setting arrays aside."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | tuple):
            return [self(item) for item in value]
        if id(value) not in self._seen:  # what is shared is stored once
            self._seen[id(value)] = value, self._tagged(value)
        return self._seen[id(value)][1]

    def _tagged(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"array": f"{len(self.arrays) - 1}.npy"}
        if isinstance(value, Scope):
            return {"scope": {name: self._name(item) for name, item in value.items()}}
        if isinstance(value, dict):
            return {"dict": {name: self(item) for name, item in value.items()}}
        if isinstance(value, pd.DataFrame):
            return {
                "frame": {name: self(column) for name, column in value.items()},
                "rows": len(value),
            }
        if isinstance(value, pd.Index):
            levels = [self(pd.Series(value.get_level_values(k))) for k in range(value.nlevels)]
            names, multi = [_label(n) for n in value.names], isinstance(value, pd.MultiIndex)
            step = value.freqstr if isinstance(value, pd.DatetimeIndex) else None
            return {"index": levels, "names": names, "multi": multi, "frequency": step}
        if isinstance(value, pd.Series):
            return self._column(value)
        name, fields = records.described(value)
        return {"record": name, "fields": self(fields)}

    def _column(self, column: pd.Series) -> dict[str, Any]:
        kind = column.dtype
        if isinstance(kind, pd.CategoricalDtype):
            codes = self(column.cat.codes.to_numpy())
            return {
                "codes": codes,
                "categories": self(kind.categories),
                "ordered": bool(kind.ordered),
            }
        if isinstance(kind, pd.DatetimeTZDtype):
            zone = columns.zone_name(kind.tz)
            return {"column": self(column.dt.tz_convert(None).to_numpy()), "zone": zone}
        if isinstance(kind, pd.PeriodDtype):
            return {"column": self(column.dt.to_timestamp().to_numpy()), "dtype": str(kind)}
        if isinstance(kind, np.dtype) and kind.kind != "O":
            return {"column": self(column.to_numpy())}
        if isinstance(kind, pd.IntervalDtype):
            return {
                "left": self(pd.Index(column.array.left)),
                "right": self(pd.Index(column.array.right)),
                "closed": kind.closed,
            }
        codes, labels = pd.factorize(column)
        return {"codes": self(codes), "labels": list(map(_label, labels)), "dtype": str(kind)}

    def _name(self, value: Any) -> Any:
        """A formula's constant by value; a module or function by where it can be found."""
        if isinstance(value, ModuleType):
            return {"module": value.__name__}
        if callable(value):
            name = str(getattr(value, "__name__", ""))
            for home in (getattr(value, "__module__", None), "numpy", "scipy.special"):
                # A local function must not be mistaken for its module's one of the same name.
                if home != "__main__" and getattr(sys.modules.get(str(home)), name, None) is value:
                    return {"module": home, "function": name}
            if own := patsy_name(value):
                return {"module": "patsy.builtins", "function": own}
            return {"module": None}
        if isinstance(value, np.ndarray) and value.dtype != object:
            return {"value": self(value)}
        return {"value": _label(value)} if _is_literal(value) else {"module": None}


def _is_literal(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_literal(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(_is_literal, value))
    numbers = (int, float, Decimal, np.integer, np.floating, np.bool_)
    times = (datetime.date, datetime.timedelta, np.datetime64)
    return value is None or isinstance(value, (str, *numbers, *times))


def _label(value: Any) -> Any:
    """An index label or a constant as JSON; one of an unknown type as its text."""
    match value:
        case np.datetime64() | np.timedelta64():
            return {"ticks": int(value.astype(np.int64)), "dtype": str(value.dtype)}
        case datetime.datetime() | datetime.timedelta():
            held = pd.Timestamp(value) if isinstance(value, datetime.date) else pd.Timedelta(value)
            zone = columns.zone_name(getattr(value, "tzinfo", None))
            return {
                "time": _label(held.to_numpy()),
                "zone": zone,
                "pandas": type(held) is type(value),
            }
        case Decimal():
            return {"decimal": str(value)}
        case np.integer() | np.floating() | np.bool_():
            return _label(value.item())
        case float() if not np.isfinite(value):
            return {"float": repr(value)}
        case None | str() | int() | float():
            return value
        case list():
            return list(map(_label, value))
        case tuple():
            return {"tuple": list(map(_label, value))}
        case dict():
            return {"items": [[_label(key), _label(item)] for key, item in value.items()]}
        case datetime.date():
            return {"date": value.isoformat()}
    return str(value)


class _Unfound(Exception):
    """A name in the formula that neither the file nor the loading code holds."""


def _unpack(value: Any, archive: zipfile.ZipFile, caller: Mapping[str, Any], version: int) -> Any:
    def inner(item: Any) -> Any:
        return _unpack(item, archive, caller, version)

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
            return np.array(ticks, np.int64).view(dtype)[()]
        case {"time": ticks, "zone": zone, "pandas": pandas}:
            if isinstance(time := inner(ticks), np.timedelta64):
                return pd.Timedelta(time) if pandas else pd.Timedelta(time).to_pytimedelta()
            time = pd.Timestamp(time).tz_localize("UTC").tz_convert(zone)
            return time if pandas else time.to_pydatetime()
        case {"timestamp": text}:
            return pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"span": text}:
            return pd.Timedelta(text)
        case {"dict": items}:
            return {name: inner(item) for name, item in items.items()}
        case {"record": name, "fields": fields}:
            return records.rebuilt(name, inner(fields))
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
            return pd.Series(inner(data)).dt.tz_localize("UTC").dt.tz_convert(zone)
        case {"column": data, "dtype": dtype}:
            return pd.Series(inner(data)).astype(dtype)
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
                if isinstance(pd.api.types.pandas_dtype(dtype), pd.api.extensions.ExtensionDtype):
                    column = column.astype(dtype)
            return column
        case {"scope": names}:
            scope = {name: _find(name, entry, caller, inner) for name, entry in names.items()}
            return Scope(({VERSION_KEY: version} if version < VERSION else {}) | scope)
        case dict():
            raise KeyError(next(iter(value)))
    return value


def _find(name: str, entry: dict[str, Any], caller: Mapping[str, Any], unpack: Any) -> Any:
    """A formula's name: its saved value, else from its module, else from the loading code."""
    if "module" not in entry:
        return unpack(entry["value"])
    if entry["module"] is not None:
        try:
            module = importlib.import_module(entry["module"])
            return getattr(module, entry["function"]) if "function" in entry else module
        except (ImportError, AttributeError, TypeError):
            pass
    if caller.get(name) is None:
        raise _Unfound(name)
    return caller[name]


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


def write(path: Any, kind: str, state: dict[str, Any]) -> None:
    """Write beside the target and rename, so that an existing file is never left in part."""
    path, pack = _as_path(path).resolve(), _Packer()
    document = {"format": FORMAT, "version": VERSION, "kind": kind, "state": pack(state)}
    partial = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
                for k, array in enumerate(pack.arrays):
                    with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):  # the file holds data, so keep a private one private
            shutil.copymode(path, partial)
        os.replace(partial, path)
    except OSError as error:
        raise type(error)(
            error.errno, f"Cannot save: {error.strerror or error}", str(path)
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def read(path: Any, caller: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The kind of results in a file, and their state."""
    path = _as_path(path)
    foreign = ValueError(f"{str(path)!r} is not a file that npqr saved.")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                document: Any = (
                    json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else None
                )
                ours = isinstance(document, dict) and document.get("format") == FORMAT
                if ours and document["version"] <= VERSION:
                    return document["kind"], _unpack(
                        document["state"], archive, caller, document["version"]
                    )
        except _Unfound as error:
            raise ValueError(
                f"The formula in {str(path)!r} uses {str(error)!r}, which the file does not hold. "
                f"Define it before calling load, or pass eval_env={{{str(error)!r}: ...}}."
            ) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
            AttributeError,
            ArithmeticError,
        ):
            raise ValueError(
                f"{str(path)!r} is cut off or damaged; save the results again."
            ) from None
    if not ours:
        raise foreign
    raise ValueError(
        f"{str(path)!r} was saved by a newer npqr (format version {document['version']}; this one "
        f"reads up to {VERSION}). Upgrade npqr."
    )
