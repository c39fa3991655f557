"""The additive estimator's error, beside the published one and those of R's rqss and mgcv."""

import io
import resource
import shutil
import subprocess

import numpy as np
import pandas as pd
from runner import HERE, Cell, options, publish, rates, run, stream

import npqr

TRUTH = {"x1": lambda x: 0.75 * x, "x2": lambda x: 1.5 * np.sin(np.pi * x / 2)}
SIZES = (100, 200, 400, 800)
# Cheng, De Gooijer and Zerom's mean absolute errors, by correlation and component.
PUBLISHED = {
    (0.2, "x1"): (0.0383, 0.0324, 0.0214, 0.0143),
    (0.2, "x2"): (0.1124, 0.0883, 0.0678, 0.0546),
    (0.8, "x1"): (0.0522, 0.0505, 0.0526, 0.0526),
    (0.8, "x2"): (0.1491, 0.1232, 0.1027, 0.0928),
}


def sample(rng: np.random.Generator, correlation: float, n: int) -> pd.DataFrame:
    x1, other, noise = rng.standard_normal((3, n))
    x2 = correlation * x1 + np.sqrt(1 - correlation**2) * other
    return pd.DataFrame({"x1": x1, "x2": x2, "y": TRUTH["x1"](x1) + TRUTH["x2"](x2) + 0.25 * noise})


def distance(estimate: np.ndarray, truth: np.ndarray, x: np.ndarray) -> float:
    """The mean absolute error on [-2, 2], after centring both there."""
    gap = np.asarray(estimate - truth)[np.abs(x) <= 2]
    return float(np.abs(gap - gap.mean()).mean())


def errors_of(model: type, data: pd.DataFrame) -> dict[str, float]:
    results = model.from_formula("y ~ x1 + x2", data).fit()
    parts = {name: results.component(name).predict() for name in TRUTH}
    return {name: distance(parts[name], f(data[name]), data[name]) for name, f in TRUTH.items()}


def median(rng: np.random.Generator, correlation: float, n: int) -> dict[str, float]:
    return errors_of(npqr.AdditiveQuantReg, sample(rng, correlation, n))


def mean(rng: np.random.Generator, correlation: float, n: int) -> dict[str, float]:
    return errors_of(npqr.AdditiveMeanReg, sample(rng, correlation, n))


def errors_in_r(script: str, cell: Cell, count: int, seed: int) -> dict[str, float]:
    """R's errors on the same samples."""
    if not shutil.which("Rscript"):
        print(f"R is not installed: skipping {script}.")
        return dict.fromkeys(TRUTH, np.nan)
    samples = [sample(stream(cell, seed, k), *cell.labels.values()) for k in range(count)]
    data = pd.concat([frame.assign(sample=k) for k, frame in enumerate(samples)], ignore_index=True)
    command = ["Rscript", str(HERE / script)]
    done = subprocess.run(
        command, input=data.to_csv(index=False), text=True, stdout=subprocess.PIPE, check=True
    )
    groups = data.join(pd.read_csv(io.StringIO(done.stdout))).groupby("sample")
    return {
        name: np.mean([distance(g[f"fit_{name}"], truth(g[name]), g[name]) for _, g in groups])
        for name, truth in TRUTH.items()
    }


def eight(rng: np.random.Generator, n: int) -> dict[str, float]:
    """Eight correlated covariates, against univariate fits that know the other components."""
    x = np.sqrt(0.3) * rng.standard_normal((n, 1)) + np.sqrt(0.7) * rng.standard_normal((n, 8))
    shapes = [
        *TRUTH.values(),
        np.tanh,
        np.cos,
        lambda v: 0.2 * v**2,
        lambda v: np.exp(-(v**2)),
        lambda v: np.sin(3 * v) / 2,
        np.zeros_like,
    ]
    parts, noise = (
        [f(column) for f, column in zip(shapes, x.T, strict=True)],
        rng.standard_t(5, n) / 2,
    )
    results = npqr.AdditiveQuantReg(sum(parts) + noise, x).fit()
    ours = [results.component(f"x{a + 1}").predict() for a in range(8)]
    knowing = [npqr.LocalQuantReg(parts[a] + noise, x[:, a]).fit().fittedvalues for a in range(8)]
    errors = [
        np.mean([distance(fit[a], parts[a], x[:, a]) for a in range(8)]) for fit in (ours, knowing)
    ]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"additive": errors[0], "knowing the others": errors[1], "peak MB": peak}


def main() -> None:
    args = options(__doc__, ("median", "mean", "eight"))
    for part, trial, peer in (("median", median, "rqss"), ("mean", mean, "mgcv")):
        cells = [
            Cell(trial, {"correlation": c, "n": n}, 50) for c in (0.2, 0.8) for n in SIZES[::3]
        ]
        if part not in args.part or (samples := run("additive", cells, args)).empty:
            continue
        rows = []
        for (c, n), found in samples.groupby(["correlation", "n"]):
            cell = next(cell for cell in cells if cell.labels == {"correlation": c, "n": n})
            theirs = errors_in_r(f"{peer}.R", cell, len(found), args.seed)
            for name in TRUTH:
                row = {"correlation": str(c), "n": n, "component": name, "npqr": found[name].mean()}
                row |= {peer: theirs[name], "ratio": found[name].mean() / theirs[name]}
                published = {"published": PUBLISHED[c, name][SIZES.index(n)]}
                rows.append(row | (published if part == "median" else {}))
        publish(f"additive-{part}", pd.DataFrame(rows), args, 4)
    if "eight" in args.part:
        table = rates(
            run("additive", [Cell(eight, {"n": 2000 if args.quick else 20000}, 10)], args), ["n"]
        )
        table.insert(3, "ratio", table["additive"] / table["knowing the others"])
        publish("additive-eight", table.astype({"peak MB": int}), args, 4)


if __name__ == "__main__":
    main()
