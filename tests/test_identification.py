"""What the data do not identify is refused by name, or is NaN with a reason."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import npqr

Mean = npqr.LocalMeanReg.from_formula
Effect = npqr.QuantileTreatmentEffect.from_formula
Jump = npqr.RegressionDiscontinuity.from_formula
Whole = npqr.UnconditionalQTE.from_formula


@pytest.fixture(scope="module")
def islands():
    """Two islands, with firms and ports of their own: no row links them."""
    rng, n = np.random.default_rng(0), 800
    data = pd.DataFrame({"x": rng.uniform(-1, 1, n), "z": rng.normal(size=n)})
    data = data.assign(firm=rng.integers(0, 24, n), t=rng.integers(0, 2, n), e=rng.normal(size=n))
    data["island"] = data.firm // 12
    data["port"] = rng.integers(0, 11, n) + 11 * data.island
    data["y"] = data.x + 3 * data.island + 0.3 * data.e
    return data.assign(jumping=data.x + (data.x >= 0) + 0.3 * data.e)


@pytest.mark.parametrize("model", [npqr.LocalMeanReg, npqr.AdditiveMeanReg])
def test_effects_that_no_rows_link(islands, model):
    results = model.from_formula("y ~ x", islands, absorb="firm + port").fit()
    with pytest.raises(ValueError, match="'firm: 20 vs 0' is not identified"):
        results.contrast({"firm": 20}, {"firm": 0})
    across = results.contrast({"firm": 20, "port": 15}, {"firm": 0, "port": 0})
    assert abs(across.params.iloc[0] - 3) < 3 * across.bse.iloc[0] < 0.5
    rows = pd.DataFrame({"x": 0.0, "firm": 20, "port": [0, 15]})
    with pytest.warns(npqr.NpqrWarning, match="1 of 2 points .* not identified"):
        results.predict(rows)
    assert results.get_prediction(rows).summary_frame().mean_se.isna().tolist() == [True, False]


def test_nested_effects(islands):
    results = Mean("y ~ x", islands, absorb="firm + island").fit()
    with pytest.raises(ValueError, match="not identified"):
        results.contrast({"island": 1}, {"island": 0})
    with pytest.raises(ValueError, match="not identified"):
        results.corridor(grid=pd.DataFrame({"x": [0.0, 0.5], "island": 1}))


@pytest.mark.parametrize(
    "options", [{"controls": "C(firm) + C(port)"}, {"controls": "C(firm)", "absorb": "port"}]
)
def test_controls_that_no_rows_link(islands, options):
    with pytest.raises(ValueError, match=r"'C\(firm\)\[T.12\]' is collinear with .*port"):
        Mean("y ~ x", islands, **options)


@pytest.mark.parametrize("options", [{"controls": "above"}, {"absorb": "band"}])
def test_terms_that_span_a_jump_are_refused(islands, options):
    data = islands.assign(above=1 * (islands.x >= 0), band=np.floor(5 * islands.x).astype(int))
    with pytest.raises(ValueError, match=f"'{next(iter(options.values()))}'.*collinear"):
        Jump("jumping ~ x", data, cutoff=0, **options).fit(loss="mean")


def test_a_control_that_nearly_spans_a_jump_is_named(islands):
    data = islands.assign(proxy=(islands.x >= 0) + 0.06 * islands.z)
    with pytest.warns(npqr.NpqrWarning, match="'proxy' can mimic the jump"):
        ours = Jump("jumping ~ x", data, cutoff=0, controls="proxy").fit(loss="mean", bandwidth=0.5)
    near = data[data.x.abs() < 0.5]
    theirs = smf.wls("jumping ~ x * I(x >= 0) + proxy", near, weights=0.5 - near.x.abs())
    right = theirs.fit(cov_type="HC2").bse["I(x >= 0)[T.True]"]
    assert ours.bse.iloc[0] == pytest.approx(right, rel=0.25)


@pytest.mark.parametrize("options", [{}, {"controls": "z"}, {"absorb": "firm"}])
@pytest.mark.parametrize("bandwidth", [0.4, "auto"])
def test_an_outlier_outside_the_window_leaves_a_jump_alone(islands, options, bandwidth):
    spoilt = islands.assign(jumping=islands.jumping + 1e5 * (islands.x == islands.x.max()))
    clean, found = (
        Jump("jumping ~ x", data, cutoff=0, **options).fit(loss="mean", bandwidth=bandwidth)
        for data in (islands, spoilt)
    )
    assert found.params.iloc[0] == pytest.approx(clean.params.iloc[0], abs=0.02)
    assert found.bse.iloc[0] == pytest.approx(clean.bse.iloc[0], rel=0.1)


@pytest.mark.parametrize("loss", ["mean", "expectile", "quantile"])
@pytest.mark.parametrize("options", [{"absorb": "firm"}, {"controls": "z"}])
def test_rounding_error_earns_no_stars(islands, loss, options):
    exact = 0.37 * islands.firm if "absorb" in options else 2 * islands.x + 0.3 * islands.z
    data = islands.assign(y=exact + 1 / 3)
    effect = Effect("y ~ x", data, treatment="t", **options).fit(loss=loss, bandwidth=0.8)
    jump = Jump("y ~ x", data, cutoff=0, **options).fit(loss=loss, bandwidth=0.8)
    for found in effect.average(), effect.get_margeff(), jump:
        assert (found.params == 0).all()
        assert (found.pvalues == 1).all()
        assert found.test_zero().pvalue > 0.99
    assert effect.test_zero(rng=0, reps=99).pvalue == 1


@pytest.fixture(scope="module")
def heaped(islands):
    """Treatment adds one at the 0.2 quantile and two at the 0.8, each on a mass point."""
    high = islands.e > 0
    return islands.assign(y=10 * high + islands.t * (1 + high))


def test_quantiles_on_mass_points_have_no_t(heaped):
    local = npqr.LocalQuantReg.from_formula("y ~ x + C(t)", heaped).fit([0.1, 0.9], bandwidth=3.0)
    effect = Effect("y ~ 1", heaped, treatment="t").fit([0.1, 0.9])
    contrast, average = local.contrast({"t": 1, "x": 0}, {"t": 0, "x": 0}), effect.average()
    for found in contrast, average:
        assert found.params.tolist() == pytest.approx([1, 2])
        assert found.tvalues.isna().all()
        assert "mass points" in found.summary().extra_txt
    np.testing.assert_allclose(contrast.conf_int(), [[1, 1], [2, 2]], atol=1e-6)
    assert contrast.test_zero().pvalue < 0.001
    for test in average.test_zero, average.test_equal:
        with pytest.raises(ValueError, match="mass points"):
            test()


def test_exact_effects_that_differ_are_not_equal(heaped):
    results = Whole("y ~ 1", heaped, treatment="t").fit([0.2, 0.25, 0.8])
    assert results.conf_int().to_numpy().ravel() == pytest.approx([1, 1, 1, 1, 2, 2])
    assert not np.isinf(results.tvalues).any()
    assert results.test_equal().pvalue < 0.001
    assert Whole("y ~ 1", heaped, treatment="t").fit([0.2, 0.25]).test_equal().pvalue > 0.99
