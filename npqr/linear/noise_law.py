"""A flexible law for standardised noise, in tables that are quick to look up.

Its log density is Student's plus a cubic spline in ``asinh(z)`` (Kooperberg and Stone, 1991), with
a penalty on the spline's second differences (Eilers and Marx, 1996). The spline can neither shift
nor stretch the law, since a regression's location and scale do that.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from .._lazy import cached_property
from .._types import Array

_FREEDOM = 5  # of Student's law
_FARTHEST, _STEP = 12.0, 0.005  # of the tables, in asinh(z)
_LAST_KNOT, _PIECES = 3.0, 20
_ROUGHNESS, _RIDGE = 0.3, 0.01


class Tables(NamedTuple):
    """Functions of z at fine steps, each with its first two derivatives on the first axis."""

    z: Array
    widths: Array
    student: Array
    splines: Array
    penalty: Array


@cache
def tables() -> Tables:
    t = np.arange(-round(_FARTHEST / _STEP), round(_FARTHEST / _STEP) + 1) * _STEP
    z, root = np.sinh(t), np.cosh(t)
    square = _FREEDOM + z**2
    parts = [np.log(square) / 2, z / square, (_FREEDOM - z**2) / square**2]
    student = -(_FREEDOM + 1) * np.array(parts)
    knots = _LAST_KNOT * (2 * np.arange(-3, _PIECES + 4) / _PIECES - 1)
    basis = BSpline(knots, np.eye(_PIECES + 3), 3)
    inside = t.clip(-_LAST_KNOT, _LAST_KNOT)
    value, slope, bend = basis(inside), basis(inside, 1), basis(inside, 2)
    beyond = np.tanh(t - inside)[:, None]  # the splines level off past the last knots
    fading = 1 - beyond**2
    value += slope * beyond
    bend = np.where(beyond == 0, bend, -2 * slope * fading * beyond)
    slope = slope * fading / root[:, None]
    splines = np.array([value, slope, (bend - slope * z[:, None]) / root[:, None] ** 2])
    mass = np.exp(student[0]) * root
    moves = np.array([mass, mass * student[1], mass * (student[1] * z + 1)]) @ value
    free = null_space(moves / mass.sum())
    rough = np.diff(free, 2, axis=0)
    penalty = _ROUGHNESS * rough.T @ rough + _RIDGE * np.eye(free.shape[1])
    return Tables(z, root * _STEP, student, splines @ free, penalty)


def places(z: Array) -> Array:
    """The nearest row of the tables."""
    t = np.arcsinh(z).clip(-_FARTHEST, _FARTHEST)
    return (t / _STEP + (round(_FARTHEST / _STEP) + 0.5)).astype(np.int32)


@dataclass(frozen=True, eq=False)
class NoiseLaw:
    """The law with these coefficients of the splines."""

    shape: Array

    @cached_property
    def logs(self) -> Array:
        """The log density and its first two derivatives."""
        found = tables().student + tables().splines @ self.shape
        found[0] -= found[0].max()
        found[0] -= np.log(np.exp(found[0]) @ tables().widths)
        return found

    @cached_property
    def masses(self) -> Array:
        return np.exp(self.logs[0]) * tables().widths

    @cached_property
    def scores(self) -> Array:
        """The log density's derivatives in `shape`."""
        return tables().splines[0] - self.masses @ tables().splines[0]

    @cached_property
    def information(self) -> Array:
        """One draw's, about `shape`."""
        return self.scores.T * self.masses @ self.scores

    def log_density(self, z: Array, place: Array) -> Array:
        """By a tangent from the tables' nearest row."""
        reach = tables().z[-1]
        gap = z.clip(-reach, reach) - tables().z[place]
        return self.logs[0][place] + self.logs[1][place] * gap
