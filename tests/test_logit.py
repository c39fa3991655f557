"""Logits of several outcomes against statsmodels, and against their own equations."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from npqr.smoothing.logit import fit_logits


@pytest.fixture(scope="module", params=[500, 25_000], ids=["one block", "three blocks"])
def sample(request):
    rng, n = np.random.default_rng(0), request.param
    basis = np.c_[np.ones(n), rng.standard_normal((n, 3))]
    latent = basis @ [0, 1, -0.5, 0] + rng.logistic(size=n)
    return basis, latent[:, None] < [-2, 0, 3], rng.uniform(0.5, 1.5, n)


def test_coefficients_and_their_information_match_statsmodels(sample):
    basis, events, w = sample
    fit = fit_logits(basis, events, w, 0.0, 1e-12)
    for k, event in enumerate(events.T):
        theirs = sm.GLM(1.0 * event, basis, sm.families.Binomial(), freq_weights=w).fit(tol=1e-12)
        assert_allclose(fit.coefficients[:, k], theirs.params, atol=1e-8)
        assert_allclose(fit.inverses[k], theirs.cov_params(), atol=1e-6)


@pytest.mark.parametrize("rare", [False, True], ids=["common", "one event, in the second row"])
def test_with_a_ridge_the_scores_balance_the_penalty(sample, rare):
    basis, events, w = sample
    if rare:
        events = np.c_[events, np.arange(len(w)) == 1]
    beta = fit_logits(basis, events, w, 0.16, 1e-12).coefficients
    scores = (basis.T * w) @ (events - expit(basis @ beta))
    assert_allclose(scores, 0.16 * beta * [[0], [1], [1], [1]], atol=1e-7)
