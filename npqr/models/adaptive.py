"""Local quantile regression with a bandwidth for each point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._threads import execution
from .._types import Array, ArrayLike, Bandwidth, Keywords, Levels, Seed
from .._warnings import announce
from ..adaptive import propagation
from ..adaptive.estimand import (
    Adaptive,
    Tuning,
    laplace_scale,
    narrow_pilot,
    simulated_critical_values,
)
from ..adaptive.windows import AdaptiveCurve, default_ladder
from ..data.controls import check_controls
from ..data.options import losses_at, serial_of
from ..data.reading import Formulas
from ..data.table import Reading
from ..estimands import cautions, levels
from ..formulas import arguments
from ..linear.controls import fitted_share
from ..local.level import SmoothingProblem
from ..results.adaptive import AdaptiveResults
from .base import Model, smoother_of

_MOST_RUNGS = 40
_TAKEN = ("weights", "controls", "absorb")


class AdaptiveQuantReg(Model):
    """Conditional quantiles with jumps, kinks or changing smoothness.

    At each point the window grows until a likelihood-ratio test finds that its fit no
    longer suits the smaller windows (Spokoiny, Wang and Härdle, 2013). The parameters are those
    of `LocalQuantReg`; groups and categorical terms are refused.

    References
    ----------
    Spokoiny, Wang and Härdle (2013), *Local Quantile Regression*.

    Examples
    --------
    >>> import npqr, numpy as np
    >>> x = np.linspace(0, 1, 300)
    >>> y = 5.0 * (x > 0.5) + np.random.default_rng(0).normal(0, 0.2, 300)
    >>> res = npqr.AdaptiveQuantReg(y, x).fit(rng=0)
    >>> res.predict([0.4, 0.6]).round().abs().tolist()
    [0.0, 5.0]
    """

    def _read(self, reading: Reading, formulas: Formulas) -> Self:
        super()._read(reading, formulas)
        cautions.refuse_options(self._design, None, "AdaptiveQuantReg", _TAKEN)
        return self

    def fit(
        self,
        q: Levels = 0.5,
        *,
        degree: int = 1,
        bandwidths: Sequence[Bandwidth] | Array | pd.DataFrame | None = None,
        alpha: float = 0.25,
        power: float = 0.5,
        smooth: bool = True,
        kernel: str = "quartic",
        noise: str = "ald",
        critical_values: ArrayLike | None = None,
        reps: int = 1000,
        rng: Seed | None = None,
        cov_type: str | None = None,
        cov_kwds: Keywords | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> AdaptiveResults:
        """Simulate the tests' critical values and return the fitted curve.

        Parameters
        ----------
        q : float or sequence of float
            The level or levels. They share one ladder.
        degree : {0, 1, 2}
        bandwidths : array, optional
            The increasing ladder: a number per rung, or a row per rung and a column per
            variable. By default it is geometric, from a few rows to the whole sample.
        alpha, power : float
            False stops may add `alpha` times the parametric risk, measured by this power
            of the loss (r in the paper). A smaller `alpha` smooths more.
        smooth : bool
            Test at half the critical values, smooth the chosen bandwidths over neighbouring
            points, and shrink them to undo the tests' delay in stopping. With False, each is
            the last rung accepted at the critical values themselves.
        noise : {"ald", "normal", "t"}
            The simulated noise: asymmetric Laplace, normal or t(3).
        critical_values : array, optional
            Those of an earlier fit with the same ladder, levels and degree. Nothing is
            then simulated, so `alpha`, `power`, `noise` and `reps` must be left alone.
        reps : int
            Simulated samples.
        kernel, rng, n_jobs, progress
            As in `LocalQuantReg.fit` and ``corridor``.
        cov_type, cov_kwds : None
            Serial dependence is refused: the tests assume independent rows.
        """
        design, (losses, many) = self._design, losses_at("quantile", q)
        smoother, workers = smoother_of(degree, kernel, 2), arguments.workers(n_jobs, progress)
        cautions.refuse_options(
            design, serial_of(cov_type, cov_kwds, None, None), "AdaptiveQuantReg", _TAKEN
        )
        tuning = Tuning(
            arguments.probability("alpha", alpha),
            arguments.positive("power", power),
            arguments.choice("noise", noise, propagation.NOISES),
            arguments.integer("reps", reps, 100, 50_000),
        )
        smooth, generator = arguments.flag("smooth", smooth), arguments.generator(rng)
        design.require_estimable(degree, smoother.coefficients(len(design.names)))
        setting, parts = SmoothingProblem(design, smoother, None, "given"), []
        ladder = default_ladder(setting.samples[0], min(losses, key=lambda own: own.tail), smoother)
        ladder = ladder if bandwidths is None else _ladder(bandwidths, design.names)
        given = None
        if critical_values is not None:
            changed = {k: v for k, v in vars(tuning).items() if v != getattr(Tuning, k)}
            arguments.unused("with critical_values=, which replaces the simulation", **changed)
            given = _given_values(critical_values, len(losses), len(ladder) - 1)
        with execution(*workers):
            for k, loss in enumerate(losses):
                first = replace(setting, rule="auto").fit(loss, None) if design.adjusted else None
                linear = (first.beta, first.effects, first.correction) if first else ()
                surface = narrow_pilot(setting, loss, linear)
                pilot, own = surface.curves[0], tuning if given is None else None
                if given is None:
                    critical = simulated_critical_values(pilot, ladder, tuning, generator)
                else:
                    critical = given[k]
                scale = laplace_scale(pilot, fitted_share(design, surface.corrected))
                windows = ladder, critical, scale, smooth
                curve = AdaptiveCurve(pilot.sample, loss, smoother, *windows)
                parts.append(Adaptive(design, surface, curve, own))
            fit = levels.Levels(parts, many)
            limit = (
                "The bandwidths are then chosen from too little noise; LocalQuantReg allows for it."
            )
            notes = cautions.far_level(setting.samples[0].size, losses) + check_controls(design)
            notes += cautions.mass_points(fit, limit) + cautions.plain_effects(
                design, fit.uncorrected
            )
        return AdaptiveResults(self, fit, announce(notes), workers)


def _ladder(bandwidths: Any, names: list[str]) -> Array:
    if isinstance(bandwidths, pd.DataFrame):
        bandwidths = [row for _, row in bandwidths.iterrows()]
    if (
        isinstance(bandwidths, str)
        or not hasattr(bandwidths, "__len__")
        or not 2 <= len(bandwidths) <= _MOST_RUNGS
    ):
        raise ValueError(
            f"bandwidths={bandwidths!r} must be an increasing list of 2 to {_MOST_RUNGS} "
            "bandwidths."
        )
    ladder = np.array([arguments.bandwidth(rung, names, ()) for rung in bandwidths])
    if not (np.diff(ladder, axis=0) > 0).all():
        raise ValueError(f"bandwidths={bandwidths!r} must increase from each rung to the next.")
    return ladder


def _given_values(values: ArrayLike, rows: int, count: int) -> Array:
    try:
        critical = np.array(values, float, ndmin=2)
    except (TypeError, ValueError):
        critical = np.array(np.nan)
    if critical.shape != (rows, count) or not (critical >= 0).all():
        raise ValueError(
            f"critical_values must be {count} non-negative numbers, one fewer than the ladder's "
            "rungs, for each quantile. Pass the earlier fit's ladder too, as "
            "bandwidths=results.bandwidth."
        )
    return critical
