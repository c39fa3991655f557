"""Additive quantile regression."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data import arguments
from ..data.design import Design, Points
from ..data.notes import announce
from ..inference.sandwich import sandwich
from ..report import plots
from ..smoothing import additive
from ..smoothing._jit import Array
from ..smoothing.additive import Splines, univariate
from ..smoothing.curve import Curve
from ..smoothing.linear import LinearFit
from ..smoothing.losses import LOSSES, Loss, Quantile
from ..smoothing.parallel import execution
from ..smoothing.sample import spread, weighted_quantiles
from . import cautions
from .base import Model, is_serial, one_level, require_independent_rows, smoother_of
from .components import Component, ComponentResults, SplinePilot
from .results import Prediction, Residuals, coefficient_table
from .surface import RULES, Surface, dependence_of
from .target import Arm, Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

METHODS = ("oracle", "average", "backfit")
MOST_COMPONENTS = 50
MOST_PILOT_CELLS = 150_000_000  # rows times spline columns
_MOST_AVERAGED = 3
_MOST_SWEEPS = 20


class AdditiveQuantReg(Model):
    """A conditional quantile that is a constant plus one smooth function per covariate.

    The parameters are those of `LocalQuantReg`, with up to 50 numeric covariates.
    Categorical terms and controls enter linearly.

    Examples
    --------
    >>> import npqr, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(-2, 2, (300, 2))
    >>> y = 5 + x[:, 0] + np.sin(2 * x[:, 1]) + rng.normal(0, 0.2, 300)
    >>> res = npqr.AdditiveQuantReg(y, x).fit()
    >>> round(res.constant), res.component("x1").derivative([0.0]).round().item()
    (5, 1.0)
    """

    _additive = True

    def fit(
        self, q: float = 0.5, *, bandwidth: Any = "auto", method: str = "oracle", kernel: str = "quartic",
        cov_type: str | None = None, n_jobs: int | None = None, progress: bool | None = None,
    ) -> AdditiveResults:  # fmt: skip
        """Fit the components, each local linear with its own bandwidth.

        Parameters
        ----------
        q : float
            One level.
        method : {"oracle", "average", "backfit"}
            ``"average"`` averages a full-dimensional fit over the other covariates, and
            takes three at most. ``"oracle"`` refits each component to the response less
            a pilot's other components; the pilot is the average estimator or, past three
            covariates, an additive spline. ``"backfit"`` repeats that until it settles.

        The other arguments are those of `LocalQuantReg.fit`.
        """
        design, loss = self._design, Quantile(one_level(q, "AdditiveQuantReg"))
        smoother, workers = smoother_of(1, kernel), arguments.workers(n_jobs, progress)
        serial, d = is_serial(cov_type, design.groups), len(design.names)
        chosen = arguments.bandwidth(bandwidth, design.names, RULES)
        require_independent_rows(chosen, design, serial)
        _require_size(design, arguments.choice("method", method, METHODS))
        with execution(*workers):
            pilot = _spline_pilot(design, loss, serial)
            y = design.y - design.z @ pilot.params[1 : 1 + design.z.shape[1]]
            y -= np.median(y)
            parts, surfaces = np.array([pilot.part(a) for a in range(d)]), []
            for a in range(d):
                own = _univariate_design(design, a, y - parts.sum(axis=0) + parts[a])
                rule = chosen if isinstance(chosen, str) else chosen[None, a : a + 1]
                surfaces.append(Surface.fit(own, [univariate(own.x[:, 0], own.y, own.w)], loss, smoother, rule, serial))
            data = design.x, y, design.w, loss, smoother, np.array([s.curves[0].h[0] for s in surfaces])
            if d <= _MOST_AVERAGED:
                curves = additive.average_estimator(*data)
                parts = np.array([additive.at_rows(curve) for curve in curves])
            if method != "average":
                curves = additive.refit(*data, parts, _MOST_SWEEPS if method == "backfit" else 1)
            results = _centred(pilot, surfaces, curves, method, workers)
            notes = cautions.far_level(design.n, [loss]) + cautions.few_clusters(design.groups)
            results._notes = announce(notes + cautions.on_mass_point(design.y, loss.q))
        return results


def _require_size(design: Design, method: str) -> None:
    d = len(design.names)
    columns = 1 + design.z.shape[1] + d * Splines.size(design.n)
    if d > MOST_COMPONENTS or design.n * columns > MOST_PILOT_CELLS:
        raise ValueError(
            f"{d} components and {design.n:,} rows are past the limit of {MOST_COMPONENTS} components "
            f"and {MOST_PILOT_CELLS:,} rows times spline columns. Move covariates to controls=."
        )
    if method == "average" and d > _MOST_AVERAGED:
        raise ValueError(f"method='average' is limited to {_MOST_AVERAGED} covariates, and there are {d}; use 'oracle' or 'backfit'.")
    design.require_estimable(1, columns)


def _spline_pilot(design: Design, loss: Loss, serial: bool) -> SplinePilot:
    splines, linear = Splines.on(design.x), design.z.shape[1]
    matrix = splines.design(design.x, design.z)
    if linear:  # a control that the splines explain would be dropped in silence
        others = np.delete(matrix, np.arange(1, 1 + linear), axis=1)
        net = design.z - others @ np.linalg.lstsq(others, design.z, rcond=None)[0]
        design.require_identified(net / design.z.std(axis=0))
    keep, middle = additive.independent_columns(matrix), np.median(design.y)
    matrix = matrix[:, keep]
    params, covariance = np.zeros(len(keep)), np.zeros((len(keep), len(keep)))
    params[keep] = LinearFit(matrix, design.w, loss).coefficients(design.y - middle)
    residuals = design.y - middle - matrix @ params[keep]
    params[0] += middle
    # The residuals that the fit interpolates say nothing about the density at zero.
    free = np.abs(residuals) > 1e-9 * spread(design.y)
    free |= free.sum() < 5
    density = np.empty(design.n)
    density[free] = loss.curvature(residuals[free], design.w[free], 30.0).values
    density[~free] = density[free].mean()
    scores = np.where(free, loss.score(residuals), np.sqrt(loss.q * (1 - loss.q)))
    dependence = dependence_of(design, serial, lambda: scores)
    density = 0.8 * density + 0.2 * density.mean()
    covariance[np.ix_(keep, keep)] = sandwich(matrix, design.w, scores, density, dependence)
    return SplinePilot(design, splines, params, covariance)


def _univariate_design(design: Design, a: int, partial: Array) -> Design:
    partial = partial - weighted_quantiles(partial, design.w, [0.5])[0]
    return replace(
        design, response=f"component of {design.response}", variables=[design.variables[a]],
        x=design.x[:, a : a + 1], y=partial, control_terms=[], control_names=[],
        z=design.z[:, :0], z_means=design.z_means[:0],
    )  # fmt: skip


def _centred(pilot: SplinePilot, surfaces: list[Surface], curves: list[Curve], method: str, workers: tuple[Any, Any]) -> AdditiveResults:
    design, loss = pilot.design, surfaces[0].loss
    values = np.empty((len(curves), design.n))
    for row, curve in zip(values, curves, strict=True):
        row[curve.sample.rows] = curve.at(curve.sample.x.T)
    offsets = np.average(values, axis=1, weights=design.w)
    values -= offsets[:, None]
    rest = design.y - values.sum(axis=0) - design.z @ pilot.params[1 : 1 + design.z.shape[1]]
    constant = float(LinearFit(np.ones((design.n, 1)), design.w, loss).coefficients(rest)[0])
    components = [
        # The design keeps the partial residuals, for plots.
        Component(replace(s.design, y=rest - constant + values[a]), s.curves, s.beta, s.serial, s.rule, curves[a], float(offsets[a]), pilot, a)
        for a, s in enumerate(surfaces)
    ]
    return AdditiveResults(components, constant, method, workers)


class AdditiveResults(Residuals):
    """A fitted additive model.

    Attributes
    ----------
    constant : float
        The fitted quantile with every component at zero and the linear terms at their means.
    """

    def __init__(self, components: list[Component], constant: float, method: str, workers: tuple[Any, Any] = (None, None)) -> None:
        self._components, self._pilot = components, components[0].pilot
        super().__init__(self._pilot.design, [components[0].loss.q], False, workers)
        self.constant, self._method = constant, method
        self._linear = slice(1, 1 + self._design.z.shape[1])

    def _at(self, points: Points, axis: int = 0, order: int = 0, exact: bool = False) -> Array:
        def part(a: int) -> Array:
            return self._components[a].at(replace(points, x=points.x[:, a : a + 1], z=None), 0, order, exact)

        if order:
            return np.where(points.complete, part(axis), np.nan)[None]
        linear = 0.0 if points.z is None else points.z @ self._pilot.params[self._linear]
        return (self.constant + linear + np.sum([part(a) for a in range(len(self._components))], axis=0))[None]

    def component(self, term: str) -> ComponentResults:
        """One component, with mean zero over the rows: a curve with its own corridor."""
        surface = self._components[arguments.term_number(term, self._design.names)]
        return ComponentResults(Target(surface.design, [Arm([surface])], False), self._workers)

    @property
    def bandwidth(self) -> pd.Series:
        """Each component's bandwidth."""
        return pd.Series([c.curves[0].h[0] for c in self._components], self._design.names, name="bandwidth")

    @property
    def params(self) -> pd.Series:
        """The coefficients of the categorical terms and controls."""
        return pd.Series(self._pilot.params[self._linear], self._design.control_names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(np.diag(self._pilot.covariance)[self._linear]), self._design.control_names)

    def derivative(self, exog: Any = None, *, term: str | None = None, exact: bool = False) -> Any:
        """The slope of one term's component. Otherwise as `predict`."""
        return self._evaluate(exog, exact, arguments.term_number(term, self._design.names), 1)

    def _intervals(self, points: Points, alpha: float, estimate: Array) -> tuple[Array, ...]:
        """Those of the spline pilot, whose bias is small, stretched to hold the estimate."""
        z = np.zeros((len(points.x), self._design.z.shape[1])) if points.z is None else points.z
        matrix = self._pilot.splines.design(np.nan_to_num(points.x), z)
        se = np.sqrt(np.abs(np.einsum("ij,ij->i", matrix @ self._pilot.covariance, matrix))) + 0 * estimate
        centre, half = matrix @ self._pilot.params, ndtri(1 - alpha / 2) * se
        return se, np.minimum(centre - half, estimate), np.maximum(centre + half, estimate)

    def get_prediction(self, exog: Any = None) -> Prediction:
        """Estimates with pointwise intervals; call ``summary_frame`` on the result."""
        return Prediction.at(self, exog)

    def corridor(self, *args: Any, **options: Any) -> NoReturn:
        """Not offered for the whole model: use ``component(term).corridor()``."""
        raise ValueError(
            f"An additive model has a corridor per component, as in component({self._design.names[0]!r})"
            ".corridor(). To test a parametric model, use npqr.lack_of_fit."
        )

    test_fit = test_shape = corridor

    def summary(self, alpha: float = 0.05) -> Summary:
        """The settings, each component at its variable's quartiles, and the linear terms."""
        from ..report.tables import Report

        alpha, design = arguments.probability("alpha", alpha), self._design
        parts = [self.component(name) for name in design.names]
        pilot = "average estimator" if len(parts) <= _MOST_AVERAGED else "additive spline"
        with self._running():
            facts = [*self._facts(), ("Pseudo R-squared", self._pseudo_r2([self._components[0].loss]))]
            sizes = [part._bandwidth_table().iloc[0, -1] for part in parts]
            frames = [part._quartile_table(alpha) for part in parts]
        facts += [("Constant", self.constant), ("Method", self._method), *parts[0]._method_facts()[1:]]
        facts += [("Pilot", pilot)] * (self._method != "average")
        estimates = pd.concat([f.set_axis(["at", *f.columns[1:]], axis=1).astype(object) for f in frames])
        estimates.insert(0, "term", [f.columns[0] for f in frames for _ in range(len(f))])
        widths = pd.DataFrame({"term": design.names, "bandwidth": self.bandwidth.to_numpy(), "effective local n": sizes})
        tables = [("Bandwidths", widths), ("Components at their quartiles", estimates)]
        if design.control_names:
            units = np.inf if design.groups is None else design.groups.max() + 1
            table = coefficient_table(design.control_names, self.params.to_numpy(), self.bse.to_numpy(), alpha, units)
            tables.append(("Linear terms", table))
        notes = ["Components have mean zero. Intervals are pointwise; component(term).corridor() is simultaneous."]
        notes += ["Past three covariates a full-dimensional pilot fails, so the pilot is an additive spline."] * (len(parts) > _MOST_AVERAGED)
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
            plots.add_legend(figure, axes, dict(zip(labels, legend.legend_handles, strict=True)), True)
        return figure

    def _state(self) -> dict[str, Any]:
        def by_row(curve: Curve) -> dict[str, Any]:
            order, sample = np.argsort(curve.sample.rows), curve.sample
            return {"y": sample.y[order], "w": sample.w[order], "h": curve.h, "loss": curve.loss.name, "q": curve.loss.q}

        first, pilot = self._components[0], self._pilot
        return {
            "design": self._design, "constant": self.constant, "method": self._method, "notes": self._notes,
            "kernel": first.smoother.kernel.name, "serial": first.serial, "rule": first.rule,
            "knots": pilot.splines.knots, "params": pilot.params, "covariance": pilot.covariance,
            "components": [
                {"estimate": by_row(c.estimate), "pilot": by_row(c.curves[0]), "offset": c.offset, "partial": c.design.y}
                for c in self._components
            ],
        }  # fmt: skip

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        design, smoother = state["design"], smoother_of(1, state["kernel"])
        pilot = SplinePilot(design, Splines(state["knots"]), state["params"], state["covariance"])

        def curve(a: int, saved: dict[str, Any]) -> Curve:
            sample = univariate(design.x[:, a], saved["y"], saved["w"])
            return Curve(sample, LOSSES[saved["loss"]](saved["q"]), smoother, saved["h"])

        components = [
            Component(
                replace(_univariate_design(design, a, c["partial"]), y=c["partial"]), [curve(a, c["pilot"])],
                np.zeros(0), state["serial"], state["rule"], curve(a, c["estimate"]), c["offset"], pilot, a,
            )
            for a, c in enumerate(state["components"])
        ]  # fmt: skip
        results = cls(components, state["constant"], state["method"])
        results._notes = state["notes"]
        return results
