"""Regression discontinuity, against fits and corrections that are written out."""

import numpy as np
import pandas as pd
import pytest
from conftest import least_squares, quantile_lp, window
from scipy.stats import norm
from statsmodels.iolib.summary2 import summary_col

import npqr


def races(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    x, (z, e) = rng.uniform(-1, 1, n), rng.standard_normal((2, n))
    y = np.sin(2 * x) + (x >= 0) * (1 - 2 * x**2) + 0.3 * e
    return pd.DataFrame({"x": x, "y": y, "z": z, "w": rng.uniform(1, 3, n), "g": np.arange(n) % 40})


def model(data, formula="y ~ x", cutoff=0, **options):
    return npqr.RegressionDiscontinuity.from_formula(formula, data, cutoff=cutoff, **options)


def sides(data, h, kernel="triangular", degree=1):
    for own in (data[data["x"] >= 0], data[data["x"] < 0]):
        yield own, *window(own["x"].to_numpy(), 0, h, kernel, degree)


@pytest.mark.parametrize(
    ("kernel", "degree"), [("triangular", 1), ("triangular", 2), ("quartic", 0)]
)
def test_the_jump_is_that_of_two_one_sided_fits(kernel, degree):
    data, options = races(), {"bandwidth": 0.4, "kernel": kernel, "degree": degree}
    data.loc[:4, "x"] = 0.0  # rows at the cutoff are treated
    limits = np.array(
        [
            [
                least_squares(design, own["y"], k * own["w"].to_numpy())[0],
                quantile_lp(design, own["y"].to_numpy(), 0.3, k * own["w"].to_numpy())[0],
            ]
            for own, k, design in sides(data, 0.4, kernel, degree)
        ]
    )
    built = model(data, weights="w")
    found = [
        built.fit(loss="mean", **options).conventional.item(),
        built.fit(0.3, **options).conventional.item(),
    ]
    np.testing.assert_allclose(found, limits[0] - limits[1], atol=1e-7)


def test_the_correction_and_the_error_are_those_of_the_formula():
    data = races(4000)
    found = model(data).fit(loss="mean")
    (h, b), limits, variance = found._fit.bandwidths[0], [], 0.0
    for (own, k, line), (_, wide, bend) in zip(
        sides(data, h), sides(data, b, degree=2), strict=True
    ):
        weights = np.linalg.solve(line.T * k @ line, line.T * k)[0]
        of_bias = weights @ own["x"] ** 2 * np.linalg.solve(bend.T * wide @ bend, bend.T * wide)[2]
        limits.append([weights @ own["y"], (weights - of_bias) @ own["y"]])
        variance += 0.09 * np.sum((weights - of_bias) ** 2)
    plain, corrected = np.subtract(*limits)
    assert h < b and found.bandwidth["x"] == h and found.conventional.item() == pytest.approx(plain)
    assert found.params.item() == pytest.approx(corrected, abs=1e-4)
    assert found.bse.item() == pytest.approx(variance**0.5, rel=0.08)
    band = found.corridor(rng=0).summary_frame()
    assert band[["lower", "upper"]].mean(axis=1).item() == pytest.approx(corrected, abs=0.004)


def test_the_bandwidth_nears_the_best_one():
    x = np.random.default_rng(1).uniform(-1, 1, 200_000)
    y = np.sign(x) * x**2 + np.random.default_rng(2).normal(0, 0.3, len(x))
    best = 3.4375 * (2 * 0.09 / (0.5 * 4**2) / len(x)) ** 0.2  # Imbens and Kalyanaraman (2012)
    best *= 2**-0.2  # the squared bias counts twice
    found = npqr.RegressionDiscontinuity(y, x, cutoff=0).fit(loss="mean")
    assert found.bandwidth.item() == pytest.approx(best, rel=0.15)


def test_controls_and_effects_take_noise_out_and_clusters_add_it():
    data = races()
    noisy = data.assign(y=data["y"] + 2 * data["z"] + np.sin(data["g"]))
    plain = model(data).fit(bandwidth=0.3)
    found = model(noisy, controls="z", absorb="g").fit(bandwidth=0.3)
    assert abs(found.params.item() - plain.params.item()) < plain.bse.item()
    assert found.bse.item() < 0.4 * model(noisy).fit(bandwidth=0.3).bse.item()
    copies = pd.concat([data] * 4).reset_index()
    once, *more = (
        model(rows, **given).fit(loss="mean", bandwidth=0.1).bse.item()
        for rows, given in ((data, {}), (copies, {"groups": "index"}), (copies, {}))
    )
    assert more[0] == pytest.approx(once, rel=0.2) and more[1] < 0.8 * once


def test_controls_are_fitted_in_the_window():
    data = races().eval("y = y + (1 + 10 * x**2) * z")
    above, weight = 1.0 * (data["x"] >= 0), np.maximum(1 - data["x"].abs() / 0.25, 0).to_numpy()
    design = np.column_stack([above, above * 0 + 1, data["x"], above * data["x"], data["z"]])
    built = model(data, controls="z")
    found = built.fit(loss="mean", bandwidth=0.25)
    assert found.conventional.item() == pytest.approx(least_squares(design, data["y"], weight)[0])
    assert found.bse.item() < 0.5 * model(data).fit(loss="mean", bandwidth=0.25).bse.item()
    expected = quantile_lp(design, data["y"].to_numpy(), 0.3, weight)[0]
    assert built.fit(0.3, bandwidth=0.25).conventional.item() == pytest.approx(expected, abs=0.02)
    absent = model(data.eval("far = x > 0.6"), controls="z + far")
    assert absent.fit(loss="mean", bandwidth=0.25).params.item() == pytest.approx(
        found.params.item()
    )


def test_a_bias_that_levels_share_cancels_between_them():
    found = model(races()).fit([0.5, 0.501], loss="expectile", bandwidth=1.0)
    assert found.cov_params().iloc[0, 1] / found.bse.prod() > 0.999


def test_the_summary_shows_the_corrected_jump_as_the_test_has_it():
    found = model(races().eval("y = y - 0.9 * (x >= 0)"), groups="g").fit(loss="mean")
    row = found.summary().as_text().split("less below")[1].splitlines()[3].split()
    estimate, error, t, pvalue = map(float, row[1:5])
    assert pvalue == pytest.approx(found.test_zero().pvalue, abs=0.001)
    assert estimate / error == pytest.approx(t, abs=0.02)
    assert found.summary_frame()["df"].item() <= 39


def test_tests_of_the_effect():
    data = races(4000)
    shifted = model(data).fit([0.2, 0.8])
    assert shifted.test_zero().pvalue < 0.001 and shifted.test_constant().pvalue > 0.1
    assert shifted.test_dominance().verdict == "treated" and shifted.corridor(rng=0).contains(1)
    wider = model(data.eval("y = x + z * (1 + 2 * (x >= 0))")).fit([0.2, 0.8])
    assert wider.test_dominance().verdict == "crossing" and wider.test_constant().pvalue < 0.001


def test_dates_and_far_origins_give_the_same_jump():
    data = races().round({"x": 3})
    plain = model(data).fit().summary_frame()
    days = data.assign(
        x=pd.Timestamp("2020-01-01") + pd.to_timedelta((data["x"] * 1000).round(), "D")
    )
    for cutoff in ("2020-01-01", pd.Timestamp("2020-01-01")):
        found = model(days, cutoff=cutoff).fit()
        np.testing.assert_allclose(found.summary_frame(), plain, rtol=1e-4, atol=1e-9)
    assert found.plot().axes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: model(d, cutoff=3), "outside the data"),
        (lambda d: model(d, cutoff=np.nan), "outside the data"),
        (lambda d: model(d, cutoff="zero"), "must be one value"),
        (lambda d: model(d, cutoff=d["x"].nlargest(3).min()), "only 3 rows from the cutoff up"),
        (lambda d: model(d).fit(bandwidth=0.002), "within the bandwidth"),
        (lambda d: model(d).fit(bandwidth="cv"), "bandwidth='cv'"),
        (lambda d: model(d, "y ~ x + z"), "one numeric term"),
        (lambda d: model(d, controls="I(x >= 0)"), "collinear"),
        (lambda d: model(d).fit().plot(alpha=0.1), "alpha cannot"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(races())


@pytest.mark.parametrize("steps", [3, 8])
def test_a_coarse_running_variable_warns(steps):
    data = races()
    with pytest.warns(npqr.SupportWarning, match="is coarse"):
        found = model(data.assign(x=np.floor(data["x"] * steps))).fit([0.3, 0.7])
    assert np.isfinite(found.conf_int()).all(axis=None)


def test_the_picture_tables_and_files(tmp_path):
    built = model(races(), controls="z", groups="g")
    found = built.fit([0.3, 0.7])
    curves = [line for line in found[0.7].plot().axes[0].lines if len(line.get_xdata()) > 100]
    gap = curves[1].get_ydata()[0] - curves[0].get_ydata()[-1]
    assert gap == pytest.approx(found.conventional.iloc[1]) and found.plot(kind="effect").axes
    assert f"{found.bse.iloc[1]:.4f}" in summary_col([found[q] for q in found.q]).as_text()
    assert built.fit(found.q, bandwidth=found.bandwidth).conventional.equals(found.conventional)
    found.save(tmp_path / "jump.npqr")
    again = npqr.load(tmp_path / "jump.npqr")
    assert again.summary().as_text() == found.summary().as_text()
    assert "fuzzy" in found.summary().as_text() and again.model.fit().nobs == 1500


def test_rows_at_the_cutoff_are_treated_in_single_precision_and_in_a_time_zone():
    data = races().assign(x=lambda d: np.floor(d["x"] * 50))
    expected = model(data).fit(loss="mean", bandwidth=20).params.item()
    single = data.assign(x=((data["x"] + 70) / 100).astype("float32"))
    assert model(single, cutoff=0.7).fit(loss="mean", bandwidth=0.2).params.item() == (
        pytest.approx(expected, rel=1e-4)
    )
    start = pd.Timestamp("2020-01-01")
    zoned = data.assign(x=start.tz_localize("Asia/Tokyo") + pd.to_timedelta(data["x"], "D"))
    found = model(zoned, cutoff=start).fit(loss="mean", bandwidth=20)
    assert found.params.item() == pytest.approx(expected)


def test_a_quantile_stays_on_its_floor_and_a_gap_warns():
    data = races().eval("y = 3 * abs(x) + z - 0.5").assign(y=lambda d: d["y"].clip(lower=0))
    assert model(data).fit(0.3, bandwidth=1).params.item() == 0
    with pytest.warns(npqr.SupportWarning, match="across that gap"):
        model(data[data["x"].abs() > 0.3]).fit(bandwidth=0.6)


def test_a_rare_outcome_far_away_leaves_the_error_at_the_cutoff_alone():
    data = races(5000).assign(y=lambda d: 1.0 * (4 * d["x"] + d["z"] > 0))
    variance = 0.0
    for own, k, line in sides(data, 0.2, degree=2):
        weights, p = np.linalg.solve(line.T * k @ line, line.T * k)[0], norm.cdf(4 * own["x"])
        variance += weights**2 @ (p * (1 - p))
    found = model(data).fit(loss="mean", bandwidth=0.2)
    assert found.bse.item() == pytest.approx(variance**0.5, rel=0.2)
