"""Hashes of labels, which all partitions agree on whatever type each holds them in."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd
from pandas.util import hash_array

from .._types import Array
from ..formulas.frames import EXACT
from ..formulas.labels import canonical


def label_hashes(column: pd.Series) -> tuple[Array, Array]:
    """Each row's label, numbered here, and each label's hash."""
    codes, found = pd.factorize(column)
    if isinstance(found, pd.CategoricalIndex):
        found = found.categories.take(found.codes)
    return codes, _hashes(found)


def _hashes(labels: pd.Index) -> Array:
    kind = labels.dtype.kind
    if kind in "bf":
        return _of_floats(labels.to_numpy(float))
    if kind in "iu":
        return _of_integers(labels.to_numpy(f"{kind}8"))
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        labels = labels.tz_convert(None)
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return _of_times(labels.to_numpy())
    if labels.inferred_type == "string":
        return _of_texts(labels.to_numpy(object))
    return _of_objects(labels.to_numpy(object))


def _of_texts(values: Array) -> Array:
    if not "".join(values).isascii():
        values = np.array(list(map(canonical, values)), object)
    return hash_array(values, categorize=False)


def _of_floats(values: Array) -> Array:
    return hash_array(values + 0.0)  # which makes -0.0 the same as 0.0


def _of_integers(values: Array) -> Array:
    """As the floats that other partitions hold, except where those would merge."""
    floats = values.astype(float)
    return np.where(np.abs(floats) < EXACT, _of_floats(floats), hash_array(values))


def _of_times(values: Array) -> Array:
    """By seconds and the rest, since no one unit holds all times."""
    seconds = values.astype(f"{values.dtype.kind}8[s]")
    rest = (values - seconds).astype("m8[ns]")
    return hash_array(hash_array(seconds.view(np.uint64)) + rest.view(np.uint64))


def _dtype_for(label: object) -> str:
    if isinstance(label, int | np.integer):
        fits = -(2**63) <= int(label) < 2**64
        return "str" if not fits else "int64" if label < 0 else "uint64"
    return "float" if isinstance(label, Real | np.bool_) else "str"


def _of_objects(labels: Array) -> Array:
    """Each as it would be hashed among labels of its own type."""
    dtypes = np.array(list(map(_dtype_for, labels)))
    found = np.zeros(len(labels), np.uint64)
    for dtype in np.unique(dtypes):
        own = labels[dtypes == dtype]
        typed = list(map(str, own)) if dtype == "str" else own.astype(dtype)
        found[dtypes == dtype] = _hashes(pd.Index(typed))
    return found
