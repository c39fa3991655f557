"""The adaptive estimator's error, beside the best single bandwidth, and its intervals."""

from functools import cache

import numpy as np
import pandas as pd
from runner import Cell, options, publish, rates, run

import npqr
from npqr.adaptive import propagation
from npqr.core.kernels import QUARTIC
from npqr.core.losses import Quantile
from npqr.core.sample import Sample
from npqr.core.smoother import Smoother
from npqr.results.curves import CurveResults

N, Q = 1000, 0.75
X = (np.arange(N) + 0.5) / N
DOPPLER = np.sqrt(X * (1 - X)) * np.sin(2.1 * np.pi / (X + 0.05))
SINGLE = np.geomspace(0.005, 0.64, 15).round(4)
CURVES = {
    "f1": np.select([X <= 1 / 3, X <= 2 / 3], [0.0, 8.0], -1.0),
    "f2": 2 * X * (1 + X),
    "doppler, sd 7": 7 * DOPPLER / DOPPLER.std(),
    "doppler, sd 2": 2 * DOPPLER / DOPPLER.std(),
}


def noise(rng: np.random.Generator, name: str) -> np.ndarray:
    """Unit scale unless named otherwise, and shifted to have Q-quantile zero."""
    if name == "ald":
        return rng.standard_exponential(N) / Q - rng.standard_exponential(N) / (1 - Q)
    if name == "t3":
        return rng.standard_t(3, N) - 0.7648923
    return (rng.standard_normal(N) - 0.6744898) * (0.03 if name == "sd 0.03" else 1.0)


@cache
def critical_values(**tuning: float) -> np.ndarray:
    """They depend on the design and the level alone, so one simulation serves every sample."""
    return npqr.AdaptiveQuantReg(np.sin(99 * X), X).fit(Q, rng=0, **tuning).critical_values


def error(rng: np.random.Generator, curve: str, law: str) -> dict[str, float]:
    truth = CURVES[curve]
    y = truth + noise(rng, law)
    results = npqr.AdaptiveQuantReg(y, X).fit(Q, critical_values=critical_values())
    out = {"adaptive": np.abs(results.fittedvalues - truth).mean()}
    for h in SINGLE:
        out[f"h={h}"] = np.abs(
            npqr.LocalQuantReg(y, X).fit(Q, bandwidth=h).fittedvalues - truth
        ).mean()
    return out | coverage(results, truth, rng)


def coverage(results: object, truth: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    """The intervals', and that of a corridor which leaves out the narrowest third of the ladder."""
    rows = np.arange(N // 20, N - N // 20, 9)
    lower, upper = results.get_prediction(X[rows]).conf_int().T
    out = {"pointwise coverage": np.mean((lower <= truth[rows]) & (truth[rows] <= upper))}
    ladder = results.bandwidth["x1"]
    rows = rows[results.bandwidths(X[rows]) > ladder[len(ladder) // 3]]
    band = CurveResults(results.model, results._fit).corridor(grid=X[rows], reps=199, rng=rng)
    return out | {"a corridor's": band.contains(truth[rows])}


def adjusted(rng: np.random.Generator, curve: str, law: str) -> dict[str, float]:
    """With a control that follows x, and rows sampled with a chance that rises with the noise."""
    x, e = np.repeat(X, 2), np.r_[noise(rng, "normal"), noise(rng, "normal")]
    z, chance = x + rng.standard_normal(2 * N), 0.25 + 0.5 * (e > -0.5)
    y = np.repeat(CURVES[curve], 2) + z - 0.5 + e
    data = pd.DataFrame({"x1": x, "y": y, "z": z, "w": 1 / chance})[rng.random(2 * N) < chance]
    results = npqr.AdaptiveQuantReg.from_formula("y ~ x1", data, controls="z", weights="w")
    results = results.fit(Q, reps=100, rng=rng)
    gap = np.abs(results.predict(X[::9]) - CURVES[curve][::9]).mean()
    return {"adaptive": gap} | coverage(results, CURVES[curve], rng)


def propagation_table(reps: int) -> pd.DataFrame:
    """Critical values by alpha and power, and their false stops' risk on fresh samples."""
    ladder = (
        npqr.AdaptiveQuantReg(np.sin(99 * X), X).fit(Q, critical_values=critical_values()).bandwidth
    )
    sample = Sample.build(X[:, None], X, np.ones(N), np.arange(N))
    flat = propagation.FlatModel.on(
        sample, Quantile(Q), Smoother(QUARTIC, 1), ladder.to_numpy(), "ald"
    )
    fresh, rows = flat.draw(np.random.default_rng(1), reps), []
    for alpha, power in ((0.25, 0.5), (0.5, 0.5), (0.6, 0.5), (0.25, 0.75), (0.25, 1.0)):
        values = critical_values(alpha=alpha, power=power)
        risk = propagation.false_stop_risks(fresh, values, power).max()
        shown = {f"z{k + 1}": values[k] for k in (0, 3, 7, 11)}
        rows.append(
            {"alpha": str(alpha), "power": str(power), **shown, "risk on fresh samples": risk}
        )
    return pd.DataFrame(rows)


def main() -> None:
    args = options(__doc__)
    pairs = [("f1", "sd 0.03"), ("f2", "sd 0.03")]
    pairs += [(curve, law) for curve in CURVES for law in ("normal", "t3", "ald")]
    cells = [Cell(error, {"curve": curve, "noise": law}, 40) for curve, law in pairs]
    cells += [Cell(adjusted, {"curve": c, "noise": "weights, control"}, 40) for c in ("f1", "f2")]
    table = rates(run("adaptive", cells, args), ["curve", "noise"])
    single = table.filter(like="h=")
    table = table.drop(columns=single.columns)
    table.insert(3, "over the best single bandwidth's", table["adaptive"] / single.min(axis=1))
    publish("adaptive", table.rename(columns={"adaptive": "error"}), args)
    publish("propagation", propagation_table(500 if args.quick else 5000), args)


if __name__ == "__main__":
    main()
