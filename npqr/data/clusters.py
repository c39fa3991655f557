"""The one or two ways of clustering that `groups=` stands for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..formulas import frames

WAYS = ("groups", "groups[1]")


def _named_ways(groups: Any) -> list[tuple[object, Any]]:
    """The name, if it has one, and the labels of each way of clustering."""
    if isinstance(groups, pd.DataFrame | Mapping):
        return list(groups.items())
    if frames.is_foreign_frame(groups):  # it has no index, so its rows go by position
        frame = frames.as_frame(groups, "groups")
        return [(name, frames.only(frame, name).array) for name in frame.columns]
    if isinstance(groups, pd.MultiIndex):
        numbered = pd.DataFrame(index=groups.set_names(list(map(str, range(groups.nlevels)))))
        levels = [frames.only(numbered, name).array for name in numbered.index.names]
        return list(zip(groups.names, levels, strict=True))
    ways = [groups]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and 0 < len(groups) < 5:  # no model has so few rows
        if all(isinstance(way, str) or pd.api.types.is_list_like(way) for way in groups):
            ways = list(groups)
    return [(way if isinstance(way, str) else getattr(way, "name", None), way) for way in ways]


def cluster_columns(groups: Any) -> list[Any]:
    """The one or two sets of labels that `groups` stands for."""
    found = [labels for _, labels in _named_ways(groups)]
    if not found:
        raise ValueError("groups has no columns; give one or two sets of clusters.")
    if len(found) > 2:
        raise ValueError(f"groups has {len(found)} sets of clusters; at most two are supported.")
    return found


def cluster_names(groups: Any) -> list[str]:
    if groups is None:
        return []
    return ["groups" if name is None else str(name) or "groups" for name, _ in _named_ways(groups)]


def ways_of(groups: Array | None) -> list[Array]:
    """Each way's cluster numbers."""
    return [] if groups is None else list(groups.reshape(len(groups), -1).T)
