"""Adaptive bandwidths, against known curves and the procedure written out with loops."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import npqr
from npqr.adaptive import propagation

Q, N = 0.75, 400
X = (np.arange(N) + 0.5) / N
JUMPS = np.select([X <= 1 / 3, X <= 2 / 3], [0.0, 8.0], -1.0)
NOISE = np.random.default_rng(5).standard_normal(N) - 0.6745


@pytest.fixture(scope="module")
def fitted():
    return npqr.AdaptiveQuantReg(JUMPS + NOISE, X).fit(Q, rng=0, reps=400)


def refit(fitted, y, **options):
    return npqr.AdaptiveQuantReg(y, X).fit(Q, critical_values=fitted.critical_values, **options)


def test_jumps_get_narrow_windows_and_beat_one_bandwidth(fitted):
    near, far = fitted.bandwidths([1 / 3, 0.1])
    assert near < far / 3
    single = npqr.LocalQuantReg(JUMPS + NOISE, X).fit(Q, bandwidth="cv")
    assert (
        np.abs(fitted.fittedvalues - JUMPS).mean()
        < 0.8 * np.abs(single.fittedvalues - JUMPS).mean()
    )


def test_the_units_of_y_do_not_matter(fitted):
    scaled = refit(fitted, 1e-6 * (JUMPS + NOISE) + 3e-6)
    np.testing.assert_allclose(scaled.bandwidths(), fitted.bandwidths())
    np.testing.assert_allclose(scaled.fittedvalues * 1e6 - 3, fitted.fittedvalues, atol=1e-7)


def test_varying_noise_is_not_taken_for_structure(fitted):
    h = refit(fitted, X + np.exp(3 * X) * NOISE).bandwidths()
    assert np.median(h[X > 0.7]) > 0.2


def test_slopes_follow_a_kink(fitted):
    slopes = refit(fitted, 4 * np.abs(X - 0.5) + 0.02 * NOISE).derivative([0.3, 0.7])
    np.testing.assert_allclose(slopes, [-4, 4], atol=0.2)


def test_the_choice_is_the_last_accepted_rung():
    y, ladder, critical = JUMPS + NOISE, [0.03, 0.06, 0.12, 0.24, 0.48], [6.0, 5.0, 4.0, 3.0]
    results = npqr.AdaptiveQuantReg(y, X).fit(
        Q, bandwidths=ladder, critical_values=critical, smooth=False
    )
    chosen = set()
    for row in range(2, N, 13):
        design = np.column_stack([np.ones(N), X - X[row]])
        weights = [np.maximum(1 - ((X - X[row]) / h) ** 2, 0) ** 2 for h in ladder]
        losses = []
        for w in weights:
            dual = linprog(-y, A_eq=design.T, b_eq=[0, 0], bounds=np.c_[(Q - 1) * w, Q * w])
            r = y + design @ dual.eqlin.marginals
            losses.append(r * (Q - (r < 0)) / results._fit.middle.curve.scale[row])
        k = 0
        while k < 4 and all(
            weights[j] @ (losses[k + 1] - losses[j]) <= critical[j] for j in range(k + 1)
        ):
            k += 1
        assert results.bandwidths([X[row]]).item() == pytest.approx(ladder[k])
        chosen.add(k)
    assert len(chosen) > 2


def test_propagation_holds_on_fresh_samples_and_values_move_as_published(fitted):
    curve = fitted._fit.middle.curve
    flat = propagation.FlatModel.on(curve.sample, curve.loss, curve.smoother, curve.ladder, "ald")
    fresh = flat.draw(np.random.default_rng(99), 1000)
    assert 0.02 < propagation.false_stop_risks(fresh, fitted.critical_values, 0.5).max() <= 0.25
    base, looser, higher = (
        propagation.critical_values(fresh, *t) for t in [(0.25, 0.5), (0.5, 0.5), (0.25, 1)]
    )
    assert base[0] > base[len(base) // 2] > base[-1]
    assert looser.sum() < base.sum() < higher.sum()


@pytest.mark.parametrize("noise", propagation.NOISES)
def test_simulated_noise_has_its_quantile_and_density_at_zero(noise):
    draws = propagation.unit_noise(np.random.default_rng(0), noise, 0.3, (1, 400_000))
    assert (draws <= 0).mean() == pytest.approx(0.3, abs=0.003)
    assert (np.abs(draws) < 0.05).mean() / 0.1 == pytest.approx(0.21, rel=0.05)


def test_two_covariates():
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.random((400, 2)), columns=["a", "b"])
    results = npqr.AdaptiveQuantReg(5.0 * (x.a > 0.5) + rng.normal(0, 0.2, 400), x).fit(
        degree=0, rng=0, reps=200
    )
    np.testing.assert_allclose(
        results.predict({"a": [0.3, 0.7], "b": [0.5, 0.5]}), [0, 5], atol=0.2
    )


def test_refusals(fitted):
    model = npqr.AdaptiveQuantReg(JUMPS + NOISE, X)
    with pytest.raises(ValueError, match="LocalQuantReg"):
        fitted.corridor()
    with pytest.raises(ValueError, match="alpha cannot be used"):
        model.fit(Q, alpha=0.5, critical_values=fitted.critical_values)
    with pytest.raises(ValueError, match="must increase"):
        model.fit(bandwidths=[0.2, 0.1])
    with pytest.raises(ValueError, match="non-negative numbers"):
        model.fit(critical_values=[1.0])
