"""The saved format: a zip of one JSON document and NumPy arrays, with no pickle in it."""

import dataclasses
import importlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..smoothing._jit import Array
from . import columns
from .design import Design, Factor, Variable
from .formula import Scope
from .table import Table

FORMAT, VERSION = "npqr", 1
_DOCUMENT = "npqr.json"
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Design, Factor, Variable, Table)}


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
            names = [None if name is None else columns.plain(name) for name in value.names]
            return {"index": levels, "names": names, "multi": isinstance(value, pd.MultiIndex)}
        if isinstance(value, pd.Series):
            return self._column(value)
        fields = {
            f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.name != "source"
        }
        return {"record": type(value).__name__, "fields": self(fields)}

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
            return {"column": self(column.dt.tz_convert(None).to_numpy()), "zone": str(kind.tz)}
        if isinstance(kind, pd.PeriodDtype):
            return {
                "column": self(column.dt.to_timestamp().to_numpy()),
                "period": column.dt.freq.freqstr,
                "dtype": str(kind),
            }
        if isinstance(kind, np.dtype) and kind.kind != "O":
            return {"column": self(column.to_numpy())}
        if isinstance(kind, pd.IntervalDtype):
            return {
                "left": self(pd.Index(column.array.left)),
                "right": self(pd.Index(column.array.right)),
                "closed": kind.closed,
            }
        codes, labels = pd.factorize(column)
        return {"codes": self(codes), "labels": [self(columns.plain(label)) for label in labels]}

    def _name(self, value: Any) -> Any:
        """A formula's constant by value; a module or function by where it can be found."""
        if isinstance(value, ModuleType):
            return {"module": value.__name__}
        if callable(value):
            home = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
            return {"module": home, "function": getattr(value, "__name__", None)}
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            if not (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"):
                return {"module": None}
        return (
            {"value": self(value)}
            if not isinstance(value, dict)
            else {"items": self(list(value.items()))}
        )


def _unpack(value: Any, archive: zipfile.ZipFile, caller: Mapping[str, Any]) -> Any:
    def inner(item: Any) -> Any:
        return _unpack(item, archive, caller)

    match value:
        case list():
            return [inner(item) for item in value]
        case {"float": text}:
            return float(text)
        case {"array": name}:
            with archive.open(name) as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        case {"dict": items}:
            return {name: inner(item) for name, item in items.items()}
        case {"record": name, "fields": fields}:
            return _RECORDS[name](**inner(fields))
        case {"frame": items, "rows": rows}:
            return pd.DataFrame(
                {name: inner(item) for name, item in items.items()}, pd.RangeIndex(rows)
            )
        case {"index": levels, "names": names, "multi": multi}:
            found = [pd.Index(inner(level)) for level in levels]
            return (
                pd.MultiIndex.from_arrays(found, names=names)
                if multi
                else found[0].rename(names[0])
            )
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
        case {"codes": codes, "labels": labels}:
            return pd.Series(np.array([*inner(labels), None], object)[inner(codes)], dtype=object)
        case {"scope": names}:
            found = {name: _find(name, entry, caller, inner) for name, entry in names.items()}
            return Scope({name: item for name, item in found.items() if item is not None})
        case dict():
            raise KeyError(next(iter(value)))
    return value


def _find(name: str, entry: dict[str, Any], caller: Mapping[str, Any], unpack: Any) -> Any:
    """A formula's name: its saved value, else from its module, else from the loading code."""
    if "module" not in entry:
        return unpack(entry["value"]) if "value" in entry else dict(unpack(entry["items"]))
    if entry["module"] not in (None, "__main__"):
        try:
            module = importlib.import_module(entry["module"])
            return getattr(module, entry["function"]) if "function" in entry else module
        except (ImportError, AttributeError, TypeError):
            pass
    return caller.get(name)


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
        os.replace(partial, path)
    except OSError as error:
        raise type(error)(
            error.errno, f"Cannot save: {error.strerror or error}", str(path)
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def read(path: Any, caller: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The kind of results in a file, and their state."""
    path = _as_path(path)
    foreign = ValueError(f"{str(path)!r} is not a file that npqr saved.")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                document = (
                    json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else None
                )
                ours = isinstance(document, dict) and document.get("format") == FORMAT
                if ours and document["version"] <= VERSION:
                    return document["kind"], _unpack(document["state"], archive, caller)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            TypeError,
            ValueError,
            NotImplementedError,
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
