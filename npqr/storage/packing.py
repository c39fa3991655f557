"""From state to a file's JSON and arrays."""

import datetime
import sys
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..formulas import columns
from ..formulas.allowed import is_literal
from ..formulas.names import patsy_name
from ..formulas.scope import Scope
from . import records


class Packer:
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
        return {"value": _label(value)} if is_literal(value) else {"module": None}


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
