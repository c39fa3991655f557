"""Logits of several outcomes against statsmodels, and against their own equations."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from npqr.core.columns import Columns
from npqr.core.logit import fit_logits, leverages


@pytest.fixture(
    scope="module", params=[(500, 1), (25_000, 1), (4000, 40)], ids=["one block", "three", "sparse"]
)
def sample(request):
    rng, (n, categories) = np.random.default_rng(0), request.param
    dummies = rng.integers(categories, size=(n, 1)) == np.arange(1, categories)
    terms = np.c_[np.ones(n), dummies, rng.standard_normal((n, 3))]
    latent = terms[:, -3:] @ [1, -0.5, 0] + rng.logistic(size=n)
    return terms, latent[:, None] < [-2, 0, 2.5], rng.uniform(0.5, 1.5, n)


def test_coefficients_information_and_leverage_match_statsmodels(sample):
    terms, events, w = sample
    basis = Columns.of(terms)
    fit, matrix = fit_logits(basis, events, w, 0.0, 1e-12), basis.to_terms
    for k, event in enumerate(events.T):
        theirs = sm.GLM(1.0 * event, terms, sm.families.Binomial(), freq_weights=w).fit(tol=1e-12)
        assert_allclose(matrix @ fit.coefficients[:, k], theirs.params, atol=1e-8)
        assert_allclose(matrix @ fit.inverses[k] @ matrix.T, theirs.cov_params(), atol=1e-6)
        spans = np.einsum("ij,jk,ik->i", terms, theirs.cov_params(), terms)
        wanted = spans * w * theirs.mu * (1 - theirs.mu)
        assert_allclose(
            leverages(basis, w, fit, expit(basis.values @ fit.coefficients))[:, k],
            wanted,
            atol=1e-6,
        )


@pytest.mark.parametrize("rare", [False, True], ids=["common", "one event, in the second row"])
def test_with_a_ridge_the_scores_balance_the_penalty(sample, rare):
    terms, events, w = sample
    if rare:
        events = np.c_[events, np.arange(len(w)) == 1]
    basis = Columns.of(terms)
    beta = basis.to_terms @ fit_logits(basis, events, w, 0.16, 1e-14).coefficients
    scores = (terms.T * w) @ (events - expit(terms @ beta))
    assert_allclose(scores, 0.16 * np.cov(terms.T, bias=True) @ beta, atol=1e-7)
