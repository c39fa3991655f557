"""A fitted null gives the test that the same null gives as a formula, or is refused by name."""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf

import npqr

DRAWS = {"reps": 39, "rng": 0}
pytestmark = pytest.mark.filterwarnings("ignore:Using dict|The inplace keyword|.*rank-deficient")


def sample(n=240):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(1, 3, (2, n))
    data = pd.DataFrame({"x": x, "z": z, "y": x + z**2 + rng.standard_normal(n)})
    data = data.assign(firm=np.arange(n) // 6, year=np.arange(n) % 6, k=rng.integers(3, size=n))
    return data.assign(g=rng.choice(list("abc"), n), w=rng.integers(3, size=n))


def outcome(test):
    return pytest.approx((test.statistic, test.critical_value(0.2)), rel=1e-6)


def run(null, data=None, **options):
    return outcome(npqr.lack_of_fit(null, data, **{"loss": "mean"} | DRAWS | options))


def smooth(data, cov_type=None, **model):
    model = npqr.LocalMeanReg.from_formula("y ~ x", data, **model)
    return model.fit(bandwidth=0.5, cov_type=cov_type)


def same(one, other):
    assert one.expected == other


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        pytest.importorskip(request.param)
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)


@pytest.mark.parametrize("index", [np.arange(240), np.arange(240) // 6, ["firm", "year"]])
@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("make", ["formula", "frames", "arrays", "expectile"])
def test_rows_are_found_in_longer_shuffled_data(index, reset, make):
    data = sample().assign(unit=lambda d: d.firm).set_index(index)
    data.iloc[[3, 50], 0] = np.nan
    part = data[data.k > 0]
    exog = sm.add_constant(part[["x"]])
    null = {
        "formula": lambda: smf.ols("y ~ x", data, subset=(data.k > 0).to_numpy()),
        "frames": lambda: sm.OLS(part.y, exog, missing="drop"),
        "arrays": lambda: sm.OLS(part.y.to_numpy(), exog.to_numpy(), missing="drop"),
        "expectile": lambda: npqr.LinearExpectileReg.from_formula("y ~ x", part),
    }[make]().fit()
    other = data.sort_values("z", ignore_index=reset)
    options = {"variables": "y ~ x + z"}
    expected = run("y ~ x", part, groups="unit", **options)
    for groups in ("unit", other.unit, other.unit.to_numpy()):
        same(run(null, other, groups=groups, **options), expected)
    results = smooth(other[other.k > 0])
    same(outcome(results.test_fit(null, **DRAWS)), outcome(results.test_fit("y ~ x", **DRAWS)))


def test_rows_are_found_when_rounded_repeated_or_unnamed():
    data = sample().assign(y=lambda d: d.y.round())
    drawn, arrays = data.sample(240, replace=True, random_state=0), sm.add_constant(data.x.values)
    for model, own, other in (
        (smf.ols("y ~ x", data), data, data.assign(x=data.x.round(3), y=data.y / 7)[::-1]),
        (smf.ols("y ~ x", drawn), drawn, drawn[::-1]),
        (sm.OLS(data.y.values, arrays), data, data.sort_values("z")),
    ):
        same(run(model.fit(), other, groups="firm"), run("y ~ x", own, groups="firm"))


def test_other_rows_are_refused():
    data = sample()
    null = smf.ols("y ~ x", data).fit()
    for other in (data[1:], data.assign(x=data.z, y=-data.y)):
        with pytest.raises(ValueError, match="cannot be paired"):
            run(null, other)
    with pytest.raises(ValueError, match="cannot be paired"):
        smooth(data.assign(x=data.x.to_numpy()[::-1])).test_fit(null)


@pytest.mark.parametrize(
    "terms", ["x + np.log(u)", "x + I(x**2) + g", "np.log(x):C(k) + z", "bs(x, df=4) + z"]
)
def test_covariates_are_the_formulas_variables(terms, engine):
    data = sample()
    u, options = data.z.to_numpy(), {"eval_env": {"u": data.z.to_numpy()}}
    if "bs" not in terms:  # the engines place knots before they drop rows
        data.loc[[4, 9], "y"] = np.nan
    null = smf.ols(f"y ~ {terms}", data).fit()
    same(run(null, eval_env={"u": u, "np": np}), run(f"y ~ {terms}", data, **options))


@pytest.mark.parametrize("term", ["np.nan_to_num(z)", "I(data.z.fillna(0))"])
def test_a_terms_columns_stand_in_for_its_variables(term, engine):
    data = sample()
    data.loc[:9, "z"] = np.nan
    same(run(smf.ols(f"y ~ x + {term}", data).fit()), run("y ~ x + z", data.fillna(0)))


def test_a_term_that_reads_rows_from_elsewhere_is_a_covariate(engine):
    data = sample()

    def scaled(x):
        return x * data.z

    same(run(smf.ols("y ~ x + scaled(x)", data).fit()), run("y ~ x + v", data.eval("v = x * z")))


@pytest.mark.parametrize("make", [lambda d: d.to_dict("list"), lambda d: pl.DataFrame(dict(d))])
def test_other_kinds_of_data(make):
    data = sample()[["x", "y", "firm"]]
    try:
        null = smf.ols("y ~ np.log(x)", make(data)).fit()
    except patsy.PatsyError:
        pytest.skip("this statsmodels cannot read a polars frame")
    same(run(null, groups="firm"), run("y ~ np.log(x)", data, groups="firm"))


@pytest.mark.parametrize(
    "edit",
    [
        lambda d: d.sort_values("z", inplace=True),
        lambda d: d.sort_values("z", inplace=True, ignore_index=True),
        lambda d: d.drop(index=3, inplace=True),
        lambda d: d.pop("x"),
        lambda d: d.update({"x": d.z, "g": d.g.str.upper()}),
    ],
)
def test_later_edits_of_the_frame_change_nothing(edit):
    data, formula = sample(), "y ~ x + I(x**2) + g"
    null = smf.ols(formula, data).fit()
    edit(data)
    same(run(null), run(formula, sample()))


def test_names_ranks_subclasses_and_penalties():
    class Mine(sm.OLS):
        pass

    data = sample()
    exog, expected = sm.add_constant(data[["x", "z"]]), run("y ~ x + z", data)
    for null in (
        sm.OLS(data.y, exog.set_axis([0, 1, 2], axis=1)).fit(),
        sm.OLS(data.y, exog.set_axis(["a", "a", "a"], axis=1)).fit(),
        Mine(data.y, exog).fit(),
        sm.OLS(data.y, exog).fit_regularized(alpha=0.1),
        smf.ols("y ~ x + z + I(x + z)", data).fit(),
    ):
        same(run(null), expected)


def test_zero_weights_drop_rows():
    data = sample()
    null = smf.wls("y ~ x", data, weights=data.w).fit()
    expected = run("y ~ x", data, weights="w", groups="firm")
    same(run(null, groups=data.firm.to_numpy()), expected)
    same(run(null.get_robustcov_results("cluster", groups=data.firm)), expected)
    results = smooth(data, weights="w")
    same(outcome(results.test_fit(null, **DRAWS)), outcome(results.test_fit("y ~ x", **DRAWS)))


FIRM, YEAR = np.divmod(np.arange(240), 6)


@pytest.mark.parametrize(
    ("kind", "given", "options"),
    [
        ("hc3", {}, {}),
        ("fixed scale", {}, {}),
        ("Cluster", {"groups": FIRM}, {"groups": "firm"}),
        ("cluster", {"groups": [np.arange(240) // 3, FIRM]}, {"groups": "firm"}),
        ("hac", {"maxlags": 2}, {"cov_type": "HAC"}),
        ("nw-panel", {"time": YEAR, "maxlags": 2}, {"groups": "firm"}),
        ("HAC-Panel", {"groups": FIRM, "maxlags": 2}, {"groups": "firm"}),
        ("nw-groupsum", {"time": FIRM, "maxlags": 0}, {"groups": "firm"}),
        ("hac-groupsum", {"time": np.arange(240), "maxlags": 2}, {"cov_type": "HAC"}),
    ],
)
def test_covariance_types(kind, given, options):
    data = sample()
    model, results = smf.ols("y ~ x", data), smooth(data, **options)
    for null in (
        model.fit(cov_type=kind, cov_kwds=given),
        model.fit().get_robustcov_results(kind, **given),
    ):
        same(run(null), run("y ~ x", data, **options))
    same(outcome(results.test_fit(null, **DRAWS)), outcome(results.test_fit("y ~ x", **DRAWS)))
    for other in ({}, {"groups": np.arange(240) % 40}) if options else ():
        with pytest.raises(ValueError, match="that the smooth model does not"):
            smooth(data, **other).test_fit(null)


def test_shocks_shared_in_a_period_are_allowed_for_in_any_row_order():
    rng, time = np.random.default_rng(0), np.tile(np.arange(40), 15)
    x = rng.uniform(0, 10, 40)[time]
    data = pd.DataFrame({"x": x, "t": time, "y": x + rng.normal(size=40)[time]})
    nulls = [
        smf.ols("y ~ x", d).fit(
            cov_type="hac-groupsum", cov_kwds={"time": d.t.to_numpy(), "maxlags": 2}
        )
        for d in (data, data.sort_values("t"))
    ]
    same(run(nulls[0]), run(nulls[1]))
    assert npqr.lack_of_fit(nulls[0], **DRAWS).pvalue > 0.05
    assert npqr.lack_of_fit(nulls[0], cov_type="robust", **DRAWS).pvalue < 0.05


def test_crossed_clusters_need_a_choice():
    data = sample()
    null = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": [FIRM, YEAR]})
    with pytest.raises(ValueError, match="two-way"):
        run(null)
    same(run(null, groups="firm"), run("y ~ x", data, groups="firm"))


def test_a_loaded_expectile_null(tmp_path):
    data, formula = sample().set_index(["firm", "year"]), "y ~ np.log(x) + g"
    npqr.LinearExpectileReg.from_formula(formula, data, groups=FIRM).fit().save(tmp_path / "a")
    same(run(npqr.load(tmp_path / "a"), data[::-1]), run(formula, data, groups=FIRM))


def emptied(results):
    results.remove_data()
    return results


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda y, x: sm.GLS(y, x).fit(), "not GLS"),
        (lambda y, x: sm.GLSAR(y, x).fit(), "not GLSAR"),
        (lambda y, x: sm.GLM(y, x).fit(), "not GLM"),
        (lambda y, x: sm.RLM(y, x).fit(), "not RLM"),
        (lambda y, x: sm.OLS(y, x), "unfitted OLS"),
        (lambda y, x: emptied(sm.OLS(y, x).fit()), "remove_data"),
        (lambda y, x: sm.OLS(np.c_[y, y], x).fit(), "one numeric response"),
        (lambda y, x: sm.OLS(y.shift(), x).fit(), "'endog' is missing"),
        (lambda y, x: sm.OLS(y.shift(fill_value=np.inf), x).fit(), "infinite"),
        (lambda y, x: sm.WLS(y, x, weights=0 * y).fit(), "weights"),
        (
            lambda y, x: sm.QuantReg(y, x).fit().get_robustcov_results("HAC", maxlags=1),
            "its quantile",
        ),
    ],
)
def test_refusals(make, message):
    data = sample()
    null = make(data.y, sm.add_constant(data.x))
    for test in (npqr.lack_of_fit, smooth(data).test_fit):
        with pytest.raises((TypeError, ValueError), match=message):
            test(null)


@pytest.mark.parametrize("fitted", [False, True])
def test_hac_notices_rows_out_of_time_order(fitted, recwarn):
    def notes(data):
        null = smf.ols("y ~ x", data).fit(cov_type="HAC", cov_kwds={"maxlags": 2})
        given = {"null": null} if fitted else {"null": "y ~ x", "data": data, "cov_type": "HAC"}
        return str(npqr.lack_of_fit(**given, **DRAWS).summary())

    data = sample().set_axis(pd.date_range("2020", periods=240))
    assert "cov_type=" not in notes(data) and not recwarn
    with pytest.raises(ValueError, match="time order"):
        notes(data.sort_values("x"))


def cube(values):
    return values**3


@pytest.mark.parametrize(
    "term", ["np.log(x)", "I(x**2)", "cube(x)", "center(x)", "bs(x, df=4)", "np.log(x):z"]
)
def test_the_smooth_runs_over_a_transforms_variable(engine, term):
    null = smf.ols(f"y ~ {term} + z", sample()).fit()
    same(run(null), run(null, sample(), variables="y ~ x + z"))


def test_formulaics_backticks_name_a_variable(monkeypatch):
    pytest.importorskip("formulaic")
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("this statsmodels has patsy only")
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    quoted = smf.ols("y ~ np.log(`an x`)", sample().rename(columns={"x": "an x"})).fit()
    plain = smf.ols("y ~ np.log(x)", sample()).fit()
    same(run(quoted), run(plain, sample(), variables="y ~ x"))
