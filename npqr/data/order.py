"""Whether rows stand in time order, as far as the data show."""

import numpy as np
import pandas as pd

from .._warnings import NpqrWarning

_TIMES = ("datetime64", "datetime", "date", "period")


def _is_clock(values: pd.Index) -> bool:
    """Whether numbers are distinct and, once sorted, mostly one step apart."""
    if values.dtype.kind not in "fium" or len(values) < 20 or not values.is_unique:
        return False
    steps = np.diff(np.sort(values.to_numpy()).astype(float))
    return bool(np.isclose(steps, np.median(steps), rtol=1e-6, atol=0).mean() > 0.7)


def out_of_order(frame: pd.DataFrame, index: pd.Index) -> list[NpqrWarning]:
    """A warning if the columns or the index tell the time, and the rows follow none of them."""
    named = [(repr(name), pd.Index(column)) for name, column in frame.items()]
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    indexed = [(repr(level.name or "the index"), level) for level in levels]
    times = [(k, v.dropna()) for k, v in named + indexed if v.inferred_type in _TIMES]
    # An unnamed index is shuffled by any sort, so its numbers say nothing.
    named += [(k, v) for k, v in indexed if v.name is not None]
    times = times or [(k, v) for k, v in named if _is_clock(v)]
    if not times or any(v.is_monotonic_increasing or v.is_monotonic_decreasing for _, v in times):
        return []
    message = (
        f"cov_type='HAC' takes the rows to be in time order, but they are not in the order of "
        f"{times[0][0]}. If that is the time, sort by it; for a panel, use groups= instead."
    )
    return [NpqrWarning(message)]
