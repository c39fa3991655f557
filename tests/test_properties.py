"""On any frame, a call gives a valid result or one of npqr's own errors."""

import faulthandler
import os
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from every_model import (
    ADAPTIVE,
    ADDITIVE,
    BANDED,
    DESIGNS,
    FULL,
    LINEAR,
    LOCAL,
    MODELS,
    build,
    corridor,
    fit,
)
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import npqr

PACKAGE = Path(npqr.__file__).parent
EXAMPLES = int(os.environ.get("NPQR_EXAMPLES", 10))  # raise it for a deeper search
quick = settings(
    max_examples=EXAMPLES,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)

VALUES = {
    "normal": lambda rng, n: rng.normal(5, 1, n),
    "integers": lambda rng, n: rng.integers(1, 9, n).astype(float),
    "heavy tails": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "mostly zero": lambda rng, n: rng.random(n) * (rng.random(n) < 0.2),
    "far": lambda rng, n: 1e14 + rng.integers(0, 1000, n),
    "tiny": lambda rng, n: 1e-12 * rng.random(n),
    "two clumps": lambda rng, n: rng.random(n) + 1e6 * (rng.random(n) < 0.5),
    "binary": lambda rng, n: rng.integers(0, 2, n).astype(float),
    "constant": lambda rng, n: np.full(n, 3.0),
}
NUMBERS = {
    "float64": lambda v: v,
    "Float64": lambda v: v.astype("Float64"),
    "Int64": lambda v: v.clip(-1e15, 1e15).round().astype("Int64"),
    "float32": lambda v: v.astype("float32"),
    "object": lambda v: v.astype(object).where(v.notna(), None),
    "arrow": lambda v: v.astype("float64[pyarrow]"),
    "date": lambda v: pd.Timestamp("2020-01-01") + pd.to_timedelta(v.rank(), unit="D"),
    "span": lambda v: pd.to_timedelta(v.rank(method="dense"), unit="s"),
}
LABELS = {
    "string": lambda v: (v > v.median()).map({True: "hi", False: "lo"}).astype("string")[v.notna()],
    "boolean": lambda v: v.astype("Float64") > v.median(),
    "category": lambda v: pd.cut(v.rank(), [0, 20, 1000, 2000]),
    "mixed": lambda v: v.astype(object).where(v > v.median(), "low"),
    "text": lambda v: v.astype(str),
}
INDEXES = [
    pd.RangeIndex,
    lambda n: pd.Index(np.arange(n)[::-1] % 3),
    lambda n: pd.Index([f"r{k}" for k in range(n)], name="x"),
    lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 2, np.full(n, np.nan)]),
    lambda n: pd.date_range("2001", periods=n),
]


@st.composite
def frames(draw):
    """Mostly frames that can be fitted, so that the checks are not all that is exercised."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    n = draw(st.sampled_from([80, 60, 40, 25, 12, 7, 1, 0]))
    data = pd.DataFrame({"t": np.arange(n) % 2, "w": rng.integers(0, 9, n), "c": np.arange(n) // 4})
    data["p"] = np.arange(n) // 2 % 5
    for name, types in {"y": NUMBERS, "x": NUMBERS, "z": NUMBERS | LABELS, "g": LABELS}.items():
        values = pd.Series(VALUES[draw(st.sampled_from(list(VALUES)))](rng, n), dtype=float)
        values[rng.random(n) < draw(st.sampled_from([0, 0.1]))] = np.nan
        data[name] = types[draw(st.sampled_from(list(types)))](values)
    return data.set_axis(draw(st.sampled_from(INDEXES))(n))


formulas = st.sampled_from(["y ~ x", "y ~ x + z", "y ~ x + g", "y ~ np.sqrt(x)", "y ~ center(z)"])
options = st.sampled_from([{}, {"weights": "w"}, {"groups": "c"}, {"controls": "z"}])
panels = st.sampled_from(
    [
        {"absorb": "c"},
        {"groups": ["c", "p"]},
        {"absorb": "c + p", "weights": "w", "groups": ["c", "p"]},
        {"absorb": "g", "controls": "z", "groups": "c"},
    ]
)


def attempt(call):
    """The call's result, or None if npqr itself refused it. A hang ends the run."""
    faulthandler.dump_traceback_later(300, exit=True, file=2)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", npqr.NpqrWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            return call()
    except (ValueError, TypeError) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = PACKAGE in Path(last.filename).parents and last.line.startswith("raise ")
        if not ours or type(error) not in (ValueError, TypeError):
            raise
        assert (
            "could not be evaluated" not in str(error)
            or "sqrt(" in str(error)
            or ("center(" in str(error))
        )
        return None
    finally:
        faulthandler.cancel_dump_traceback_later()


def assert_valid(test):
    if test is not None:
        assert np.isfinite(test.statistic) and 0 < test.pvalue <= 1


@pytest.mark.parametrize(
    ("kind", "choices"),
    [pytest.param(kind, options, id=kind) for kind in MODELS]
    + [pytest.param(kind, panels, id=f"{kind}-panel") for kind in FULL],
)
def test_any_frame_gives_a_valid_fit_or_our_own_error(kind, choices):
    fitted = []

    @quick
    @given(frames(), formulas, choices)
    def check(data, formula, extras):
        before, extras = data.copy(), {} if kind == ADAPTIVE and "groups" in extras else extras
        results = attempt(lambda: fit(kind, formula, data, None, **extras))
        pd.testing.assert_frame_equal(data, before)
        if results is None:
            return
        fitted.append(formula)
        own = attempt(results.predict)
        assert len(own) == results.nobs and not np.isinf(own).any()
        new = attempt(lambda: results.predict(data))
        assert new.index.equals(data.index) and not np.isinf(new).any()
        assert new.notna().sum() >= own.notna().sum()
        summary = attempt(results.summary)
        assert summary is None or str(results.nobs) in summary.as_text()
        if kind == LINEAR:
            assert np.isfinite(results.params).all()
            assert (results.bse >= 0).all() or np.allclose(results.resid, 0)
        if kind in BANDED and (band := attempt(lambda: corridor(results, grid=4))) is not None:
            names = ["lower", "pointwise_lower", "estimate", "pointwise_upper", "upper"]
            limits = band.summary_frame().dropna(subset="estimate")[names].to_numpy()
            assert len(limits) and np.isfinite(limits[:, 2]).all()
            assert (limits[:, :-1] <= limits[:, 1:]).all()  # a limit may be infinite, but not NaN
        if kind in BANDED and (slopes := attempt(results.get_margeff)) is not None:
            assert np.isfinite(slopes.params).all() and (slopes.bse >= 0).all()
        if kind in [*LOCAL, ADDITIVE]:
            assert_valid(attempt(lambda: results.test_fit("y ~ x", reps=19, rng=0)))

    check()
    assert len(fitted) >= 2


@quick
@given(frames(), formulas, st.sampled_from(["mlp", "zheng", "he_zhu", "csg"]))
def test_any_frame_gives_a_valid_test_or_our_own_error(data, formula, method):
    assert_valid(attempt(lambda: npqr.lack_of_fit(formula, data, method=method, reps=19, rng=0)))


@pytest.mark.parametrize("kind", DESIGNS)
def test_any_frame_gives_a_valid_effect_or_our_own_error(kind):
    fitted = []

    @settings(quick, max_examples=60)
    @given(frames(), formulas, options, st.sampled_from(["quantile", "expectile"]))
    def check(data, formula, extras, loss):
        extras = {k: v for k, v in extras.items() if kind != DESIGNS[0] or k != "controls"}
        if kind == DESIGNS[1]:
            formula, extras = (
                "y ~ x",
                extras | {"cutoff": data["x"].dropna().sort_values().head(len(data) // 2).max()},
            )
        model = attempt(lambda: build(kind, formula, data, **extras))
        if (results := model and attempt(lambda: model.fit([0.3, 0.6], loss=loss))) is None:
            return
        fitted.append(formula)
        assert results.conf_int().notna().all(axis=None) and attempt(results.summary)
        band = attempt(lambda: results.corridor(reps=99, rng=0)).summary_frame()
        assert band.estimate.between(band.lower, band.upper).all()
        assert_valid(attempt(lambda: results.test_dominance(reps=19)))
        assert_valid(attempt(lambda: results.test_zero(reps=19)))

    check()
    assert len(fitted) >= 2
