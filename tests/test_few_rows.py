"""Answers that rest on almost no rows, or on rows in the wrong order, say so."""

import numpy as np
import pandas as pd
import pytest
from every_model import ADAPTIVE, FULL, LOCAL, SMOOTH, build, fit, on, run, sample, text, warned

import npqr


def stragglers():
    """400 rows on (0, 10), and four near 20."""
    data = sample(404)
    data.loc[:3, "x"] = [19.0, 19.5, 20.5, 21.0]
    return data


@on([*LOCAL, "AdditiveQuantReg", ADAPTIVE])
def test_predict_warns_where_the_window_is_nearly_empty(kind):
    results = fit(kind, "y ~ x", stragglers(), h=2.0)
    with warned() as messages:
        results.predict({"x": [0.0, 5.0, 10.0]})
    assert not messages
    for call in (results.predict, results.derivative):
        with pytest.warns(npqr.NpqrWarning, match="1 of 2 points have too few rows"):
            call({"x": [5.0, 20.0]})


def test_the_rows_needed_depend_on_the_level():
    model = build("LocalQuantReg", "y ~ x", sample(400))  # about 28 effective rows a window
    with warned() as messages:
        model.fit(0.5, bandwidth=0.5).get_prediction({"x": [5.0]})
    assert not messages
    outer = model.fit(0.01, bandwidth=0.5)
    with pytest.warns(npqr.NpqrWarning, match="too few rows near them for this quantile"):
        outer.get_prediction({"x": [5.0]})


@on([kind for kind in SMOOTH if kind != ADAPTIVE])
def test_summaries_warn_of_thin_windows(kind):
    assert "too few rows near" in text(fit(kind, "y ~ x", sample(), h=0.2))
    assert "too few rows near" not in text(fit(kind, "y ~ x", sample()))


@on(FULL)
@pytest.mark.parametrize("where", ["column", "index", "count"])
def test_hac_notices_rows_out_of_time_order(kind, where):
    data = sample().assign(day=pd.date_range("2020-01-01", periods=120), step=np.arange(120))
    data = {"column": data, "index": data.set_index("day"), "count": data.drop(columns="day")}[
        where
    ]
    formula = {"column": "y ~ day", "index": "y ~ x", "count": "y ~ step"}[where]
    for rows in (data, data[::-1]):
        assert run(kind, build(kind, formula, rows), 30.0, cov_type="HAC").cov_type == "HAC"
    with pytest.raises(ValueError, match="time order"):
        run(kind, build(kind, formula, data.sort_values("z")), 30.0, cov_type="HAC")
