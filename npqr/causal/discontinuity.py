"""The jump of a curve at a cutoff, from a local polynomial on each side of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, SmallSampleWarning, SupportWarning
from ..core.losses import Loss
from ..core.sample import effective_size
from ..core.smoother import Smoother
from ..data.design import Design, Factor
from ..estimands import cautions
from ..estimands.curves import rearrange
from ..estimands.fit import Fit
from ..formulas.scope import saved_before
from ..inference.dependence import Dependence
from ..inference.errors import SamplingDistribution
from ..inference.estimand import Estimand, resolution_of
from ..inference.influence import Influence
from ..inference.serial import Serial
from ..local.curve import Curve
from ..local.level import LevelFit, SmoothingProblem
from .cutoff_fit import (
    OUTSIDE,
    CutoffFit,
    window_at,
    with_guarded_effects,
    with_local_controls,
    without_far_outliers,
)
from .plug_in import reference_bandwidth

SIDES = ("below the cutoff", "from the cutoff up")
_FEWEST_VALUES = 10  # distinct ones in a side's window
_WIDEST_GAP = 0.25  # the share of a window, next to the cutoff, that may be empty


def sided(design: Design, cutoff: float) -> Design:
    """The design with a cell for each side."""
    factor, cell = Factor(design.variables[0].code, list(SIDES)), 1 * (design.x[:, 0] >= cutoff)
    return replace(design, factors=[factor], cell=cell, cells=np.array([[0], [1]]))


def _within(curve: Curve, values: Array) -> Array:
    """A line may run past a floor or a ceiling on which rows heap, but a quantile cannot."""
    if not curve.untied:
        return values
    y, (low, high) = curve.sample.y, curve.untied.open_ends
    return np.clip(values, -np.inf if low else y.min(), np.inf if high else y.max())


@dataclass(frozen=True, eq=False)
class Discontinuity(Estimand):
    """The fit from the cutoff up, less that below it.

    As in Calonico, Cattaneo and Titiunik (2014), inference rests on the jump less its estimated
    bias, with the variance of that difference. That is what is reported, so that a table's
    estimate, error and stars agree. A fit from an older file reports the plain jump, as it did.
    """

    asymmetric = True

    design: Design  # without its sides
    cutoff: float  # less the running variable's origin
    fit: Fit  # each side's curve at a bandwidth of its own
    bandwidths: Array  # a row per level: the jump's, and its bias's
    rule: str
    sign: int = 1  # -1 if those below the cutoff are the treated

    @classmethod
    def fitted(
        cls,
        design: Design,
        cutoff: float,
        losses: list[Loss],
        smoother: Smoother,
        serial: Serial | None,
        many: bool = False,
        given: Array | None = None,
    ) -> Discontinuity:
        """`given` has a bandwidth for each level."""
        setting = SmoothingProblem(sided(design, cutoff), smoother, serial, "auto")
        surfaces = Fit.surfaces_of(setting, losses, [None] * len(losses))
        return cls.of(design, cutoff, Fit(setting.design, surfaces, many), given)

    @classmethod
    def of(cls, design: Design, cutoff: float, fit: Fit, given: Array | None) -> Discontinuity:
        """With windows widened, if that keeps the controls or effects from spanning the jump.

        Within a few months of a cutoff, say, the seasons' effects can mimic any jump.
        """
        fit = cls._guarded(fit, cutoff, given)
        first = jump = cls._at(design, cutoff, fit, given)
        while jump.is_spanned:
            pilots = [2 * surface.h for surface in jump.fit.surfaces]
            windows = jump.bandwidths * (1.5 if given is None else 1.0)
            growing = [*pilots, windows[:, 0]] if given is None else pilots
            if min(h.min() for h in growing) > 2 * np.ptp(design.x):
                return first
            setting = replace(fit.setting, rule="given")
            fit = replace(fit, fitted=Fit.surfaces_of(setting, fit.losses, pilots))
            fit = cls._guarded(fit, cutoff, windows[:, 0])
            jump = cls._in_windows(design, cutoff, fit, windows, first.rule)
        return jump

    @staticmethod
    def _guarded(fit: Fit, cutoff: float, given: Array | None) -> Fit:
        """With effects that no outlier outside the windows has moved."""
        reference = reference_bandwidth(fit.design.x[:, 0], fit.design.w, fit.setting.smoother)
        windows = [reference] * len(fit.surfaces) if given is None else given
        pairs = zip(fit.surfaces, windows, strict=True)
        return replace(fit, fitted=[with_guarded_effects(s, cutoff, h) for s, h in pairs])

    @classmethod
    def _at(cls, design: Design, cutoff: float, fit: Fit, given: Array | None) -> Discontinuity:
        def chosen(surface: LevelFit) -> Array:
            reference = reference_bandwidth(design.x[:, 0], design.w, fit.setting.smoother)
            surface = without_far_outliers(
                with_local_controls(surface, cutoff, reference), cutoff, reference
            )
            return CutoffFit(surface, cutoff, fit.dependence).bandwidths()

        if given is not None:
            return cls._in_windows(design, cutoff, fit, np.c_[given, given], "given")
        windows = np.array([chosen(surface) for surface in fit.surfaces])
        return cls._in_windows(design, cutoff, fit, windows, "auto")

    @classmethod
    def _in_windows(
        cls, design: Design, cutoff: float, fit: Fit, windows: Array, rule: str
    ) -> Discontinuity:
        near = [
            with_local_controls(s, cutoff, h)
            for s, (h, _) in zip(fit.surfaces, windows, strict=True)
        ]
        return cls(design, cutoff, replace(fit, fitted=near), windows, rule)

    @cached_property
    def inflation(self) -> float:
        """The most by which estimating the controls and effects multiplies a jump's error."""
        if not self.design.adjusted:
            return 1.0
        pairs = zip(self._edges, self.bandwidths, strict=True)
        plain = Influence.stack([edge.influence(h, None) for edge, (h, _) in pairs])
        whole, known = (
            SamplingDistribution(jump, self.dependence).se for jump in (plain, plain.of_windows())
        )
        noisy = known > 1e3 * self.resolution
        return float(np.max(whole[noisy] / known[noisy], initial=1.0))

    @property
    def is_spanned(self) -> bool:
        return self.inflation**2 > _constants.MOST_INFLATION

    @property
    def losses(self) -> list[Loss]:
        return self.fit.losses

    @property
    def y(self) -> Array:
        return self.design.y

    @property
    def smoother(self) -> Smoother:
        return self.fit.setting.smoother

    @property
    def serial(self) -> Serial | None:
        return self.fit.setting.serial

    def __post_init__(self) -> None:
        vars(self)["many"] = self.fit.many

    @property
    def quantity(self) -> str:
        return f"effect on {self.design.response}"

    @property
    def terms(self) -> list[str]:
        return ["effect"]

    @property
    def resolution(self) -> Array:
        return resolution_of(self.y)

    @property
    def dependence(self) -> Dependence:
        return self.fit.dependence

    def level(self, k: int) -> Discontinuity:
        fit = self.fit.level(k)
        vars(fit)["dependence"] = self.dependence  # HAC's blocks were chosen for all levels
        return replace(self, fit=fit, bandwidths=self.bandwidths[[k]])

    def curves(self, side: int) -> list[Curve]:
        """Each level's, at the jump's bandwidth."""
        pairs = zip(self.fit.surfaces, self.bandwidths, strict=True)
        return [replace(surface.curves[side], h=h[:1]) for surface, h in pairs]

    @cached_property
    def limits(self) -> Array:
        """The curves at the cutoff, as sides by levels."""
        point = np.array([[self.cutoff]])
        return np.array([[_within(c, c.at(point))[0] for c in self.curves(k)] for k in (0, 1)])

    def along(self, side: int, x: Array) -> Array:
        """The curves, in windows that hold no fewer rows than at the cutoff."""
        found = []
        for curve in self.curves(side):
            smoother, points = curve.smoother, x[:, None]
            size = smoother.widen(curve.bins, np.array([[self.cutoff]]), curve.h, 0.0)[1][0]
            h = smoother.widen(curve.bins, points, curve.h, 0.999 * size)[0]
            found.append(_within(curve, smoother.fit(curve.sample, curve.loss, points, h)[0][:, 0]))
        return rearrange(np.array(found))

    @property
    def conventional(self) -> Array:
        """The plain jumps."""
        below, above = self.limits
        return self.sign * (above - below)

    @property
    def params(self) -> Array:
        return (
            self.conventional if saved_before(4, self.design.scope) else self.coefficients.estimate
        )

    @cached_property
    def _edges(self) -> list[CutoffFit]:
        edges = []
        for surface, (h, b) in zip(self.fit.surfaces, self.bandwidths, strict=True):
            surface = without_far_outliers(surface, self.cutoff, b)
            if (window := window_at(surface, self.cutoff, h)) is not None:
                surface = replace(surface, window=window)
            edges.append(CutoffFit(surface, self.cutoff, self.dependence))
        return edges

    @cached_property
    def coefficients(self) -> Influence:
        pairs = zip(self._edges, self.bandwidths, strict=True)
        return self.sign * Influence.stack([edge.influence(h, b) for edge, (h, b) in pairs])

    def sides(self, h: float) -> list[tuple[Array, Array]]:
        """Each side's rows that have weight at this bandwidth, and their weights."""
        found, kernel = [], self.smoother.kernel
        for sample in self.fit.setting.samples:
            w = kernel((sample.x[0] - self.cutoff) / h) * sample.w
            inside = w > OUTSIDE * kernel.peak * sample.w
            found.append((sample.rows[inside], w[inside]))
        return found

    def cautions(self) -> list[NpqrWarning]:
        design, notes = self.fit.design, list[NpqrWarning]()
        for loss, (h, _) in zip(self.losses, self.bandwidths, strict=True):
            for words, (_, w) in zip(SIDES, self.sides(h), strict=True):
                if (size := effective_size(w)) * loss.tail < cautions.FEWEST_BEYOND / 2:
                    message = (
                        f"The bandwidth {words} holds {size:.0f} effective rows, too few for the "
                        f"{loss.words}: the estimate and its interval cannot be trusted."
                    )
                    notes.append(SmallSampleWarning(message))
        h = self.bandwidths[:, 0].min()
        notes += window_cautions(design, self.cutoff, h, self.sides(h))
        notes += spanned(design, self.inflation) if self.is_spanned else []
        notes += cautions.plain_effects(design, self.fit.uncorrected)
        if any(surface.controls.any() for surface in self.fit.surfaces):
            limit = cautions.LINEAR_LIMIT.format("Controls that enter linearly")
            notes += cautions.on_steps(self.fit, limit)
        return notes + cautions.long_tail(self.fit)


def window_cautions(
    design: Design, cutoff: float, h: float, sides: list[tuple[Array, Array]]
) -> list[NpqrWarning]:
    """`sides` has each side's rows in the window, and their weights."""
    notes, x = list[NpqrWarning](), design.x[:, 0]
    for words, (rows, _) in zip(SIDES, sides, strict=True):
        if (gap := np.abs(x[rows] - cutoff).min()) > _WIDEST_GAP * h:
            message = (
                f"The nearest row {words} lies {gap:.3g} from it, with a bandwidth of {h:.3g}, so "
                "the jump rests on extrapolating across that gap."
            )
            notes.append(SupportWarning(message))
    fewest = min(len(np.unique(x[rows])) for rows, _ in sides)
    if fewest < _FEWEST_VALUES and len(np.unique(x)) < design.n / 2:
        message = (
            f"The running variable {design.names[0]!r} is coarse: a side's bandwidth holds only "
            f"{fewest} distinct values, so the jump rests on extrapolating across a gap, and "
            "intervals may fall short. Clustering by those values is no cure; use a finer measure."
        )
        notes.append(SupportWarning(message))
    return notes


def spanned(design: Design, inflation: float) -> list[NpqrWarning]:
    terms = [*map(":".join, design.control_terms[1:]), *(e.name for e in design.effects)]
    message = (
        f"Near the cutoff, {' + '.join(terms)!r} can mimic the jump, which makes its "
        f"standard error {inflation:.3g} times as large: the jump is barely "
        "identified. Widen the bandwidth, or drop the terms that change at the cutoff."
    )
    return [SupportWarning(message)]
