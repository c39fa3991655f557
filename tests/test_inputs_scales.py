"""Ties, mass points, extreme scales and outliers."""

from functools import cache

import numpy as np
import pytest
from every_model import (
    ADAPTIVE,
    ADDITIVE,
    BANDED,
    EFFECT,
    LEVELLED,
    LINEAR,
    MODELS,
    QUANTILE,
    SMOOTH,
    build,
    corridor,
    fit,
    on,
    run,
    sample,
    statistic,
    text,
    warned,
)

import npqr

POINTS = np.array([2.0, 5.0, 8.0])


@cache
def automatic(kind):
    return fit(kind, "y ~ x", sample(), None)


def bandwidths(results):
    found = results.bandwidth
    return np.ravel(list(found.values()) if isinstance(found, dict) else found)


def widths(results, **options):
    frame = corridor(results, **options).summary_frame()
    return (frame.upper - frame.lower).to_numpy()


@on(SMOOTH)
@pytest.mark.parametrize("name", ["x", "y"])
def test_an_interquartile_range_of_zero(kind, name):
    data = sample()
    data.loc[24:, name] = data[name].median()
    results = fit(kind, "y ~ x", data, None)
    assert (bandwidths(results) > 0.01).all() and np.isfinite(bandwidths(results)).all()
    assert np.isfinite(results.predict([data.x.median()])).all()
    if kind == "AdditiveQuantReg" and name == "y":  # splines come near the atom, and no more
        assert np.abs(results.fittedvalues - data.y.median()).max() < 0.01
    elif kind in BANDED and name == "y" and kind in QUANTILE:  # the median lies on the atom
        assert (widths(results) >= 0).all() and widths(results).min() < 1e-6
    elif kind in BANDED:
        assert (widths(results) > 1e-6).all()


@pytest.mark.parametrize("rule", ["cv", "rule_of_thumb"])
def test_an_interquartile_range_of_zero_under_the_other_rules(rule):
    data = sample()
    data.loc[24:, "x"] = 5.0
    assert 0.1 < fit("LocalQuantReg", "y ~ x", data, rule).bandwidth["x"] < 100


@on(SMOOTH)
def test_an_integer_covariate_and_a_tied_response(kind):
    data = sample().assign(y=lambda d: np.round(d.y + d.k / 3))
    results = fit(kind, "y ~ k", data, None)
    truth = 0 if kind == EFFECT else np.array([2, 5, 8]) / 3 + 0.15
    np.testing.assert_allclose(results.predict([2, 5, 8]), truth, atol=1.2)
    if kind in BANDED:
        frame = corridor(results).summary_frame()
        assert set(frame.k) <= set(data.k)
        assert (frame.upper - frame.lower > 0.1).mean() > 0.8  # whole numbers can be sure


@on(QUANTILE)
def test_a_quantile_on_a_mass_point(kind):
    data = sample().assign(y=lambda d: np.maximum(d.y - 0.6, 0))
    with warned() as messages:
        results = fit(kind, "y ~ x", data)
    limited = kind in (ADAPTIVE, ADDITIVE)
    assert sum("mass point" in message for message in messages) == limited
    assert ("mass point" in text(results)) == limited
    assert results.predict([8.5]).item() == pytest.approx(0, abs=0.05)
    if kind != ADAPTIVE:
        assert (widths(results) >= 0).all() and widths(results).max() > 0.1
    with warned() as messages:
        fit(kind, "y ~ x", sample())
    assert not messages


@on(["LocalQuantReg", EFFECT])
def test_controls_warn_on_a_mass_point(kind):
    data = sample().assign(y=lambda d: np.maximum(d.y + d.z / 4 - 1.5, 0))
    with warned() as messages:
        results = fit(kind, "y ~ x", data, controls="z")
    assert len(messages) == 1 and "mass point" in messages[0] and "controls" in messages[0]
    assert "mass point" in text(results)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, None),
        ({"derivative": "x"}, "slope is that of a smoothed quantile"),
        ({"method": "asymptotic", "reps": None}, "assumes a density"),
        ({"method": "bootstrap"}, "assumes a density"),
    ],
)
def test_which_corridors_warn_on_a_mass_point(options, advice):
    results = fit("LocalQuantReg", "y ~ x", sample().assign(y=lambda d: np.maximum(d.y - 0.6, 0)))
    with warned() as messages:
        corridor(results, **options)
    assert ["mass point" in m and advice in m for m in messages] == [True] * bool(advice)


@on(SMOOTH[:1])
def test_a_count_response_does_not_warn_and_a_censored_one_keeps_a_usable_bandwidth(kind):
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    with warned() as messages:
        fit(kind, "y ~ x", {"x": x, "y": rng.poisson(3 + 5 * x)})
    assert not messages
    y = np.sin(5 * x) + rng.standard_normal(2000)
    whole, censored = (fit(kind, "y ~ x", {"x": x, "y": v}) for v in (y, np.maximum(y, 0)))
    assert 0.4 < censored.bandwidth.item() / whole.bandwidth.item() < 1.2


@on(MODELS)
@pytest.mark.parametrize(
    ("shift", "stretch", "unit"), [(1e14, 1024, 1), (0, 1e-9, 1e-12), (0, 1e13, 1e12)]
)
def test_shifting_and_rescaling_commute_with_the_fit(kind, shift, stretch, unit):
    data, expected = sample(), automatic(kind)
    moved = data.assign(x=shift + stretch * data.x, y=unit * data.y)
    results, points = fit(kind, "y ~ x", moved, None), shift + stretch * POINTS
    np.testing.assert_allclose(results.predict(points) / unit, expected.predict(POINTS), atol=1e-4)
    if kind == LINEAR:
        assert results.bse["x"] * stretch / unit == pytest.approx(expected.bse["x"], rel=1e-4)
        return
    np.testing.assert_allclose(bandwidths(results) / stretch, bandwidths(expected), rtol=1e-4)
    if kind in BANDED:
        found = widths(results, grid=points) / unit
        np.testing.assert_allclose(found, widths(expected, grid=POINTS), rtol=1e-3)


def test_shifting_and_rescaling_commute_with_the_tests():
    data = sample()
    moved = data.assign(x=1e14 + 1024 * data.x, y=1e-12 * data.y)
    assert statistic("y ~ x", moved) == pytest.approx(statistic("y ~ x", data), rel=1e-4)
    found, expected = (
        fit("LocalQuantReg", "y ~ x", frame, h).test_fit("y ~ x", reps=19, rng=0).statistic
        for frame, h in ((moved, 3 * 1024), (data, 3))
    )
    assert found == pytest.approx(expected, rel=1e-3)


@on(QUANTILE)
def test_one_huge_response_hardly_moves_a_quantile(kind):
    data, expected = sample(), automatic(kind)
    data.loc[(data.y - np.sin(data.x / 2)).idxmax(), "y"] = 1e9
    results = fit(kind, "y ~ x", data, None)
    np.testing.assert_allclose(bandwidths(results), bandwidths(expected), rtol=0.2)
    np.testing.assert_allclose(results.predict(POINTS), expected.predict(POINTS), atol=0.15)
    if kind != ADAPTIVE:
        np.testing.assert_allclose(widths(results, grid=5), widths(expected, grid=5), rtol=0.25)


@on(LEVELLED)
def test_a_level_far_in_the_tail(kind):
    with warned() as messages:
        results = run(kind, build(kind, "y ~ x", sample()), q=0.99)
    expected = "0.6 of 60" if kind == EFFECT else "1.2 of 120"
    assert len(messages) == 1 and f"about {expected} rows are expected beyond q=0.99" in messages[0]
    assert messages[0] in text(results)


def test_a_level_far_in_the_tail_in_a_test():
    with warned() as messages:
        statistic("y ~ x", sample(), q=0.01)
    assert len(messages) == 1 and "about 1.2 of 120 rows" in messages[0]


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(npqr.NpqrWarning) as caught:
        build("LocalQuantReg", "y ~ x", sample()).fit(0.99, bandwidth=3)
    assert [w.filename for w in caught] == [__file__]
