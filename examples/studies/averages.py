"""Coverage of 95% intervals for average slopes, contrasts and average effects."""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import AWKWARD, NOISES
from populations import POPULATIONS
from real import fit
from runner import Cell, options, publish, rates, run, store
from scipy.special import expit, ndtr

import npqr

CURVED = {"wave": "normal", "bump": "t3", "skewed": "lognormal", "line": "uniform"}
REAL = ("wages", "assets", "food", "houses", "films", "women")
KINDS = ["average slope", "contrast", "average effect"]
WITHIN = 0.2  # the correlation within clusters, on the normal scale


@cache
def pool(name: str) -> np.ndarray:
    """A million values of the covariate, in order."""
    rng = np.random.default_rng(0)
    if name in CURVED:
        return np.sort(AWKWARD[name].covariates(rng, 10**6).ravel())
    return np.sort(POPULATIONS[name].sample(rng, 10**6)["x1"])


def curve(name: str, loss: str, q: float, x: np.ndarray) -> np.ndarray:
    if name in REAL:
        return np.array([POPULATIONS[name].at(point, loss, q) for point in x])
    kind = "quantile" if loss == "quantile" else "expectile"
    return AWKWARD[name].truth(pd.DataFrame({"x1": x}), CURVED[name], kind, q)


def gain(name: str, x: np.ndarray) -> np.ndarray:
    """The treatment's effect, in units of the response's spread."""
    return np.sin(4 * np.interp(x, pool(name)[::1000], np.linspace(0, 1, 1000)))


@cache
def truths(name: str, loss: str, q: float) -> tuple[np.ndarray, list[float]]:
    """The covariate's 5%, 25%, 75% and 95% points, and the three true values."""
    x = pool(name)
    marks = np.quantile(x, [0.05, 0.25, 0.75, 0.95])
    edges = np.linspace(marks[0], marks[-1], 201)
    slopes = np.diff(curve(name, loss, q, edges)) / np.diff(edges)
    slope = np.average(slopes, weights=np.histogram(x, edges)[0])
    return marks, [slope, np.diff(curve(name, loss, q, marks[1:3]))[0], gain(name, x).mean()]


def sample(rng: np.random.Generator, name: str, n: int, clusters: int) -> pd.DataFrame:
    """Rows go together through a normal copula, which leaves each row's own law as it is."""
    group = np.arange(n) % (clusters or n)

    def ranks() -> np.ndarray:
        shared = rng.standard_normal(clusters or n)[group]
        return ndtr(WITHIN**0.5 * shared + (1 - WITHIN) ** 0.5 * rng.standard_normal(n))

    if name in REAL:
        population = POPULATIONS[name]
        y, x = population.rows.to_numpy()[(ranks() * len(population.rows)).astype(int)].T
        x = x + population.noise * rng.standard_normal(n)
    else:
        design, x = AWKWARD[name], pool(name)[(ranks() * 10**6).astype(int)]
        y = design.mean(x) + design.scale(x) * NOISES[CURVED[name]].ppf(ranks())
    return pd.DataFrame({"y": y, "x1": x, "group": group})


def coverage(
    rng: np.random.Generator, name: str, n: int, clusters: int, loss: str, q: float
) -> dict[str, float]:
    data, (marks, truth) = sample(rng, name, n, clusters), truths(name, loss, q)
    reading = {"groups": "group"} if clusters else {}
    results = fit("y ~ x1", data, loss, q, **reading)
    unit = POPULATIONS[name].rows["y"].std() / 2 if name in REAL else 1.0
    data["arm"] = rng.random(n) < expit(gain(name, data["x1"]) - 0.4)
    data["y"] += unit * data["arm"] * gain(name, data["x1"])
    model = npqr.QuantileTreatmentEffect.from_formula("y ~ x1", data, treatment="arm", **reading)
    found = [
        results.get_margeff({"x1": (marks[0], marks[-1])}),
        results.contrast({"x1": marks[2]}, {"x1": marks[1]}),
        model.fit(q, loss=loss).average(),
    ]
    return {
        kind: estimates.conf_int().iloc[0, 0] <= value <= estimates.conf_int().iloc[0, 1]
        for kind, estimates, value in zip(
            KINDS, found, np.multiply(truth, [1, 1, unit]), strict=True
        )
    }


def line(rng: np.random.Generator, covariate: str, n: int, q: float) -> dict[str, float]:
    x = getattr(rng, covariate)(size=n)
    y = x + rng.standard_normal(n)
    ours = npqr.LocalQuantReg(y, x).fit(q).get_margeff().params.iloc[0]
    linear = sm.QuantReg(y, sm.add_constant(x)).fit(q).params[1]
    return {"npqr": (ours - 1) ** 2, "linear": (linear - 1) ** 2}


def main() -> None:
    args = options(__doc__, ("coverage", "line"))
    if "coverage" in args.part:
        names = ["population", "n", "clusters", "loss", "q"]
        plan = [
            (name, n, clusters, *target)
            for n, some in ((500, 50), (10_000, 100))
            for clusters in (0, some)
            for k, name in enumerate([*CURVED, *REAL])
            for target in (("mean", 0.5), ("quantile", (0.5, 0.9, 0.25)[k % 3]))
        ]
        cells = [Cell(coverage, dict(zip(names, row, strict=True)), 100) for row in plan]
        if len(found := run("averages", cells, args)):
            store("averages", rates(found, names), args)
            found["population"] = np.where(found["population"].isin(REAL), "real", "curved")
            publish("averages", rates(found.drop(columns=names[3:]), names[:3]), args)
    if "line" in args.part:
        names = ["covariate", "n", "q"]
        plan = [
            (covariate, n, q)
            for covariate in ("uniform", "normal", "exponential")
            for n, q in ((500, 0.5), (500, 0.9), (10_000, 0.5))
        ]
        cells = [Cell(line, dict(zip(names, row, strict=True)), 200) for row in plan]
        if len(table := rates(run("averages", cells, args), names)):
            table.insert(3, "ratio", (table.pop("npqr") / table.pop("linear")) ** 0.5)
            publish("averages-line", table, args, 2)


if __name__ == "__main__":
    main()
