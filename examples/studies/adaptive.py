"""The adaptive estimator's error, beside one cross-validated bandwidth."""

from functools import cache

import numpy as np
import pandas as pd
from runner import Cell, options, publish, rates, run

import npqr
from npqr.smoothing import propagation
from npqr.smoothing.kernels import QUARTIC
from npqr.smoothing.local import Smoother
from npqr.smoothing.losses import Quantile
from npqr.smoothing.sample import Sample

N, Q = 1000, 0.75
X = (np.arange(N) + 0.5) / N
DOPPLER = np.sqrt(X * (1 - X)) * np.sin(2.1 * np.pi / (X + 0.05))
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
    fits = {
        "adaptive": npqr.AdaptiveQuantReg(y, X).fit(Q, critical_values=critical_values()),
        "cross-validated": npqr.LocalQuantReg(y, X).fit(Q, bandwidth="cv"),
    }
    return {name: np.abs(fit.fittedvalues - truth).mean() for name, fit in fits.items()}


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
    cells = [Cell(error, {"curve": curve, "noise": law}, 100) for curve, law in pairs]
    table = rates(run("adaptive", cells, args), ["curve", "noise"])
    table.insert(4, "ratio", table["adaptive"] / table["cross-validated"])
    publish("adaptive", table, args, 4)
    publish("propagation", propagation_table(500 if args.quick else 5000), args)


if __name__ == "__main__":
    main()
