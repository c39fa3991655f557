"""What was released still holds: its names, its arguments, its examples and its files."""

import hashlib
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from public_api import describe, reported
from saved.make import NEW_ROWS
from test_docs import BLOCK, ROOT, quicker

import npqr
from npqr.storage.archive import VERSION

RELEASED, SAVED = ROOT / "tests" / "released", ROOT / "tests" / "saved"
VERSIONS = ("0.1.0", "0.2.0")
API = {v: json.loads((RELEASED / v / "api.json").read_text()) for v in VERSIONS}
REPORTED = json.loads((RELEASED / "0.2.0" / "saved" / "reported.json").read_text())
CHECKSUMS = {
    "AdaptiveQuantReg.v1.npqr": "8da0e626d9aabf1b",
    "AdditiveQuantReg.v1.npqr": "c66c4336d5a66b50",
    "LinearExpectileReg.v1.npqr": "023dce5cba13b56d",
    "LocalExpectileReg.v1.npqr": "308b4dca5d3e08e3",
    "LocalMeanReg.v1.npqr": "ed512c8aaf795fad",
    "LocalQuantReg.v1.npqr": "ba92ebe5c6404f74",
    "QuantileTreatmentEffect.v1.npqr": "f38e10c8e63faf92",
    "predictions.v1.json": "a16f93bd70db3368",
}


def optional_keyword(parameter):
    kind = parameter.split()[0]
    return kind == "VAR_KEYWORD" or (kind == "KEYWORD_ONLY" and "=" in parameter)


def compatible(old, new):
    """Whether every call that suited the old member suits the new one."""
    if old is None:  # any callable will do
        return not isinstance(new, str)
    if not (isinstance(old, list) and isinstance(new, list)):
        return old == new
    return old == [p for p in new if p in old or not optional_keyword(p)]


@pytest.fixture(scope="module")
def current():
    return describe()


@pytest.mark.parametrize(("version", "owner"), [(v, owner) for v in API for owner in API[v]])
def test_released_names_keep_their_parameters(version, owner, current):
    then = API[version][owner]
    now = {name: current[owner].get(name, "missing") for name in then}
    assert {name: now[name] for name in then if not compatible(then[name], now[name])} == {}


def test_only_optional_keywords_may_be_added():
    a, b, c = "POSITIONAL_OR_KEYWORD a", "POSITIONAL_OR_KEYWORD b=1", "KEYWORD_ONLY c=None"
    assert compatible([a, b], [a, b, c]) and compatible(None, [a])
    assert compatible([a], [a, "VAR_KEYWORD options"])
    changes = [[a], [b, a], [a, b + "0"], [a, "KEYWORD_ONLY b=1"], [a, b, "KEYWORD_ONLY c"]]
    assert not any(compatible([a, b], new) for new in [*changes, None, "attribute", "missing"])
    assert not compatible(None, "missing")


def blocks_of(path):
    text = path.read_text() if path.exists() else ""
    return [text] if ".py" in path.suffixes else BLOCK.findall(text)


def changed_code():
    """Frozen code that test_docs.py does not run as it stands, with the blocks that lead to it."""
    for version in VERSIONS:
        for frozen in sorted((RELEASED / version).rglob("*.txt")):
            name = frozen.relative_to(RELEASED / version).with_suffix("")
            blocks, today = blocks_of(frozen), blocks_of(ROOT / name)
            while blocks and blocks[-1] in today:
                blocks.pop()
            if blocks:
                yield pytest.param(str(name), blocks, id=f"{version}/{name.as_posix()}")


@pytest.mark.parametrize(("name", "blocks"), list(changed_code()))
def test_released_examples_still_run(name, blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(quicker(block), f"released {name}", "exec"), names)
    assert "npqr" in names


@pytest.mark.parametrize("name", REPORTED)
def test_files_saved_by_0_2_0_report_what_they_did(name):
    results = npqr.load(RELEASED / "0.2.0" / "saved" / f"{name}.npqr")
    found = reported(results, NEW_ROWS)
    for what, values in REPORTED[name].items():
        np.testing.assert_allclose(found[what], values, rtol=1e-7, err_msg=what)
    assert "Results" in results.summary().as_text()


def content(path):
    """A checkout may change the line ends of a text file."""
    return path.read_text().encode() if path.suffix == ".json" else path.read_bytes()


def test_version_2_files_are_never_regenerated():
    files = [*SAVED.glob("*.v2.*"), *(RELEASED / "0.2.0" / "saved").iterdir()]
    together = b"".join(map(content, sorted(files, key=lambda path: path.name)))
    assert hashlib.sha256(together).hexdigest()[:16] == "f93795b4305707e7"


def checksums(folder):
    return {p.name: hashlib.sha256(content(p)).hexdigest()[:16] for p in folder.glob("*.v1.*")}


def test_version_1_files_are_never_regenerated():
    assert checksums(SAVED) == CHECKSUMS


def test_the_script_that_made_them_refuses_to_overwrite(tmp_path):
    folder = Path(shutil.copytree(SAVED, tmp_path / "saved"))
    (folder / f"predictions.v{VERSION}.json").touch()
    with pytest.raises(SystemExit, match="never regenerated"):
        runpy.run_path(str(folder / "make.py"), run_name="__main__")
    assert checksums(folder) == CHECKSUMS
