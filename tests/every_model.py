"""One small, quick call for every model class, so that a test can run on them all."""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
import pytest

import npqr

LINEAR, EFFECT = "LinearExpectileReg", "QuantileTreatmentEffect"
ADAPTIVE, ADDITIVE = "AdaptiveQuantReg", "AdditiveQuantReg"
DESIGNS = ["UnconditionalQTE", "RegressionDiscontinuity"]
LOCAL = ["LocalQuantReg", "LocalExpectileReg", "LocalMeanReg"]
BANDED = [*LOCAL, EFFECT, ADDITIVE]
SMOOTH = [*BANDED, ADAPTIVE]
MODELS = [*SMOOTH, LINEAR]
FULL = [*BANDED, LINEAR]  # those that take categories, controls, weights and groups
LEVELLED = [kind for kind in MODELS if kind != "LocalMeanReg"]
QUANTILE = ["LocalQuantReg", EFFECT, ADAPTIVE, ADDITIVE]


def on(kinds):
    return pytest.mark.parametrize("kind", kinds)


def sample(n=120, seed=0):
    """x and z are on (0, 10) in steps that float32 holds exactly; k is an integer."""
    rng = np.random.default_rng(seed)
    x, z = rng.integers(1, 10 * 1024, (2, n)) / 1024
    return pd.DataFrame(
        {
            "y": np.round((np.sin(x / 2) + 0.5 * rng.standard_normal(n)) * 2**16) / 2**16,
            "x": x,
            "z": z,
            "k": rng.integers(0, 11, n),
            "w": rng.integers(1, 4, n) / 2,
            "g": pd.Series(np.array(["a", "b"])[np.arange(n) // 2 % 2], dtype=object),
            "c": np.arange(n) // 3,
            "t": np.arange(n) % 2,
        }
    )


def build(kind, formula, data, **options):
    own = {EFFECT: {"treatment": "t"}, DESIGNS[0]: {"treatment": "t"}, DESIGNS[1]: {"cutoff": 5}}
    own["Decomposition"] = {"group": "t", "reference": 0}
    if kind == "IVQuantReg":
        own[kind] = {"treatment": "x", "instrument": data.x + data.k / 4}
    own["CensoredQuantReg"] = {"upper": np.inf}
    if kind == "ChangesInChanges":
        formula, own[kind] = formula.replace("~ x", "~ 1"), {"group": "t", "period": data.c % 2}
    if kind == "EventStudy":
        own[kind] = {"unit": None, "period": data.c % 2, "cohort": "t"}
    options = {"eval_env": {}} | own.get(kind, {}) | options
    return getattr(npqr, kind).from_formula(formula, data, **options)


def run(kind, model, h=3.0, **options):
    """Fit with the bandwidth h, or the class's own choice for None."""
    if kind == ADAPTIVE:
        given = {"reps": 100, "rng": 0}
        if h is not None:
            given = {"bandwidths": [h, 2 * h], "critical_values": [2.0]}
    else:
        given = {} if h is None or kind == LINEAR else {"bandwidth": h}
    return model.fit(**given | options)


def fit(kind, formula, data, h=3.0, **options):
    """`options` are those of from_formula."""
    return run(kind, build(kind, formula, data, **options), h)


@cache
def plain(kind, formula="y ~ x"):
    return fit(kind, formula, sample())


def corridor(results, **options):
    """A small corridor; an additive model's is that of its first component."""
    if hasattr(results, "component"):
        results = results.component(results.bandwidth.index[0])
    return results.corridor(**{"reps": 99, "rng": 0} | options)


def statistic(formula, data, **options):
    return npqr.lack_of_fit(formula, data, **{"reps": 19, "rng": 0} | options).statistic


def assert_same_fit(found, expected, tolerance=1e-9):
    values = np.asarray(expected.predict())
    assert np.isfinite(values).all()
    np.testing.assert_allclose(found.predict(), values, rtol=0, atol=tolerance)


def text(results):
    """The summary, with its spacing collapsed."""
    return " ".join(results.summary().as_text().split())


@contextmanager
def warned():
    """Collects npqr's warnings as text; any other warning is an error."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    assert all(issubclass(w.category, npqr.NpqrWarning) for w in caught), caught[0].message
    messages += [str(w.message) for w in caught]
