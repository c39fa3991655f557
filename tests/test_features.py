"""Steps, peaks and seasons that the sample plainly shows, against the curves that made them."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from every_model import warned
from scipy import stats

import npqr
from npqr import _constants
from npqr.streaming.newton import Pass

pytestmark = pytest.mark.filterwarnings("ignore::npqr.NpqrWarning")
Quantile, Mean = npqr.LocalQuantReg.from_formula, npqr.LocalMeanReg.from_formula


@pytest.fixture(autouse=True)
def in_one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def step(x):
    return 2.0 * (x > 0.3)


def peak(x):
    return 5 * np.exp(-(((x - 0.6) / 0.03) ** 2))


def around(curve, n, seed, noise=0.4):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return pd.DataFrame({"x": x, "y": curve(x) + noise * rng.standard_normal(n)})


def band_of(results):
    return results.corridor(rng=0, reps=199).summary_frame()


def holds(band, truth):
    return bool(((band.lower <= truth + 1e-9) & (truth - 1e-9 <= band.upper)).all())


@pytest.mark.parametrize(
    ("model", "curve", "n"), [(Quantile, step, 2500), (Mean, step, 2500), (Quantile, peak, 250)]
)
def test_the_corridor_holds_a_plain_feature_without_a_warning(model, curve, n):
    with warned() as messages:
        bands = [band_of(model("y ~ x", around(curve, n, seed)).fit()) for seed in range(8)]
    assert sum(holds(band, curve(band.x)) for band in bands) >= 6
    assert not messages


def test_it_widens_only_near_the_step_and_not_for_outliers(monkeypatch):
    data = around(step, 2500, 0)
    data["y"] += 0.1 * np.random.default_rng(1).standard_cauchy(2500)
    band = band_of(Quantile("y ~ x", data).fit())
    monkeypatch.setattr(_constants, "BREAK_ERROR", 0.0)
    plain = band_of(Quantile("y ~ x", data).fit())
    ratio, away = (band.upper - band.lower) / (plain.upper - plain.lower), (band.x - 0.3).abs()
    assert ratio[away.idxmin()] > 2
    np.testing.assert_allclose(ratio[away > 0.1], 1, atol=0.03)


def test_shocks_that_clusters_share_are_no_breaks():
    data = around(np.sin, 4000, 0).eval("day = floor(200 * x)")
    data["y"] += np.random.default_rng(1).standard_normal(200)[data.day.astype(int)]
    (cell,) = Mean("y ~ day", data, groups="day").fit()._fit.pointwise_cells
    assert not len(cell._breaks.places)


def test_the_corridor_finds_where_a_coarsely_rounded_quantile_steps():
    def covered(seed):
        data = around(lambda x: 8 * x, 6000, seed, noise=0.3).round({"y": 0})
        band = band_of(Quantile("y ~ x", data).fit(q=0.9))
        return holds(band, np.round(8 * band.x + 0.3 * stats.norm.ppf(0.9)))

    assert sum(map(covered, range(6))) >= 5


def test_stray_fractions_among_whole_values_make_no_spikes():
    rng = np.random.default_rng(0)
    x = np.r_[rng.integers(10, size=3000), rng.uniform(0, 9, 30)]
    data = pd.DataFrame({"x": x, "y": np.sin(x) + 0.3 * rng.standard_normal(len(x))})
    band = Mean("y ~ x", data).fit().get_prediction({"x": np.linspace(2, 7, 51)}).summary_frame()
    assert band.mean_se.max() < 4 * band.mean_se.min()


def trial(curve, n, seed, q, wider):
    """No effect at the level q, though the treated have `wider` times the noise."""
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    d = rng.binomial(1, 0.3 + 0.4 * x)
    noise = np.where(d, wider, 1) * (rng.standard_normal(n) - stats.norm.ppf(q))
    data = {"x": x, "d": d, "y": curve(x) + noise}
    return npqr.QuantileTreatmentEffect.from_formula("y ~ x", data, treatment="d").fit(q=q)


def test_no_effect_is_found_at_an_outer_level_where_one_group_is_noisier():
    tests = [trial(np.sin, 800, seed, 0.95, 4).test_zero(rng=0, reps=199) for seed in range(30)]
    assert sum(test.pvalue <= 0.05 for test in tests) <= 3


def test_a_season_that_both_groups_share_leaves_the_effect_constant():
    fits = [trial(lambda x: 4 * np.sin(45 * x), 2000, seed, 0.75, 3) for seed in range(10)]
    assert sum(fit.test_constant(rng=0, reps=199).pvalue <= 0.05 for fit in fits) <= 2


def test_the_corridor_of_a_dask_frame_holds_a_step(monkeypatch):
    monkeypatch.setattr(_constants, "PILOT_ROWS", 2000)
    band = band_of(Mean("y ~ x", dd.from_pandas(around(step, 20_000, 0), 2)).fit())
    assert holds(band, step(band.x))


def test_a_small_dask_frame_gets_what_pandas_gives():
    data = around(np.sin, 400, 0).rename(lambda row: 3 * row + 7).eval("d = x * 1000 % 2 > 1")
    data.loc[10, "y"] = np.nan
    fits = []
    for rows in (dd.from_pandas(data, 3), data):
        given = {"subset": rows.x > 0.1, "weights": 1 + rows.x}
        effect = npqr.QuantileTreatmentEffect.from_formula(
            "y ~ x", rows, treatment="d", treated=False, **given
        )
        fits.append((Quantile("y ~ x", rows, **given).fit(q=0.9), effect.fit()))
    for ours, theirs in zip(*fits, strict=True):
        pd.testing.assert_frame_equal(band_of(ours), band_of(theirs))
        assert str(ours.summary()) == str(theirs.summary())
    pd.testing.assert_series_equal(fits[0][0].resid, fits[1][0].resid)


def test_a_dask_fit_that_does_not_settle_is_refused(monkeypatch):
    monkeypatch.setattr(Pass, "is_settled", False)
    with pytest.raises(ValueError, match="had not settled"):
        Quantile("y ~ x", dd.from_pandas(around(np.sin, 3000, 0), 2)).fit()
