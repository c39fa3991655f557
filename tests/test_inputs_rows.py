"""Gaps, infinities, odd indexes and new rows."""

import copy

import numpy as np
import pandas as pd
import pytest
from every_model import (
    ADAPTIVE,
    BANDED,
    EFFECT,
    FULL,
    LINEAR,
    LOCAL,
    MODELS,
    SMOOTH,
    assert_same_fit,
    build,
    corridor,
    fit,
    on,
    plain,
    sample,
    statistic,
    text,
    warned,
)

EXTRAS = {"controls": "z", "weights": "w", "groups": "c"}


def gappy():
    data = sample().astype({"c": float, "t": float, "k": float})
    for row, name in enumerate("yxzwckt"):
        data.loc[row, name] = np.nan
    return data


@on(MODELS)
def test_gaps_are_dropped_jointly_and_only_in_the_columns_used(kind):
    extras = {} if kind == ADAPTIVE else EXTRAS
    dropped = [0, 1] + [2, 3, 4] * bool(extras) + [6] * (kind == EFFECT)
    results = fit(kind, "y ~ x", gappy(), **extras)
    assert_same_fit(results, fit(kind, "y ~ x", sample().drop(dropped), **extras))
    assert list(results.predict().index) == [k for k in range(120) if k not in dropped]
    assert f"Dropped rows: {len(dropped)} " in text(results)


@on(MODELS)
def test_missing_raise(kind):
    with pytest.raises(ValueError, match="'x' is missing in 1 rows; missing='drop'"):
        build(kind, "y ~ x", gappy()[1:], missing="raise")
    assert fit(kind, "y ~ x", gappy()[2:].fillna({"t": 0}), missing="raise").nobs == 118
    with pytest.raises(ValueError, match="missing='none' is not one of 'drop', 'raise'"):
        build(kind, "y ~ x", sample(), missing="none")
    with pytest.raises(ValueError, match="No complete rows.*'x' is missing in 120"):
        build(kind, "y ~ x", sample().assign(x=None))


def test_gaps_in_tests():
    options = {"weights": "w", "groups": "c"}
    expected = statistic("y ~ x + z", sample()[5:], **options)
    assert statistic("y ~ x + z", gappy(), **options) == expected
    with pytest.raises(ValueError, match="'y' is missing in 1 rows"):
        statistic("y ~ x", gappy(), missing="raise")
    with pytest.raises(ValueError, match="gaps in 1 of the fit's rows"):
        fit("LocalQuantReg", "y ~ x", gappy()).test_fit("y ~ x + z")


@on(MODELS)
def test_a_term_that_is_undefined_in_some_rows_is_refused(kind):
    data = sample()
    with pytest.raises(ValueError, match=rf"sqrt\(x - 1\)' is undefined in {sum(data.x < 1)} rows"):
        fit(kind, "y ~ np.sqrt(x - 1)", data)
    expected = fit(kind, "y ~ np.sqrt(x - 1)", data[data.x >= 1])
    assert_same_fit(fit(kind, "y ~ np.sqrt(x.where(x >= 1) - 1)", data), expected)


def test_a_term_that_cannot_take_a_gap_never_sees_one():
    results = fit("LocalMeanReg", "y ~ k.astype(int)", gappy())
    assert_same_fit(results, fit("LocalMeanReg", "y ~ k", gappy()))


@on(MODELS)
def test_infinite_values(kind):
    data = sample()
    data.loc[[3, 4], "x"] = 0.0
    with pytest.raises(ValueError, match=r"'np.log\(x\)' is infinite in 2 rows"):
        build(kind, "y ~ np.log(x)", data)
    with pytest.raises(ValueError, match=r"'np.log\(x\)' is infinite in 2 rows"):
        build(kind, "np.log(x) ~ z", data)
    with pytest.raises(ValueError, match=r"np.log\(x\)' is infinite in 2 rows"):
        build(kind, "y ~ z", data, controls="g:np.log(x)")
    with pytest.raises(ValueError, match="'x' is infinite in 1 of the new rows"):
        plain(kind).predict([1.0, np.inf])


def test_infinite_values_in_tests():
    data = sample()
    data.loc[3, "z"] = 0.0
    with pytest.raises(ValueError, match=r"'np.log\(z\)' is infinite in 1 row\."):
        statistic("y ~ np.log(z)", data)
    with pytest.raises(ValueError, match=r"'np.log\(z\)' is infinite in 1 row\."):
        fit("LocalMeanReg", "y ~ x", data).test_fit("y ~ np.log(z)")


INDEXES = {
    "duplicated": pd.Index(np.arange(120) % 7),
    "shuffled": pd.Index(np.random.default_rng(0).permutation(120), name="id"),
    "multi": pd.MultiIndex.from_product([list("abc"), range(40)], names=["x", None]),
    "gaps": pd.Index([np.nan, 1.5] * 60),
}


@on(MODELS)
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_odd_indexes(kind, index):
    data = gappy().set_axis(index)
    options = {} if kind == ADAPTIVE else {"weights": data.w}
    results = fit(kind, "y ~ x", data, **options)
    expected = fit(kind, "y ~ x", gappy(), **dict.fromkeys(options, "w"))
    assert_same_fit(results, expected)
    kept = index[expected.predict().index]
    pd.testing.assert_index_equal(results.predict().index, kept)
    pd.testing.assert_index_equal(results.predict(data.iloc[:9]).index, index[:9])
    if kind != EFFECT:
        pd.testing.assert_index_equal(results.resid.index, kept)
    if kind in BANDED:
        pd.testing.assert_index_equal(
            results.get_prediction(data.iloc[:9]).summary_frame().index, index[:9]
        )


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_odd_indexes_in_tests(index):
    data = sample().set_axis(index)
    assert statistic("y ~ x + g", data) == statistic("y ~ x + g", sample())
    found, expected = (
        results.test_fit("y ~ x + z", reps=19, rng=0).statistic
        for results in (fit("LocalMeanReg", "y ~ x", data), plain("LocalMeanReg"))
    )
    assert found == expected


@on(MODELS)
def test_row_order(kind):
    found = fit(kind, "y ~ x", sample().sample(frac=1, random_state=0)).predict().sort_index()
    np.testing.assert_allclose(found, plain(kind).predict(), atol=1e-8)


def test_a_series_of_weights_is_aligned_by_label():
    data = sample()
    expected = fit(LINEAR, "y ~ x", data, weights="w")
    assert_same_fit(fit(LINEAR, "y ~ x", data, weights=data.w[::-1]), expected)
    with pytest.raises(ValueError, match="index of weights differs"):
        build(LINEAR, "y ~ x", data, weights=data.w.set_axis(data.index + 1))


def test_subset():
    data = sample().set_axis(INDEXES["multi"])
    mask = data.z > 2
    expected = fit(LINEAR, "y ~ x", data[mask])
    unknown = mask.astype("boolean").where(mask)
    for subset in (mask, list(mask), unknown, data.index[mask], list(data.index[mask])):
        assert_same_fit(fit(LINEAR, "y ~ x", data, subset=subset), expected)
    with pytest.raises(ValueError, match="subset holds 0 and 1"):
        build(LINEAR, "y ~ x", sample(), subset=1 * mask.to_numpy())
    for wrong in ("z > 2", [500], 3):
        with pytest.raises(ValueError, match="subset must be one True or False per row"):
            build(LINEAR, "y ~ x", sample(), subset=wrong)


@on(MODELS)
def test_predict_takes_any_container_and_keeps_gaps(kind):
    results, x = plain(kind), sample().x[:2]
    new = [x[0], np.nan, x[1]]
    expected = [results.predict()[0], np.nan, results.predict()[1]]
    for exog in (
        pd.DataFrame({"x": new, "other": "a"}),
        {"x": new},
        pd.Series(new, name="x"),
        new,
        pd.Series(new),
        np.array(new),
        np.array(new)[:, None],
        [x[0], None, x[1]],
        pd.Series(new, dtype="Float64"),
        [x[0], pd.NA, x[1]],
    ):
        with warned() as messages:
            np.testing.assert_allclose(results.predict(exog), expected)
        assert not messages
    for one in (x[0], {"x": x[0]}, sample().iloc[0]):
        np.testing.assert_allclose(results.predict(one), expected[:1])
    assert results.predict(sample()[:0]).shape == (0,)
    assert results.predict({"x": [None]}).isna().tolist() == [True]
    with pytest.raises(ValueError, match="lack the column 'x'; they have"):
        results.predict({"X": [1.0]})
    with pytest.raises(ValueError, match=r"shape \(3, 2\); it needs the columns \['x'\]"):
        results.predict(np.ones((3, 2)))


@on(FULL)
@pytest.mark.parametrize("where", ["formula", "controls"])
def test_predict_names_an_unseen_category(kind, where):
    formula, controls = ("y ~ x + g", None) if where == "formula" else ("y ~ x", "g")
    results = fit(kind, formula, sample(), 5, controls=controls)
    new = sample()[:4].assign(g=pd.Categorical(["a", "new", None, "b"], ["new", "b", "a"]))
    with warned() as messages:
        found = results.predict(new)
    np.testing.assert_allclose(found, results.predict()[:4] * [1, np.nan, np.nan, 1])
    assert len(messages) == 1 and "g='new'" in messages[0]


@on(FULL)
def test_a_gap_in_a_comparison_is_not_false(kind):
    results = fit(kind, "y ~ x + I(z > 5)", sample(), 5)
    assert results.predict({"x": [5, 5], "z": [np.nan, 1]}).isna().tolist() == [True, False]


@on(BANDED)
def test_controls_made_of_the_formulas_columns_reach_new_rows(kind):
    results = fit(kind, "y ~ x + z", sample(), 7, controls="x:z")
    np.testing.assert_allclose(results.predict(sample()), results.predict())


@on(SMOOTH)
def test_points_far_from_the_data(kind):
    with warned() as messages:
        found = plain(kind).predict([5.0, 100.0, -100.0])
    assert found.isna().tolist() == [False, True, True]
    assert len(messages) == 1 and "2 of 3 points have no data" in messages[0]


@on(BANDED)
def test_a_corridor_states_the_region_that_it_covers(kind):
    with warned() as messages:
        band = corridor(plain(kind), region={"x": (2, 50)}, grid=25)
    low, high = band.region["x"]
    assert low == 2 and 8 <= high <= 12
    assert band.summary_frame().notna().all().all()
    assert f"x from 2 to {high:g}" in text(band) and "left out" in text(band)
    assert sum("left out" in message for message in messages) == 1
    with pytest.raises(ValueError, match="No point of the region has enough data"):
        corridor(plain(kind), region={"x": (40, 50)})


@on(MODELS)
def test_the_users_frame_is_neither_changed_nor_relied_on(kind):
    def doubled(values):
        values *= 2
        return values

    data = gappy().assign(g=lambda d: d.g.astype("category"))
    data[7] = 0  # a name that is not a string
    before, extras = data.copy(), {} if kind == ADAPTIVE else EXTRAS
    results = fit(kind, "y ~ doubled(x)", data, 6, eval_env={"doubled": doubled}, **extras)
    results.predict(data), results.summary()
    if kind in BANDED:
        corridor(results, grid=data[7:12])
    if kind in LOCAL:
        results.test_fit("y ~ x + g", reps=19, rng=0)
    statistic("y ~ x + g", data)
    pd.testing.assert_frame_equal(data, before)

    data = sample()
    results = fit(kind, "y ~ center(x)", data)
    data.loc[:, ["x", "y"]] = 0.0
    assert_same_fit(results, plain(kind), 1e-7)
    restored = copy.deepcopy(results)
    np.testing.assert_allclose(restored.predict([5.0]), plain(kind).predict([5.0]), atol=1e-7)
