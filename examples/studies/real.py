"""The default curve and its 95% corridor on real files, and beside binsreg."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd
from populations import EVENTS, HELD_OUT, OPEN, POPULATIONS, SURFACES, UNSEEN, truth
from runner import Cell, options, publish, rates, run, store, typical

import npqr

SAMPLES, FEWER = 300, 100
OWN_WIDTH = "half-width / error"
FILES = OPEN | HELD_OUT | UNSEEN
TARGETS = [
    ("quantile", 0.1),
    ("quantile", 0.5),
    ("quantile", 0.9),
    ("mean", 0.5),
    ("expectile", 0.9),
]
LARGE = [
    ("wages", "quantile", 0.5),
    ("diamonds", "quantile", 0.1),
    ("delays", "quantile", 0.5),
    ("income", "mean", 0.5),
    ("weeks", "mean", 0.5),
]


def fit(formula: str, data: pd.DataFrame, loss: str, q: float, **reading: object) -> object:
    if loss == "mean":
        return npqr.LocalMeanReg.from_formula(formula, data, **reading).fit()
    model = npqr.LocalQuantReg if loss == "quantile" else npqr.LocalExpectileReg
    return model.from_formula(formula, data, **reading).fit(q)


def holds(lower: np.ndarray, upper: np.ndarray, curve: np.ndarray) -> bool:
    """A point without limits counts as missed."""
    return bool(np.all((lower <= curve + 1e-9) & (curve - 1e-9 <= upper)))


def judge(band: npqr.Corridor, curve: np.ndarray, prefix: str = "") -> dict[str, float]:
    frame = band.summary_frame()
    covered = holds(frame["lower"].to_numpy(), frame["upper"].to_numpy(), curve)
    return {f"{prefix}coverage": covered, f"{prefix}width": band.mean_width}


def roughness(estimate: np.ndarray) -> float:
    """The summed absolute second differences, along every variable."""
    return sum(np.nansum(np.abs(np.diff(estimate, 2, axis))) for axis in range(estimate.ndim))


def real(rng: np.random.Generator, name: str, n: int, loss: str, q: float) -> dict[str, float]:
    population = POPULATIONS[name]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        results = fit(population.formula, population.sample(rng, n), loss, q)
        band, curve = results.corridor(grid=population.grid, rng=rng), truth(name, loss, q)
    estimate = band.summary_frame()["estimate"].to_numpy()
    out = judge(band, curve) | {"error": np.nanmean(np.abs(estimate - curve))}
    out["roughness"] = roughness(estimate.reshape(population.grid.nunique()))
    if loss == "mean" and name not in SURFACES:
        slope = results.corridor(grid=population.grid, derivative=True, rng=rng)
        out |= judge(slope, truth(name, loss, q, True), "slope ")
    return out | {"warned": bool(seen)}


def peer(rng: np.random.Generator, name: str, n: int, loss: str, q: float) -> dict[str, float]:
    """binsreg's band with its recommended settings, beside ours, on the same grid."""
    import binsreg

    population = POPULATIONS[name]
    data, grid, curve = population.sample(rng, n), population.grid, truth(name, loss, q)
    ours = judge(fit(population.formula, data, loss, q).corridor(grid=grid, rng=rng), curve)
    method, level = (binsreg.binsreg, {}) if loss == "mean" else (binsreg.binsqreg, {"quantile": q})
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            found = method("y", "x1", data=data, cb=True, noplot=True, simsseed=1, **level)
            band = found.data_plot[0].cb.dropna(subset=["x", "cb_l", "cb_r"])
        except Exception:  # it finds no band for some heaped responses
            return {"npqr": ours["coverage"], "binsreg gave a band": False}
    lower, upper = (np.interp(grid["x1"], band["x"], band[side]) for side in ("cb_l", "cb_r"))
    return {
        "npqr": ours["coverage"],
        "binsreg gave a band": True,
        "binsreg": holds(lower, upper, curve),
        "binsreg's width / npqr's": np.mean(upper - lower) / max(ours["width"], 1e-9),
    }


def cells_of(plan: list[tuple], trial: object = real, samples: int = SAMPLES) -> list[Cell]:
    names = ("population", "n", "loss", "q")
    return [Cell(trial, dict(zip(names, row, strict=True)), samples, "real") for row in plan]


def overview(groups: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for label, cells in groups.items():
        for n, own in cells.dropna(subset="coverage").groupby("n", sort=False):
            worst = own.loc[own["coverage"].idxmin()]
            level = "mean" if worst["loss"] == "mean" else f"{worst['q']} {worst['loss']}"
            rows.append(
                {
                    "cells of": label,
                    "rows": f"{int(n):,}",
                    "cells": len(own),
                    "mean coverage": own["coverage"].mean(),
                    "lowest": worst["coverage"],
                    "where": f"{worst['population']}, {level}",
                    OWN_WIDTH: typical(own[OWN_WIDTH]),
                }
            )
    return pd.DataFrame(rows)


def main() -> None:
    args, sizes = options(__doc__, ("coverage", "binsreg")), (300, 1000, 10_000)
    if "coverage" in args.part:
        plan = [(name, n, *t) for name in OPEN for n in sizes for t in TARGETS]
        more = [(name, n, *t) for name in HELD_OUT | UNSEEN for n in sizes for t in TARGETS]
        more += [(name, n, *TARGETS[3]) for name in EVENTS for n in sizes[:2]]
        more += [(name, 100_000, *t) for name, *t in LARGE]
        more += [(name, n, *TARGETS[k]) for name in SURFACES for n in sizes[1:] for k in (0, 1, 3)]
        found = run("real", cells_of(plan) + cells_of(more, samples=FEWER), args)
        cells = rates(found, ["population", "n", "loss", "q"])
        cells[OWN_WIDTH] = cells["width"] / 2 / cells["error"]
        store("real", cells, args)
        curves = cells[~cells["population"].isin([*SURFACES, *EVENTS])]
        quantiles = curves["loss"] == "quantile"
        groups = {
            "quantiles": curves[quantiles],
            "means and expectiles": curves[~quantiles],
            "the unseen files": curves[curves["population"].isin(UNSEEN)],
            "two variables": cells[cells["population"].isin(SURFACES)],
            "means of rare events": cells[cells["population"].isin(EVENTS)],
        }
        if "slope width" in cells:
            slopes = {"coverage": curves["slope coverage"], OWN_WIDTH: np.nan}
            groups["slopes of means"] = curves.assign(**slopes)
        publish("real", overview(groups), args)
    if "binsreg" in args.part:
        plan = [(1000, "mean", 0.5), (10_000, "mean", 0.5), (1000, "quantile", 0.5)]
        cells = cells_of([(name, *row) for name in FILES for row in plan], peer, 20)
        if len(found := run("real", cells, args)):
            found, ratio = found.drop(columns=["population", "q"]), "binsreg's width / npqr's"
            medians = found.groupby(["loss", "n"], sort=False)[ratio].median().to_numpy()
            publish("binsreg", rates(found, ["loss", "n"]).assign(**{ratio: medians}), args)


if __name__ == "__main__":
    main()
