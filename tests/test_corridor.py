"""The default corridor."""

import pickle
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import fit_local, least_squares, wave, wave_data, window
from numpy.testing import assert_allclose
from scipy.stats import norm

import npqr
from npqr import _constants

LOSSES = ["quantile", "expectile", "mean"]
ORDER = ["lower", "pointwise_lower", "estimate", "pointwise_upper", "upper"]
DATA = wave_data(500)


@pytest.fixture(scope="module")
def median():
    return fit_local("quantile", "y ~ x", DATA)


def assert_nested(frame):
    values = frame[ORDER].to_numpy()
    assert (values[:, :-1] <= values[:, 1:]).all()
    assert (frame.pointwise_lower < frame.pointwise_upper).all()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("formula", "degree"), [("y ~ x", 0), ("y ~ x", 2), ("y ~ x + z", 1)])
def test_bands_are_nested_around_the_estimate(loss, formula, degree):
    results = fit_local(loss, formula, DATA, 0.8, degree=degree)
    band = results.corridor(reps=200, rng=0)
    frame = band.summary_frame()
    bands = ["estimate", "lower", "upper", "pointwise_lower", "pointwise_upper"]
    assert list(frame) == [*results.bandwidth.index, *bands]
    assert_nested(frame)
    assert_allclose(frame.estimate, results.predict(frame), atol=1e-10)
    assert band.mean_width == pytest.approx((frame.upper - frame.lower).mean())
    pointwise = results.get_prediction(frame).conf_int()
    assert_allclose(frame[["pointwise_lower", "pointwise_upper"]], pointwise, atol=1e-9)


def test_centre_and_critical_value_are_those_of_a_local_quadratic(monkeypatch):
    monkeypatch.setattr(_constants, "BIAS_THRESHOLD", np.inf)  # that allowance does not shrink
    data, points = wave_data(3000), np.linspace(0.1, 0.9, 60)
    results = fit_local("mean", "y ~ x", data, bandwidth=0.1)
    band = results.corridor(grid=pd.DataFrame({"x": points}), reps=4000, rng=0)
    frame = band.summary_frame()
    windows = [window(data.x.to_numpy(), point, 0.1, degree=2) for point in points]
    centre = [least_squares(design, data.y, k)[0] for k, design in windows]
    # Limits allow for skewness. With no width left, they run from the estimate to their centre.
    ends = results.get_prediction({"x": points}).conf_int(alpha=1 - 1e-12)
    assert_allclose(ends.sum(axis=1) - frame.estimate, centre, atol=1e-9)
    weights = np.array([np.linalg.solve(z.T * k @ z, z.T * k)[0] for k, z in windows])
    normal = np.random.default_rng(0).multivariate_normal(
        np.zeros(60), np.corrcoef(weights), 20_000, method="eigh"
    )
    expected = np.quantile(np.abs(normal).max(axis=1), 0.95)
    assert band.critical_value == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("loss", ["quantile", "expectile"])
def test_one_sided_corridors(loss):
    results = fit_local(loss, "y ~ x", DATA)
    both, lower, upper = (
        results.corridor(side=side, grid=30, rng=0).summary_frame()
        for side in ("two-sided", "lower", "upper")
    )
    assert np.isposinf(lower[["upper", "pointwise_upper"]]).all(axis=None)
    assert np.isneginf(upper[["lower", "pointwise_lower"]]).all(axis=None)
    assert_nested(lower)
    assert_nested(upper)
    assert (lower.lower > both.lower).all() and (upper.upper < both.upper).all()
    assert "upper limit only" in repr(results.corridor(side="upper", grid=30, rng=0))
    # Two one-sided 95% limits make about a two-sided 90% corridor.
    ninety = results.corridor(0.1, grid=30, rng=0).mean_width
    assert (upper.upper - lower.lower).mean() == pytest.approx(ninety, rel=0.04)


def test_a_higher_level_is_wider(median):
    widths = [median.corridor(alpha, grid=20, rng=0).mean_width for alpha in (0.2, 0.05, 0.01)]
    assert widths[0] < widths[1] < widths[2]


@pytest.mark.parametrize("loss", LOSSES)
def test_derivative_corridor(loss):
    results = fit_local(loss, "y ~ z + x", wave_data(1000), bandwidth={"x": 0.2, "z": 1.0})
    band = results.corridor(derivative="x", grid=[3, 15], rng=0)
    frame = band.summary_frame()
    assert_nested(frame)
    assert_allclose(frame.estimate, results.derivative(frame, term="x"), atol=1e-9)
    assert band.contains(lambda grid: 2 * np.pi * np.cos(2 * np.pi * grid["x"]))
    assert band.contains(results)
    assert not band.contains(0.0)
    assert results.corridor(derivative="z", grid=[3, 15], rng=0).contains(0.0)


@pytest.mark.parametrize("loss", ["quantile", "expectile"])
def test_joint_corridor_over_levels(loss):
    levels = [0.2, 0.5, 0.8]
    results = fit_local(loss, "y ~ x", DATA, levels)
    band = results.corridor(grid=25, reps=2000, rng=0)
    frame = band.summary_frame()
    assert list(frame.q) == list(np.repeat(levels, 25))
    assert_nested(frame)
    assert_allclose(frame.estimate, results.predict(frame[:25]).to_numpy().T.ravel())
    for name in ORDER:
        assert (np.diff(frame[name].to_numpy().reshape(3, 25), axis=0) >= 0).all()
    # It pays for three levels, and no more than Bonferroni's inequality charges.
    single, split = (
        [results[q].corridor(alpha, grid=25, reps=2000, rng=0).critical_value for q in levels]
        for alpha in (0.05, 0.05 / 3)
    )
    assert np.mean(single) * 1.03 < band.critical_value < np.mean(split) * 1.03
    assert band.contains(results)
    if loss == "quantile":
        assert band.contains(lambda grid: wave(grid["x"]) + 0.3 * norm.ppf(grid["q"]))
        assert not band.contains(lambda grid: wave(grid["x"]))


def test_contains(median):
    band = median.corridor(grid=20, rng=0)
    frame = band.summary_frame()
    assert band.contains(frame.upper) and band.contains(frame.lower.to_numpy())
    assert not band.contains(frame.upper + 1e-9 * (frame.index == 7))
    assert not band.contains(frame.lower - 1e-9 * (frame.index == 19))
    assert band.contains(lambda grid: wave(grid["x"]))
    assert band.contains(median)
    assert not band.contains(npqr.LinearExpectileReg.from_formula("y ~ x", DATA).fit())
    with pytest.raises(ValueError, match="19 values"):
        band.contains(np.zeros(19))


def test_the_default_region_is_the_central_box(median):
    ends = median.corridor(reps=100, rng=0).summary_frame().x.agg(["min", "max"])
    assert_allclose(ends, DATA.x.quantile([0.05, 0.95]))


def test_region_and_grid_are_in_the_datas_own_columns():
    results = fit_local("mean", "y ~ np.log(income) + z", DATA.assign(income=np.exp(3 * DATA.x)))
    band = results.corridor(region={"income": (2, 12), "z": (0.3, 0.6)}, grid=[6, 2], rng=0)
    frame = band.summary_frame()
    assert_allclose(frame.income, np.repeat([2, 4, 6, 8, 10, 12], 2))
    assert_allclose(frame.z, [0.3, 0.6] * 6)
    assert band.contains(wave(np.log(frame.income) / 3))


def test_a_grid_of_points_keeps_its_order(median):
    points = pd.DataFrame({"x": [0.7, 0.2, 0.9, 0.4]})
    frame = median.corridor(grid=points, rng=0).summary_frame()
    assert_allclose(frame.x, points.x)
    assert_allclose(frame.estimate, median.predict(points))
    with pytest.raises(ValueError, match="region"):
        median.corridor(grid=points, region={"x": (0, 1)})


def test_the_default_grid_leaves_out_a_hole_in_the_data():
    results = fit_local("quantile", "y ~ x", DATA.query("x < 0.3 or x > 0.7"), bandwidth=0.1)
    x = results.corridor(reps=100, rng=0).summary_frame().x
    assert not x.between(0.4, 0.6).any()
    assert (x < 0.3).any() and (x > 0.7).any()


@pytest.mark.parametrize("loss", ["quantile", "expectile"])
def test_seeds(loss):
    results = fit_local(loss, "y ~ x", DATA)
    first = results.corridor(rng=7, n_jobs=1).summary_frame()
    assert first.equals(results.corridor(rng=7, n_jobs=2).summary_frame())
    assert first.equals(results.corridor(rng=np.random.default_rng(7)).summary_frame())
    assert not first.equals(results.corridor(rng=8).summary_frame())


def test_global_random_state_is_untouched():
    before = pickle.dumps((np.random.get_state(), random.getstate()))
    results = fit_local("quantile", "y ~ x", DATA)
    results.corridor(reps=50)
    results.corridor(method="bootstrap", reps=50)
    results.test_fit("y ~ x", reps=50)
    results.test_shape("convex", reps=50)
    npqr.lack_of_fit("y ~ x", DATA, reps=50)
    assert pickle.dumps((np.random.get_state(), random.getstate())) == before


@pytest.mark.parametrize(("formula", "h"), [("y ~ x", 0.06), ("y ~ x + z", [0.2, 0.3])])
def test_refining_the_default_grid_hardly_moves_the_critical_value(formula, h):
    results = fit_local("quantile", formula, wave_data(800), bandwidth=h)
    default = results.corridor(reps=12_000, rng=0)
    counts = [2 * default.summary_frame()[name].nunique() - 1 for name in results.bandwidth.index]
    finer = results.corridor(grid=counts, reps=12_000, rng=0)
    assert finer.critical_value == pytest.approx(default.critical_value, rel=0.02)


@pytest.mark.parametrize(
    ("n", "formula", "q", "message"),
    [
        (40, "y ~ x", 0.5, "1 variable rests on 40"),
        (70, "y ~ x + z", 0.5, "2 variables rests on 70"),
    ],
)
def test_thin_data_warn(n, formula, q, message):
    results = fit_local("quantile", formula, wave_data(n), q)
    with pytest.warns(npqr.NpqrWarning, match=message):
        band = results.corridor(reps=100, rng=0)
    assert message in " ".join(band.summary().as_text().split())


def test_points_outside_the_data_warn_and_are_nan(median):
    with pytest.warns(npqr.NpqrWarning, match="1 of 3 points"):
        frame = median.corridor(grid=pd.DataFrame({"x": [0.3, 9, 0.6]}), rng=0).summary_frame()
    assert list(frame.upper.isna()) == [False, True, False]


def test_ample_data_do_not_warn(median):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        median.corridor(rng=0)
    assert not caught


@pytest.mark.parametrize("bandwidth", ["auto", 0.3])
@pytest.mark.parametrize(("loss", "q", "samples"), [("quantile", 0.25, 70), ("mean", 0.5, 40)])
def test_coverage(loss, q, samples, bandwidth):
    """The corridor holds a known curve, and would not if it were a third narrower.

    At the wide bandwidth the estimate is off by several standard errors, so only a corridor that
    allows for its bias can cover.
    """
    curve = wave if bandwidth == "auto" else lambda x: 16 * (x - 0.5) ** 2
    covered = narrowed = 0
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        x = rng.random(400)
        data = {"x": x, "y": curve(x) + (0.3 + 0.4 * x) * rng.standard_normal(400)}
        results = fit_local(loss, "y ~ x", data, q, bandwidth=bandwidth)
        band = results.corridor(grid=60, reps=500, rng=rng)
        frame = band.summary_frame()
        truth = curve(frame.x) + (0.3 + 0.4 * frame.x) * norm.ppf(q)
        distance = (truth - (frame.upper + frame.lower) / 2).abs() / (frame.upper - frame.lower)
        covered += band.contains(truth)
        narrowed += distance.max() <= (2 / 3) / 2
    assert covered >= 0.85 * samples
    if bandwidth == "auto":
        assert narrowed < 0.85 * samples
