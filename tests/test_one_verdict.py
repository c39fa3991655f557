"""Summaries, intervals, p-values, tests and corridors say the same of one quantity."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import npqr

Quant = npqr.LocalQuantReg.from_formula
Jump = npqr.RegressionDiscontinuity.from_formula
Whole = npqr.UnconditionalQTE.from_formula


@pytest.fixture(scope="module")
def data():
    """Effects near the edge of significance, in a smooth response and in a count."""
    rng, n = np.random.default_rng(0), 500
    found = pd.DataFrame({"x": rng.uniform(-1, 1, n), "z": rng.normal(size=n)})
    found = found.assign(t=rng.integers(0, 2, n), firm=rng.integers(0, 15, n))
    noise = np.convolve(rng.normal(size=n + 2), [0.8, 0.5, 0.3], "valid")
    found["y"] = found.x + 0.2 * found.t + 0.4 * (found.x > 0) + noise
    return found.assign(visits=rng.poisson(np.exp(2 + 0.1 * found.t + 0.2 * (found.x > 0))))


def estimates(kind, response, data, groups, cov_type):
    formula, levels = f"{response} ~ x", [0.3, 0.7]
    if kind == "jump":
        return Jump(formula, data, cutoff=0, groups=groups).fit(levels, cov_type=cov_type)
    if kind == "unconditional":
        return Whole(formula, data, treatment="t", groups=groups).fit(levels, cov_type=cov_type)
    if kind == "linear":
        model = npqr.LinearExpectileReg.from_formula(f"{response} ~ t + z", data, groups=groups)
        return model.fit(0.7, cov_type=cov_type)
    model = Quant(formula, data, controls="t", groups=groups)
    return model.fit(levels, bandwidth=0.8, cov_type=cov_type).get_margeff()


@pytest.mark.parametrize("kind", ["jump", "unconditional", "linear", "margins"])
@pytest.mark.parametrize(
    ("response", "groups", "cov_type"),
    [("y", None, None), ("visits", "firm", None), ("y", None, "HAC")],
)
def test_every_report_agrees(data, kind, response, groups, cov_type):
    found = estimates(kind, response, data, groups, cov_type)
    text = str(found.summary())
    for key, p in found.pvalues.items():
        assert f"{p:.3f}" in text
        if 1e-8 < p < 0.9:
            assert np.prod(found.conf_int(1.02 * p).loc[key]) > 0
            assert np.prod(found.conf_int(0.98 * p).loc[key]) <= 0
        level, term = (found[key[0]], key[1]) if isinstance(key, tuple) else (found, key)
        assert_allclose(level.conf_int().loc[term], found.conf_int().loc[key], atol=1e-6)
        assert level.test_zero(term=term).pvalue == pytest.approx(p, abs=1e-3)
    band = found.corridor(rng=0).summary_frame()
    assert_allclose(band[["lower", "upper"]], found.conf_int(simultaneous=True), atol=1e-6)
    assert_allclose(band[["pointwise_lower", "pointwise_upper"]], found.conf_int(), atol=0.01)
    if 0.005 < (p := found.test_zero().pvalue) < 0.9:
        assert found.corridor(0.95 * p, rng=0).contains(0)
        assert not found.corridor(1.05 * p, rng=0).contains(0)


def test_a_tiny_alpha(data):
    found = estimates("margins", "y", data, "firm", None)
    for alpha in 1e-20, 1e-300:
        limits = found.conf_int(alpha)
        assert (limits[0] < found.conf_int(1e-6)[0]).all()
        assert (limits[1] > found.conf_int(1e-6)[1]).all()
    with pytest.raises(ValueError, match="alpha=1e-09 is too small"):
        found.corridor(1e-9)


def test_a_prediction_prints_its_values(data):
    results = Quant("y ~ x", data).fit(bandwidth=0.8)
    assert f"{results.predict([0.5]).iloc[0]:.6f}" in repr(results.get_prediction([0.5]))


def test_tables_name_the_level_or_say_what_to_pass(data):
    model = Whole("y ~ x", data, treatment="t")
    headings = summary_col([model.fit(0.2), model.fit([0.4, 0.6])[0.6]]).tables[0].columns
    assert "0.2 quantile" in headings[0] and "0.6 quantile" in headings[1]
    with pytest.raises(ValueError, match="dimensions"):
        summary_col([Quant("y ~ x", data, controls="z").fit([0.3, 0.7], bandwidth=0.8)])
    with pytest.raises(ValueError, match="no controls"):
        summary_col([Quant("y ~ x", data).fit([0.3, 0.7], bandwidth=0.8)])


@pytest.mark.parametrize(
    ("offset", "slope", "poor"), [(-5, 0.2, False), (5, 0.2, False), (0, 4, True)]
)
def test_a_rare_group_can_overlap_well(offset, slope, poor):
    rng = np.random.default_rng(0)
    z, y = rng.normal(size=(2, 8000))
    data = pd.DataFrame({"z": z, "y": y, "t": offset + slope * z > rng.logistic(size=8000)})
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        Whole("y ~ z", data, treatment="t").fit(loss="mean")
    assert any("overlap poorly" in str(note.message) for note in seen) == poor


def test_separation_names_the_base_categories_at_fault(data):
    data = data.assign(k=np.where(data.z > 0, "m", "n"), j=np.where(data.x > 0, "m", "n"))
    data.loc[data.index[data.t == 0][:3], "k"] = "a"
    with pytest.raises(ValueError, match="separated: 'k=a' tells"):
        Whole("y ~ j + k", data, treatment="t").fit()
    data.loc[data.index[data.t == 1][:3], "j"] = "b"
    with pytest.raises(ValueError, match="separated: 'j=b', 'k=a' tell "):
        Whole("y ~ j + k", data, treatment="t").fit()
