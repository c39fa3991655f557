"""An additive model at its levels, whichever method fitted it."""

from __future__ import annotations

from typing import TypeAlias

from ..estimands.levels import Levels
from ..formulas.smooths import Smooth
from .component import Component
from .kernel_fit import KernelFit
from .spline_component import SplineComponent
from .spline_fit import SplineFit

Additive: TypeAlias = SplineFit | KernelFit


def _component(fit: Additive, k: int) -> Component:
    return SplineComponent(fit, fit.names[k]) if isinstance(fit, SplineFit) else fit.component(k)


def components_of(fit: Levels[Additive], k: int) -> Levels[Component]:
    return Levels([_component(part, k) for part in fit.parts], fit.many)


def curves_of(fit: Additive) -> list[int]:
    """The terms that vary with a number, and so have a component."""
    if isinstance(fit, KernelFit):
        return list(range(len(fit.names)))
    return sorted({fit.names.index(piece.term) for piece in fit.basis.pieces if piece.axes})


def smooths_of(fit: Additive) -> list[Smooth]:
    """The terms with which its model can be fitted again."""
    if isinstance(fit, SplineFit):
        return fit.smooths
    return [Smooth("curve", (variable.code,)) for variable in fit.design.variables]
