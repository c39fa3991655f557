"""Predictions at the rows of a Dask DataFrame or Series."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import pandas as pd

from .._threads import execution
from .._types import Labelled
from .._warnings import NpqrWarning
from ..formulas.frames import is_dask_frame

_Method = TypeVar("_Method", bound=Callable[..., Labelled])
_Predict = Callable[[Any], Labelled]


def by_partition(method: _Method) -> _Method:
    """Let a method of new rows take Dask's, and be passed to `map_partitions`."""

    @wraps(method)
    def wrapper(self: object, exog: Any = None, **options: Any) -> Any:
        if is_dask_frame(exog):
            return _lazily(partial(_in_memory, self, method.__name__, options), exog)
        if _is_stand_in(exog):
            return _quietly(partial(method, self, **options), exog)
        return method(self, exog, **options)

    return cast(_Method, wrapper)


def _in_memory(results: object, name: str, options: dict[str, Any], rows: Any) -> Labelled:
    """The method goes by name, since pickle would find its wrapper in its place."""
    method = getattr(type(results), name).__wrapped__
    with execution(1, False):
        return method(results, rows, **options)


def _at_partition(rows: Any, predict: _Predict) -> Labelled:
    return predict(rows)


def _lazily(predict: _Predict, rows: Any) -> Any:
    import dask
    from dask.dataframe.utils import make_meta

    meta = predict(make_meta(rows))  # no rows, but enough to refuse a missing column at once
    shared = dask.delayed(predict, traverse=False)  # so that the results are sent once
    return rows.map_partitions(_at_partition, shared, meta=meta)


def _is_stand_in(rows: object) -> bool:
    """Whether these are the two rows that Dask makes up, to learn what a function returns."""
    if not isinstance(rows, pd.DataFrame | pd.Series) or len(rows) != 2:
        return False
    if "dask.dataframe" not in sys.modules:
        return False
    from dask.dataframe.utils import meta_nonempty

    try:
        return bool(rows.equals(meta_nonempty(rows.iloc[:0])))
    except (TypeError, ValueError):  # Dask has no stand-in for some types
        return False


def _quietly(predict: _Predict, rows: Labelled) -> Labelled:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NpqrWarning)
        try:
            return predict(rows)
        except ValueError:  # as for np.log(x - 1); a fault that is not the values' comes again
            return predict(rows.iloc[:0]).reindex(rows.index)
