"""The additive estimator's error and coverage, beside the published errors and R's rqss."""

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


def accuracy(rng: np.random.Generator, correlation: float, n: int) -> dict[str, float]:
    data = sample(rng, correlation, n)
    results, out = npqr.AdditiveQuantReg.from_formula("y ~ x1 + x2", data).fit(), {}
    for name, truth in TRUTH.items():
        part = results.component(name)
        out[name] = distance(part.predict(), truth(data[name]), data[name])
        if n == SIZES[-1]:
            band = part.corridor(rng=rng)
            out[f"corridor {name}"] = band.contains(truth(band.summary_frame()[name]))
    if n == SIZES[-1]:
        rows = data.head(20)
        limits = results.get_prediction(rows).conf_int().T
        whole = TRUTH["x1"](rows["x1"]) + TRUTH["x2"](rows["x2"])
        out["pointwise, whole model"] = ((limits[0] <= whole) & (whole <= limits[1])).mean()
    return out


def rqss_errors(cell: Cell, count: int, seed: int) -> dict[str, float]:
    """R's errors on the same samples."""
    samples = [sample(stream(cell, seed, k), *cell.labels.values()) for k in range(count)]
    data = pd.concat([frame.assign(sample=k) for k, frame in enumerate(samples)], ignore_index=True)
    command = ["Rscript", str(HERE / "rqss.R")]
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
    args = options(__doc__, ("published", "eight"))
    if "published" in args.part:
        cells = [Cell(accuracy, {"correlation": c, "n": n}, 200) for c in (0.2, 0.8) for n in SIZES]
        samples, rows = run("additive", cells, args), []
        if not (have_r := shutil.which("Rscript")):
            print("R is not installed: skipping rqss.")
        for (c, n), found in samples.groupby(["correlation", "n"]):
            cell = next(cell for cell in cells if cell.labels == {"correlation": c, "n": n})
            theirs = rqss_errors(cell, len(found), args.seed) if have_r else {}
            for name in TRUTH:
                error, published = found[name].mean(), PUBLISHED[c, name][SIZES.index(n)]
                rows.append(
                    [str(c), n, name, error, published, error / published, theirs.get(name, np.nan)]
                )
        names = ["correlation", "n", "component", "npqr", "published", "ratio", "rqss"]
        publish("additive", pd.DataFrame(rows, columns=names), args, 4)
        covered = samples[samples["n"] == SIZES[-1]].drop(columns=list(TRUTH))
        publish("additive-coverage", rates(covered, ["correlation", "n"]), args)
    if "eight" in args.part:
        table = rates(
            run("additive", [Cell(eight, {"n": 2000 if args.quick else 20000}, 10)], args), ["n"]
        )
        table.insert(3, "ratio", table["additive"] / table["knowing the others"])
        publish("additive-eight", table.astype({"peak MB": int}), args, 4)


if __name__ == "__main__":
    main()
