"""Seeded, resumable Monte Carlo runs, and the tables that they put in the docs."""

import argparse
import hashlib
import json
import multiprocessing
import os
import re
import subprocess
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import npqr

HERE = Path(__file__).parent
DOCS = HERE.parent.parent / "docs"
PACKAGE = Path(npqr.__file__).parent
CHUNK = 10  # samples per unit of work, and per line of the cache


@dataclass(frozen=True)
class Cell:
    """`trial(rng, *labels.values())` returns one sample's outcomes by name."""

    trial: Callable[..., dict[str, float]]
    labels: dict[str, object]
    samples: int
    stream: str = ""  # cells with the same stream and labels see the same samples

    @property
    def key(self) -> str:
        return " ".join([self.trial.__name__, *map(str, self.labels.values())])


def cache_folder() -> Path:
    """Named by a hash of npqr's source and the studies', so that no other code's samples count."""
    digest = hashlib.sha256()
    studies = [*HERE.glob("*.py"), *HERE.glob("*.R")]
    for root, files in ((PACKAGE, PACKAGE.rglob("*.py")), (HERE, studies)):
        for file in sorted(files):
            digest.update(f"{file.relative_to(root).as_posix()}\0".encode())
            digest.update(file.read_bytes() + b"\0")
    folder = HERE / ".cache" / digest.hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _git(*words: str) -> str:
    return subprocess.check_output(["git", *words], cwd=DOCS.parent, text=True).strip()


def _commit(at_start: str | None = None) -> str:
    """The commit to print with a table. It exits unless npqr is as that commit has it."""
    if PACKAGE.resolve() != (DOCS.parent / "npqr").resolve():
        raise SystemExit(f"--write needs this checkout's npqr, not {PACKAGE}: pip install -e it.")
    if _git("status", "--porcelain", "--untracked-files=all", "--", "npqr"):
        raise SystemExit("npqr/ has uncommitted changes. Commit them before using --write.")
    if at_start and _git("diff", "--name-only", at_start, "--", "npqr"):
        raise SystemExit("npqr/ changed while the study ran. Run it again.")
    return at_start or _git("rev-parse", "--short", "HEAD")


def options(description: str, parts: tuple[str, ...] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if parts:
        parser.add_argument("--part", choices=parts, action="append", help="default: all")
    parser.add_argument("--quick", action="store_true", help="a few cells and samples, not cached")
    parser.add_argument("--only", default="", help="a regular expression that cells must match")
    parser.add_argument("--samples", type=int, help="at least so many a cell, not the study's own")
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--write", action="store_true", help="put the results in the docs")
    found = parser.parse_args()
    if found.write and (found.quick or found.only):
        parser.error("--write is for the full study")
    found.commit = _commit() if found.write else None  # refuse before the work, not after it
    if parts:
        found.part = found.part or parts
    return found


def stream(cell: Cell, seed: int, sample: int) -> np.random.Generator:
    """The generator of one sample of one cell."""
    key = cell.key.replace(cell.trial.__name__, cell.stream or cell.trial.__name__)
    return np.random.default_rng([seed, zlib.crc32(key.encode()), *divmod(sample, CHUNK)])


def _chunk(task: tuple[Cell, int, int]) -> tuple[str, int, list[dict[str, float]]]:
    cell, number, seed = task
    warnings.simplefilter("ignore", npqr.NpqrWarning)
    streams = (stream(cell, seed, number * CHUNK + k) for k in range(CHUNK))
    with joblib.parallel_config(n_jobs=1):
        found = [cell.trial(rng, *cell.labels.values()) for rng in streams]
    return cell.key, number, [{name: float(v) for name, v in row.items()} for row in found]


def run(name: str, cells: list[Cell], args: argparse.Namespace) -> pd.DataFrame:
    """A row per sample."""
    cells = [
        cell
        for cell in cells
        if re.search(
            args.only, cell.key.replace(cell.trial.__name__, cell.stream or cell.trial.__name__)
        )
    ]
    if args.quick:
        cells = cells[:: max(len(cells) // 8, 1) | 1]
    cache = cache_folder() / f"{name}-{args.seed}.jsonl"
    done = {}
    if cache.exists() and not args.quick:
        lines = [line for line in cache.read_text().splitlines() if line.endswith("}]]")]
        done = {(key, number): rows for key, number, rows in map(json.loads, lines)}
    chunks = {
        c.key: -(-(args.samples or (40 if args.quick else c.samples)) // CHUNK) for c in cells
    }
    for key, number in sorted(done):  # a cell that was run for longer keeps all its samples
        if chunks.get(key) == number:
            chunks[key] += 1
    tasks = [
        (c, k, args.seed) for c in cells for k in range(chunks[c.key]) if (c.key, k) not in done
    ]
    if tasks:
        os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
        tasks.sort(key=lambda task: task[1] / chunks[task[0].key])
        with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
            for key, number, rows in pool.imap_unordered(_chunk, tasks):
                done[key, number] = rows
                if not args.quick:
                    with cache.open("a") as file:
                        file.write("\n" + json.dumps([key, number, rows]))
    return pd.DataFrame(
        cell.labels | row
        for cell in cells
        for k in range(chunks[cell.key])
        for row in done[cell.key, k]
    )


def typical(ratios: pd.Series) -> float:
    """The geometric mean, without curves that lie on an atom, where a ratio says nothing."""
    return float(np.exp(np.log(ratios[ratios.between(0.02, 50)]).mean()))


def store(name: str, table: pd.DataFrame, args: argparse.Namespace, digits: int = 3) -> None:
    """Print a table of cells, and with --write keep it in the folder `results`."""
    print(f"\n{name}\n{table.round(digits).to_string(index=False)}")
    if args.write:
        commit, folder = _commit(args.commit), HERE / "results"
        folder.mkdir(exist_ok=True)
        table.round(digits).to_csv(folder / f"{name}.csv", index=False)
        record = folder / "commits.json"
        commits = json.loads(record.read_text()) if record.exists() else {}
        commits[f"{name}.csv"] = commit
        record.write_text(json.dumps(commits, indent=1, sort_keys=True) + "\n")
        print(f"Commit {commit}.")


def publish(name: str, table: pd.DataFrame, args: argparse.Namespace, digits: int = 3) -> None:
    """Print a table. With --write, it replaces the docs' table of that name, or else is stored."""

    def show(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.{digits}f}"
        return str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy()]
    text = "\n".join("| " + " | ".join(map(show, row)) + " |" for row in rows)
    marked = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in DOCS.glob("**/*.md") if marked.search(page.read_text())]
    if not pages:
        store(name, table, args, max(digits, 3))
        return
    if args.write:
        text += f"\n\nCommit `{_commit(args.commit)}`."
    print(f"\n{name}\n{text}")
    if not args.write:
        return
    for page in pages:
        page.write_text(marked.sub(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page.read_text()))


def rates(samples: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The mean of each outcome by cell, with the labels as text."""
    if samples.empty:  # --only matched none of this table's cells
        return pd.DataFrame(columns=by)
    cells = samples.astype(dict.fromkeys(by, str)).groupby(by, sort=False)
    return cells.mean().assign(samples=cells.size()).reset_index()
