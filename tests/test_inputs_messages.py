"""Messages name the likely cause."""

import io
import re

import pandas as pd
import pytest
from every_model import EFFECT, FULL, LINEAR, build, fit, on, plain, sample, warned

CSV = sample()[["y", "x", "w"]].to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        (CSV.replace(",", ";"), "sep=';'"),
        (CSV.replace(",", "\t"), r"sep='\t'"),
        (CSV.replace(",", " "), "sep=' '"),
        ("Survey,,\n" + CSV, "title row"),
        ("Survey\n" + CSV, "title row"),
        (CSV.upper(), "letter case"),
        (CSV.replace(",", " , "), "letter case or spaces"),
        (CSV.replace("y,x,w", "a,b,c"), "have the columns 'a', 'b', 'c'."),
    ],
    ids=range(8),
)
def test_a_missing_column_shows_the_columns_and_the_cause(text, hint):
    data = pd.read_csv(io.StringIO(text))
    with pytest.raises(ValueError, match=re.escape(hint)):
        build(LINEAR, "y ~ x", data)
    with pytest.raises(ValueError, match=re.escape(hint)):
        plain(LINEAR).predict(data)


def test_a_missing_column_with_the_name_of_a_builtin():
    with pytest.raises(ValueError, match="names 'id'.*Did you mean 'ID'"):
        build(LINEAR, "y ~ C(id)", sample().assign(ID=1))


@on(FULL)
def test_a_stray_spelling_of_a_category(kind):
    data = sample()
    data.loc[:1, "g"] = "A "
    with warned() as messages:
        build(kind, "y ~ x + C(c % 2)", data, controls="g")
    assert len(messages) == 1 and "'A ' (2 rows) differs from 'a' (58)" in messages[0]
    with warned() as messages:
        build(kind, "y ~ x", data, controls="C(g.str.strip().str.lower())")
    assert not messages


def test_a_stray_spelling_of_a_cell_or_a_treatment():
    data = sample()
    data.loc[:1, "g"] = "A "
    with pytest.raises(ValueError, match="3 distinct values.*'A '.*letter case or spaces"):
        build(EFFECT, "y ~ x", data, treatment="g", treated="a")
    with warned() as messages, pytest.raises(ValueError, match="only 2 .*'A '.*letter case"):
        build("LocalMeanReg", "y ~ x + g", data)
    assert "'A ' (2 rows) differs from 'a'" in messages[0]


@pytest.mark.parametrize("formula", ["y ~ x + C(g, levels=['a', 'B'])", "y ~ x + C(k, None, [1])"])
@on(FULL)
def test_levels_that_miss_a_category(kind, formula):
    for data in (sample(), sample().assign(x=lambda d: d.x.shift())):
        with pytest.raises(ValueError, match="the category .*, which the levels in"):
            build(kind, formula, data)


def test_a_new_category_outside_the_levels_is_named():
    results = fit(LINEAR, "y ~ C(g, levels=['b', 'a'])", sample())
    with warned() as messages:
        assert list(results.predict({"g": ["a", "c"]}).isna()) == [False, True]
    assert "'c'" in messages[0]


@pytest.mark.parametrize(
    "term",
    [
        "C(g, Treatment('q'))",
        "C(g, [[1, 2, 3]])",
        "C(g, lvls=1)",
        "I(2 * C(g))",
        "np.log(C(g))",
        "I(x, z)",
        "bs(x, dof=3)",
        "center(x, 1)",
        "C(g, 3)",
    ],
)
def test_no_private_name_is_shown(term):
    with pytest.raises(ValueError) as caught:
        build(LINEAR, f"y ~ {term}", sample())
    assert not re.search(r"\b_[A-Za-z]|Guarded", str(caught.value))


def test_a_summary_takes_extra_text():
    summary = fit(LINEAR, "y ~ x", sample(), absorb="g").summary()
    summary.add_extra_txt(["my <note>"])
    assert "my <note>" in summary.as_text() and "my <note>" in summary.as_csv()
    assert "my &lt;note&gt;" in summary.as_html() and "textless{}note" in summary.as_latex()
    assert "[1]" in summary.as_text() and "_Table" not in repr(summary.tables)
