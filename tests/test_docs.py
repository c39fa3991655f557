"""The code in the README, the docs and the examples runs."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(p.read_text())
]
SCRIPTS = [p for p in sorted(ROOT.glob("examples/*.py")) if p.stem != "engel"]


def quicker(code):
    """Fewer draws and rows in the two examples that would take twenty seconds each."""
    return code.replace("reps=10_000", "reps=99").replace(".sample(800,", ".sample(200,")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), names)
    assert "npqr" in names


def test_the_main_job_prints_a_summary_and_saves_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "engel.py"))
    assert "Local Quantile Regression Results" in capsys.readouterr().out
    assert (tmp_path / "engel.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_the_other_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(quicker(script.read_text()), str(script), "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out.strip()
    assert any(tmp_path.glob("*.png")) == ("savefig" in script.read_text())


def test_getting_started_shows_the_short_example_as_it_is():
    code = (ROOT / "examples" / "table.py").read_text()
    assert code.count("\n") < 25
    assert code.split('"""\n\n', 1)[1] in (ROOT / "docs" / "index.md").read_text()


def test_every_measured_table_is_filled_in():
    for page in ROOT.glob("docs/**/*.md"):
        for name, body in re.findall(
            r"<!-- table: (\S+) -->(.*?)<!-- end -->", page.read_text(), re.DOTALL
        ):
            assert "| --- |" in body, f"{page.name}: {name}"
