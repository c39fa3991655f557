"""The keywords that every plot takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from .._types import Region
from ..formulas import arguments


class PlotOptions(TypedDict, total=False):
    """The keywords of every ``plot`` method; `Corridor.plot` describes them."""

    points: bool | Literal["binned"]
    logx: bool
    logy: bool
    sharey: bool
    xlabel: str
    ylabel: str
    title: str
    legend: bool
    label: str
    color: str | tuple[float, ...]
    region: Region | None


@dataclass(frozen=True)
class Options:
    """Checked `PlotOptions`. None leaves the choice to the plot."""

    points: bool | str | None = None
    logx: bool = False
    logy: bool = False
    sharey: bool | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    title: str | None = None
    legend: bool = True
    label: str | None = None
    color: str | tuple[float, ...] | None = None
    region: Region | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None, ax: Any) -> Options:
        known, checked = list(PlotOptions.__annotations__), {}
        for name, value in (given or {}).items():
            if name not in known:
                raise TypeError(
                    f"plot() has no option {name!r}; its options are {', '.join(known)}."
                    + arguments.suggestion(name, known)
                )
            if value is not None:
                checked[name] = _checked(name, value)
        if ax is not None and "sharey" in checked:
            raise ValueError(
                "sharey has no effect on your own axes; pass it to plt.subplots, or leave out ax."
            )
        return cls(**checked)

    def refuse(self, why: str, *names: str) -> None:
        """Raise if any of these options is switched on."""
        for name in names:
            if value := getattr(self, name):
                raise ValueError(f"{name}={value!r} cannot be drawn: {why}.")


def _checked(name: str, value: Any) -> Any:
    if name in ("xlabel", "ylabel", "title", "label"):
        if not isinstance(value, str):
            raise TypeError(f"{name}={value!r} must be a string.")
        return value
    if name == "region":
        if not isinstance(value, Mapping):
            raise TypeError(f"region={value!r} must be a dict such as {{'age': (19, 31)}}.")
        return value
    if name == "color":
        return _colour(value)
    if name == "points" and isinstance(value, str):
        if value != "binned":
            raise ValueError(f"points={value!r} is not one of True, False, 'binned'.")
        return value
    return arguments.flag(name, value)


def _colour(value: Any) -> str | tuple[float, ...]:
    from matplotlib.colors import is_color_like, to_rgba

    if not is_color_like(value) or to_rgba(value)[3] == 0:
        raise ValueError(
            f"color={value!r} must be one visible matplotlib colour, such as 'red' or '#004C86'."
        )
    return value if isinstance(value, str) else to_rgba(value)
