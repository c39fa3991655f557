"""The interval of a sharp jump in the mean, beside rdrobust's."""

import contextlib
import io
import warnings
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from populations import POPULATIONS
from runner import Cell, options, publish, rates, run, store
from scipy.stats import norm

import npqr
from npqr import _constants

# Below the cutoff and above it: the three designs of Calonico, Cattaneo and Titiunik (2014).
CURVES = {
    "elections": ([0.48, 1.27, 7.18, 20.21, 21.54, 7.33], [0.52, 0.84, -3, 7.99, -9.01, 3.56]),
    "schools": ([3.71, 2.3, 3.28, 1.45, 0.23, 0.03], [0.26, 18.49, -54.81, 74.3, -45.02, 9.83]),
    "bends": (
        [0.48, 1.27, -3.59, 14.147, 23.694, 10.995],
        [0.52, 0.84, -0.3, -2.397, -0.901, 3.56],
    ),
    "line": ([0.0, 1.0], [0.2, 0.5]),
}
# Files, and the share of their rows below a made-up cutoff.
REAL = {"wages": 0.3, "assets": 0.6, "food": 0.5, "houses": 0.5, "films": 0.4, "hours": 0.5}
EXTRAS = ["weights", "clusters", "controls"]


@cache
def made_up(name: str) -> tuple[float, float]:
    """A cutoff, and the shift that is added from there up."""
    rows = POPULATIONS[name].rows
    return rows["x1"].quantile(REAL[name]), round(rows["y"].std() / 4, 2)


def sample(rng: np.random.Generator, name: str, n: int) -> tuple[pd.DataFrame, dict, float]:
    """The rows, with the cutoff at zero; how to read them; and the jump in the mean."""
    if name in REAL:
        data, (cutoff, shift) = POPULATIONS[name].sample(rng, n), made_up(name)
        x = data["x1"] - cutoff
        return pd.DataFrame({"x": x, "y": data["y"] + shift * (x >= 0)}), {}, shift
    below, above = CURVES.get(name, CURVES["elections"])
    x, e, z = 2 * rng.beta(2, 4, n) - 1, *rng.standard_normal((2, n))
    data, reading = pd.DataFrame({"x": x, "z": z + x, "group": np.arange(n) % 50}), {}
    if name == "clusters":
        shocks = rng.standard_normal((50, 2))[data["group"], 1 * (x >= 0)]
        e, reading = 0.2**0.5 * shocks + 0.8**0.5 * e, {"groups": "group"}
    wider = 0.1295 * 0.5 * (name not in CURVES or name == "line")
    data["y"] = np.where(x >= 0, polyval(x, above) + wider * e, polyval(x, below)) + 0.1295 * e
    if name == "controls":
        data["y"], reading = data["y"] + 0.2 * data["z"], {"controls": "z"}
    if name == "weights":
        kept = 0.3 + 0.7 * norm.cdf(e)
        data, reading = data.assign(w=1 / kept)[rng.random(n) < kept], {"weights": "w"}
    return data, reading, above[0] - below[0]


def mean(rng: np.random.Generator, name: str, n: int) -> dict[str, float]:
    from rdrobust import rdrobust

    data, reading, jump = sample(rng, name, n)
    model = npqr.RegressionDiscontinuity.from_formula("y ~ x", data, cutoff=0, **reading)
    ours = model.fit(loss="mean").conf_int().to_numpy()[0]
    names = {"weights": "weights", "groups": "cluster", "controls": "covs"}
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        given = {names[key]: data[column] for key, column in reading.items()}
        theirs = rdrobust(data["y"], data["x"], **given).ci.to_numpy()[2]
    return {
        "npqr": ours[0] <= jump <= ours[1],
        "rdrobust": theirs[0] <= jump <= theirs[1],
        "length": np.ptp(ours),
        "theirs": np.ptp(theirs),
    }


def constant(rng: np.random.Generator, name: str, n: int) -> dict[str, float]:
    """The mean's interval, with the weight of the bias halved and doubled."""
    (data, _, jump), out = sample(rng, name, n), {}
    model = npqr.RegressionDiscontinuity.from_formula("y ~ x", data, cutoff=0)
    for way, factor in (("", 1), (", halved", 0.5), (", doubled", 2)):
        with patch.object(_constants, "JUMP_BIAS_WEIGHT", factor * _constants.JUMP_BIAS_WEIGHT):
            lower, upper = model.fit(loss="mean").conf_int().to_numpy()[0]
        out |= {f"coverage{way}": lower <= jump <= upper, f"length{way}": upper - lower}
    return out


def main() -> None:
    args, names = options(__doc__, ("mean", "constant")), ["design", "n"]
    if "constant" in args.part:
        cells = [Cell(constant, {"design": name, "n": 2000}, 100) for name in CURVES]
        store("discontinuity-constant", rates(run("discontinuity", cells, args), names), args)
    if "mean" in args.part:
        plan = [(name, n) for name in [*CURVES, *REAL] for n in (500, 5000)]
        plan += [(name, 1000) for name in EXTRAS]
        cells = [Cell(mean, dict(zip(names, row, strict=True)), 200) for row in plan]
        table = rates(run("discontinuity", cells, args), names)
        table.insert(4, "length / rdrobust's", table.pop("length") / table.pop("theirs"))
        store("discontinuity-mean-cells", table, args)
        kinds = ["curved" if d in CURVES else "real" if d in REAL else d for d in table["design"]]
        groups = table.assign(design=kinds).groupby(names, sort=False)
        overview = groups.mean().assign(samples=groups["samples"].sum())
        publish("discontinuity-mean", overview.reset_index(), args)


if __name__ == "__main__":
    main()
