"""Saved, pickled and copied results, and files that cannot be loaded."""

import copy
import datetime
import json
import os
import pickle
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from every_model import (
    ADAPTIVE,
    ADDITIVE,
    BANDED,
    EFFECT,
    LINEAR,
    MODELS,
    build,
    corridor,
    fit,
    on,
    plain,
    run,
    sample,
)
from scipy.special import expit

import npqr

SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.npqr"


def reloaded(results, path, **options):
    results.save(path)
    return npqr.load(path, **options)


def rich_data():
    data = sample().assign(
        when=lambda d: pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(d.z, unit="D"),
        band=lambda d: pd.cut(d.k, [-1, 3, 7, 10]),
    )
    data.loc[5, "y"] = np.nan
    return data.set_axis(pd.MultiIndex.from_arrays([data.g, data.c], names=["a", None]))


@cache
def rich(kind):
    """A fit with a transformation and whatever else its class supports."""
    if kind == ADAPTIVE:
        return fit(kind, "y ~ center(np.sqrt(x))", rich_data(), None)
    options = {"controls": "standardize(when) + band", "weights": "w", "groups": "c"}
    model = build(kind, "y ~ center(np.sqrt(x)) + C(g)", rich_data(), **options)
    levels = {"q": [0.4, 0.6]} if kind in ("LocalQuantReg", EFFECT) else {}
    return run(kind, model, 2.0, **levels)


def outputs(kind, results):
    frames = [results.predict(), results.predict(rich_data()[:8])]
    if kind in BANDED:
        frames.append(corridor(results, grid=4).summary_frame())
    return [pd.DataFrame(frame) for frame in frames]


@cache
def expected_outputs(kind):
    return outputs(kind, rich(kind))


def assert_identical(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert other.notna().any().all()
        # The last bits of a sum can depend on where its array lies in memory.
        pd.testing.assert_frame_equal(one, other, rtol=1e-11, atol=1e-13)


@on(MODELS)
def test_save_pickle_and_deepcopy(kind, path):
    results, expected = rich(kind), expected_outputs(kind)
    loaded = reloaded(results, path)
    for twin in (loaded, pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        assert type(twin) is type(results)
        assert_identical(outputs(kind, twin), expected)
    if kind in ("LocalMeanReg", ADAPTIVE, LINEAR):  # the quick ones
        assert reloaded(loaded, path).summary().as_text() == results.summary().as_text()


def test_loading_in_a_new_process(tmp_path):
    for kind in MODELS:
        rich(kind).save(tmp_path / kind)
    (tmp_path / "in").write_bytes(pickle.dumps((rich_data()[:8], rich("LocalMeanReg"))))
    script = f"""
import pickle, npqr
new, pickled = pickle.load(open("in", "rb"))
out = {{kind: npqr.load(kind).predict(new) for kind in {MODELS}}}
band = npqr.load("LocalQuantReg").corridor(grid=4, reps=99, rng=0).summary_frame()
pickle.dump((out, band, pickled.predict(new)), open("out", "wb"))
"""
    home = os.pathsep.join([str(Path(npqr.__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": home}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    out, band, pickled = pickle.loads((tmp_path / "out").read_bytes())
    for kind, found in [*out.items(), ("LocalMeanReg", pickled)]:
        assert_identical([pd.DataFrame(found)], expected_outputs(kind)[1:2])
    assert_identical([band], expected_outputs("LocalQuantReg")[2:])


@on(["LocalQuantReg", EFFECT, ADDITIVE, LINEAR])
def test_serial_dependence_along_dates_is_kept(kind, path):
    data = rich_data().sort_values("when")
    results = run(kind, build(kind, "y ~ when", data), cov_type="HAC")
    loaded = reloaded(results, path)
    assert "HAC" in loaded.summary().as_text()
    assert_identical(outputs(kind, loaded), outputs(kind, results))


def test_tests_corridors_and_models_pickle(path):
    results, options = plain("LocalQuantReg"), {"reps": 19, "rng": 0}
    test, band = results.test_fit("y ~ x", **options), corridor(results)
    for one in (test, band):
        assert pickle.loads(pickle.dumps(one)).summary().as_text() == one.summary().as_text()
    assert reloaded(results, path).test_fit("y ~ x", **options).statistic == test.statistic
    model = pickle.loads(pickle.dumps(build("LocalQuantReg", "y ~ np.abs(x)", sample())))
    assert model.fit(bandwidth=3).predict().equals(results.predict())


DAYS = pd.date_range("2020-03-01", periods=120, name="day")
INDEXES = {
    "text": pd.Index([None, *(f"é{k}" for k in range(119))]),
    "string": pd.Index([f"r{k}" for k in range(120)], dtype="string"),
    "nullable": pd.Index([None, *range(119)], dtype="Int64"),
    "mixed": pd.Index([1, "1", 2.5, (1, "a")] * 30, name=("a", 1)),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5, minutes=30))),
    "python dates": pd.Index(DAYS.date),
    "periods": pd.period_range("1990Q1", periods=120, freq="Q"),
    "spans": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, 120),
    "categories": pd.CategoricalIndex(["b", "a", None] * 40, ["b", "c", "a"], ordered=True),
    "multi": pd.MultiIndex.from_product([["a", None], DAYS[:60]]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_indexes_come_back_as_they_were(index, path):
    results = fit(LINEAR, "y ~ x", sample().set_axis(index))
    assert results.resid.index.equals(index)
    pd.testing.assert_series_equal(reloaded(results, path).resid, results.resid)


def test_a_formulas_constants_and_importable_functions_are_kept(path):
    names = {
        "knots": np.array([3.0, 6.0]),
        "shift": np.int64(2),
        "codes": {"a": (1, 2), "b": (3, 5)},
        "cutoff": pd.Timestamp("2020-01-05", tz="UTC"),
        "expit": expit,
        "numpy": np,
    }
    terms = "bs(x, knots=knots) + expit(numpy.log(k + shift)) + g.map(codes).str[0]"
    results = fit(LINEAR, f"y ~ {terms} + I(when > cutoff)", rich_data(), eval_env=names)
    assert_identical(outputs(LINEAR, reloaded(results, path)), outputs(LINEAR, results))


def test_a_function_that_cannot_be_imported_comes_from_the_loading_code(path):
    def sample(values):  # not the one of this name that the module holds
        return values + 1

    results = fit("LocalMeanReg", "y ~ moved(x)", rich_data(), eval_env={"moved": sample})
    with pytest.raises(ValueError, match="uses 'moved', which the file does not hold.*eval_env"):
        reloaded(results, path)
    twins = [copy.deepcopy(results), pickle.loads(pickle.dumps(results))]
    for twin in (npqr.load(path, eval_env={"moved": sample}), *twins):
        assert twin.predict([5]).equals(results.predict([5]))


@on(MODELS)
def test_a_file_holds_json_and_plain_arrays_of_the_columns_used(kind, path):
    fit(kind, "y ~ x", sample().assign(secret="confidential")).save(path)
    with zipfile.ZipFile(path) as archive:
        document = archive.read("npqr.json").decode()
        for name in set(archive.namelist()) - {"npqr.json"}:
            assert np.load(archive.open(name), allow_pickle=False).dtype.kind in "biuf"
    assert "secret" not in document and "confidential" not in document
    header = json.loads(document, parse_constant=pytest.fail)
    assert (header["format"], header["version"]) == ("npqr", 4)


def test_cut_off_and_damaged_files(path):
    plain("LocalQuantReg").save(path)
    whole, expected = path.read_bytes(), plain("LocalQuantReg").predict(5)
    for size in (0, 2, 40, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut off or damaged"):
            npqr.load(path)
    refused = 0
    for at in range(4, len(whole), 131):  # a changed byte is refused, unless nothing reads it
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        try:
            assert npqr.load(path).predict(5).equals(expected)
        except ValueError as error:
            assert str(path) in str(error).replace("\\\\", "\\")
            refused += 1
    assert refused > len(whole) // 131 // 2


def test_foreign_files(path):
    for write in (
        lambda file: file.write(b"y,x\n1,2\n"),
        lambda file: pickle.dump(plain(LINEAR), file),
        lambda file: np.savez(file, x=[1]),
    ):
        with path.open("wb") as file:
            write(file)
        with pytest.raises(ValueError, match="is not a file that npqr saved"):
            npqr.load(path)
    with pytest.raises(FileNotFoundError):
        npqr.load(path.with_name("absent"))
    with pytest.raises(TypeError, match="path must be a file name, not int"):
        npqr.load(3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, r"newer npqr \(format version 5.*Upgrade"),
        ({"version": "one"}, "damaged"),
        ({"kind": "Unknown"}, "damaged"),
        ({"state": {"dict": {}}}, "damaged"),
        ({"state": {"array": "absent.npy"}}, "damaged"),
    ],
)
def test_newer_and_incomplete_files(path, change, message):
    plain(LINEAR).save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["npqr.json"] = json.dumps(json.loads(members["npqr.json"]) | change)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    with pytest.raises(ValueError, match=message):
        npqr.load(path)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_an_interrupted_save_leaves_the_old_file_whole(path, monkeypatch, error):
    def interrupted(file, array, **options):
        file.write(b"part of an array")
        raise error

    plain(LINEAR).save(path)
    before, results = path.read_bytes(), plain("LocalMeanReg")
    monkeypatch.setattr(np.lib.format, "write_array", interrupted)
    with pytest.raises(type(error), match="Cannot save: No space" if error.args else None):
        results.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_saving_where_it_cannot_be_done(path):
    with pytest.raises(FileNotFoundError, match="Cannot save.*results.npqr"):
        plain(LINEAR).save(path.parent / "absent" / path.name)
    path.mkdir()
    with pytest.raises(OSError, match="Cannot save"):
        plain(LINEAR).save(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_replacing_a_private_file_keeps_it_private(path):
    path.touch(0o600)
    plain(LINEAR).save(path)
    assert path.stat().st_mode & 0o777 == 0o600


@on(MODELS)
def test_files_of_version_1_still_load(kind):
    stored, name = json.loads((SAVED / "predictions.v1.json").read_text()), f"{kind}.v1.npqr"
    results = npqr.load(SAVED / name)
    found = results.predict(stored["exog"])
    np.testing.assert_allclose(found, stored["predictions"][name], rtol=1e-7, equal_nan=False)
    assert results.predict().index[-1] == "id119"


def stored_predictions():
    """Each file's name, with its new rows and what the release that saved it gave for them."""
    records = [json.loads(path.read_text()) for path in SAVED.glob("predictions*.json")]
    return {name: (r["exog"], found) for r in records for name, found in r["predictions"].items()}


@pytest.mark.parametrize("name", sorted(path.name for path in SAVED.glob("*.v[234].npqr")))
def test_files_of_later_versions_still_load(name):
    (exog, expected), results = stored_predictions()[name], npqr.load(SAVED / name)
    found = results.predict(exog) if hasattr(results, "predict") else results.params
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-7)
    assert np.isfinite(found.to_numpy()).any() and "Results" in results.summary().as_text()
