"""Local fits, their bandwidths and their pointwise intervals."""

import numpy as np
import pandas as pd
import pytest
from conftest import KERNELS, check_loss, fit_local, least_squares, wave, wave_data, window
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.iolib.summary import Summary
from statsmodels.nonparametric.kernel_regression import KernelReg

LOSSES = ["quantile", "expectile", "mean"]
POINTS = pd.DataFrame({"x": [0.15, 0.4, 0.6, 0.85], "z": [0.7, 0.2, 0.5, 0.4]}, index=list("abcd"))
BANDS = ["estimate", "lower", "upper", "pointwise_lower", "pointwise_upper"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("degree", "kind"), [(0, "lc"), (1, "ll")])
@pytest.mark.parametrize("names", [["x"], ["x", "z"]])
def test_mean_matches_kernelreg(names, degree, kind):
    data, h = wave_data(200), [0.07, 0.2][: len(names)]
    formula = "y ~ " + " + ".join(names)
    results = fit_local("mean", formula, data, bandwidth=h, degree=degree, kernel="gaussian")
    peer = KernelReg(data.y, data[names], "c" * len(names), kind, bw=h)
    mean, slopes = peer.fit(POINTS[names].to_numpy())
    assert_allclose(results.predict(POINTS), mean, atol=1e-10)
    if degree:
        ours = np.column_stack([results.derivative(POINTS, term=name) for name in names])
        assert_allclose(ours, slopes, atol=1e-9)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("degree", [2, 3])
def test_mean_is_weighted_least_squares(degree, kernel):
    data, h = wave_data(200), np.array([0.3, 0.5])
    results = fit_local("mean", "y ~ x + z", data, bandwidth=h, degree=degree, kernel=kernel)
    windows = [window(data[["x", "z"]].to_numpy(), p, h, kernel, degree) for p in POINTS.values]
    expected = np.array([least_squares(design, data.y, k) for k, design in windows])
    assert_allclose(results.predict(POINTS), expected[:, 0], atol=1e-9)
    assert_allclose(results.derivative(POINTS, term="z"), expected[:, 2], atol=1e-8)


@pytest.mark.parametrize("q", [0.002, 0.3, 0.95])
@pytest.mark.parametrize("degree", [0, 1])
def test_expectile_first_order_conditions(degree, q):
    data = wave_data(200).assign(y=lambda d: np.exp(2 * d.y))
    results = fit_local("expectile", "y ~ x + z", data, q, bandwidth=0.3, degree=degree)
    slopes = [results.derivative(POINTS, term=name) for name in "xz" if degree]
    found = np.column_stack([results.predict(POINTS), *slopes])
    for point, coefficients in zip(POINTS.values, found, strict=True):
        k, design = window(data[["x", "z"]].to_numpy(), point, 0.3, degree=degree)
        residuals = data.y.to_numpy() - design @ coefficients
        assert_allclose(design.T @ (k * np.abs(q - (residuals < 0)) * residuals), 0, atol=1e-9)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_cubic_and_its_derivatives_are_reproduced(loss):
    data = wave_data(200).eval("y = 1 + x**3 - 2 * x * z**2")
    results = fit_local(loss, "y ~ x + z", data, 0.7, bandwidth=[0.4, 0.6], degree=3)
    assert_allclose(results.predict(POINTS), POINTS.eval("1 + x**3 - 2 * x * z**2"), atol=1e-8)
    along_x, along_z = (results.derivative(POINTS, term=name) for name in "xz")
    assert_allclose(along_x, POINTS.eval("3 * x**2 - 2 * z**2"), atol=1e-7)
    assert_allclose(along_z, POINTS.eval("-4 * x * z"), atol=1e-7)


def test_a_derivative_is_per_unit_of_the_term():
    data = wave_data(100).assign(y=lambda d: 3 * np.log(d.x))
    results = fit_local("quantile", "y ~ np.log(x)", data, bandwidth=1.0)
    assert_allclose(results.derivative(POINTS), 3, atol=1e-8)


@pytest.mark.parametrize(
    ("loss", "formula", "rule"),
    [(loss, formula, "auto") for loss in LOSSES for formula in ("y ~ x", "y ~ x + z")]
    + [("quantile", "y ~ x", "cv"), ("expectile", "y ~ x", "rule_of_thumb")],
)
def test_fits_and_corridors_commute_with_units(loss, formula, rule):
    data = wave_data(250)
    moved = pd.DataFrame({"x": 1e3 * data.x + 5e4, "z": 1e-3 * data.z - 7, "y": 250 * data.y - 1e4})
    plain, other = (fit_local(loss, formula, d, 0.3, bandwidth=rule) for d in (data, moved))
    factors = [1e3, 1e-3][: len(plain.bandwidth)]
    assert_allclose(other.bandwidth, plain.bandwidth * factors, rtol=1e-6)
    assert_allclose((other.fittedvalues + 1e4) / 250, plain.fittedvalues, atol=1e-6)
    ours, theirs = (r.corridor(reps=200, rng=0).summary_frame() for r in (plain, other))
    assert_allclose((theirs.x - 5e4) / 1e3, ours.x, atol=1e-9)
    assert_allclose((theirs[BANDS] + 1e4) / 250, ours[BANDS], atol=1e-5)


@pytest.mark.parametrize("loss", ["quantile", "expectile"])
def test_negating_the_response_mirrors_the_level(loss):
    data = wave_data(200)
    low = fit_local(loss, "y ~ x", data, 0.2, bandwidth=0.2)
    high = fit_local(loss, "y ~ x", data.assign(y=-data.y), 0.8, bandwidth=0.2)
    assert_allclose(low.predict(POINTS), -high.predict(POINTS), atol=1e-9)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tied", [False, True])
def test_row_order_changes_nothing(loss, tied):
    data = wave_data(250).round(1 if tied else 12)
    shuffled = data.sample(frac=1, random_state=1)
    first, second = (fit_local(loss, "y ~ x + z", d) for d in (data, shuffled))
    assert second.fittedvalues.index.equals(shuffled.index)
    assert_allclose(second.fittedvalues.sort_index(), first.fittedvalues, atol=1e-10)
    assert_allclose(second.resid, shuffled.y - second.fittedvalues)
    ours, theirs = (r.corridor(grid=5, reps=100, rng=0).summary_frame() for r in (first, second))
    assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("names", [["x"], ["x", "z"]])
def test_rule_of_thumb(loss, names):
    data, n, q = wave_data(300).eval("z = 10 * z"), 300, 0.2
    results = fit_local(loss, "y ~ " + " + ".join(names), data, q, bandwidth="rule_of_thumb")
    expected = 1.06 * data[names].std() * n ** (-1 / (5 + len(names))) * n**-0.05
    if loss == "quantile":
        expected *= (q * (1 - q) / norm.pdf(norm.ppf(q)) ** 2) ** 0.2
    assert_allclose(results.bandwidth, expected, rtol=1e-12)


def test_cv_minimises_the_leave_one_out_loss():
    data = wave_data(150)
    x, y = data.x.to_numpy(), data.y.to_numpy()
    central = np.flatnonzero((x >= np.quantile(x, 0.04)) & (x <= np.quantile(x, 0.96)))

    def held_out(h):
        total = 0.0
        for i in central:
            k, design = window(x, x[i], h)
            k[i] = 0
            total += (y[i] - least_squares(design, y, k)[0]) ** 2
        return total

    chosen = fit_local("mean", "y ~ x", data, bandwidth="cv").bandwidth["x"]
    assert held_out(chosen) <= 1.005 * min(held_out(h) for h in np.geomspace(0.06, 0.5, 14))


@pytest.mark.parametrize("rule", ["auto", "cv"])
@pytest.mark.parametrize("loss", ["quantile", "expectile"])
def test_rules_smooth_a_straight_direction_more(loss, rule):
    data = wave_data(400).eval("y = y + z")
    results = fit_local(loss, "y ~ x + z", data, bandwidth=rule)
    assert results.bandwidth["z"] > 2 * results.bandwidth["x"]
    assert np.abs(results.fittedvalues - wave(data.x) - data.z).mean() < 0.09


def test_the_automatic_bandwidth_ignores_outliers():
    data = wave_data(500)
    dirty = data.assign(y=np.where(data.index % 50 == 0, 1e6, data.y))
    clean, found = (fit_local("quantile", "y ~ x", d).bandwidth["x"] for d in (data, dirty))
    assert found == pytest.approx(clean, rel=0.25)


@pytest.mark.parametrize("loss", ["quantile", "expectile"])
def test_levels_are_the_sorted_separate_fits(loss):
    data, levels = wave_data(80), [0.2, 0.45, 0.5, 0.8]
    points = {"x": np.linspace(-0.15, 1.15, 131)}  # fitted lines cross most past the edges
    *each, together = (
        fit_local(loss, "y ~ x", data, q, bandwidth=0.25).predict(points)
        for q in (*levels, levels[::-1])
    )
    separate = np.column_stack(each)
    assert (np.diff(separate, axis=1) < -1e-6).any(), "the example must cross"
    assert list(together.columns) == levels
    assert_allclose(together, np.sort(separate, axis=1), atol=1e-9)


def test_one_level_of_several():
    data = wave_data()
    one = fit_local("quantile", "y ~ x", data, [0.1, 0.5, 0.9])[0.9]
    assert one.q == 0.9
    assert (one.resid <= 1e-9).mean() == pytest.approx(0.9, abs=0.03)
    assert_allclose(one.predict(POINTS), fit_local("quantile", "y ~ x", data, 0.9).predict(POINTS))


@pytest.mark.parametrize(
    ("loss", "formula", "n", "h"),
    [
        ("quantile", "y ~ x", 6000, 0.08),
        ("mean", "y ~ x", 6000, 0.08),
        ("quantile", "y ~ x + z", 6000, [0.15, 0.5]),
        ("expectile", "y ~ x + z", 6000, [0.15, 0.5]),
    ],
)
def test_interpolation_errs_far_less_than_the_noise(loss, formula, n, h):
    data = wave_data(n)
    results = fit_local(loss, formula, data, 0.7, bandwidth=h)
    some = data.iloc[:200]
    error = np.abs(results.fittedvalues[:200] - results.predict(some, exact=True))
    ratio = error / results.get_prediction(some).summary_frame()["mean_se"]
    assert error.max() > 0, "these rows must have been interpolated"
    assert ratio.mean() < 0.12
    assert ratio.max() < 0.6


def test_exact_turns_interpolation_off():
    data = wave_data(5200)
    found = fit_local("mean", "y ~ x", data, bandwidth=0.05).predict(exact=True)
    windows = [window(data.x.to_numpy(), point, 0.05) for point in data.x[:5]]
    expected = [least_squares(design, data.y, k)[0] for k, design in windows]
    assert_allclose(found[:5], expected, atol=1e-10)


@pytest.mark.parametrize(("loss", "factor"), [("mean", 1), ("quantile", 0.4 / norm.pdf(0.8416))])
def test_pointwise_intervals_match_the_known_variance(loss, factor, monkeypatch):
    # The interval is that of a local quadratic; 0.8416 is the normal's 0.8 quantile.
    monkeypatch.setattr("npqr._constants.BIAS_THRESHOLD", np.inf)  # no allowance for more bias
    data = wave_data(3000).assign(y=lambda d: d.y - wave(d.x) + d.x)
    results = fit_local(loss, "y ~ x", data, 0.8, bandwidth=0.12)
    frame = results.get_prediction(POINTS).summary_frame(alpha=0.1)
    assert list(frame) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert frame.index.equals(POINTS.index)
    assert_allclose(frame["mean"], results.predict(POINTS))
    expected = []
    for point in POINTS.x:
        k, design = window(data.x.to_numpy(), point, 0.12, degree=2)
        weights = np.linalg.solve(design.T * k @ design, design.T * k)[0]
        expected.append(0.3 * factor * np.linalg.norm(weights))
    assert_allclose(frame["mean_se"], expected, rtol=0.12)
    width = frame["mean_ci_upper"] - frame["mean_ci_lower"]
    assert_allclose(width / frame["mean_se"], 2 * norm.ppf(0.95), rtol=0.05)


def test_summary_reports_the_fit():
    data = wave_data(203)
    data.loc[:2, "x"] = np.nan
    results = fit_local("quantile", "y ~ x", data, 0.25, bandwidth=0.1875, kernel="triweight")
    summary, y = results.summary(), data.y[3:].to_numpy()
    text = " ".join(summary.as_text().replace(":", "").split())
    constant = check_loss(y - np.sort(y)[49], 0.25)
    share = 1 - check_loss(results.resid.to_numpy(), 0.25) / constant
    assert isinstance(summary, Summary)
    for fact in ("Observations 200", "Dropped rows 3", "0.25", "triweight", "0.1875", "pointwise"):
        assert fact in text
    assert f"Pseudo R-squared {share:.3f}" in text
    for other in (summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "0.1875" in other
