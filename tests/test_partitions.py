"""Fits to a Dask DataFrame, against the same rows in memory and against statsmodels."""

import pickle
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from every_model import text, warned

import npqr
from npqr import _constants
from npqr.core.sample import Sample
from npqr.streaming.jitter import Jitter, knots_of, tally

GRID = pd.DataFrame({"x": np.linspace(0.1, 0.9, 9), "v": np.linspace(0.8, 0.2, 9), "t": 1})


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    monkeypatch.setattr(_constants, "PILOT_ROWS", 2000)
    with dask.config.set(scheduler="sync"):
        yield


@cache
def rows(n=40_000):
    """Sorted by x. The clusters span all partitions, and k is 'c' in the last alone."""
    rng = np.random.default_rng(0)
    x, v = np.sort(rng.random(n)), rng.random(n)
    data = pd.DataFrame(
        {"x": x, "v": v, "z": x + rng.standard_normal(n), "g": rng.integers(60, size=n)}
    )
    data["k"] = np.where(np.arange(n) >= n - 150, "c", rng.choice(["a", "b"], n))
    data["t"], data["w"] = 1 * (rng.random(n) < 0.3 + 0.4 * x), rng.uniform(0.2, 2, n)
    data["y"] = np.sin(4 * x) + (0.3 + 0.3 * x) * rng.standard_normal(n)
    data["shocked"] = data.y + 0.3 * rng.standard_normal(60)[data.g] * (1 + data.z)
    return data.eval("moved = y + t * x")


def parts(data, count=5):
    return dd.from_pandas(data, npartitions=count)


Quantile, Mean = npqr.LocalQuantReg, npqr.LocalMeanReg
CASES = {
    "quantiles": (Quantile, "y ~ x", {}, {"q": [0.1, 0.5]}),
    "expectile": (npqr.LocalExpectileReg, "y ~ np.sqrt(x)", {"weights": "w"}, {"q": 0.8}),
    "surface": (Mean, "y ~ x + v", {}, {}),
    "cells": (Quantile, "y ~ x + C(t)", {"controls": "z + k"}, {}),
    "clusters": (Quantile, "shocked ~ x", {"controls": "z", "groups": "g", "weights": "w"}, {}),
    "rounded": (Quantile, "np.round(30 * y) ~ x", {}, {"q": 0.75}),
    "effect": (
        npqr.QuantileTreatmentEffect,
        "moved ~ x",
        {"treatment": "t", "controls": "z"},
        {"q": [0.25, 0.75]},
    ),
}


@cache
def both(case):
    kind, formula, reading, options = CASES[case]
    return [
        kind.from_formula(formula, d, **reading).fit(**options) for d in (parts(rows()), rows())
    ]


@pytest.mark.parametrize("case", CASES)
def test_curves_and_averages_agree_with_the_fit_in_memory(case):
    streamed, whole = both(case)
    ours, theirs = (fit.get_prediction(GRID).summary_frame() for fit in (streamed, whole))
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.8 * theirs.mean_se).all()
    assert ours.mean_se.mean() == pytest.approx(theirs.mean_se.mean(), rel=0.13)
    ours, theirs = (fit.get_margeff({"x": (0.1, 0.9)}) for fit in (streamed, whole))
    assert ((ours.params - theirs.params).abs() < theirs.bse).all()
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.2)
    assert streamed.nobs == whole.nobs and f"Observations: {whole.nobs}" in text(streamed)


@pytest.mark.parametrize("case", CASES)
def test_results_hold_no_rows_and_survive_a_file(case, tmp_path):
    found = both(case)[0]
    found.save(tmp_path / "fit")
    blob = pickle.dumps(found)
    for again in (npqr.load(tmp_path / "fit"), pickle.loads(blob)):
        assert text(again) == text(found)
        bands = [fit.corridor(grid=GRID, rng=0).summary_frame() for fit in (again, found)]
        pd.testing.assert_frame_equal(*bands)
    assert sum(value.tobytes() in blob for value in rows().y.to_numpy()[::40]) < 10


@pytest.mark.parametrize("groups", [None, "g", "few"])
def test_a_wide_window_gives_least_squares_and_its_sandwich(groups):
    data = rows().eval("few = g % 35").assign(g=np.arange(40_000) // 4)
    data["y"] = data.shocked - np.sin(4 * data.x) + data.x
    model = Mean.from_formula("y ~ x", parts(data), controls="z + k", weights="w", groups=groups)
    found = model.fit(estimator="smooth", bandwidth=50)
    errors = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data[groups]}}
        if groups
        else {"cov_type": "HC0"}
    )
    wanted = smf.wls("y ~ x + z + k", data, weights=data.w).fit(**errors)
    names = ["z", "k[T.b]"]
    assert ((found.params - wanted.params).abs() / wanted.bse)[names].max() < 0.2
    np.testing.assert_allclose(
        found.bse[names], wanted.bse[names], rtol=0.1 if groups == "g" else 0.02
    )


def test_an_average_effect_allows_for_the_spread_of_the_controls():
    data = rows().eval("y = y + 5 * t * z")
    own = {"treatment": "t", "controls": "z"}
    fits = [
        npqr.QuantileTreatmentEffect.from_formula("y ~ x", d, **own) for d in (parts(data), data)
    ]
    ours, theirs = (model.fit(loss="mean").average() for model in fits)
    assert ours.bse.item() == pytest.approx(theirs.bse.item(), rel=0.05)
    assert ours.params.item() == pytest.approx(theirs.params.item(), abs=0.2 * theirs.bse.item())


def test_the_tests_of_a_curve_find_what_is_there():
    effect, curve = both("effect")[0], both("quantiles")[0]
    assert effect.test_zero(rng=0).findings["estimate"].min() > 0
    assert effect.test_constant(rng=0).pvalue < 0.01
    assert effect.test_dominance(rng=0).verdict == "treated"
    assert effect.test_shape("increasing", rng=0).pvalue > 0.05
    assert curve.test_shape("increasing", rng=0).pvalue < 0.01
    assert curve.spread(0.1, 0.5).corridor(rng=0).contains(lambda g: 1.2816 * (0.3 + 0.3 * g.x))
    assert curve[0.5].corridor(derivative="x", rng=0).contains(lambda g: 4 * np.cos(4 * g.x))
    assert effect.treated.nobs == rows().t.sum() and effect.treated.corridor(rng=0).plot()


def test_a_quantile_on_a_mass_point_is_exact():
    found = Quantile.from_formula("np.maximum(y, 0.2) ~ x", parts(rows())).fit()
    assert found.predict({"x": [0.88, 0.92]}).tolist() == pytest.approx([0.2, 0.2], abs=1e-6)
    truth = np.maximum(np.sin(4 * GRID.x), 0.2)
    band = found.corridor(grid=GRID, rng=0).summary_frame()
    assert ((band.lower - 1e-6 <= truth) & (truth <= band.upper + 1e-6)).all()


def test_jittering_keeps_the_order_and_can_be_undone():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(5000) < 0.6, rng.poisson(2, 5000), rng.normal(2, 3, 5000))
    sample = Sample.build(rng.random((300, 1)), y[:300], np.ones(300), np.arange(300))
    jitter = Jitter.of(sample, knots := knots_of(sample.y), tally(knots, y, None))
    untied = jitter.forward(y, rng)
    assert len(np.unique(untied[np.isin(y, knots)])) == np.isin(y, knots).sum() > 2500
    assert (np.diff(y[np.argsort(untied)]) >= 0).all()
    np.testing.assert_allclose(jitter.back(untied), y, atol=1e-9)


def test_transforms_and_categories_are_learnt_from_all_partitions():
    data = rows().copy()
    data.loc[::7, "z"], data.loc[:9000, "y"], data.loc[5::11, "k"] = np.nan, np.nan, None
    frame, controls = parts(data, 8), "standardize(z) + bs(v, df=4) + k"
    ours, theirs = (
        Mean.from_formula("center(y) ~ center(x)", d, controls=controls).fit()
        for d in (frame[(frame.x < 0.5) | (frame.x > 0.7)], data[(data.x < 0.5) | (data.x > 0.7)])
    )
    assert ours.params.index.equals(theirs.params.index) and "k[T.c]" in ours.params
    for fact in ("No. Observations", "Dropped rows"):
        assert dict(ours._facts())[fact] == dict(theirs._facts())[fact]
    new = data.dropna().iloc[[0, 100, -3000]]
    np.testing.assert_allclose(ours._design.encode(new).x, theirs._design.encode(new).x, atol=1e-9)
    np.testing.assert_allclose(ours.predict(new), theirs.predict(new), atol=0.02)
    np.testing.assert_allclose(ours.score(new), theirs.score(new), rtol=0.1)


def test_only_the_columns_in_use_are_read_and_a_broken_partition_is_named():
    asked = set()

    def read(k, columns=None):
        asked.update(columns or rows().columns)
        if k == broken:
            raise OSError("bad magic bytes")
        return rows()[columns or rows().columns][k::6]

    broken, data = None, dd.from_map(read, range(6), meta=rows()[:0])
    found = Mean.from_formula("y ~ x", data, weights="w").fit(progress=True)
    assert asked == {"x", "y", "w"}
    np.testing.assert_allclose(
        data.map_partitions(found.predict).compute().sort_index(), found.predict(rows()), atol=1e-3
    )
    broken = 4
    with pytest.raises(OSError, match="Partition 4 of the data's 6.*bad magic bytes"):
        Mean.from_formula("y ~ x", dd.from_map(read, range(6), meta=rows()[:0]))


def test_a_cluster_gives_the_same_fit_though_a_worker_dies(tmp_path):
    from distributed import Client, LocalCluster

    data, marker = parts(rows()[["x", "y"]]), tmp_path / "died"

    def dying(part):
        import os

        if (
            len(part)
            and part.x.iloc[0] > 0.5
            and (tmp_path / "armed").exists()
            and not marker.exists()
        ):
            marker.touch()
            os._exit(1)
        return part

    wanted = Quantile.from_formula("y ~ x", data).fit().predict(GRID)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(2, **options) as cluster, Client(cluster), dask.config.set(scheduler=None):
        model = Quantile.from_formula(
            "y ~ x", data.map_partitions(dying, meta=rows()[["x", "y"]][:0])
        )
        (tmp_path / "armed").touch()
        found = model.fit(progress=True).predict(GRID)
    assert marker.exists()
    # A solver just compiled here differs in its last bits from the workers' cached copy.
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


def test_a_small_frame_gives_the_fit_in_memory():
    few = rows()[::100]
    found, wanted = (Quantile.from_formula("y ~ x", data).fit() for data in (parts(few), few))
    np.testing.assert_allclose(found.predict(few), wanted.predict(few))


def streamed(formula="y ~ x", **reading):
    return Quantile.from_formula(formula, parts(rows()[::10]), **reading)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: streamed("y ~ x + v + z"), "one or two smoothing"),
        (lambda: streamed("y ~ age"), "'age', which is not a column"),
        (lambda: streamed("np.log(g) ~ x"), "infinite"),
        (lambda: streamed("y.where(y > 0) ~ x", missing="raise"), "missing in"),
        (lambda: streamed("np.log(y) ~ x"), "undefined in"),
        (lambda: streamed("I(y - y.mean()) ~ x"), "depends on the other rows"),
        (lambda: streamed(controls="cr(z, df=3)"), "cannot learn from the partitions"),
        (lambda: streamed(absorb="g"), "absorb.*controls="),
        (lambda: streamed(groups=["g", "k"]), "Two ways"),
        (lambda: streamed(weights=np.ones(4000)), "name of one of its columns"),
        (lambda: streamed(weights="y"), "negative"),
        (lambda: streamed(subset=np.ones(4000, bool)), "filter it"),
        (lambda: streamed().fit(bandwidth=0.1), "estimator='smooth'"),
        (lambda: streamed().fit(cov_type="HAC"), "groups="),
        (lambda: npqr.AdditiveQuantReg.from_formula("y ~ x", parts(rows())), "Dask DataFrame"),
        (lambda: both("quantiles")[0].predict(), r"predict\(data\)"),
        (lambda: both("quantiles")[0].resid, r"predict\(data\)"),
        (lambda: both("quantiles")[0].test_fit("y ~ x"), "test_fit needs the rows"),
        (lambda: both("quantiles")[0].shortfall(), "shortfall needs the rows"),
        (lambda: both("quantiles")[0].get_margeff(by="k"), "needs the rows"),
        (lambda: both("quantiles")[0].plot(points=True), "hold no rows"),
        (lambda: both("quantiles")[0].model.fit(), "hold no rows"),
        (lambda: both("rounded")[0].corridor(method="bootstrap"), "needs the rows"),
        (lambda: streamed(controls="z * k").fit().get_margeff(), "several terms"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_control_with_a_few_rows_gets_a_coefficient_and_an_error():
    data = rows().assign(
        k=np.select([rows().index % 9000 == 1, rows().index % 2 == 0], ["a", "b"], "c")
    )
    with warned() as messages:
        ours, theirs = (
            Quantile.from_formula("y ~ x", d, controls="k").fit() for d in (parts(data), data)
        )
    assert not any("settled" in message for message in messages)
    assert ((ours.params - theirs.params).abs() < 1.5 * theirs.bse).all()
    # The median of five normal rows has 0.536 of their standard deviation, here about 0.45.
    np.testing.assert_allclose(ours.bse, 0.536 * 0.45, rtol=0.3)


def test_clusters_that_lie_along_the_covariate_are_not_followed():
    data = rows().assign(day=np.floor(200 * rows().x))
    data["y"] += 0.3 * np.random.default_rng(0).standard_normal(200)[data.day.astype(int)]
    ours, theirs = (
        Mean.from_formula("y ~ day", d, groups="day").fit() for d in (parts(data), data)
    )
    errors = [fit.get_prediction({"day": 200 * GRID.x}).summary_frame() for fit in (ours, theirs)]
    # A curve that followed the days' shocks would leave them out of its errors.
    assert 0.85 < errors[0].mean_se.mean() / errors[1].mean_se.mean() < 2
    assert ours.corridor(rng=0).contains(lambda grid: np.sin((grid.day + 0.5) / 50))
