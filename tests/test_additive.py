"""Additive models, against known components."""

import numpy as np
import pandas as pd
import pytest

import npqr

TRUTH = {"a": lambda x: 0.75 * x, "b": lambda x: 1.5 * np.sin(np.pi * x / 2)}
AT = np.linspace(-1.5, 1.5, 7)


def sample(n=400, seed=0):
    rng = np.random.default_rng(seed)
    a, other, noise = rng.standard_normal((3, n))
    data = pd.DataFrame({"a": a, "b": 0.5 * a + 0.85 * other, "kind": rng.choice(["u", "v"], n)})
    return data.assign(y=TRUTH["a"](data.a) + TRUTH["b"](data.b) + (data.kind == "v") + noise / 4)


def fit(data, formula="y ~ a + b + kind", **options):
    return npqr.AdditiveQuantReg.from_formula(formula, data).fit(**options)


@pytest.mark.parametrize("method", ["oracle", "average", "backfit"])
def test_components_are_recovered_centred_and_add_up(method):
    data = sample()
    results = fit(data, method=method)
    total = results.constant + results.params.item() * (
        (data.kind == "v") - (data.kind == "v").mean()
    )
    for name, truth in TRUTH.items():
        part = results.component(name)
        assert np.abs(part.predict(AT) - truth(AT) + truth(data[name]).mean()).mean() < 0.08
        assert part.predict().mean() == pytest.approx(0, abs=1e-10)
        total = total + part.predict()
    np.testing.assert_allclose(results.predict(data), total, atol=1e-10)
    assert max((results.resid > 1e-10).mean(), (results.resid < -1e-10).mean()) <= 0.5


def test_a_curved_component_does_not_leak_into_a_correlated_straight_one():
    rng, gaps = np.random.default_rng(0), []
    for a, other, noise in rng.standard_normal((8, 3, 800)):
        curved = TRUTH["b"](b := 0.8 * a + 0.6 * other)
        y = TRUTH["a"](a) + curved + noise / 4
        knowing = np.linalg.lstsq(np.c_[a, curved, np.ones(800)], y, rcond=None)[0][0]
        part = npqr.AdditiveMeanReg(y, np.c_[a, b]).fit().component("x1")
        gaps.append(np.polyfit(AT, part.predict(AT), 1)[0] - knowing)
    assert abs(np.mean(gaps)) < 0.012  # one sample's standard error


def test_a_categorical_term_has_the_textbook_standard_error():
    results = fit(sample(1500), bandwidth=[3, 0.5])
    expected = 0.25 * np.sqrt(np.pi / 2) * np.sqrt(4 / 1500)
    assert results.bse["kind[T.v]"] == pytest.approx(expected, rel=0.2)
    assert abs(results.params["kind[T.v]"] - 1) < 3 * expected


def test_adding_a_constant_moves_only_the_constant():
    data = sample(200)
    before, after = fit(data), fit(data.assign(y=data.y + 1000))
    assert after.constant - before.constant == pytest.approx(1000, abs=1e-8)
    for name in TRUTH:
        np.testing.assert_allclose(
            after.component(name).predict(), before.component(name).predict(), atol=1e-8
        )


def test_corridors_hold_the_truth_and_exclude_a_wrong_shape():
    part = fit(sample()).component("b")
    band = part.corridor(rng=0)
    assert band.contains(lambda grid: TRUTH["b"](grid["b"]))
    assert not band.contains(lambda grid: grid["b"])
    assert part.get_prediction([0.0]).summary_frame()["mean_se"].item() < 0.1


def test_many_covariates_are_recovered_but_cannot_be_averaged():
    rng = np.random.default_rng(2)
    x = rng.uniform(-2, 2, (600, 5))
    model = npqr.AdditiveQuantReg(np.sin(2 * x).sum(axis=1) + rng.normal(0, 0.2, 600), x)
    results = model.fit()
    np.testing.assert_allclose(results.component("x5").predict(AT), np.sin(2 * AT), atol=0.2)
    assert len(results.plot().axes) == 5
    with pytest.raises(ValueError, match="limited to 3"):
        model.fit(method="average")
