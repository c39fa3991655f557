"""Additive quantile regression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._threads import execution
from .._warnings import announce
from ..data import arguments
from ..data.design import Design
from ..inference.sandwich import sandwich
from ..smoothing import additive
from ..smoothing.additive import Splines, univariate
from ..smoothing.curve import Curve
from ..smoothing.linear import LinearFit
from ..smoothing.losses import Loss, Quantile
from ..smoothing.sample import spread
from . import cautions
from .additive_results import MOST_AVERAGED, AdditiveResults, univariate_design
from .base import Model, is_serial, one_level, require_independent_rows, smoother_of
from .components import Component, SplinePilot
from .surface import RULES, Surface, dependence_of

METHODS = ("oracle", "average", "backfit")
MOST_COMPONENTS = 50
MOST_PILOT_CELLS = 150_000_000  # rows times spline columns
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
        self,
        q: float = 0.5,
        *,
        bandwidth: Any = "auto",
        method: str = "oracle",
        kernel: str = "quartic",
        cov_type: str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> AdditiveResults:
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
        notes = cautions.of_design(design, serial)
        with execution(*workers):
            pilot = _spline_pilot(design, loss, serial)
            y = design.y - design.z @ pilot.params[1 : 1 + design.z.shape[1]]
            y -= np.median(y)
            parts, surfaces = np.array([pilot.part(a) for a in range(d)]), []
            for a in range(d):
                own = univariate_design(design, a, y - parts.sum(axis=0) + parts[a])
                rule = chosen if isinstance(chosen, str) else chosen[None, a : a + 1]
                surfaces.append(
                    Surface.fit(
                        own, [univariate(own.x[:, 0], own.y, own.w)], loss, smoother, rule, serial
                    )
                )
            data = (
                design.x,
                y,
                design.w,
                loss,
                smoother,
                np.array([s.curves[0].h[0] for s in surfaces]),
            )
            if d <= MOST_AVERAGED:
                curves = additive.average_estimator(*data)
                parts = np.array([additive.at_rows(curve) for curve in curves])
            if method != "average":
                curves = additive.refit(*data, parts, _MOST_SWEEPS if method == "backfit" else 1)
            results = _centred(pilot, surfaces, curves, method, workers)
            notes += cautions.far_level(design.n, [loss]) + cautions.few_clusters(design.groups)
            results._notes = announce(notes + cautions.on_mass_point(design.y, loss.q))
        return results


def _require_size(design: Design, method: str) -> None:
    d = len(design.names)
    columns = 1 + design.z.shape[1] + d * Splines.size(design.n)
    if d > MOST_COMPONENTS or design.n * columns > MOST_PILOT_CELLS:
        raise ValueError(
            f"{d} components and {design.n:,} rows are past the limit of {MOST_COMPONENTS} "
            "components "
            f"and {MOST_PILOT_CELLS:,} rows times spline columns. Move covariates to controls=."
        )
    if method == "average" and d > MOST_AVERAGED:
        raise ValueError(
            f"method='average' is limited to {MOST_AVERAGED} covariates, and there are {d}; use "
            "'oracle' or 'backfit'."
        )
    design.require_estimable(1, columns)


def _spline_pilot(design: Design, loss: Loss, serial: bool) -> SplinePilot:
    splines, linear = Splines.on(design.x), design.z.shape[1]
    matrix = splines.design(design.x, design.z)
    keep, middle = additive.independent_columns(matrix), np.median(design.y)
    others = np.delete(matrix, np.s_[1 : 1 + linear], axis=1)
    for name, free in zip(
        design.control_names,
        additive.independent_columns(np.hstack([others, design.z]))[others.shape[1] :],
        strict=True,
    ):
        if not free:  # a spline column would be dropped in its place
            raise ValueError(f"The control {name!r} is collinear with the components; drop it.")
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


def _centred(
    pilot: SplinePilot,
    surfaces: list[Surface],
    curves: list[Curve],
    method: str,
    workers: tuple[Any, Any],
) -> AdditiveResults:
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
        Component(
            replace(s.design, y=rest - constant + values[a]),
            s.curves,
            s.beta,
            s.serial,
            s.rule,
            curves[a],
            float(offsets[a]),
            pilot,
            a,
        )
        for a, s in enumerate(surfaces)
    ]
    return AdditiveResults(components, constant, method, workers)
