"""Columns and frames of every make give the fit that float64 and plain strings give."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from every_model import (
    ADAPTIVE,
    BANDED,
    EFFECT,
    FULL,
    LINEAR,
    MODELS,
    assert_same_fit,
    build,
    corridor,
    fit,
    on,
    plain,
    run,
    sample,
    statistic,
)

import npqr

NULLABLE = ["Float64", "Float32", "float64[pyarrow]", "object"]
TEXT = ["string", "string[pyarrow]", pd.ArrowDtype(pa.string()), "category"]
QUICK = ["LocalMeanReg", LINEAR]
START = pd.Timestamp("2020-01-01")


def with_gap(column, dtype, row=3):
    column = column.astype(dtype)
    column[row] = None
    return column


@on(MODELS)
def test_numeric_types(kind):
    data = sample()
    for dtype in ["float32", *NULLABLE]:
        assert_same_fit(fit(kind, "y ~ x", data.astype({"x": dtype, "y": dtype})), plain(kind))
    for dtype in ["int8", "uint8", "Int64", "int16[pyarrow]", "float16"]:
        assert_same_fit(fit(kind, "y ~ k", data.astype({"k": dtype})), plain(kind, "y ~ k"))
    assert_same_fit(fit(kind, "y ~ x", data.assign(x=data.x.map(Decimal))), plain(kind))


@on(MODELS)
def test_int8_does_not_overflow_in_a_term(kind):
    data = sample().assign(k=lambda d: d.k + 100)
    expected = fit(kind, "y ~ I(k * 3)", data, 9)
    assert_same_fit(fit(kind, "y ~ I(k * 3)", data.astype({"k": "int8"}), 9), expected)


@on(MODELS)
def test_na_and_none_are_missing(kind):
    data = sample()
    expected = fit(kind, "y ~ k", data.drop(3))
    for dtype in ["Int64", "int64[pyarrow]", *NULLABLE]:
        assert_same_fit(fit(kind, "y ~ k", data.assign(k=with_gap(data.k, dtype))), expected)


@on(FULL)
def test_text_and_boolean_types(kind):
    data = sample()
    expected = fit(kind, "y ~ x + g", data.drop(3), 5)
    columns = [with_gap(data.g, dtype) for dtype in TEXT]
    columns += [with_gap(data.g == "b", dtype) for dtype in ["boolean", "bool[pyarrow]", object]]
    columns.append(pd.arrays.ArrowExtensionArray(pa.array(columns[0]).dictionary_encode()))
    for column in columns:
        assert_same_fit(fit(kind, "y ~ x + g", data.assign(g=column), 5), expected)


def test_types_in_controls_weights_groups_and_nulls():
    data = sample()
    odd = data.convert_dtypes().assign(g=with_gap(data.g, "string"), t=data.t.astype("boolean"))
    options = {"controls": "k + g", "weights": "w", "groups": "c"}
    expected = fit(EFFECT, "y ~ x", data.drop(3), 5, **options)
    assert_same_fit(fit(EFFECT, "y ~ x", odd, 5, **options), expected)
    assert statistic("y ~ x + k + g", odd) == statistic("y ~ x + k + g", data.drop(3))
    first, second = (
        fit("LocalMeanReg", "y ~ x", frame).test_fit("y ~ x + k", reps=19, rng=0).statistic
        for frame in (data, odd)
    )
    assert first == second


@pytest.mark.parametrize("dtype", ["int64", "Int64", "object"])
def test_long_cluster_identifiers_stay_distinct(dtype):
    data = sample().assign(long=lambda d: (d.c + 2**60).astype(dtype))
    expected = fit(LINEAR, "y ~ x", data, groups="c").bse
    for groups in ("long", data.long, list(data.long)):
        np.testing.assert_allclose(fit(LINEAR, "y ~ x", data, groups=groups).bse, expected)


@on(MODELS)
@pytest.mark.parametrize("odd", ["1,5", "$1,200", ".", "12 %", "1\u00a0200"])
def test_numbers_read_as_text(kind, odd):
    data = sample().astype({"x": str, "y": object})
    data.loc[7, ["x", "y"]] = odd
    for formula, name in [("z ~ x", "x"), ("y ~ z", "y"), ("z ~ np.log(x)", "x")]:
        with pytest.raises(ValueError, match=f"'{name}' holds numbers as text") as error:
            build(kind, formula, data)
        assert repr(odd) in str(error.value)


def test_text_is_caught_wherever_numbers_are_needed():
    data = sample().assign(flag=["1", "."] * 60, day=["2020-01-31", "2020-02-29"] * 60)
    for call in (
        lambda: build("LocalQuantReg", "y ~ x", data, controls="flag"),
        lambda: build("LocalQuantReg", "y ~ x", data, weights="flag"),
        lambda: statistic("y ~ flag", data),
        lambda: plain("LocalQuantReg").predict({"x": ["1,5"]}),
        lambda: plain(LINEAR).predict({"x": ["1,5"]}),
    ):
        with pytest.raises(ValueError, match="numbers as text.*to_numeric"):
            call()
    with pytest.raises(ValueError, match="'day' holds numbers as text.*to_datetime"):
        build("LocalQuantReg", "y ~ day", data)
    with pytest.raises(TypeError, match="'g' must be numeric, but it holds 'a'"):
        build("LocalQuantReg", "g ~ x", data)


def test_text_may_be_handled_in_the_formula():
    data = sample().assign(code=lambda d: d.g.map({"a": "01", "b": "02"}))
    for term in ("C(code)", "I(code == '02')", "code.astype(float)", "pd.to_numeric(code)"):
        assert_same_fit(fit(LINEAR, f"y ~ x + {term}", data), plain(LINEAR, "y ~ x + g"))


def times(days):
    span = pd.to_timedelta(days, unit="D")
    zoned = (START + span).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    return {
        "span": span,
        "date": START + span,
        "seconds": (START + span).dt.as_unit("s"),
        "zoned": zoned,
        "python": (START + span).dt.date,
        "period": (START + span).dt.to_period("D"),
        "arrow": zoned.astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin"))),
        "offset": zoned.dt.tz_convert(datetime.timezone(datetime.timedelta(hours=-3))),
        "dateutil": zoned.dt.tz_convert("dateutil/Asia/Tokyo"),
    }


@on(MODELS)
def test_times_are_smoothed_in_days(kind):
    data, expected = sample(), plain(kind, "y ~ k")
    found = times(data.k)  # all classes read them alike, so the slow ones get the main two
    for column in found.values() if kind in QUICK else (found["date"], found["span"]):
        dated = data.assign(k=column)
        results = fit(kind, "y ~ k", dated, pd.Timedelta(days=3))
        assert_same_fit(results, expected, 1e-7)
        np.testing.assert_allclose(results.predict(dated[:4]), expected.predict()[:4], atol=1e-7)


@on(BANDED)
def test_grids_and_regions_show_dates(kind):
    data = sample()
    results = fit(kind, "y ~ when", data.assign(when=times(data.k)["date"]), 4)
    band = corridor(results, region={"when": ("2020-01-03", "2020-01-09")}, grid=3)
    assert list(band.summary_frame()["when"]) == list(pd.date_range("2020-01-03", None, 3, "3D"))
    assert "2020-01-03" in band.summary().as_text()
    with pytest.raises(ValueError, match=r"region\['when'\]"):
        corridor(results, region={"when": (2, 8)})


@pytest.mark.parametrize(
    ("name", "hours"), [("zoned", 1), ("arrow", 1), ("offset", -3), ("dateutil", 9)]
)
def test_grids_keep_the_time_zone(name, hours):
    data = sample().assign(when=lambda d: times(d.k)[name])
    shown = corridor(fit("LocalMeanReg", "y ~ when", data), grid=3).summary_frame()["when"]
    assert shown[0].utcoffset() == datetime.timedelta(hours=hours)


@on(QUICK)
def test_new_times_may_be_text_but_not_numbers(kind):
    data = sample().assign(when=lambda d: times(d.k)["date"])
    results, expected = fit(kind, "y ~ when", data), plain(kind, "y ~ k")
    found = results.predict({"when": ["2020-01-03", None, "2020-01-04 12:00"]})
    np.testing.assert_allclose(found, expected.predict([2, np.nan, 3.5]))
    for wrong in (3.0, "soon"):
        with pytest.raises(TypeError, match="'when' must hold times"):
            results.predict({"when": [wrong]})
    with pytest.raises(TypeError, match="'k' must hold numbers"):
        expected.predict({"k": [START]})


def test_dates_in_linear_terms():
    data = sample().assign(when=lambda d: times(d.k)["date"])
    for dated, counted in {
        "C(when)": "C(k)",
        "center(when) + I(when > '2020-01-05')": "k + I(k > 4)",
        "bs(when, df=4) + C(when.dt.day % 2)": "bs(k, df=4) + C(k % 2)",
    }.items():
        found = fit(LINEAR, f"y ~ {dated}", data).predict(data[:9])
        np.testing.assert_allclose(found, fit(LINEAR, f"y ~ {counted}", data).predict()[:9])


@on(MODELS)
def test_frames_of_other_makes(kind):
    data = sample()
    arrays = {name: data[name].to_numpy() for name in "yxt"}
    polars = pl.DataFrame(arrays | {"unused": [{"a": 1, "b": "c"}] * len(data)})
    lists = {name: list(values) for name, values in arrays.items()}
    for other in (arrays, lists, polars, pa.table(arrays), data[["y", "x", "t"]].to_records()):
        results = fit(kind, "y ~ x", other)
        assert_same_fit(results, plain(kind))
        np.testing.assert_allclose(results.predict(other), results.predict())
    with pytest.raises(TypeError, match="data must be a DataFrame.*not list"):
        build(kind, "y ~ x", [1, 2])
    with pytest.raises(ValueError, match="one length"):
        build(kind, "y ~ x", {"y": [1, 2], "x": [1]})


def test_polars_nulls_and_category_order():
    data = sample()
    g = pl.Series([None, *data.g[1:]], dtype=pl.Enum(["b", "a"]))
    frame = pl.DataFrame({"y": data.y.to_numpy(), "k": [*data.k[:-1], None], "g": g})
    results = fit(LINEAR, "y ~ k + g", frame)
    assert list(results.params.index) == ["Intercept", "g[T.a]", "k"]
    assert_same_fit(results, fit(LINEAR, "y ~ k + g", data[1:-1]))


@on(MODELS)
def test_arrays_in_place_of_a_formula(kind):
    data = sample()
    expected = plain(kind, "y ~ x - 1" if kind == LINEAR else "y ~ x")
    options = {"treatment": list(data.t)} if kind == EFFECT else {}
    y, x = data.y.to_numpy(), data.x.to_numpy()
    for pair in [(data.y, data.x), (y, x[:, None]), (list(y), list(x)), (data[["y"]], data[["x"]])]:
        assert_same_fit(run(kind, getattr(npqr, kind)(*pair, **options)), expected)
    masked = np.ma.masked_array(x, np.arange(len(x)) < 2)
    assert run(kind, getattr(npqr, kind)(y, masked, **options)).nobs == len(x) - 2
    with pytest.raises(ValueError, match="endog must have one value for each of exog's 120"):
        getattr(npqr, kind)(y[1:], x, **options)


@on(MODELS)
@pytest.mark.parametrize("name", ["âge moyen", "it's: 5 % \\ (a)", "µg"])
def test_quoted_names(kind, name):
    results = fit(kind, f"y ~ Q({name!r})", sample().rename(columns={"x": name}))
    np.testing.assert_allclose(results.predict({name: [5.0]}), plain(kind).predict([5.0]))
    assert name in results.summary().as_text()


@on([*FULL, ADAPTIVE])
def test_columns_that_cannot_be_used(kind):
    data = sample()
    with pytest.raises(TypeError, match="'x' holds complex numbers"):
        build(kind, "y ~ x", data.assign(x=data.x + 1j))
    with pytest.raises(ValueError, match="2 columns named 'x'"):
        build(kind, "y ~ x", data.rename(columns={"z": "x"}))
