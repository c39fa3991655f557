"""Whether rows stand in time order, as far as the data show."""

import re

import numpy as np
import pandas as pd

_TIMES = ("datetime64", "datetime", "date", "period")


def _is_time(values: pd.Index) -> bool:
    """Dates, or text such as '2020-01-31', which sorts as they do."""
    if values.inferred_type == "string" and len(values):
        return bool(re.match(r"\d{4}-\d\d-\d\d", str(values[0])))
    return values.inferred_type in _TIMES


def _is_clock(values: pd.Index) -> bool:
    """Whether numbers are distinct and, once sorted, mostly one step apart."""
    if values.dtype.kind not in "fium" or len(values) < 20 or not values.is_unique:
        return False
    steps = np.diff(np.sort(values.to_numpy()).astype(float))
    return bool(np.isclose(steps, np.median(steps), rtol=1e-6, atol=0).mean() > 0.7)


def _times(frame: pd.DataFrame, index: pd.Index) -> list[tuple[str, pd.Index]]:
    """The columns and levels of the index that tell the time, by name."""
    named = [(repr(name), pd.Index(c)) for name, c in frame.items() if c.dtype != np.float16]
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    indexed = [(repr(level.name or "the index"), level) for level in levels]
    times = [(k, v.dropna()) for k, v in named + indexed if _is_time(v)]
    # A date that most rows lack, or that all share, says nothing of their order.
    times = [(k, v) for k, v in times if 2 * len(v) > len(frame) and v.nunique() > 1]
    # An unnamed index is shuffled by any sort, so its numbers say nothing.
    named += [(k, v) for k, v in indexed if v.name is not None]
    return times or [(k, v) for k, v in named if _is_clock(v)]


def require_time_order(frame: pd.DataFrame) -> None:
    """Refuse rows whose dates, or failing those whose index, do not rise."""
    times = _times(frame, frame.index) or [("the index", frame.index)]
    if not any(v.is_monotonic_increasing and v.is_unique for _, v in times):
        raise ValueError(
            f"A backtest needs one series in time order, but {times[0][0]} does not rise from row "
            "to row. Sort the rows by time, oldest first, and keep one for each period; if that "
            "is not the time and they are in order, drop it (for an index, with reset_index)."
        )


def _runs_in_order(times: pd.Index) -> bool:
    """Whether times rise or fall, in one series or in several that are stacked."""
    ranks = pd.factorize(times, sort=True)[0]
    steps, series = np.diff(ranks), np.bincount(ranks).max()
    for forward in (steps, -steps):
        restarts = np.sum(forward < 0)
        if not restarts or (restarts < series and np.mean(forward == 1) >= 0.5):
            return True
    return False


def require_serial_order(frame: pd.DataFrame, index: pd.Index) -> None:
    """Refuse rows whose columns or index tell the time, if the rows follow none of them."""
    times = _times(frame, index)
    if times and not any(_runs_in_order(values) for _, values in times):
        raise ValueError(
            f"cov_type='HAC' needs the rows in time order, but they are not in the order of "
            f"{times[0][0]}. If that is the time, sort the data by it; for a panel, use groups= "
            "instead. If it is not, and the rows are in order, drop it or add the time as a "
            "column of dates."
        )
