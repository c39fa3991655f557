"""A file runs and imports nothing but what is allowed, and what its reader hands to it."""

import importlib
import json
import os
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from every_model import LINEAR, build, fit, sample
from hypothesis import given, settings
from hypothesis import strategies as st

import npqr
from npqr.formulas.scope import LEARNT_KEY, Scope
from npqr.formulas.vetting import Refused, vet

MEAN = "LocalMeanReg"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.npqr"


def data():
    return sample().assign(day=pd.date_range("2020-01-01", periods=120, tz="UTC"), open=sample().z)


def edit(path, change):
    """`change` is given the document, and alters it."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["npqr.json"])
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"npqr.json": json.dumps(document)}).items():
            archive.writestr(name, content)


def fields(record):
    return record["fields"]["dict"]


def design(document):
    return fields(document["state"]["dict"]["design"])


@pytest.mark.parametrize(
    "term",
    [
        "np.where(z > 5, np.log1p(z), -np.pi)",
        "np.clip(np.round(z, 1), 2, 8)",
        "z.fillna(0).clip(lower=2).abs().round(1)",
        "I(k.isin([1, 2]) | z.between(2, 3))",
        "k.astype(int).astype('float64')",
        "g.map({'a': 1, 'b': 3})",
        "z.map(np.sqrt)",
        "C(g.str.upper(), Treatment('B'))",
        "C(day.dt.tz_convert('Asia/Tokyo').dt.month, Sum)",
        "I(day > pd.Timestamp('2020-02-01', tz='UTC'))",
        "pd.cut(z, [0, 5, 10])",
        "np.log(open)",
        "te(cr(z, df=3), cc(k, df=3), constraints='center')",
    ],
)
def test_allowed_terms_open_by_default(term, path):
    results = fit(LINEAR, f"y ~ x + {term}", data())
    results.save(path)
    np.testing.assert_allclose(npqr.load(path).predict(data()), results.predict(data()))


@pytest.mark.parametrize(
    "term",
    [
        "x.apply('abs')",
        "x.pipe(np.sqrt)",
        "x.__abs__()",
        "I(x + eval('1'))",
        "getattr(x, 'values')",
        "np.ma.log(x)",
        "x.astype('float' + '64')",
        "np.add(*[x, 1])",
    ],
)
def test_other_terms_are_refused_by_name_and_open_if_trusted(term, path):
    results = fit(LINEAR, f"y ~ {term}", data())
    results.save(path)
    with pytest.raises(ValueError, match="The term .*x.* uses .*trusted=True"):
        npqr.load(path)
    assert npqr.load(path, trusted=True).predict(data()).equals(results.predict(data()))


def learnt(code):
    return {LEARNT_KEY: {"value": {"items": [["x", code]]}}}


PLACES = {
    "response": lambda d, code: d.update(response=code),
    "quoted response": lambda d, code: d.update(response=f"Q({code!r})"),
    "variable": lambda d, code: fields(d["variables"][0]).update(code=code),
    "factor": lambda d, code: fields(d["factors"][0]).update(code=code),
    "control": lambda d, code: d["control_terms"].append([code]),
    "effect": lambda d, code: fields(d["effects"][0]).update(codes=[code]),
    "learnt": lambda d, code: d["scope"]["scope"].update(learnt(code)),
}


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_every_string_that_can_run_is_vetted(place, remove_data, path):
    marker = path.with_name("marker")
    results = fit(MEAN, "y ~ x + g", sample(), controls="z", absorb="k")
    results.save(path, remove_data=remove_data)
    edit(path, lambda d: PLACES[place](design(d), f"x + open({str(marker)!r}, 'w').write('')"))
    with pytest.raises(ValueError, match="The term .* does not run by default"):
        npqr.load(path)
    assert not marker.exists()


@pytest.mark.parametrize("kind", [LINEAR, "UnconditionalQTE", "Decomposition"])
def test_a_formula_is_vetted_before_a_design_is_fitted_again(kind, path):
    marker = path.with_name("marker")
    build(kind, "y ~ x", sample()).fit().save(path)
    formula = f"y ~ I(x + open({str(marker)!r}, 'w').write(''))"
    edit(path, lambda document: document["state"]["dict"].update(formula=formula))
    with pytest.raises(ValueError, match="does not run by default"):
        npqr.load(path)
    assert not marker.exists()


def test_a_learnt_term_has_only_the_columns_of_its_own_term():
    with pytest.raises(Refused, match="print"):
        vet("x", Scope({LEARNT_KEY: {"x": "x.map(print)"}}), ["x", "print"])


@pytest.mark.parametrize(
    "entry",
    [
        {"module": "os"},
        {"module": "numpy.lib"},
        {"module": "numpy", "function": "load"},
        {"module": "numpy.ma", "function": "log"},
        {"module": "patsy.builtins", "function": "Q"},
        {"value": {"scope": {"f": {"module": "os"}}}},
    ],
    ids=str,
)
@pytest.mark.parametrize("term", ["log(x)", "np.log(x)"])
def test_an_innocent_name_cannot_stand_for_something_else(entry, term, path):
    fit(MEAN, f"y ~ {term}", sample(), eval_env={"log": np.log}).save(path)
    edit(path, lambda d: design(d)["scope"].update(scope={"log": entry, "np": entry}))
    with pytest.raises(ValueError, match="The term|damaged"):
        npqr.load(path)


def test_only_a_trusted_file_imports_its_module(path, monkeypatch):
    path.with_name("own_terms.py").write_text("def half(x):\n    return x / 2\n")
    monkeypatch.syspath_prepend(path.parent)
    names = {"half": importlib.import_module("own_terms").half}
    fit(MEAN, "y ~ half(x)", sample(), eval_env=names).save(path)
    del sys.modules["own_terms"]
    with pytest.raises(ValueError, match=r"'half\(x\)'.*eval_env.*trusted=True"):
        npqr.load(path)
    npqr.load(path, eval_env=names)
    assert "own_terms" not in sys.modules
    npqr.load(path, trusted=True)
    assert sys.modules.pop("own_terms")


def test_the_callers_namespace_is_for_trusted_files(path):
    calls = []

    def half(x):
        calls.append(1)
        return x / 2

    fit(MEAN, "y ~ half(x)", sample(), eval_env={"half": half}).save(path)
    calls.clear()
    with pytest.raises(ValueError, match="uses 'half', which the file does not hold"):
        npqr.load(path)
    assert not calls
    assert npqr.load(path, trusted=True).nobs == 120


@pytest.mark.parametrize("term", ["f.replace(x)", "I(f).replace(x)", "[f][0].replace(x)"])
@pytest.mark.parametrize("supplied", [os, type(os.environ)])
def test_what_is_supplied_can_only_be_called(term, supplied, path):
    fit(MEAN, "y ~ f(x)", sample(), eval_env={"f": lambda x: x}).save(path)
    edit(path, lambda d: fields(design(d)["variables"][0]).update(code=term))
    with pytest.raises(ValueError, match="does not run by default"):
        npqr.load(path, eval_env={"f": supplied})


USES = {
    "response": (MEAN, "f(y) ~ x", {}),
    "variable": (MEAN, "y ~ f(x)", {}),
    "factor": (MEAN, "y ~ x + I(f(z) > 2)", {}),
    "control": (MEAN, "y ~ x", {"controls": "center(f(z))"}),
    "effect": (MEAN, "y ~ x", {"absorb": "np.floor(f(k))"}),
    "linear": (LINEAR, "y ~ x + f(z):g", {}),
    "linear response": (LINEAR, "f(y) ~ x", {}),
}


def as_version_3(document):
    document["version"] = 3
    del document["state"]["dict"]["checks"]


@pytest.mark.parametrize("saved", ["whole", "version 3", "without data"])
@pytest.mark.parametrize("use", USES)
def test_a_supplied_function_must_give_the_stored_values(use, saved, path):
    kind, formula, options = USES[use]
    same = {"f": lambda v: v / 2}
    results = fit(kind, formula, sample(), eval_env=same, **options)
    results.save(path, remove_data=saved == "without data")
    if saved == "version 3":
        edit(path, as_version_3)
    assert npqr.load(path, eval_env=same).nobs == 120
    if saved == "without data" and "response" in use:
        assert npqr.load(path).nobs == 120
        return
    for other in (lambda v: v / 3, lambda v: v.absent):
        with pytest.raises(ValueError, match=r"The term .*f\(.* does not give the values"):
            npqr.load(path, eval_env={"f": other})


def test_a_zone_cannot_be_a_path(path):
    zone = f"dateutil/{path.with_name('zone')}"
    changes = [
        lambda d: fields(design(d)["variables"][0]).update(kind=f"date {zone}"),
        lambda d: design(d)["frame"]["frame"]["day"].update(zone=zone),
        lambda d: design(d).update(response=f"day.dt.tz_convert({zone!r})"),
        lambda d: design(d).update(response=f"day > pd.Timestamp(0, tz={zone!r})"),
    ]
    for change in changes:
        fit(MEAN, "y ~ day", data(), 30.0).save(path)
        edit(path, change)
        with pytest.raises(ValueError, match="damaged|does not run"):
            npqr.load(path)


WRAPPERS = st.lists(
    st.sampled_from(
        [
            "np.log({})",
            "(x + {})",
            "(-{})",
            "x.clip(lower={})",
            "x.map({{1: {}}})",
            "[1, {}][0]",
            "x[1:{}]",
            "(1 if {} else x)",
            "(x < 1 < {})",
            "C(x, levels={})",
            "I({}).dt.year",
        ]
    ),
    max_size=5,
)
STRANGE = ["print", "x.T", "np.load", "np", "Q", "Q('w')", "f'{x}'", "(a := 1)", "(lambda: 1)"]


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(WRAPPERS, st.sampled_from(STRANGE))
def test_a_strange_part_is_found_at_any_depth(wrappers, strange):
    plain, scope = "x", Scope(np=np)
    for wrapper in wrappers:
        plain, strange = wrapper.format(plain), wrapper.format(strange)
    vet(plain, scope, ["x"])
    with pytest.raises(Refused):
        vet(strange, scope, ["x"])


@pytest.mark.skipif(os.name != "posix", reason="file modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400, None])
def test_a_temporary_file_is_never_more_readable_than_its_target(mode, path, monkeypatch):
    results, modes, write = fit(LINEAR, "y ~ x", sample()), [], np.lib.format.write_array

    def watched(*values, **options):
        modes.extend(file.stat().st_mode & 0o777 for file in path.parent.iterdir())
        write(*values, **options)

    path.touch(mode or 0o666)
    expected = path.stat().st_mode & 0o777
    if mode is None:
        path.unlink()
    monkeypatch.setattr(np.lib.format, "write_array", watched)
    results.save(path)
    assert modes and not any(found & ~expected for found in modes)
    assert path.stat().st_mode & 0o777 == expected
