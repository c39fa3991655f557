"""A study never reuses the samples of other code, and its tables name their commit."""

import importlib.util
import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
STUDIES = ROOT / "examples" / "studies"
TABLE = pd.DataFrame({"coverage": [0.95]})


def git(folder, *words):
    settings = ["-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    return subprocess.check_output(["git", *settings, *words], cwd=folder, text=True).strip()


@pytest.fixture
def runner(tmp_path, monkeypatch):
    """The runner, in a small repository of its own."""
    spec = importlib.util.spec_from_file_location("runner", STUDIES / "runner.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    for name, folder in {"PACKAGE": "npqr", "HERE": "studies", "DOCS": "docs"}.items():
        (tmp_path / folder).mkdir()
        monkeypatch.setattr(module, name, tmp_path / folder)
    (module.PACKAGE / "inner").mkdir()
    (module.PACKAGE / "inner" / "fit.py").write_text("A = 1\n")
    (module.DOCS / "page.md").write_text("<!-- table: shown -->\nold\n<!-- end -->\n")
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Start"]):
        git(tmp_path, *words)
    monkeypatch.setattr(sys, "argv", ["study.py", "--write"])
    return module


@pytest.mark.parametrize(
    ("file", "kept"),
    [
        ("npqr/inner/fit.py", False),
        ("studies/design.py", False),
        ("studies/peer.R", False),
        ("studies/README.md", True),
    ],
)
def test_cached_samples_serve_only_the_source_that_made_them(
    runner, file, kept, tmp_path, monkeypatch
):
    def trial(rng):
        raise NotImplementedError

    def afresh(method):
        raise LookupError("not cached")

    monkeypatch.setattr(runner.multiprocessing, "get_context", afresh)
    monkeypatch.setattr(runner.os, "environ", dict(runner.os.environ))
    cells, args = [runner.Cell(trial, {}, 1)], runner.options("")
    (runner.cache_folder() / "study-11.jsonl").write_text(json.dumps(["trial", 0, [{"a": 7}]]))
    (tmp_path / file).write_text("A = 2\n")
    if kept:
        assert runner.run("study", cells, args)["a"].tolist() == [7]
    else:
        with pytest.raises(LookupError, match="not cached"):
            runner.run("study", cells, args)


def test_a_written_table_names_its_commit(runner, tmp_path):
    args, commit = runner.options(""), git(tmp_path, "rev-parse", "--short", "HEAD")
    for name in ("shown", "shown", "stored", "other"):
        runner.publish(name, TABLE, args)
    page = (runner.DOCS / "page.md").read_text()
    assert page.endswith(f"| 0.950 |\n\nCommit `{commit}`.\n\n<!-- end -->\n")
    assert page.count(commit) == 1
    commits = json.loads((runner.HERE / "results" / "commits.json").read_text())
    assert commits == {"other.csv": commit, "stored.csv": commit}


@pytest.mark.parametrize("file", ["inner/fit.py", "untracked.py"])
def test_writing_is_refused_unless_the_package_is_that_of_the_commit(runner, file, tmp_path):
    args = runner.options("")
    (runner.PACKAGE / file).write_text("A = 2\n")
    with pytest.raises(SystemExit, match="uncommitted"):
        runner.options("")
    with pytest.raises(SystemExit, match="uncommitted"):
        runner.store("stored", TABLE, args)
    git(tmp_path, "add", ".")
    git(tmp_path, "commit", "-qm", "Change")
    with pytest.raises(SystemExit, match="while the study ran"):
        runner.publish("shown", TABLE, args)
    assert "old" in (runner.DOCS / "page.md").read_text()
    assert not (runner.HERE / "results").exists()


def test_every_kept_table_has_a_commit():
    page = (ROOT / "docs" / "evidence.md").read_text(encoding="utf-8")
    assert len(re.findall(r"Commit `\w{7,}`\.\n\n<!-- end -->", page)) == page.count("<!-- table:")
    commits = json.loads((STUDIES / "results" / "commits.json").read_text())
    assert set(commits) == {path.name for path in (STUDIES / "results").glob("*.csv")}
