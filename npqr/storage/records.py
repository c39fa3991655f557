"""The records of the saved format.

Each lists its fields as files name them, in the order of the class's own. So a class or a
field can be renamed freely, and a new field must come last and have a default.
"""

from dataclasses import fields
from typing import Any

from ..data.design import Design, Factor, Variable
from ..data.effects import Effects
from ..data.table import Table

_RECORDS: dict[str, tuple[type, str]] = {
    "Variable": (Variable, "code kind origin"),
    "Factor": (Factor, "code levels"),
    "Effects": (Effects, "codes categories combinations level shares place"),
    "Design": (
        Design,
        "response variables factors control_terms control_names y x cell cells z z_means "
        "weights groups index kept dropped frame training scope effects cluster_names "
        "counts extents facts control_means",
    ),
    "Table": (
        Table,
        "frame index kept dropped scope y values linear linear_names extras cluster_names",
    ),
}


def described(value: Any) -> tuple[str, dict[str, Any]]:
    """A record's name and its fields."""
    name = next(name for name, (kind, _) in _RECORDS.items() if type(value) is kind)
    pairs = zip(_RECORDS[name][1].split(), fields(value), strict=False)
    return name, {saved: getattr(value, own.name) for saved, own in pairs}


def rebuilt(name: str, saved: dict[str, Any]) -> Any:
    kind, names = _RECORDS[name]
    return kind(*(saved[field] for field in names.split()[: len(saved)]))
