"""The corridor paper's own design: its two corridors, its published coverage, and the default."""

from itertools import product
from typing import Any

import numpy as np
from designs import paper
from published import PUBLISHED_COVERAGE
from runner import Cell, options, publish, rates, run

import npqr

MODELS = {"quantile": npqr.LocalQuantReg, "expectile": npqr.LocalExpectileReg}
SAMPLES = 20


def _paper_sample(
    rng: np.random.Generator, loss: str, spread: str, s0: float, n: int, q: float
) -> tuple:
    design = paper(s0, spread == "varying")
    grid, model = (
        design.grid(),
        MODELS[loss].from_formula(design.formula, design.sample(rng, n, "normal")),
    )
    return model, grid, design.truth(grid, "normal", loss, q)


def theirs(rng: np.random.Generator, *cell: Any) -> dict[str, float]:
    """The paper's corridors. Their windows can be empty; such points are not held against them."""
    model, grid, truth = _paper_sample(rng, *cell)
    results, out = model.fit(cell[-1], bandwidth="rule_of_thumb", degree=0), {}
    for method, reps in (("asymptotic", None), ("bootstrap", 199)):
        band = results.corridor(method=method, grid=grid, reps=reps, rng=rng)
        out[method], width = band.contains(truth), band.mean_width
    default = model.fit(cell[-1]).corridor(grid=grid, rng=rng)
    out["default"] = default.summary_frame()["lower"].notna().all() and default.contains(truth)
    return out | {"default's width / bootstrap's": default.mean_width / width}


def main() -> None:
    args, keys = options(__doc__), ["spread", "s0", "n", "q"]
    sizes, levels = (100, 300, 500), (0.5, 0.2, 0.8)
    plan = product(MODELS, ("constant", "varying"), (0.2, 0.5, 0.7), sizes, levels)
    cells = [Cell(theirs, dict(zip(["loss", *keys], row, strict=True)), SAMPLES) for row in plan]
    found = run("paper", cells, args)
    for method in ("asymptotic", "bootstrap"):
        found[f"{method}, published"] = [
            PUBLISHED_COVERAGE[loss, method][tuple(row)]
            for loss, *row in found[["loss", *keys]].itertuples(index=False)
        ]
    table = rates(found.drop(columns=["spread", "s0", "q"]).sort_index(axis=1), ["loss", "n"])
    publish("paper", table, args, 2)


if __name__ == "__main__":
    main()
