"""Wrong arguments, combinations that a class cannot support, and jobs past a limit."""

import re
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from every_model import (
    ADAPTIVE,
    ADDITIVE,
    BANDED,
    EFFECT,
    FULL,
    LEVELLED,
    LINEAR,
    LOCAL,
    MODELS,
    SMOOTH,
    assert_same_fit,
    build,
    corridor,
    fit,
    on,
    plain,
    run,
    sample,
    statistic,
    text,
    warned,
)

import npqr


@on([*LEVELLED, "lack_of_fit"])
def test_levels(kind):
    def call(q):
        if kind == "lack_of_fit":
            return statistic("y ~ x", sample(), q=q)
        return run(kind, build(kind, "y ~ x", sample()), q=q)

    for q in (0, 1, np.nan, -0.1):
        with pytest.raises(ValueError, match=f"q={q} must lie strictly between 0 and 1.$"):
            call(q)
    with pytest.raises(ValueError, match=r"did you mean q=0.5\?"):
        call(50)
    with pytest.raises(TypeError, match="q='0.5' must be a number"):
        call("0.5")


@on(["LocalQuantReg", "LocalExpectileReg", EFFECT])
def test_lists_of_levels(kind):
    for q, message in [([], "0 values"), ([0.5, 0.5], "repeats"), ([0.5, 90], "q=0.9")]:
        with pytest.raises(ValueError, match=message):
            run(kind, build(kind, "y ~ x", sample()), q=q)


@on(MODELS)
def test_alpha_as_a_percentage(kind):
    results = plain(kind)
    if kind == ADAPTIVE:
        calls = [lambda alpha: run(kind, build(kind, "y ~ x", sample()), alpha=alpha)]
    elif kind == LINEAR:
        calls = [results.summary, results.conf_int]
    else:
        calls = [results.summary, results.get_prediction(5).summary_frame]
        calls.append(lambda alpha: corridor(results, alpha=alpha))
    for call in calls:
        with pytest.raises(ValueError, match=r"alpha=95 must.*did you mean alpha=0.05\?"):
            call(95)


@on(SMOOTH)
def test_bandwidths(kind):
    model = build(kind, "y ~ x", sample())
    for h in (0, -1, np.nan, np.inf):
        with pytest.raises(ValueError, match=f"bandwidth={h} must be a positive, finite"):
            run(kind, model, h)
    with pytest.raises(ValueError, match=r"wrong length.*\['x'\]"):
        run(kind, model, np.array([1.0, 2.0]))
    if kind != ADAPTIVE:
        with pytest.raises(ValueError, match="'auto', 'cv', 'rule_of_thumb'.*Did you mean 'auto'"):
            run(kind, model, "atuo")
        with pytest.raises(ValueError, match=r"key='z' must name a smoothing variable.*\['x'\]"):
            run(kind, model, {"z": 1})


@on(MODELS)
def test_misspelt_keywords_and_choices(kind):
    model = build(kind, "y ~ x", sample())
    with pytest.raises(TypeError, match="bandwith"):
        run(kind, model, bandwith=1)
    with pytest.raises(TypeError, match="wieghts"):
        build(kind, "y ~ x", sample(), wieghts="w")
    with pytest.raises(ValueError, match="cov_type='hac' is not one of.*'HAC'"):
        run(kind, model, cov_type="hac")
    if kind != LINEAR:
        with pytest.raises(ValueError, match="'quartic', 'epanechnikov'.*Did you mean 'gaussian'"):
            run(kind, model, kernel="gausian")


@on(BANDED)
def test_corridor_arguments(kind):
    for options, message in [
        ({"method": "bootsrap"}, "'robust', 'asymptotic', 'bootstrap'. Did you mean 'bootstrap'"),
        ({"side": "both"}, "'two-sided', 'lower', 'upper'"),
        ({"region": {"z": (0, 1)}}, r"region names 'z'.*\['x'\]"),
        ({"region": {"x": (5, 1)}}, "low <= high"),
        ({"grid": 1}, "grid=1 must be an integer from 2"),
        ({"grid": [1.5, 2.5]}, "grid must be a DataFrame of points, a count"),
        ({"grid": {"x": [1]}, "region": {"x": (0, 1)}}, "region cannot be used with a grid"),
        ({"alpha": 0.001}, "reps=99 is too few for alpha=0.001"),
        ({"rng": -1}, "non-negative seed"),
        ({"n_jobs": 0}, "n_jobs=0"),
    ]:
        with pytest.raises(ValueError, match=message):
            corridor(plain(kind), **options)


def test_misspelt_methods_of_tests():
    with pytest.raises(ValueError, match="'mlp', 'zheng', 'he_zhu', 'csg'. Did you mean 'zheng'"):
        statistic("y ~ x", sample(), method="zeng")
    with pytest.raises(ValueError, match="method='ks' is not one of 'sup', 'corridor'"):
        plain("LocalQuantReg").test_fit("y ~ x", method="ks")
    with pytest.raises(ValueError, match="Did you mean 'backfit'"):
        run(ADDITIVE, build(ADDITIVE, "y ~ x", sample()), method="backfitting")


@on([*FULL, "lack_of_fit"])
def test_weights_and_groups(kind):
    data = sample()
    for options, message in [
        ({"weights": np.r_[-2, np.ones(119)]}, "weights has 1 negative values, such as -2"),
        ({"weights": np.zeros(120)}, "weights are all zero"),
        ({"weights": np.r_[np.inf, np.ones(119)]}, "'weights' is infinite in 1 row"),
        ({"weights": np.ones(5)}, "one value for each of the 120 rows"),
        ({"weights": "ww"}, "weights='ww' is not a column of the data.*Did you mean 'w'"),
        ({"groups": ["only"] * 120}, "groups has one cluster, 'only'"),
    ]:
        with pytest.raises(ValueError, match=message):
            if kind == "lack_of_fit":
                statistic("y ~ x", data, **options)
            else:
                build(kind, "y ~ x", data, **options)


@on(FULL)
def test_zero_weights_drop_rows_and_their_scale_is_immaterial(kind):
    data = sample()
    results = fit(kind, "y ~ x", data, weights=1e90 * data.w * (data.index >= 10))
    assert_same_fit(results, fit(kind, "y ~ x", data[10:], weights="w"))


@on(FULL)
def test_few_clusters(kind):
    with warned() as messages:
        results = fit(kind, "y ~ x", sample(), groups=np.arange(120) // 15)
    assert not messages and re.search(r"Clusters: 8 ", text(results))


def test_treatments():
    data = sample()
    for options, message in [
        ({"treatment": np.ones(120)}, r"1 distinct value, \[1\]; it needs exactly two"),
        ({"treatment": np.arange(120) % 3}, r"3 distinct values, \[0, 1, 2\]"),
        ({"treatment": "g"}, r"\['a', 'b'\]; say which marks the treated"),
        ({"treatment": "g", "treated": "c"}, "treated='c' is not one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(EFFECT, "y ~ x", data, **options)
    named = data.t.map({1: "drug", 0: "placebo"})
    assert_same_fit(fit(EFFECT, "y ~ x", data, treatment=named, treated="drug"), plain(EFFECT))


def test_what_a_class_cannot_support_is_refused_by_name():
    data = sample()
    for name, value in {"weights": "w", "groups": "c", "controls": "z"}.items():
        with pytest.raises(ValueError, match=f"method='bootstrap' does not support {name}"):
            corridor(fit("LocalMeanReg", "y ~ x", data, **{name: value}), method="bootstrap")
    with pytest.raises(ValueError, match="does not support categorical terms"):
        build(ADAPTIVE, "y ~ x + g", data)
    with pytest.raises(ValueError, match="does not support cov_type='HAC'"):
        run(ADAPTIVE, build(ADAPTIVE, "y ~ x", data), cov_type="HAC")
    with pytest.raises(ValueError, match="cov_type='HAC'.*cannot be combined with groups"):
        run(LINEAR, build(LINEAR, "y ~ x", data, groups="c"), cov_type="HAC")
    with pytest.raises(ValueError, match=f"{ADAPTIVE} does not support groups"):
        build(ADAPTIVE, "y ~ x", data, groups="c")


@contextmanager
def refused_cheaply(message):
    """Each job below would need gigabytes, or minutes, if it were begun."""
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def wide(count, n=120):
    data = pd.DataFrame(np.random.default_rng(0).random((n, count))).add_prefix("x")
    return "y ~ " + " + ".join(data), data.assign(y=data.sum(axis=1), t=np.arange(n) % 2)


@on([*LOCAL, EFFECT, ADAPTIVE])
def test_limits_on_variables_and_cells(kind):
    with refused_cheaply("5 smoothing variables; the limit is 4.*AdditiveQuantReg"):
        build(kind, *wide(5))
    data = sample(402).assign(person=lambda d: d.index // 2)
    with refused_cheaply("201 cells or more; the limit is 200.*controls="):
        build(kind, "y ~ x + C(person)", data)


def test_limit_on_components():
    with pytest.raises(ValueError, match="limit of 50 components.*controls="):
        fit(ADDITIVE, *wide(51))


@on(FULL)
def test_limit_on_linear_columns(kind):
    data = sample(3000).assign(person=lambda d: d.index, a=lambda d: d.index % 400)
    for controls in ("C(person):z", "C(a):C(a + 1)"):  # a plain category becomes effects
        with refused_cheaply("the limit is 500. Merge categories"):
            build(kind, "y ~ x", data, controls=controls)


@on(BANDED)
def test_limits_on_grids_and_draws(kind):
    results = plain(kind)
    with refused_cheaply("100,000,000 points.*the limit is 50,000. Pass a smaller grid="):
        corridor(results, grid=10**8)
    with refused_cheaply("50,001 points.*the limit is 50,000"):
        corridor(results, grid=np.linspace(1, 9, 50_001))
    with refused_cheaply("reps=1000000000 must be an integer from 19 to 1,000,000"):
        corridor(results, reps=10**9)


def test_limits_on_levels_and_rows():
    with refused_cheaply("100 values; give between 1 and 99"):
        build("LocalQuantReg", "y ~ x", sample()).fit(np.linspace(0.1, 0.9, 100))
    for method, limit in [("csg", 1000), ("he_zhu", 20_000)]:
        data = sample(limit + 1)
        statistic("y ~ x", data[:30])  # so that loading compiled code is not counted
        with refused_cheaply(f"limited to {limit:,} rows.*use method='mlp'"):
            npqr.lack_of_fit("y ~ x", data, method=method)
