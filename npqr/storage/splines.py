"""What a file holds for an additive model of penalised splines."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..additive.basis import Basis, Piece
from ..additive.margins import Category, Margin, Number, Spline
from ..additive.refit import Directions
from ..additive.spline_fit import SplineFit
from ..core.kernels import QUARTIC
from ..core.losses import LOSSES
from ..core.smoother import Smoother
from ..estimands.levels import Levels
from ..formulas.smooths import Smooth
from ..linear.penalised import Block
from ..local.level import SPLINES, SmoothingProblem
from .serial import read_serial, written_serial

State = dict[str, Any]

# Each margin's fields as files name them, in the order of the class's own.
_MARGINS: dict[str, tuple[type, str]] = {
    "spline": (Spline, "axis knots degree period"),
    "category": (Category, "code columns coding"),
    "number": (Number, "axis origin"),
}
_LEVEL = ("theta", "effects", "optimism", "freedom", "corrected")


def _margin(margin: Margin) -> State:
    kind = next(name for name, (own, _) in _MARGINS.items() if isinstance(margin, own))
    values = (getattr(margin, own.name) for own in fields(margin))
    return dict(zip(_MARGINS[kind][1].split(), values, strict=True)) | {"kind": kind}


def _read_margin(state: State) -> Margin:
    kind, names = _MARGINS[state["kind"]]
    return kind(*(state[name] for name in names.split()))


def written_basis(basis: Basis) -> State:
    pieces = [
        {"term": piece.term, "margins": list(map(_margin, piece.margins)), "shape": piece.shape}
        | {"transform": piece.block.transform, "groups": piece.block.groups}
        for piece in basis.pieces
    ]
    return {"linear": basis.linear, "pieces": pieces}


def read_basis(state: State) -> Basis:
    pieces = []
    for own in state["pieces"]:
        margins = tuple(map(_read_margin, own["margins"]))
        block = Block(own["transform"], own["groups"])
        pieces.append(Piece(own["term"], margins, block, own["shape"]))
    return Basis(state["linear"], pieces)


def written(fit: Levels[SplineFit]) -> State:
    def level(own: SplineFit) -> State:
        values = own.theta, own.effects, own.optimism, own.freedom, own.is_corrected
        return dict(zip(_LEVEL, values, strict=True)) | {"q": own.loss.q}

    shared = fit.middle
    return {
        "design": fit.design,
        "basis": written_basis(shared.basis),
        "scale": shared.directions.scale,
        "most_freedom": shared.directions.freedom,
        "chosen": shared.directions.chosen,
        "terms": [[t.kind, list(t.codes), t.period, t.shape, t.size] for t in shared.smooths],
        "loss": shared.loss.name,
        "many": fit.many,
        "levels": list(map(level, fit.parts)),
        **written_serial(shared.setting.serial),
    }


def read(state: State) -> Levels[SplineFit]:
    design, loss = state["design"], LOSSES[state["loss"]]
    setting = SmoothingProblem(design, Smoother(QUARTIC, 1), read_serial(state), SPLINES)
    shared = read_basis(state["basis"]), loss(0.5), np.asarray(state["most_freedom"])
    directions = Directions(design, *shared, state["scale"], state["chosen"])
    smooths = [Smooth(kind, tuple(codes), *options) for kind, codes, *options in state["terms"]]
    parts = []
    for own in state["levels"]:
        fields: list[Any] = [*map(own.__getitem__, _LEVEL), smooths]
        parts.append(SplineFit(setting, directions, loss(own["q"]), *fields))
    return Levels(parts, state["many"])
