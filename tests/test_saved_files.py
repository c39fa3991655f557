"""The stored files of every format stay as they were written, and report what they did."""

import hashlib
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from saved.make import NEW_ROWS

import npqr
from npqr.storage.archive import VERSION

SAVED = Path(__file__).parent / "saved"
RELEASED = SAVED / "released-v2"
REPORTED = json.loads((RELEASED / "reported.json").read_text())
CHECKSUMS = json.loads((SAVED / "checksums.json").read_text())


def reported(results, rows):
    """The estimates that a loaded fit must go on giving, as lists by name."""
    found = {name: getattr(results, name, None) for name in ("params", "bandwidth", "nobs", "q")}
    if isinstance(found["bandwidth"], dict):
        found["bandwidth"] = list(found["bandwidth"].values())
    if hasattr(results, "predict"):
        found["predict"] = results.predict(rows)
        found["fitted"] = results.predict().iloc[::10]
    return {name: np.ravel(value).tolist() for name, value in found.items() if value is not None}


@pytest.mark.parametrize("name", REPORTED)
def test_files_saved_by_0_2_0_report_what_they_did(name):
    results = npqr.load(RELEASED / f"{name}.npqr")
    found = reported(results, NEW_ROWS)
    for what, values in REPORTED[name].items():
        np.testing.assert_allclose(found[what], values, rtol=1e-7, err_msg=what)
    assert "Results" in results.summary().as_text()


def content(path):
    """A checkout may change the line ends of a text file."""
    return path.read_text().encode() if path.suffix == ".json" else path.read_bytes()


def checksums(folder):
    files = sorted([*folder.glob("*.v[1234].*"), *(folder / RELEASED.name).iterdir()])
    return {
        path.relative_to(folder).as_posix(): hashlib.sha256(content(path)).hexdigest()[:16]
        for path in files
    }


def test_stored_files_are_never_regenerated():
    """A new file gets a line in `checksums.json`. No line there ever changes."""
    assert checksums(SAVED) == CHECKSUMS


def test_the_script_that_made_them_refuses_to_overwrite(tmp_path):
    folder = Path(shutil.copytree(SAVED, tmp_path / "saved"))
    (folder / f"predictions.v{VERSION}.json").touch()
    with pytest.raises(SystemExit, match="never regenerated"):
        runpy.run_path(str(folder / "make.py"), run_name="__main__")
    assert checksums(folder) == CHECKSUMS
