"""Formulas whose small faults leave every corridor looking right.

Each is held to a formula that is written out here, or to a known truth, on data in which its own
part of the answer is large.
"""

import numpy as np
import pandas as pd
import pytest
from conftest import KERNELS, fit_local, least_squares, quantile_lp, wave_data, window
from every_model import warned
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm
from scipy.stats import t as student

import npqr

WIDE = 1e8  # a window that holds every row alike, so the local fit is a polynomial regression
MIDDLE = pd.DataFrame({"x": [0.5]})


def shuffled_levels(n):
    """Evenly spaced probabilities in random order: a sample whose law is exact."""
    return np.random.default_rng(0).permutation((np.arange(n) + 0.5) / n)


def fit_to_noise(noise, loss="mean", **model):
    data = pd.DataFrame({"x": np.linspace(0, 1, len(noise)), "y": noise})
    return fit_local(loss, "y ~ x", data, model=model, bandwidth=WIDE)


def parabola(n):
    """The columns of the fit on which a corridor is centred, about the middle of `x`."""
    return window(np.linspace(0, 1, n), 0.5, WIDE, degree=2)[1]


@pytest.mark.parametrize(("degree", "noise"), [(1, 0.002), (2, 0.0001)])
def test_a_discontinuitys_bandwidth_minimises_its_error(degree, noise):
    """With so little noise the best window is far from the rule's start, so its rate shows."""
    x = np.linspace(-1, 1, 4000)
    above = x[x > 0]
    curve = np.where(x > 0, x, 0) ** (degree + 1)
    y = curve + noise * norm.ppf(shuffled_levels(len(x)))

    def error(h):
        k, design = window(above, 0, h, "triangular", degree)
        weights = np.linalg.solve(design.T * k @ design, design.T * k)[0]
        bias, variance = weights @ curve[x > 0], 2 * noise**2 * weights @ weights
        return np.log(2 * bias**2 + variance)  # the rule counts the squared bias twice

    best = minimize_scalar(error, bounds=(0.01, 1), method="bounded").x
    found = npqr.RegressionDiscontinuity(y, x, cutoff=0).fit(loss="mean", degree=degree)
    assert found.bandwidth.item() == pytest.approx(best, rel=0.06)


def cr2(design, y, members):
    """Bell and McCaffrey's variance of the last coefficient, and its degrees of freedom."""
    inverse = np.linalg.inv(design.T @ design)
    residuals, weights = y - design @ inverse @ design.T @ y, design @ inverse[-1]
    variance, pulls = 0.0, []
    for rows in members:
        hat = design[rows] @ inverse @ design[rows].T
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - hat)
        corrected = vectors * values**-0.5 @ vectors.T @ weights[rows]
        variance += (corrected @ residuals[rows]) ** 2
        pull = -design @ (inverse @ (design[rows].T @ corrected))
        pull[rows] += corrected
        pulls.append(pull)
    inner = np.array(pulls) @ np.array(pulls).T
    return variance, np.trace(inner) ** 2 / np.sum(inner**2)


@pytest.fixture(scope="module")
def many_clusters():
    """A control's fit in 96 clusters, and CR2. The 32 with least leverage hold the variance."""
    rng, members = np.random.default_rng(0), np.arange(9600).reshape(96, 100)
    firm = np.repeat(np.arange(96), 100)
    x, z = np.tile(rng.standard_normal((2, 100)), 96)
    z *= np.select([firm < 4, firm < 64], [1.7, 1.0], 0.95)
    slopes = np.where(np.arange(96) < 64, 0.0, (-1.0) ** np.arange(96))
    y = x + slopes[firm] * z + rng.standard_normal(len(x))
    data = pd.DataFrame({"x": x, "z": z, "y": y, "firm": firm})
    model = {"controls": "z", "groups": "firm"}
    results = fit_local("mean", "y ~ x", data, model=model, bandwidth=WIDE)
    return results, *cr2(np.column_stack([np.ones(len(x)), x, z]), y, members)


def test_clusters_past_the_first_64_are_corrected_for_leverage(many_clusters):
    """The correction is 1% of the variance."""
    results, variance, _ = many_clusters
    assert results.bse["z"] ** 2 == pytest.approx(variance, rel=0.004)


def test_clusters_past_the_first_64_count_in_the_degrees_of_freedom(many_clusters):
    results, _, freedom = many_clusters
    low, high = results.conf_int().loc["z"]
    multiple = (high - low) / 2 / results.bse["z"]
    found = brentq(lambda f: student.ppf(0.975, f) - multiple, 1, 1e6)
    assert found == pytest.approx(freedom, rel=0.03)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_means_limit_lengthens_towards_the_long_tail(sign):
    """A sample that lacks the long tail has a small error too, by the Cornish-Fisher term."""
    n, z = 200, norm.ppf(0.975)
    noise = -sign * np.log(shuffled_levels(n))  # exponential, with a skewness of 2
    weights = np.linalg.pinv(parabola(n))[0]
    limits = fit_to_noise(noise).get_prediction(MIDDLE).conf_int()[0]
    short, long = np.abs(limits - weights @ noise)[::sign]
    skewness = 2 * np.sum(weights**3) / np.sum(weights**2) ** 1.5
    assert long / short - 1 == pytest.approx(skewness * (2 * z**2 + 1) / 6 / z, rel=0.3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_quantiles_limit_lengthens_away_from_the_long_tail(sign):
    """The estimate strays further where the density is thinner, so the truth lies further back."""
    noise = -sign * np.log(shuffled_levels(200))
    centre = quantile_lp(parabola(200), noise, 0.5)[0]
    limits = fit_to_noise(noise, "quantile").get_prediction(MIDDLE).conf_int()[0]
    long, short = np.abs(limits - centre)[::sign]
    assert long > 1.02 * short


def test_limits_at_every_alpha_are_quantiles_of_one_student_law():
    noise = np.random.default_rng(0).standard_normal(60)
    centre = least_squares(parabola(60), noise, np.ones(60))[0]
    prediction = fit_to_noise(noise, groups=np.arange(60) % 6).get_prediction(MIDDLE)
    se = prediction.summary_frame()["mean_se"].item()

    def multiple(alpha):
        """That of the side which skewness leaves alone."""
        return np.abs(prediction.conf_int(alpha)[0] - centre).min() / se

    freedom = brentq(lambda f: student.ppf(0.975, f) - multiple(0.05), 1, 1e6)
    assert 3 < freedom < 6  # about that of six clusters
    for alpha in (0.5, 0.2, 0.01):
        assert multiple(alpha) == pytest.approx(student.ppf(1 - alpha / 2, freedom), rel=0.01)


def integrals(kernel):
    """Those of k^2, of u^2 k and of k'^2."""
    u, step = np.linspace(-8, 8, 160_001, retstep=True)
    k = KERNELS[kernel](u)
    return np.sum(k**2) * step, np.sum(u**2 * k) * step, np.sum(np.diff(k) ** 2) / step


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernels_constants_are_its_integrals(kernel):
    """They set the rule of thumb's bandwidth, and the Gumbel limit's critical value."""
    data, (roughness, variance, slope) = wave_data(), integrals(kernel)
    quartic_roughness, quartic_variance, _ = integrals("quartic")
    width = (roughness / variance**2 / (quartic_roughness / quartic_variance**2)) ** 0.2
    h = width * 1.06 * data["x"].std() * len(data) ** (-1 / 6 - 0.05)
    results = fit_local("mean", "y ~ x", data, bandwidth="rule_of_thumb", kernel=kernel)
    assert results.bandwidth["x"] == pytest.approx(h, rel=1e-4)
    a = np.sqrt(2 * np.log(0.8 / h))
    gumbel = np.log(2) - np.log(-np.log(0.95))
    expected = a + (np.log(np.sqrt(slope / roughness) / (2 * np.pi)) + gumbel) / a
    band = results.corridor(method="asymptotic", region={"x": (0.1, 0.9)}, grid=5)
    assert band.critical_value == pytest.approx(expected, rel=1e-4)


def test_the_contact_set_ends_at_the_root_of_log_n_plus_two():
    """Cells are independent, so the critical value tells how many of them count."""
    size, cells = 200, 6
    edge = np.sqrt(np.log(2 * size * cells) + 2)  # n counts both groups and all cells
    leads = np.array([0, 0.9, 0.9, 1.1, 1.1, 1.1]) * edge  # in standard errors
    cell, treated, row = np.indices((cells, 2, size)).reshape(3, -1)
    y = norm.ppf(shuffled_levels(size))[row] + treated * leads[cell] * np.sqrt(2 / size)
    data = pd.DataFrame({"y": y, "cell": cell, "treated": treated})
    model = npqr.QuantileTreatmentEffect.from_formula("y ~ C(cell)", data, treatment="treated")
    test = model.fit(loss="mean").test_dominance(reps=20_000, rng=0)
    counted = np.log(0.5) / norm.logcdf(test.critical_value(0.5))
    assert counted == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(("power", "long"), [(1.4, True), (1.8, False)])
def test_a_tail_warns_when_its_power_is_below_1_6(power, long):
    sizes = shuffled_levels(1000) ** (-1 / power)  # Pareto's law, for which Hill's is unbiased
    noise = np.random.default_rng(1).permutation(np.r_[sizes, -sizes])
    with warned() as messages:
        fit_to_noise(noise).corridor(grid=2, reps=99, rng=0)
    assert any("so long a tail" in message for message in messages) == long
