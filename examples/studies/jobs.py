"""Everyday jobs with default arguments: their time and memory, on two cores, and on Dask.

Each measurement is a fresh process, after a small run that loads the compiled code.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from runner import options, publish

import npqr

LEVELS = {"firm": 2000, "worker": 2000, "town": 400, "cell": 200}
LARGEST = 10**7


def data(n: int, covariates: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(n)
    if covariates:
        rows = pd.DataFrame(rng.random((n, covariates))).add_prefix("w_")
        y = np.sin(3 * rows).sum(axis=1) + rng.standard_normal(n)
        return rows.assign(wide=y, arm=rng.random(n) < 0.5, v=rng.random(n))
    if n >= LARGEST:  # columns that the job does not use would add to its peak memory
        x = rng.random(n)
        return pd.DataFrame({"x": x, "y": np.sin(6 * x) + rng.standard_normal(n) / 2})
    (x, z, v), kind = rng.random((3, n)), rng.integers(50, size=n)
    y = np.sin(6 * x) + rng.standard_normal(n) / 2
    columns = {"x": x, "z": z, "v": v, "kind": kind, "y": y, "arm": rng.random(n) < 0.3 + z / 3}
    for name, count in LEVELS.items() if n < 10**5 else ():
        columns[name] = rng.integers(min(count, n // 50 if name == "town" else n // 25), size=n)
    return pd.DataFrame(columns | {"shifted": y + np.sin(kind), "sum": y + np.cos(4 * z) + v**2})


def local(rows: pd.DataFrame, formula: str = "y ~ x", **reading: str) -> npqr.LocalQuantReg:
    return npqr.LocalQuantReg.from_formula(formula, rows, **reading)


def confounded(rows: pd.DataFrame) -> object:
    others = np.random.default_rng(0).standard_normal((len(rows), 17))
    exog = np.column_stack([rows[["x", "z", "v"]], others])
    return npqr.UnconditionalQTE(rows["y"], exog, treatment=rows["arm"])


NINE = np.arange(1, 10) / 10
JOBS = {
    "fit": lambda d: local(d).fit(),
    "fit and corridor": lambda d: local(d).fit().corridor(rng=0),
    "nine levels and their corridor": lambda d: local(d).fit(NINE).corridor(rng=0),
    "50 categories as controls": lambda d: (
        local(d, "shifted ~ x", controls="C(kind)").fit().corridor(rng=0)
    ),
    "fit and test_fit": lambda d: local(d).fit().test_fit("y ~ x", rng=0),
    "three additive terms and a corridor": lambda d: (
        npqr.AdditiveQuantReg.from_formula("sum ~ x + z + v", d)
        .fit()
        .component("x")
        .corridor(rng=0)
    ),
    "adaptive fit and its values": lambda d: (
        npqr.AdaptiveQuantReg.from_formula("y ~ x", d).fit(rng=0).predict(d.head(200))
    ),
    "two variables": lambda d: local(d, "sum ~ x + z").fit().corridor(rng=0),
    "mean": lambda d: npqr.LocalMeanReg.from_formula("y ~ x", d).fit().corridor(rng=0),
    "expectile": lambda d: npqr.LocalExpectileReg.from_formula("y ~ x", d).fit(0.8).corridor(rng=0),
    "linear expectile": lambda d: npqr.LinearExpectileReg.from_formula("y ~ x + z", d).fit(0.8),
    "conditional effect": lambda d: (
        npqr.QuantileTreatmentEffect.from_formula("y ~ x", d, treatment="arm").fit().corridor(rng=0)
    ),
    "unconditional effect, 20 confounders": lambda d: confounded(d).fit(NINE).corridor(rng=0),
    "conditional effect and test_zero": lambda d: (
        npqr.QuantileTreatmentEffect.from_formula("y ~ x", d, treatment="arm")
        .fit([0.25, 0.5, 0.75])
        .test_zero(rng=0)
    ),
    "fit and test_shape": lambda d: local(d).fit().test_shape("increasing", rng=0),
    "discontinuity": lambda d: (
        npqr.RegressionDiscontinuity.from_formula("y ~ x", d, cutoff=0.5).fit().corridor(rng=0)
    ),
    "two absorbed sets of 2,000 levels": lambda d: local(d, absorb="firm + worker").fit(),
    "a confounder of 400 categories": lambda d: npqr.UnconditionalQTE.from_formula(
        "y ~ x + C(town)", d, treatment="arm"
    ).fit(),
    "200 cells and get_margeff": lambda d: local(d, "y ~ x + C(cell)").fit().get_margeff(),
}
CORNERS = dict(zip(list(JOBS)[-3:], (50_000, 20_000, 40_000), strict=True))
SIZES = [(name, 5000 if "adaptive" in name else 10**5) for name in JOBS if name not in CORNERS]
SIZES += [
    (name, 10**6)
    for name in ("fit and corridor", "nine levels and their corridor", "two variables")
]


def wide(model: type, rows: pd.DataFrame, **reading: str) -> Any:
    """A model of the column `wide` on all the covariates that `data` added."""
    return model.from_formula(f"wide ~ {' + '.join(rows.filter(like='w_'))}", rows, **reading)


def additive(rows: pd.DataFrame) -> object:
    return wide(npqr.AdditiveQuantReg, rows).fit([0.1, 0.5, 0.9]).summary()


def line(rows: pd.DataFrame, levels: int) -> Any:
    return wide(npqr.LinearQuantReg, rows).fit(np.arange(1, levels + 1) / (levels + 1))


def compliers(rows: pd.DataFrame) -> object:
    rows = rows.assign(takes=rows["arm"] & (rows["v"] < 0.7))
    model = wide(npqr.UnconditionalQTE, rows, treatment="takes", instrument="arm")
    return model.fit([0.1, 0.25, 0.5, 0.75, 0.9]).summary()


# Each job's rows, its covariates, and its calls.
WIDE = {
    "linear fit and test_fit, 5 regressors": (10**5, 5, lambda d: line(d, 1).test_fit(rng=0)),
    "additive fit and summary, 5 terms, 3 levels": (300_000, 5, additive),
    "the same with 12 terms": (300_000, 12, additive),
    "three variables and get_margeff": (
        10**5,
        3,
        lambda d: wide(npqr.LocalQuantReg, d).fit().get_margeff(),
    ),
    "compliers' effects, 5 levels": (500_000, 3, compliers),
    "linear corridor, 30 regressors, 9 levels": (5000, 30, lambda d: line(d, 9).corridor(rng=0)),
    "the same at 99 levels": (5000, 30, lambda d: line(d, 99).corridor(rng=0)),
    "linear fit, 10 regressors, 19 levels": (10**6, 10, lambda d: line(d, 19).summary()),
}
JOBS |= {name: job for name, (_, _, job) in WIDE.items()}
UNIT = "fit and corridor", 500_000


def timed(name: str, n: int, workers: int) -> list[float]:
    """The shortest of a few runs, each on new rows, and the peak memory in MB."""
    covariates = WIDE[name][1] if name in WIDE else 0
    JOBS[name](data(300 if "adaptive" in name else 1000, covariates))
    seconds: list[float] = []
    with joblib.parallel_config(n_jobs=workers or None):
        while len(seconds) < 3 and sum(seconds) < 2.5:
            rows = data(n + len(seconds), covariates)
            start = time.perf_counter()
            JOBS[name](rows)
            seconds.append(time.perf_counter() - start)
            del rows
    return [min(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]


def measure(name: str, n: int, workers: int = 0) -> list[float]:
    command = [sys.executable, __file__, "measure", name, str(n), str(workers)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def times_table(scale: int) -> pd.DataFrame:
    plan = [UNIT, *SIZES, *((name, job[0]) for name, job in WIDE.items()), *CORNERS.items()]
    rows = []
    for name, size in [*plan, ("fit and corridor", LARGEST)]:
        seconds, peak = measure(name, size // scale)
        rows.append([name, f"{size // scale:,}", seconds, round(peak)])
    table = pd.DataFrame(rows, columns=["job", "rows", "seconds", "peak MB"])
    table.insert(3, "over the first", table["seconds"] / table["seconds"][0])
    return table


def cores_table(scale: int) -> pd.DataFrame:
    rows = []
    for name in ("fit and corridor", "nine levels and their corridor", "two variables"):
        one, every = (measure(name, 10**6 // scale, workers)[0] for workers in (1, 0))
        rows.append([name, one, every, one / every])
    return pd.DataFrame(rows, columns=["job", "one core, s", "all cores, s", "gain"])


def dask_table(scale: int) -> pd.DataFrame:
    """Bytes are all that crossed the machine's loopback, to the scheduler and from it."""
    import psutil
    from distributed import Client

    def traffic() -> float:
        return psutil.net_io_counters(pernic=True)["lo"].bytes_sent / 1e6

    rows, frame = [], data(10**6 // scale)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        for name in ("fit and corridor", "nine levels and their corridor"):
            with joblib.parallel_config(backend="dask"):
                JOBS[name](data(1000))
                start, before = time.perf_counter(), traffic()
                JOBS[name](frame)
                seconds, sent = time.perf_counter() - start, traffic() - before
            one = measure(name, len(frame), 1)[0]
            rows.append([name, round(16 * len(frame) / 1e6), round(sent), seconds, one / seconds])
    return pd.DataFrame(
        rows, columns=["job", "data, MB", "sent, MB", "seconds", "gain on one core"]
    )


def main() -> None:
    tables = {"times": times_table, "cores": cores_table, "dask": dask_table}
    args = options(__doc__, tuple(tables))
    for part in args.part:
        publish(f"jobs-{part}", tables[part](20 if args.quick else 1), args, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["measure"]:
        print(json.dumps(timed(sys.argv[2], *map(int, sys.argv[3:]))))
    else:
        main()
