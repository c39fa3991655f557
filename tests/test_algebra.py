"""The algebra of errors keeps all that a term carries, and agrees with closed forms."""

import ast
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npqr
from npqr.causal.distribution import Distribution
from npqr.core import losses
from npqr.estimands.functions import CurveFunction, Function, Part
from npqr.inference.delta import chain_rule, delta_method, gradient, linear_weights
from npqr.inference.dependence import Dependence
from npqr.inference.errors import SamplingDistribution
from npqr.inference.influence import Influence
from npqr.inference.terms import InfluenceTerm, RowMean, Steps, explicit

N, COUNT = 200, 6
# A quantile function that moves in whole numbers.
STAIRS = SimpleNamespace(moved=lambda centre, shift: np.round(centre + shift) - np.round(centre))


def laden(steps=True):
    """Estimates whose one term has a bias, unseen errors and perhaps steps."""
    rng = np.random.default_rng(0)
    centre, slope = rng.uniform(0, 9, COUNT), rng.uniform(0.5, 2, COUNT)
    term = InfluenceTerm(
        explicit(rng.standard_normal((N, COUNT)) / np.sqrt(N)),
        np.diag(slope),
        steps=Steps.of(STAIRS, centre, slope) if steps else None,
        bias=rng.standard_normal(COUNT),
        unseen=rng.standard_normal((COUNT, 2)) / 4,
    )
    return Influence.of(np.round(centre), term)


def errors_of(influence, n=N):
    return SamplingDistribution(influence, Dependence(n))


def carried(influence, part):
    """The sum of one part of the terms, estimate by estimate."""
    found = {}
    for where, terms in influence.blocks:
        found |= zip(where, sum(getattr(term, part) for term in terms), strict=True)
    return np.array([found[k] for k in range(len(found))])


def assert_is_product(found, matrix, original):
    assert_allclose(found.estimate, matrix @ original.estimate)
    for part in ("loading", "bias", "unseen"):
        assert_allclose(carried(found, part), matrix @ carried(original, part), atol=1e-14)


FACTORS = np.array([2, -3, 0.5, 1, -1, 7])
SCALINGS = {
    "a number": (lambda influence: 2.5 * influence, np.full(COUNT, 2.5)),
    "an array": (lambda influence: FACTORS * influence, FACTORS),
    "negation": (lambda influence: -influence, -np.ones(COUNT)),
    "a diagonal matrix": (lambda influence: np.diag(FACTORS) @ influence, FACTORS),
}


@pytest.mark.parametrize("operation, factors", SCALINGS.values(), ids=SCALINGS)
def test_scaling_keeps_steps_bias_and_unseen_errors(operation, factors):
    original = laden()
    scaled = operation(original)
    assert_is_product(scaled, np.diag(factors), original)
    before, after = errors_of(original), errors_of(scaled)
    lower, upper = before.limit(-1.96), before.limit(1.96)
    assert_allclose(upper, np.round(upper))
    assert_allclose(after.limit(1.96), factors * np.where(factors > 0, upper, lower))
    assert_allclose(after.limit(-1.96), factors * np.where(factors > 0, lower, upper))


def test_a_matrix_with_few_entries_a_row_keeps_steps_bias_and_unseen_errors():
    original, matrix = laden(), np.diff(np.eye(COUNT), axis=0) * 3
    product = matrix @ original
    assert_is_product(product, matrix, original)
    assert all(term.steps for term in product.terms)
    thirds = errors_of(product).limit(1.96) / 3
    assert_allclose(thirds, np.round(thirds))


def test_a_dense_matrix_on_steps_is_refused_until_linearised():
    original, matrix = laden(), np.random.default_rng(1).uniform(1, 2, (2, COUNT))
    with pytest.raises(ValueError, match=r"linearised\(\)"):
        matrix @ original
    product = matrix @ original.linearised()
    assert_is_product(product, matrix, original)
    assert not any(term.steps for term in product.terms)


def test_an_influence_less_itself_has_no_error():
    original = laden(steps=False)
    assert_is_product(original - original, np.zeros((COUNT, COUNT)), original)


def mean_of(y):
    return Influence.of_rows(y.mean(keepdims=True), (y - y.mean())[:, None] / len(y))


def test_the_delta_method_gives_the_textbook_error_of_a_ratio_of_means():
    rng = np.random.default_rng(0)
    a = rng.normal(3, 1, N)
    b = a + rng.normal(2, 1, N)
    found = delta_method(lambda a, b: b / a, [mean_of(a), mean_of(b)])
    ratio = b.mean() / a.mean()
    assert_allclose(found.estimate, ratio)
    assert_allclose(errors_of(found).se, np.std(b - ratio * a) / a.mean() / np.sqrt(N), rtol=1e-6)


def test_the_delta_method_keeps_steps_bias_and_unseen_errors():
    original = laden()
    found = delta_method(np.exp, [original])
    slopes = np.diag(np.exp(original.estimate))
    assert all(term.steps for term in found.terms)
    for part in ("loading", "bias", "unseen"):
        assert_allclose(carried(found, part), slopes @ carried(original, part), rtol=1e-6)


def test_a_formula_that_is_not_finite_is_not_identified():
    found = delta_method(np.log, [mean_of(np.linspace(-3, 1, N))])
    assert not errors_of(found).identified.any()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_chain_rule_gives_the_derivatives_of_a_quotient(unit):
    """sin(x) / exp(x), in any unit of the two curves."""
    x = np.linspace(0.3, 1.3, 7)
    curves = unit * np.array([np.exp(x), np.sin(x), np.exp(x), np.cos(x), np.exp(x), -np.sin(x)])
    wanted = np.array([np.sin(x), np.cos(x) - np.sin(x), -2 * np.cos(x)]) / np.exp(x)
    for order in range(3):
        derivative = chain_rule(lambda below, above: above / below, 2, order)
        assert_allclose(derivative(*curves[: 2 * order + 2]), wanted[order], atol=1e-6)


@pytest.mark.parametrize("origin", [0, 2000, 1e5, 1e7])
def test_the_gradient_of_a_formula_of_differences_does_not_depend_on_the_origin(origin):
    """Bowley's skewness, of a response that may lie far from zero."""
    quartiles = origin + np.array([[1.0], [2.0], [5.0]])
    found = gradient(lambda a, b, c: (a + c - 2 * b) / (c - a), list(quartiles))
    assert_allclose(np.ravel(found), [3 / 8, -1 / 2, 1 / 8], rtol=1e-4)


@pytest.mark.parametrize("origin", [0, 2000, 1e5])
def test_the_chain_rule_on_a_formula_of_differences_does_not_depend_on_the_origin(origin):
    """log(high - low), where the gap is 1 + x**2; its logarithm may be out of a step's reach."""
    x = np.linspace(0.2, 2, 10)
    curves = [origin + x, origin + x + 1 + x**2, 1 + 0 * x, 1 + 2 * x, 0 * x, 2 + 0 * x]
    with np.errstate(invalid="ignore"):
        found = chain_rule(lambda low, high: np.log(high - low), 2, 2)(*curves)
    assert_allclose(found, 2 * (1 - x**2) / (1 + x**2) ** 2, atol=2e-3)


def test_the_gradient_is_not_lost_at_a_value_that_is_zero_but_for_rounding():
    values = np.array([0, 1e-17, -1e-13, 1e-9, 1e-3, 1])
    assert_allclose(gradient(np.exp, [values])[0], np.exp(values), rtol=1e-6)


def test_only_a_weighted_sum_is_taken_for_linear():
    assert_allclose(linear_weights(lambda a, b: (3 * b - a) / 2, 2), [-0.5, 1.5])
    for formula in (np.maximum, np.hypot, np.divide, lambda a, b: a + b + 1):
        assert linear_weights(formula, 2) is None


class Empirical(Distribution):
    def __init__(self, y):
        self.y = y

    @property
    def means(self):
        return [RowMean(np.arange(len(self.y)), np.full(len(self.y), 1 / len(self.y)))]

    @property
    def cdf(self):
        values, counts = np.unique(self.y, return_counts=True)
        return values, counts.cumsum() / len(self.y)

    def expectations(self, g):
        values = g(self.y[:, None])
        means = values.mean(axis=0)
        return means, (values - means) / len(self.y)


LEVELS = np.array([0.1, 0.25, 0.5, 0.9])


@pytest.mark.parametrize("decimals", [0, 12], ids=["tied", "continuous"])
def test_an_empirical_law_has_numpys_quantiles(decimals):
    y = np.random.default_rng(0).normal(0, 3, N).round(decimals)
    found = Empirical(y).quantiles(LEVELS).estimate
    assert_allclose(found, np.quantile(y, LEVELS, method="inverted_cdf"), rtol=0, atol=0)


def test_an_empirical_law_has_the_textbook_errors():
    n = 5000
    y = stats.norm.ppf((np.arange(n) + 0.5) / n)  # as normal as a sample can be
    law = Empirical(y)
    errors = errors_of(law.quantiles(LEVELS), n)
    of_cdf = np.sqrt(LEVELS * (1 - LEVELS) / n)
    assert_allclose(errors.se, of_cdf / stats.norm.pdf(stats.norm.ppf(LEVELS)), rtol=0.02)
    assert_allclose(errors.limit(1.96), stats.norm.ppf(LEVELS) + 1.96 * errors.se, atol=2e-3)
    # With ties they are Woodruff's limits: those of the distribution function, inverted.
    tied = errors_of(Empirical(y.round(1)).quantiles(LEVELS), n)
    assert_allclose(tied.limit(1.96), stats.norm.ppf(LEVELS + 1.96 * of_cdf).round(1), atol=1e-6)
    low, high = np.minimum.outer(LEVELS, LEVELS), np.maximum.outer(LEVELS, LEVELS)
    assert_allclose(errors.correlation(), np.sqrt(low * (1 - high) / (high * (1 - low))), rtol=1e-6)
    mean = errors_of(law.expectiles(np.array([0.5])), n)
    assert_allclose(mean.se, y.std() / np.sqrt(n), rtol=1e-6)


def test_an_empirical_law_has_scipys_expectiles_and_their_sandwich():
    y = np.random.default_rng(0).exponential(size=N)
    found = Empirical(y).expectiles(LEVELS)
    assert_allclose(found.estimate, [stats.expectile(y, q) for q in LEVELS], rtol=1e-7)
    residuals = y[:, None] - found.estimate
    tilts = np.abs(LEVELS - (residuals < 0))
    sandwich = np.linalg.norm(tilts * residuals, axis=0) / tilts.sum(axis=0)
    assert_allclose(errors_of(found).se, sandwich, rtol=1e-6)


class Quotient(Function):
    quantity = "quotient"

    def formula(self, *values):
        return values[1] / values[0]


class CurveQuotient(Quotient, CurveFunction):
    pass


def quartile_fit(formula="y ~ x", rows=N):
    data = pd.DataFrame(np.random.default_rng(0).random((rows, 4)), columns=list("yxvz"))
    model = npqr.LocalQuantReg.from_formula(formula, data, controls="z")
    return model.fit([0.25, 0.75], bandwidth=1.0)._fit


@pytest.mark.parametrize("level", [0.75, 2, -1])
def test_a_part_is_refused_unless_its_level_is_a_place(level):
    fit = quartile_fit()
    with pytest.raises(ValueError, match=r"levels \[0.25, 0.75\], from 0 to 1"):
        CurveQuotient([[Part(fit, 0), Part(fit, level)]])


@pytest.mark.parametrize(
    "kind, other",
    [
        (Quotient, {"rows": 150}),
        (CurveQuotient, {"rows": 150}),
        (CurveQuotient, {"formula": "y~v"}),
    ],
)
def test_parts_of_other_rows_or_variables_are_refused(kind, other):
    with pytest.raises(ValueError, match="same rows and terms"):
        kind([[Part(quartile_fit(), 0), Part(quartile_fit(**other), 0)]])


def test_a_function_names_every_level_that_enters():
    fit = quartile_fit()
    parts = [[Part(fit, 0), Part(fit, 1)], [Part(fit, 1), Part(fit, 1)]]
    assert Quotient(parts).level_names == ["0.25 quantile and 0.75 quantile", "0.75 quantile"]


def asks_the_kind_of_loss(node):
    """Whether it is isinstance against a subclass of Loss, or a comparison of a solver."""
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return any(isinstance(side, ast.Attribute) and side.attr == "solver" for side in sides)
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
        names = [getattr(n, "id", getattr(n, "attr", "")) for n in ast.walk(node.args[1])]
        kinds = [getattr(losses, name, None) for name in names if name != "Loss"]
        return any(isinstance(kind, type) and issubclass(kind, losses.Loss) for kind in kinds)
    return False


@pytest.mark.parametrize(
    "code, asks",
    [
        ("isinstance(loss, Quantile)", True),
        ("isinstance(loss, (int, losses.Mean))", True),
        ("loss.solver == 0", True),
        ("isinstance(loss, Loss)", False),
        ("isinstance(fit, LinearExpectile)", False),
    ],
)
def test_the_search_for_kinds_of_loss_finds_them(code, asks):
    assert asks_the_kind_of_loss(ast.parse(code, mode="eval").body) == asks


def test_at_most_three_files_ask_what_kind_a_loss_is():
    asking = [
        path
        for path in Path(npqr.__file__).parent.rglob("*.py")
        if any(map(asks_the_kind_of_loss, ast.walk(ast.parse(path.read_text("utf-8")))))
    ]
    assert len(asking) <= 3, asking
