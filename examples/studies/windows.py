"""Size and power of the tests of a conditional effect, on real outcomes with made-up treatments."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from populations import OPEN, POPULATIONS, truth
from runner import Cell, options, publish, rates, run, store

import npqr

SAMPLES = 100
LEVELS = [0.25, 0.5, 0.75]
FILES = [name for name in OPEN if name not in ("visits", "medical")]
BUMP, BUMP_WIDTH = 0.6, 0.1  # in the covariate's ranks
TESTS = ["test_zero", "test_dominance", "test_constant"]


@cache
def interquartile_range(name: str) -> np.ndarray:
    widths = truth(name, "quantile", 0.75) - truth(name, "quantile", 0.25)
    return np.maximum(widths, 0.1 * widths.mean())


def untreated(rng: np.random.Generator, name: str, n: int) -> pd.DataFrame:
    """The chance of the label `d` triples along x1, so the groups' smoothing biases differ."""
    data = POPULATIONS[name].sample(rng, n)
    data["rank"] = data["x1"].rank(pct=True)
    return data.assign(d=rng.binomial(1, 0.25 + 0.5 * data["rank"]))


def effect_of(departure: str, name: str, data: pd.DataFrame) -> pd.Series:
    """In units of the outcome's interquartile range, at sizes that a test can just find."""
    grid, rank = POPULATIONS[name].grid["x1"], data["rank"]
    unit = np.interp(data["x1"], grid, interquartile_range(name))
    median = np.interp(data["x1"], grid, truth(name, "quantile", 0.5))
    shapes = {
        "none": 0.0,
        "shift": -0.16,
        "trend": 0.72 * (rank - 0.5),
        "bump": 0.55 * np.exp(-(((rank - BUMP) / BUMP_WIDTH) ** 2)),
        "spread": 0.35 * (data["y"] - median) / unit,
    }
    return shapes[departure] * unit.mean()


def linear(data: pd.DataFrame, term: str) -> bool:
    """The t test of the one term that the departure needs, in statsmodels' linear median."""
    x, d = data["x1"] - data["x1"].mean(), data["d"]
    columns = sm.add_constant(pd.DataFrame({"x": x / x.std(), "shift": d}))
    if term == "trend":
        columns["trend"] = d * columns["x"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # QuantReg's limit of iterations
        median = sm.QuantReg(data["y"] / data["y"].std(), columns).fit(0.5, p_tol=1e-4)
    return median.pvalues[term] <= 0.05


def power(rng: np.random.Generator, name: str, departure: str) -> dict[str, float]:
    data = untreated(rng, name, 700)
    data["y"] += data["d"] * effect_of(departure, name, data)
    model = npqr.QuantileTreatmentEffect.from_formula("y ~ x1", data, treatment="d")
    effect = model.fit(LEVELS)
    found = {test: getattr(effect, test)(rng=rng).pvalue <= 0.05 for test in TESTS}
    found["corridor"] = effect.test_zero(method="corridor", rng=rng).pvalue <= 0.05
    return found | {f"linear {term}": linear(data, term) for term in ("shift", "trend")}


def main() -> None:
    args, departures = options(__doc__), ("none", "shift", "trend", "bump", "spread")
    plan = [(name, shape) for shape in departures for name in FILES]
    cells = [Cell(power, {"population": name, "departure": d}, SAMPLES) for name, d in plan]
    cells = rates(run("windows", cells, args), ["population", "departure"])
    store("windows-cells", cells, args)
    means = cells.drop(columns=["population", "samples"]).groupby("departure", sort=False).mean()
    order = [*TESTS, "corridor", "linear shift", "linear trend"]
    publish("windows", means.reindex(columns=order).reset_index(), args, digits=2)


if __name__ == "__main__":
    main()
