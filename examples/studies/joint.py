"""Tests and corridors that cover several levels or several additive components at once."""

import numpy as np
import pandas as pd
from designs import NOISES, location
from runner import Cell, options, publish, rates, run
from scipy.special import ndtr

import npqr

LEVELS, REPS = [0.1, 0.3, 0.5, 0.7, 0.9], 199
CASES = ("varying", "skewed", "clusters")


def rows(rng: np.random.Generator, case: str, n: int, d: int) -> tuple[pd.DataFrame, dict, str]:
    """Correlated covariates on (0, 1), and noise e whose scale is linear in the first."""
    group, within = np.arange(n) % 50, 0.3 * (case == "clusters")
    z = within**0.5 * rng.standard_normal((d + 2, 50))[:, group]
    z += (1 - within) ** 0.5 * rng.standard_normal((d + 2, n))
    x, law = ndtr(0.6 * z[0] + 0.8 * z[2:]), "lognormal" if case == "skewed" else "normal"
    data = pd.DataFrame(x.T, columns=[*"abcd"][:d]).assign(group=group)
    data["e"] = (0.5 + x[0]) * NOISES[law].ppf(ndtr(z[1]))
    return data, {"groups": "group"} if within else {}, law


def rejects(test: npqr.TestResult, alpha: float = 0.05) -> bool:
    return test.pvalue <= alpha


def size(rng: np.random.Generator, case: str, loss: str) -> dict[str, float]:
    """Every quantile and expectile is linear."""
    data, reading, _ = rows(rng, case, 400, 3)
    data["y"], levels = data["a"] + data["e"], LEVELS if loss == "quantile" else LEVELS[1:-1]
    draws, kind = {"reps": REPS, "rng": rng}, f"{loss.title().replace('Quantile', 'Quant')}Reg"
    local = getattr(npqr, f"Local{kind}").from_formula("y ~ a", data, **reading).fit(levels)
    additive = getattr(npqr, f"Additive{kind}").from_formula("y ~ a + b + c", data, **reading)
    tests = {
        "test_fit": local.test_fit("y ~ a", **draws),
        "lack_of_fit": npqr.lack_of_fit("y ~ a + b", data, q=levels, loss=loss, **reading, **draws),
        "additive test_fit": additive.fit(levels[::2], bandwidth=0.4).test_fit(
            "y ~ a + b + c", **draws
        ),
    }
    return {name: rejects(test) for name, test in tests.items()}


def large(rng: np.random.Generator, case: str, loss: str, n: int) -> dict[str, float]:
    """Past 5,000 rows the null is not refitted, and past 20,000 its draws are normal."""
    data, reading, _ = rows(rng, case, n, 1)
    model = npqr.LocalQuantReg if loss == "quantile" else npqr.LocalExpectileReg
    results = model.from_formula("e ~ a", data, **reading).fit(0.2)
    return {"test_fit": rejects(results.test_fit("e ~ a", reps=99, rng=rng))}


def power(rng: np.random.Generator, fault: str) -> dict[str, float]:
    data = rows(rng, "varying", 400, 1)[0]
    bend = np.cos(2 * np.pi * data["a"])
    data["y"] = data["e"] + (
        0.22 * bend if fault == "all levels" else 0.25 * bend * data["e"].clip(0)
    )
    results, out = npqr.LocalQuantReg.from_formula("y ~ a", data).fit(LEVELS), {}
    tests = {
        "test_fit": lambda q: (results if q is LEVELS else results[q]).test_fit("y ~ a", **draws),
        "lack_of_fit": lambda q: npqr.lack_of_fit("y ~ a", data, q=q, **draws),
    }
    draws = {"reps": 299, "rng": int(rng.integers(2**32))}
    for name, test in tests.items():
        out[name] = rejects(test(LEVELS))
        out[f"{name}, Bonferroni"] = any(rejects(test(q), 0.01) for q in LEVELS)
    return out


def components(rng: np.random.Generator, case: str, loss: str) -> dict[str, float]:
    """The curve in b is a wave; the null has a and c right."""
    data, reading, law = rows(rng, case, 500, 3)
    data["y"], levels = data["a"] + 0.6 * np.sin(2 * np.pi * data["b"]) + data["e"], [0.25, 0.75]
    if loss == "mean":
        results = npqr.AdditiveMeanReg.from_formula("y ~ a + b + c", data, **reading).fit()
    else:
        model = npqr.AdditiveQuantReg if loss == "quantile" else npqr.AdditiveExpectileReg
        results = model.from_formula("y ~ a + b + c", data, **reading).fit(levels)

    def along_a(grid: pd.DataFrame) -> np.ndarray:
        places = [0.5] * len(grid) if loss == "mean" else grid["q"]
        kind = "quantile" if loss == "quantile" else "expectile"
        return (grid["a"] - 0.5) * [1 + location(law, kind, q) for q in places]

    truths = {"a": along_a, "b": lambda grid: 0.6 * np.sin(2 * np.pi * grid["b"])}
    parts = {name: results.component(name) for name in truths}
    out = {f"corridor, {k}": parts[k].corridor(rng=rng).contains(f) for k, f in truths.items()}
    new = data.head(10)
    lower, upper = results.get_prediction(new).conf_int().T
    places = [0.5] if loss == "mean" else levels
    noise = [location(law, "quantile" if loss == "quantile" else "expectile", q) for q in places]
    whole = np.concatenate([new["y"] - new["e"] + (0.5 + new["a"]) * shift for shift in noise])
    out["pointwise, whole model"] = np.mean((lower <= whole) & (whole <= upper))
    for name, part in parts.items():
        out[f"rejects {name}"] = rejects(part.test_fit("y ~ a + b + c", reps=REPS, rng=rng))
    return out


def main() -> None:
    args, both = (
        options(__doc__, ("size", "large", "power", "components")),
        ("quantile", "expectile"),
    )
    plans = {
        "size": (size, 300, ["case", "loss"], [(case, loss) for case in CASES for loss in both]),
        "large": (
            large,
            200,
            ["case", "loss", "n"],
            [("skewed", loss, n) for loss in both for n in (6000, 25_000)],
        ),
        "power": (power, 150, ["fault"], [("all levels",), ("upper levels",)]),
        "components": (
            components,
            150,
            ["case", "loss"],
            [(case, loss) for case in CASES for loss in (*both, "mean")],
        ),
    }
    for part in args.part:
        trial, samples, names, plan = plans[part]
        cells = [Cell(trial, dict(zip(names, row, strict=True)), samples) for row in plan]
        publish(f"joint-{part}", rates(run("joint", cells, args), names), args)


if __name__ == "__main__":
    main()
