"""Names and terms in formulas, and data from which a model cannot be estimated."""

import numpy as np
import pandas as pd
import patsy
import pytest
from every_model import (
    ADAPTIVE,
    ADDITIVE,
    BANDED,
    EFFECT,
    LINEAR,
    LOCAL,
    MODELS,
    SMOOTH,
    assert_same_fit,
    build,
    fit,
    on,
    plain,
    run,
    sample,
    statistic,
)

import npqr


@on(MODELS)
def test_the_callers_names(kind):
    C, I, Q = 1, np.eye(2), "text"  # noqa: E741, F841
    offset = 4.0  # noqa: F841

    def moved(values, by):
        return values + by

    formula = "y ~ I(moved(Q('x'), offset))" + " + C(w + k > 5)" * (kind != ADAPTIVE)
    options = {"treatment": "t"} if kind == EFFECT else {}
    results = run(kind, getattr(npqr, kind).from_formula(formula, sample(), **options), 5)
    data = sample().assign(high=lambda d: d.w + d.k > 5)
    expected = fit(kind, "y ~ x" + " + high" * (kind != ADAPTIVE), data, 5)
    np.testing.assert_allclose(results.predict(data), expected.predict(), atol=1e-7)


def test_the_callers_names_in_tests():
    C, I, cube = 1, 2, lambda values: values**3  # noqa: E741, F841
    data, null = sample(), "y ~ I(cube(x)) + C(g)"
    found = npqr.lack_of_fit(null, data, reps=19, rng=0).statistic
    assert found == statistic("y ~ I(x**3) + g", data)
    results = plain("LocalQuantReg")
    found = results.test_fit(null, reps=19, rng=0).statistic
    assert found == results.test_fit("y ~ I(x**3) + g", reps=19, rng=0).statistic


@on(MODELS)
def test_columns_named_c_i_and_q(kind):
    data = sample().rename(columns={"y": "Q", "x": "I", "g": "C"})
    assert_same_fit(fit(kind, "Q('Q') ~ I(I + 0)", data), plain(kind))
    if kind != ADAPTIVE:
        assert_same_fit(fit(kind, "Q ~ I + C(C)", data), plain(kind, "y ~ x + g"))


def test_a_variable_of_the_callers_as_a_column():
    data = sample()
    results = fit("LocalMeanReg", "y ~ outside", data, eval_env={"outside": data.x.to_numpy()})
    np.testing.assert_allclose(results.predict({"outside": [5]}), plain("LocalMeanReg").predict(5))
    with pytest.raises(ValueError, match="reaches into the frame 'df'"):
        build("LocalMeanReg", "y ~ df.x", data, eval_env={"df": data})
    with pytest.raises(ValueError, match="uses no column of the data"):
        build("LocalMeanReg", "y ~ np.arange(120)", data)


@on(MODELS)
def test_formulas_that_cannot_be_read(kind):
    data = sample().rename(columns={"z": "income"})
    for formula, message in {
        "y ~ incme": "names 'incme', which is not a column.*Did you mean 'income'",
        "y ~ lg(x)": "names 'lg'",
        "y ~ x +": "cannot be read",
        "y ~ my income": r"cannot be read.*Q\(",
        "x": "needs one response on the left",
        "y + k ~ x": "needs one response on the left",
        "y ~ np.log(g)": r"term 'np.log\(g\)' could not be evaluated",
        "y ~ np.mean(x)": "must give one value per row",
    }.items():
        with pytest.raises(ValueError, match=message):
            build(kind, formula, data)
    with pytest.raises(TypeError, match="formula must be a string"):
        build(kind, data, "y ~ x")


PARAMETRIC = ["x:z", "x*z", "bs(x, df=4)", "x + I(x**2)"]


@on(SMOOTH)
@pytest.mark.parametrize("terms", PARAMETRIC)
def test_parametric_terms_are_refused_in_a_smooth_formula(kind, terms):
    if kind == ADDITIVE and "z" in terms:
        assert "x:z" in build(kind, f"y ~ {terms}", sample()).fit().terms.index
        return
    with pytest.raises(ValueError, match="smoother already covers.*fine in a parametric null"):
        build(kind, f"y ~ {terms}", sample())


@pytest.mark.parametrize("terms", PARAMETRIC)
def test_parametric_terms_are_fine_in_a_null(terms):
    import statsmodels.formula.api as smf

    data, results = sample(), plain("LocalMeanReg")
    null, options = smf.ols(f"y ~ {terms}", data).fit(), {"reps": 19, "rng": 0}
    found = results.test_fit(f"y ~ {terms}", **options).statistic
    assert found == pytest.approx(results.test_fit(null, **options).statistic)
    assert statistic(f"y ~ {terms}", data, loss="mean") == pytest.approx(statistic(null, None))


@pytest.mark.parametrize(
    "terms",
    [
        *PARAMETRIC,
        "g * x",
        "g:C(t) - 1",
        "C(k, Sum) + standardize(x)",
        "cr(x, df=4) - 1",
        "1",
        "C(g, Treatment('b')):z",
        "C(g, levels=['b', 'a'])",
        "I(x > 5) + C(k, Poly)",
    ],
)
def test_linear_terms_are_patsys_own(terms):
    data = sample()
    matrix = patsy.dmatrix(terms, data)
    results = fit(LINEAR, f"y ~ {terms}", data)
    assert list(results.params.index) == matrix.design_info.column_names
    np.testing.assert_allclose(results.params, np.linalg.lstsq(matrix, data.y, rcond=None)[0])
    np.testing.assert_allclose(results.predict(data[:3]), results.predict()[:3])


def test_categories_without_rows_make_no_columns():
    data = sample().assign(g=lambda d: pd.Categorical(d.g, ["none", "b", "a"]))
    assert list(fit(LINEAR, "y ~ g", data).params.index) == ["Intercept", "g[T.a]"]


@on(SMOOTH)
@pytest.mark.parametrize("term", ["I(x - x.mean())", "x.rank()", "x.shift(1)", "I(x / x.max())"])
def test_terms_that_depend_on_other_rows_are_refused(kind, term):
    with pytest.raises(ValueError, match="depends on the other rows.*as a column first"):
        build(kind, f"y ~ {term}", sample())


def test_linear_terms_that_depend_on_other_rows_fit_but_do_not_predict():
    results = fit(LINEAR, "y ~ I(x - x.mean())", sample())
    assert_same_fit(results, plain(LINEAR))
    for call in (lambda: results.predict([1, 2]), lambda: build(LINEAR, "y ~ x.diff()", sample())):
        with pytest.raises(ValueError, match="depends on the other rows"):
            call()


@on(SMOOTH)
def test_formulas_that_are_no_smooth_model(kind):
    for formula, controls, message in [
        ("y ~ x - 1", None, "removes the intercept"),
        ("x ~ x", None, "'x' is on both sides"),
        ("y ~ x", "np.log(x)", "function of the smoothing variable 'x'"),
        ("y ~ x", "y", "both the response and a control"),
        ("y ~ x", "y ~ z", "must be a right-hand side"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(kind, formula, sample(), controls=controls)


@on(MODELS)
def test_degenerate_covariates(kind):
    data = sample().assign(flat=2.5, twin=lambda d: 1 - 0.3 * d.x)
    with pytest.raises(ValueError, match="'flat' is constant"):
        fit(kind, "y ~ x + flat", data)
    with pytest.raises(ValueError, match="'twin' is (constant or )?collinear"):
        fit(kind, "y ~ x + twin", data)
    with pytest.raises(ValueError, match="only [24] complete rows"):
        fit(kind, "y ~ x", data[:4])


@on([*BANDED, LINEAR])
def test_degenerate_controls(kind):
    data = sample().assign(flat=2.5, same="a", twin=lambda d: 1 - 0.3 * d.x)
    for name in ("flat", "same", "twin"):
        with pytest.raises(ValueError, match=f"'{name}' is (constant|collinear)"):
            fit(kind, "y ~ x", data, controls=name)


def test_degenerate_nulls():
    data = sample().assign(flat=2.5, twin=lambda d: 1 - 0.3 * d.x)
    for name in ("flat", "twin"):
        with pytest.raises(ValueError, match=f"'{name}' is constant or collinear"):
            statistic(f"y ~ x + {name}", data)
    with pytest.raises(ValueError, match="only 4 complete rows"):
        statistic("y ~ x", data[:4])


@on([*LOCAL, EFFECT, ADAPTIVE])
def test_too_few_distinct_values_for_the_degree(kind):
    model = build(kind, "y ~ two", sample().assign(two=lambda d: d.c % 2))
    with pytest.raises(ValueError, match="'two' has only 2 distinct values.*too few for degree 2"):
        run(kind, model, degree=2)


@on([*LOCAL, EFFECT])
def test_a_cell_with_too_few_rows_is_named(kind):
    data = sample()
    data.loc[:1, "g"] = "rare"
    with pytest.raises(ValueError, match="only [12] complete rows in .*g=rare"):
        fit(kind, "y ~ x + g", data)
