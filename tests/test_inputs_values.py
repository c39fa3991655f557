"""Identifiers, dates and units reach the fit, predict and a saved file as they are."""

import datetime
import io
import json
import pickle
import subprocess
import sys
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from every_model import (
    EFFECT,
    FULL,
    LINEAR,
    MODELS,
    assert_same_fit,
    build,
    corridor,
    fit,
    on,
    run,
    sample,
    statistic,
    warned,
)

import npqr

MEAN = "LocalMeanReg"


def reloaded(results, folder):
    results.save(folder / "a.npqr")
    return npqr.load(folder / "a.npqr", eval_env={})


def with_ids(make, data, codes):
    """The data with an `id` of neighbouring long integers, and a gap in the first row."""
    base = {"UInt64": 2**64 - 9, "Decimal": 10**24, "Int128": 10**24}.get(make, 10**17)
    ids = [None, *(base + int(k) for k in codes[1:])]
    data = data[["y", "x", "t"]]
    if make in ("polars", "Int128"):
        kind = pl.Int64 if make == "polars" else pl.Int128
        return pl.from_pandas(data).with_columns(id=pl.Series(ids, dtype=kind))
    if make == "arrow":
        return pa.Table.from_pandas(data).append_column("id", pa.array(ids))
    if make == "dict":
        return {**data, "id": ids}
    if make == "level":
        level = pd.array(ids, dtype="Int64")
        return data.set_axis(pd.MultiIndex.from_arrays([level, data.index], names=["id", None]))
    if make == "Decimal":
        return data.assign(id=[v and Decimal(v) for v in ids])
    return data.assign(id=pd.Series(ids, dtype=make))


MAKES = "Int64 UInt64 object int64[pyarrow] Decimal polars Int128 arrow dict level".split()


@pytest.mark.parametrize("make", MAKES)
def test_long_identifiers_stay_apart(make, tmp_path):
    data = sample()
    short = data.assign(id=(data.c % 3).where(data.index > 0))
    long = with_ids(make, data, data.c % 3)
    for formula, options in [
        ("y ~ x + C(id)", {}),
        ("y ~ x", {"controls": "C(id)", "groups": "id"}),
    ]:
        found, expected = fit(MEAN, formula, long, **options), fit(MEAN, formula, short, **options)
        assert_same_fit(found, expected)
        assert corridor(found).mean_width == pytest.approx(corridor(expected).mean_width)
        for again in (found, reloaded(found, tmp_path), pickle.loads(pickle.dumps(found))):
            np.testing.assert_allclose(again.predict(long), expected.predict(short))
    assert statistic("y ~ x + C(id)", long, variables="y ~ x + C(id)") == pytest.approx(
        statistic("y ~ x + C(id)", short, variables="y ~ x + C(id)")
    )


@on(FULL)
def test_long_identifiers_in_terms(kind):
    data = sample().assign(id=lambda d: 10**17 + d.c % 3)
    expected = fit(kind, "y ~ x", data, controls="I(c % 3 == 1)")
    for term in ["I(id == 10**17 + 1)", "I(id == one)", "id.isin([one])", "C(id % 2)"]:
        found = fit(kind, "y ~ x", data, controls=term, eval_env={"one": 10**17 + 1})
        np.testing.assert_allclose(found.predict(data), expected.predict(), atol=1e-8)
    with pytest.raises(ValueError, match="'id' holds floats"):
        fit(kind, "y ~ x", data, controls="C(id)").predict(data.astype({"id": float}))


def test_long_integers_as_treatment():
    data = sample()
    found = fit(EFFECT, "y ~ x", data.assign(t=data.t + 10**17), treated=10**17 + 1)
    assert_same_fit(found, fit(EFFECT, "y ~ x", data))


@on(MODELS)
@pytest.mark.parametrize("term", ["v", "np.log(v)", "I(v**-1)", "I(v * v)", "standardize(v)"])
def test_long_integers_are_still_numbers(kind, term):
    data = sample().assign(v=lambda d: ((1 + d.x) * 2**55).astype(int))
    h = np.ptp(patsy.dmatrix(f"0 + {term}", data.astype({"v": float}))) / 2
    found = fit(kind, f"y ~ {term}", data, h)
    expected = fit(kind, f"y ~ {term}", data.astype({"v": float}), h)
    np.testing.assert_allclose(found.predict(data), expected.predict(), atol=1e-8)


def daily():
    return sample().assign(day=pd.date_range("2021-01-01", periods=120))


CUT = datetime.date(2021, 3, 1)
LATER = [CUT + datetime.timedelta(k) for k in range(100)]


@pytest.mark.parametrize("make", ["date", "time", "zoned", "polars"])
@pytest.mark.parametrize(
    "term",
    [
        "I(day >= cut)",
        "I(cut <= Q('day'))",
        "I(day >= datetime.date(2021, 3, 1))",
        "day.isin(later)",
        "np.isin(day, later)",
        "day.between(cut, later[-1])",
        "I((day - cut).dt.days >= 0)",
        "center(1.0 * ((day - cut).dt.days >= 0))",
        "I(day.dt.date >= cut)",
        "I(day.dt.month > 2)",
        "I((day == cut) | (day.dt.day_of_year > 60))",
    ],
)
def test_dates_meet_dates(make, term, tmp_path):
    data = daily()
    expected = fit(LINEAR, "y ~ x + after", data.assign(after=data.index >= 59))
    days = {"time": data.day, "zoned": data.day.dt.tz_localize("Asia/Tokyo")}
    data["day"] = days.get(make, data.day.dt.date)
    data = pl.from_pandas(data) if make == "polars" else data
    names = {"cut": CUT, "later": LATER, "datetime": datetime}
    found = reloaded(fit(LINEAR, f"y ~ x + {term}", data, eval_env=names), tmp_path)
    np.testing.assert_allclose(found.predict(data), expected.predict())


def test_dates_and_decimals_as_categories():
    data = sample()
    days = data.assign(t=[LATER[k] for k in data.t])
    expected = fit(LINEAR, "y ~ C(t, Treatment(1))", data).params
    for term in ("C(t, Treatment(both[0]))", "C(t, levels=both)"):
        found = fit(LINEAR, f"y ~ {term}", days, eval_env={"both": LATER[1::-1]})
        np.testing.assert_allclose(found.params, expected)
    for given in (days, data.assign(t=[Decimal(10**17 + k) for k in data.t])):
        found = fit(EFFECT, "y ~ x", given, treated=given.t[1])
        assert_same_fit(found, fit(EFFECT, "y ~ x", data))


def test_a_function_written_for_dates_gets_dates():
    data = daily().assign(day=lambda d: d.day.dt.date)
    found = fit(LINEAR, "y ~ after(day)", data, eval_env={"after": lambda day: day >= CUT})
    assert_same_fit(found, fit(LINEAR, "y ~ after", data.assign(after=data.index >= 59)))


def test_a_version_1_file_reads_dates_as_it_did(tmp_path):
    data = daily()
    found = fit(LINEAR, "y ~ I(x + (day == cut))", data, eval_env={"cut": CUT})
    found.save(tmp_path / "new.npqr")
    with zipfile.ZipFile(tmp_path / "new.npqr") as new:
        with zipfile.ZipFile(tmp_path / "old.npqr", "w") as old:
            for name in new.namelist():
                content = new.read(name)
                if name == "npqr.json":
                    content = json.dumps(json.loads(content) | {"version": 1})
                old.writestr(name, content)
    loaded = npqr.load(tmp_path / "old.npqr")
    for again in (loaded, reloaded(loaded, tmp_path)):  # no time was equal to a date
        np.testing.assert_allclose(again.predict(data), np.polyval(found.params[::-1], data.x))


@on(MODELS)
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_new_times_in_any_container(kind, zone):
    data = sample()
    data["v"] = pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta((5 * data.x).round(), "h")
    results, v = fit(kind, "y ~ v", data, 1.0), data.v.dt.as_unit("ns")
    local = v.dt.tz_localize(None).to_numpy()
    other = v.dt.tz_convert("America/Lima") if zone else v
    for new in [
        *(pl.from_pandas(other), pa.array(other), pa.chunked_array([pa.array(other)])),
        *(pd.Index(other), other.array, list(other), local, list(local)),
        *({"v": pl.from_pandas(other)}, {"v": pa.array(other)}, {"v": list(local)}),
        pd.DataFrame(index=pd.Index(other)),
    ]:
        np.testing.assert_allclose(results.predict(new), results.predict(), atol=1e-8)
    for one in (local[0], other[0], {"v": local[0]}):
        np.testing.assert_allclose(results.predict(one), results.predict()[:1], atol=1e-8)


def test_zoned_times_as_a_grid_and_as_exog():
    data = daily().assign(day=lambda d: d.day.dt.tz_localize("Asia/Tokyo"))
    results, days = fit(MEAN, "y ~ day", data, 30.0), data.day[20:90:10]
    for given in (pl.from_pandas(days), pd.Index(days)):
        assert list(corridor(results, grid=given).summary_frame().day) == list(days)
    arrays = npqr.LocalMeanReg(data.y, pl.from_pandas(data.day)).fit(bandwidth=30.0)
    np.testing.assert_allclose(arrays.predict(list(days)), results.predict(days))


def test_new_times_take_the_unit_of_the_fit():
    data = daily()
    results = fit(LINEAR, "y ~ I(day.astype('int64') / 1e15)", data)
    new = data.assign(day=data.day.dt.as_unit("s"))
    np.testing.assert_allclose(results.predict(new), results.predict())


@pytest.mark.parametrize(
    "value",
    [
        np.timedelta64(7 * 86_400 * 10**9, "ns"),
        np.timedelta64(1, "W"),
        np.datetime64("2021-02-01T00:00:00.000000001"),
        np.datetime64("2021-02"),
        pd.Timestamp("2021-10-31 00:30Z").tz_convert("Europe/Berlin"),
        pd.Timestamp("2021-02-01 00:00+05:30").as_unit("s"),
        pd.Timedelta("-36h 1ns"),
        datetime.datetime(2021, 2, 1, 3),
        datetime.timedelta(days=-2, seconds=1),
        Decimal("100000000000000001"),
        [np.timedelta64(3, "ns")],
    ],
    ids=repr,
)
def test_saved_constants_come_back_as_they_were(value, tmp_path):
    results = fit(LINEAR, "y ~ I(x * (v is not None))", sample(), eval_env={"v": value})
    found = reloaded(results, tmp_path).model._table.scope["v"]
    assert repr(found) == repr(value)
    assert found == value and getattr(found, "unit", None) == getattr(value, "unit", None)


@pytest.mark.parametrize("name", ["bs", "cr", "cc", "center", "standardize", "scale"])
def test_imported_transforms_are_saved_and_pickled(name, tmp_path):
    data, options = sample(), ", df=4" * (len(name) == 2)
    found = fit(LINEAR, f"y ~ 0 + f(x{options})", data, eval_env={"f": getattr(patsy, name)})
    expected = patsy.dmatrix(f"0 + {name}(x{options})", data) @ found.params.to_numpy()
    for again in (reloaded(found, tmp_path), pickle.loads(pickle.dumps(found))):
        np.testing.assert_allclose(again.predict(data[:9]), expected[:9])


def test_results_from_workers_keep_a_scripts_function():
    script = """
import joblib, numpy as np, npqr
def half(v): return v / 2
x = np.arange(20.0)
model = npqr.LinearExpectileReg.from_formula("y ~ half(x)", {"x": x, "y": 3 * x})
for res in joblib.Parallel(2)(joblib.delayed(model.fit)(q) for q in (0.2, 0.8)):
    assert np.allclose(res.predict({"x": [4.0]}), 12)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@on(MODELS)
def test_stata_numbers_with_a_labelled_code(kind):
    file = io.BytesIO()
    sample().to_stata(file, write_index=False, value_labels={"k": {10: "10 or more"}})
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    for formula in ("y ~ k", "y ~ np.log1p(k)", "k ~ x"):
        with pytest.raises(ValueError, match="'k' holds numbers as text, such as '10 or more'"):
            build(kind, formula, data)
    assert_same_fit(fit(LINEAR, "y ~ C(k)", data), fit(LINEAR, "y ~ C(k)", sample()))


def test_unused_columns_may_be_anything():
    data = sample()[["y", "x", "z"]]
    odd = pa.array([2**31 - 1] * 120, pa.date32())
    expected = fit(MEAN, "y ~ x", data)
    for given in [
        pl.from_pandas(data).with_columns(odd=pl.lit(1, pl.Int128), more=pl.struct("x", "z")),
        pa.Table.from_pandas(data).append_column("odd", odd),
        {"odd": np.ones((120, 2)), "short": [1, 2], "ragged": [[1], []], **data},
    ]:
        found = fit(MEAN, "y ~ x", given)
        np.testing.assert_allclose(found.predict(given), expected.predict())
        tests = [r.test_fit("y ~ x + z", reps=19, rng=0).statistic for r in (found, expected)]
        assert tests[0] == pytest.approx(tests[1])
    with pytest.raises(ValueError, match="'short' cannot be used.*of one length"):
        build(MEAN, "y ~ short", given)


@on(FULL)
@pytest.mark.parametrize("term", ["bs(z, df=4)", "bs(np.log(z), df=4):t2", "cr(z, df=4):t2"])
def test_a_row_beyond_a_spline_spares_the_others(kind, term):
    data = sample().assign(t2=lambda d: d.k)
    results = fit(kind, "y ~ x", data, controls=term)
    with warned() as messages:
        found = results.predict(data[:3].assign(z=[data.z[0], 11, None]))
    assert found[0] == pytest.approx(results.predict()[0])
    assert list(found.isna()) == [False, term.startswith("bs"), True]
    assert len(messages) == 1 and "1 of the new rows lie beyond the range" in messages[0]


@pytest.mark.parametrize("method", ["sup", "corridor"])
def test_a_grid_point_beyond_the_spline_of_a_null(method):
    results = fit(MEAN, "y ~ x", sample())
    null, options = "y ~ bs(x, df=3)", {"method": method, "reps": 99, "rng": 0}
    with warned() as messages:
        beyond = results.test_fit(null, grid={"x": [2, 5, sample().x.max() + 1e-3]}, **options)
    assert any("beyond the range of 'bs(x, df=3)'" in message for message in messages)
    inside = results.test_fit(null, grid={"x": [2, 5]}, **options)
    assert beyond.statistic >= 0.9 * inside.statistic


def test_building_leaves_the_warning_filters_alone():
    seen = []
    filters = warnings.filters

    def look(x):
        seen.append(warnings.filters is filters)
        return x

    run(LINEAR, build(LINEAR, "y ~ look(x)", sample(), eval_env={"look": look}))
    assert seen and all(seen)
