"""Arguments with a value for each row of a Dask DataFrame: its columns, or its own Series."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..formulas import columns, frames
from ..formulas.frames import is_dask_frame
from .partitions import Misaligned

IN_MEMORY = "For that, fit a sample in memory, such as data.sample(frac=0.01).compute()."


@dataclass(frozen=True, eq=False)
class Beside:
    """Weights, groups, treatment and subset."""

    names: dict[str, str]  # each argument's column, once the Series have joined the frame
    series: dict[str, Any]

    @classmethod
    def of(cls, data: Any, empty: pd.DataFrame, arguments: Mapping[str, object]) -> Beside:
        """`empty` has the columns that a name may stand for."""
        names, series = {}, {}
        for argument, value in arguments.items():
            if value is None:
                continue
            given = _one_column(value, data, argument)
            if isinstance(given, str):
                columns.per_row(given, empty, argument)
                names[argument] = given
                continue
            name = argument
            while name in empty.columns:
                name += "_"
            names[argument], series[argument] = name, given
        return cls(names, series)

    def joined(self, data: Any) -> Any:
        """The frame with a column for each Series."""
        for argument, series in self.series.items():
            name = self.names[argument]
            meta = pd.DataFrame({k: pd.Series(dtype=kind) for k, kind in data.dtypes.items()})
            meta[name] = pd.Series(dtype=series.dtype)
            data = data.map_partitions(
                _with_column, series, name, argument, meta=meta, enforce_metadata=False
            )
        return data

    def in_sample(self, sample: pd.DataFrame) -> dict[str, object]:
        """The arguments for sampled rows, under the names that they were given by."""
        given: dict[str, object] = dict(self.names)
        for argument, series in self.series.items():
            given[argument] = sample[self.names[argument]].rename(series.name)
        given.pop("subset", None)
        return given


def _one_column(given: Any, data: Any, argument: str) -> Any:
    """A column's name, or a Dask Series with the frame's partitions."""
    if is_dask_frame(given) and given.ndim == 2:
        given = [given[name] for name in given.columns]
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    if argument == "subset" and not (is_dask_frame(given) and given.dtype.kind == "b"):
        raise ValueError(
            "With a Dask DataFrame, subset must be a Dask Series of True and False, such as "
            "data.a > 0; or filter it, as data[data.a > 0]."
        )
    if isinstance(given, str):
        return given
    if not is_dask_frame(given):
        two_ways = argument == "groups" and isinstance(given, list | tuple) and len(given) == 2
        raise ValueError(
            f"With a Dask DataFrame, {argument} must be the name of one of its columns, or a Dask "
            "Series made from them."
            + f" Two ways of clustering need the rows. {IN_MEMORY}"
            * two_ways
        )
    if given.npartitions != data.npartitions:
        raise ValueError(
            f"{argument} has {given.npartitions} partitions, and the data have {data.npartitions}. "
            "Make it from the data's own columns, or add it to them with assign."
        )
    given = given.to_series() if hasattr(type(given), "to_series") else given
    return given.name if _is_column_of(data, given) else given


def _is_column_of(data: Any, series: Any) -> bool:
    if not isinstance(series.name, str) or series.name not in data.columns:
        return False
    return bool(data[series.name].__dask_keys__() == series.__dask_keys__())


def _with_column(part: pd.DataFrame, values: pd.Series, name: str, argument: str) -> pd.DataFrame:
    """Matched by label as in pandas, where Dask's assign would leave gaps in silence."""
    try:
        values = frames.aligned(values, part, argument)
    except ValueError:
        raise Misaligned(
            f"The index of {argument} differs from the data's in some partition. Make it from the "
            "data's own columns, after any filtering or sorting."
        ) from None
    return part.assign(**{name: values.set_axis(part.index)})
