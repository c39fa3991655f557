"""patsy's stateful transforms, such as bs and center, made safe for times and new rows."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.mgcv_cubic_splines
import patsy.splines

from .._warnings import NpqrWarning, SupportWarning
from . import columns

_SPLINES = (patsy.splines.BS, patsy.mgcv_cubic_splines.CubicRegressionSpline)


def _in_days(values: tuple[Any, ...]) -> list[Any]:
    """patsy would read a time as its raw ticks, whose unit varies."""
    return [
        pd.Series(columns.numbers(v, "")) if isinstance(v, pd.Series) and columns.is_time(v) else v
        for v in values
    ]


@dataclass(frozen=True)
class Guarded:
    """A transform in patsy's protocol. Given `notes`, it answers rows beyond a spline's knots."""

    inner: Any
    term: str
    notes: list[NpqrWarning] | None = None
    ends: list[float] = field(default_factory=list)  # a spline's outer knots are their extremes

    def memorize_chunk(self, *values: Any, **options: Any) -> None:
        given = _in_days(values)
        self.inner.memorize_chunk(*given, **options)
        if isinstance(self.inner, _SPLINES):
            named = inspect.signature(self.inner.memorize_chunk).bind(*given, **options).arguments
            for bound, extreme in (("lower_bound", np.min), ("upper_bound", np.max)):
                end = named.get(bound)
                self.ends.append(extreme(np.asarray(named["x"], float)) if end is None else end)

    def memorize_finish(self) -> None:
        self.inner.memorize_finish()

    def transform(self, *values: Any, **options: Any) -> Any:
        given = _in_days(values)
        if self.notes is None or not self.ends:
            return self.inner.transform(*given, **options)
        x = np.asarray(given.pop(0) if given else options.pop("x"), float).ravel()
        low, high = np.min(self.ends), np.max(self.ends)
        beyond = (x < low) | (x > high)
        # Natural and cyclic splines are defined everywhere; a B-spline is not.
        bounded = isinstance(self.inner, patsy.splines.BS)
        void = ~np.isfinite(x) | (beyond & bounded)
        basis = np.array(self.inner.transform(np.where(void, low, x), *given, **options))
        basis[void] = np.nan
        if count := int(beyond.sum()):
            self.notes.append(
                SupportWarning(
                    f"{count} of the new rows lie beyond the range of {self.term!r}, {low:g} to "
                    f"{high:g}: those rows are {'NaN' if bounded else 'extrapolated'}."
                )
            )
        return basis
