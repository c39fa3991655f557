"""Several levels in additive and adaptive fits and in the tests; additive means and expectiles."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import least_squares, quantile_lp, wave, wave_data, window
from scipy.stats import norm

import npqr

LEVELS = [0.25, 0.5, 0.75]


def sums(n=600, seed=0):
    """b is a wave and follows a; the noise widens with a."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((5, n))
    a, b, c = norm.cdf(0.7 * z[0] + 0.7 * z[1:4])
    return pd.DataFrame({"a": a, "b": b, "c": c, "y": a + wave(b) + (0.3 + 0.6 * a) * z[4]})


def additive(kind, data, **options):
    return getattr(npqr, f"Additive{kind}Reg").from_formula("y ~ a + b + c", data, **options)


@pytest.mark.parametrize("kind", ["Quant", "Expectile"])
def test_additive_levels_are_the_single_fits_put_in_order(kind, tmp_path):
    model = additive(kind, sums(200))
    found, singles = model.fit([0.45, 0.5]), [model.fit(q).predict() for q in (0.45, 0.5)]
    np.testing.assert_allclose(found.predict(), np.sort(np.column_stack(singles)))
    assert found[0.5].predict().equals(singles[1]) and list(found.constant.index) == found.q
    exact = model.fit(found.q, estimator="exact")
    assert model.fit(found.q, bandwidth=exact.bandwidth).predict().equals(exact.predict())
    found.save(tmp_path / "levels")
    assert npqr.load(tmp_path / "levels").summary().as_text() == found.summary().as_text()


def test_components_may_cross_and_share_one_corridor():
    part = additive("Quant", sums(3000)).fit([0.1, 0.9]).component("a")
    low, high = part.predict({"a": [0.1, 0.9]}).to_numpy().T
    assert low[0] > high[0] and low[1] < high[1]
    band = part.corridor(rng=0)
    assert band.contains(lambda grid: (grid["a"] - 0.5) * (1 + 0.6 * norm.ppf(grid["q"])))
    assert band.critical_value > part[0.1].corridor(rng=0).critical_value + 0.1


def test_an_additive_mean_with_wide_windows_is_least_squares():
    data = sums().assign(k=lambda d: d.index % 2)
    model = npqr.AdditiveMeanReg.from_formula("y ~ a + c", data, controls="k")
    found, line = model.fit(bandwidth=1e4, method="backfit"), smf.ols("y ~ a + c + k", data).fit()
    assert found.get_margeff().params["a"] == pytest.approx(line.params["a"], abs=0.03)
    splines = smf.ols("y ~ bs(a, df=7) + bs(c, df=7) + k", data).fit(cov_type="HC2")
    assert found.params["k"] == pytest.approx(splines.params["k"])
    assert found.bse["k"] == pytest.approx(splines.bse["k"], rel=0.005)  # and its noise
    half = npqr.AdditiveExpectileReg.from_formula("y ~ a + c", data, controls="k").fit(0.5)
    np.testing.assert_allclose(half.predict(), model.fit().predict())


def test_an_additive_expectile_balances_its_residuals():
    found = additive("Expectile", sums()).fit(0.8, method="oracle")
    residuals = found.resid
    assert 0.8 * residuals.clip(lower=0).sum() == pytest.approx(
        -0.2 * residuals.clip(upper=0).sum()
    )
    assert found.component("b").corridor(rng=0).contains(lambda grid: wave(grid["b"]))


@pytest.mark.parametrize(("kind", "q"), [("Quant", {"q": LEVELS}), ("Mean", {})])
@pytest.mark.parametrize("options", [{}, {"groups": np.arange(600) % 60}])
def test_the_wrong_term_is_named_and_its_neighbours_are_not_blamed(kind, q, options):
    found = additive(kind, sums().eval("y = y + 20 * b**2"), **options).fit(**q)
    test = found.test_fit("y ~ a + b + c", reps=199, rng=0)
    assert test.pvalue == 0.005 and test.location["term"] == "b" and test.plot().axes
    own = [found.component(k).test_fit("y ~ a + b + c", reps=199, rng=0).pvalue for k in "abc"]
    assert min(own[::2]) > 0.02 and test._tables[0][1]["p-value alone"].tolist() == own
    assert found.test_fit("y ~ a + np.sin(2 * np.pi * b) + I(b**2)", reps=199, rng=0).pvalue > 0.02


@pytest.mark.parametrize("which", ["sup", "mlp", "csg"])
def test_levels_that_are_all_but_the_same_cost_nothing_and_far_ones_do(which):
    data = wave_data(150).eval("y = y - sin(6.283185 * x)")

    def test(q):
        if which == "sup":
            return npqr.LocalQuantReg.from_formula("y ~ x", data).fit(q).test_fit("y ~ x", rng=0)
        return npqr.lack_of_fit("y ~ x", data, q=q, method=which, rng=0)

    single, near, far = test(0.45), test([0.45, 0.450001]), test([0.15, 0.45, 0.85])
    assert near.critical_value() == pytest.approx(single.critical_value(), rel=0.01)
    if which == "sup":
        assert far.critical_value() > single.critical_value() + 0.15
    else:
        alone, allowing = far._tables[0][1].iloc[1, 2:]
        assert allowing > alone == single.pvalue


def test_the_level_that_fails_is_named():
    data = wave_data(1500).eval("y = y - sin(6.283185 * x)")
    data["y"] *= np.where(data["y"] > 0, 1.2 + np.cos(2 * np.pi * data["x"]), 1)
    local = npqr.LocalQuantReg.from_formula("y ~ x", data).fit([0.1, 0.3, 0.9])
    fitted = [smf.quantreg("y ~ x", data).fit(q) for q in local.q]
    tests = [local.test_fit(null, reps=99, rng=0) for null in ("y ~ x", fitted[::-1])]
    tests += [npqr.lack_of_fit("y ~ x", data, q=local.q, reps=99, rng=0)]
    tests += [npqr.lack_of_fit(fitted, reps=99, rng=0), local.test_fit("y ~ x", method="corridor")]
    assert all(test.pvalue <= 0.01 and test.location["q"] == 0.9 for test in tests)
    assert tests[0].statistic == pytest.approx(tests[1].statistic)
    assert tests[2].statistic == pytest.approx(tests[3].statistic)
    for call, message in (
        (lambda: local.test_fit(fitted[0]), "has one quantile"),
        (lambda: local.test_fit(fitted[:2]), "2 models for 3 values of q"),
        (lambda: local[0.1].test_fit(fitted[-1:]), "fitted at q=0.9"),
        (lambda: npqr.lack_of_fit(fitted, bootstrap="asymptotic"), "other than 'asymptotic'"),
        (lambda: npqr.lack_of_fit([fitted[0], smf.quantreg("x ~ z", data).fit(0.3)]), "same resp"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("model", [npqr.LocalQuantReg, npqr.LocalExpectileReg])
def test_a_large_test_standardises_what_the_null_leaves_of_each_sum(model):
    data = wave_data(30_000, noise=1).eval("y = y - 0.95 * sin(6.283185 * x)")
    results = model.from_formula("y ~ x", data).fit(bandwidth=0.2)
    test = results.test_fit("y ~ x", grid=pd.DataFrame({"x": [0.3]}), rng=0)
    line, y = np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy()
    if model is npqr.LocalQuantReg:
        scores = 0.5 - (y - line @ smf.quantreg("y ~ x", data).fit().params.to_numpy() <= 0)
    else:
        scores = y - line @ least_squares(line, y, np.ones(len(y)))
    k, local = window(data["x"].to_numpy(), 0.3, 0.2)
    weights = np.linalg.solve(local.T * k @ local, local.T * k)[0]
    net = weights - line @ least_squares(line, weights, np.ones(len(y)))
    assert test.statistic == pytest.approx(
        abs(weights @ scores) / np.linalg.norm(net * scores), 0.02
    )
    assert test.critical_value() == pytest.approx(1.96, abs=0.12)


def test_the_projection_test_has_power_at_both_far_levels():
    rng, rejected = np.random.default_rng(0), []
    for sign in (1, -1) * 8:
        w, x, e = rng.standard_normal(100), rng.binomial(5, 0.5, 100), rng.standard_normal(100)
        data = {"w": w, "x": x, "y": sign * (w * w + w * x + x * x + e)}
        test = npqr.lack_of_fit("y ~ w + x", data, q=0.5 - 0.4 * sign, method="csg", reps=99, rng=0)
        rejected.append(test.pvalue <= 0.05)
    assert min(sum(rejected[::2]), sum(rejected[1::2])) >= 2


def stepped(n=800):
    rng = np.random.default_rng(0)
    x, z, w = np.sort(rng.random(n)), rng.standard_normal(n), rng.uniform(0.2, 3, n)
    return pd.DataFrame({"x": x, "z": z, "w": w, "y": 3 * (x > 0.5) + rng.normal(0, 0.3, n)})


def test_adaptive_levels_do_not_cross_and_reuse_their_critical_values(tmp_path):
    model = npqr.AdaptiveQuantReg.from_formula("y ~ x", stepped(300))
    found = model.fit([0.45, 0.55], reps=100, rng=0)
    assert (found.predict().diff(axis=1)[0.55] >= 0).all() and found.bandwidths().shape == (300, 2)
    assert (
        model.fit(found.q, critical_values=found.critical_values).predict().equals(found.predict())
    )
    found.save(tmp_path / "levels")
    assert npqr.load(tmp_path / "levels").predict().equals(found.predict()) and found.plot().axes


def test_an_adaptive_fit_with_weights_and_controls_is_the_weighted_fit_in_its_window():
    data = stepped().eval("y = y + 2 * z")
    model = npqr.AdaptiveQuantReg.from_formula("y ~ x", data, controls="z", weights="w")
    found, new = model.fit(reps=200, rng=0), {"x": [0.25, 0.47], "z": [1.0, 1.0]}
    slope, h = found.params["z"], found.bandwidths(new)
    assert slope == pytest.approx(2, abs=0.06) and h[0] > 2 * h[1]
    k, design = window(data["x"].to_numpy(), 0.25, h[0])
    net = (data["y"] - slope * data["z"]).to_numpy()
    expected = quantile_lp(design, net, 0.5, k * data["w"].to_numpy())[0] + slope
    assert found.predict(new)[0] == pytest.approx(expected)
    lower, upper = found.get_prediction(new).conf_int().T
    assert (lower < 2).all() and (upper > 2).all() and upper[0] - lower[0] < 0.4


@pytest.mark.parametrize("count", [2, 30])
def test_an_additive_test_sees_a_control_that_the_null_lacks(count):
    data = sums().assign(k=lambda d: d.index % count).eval("y = y + 2 * cos(3 * k)")
    found = additive("Quant", data, controls="C(k)").fit()
    right = "y ~ a + np.sin(2 * np.pi * b)"
    test = found.test_fit(right, reps=199, rng=0)
    assert test.pvalue <= 0.01 and test.location["term"] == "linear terms"
    assert "linear terms" not in found.test_fit(right + " + C(k)", reps=19).summary().as_text()


def test_formulas_go_with_their_levels_in_any_order():
    data, options = wave_data(), {"variables": "y ~ x + z", "reps": 99, "rng": 0}
    up = npqr.lack_of_fit(["y ~ x", "y ~ z"], data, q=[0.3, 0.6], **options)
    down = npqr.lack_of_fit(["y ~ z", "y ~ x"], data, q=[0.6, 0.3], **options)
    assert up.summary().as_text() == down.summary().as_text()


def test_a_bandwidth_frame_goes_by_its_levels():
    data = pd.DataFrame(np.random.default_rng(0).random((300, 2)), columns=["x", "y"])
    h = pd.DataFrame({"x": [0.3, 0.6]}, pd.Index([0.7, 0.3], name="q"))
    found = npqr.LocalQuantReg.from_formula("y ~ x", data).fit([0.7, 0.3], bandwidth=h)
    assert found.bandwidth["x"].to_dict() == {0.3: 0.6, 0.7: 0.3}


def test_nulls_that_are_not_levels_of_one_loss_are_refused():
    data = pd.DataFrame(np.random.default_rng(0).random((100, 3)), columns=["x", "z", "y"])
    mixed = [smf.ols("y ~ x", data).fit(), smf.quantreg("y ~ x", data).fit(q=0.9)]
    for nulls in (mixed, ["y ~ x", "y ~ z"]):
        with pytest.raises(ValueError, match="several quantiles, or of several expectiles"):
            npqr.lack_of_fit(nulls, data)
