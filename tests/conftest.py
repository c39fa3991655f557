"""Shared data, and the estimators written out plainly, with nothing taken from npqr."""

from itertools import product

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

matplotlib.use("Agg")

KERNELS = {
    "quartic": lambda u: 15 / 16 * np.maximum(1 - u**2, 0) ** 2,
    "epanechnikov": lambda u: 3 / 4 * np.maximum(1 - u**2, 0),
    "triweight": lambda u: 35 / 32 * np.maximum(1 - u**2, 0) ** 3,
    "triangular": lambda u: np.maximum(1 - np.abs(u), 0),
    "gaussian": lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def wave(x):
    return np.sin(2 * np.pi * x)


def wave_data(n=400, seed=0, noise=0.3):
    """y = sin(2 pi x) + normal noise; z is a second covariate with no effect."""
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, n))
    return pd.DataFrame({"x": x, "z": z, "y": wave(x) + noise * rng.standard_normal(n)})


def fit_local(loss, formula, data, q=0.5, model=None, **options):
    """Fit the local model of this loss; `model` holds the options of from_formula."""
    import npqr

    kinds = {
        "quantile": npqr.LocalQuantReg,
        "expectile": npqr.LocalExpectileReg,
        "mean": npqr.LocalMeanReg,
    }
    built = kinds[loss].from_formula(formula, data, **(model or {}))
    return built.fit(**options) if loss == "mean" else built.fit(q, **options)


def window(x, point, h, kernel="quartic", degree=1):
    """Kernel weights and the monomials of x - point: the constant, then the linear ones."""
    gaps = np.reshape(x, (len(x), -1)) - point
    powers = [p for p in product(range(degree + 1), repeat=gaps.shape[1]) if sum(p) <= degree]
    powers.sort(key=lambda p: (sum(p), [-k for k in p]))
    design = np.column_stack([np.prod(gaps**p, axis=1) for p in powers])
    return KERNELS[kernel](gaps / h).prod(axis=1), design


def check_loss(residuals, q, w=1.0):
    return float(np.sum(w * residuals * (q - (residuals < 0))))


def quantile_lp(design, y, q, w=None):
    """Quantile regression coefficients, as the multipliers of the dual linear programme."""
    w = np.ones(len(y)) if w is None else w
    design, y, w = design[w > 0], y[w > 0], w[w > 0] / w.max()
    solution = linprog(
        -y,
        A_eq=design.T,
        b_eq=np.zeros(design.shape[1]),
        bounds=np.column_stack([(q - 1) * w, q * w]),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert solution.success, solution.message
    return -solution.eqlin.marginals


def least_squares(design, y, w):
    return np.linalg.lstsq(design * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]


def cr2_matrix(ols, labels):
    """Bell and McCaffrey's covariance of a least-squares fit's coefficients."""
    design, residuals = ols.model.exog, ols.resid.to_numpy()
    bread, found = np.linalg.inv(design.T @ design), 0.0
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - design[rows] @ bread @ design[rows].T)
        error = bread @ design[rows].T @ (vectors * values**-0.5 @ vectors.T) @ residuals[rows]
        found = found + np.outer(error, error)
    return found
