"""Input that could be read in two ways gets the right reading, or a refusal that says why."""

import copy
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import npqr

Line, MeanLine = npqr.LinearQuantReg.from_formula, npqr.LinearExpectileReg.from_formula
Curve, Additive = npqr.LocalQuantReg.from_formula, npqr.AdditiveMeanReg.from_formula
Changes = npqr.ChangesInChanges.from_formula


def workers(n=400):
    """`pay` is missing for those who do not work, and `bonus` at random."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.uniform(0, 4, n), "z": rng.normal(size=n)})
    data = data.assign(works=rng.random(n) < 0.7, arm=np.arange(n) % 2, wave=np.arange(n) // 2 % 2)
    data["y"] = data.x + data.z + 2 * data.arm * data.wave + rng.normal(0, 0.5, n)
    data["pay"] = (5 + data.x + rng.normal(size=n)).where(data.works)
    data["bonus"] = pd.Series(rng.normal(size=n)).where(rng.random(n) < 0.8)
    data["trade"] = pd.Series(rng.choice(["mason", "smith"], n), dtype=object).where(data.works)
    return data


def zero_if_missing(values):
    return np.where(np.isnan(values), 0, values)


def is_high(values):
    return values > 7


@pytest.mark.parametrize(
    "term",
    [
        *("pay.fillna(0)", "np.nan_to_num(pay)", "np.fmax(pay, 0)", "zero_if_missing(pay)"),
        *("np.where(works, pay, 0)", "pay.where(works, 0)", "pay.mask(~works, 0)"),
        *("np.where(pay.isna(), 0, pay > 7)", "np.select([works], [pay], 1)", "pay.isna()"),
        *("I(works & (pay > 7))", "I(~works | (pay > 7))", "pay.replace(np.nan, 0)"),
        *("C(trade.fillna('none'))", "np.log(pay.fillna(1))", "pay.fillna(bonus)"),
        *("np.where(x < 3, z, np.nan)", "pay.add(bonus, fill_value=0)"),
        *("trade.str.contains('mas', na=False)", "pay.to_numpy(na_value=0)"),
    ],
)
def test_a_term_that_handles_its_gaps_has_the_rows_that_patsy_gives_it(term):
    data = workers()
    found, expected = (
        MeanLine(f"y ~ x + {term}", data).fit(),
        smf.ols(f"y ~ x + {term}", data).fit(),
    )
    assert found.nobs == expected.nobs
    np.testing.assert_allclose(found.fittedvalues, expected.fittedvalues, atol=1e-9)
    np.testing.assert_allclose(found.predict(data).dropna(), expected.fittedvalues, atol=1e-9)


@pytest.mark.parametrize(
    "term",
    ["I(pay > 7)", "np.where(pay > 7, 1, 0)", "I(trade == 'smith')", "is_high(pay)"]
    + ["pay.between(6, 8)", "I(bonus.fillna(0) + (pay > 7))"],
)
def test_a_gap_never_passes_for_false(term):
    data = workers()
    found = MeanLine(f"y ~ x + {term}", data).fit()
    np.testing.assert_allclose(
        found.params,
        smf.ols(f"y ~ x + {term}", data[data.works]).fit().params.loc[found.params.index],
    )
    assert found.predict(data).isna().equals(~data.works.rename(None))


@pytest.mark.parametrize("model", [Curve, Additive])
def test_a_filled_term_is_a_curve_or_a_control_like_any_other(model):
    data = workers()
    filled = data.fillna({"pay": 4, "bonus": 0})
    found = model("y ~ pay.fillna(4)", data, controls="bonus.fillna(0)").fit()
    expected = model("y ~ pay", filled, controls="bonus").fit()
    np.testing.assert_allclose(found.predict(data), expected.predict(filled))
    np.testing.assert_allclose(found.get_margeff().params, expected.get_margeff().params)
    assert "nan" not in found.summary().as_text().lower() and found.plot()


@pytest.mark.parametrize("term", ["np.log(z)", "I(z ** 0.5)", "pd.cut(z, [0, 1, 9])"])
def test_an_undefined_term_is_refused_wherever_it_stands(term):
    data, message = workers(), "is undefined in {} rows"
    for formula, options in ((f"y ~ {term}", {}), ("y ~ x", {"controls": term})):
        for model in (Line, Curve):
            with pytest.raises(ValueError, match=message.format(sum(data.z <= 0))):
                model(formula, data, **options)


def test_an_undefined_response_is_refused_in_new_rows_too():
    data = workers()
    with pytest.raises(ValueError, match="undefined"):
        Line("np.log(y) ~ x", data[data.y > 0]).fit().score(data)


def test_gaps_that_empty_a_group_a_period_or_a_side_are_named():
    data = workers()
    for kept, call in [
        (data.arm == 1, lambda d: npqr.UnconditionalQTE.from_formula("y ~ z", d, treatment="arm")),
        (
            data.arm == 1,
            lambda d: npqr.QuantileTreatmentEffect.from_formula("y ~ z", d, treatment="arm"),
        ),
        (
            data.arm == 1,
            lambda d: npqr.Decomposition.from_formula("y ~ z", d, group="arm", reference=0),
        ),
        (data.arm == 1, lambda d: Line("y ~ z + C(arm)", d)),
        (data.arm == 1, lambda d: Line("y ~ z + arm", d)),
        (data.wave == 1, lambda d: Changes("z ~ 1", d, group="arm", period="wave")),
        (data.wave + data.arm > 0, lambda d: Changes("z ~ 1", d, group="arm", period="wave")),
        (data.x < 2, lambda d: npqr.RegressionDiscontinuity.from_formula("z ~ x", d, cutoff=2)),
    ]:
        with pytest.raises(ValueError, match=f"'z' is missing in {sum(~kept)}"):
            call(data.assign(z=data.z.where(kept)))


def change(**columns):
    data = workers().assign(**columns)
    return Changes("y ~ 1", data, group="arm", period="wave").fit(loss="mean").params.item()


def test_periods_and_groups_that_have_an_order_follow_it():
    wave, arm = workers().wave, workers().arm
    days = pd.to_datetime(wave.map({0: "2019-05-01", 1: "2020-01-01"}))
    for columns in [
        {"wave": pd.Categorical(wave.map({0: "pre", 1: "post"}), ["pre", "post"], ordered=True)},
        {"wave": pd.Categorical(2000 + wave, [2001, 2000])},
        {"wave": pd.Categorical(days, sorted(days.unique(), reverse=True))},
        {"arm": pd.Categorical(arm == 1, [True, False])},
        {"arm": 2001 * arm, "wave": 2000 + wave},
    ]:
        assert change(**columns) == pytest.approx(change())


def test_periods_and_groups_that_have_none_are_refused():
    wave, arm = workers().wave, workers().arm
    for columns in [
        {"wave": wave.map({0: "pre", 1: "post"})},
        {"wave": wave.map({0: "pre", 1: "post"}).astype("category")},
        {"arm": arm.map({0: "untreated", 1: "treated"})},
        {"arm": arm.map({0: np.inf, 1: 2001})},
        {"arm": arm.map({0: 9999, 1: 2001}), "wave": 2000 + wave},
    ]:
        with pytest.raises(ValueError, match="do not say which .* Mark it with True"):
            change(**columns)


@pytest.mark.parametrize("typed", ["Schooling", "schooling ", "school", "shcooling"])
def test_a_misspelt_control_or_effect_is_refused(typed):
    data, new = workers().assign(schooling=lambda d: d.z.round()), {"x": [1.0], typed: [1.0]}
    for model, argument in ((Curve, "controls"), (Curve, "absorb"), (Line, "absorb")):
        results = model("y ~ x", data, **{argument: "schooling"}).fit()
        with pytest.raises(ValueError, match=f"lack the column 'schooling', and have '{typed}'"):
            results.predict(new)
        assert results.predict({"x": [1.0], "name": ["Ada"]}).equals(results.predict({"x": [1.0]}))


def test_rows_are_judged_only_with_all_their_columns():
    data = workers()
    results = Curve("y ~ x", data, controls="z").fit([0.25, 0.75])
    for method in (results.score, results.cdf, results[0.25].backtest):
        with pytest.raises(ValueError, match="lack the column 'z'"):
            method(data.drop(columns="z"))


def test_the_forecast_that_is_judged_can_be_extrapolated():
    data = workers()
    results, new = Curve("y ~ x", data[data.x < 2]).fit(0.25), data[data.x >= 2]
    errors = new.y - results.predict(new, extrapolate="linear")
    loss = np.mean(errors * (0.25 - (errors < 0)))
    assert results.score(new, extrapolate="linear") == pytest.approx(loss)
    assert results.backtest(new, extrapolate="linear").hits.equals((errors < 0).rename("hit"))
    with pytest.raises(ValueError, match="extrapolate cannot be used"):
        Line("y ~ x", data).fit().score(new, extrapolate="linear")


def test_a_number_that_is_also_a_term_must_be_told_apart():
    data = workers()
    exog = data[["x"]].join(pd.get_dummies(data.arm, dtype=float))
    results = npqr.LinearQuantReg(data.y, exog).fit()
    for given in ("x = 0", "x = 1", ["x = 2", "0 = 1"]):
        with pytest.raises(ValueError, match="ambiguous"):
            results.t_test(given)
    slope, error = results.params["x"], results.bse["x"]
    for text, value in (("x = 0.0", 0), ("x = 1.5", 1.5), ("x = 10", 10)):
        assert results.t_test(text).tvalue == pytest.approx((slope - value) / error)
    gap = results.params["1"] - results.params["0"]
    assert results.t_test('Q("1") = Q("0")').effect == pytest.approx(gap)


def test_series_that_are_stacked_are_in_time_order_and_shuffled_ones_are_not():
    data = workers().assign(day=np.tile(pd.date_range("2020", periods=50), 8))
    assert Line("y ~ x", data).fit(cov_type="HAC").cov_type == "HAC"
    for rows in (data.sample(frac=1, random_state=0), data.sort_values("x")):
        with pytest.raises(ValueError, match="not in the order of 'day'"):
            Line("y ~ x", rows).fit(cov_type="HAC")


def labelled(values, kind=object):
    return workers().assign(v=pd.Series(np.resize(np.array(values, object), 400), dtype=kind))


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize(
    "values",
    [
        [f"CHF {k}.50" for k in range(20)],
        [f"{k} kg" for k in range(20)],
        [f"{k} May 2016" for k in range(1, 30)],
        ["05/17/16", "05/18/16"],
        ["£5", "£10"],
        [12, 16, 18, "."],
        ["Never", 2, 3, 4, "Always", "Refused", "Unsure", "Skipped"],
    ],
)
def test_figures_in_text_are_refused_unless_called_categories(values, kind):
    with pytest.raises(ValueError, match=r"'v' holds numbers as text.*C\(v\)"):
        Line("y ~ x + v", labelled(values, kind))
    assert len(Line("y ~ x + C(v)", labelled(values, kind)).fit().params) == len(values) + 1


@pytest.mark.parametrize(
    "values",
    [["<18", "18-24", "25-64", "65+"], ["grade 1", "grade 2"], [f"firm{k}" for k in range(30)]],
)
def test_bands_and_names_are_categories(values):
    assert len(Line("y ~ x + v", labelled(values)).fit().params) == len(values) + 1


@pytest.mark.parametrize("kind", [object, "category"])
def test_two_encodings_of_an_accent_are_one_category(kind):
    whole, parts = (unicodedata.normalize(form, "Zoë") for form in ("NFC", "NFD"))
    found = Line("y ~ x + v", labelled([whole, parts, "Ann"], kind)).fit()
    expected = Line("y ~ x + v", labelled([whole, whole, "Ann"], kind)).fit()
    np.testing.assert_allclose(found.params, expected.params)
    assert found.predict({"x": [1, 1], "v": [whole, parts]}).nunique(dropna=False) == 1


@pytest.mark.parametrize("model", [Curve, Additive])
@pytest.mark.parametrize("made", ["x ** 2", "log(1 + x)", "exp(x)"])
def test_a_term_that_is_a_function_of_another_is_refused(model, made):
    with pytest.raises(ValueError, match="is a function of them"):
        model("y ~ x + z + made", workers().eval(f"made = {made}"))
    assert model("y ~ x + made", workers().eval(f"made = {made} + 0.2 * z")).fit().nobs == 400


@pytest.mark.parametrize("model", [Line, Curve])
def test_effects_that_are_not_identified_predict_nan(model):
    data = workers().assign(firm=np.arange(400) % 8, sector=np.arange(400) % 2)
    results = model("y ~ x", data, absorb="firm + sector").fit()
    found = results.predict({"x": [2, 2], "firm": [0, 0], "sector": [0, 1]})
    assert list(found.isna()) == [False, True]
    assert results.predict({"x": [2], "sector": [1]}).isna().all()


@pytest.mark.parametrize("model", [Line, Curve, Additive])
def test_pickles_and_files_name_nobody_who_was_left_out(model, tmp_path):
    names = pd.Categorical([f"kept{k % 4}" if k < 360 else "dropout" for k in range(400)])
    data = (
        workers().assign(name=names, other="private").set_index([pd.Index(names), np.arange(400)])
    )
    results = model(
        "y ~ x", data, subset=data.name != "dropout", controls="name", groups="name"
    ).fit()
    results.save(tmp_path / "fit.npqr")
    held = [results, results.model, results.get_prediction(data[:5])]
    for kept in map(pickle.dumps, [*held, npqr.load(tmp_path / "fit.npqr")]):
        assert b"kept1" in kept and b"dropout" not in kept and b"private" not in kept
    assert copy.deepcopy(results).predict(data[:5]).equals(results.predict(data[:5]))


def test_a_fit_outlives_edits_of_what_its_formula_looks_up():
    rates = pd.Series([1.0, 2.0])
    results = Line("y ~ I(x / arm.map(rates))", workers(), eval_env={"rates": rates}).fit()
    rates *= 3
    np.testing.assert_allclose(results.predict(workers()), results.fittedvalues)
