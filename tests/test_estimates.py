"""Estimates agree with themselves, and go into other packages' tables."""

import pickle
import shutil
import subprocess

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from test_averages import survey

import npqr

LEVELS = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module", params=[None, "firm"])
def res(request):
    model = npqr.LocalQuantReg.from_formula("y ~ x", survey(), controls="z", groups=request.param)
    return model.fit(LEVELS)


def test_estimate_error_pvalue_and_interval_agree(res):
    found = res.get_margeff()
    frame = found.summary_frame(0.1)
    law = stats.t(frame["df"]) if "df" in frame else stats.norm()
    assert list(found.params.index) == [(q, term) for q in LEVELS for term in "xz"]
    assert np.allclose(found.tvalues, found.params / found.bse)
    assert np.allclose(found.pvalues, 2 * law.sf(abs(found.tvalues)))
    assert np.allclose(found.conf_int(0.1)[1], found.params + law.isf(0.05) * found.bse)
    assert np.allclose(found.conf_int(0.1), frame[["lower", "upper"]])
    assert np.allclose(np.diag(found.cov_params()), found.bse**2)
    assert np.linalg.eigvalsh(found.cov_params()).min() > 0
    assert found[0.5].params.equals(found.params[0.5].rename_axis(None))
    assert np.allclose(res[0.5].get_margeff().bse, found[0.5].bse)
    assert pickle.loads(pickle.dumps(found)).bse.equals(found.bse)


def test_simultaneous_intervals_hold_a_normal_sample_of_that_covariance():
    found = npqr.LocalQuantReg.from_formula("y ~ x + v", survey()).fit(LEVELS).get_margeff()
    draws = np.random.default_rng(0).multivariate_normal(found.params, found.cov_params(), 20_000)
    low, high = found.conf_int(simultaneous=True).to_numpy().T
    assert ((low < draws) & (draws < high)).all(axis=1).mean() == pytest.approx(0.95, abs=0.007)


def test_the_tests_are_t_tests_when_there_is_one_thing_to_test():
    data = survey(400).assign(y=lambda d: np.random.default_rng(3).standard_normal(400))
    found = npqr.LocalQuantReg.from_formula("y ~ x", data).fit([0.3, 0.6]).get_margeff()
    assert found[0.3].test_zero().pvalue == pytest.approx(found.pvalues.iloc[0], abs=2e-4)
    z = np.diff(found.params)[0] / np.sqrt([1, -1] @ found.cov_params().to_numpy() @ [1, -1])
    assert found.test_equal().pvalue == pytest.approx(2 * stats.norm.sf(abs(z)), abs=2e-4)
    with pytest.raises(ValueError, match="compares quantiles"):
        found[0.3].test_equal()
    with pytest.raises(KeyError, match="was not fitted"):
        found[0.5]


def test_test_equal_finds_the_term_that_changes_with_the_level():
    rng = np.random.default_rng(0)
    x, z, e = rng.random(4000), *rng.standard_normal((2, 4000))
    data = pd.DataFrame({"x": x, "z": z, "y": z + (0.5 + x) * e})
    found = npqr.LocalQuantReg.from_formula("y ~ x", data, controls="z").fit(LEVELS).get_margeff()
    assert found.test_equal().pvalue < 0.001 and found.test_equal(term="z").pvalue > 0.01
    assert dict(found.test_equal().location) == {"q": 0.75, "term": "x", "against q": 0.25}


def test_controls_have_what_a_linear_model_has(res):
    one, found = res[0.5], res.get_margeff()[0.5]
    assert one.tvalues["z"] == pytest.approx(found.tvalues["z"])
    assert one.pvalues["z"] == pytest.approx(res.pvalues.loc["z", 0.5])
    assert np.allclose(one.conf_int(0.1).loc["z"], found.conf_int(0.1).loc["z"])
    assert one.cov_params().loc["z", "z"] == pytest.approx(one.bse["z"] ** 2)
    assert res.cov_params().shape == (3, 3)
    with pytest.raises(ValueError, match="no controls"):
        npqr.LocalMeanReg.from_formula("y ~ x", survey()).fit().conf_int()


def test_both_table_packages_take_them_beside_least_squares(res):
    found, linear = res.get_margeff(), npqr.LinearExpectileReg.from_formula("y ~ z", survey())
    columns = [*(found[q] for q in res.q), res[0.5], linear.fit(0.8)]
    columns.append(smf.ols("y ~ x + z", survey()).fit())
    table = summary_col(columns, stars=True, info_dict={"N": lambda c: f"{c.nobs:.0f}"}).tables[0]
    row = list(table.index).index("z")
    assert list(table.iloc[row]) == [f"{c.params['z']:.4f}***" for c in columns]
    assert list(table.iloc[row + 1]) == [f"({c.bse['z']:.4f})" for c in columns]
    assert set(table.loc["N"]) == {"1500"}
    text = maketables.ETable(columns).make(type="tex")
    assert all(f"{c.params['z']:.3f}" in text and f"({c.bse['z']:.3f})" in text for c in columns)
    assert "x, q=0.75" in str(summary_col([found]))
    assert "x, q=0.75" in maketables.ETable([found.table_column]).df.to_string()


def test_maketables_marks_absorbed_effects():
    data = survey()
    fits = [
        npqr.LocalMeanReg.from_formula("y ~ x", data, absorb="firm").fit().get_margeff(),
        npqr.RegressionDiscontinuity.from_formula("y ~ x", data, cutoff=0.5, absorb="firm").fit(),
    ]
    table = maketables.ETable([*(fit.table_column for fit in fits), smf.ols("y ~ x", data).fit()])
    assert list(table.df.droplevel(0).loc["firm"]) == ["x", "x", "-"]


def test_a_contrast_with_itself_is_zero_and_leaves_the_tests_alone():
    data = survey().assign(kind=lambda d: np.where(d["v"] > d["v"].median(), "a", "b"))
    res = npqr.LocalQuantReg.from_formula("y ~ x + kind", data).fit([0.25, 0.5])
    found, without = (res.contrast({"x": x}, {"x": 0.4}) for x in ([0.4, 0.42], [0.42]))
    assert (found.params.iloc[::2] == 0).all() and (found.pvalues.iloc[::2] == 1).all()
    assert found.test_equal().statistic == pytest.approx(without.test_equal().statistic)


@pytest.mark.parametrize("term", ["kind", "C(kind)"])
def test_a_factor_is_named_as_a_whole(term):
    data = survey().assign(kind=np.arange(1500) % 3).eval("y = y + (kind == 2)")
    model = npqr.LocalMeanReg.from_formula("y ~ x", data, controls="C(kind)")
    found = model.fit().get_margeff()
    assert found.test_zero(term=term).location["term"] == "C(kind)[T.2]"
    assert found.test_zero(term="C(kind)[T.1]").pvalue > 0.01


@pytest.fixture(scope="module")
def awkward():
    data = survey().rename(columns={"x": "r&d_%", "z": "=z", "y": "net_pay"})
    model = npqr.LocalMeanReg.from_formula("net_pay ~ Q('r&d_%')", data, controls="Q('=z')")
    return model.fit().get_margeff()


def test_names_stay_text(awkward):
    assert r"r\&d\_\%" in awkward.summary().as_latex()
    assert "\n'=z," in awkward.summary().as_csv()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, tmp_path):
    body = awkward.summary().as_latex() + summary_col([awkward], stars=True).as_latex()
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}" "\n" r"\end{document}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-800:]


def test_a_summary_leads_with_estimates_whose_numbers_agree(res):
    tables = res[0.5].summary().tables
    assert [t.title for t in tables[1:]] == [
        "Estimates at the covariates' quartiles",
        "Controls",
        "Bandwidths",
    ]
    rows = np.array(tables[1].data[1:], float)
    frame = res[0.5].get_prediction({"x": rows[:, 0]}).summary_frame()
    np.testing.assert_allclose(rows[:, [1, 3, 4, 5]], frame, atol=2e-3)
    np.testing.assert_allclose(rows[:, 2], rows[:, 4:].mean(axis=1), atol=0.2 * rows[:, 3].min())


def test_the_plot_draws_the_estimates_against_the_level(res):
    found = res.get_margeff()
    panel = found.plot(term="x", ylabel="slope").axes[0]
    drawn = [line for line in panel.lines if list(line.get_xdata()) == LEVELS]
    assert np.allclose(drawn[0].get_ydata(), found.params[:, "x"])
    assert len(found.plot().axes) == 2
