"""Quantiles and expectiles with few rows per effect, against known truths."""

import numpy as np
import pandas as pd
import pytest
from conftest import quantile_lp
from every_model import text, warned
from numpy.testing import assert_allclose
from scipy import stats

import npqr
from npqr.linear import integrated

NORMAL, SKEWED, LONG = stats.norm(), stats.lognorm(0.7, loc=-1), stats.t(3)
BY_FIRM = {"absorb": "firm", "groups": "firm"}


def panel(sizes, noise=NORMAL, seed=0, curve=lambda x: x):
    """A firm's effect rises with its x, and the noise's scale is 0.2 + x."""
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    level = rng.random(len(sizes))
    x = 0.5 * level[firm] + 1.5 * rng.random(len(firm))
    effect = (2 * level + rng.standard_normal(len(sizes)))[firm]
    y = effect - effect.mean() + curve(x) + (0.2 + x) * noise.rvs(len(x), random_state=rng)
    return pd.DataFrame({"y": y, "x": x, "firm": firm, "w": rng.uniform(0.5, 2, len(x))})


def line(data, q, kind=npqr.LinearQuantReg, **options):
    return kind.from_formula("y ~ x", data, **BY_FIRM | options).fit(q)


def holds(results, truth, term="x", widest=0.25):
    return abs(results.params[term] - truth) < 3 * results.bse[term] < 3 * widest


@pytest.mark.parametrize("noise", [NORMAL, SKEWED, LONG], ids=["normal", "skewed", "long"])
def test_three_rows_a_firm_give_the_true_lines(noise):
    with warned() as messages:
        results = line(panel([3] * 1000, noise), [0.1, 0.5, 0.9])
    assert not messages
    for q in (0.1, 0.5, 0.9):
        assert holds(results[q], 1 + noise.ppf(q))
        assert holds(results[q], 0.2 * noise.ppf(q), "Intercept")


def test_an_expectile_is_corrected():
    truth = 1 + stats.expectile(NORMAL.ppf(np.arange(0.5, 10_000) / 10_000), 0.95)
    assert holds(line(panel([3] * 1000), 0.95, npqr.LinearExpectileReg), truth, widest=0.14)


@pytest.mark.parametrize("sizes", [[1, 2, 3, 8] * 200, [2] * 1000], ids=["unbalanced", "pairs"])
def test_singletons_pairs_and_weights(sizes):
    assert holds(line(panel(sizes), 0.9, weights="w"), 1 + NORMAL.ppf(0.9))


@pytest.mark.parametrize("count", [5, 250])
def test_a_second_set_of_effects(count):
    data, rng = panel([5] * 500), np.random.default_rng(1)
    data["year"] = (count * (0.2 * data.x + 0.6 * rng.random(len(data)))).astype(int)
    data["y"] += rng.standard_normal(count)[data.year]
    assert holds(line(data, 0.9, absorb="firm + year"), 1 + NORMAL.ppf(0.9))


def test_a_firm_whose_noise_grows_with_its_mean_x_does_not_tilt_the_line():
    data = panel([5] * 600).eval("x = x + firm / 300")
    noise = NORMAL.rvs(len(data), random_state=1)
    data["y"] = data.x + data.groupby("firm").x.transform("mean") * noise
    assert holds(line(data, 0.9), 1)


def test_the_errors_match_the_spread_over_samples():
    fits = [line(panel([4] * 100, seed=seed), 0.8) for seed in range(40)]
    t = [(fit.params["x"] - 1 - NORMAL.ppf(0.8)) / fit.bse["x"] for fit in fits]
    assert abs(np.mean(t)) < 0.45 and 0.7 < np.std(t) < 1.25


def test_the_rows_order_and_the_firms_levels_do_not_matter():
    data = panel([2, 3, 6] * 40)
    moved = data.eval("y = 10 * (y + firm)").eval("firm = -firm").sample(frac=1, random_state=0)
    first, second = line(data, 0.8), line(moved, 0.8)
    assert second.params["x"] == pytest.approx(10 * first.params["x"], rel=1e-3)
    assert second.bse["x"] == pytest.approx(10 * first.bse["x"], rel=1e-2)


def test_the_plain_fit_is_the_linear_programme_with_dummies():
    data = panel([5] * 30)
    model = npqr.LinearQuantReg.from_formula("y ~ x", data, absorb="firm")
    with pytest.warns(npqr.SmallSampleWarning, match="not corrected"):
        plain = model.fit(0.7, bias_correction=False)
    dense = np.column_stack([data.x, np.eye(30)[data.firm]])
    assert plain.params["x"] == pytest.approx(quantile_lp(dense, data.y.to_numpy(), 0.7)[0])
    assert "integrated likelihood" not in text(plain)
    assert "integrated likelihood" in text(model.fit(0.7))


def test_means_and_long_panels_are_left_as_they_are():
    for kind, rows in [(npqr.LinearExpectileReg, 3), (npqr.LinearQuantReg, 41)]:
        model = kind.from_formula("y ~ x", panel([rows] * 30), **BY_FIRM)
        assert model.fit().params.equals(model.fit(bias_correction=False).params)


@pytest.mark.parametrize("kind", [npqr.LocalQuantReg, npqr.AdditiveQuantReg, npqr.LinearQuantReg])
def test_curves_are_corrected_and_saved(kind, tmp_path):
    bend = 0 if kind is npqr.LinearQuantReg else 1
    data = panel([4] * 500, curve=lambda x: bend * np.sin(2 * x))
    results = kind.from_formula("y ~ x", data, **BY_FIRM).fit(0.9)
    x = np.array([0.4, 1.0, 1.6])
    found = results.get_prediction({"x": x}).summary_frame()
    errors = found.iloc[:, 0] - bend * np.sin(2 * x) - (0.2 + x) * NORMAL.ppf(0.9)
    assert np.abs(errors).max() < 0.3
    assert "integrated likelihood" in text(results)
    results.save(tmp_path / "fit.npqr")
    loaded = npqr.load(tmp_path / "fit.npqr")
    assert_allclose(loaded.get_prediction({"x": x}).summary_frame(), found, rtol=1e-6)


def test_a_large_panel_gives_the_same_lines_from_a_start_on_a_part_of_it(monkeypatch):
    data = panel([5] * 8000, SKEWED)
    found = line(data, 0.8)
    monkeypatch.setattr(integrated, "_ROWS_TO_START", np.inf)
    cold = line(data, 0.8)
    assert not found.params.equals(cold.params)
    assert (abs(found.params - cold.params) < 0.1 * cold.bse).all()
    assert_allclose(found.bse, cold.bse, rtol=0.02)
