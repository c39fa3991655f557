"""Quantiles of counts and heaped responses, whose errors are far from linear."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import npqr
from npqr.hypotheses.curves import SHAPES
from npqr.hypotheses.windows.stepped import a_shape_fits

pytestmark = pytest.mark.filterwarnings("ignore::npqr.NpqrWarning")


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_fits_between_limits_just_when_a_linear_programme_finds_one(shape):
    rng, (order, sign), verdicts = np.random.default_rng(0), SHAPES[shape], set()
    for _ in range(40):
        x, middle = np.sort(rng.random(7)), rng.normal(0, 0.7, 7)
        lower, upper = middle - rng.random(7) - 0.3, middle + rng.random(7) + 0.3
        slopes = np.diff(np.eye(7), axis=0) / np.diff(x)[:, None]
        derivatives = sign * np.diff(slopes, order - 1, axis=0)
        bounds = list(zip(lower, upper, strict=True))
        found = linprog(np.zeros(7), -derivatives, np.zeros(7 - order), bounds=bounds).success
        shuffled = rng.permutation(7)
        points = SimpleNamespace(x=x[shuffled, None], cell=np.zeros(7, int))
        sites = SimpleNamespace(points=points, bins=shuffled[:, None])
        assert a_shape_fits(sites, 0, order, sign, lower[shuffled], upper[shuffled]) == found
        verdicts.add(found)
    assert verdicts == {True, False}


def counts(seed, effect=0.0, n=8000):
    rng = np.random.default_rng(seed)
    x, d = rng.random(n), rng.integers(2, size=n)
    y = np.round(4 * x + rng.standard_normal(n) + effect * d * x)
    data = pd.DataFrame({"x": x, "d": d, "y": y})
    return npqr.QuantileTreatmentEffect.from_formula("y ~ x", data, treatment="d").fit(0.5)


def test_groups_whose_steps_differ_by_chance_have_a_flat_effect():
    effects = [counts(seed) for seed in range(8)]
    assert sum(effect.test_constant(rng=0).pvalue <= 0.05 for effect in effects) <= 1
    for shape in ("increasing", "concave"):
        assert sum(effect.test_shape(shape, rng=0).pvalue <= 0.05 for effect in effects) <= 1


def test_an_effect_that_rises_in_steps_is_found():
    effect = counts(0, effect=2.0)
    assert effect.test_constant(rng=0).pvalue <= 0.01
    assert effect.test_shape("decreasing", rng=0).pvalue <= 0.01


def test_a_median_between_two_heaps_has_the_error_of_the_density_there():
    rng, n, share = np.random.default_rng(0), 30_000, 0.16
    x, rank = rng.random(n), rng.random(n)
    data = pd.DataFrame({"x": x, "y": 40 * np.clip((rank - 0.5) / share + 0.5, 0, 1)})
    slope = npqr.LocalQuantReg.from_formula("y ~ x", data).fit(0.5).get_margeff()
    of_a_line = np.sqrt(0.25 / n) / (share / 40) / x.std()
    assert 0.95 * of_a_line < slope.bse.iloc[0] < 1.8 * of_a_line
