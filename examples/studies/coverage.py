"""Coverage and width of the default corridor, through the public interface."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from designs import AWKWARD, AWKWARD_NOISES, MORE, Design, paper
from published import PROTOTYPE_WIDTH, PUBLISHED_COVERAGE
from runner import DOCS, Cell, options, publish, rates, run

import npqr

MODELS = {"quantile": npqr.LocalQuantReg, "expectile": npqr.LocalExpectileReg}
SAMPLES = 400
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
        out |= {method: band.contains(truth), f"{method} width": band.mean_width}
    return out


def battery_b(
    rng: np.random.Generator, loss: str, name: str, noise: str, q: float
) -> dict[str, float]:
    design = AWKWARD[name]
    grid, model = (
        design.grid(),
        MODELS[loss].from_formula(design.formula, design.sample(rng, 400, noise)),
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
    return [Cell(beyond, dict(zip(names, row, strict=True)), SAMPLES) for row in plan]


def per_cell(samples: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    rules = {c: "median" if "width" in c else "mean" for c in samples.columns.drop(by)}
    cells = samples.groupby(by, sort=False)
    return cells.agg(rules).assign(samples=cells.size()).reset_index()


def overview(a: pd.DataFrame, b: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for loss, cells in pd.concat([a, b]).groupby("loss", sort=False):
        keys = [
            (r.n, r.s0, r.q) if r.spread == "constant" else (r.design, r.noise, r.q)
            for r in cells.itertuples()
        ]
        budget = np.array([PROTOTYPE_WIDTH[loss].get(key, np.nan) for key in keys])
        rows.append(
            {
                "loss": loss,
                "cells": len(cells),
                "lowest coverage": cells["coverage"].min(),
                "mean coverage": cells["coverage"].mean(),
                "highest coverage": cells["coverage"].max(),
                "width / plain recipe": np.exp(np.log(cells["width"] / budget).mean()),
                "width / paper's bootstrap": np.exp(
                    np.log(cells["width"] / cells["bootstrap width"]).mean()
                ),
            }
        )
    return pd.DataFrame(rows)


def pooled(a: pd.DataFrame) -> pd.DataFrame:
    """Battery A by loss, noise and size: six cells at a time, for a smaller standard error."""
    return a.pivot_table("coverage", ["loss", "s0"], "n").reset_index().astype({"s0": str})


def figure(a: pd.DataFrame) -> None:
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for ax, (loss, cells) in zip(axes, a.groupby("loss", sort=False), strict=True):
        for label, name, marker in (
            ("default", "coverage", "o"),
            ("paper's bootstrap", "bootstrap", "s"),
            ("paper's asymptotic", "asymptotic", "^"),
        ):
            width = cells["width" if name == "coverage" else f"{name} width"]
            ax.scatter(width, cells[name], s=16, marker=marker, label=label, alpha=0.75)
        ax.axhline(0.95, color="0.3", linewidth=0.8)
        ax.set(title=f"{loss.title()}s", xlabel="mean width of the corridor", xscale="log")
        ax.set_xticks([0.5, 1, 2, 4], ["0.5", "1", "2", "4"])
        ax.minorticks_off()
    axes[0].set_ylabel("coverage of a nominal 95%")
    axes[0].legend(loc="center right")
    plt.savefig(DOCS / "img" / "coverage.png", dpi=110)


def main() -> None:
    args = options(__doc__, ("batteries", "beyond"))
    if "batteries" in args.part:
        cells_a = [
            Cell(battery_a, {"loss": loss, "spread": spread, "s0": s0, "n": n, "q": q}, SAMPLES)
            for loss in MODELS for spread in ("constant", "varying") for s0 in (0.2, 0.5, 0.7)
            for n in (100, 300, 500) for q in (0.5, 0.2, 0.8)
        ]  # fmt: skip
        cells_b = [
            Cell(battery_b, {"loss": loss, "design": name, "noise": noise, "q": q}, SAMPLES)
            for loss in MODELS for name in AWKWARD for noise, q in AWKWARD_NOISES
        ]  # fmt: skip
        b, a = run("coverage", cells_b, args), run("coverage", cells_a, args)
        if len(b):
            b = per_cell(b, ["loss", "design", "noise", "q"])
            publish("battery-b", b.astype({"q": str}), args)
        if len(a):
            cells = [Cell(theirs, c.labels, SAMPLES, "battery_a") for c in cells_a]
            keys = list(cells_a[0].labels)
            a = per_cell(a, keys).merge(
                per_cell(run("coverage", cells, args), keys).drop(columns="samples")
            )
            for method in ("asymptotic", "bootstrap"):
                found = [
                    PUBLISHED_COVERAGE[r.loss, method][r.spread, r.s0, r.n, r.q]
                    for r in a.itertuples()
                ]
                a.insert(a.columns.get_loc(method) + 1, f"{method}, published", found)
            publish("battery-a-pooled", pooled(a), args)
            publish("battery-a", a.astype({"q": str, "s0": str}), args)
        if len(a) and len(b):
            publish("overview", overview(a, b), args)
        if args.write:
            figure(a)
    if "beyond" in args.part and len(found := run("coverage", beyond_cells(), args)):
        publish("beyond", rates(found, ["case", "loss", "design", "noise", "q", "n"]), args)


if __name__ == "__main__":
    main()
