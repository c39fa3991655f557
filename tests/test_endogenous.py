"""Instrumental quantile regression, against a search of a grid and against known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.stats import chi2, norm

import npqr
from npqr.linear.inverse import conditional_size


def sample(n=2000, pull=1.0, seed=0):
    """The effect at level q is 1 + 0.2 * norm.ppf(q)."""
    rng = np.random.default_rng(seed)
    x, z, v, e, other = rng.normal(size=(5, n))
    d = 4 * norm.cdf((pull * (z + 0.5 * v) + e + 0.5 * other) / 2)
    return pd.DataFrame({"y": x + d * (1 + 0.2 * e) + e, "d": d, "x": x, "z": z, "v": v})


def model(rows, formula="y ~ d + x", **options):
    return npqr.IVQuantReg.from_formula(
        formula, rows, **{"treatment": "d", "instrument": "z"} | options
    )


def test_the_estimate_is_where_a_linear_programme_leaves_the_instrument_nothing():
    rows = sample(300)
    results = model(rows).fit(q=0.3)
    design = sm.add_constant(rows[["x", "z"]]).to_numpy()

    def on_instrument(a):
        dual = linprog(
            -(rows.y - a * rows.d), A_eq=design.T, b_eq=0.7 * design.sum(axis=0), bounds=(0, 1)
        )
        return -dual.eqlin.marginals[-1]

    a, step = results.params["d"], 0.1 * results.bse["d"]
    assert on_instrument(a - step) > 0 > on_instrument(a + step)


@pytest.mark.parametrize("instrument", ["z", ["z", "v"], "z + v"])
def test_it_finds_the_truth_that_the_plain_fit_misses(instrument, tmp_path):
    rows, levels = sample(5000), [0.2, 0.5, 0.8]
    results = model(rows, instrument=instrument).fit(q=levels)
    effects, errors = results.params[:, "d"], results.bse[:, "d"]
    assert (np.abs(effects - 1 - 0.2 * norm.ppf(levels)) < 3 * errors).all() and errors.max() < 0.08
    assert results.test_exogeneity().pvalue < 0.001 and results.test_constant().pvalue < 0.01
    stage = sm.OLS(rows.d, sm.add_constant(rows[["x", *results.first_stage.params.index]])).fit(
        cov_type="HC2"
    )
    assert_allclose(results.first_stage.bse, stage.bse[2:], rtol=1e-6)
    results.save(tmp_path / "fit")
    assert_allclose(npqr.load(tmp_path / "fit").conf_int(), results.conf_int())
    assert_allclose(results[0.8].confidence_set().iloc[0, 1:], results.conf_int().loc[0.8, "d"])


def test_its_own_instrument_gives_the_plain_fit():
    rows = sample()
    found, wanted = (
        model(rows, instrument="d").fit(0.3),
        npqr.LinearQuantReg.from_formula("y ~ d + x", rows).fit(0.3),
    )
    assert_allclose(found.params, wanted.params, rtol=1e-7)
    assert_allclose(found.bse, wanted.bse, rtol=0.25)


def test_an_idle_instrument_leaves_the_effect_unbounded():
    results = model(sample(pull=0.0)).fit()
    assert np.isinf(results.conf_int().loc[["d", "Intercept"]]).all(axis=None)
    assert "unbounded or in pieces" in " ".join(results.summary().as_text().split())


def test_the_conditional_test_runs_from_all_instruments_to_the_first_stages_own():
    assert_allclose(2 * norm.sf(conditional_size(7.0, 2.0, 0.0, 3)), chi2.sf(7, 3), rtol=1e-6)
    assert_allclose(conditional_size(7.0, 2.0, 1e7, 3), 2**0.5, rtol=0.01)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"instrument": "x"}, "is in the formula"),
        ({"instrument": np.ones(2000)}, "explains nothing"),
        ({"treatment": "v"}, "not in the formula"),
        ({"formula": "y ~ d * x"}, "all endogenous"),
    ],
)
def test_bad_input_is_refused_by_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        model(sample(), **options)


def outer_level(seed):
    """A strong instrument in 400 rows, which says little about the first decile."""
    rng = np.random.default_rng(seed)
    z, u, first, second = rng.standard_normal((4, 400))
    offer = rng.integers(2, size=400)
    data = {"z": z, "offer": offer, "s": offer + u + first, "w": rng.lognormal(0, 0.7, 400)}
    data["y"] = data["s"] + z + u + second
    reading = {"treatment": "s", "instrument": "offer", "weights": "w"}
    return npqr.IVQuantReg.from_formula("y ~ s + z", data, **reading).fit(0.1)


def test_the_end_of_the_search_is_never_shown_as_a_limit_or_an_error():
    tables = [
        outer_level(seed).summary_frame()[["std err", "lower", "upper"]] for seed in range(20)
    ]
    sizes = np.abs(tables)
    assert np.isinf(sizes).any()
    assert sizes[np.isfinite(sizes)].max() < 500
