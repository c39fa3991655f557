"""Categories, controls, weights, clusters and serial dependence."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import fit_local, wave, wave_data
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm

import npqr

LOSSES = ["quantile", "expectile", "mean"]
POINTS = pd.DataFrame({"x": np.linspace(0.1, 0.9, 9)})
DRAWS = {"reps": 199, "rng": 0}


def survey(n=450):
    rng, data = np.random.default_rng(5), wave_data(n)
    data["cell"], data["w"] = rng.choice(list("abc"), n), rng.integers(1, 5, n)
    data["school"], data["d"] = rng.integers(40, size=n), rng.integers(2, size=n)
    return data


@pytest.mark.parametrize("loss", LOSSES)
def test_cells_equal_separate_fits(loss):
    data = survey().eval("y = y + (cell == 'b') * 3 * x")
    results = fit_local(loss, "y ~ x + cell", data)
    band = results.corridor(grid=POINTS, rng=0)
    frame = band.summary_frame()
    assert band.contains(lambda grid: wave(grid["x"]) + (grid["cell"] == "b") * 3 * grid["x"])
    for cell, rows in data.groupby("cell"):
        alone = fit_local(loss, "y ~ x", rows)
        own = alone.corridor(grid=POINTS, rng=0)
        assert_allclose(results.fittedvalues[rows.index], alone.fittedvalues, atol=1e-10)
        columns = ["x", "estimate", "pointwise_lower", "pointwise_upper"]
        assert_allclose(frame.loc[frame.cell == cell, columns], own.summary_frame()[columns])
        assert band.critical_value > own.critical_value


@pytest.mark.parametrize("loss", LOSSES)
def test_controls_recover_known_coefficients(loss):
    data, q = survey(1500), 0.3 if loss == "quantile" else 0.5
    data["educ"] = 2 * wave(data.x) + 2 * data.z  # a line in x would not remove this confounding
    data["y"] += 0.7 * data.educ - 1.5 * (data.cell == "c")
    results = fit_local(loss, "y ~ x", data, q, {"controls": "educ + C(cell)"})
    truth = pd.Series({"educ": 0.7, "C(cell)[T.b]": 0, "C(cell)[T.c]": -1.5})
    assert ((results.params - truth).abs() < 3 * results.bse).all()
    # Robinson's estimator is as precise as one that knows the curve's form.
    oracle = smf.ols("y ~ wave(x) + educ + C(cell)", data).fit().bse[truth.index]
    factor = np.sqrt(q * (1 - q)) / norm.pdf(norm.ppf(q)) if loss == "quantile" else 1
    assert_allclose(results.bse[truth.index], oracle * factor, rtol=0.2)

    level = 0.7 * data.educ.mean() - 1.5 * (data.cell == "c").mean() + 0.3 * norm.ppf(q)
    assert results.corridor(rng=0).contains(lambda grid: wave(grid["x"]) + level)
    shift = results.predict(POINTS.assign(educ=4.0, cell="a")) - results.predict(POINTS)
    means = pd.Series([data.educ.mean() - 4, *((data.cell == c).mean() for c in "bc")], truth.index)
    assert_allclose(shift, -results.params @ means)
    assert results.resid.std() == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("degree", [0, 2])
def test_integer_weights_equal_repeated_rows(loss, degree):
    data, options = survey(200), {"bandwidth": 0.2, "degree": degree}
    weighted = fit_local(loss, "y ~ x", data, 0.3, {"weights": "w"}, **options)
    repeated = fit_local(loss, "y ~ x", data.loc[data.index.repeat(data.w)], 0.3, **options)
    assert_allclose(weighted.predict(POINTS), repeated.predict(POINTS), atol=1e-9)


@pytest.mark.parametrize("loss", ["quantile", "expectile"])
@pytest.mark.parametrize("factor", [1e-6, 1234.5])
def test_scaling_the_weights_changes_nothing(loss, factor):
    data = survey(300)

    def everything(w):
        results = fit_local(loss, "y ~ x", data, 0.3, {"weights": w, "controls": "z"})
        tests = [
            results.test_fit("y ~ x + z", **DRAWS),
            npqr.lack_of_fit("y ~ x", data, q=0.3, loss=loss, weights=w, **DRAWS),
        ]
        return np.r_[
            results.bandwidth,
            results.params,
            results.bse,
            results.corridor(grid=POINTS, **DRAWS).summary_frame().to_numpy().ravel(),
            [test.statistic for test in tests],
            [test.critical_value() for test in tests],
        ]

    assert_allclose(everything(factor * data.w), everything(data.w), rtol=1e-6)


@pytest.mark.parametrize("loss", ["quantile", "mean"])
def test_weights_enter_the_variance_as_sampling_weights(loss):
    data = wave_data(3000)
    w = np.where(data.z < 0.2, 8.0, 1.0)
    plain, weighted = (
        fit_local(loss, "y ~ x", data, 0.5, {"weights": weights}, bandwidth=0.15)
        .get_prediction(POINTS)
        .summary_frame()
        .mean_se.mean()
        for weights in (None, w)
    )
    kish = np.sqrt(np.mean(w**2)) / w.mean()
    assert weighted / plain == pytest.approx(kish, rel=0.1)


@pytest.mark.parametrize("rule", ["auto", "cv", "rule_of_thumb"])
def test_weights_reach_every_bandwidth_rule(rule):
    data = wave_data(500)
    plain, weighted = (
        fit_local("mean", "y ~ x", data, model={"weights": w}, bandwidth=rule).bandwidth["x"]
        for w in (None, np.where(data.z < 0.15, 50.0, 1.0))
    )
    assert weighted > 1.05 * plain  # about a fifth of the rows carry the information


def dependent(kind):
    """A line plus noise of variance one; the options that say so; the variance's inflation."""
    rng, n = np.random.default_rng(3), 1500
    if kind == "groups":  # x and the treatment are the cluster's; the correlation is 0.5
        school = np.arange(n) // 10
        x, d = rng.random(150)[school], school % 2
        noise = (rng.standard_normal(150)[school] + rng.standard_normal(n)) / np.sqrt(2)
        model, fit, inflation = {"groups": school}, {}, 1 + 9 * 0.5
    else:
        x, d = np.arange(n) / n, np.arange(n) // 25 % 2
        noise = lfilter([0.8], [1, -0.6], rng.standard_normal(n))
        model, fit, inflation = {}, {"cov_type": "HAC"}, 1.6 / 0.4
    return pd.DataFrame({"x": x, "d": d, "y": x + noise}), model, fit, inflation


@pytest.mark.parametrize("kind", ["groups", "HAC"])
@pytest.mark.parametrize("loss", ["quantile", "mean"])
def test_dependence_widens_corridors(loss, kind):
    data, model, fit, inflation = dependent(kind)
    if loss == "quantile":  # normal variables of correlation r have signs of 2 asin(r) / pi
        correlations = np.full(9, 0.5) if kind == "groups" else np.repeat(0.6 ** np.r_[1:50], 2)
        inflation = 1 + 2 / np.pi * np.arcsin(correlations).sum()
    naive = fit_local(loss, "y ~ x", data, bandwidth=0.25)
    aware = fit_local(loss, "y ~ x", data, 0.5, model, bandwidth=0.25, **fit)
    assert_allclose(aware.predict(POINTS), naive.predict(POINTS))
    wide, narrow = (results.corridor(grid=20, rng=0) for results in (aware, naive))
    assert wide.mean_width / narrow.mean_width == pytest.approx(np.sqrt(inflation), rel=0.2)
    assert wide.contains(lambda grid: grid["x"])


@pytest.mark.parametrize("kind", ["groups", "HAC"])
def test_allowing_for_dependence_costs_little_without_it(kind):
    data, model, fit, _ = dependent(kind)
    data["y"] = np.random.default_rng(0).permutation(data.y)
    aware = fit_local("quantile", "y ~ x", data, 0.5, model, bandwidth=0.25, **fit)
    naive = fit_local("quantile", "y ~ x", data, bandwidth=0.25)
    widths = [results.corridor(grid=20, rng=0).mean_width for results in (aware, naive)]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)


@pytest.mark.parametrize("kind", ["groups", "HAC"])
@pytest.mark.parametrize("loss", ["quantile", "mean"])
def test_dependence_reaches_the_tests(loss, kind):
    data, model, fit, _ = dependent(kind)

    def run(model, fit):
        results = fit_local(loss, "y ~ x", data, 0.5, model, bandwidth=0.15, **fit)
        effect = npqr.QuantileTreatmentEffect.from_formula("y ~ x", data, treatment="d", **model)
        effect = effect.fit(loss=loss, bandwidth=0.25, **fit)
        options = DRAWS | {"grid": 20}
        tests = {
            "sup": results.test_fit("y ~ x", **options),
            "corridor": results.test_fit("y ~ x", method="corridor", **options),
            "mlp": npqr.lack_of_fit("y ~ x", data, loss=loss, **model, **fit, **DRAWS),
            "shape": results.test_shape("convex", **options),
            "zero": effect.test_zero(**options),
            "constant": effect.test_constant(**options),
            "dominance": effect.test_dominance(**options),
        }
        return pd.Series({k: t.statistic / t.critical_value(0.01) for k, t in tests.items()})

    # Every null is true. A ratio above one rejects it.
    aware, naive = run(model, fit), run({}, {})
    assert (aware < 1).all(), aware
    assert (aware < naive / 1.3).all(), naive / aware


@pytest.mark.parametrize("kind", ["groups", "HAC"])
def test_a_fitted_nulls_dependence_is_not_ignored(kind):
    data, model, fit, _ = dependent(kind)
    if kind == "groups":
        null = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds=model)
    else:
        null = npqr.LinearExpectileReg.from_formula("y ~ x", data).fit(**fit)
    expected = npqr.lack_of_fit(null, **model, **fit, **DRAWS).critical_value()
    try:
        found = npqr.lack_of_fit(null, **DRAWS).critical_value()
    except ValueError as refusal:
        assert kind in str(refusal)
    else:
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("method", ["asymptotic", "bootstrap"])
@pytest.mark.parametrize(
    ("formula", "model", "fit", "name"),
    [
        ("y ~ x", {"weights": "w"}, {}, "weights"),
        ("y ~ x", {"groups": "school"}, {}, "groups"),
        ("y ~ x", {"controls": "z"}, {}, "controls"),
        ("y ~ x", {}, {"cov_type": "HAC"}, "HAC"),
        ("y ~ x + cell", {}, {}, "categorical"),
    ],
)
def test_the_papers_corridors_refuse_by_name(method, formula, model, fit, name):
    results = fit_local("mean", formula, survey(), model=model, bandwidth=0.2, **fit)
    with pytest.raises(ValueError, match=f"{method}.*{name}"):
        results.corridor(method=method)


@pytest.mark.parametrize(
    ("model", "fit", "message"),
    [
        ({"groups": "school"}, {"cov_type": "HAC"}, "HAC.*groups"),
        ({}, {"cov_type": "cluster"}, "cluster.*groups"),
        ({"groups": "school"}, {"bandwidth": "cv"}, "cv.*groups"),
        ({}, {"bandwidth": "cv", "cov_type": "HAC"}, "cv.*HAC"),
        ({"controls": "np.exp(x)"}, {}, r"np.exp\(x\)"),
    ],
)
def test_fits_refuse_by_name(model, fit, message):
    with pytest.raises(ValueError, match=message):
        fit_local("quantile", "y ~ x", survey(), 0.5, model, **fit)


@pytest.mark.parametrize("bootstrap", ["residual", "uniform", "asymptotic"])
@pytest.mark.parametrize(("name", "column"), [("weights", "w"), ("groups", "school")])
def test_only_the_wild_bootstrap_takes_survey_options(bootstrap, name, column):
    with pytest.raises(ValueError, match=f"{bootstrap}.*{name}"):
        npqr.lack_of_fit("y ~ x", survey(), bootstrap=bootstrap, **{name: column})


def test_the_corridor_test_refuses_controls():
    results = fit_local("mean", "y ~ x", survey(), model={"controls": "z"}, bandwidth=0.2)
    with pytest.raises(ValueError, match="controls"):
        results.test_fit("y ~ x + z", method="corridor")
