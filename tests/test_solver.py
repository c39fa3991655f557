"""Local quantile fits against scipy's linear programming and R's quantreg."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import KERNELS, check_loss, quantile_lp, window
from numpy.testing import assert_allclose

import npqr
from npqr.core import approach
from npqr.core import exact_fit as linear
from npqr.core.losses import Quantile

REFERENCE = Path(__file__).parent / "reference"
KINDS = ("continuous", "integer", "mass_point")


def problem(rng, kind, n, d):
    """Covariates in the unit cube, and a response with no, many or very many ties."""
    x = rng.integers(7, size=(n, d)) / 6 if kind == "integer" else rng.random((n, d))
    y = np.sin(4 * x.sum(axis=1)) + rng.standard_t(2, n)
    y = {"continuous": y, "integer": np.round(y), "mass_point": np.maximum(y, 0)}[kind]
    return pd.DataFrame(x, columns=list("abcd")[:d]), y


def assert_optimal(x, y, w, points, q, h, degree, kernel, every=1):
    """With our value and slopes held fixed, the programme must still reach its optimum."""
    results = npqr.LocalQuantReg(y, x, weights=w).fit(q, bandwidth=h, degree=degree, kernel=kernel)
    slopes = [results.derivative(points, term=term) for term in x] if degree else []
    found = np.column_stack([results.predict(points), *slopes])
    assert np.isfinite(found).all()
    for point, ours in zip(points.to_numpy()[::every], found[::every], strict=True):
        k, design = window(x.to_numpy(), point, h, kernel, degree)
        k = k if w is None else k * w
        best = check_loss(y - design @ quantile_lp(design, y, q, k), q, k)
        rest, higher = y - design[:, : len(ours)] @ ours, design[:, len(ours) :]
        if higher.size:
            rest = rest - higher @ quantile_lp(higher, rest, q, k)
        assert check_loss(rest, q, k) == pytest.approx(best, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("degree", [0, 1, 2, 3])
@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_fits_reach_the_optimum(d, degree, kind):
    case = d + degree + KINDS.index(kind)
    rng = np.random.default_rng([d, degree, case])
    n, kernel = 60 + 50 * d, list(KERNELS)[case % 4]
    x, y = problem(rng, kind, n, d)
    w = [None, rng.integers(1, 5, n).astype(float), rng.lognormal(size=n)][(d + 2 * case) % 3]
    h = rng.uniform(0.9, 1.1, d) * (0.4 + 0.1 * d) / (2.5 if kernel == "gaussian" else 1)
    points = pd.DataFrame(rng.uniform(0.3, 0.7, (3, d)), columns=x.columns)
    assert_optimal(x, y, w, points, rng.choice([0.05, 0.25, 0.5, 0.9]), h, degree, kernel)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("d", "degree", "q"), [(1, 1, 0.5), (1, 3, 0.03), (2, 2, 0.8)])
def test_warm_starts_in_large_windows_reach_the_optimum(d, degree, q, kind):
    rng = np.random.default_rng([d, degree])
    x, y = problem(rng, kind, 3000, d)
    points = pd.DataFrame(rng.uniform(0.2, 0.8, (90, d)), columns=x.columns)
    assert_optimal(x, y, None, points, q, 0.45, degree, "quartic", every=30)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("d", "degree"), [(1, 0), (1, 1), (1, 2), (2, 1), (2, 2)])
def test_a_fit_does_not_depend_on_the_other_points(d, degree, kind):
    rng = np.random.default_rng([d, degree, 1])
    x, y = problem(rng, kind, 600, d)
    results = npqr.LocalQuantReg(y, x).fit(0.5, bandwidth=0.45, degree=degree)
    points = pd.DataFrame(rng.integers(2, 23, (40, d)) / 24, columns=x.columns)
    alone = [results.predict(points.iloc[[k]]).iloc[0] for k in range(0, 40, 3)]
    assert_allclose(results.predict(points)[::3], alone, atol=1e-8)


@pytest.mark.parametrize(("q", "lowest"), [(0.25, 3), (0.5, 6), (0.75, 9)])
def test_the_lowest_of_tied_minimisers_is_chosen(q, lowest):
    # The window holds the twelve rows at zero, with equal weights.
    x, y = np.repeat([0.0, 5.0], 12), np.tile(np.arange(1.0, 13), 2)
    for seed in range(3):
        order = np.random.default_rng(seed).permutation(24)
        results = npqr.LocalQuantReg(y[order], x[order]).fit(q, bandwidth=1, degree=0)
        assert results.predict([0.0]).iloc[0] == pytest.approx(lowest)


def test_a_gross_outlier_costs_no_digits():
    x, y = problem(np.random.default_rng(3), "continuous", 200, 1)
    points, top = np.linspace(0.1, 0.9, 9), np.argmax(y)
    expected = []
    for point in points:
        k, design = window(x.to_numpy(), point, 0.3)
        expected.append(quantile_lp(design, y, 0.5, k)[0])
    y[top] = 1e12
    results = npqr.LocalQuantReg(y, x).fit(0.5, bandwidth=0.3)
    assert_allclose(results.predict(points), expected, atol=1e-9)


@pytest.mark.parametrize("q", [0.1, 0.5, 0.75])
def test_matches_lprq(q):
    stored = pd.read_csv(REFERENCE / "lprq.csv").query("q == @q")
    model = npqr.LocalQuantReg.from_formula("y ~ x1", pd.read_csv(REFERENCE / "sample.csv"))
    results = model.fit(q, bandwidth=0.08, kernel="gaussian")
    assert len(stored) == 9
    assert_allclose(results.predict(stored), stored["fit"], atol=1e-9)
    assert_allclose(results.derivative(stored), stored["slope"], atol=1e-8)


@pytest.mark.parametrize("q", [0.1, 0.5, 0.75])
def test_matches_weighted_rq_in_two_variables(q):
    stored = pd.read_csv(REFERENCE / "surface.csv").query("q == @q")
    data = pd.read_csv(REFERENCE / "sample.csv")
    model = npqr.LocalQuantReg.from_formula("y ~ x1 + x2", data, weights="w")
    results = model.fit(q, bandwidth={"x2": 1.5, "x1": 0.4}, degree=2)
    assert len(stored) == 6
    assert_allclose(results.predict(stored), stored["fit"], atol=1e-9)
    assert_allclose(results.derivative(stored, term="x1"), stored["slope1"], atol=1e-8)
    assert_allclose(results.derivative(stored, term="x2"), stored["slope2"], atol=1e-8)


UNCOMPILED = """
import json, sys
import numba, npqr
assert numba.config.DISABLE_JIT
x, y, points = json.load(sys.stdin)
print(json.dumps(npqr.LocalQuantReg(y, x).fit(0.3, bandwidth=0.6).predict(points).tolist()))
"""


def test_the_uncompiled_solver_reaches_the_optimum():
    # Plain Python also checks every index, which the compiled loops do not.
    x, y = np.random.default_rng(4).random((2, 90))
    points = [0.1, 0.45, 0.5, 0.9]
    done = subprocess.run(
        [sys.executable, "-c", UNCOMPILED],
        input=json.dumps([x.tolist(), y.tolist(), points]),
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        cwd=Path(npqr.__file__).parent.parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    windows = [window(x, point, 0.6) for point in points]
    expected = [quantile_lp(design, y, 0.3, k)[0] for k, design in windows]
    assert_allclose(json.loads(done.stdout), expected, atol=1e-9)


@pytest.mark.parametrize("newton", [True, False], ids=["Newton", "interior point"])
@pytest.mark.parametrize("spread", [0.0, 3.0])
def test_a_large_wide_fit_meets_the_conditions_for_a_minimum(spread, newton, monkeypatch):
    rng, n, p, q = np.random.default_rng(0), 30_000, 20, 0.8
    design, w = np.c_[np.ones(n), rng.standard_normal((n, p - 1))], rng.uniform(1, 2, n)
    y = design.sum(axis=1) + np.exp(spread * design[:, 1]) * rng.standard_normal(n)
    if not newton:
        monkeypatch.setattr(approach, "rounded_newton", lambda *_: None)
    residuals = y - design @ linear.LinearFit(design, w, Quantile(q)).coefficients(y)
    on = np.abs(residuals) < 1e-10
    pull = design[~on].T @ (w * (q - (residuals < 0)))[~on]
    scores = np.linalg.solve(design[on].T, -pull) / w[on]
    assert ((q - 1 <= scores) & (scores <= q)).all()
