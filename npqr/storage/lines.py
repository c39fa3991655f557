"""What a file holds for the models that fit a line at each level."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.statistics import FUNCTIONALS
from ..linear.censored import CensoredEstimand
from ..linear.estimand import LinearEstimand
from ..linear.instrumented import IVEstimand
from ..linear.rif import RIFEstimand
from .serial import read_serial, written_serial

State = dict[str, Any]


def written(fit: LinearEstimand) -> State:
    state = {"formula": fit.formula, "table": fit.table, "sets": fit.sets}
    state |= written_serial(fit.serial)
    state |= {"loss": fit.losses[0].name, "levels": fit.levels, "many": fit.many}
    return state | {"params": fit.beta, "effects": fit.effects, "corrected": list(fit.corrected)}


def _fields(state: State) -> tuple[Any, ...]:
    losses = list(map(FUNCTIONALS[state["loss"]], state["levels"]))
    fitted = state["params"], state["effects"], read_serial(state), state["sets"], state["many"]
    return state["formula"], state["table"], losses, *fitted, state.get("corrected", [])


def read(state: State) -> LinearEstimand:
    return LinearEstimand(*_fields(state))


def read_expectile(state: State) -> LinearEstimand:
    """Before version 3, a linear fit was one expectile."""
    effects = state.get("effects", np.zeros(0))
    fitted = {"params": state["params"][None], "effects": effects[None]}
    level = {"loss": "expectile", "levels": [state["q"]], "many": False}
    return read({"sets": []} | state | fitted | level)


def rif(fit: RIFEstimand) -> State:
    return written(fit) | {"bandwidth": fit.bandwidth}


def read_rif(state: State) -> RIFEstimand:
    return replace(RIFEstimand(*_fields(state)), bandwidth=state["bandwidth"])


def instrumented(fit: IVEstimand) -> State:
    return written(fit) | {"treatment": fit.treatment}


def read_instrumented(state: State) -> IVEstimand:
    return replace(IVEstimand(*_fields(state)), treatment=state["treatment"])


def read_censored(state: State) -> CensoredEstimand:
    return CensoredEstimand(*_fields(state))
