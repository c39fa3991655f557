"""What maketables shows of the results, and summaries whose tables have been edited."""

from functools import cache

import maketables
import numpy as np
import pandas as pd
import pytest
from every_model import build, on, sample
from statsmodels.iolib.table import SimpleTable

FORMATS = ["as_text", "as_html", "as_latex", "as_csv"]


def data():
    return sample(240).assign(firm=np.arange(240) % 20, year=np.arange(240) // 20)


@cache
def results(kind, **options):
    if kind == "discontinuity":
        return build("RegressionDiscontinuity", "y ~ x", data(), **options).fit()
    if kind == "linear":
        return build("LinearExpectileReg", "y ~ x", data(), **options).fit(0.7)
    fitted = build("LocalMeanReg", "y ~ x", data(), controls="z", **options).fit(bandwidth=3)
    return fitted.get_margeff() if kind == "margeff" else fitted


def statistics(fitted):
    table = maketables.ETable([fitted.table_column], model_stats=["se_type", "n_clusters"])
    return list(table.df.loc["stats"].iloc[:, 0])


def row_names(fitted):
    return list(maketables.ETable([fitted.table_column]).df.loc["coef"].index)


@on(["controls", "margeff", "discontinuity", "linear"])
def test_the_type_of_errors_and_the_clusters_are_shown(kind):
    assert statistics(results(kind)) == ["robust", "-"]
    errors, clusters = statistics(results(kind, groups="firm"))
    assert errors == "by: firm"
    assert clusters == "20"


def test_both_counts_of_two_way_clusters_are_shown():
    model = build("LocalMeanReg", "y ~ x", data(), controls="z", groups=["firm", "year"])
    assert statistics(model.fit(bandwidth=3))[1] == "20 and 12"


def test_ninety_percent_limits_are_offered():
    fitted = results("margeff")
    column = fitted.table_column
    table = maketables.get_extractor(column).coef_table(column)
    np.testing.assert_allclose(table[["ci90l", "ci90u"]], fitted.conf_int(0.1))


def test_a_contrast_is_no_interaction():
    contrast = results("controls").contrast({"x": 6, "z": 2}, {"x": 4, "z": 1})
    assert list(contrast.params.index) == ["x: 6 vs 4, z: 2 vs 1"]
    assert row_names(contrast) == ["x=6 vs 4, z=2 vs 1"]


@pytest.mark.parametrize(("a", "b"), [("09:30", "12:00"), ("[0, 5]", "[6, 9]")])
def test_a_contrasts_values_stay_whole(a, b):
    frame = data().assign(g=lambda d: d.g.map({"a": a, "b": b}))
    fitted = build("LocalMeanReg", "y ~ x", frame, controls="g").fit(bandwidth=3)
    assert row_names(fitted.contrast({"g": a}, {"g": b})) == [f"(g={a} vs {b})"]


def test_an_interaction_is_still_one():
    fitted = build("LocalMeanReg", "y ~ x", data(), controls="z:w").fit(bandwidth=3)
    assert row_names(fitted) == ["z × w"]


@on(["controls", "margeff", "discontinuity", "linear"])
def test_absorbed_effects_show(kind):
    table = maketables.ETable([results(kind, absorb="firm").table_column])
    assert list(table.df.droplevel(0).loc["firm"]) == ["x"]


def test_results_themselves_are_read_as_statsmodels_are():
    fitted = results("controls", groups="firm")
    readers = dict(vars(maketables.extractors.StatsmodelsExtractor))
    reader = maketables.get_extractor(fitted)
    np.testing.assert_allclose(reader.coef_table(fitted)["se"], fitted.bse)
    assert reader.stat(fitted, "se_type") == "cluster"
    assert dict(vars(type(reader))) == readers
    assert all(
        getattr(v, "__module__", "").startswith("maketables")
        for v in readers.values()
        if callable(v)
    )


def test_a_fit_without_coefficients_says_what_to_table():
    fitted = build("LocalMeanReg", "y ~ x", data()).fit(bandwidth=3)
    with pytest.raises(ValueError, match="get_margeff"):
        maketables.ETable([fitted.table_column])


@pytest.mark.parametrize("form", FORMATS)
def test_a_summary_follows_its_list_of_tables(form):
    summary = results("controls").summary()
    written = getattr(summary, form)
    assert "coef" in written()
    del summary.tables[1:]
    assert "coef" not in written()
    summary.tables.append(SimpleTable([["added", 1]], ["name", "value"]))
    assert "added" in written()
    summary.tables.clear()
    assert "Observations" not in written()


@pytest.mark.parametrize("form", FORMATS)
def test_a_summary_follows_its_rows_cells_and_titles(form):
    summary = results("linear").summary()
    facts, table = summary.tables
    table.title = "Slopes"
    table[2][0].data = "Experience"
    del table[1]
    facts.extend(SimpleTable([["Wave:", pd.Timestamp("2020-05-01")]]))
    written = getattr(summary, form)()
    assert "Intercept" not in written
    assert all(word in written for word in ("Slopes", "Experience", "2020-05-01"))
