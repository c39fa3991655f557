"""Write saved files of every model class, and the predictions that each must go on giving.

The files stand for those that users hold, so keep them when the format changes, and run this
again only to add the files of a new version: `python tests/saved/make.py`.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import npqr
from npqr.storage.archive import VERSION

NEW_ROWS = {
    "x": [3.0, 5.0, 8.0],
    "z": [4.0, 6.0, 5.0],
    "day": ["2020-01-20", "2020-02-20", "2020-03-20"],
    "region": ["north", "south", "north"],
    "firm": ["f0", "f3", "f5"],
    "year": [2000, 2004, 2002],
    "school": [0, 7, 39],
}


def make_data(n=120):
    rng = np.random.default_rng(7)
    x, z = rng.uniform(1, 10, (2, n)).round(3)
    treated = np.arange(n) % 2
    return pd.DataFrame(
        {
            "y": (np.log(x) + 0.1 * z + 0.5 * treated + rng.normal(0, 0.3, n)).round(3),
            "x": x,
            "z": z,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(n), unit="D"),
            "region": rng.choice(["north", "south"], n),
            "weight": rng.uniform(0.5, 2, n).round(2),
            "school": np.arange(n) // 3,
            "treated": treated,
            "firm": [f"f{k // 20}" for k in range(n)],
            "year": 2000 + np.arange(n) // 2 % 5,
        },
        index=[f"id{k}" for k in range(n)],
    )


def fit_all(data):
    def model(name, formula, **options):
        return getattr(npqr, name).from_formula(formula, data, **options)

    return {
        "LocalQuantReg": model("LocalQuantReg", "y ~ np.log(x) + region").fit([0.25, 0.75]),
        "LocalExpectileReg": model("LocalExpectileReg", "y ~ x", controls="z").fit(0.7),
        "LocalMeanReg": model("LocalMeanReg", "y ~ day").fit(cov_type="HAC"),
        "AdaptiveQuantReg": model("AdaptiveQuantReg", "y ~ x").fit(reps=100, rng=0),
        "AdditiveQuantReg": model("AdditiveQuantReg", "y ~ x + z + region").fit(),
        "LinearExpectileReg": model(
            "LinearExpectileReg", "y ~ bs(x, df=4) + region", groups="school"
        ).fit(0.3),
        "QuantileTreatmentEffect": model(
            "QuantileTreatmentEffect", "y ~ x", treatment="treated", weights="weight"
        ).fit(),
        "LocalQuantReg-absorb": model(
            "LocalQuantReg", "y ~ x", controls="z", absorb="firm + year"
        ).fit([0.4, 0.6]),
        "LocalMeanReg-many-levels": model("LocalMeanReg", "y ~ x", controls="C(school)").fit(),
        "LocalMeanReg-two-way": model("LocalMeanReg", "y ~ x", groups=["school", "year"]).fit(),
        "AdditiveQuantReg-absorb": model("AdditiveQuantReg", "y ~ x + z", absorb="firm").fit(),
        "LinearExpectileReg-absorb": model(
            "LinearExpectileReg", "y ~ x + z", absorb="firm + year", groups=["school", "year"]
        ).fit(0.3),
        "QuantileTreatmentEffect-absorb": model(
            "QuantileTreatmentEffect", "y ~ x", treatment="treated", absorb="firm"
        ).fit(),
        "AdditiveExpectileReg": model("AdditiveExpectileReg", "y ~ x + z").fit([0.3, 0.7]),
        "AdditiveMeanReg": model("AdditiveMeanReg", "y ~ x + z + region").fit(),
        "AdaptiveQuantReg-levels": model(
            "AdaptiveQuantReg", "y ~ x", controls="z", weights="weight"
        ).fit([0.4, 0.6], reps=100, rng=0),
        "UnconditionalQTE": model(
            "UnconditionalQTE", "y ~ x + region", treatment="treated", groups="school"
        ).fit([0.25, 0.75]),
        "RegressionDiscontinuity": model(
            "RegressionDiscontinuity", "y ~ x", cutoff=5, controls="z"
        ).fit([0.4, 0.6]),
        "LocalQuantReg-surface": model("LocalQuantReg", "y ~ x + z", groups="school").fit(),
        "LocalQuantReg-rounded": model("LocalQuantReg", "np.round(y, 1) ~ x").fit(0.75),
        "QuantileTreatmentEffect-mean": model(
            "QuantileTreatmentEffect", "y ~ x + region", treatment="treated", controls="z"
        ).fit(loss="mean"),
        "UnconditionalQTE-expectile": model(
            "UnconditionalQTE", "y ~ x", treatment="treated", population="treated", weights="weight"
        ).fit(0.7, loss="expectile"),
        "RegressionDiscontinuity-mean": model(
            "RegressionDiscontinuity", "y ~ x", cutoff=5, absorb="year", groups="school"
        ).fit(loss="mean"),
        "AdditiveQuantReg-terms": model(
            "AdditiveQuantReg", "y ~ te(x, z) + s(year, shape='increasing') + region"
        ).fit([0.3, 0.7]),
        "LinearQuantReg": model("LinearQuantReg", "y ~ x + z", absorb="school").fit([0.3, 0.7]),
        "Decomposition": model("Decomposition", "y ~ x", group="treated", reference=0).fit(
            statistic="gini"
        ),
        "ChangesInChanges": model(
            "ChangesInChanges", "y ~ x", group="treated", period=data.year > 2001
        ).fit(),
        "EventStudy": model(
            "EventStudy", "y ~ 1", unit=None, period="year", cohort=2003 * data.treated
        ).fit([0.3, 0.7]),
        "RIFReg": model("RIFReg", "y ~ x + region", absorb="firm").fit([0.3, 0.7]),
        "IVQuantReg": model(
            "IVQuantReg", "y ~ x + region", treatment="x", instrument=data.x + data.z
        ).fit(),
        "CensoredQuantReg": model("CensoredQuantReg", "y ~ x", event=data.weight < 1.7).fit(),
    }


def main():
    folder, data = Path(__file__).parent, make_data()
    if any(folder.glob(f"*.v{VERSION}.*")):
        raise SystemExit(f"The files of version {VERSION} exist, and are never regenerated.")
    predictions = {}
    for name, results in fit_all(data).items():
        file = f"{name}.v{VERSION}.npqr"
        results.save(folder / file)
        values = results.predict(NEW_ROWS) if hasattr(results, "predict") else results.params
        predictions[file] = values.to_numpy().tolist()
    stored = json.dumps({"exog": NEW_ROWS, "predictions": predictions}, indent=1)
    (folder / f"predictions.v{VERSION}.json").write_text(stored + "\n")


if __name__ == "__main__":
    main()
