"""Coverage and width of the default corridor, through the public interface."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from designs import AWKWARD, AWKWARD_NOISES, MORE, Design, paper
from published import PUBLISHED_COVERAGE
from runner import Cell, options, publish, rates, run, store

import npqr

MODELS = {"quantile": npqr.LocalQuantReg, "expectile": npqr.LocalExpectileReg}
SAMPLES = 300
LEVELS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


def judge(band: npqr.Corridor, truth: np.ndarray) -> dict[str, float]:
    """A grid point that has no limits counts as missed."""
    whole = band.summary_frame()["lower"].notna().all()
    return {"coverage": whole and band.contains(truth), "width": band.mean_width}


def _paper_sample(
    rng: np.random.Generator, loss: str, spread: str, s0: float, n: int, q: float
) -> tuple:
    design = paper(s0, spread == "varying")
    grid, model = (
        design.grid(),
        MODELS[loss].from_formula(design.formula, design.sample(rng, n, "normal")),
    )
    return model, grid, design.truth(grid, "normal", loss, q)


def battery_a(rng: np.random.Generator, *cell: Any) -> dict[str, float]:
    model, grid, truth = _paper_sample(rng, *cell)
    return judge(model.fit(cell[-1]).corridor(grid=grid, rng=rng), truth)


def theirs(rng: np.random.Generator, *cell: Any) -> dict[str, float]:
    """The paper's corridors. Their windows can be empty; such points are not held against them."""
    model, grid, truth = _paper_sample(rng, *cell)
    results, out = model.fit(cell[-1], bandwidth="rule_of_thumb", degree=0), {}
    for method, reps in (("asymptotic", None), ("bootstrap", 199)):
        band = results.corridor(method=method, grid=grid, reps=reps, rng=rng)
        out[method], width = band.contains(truth), band.mean_width
    default = model.fit(cell[-1]).corridor(grid=grid, rng=rng).mean_width
    return out | {"default's width / bootstrap's": default / width}


def battery_b(
    rng: np.random.Generator, loss: str, name: str, noise: str, n: int, q: float
) -> dict[str, float]:
    design = AWKWARD[name]
    grid, model = (
        design.grid(),
        MODELS[loss].from_formula(design.formula, design.sample(rng, n, noise)),
    )
    return judge(model.fit(q).corridor(grid=grid, rng=rng), design.truth(grid, noise, loss, q))


def _truth(design: Design, noise: str, loss: str, q: float, slope: bool) -> Callable:
    def curve(grid: pd.DataFrame, shift: float = 0.0) -> np.ndarray:
        moved = grid.assign(x1=grid["x1"] + shift)
        levels = grid["q"].unique() if "q" in grid else [q]
        parts = np.array_split(np.arange(len(grid)), len(levels))
        return np.concatenate(
            [
                design.truth(moved.iloc[p], noise, loss, t)
                for p, t in zip(parts, levels, strict=True)
            ]
        )

    return (lambda grid: (curve(grid, 1e-5) - curve(grid, -1e-5)) / 2e-5) if slope else curve


def beyond(
    rng: np.random.Generator, case: str, loss: str, name: str, noise: str, q: float, n: int
) -> dict[str, float]:
    """Other uses, on the default grid."""
    design = (AWKWARD | MORE)[name]
    data, floor = design.sample(rng, n, noise), 0.0 if case == "censored" else -np.inf
    data["y"] = np.maximum(data["y"], floor)
    if loss == "mean":
        results = npqr.LocalMeanReg.from_formula(design.formula, data).fit()
    else:
        results = (
            MODELS[loss].from_formula(design.formula, data).fit(LEVELS if case == "joint" else q)
        )
    extra = {"slope": {"derivative": "x1"}, "one-sided": {"side": "lower"}}.get(case, {})
    latent = _truth(design, noise, loss, q, case == "slope")

    def truth(grid: pd.DataFrame) -> np.ndarray:
        return np.maximum(latent(grid), floor)

    alphas = (0.05, 0.1, 0.01) if case == "levels" else (0.05,)
    return {f"{1 - a:.0%}": results.corridor(a, rng=rng, **extra).contains(truth) for a in alphas}


def beyond_cells() -> list[Cell]:
    plan = [
        ("mean", "mean", name, noise, 0.5, 400)
        for name, noise in [
            ("wave", "t3"),
            ("bump", "normal"),
            ("skewed", "lognormal"),
            ("line", "uniform"),
        ]
    ]
    for loss in MODELS:
        plan += [
            (case, loss, *rest)
            for case, *rest in [
                ("joint", "wave", "normal", 0.5, 400),
                ("joint", "line", "lognormal", 0.5, 400),
                ("slope", "wave", "normal", 0.5, 400),
                ("slope", "skewed", "t3", 0.75, 400),
                ("one-sided", "wave", "lognormal", 0.25, 400),
                ("three covariates", "cube", "normal", 0.5, 2000),
                ("three covariates", "cube", "t3", 0.75, 2000),
                ("integers", "years", "normal", 0.5, 700),
                ("integers", "years", "lognormal", 0.8, 700),
                ("large", "wave", "t3", 0.9, 20000),
                ("large", "skewed", "uniform", 0.25, 20000),
                ("levels", "wave", "normal", 0.5, 400),
                ("levels", "skewed", "t3", 0.25, 400),
                ("warned", "wave", "normal", 0.5, 30),
                ("warned", "wave", "lognormal", 0.99, 300),
            ]
        ]
    plan += [
        ("censored", "quantile", "wave", "normal", 0.5, 400),
        ("censored", "quantile", "line", "t3", 0.75, 5000),
    ]
    names = ("case", "loss", "design", "noise", "q", "n")
    return [Cell(beyond, dict(zip(names, row, strict=True)), 100) for row in plan]


def overview(batteries: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for name, cells in batteries.items():
        size = np.where(cells["n"] == "10000", "10,000", "100 to 500")
        for (n, loss), own in cells.groupby([size, "loss"], sort=False):
            covered = own["coverage"]
            rows.append([name, n, loss, len(own), covered.mean(), covered.min()])
    names = ["battery", "rows", "loss", "cells", "mean coverage", "lowest"]
    return pd.DataFrame(rows, columns=names)


def paper_cells(trial: Callable, samples: int) -> list[Cell]:
    names, levels = ("loss", "spread", "s0", "n", "q"), (0.5, 0.2, 0.8)
    plan = list(product(MODELS, ("constant", "varying"), (0.2, 0.5, 0.7), (100, 300, 500), levels))
    if trial is battery_a:
        plan += product(MODELS, ["varying"], [0.5], [10_000], levels[:2])
    return [Cell(trial, dict(zip(names, row, strict=True)), samples, "battery_a") for row in plan]


def awkward_cells() -> list[Cell]:
    """A large surface is slow, so it gets the first and the hardest noise only."""
    return [
        Cell(battery_b, {"loss": loss, "design": name, "noise": noise, "n": n, "q": q}, SAMPLES)
        for n, loss, name in product((400, 10_000), MODELS, AWKWARD)
        for noise, q in AWKWARD_NOISES[:: 4 if (name, n) == ("surface", 10_000) else 1]
    ]


def main() -> None:
    args = options(__doc__, ("default", "beyond", "paper"))
    if "default" in args.part:
        batteries = {"A": paper_cells(battery_a, SAMPLES), "B": awkward_cells()}
        tables = {}
        for name, cells in batteries.items():
            tables[name] = rates(run("batteries", cells, args), list(cells[0].labels))
            store(f"battery-{name.lower()}", tables[name], args)
        publish("batteries", overview(tables), args)
    if "paper" in args.part and len(found := run("batteries", paper_cells(theirs, 10), args)):
        keys = ["spread", "s0", "n", "q"]
        for method in ("asymptotic", "bootstrap"):
            found[f"{method}, published"] = [
                PUBLISHED_COVERAGE[loss, method][tuple(row)]
                for loss, *row in found[["loss", *keys]].itertuples(index=False)
            ]
        table = rates(found.drop(columns=["spread", "s0", "q"]).sort_index(axis=1), ["loss", "n"])
        publish("paper", table, args)
    if "beyond" in args.part and len(found := run("batteries", beyond_cells(), args)):
        publish("beyond", rates(found, ["case", "loss", "design", "noise", "q", "n"]), args)


if __name__ == "__main__":
    main()
