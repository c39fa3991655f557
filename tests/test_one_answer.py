"""The outputs of one default fit agree with each other."""

import inspect
import json
import zipfile
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from every_model import MODELS, build, on, sample
from statsmodels.iolib.summary2 import summary_col

import npqr

Curve, Line = npqr.LocalQuantReg.from_formula, npqr.LinearQuantReg.from_formula


def people(n=900):
    """The slope in x is 1 - z, and z has a mean of 2, so the curve at the mean falls."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.uniform(0, 2, n), "z": rng.uniform(1, 3, n)})
    data = data.assign(g=rng.choice(list("abc"), n), t=np.arange(n) % 2, firm=np.arange(n) % 7)
    return data.assign(y=data.x * (1 - data.z) + data.z + rng.normal(0, 0.3, n))


@on(MODELS)
def test_passing_the_defaults_changes_nothing(kind):
    model = build(kind, "y ~ x", sample())
    seed = {"rng": 0, "reps": 100} if kind == "AdaptiveQuantReg" else {}
    defaults = {name: p.default for name, p in inspect.signature(model.fit).parameters.items()}
    plain = json.loads(json.dumps(defaults))  # no longer the signature's own objects
    assert model.fit(**plain | seed).predict().equals(model.fit(**seed).predict())


@pytest.mark.parametrize("controls", ["z + x:z", "z + I(x * z)", "z + x:z:C(g) + x:I(z ** 2)"])
def test_the_default_curve_is_the_fit_averaged_over_the_controls(controls):
    data = people()
    results = Curve("y ~ x", data, controls=controls).fit()
    band = results.corridor(grid=4, rng=0).summary_frame()
    averaged = [results.predict(data.assign(x=x)).mean() for x in band.x]
    np.testing.assert_allclose(band.estimate, averaged)
    np.testing.assert_allclose(results.predict({"x": band.x}), averaged)
    assert ((band.lower < 2 - band.x) & (2 - band.x < band.upper)).all()
    assert results.corridor(derivative="x", rng=0).contains(-1)
    assert results.test_shape("increasing", rng=0).pvalue < 0.01
    assert results.test_shape("decreasing", rng=0).pvalue > 0.1


def test_a_component_holds_an_interacted_control_at_its_mean():
    data = people().assign(v=np.random.default_rng(6).normal(size=900))
    results = npqr.AdditiveMeanReg.from_formula("y ~ x + v", data, controls="z + x:z").fit()
    component, x = results.component("x"), [0.3, 1.7]
    averaged = [results.predict(data.assign(x=value)).mean() for value in x]
    change = averaged[1] - averaged[0]
    assert np.diff(component.predict({"x": x})) == pytest.approx(change)
    assert component.predict(data).mean() == pytest.approx(0, abs=1e-6)
    for fit in (component, results):
        assert fit.contrast({"x": x[1]}, {"x": x[0]}).params.iloc[0] == pytest.approx(change)
    assert component.corridor(rng=0).contains(lambda grid: 1 - grid["x"])
    assert component.get_margeff().params["x"] == pytest.approx(-1, abs=0.05)
    assert component.corridor(0.01, derivative="x", rng=0).contains(-1)


@pytest.mark.parametrize("product", ["x:z", "I(x * z)"])
def test_a_file_of_format_3_still_predicts_at_the_mean_of_the_product(product, tmp_path):
    data, x = people(), np.array([0.3, 1.7])
    results = npqr.AdditiveMeanReg.from_formula("y ~ x", data, controls=f"z + {product}").fit()
    results.save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        for name in set(new.namelist()) - {"npqr.json"}:
            old.writestr(name, new.read(name))
        old.writestr("npqr.json", json.dumps(json.loads(new.read("npqr.json")) | {"version": 3}))
    loaded = npqr.load(tmp_path / "old")
    means = results.params["z"] * data.z.mean() + results.params[product] * (data.x * data.z).mean()
    expected = results.predict({"x": x, "z": 0}) + means
    np.testing.assert_allclose(loaded.predict({"x": x}), expected)
    np.testing.assert_allclose(loaded.component("x").predict({"x": x}), expected - loaded.constant)


def test_a_jump_without_its_data_keeps_the_conventional_estimate(tmp_path):
    jump = npqr.RegressionDiscontinuity.from_formula("y ~ x", people(), cutoff=1).fit(loss="mean")
    jump.save(tmp_path / "fit", remove_data=True)
    assert npqr.load(tmp_path / "fit").conventional.equals(jump.conventional)


def test_a_control_that_steps_with_the_variable_shows_in_the_curve():
    data = people().eval("y = z + 3 * (x > 1) + 0.3 * (y - x * (1 - z) - z)")
    results = Curve("y ~ x", data, controls="z + I(x > 1)").fit()
    np.testing.assert_allclose(results.predict({"x": [0.5, 1.5]}), [2, 5], atol=0.15)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_loaded_fit_holds_an_interacted_control_at_its_mean(remove_data, tmp_path):
    results, new = Curve("y ~ x", people(), controls="z + x:z").fit(), {"x": [0.3, 1.7]}
    results.save(tmp_path / "fit", remove_data=remove_data)
    np.testing.assert_allclose(
        npqr.load(tmp_path / "fit").predict(new), results.predict(new), atol=1e-3
    )


def test_a_dask_fit_holds_an_interacted_control_at_its_mean():
    import dask.dataframe as dd

    results = Curve("y ~ x", dd.from_pandas(people(9000), 2), controls="z + x:z").fit()
    np.testing.assert_allclose(results.predict({"x": [0.3, 1.7]}), [1.7, 0.3], atol=0.06)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 0 + C(g) + x"])
def test_equal_lines_are_those_of_equal_slopes(formula):
    line = Line(formula, people()).fit(q=[0.25, 0.75])
    assert line.test_equal().pvalue == line.test_equal(term="x").pvalue
    assert line.test_equal(term=line.params.index[0][1]).pvalue < 0.001


def test_limits_across_steps_are_nested_and_a_difference_has_one_law():
    rng = np.random.default_rng(0)
    lasting = rng.normal(size=80).repeat(2)
    data = pd.DataFrame({"i": np.arange(160) // 2, "later": np.arange(160) % 2})
    data = data.assign(t=data.i % 3 == 0, y=np.round(lasting + rng.normal(0, 0.2, 160), 1))
    model = npqr.ChangesInChanges.from_formula("y ~ 1", data, group="t", period="later", groups="i")
    results = model.fit(q=[0.2, 0.5, 0.8])
    limits = [results.conf_int(alpha).to_numpy() * [-1, 1] for alpha in np.linspace(0.9, 0.01, 40)]
    assert all((inner <= outer + 1e-9).all() for inner, outer in pairwise(limits))
    test, spread = results.t_test("effect[q=0.8] = effect[q=0.2]"), results.spread(0.2, 0.8)
    np.testing.assert_allclose(test.conf_int(), spread.conf_int(), atol=1e-7)


def test_a_verdict_shows_the_evidence_of_the_direction_that_was_rejected():
    data = people().eval("y = y + t")
    effect = npqr.QuantileTreatmentEffect.from_formula("y ~ x", data, treatment="t").fit()
    test = effect.test_dominance(rng=0)
    assert test.verdict == "treated" and test.pvalue > 0.5
    assert len(test.findings) and (test.findings.lower > 0).all()


def test_a_jump_is_tabled_as_it_is_tested():
    data = people().eval("y = y + 0.2 * (x > 1) + x ** 3")
    jump = npqr.RegressionDiscontinuity.from_formula("y ~ x", data, cutoff=1).fit(loss="mean")
    assert jump.conf_int().mean(axis=1).item() == pytest.approx(jump.params.item(), abs=0.005)
    assert abs(jump.conventional - jump.params).item() > 0.005


def test_a_summary_gives_the_window_of_the_interval_too():
    results = Curve("y ~ x", people(), controls="z").fit()
    text = " ".join(results.summary().as_text().split())
    assert (
        "Report the estimate" in text and "errors rest on exact local fits, at a bandwidth" in text
    )
    _, *rows = ([cell.data for cell in row] for row in results.summary().tables[-1])
    assert [row[0] for row in rows] == ["estimate", "interval"]


def test_summary_col_marks_absorbed_effects():
    fits = [Line("y ~ x", people(), absorb=absorb).fit() for absorb in ("firm", "g", None)]
    fits.append(Curve("y ~ x", people(), controls="z", absorb="C(firm) + g").fit())
    table = summary_col(fits, fixed_effects=["firm"], fe_absent="No").tables[0]
    assert list(table.loc["firm FE"]) == ["Yes", "No", "No", "Yes"]
