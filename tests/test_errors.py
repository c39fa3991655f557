"""Standard errors and null distributions, against values that owe nothing to npqr.

At a very wide bandwidth a local fit is a polynomial regression, which statsmodels can fit. The
tolerances leave room for small-sample factors; what each test guards against is far larger.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import fit_local
from numpy.testing import assert_allclose

import npqr

WIDE = 1e3


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.normal(size=n), "e": rng.normal(size=n)})
    return data, rng


@pytest.mark.parametrize("loss", ["mean", "quantile"])
def test_the_controls_errors_allow_for_clusters(loss):
    """Sixteen copies of a row, as one cluster, tell no more than the row: errors 4 times naive."""
    data, _ = draw(600)
    data = data.assign(y=data.x + data.z + data.e, c=data.index)
    once = smf.ols("y ~ x + z", data) if loss == "mean" else smf.quantreg("y ~ x + z", data)
    copies = pd.concat([data] * 16, ignore_index=True)
    model = {"controls": "z", "groups": "c"}
    results = fit_local(loss, "y ~ x", copies, model=model, bandwidth=WIDE)
    assert results.bse["z"] == pytest.approx(once.fit().bse["z"], rel=0.3)


@pytest.mark.parametrize("loss", ["mean", "quantile"])
def test_the_controls_coefficients_follow_the_weights(loss):
    """The slope in z is 3 on heavy rows and 0 on the others; a weight counts as copies."""
    data, rng = draw(1000)
    data["w"] = np.where(rng.random(1000) < 0.3, 12, 1)
    data["y"] = data.x + 3 * data.z * (data.w > 1) + data.e
    copies = data.loc[data.index.repeat(data.w)]
    peer = smf.ols if loss == "mean" else smf.quantreg
    expected, naive = (peer("y ~ x + z", rows).fit().params["z"] for rows in (copies, data))
    model = {"controls": "z", "weights": "w"}
    results = fit_local(loss, "y ~ x", data, model=model, bandwidth=WIDE)
    assert abs(expected - naive) > 1
    assert results.params["z"] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("loss", ["mean", "quantile"])
def test_the_curves_error_includes_the_controls(loss):
    """Eight standard deviations from the mean of z, nearly all the error is its coefficient's."""
    data, _ = draw(2000)
    data = data.assign(y=data.x + data.z + data.e, z=data.z + 8)
    new = pd.DataFrame({"x": [0.3, 0.5, 0.7], "z": [0.0, 16.0, 0.0]})
    peer = (smf.ols if loss == "mean" else smf.quantreg)("y ~ x + I(x**2) + z", data).fit()
    rows = np.column_stack([np.ones(3), new.x, new.x**2, new.z])
    expected = 2 * 1.96 * np.sqrt(np.diag(rows @ peer.cov_params().to_numpy() @ rows.T))
    results = fit_local(loss, "y ~ x", data, model={"controls": "z"}, bandwidth=WIDE)
    assert_allclose(np.diff(results.get_prediction(new).conf_int())[:, 0], expected, rtol=0.3)


@pytest.mark.parametrize("loss", ["mean", "quantile"])
def test_the_weighted_bootstrap_allows_for_the_estimated_null(loss):
    """Its critical value is that of the statistic over fresh samples from the true null.

    With a wide kernel, fitting the null takes out most of the statistic's mean and variance.
    """
    data, rng = draw(200)
    data["w"] = rng.uniform(1, 3, 200)

    def test(reps):
        sample = data.assign(y=data.x + rng.normal(size=200))
        options = {"loss": loss, "weights": "w", "bandwidth": 1.5, "reps": reps, "rng": rng}
        return npqr.lack_of_fit("y ~ x", sample, **options)

    statistics = [test(19).statistic for _ in range(100)]
    critical = np.median([test(499).critical_value(0.1) for _ in range(5)])
    assert critical == pytest.approx(np.quantile(statistics, 0.9), abs=0.25)
