"""Covariates and responses that take few values."""

import numpy as np
import pandas as pd
import pytest

import npqr


def people(n=600):
    rng = np.random.default_rng(0)
    x, z, e = rng.random((3, n))
    data = pd.DataFrame({"x": x, "z": z, "e": e, "dummy": 1.0 * (rng.random(n) < 0.4)})
    return data.eval("y = x + 2 * dummy + e")


def test_the_average_slope_in_a_dummy_is_its_difference():
    data = people()
    found = npqr.LocalMeanReg.from_formula("y ~ dummy", data).fit().get_margeff()
    assert found.params.item() == pytest.approx(data.groupby("dummy")["y"].mean().diff()[1.0])


@pytest.mark.parametrize("model", [npqr.AdditiveQuantReg, npqr.AdditiveMeanReg, npqr.LocalQuantReg])
def test_so_it_is_beside_another_variable(model):
    found = model.from_formula("y ~ x + dummy", people()).fit().get_margeff()
    assert abs(found.params["dummy"] - 2) < 3 * found.bse["dummy"] < 0.2


def test_a_value_that_is_alone_in_its_window_has_no_slope_of_zero():
    data = people().assign(x=lambda d: np.where(d["z"] < 0.3, 5.0, d["x"])).eval("y = x + e / 100")
    found = npqr.LocalMeanReg.from_formula("y ~ x", data).fit(bandwidth=0.5).get_margeff()
    assert found.params.item() == pytest.approx(1, abs=0.05)


def test_a_dummy_is_never_the_wrong_term():
    found = npqr.AdditiveMeanReg.from_formula("y ~ x + dummy", people()).fit()
    assert found.component("dummy").test_fit("y ~ x + dummy", reps=99, rng=0).pvalue == 1


def test_a_ready_made_square_in_an_additive_model_is_refused():
    with pytest.raises(ValueError, match="'square' .* is a function of them"):
        npqr.AdditiveMeanReg.from_formula("y ~ x + square", people().eval("square = x**2"))


@pytest.mark.parametrize("method", ["mlp", "zheng", "he_zhu", "csg"])
def test_a_quantile_on_an_atom_is_kept_where_true_and_rejected_where_not(method):
    data = people(400)
    chances = 0.35 + 0.6 * data["x"], np.where(abs(data["x"] - 0.5) < 0.2, 0.0, 0.8)
    with pytest.warns(npqr.MassPointWarning, match="conservative"):
        true, false = (
            npqr.lack_of_fit(
                "y ~ x",
                data.assign(y=data["z"] * (data["e"] > zero)),
                q=0.25,
                method=method,
                reps=99,
                rng=0,
            ).pvalue
            for zero in chances
        )
    assert true > 0.2 and false <= 0.02


@pytest.mark.parametrize("options", [{"groups": "firm"}, {"weights": "w"}])
def test_rows_that_dummies_interpolate_are_no_misfit(options):
    data = people(300).assign(firm=np.arange(300) // 6).eval("w = 1 + z / 5").eval("y = x + e")
    true, false = (
        npqr.lack_of_fit(f"{y} ~ x + C(firm)", data, reps=99, rng=0, **options).pvalue
        for y in ("y", "I(y + 5 * x**2)")
    )
    assert true > 0.1 and false <= 0.02
