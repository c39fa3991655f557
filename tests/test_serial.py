"""Serial dependence: the lags, the errors that follow from them, and forecasts that overlap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter

import npqr
from npqr.hypotheses.backtest import Hits
from npqr.hypotheses.overlap import right_hits

pytestmark = pytest.mark.filterwarnings("ignore::npqr.NpqrWarning")


def ahead(seed, n=200, horizon=4, persistence=0.9):
    """Sums of the next shocks, and a persistent predictor that knows nothing of them."""
    rng = np.random.default_rng(seed)
    y = np.convolve(rng.standard_normal(n + horizon - 1), np.ones(horizon), "valid")
    x = lfilter([1], [1, -persistence], rng.standard_normal(n + 100))[100:]
    return pd.DataFrame({"x": x, "y": y / np.sqrt(horizon), "d": rng.integers(2, size=n)})


def lags_of(results):
    cells = [str(cell.data).strip() for row in results.summary().tables[0] for cell in row]
    return int(cells[cells.index("HAC lags:") + 1])


def line(data, formula="y ~ x", q=0.5, **options):
    return npqr.LinearQuantReg.from_formula(formula, data).fit(q, cov_type="HAC", **options)


def test_errors_of_a_mean_are_those_of_sine_windows():
    n, lags = 1000, 5
    y = ahead(0, n, lags + 1)["y"].to_numpy()
    e = (y - y.mean()) / np.sqrt(1 - 1 / n)
    length = 3 * ((((lags + 1) ** 2 - 1) / 6) ** 2 * n) ** 0.2
    observed, lost, blocks = 0.0, -1 / n, 0.0
    for start in np.arange(-length / 2, n - 0.5, length / 2):
        place = (np.arange(n) + 0.5 - start) / length
        taper = np.sin(np.pi * place) * (place > 0) * (place < 1)
        observed += (e @ taper / n) ** 2
        lost += taper.mean() ** 2
        blocks += 1 / 1.4  # independent ones, since they overlap
    lost = max(lost, 1 / blocks)
    model = npqr.LinearExpectileReg.from_formula("y ~ 1", {"y": y})
    found = model.fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    assert found.bse.item() == pytest.approx(np.sqrt(observed / (1 - lost)), rel=1e-3)


@pytest.mark.parametrize("horizon", [2, 6, 20])
def test_the_lags_found_are_those_of_the_overlap(horizon):
    data = ahead(horizon, 5000, horizon)
    found = line(data)
    assert 0.8 * (horizon - 1) <= lags_of(found) <= 1.5 * horizon + 2
    assert found.bse.equals(line(data, cov_kwds={"maxlags": lags_of(found)}).bse)


def test_weak_and_lasting_dependence_is_found():
    shocks, noise = np.random.default_rng(0).standard_normal((2, 8000))
    y = lfilter([1], [1, -0.9], shocks) + 3 * noise
    found = npqr.LinearExpectileReg.from_formula("y ~ 1", {"y": y}).fit(cov_type="HAC")
    assert found.bse.item() == pytest.approx(np.sqrt((1 / 0.1**2 + 9) / 8000), rel=0.2)


def test_no_lags_give_the_errors_of_independent_rows():
    model = npqr.LinearExpectileReg.from_formula("y ~ x", ahead(0, 2000))
    none = model.fit(cov_type="HAC", cov_kwds={"maxlags": 0})
    np.testing.assert_allclose(none.bse, model.fit().bse, rtol=0.005)


def test_a_useless_predictor_is_seldom_significant():
    pvalues = [line(ahead(s, 200, 12, 0.95), q=0.1).pvalues["x"] for s in range(100)]
    assert np.mean(np.less(pvalues, 0.05)) <= 0.1


def test_a_quantiles_window_counts_independent_signs():
    """At high rates, a window of 18 quarters holds only one recession."""
    data = sm.datasets.macrodata.load_pandas().data
    data["growth"] = -100 * np.log(data["realgdp"]).diff(-4)
    found = npqr.LocalQuantReg.from_formula("growth ~ tbilrate", data).fit(cov_type="HAC")
    band = found.corridor(rng=0).summary_frame()
    assert (band["upper"] - band["lower"]).max() < np.ptp(data["growth"].dropna())


MODELS = {
    "LinearQuantReg": ("y ~ x", {}),
    "LocalMeanReg": ("y ~ x", {}),
    "AdditiveMeanReg": ("y ~ x + z", {}),
    "QuantileTreatmentEffect": ("y ~ x", {"treatment": "d"}),
    "UnconditionalQTE": ("y ~ x", {"treatment": "d"}),
    "RegressionDiscontinuity": ("y ~ x", {"cutoff": 0}),
    "ChangesInChanges": ("y ~ 1", {"group": "d", "period": "after"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_given_lags_are_reported_and_saved(name, tmp_path):
    data = ahead(1, 400).assign(z=ahead(2, 400)["x"], after=np.arange(400) // 200)
    formula, options = MODELS[name]
    model = getattr(npqr, name).from_formula(formula, data, **options)
    found = model.fit(cov_type="HAC", cov_kwds={"maxlags": 17})
    found.save(tmp_path / "fit.npqr")
    assert lags_of(found) == lags_of(npqr.load(tmp_path / "fit.npqr")) == 17


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "message"),
    [
        (None, {"maxlags": 3}, "only for cov_type='HAC'"),
        ("HAC", {"lags": 3}, "only 'maxlags'"),
        ("HAC", {"maxlags": -1}, "must be an integer"),
        ("HAC", {"maxlags": 2.5}, "must be an integer"),
        ("HAC", {"maxlags": 100}, "at most 99"),
        ("HAC", 3, "must be a dict"),
    ],
)
def test_wrong_keywords_are_refused(cov_type, cov_kwds, message):
    model = npqr.LocalQuantReg.from_formula("y ~ x", ahead(0))
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(cov_type=cov_type, cov_kwds=cov_kwds)


def test_transitions_are_counted_a_horizon_apart():
    hit = np.random.default_rng(0).random(50) < 0.4
    pairs = [(hit[t - 3], hit[t]) for t in range(3, 50)]
    expected = [pairs.count((a, b)) for a in (False, True) for b in (False, True)]
    assert list(Hits.of(hit, 3).transitions) == expected


@pytest.mark.parametrize("n", [60, 3000])
def test_drawn_hits_have_the_law_of_whole_series(n):
    rng = np.random.default_rng(0)
    walks = rng.standard_t(4, (600, n + 5)).cumsum(axis=1)
    errors = walks[:, 5:] - walks[:, :-5]
    whole = np.array([Hits.of(row, 5).ratios(0.1) for row in errors < np.quantile(errors, 0.1)])
    drawn = right_hits(n, 0.1, 5, 2000, rng).ratios(0.1)
    for theirs, ours in zip(whole.T, drawn, strict=True):
        assert stats.ks_2samp(theirs.round(6), ours.round(6)).pvalue > 0.001


def test_backtests_allow_for_overlap_and_keep_their_power():
    fit = line(ahead(0, 5000), "y ~ 1", 0.1)
    tests = [fit.backtest(ahead(seed), reps=199) for seed in range(1, 41)]
    assert 4 <= tests[0].horizon <= 6
    assert sum(test.pvalue < 0.05 for test in tests) <= 4
    daily = [fit.backtest(ahead(seed), horizon=1, reps=199).pvalue for seed in range(1, 11)]
    assert np.median(daily) < 0.05
    assert fit.backtest(ahead(1, 600).eval("y = y - 0.6"), horizon=4, reps=999).pvalue < 0.01
    assert fit.backtest(ahead(1, 2000, 40), horizon=4, reps=999).pvalue < 0.01


def test_the_default_horizon_follows_the_fit():
    data = ahead(0, 1000, horizon=1)
    assert line(data).backtest(data).horizon == 1
    assert line(data, cov_kwds={"maxlags": 2}).backtest(data, reps=99).horizon == 3
    with pytest.raises(ValueError, match="horizon=0"):
        line(data).backtest(data, horizon=0)
    with pytest.raises(ValueError, match="horizon=9 needs 11 rows"):
        line(data).backtest(data[:10], horizon=9)
