"""What every estimand promises, with weights, clusters, controls and absorbed effects.

To check a new estimand, list it in `ESTIMANDS`. Its default fit must give one answer. Its fit at a
bandwidth so wide that a linear truth has no smoothing bias must also meet some exact identities.
"""

import re
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.stats import gmean

import npqr
from npqr.estimands import averages
from npqr.estimands.functions import CurveFunction, Part
from npqr.inference.request import EvaluationRequest
from npqr.results.curves import FunctionResults
from npqr.results.numbers import Averages

WIDE = 1e4
LEVELS = [0.25, 0.75]
ALPHAS = [0.8, 0.5, 0.32, 0.2, 0.1, 0.05, 0.01, 0.001]
RESAMPLES = 25
REGION = {"x": (-0.8, 0.9)}

# Intervals rest on a quadratic fit. For a uniform covariate it agrees with the line at these roots
# of the second Legendre polynomial, so there the bootstrap needs only predict().
ROOT = 3**-0.5
POINTS = pd.DataFrame(
    {"x": [-ROOT, ROOT, ROOT], "v": [-ROOT, -ROOT, ROOT], "z": [0, 0, 0.9], "f": [1, 1, 2]}
)
BASE, MOVED = POINTS[:1], POINTS[1:]

OPTIONS = {
    "weights": {"weights": "w"},
    "clusters": {"groups": "g"},
    "controls": {"controls": "z"},
    "absorbed": {"absorb": "f"},
    "all": {"weights": "w", "groups": "g", "controls": "z", "absorb": "f"},
}


@cache
def sample(option):
    """Rows for which the option matters: to ignore it moves the estimates or their errors."""
    given, rng = OPTIONS[option], np.random.default_rng(list(OPTIONS).index(option))
    units, size = (120, 6) if "groups" in given else (500, 1)
    g = np.repeat(np.arange(units), size)

    def uniform():
        return (2 * (rng.permutation(units)[g] + rng.random(len(g))) / units) - 1

    data = pd.DataFrame({"g": g, "x": uniform(), "v": uniform(), "z": uniform(), "t": g % 2})
    data["f"] = rng.integers(3, size=len(g))
    data["w"] = rng.uniform(0.3, 1.7, units)[g] * (1 + 0.3 * data.x) if "weights" in given else 1.0
    noise = 0.95 * rng.standard_normal(units)[g] + 0.3 * rng.standard_normal(len(g))
    linear = 0.5 * data.z * ("controls" in given) + 0.4 * data.f * ("absorb" in given)
    data["y"] = 5 + 0.6 * data.x + linear + noise
    data["summed"] = data.y + 0.4 * data.v
    data["treated"] = data.y + data.t * (4 + data.x)
    data["jumped"] = data.y + 4 * (data.x >= 0)
    complies = rng.random(units)[g] < 0.85
    data["took"] = (data.t == 1) == complies
    data["crossed"] = (data.x >= 0) == complies
    data["offered"], data["fuzzy"] = data.y + 4 * data.took, data.y + 4 * data.crossed
    data["later"] = g // 2 % 2
    data["period"], data["cohort"] = 1 + g // 2 % 3, data.t * (2 + g // 6 % 2)
    data["amount"], data["dose"] = data.y + 5, data.x + 0.1 * noise
    data["topped"], end = np.minimum(data.y, 6.8), rng.uniform(4, 12, len(g))
    data["spell"], data["ended"] = np.minimum(data.y, end), data.y <= end
    return data


class Model(NamedTuple):
    kind: type
    formula: str
    fit: dict
    arguments: dict = {}
    has_curve: bool = True
    refuses: tuple = ()  # arguments of from_formula

    def fitted(self, data, option, default=False):
        model = self.kind.from_formula(self.formula, data, **self.arguments, **OPTIONS[option])
        chosen = {
            name: value for name, value in self.fit.items() if name in ("q", "loss", "statistic")
        }
        seed = {"rng": 0, "reps": 100} if "critical_values" in self.fit else {}
        return model.fit(**(chosen | seed if default else self.fit), n_jobs=1)

    def refused(self, option):
        return [name for name in OPTIONS[option] if name in self.refuses]


MODELS = {
    "quantile": Model(npqr.LocalQuantReg, "y ~ x", {"q": LEVELS, "bandwidth": WIDE}),
    "expectile": Model(npqr.LocalExpectileReg, "y ~ x", {"q": LEVELS, "bandwidth": WIDE}),
    "mean": Model(npqr.LocalMeanReg, "y ~ x", {"bandwidth": WIDE}),
    "effect": Model(
        npqr.QuantileTreatmentEffect,
        "treated ~ x",
        {"q": LEVELS, "loss": "expectile", "bandwidth": WIDE},
        {"treatment": "t"},
    ),
    "additive": Model(npqr.AdditiveQuantReg, "summed ~ x + v", {"q": 0.5, "bandwidth": WIDE}),
    "adaptive": Model(
        npqr.AdaptiveQuantReg,
        "y ~ x",
        {"q": 0.5, "bandwidths": [WIDE / 2, WIDE], "critical_values": [1e3]},
        refuses=("groups",),
    ),
    "unconditional": Model(
        npqr.UnconditionalQTE,
        "treated ~ x",
        {"q": LEVELS},
        {"treatment": "t"},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "discontinuity": Model(
        npqr.RegressionDiscontinuity,
        "jumped ~ x",
        {"q": LEVELS, "loss": "expectile", "bandwidth": WIDE},
        {"cutoff": 0},
        has_curve=False,
    ),
    "instrument": Model(
        npqr.UnconditionalQTE,
        "offered ~ x",
        {"q": LEVELS},
        {"treatment": "took", "instrument": "t"},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "fuzzy": Model(
        npqr.RegressionDiscontinuity,
        "fuzzy ~ x",
        {"q": LEVELS, "loss": "expectile", "bandwidth": WIDE, "degree": 0},
        {"cutoff": 0, "fuzzy": "crossed"},
        has_curve=False,
    ),
    "decomposition": Model(
        npqr.Decomposition,
        "treated ~ x",
        {"q": LEVELS, "loss": "expectile"},
        {"group": "t", "reference": 0},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "changes": Model(
        npqr.ChangesInChanges,
        "y ~ 1",
        {"q": LEVELS, "loss": "expectile"},
        {"group": "t", "period": "later"},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "conditional changes": Model(
        npqr.ChangesInChanges,
        "y ~ x",
        {"q": LEVELS, "loss": "expectile"},
        {"group": "t", "period": "later"},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "event study": Model(
        npqr.EventStudy,
        "y ~ 1",
        {"q": LEVELS, "loss": "expectile"},
        {"unit": None, "period": "period", "cohort": "cohort"},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "trends": Model(
        npqr.EventStudy,
        "y ~ x",
        {"loss": "mean"},
        {"unit": None, "period": "period", "cohort": "cohort", "assume": "trends"},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "gini": Model(
        npqr.UnconditionalQTE,
        "amount ~ x",
        {"statistic": "gini"},
        {"treatment": "t"},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "rif": Model(npqr.RIFReg, "y ~ x", {"q": LEVELS}, {}, has_curve=False),
    "endogenous": Model(
        npqr.IVQuantReg,
        "y ~ dose",
        {"q": LEVELS},
        {"treatment": "dose", "instrument": "x"},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "duration": Model(
        npqr.CensoredQuantReg,
        "spell ~ x",
        {"q": LEVELS},
        {"event": "ended"},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "top code": Model(
        npqr.CensoredQuantReg,
        "topped ~ x",
        {"q": LEVELS},
        {"upper": 6.8},
        has_curve=False,
        refuses=("controls", "absorb"),
    ),
    "linear": Model(npqr.LinearExpectileReg, "y ~ x", {"q": 0.75}, has_curve=False),
    "linear quantile": Model(npqr.LinearQuantReg, "y ~ x", {"q": LEVELS}, has_curve=False),
}


@cache
def manual():
    """The names that the code of the architecture page defines."""
    page = Path(__file__).parent.parent / "docs" / "architecture.md"
    names = {}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), names)
    return names


def spread(results):
    return results.spread(*LEVELS)


def midpoint(results):
    return manual()["midpoint"](results)


def ratio_of_effects(results):
    return manual()["ratio_of_effects"](results)


class Ratio(CurveFunction):
    """Q(high | x) / Q(low | x)."""

    quantity = "ratio"

    def formula(self, *values):
        low, high = values
        return high / low


def ratio(results):
    return FunctionResults(results.model, Ratio([[Part(results._fit, 0), Part(results._fit, 1)]]))


def line(rows, option):
    controls = [rows.z] * ("controls" in OPTIONS[option])
    effects = [rows.f == 1, rows.f == 2] * ("absorb" in OPTIONS[option])
    return np.column_stack([np.ones(len(rows)), rows.x, *controls, *effects])


def least_squares(option, response, columns, levels):
    """statsmodels' fit, reweighted until it is the expectiles'. The levels share their rows."""
    data, count = sample(option), len(levels)
    y, w, g = (np.tile(data[name], count) for name in (response, "w", "g"))
    q, tilts = np.repeat(levels, len(data)), 1.0
    for _ in range(8):
        model = sm.WLS(y, np.kron(np.eye(count), columns), w * tilts)
        tilts = np.where(model.fit().resid > 0, q, 1 - q)
    return model.fit(cov_type="cluster", cov_kwds={"groups": g})


def errors_of_curve(levels, option):
    at = line(POINTS, option)
    changes = at[1:] - at[0]
    fit = least_squares(option, "y", line(sample(option), option), levels)
    kinds = [at, changes, changes[:1] / (2 * ROOT)]
    return fit.t_test(np.vstack([np.kron(np.eye(len(levels)), kind) for kind in kinds])).sd


def errors_of_ratio(option):
    """The delta method, written out for the ratio of two lines."""
    fit = least_squares(option, "y", line(sample(option), option), LEVELS)

    def gradients(rows):
        at = line(rows, option)
        low, high = fit.params.reshape(2, -1) @ at.T
        return np.hstack([-at * (high / low**2)[:, None], at / low[:, None]])

    at, rows = gradients(POINTS), rows_averaged(sample(option))
    slopes = (gradients(rows.assign(x=rows.x + 1e-6)) - gradients(rows)) / 1e-6
    return fit.t_test(np.vstack([at, at[1:] - at[0], np.average(slopes, 0, rows.w)])).sd


def errors_of_effect(mixing, option, averaged=False):
    """`mixing` has a row of weights on the fitted levels for each of the estimand's own."""
    data, at = sample(option), line(POINTS, option)
    columns, changes = line(data, option), at[1:] - at[0]
    both = np.column_stack([columns * data[["t"]].to_numpy(), columns])
    fit = least_squares(option, "treated", both, LEVELS)
    kinds = [at, changes, changes[:1] / (2 * ROOT)]
    if averaged:
        rows = rows_averaged(data)
        kinds.append(np.average(line(rows, option), axis=0, weights=rows.w, keepdims=True))
    return fit.t_test(np.vstack([np.kron(mixing, np.c_[kind, 0 * kind]) for kind in kinds])).sd


def errors_of_slopes(option):
    fit = least_squares(option, "y", line(sample(option), option), [0.75])
    return fit.bse[1 : 2 + ("controls" in OPTIONS[option])]


def jumps(option):
    """Those of a quadratic on each side, which is what corrects a line, and their covariance."""
    data = sample(option)
    above = np.vander(data.x, 3, increasing=True) * (data[["x"]] >= 0).to_numpy()
    columns = np.column_stack([above, data.x**2, line(data, option)])
    fit, places = least_squares(option, "jumped", columns, LEVELS), [0, columns.shape[1]]
    return fit.params[places], fit.cov_params()[np.ix_(places, places)]


def errors_of_jumps(option):
    return np.sqrt(np.diag(jumps(option)[1]))


def error_of_ratio_of_jumps(option):
    (low, high), covariance = jumps(option)
    slopes = np.array([-high / low**2, 1 / low])
    return np.sqrt(slopes @ covariance @ slopes)


@cache
def errors_of_changes(option):
    """A longer bootstrap than the usual, which the limits for a sandwich then apply to."""
    data, rng = sample(option), np.random.default_rng(0)
    units = np.arange(len(data)).reshape(data.g.nunique(), -1)
    draws = (units[rng.integers(len(units), size=len(units))].ravel() for _ in range(150))
    fits = (MODELS["conditional changes"].fitted(data.iloc[rows], option) for rows in draws)
    return np.std([fit.params for fit in fits], axis=0, ddof=1)


class Listed(NamedTuple):
    model: str  # in MODELS; the estimands of one model share its fit and its bootstrap
    take: Callable = lambda results: results
    # What rests on another fit than predict() at any bandwidth, and so is held to the centres.
    centred: tuple = ()
    sandwich: Callable | None = None  # gives statsmodels' errors; without it, they are bootstrapped


ESTIMANDS = {
    "quantile": Listed("quantile"),
    "expectile": Listed("expectile", sandwich=partial(errors_of_curve, LEVELS)),
    "mean": Listed("mean", sandwich=partial(errors_of_curve, [0.5])),
    "effect": Listed("effect", sandwich=partial(errors_of_effect, np.eye(2), averaged=True)),
    "spread": Listed("quantile", spread),
    "spread of an effect": Listed("effect", spread, sandwich=partial(errors_of_effect, [[-1, 1]])),
    "additive": Listed("additive", centred=("averages", "intervals")),
    "component": Listed("additive", lambda results: results.component("x")),
    "adaptive": Listed("adaptive", centred=("slopes", "averages")),
    "unconditional": Listed("unconditional"),
    "discontinuity": Listed("discontinuity", sandwich=errors_of_jumps),
    "instrument": Listed("instrument"),
    "spread of compliers": Listed("instrument", spread),
    "fuzzy": Listed("fuzzy"),
    "decomposition": Listed("decomposition"),
    "changes": Listed("changes"),
    "conditional changes": Listed("conditional changes", sandwich=errors_of_changes),
    "event study": Listed("event study"),
    "trends": Listed("trends"),
    "gini": Listed("gini"),
    "rif": Listed("rif"),
    "endogenous": Listed("endogenous"),
    "duration": Listed("duration"),
    "top code": Listed("top code"),
    "by time": Listed("event study", lambda results: results.by_time),
    "detailed": Listed("decomposition", lambda results: results.detailed),
    "linear expectile": Listed("linear", sandwich=errors_of_slopes),
    "linear quantile": Listed("linear quantile"),
    "shortfall": Listed("quantile", lambda results: results.shortfall()),
    "midpoint": Listed("quantile", midpoint),
    "ratio": Listed("quantile", ratio),
    "ratio of expectiles": Listed("expectile", ratio, sandwich=errors_of_ratio),
    "ratio of effects": Listed("unconditional", ratio_of_effects),
    "ratio of jumps": Listed("discontinuity", ratio_of_effects, sandwich=error_of_ratio_of_jumps),
}


def cases(refused=False, curves=False):
    """Every estimand with every option that its model takes, or else with those it refuses."""
    found = [
        (name, option)
        for name, listed in ESTIMANDS.items()
        for option in OPTIONS
        if bool(MODELS[listed.model].refused(option)) == refused
        if MODELS[listed.model].has_curve or not curves
    ]
    return pytest.mark.parametrize("name, option", found)


@cache
def fitted(model, option, default=False):
    return MODELS[model].fitted(sample(option), option, default)


@cache
def results_of(name, option, default=False):
    listed = ESTIMANDS[name]
    return listed.take(fitted(listed.model, option, default))


def is_curve(results):
    return not isinstance(results, npqr.Estimates)


def rows_averaged(data):
    return data[data.x.between(*REGION["x"])]


def predictions(results, rows, centred=False):
    """Rows by levels."""
    if centred:
        return centres(results, rows, EvaluationRequest(averaged=True))
    return np.reshape(results.predict(rows).to_numpy(), (len(rows), -1))


def centres(results, rows, derivative):
    fit, points = results._fit, results._fit.design.encode(rows)
    levels = range(len(fit.levels))
    return np.column_stack([fit.influence(k, points, derivative).estimate for k in levels])


@cache
def reported(name, option, default=False):
    """All the `Estimates` that some results give.

    A function can be built on any curve, so those without these methods must bear them too.
    """
    results = results_of(name, option, default)
    if not is_curve(results):
        return {"own": results}
    curve = results if isinstance(results, Averages) else Averages(results.model, results._fit)
    columns = [column for column in POINTS if column in results._fit.design.frame]
    if hasattr(results, "average"):
        average = results.average(REGION)
    else:
        average = curve._averaged(averages.average(results._fit, REGION), "Average")
    return {
        "contrasts": curve.contrast(MOVED[columns], BASE[columns]),
        "slopes": curve.get_margeff(REGION),
        "averages": average,
    }


def of_term(values, term):
    return values[values.index.get_level_values(-1) == term].to_numpy()


def assert_same(found, wanted, centred):
    """An average is taken over bins, which is exact for lines and close for the centres' curves."""
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-3 if centred else 2e-5)


def assert_nested(limits):
    """Each pair of columns lies inside the next."""
    for inner, outer in pairwise(np.asarray(own) * [-1, 1] for own in limits):
        assert (inner <= outer + 1e-9).all()


@cases(refused=True)
def test_an_option_that_is_not_supported_is_refused_by_name(name, option):
    model = MODELS[ESTIMANDS[name].model]
    with pytest.raises((TypeError, ValueError), match="|".join(model.refused(option))):
        model.fitted(sample(option), option)


@cases(curves=True)
def test_a_contrast_is_a_difference_of_predictions(name, option):
    for default in (True, False):
        values = predictions(results_of(name, option, default), POINTS)
        wanted = (values[1:] - values[0]).T.ravel()
        assert_same(reported(name, option, default)["contrasts"].params, wanted, centred=False)


@cases(curves=True)
def test_a_contrast_is_no_less_sure_than_its_two_points(name, option):
    frame = results_of(name, option, True).get_prediction(POINTS).summary_frame()
    errors = frame.mean_se.to_numpy().reshape(-1, len(POINTS))
    most = (errors[:, 1:] + errors[:, :1]).ravel()
    assert (reported(name, option, True)["contrasts"].bse <= 1.02 * most).all()


@cases(curves=True)
def test_a_curve_has_nested_intervals_inside_its_corridor(name, option):
    results = results_of(name, option, True)
    prediction = results.get_prediction(POINTS[["x", "v"]])
    limits = [prediction.conf_int(alpha) for alpha in ALPHAS]
    assert_nested([np.repeat(prediction.summary_frame()[["mean"]].to_numpy(), 2, axis=1), *limits])
    if hasattr(results, "corridor") and name not in ("additive", "adaptive"):
        band = results.corridor(grid=POINTS[["x"]], rng=0).summary_frame()
        assert_nested([limits[ALPHAS.index(0.05)], band[["lower", "upper"]]])
        np.testing.assert_allclose(band.estimate, prediction.summary_frame()["mean"])


@cases()
def test_estimates_have_nested_intervals_inside_their_corridor(name, option):
    for estimates in reported(name, option, True).values():
        assert_nested([np.column_stack([estimates.params] * 2), *map(estimates.conf_int, ALPHAS)])
        band = estimates.corridor(rng=0).summary_frame()
        assert_nested([estimates.conf_int(), band[["lower", "upper"]]])


@cases()
def test_a_statistic_gives_its_pvalue_or_is_left_out(name, option):
    for estimates in reported(name, option, True).values():
        frame = estimates.summary_frame()
        given = frame.dropna(subset="t")
        np.testing.assert_allclose(given.t, given.estimate / given["std err"])
        implied = 2 * stats.t.sf(given.t.abs(), given.get("df", np.inf))
        np.testing.assert_allclose(implied, given["p-value"], atol=0.0101)
        assert ("P>|" in estimates.summary().as_text()) or len(given) < len(frame)
        each = estimates.t_test(np.eye(len(frame))).summary_frame()
        columns = ["estimate", "p-value", "lower", "upper"]
        np.testing.assert_allclose(each[columns], frame[columns], atol=1e-6)


@cases(curves=True)
def test_an_average_is_the_weighted_mean_of_predictions(name, option):
    centred, rows = "averages" in ESTIMANDS[name].centred, rows_averaged(sample(option))
    values = predictions(results_of(name, option), rows, centred)
    wanted = np.average(values, axis=0, weights=rows.w)
    assert_same(reported(name, option)["averages"].params, wanted, centred)


@cases(curves=True)
def test_a_marginal_effect_is_the_weighted_mean_of_slopes(name, option):
    centred, rows = "slopes" in ESTIMANDS[name].centred, rows_averaged(sample(option))
    results = results_of(name, option)
    if centred:
        slopes = centres(results, rows, EvaluationRequest(0, 1, averaged=True))
    else:
        slopes = results.derivative(rows, term="x")
    wanted = np.average(slopes, axis=0, weights=rows.w)
    assert_same(of_term(reported(name, option)["slopes"].params, "x"), wanted, centred)


@cases(curves=True)
def test_a_slope_is_that_of_the_predictions(name, option):
    results, step = results_of(name, option), 1e-2
    above, below = (predictions(results, POINTS.assign(x=POINTS.x + s)) for s in (step, -step))
    slopes = np.reshape(results.derivative(POINTS, term="x").to_numpy(), above.shape)
    assert_same(slopes, (above - below) / (2 * step), centred=False)


@cases()
def test_intervals_pvalues_and_test_zero_agree(name, option):
    near = 0.01
    for estimates in reported(name, option, True).values():
        for k, pvalue in enumerate(estimates.pvalues[:2]):
            # A vanishing p-value is checked only on the side of it that can be asked for.
            alphas = [(1 - near) * pvalue, min((1 + near) * pvalue, 0.9999)]
            alphas = alphas if pvalue > 1e-6 else [2e-6]
            for alpha in alphas:
                lower, upper = estimates.conf_int(alpha).iloc[k]
                assert (lower > 0 or upper < 0) == (pvalue < alpha)
        level = estimates[next(iter(estimates))]
        term = level.params.index[0]
        test = level.test_zero(term=term)
        assert test.pvalue == pytest.approx(level.pvalues[term], abs=3e-4)


def standard_errors(name, option):
    """Those of the numbers in `summed_up`, level after level within each kind."""
    results, found = results_of(name, option), reported(name, option)
    if not is_curve(results):
        return results.bse.drop("Intercept", errors="ignore").to_numpy()
    errors = [results.get_prediction(POINTS).summary_frame().mean_se, found["contrasts"].bse]
    if hasattr(results, "get_margeff"):
        errors.append(of_term(found["slopes"].bse, "x"))
    if hasattr(results, "average"):
        errors.append(found["averages"].bse)
    return np.concatenate(errors)


def summed_up(name, results, data):
    """Predictions, contrasts, the average slope and any average, from as few fits as will do."""
    if not is_curve(results):
        return results._joint.centre
    values = predictions(results, POINTS)
    changes = values[1:] - values[0]
    if "intervals" in ESTIMANDS[name].centred:
        values = predictions(results, POINTS, centred=True)
    numbers = [values.T.ravel(), changes.T.ravel()]
    if hasattr(results, "get_margeff"):
        numbers.append(changes[0] / (2 * ROOT))
    if hasattr(results, "average"):
        rows = rows_averaged(data)
        middle = pd.DataFrame({"x": [np.average(rows.x, weights=rows.w)]})
        numbers.append(predictions(results, middle)[0])
    return np.concatenate(numbers)


@cache
def bootstrap(model, option):
    """The standard errors of all a model's estimands. Without clusters, g numbers the rows."""
    data, rng = sample(option), np.random.default_rng(list(OPTIONS).index(option) + 100)
    units = np.arange(len(data)).reshape(data.g.nunique(), -1)
    draws = {
        name: []
        for name, listed in ESTIMANDS.items()
        if listed.model == model and not listed.sandwich
    }
    for _ in range(RESAMPLES):
        rows = units[rng.integers(len(units), size=len(units))].ravel()
        drawn = data.iloc[rows].reset_index(drop=True).assign(g=data.g)
        results = MODELS[model].fitted(drawn, option)
        for name, found in draws.items():
            found.append(summed_up(name, ESTIMANDS[name].take(results), drawn))
    return {name: np.std(found, axis=0, ddof=1) for name, found in draws.items()}


def error_ratios(name, option):
    listed = ESTIMANDS[name]
    wanted = listed.sandwich(option) if listed.sandwich else bootstrap(listed.model, option)[name]
    return standard_errors(name, option) / wanted


def assert_within(ratios, factor):
    assert np.all(np.abs(np.log(ratios)) < np.log(factor)), np.round(ratios, 2)


@cases()
def test_errors_agree_with_statsmodels_or_a_bootstrap(name, option):
    """A bootstrap this short errs by 15% a number, so their mean is held closer than each."""
    ratios = error_ratios(name, option)
    if ESTIMANDS[name].sandwich:
        assert_within(ratios, 1.17)
    else:
        assert_within(ratios, 1.85)
        assert_within(gmean(ratios), 1.45)


@pytest.mark.parametrize("name", ESTIMANDS)
def test_errors_are_right_on_average_over_the_options(name):
    taken = [option for option in OPTIONS if not MODELS[ESTIMANDS[name].model].refused(option)]
    assert_within(gmean([gmean(error_ratios(name, option)) for option in taken]), 1.2)
