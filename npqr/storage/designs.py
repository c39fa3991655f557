"""What a file holds for a design that compares two distributions. They are fitted again."""

from typing import Any

from ..causal.adoption import Adoption
from ..causal.changes import Changes
from ..causal.decomposition import Decomposed, Gap
from ..causal.fuzzy import Fuzzy
from ..causal.instrumented import Instrumented
from ..causal.outcomes import PotentialOutcomes
from ..causal.reweighted import Reweighted, Trimmed
from ..causal.unconditional import Unconditional
from ..core.kernels import CUTOFF_KERNELS
from ..core.smoother import Smoother
from ..core.statistics import FUNCTIONALS
from .serial import read_serial, written_serial

State = dict[str, Any]

_TRIMMED = ("threshold", "index", "propensity", "is_treated")
_CHANGES = ("formula", "table", "is_treated", "is_later", "treated_name", "later_name")


def _weighted(groups: Reweighted) -> State:
    state = {"formula": groups.formula, "table": groups.table, "population": groups.population}
    trimmed = groups.trimmed and dict(zip(_TRIMMED, groups.trimmed, strict=True))
    return state | {"is_treated": groups.is_treated, "names": groups.names, "trimmed": trimmed}


def _read_weighted(state: State) -> Reweighted:
    first, second = state.get("names", ("treated", "control"))
    trimmed = Trimmed(*map(state["trimmed"].get, _TRIMMED)) if state.get("trimmed") else None
    rows = state["formula"], state["table"], state["is_treated"]
    return Reweighted(*rows, state["population"], (first, second), trimmed)


def _groups(groups: PotentialOutcomes) -> State:
    match groups:
        case Instrumented(weighted, is_treated, population):
            own = {"comparison": "instrument", "took": is_treated, "compliers": population}
            return _weighted(weighted) | own
        case Gap(weighted, part):
            return _weighted(weighted) | {"comparison": "gap", "part": part}
        case Changes(formula, table, is_treated, is_later, treated_name, later_name):
            values = formula, table, is_treated, is_later, treated_name, later_name
            return dict(zip(_CHANGES, values, strict=True)) | {"comparison": "changes"}
        case Adoption(formula, table, controls, assume, always_treated):
            state = {"formula": formula, "table": table, "controls": controls, "assume": assume}
            return state | {"always_treated": always_treated, "comparison": "adoption"}
        case Fuzzy(design, cutoff, is_treated, smoother, bandwidths, rule, sign):
            state = {"design": design, "cutoff": cutoff, "is_treated": is_treated, "sign": sign}
            state |= {"kernel": smoother.kernel.name, "degree": smoother.degree, "rule": rule}
            return state | {"bandwidths": bandwidths, "comparison": "fuzzy"}
    assert isinstance(groups, Reweighted)
    return _weighted(groups)


def _read_groups(state: State) -> PotentialOutcomes:
    match state.get("comparison"):
        case "instrument":
            return Instrumented(_read_weighted(state), state["took"], state["compliers"])
        case "gap":
            return Gap(_read_weighted(state), state["part"])
        case "changes":
            return Changes(*(state[key] for key in _CHANGES))
        case "adoption":
            keys = "formula", "table", "controls", "assume", "always_treated"
            return Adoption(*(state[key] for key in keys))
        case "fuzzy":
            smoother = Smoother(CUTOFF_KERNELS[state["kernel"]], state["degree"])
            rows = state["design"], state["cutoff"], state["is_treated"]
            return Fuzzy(*rows, smoother, state["bandwidths"], state["rule"], state["sign"])
    return _read_weighted(state)


def written(fit: Unconditional[Any]) -> State:
    levels = {"loss": fit.losses[0].name, "levels": fit.levels, "many": fit.many}
    return _groups(fit.groups) | levels | written_serial(fit.serial)


def read(state: State) -> Unconditional[Any]:
    losses = list(map(FUNCTIONALS[state["loss"]], state["levels"]))
    return Unconditional(_read_groups(state), losses, state["many"], read_serial(state))


def decomposed(fit: Decomposed) -> State:
    return written(fit.total)


def read_decomposed(state: State) -> Decomposed:
    return Decomposed(read(state))
