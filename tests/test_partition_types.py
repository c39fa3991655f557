"""A Dask frame means what the same pandas frame means, whatever its partitions' types."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from every_model import warned

import npqr
from npqr import _constants
from npqr.streaming.hashes import label_hashes

N, PARTS = 9000, 3
Mean, Effect = npqr.LocalMeanReg.from_formula, npqr.QuantileTreatmentEffect.from_formula


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    monkeypatch.setattr(_constants, "PILOT_ROWS", 2000)
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        yield


def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(10, 20, N), "k": rng.integers(1, 4, N)})
    data["t"], data["w"] = rng.random(N) < 0.5, rng.integers(1, 4, N)
    data["g"] = rng.integers(60, size=N)
    data["y"] = data.x / 5 + (data.k == 2) + data.t + 0.3 * rng.standard_normal(N)
    return data


def frame_of(parts):
    return dd.from_map(lambda k: parts[k], range(len(parts)), meta=parts[0][:0])


def recast(*ways, source="k"):
    """Partitions in which `c` is made from one column, each in its own way; and an empty one."""
    parts = [rows()[k::PARTS] for k in range(PARTS)]
    parts = [part.assign(c=way(part[source])) for part, way in zip(parts, ways, strict=True)]
    return frame_of([*parts, parts[0][:0].astype(object)])


def same(column):
    return column


def as_type(kind):
    return lambda column: column.astype(kind)


def gaps(way):
    return lambda column: way(column).mask(np.arange(len(column)) < 40)


def nothing(kind):
    return lambda column: pd.Series(None, column.index, dtype=kind)


def days(unit, zone=None):
    def way(column):
        found = (pd.Timestamp("2022-03-01") + pd.to_timedelta(column, "D")).dt.as_unit(unit)
        return found.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else found

    return way


def words(column):
    return "k" + column.astype(str)


def without(value, way=same):
    return lambda column: way(column.mask(column == value, 2)).astype("category")


def long(kind):
    return lambda column: (column + 2**60).astype(kind)


TYPES = {
    "numbered categories": (without(1), without(3), as_type("category")),
    "text categories": (without(1, words), without(3, words), without(0, words)),
    "categories after text": (words, without(1, words), words),
    "categories after numbers": (same, as_type("category"), same),
    "units": (days("ns"), days("us"), days("s")),
    "zones": (days("us", "Asia/Tokyo"), days("ns", "UTC"), days("us", "America/New_York")),
    "integers and floats": (same, gaps(as_type(float)), as_type("float32")),
    "nullable integers": (as_type("Int64"), gaps(as_type("Int64")), same),
    "long integers": (long("int64"), gaps(long("Int64")), long("int64")),
    "some long integers": (same, long("int64"), same),
    "rounded integers": (lambda c: c * 2**55 + 1, lambda c: c * 2.0**55, lambda c: c * 2**55),
    "accents": tuple(lambda c, e=e: e + words(c) for e in ("\u00e9", "e\u0301", "\u00e9")),
    "no text": (nothing(float), words, words),
    "no numbers": (same, nothing(object), same),
    "no dates": (days("us", "Asia/Tokyo"), nothing(float), days("ns", "Asia/Tokyo")),
    "numbers and text": (same, lambda c: c.astype(object).mask(c == 1, "one"), as_type(float)),
}
BOOLEANS = {
    "nullable": (as_type("boolean"), gaps(as_type("boolean")), as_type("boolean")),
    "objects": (same, gaps(as_type(object)), same),
    "numbers": (same, as_type(int), gaps(as_type(float))),
    "none": (same, nothing(object), same),
    "categories": (as_type("category"), gaps(as_type("category")), as_type("category")),
}


def assert_agree(data, build, whole=None, **options):
    whole = data.compute() if whole is None else whole
    with warned() as messages:
        model = build(data)
        ours = model.fit(**options)
    with warned() as wanted:
        theirs = build(whole).fit(**options)
    if min(model._stream.census.counts[0]) > 2500:
        assert messages == wanted
    stream = model._stream
    assert len(stream.census.counts[0]) == len(theirs._design.cells) * len(stream.arms)
    assert ours._design.cell_names == theirs._design.cell_names
    assert ours._design.control_names == theirs._design.control_names
    for fact in ("No. Observations", "Dropped rows", "Clusters", "Clustered by"):
        assert str(dict(ours._facts()).get(fact)) == str(dict(theirs._facts()).get(fact))
    new = whole.dropna().query("11 < x < 19")[::100]
    np.testing.assert_allclose(ours.predict(new), theirs.predict(new), atol=0.1)
    return ours


@pytest.mark.parametrize("case", TYPES)
def test_a_factor_and_a_control(case):
    data = recast(*TYPES[case])
    assert_agree(data, lambda d: Mean("y ~ x + C(c)", d))
    assert_agree(data, lambda d: Mean("y ~ x", d, controls="C(c)"))


@pytest.mark.parametrize("case", [c for c in TYPES if "long" not in c and c != "numbers and text"])
def test_a_bare_control(case):
    assert_agree(recast(*TYPES[case]), lambda d: Mean("y ~ x", d, controls="c"))


def test_numbers_beside_one_partitions_text_are_refused_as_in_memory():
    with pytest.raises(ValueError, match="numbers as text"):
        Mean("y ~ x", recast(*TYPES["numbers and text"]), controls="c")


@pytest.mark.parametrize("case", TYPES)
def test_clusters(case):
    assert_agree(recast(*TYPES[case], source="g"), lambda d: Mean("y ~ x", d, groups="c"))


@pytest.mark.parametrize("case", BOOLEANS)
def test_booleans_in_every_role(case):
    data = recast(*BOOLEANS[case], source="t")
    assert_agree(data, lambda d: Effect("y ~ x", d, treatment="c"), loss="mean")
    assert_agree(data, lambda d: Mean("y ~ x + C(c)", d))
    assert_agree(data, lambda d: Mean("y ~ x", d, controls="c"))
    assert_agree(data, lambda d: Mean("y ~ x", d, weights="c"))
    assert_agree(data, lambda d: Mean("c ~ x", d))


@pytest.mark.parametrize("case", ["units", "zones", "no dates", "no numbers", "nullable integers"])
def test_a_smoothing_variable(case):
    assert_agree(recast(*TYPES[case], source="g"), lambda d: Mean("I(g / 30 + y / 9) ~ c", d))


@pytest.mark.parametrize("case", ["numbered categories", "no numbers", "nullable integers"])
def test_weights(case):
    assert_agree(recast(*TYPES[case], source="w"), lambda d: Mean("y ~ x", d, weights="c"))


@pytest.mark.parametrize(
    "case, term", [("zones", "C(c.dt.day)"), ("text categories", "C(c.cat.codes)")]
)
def test_a_term_sees_the_whole_columns_type(case, term):
    assert_agree(recast(*TYPES[case]), lambda d: Mean(f"y ~ x + {term}", d))


def graded(*orders):
    def way(order):
        return lambda c: pd.Categorical.from_codes(c % len(order), order, ordered=True)

    return recast(*map(way, orders))


@pytest.mark.parametrize(
    "orders, order",
    [
        ([["mid", "high"], ["low", "mid"], ["low", "high"]], ["low", "mid", "high"]),
        ([[3], [2, 3], [1]], [1, 2, 3]),
    ],
)
def test_ordered_categories_keep_their_order(orders, order):
    data = graded(*orders)
    kind = pd.CategoricalDtype(order, ordered=True)
    parts = [part.compute().astype({"c": object}) for part in data.to_delayed()[:PARTS]]
    whole = pd.concat(parts).astype({"c": kind})
    assert_agree(data, lambda d: Mean("y ~ x", d, controls="c"), whole)
    assert_agree(data, lambda d: Mean("y ~ x", d, controls=f"I(c > {order[0]!r})"), whole)


def test_orders_that_disagree_are_refused():
    with pytest.raises(ValueError, match="disagree on the order.*'c'"):
        Mean("y ~ x", graded(["a", "b"], ["b", "a"], ["a"]), controls="c")


@pytest.mark.parametrize("case", ["text categories", "units", "integers and floats", "no text"])
def test_other_categories_or_units_cost_no_pass(case):
    reads = []
    data = recast(*TYPES[case])
    data = data.map_partitions(lambda part: reads.append(1) or part, meta=data)
    Mean("y ~ x", data, controls="C(c)", groups="c")
    assert len(reads) == data.npartitions


def test_a_label_has_one_hash_in_any_company():
    labels = [3, -(2**60), 2**63 + 1, 2**70, 2**70 + 1, 0.5, "a"]
    together = label_hashes(pd.Series(labels, dtype=object))[1]
    assert together.tolist() == [label_hashes(pd.Series([label]))[1][0] for label in labels]
    assert len(set(together)) == len(labels)


@pytest.mark.parametrize(
    "build",
    [
        lambda d: Mean("y ~ x", d, weights=d.w, groups=d.g),
        lambda d: Mean("y ~ x", d, weights=d.w**2, groups=d.g // 2),
        lambda d: Mean("y ~ x", d, groups=d.g + 60 * d.k),
        lambda d: Mean("y ~ x", d, groups=d[["g"]]),
        lambda d: Mean("y ~ x", d, subset=d.k > 1, groups=[d.g]),
        lambda d: Mean("y ~ x", d.set_index("g"), groups="g", weights=d.set_index("g").w * 2),
        lambda d: Mean("y ~ x", (e := d.set_index("g")), groups=e.index),
        lambda d: Effect("y ~ x", d, treatment=d.g >= 30),
        lambda d: Effect("y ~ x", d, treatment=d.t, weights=1 / d.w),
    ],
)
def test_the_frames_own_series_as_arguments(build, tmp_path):
    for k in range(PARTS):  # each file's index starts again at zero
        rows()[k::PARTS].assign(unused="").to_parquet(tmp_path / f"{k}.parquet", index=False)
    assert_agree(dd.read_parquet(tmp_path), build)


def test_a_series_is_matched_by_label_or_refused():
    data = dd.from_pandas(rows(), npartitions=PARTS)
    assert Mean("y ~ x", data[data.k > 1], weights=data.w).fit().nobs == (rows().k > 1).sum()
    with pytest.raises(ValueError, match="index of weights differs"):
        Mean("y ~ x", data, weights=data.w[data.k > 1])
    with pytest.raises(ValueError, match="weights has 2 partitions"):
        Mean("y ~ x", data, weights=data.w.repartition(npartitions=2))
    with pytest.raises(ValueError, match="uses the treatment 't'"):
        Effect("y ~ x", data, treatment=data.t, controls="t")


def with_gaps():
    """The wage is missing for those out of work, and a few more. One partition has no sector."""
    data = rows()
    data["wage"] = data.x.where(data.t & (data.g > 0))
    data["sector"] = words(data.k).where(data.t)
    parts = [data[k::PARTS] for k in range(PARTS)]
    return frame_of([parts[0].assign(sector=np.nan), *parts[1:]])


@pytest.mark.parametrize(
    "formula, controls",
    [
        ("y ~ x", "wage.fillna(0)"),
        ("y ~ x", "np.where(t, wage, 0)"),
        ("y ~ x", "center(wage.fillna(0))"),
        ("y ~ x", "I(wage > 15)"),
        ("y ~ x", "I(t & (wage > 15))"),
        ("y ~ x", "sector.fillna('none')"),
        ("y ~ x + wage.isna()", None),
        ("y ~ wage.fillna(15)", None),
        ("I(wage.fillna(0) / 20) ~ x", None),
        ("np.log(g) ~ x", "np.where(g > 0, w, np.nan)"),
    ],
)
def test_terms_are_evaluated_before_gaps_are_dropped(formula, controls):
    data = with_gaps()
    ours, theirs = (Mean(formula, d, controls=controls).fit() for d in (data, data.compute()))
    for fact in ("No. Observations", "Dropped rows"):
        assert dict(ours._facts()).get(fact) == dict(theirs._facts()).get(fact)
    new = data.compute().query("11 < x < 19")[::100]
    np.testing.assert_allclose(ours.predict(new), theirs.predict(new), atol=0.1)


@pytest.mark.parametrize(
    "formula, reading",
    [
        ("np.log(x - 10.01) ~ g", {}),
        ("y ~ np.sqrt(wage - 12)", {}),
        ("y ~ x", {"controls": "np.log(wage - 12)"}),
        ("y ~ wage", {"missing": "raise"}),
    ],
)
def test_a_refusal_counts_the_rows_of_all_partitions(formula, reading):
    messages = []
    for data in (with_gaps(), with_gaps().compute()):
        with pytest.raises(ValueError, match="(undefined|missing) in") as caught:
            Mean(formula, data, **reading)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_transform_of_undefined_values_counts_those_rows():
    count = (with_gaps().compute().wage < 12).sum()
    with pytest.raises(ValueError, match=f"'center.*' is undefined in {count} rows"):
        Mean("y ~ x", with_gaps(), controls="center(np.log(wage - 12))")
