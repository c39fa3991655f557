"""Where each model is slow: every call that users make, and every size multiplied by ten.

Time is the processor's, on one thread; memory is the peak of the job's own arrays.
"""

import re
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from runner import options, publish, store

import npqr


class Size(NamedTuple):
    rows: int = 20_000
    levels: int = 3
    categories: int = 0
    clusters: int = 0
    controls: int = 0


SMALL = Size(rows=20_000, levels=3, categories=5, clusters=500, controls=5)
PERIODS = 8


def data(size: Size) -> pd.DataFrame:
    rng, n = np.random.default_rng(0), size.rows
    (x, v), z = rng.random((2, n)), rng.standard_normal((size.controls, n))
    offer, after, complies = rng.random((3, n)) < [[0.5], [0.5], [0.8]]
    y = np.sin(6 * x) + v**2 + 0.1 * z.sum(axis=0) + rng.standard_normal(n) / 2
    end = rng.uniform(0, 5, n)
    unit, period = np.divmod(np.arange(n), PERIODS)
    columns = {"y": y, "x": x, "v": v, "offer": offer, "after": after}
    columns |= {"takes": offer & complies, "passes": (x >= 0.5) & complies}
    columns |= {"spell": np.minimum(y, end), "ended": y < end, "floored": y.clip(0)}
    columns |= {"unit": unit, "period": period, "cohort": np.array([0, 3, 4, 6])[unit % 4]}
    columns["kind"] = rng.integers(size.categories or 1, size=n)
    columns["cluster"] = rng.integers(size.clusters or 1, size=n)[unit]
    return pd.DataFrame(columns | {f"z{k}": column for k, column in enumerate(z)})


def fitted(
    model: type, formula: str, rows: pd.DataFrame, size: Size, linear: bool = False, **more: object
) -> Any:
    """A `linear` model takes its controls in the formula."""
    controls = [f"z{k}" for k in range(size.controls)]
    terms = [formula, *["C(kind)"] * (size.categories > 0), *controls * linear]
    if controls and not linear:
        more["controls"] = " + ".join(controls)
    if size.clusters:
        more["groups"] = "cluster"
    levels = [] if "Mean" in model.__name__ else [np.arange(1, size.levels + 1) / (size.levels + 1)]
    return model.from_formula(" + ".join(terms), rows, **more).fit(*levels)


def curve(model: type, formula: str = "y ~ x", **more: object) -> Callable[..., Any]:
    return partial(fitted, model, formula, **more)


line = partial(curve, linear=True)
PANEL = {"unit": "unit", "period": "period", "cohort": "cohort"}
MODELS = {
    "local quantiles": curve(npqr.LocalQuantReg),
    "local quantiles, two variables": curve(npqr.LocalQuantReg, "y ~ x + v"),
    "local quantiles, fixed effects": curve(npqr.LocalQuantReg, absorb="unit"),
    "local expectiles": curve(npqr.LocalExpectileReg),
    "local mean": curve(npqr.LocalMeanReg),
    "additive quantiles": curve(npqr.AdditiveQuantReg, "y ~ x + v"),
    "additive expectiles": curve(npqr.AdditiveExpectileReg, "y ~ x + v"),
    "additive mean": curve(npqr.AdditiveMeanReg, "y ~ x + v"),
    "adaptive quantiles": curve(npqr.AdaptiveQuantReg),
    "linear quantiles": line(npqr.LinearQuantReg, "y ~ x + v"),
    "linear quantiles, fixed effects": line(npqr.LinearQuantReg, absorb="unit"),
    "linear expectiles": line(npqr.LinearExpectileReg, "y ~ x + v"),
    "instrumented quantiles": line(
        npqr.IVQuantReg, "y ~ x + takes", treatment="takes", instrument="offer"
    ),
    "censored durations": line(npqr.CensoredQuantReg, "spell ~ x + v", event="ended"),
    "censored at zero": line(npqr.CensoredQuantReg, "floored ~ x + v", lower=0),
    "influence regression": line(npqr.RIFReg, "y ~ x + v"),
    "conditional effect": curve(npqr.QuantileTreatmentEffect, treatment="offer"),
    "unconditional effect": line(npqr.UnconditionalQTE, treatment="offer"),
    "compliers' effect": line(npqr.UnconditionalQTE, treatment="takes", instrument="offer"),
    "sharp cutoff": curve(npqr.RegressionDiscontinuity, cutoff=0.5),
    "fuzzy cutoff": curve(npqr.RegressionDiscontinuity, cutoff=0.5, fuzzy="passes"),
    "decomposition": line(npqr.Decomposition, group="offer", reference=False),
    "changes in changes": line(npqr.ChangesInChanges, "y ~ 1", group="offer", period="after"),
    "event study": line(npqr.EventStudy, "y ~ 1", **PANEL),
}
TESTS = [
    "test_zero",
    "test_constant",
    "test_equal",
    "test_dominance",
    "test_density",
    "test_instrument",
    "test_exogeneity",
    "test_pretrends",
]


def plotted(results: Any) -> None:
    results.plot()
    pyplot.gcf().canvas.draw()
    pyplot.close("all")


def saved(results: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        results.save(Path(folder) / "fit.npqr")
        npqr.load(Path(folder) / "fit.npqr")


def calls_of(results: Any, rows: pd.DataFrame) -> dict[str, Callable[[], object]]:
    """All that these results offer, in the order in which a user might ask."""
    curve = results.component("x") if hasattr(results, "component") else results
    calls = {
        "summary": lambda: str(results.summary()),
        "corridor": lambda: curve.corridor(rng=0),
        "plot": lambda: plotted(results),
        "predict": lambda: results.predict(rows),
        "get_margeff": lambda: results.get_margeff().summary(),
        "save": lambda: saved(results),
        "test_fit": lambda: results.test_fit(*["y ~ x"] * (not hasattr(results, "wald_test"))),
        "test_shape": lambda: curve.test_shape("increasing", term="x"),
    }
    calls |= {name: getattr(results, name, None) for name in TESTS}
    return {name: call for name, call in calls.items() if hasattr(results, name)}


def seconds_of(name: str, size: Size) -> dict[str, float]:
    """Each call's, one after another on one fit. Those that the model refuses are left out."""
    rows, start = data(size), time.process_time()
    try:
        results = MODELS[name](rows, size)
    except ValueError as error:
        print(f"{name} refuses {size}: {error}", file=sys.stderr)
        return {}
    found = {"fit": time.process_time() - start}
    for call, function in calls_of(results, rows).items():
        start = time.process_time()
        try:
            function()
        except (ValueError, NotImplementedError) as error:
            print(f"{name} refuses {call}: {error}", file=sys.stderr)
        else:
            found[call] = time.process_time() - start
    return found


def cost(name: str, size: Size) -> dict[str, float]:
    tracemalloc.start()
    found = seconds_of(name, size)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return found and found | {"all": sum(found.values()), "MB": peak}


def growth(name: str, what: str, rows: int) -> list[list[object]]:
    """Sizes other than the rows grow in a quarter as many rows."""
    base = Size(rows if what == "rows" else rows // 4)
    small = rows if what == "rows" else getattr(SMALL, what)
    before, after = (cost(name, base._replace(**{what: times * small})) for times in (1, 10))
    found = [[name, what, call, before[call], after[call]] for call in after if call in before]
    print(name, what, *(f"| {call} {a:.2f} {b:.2f}" for *_, call, a, b in found), flush=True)
    return found


def main() -> None:
    args, found = options(__doc__), []
    for name in MODELS:
        rows = SMALL.rows // (10 if "adaptive" in name or args.quick else 1)
        wanted = [what for what in Size._fields if re.search(args.only, f"{name} {what}")]
        wanted = [what for what in wanted if what != "levels" or "mean" not in name]
        if wanted:
            seconds_of(name, Size(2000))  # loads the compiled code that this model uses
        for what in wanted[: 1 if args.quick else None]:
            found += growth(name, what, rows)
    cells = pd.DataFrame(found, columns=["model", "size", "call", "before", "after"])
    cells["growth"] = cells["after"] / cells["before"]
    store("cliffs", cells, args, 2)
    whole = cells[cells["call"] == "all"]
    table = whole.pivot_table("growth", "model", "size", sort=False)
    by_rows = cells[cells["size"] == "rows"].set_index(["call", "model"])
    table.insert(0, "all calls, s", by_rows.loc["all", "after"])
    table.insert(0, "fit, s", by_rows.loc["fit", "after"])
    table["memory, by rows"] = by_rows.loc["MB", "growth"]
    publish("speed-growth", table.reset_index(), args, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with joblib.parallel_config(n_jobs=1):
        main()
