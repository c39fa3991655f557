"""The components of an additive model, as curves with their own corridors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from .._types import Array
from ..data import arguments
from ..data.design import Design, Points
from ..inference.blocks import Piece, error_loadings
from ..smoothing.additive import Splines
from ..smoothing.curve import Curve
from ..smoothing.local import Smoother
from ..smoothing.sample import Bins
from .local import POINTWISE_NOTE
from .results import CurveResults
from .surface import Surface

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False)
class SplinePilot:
    """An additive spline fit. Columns that depend on earlier ones have zeros throughout."""

    design: Design
    splines: Splines
    params: Array
    covariance: Array

    @property
    def owners(self) -> Array:
        return self.splines.owners(self.design.z.shape[1])

    def part(self, a: int) -> Array:
        """A component at the rows, centred."""
        values = self.splines.basis(a, self.design.x[:, a]) @ self.params[self.owners == a]
        return values - np.average(values, weights=self.design.w)


@dataclass(frozen=True, eq=False)
class Component(Surface):
    """A centred component.

    Its error is that of a univariate fit to the spline pilot's partial residuals
    (`curves`), plus the errors of the pilot's other terms and of the centring.
    """

    estimate: Curve
    offset: float
    pilot: SplinePilot
    axis: int

    def at(self, points: Points, axis: int = 0, order: int = 0, exact: bool = False) -> Array:
        values = Surface.at(replace(self, curves=[self.estimate]), points, axis, order, exact)
        return values if order else values - self.offset

    def piece(
        self, cell: int, points: Points, axis: int, order: int, bins: Bins,
        window: tuple[Smoother, Array] | None = None,
    ) -> Piece:  # fmt: skip
        if order:
            piece = super().piece(cell, points, axis, order, bins, window)
        else:
            over, count = self.curves[0].coarse_bins, len(points.x)
            mass = over.sample.w / over.sample.w.sum()
            piece = super().piece(
                cell, points.followed_by(Points.bare(over.points, 0)), axis, 0, bins, window
            )
            piece = piece.map(lambda values: values[:count] - mass @ values[count:])
        whole, rows, others = (
            self.pilot.design,
            self.curves[0].sample.rows,
            self.pilot.owners != self.axis,
        )
        basis = self.pilot.splines.design(whole.x[rows], whole.z[rows])[:, others]
        exposure = piece.weights @ np.column_stack([bins.mean(column) for column in basis.T])
        extra = error_loadings(exposure, self.pilot.covariance[np.ix_(others, others)])
        centring = np.full((len(extra), 1), 0.0 if order else self._centring_error())
        return replace(piece, extra=np.hstack([extra, centring]))

    def _centring_error(self) -> float:
        """The component has mean zero in the population, but is centred in the sample."""
        terms = (self.design.w * self.pilot.part(self.axis) / self.design.w.sum())[:, None]
        variance = terms.T @ terms if self.dependence is None else self.dependence.covariance(terms)
        return float(np.sqrt(variance[0, 0]))


class ComponentResults(CurveResults):
    """One centred component, with ``predict``, ``get_prediction``, ``corridor`` and ``plot``."""

    @property
    def bandwidth(self) -> pd.Series:
        """The component's bandwidth, by term."""
        return pd.Series(self._target.curves[0].h, self._design.names, name="bandwidth", copy=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The component with intervals at its variable's quartiles."""
        from ..report.tables import Report

        alpha = arguments.probability("alpha", alpha)
        with self._running():
            tables = [
                ("Bandwidth", self._bandwidth_table()),
                ("Estimates at the quartiles", self._quartile_table(alpha)),
            ]
        return Report(
            "Additive Component", [*self._facts(), *self._method_facts()], tables, [POINTWISE_NOTE]
        )

    def _state(self) -> NoReturn:
        raise ValueError("A component is saved with its model: call save on the additive results.")
