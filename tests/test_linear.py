"""Linear quantile and expectile fits, against R's rq, a linear programme and known laws."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import check_loss, cr2_matrix, quantile_lp
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import npqr

REFERENCE = Path(__file__).parent / "reference"
LEVELS = [0.25, 0.75]


@cache
def rows(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x, z, noise = rng.standard_normal((3, n))
    g = np.arange(n) // 15
    data = {"x": x, "z": z, "g": g, "f": rng.integers(4, size=n), "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(data | {"y": 1 + x + noise + rng.standard_normal(n)[g] + data["f"]})


def fitted(q=LEVELS, formula="y ~ x + z", data=None, **reading):
    data = rows() if data is None else data
    return npqr.LinearQuantReg.from_formula(formula, data, **reading).fit(q)


@pytest.mark.parametrize("case", list(pd.read_csv(REFERENCE / "rq.csv").itertuples()))
def test_the_optimum_is_that_of_rq(case):
    data = pd.read_csv(REFERENCE / "sample.csv")
    data = data.round({"y": 0, "x2": 0}) if case.tied else data
    data = data if case.weighted else data.assign(w=1.0)
    line = fitted(case.q, "y ~ x1 + x2", data, weights="w")
    assert check_loss(line.resid, case.q, data.w) == pytest.approx(case.loss, rel=1e-10)
    if not case.tied:  # with ties the minimiser need not be unique
        np.testing.assert_allclose(line.params, [case.b0, case.b1, case.b2], rtol=0, atol=1e-8)


def test_absorbed_effects_are_dummies():
    data = rows()
    design = np.column_stack([data.x, data.z, pd.get_dummies(data.f)]).astype(float)
    line = fitted(absorb="f", weights="w")
    for q in LEVELS:
        expected = quantile_lp(design, data.y.to_numpy(), q, data.w.to_numpy())
        np.testing.assert_allclose(line[q].params[1:], expected[:2], atol=1e-6)
        np.testing.assert_allclose(line.predict(data)[q], design @ expected, atol=1e-6)


def test_the_covariance_is_the_textbook_one_under_strong_heteroskedasticity():
    """Cov(b_p, b_q) = (min(p, q) - p q) / (f_p f_q) H^-1 J H^-1 / n, with H = E[x x' / s]."""
    rng, n = np.random.default_rng(1), 40_000
    x = rng.exponential(size=n)
    scale = 0.1 + x
    line = fitted(formula="y ~ x", data={"x": x, "y": x + scale * rng.standard_normal(n)})
    design, q = np.column_stack([np.ones(n), x]), np.array(LEVELS)
    bread = np.linalg.inv(design.T / scale @ design)
    density = stats.norm.pdf(stats.norm.ppf(q))
    levels = (np.minimum.outer(q, q) - np.outer(q, q)) / np.outer(density, density)
    expected = np.kron(levels, bread @ design.T @ design @ bread)
    np.testing.assert_allclose(line.bse, np.sqrt(np.diag(expected)), rtol=0.07)
    assert line.cov_params().iloc[1, 3] == pytest.approx(expected[1, 3], rel=0.2)


def test_clusters_of_copies_carry_no_more_than_one_row_each():
    data = rows(3000).assign(row=np.arange(3000))
    copies = fitted(data=data.loc[data.index.repeat(4)], groups="row")
    np.testing.assert_allclose(copies.bse, fitted(data=data).bse, rtol=0.15)
    assert copies.summary_frame()["df"].between(100, 2999).all()


def test_many_effects_do_not_inflate_the_errors():
    rng, n = np.random.default_rng(2), 10_000
    x, noise = rng.standard_normal((2, n))
    line = fitted(0.5, "y ~ x", {"x": x, "y": x + noise, "f": np.arange(n) // 20}, absorb="f")
    assert line.bse["x"] == pytest.approx(np.sqrt(np.pi / 2 / (n - 500)), rel=0.12)


@pytest.mark.parametrize("kind", [npqr.LinearQuantReg, npqr.LinearExpectileReg])
@pytest.mark.parametrize("reading", [{}, {"groups": ["g", "f"]}, {"absorb": "f", "weights": "w"}])
@pytest.mark.filterwarnings("ignore::npqr.SmallSampleWarning")
def test_a_level_is_the_fit_of_it_alone_and_survives_saving(kind, reading, tmp_path):
    model = kind.from_formula("y ~ x + z", rows(), **reading)
    both, alone = model.fit(LEVELS[::-1]), model.fit(0.75)
    pd.testing.assert_frame_equal(both[0.75].summary_frame(), alone.summary_frame())
    both.save(tmp_path / "line")
    loaded = npqr.load(tmp_path / "line")
    assert type(loaded) is type(both) and type(loaded.model) is kind
    pd.testing.assert_frame_equal(loaded.cov_params(), both.cov_params())
    pd.testing.assert_frame_equal(loaded.predict(rows()[:5]), both.predict()[:5])


def test_predictions_have_the_intervals_of_least_squares():
    data, new = rows(), pd.DataFrame({"x": [0, 2, np.nan], "z": [1, -1, 0], "f": [0, 3, 1]})
    ols = smf.ols("y ~ x + z + C(f)", data)
    expected = ols.fit()
    expected._results.cov_params_default = cr2_matrix(expected, data.g)
    line = npqr.LinearExpectileReg.from_formula("y ~ x + z + C(f)", data, groups="g").fit()
    found = line.get_prediction(new).summary_frame()
    wanted = expected.get_prediction(new[:2]).summary_frame()[found.columns]
    np.testing.assert_allclose(found.iloc[:2, :2], wanted.iloc[:, :2])
    critical = (found["mean_ci_upper"] - found["mean"])[:2] / wanted["mean_se"]
    assert critical.between(*stats.t.ppf(0.975, [39, 20])).all()  # there are 40 clusters
    assert found.iloc[2].isna().all()
    absorbed = npqr.LinearExpectileReg.from_formula("y ~ x + z", data, absorb="f").fit()
    wanted = ols.fit(cov_type="HC2").get_prediction(new[:2]).summary_frame()[found.columns]
    np.testing.assert_allclose(absorbed.get_prediction(new[:2]).summary_frame(), wanted, rtol=0.03)


def test_it_tests_itself_and_serves_as_a_null():
    bent = rows().assign(y=lambda d: d.y + d.x**2)
    line = fitted(data=bent)
    assert line.test_fit(reps=99, rng=0).pvalue == 0.01
    assert fitted(formula="y ~ x + I(x**2)", data=bent).test_fit(reps=99, rng=0).pvalue > 0.05
    smooth = npqr.LocalQuantReg.from_formula("y ~ x", bent, controls="z").fit(LEVELS)
    tests = [smooth.test_fit(null, reps=99, rng=0) for null in (line, "y ~ x + z")]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)


def test_tables_name_the_levels():
    line = fitted()
    assert "y, 0.75 quantile" in str(summary_col([line[q] for q in line]))
    assert "x, q=0.25" in str(summary_col([line]))
    assert line[0.25].model.exog_names == ["Intercept", "x", "z"]


def test_the_data_s_other_columns_are_at_hand():
    days = pd.date_range("2020-01-01", periods=600)
    data = rows().assign(y=lambda d: d.y + 2 * d.z, day=days[np.argsort(rows().x)])
    model = npqr.LinearQuantReg.from_formula("y ~ x", data)
    assert model.fit().test_fit(variables="y ~ x + z", reps=99, rng=0).pvalue == 0.01
    with pytest.raises(ValueError, match="not in the order of 'day'"):
        model.fit(cov_type="HAC")
