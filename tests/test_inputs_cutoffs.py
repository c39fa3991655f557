"""Rows at a cutoff are treated, whatever rounding has done to them or to it."""

import datetime

import numpy as np
import pandas as pd
import pytest
from every_model import LINEAR, build, text, warned

STEP = np.tile(np.arange(1, 61), 4)


def frame(x, **more):
    return pd.DataFrame({"x": x, "y": np.sin(np.arange(len(STEP))), **more})


def treated(term, data, cutoff):
    model = build("RegressionDiscontinuity", f"y ~ {term}", data, cutoff=cutoff)
    return model._design.x[:, 0] >= model._cutoff


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("step", [21, 22, 28, 29, 30])
def test_rows_at_the_cutoff_of_any_term(dtype, step):
    c = step / 100
    data = frame((STEP / 100).astype(dtype), limit=c)
    for term, cutoff in [
        ("x", c),
        ("x", np.float32(c)),
        (f"I(x - {c})", 0),
        ("I(x - limit)", 0),
        ("I(100 * x)", step),
        ("np.log(x)", np.log(c)),
        (f"I(x / {c} - 1)", 0),
    ]:
        with warned() as messages:
            np.testing.assert_array_equal(treated(term, data, cutoff), STEP >= step, term)
        assert not messages
    np.testing.assert_array_equal(treated(f"I({c} - x)", data, 0), STEP <= step)


@pytest.mark.filterwarnings("ignore::npqr.NpqrWarning")
def test_the_summary_shows_the_cutoff_as_it_was_given():
    data = frame((STEP / 100).astype("float32"))
    model = build("RegressionDiscontinuity", "y ~ I(x - 0.29)", data, cutoff=0)
    assert "Cutoff: 0 " in text(model.fit(bandwidth=0.2))


@pytest.mark.parametrize("x", [STEP + 2000.0, STEP / 2, STEP / 100])
def test_a_cutoff_just_above_a_value_leaves_it_out(x):
    with warned() as messages:
        np.testing.assert_array_equal(treated("x", frame(x), x[28] + 1e-9), STEP > 29)
    assert not messages


def test_a_column_centred_after_rounding_gets_a_warning():
    data = frame((STEP / 100).astype("float32").astype(float) - 0.29)
    with warned() as messages:
        treated("x", data, 0)
    assert len(messages) == 1 and "4 rows have 'x' only 8.3e-09 below" in messages[0]


@pytest.mark.parametrize(
    "term",
    [
        *("x >= 0.29", "0.29 > x", "x == limit", "x > 0.28", "x > 0.29", "x >= 0.25", "x > 0.285"),
        *("x.between(0.28, 0.29)", "x.isin(limits)", "x - 0.29 >= 0", "-x <= -0.29"),
    ],
)
def test_a_comparison_in_single_precision_means_what_was_typed(term):
    names = {"limit": 0.29, "limits": [0.28, 0.31]}
    single, double = frame((STEP / 100).astype("float32")), frame(STEP / 100)
    found, expected = (
        build(LINEAR, f"y ~ I({term})", data, eval_env=names).fit() for data in (single, double)
    )
    np.testing.assert_allclose(found.params, expected.params)
    np.testing.assert_allclose(found.predict(double), expected.predict(single))


def test_a_cutoff_is_of_the_running_variables_kind():
    spans = pd.to_timedelta(STEP, "D")
    dates = pd.Timestamp("1970-01-01") + spans
    day = pd.Timestamp("1970-01-31")
    span = pd.Timedelta(days=30)
    for x, right, wrong in [
        (spans, [span, "30 days", span.to_pytimedelta()], [day, day.to_numpy(), 30]),
        (dates, [day, "1970-01-31", day.date()], [span, 30, day.tz_localize("Asia/Tokyo")]),
        (dates.tz_localize("Asia/Tokyo"), [day, datetime.date(1970, 1, 31)], [span, True]),
        (STEP, [30, np.int8(30)], [day, span, "30", None]),
    ]:
        for cutoff in right:
            np.testing.assert_array_equal(treated("x", frame(x), cutoff), STEP >= 30)
        for cutoff in wrong:
            with pytest.raises(TypeError, match="must be one value of 'x'"):
                treated("x", frame(x), cutoff)
