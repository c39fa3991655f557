"""Types that the whole package shares."""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary
else:  # imported on first use, since they are slow to load
    Axes = Figure = Summary = Any

__all__ = ["ArrayLike", "Figure", "Summary"]


class OtherFrame(Protocol):
    """A polars or Arrow table."""

    @property
    def columns(self) -> Sequence[object]: ...


class FittedModel(Protocol):
    """The results of a linear model, from statsmodels or npqr."""

    @property
    def predict(self) -> Callable[..., object]: ...


class Fittable(Protocol):
    """One of npqr's models, as its results know it."""

    @property
    def fit(self) -> Callable[..., Any]: ...


Array: TypeAlias = NDArray[Any]
Data: TypeAlias = pd.DataFrame | OtherFrame | Mapping[str, ArrayLike]
Rows: TypeAlias = Data | pd.Series | ArrayLike
Column: TypeAlias = str | pd.Series | ArrayLike
Groups: TypeAlias = Column | Sequence[Column] | pd.DataFrame
Labelled: TypeAlias = pd.Series | pd.DataFrame  # a DataFrame has a column or row per level
Keywords: TypeAlias = Mapping[str, Any]
Levels: TypeAlias = float | Sequence[float] | Array
Width: TypeAlias = float | datetime.timedelta
Bandwidth: TypeAlias = str | Width | Sequence[Width] | Mapping[str, Width] | Array | Labelled
Region: TypeAlias = Mapping[str, tuple[object, object]]
Grid: TypeAlias = int | Sequence[int] | Mapping[str, int] | Rows
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator
Names: TypeAlias = int | Mapping[str, object]
Panels: TypeAlias = Axes | Sequence[Axes] | Array
NullModel: TypeAlias = str | FittedModel | Callable[[pd.DataFrame, Array], ArrayLike]
Hypothesis: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
FileName: TypeAlias = str | os.PathLike[str]
