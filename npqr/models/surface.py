"""One level of a fitted model: a curve per cell, and the controls' coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._lazy import cached_property
from .._types import Array
from ..data.design import Design, Points
from ..inference import robust
from ..inference.blocks import Block, Piece, error_loadings
from ..inference.dependence import Dependence, block_length
from ..inference.noise import Noise, estimate_noise
from ..inference.sandwich import controls_covariance
from ..smoothing import bandwidth as rules
from ..smoothing.curve import Curve
from ..smoothing.local import Smoother
from ..smoothing.losses import Loss
from ..smoothing.partial import fit_controls
from ..smoothing.sample import Bins, Sample

RULES = ("auto", "cv", "rule_of_thumb")


def samples_of(design: Design) -> list[Sample]:
    """The rows of each cell."""
    cells = range(len(design.cells))
    return [
        Sample.build(design.x, design.y, design.w, np.flatnonzero(design.cell == c)) for c in cells
    ]


def dependence_of(design: Design, serial: bool, scores: Callable[[], Array]) -> Dependence | None:
    """Clusters, blocks of consecutive rows, or nothing."""
    if design.groups is not None:
        return Dependence.clusters(design.groups)
    return Dependence.blocks(design.n, block_length(scores())) if serial else None


@dataclass(frozen=True, eq=False)
class Surface:
    """The estimate at one level, and what is needed for its error."""

    design: Design
    curves: list[Curve]
    beta: Array
    serial: bool
    rule: str  # how the bandwidths were found; "given" if they were not

    @classmethod
    def assemble(
        cls, design: Design, samples: list[Sample], loss: Loss, smoother: Smoother, h: Array,
        beta: Array, serial: bool, rule: str,
    ) -> "Surface":  # fmt: skip
        """A surface whose bandwidths (a row per cell) and coefficients are known."""
        if len(beta):
            samples = [s.with_response(s.y - design.z[s.rows] @ beta) for s in samples]
        curves = [Curve(s, loss, smoother, width) for s, width in zip(samples, h, strict=True)]
        return cls(design, curves, beta, serial, rule)

    @classmethod
    def fit(
        cls, design: Design, samples: list[Sample], loss: Loss, smoother: Smoother,
        bandwidth: str | Array, serial: bool,
    ) -> "Surface":  # fmt: skip
        """Fit by a bandwidth rule, or with a row of bandwidths per cell."""

        def choose(cell: int, sample: Sample) -> Array:
            if not design.variables:
                return np.ones(1)
            if not isinstance(bandwidth, str):
                return bandwidth[cell]
            if bandwidth == "auto":
                dependent = serial or design.groups is not None
                effect = partial(design_effect, design, serial) if dependent else None
                return rules.automatic(sample, loss, smoother, effect)
            rule = rules.cross_validated if bandwidth == "cv" else rules.rule_of_thumb
            return rule(sample, loss, smoother)

        if design.control_names:
            curves, beta = fit_controls(samples, design.z, loss, smoother, choose)
        else:
            curves = [Curve(s, loss, smoother, choose(c, s)) for c, s in enumerate(samples)]
            beta = np.zeros(0)
        return cls(
            design, curves, beta, serial, bandwidth if isinstance(bandwidth, str) else "given"
        )

    @property
    def loss(self) -> Loss:
        return self.curves[0].loss

    @property
    def smoother(self) -> Smoother:
        return self.curves[0].smoother

    @cached_property
    def noises(self) -> list[Noise]:
        return [estimate_noise(curve) for curve in self.curves]

    def scores(self) -> Array:
        """The standardised scores, in the data's order."""
        out = np.empty(self.design.n)
        for curve, noise in zip(self.curves, self.noises, strict=True):
            out[curve.sample.rows] = noise.scores
        return out

    @cached_property
    def dependence(self) -> Dependence | None:
        return dependence_of(self.design, self.serial, self.scores)

    @cached_property
    def covariance(self) -> Array:
        """That of the controls' coefficients."""
        return controls_covariance(self.curves, self.noises, self.design.z, self.dependence)

    def at(self, points: Points, axis: int = 0, order: int = 0, exact: bool = False) -> Array:
        """The fit or its derivative; NaN for gaps and where the data say nothing."""
        out, complete = np.full(len(points.x), np.nan), points.complete
        column = self.smoother.column(points.x.shape[1], axis, order)
        for cell, curve in enumerate(self.curves):
            rows = np.flatnonzero(complete & (points.cell == cell))
            if len(rows):
                out[rows] = curve.at(points.x[rows], column, exact)
        z = self.design.controls_at(points, axis, order)
        return out if z is None else out + z @ self.beta

    def thin(self, points: Points) -> Array:
        out = np.zeros(len(points.x), bool)
        for cell in np.unique(points.cell):
            out[points.cell == cell] = self.curves[cell].thin(points.x[points.cell == cell])
        return out

    def piece(
        self, cell: int, points: Points, axis: int, order: int, bins: Bins,
        window: tuple[Smoother, Array] | None = None,
    ) -> Piece:  # fmt: skip
        """The bias-corrected estimate and its error, or those of another `window`."""
        curve = self.curves[cell]
        smoother, h = window or (robust.corrected(curve, order), curve.h)
        column = smoother.column(points.x.shape[1], axis, order)
        piece = robust.piece(curve, self.noises[cell], points.x, smoother, h, column, bins)
        if not len(self.beta):
            return piece
        # The coefficients' error moves the curve by the controls' local mean.
        z = self.design.z[curve.sample.rows]
        exposure = -piece.weights @ np.column_stack([bins.mean(column) for column in z.T])
        centre = piece.centre
        if (given := self.design.controls_at(points, axis, order)) is not None:
            exposure, centre = exposure + given, centre + given @ self.beta
        return replace(piece, centre=centre, extra=error_loadings(exposure, self.covariance))


def design_effect(design: Design, serial: bool, curve: Curve) -> float:
    """The factor by which dependence between rows inflates a curve's variance."""
    noise, sample = estimate_noise(curve), curve.sample

    def scores() -> Array:
        out = np.zeros(design.n)
        out[sample.rows] = noise.scores
        return out

    piece = robust.piece(curve, noise, sample.probes, curve.smoother, curve.h, 0, curve.bins)
    block = Block([piece], dependence_of(design, serial, scores))
    return max(float(np.nanmean(block.se**2 / block.model)), 1.0)
