"""What every results class offers, and what it says about the rest."""

import inspect
from functools import cache

import pytest
from every_model import ADDITIVE, DESIGNS, EFFECT, MODELS, build, corridor, on, plain, run, sample

import npqr


@cache
def every_kind():
    found = [plain(kind) for kind in MODELS]
    levels = run("LocalQuantReg", build("LocalQuantReg", "y ~ x", sample()), q=[0.25, 0.75])
    found += [
        plain(ADDITIVE).component("x"),
        levels.spread(0.25, 0.75),
        levels[0.25].shortfall("upper"),
    ]
    others = [*DESIGNS, "LinearQuantReg", "Decomposition", "ChangesInChanges"]
    others += ["EventStudy", "RIFReg", "IVQuantReg", "CensoredQuantReg"]
    found += [build(kind, "y ~ x", sample()).fit() for kind in others]
    return {type(results).__name__: results for results in found}


RESULTS = [name for name in npqr.__all__ if name.endswith("Results")]


@on(MODELS)
def test_results_know_their_model_also_after_loading(kind, tmp_path):
    model = build(kind, "y ~ x", sample())
    results = run(kind, model)
    assert results.model is model
    results.save(tmp_path / "saved")
    loaded = npqr.load(tmp_path / "saved").model
    assert type(loaded) is type(model) and repr(loaded) == repr(model)
    assert run(kind, loaded).predict().equals(results.predict())


def test_parts_of_results_know_the_model_too():
    effect = run(EFFECT, build(EFFECT, "y ~ x", sample()), q=[0.25, 0.75])
    for part in (effect[0.25], effect.treated, effect.control, effect.spread(0.25, 0.75)):
        assert part.model is effect.model
    assert plain(ADDITIVE).component("x").model is plain(ADDITIVE).model


def test_what_users_hold_is_exported():
    local = plain("LocalQuantReg")
    band = corridor(local)
    others = [local.get_prediction(), band, npqr.compare(band, band)]
    for held in [*every_kind().values(), *others, local.test_fit("y ~ x", reps=19)]:
        name = type(held).__name__
        assert name in npqr.__all__ and getattr(npqr, name) is type(held)
    assert set(every_kind()) == set(RESULTS)


def test_every_warning_class_is_exported():
    kinds = [npqr.NpqrWarning, *npqr.NpqrWarning.__subclasses__()]
    assert len(kinds) >= 4 and {kind.__name__ for kind in kinds} <= set(npqr.__all__)


@pytest.mark.parametrize("name", RESULTS)
def test_what_only_other_results_have_says_what_to_use(name):
    results = every_kind()[name]
    offered = {k for other in every_kind().values() for k in dir(other) if k[0] != "_"}
    for member in offered - set(dir(results)):
        advice = rf"^{name} has no {member}: .*(use|fit|pass|has its own)"
        with pytest.raises(AttributeError, match=advice):
            getattr(results, member)
    with pytest.raises(AttributeError, match=f"'{name}' object has no attribute 'predicts'"):
        _ = results.predicts


@pytest.mark.parametrize("name", ["ComponentResults", "SpreadResults", "ShortfallResults"])
def test_a_part_is_saved_with_its_model(name, tmp_path):
    with pytest.raises(ValueError, match="save the results that it came from"):
        every_kind()[name].save(tmp_path / "part")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", [name for name in npqr.__all__ if not name.endswith("Warning")])
def test_public_names_have_an_example_and_typed_arguments(name):
    thing = getattr(npqr, name)
    assert ">>> " in thing.__doc__
    assert "References\n" in thing.__doc__ or name in ("load", "TestResult")
    members = inspect.getmembers(thing, inspect.isroutine)
    methods = [v for k, v in members if k[0] != "_" and callable(v)]
    for function in [thing, *methods]:
        for parameter in inspect.signature(function).parameters.values():
            assert str(parameter.annotation) not in ("Any", "typing.Any"), (function, parameter)
