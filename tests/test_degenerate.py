"""Whatever the design, a call gives finite results or a clear ValueError."""

import numpy as np
import pandas as pd
import pytest
from every_model import ADAPTIVE, EFFECT, LINEAR, MODELS, build, corridor, run
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import npqr
from npqr.core.exact_fit import LinearFit
from npqr.core.kernels import QUARTIC
from npqr.core.losses import Quantile
from npqr.core.sample import Sample
from npqr.core.smoother import Smoother

COLUMNS = {
    "plain": lambda r, d: r.standard_normal(len(d)),
    "constant": lambda r, d: np.full(len(d), 0.1),
    "binary": lambda r, d: 1.0 * r.integers(2, size=len(d)),
    "three values": lambda r, d: 1.0 * r.integers(3, size=len(d)),
    "one row": lambda r, d: 1.0 * (np.arange(len(d)) == 3),
    "mostly zero": lambda r, d: r.random(len(d)) * (r.random(len(d)) < 0.1),
    "one arm": lambda r, d: 0.1 + r.random(len(d)) * d.t,
    "one cell": lambda r, d: 0.1 + r.random(len(d)) * (d.g == "a"),
    "by cluster": lambda r, d: r.random(len(d))[d.c],
    "outlier": lambda r, d: r.random(len(d)) + 1e9 * (np.arange(len(d)) == 1),
    "last column": lambda r, d: 2.0 * d.iloc[:, -1] + 1,
}
# Mostly plain, so that a single oddity often gets past the checks of the others.
SHAPES = st.sampled_from(["plain"] * 10 + list(COLUMNS))
RAW = ("singular", "converge", "broadcast", "zero-size", "nan", "infs", "axis", "array")


def outputs(kind, results):
    yield results.predict().dropna()
    results.summary()
    if hasattr(results, "bse"):
        yield results.params
    if kind not in (ADAPTIVE, LINEAR):
        band = corridor(results, reps=39).summary_frame().dropna(subset="estimate")
        assert band.estimate.between(band.lower, band.upper).all()  # the limits may be infinite
        yield band.estimate


def p_values(kind, results, data):
    draws = {"reps": 19, "rng": 0}
    if kind == EFFECT:
        return [results.test_zero(**draws), results.test_dominance(**draws)]
    if kind.startswith("Local"):
        return [results.test_fit("y ~ x", **draws), results.test_shape("convex", **draws)]
    return [npqr.lack_of_fit("y ~ x + z", data, **draws)]


@settings(
    max_examples=120,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    kind=st.sampled_from(MODELS),
    shapes=st.tuples(SHAPES, SHAPES, SHAPES, SHAPES),
    n=st.sampled_from([9, 16, 40, 90]),
    formula=st.sampled_from(["y ~ x", "y ~ x", "y ~ x + g"]),
    options=st.sets(st.sampled_from([("controls", "z"), ("weights", "w"), ("groups", "c")])),
    h=st.sampled_from([None, None, 0.05, 1.0, 1e6]),
    q=st.sampled_from([0.05, 0.5, 0.8]),
    seed=st.integers(0, 99),
)
def test_finite_or_refused(kind, shapes, n, formula, options, h, q, seed):
    rng, rows = np.random.default_rng(seed), np.arange(n)
    data = pd.DataFrame({"g": np.where(rows % 4 < 2, "a", "b"), "c": rows // 3, "t": rows % 2})
    for name, shape in zip("xzwy", shapes, strict=True):
        data[name] = COLUMNS[shape](rng, data)
    data["w"] = data.w.abs()
    try:
        level = {} if kind == "LocalMeanReg" else {"q": q}
        results = run(kind, build(kind, formula, data, **dict(sorted(options))), h, **level)
        for values in outputs(kind, results):
            assert np.isfinite(np.asarray(values, float)).all()
        for test in p_values(kind, results, data):
            assert not np.isnan(test.statistic) and 0 < test.pvalue <= 1
    except ValueError as error:
        assert type(error) is ValueError, error
        assert str(error).endswith((".", ".)", "?")), error
        assert not any(word in str(error).lower().split() for word in RAW), error


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_the_solvers_refuse_what_is_not_finite(bad):
    x, y, w, loss = np.arange(20.0), np.cos(np.arange(20.0)), np.ones(20), Quantile(0.5)
    spoilt, design = np.where(x == 3, bad, 1.0), np.column_stack([w, x])
    sample, smoother = Sample(x[None], y, w, np.arange(20)), Smoother(QUARTIC, 1)
    for call in (
        lambda: LinearFit(design * spoilt[:, None], w, loss),
        lambda: LinearFit(design, spoilt, loss),
        lambda: LinearFit(design, w, loss).coefficients(spoilt),
        lambda: sample.with_response(spoilt),
        lambda: smoother.fit(sample, loss, np.array([[bad]]), np.ones(1)),
        lambda: smoother.weights(sample, np.ones((1, 1)), np.array([bad])),
    ):
        with pytest.raises(ValueError, match="not all finite"):
            call()
    with pytest.raises(ValueError, match="constant or collinear"):
        LinearFit(np.column_stack([w, x, 0 * x]), w, loss)


def test_a_statistic_that_is_nan_has_no_p_value():
    with pytest.raises(ValueError, match="cannot be computed"):
        npqr.TestResult(np.nan, "null", "alternative", "A test", np.ones(19))
