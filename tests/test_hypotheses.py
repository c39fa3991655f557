"""t_test and wald_test, against statsmodels and against the estimates' own verdicts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import cr2_matrix
from every_model import DESIGNS, build, sample
from scipy import stats

import npqr

FORMULA = "y ~ x + z + g"
MATRIX = np.array([[0, 1, -2, 0], [0, 0, 0, 1.0]])


@cache
def line(q=0.5, groups=None):
    return npqr.LinearExpectileReg.from_formula(FORMULA, sample(), groups=groups).fit(q)


@pytest.mark.parametrize("groups", [None, "c"])
@pytest.mark.parametrize("given", ["x = 2 * z, g[T.b] = 0.1", MATRIX, (MATRIX, [1, 0]), "z"])
def test_both_are_those_of_statsmodels(given, groups):
    data = sample()
    ols = smf.ols(FORMULA, data).fit()
    covariance = cr2_matrix(ols, data.c if groups else data.index)
    found, expected = line(groups=groups).t_test(given), ols.t_test(given, cov_p=covariance)
    for name in ("effect", "sd", "tvalue"):
        np.testing.assert_allclose(
            np.ravel(getattr(found, name)), np.ravel(getattr(expected, name)), rtol=1e-5
        )
    freedom = found.summary_frame()["df"].to_numpy()
    assert (freedom > 15).all() and (freedom < (40 if groups else 120)).all()
    np.testing.assert_allclose(found.pvalue, 2 * stats.t.sf(np.abs(found.tvalue), freedom))
    half = stats.t.isf(0.05, freedom) * found.sd
    np.testing.assert_allclose(found.conf_int(0.1).T, [found.effect - half, found.effect + half])
    joint = line(groups=groups).wald_test(given)
    expected = ols.wald_test(given, cov_p=covariance, use_f=bool(groups), scalar=True)
    assert expected.pvalue <= 1.001 * joint.pvalue  # which allows for the errors' own noise
    assert joint.statistic == pytest.approx(expected.statistic, rel=0.2)
    assert joint.critical_value(joint.pvalue) == pytest.approx(joint.statistic)


def test_levels_are_tested_each_or_against_each_other():
    fit = line((0.25, 0.75))
    np.testing.assert_allclose(fit.t_test("x = 0").pvalue, fit.pvalues.xs("x", level="term"))
    across = fit.t_test("x[q=.75] = x[q=0.250]")
    on_normal_scale = stats.norm.isf(across.pvalue / 2)
    assert on_normal_scale == pytest.approx(fit.test_equal(term="x").statistic, rel=1e-6)
    assert fit.t_test([0, 0, -1, 0, 0, 0, 1, 0]).pvalue == across.pvalue
    assert "x[q=0.75] - x[q=0.25] = 0" in across.summary().as_text()


def test_a_frame_is_read_by_its_labels_and_a_repeat_counts_once():
    assert (
        line().t_test(pd.DataFrame({"z": [1], "x": [-2]})).pvalue == line().t_test("z=2*x").pvalue
    )
    labelled = pd.Series({"z": 1, "x": -2, "g[T.b]": 0, "Intercept": 0})
    for given in (labelled, (labelled.to_frame().T, [0])):
        assert line().t_test(given).pvalue == line().t_test("z = 2 * x").pvalue
    assert line().wald_test("x = 0, 2 * x = 0").pvalue == pytest.approx(line().pvalues["x"])


@pytest.mark.parametrize("kind", DESIGNS)
def test_an_asymmetric_interval_keeps_its_verdict(kind):
    fit = build(kind, "y ~ x", sample(400).assign(y=lambda d: np.exp(d.y) + d.t / 3)).fit(q=0.5)
    lower, upper = fit.conf_int().iloc[0]
    assert fit.t_test("effect = 0").pvalue == pytest.approx(fit.pvalues.item())
    steps = np.array([-0.03, 0.03]) * (upper - lower)  # a quantile's limit moves in small steps
    inside, outside = (fit.wald_test(f"effect = {upper + step}") for step in steps)
    assert outside.pvalue < 0.05 < inside.pvalue
    np.testing.assert_allclose(fit.t_test("-2 * effect").conf_int(), [[-2 * upper, -2 * lower]])


@pytest.mark.parametrize(
    "given, message",
    [
        ("xx = 0", "Did you mean 'x'"),
        ("x * z = 0", "must be linear"),
        ([1, 0], "4 columns"),
        ([0, 0, 0, 0], "at least one term|cannot be read"),
        (None, "cannot be read"),
        ("", "must be linear"),
        ("x = 0, x = 1", "contradict"),
    ],
)
def test_a_bad_constraint_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        line().wald_test(given)


@pytest.mark.filterwarnings("ignore::npqr.SmallSampleWarning")
def test_more_constraints_than_clusters_are_refused():
    with pytest.raises(ValueError, match="outnumber the clusters"):
        line(groups="t").wald_test("x = 0, z = 0")


def test_marginal_effects_by_category_are_each_category_s_own():
    """The curve is x**2, and the categories lie about -0.5 and 0.5: slopes of -1 and 1."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 3000)
    data = pd.DataFrame({"x": x, "y": x**2 + rng.normal(0, 0.05, 3000), "side": np.sign(x)})
    data.loc[:10, "y"] = np.nan
    fit, region = npqr.LocalMeanReg.from_formula("y ~ x", data).fit(), {"x": (-1, 1)}
    effects = fit.get_margeff(region, by="side")
    np.testing.assert_allclose(effects.params, [-1, 1], atol=0.06)
    shares = data.dropna().side.value_counts(normalize=True).sort_index().to_numpy()
    whole = fit.get_margeff(region).params.item()
    assert effects.t_test(shares).effect.item() == pytest.approx(whole, abs=0.005)
    assert effects.wald_test(" = ".join(effects.params.index)).pvalue < 1e-6
    assert fit.get_margeff(by=pd.qcut(data.x, 2)).test_zero(term="x").pvalue < 0.01
    for by, message in [
        ("sid", "not a column"),
        ("x", "too many"),
        (data.side.where(x > 0), "missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.get_margeff(by=by)
