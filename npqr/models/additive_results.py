"""A fitted additive model."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import Array
from ..data import arguments
from ..data.design import Design, Points
from ..report import plots
from ..smoothing.additive import Splines, univariate
from ..smoothing.curve import Curve
from ..smoothing.losses import LOSSES
from ..smoothing.sample import weighted_quantiles
from .base import smoother_of
from .components import Component, ComponentResults, SplinePilot
from .results import Prediction, Residuals, coefficient_table
from .target import Arm, Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

MOST_AVERAGED = 3  # covariates for which a full-dimensional pilot works


def univariate_design(design: Design, a: int, partial: Array) -> Design:
    partial = partial - weighted_quantiles(partial, design.w, [0.5])[0]
    return replace(
        design, response=f"component of {design.response}", variables=[design.variables[a]],
        x=design.x[:, a : a + 1], y=partial, control_terms=[], control_names=[],
        z=design.z[:, :0], z_means=design.z_means[:0],
    )  # fmt: skip


class AdditiveResults(Residuals):
    """A fitted additive model.

    Attributes
    ----------
    constant : float
        The fitted quantile with every component at zero and the linear terms at their means.
    """

    def __init__(
        self,
        components: list[Component],
        constant: float,
        method: str,
        workers: tuple[Any, Any] = (None, None),
    ) -> None:
        self._components, self._pilot = components, components[0].pilot
        super().__init__(self._pilot.design, [components[0].loss.q], False, workers)
        self.constant, self._method = constant, method
        self._linear = slice(1, 1 + self._design.z.shape[1])

    def _at(self, points: Points, axis: int = 0, order: int = 0, exact: bool = False) -> Array:
        def part(a: int) -> Array:
            return self._components[a].at(
                replace(points, x=points.x[:, a : a + 1], z=None), 0, order, exact
            )

        z = self._design.controls_at(points, axis, order)
        linear = 0.0 if z is None else z @ self._pilot.params[self._linear]
        if order:
            return np.where(points.complete, part(axis) + linear, np.nan)[None]
        return (
            self.constant + linear + np.sum([part(a) for a in range(len(self._components))], axis=0)
        )[None]

    def _thin(self, points: Points) -> Array:
        curves = [component.curves[0] for component in self._components]
        return np.any([c.thin(points.x[:, [a]]) for a, c in enumerate(curves)], axis=0)

    def component(self, term: str) -> ComponentResults:
        """One component, with mean zero over the rows: a curve with its own corridor."""
        surface = self._components[arguments.term_number(term, self._design.names)]
        return ComponentResults(Target(surface.design, [Arm([surface])], False), self._workers)

    @property
    def bandwidth(self) -> pd.Series:
        """Each component's bandwidth."""
        return pd.Series(
            [c.curves[0].h[0] for c in self._components], self._design.names, name="bandwidth"
        )

    @property
    def params(self) -> pd.Series:
        """The coefficients of the categorical terms and controls."""
        return pd.Series(self._pilot.params[self._linear], self._design.control_names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(
            np.sqrt(np.diag(self._pilot.covariance)[self._linear]), self._design.control_names
        )

    def derivative(self, exog: Any = None, *, term: str | None = None, exact: bool = False) -> Any:
        """The slope of one term's component. Otherwise as `predict`."""
        return self._evaluate(exog, exact, arguments.term_number(term, self._design.names), 1)

    def _intervals(self, points: Points, alpha: float, estimate: Array) -> tuple[Array, ...]:
        """Those of the spline pilot, whose bias is small, stretched to hold the estimate."""
        z = np.zeros((len(points.x), self._design.z.shape[1])) if points.z is None else points.z
        matrix = self._pilot.splines.design(np.nan_to_num(points.x), z)
        se = (
            np.sqrt(np.abs(np.einsum("ij,ij->i", matrix @ self._pilot.covariance, matrix)))
            + 0 * estimate
        )
        centre, half = matrix @ self._pilot.params, ndtri(1 - alpha / 2) * se
        return se, np.minimum(centre - half, estimate), np.maximum(centre + half, estimate)

    def get_prediction(self, exog: Any = None) -> Prediction:
        """Estimates with pointwise intervals; call ``summary_frame`` on the result."""
        return Prediction.at(self, exog)

    def corridor(self, *args: Any, **options: Any) -> NoReturn:
        """Not offered for the whole model: use ``component(term).corridor()``."""
        raise ValueError(
            "An additive model has a corridor per component, as in "
            f"component({self._design.names[0]!r})"
            ".corridor(). To test a parametric model, use npqr.lack_of_fit."
        )

    test_fit = test_shape = corridor

    def summary(self, alpha: float = 0.05) -> Summary:
        """The settings, each component at its variable's quartiles, and the linear terms."""
        from ..report.tables import Report

        alpha, design = arguments.probability("alpha", alpha), self._design
        parts = [self.component(name) for name in design.names]
        pilot = "average estimator" if len(parts) <= MOST_AVERAGED else "additive spline"
        with self._running():
            facts = [
                *self._facts(),
                ("Pseudo R-squared", self._pseudo_r2([self._components[0].loss])),
            ]
            sizes = [part._bandwidth_table().iloc[0, -1] for part in parts]
            frames = [part._quartile_table(alpha) for part in parts]
        facts += [
            ("Constant", self.constant),
            ("Method", self._method),
            *parts[0]._method_facts()[1:],
        ]
        facts += [("Pilot", pilot)] * (self._method != "average")
        estimates = pd.concat(
            [f.set_axis(["at", *f.columns[1:]], axis=1).astype(object) for f in frames]
        )
        estimates.insert(0, "term", [f.columns[0] for f in frames for _ in range(len(f))])
        widths = pd.DataFrame(
            {
                "term": design.names,
                "bandwidth": self.bandwidth.to_numpy(),
                "effective local n": sizes,
            }
        )
        tables = [("Bandwidths", widths), ("Components at their quartiles", estimates)]
        if design.control_names:
            units = np.inf if design.groups is None else design.groups.max() + 1
            table = coefficient_table(
                design.control_names, self.params.to_numpy(), self.bse.to_numpy(), alpha, units
            )
            tables.append(("Linear terms", table))
        notes = [
            "Components have mean zero. Intervals are pointwise; component(term).corridor() is "
            "simultaneous."
        ]
        notes += [
            "Past three covariates a full-dimensional pilot fails, so the pilot is an "
            "additive spline."
        ] * (len(parts) > MOST_AVERAGED)
        notes += self._summary_notes()
        return Report("Additive Quantile Regression Results", facts, tables, notes + self._notes)

    def plot(self, ax: Any = None, *, alpha: float = 0.05, rng: Any = 0) -> Figure:
        """Draw each component with its partial residuals and corridor, and return the figure.

        `ax` is one Axes per component. Each corridor is simultaneous over its own variable.
        """
        names, generator = self._design.names, arguments.generator(rng)
        if ax is not None and np.size(ax) != len(names):
            raise ValueError(f"ax must be {len(names)} matplotlib Axes, one for each component.")
        figure, axes = plots.panels(ax, len(names))
        for name, panel in zip(names, axes, strict=True):
            self.component(name).corridor(alpha, rng=generator).plot(panel)
            if ax is None and len(names) > 1:
                legend = panel.get_legend()
                legend.remove()
        if ax is None and len(names) > 1:
            labels = [text.get_text().split(", simultaneous")[0] for text in legend.get_texts()]
            labels[1] += ", simultaneous over each panel's variable"
            plots.add_legend(
                figure, axes, dict(zip(labels, legend.legend_handles, strict=True)), True
            )
        return figure

    def _state(self) -> dict[str, Any]:
        def by_row(curve: Curve) -> dict[str, Any]:
            order, sample = np.argsort(curve.sample.rows), curve.sample
            return {
                "y": sample.y[order],
                "w": sample.w[order],
                "h": curve.h,
                "loss": curve.loss.name,
                "q": curve.loss.q,
            }

        first, pilot = self._components[0], self._pilot
        return {
            "design": self._design,
            "constant": self.constant,
            "method": self._method,
            "notes": self._notes,
            "kernel": first.smoother.kernel.name,
            "serial": first.serial,
            "rule": first.rule,
            "knots": pilot.splines.knots,
            "params": pilot.params,
            "covariance": pilot.covariance,
            "components": [
                {
                    "estimate": by_row(c.estimate),
                    "pilot": by_row(c.curves[0]),
                    "offset": c.offset,
                    "partial": c.design.y,
                }
                for c in self._components
            ],
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        design, smoother = state["design"], smoother_of(1, state["kernel"])
        pilot = SplinePilot(design, Splines(state["knots"]), state["params"], state["covariance"])

        def curve(a: int, saved: dict[str, Any]) -> Curve:
            sample = univariate(design.x[:, a], saved["y"], saved["w"])
            sample = replace(sample, w=saved["w"][sample.rows])  # already scaled to mean one
            return Curve(sample, LOSSES[saved["loss"]](saved["q"]), smoother, saved["h"])

        components = [
            Component(
                replace(univariate_design(design, a, c["partial"]), y=c["partial"]),
                [curve(a, c["pilot"])],
                np.zeros(0),
                state["serial"],
                state["rule"],
                curve(a, c["estimate"]),
                c["offset"],
                pilot,
                a,
            )
            for a, c in enumerate(state["components"])
        ]
        results = cls(components, state["constant"], state["method"])
        results._notes = state["notes"]
        return results
