"""Coverage of a nominal 95% with fixed effects and clusters."""

import warnings

import numpy as np
import pandas as pd
from runner import Cell, options, publish, rates, run
from scipy.stats import lognorm, norm

import npqr

SAMPLES = 300


def curve(x: np.ndarray) -> np.ndarray:
    return np.sin(3 * x)


def fit(data: pd.DataFrame, q: object, formula: str = "y ~ x", **reading: object) -> object:
    if q == "mean":
        return npqr.LocalMeanReg.from_formula(formula, data, **reading).fit()
    return npqr.LocalQuantReg.from_formula(formula, data, **reading).fit(q)


def panel(rng: np.random.Generator, firms: int, years: int, noise: object = norm) -> pd.DataFrame:
    """x has a part from the firm and one from the year; a and b, their shocks, follow those."""
    firm, year = np.divmod(np.arange(firms * years), years)
    u, v = rng.standard_normal(firms), rng.standard_normal(years)
    a, b = (0.6 * part + 0.8 * rng.standard_normal(len(part)) for part in (u, v))
    x = norm.cdf(0.6 * u[firm] + 0.3 * v[year] + 0.74 * rng.standard_normal(len(firm)))
    columns = {"firm": firm, "year": year, "x": x, "a": a[firm], "b": b[year]}
    return pd.DataFrame(columns | {"e": 0.5 * noise.rvs(size=len(x), random_state=rng)})


def clustered(rng: np.random.Generator, sizes: np.ndarray) -> pd.DataFrame:
    """Each cluster shifts x, and has its own level and slope."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    u, level, slope = rng.standard_normal((3, len(sizes)))[:, g]
    x = norm.cdf(0.6 * u + 0.8 * rng.standard_normal(len(g)))
    y = curve(x) + 0.3 * level + 0.3 * slope * (x - 0.5) + 0.5 * rng.standard_normal(len(g))
    return pd.DataFrame({"firm": g, "x": x, "y": y})


def case_of(rng: np.random.Generator, case: str) -> tuple[pd.DataFrame, dict]:
    """Without clusters the curve is at the sample's average effect; with them, the population's."""
    if case == "15 clusters":
        return clustered(rng, np.full(15, 80)), {"groups": "firm"}
    if case == "40 clusters of 4 to 200 rows":
        return clustered(rng, np.geomspace(4, 200, 40).astype(int)), {"groups": "firm"}
    if case == "two-way shocks, 50 by 40":
        data = panel(rng, 50, 40)
        shocks = rng.standard_normal(50)[data["firm"]] + rng.standard_normal(40)[data["year"]]
        return data.assign(y=curve(data["x"]) + 0.3 * shocks + data["e"]), {
            "groups": ["firm", "year"]
        }
    short = "2 rows" in case
    data = panel(rng, 500, 2) if short else panel(rng, 60, 20)
    effects = 0.3 * data["a"] + 0.3 * data["b"] * (not short)
    reading: dict = {"absorb": "firm" if short else "firm + year"}
    if "clustered" in case:
        reading["groups"], effects = "firm", effects - 0.3 * data["b"].mean() * (not short)
    else:
        effects -= effects.mean()
    data["z"] = data["x"] + data["a"] + rng.standard_normal(len(data))
    z = data["z"] - (0.5 if "clustered" in case else data["z"].mean())
    data["y"] = curve(data["x"]) + effects + 0.2 * z + data["e"]
    return data, reading | {"controls": "z"}


def coverage(rng: np.random.Generator, case: str, q: object) -> dict[str, float]:
    data, reading = case_of(rng, case)
    results = fit(data, q, **reading)
    out = {"coverage": results.corridor(rng=rng).contains(lambda grid: curve(grid["x"]))}
    if "controls" in reading:
        out["coefficient covered"] = abs(results.params["z"] - 0.2) <= 1.96 * results.bse["z"]
    return out


def additive(rng: np.random.Generator, case: str, q: float) -> dict[str, float]:
    data = panel(rng, 60, 20)
    data["w"] = rng.random(len(data))
    data["y"] = np.cos(np.pi * data["x"]) + data["w"] ** 2 + data["a"] + data["b"] + data["e"]
    results = npqr.AdditiveQuantReg.from_formula("y ~ x + w", data, absorb="firm + year").fit(q)
    band = results.component("w").corridor(rng=rng)
    return {"coverage": band.contains(lambda grid: grid["w"] ** 2 - 1 / 3)}


def short(rng: np.random.Generator, noise: str, q: float, rows: int) -> dict[str, float]:
    """2,000 rows, with an effect for every `rows` of them."""
    law = norm if noise == "normal" else lognorm(0.7)
    data = panel(rng, 2000 // rows, rows, law)
    data["y"] = curve(data["x"]) + data["a"] - data["a"].mean() + data["e"] - 0.5 * law.ppf(q)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        band = fit(data, q, absorb="firm").corridor(rng=rng)
    return {"coverage": band.contains(lambda grid: curve(grid["x"])), "warned": bool(seen)}


def remedy(rng: np.random.Generator, noise: str, q: float, rows: int) -> dict[str, float]:
    """The firms' means of x as a control, where the effects follow those means."""
    data = panel(rng, 2000 // rows, rows).assign(year=0)
    data["x"] = norm.cdf(0.6 * data["a"] + 0.8 * rng.standard_normal(len(data)))
    data["mean_x"] = data.groupby("firm")["x"].transform("mean")
    shock = 0.3 * rng.standard_normal(2000 // rows)[data["firm"]]
    data["y"] = curve(data["x"]) + 2 * (data["mean_x"] - 0.5) + shock + data["e"]
    band = fit(data, q, controls="mean_x", groups="firm").corridor(rng=rng)
    return {"coverage": band.contains(lambda grid: curve(grid["x"]) + 0.34**0.5 * norm.ppf(q))}


def effect(rng: np.random.Generator, case: str, q: object) -> dict[str, float]:
    n, loss = 1800, {"loss": "mean"} if q == "mean" else {"q": q}
    site, x, arm = np.arange(n) // 40, rng.random(n), rng.random(n) < 0.5
    data, e = pd.DataFrame({"site": site, "x": x, "arm": arm}), rng.standard_normal(n)
    model = npqr.QuantileTreatmentEffect.from_formula
    if "45 sites" in case:
        level, gain = rng.standard_normal((2, 45))[:, site]
        data["y"] = curve(x) + level + arm * (1 + 0.5 * gain) + e
        formula = "y ~ x" if "by x" in case else "y ~ 1"
        results = model(formula, data, treatment="arm", controls="C(site)", groups="site").fit(
            **loss
        )
        return {"coverage": results.corridor(rng=rng).contains(lambda grid: np.ones(len(grid)))}
    data["z"] = 6 * x + rng.standard_normal(n)
    data["y"] = curve(x) + data["z"] + arm + e
    results = model("y ~ x", data.head(800), treatment="arm", controls="z").fit(**loss)
    return {"test_constant rejects": results.test_constant(reps=299, rng=rng).pvalue <= 0.05}


def main() -> None:
    args, both = options(__doc__, ("coverage", "short")), ("mean", 0.5)
    if "coverage" in args.part:
        cases = [
            "two sets of effects, 60 by 20",
            "the same, clustered by firm",
            "two-way shocks, 50 by 40",
            "15 clusters",
            "40 clusters of 4 to 200 rows",
        ]
        plan = [(coverage, case, q) for case in cases for q in both]
        plan += [(coverage, f"2 rows a firm{end}", "mean") for end in ("", ", clustered")]
        plan += [(additive, "an additive component, 60 by 20", 0.5)]
        cases = ["effect in 45 sites", "effect by x in 45 sites", "a control that follows x"]
        plan += [(effect, case, q) for case in cases for q in both]
        cells = [Cell(trial, {"case": case, "q": q}, SAMPLES) for trial, case, q in plan]
        publish("panels", rates(run("panels", cells, args), ["case", "q"]), args)
    if "short" in args.part:
        sizes = {0.5: (2, 4, 8, 16), 0.1: (5, 10, 20, 40)}
        plan = [(short, e, q, t) for e in ("normal", "skewed") for q in sizes for t in sizes[q]]
        plan += [(remedy, "normal, with the remedy", q, 4) for q in sizes]
        names = ["noise", "q", "rows a firm"]
        cells = [Cell(trial, dict(zip(names, row, strict=True)), 200) for trial, *row in plan]
        publish("short-panels", rates(run("panels", cells, args), names), args)


if __name__ == "__main__":
    main()
