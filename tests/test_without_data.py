"""Files without the rows, and the invented rows that stand in for them."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from every_model import ADDITIVE, DESIGNS, EFFECT, LINEAR, MODELS, build, fit, on, plain, run

import npqr
from npqr.data.invented import invented_rows
from npqr.formulas.matrix import Linear

MEAN = "LocalMeanReg"
OTHERS = [*DESIGNS, "LinearQuantReg", "Decomposition", "ChangesInChanges"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.npqr"


def people(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(0, 10, (2, n))
    data = pd.DataFrame({"x": x, "z": z, "y": np.sin(x / 2) + z / 10 + rng.normal(0, 0.5, n)})
    data = data.assign(
        w=rng.uniform(1, 2, n),
        k=rng.integers(0, 25, n),
        g=rng.choice(["a", "b"], n),
        c=np.arange(n) // 3,
        t=np.arange(n) % 2,
        flag=rng.random(n) < 0.5,
        name=[f"{'AB'[k % 2]}-patient-{k}" for k in range(n)],
        long=10**17 + rng.integers(0, 10**9, n),
        when=pd.Timestamp("2020-01-01", tz="Asia/Tokyo")
        + pd.to_timedelta(rng.integers(0, 3 * 10**7, n), unit="s"),
        band=pd.cut(z, [0, 3, 7, 10]),
    )
    return data.rename(lambda k: f"patient-{k}")


def shared(results, path):
    results.save(path, remove_data=True)
    return npqr.load(path)


def assert_holds_no_rows(path, data):
    with zipfile.ZipFile(path) as archive:
        assert b"patient" not in archive.read("npqr.json")
        arrays = [np.load(archive.open(name)) for name in archive.namelist() if ".npy" in name]
    assert not any(len(data) in array.shape for array in arrays)
    held = np.concatenate([array.ravel() for array in arrays if array.dtype.kind == "f"])
    assert not data[["x", "z", "y", "w"]].isin(held).any(axis=None)


def assert_predicts_alike(loaded, results, new, tolerance=1e-5):
    found, expected = pd.DataFrame(loaded.predict(new)), pd.DataFrame(results.predict(new))
    assert expected.notna().any(axis=None)
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=tolerance)


@on([*MODELS, *OTHERS])
def test_every_kind_reports_what_it_did(kind, path):
    data = people()
    controlled = kind in MODELS and kind != LINEAR
    model = build(kind, "y ~ x", data, **{"controls": "z + g"} if controlled else {})
    results = run(kind, model) if kind in MODELS else model.fit()
    loaded = shared(results, path)
    assert_holds_no_rows(path, data)
    for twin in (loaded, shared(loaded, path), pickle.loads(pickle.dumps(loaded))):
        assert twin.summary().as_text() == results.summary().as_text()
        assert (twin.nobs, twin.q) == (results.nobs, results.q)
        for name in ("params", "bse", "tvalues", "pvalues"):
            assert hasattr(twin, name) == hasattr(results, name)
            assert not hasattr(twin, name) or getattr(twin, name).equals(getattr(results, name))
        if hasattr(results, "bse"):
            assert twin.conf_int(0.1).equals(results.conf_int(0.1))
            assert twin.cov_params().equals(results.cov_params())
        if hasattr(results, "predict"):
            assert_predicts_alike(twin, results, people(50, 1))


@on(["LocalQuantReg", EFFECT, ADDITIVE, "LinearQuantReg"])
def test_levels_cells_effects_and_awkward_new_rows(kind, path):
    data, new = people(900), people(60, 1)
    formula = "y ~ np.sqrt(x) + z" if kind == ADDITIVE else "y ~ np.sqrt(x) + g"
    options = {"absorb": "k", "weights": "w", "groups": "c"}
    options |= {} if "Linear" in kind else {"controls": "standardize(when) + flag"}
    results = build(kind, formula, data, **options).fit(q=[0.45, 0.5])
    loaded = shared(results, path)
    assert_holds_no_rows(path, data)
    new.iloc[:2, 0] = np.nan, 50
    new.loc["patient-2", "g"], new.loc["patient-3", "k"] = "unseen", 99
    for rows in (new, new[["x", "z", "g"]]):
        assert_predicts_alike(loaded, results, rows)
    with pytest.warns(npqr.SupportWarning, match="no category"):
        loaded.predict(new)


@pytest.mark.parametrize(
    "terms",
    [
        "0 + bs(z, df=5)",
        "cr(z, df=4, constraints='center') + center(x):g",
        "0 + cc(center(z), df=4)",
        "scale(when) + C(when.dt.month)",
        "band + I((x > 9) & (z < 2))",
        "C(k, Sum) + I(name.str.startswith('A'))",
        "I(long % 7) + pd.cut(x, [0, 4.9, 5.2, 10])",
        "1",
    ],
)
def test_terms_keep_what_they_learnt(terms, path):
    data = people()
    results = fit(LINEAR, f"y ~ {terms}", data)
    assert_predicts_alike(shared(results, path), results, people(50, 1), 1e-10)
    assert b"patient" not in zipfile.ZipFile(path).read("npqr.json")


def test_a_surface_a_curve_along_dates_and_cells_alone(path):
    cases = (MEAN, "y ~ x + z", 1e-3), (MEAN, "y ~ when", 1e-5), (EFFECT, "y ~ g", 1e-12)
    for kind, formula, tolerance in cases:
        results = fit(kind, formula, people(), None)
        loaded = shared(results, path)
        assert loaded.tolerance < tolerance
        assert_predicts_alike(loaded, results, people(50, 1), tolerance)


@pytest.mark.parametrize("term", ["te(cr(x, df=3), cr(z, df=3))", "I(x - x.mean())"])
def test_a_term_that_needs_the_rows_is_refused_when_saving(term, path):
    with pytest.raises(ValueError, match=r"The term '(te|I)\(.* cannot be kept without the rows"):
        fit(LINEAR, f"y ~ 0 + {term}", people()).save(path, remove_data=True)
    assert not path.exists()


def test_a_part_is_refused(path):
    with pytest.raises(ValueError, match="save the results that it came from"):
        plain(ADDITIVE).component("x").save(path, remove_data=True)


def test_what_needs_the_rows_is_refused_by_name(path):
    loaded = shared(fit(MEAN, "y ~ x", people(), controls="z"), path)
    calls = {
        "corridor": lambda: loaded.corridor(),
        "resid": lambda: loaded.resid,
        "predict at": loaded.predict,
        "exact": lambda: loaded.predict([1], exact=True),
        "extrapolate": lambda: loaded.predict([1], extrapolate="linear"),
        "unseen": lambda: loaded.predict([1], unseen="average"),
        "summary": lambda: loaded.summary(0.1),
        "conf_int": lambda: loaded.conf_int(0.07),
        "results": lambda: loaded[0.5],
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"^{name}.*remove_data=True"):
            call()
    with pytest.raises(AttributeError, match="no attribute 'predicts'"):
        _ = loaded.predicts


def test_invented_rows_have_every_type_and_category_and_nobodys_numbers():
    data = people(2000)
    controls = "I(z > 9.9) + band + C(when.dt.quarter) + np.log(w) + I(long % 7) + flag"
    design = build(MEAN, "y ~ x + g + I(w > 1.5)", data, controls=controls)._design
    rows = invented_rows(design)
    assert rows.dtypes.equals(design.frame.dtypes)
    assert Linear(design.control_terms, design.scope, rows).names == design.linear.names
    assert list(design.cells_at(rows)[0][:4]) == [0, 1, 2, 3]
    for name in ("y", "x", "z", "w", "when", "long"):
        assert not rows[name].isin(design.frame[name]).any()
