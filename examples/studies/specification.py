"""Size and power of the tests of a parametric model, at a nominal 5%."""

import numpy as np
import pandas as pd
from designs import location
from runner import Cell, options, publish, rates, run
from scipy.stats import norm

import npqr

REPS = 199
MODELS = {"quantile": npqr.LocalQuantReg, "expectile": npqr.LocalExpectileReg}


def quadratic(
    rng: np.random.Generator, n: int, noise: str, q: float, delta: float, loss: str = "quantile"
) -> pd.DataFrame:
    """Design (3.1) of Maistre, Lavergne and Patilea."""
    w, x, e = rng.standard_normal(n), rng.binomial(5, 0.5, n), rng.standard_normal(n)
    centred = e - location("normal", loss, q)
    errors = {
        "normal": centred,
        "lognormal": np.exp(e) - np.exp(norm.ppf(q)),
        "varying": np.sqrt((1 + w**2) / 2) * centred,
    }
    return pd.DataFrame(
        {"w": w, "x": x, "y": 1 + w + x + delta * (w**2 + w * x + x**2) + errors[noise]}
    )


def oscillating(rng: np.random.Generator, n: int, delta: float) -> pd.DataFrame:
    """Their design (3.2), at the median."""
    w1, w2, x1, x2, x3, e = rng.standard_normal((6, n))
    y = 1 + w1 - w2 + x1 + x2 + x3 + delta * np.sqrt(2) * np.sin(2 * (w1 + x1))
    y += np.sqrt((1 + (w2 + x2 + x3) ** 2 / 3) / 2) * e
    return pd.DataFrame({"w1": w1, "w2": w2, "x1": x1, "x2": x2, "x3": x3, "y": y})


def rejects(test: npqr.TestResult) -> bool:
    return test.pvalue <= 0.05


def smooth_fit(data: pd.DataFrame, formula: str, q: float, loss: str = "quantile") -> object:
    return MODELS[loss].from_formula(formula, data).fit(q)


def size(rng: np.random.Generator, noise: str, q: float) -> dict[str, float]:
    data, null = quadratic(rng, 200, noise, q, 0.0), "y ~ w + x"
    out = {"sup": rejects(smooth_fit(data, "y ~ w + x", q).test_fit(null, reps=REPS, rng=rng))}
    for method in ("mlp", "zheng", "he_zhu"):
        out[method] = rejects(npqr.lack_of_fit(null, data, q=q, method=method, reps=REPS, rng=rng))
    out["csg, n = 100"] = rejects(
        npqr.lack_of_fit(null, data.head(100), q=q, method="csg", reps=REPS, rng=rng)
    )
    return out


def power(rng: np.random.Generator, design: str, delta: float) -> dict[str, float]:
    if design == "(3.2)":
        data, null, q = oscillating(rng, 100, delta), "y ~ w1 + w2 + x1 + x2 + x3", 0.5
    else:
        q = float(design[-3:])
        data, null = quadratic(rng, 100, "varying", q, delta), "y ~ w + x"
    out = {
        m: rejects(npqr.lack_of_fit(null, data, q=q, method=m, reps=REPS, rng=rng))
        for m in ("mlp", "zheng", "he_zhu", "csg")
    }
    if design.endswith("0.5"):
        results = smooth_fit(data, null, q)
        out |= {
            m: rejects(results.test_fit(null, method=m, reps=REPS, rng=rng))
            for m in ("sup", "corridor")
        }
    return out


def main() -> None:
    args, deltas = options(__doc__, ("size", "power")), (0.1, 0.2, 0.4)
    if "size" in args.part:
        plan = [(noise, q) for noise in ("normal", "lognormal", "varying") for q in (0.1, 0.5)]
        cells = [Cell(size, {"noise": noise, "q": q}, 200) for noise, q in plan]
        publish("tests-size", rates(run("specification", cells, args), ["noise", "q"]), args)
    if "power" in args.part:
        plan = [(f"(3.1), q = {q}", delta) for q in (0.5, 0.1) for delta in deltas]
        plan += [("(3.2)", delta) for delta in (0.4, 0.8, 1.2)]
        cells = [Cell(power, {"design": design, "delta": delta}, 100) for design, delta in plan]
        table = rates(run("specification", cells, args), ["design", "delta"])
        publish("tests-power", table, args, 2)


if __name__ == "__main__":
    main()
