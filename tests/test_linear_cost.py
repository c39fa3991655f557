"""Work and memory grow no faster than the job does. Nothing here is timed."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import npqr
from npqr.estimands import evaluation
from npqr.inference.units import Units


def panel(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(n), "t": rng.integers(0, 2, n)})
    return data.assign(person=np.arange(n) // 5, year=np.arange(n) % 5, y=rng.normal(size=n))


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def work(monkeypatch):
    """Counts the entries of the matrices that passes over clusters, and products of sums, form."""
    entries, squares, products = [], Units._squares, Units.products

    def counted_squares(self, source, loading):
        entries.append(self._width * len(loading))
        return squares(self, source, loading)

    def counted_products(self, a, b):
        found = products(self, a, b)
        entries.append(found.size)
        return found

    monkeypatch.setattr(Units, "_squares", counted_squares)
    monkeypatch.setattr(Units, "products", counted_products)
    return entries


@pytest.mark.parametrize(
    ("model", "absorb", "groups"),
    [
        (npqr.LocalMeanReg, "person", "person"),
        (npqr.LocalMeanReg, "person + year", "person"),
        (npqr.AdditiveMeanReg, "person + year", "person"),
        (npqr.AdditiveMeanReg, "person", ["person", "year"]),
    ],
)
def test_predictions_in_a_clustered_panel(monkeypatch, work, model, absorb, groups):
    monkeypatch.setattr(evaluation, "EXACT_POINTS", 100)

    def cost(n):
        results = model.from_formula("y ~ x", panel(n), absorb=absorb, groups=groups)
        results = results.fit(bandwidth=1.0)
        work.clear()
        results.get_prediction().summary_frame()
        return sum(work)

    assert 0 < cost(2000) < 6 * cost(500)


def test_clusters_that_cut_across_the_effects():
    model = npqr.LocalMeanReg.from_formula(
        "y ~ x", panel(10_000), absorb="person + year", groups="year"
    )
    results, rows = model.fit(bandwidth=1.0), panel(10)
    assert peak_bytes(lambda: results.get_prediction(rows).summary_frame()) < 8 * 2000**2


def test_one_level_of_many_effects_needs_no_covariance():
    model = npqr.LocalExpectileReg.from_formula("y ~ x", panel(1500), controls="C(person)")
    effects = model.fit([0.3, 0.4, 0.5, 0.6], bandwidth=1.0).get_margeff()
    whole = 8 * len(effects.params) ** 2
    assert peak_bytes(lambda: effects[0.5].summary_frame()) < whole / 20
    assert peak_bytes(lambda: effects.test_equal(term="x", reps=99)) < whole / 20


def test_equality_of_many_levels_needs_no_covariance_of_the_differences():
    model = npqr.UnconditionalQTE.from_formula("y ~ x", panel(500), treatment="t")
    results, differences = model.fit(np.arange(1, 71) / 71), 70 * 69 // 2
    assert peak_bytes(lambda: results.test_equal(reps=99)) < 8 * differences**2 / 4


@pytest.mark.parametrize(("order", "groups"), [(1, None), (2, "person")])
def test_dominance_keeps_few_numbers_for_a_row(order, groups):
    data = panel(20_000)
    results = npqr.UnconditionalQTE.from_formula("y ~ x", data, treatment="t", groups=groups).fit()
    assert peak_bytes(lambda: results.test_dominance(order=order, reps=99)) < 1400 * len(data)


def test_many_rows_share_their_columns_and_keep_their_errors(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.random(21_000)
    data = {"x": x, "y": x + (0.2 + x) * rng.standard_normal(len(x))}
    model = npqr.LinearQuantReg.from_formula("y ~ x", data)
    shared = model.fit(q=[0.2, 0.7]).cov_params()
    monkeypatch.setattr("npqr.linear.engine._MOST_UNSHARED", np.inf)
    np.testing.assert_allclose(shared, model.fit(q=[0.2, 0.7]).cov_params(), rtol=2e-3)


def test_cells_of_many_rows_give_the_statistic_of_all_their_pairs(monkeypatch):
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 13_000))
    data = {"x": x, "z": z, "y": x + 0.6 * z**2 + rng.standard_normal(len(x))}
    line = npqr.LinearQuantReg.from_formula("y ~ x + z", data).fit()
    by_cell = line.test_fit(reps=99, rng=0)
    monkeypatch.setattr("npqr.hypotheses.fit.statistics.MOST_APART", 20_000)
    by_row = line.test_fit(reps=99, rng=0)
    assert abs(by_cell.statistic - by_row.statistic) < 0.05
    assert abs(by_cell.critical_value(0.1) - by_row.critical_value(0.1)) < 0.05
