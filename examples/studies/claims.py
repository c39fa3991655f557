"""Claims that a default call makes, each with a truth that the world knows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal
from scipy.special import expit, ndtr, ndtri
from worlds import MONOTONE, RANKS, REAL, Array, World, population

import npqr

Outcome = dict[str, float]
CLAIMS: dict[str, Callable[[World], Outcome]] = {}


def claim(function: Callable[[World], Outcome]) -> Callable[[World], Outcome]:
    CLAIMS[function.__name__.replace("_", " ")] = function
    return function


def held(lower: Any, upper: Any, truth: Any, gross: float = 0.35) -> Outcome:
    """A miss is gross if it is by more than that share of the interval's length."""
    lower, upper = np.ravel(lower), np.ravel(upper)
    if np.isnan(lower).all():
        raise ValueError("There is no interval.")
    gap, length = np.maximum(lower - truth, truth - upper) - 1e-9, upper - lower
    return {
        "missed": (gap > 0).any(),
        "gross": (gap > gross * length).any(),
        "unbounded": np.isinf(length).any(),
        "width": np.nanmedian(length),
    }


def interval(results: Any, name: str, truth: float = 0.0) -> Outcome:
    limits = pd.DataFrame(results.conf_int())
    return held(*limits[limits.index.get_level_values(-1) == name].to_numpy().T, truth)


def band(results: Any, truth: Callable[[Array], Any] = lambda x: 0.0) -> Outcome:
    table = results.corridor(rng=0).summary_frame()
    return held(table.lower, table.upper, truth(table.get("x")), gross=0.2)


def accepted(test: Any) -> Outcome:
    return {"missed": test.pvalue < 0.05, "gross": test.pvalue <= 0.002}


def regress(
    world: World, family: str, formula: str, rows: Any, fit: dict | None = None, **options: Any
) -> Any:
    loss = "expectile" if (family, world.loss) == ("Linear", "mean") else world.loss
    name = {"quantile": "QuantReg", "expectile": "ExpectileReg", "mean": "MeanReg"}[loss]
    model = getattr(npqr, family + name).from_formula(formula, rows, **world.survey | options)
    return model.fit(**({} if loss == "mean" else {"q": world.level}), **fit or {})


def compare(world: World, design: Any, formula: str, rows: Any, **options: Any) -> Any:
    model = design.from_formula(formula, rows, **world.survey | options)
    return model.fit(loss=world.loss, **({} if world.loss == "mean" else {"q": world.level}))


def coin(world: World, chance: Any) -> Array:
    return (world.rng.random(world.rows) < chance).astype(int)


def unrelated(world: World) -> Array:
    return world.rng.choice(population(world.pick(*REAL)), world.rows)


def linear_rows(world: World) -> tuple[pd.DataFrame, float]:
    """Rows whose every level is a line in u, and the slope of the world's level."""
    world.ties, rows = "none", world.sample()
    u = (rows.x - world.xs[0]) / np.ptp(np.quantile(world.xs, [0.05, 0.95]))
    fan = 0.0 if world.spread == "constant" else world.pick(0.7, 2.0)
    y = world.signal * u + (0.5 + fan * u) * world.shock(rows["rank"])
    return rows.assign(u=u, y=y), world.signal + fan * world.typical


@claim
def corridor(world: World) -> Outcome:
    return band(regress(world, "Local", "y ~ x", world.sample()), world.truth)


@claim
def contrast(world: World) -> Outcome:
    ends = np.quantile(world.xs, [0.75, 0.15], method="nearest")
    found = regress(world, "Local", "y ~ x", world.sample()).contrast(*({"x": x} for x in ends))
    return held(*np.asarray(found.conf_int()).T, -np.diff(world.truth(ends)))


@claim
def corridor_over_levels(world: World) -> Outcome:
    world.loss, levels = "quantile", [0.2, 0.5, 0.8]
    model = npqr.LocalQuantReg.from_formula("y ~ x", world.sample(), **world.survey)
    table = model.fit(levels).corridor(rng=0).summary_frame()
    truths = []
    for world.level in levels:
        truths.append(world.truth(table.x[table.q == world.level]))
    return held(table.lower, table.upper, np.concatenate(truths), gross=0.2)


@claim
def average_slope(world: World) -> Outcome:
    rows, slope = linear_rows(world)
    return interval(regress(world, "Local", "y ~ u", rows).get_margeff(), "u", slope)


@claim
def control(world: World) -> Outcome:
    rows = world.sample().assign(z=unrelated(world))
    return interval(regress(world, "Local", "y ~ x", rows, controls="z"), "z")


@claim
def control_that_follows_the_curve(world: World) -> Outcome:
    rows, own = world.sample(), unrelated(world)
    curve = world.truth(rows.x.to_numpy())
    rows["z"] = world.pick(0.5, 1, 2) * curve / curve.std() + own / own.std()
    return interval(regress(world, "Local", "y ~ x", rows, controls="z"), "z")


@claim
def component(world: World) -> Outcome:
    rows = world.sample().assign(z=unrelated(world))
    return band(regress(world, "Additive", "y ~ x + z", rows).component("z"))


def _with_a_neighbour(world: World) -> pd.DataFrame:
    """v is uniform on (-1, 1), and may be correlated with x. It has a curve of its own."""
    world.ties, world.rows = "none", max(world.rows, 700)
    rows, rho = world.sample(), world.pick(0.0, 0.5, 0.8)
    score = ndtri(rows.x.rank(method="first") / (world.rows + 1))
    v = 2 * ndtr(rho * score + np.sqrt(1 - rho**2) * world.rng.normal(size=world.rows)) - 1
    return rows.assign(v=v, y=rows.y + np.sin(2 * v))


def _centred(world: World) -> Callable[[Array], Array]:
    mean = world.truth(np.quantile(world.xs, RANKS, method="nearest")).mean()
    return lambda x: world.truth(x) - mean


def _of_term(results: Any, term: str, truth: Callable[[pd.DataFrame], Any]) -> Outcome:
    table = results.component(term).corridor(rng=0).summary_frame()
    return held(table.lower, table.upper, truth(table), gross=0.2)


@claim
def curve_beside_another(world: World) -> Outcome:
    results = regress(world, "Additive", "y ~ x + v", _with_a_neighbour(world))
    return band(results.component("x"), _centred(world))


@claim
def curve_with_a_shape(world: World) -> Outcome:
    world.curve, world.spread = world.pick(*MONOTONE), "constant"
    rows = _with_a_neighbour(world)
    results = regress(world, "Additive", "y ~ s(x, shape='increasing') + v", rows)
    return band(results.component("x"), _centred(world))


@claim
def periodic_curve(world: World) -> Outcome:
    rows, height = _with_a_neighbour(world), world.pick(0.3, 1.5)

    def season(hour: Any) -> Any:
        return height * (np.sin(hour * np.pi / 12) + 0.5 * np.cos(hour * np.pi / 4))

    rows["hour"] = 24 * rows.v + 24
    rows["y"] += season(rows.hour) - np.sin(2 * rows.v)
    results = regress(world, "Additive", "y ~ x + s(hour, period=24)", rows)
    return _of_term(results, "hour", lambda table: season(table.hour))


@claim
def varying_coefficient(world: World) -> Outcome:
    rows, height = _with_a_neighbour(world), world.pick(0.0, 0.4, 1.5)
    rows["z"] = world.pick(0.0, 1.0) + rows.t + world.rng.normal(size=world.rows)
    rows["y"] += rows.z * (1 + height * np.cos(3 * rows.v))
    results = regress(world, "Additive", "y ~ x + v + s(v, by=z)", rows)
    return _of_term(results, "v:z", lambda table: 1 + height * np.cos(3 * table.v))


@claim
def surface(world: World) -> Outcome:
    rows, height = _with_a_neighbour(world), world.pick(0.0, 0.5, 2.0)
    rows["u"] = world.rng.uniform(-1, 1, world.rows)

    def twist(at: pd.DataFrame) -> pd.Series:
        return height * np.sin(2 * at.u * at.v + at.u)

    rows["y"] += twist(rows)
    results = regress(world, "Additive", "y ~ x + te(u, v)", rows)
    return _of_term(results, "u:v", lambda g: np.sin(2 * g.v) + twist(g))


@claim
def curve_by_category(world: World) -> Outcome:
    rows = _with_a_neighbour(world)
    rows["kind"] = world.rng.choice(["a", "b", "c"], world.rows)
    slopes = dict(zip("abc", world.pick(0.0, 1.0) * np.array([-1, 0, 2]), strict=True))
    rows["y"] += rows.kind.map(slopes) * rows.v**3
    results = regress(world, "Additive", "y ~ x + v:kind", rows)
    return _of_term(results, "v:kind", lambda g: np.sin(2 * g.v) + g.kind.map(slopes) * g.v**3)


@claim
def test_of_a_term(world: World) -> Outcome:
    rows = _with_a_neighbour(world).eval("y = y - sin(2 * v)")
    pvalue = regress(world, "Additive", "y ~ x + v", rows).terms.loc["v", "p-value"]
    return {"missed": pvalue < 0.05, "gross": pvalue <= 0.002}


@claim
def linear_slope(world: World) -> Outcome:
    rows, slope = linear_rows(world)
    return interval(regress(world, "Linear", "y ~ u", rows), "u", slope)


@claim
def dummy_in_a_wrong_line(world: World) -> Outcome:
    rows = world.sample().assign(d=coin(world, world.pick(0.15, 0.5)))
    return interval(regress(world, "Linear", "y ~ t + d", rows), "d")


@claim
def wald_test(world: World) -> Outcome:
    count = world.pick(3, 5, 10)
    rows = world.sample().assign(kind=world.rng.integers(count, size=world.rows))
    results = regress(world, "Linear", "y ~ t + C(kind)", rows)
    return accepted(results.wald_test(np.eye(count + 1)[1:count]))


def _idle_dummy(world: World, rows: pd.DataFrame) -> Outcome:
    place = world.pick("linear", "control", "additive")
    if place == "linear":
        return interval(regress(world, "Linear", "y ~ t + d", rows), "d")
    family = "Local" if place == "control" else "Additive"
    return interval(regress(world, family, "y ~ x", rows, controls="d"), "d")


@claim
def rare_category(world: World) -> Outcome:
    marked = np.arange(world.rows) < world.pick(2, 4, 8, 15, 30, 60)
    return _idle_dummy(world, world.sample().assign(d=marked.astype(int)))


def _few_treated(world: World) -> pd.DataFrame:
    world.clusters = world.clusters or 50
    rows = world.sample()
    treated = rows.cluster.unique()[: world.pick(1, 2, 4, 6, 12)]
    return rows.assign(d=rows.cluster.isin(treated).astype(int))


@claim
def few_treated_clusters(world: World) -> Outcome:
    return _idle_dummy(world, _few_treated(world))


@claim
def few_clusters_in_an_arm(world: World) -> Outcome:
    rows = _few_treated(world)
    return interval(compare(world, npqr.UnconditionalQTE, "y ~ 1", rows, treatment="d"), "effect")


@claim
def few_rows_in_an_arm(world: World) -> Outcome:
    rows = world.sample().assign(d=1 * (np.arange(world.rows) < world.pick(6, 12, 25)))
    return interval(compare(world, npqr.UnconditionalQTE, "y ~ 1", rows, treatment="d"), "effect")


@claim
def corridor_on_few_clusters(world: World) -> Outcome:
    if world.pick(False, True):
        rows = _few_treated(world)
        return band(compare(world, npqr.QuantileTreatmentEffect, "y ~ x", rows, treatment="d"))
    world.clusters = world.pick(3, 6, 12)
    return corridor(world)


@claim
def outermost_level(world: World) -> Outcome:
    """Between half a row and ten are expected beyond it."""
    world.loss, world.rows = "quantile", min(world.rows, 1500)
    tail = world.pick(0.5, 2, 5, 10) / world.rows
    world.level = world.pick(tail, 1 - tail)
    return world.pick(corridor, linear_slope, unconditional_effect)(world)


@claim
def shortfall(world: World) -> Outcome:
    world.loss, world.level, world.rows = "quantile", world.pick(0.02, 0.1), world.pick(300, 1500)

    def truth(x: Array) -> Array:
        below = world.unrecorded(np.asarray(x)[:, None], world.level * RANKS)
        return world.record(below).mean(axis=1)

    return band(regress(world, "Local", "y ~ x", world.sample()).shortfall(), truth)


@claim
def short_panel(world: World) -> Outcome:
    """Units have unequal lengths, and in half the worlds periods have effects too."""
    world.clusters = 0
    (rows, slope), length = linear_rows(world), world.pick(3, 4, 6, 10, 18)
    place = np.flatnonzero(world.rng.random(2 * world.rows) < world.pick(0.85, 1.0))[: world.rows]
    rows["unit"], rows["period"] = np.divmod(place, length)
    means = rows.groupby("unit").t.transform("mean")
    rows["y"] += 2 * means + world.rng.normal(size=2 * world.rows)[rows.unit]
    absorb = world.pick("unit", "unit + period")
    rows["y"] += np.sin(rows.period) * (absorb != "unit")
    results = regress(world, "Linear", "y ~ u", rows, absorb=absorb, groups="unit")
    return interval(results, "u", slope)


@claim
def overlapping_horizons(world: World) -> Outcome:
    world.clusters, world.weights, n = 0, False, max(world.rows // 3, 250)
    horizon, memory = world.pick(1, 3, 6, 12), world.pick(0.3, 0.7, 0.92)
    x = signal.lfilter([1.0], [1.0, -memory], world.rng.normal(size=2 * n))[n:]
    sums = signal.lfilter(np.ones(horizon), [np.sqrt(horizon)], world.rng.normal(size=2 * n))[n:]
    rows = {"x": x, "y": world.shock(ndtr(sums))}
    lags = world.pick(None, {"maxlags": horizon})
    fit = {"cov_type": "HAC", "cov_kwds": lags}
    return interval(regress(world, "Linear", "y ~ x", rows, fit), "x")


@claim
def test_of_fit(world: World) -> Outcome:
    results = regress(world, "Local", "y ~ u", linear_rows(world)[0])
    return accepted(results.test_fit("y ~ u", rng=0))


@claim
def test_from_residuals(world: World) -> Outcome:
    world.rows = min(world.rows, 1500)
    world.clusters = world.clusters and world.pick(4, 8, 15, world.clusters)
    results = regress(world, "Linear", "y ~ u", linear_rows(world)[0])
    return accepted(results.test_fit(rng=0))


@claim
def test_of_shape(world: World) -> Outcome:
    """The level's curve is flat, unless it is one that rises."""
    rows = world.sample()
    size = world.size(rows.x) if world.ties == "none" or world.loss == "quantile" else 1.0
    noise = size * (world.shock(rows["rank"]) - world.typical)
    rows["y"] = world.record(world.trend(rows.x) * (world.curve in MONOTONE) + noise)
    return accepted(regress(world, "Local", "y ~ x", rows).test_shape("increasing", rng=0))


def _confounded(world: World) -> pd.DataFrame:
    rows = world.sample()
    return rows.assign(d=coin(world, expit(world.pick(0.0, 1.2) * rows.t - world.pick(0.0, 0.8))))


def _no_effect(world: World) -> Any:
    """Without ties, the treatment may widen the noise about the level's curve."""
    rows = _confounded(world)
    wider = world.pick(0.0, 1.0) * (world.ties == "none")
    rows["y"] += wider * rows.d * world.size(rows.x) * (world.shock(rows["rank"]) - world.typical)
    return compare(world, npqr.QuantileTreatmentEffect, "y ~ x", rows, treatment="d")


@claim
def test_of_no_effect(world: World) -> Outcome:
    return accepted(_no_effect(world).test_zero(rng=0))


@claim
def test_of_a_constant_effect(world: World) -> Outcome:
    return accepted(_no_effect(world).test_constant(rng=0))


@claim
def corridor_of_an_effect(world: World) -> Outcome:
    return band(_no_effect(world))


@claim
def average_effect(world: World) -> Outcome:
    return interval(_no_effect(world).average(), "effect")


@claim
def test_of_dominance(world: World) -> Outcome:
    results = compare(world, npqr.UnconditionalQTE, "y ~ t", _confounded(world), treatment="d")
    return accepted(results.test_dominance(order=world.pick(1, 2), rng=0))


@claim
def unconditional_effect(world: World) -> Outcome:
    results = compare(world, npqr.UnconditionalQTE, "y ~ t", _confounded(world), treatment="d")
    return interval(results, "effect")


@claim
def unexplained_gap(world: World) -> Outcome:
    results = compare(
        world, npqr.Decomposition, "y ~ t", _confounded(world), group="d", reference=0
    )
    return interval(results, "structure")


def _take_up(world: World, rows: pd.DataFrame, offered: Any) -> pd.DataFrame:
    """Those with a high noise are keener, and some take it without an offer."""
    keenness = 0.5 * ndtri(rows["rank"]) + world.rng.normal(size=world.rows)
    return rows.assign(offer=1 * offered, d=1 * (keenness + 2.0 * offered > 1.2))


@claim
def compliers(world: World) -> Outcome:
    rows = _take_up(world, world.sample(), coin(world, 0.5))
    options = {"treatment": "d", "instrument": "offer"}
    return interval(compare(world, npqr.UnconditionalQTE, "y ~ 1", rows, **options), "effect")


def _around_a_cutoff(world: World) -> tuple[pd.DataFrame, float]:
    """The running variable is blurred, so that it has a density."""
    rows = world.sample()
    rows["x"] += 0.08 * np.ptp(np.quantile(world.xs, [0.1, 0.9])) * world.rng.normal(size=len(rows))
    rows["y"] = world.record(world.unrecorded(rows.x, rows["rank"]))
    return rows, float(np.quantile(world.xs, world.rng.uniform(0.3, 0.7)))


@claim
def sharp_cutoff(world: World) -> Outcome:
    rows, cutoff = _around_a_cutoff(world)
    results = compare(world, npqr.RegressionDiscontinuity, "y ~ x", rows, cutoff=cutoff)
    return interval(results, "effect")


@claim
def fuzzy_cutoff(world: World) -> Outcome:
    rows, cutoff = _around_a_cutoff(world)
    rows, options = _take_up(world, rows, rows.x >= cutoff), {"cutoff": cutoff, "fuzzy": "d"}
    results = compare(world, npqr.RegressionDiscontinuity, "y ~ x", rows, **options)
    return interval(results, "effect")


@claim
def test_of_the_density(world: World) -> Outcome:
    rows, cutoff = _around_a_cutoff(world)
    results = compare(world, npqr.RegressionDiscontinuity, "y ~ x", rows, cutoff=cutoff)
    return accepted(results.test_density())


def _periods(world: World, count: int) -> pd.DataFrame:
    """The same units in each period. Their ranks persist, and all outcomes drift upwards."""
    first, memory = world.sample().assign(unit=np.arange(world.rows)), world.pick(0.0, 0.6, 0.95)
    normal, frames = ndtri(first["rank"]), []
    for period in range(count):
        y = world.record(world.unrecorded(first.x, ndtr(normal))) + 0.5 * period
        frames.append(first.assign(y=y, period=period))
        normal = memory * normal + np.sqrt(1 - memory**2) * world.normals(first.cluster)
    return pd.concat(frames, ignore_index=True)


@claim
def changes_in_changes(world: World) -> Outcome:
    rows = _periods(world, 2)
    rows["d"] = coin(world, world.pick(0.2, 0.5))[rows.unit]
    options = {"group": "d", "period": "period", "groups": world.survey["groups"] or "unit"}
    return interval(compare(world, npqr.ChangesInChanges, "y ~ 1", rows, **options), "effect")


def _staggered(world: World, formula: str = "y ~ 1", effect: float = 0.0, **own: Any) -> Any:
    """A panel, or cross-sections, with persistent shocks. Some cohorts may have one or two units.

    Adopters lie higher, and with a covariate each unit's trend follows it.
    """
    rng, periods = world.rng, world.pick(4, 6, 8)
    shape = world.pick("balanced", "balanced", "unbalanced", "cross-sections")
    units = max(world.rows // 3, 150)
    world.rows, starts = units * periods, np.arange(3, periods + 1)
    cohort = rng.choice(
        np.r_[0, starts], units, p=np.r_[0.4, np.full(len(starts), 0.6 / len(starts))]
    )
    if world.pick(False, False, True) and shape != "cross-sections":
        small = np.flatnonzero(cohort == 3)
        cohort[small[world.pick(1, 2, 5) :]] = 0
    cluster = rng.integers(world.clusters or 1, size=units)
    x, rho = rng.normal(size=units) + 0.4 * (cohort > 0), world.pick(0.0, 0.5, 0.9)
    shocks = np.array([world.normals(cluster) for _ in range(periods)])
    for t in range(1, periods):
        shocks[t] = rho * shocks[t - 1] + np.sqrt(1 - rho**2) * shocks[t]
    period, unit = (np.indices(shocks.shape) + np.array([1, 0])[:, None, None]).reshape(2, -1)
    y = world.shock(ndtr(shocks.ravel())) + 0.7 * x[unit] + 0.1 * period
    if "x" in formula:
        y += 0.15 * period * x[unit]
    if world.ties != "none" and own.get("assume") != "trends":
        world.ties, y = "whole numbers", np.round(2 * y)
    else:
        world.ties = "none"
    y += effect * ((cohort[unit] > 0) & (period >= cohort[unit]))
    columns = {"unit": unit, "period": period, "cohort": cohort[unit], "cluster": cluster[unit]}
    rows = pd.DataFrame(
        columns | {"y": y, "x": x[unit], "weight": rng.gamma(4.0, size=units)[unit]}
    )
    options = {"unit": "unit", "period": "period", "cohort": "cohort"} | world.survey | own
    if shape == "unbalanced":
        rows = rows[rng.random(len(rows)) < 0.8]
    if shape == "cross-sections":
        options |= {"unit": None, "groups": options["groups"] or "unit"}
    comparison = world.pick("not_yet", "never")
    return npqr.EventStudy.from_formula(formula, rows, comparison=comparison, **options)


def _at_level(world: World) -> dict[str, Any]:
    return {"loss": world.loss} | ({} if world.loss == "mean" else {"q": world.level})


@claim
def event_study(world: World) -> Outcome:
    return interval(_staggered(world, effect=1.0).fit(**_at_level(world)), "effect", 1.0)


@claim
def event_study_with_a_covariate(world: World) -> Outcome:
    world.rows = min(world.rows, 1500)
    return interval(_staggered(world, "y ~ x", 1.0).fit(**_at_level(world)), "effect", 1.0)


@claim
def effects_by_time(world: World) -> Outcome:
    return band(_staggered(world).fit(q=[0.25, 0.5, 0.75]).by_time)


@claim
def parallel_trends(world: World) -> Outcome:
    model = _staggered(world, world.pick("y ~ 1", "y ~ x"), 1.0, assume="trends")
    return interval(model.fit(), "effect", 1.0)


@claim
def test_of_pretrends(world: World) -> Outcome:
    model = _staggered(world, effect=1.0, assume=world.pick("ranks", "ranks", "trends"))
    return accepted(model.fit(loss="mean").test_pretrends(reps=1999))


@claim
def inequality(world: World) -> Outcome:
    """The treatment depends on the covariate, and changes nothing."""
    rows = world.sample()
    rows = rows.assign(d=coin(world, expit(rows.t)), y=np.logaddexp(0, rows.y))
    model = npqr.UnconditionalQTE.from_formula("y ~ t", rows, treatment="d", **world.survey)
    return interval(model.fit(statistic=world.pick("variance", "gini")), "effect")


def _long_tail(world: World, statistic: str) -> Outcome:
    """The treated have a real long-tailed outcome, and the controls all but share one value."""
    values = population(world.pick("living area", "spending", "income"))
    rows = world.sample()
    drawn = values[(rows["rank"].to_numpy() * len(values)).astype(int).clip(0, len(values) - 1)]
    rows["d"] = coin(world, 0.5)
    rows["y"] = np.where(rows.d, drawn, values.mean() * (1 + 1e-6 * rows["rank"]))
    places = (2 * np.arange(len(values)) + 1) / len(values) - 1
    truths = {"mean": 0.0, "variance": values.var(), "gini": places @ values / values.sum()}
    model = npqr.UnconditionalQTE.from_formula("y ~ 1", rows, treatment="d", **world.survey)
    results = model.fit(loss="mean") if statistic == "mean" else model.fit(statistic=statistic)
    return interval(results, "effect", truths[statistic])


@claim
def mean_of_a_long_tail(world: World) -> Outcome:
    return _long_tail(world, "mean")


@claim
def gini_of_a_long_tail(world: World) -> Outcome:
    return _long_tail(world, "gini")


@claim
def variance_of_a_long_tail(world: World) -> Outcome:
    return _long_tail(world, "variance")


def _shifted(world: World) -> tuple[pd.DataFrame, float]:
    """Rows in which a random dummy shifts the response, and the size of that shift."""
    world.ties, rows = "none", world.sample()
    d = coin(world, 0.3)
    return rows.assign(d=d, y=world.shock(rows["rank"]) + world.signal * d), world.signal


@claim
def influence_regression(world: World) -> Outcome:
    """The truth is the statistic's derivative in the share that has the dummy."""
    (rows, shift), noise = _shifted(world), world.shock(RANKS)
    if world.pick(False, False, True):
        fit, truth = {"statistic": "variance"}, 0.4 * shift**2
    else:
        grid = np.linspace(-12, 15, 27001)
        below = [np.interp(grid - s, noise, RANKS, 0, 1) for s in (0, shift)]

        def statistic(share: float) -> float:
            mixed = (1 - share) * below[0] + share * below[1]
            return float(world.functional(lambda ranks: np.interp(ranks, mixed, grid)))

        fit, truth = _at_level(world), (statistic(0.31) - statistic(0.29)) / 0.02
    model = npqr.RIFReg.from_formula("y ~ d + t", rows, **world.survey)
    return interval(model.fit(**fit), "d", truth)


@claim
def detailed_part(world: World) -> Outcome:
    """The groups differ in a covariate that has no effect."""
    rows, _ = _shifted(world)
    rows["g"] = coin(world, expit(rows.t))
    gap = compare(world, npqr.Decomposition, "y ~ d + t", rows, group="g", reference=0)
    return interval(gap.detailed, world.pick("composition[t]", "structure[d]"))


def _quantile_rows(world: World) -> tuple[pd.DataFrame, float]:
    world.loss = "quantile"
    return linear_rows(world)


def _instrumented(world: World, strength: float | None) -> tuple[Any, float]:
    """`strength` is the first stage's expected F. The treatment goes with the rank."""
    (rows, _), rng = _quantile_rows(world), world.rng
    count, is_binary = world.pick(1, 1, 3), world.pick(False, True)
    z = rng.normal(size=(world.rows, count)) if world.pick(True, False) else None
    z = 2.0 * rng.integers(2, size=(world.rows, count)) - 1 if z is None else z
    pull = 0.6 / np.sqrt(count) if strength is None else np.sqrt((strength - 1) / world.rows)
    index = pull * z.sum(axis=1) + 0.7 * ndtri(rows["rank"]) + 0.7 * rng.normal(size=world.rows)
    d, fan = 1.0 * (index > 0) if is_binary else 4 * ndtr(index / 2), world.pick(0.0, 0.3)
    rows = rows.assign(d=d, y=rows.y + d * (1 + fan * world.shock(rows["rank"])))
    model = npqr.IVQuantReg.from_formula(
        "y ~ d + u", rows, treatment="d", instrument=z, **world.survey
    )
    return model.fit(q=world.level), 1 + fan * world.typical


@claim
def instrumented_slope(world: World) -> Outcome:
    results, truth = _instrumented(world, None)
    return interval(results, "d", truth)


@claim
def weak_instrument(world: World) -> Outcome:
    results, truth = _instrumented(world, 2.0)
    return interval(results, "d", truth)


@claim
def censored_duration(world: World) -> Outcome:
    """Up to half of the rows are censored, at times that follow the covariate."""
    world.level = min(world.level, 0.7)
    rows, truth = _quantile_rows(world)
    end = rows.u * world.pick(0.0, world.signal) + 2 * rows.y.std() * world.rng.normal(
        size=world.rows
    )
    end += np.quantile(rows.y - end, world.pick(0.5, 0.7, 0.9))
    rows = rows.assign(seen=rows.y <= end, y=np.minimum(rows.y, end))
    model = npqr.CensoredQuantReg.from_formula("y ~ u", rows, event="seen", **world.survey)
    return interval(model.fit(q=world.level), "u", truth)


@claim
def known_limit(world: World) -> Outcome:
    """Up to half of the rows lie at a limit, on the side away from the level."""
    (rows, truth), share = _quantile_rows(world), world.pick(0.1, 0.3, 0.5)
    side = "lower" if world.level >= 0.5 else "upper"
    limit = {side: rows.y.quantile(share if side == "lower" else 1 - share)}
    rows = rows.assign(y=rows.y.clip(**limit))
    model = npqr.CensoredQuantReg.from_formula("y ~ u", rows, **limit, **world.survey)
    return interval(model.fit(q=world.level), "u", truth)
