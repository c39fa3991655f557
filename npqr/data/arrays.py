"""Arrays that are given in place of a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..formulas import columns, frames


def frame_from_arrays(endog: Any, exog: Any) -> tuple[pd.DataFrame, str]:
    """A frame holding a response and covariates, and the formula that relates them."""
    if not isinstance(exog, list | tuple) and (column := frames.native(exog)) is not exog:
        exog = {"x1": column} if np.ndim(column) == 1 else column
    elif isinstance(exog, pd.Index) and exog.nlevels == 1:
        exog = {"x1": exog.array}
    elif isinstance(exog, pd.MultiIndex):
        names = [f"x{k + 1}" if name is None else name for k, name in enumerate(exog.names)]
        exog = {name: exog.get_level_values(k).array for k, name in enumerate(names)}
    elif isinstance(exog, pd.Series):
        exog = exog.to_frame(exog.name if exog.name is not None else "x1")
    indexed = isinstance(exog, pd.DataFrame)
    named = getattr(getattr(exog, "dtype", None), "names", None)
    if not (indexed or isinstance(exog, Mapping) or hasattr(exog, "columns") or named):
        matrix = np.asanyarray(exog) if hasattr(exog, "shape") else np.array(exog, dtype=object)
        if matrix.ndim not in (1, 2):
            raise ValueError(f"exog must have one row per observation, not shape {matrix.shape}.")
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        exog = {f"x{k + 1}": column for k, column in enumerate(matrix.T)}
        exog = exog or pd.DataFrame(index=pd.RangeIndex(len(matrix)))
    frame = columns.as_frame(exog, "exog")
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if not pd.api.types.is_list_like(endog) or len(endog) != len(frame):
        raise ValueError(f"endog must have one value for each of exog's {len(frame)} rows.")
    if isinstance(endog, pd.Series) and not indexed:
        frame.index = endog.index
    name = getattr(endog, "name", None)
    name = "y" if name in (None, "") else str(name)
    while name in frame.columns:
        name += "_"
    if "" in frame.columns:
        raise ValueError("exog has a column with an empty name; rename or drop it.")
    right = " + ".join(f"Q({column!r})" for column in frame.columns) or "1"
    response = columns.per_row(endog, frame, "endog").set_axis(frame.index)
    frame.insert(
        len(frame.columns),
        name,
        response.array if response.dtype != object else response.to_numpy(),
    )
    return frame, f"Q({name!r}) ~ {right}"
