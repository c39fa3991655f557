"""The errors of many-levelled controls and absorbed effects, whichever way they are computed."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import npqr
from npqr.core import normal
from npqr.data import effects
from npqr.estimands import evaluation
from npqr.inference import joint, leverage
from npqr.linear import controls


@pytest.fixture(scope="module")
def wards():
    """An unbalanced panel of wards in 24 towns. Wards have shocks, and so has each town's year."""
    rng, n = np.random.default_rng(0), 1800
    ward = np.sort(rng.integers(0, 240, n))
    data = pd.DataFrame({"ward": ward, "town": ward % 24, "year": rng.integers(0, 22, n)})
    data = data.assign(x=rng.random(n), w=rng.uniform(0.3, 3, n), t=rng.integers(0, 2, n))
    data["county"] = data.town // 2
    data["job"] = (data.town + rng.integers(0, 8, n)) % 25
    data["y"] = data.x + rng.normal(size=240)[ward] + rng.normal(0, 0.3, n)
    data["yearly"] = data.x + rng.normal(size=(24, 22))[data.town, data.year] + 0.1 * data.y
    data["serial"] = data.x + np.convolve(rng.normal(size=n + 30), 0.8 ** np.arange(31), "valid")
    return data.assign(period=np.arange(n) // 80)


def local(data, response="y", cov_type=None, **options):
    model = npqr.LocalMeanReg.from_formula(f"{response} ~ x", data, **options)
    return model.fit(bandwidth=2.0, cov_type=cov_type)


def clustered(formula, data, groups, weights=1.0):
    options = {"groups": data[groups].to_numpy()}
    return smf.wls(formula, data, weights=weights).fit(cov_type="cluster", cov_kwds=options)


def correlation(results):
    return results.cov_params() / np.outer(results.bse, results.bse)


def assert_like(ours, theirs, rtol):
    names = ours.bse.index
    assert_allclose(ours.bse, theirs.bse[names], rtol=rtol)
    assert_allclose(correlation(ours), correlation(theirs).loc[names, names], atol=0.1)


@pytest.mark.parametrize("terms", ["C(town)", "C(town) + C(job)"])
@pytest.mark.parametrize("groups", ["ward", ["ward", "year"]])
@pytest.mark.parametrize("weights", [None, "w"])
def test_clustered_errors_are_those_of_least_squares(wards, terms, groups, weights):
    ours = local(wards, controls=terms, groups=groups, weights=weights)
    theirs = clustered(f"y ~ x + {terms}", wards, groups, wards[weights] if weights else 1.0)
    names = ours.bse.index
    # statsmodels does not correct for leverage, nor keep two ways above either one.
    assert 1.0 < np.median(ours.bse / theirs.bse[names]) < 1.15
    assert (ours.bse / theirs.bse[names]).between(0.9, 1.5).all()


def test_errors_are_bell_and_mccaffreys(wards):
    design = smf.ols("y ~ x + C(town)", wards).fit()
    x, bread, scores = design.model.exog, design.normalized_cov_params.to_numpy(), []
    for rows in wards.groupby("ward").indices.values():
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - x[rows] @ bread @ x[rows].T)
        scores.append(x[rows].T @ (vectors / np.sqrt(values)) @ vectors.T @ design.resid[rows])
    right = pd.Series(np.linalg.norm(np.array(scores) @ bread, axis=0), design.params.index)
    ours = local(wards, controls="C(town)", groups="ward").bse
    assert_allclose(ours, right[ours.index], rtol=0.015)


def test_serial_errors_allow_for_the_shocks_that_a_periods_effect_takes_up(wards):
    """A period has 80 rows, and the noise a long-run variance of 25."""
    limits = local(wards, "serial", "HAC", controls="C(period)").conf_int()
    half = np.median(limits[1] - limits[0]) / 2
    assert 1.96 < half / np.sqrt(2 * 25 / 80) < 4


@pytest.mark.parametrize("most_dummies", [20, 30])
@pytest.mark.parametrize("groups", ["town", "county"])
def test_a_level_inside_a_cluster_has_no_limits(wards, monkeypatch, groups, most_dummies):
    """A town's own shock cannot be told from its effect."""
    monkeypatch.setattr(effects, "MOST_DUMMIES", most_dummies)
    results = local(wards, controls="C(town)", groups=groups)
    assert np.isinf(results.conf_int()).all(axis=None) and (results.pvalues == 1).all()


@pytest.mark.parametrize("most_dummies", [20, 30])
def test_a_level_inside_one_way_has_no_limits(wards, monkeypatch, most_dummies):
    monkeypatch.setattr(effects, "MOST_DUMMIES", most_dummies)
    results = local(wards, "yearly", controls="C(town)", groups=["town", "year"])
    assert np.isinf(results.conf_int()).all(axis=None)


@pytest.mark.parametrize("model", [npqr.LocalMeanReg, npqr.AdditiveMeanReg])
@pytest.mark.parametrize("absorb", ["town", "town + job"])
def test_contrasts_and_predictions_of_absorbed_effects(wards, model, absorb):
    ours = model.from_formula("y ~ x", wards, absorb=absorb, groups="ward").fit()
    terms = " + ".join(f"C({name})" for name in absorb.split(" + "))
    theirs = clustered(f"y ~ x + {terms}", wards, "ward")
    contrast = ours.contrast({"town": 5}, {"town": 0}).bse.iloc[0]
    assert contrast == pytest.approx(theirs.bse["C(town)[T.5]"], rel=0.12)
    rows = wards.iloc[[5, 700, 1500]].assign(x=0.5)
    found = ours.get_prediction(rows).summary_frame()
    assert (found.mean_se / theirs.get_prediction(rows).se_mean).between(0.95, 1.3).all()


def test_a_corridor_at_given_levels_has_the_predictions_intervals(wards):
    ours = local(wards, absorb="town + job", groups="ward")
    rows = wards.iloc[[5, 700, 1500]][["x", "town", "job"]]
    band = ours.corridor(grid=rows, rng=0).summary_frame()
    assert_allclose(band.pointwise_lower, ours.get_prediction(rows).conf_int()[:, 0])


def test_an_effect_models_errors_are_those_of_its_two_groups(wards):
    model = npqr.QuantileTreatmentEffect.from_formula(
        "y ~ x", wards, treatment="t", absorb="town", groups="ward"
    )
    ours = model.fit(loss="mean", bandwidth=2.0).contrast({"town": 5}, {"town": 0})
    theirs = clustered("y ~ t * (x + C(town))", wards, "ward")
    assert ours.bse.iloc[0] == pytest.approx(theirs.bse["t:C(town)[T.5]"], rel=0.2)


@pytest.mark.parametrize("groups", [None, "ward"])
def test_levels_go_together_as_with_dummies(wards, monkeypatch, groups):
    def fit():
        model = npqr.LocalExpectileReg.from_formula(
            "y ~ x", wards, controls="C(town)", groups=groups
        )
        return model.fit([0.3, 0.6], bandwidth=2.0).get_margeff()

    as_effects = fit()
    monkeypatch.setattr(effects, "MOST_DUMMIES", 30)
    assert_like(as_effects, fit(), 0.1)


@pytest.mark.parametrize(
    ("module", "name", "size", "rtol"),
    [
        (leverage, "_MOST_EXACT", 240, 0.01),
        (controls, "_EFFECTS_AT_ONCE", 7, 1e-8),
        (joint, "_MOST_AT_ONCE", 7, 1e-8),
        (normal, "_MOST_DIRECT", 7, 1e-4),
        (evaluation, "EXACT_POINTS", 70, 0.02),
    ],
)
def test_nothing_changes_where_the_method_does(wards, monkeypatch, module, name, size, rtol):
    def errors():
        results = local(wards, controls="C(town) + C(job)", groups="ward")
        at_rows = results.get_prediction(wards.iloc[::9]).summary_frame().mean_se
        return np.r_[results.bse, at_rows], correlation(results)

    before = errors()
    monkeypatch.setattr(module, name, size)
    after = errors()
    assert_allclose(after[0], before[0], rtol=rtol)
    assert_allclose(after[1], before[1], atol=rtol)
