"""An index level stands wherever a column can."""

import numpy as np
import pandas as pd
import pytest
from every_model import (
    BANDED,
    FULL,
    LINEAR,
    MODELS,
    assert_same_fit,
    build,
    corridor,
    fit,
    on,
    sample,
    statistic,
)


@on(MODELS)
@pytest.mark.parametrize("levels", [["x"], ["t", "x"]])
def test_a_level_as_covariate_and_in_new_rows(kind, levels):
    data = sample()
    panel, expected = data.set_index(levels), fit(kind, "y ~ np.sqrt(x)", data)
    found = fit(kind, "y ~ np.sqrt(x)", panel)
    for new in (None, panel, panel.y, panel.index):
        np.testing.assert_allclose(found.predict(new), expected.predict(), atol=1e-8)
    assert found.predict(panel).index.equals(panel.index)
    assert list(panel.columns) == [name for name in data if name not in levels]


@on(FULL)
def test_levels_as_controls_weights_and_groups(kind):
    data, options = sample(), {"controls": "g + z", "weights": "w", "groups": "c"}
    panel = data.set_index(["c", "g", "w", "t"])
    found, expected = fit(kind, "y ~ x", panel, **options), fit(kind, "y ~ x", data, **options)
    np.testing.assert_allclose(found.predict(panel), expected.predict(data))
    assert found.summary().as_text() == expected.summary().as_text()


@on(BANDED)
def test_levels_in_a_grid(kind):
    results, grid = fit(kind, "y ~ x", sample()), pd.DataFrame({"x": [3.0, 6.0]})
    found, expected = (corridor(results, grid=g) for g in (grid.set_index("x"), grid))
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())


def test_levels_in_nulls():
    data, null = sample(), "y ~ x + C(g) + z"
    panel = data.set_index(["c", "g", "x"])
    assert statistic(null, panel, groups="c") == statistic(null, data, groups="c")
    found, expected = (
        fit("LocalMeanReg", "y ~ x", d).test_fit(null, reps=19, rng=0) for d in (panel, data)
    )
    assert found.statistic == expected.statistic


def test_a_series_aligns_on_its_levels():
    data = sample().assign(wave=lambda d: d.index % 3)
    panel, size = data.set_index(["c", "wave"]), data.groupby("c").z.mean()[::-1]
    data["size"] = data.c.map(size)
    expected = fit(LINEAR, "y ~ x + size", data[data["size"] > 3], weights="size")
    options = {"subset": size > 3, "eval_env": {"size": size}}
    for weights in (size, data.set_index(["wave", "c"])["size"]):
        for term in ("size", "c.map(size)"):
            found = fit(LINEAR, f"y ~ x + {term}", panel, weights=weights, **options)
            assert_same_fit(found, expected)
    with pytest.raises(ValueError, match="index of weights differs.*lacks 39"):
        build(LINEAR, "y ~ x", panel, weights=size.iloc[1:])
    with pytest.raises(ValueError, match=r"levels are \[None\], not among \['c', 'wave'\]"):
        build(LINEAR, "y ~ x", panel, weights=size.rename_axis(None))


def test_columns_and_the_callers_constants_come_before_levels():
    data = sample()
    panel = data.set_axis(pd.MultiIndex.from_arrays([data.z, data.k], names=["x", "cut"]))
    found = fit(LINEAR, "y ~ I(x > cut)", panel, eval_env={"cut": 5})
    assert_same_fit(found, fit(LINEAR, "y ~ I(x > 5)", data))
