"""Average slopes, contrasts and average effects, against other estimators and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from conftest import fit_local, least_squares, wave_data, window

import npqr

WIDE = 1e6
pytestmark = pytest.mark.filterwarnings("ignore::npqr.NpqrWarning")


def survey(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    firm = np.arange(n) % 50
    x, v, z = rng.random(n), rng.random(n), rng.standard_normal(n)
    union, arm = rng.random((2, n)) < 0.3 + 0.4 * x
    noise = (0.5 + x) * rng.standard_normal(n) / 2 + 0.3 * rng.standard_normal(50)[firm]
    y = x + v + 0.5 * z + union * x + arm * 3 * x + noise
    columns = {"x": x, "v": v, "z": z, "union": union, "arm": arm, "firm": firm, "y": y}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, n)})


def test_wide_slopes_are_those_of_linear_quantile_regression():
    engel = sm.datasets.engel.load_pandas().data
    res = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit(
        [0.1, 0.5, 0.9], bandwidth=WIDE
    )
    # quantreg::rq(foodexp ~ income, tau = c(0.1, 0.5, 0.9), data = engel)
    assert list(res.get_margeff().params) == pytest.approx([0.40177, 0.56018, 0.68630], abs=1e-5)


def test_the_average_slope_is_that_of_local_cubics_written_out():
    data, h = wave_data(90), 0.25
    inside = data["x"].between(0.2, 0.9)
    slopes = []
    for point in data["x"][inside]:
        k, design = window(data["x"].to_numpy(), point, h, degree=3)
        slopes.append(least_squares(design, data["y"].to_numpy(), k)[1])
    found = fit_local("mean", "y ~ x", data, bandwidth=h).get_margeff({"x": (0.2, 0.9)})
    assert found.params["x"] == pytest.approx(np.mean(slopes), rel=0.01)
    assert f"Rows averaged: {inside.sum()}" in " ".join(str(found.summary()).split())


@pytest.mark.parametrize(
    "reading",
    [{}, {"weights": "w"}, {"groups": "firm"}, {"absorb": "firm", "groups": "firm"}],
    ids=str,
)
def test_a_wide_mean_agrees_with_least_squares(reading):
    data = survey()
    res = fit_local("mean", "y ~ x + v", data, model={"controls": "z", **reading}, bandwidth=WIDE)
    errors = {"cov_type": "HC1"}
    if "groups" in reading:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": data["firm"]}}
    formula = "y ~ x + v + z" + " + C(firm)" * ("absorb" in reading)
    ols = smf.wls(formula, data, weights=data["w"] if "weights" in reading else 1).fit(**errors)
    found, names = res.get_margeff(), ["x", "v", "z"]
    assert list(found.params.index) == names
    assert np.allclose(found.params, ols.params[names], rtol=2e-3)
    assert np.allclose(found.bse, ols.bse[names], rtol=0.08)
    step = res.contrast({"x": 0.8, "z": 1}, {"x": 0.3, "z": -1})
    wanted = ols.t_test("0.5 * x + 2 * z = 0")
    assert step.params.iloc[0] == pytest.approx(wanted.effect.item(), rel=2e-3)
    assert step.bse.iloc[0] == pytest.approx(wanted.sd.item(), rel=0.08)


def test_a_category_is_averaged_over_the_rows_and_so_is_an_interaction():
    data = survey()
    ols = smf.ols("y ~ x * union", data).fit()
    res = fit_local("mean", "y ~ x + union", data, bandwidth=WIDE)
    inside = data[data["x"].between(*data["x"].quantile([0.05, 0.95]))]

    def gap(rows, **moved):
        a, b = ({k: v[side] for k, v in moved.items()} for side in (0, 1))
        return (ols.predict(rows.assign(**a)) - ols.predict(rows.assign(**b))).mean()

    wanted = [gap(inside, x=(1, 0)), gap(inside, union=(True, False))]
    assert list(res.get_margeff().params.index) == ["x", "union[T.True]"]
    assert list(res.get_margeff().params) == pytest.approx(wanted, rel=1e-3)
    found = res.contrast({"x": [0.7, 0.9]}, {"x": 0.2}).params
    assert list(found.index) == ["x: 0.7 vs 0.2", "x: 0.9 vs 0.2"]
    assert list(found) == pytest.approx([gap(data, x=(a, 0.2)) for a in (0.7, 0.9)], rel=1e-3)


def test_a_control_that_uses_the_variable_enters_its_slope_and_contrast():
    data = survey().assign(y=lambda d: d["y"] + 2 * d["x"] * (d["z"] + 1), z=lambda d: d["z"] + 1)
    ols = smf.ols("y ~ x * z", data).fit().params
    res = fit_local("mean", "y ~ x", data, model={"controls": "z + x:z"}, bandwidth=WIDE)
    slope = ols["x"] + ols["x:z"] * data["z"].mean()
    assert res.get_margeff({"x": (0, 1)}).params["x"] == pytest.approx(slope, rel=2e-3)
    assert res.contrast({"x": 0.75}, {"x": 0.25}).params.iloc[0] == pytest.approx(slope / 2, 2e-3)


def test_the_average_effect_counts_the_sampling_of_the_covariates():
    data = survey().assign(y=lambda d: d["y"] + 10 * d["arm"] * d["x"])
    model = npqr.QuantileTreatmentEffect.from_formula("y ~ x", data, treatment="arm")
    found = model.fit(loss="mean", bandwidth=WIDE).average()
    ols = smf.ols("y ~ arm * x", data.assign(x=data["x"] - data["x"].mean())).fit(cov_type="HC1")
    sampling = ols.params["arm[T.True]:x"] * data["x"].sem()
    assert sampling > 1.5 * ols.bse["arm[T.True]"]
    assert found.params["effect"] == pytest.approx(ols.params["arm[T.True]"], rel=2e-3)
    assert found.bse["effect"] == pytest.approx(np.hypot(ols.bse["arm[T.True]"], sampling), 0.04)


def test_levels_are_correlated_as_sample_quantiles_are():
    data = wave_data(4000).assign(y=lambda d: np.random.default_rng(1).standard_normal(len(d)))
    found = npqr.LocalQuantReg.from_formula("y ~ x", data).fit([0.25, 0.5], bandwidth=WIDE)
    slopes = found.get_margeff()
    cov = slopes.cov_params().to_numpy()
    assert cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) == pytest.approx((1 / 3) ** 0.5, abs=0.04)
    spread = found.spread(0.25, 0.5).get_margeff()
    assert spread.params["x"] == pytest.approx(np.diff(slopes.params)[0])
    assert spread.bse["x"] == pytest.approx(np.sqrt([1, -1] @ cov @ [1, -1]), rel=0.03)


def test_additive_slopes_and_contrasts_find_the_truth():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((3000, 4)), columns=list("abcd"))
    data["y"] = data.eval("a**2 + sin(3 * b) - c + 2 * d") + 0.2 * rng.standard_normal(3000)
    res = npqr.AdditiveQuantReg.from_formula("y ~ a + b + c", data, controls="d").fit()
    slopes, step = res.get_margeff(), res.contrast({"a": 0.8, "b": 0.5}, {"a": 0.2, "b": 0.1})
    truth = [1, (np.sin(2.85) - np.sin(0.15)) / 0.9, -1, 2]
    assert (abs(slopes.params - truth) < 3 * slopes.bse).all() and (slopes.bse < 0.06).all()
    assert abs(step.params.iloc[0] - 0.6 - np.sin(1.5) + np.sin(0.3)) < 3 * step.bse.iloc[0] < 0.15
    assert res.component("b").get_margeff().params["b"] == pytest.approx(slopes.params["b"])


def test_a_contrast_of_counts_reaches_the_next_whole_number():
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    res = npqr.LocalQuantReg(rng.poisson(1.67 + 2 * x), x).fit()
    low, high = res.contrast([0.5], [0.05]).conf_int().iloc[0]  # both medians are about to step
    assert high - low >= 2 - 1e-6


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ({"xx": 1}, {"xx": 0}, "names 'xx'.*Did you mean 'x'"),
        ({"x": 0.5}, {"z": 0}, "the same columns"),
        ({"x": [0.1, 0.2]}, {"x": [0.1, 0.2, 0.3]}, "a has 2 rows and b has 3"),
        ({"x": np.nan}, {"x": 0.5}, "no missing values"),
        ({"x": 9.0}, {"x": 0.5}, "cannot be estimated"),
        ({"firm": 99}, {"firm": 1}, "firm=99"),
    ],
)
def test_a_contrast_refuses(a, b, message):
    res = fit_local("mean", "y ~ x", survey(), model={"controls": "z", "absorb": "firm"})
    with pytest.raises(ValueError, match=message):
        res.contrast(a, b)


def test_a_term_is_named_by_its_column_or_as_written():
    data = survey().assign(income=lambda d: np.exp(d["x"]))
    model = npqr.LocalQuantReg.from_formula("y ~ np.log(income) + v", data)
    res = model.fit(bandwidth={"income": 0.4, "v": 0.5})
    assert res.bandwidth["np.log(income)"] == 0.4
    assert res.derivative(term="income").equals(res.derivative(term="np.log( income )"))
    bands = [
        res.corridor(region={name: ends}, grid={name: 3, "v": 2}, rng=0).summary_frame()
        for name, ends in (("income", np.exp([0.2, 0.8])), ("np.log(income)", (0.2, 0.8)))
    ]
    pd.testing.assert_frame_equal(*bands, rtol=1e-4)
    steps = [
        res.contrast({name: a}, {name: b}).params.iloc[0]
        for name, a, b in (("income", np.exp(0.7), np.exp(0.2)), ("np.log(income)", 0.7, 0.2))
    ]
    assert steps[0] == pytest.approx(steps[1])
    assert res.get_margeff().test_zero(term="income").location["term"] == "np.log(income)"
    with pytest.raises(ValueError, match="must name a smoothing variable"):
        res.derivative(term="np")


@pytest.mark.parametrize("seed", range(4))
def test_a_category_is_not_extrapolated_across_the_gaps_in_its_covariate(seed):
    """Each airport flies its own routes, and each route is a little off the smooth curve."""
    rng = np.random.default_rng(seed)
    routes = pd.DataFrame({"x": rng.random(60), "port": np.repeat(["a", "b"], 30)})
    routes["y"] = routes.x + 0.5 * (routes.port == "b") + rng.normal(0, 0.05, 60)
    data = routes.sample(20_000, replace=True, random_state=seed, ignore_index=True)
    data["y"] += rng.normal(0, 0.1, len(data))
    effects = npqr.LocalMeanReg.from_formula("y ~ x + port", data).fit().get_margeff()
    assert effects.params["port[T.b]"] == pytest.approx(0.5, abs=0.05)


def test_each_average_slope_is_its_own_variables():
    """The slopes share one fit, unless a coarse variable needs a window of its own."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"a": rng.random(3000), "b": rng.random(3000), "c": rng.integers(5, size=3000)}
    )
    rows["y"] = rows.a - 2 * rows.b + 0.5 * rows.c + 0.3 * rng.standard_normal(3000)
    found = npqr.LocalQuantReg.from_formula("y ~ a + b + c", rows).fit().get_margeff()
    assert (abs(found.params - [1, -2, 0.5]) < 3 * found.bse).all()
