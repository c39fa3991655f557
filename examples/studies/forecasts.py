"""The ranks from `cdf`, and the backtest's size and power."""

from functools import cache

import numpy as np
from populations import POPULATIONS
from runner import Cell, options, publish, rates, run
from scipy import stats

import npqr

FILES = ["wages", "earnings", "food", "delays", "births", "women"]


def ranks(rng: np.random.Generator, name: str) -> dict[str, float]:
    """Kolmogorov's distance from the uniform law, on many new rows."""
    population = POPULATIONS[name]
    model = npqr.LocalQuantReg.from_formula("y ~ x1", population.sample(rng, 5000))
    found = model.fit(np.arange(1, 20) / 20).cdf(population.sample(rng, 50_000))
    return {"distance": stats.kstest(found, "uniform").statistic}


@cache
def zero_forecast(q: float) -> npqr.LinearQuantResults:
    return npqr.LinearQuantReg.from_formula("y ~ 1", {"y": np.zeros(2000)}).fit(q)


def backtest(rng: np.random.Generator, days: int, q: float) -> dict[str, float]:
    """The forecast is right, is passed twice as often, or is passed in runs."""
    draws = rng.random((3, days))
    in_runs = draws[2] < q / 1.25
    in_runs[1:] |= in_runs[:-1] & (rng.random(days - 1) < 0.25)
    cases = {"right": draws[0] < q, "twice the hits": draws[1] < 2 * q, "in runs": in_runs}
    tests = {name: zero_forecast(q).backtest({"y": 0.5 - hit}) for name, hit in cases.items()}
    return {name: test.pvalue <= 0.05 for name, test in tests.items()}


def main() -> None:
    args = options(__doc__, ("ranks", "backtest"))
    if "ranks" in args.part:
        cells = [Cell(ranks, {"population": name}, 10) for name in FILES]
        found = run("forecasts", cells, args).groupby("population", sort=False)["distance"]
        publish("ranks", found.agg(["mean", "max"]).reset_index(), args)
    if "backtest" in args.part:
        plan = [(250, 0.01), (1000, 0.01), (250, 0.05), (1000, 0.05)]
        cells = [Cell(backtest, {"days": days, "q": q}, 1000) for days, q in plan]
        publish("backtest", rates(run("forecasts", cells, args), ["days", "q"]), args)


if __name__ == "__main__":
    main()
