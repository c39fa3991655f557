"""Size and power of the tests of a parametric model, at a nominal 5%."""

from unittest.mock import patch

import numpy as np
import pandas as pd
from designs import AWKWARD, NOISES, location
from runner import Cell, options, publish, rates, run
from scipy.stats import norm

import npqr
from npqr.hypotheses.fit import residual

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


def size_of_others(rng: np.random.Generator, loss: str, noise: str, q: float) -> dict[str, float]:
    """One covariate, with the other's effect taken out."""
    data = quadratic(rng, 200, noise, q, 0.0, loss).eval("y = y - x")
    null = (
        "y ~ w"
        if loss == "quantile"
        else npqr.LinearExpectileReg.from_formula("y ~ w", data).fit(q)
    )
    out = {"sup": rejects(smooth_fit(data, "y ~ w", q, loss).test_fit(null, reps=REPS, rng=rng))}
    if loss == "expectile":
        return out | {"mlp": rejects(npqr.lack_of_fit(null, reps=REPS, rng=rng))}
    for bootstrap in ("wild", "residual", "uniform", "asymptotic"):
        test = npqr.lack_of_fit(
            null,
            data,
            q=q,
            bootstrap=bootstrap,
            reps=None if bootstrap == "asymptotic" else REPS,
            rng=rng,
        )
        out["mlp" if bootstrap == "wild" else f"mlp, {bootstrap}"] = rejects(test)
    return out


def awkward(rng: np.random.Generator, case: str, loss: str, q: float) -> dict[str, float]:
    """A true line, in about 800 rows."""
    noise = {"skewed": "lognormal", "long-tailed": "t3"}.get(case, "normal")
    x, e = rng.random(1600), NOISES[noise].rvs(1600, random_state=rng)
    data = pd.DataFrame({"x": x, "y": 1 + x + (0.5 + x) * (e - location(noise, loss, q))})
    chance = np.full(1600, 0.5)
    if case == "weights that follow the noise":
        chance = 0.15 + 0.7 / (1 + np.exp(-2 * e - (x - 0.5)))
    elif case == "unrelated weights":
        chance = rng.uniform(0.1, 0.9, 1600)
    elif case == "on an atom":
        data["y"] = (rng.random(1600) > q + 0.3 * x) * np.exp(e)
    kept = rng.random(1600) < chance
    weights = 1 / chance[kept] if "weights" in case else None
    results = MODELS[loss].from_formula("y ~ x", data[kept], weights=weights).fit(q)
    return {"sup": rejects(results.test_fit("y ~ x", reps=REPS, rng=rng))}


def shape(rng: np.random.Generator, loss: str, noise: str, q: float) -> dict[str, float]:
    """A flat curve is on the boundary of every shape."""
    x = AWKWARD["wave"].sample(rng, 300, noise)
    errors = (x["y"] - np.sin(2 * np.pi * x["x1"])) - (0.3 + 0.4 * x["x1"]) * location(
        noise, loss, q
    )
    results = MODELS[loss](errors, x["x1"]).fit(q)
    return {
        name: rejects(results.test_shape(name, reps=REPS, rng=rng))
        for name in ("increasing", "convex")
    }


def unscaled(matrix: np.ndarray, centre: bool = False) -> np.ndarray:
    """He and Zhu's statistic as it is printed, which depends on the covariates' units."""
    return matrix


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
    with patch.object(residual, "_standardised", unscaled):
        test = npqr.lack_of_fit(null, data, q=q, method="he_zhu", reps=REPS, rng=rng)
    out["he_zhu, raw gradient"] = rejects(test)
    if design.endswith("0.5"):
        results = smooth_fit(data, null, q)
        out |= {
            m: rejects(results.test_fit(null, method=m, reps=REPS, rng=rng))
            for m in ("sup", "corridor")
        }
    return out


def main() -> None:
    args = options(__doc__, ("size", "others", "awkward", "shape", "power"))
    deltas = {
        "(3.1), q = 0.5": (0.1, 0.2, 0.4),
        "(3.1), q = 0.1": (0.1, 0.2, 0.4),
        "(3.2)": (0.4, 0.8, 1.2),
    }
    noises = ("normal", "lognormal", "varying")
    plans = {
        "size": (size, 300, ["noise", "q"], [(noise, q) for noise in noises for q in (0.5, 0.1)]),
        "others": (
            size_of_others,
            500,
            ["loss", "noise", "q"],
            [("quantile", "varying", 0.1), ("expectile", "varying", 0.2)],
        ),
        "awkward": (
            awkward,
            400,
            ["case", "loss", "q"],
            [
                (case, *level)
                for case in (
                    "weights that follow the noise",
                    "unrelated weights",
                    "skewed",
                    "long-tailed",
                )
                for level in [
                    ("quantile", 0.5),
                    ("quantile", 0.2),
                    ("expectile", 0.5),
                    ("expectile", 0.8),
                ]
            ]
            + [("on an atom", "quantile", 0.25)],
        ),
        "shape": (
            shape,
            500,
            ["loss", "noise", "q"],
            [("quantile", "t3", 0.25), ("expectile", "lognormal", 0.5)],
        ),
        "power": (
            power,
            200,
            ["design", "delta"],
            [(d, delta) for d in deltas for delta in deltas[d]],
        ),
    }
    for part in args.part:
        trial, samples, names, rows = plans[part]
        cells = [Cell(trial, dict(zip(names, row, strict=True)), samples) for row in rows]
        table = rates(run("specification", cells, args), names)
        publish(f"tests-{part}", table, args)


if __name__ == "__main__":
    main()
