"""Counts, rounded values and zeros, against laws that are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import npqr
from npqr.hypotheses.backtest import hits_of
from npqr.results.tests import outcome

Line, Curve = npqr.LinearQuantReg.from_formula, npqr.LocalQuantReg.from_formula
LEVELS = np.arange(1, 20) / 20
pytestmark = pytest.mark.filterwarnings("error::npqr.NpqrWarning")


def on_a_step(rng, n=600):
    """In both groups, the median is as likely to be 0 as 1."""
    return pd.DataFrame({"t": np.arange(n) % 2, "y": np.floor(1 + rng.normal(size=n))})


def test_a_coefficient_that_jumps_a_step_by_chance_is_not_significant():
    fits = [Line("y ~ t", on_a_step(rng)).fit() for rng in map(np.random.default_rng, range(20))]
    assert sum(abs(fit.params["t"]) > 0.9 for fit in fits) >= 5
    assert sum(fit.pvalues["t"] < 0.05 for fit in fits) <= 1


def test_a_real_step_is_found():
    data = on_a_step(np.random.default_rng(0)).eval("y = y + 3 * t")
    assert Line("y ~ t", data).fit().pvalues["t"] < 0.01


def test_errors_on_a_step_follow_neither_the_rows_order_nor_a_lone_category():
    data = on_a_step(np.random.default_rng(0))
    fit = Line("y ~ t", data).fit()
    assert_allclose(
        Line("y ~ t", data.sample(frac=1, random_state=0)).fit().bse, fit.bse, rtol=0.01
    )
    lone = Line("y ~ t + lone", data.assign(lone=1 * (data.index == 0))).fit()
    assert_allclose(lone.bse[:2], fit.bse, rtol=0.3)


@pytest.mark.parametrize("effect", [0, 2])
def test_a_corridor_with_a_control_holds_a_rounded_median(effect):
    rng = np.random.default_rng(0)
    x, z, noise = rng.random(8000), rng.integers(2, size=8000), rng.normal(size=8000)
    data = {"x": x, "z": z, "y": np.round(6 * x + noise) + effect * z}
    grid = pd.DataFrame({"x": np.linspace(0.1, 0.9, 60), "z": 1})
    band = Curve("y ~ x", data, controls="z").fit().corridor(grid=grid, rng=0, reps=499)
    assert band.contains(np.round(6 * grid.x) + effect)
    assert band.mean_width < 1.7


def test_a_corridor_with_an_idle_control_holds_a_median_of_zero():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 3000))
    data = {"x": x, "z": z, "y": np.maximum(x + noise, 0)}
    band = Curve("y ~ x", data, controls="z").fit().corridor(rng=0, reps=499)
    assert band.contains(lambda grid: np.maximum(grid.x, 0))


@pytest.mark.parametrize("q", [0.1, 0.9])
def test_a_right_forecast_of_counts_has_its_share_of_hits_and_a_wrong_one_has_not(q):
    rng = np.random.default_rng(0)
    means = rng.uniform(3, 6, 4000)
    y, right = rng.poisson(means), poisson.ppf(q, means)
    assert hits_of(y, right, q, rng).sum() == hits_of(y, right + 0.2, q, rng).sum() == 400
    for wrong in (right - 1, right + 1, right + 50):
        assert abs(hits_of(y, wrong, q, rng).sum() - 400) > 60


def test_the_chance_of_zero_is_not_rounded_down():
    rng = np.random.default_rng(0)
    x, at = rng.random(10_000), np.linspace(0.1, 0.9, 41)
    y = (rng.random(10_000) < 0.1 + 0.3 * x) * rng.gamma(2, 70, 10_000)
    found = Curve("y ~ x", {"x": x, "y": y}).fit(q=LEVELS[9:]).cdf({"x": at}, y=0)
    assert abs(np.mean(found - (0.9 - 0.3 * at))) < 0.015


def test_the_ranks_of_counts_are_those_of_their_law():
    rng = np.random.default_rng(0)
    x, at = rng.random(5000), np.linspace(0.1, 0.9, 41)
    fit = Curve("y ~ x", {"x": x, "y": rng.poisson(2 + 3 * x)}).fit(q=LEVELS)
    for count in (2, 3, 4):
        assert abs(np.mean(fit.cdf({"x": at}, y=count) - poisson.cdf(count, 2 + 3 * at))) < 0.015


def test_the_density_of_small_electorates_jumps_only_if_close_races_are_turned():
    rng = np.random.default_rng(0)
    voters, y = rng.integers(20, 200, 8000), rng.normal(size=8000)
    fair = rng.binomial(voters, rng.beta(4, 4, 8000)) / voters - 0.5
    turned = np.where((np.abs(fair) < 0.04) & (rng.random(8000) < 0.3), np.abs(fair), fair)
    models = (npqr.RegressionDiscontinuity(y, x, cutoff=0) for x in (fair, turned))
    kept, rejected = (model.fit(loss="mean").test_density().pvalue for model in models)
    assert kept > 0.05 and rejected < 0.01


@pytest.mark.parametrize(("pvalue", "verdict"), [(0.04, "none"), (0.02, "treated")])
def test_a_verdict_takes_half_the_size_each_way(pvalue, verdict):
    draws = np.linspace(0, 1, 1000)
    tests = [outcome.TestResult(1 - p, "null", "other", "title", draws) for p in (0.9, pvalue)]
    assert outcome.with_verdict(tests, 0).verdict == verdict


@pytest.mark.parametrize("seed", range(3))
def test_neither_a_rare_outcome_nor_a_fuzzy_window_is_a_long_tail(seed):
    rng = np.random.default_rng(seed)
    x, chance, noise = rng.uniform(-1, 1, 2000), rng.random(2000), rng.normal(size=2000)
    took = 1 * (chance < 0.7) * (x >= 0)
    data = pd.DataFrame({"x": x, "took": took, "y": x + took + noise, "rare": 1 * (chance < 0.08)})
    npqr.RegressionDiscontinuity.from_formula("y ~ x", data, cutoff=0, fuzzy="took").fit(
        loss="mean"
    )
    npqr.RegressionDiscontinuity.from_formula("rare ~ x", data[:500], cutoff=0).fit(loss="mean")
