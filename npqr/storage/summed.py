"""What a file holds, beyond any smooth fit's state, for one that rests on sums by bin."""

from dataclasses import fields
from typing import Any

from scipy import sparse

from ..estimands.fit import Fit
from ..local.level import LevelFit
from ..streaming.errors import BinErrors, Summed
from ..streaming.jitter import Jitter
from ..streaming.levels import SummedSetting, SummedSurface

State = dict[str, Any]

_BINS = ("fitted", "response", "sd", "cubes")
_JITTER = ("knots", "masses", "unit", "noise", "open_ends")


def _matrix(matrix: Any) -> State:
    own = {"values": matrix.data, "columns": matrix.indices, "starts": matrix.indptr}
    return own | {"shape": matrix.shape}


def _read_matrix(state: State) -> Any:
    entries = state["values"], state["columns"], state["starts"]
    return sparse.csr_array(entries, shape=tuple(state["shape"]))


def _own_fields(value: Any) -> State:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _level(surface: Any) -> State:
    cells = [
        {name: getattr(cell, name) for name in _BINS} | {"totals": _matrix(cell.totals)}
        for cell in surface.binned
    ]
    return {"cells": cells, "controls": _matrix(surface.control_totals)}


def written(fit: Fit) -> State | None:
    if not isinstance(setting := fit.setting, SummedSetting):
        return None
    whole = setting.dependence
    jitters = [own and {name: getattr(own, name) for name in _JITTER} for own in setting.jitters]
    return {
        "units": _matrix(whole.units),
        "rows": whole.rows,
        "clusters": whole.clusters,
        "inverse_sizes": setting.inverse_size,
        "spacing": setting.spacing,
        "jitters": jitters,
        "levels": list(map(_level, fit.surfaces)),
    }


def read(state: State, surfaces: list[LevelFit]) -> list[LevelFit]:
    """The plain surfaces, with their sums."""
    plain, units = surfaces[0].setting, _read_matrix(state["units"])
    whole = Summed(units.shape[0], None, units, rows=state["rows"], clusters=state["clusters"])
    setting = SummedSetting(
        **_own_fields(plain),
        whole=whole,
        place=plain.placed(plain.design.kept.argsort()),
        inverse_size=state["inverse_sizes"],
        spacing=state["spacing"],
        jitters=[own and Jitter(*(own[name] for name in _JITTER)) for own in state["jitters"]],
    )
    found: list[LevelFit] = []
    for surface, level in zip(surfaces, state["levels"], strict=True):
        binned = [
            BinErrors(**{name: cell[name] for name in _BINS}, totals=_read_matrix(cell["totals"]))
            for cell in level["cells"]
        ]
        own = {"setting": setting, "control_totals": _read_matrix(level["controls"])}
        found.append(SummedSurface(**_own_fields(surface) | own, binned=binned))
    return found
