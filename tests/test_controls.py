"""Controls that involve the smoothing variable, or that some rows cannot identify."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from every_model import ADDITIVE, BANDED, EFFECT, build, fit, on, warned
from numpy.testing import assert_allclose

import npqr


def sample(n=600):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(1, 9, n), "s": rng.integers(2, size=n)})
    data["t"], data["z"] = np.arange(n) % 2, rng.standard_normal(n)
    return data.assign(y=data.x * (1 - 3 * data.s) * (1 + data.t) + 0.1 * rng.standard_normal(n))


@on(BANDED)
@pytest.mark.parametrize(
    ("term", "controls"),
    [
        ("x", "s + x:s"),
        ("np.log(x)", "s + x:s"),
        ("x", "s + I(x**2):s + x:z"),
        ("x", "s * I(x > 5)"),
    ],
)
def test_the_derivative_is_the_slope_of_predict(kind, term, controls):
    results = fit(kind, f"y ~ {term}", sample(), h=1e4, controls=controls)
    new = pd.DataFrame({"x": [3.0, 3.0, 6.0], "s": [0, 1, 1], "z": [0.0, 1.0, -1.0]})
    low, high = (new.assign(x=new.x + step) for step in (-1e-3, 1e-3))
    run = 2e-3 if term == "x" else np.log(high.x / low.x)
    slope = (results.predict(high) - results.predict(low)) / run
    assert_allclose(results.derivative(new), slope, rtol=1e-3, atol=1e-3)


def test_slope_corridors_and_shape_tests_see_the_interaction():
    results = fit("LocalMeanReg", "y ~ x", sample().query("t == 0"), controls="s + x:s")
    rising, falling = (pd.DataFrame({"x": np.linspace(2, 8, 9), "s": s}) for s in (0, 1))
    for grid, slope in ((rising, 1), (falling, -2)):
        band = results.corridor(derivative="x", grid=grid, rng=0)
        assert band.contains(slope) and band.mean_width < 0.5
    assert results.test_shape("increasing", grid=rising, rng=0).pvalue > 0.5
    assert results.test_shape("increasing", grid=falling, rng=0).pvalue < 0.01


def test_a_bend_in_a_control_counts_against_convexity():
    data = sample().eval("y = x**2 * (1 - 2 * s) + 0.3 * z")
    results = fit("LocalMeanReg", "y ~ x", data, controls="s + I(x**2):s")
    grids = [pd.DataFrame({"x": np.linspace(2, 8, 9), "s": s}) for s in (0, 1)]
    convex, concave = (results.test_shape("convex", grid=g, rng=0).pvalue for g in grids)
    assert convex > 0.5 > 0.01 > concave


@on(BANDED)
@pytest.mark.parametrize(
    "made", ["x**2 / 100", "log(x)", "sqrt(x)", "1 / x", "exp(x / 3)", "x**3 - 5 * z"]
)
def test_a_ready_made_function_of_x_is_refused(kind, made):
    with pytest.raises(ValueError, match="'made'.*already covers"):
        fit(kind, "y ~ x", sample().eval(f"made = {made}"), controls="z + made")


def test_a_control_that_x_nearly_explains_warns():
    with pytest.warns(npqr.NpqrWarning, match="explains 99.*'made'"):
        fit("LocalMeanReg", "y ~ x", sample().eval("made = x + 0.05 * z"), controls="made")


def test_a_product_of_smoothing_variables_is_new_to_an_additive_model_alone():
    data = sample().eval("y = x + z + 2 * x * z + 0.01 * y")
    with warned() as messages:
        additive = fit(ADDITIVE, "y ~ x + z", data, controls="x:z")
    assert not messages and additive.params["x:z"] == pytest.approx(2, abs=0.02)
    with pytest.warns(npqr.NpqrWarning, match="explains 100.*'x:z'"):
        fit("LocalMeanReg", "y ~ x + z", data, controls="x:z")


def test_a_weekday_beside_a_trend():
    day = pd.Series(pd.date_range("2021-01-01", periods=500))
    noise = 0.2 * np.random.default_rng(0).standard_normal(500)
    data = pd.DataFrame(
        {"day": day, "y": np.arange(500) / 100 + 2 * (day.dt.day_of_week == 6) + noise}
    )
    with warned() as messages:
        results = npqr.LocalMeanReg.from_formula(
            "y ~ day", data, controls="C(day.dt.day_of_week)"
        ).fit()
    assert not messages
    assert_allclose(results.params, [0, 0, 0, 0, 0, 2], atol=0.15)
    assert_allclose(results.derivative(data[200:214]), 0.01, atol=0.002)
    assert (np.diff(results.corridor(rng=0).summary_frame().estimate) > 0).all()  # the trend alone


@pytest.mark.parametrize("loss", ["quantile", "mean"])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
def test_a_control_that_is_constant_in_one_arm_is_named(loss, formula):
    data = sample().eval("dose = (0.1 + z * t) * 3")
    with pytest.raises(ValueError, match="'dose' does not vary in the control group"):
        build(EFFECT, formula, data, controls="s + dose").fit(loss=loss)


@on([kind for kind in BANDED if kind != ADDITIVE])
def test_a_control_that_only_tells_the_cells_apart_is_named(kind):
    with pytest.raises(ValueError, match="'same'.*collinear"):
        fit(kind, "y ~ x + C(s)", sample().eval("same = 0.3 * s"), controls="z + same")


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize("model", [npqr.LocalQuantReg, npqr.LocalMeanReg])
def test_a_control_that_follows_a_faint_peak_does_not_take_it_up(model, partitioned):
    rng, statistics = np.random.default_rng(0), []
    for _ in range(6):
        x, own, noise = rng.uniform(-1, 1, 3000), *rng.standard_normal((2, 3000))
        peak = np.exp(-80 * x**2)
        data = pd.DataFrame({"x": x, "z": 8 * peak + own, "y": 0.7 * peak + noise})
        data = dd.from_pandas(data, npartitions=1) if partitioned else data
        results = model.from_formula("y ~ x", data, controls="z").fit()
        statistics.append(results.params["z"] / results.bse["z"])
    assert abs(np.mean(statistics)) < 2.5 / np.sqrt(6)
