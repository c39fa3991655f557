"""A Dask DataFrame or Series as new rows."""

from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from every_model import warned

import npqr


@cache
def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(10, 20, 600), "k": rng.choice(["a", "b"], 600)})
    data["t"] = rng.integers(2, size=600)
    return data.assign(y=data.x + data.t + rng.standard_normal(600))


def inside():
    return rows().query("11 < x < 19")


def parts(data):
    return dd.from_pandas(data, npartitions=3)


MODELS = {
    "local": (npqr.LocalQuantReg, "y ~ x + k", {}, {"q": [0.25, 0.75]}),
    "logged": (npqr.LocalMeanReg, "y ~ np.log(x - 1)", {}, {}),
    "additive": (npqr.AdditiveQuantReg, "y ~ x + k", {}, {}),
    "adaptive": (npqr.AdaptiveQuantReg, "y ~ x", {}, {}),
    "effect": (npqr.QuantileTreatmentEffect, "y ~ x", {"treatment": "t"}, {}),
    "linear": (npqr.LinearQuantReg, "y ~ x + k", {}, {}),
    "lines": (npqr.LinearQuantReg, "y ~ x", {"absorb": "k"}, {"q": [0.25, 0.75]}),
}


@cache
def fitted(case):
    kind, formula, reading, options = MODELS[case]
    return kind.from_formula(formula, rows(), **reading).fit(**options)


def assert_same(lazy, wanted):
    assert dask.is_dask_collection(lazy) and lazy.ndim == wanted.ndim
    check = pd.testing.assert_frame_equal if wanted.ndim == 2 else pd.testing.assert_series_equal
    check(lazy.compute(), wanted)


@pytest.mark.parametrize("case", MODELS)
def test_predictions_are_lazy_and_those_in_memory(case):
    res, data = fitted(case), parts(inside()).astype({"k": "category"})
    wanted = res.predict(inside())
    with warned() as messages:
        assert_same(res.predict(data), wanted)
        assert_same(data.map_partitions(res.predict), wanted)
        assert_same(res.predict(exog=data.loc[:50]), wanted.loc[:50])
    assert not messages


def test_a_series_a_slope_and_options():
    res, x = fitted("logged"), inside().x
    assert_same(res.predict(parts(x)), res.predict(x))
    assert_same(res.derivative(parts(x)), res.derivative(x))
    assert_same(res.predict(parts(x + 5), extrapolate="nan"), res.predict(x + 5, extrapolate="nan"))


def test_empty_partitions_and_gaps():
    res, data = fitted("local"), inside().assign(x=lambda d: d.x.mask(d.index > 400))
    lazy = parts(data.assign(row=data.index))
    assert_same(res.predict(lazy[lazy.row > 250]), res.predict(data[data.index > 250]))


def test_nothing_is_read_until_asked_but_a_missing_column_is_refused():
    unreadable = dd.from_map(lambda k: 1 / k, [0], meta=rows()[:0])
    fitted("local").predict(unreadable)
    with pytest.raises(ValueError, match="lack the column 'k'"):
        fitted("local").predict(unreadable[["x"]])


def test_real_rows_still_warn():
    res, far = fitted("local"), pd.DataFrame({"x": [1.0, 1.0], "k": ["a", "b"]})
    data = dd.from_pandas(far, npartitions=1)
    for call in (res.predict, lambda d: d.map_partitions(res.predict)):
        with pytest.warns(npqr.SupportWarning, match="2 of 2 points"):
            call(data).compute()
    with pytest.warns(npqr.SupportWarning, match="no category"):
        fitted("linear").predict(data.assign(k="c")).compute()


def test_other_processes_can_predict():
    res = fitted("lines")
    with dask.config.set(scheduler="processes", num_workers=1):
        assert_same(res.predict(parts(inside())), res.predict(inside()))
