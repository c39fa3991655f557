"""Coverage of a nominal 95% with clusters, serial dependence, weights, controls and cells."""

import numpy as np
import pandas as pd
from runner import Cell, options, publish, rates, run
from scipy.signal import lfilter

import npqr

MODELS = {"quantile": npqr.LocalQuantReg, "mean": npqr.LocalMeanReg}


def curve(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x)


def clusters(rng: np.random.Generator) -> tuple[pd.DataFrame, dict, dict]:
    g = np.repeat(np.arange(50), 20)
    x, e = (
        rng.random(50)[g],
        np.sqrt(0.3) * rng.standard_normal(50)[g] + np.sqrt(0.7) * rng.standard_normal(1000),
    )
    return pd.DataFrame({"x": x, "y": curve(x) + e}), {"groups": g}, {}


def serial(rng: np.random.Generator) -> tuple[pd.DataFrame, dict, dict]:
    x, e = (
        np.linspace(0, 1, 2000),
        lfilter([np.sqrt(0.75)], [1, -0.5], rng.standard_normal(2050))[50:],
    )
    return pd.DataFrame({"x": x, "y": curve(x) + e}), {}, {"cov_type": "HAC"}


def weights(rng: np.random.Generator) -> tuple[pd.DataFrame, dict, dict]:
    """About 800 rows, kept with a probability that rises with the noise."""
    x, e = rng.random(1600), rng.standard_normal(1600)
    chance = 0.15 + 0.7 / (1 + np.exp(-2 * e - (x - 0.5)))
    kept = rng.random(1600) < chance
    return pd.DataFrame({"x": x, "y": curve(x) + e})[kept], {"weights": 1 / chance[kept]}, {}


def controls(rng: np.random.Generator) -> tuple[pd.DataFrame, dict, dict]:
    x = rng.random(600)
    z = rng.standard_normal((600, 5)) + np.column_stack(
        [3 * x, -2 * x, 2 * np.sin(5 * x), 4 * x**2, x]
    )
    y = (
        curve(x)
        + (z - z.mean(axis=0)) @ [1, -0.5, 0.5, 0.3, 0]
        + (0.4 + 0.4 * x) * rng.standard_normal(600)
    )
    data = pd.DataFrame(z, columns=list("abcde")).assign(x=x, y=y)
    return data, {"controls": "a + b + c + d + e"}, {}


def cells(rng: np.random.Generator) -> tuple[pd.DataFrame, dict, dict]:
    x, kind = rng.random(750), rng.choice(3, 750, p=[0.5, 0.3, 0.2])
    y = curve(x) * (1 - kind / 2) + kind + (0.4 + 0.2 * kind) * rng.standard_t(4, 750)
    return pd.DataFrame({"x": x, "y": y, "kind": kind}), {}, {}


CASES = {case.__name__: case for case in (clusters, serial, weights, controls, cells)}


def truth(grid: pd.DataFrame) -> np.ndarray:
    kind = grid.get("kind", 0)
    return curve(grid["x"]) * (1 - kind / 2) + kind


def trial(rng: np.random.Generator, case: str, loss: str) -> dict[str, float]:
    data, reading, fitting = CASES[case](rng)
    formula = "y ~ x + C(kind)" if case == "cells" else "y ~ x"
    results = MODELS[loss].from_formula(formula, data, **reading).fit(**fitting)
    out = {"coverage": results.corridor(rng=rng).contains(truth)}
    if case == "controls":
        out["first coefficient covered"] = abs(results.params["a"] - 1) <= 1.96 * results.bse["a"]
    elif case != "cells":
        null = "y ~ np.sin(2 * np.pi * x)"
        out["test_fit rejects a true null"] = (
            results.test_fit(null, reps=199, rng=rng).pvalue <= 0.05
        )
        if loss == "quantile":
            naive = MODELS[loss].from_formula(formula, data).fit()
            out["coverage without the option"] = naive.corridor(rng=rng).contains(truth)
    return out


def main() -> None:
    args = options(__doc__)
    plan = [(case, "quantile") for case in CASES] + [("clusters", "mean"), ("weights", "mean")]
    found = run(
        "survey", [Cell(trial, {"case": case, "loss": loss}, 400) for case, loss in plan], args
    )
    publish("survey", rates(found, ["case", "loss"]), args)


if __name__ == "__main__":
    main()
