"""Estimates that few rows or few clusters carry: against exact laws, and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npqr


def states(treated, seed=0, effect=0.0):
    """Forty states of thirty rows, each with a shock of its own."""
    rng, state = np.random.default_rng(seed), np.arange(1200) // 30
    data = pd.DataFrame({"state": state, "x": rng.random(1200), "d": 1 * (state < treated)})
    noise = rng.normal(size=40)[state] + rng.normal(size=1200)
    return data.assign(y=data.x + effect * data.d + noise)


def rare(count, seed=0, n=1500):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"y": rng.normal(size=n), "d": 1 * (np.arange(n) < count)})


CLUSTERED = {
    "linear": lambda data: npqr.LinearQuantReg.from_formula("y ~ x + d", data, groups="state"),
    "mean": lambda data: npqr.LinearExpectileReg.from_formula("y ~ x + d", data, groups="state"),
    "control": lambda data: npqr.LocalQuantReg.from_formula(
        "y ~ x", data, controls="d", groups="state"
    ),
    "additive": lambda data: npqr.AdditiveQuantReg.from_formula(
        "y ~ x", data, controls="d", groups="state"
    ),
    "effect": lambda data: npqr.UnconditionalQTE.from_formula(
        "y ~ 1", data, treatment="d", groups="state"
    ),
}


@pytest.mark.parametrize("kind", CLUSTERED)
def test_one_treated_cluster_bounds_nothing(kind):
    results = CLUSTERED[kind](states(1, effect=5.0)).fit()
    assert results.conf_int().iloc[-1].tolist() == [-np.inf, np.inf]
    assert results.pvalues.iloc[-1] == 1
    assert "A limit is infinite" in results.summary().as_text()


@pytest.mark.parametrize("kind", ["linear", "mean", "effect"])
def test_three_treated_clusters_keep_the_size_and_ten_have_power(kind):
    def rejected(treated, effect, samples):
        fits = (CLUSTERED[kind](states(treated, s, effect)).fit() for s in range(samples))
        return np.mean([fit.pvalues.iloc[-1] < 0.05 for fit in fits])

    assert rejected(3, 0.0, 80) <= 0.1
    assert rejected(10, 1.5, 20) >= 0.8


def test_a_rare_dummys_mean_has_welchs_interval():
    data = rare(8)
    data["y"] *= 1 + 2 * data.d
    found = npqr.LinearExpectileReg.from_formula("y ~ d", data).fit().conf_int().loc["d"]
    welch = stats.ttest_ind(data.y[:8], data.y[8:], equal_var=False).confidence_interval()
    np.testing.assert_allclose(found, welch, atol=0.02)


def test_a_rare_dummys_median_has_the_limits_of_its_order_statistics():
    """Of 17 rows, the 5th and the 13th hold the median with a chance of 95.1%."""
    data = rare(17, n=20_000)
    found = npqr.LinearQuantReg.from_formula("y ~ d", data).fit().conf_int().loc["d"]
    ranks = np.interp(found, np.sort(data.y[:17]), range(1, 18))
    assert ranks.round().tolist() == [5, 13]


@pytest.mark.parametrize(("count", "bounded"), [(12, False), (60, True)])
def test_an_outer_limit_is_infinite_if_all_the_rows_may_lie_inside_it(count, bounded):
    """They do with the chance 0.9**count, which is 28% for 12 rows and 0.2% for 60."""
    linear = npqr.LinearQuantReg.from_formula("y ~ d", rare(count)).fit(0.9)
    effect = npqr.UnconditionalQTE.from_formula("y ~ 1", rare(count), treatment="d").fit(0.9)
    for results in (linear, effect):
        lower, upper = results.conf_int().iloc[-1]
        assert -2 < lower < 0 < upper and np.isfinite(upper) == bounded


def test_a_few_rows_do_not_bound_their_outer_expectile():
    model = npqr.UnconditionalQTE.from_formula("y ~ 1", rare(8), treatment="d")
    assert model.fit(0.97, loss="expectile").conf_int().iloc[0, 1] == np.inf
    assert np.isfinite(model.fit(loss="mean").conf_int()).all(axis=None)


def test_a_curve_beyond_the_sample_and_a_thin_shortfall_have_no_corridor():
    data = states(0)[:300]
    model = npqr.LocalQuantReg.from_formula("y ~ x", data)
    assert model.fit(0.999).corridor(rng=0).mean_width == np.inf
    assert model.fit(0.02).shortfall().corridor(rng=0).mean_width == np.inf
    assert model.fit(0.3).shortfall().corridor(rng=0).mean_width < 5


def test_an_effect_outside_the_controls_support_is_open_on_that_side():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(4000, 2)), columns=["g", "t"])
    data["y"] = rng.random(4000) * (1 + data.g)
    fit = npqr.ChangesInChanges.from_formula("y ~ 1", data, group="g", period="t").fit([0.25, 0.8])
    (low, high), (lower, upper) = fit.conf_int().to_numpy()
    assert -0.2 < low < 0 < high < 0.2
    assert lower == -np.inf and 0 < upper < 1


def test_the_richest_row_does_not_set_a_corridor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(200), "y": np.maximum(rng.normal(1, 2, 200), 0)})
    richer = data.assign(y=data.y.where(data.y < data.y.max(), 100.0))
    band = npqr.LocalQuantReg.from_formula("y ~ x", richer).fit(0.9).corridor(rng=0)
    assert band.summary_frame().upper.max() < 20


def short_panel(seed=4):
    rng, (state, year) = np.random.default_rng(seed), np.divmod(np.arange(400), 10)
    data = pd.DataFrame({"state": state, "year": year})
    return data.assign(y=rng.normal(size=40)[state] + rng.normal(size=400))


@pytest.mark.parametrize(("first", "groups"), [(5, "state"), (9, None)])
def test_the_correction_of_a_short_panel_knows_one_treated_state_or_row(first, groups):
    data = short_panel().eval(f"d = 1 * ((state == 0) & (year >= {first}))").eval("y = y + 9 * d")
    model = npqr.LinearQuantReg.from_formula("y ~ d", data, absorb="state + year", groups=groups)
    assert model.fit().conf_int().loc["d"].tolist() == [-np.inf, np.inf]


def test_a_slope_of_one_treated_state_is_no_evidence_that_the_effect_varies():
    data = states(1).eval("y = y + 20 * d * x")
    model = npqr.QuantileTreatmentEffect.from_formula("y ~ x", data, treatment="d", groups="state")
    results = model.fit()
    assert results.test_constant(rng=0).pvalue == 1
    texts = results.corridor(rng=0).plot().findobj(lambda artist: hasattr(artist, "get_text"))
    assert any("unbounded" in text.get_text() for text in texts)


def test_one_short_episode_is_like_one_cluster():
    rng, period = np.random.default_rng(10), np.arange(300)
    data = {"y": np.convolve(rng.normal(size=311), np.ones(12), "valid"), "d": period // 12 == 9}
    model = npqr.UnconditionalQTE.from_formula("y ~ 1", data, treatment="d")
    assert model.fit(loss="mean", cov_type="HAC", cov_kwds={"maxlags": 11}).pvalues.item() == 1
