"""What all results built on local fits have in common."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._threads import execution
from .._types import Array
from .._warnings import announce
from ..data import arguments
from ..data.design import Design, Points
from ..data.grid import quartiles
from ..report import plots
from ..smoothing.linear import LinearFit
from . import bands, cautions
from .corridor import Corridor, Displayed
from .storage import Saved
from .target import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(Saved, Displayed):
    """Fitted values, residuals and saving, given a way to evaluate the fit."""

    def __init__(
        self, design: Design, levels: list[float], many: bool, workers: tuple[Any, Any]
    ) -> None:
        self._design, self._levels, self._many, self._workers = design, levels, many, workers
        self._notes: list[str] = []

    def _at(self, points: Points, axis: int = 0, order: int = 0, exact: bool = False) -> Array:
        """The estimate or its derivative, a row per level."""
        raise NotImplementedError

    def _intervals(self, points: Points, alpha: float, estimate: Array) -> tuple[Array, ...]:
        """Pointwise standard errors, lower limits and upper limits."""
        raise NotImplementedError

    def _thin(self, points: Points) -> Array:
        """Which of some complete points have a window that is too thin for its level."""
        raise NotImplementedError

    def _cautions(self, points: Points, values: Array) -> list[str]:
        thin = points.complete & ~np.isnan(values).any(axis=0)
        if thin.any():
            with self._running():
                thin[thin] = self._thin(points if thin.all() else points.take(np.flatnonzero(thin)))
        return announce(cautions.unsupported(points, values) + cautions.thin_windows(thin))

    def _summary_notes(self) -> list[str]:
        """Warnings about the points that a summary shows."""
        points = quartiles(self._design)
        return self._cautions(points, self._at(points))

    def _running(self, n_jobs: Any = None, progress: Any = None) -> AbstractContextManager[None]:
        n_jobs, progress = arguments.workers(n_jobs, progress)
        own_jobs, own_progress = self._workers
        return execution(n_jobs or own_jobs, own_progress if progress is None else progress)

    def _labelled(self, values: Array, index: pd.Index, name: str | None = None) -> Any:
        if self._many:
            return pd.DataFrame(values.T, index, pd.Index(self._levels, name="q"), copy=True)
        return pd.Series(values[0], index, name=name, copy=True)

    def _evaluate(self, exog: Any, exact: Any, axis: int = 0, order: int = 0) -> Any:
        points, exact = self._design.encode(exog), arguments.flag("exact", exact)
        with self._running():
            values = (
                self._own
                if exog is None and not (exact or order)
                else self._at(points, axis, order, exact)
            )
        self._cautions(points, values)
        return self._labelled(values, points.frame.index)

    @cached_property
    def _own(self) -> Array:
        with self._running():
            return self._at(self._design.own_points)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.n

    @property
    def q(self) -> Any:
        """The level, or the list of levels in increasing order."""
        return list(self._levels) if self._many else self._levels[0]

    def predict(self, exog: Any = None, *, exact: bool = False) -> Any:
        """The estimate at new rows.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array, optional
            In the data's own columns; the fitted rows by default. Without the controls'
            columns, the estimate is at the controls' means.
        exact : bool
            Fit every point, instead of interpolating when there are more than 5,000.

        Returns
        -------
        Series, or a DataFrame with a column per level
            On the index of `exog`. NaN for a gap, or a point with no data near it.
        """
        return self._evaluate(exog, exact)

    def _facts(self) -> list[tuple[str, Any]]:
        return sample_facts(
            self._design.response,
            self._design.n,
            self._design.dropped,
            self._design.weights,
            self._design.groups,
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._design.response}, q={self.q}, {self.nobs} rows>"


def sample_facts(
    response: str, n: int, dropped: int, weights: Array | None, groups: Array | None
) -> list[tuple[str, Any]]:
    facts: list[tuple[str, Any]] = [
        ("Dep. Variable", response),
        ("No. Observations", n),
        ("Dropped rows", dropped),
    ]
    if weights is not None:
        facts.append(("Weighted, effective rows", round(weights.sum() ** 2 / (weights @ weights))))
    if groups is not None:
        facts.append(("Clusters", len(np.unique(groups))))
    return facts


class Residuals(Results):
    """Results whose estimate is a curve of the response."""

    @property
    def fittedvalues(self) -> Any:
        """The estimate at the fitted rows, on the data's index."""
        return self._labelled(self._own, self._design.index)

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        return self._labelled(self._design.y - self._own, self._design.index)

    def _pseudo_r2(self, losses: list[Any]) -> str:
        """One minus the loss of the fit over that of a constant."""
        design, shares = self._design, []
        for loss, fitted in zip(losses, self._own, strict=True):
            constant = LinearFit(np.ones((design.n, 1)), design.w, loss).coefficients(design.y)
            total = design.w @ loss.value(design.y - constant)
            shares.append(
                1 - np.nansum(design.w * loss.value(design.y - fitted)) / total if total else np.nan
            )
        return f"{shares[0]:.3f}" if len(shares) == 1 else f"{min(shares):.3f} to {max(shares):.3f}"


class Prediction:
    """Estimates with pointwise intervals. Returned by ``get_prediction``."""

    def __init__(self, results: Results, points: Points) -> None:
        self._results, self._points = results, points
        with results._running():
            self._estimate = results._at(points)

    @classmethod
    def at(cls, results: Results, exog: Any) -> Prediction:
        prediction = cls(results, results._design.encode(exog))
        results._cautions(prediction._points, prediction._estimate)
        return prediction

    @property
    def predicted_mean(self) -> Any:
        """The estimate, as from ``predict``."""
        return self._results._labelled(self._estimate, self._points.frame.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, all pointwise.

        With several levels there is a block of rows for each, and a ``q`` column.
        """
        results, alpha = self._results, arguments.probability("alpha", alpha)
        with results._running():
            values = self._estimate, *results._intervals(self._points, alpha, self._estimate)
        names = ("mean", "mean_se", "mean_ci_lower", "mean_ci_upper")
        count = len(self._points.x)
        index = self._points.frame.index[np.tile(np.arange(count), len(results._levels))]
        frame = pd.DataFrame({k: v.ravel() for k, v in zip(names, values, strict=True)}, index)
        if results._many:
            frame.insert(0, "q", np.repeat(results._levels, count))
        return frame

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The pointwise limits, as two columns."""
        return self.summary_frame(alpha)[["mean_ci_lower", "mean_ci_upper"]].to_numpy()


class CurveResults(Results):
    """Results with derivatives, intervals and corridors."""

    def __init__(self, target: Target, workers: tuple[Any, Any] = (None, None)) -> None:
        super().__init__(target.design, target.levels, target.many, workers)
        self._target = target

    def _at(self, points: Points, axis: int = 0, order: int = 0, exact: bool = False) -> Array:
        return self._target.at(points, axis, order, exact)

    def _intervals(self, points: Points, alpha: float, estimate: Array) -> tuple[Array, ...]:
        return bands.intervals(self._target, points, alpha, estimate)

    def _thin(self, points: Points) -> Array:
        return np.any([s.thin(points) for arm in self._target.arms for s in arm.surfaces], axis=0)

    def __getitem__(self, q: float) -> Self:
        """The results at one of the fitted levels."""
        level = arguments.probability("q", q)
        found = np.flatnonzero(np.isclose(self._levels, level, rtol=0, atol=1e-9))
        if not len(found):
            raise KeyError(f"q={q} was not fitted; the levels are {self._levels}.")
        one = object.__new__(type(self))
        one.__dict__.update({k: v for k, v in vars(self).items() if k != "_own"})
        one._target = self._target.level(int(found[0]))
        one._levels, one._many = one._target.levels, False
        return one

    def __iter__(self) -> Iterator[float]:
        return iter(self._levels)

    def derivative(self, exog: Any = None, *, term: str | None = None, exact: bool = False) -> Any:
        """The slope along a smoothing variable, per unit of that term (per day, for dates).

        `term` may be left out when there is only one. Otherwise as `predict`.
        """
        return self._evaluate(
            exog, exact, bands.derivative_axis(self._design, self._target.first.smoother, term), 1
        )

    def get_prediction(self, exog: Any = None) -> Prediction:
        """Estimates with pointwise intervals; call ``summary_frame`` on the result."""
        return Prediction.at(self, exog)

    def corridor(
        self, alpha: float = 0.05, *, method: str = "robust", region: Any = None, grid: Any = None,
        side: str = "two-sided", derivative: str | None = None, reps: int | None = None,
        rng: Any = None, n_jobs: int | None = None, progress: bool | None = None,
    ) -> Corridor:  # fmt: skip
        """A band that holds the whole curve, over all grid points, cells and levels at once.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"robust", "asymptotic", "bootstrap"}
            ``"robust"`` is calibrated. The other two are those of Chao, Proksch, Dette and
            Härdle, and can cover far less than the nominal level.
        region : dict, optional
            ``{column: (low, high)}``. The default is each variable's 5% to 95% range,
            less the points that the data do not support.
        grid : DataFrame, int or list of int, optional
            The points themselves, or a count per axis.
        side : {"two-sided", "lower", "upper"}
            ``"lower"`` gives a lower limit alone; the upper one is infinite.
        derivative : str, optional
            Cover the slope along this term instead of the curve.
        reps : int, optional
            Simulated draws: 1,000, or 20 / alpha if that is more.
        rng : int or numpy.random.Generator, optional
            The same seed gives the same corridor, whatever `n_jobs` is.
        n_jobs, progress : optional
            As in ``fit``, whose values are the defaults.
        """
        with self._running(n_jobs, progress):
            return bands.corridor(
                self._target, alpha, method, region, grid, side, derivative, reps, rng
            )

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Figure:
        """Draw the estimate, and return the figure. Arguments as in `Corridor.plot`."""
        with self._running():
            points = self._target.grid()
            return plots.draw(
                bands.describe(self._target, points, {"estimate": self._at(points)}), ax, kind
            )

    def _method_facts(self) -> list[tuple[str, Any]]:
        surface = self._target.first
        facts: list[tuple[str, Any]] = [("Loss", surface.loss.name)]
        if surface.loss.name != "mean":
            levels = ", ".join(f"{q:g}" for q in self._levels)
            facts.append(
                (
                    "Level (q)",
                    levels
                    if len(levels) < 24
                    else f"{self._levels[0]:g}, ..., {self._levels[-1]:g}",
                )
            )
        if self._design.names:
            facts += [
                ("Kernel", surface.smoother.kernel.name),
                ("Degree", surface.smoother.degree),
                ("Bandwidth", surface.rule),
            ]
        errors = "HAC" if surface.serial else "robust" if self._design.groups is None else "cluster"
        return [*facts, ("Covariance Type", errors)]

    def _bandwidth_table(self) -> pd.DataFrame:
        rows = []
        for arm in self._target.arms:
            for surface in arm.surfaces:
                for cell, curve in zip(self._design.cell_names, surface.curves, strict=True):
                    keys = {"group": arm.name, "q": self._many and surface.loss.q, "cell": cell}
                    sizes = curve.smoother.widen(curve.bins, curve.sample.probes, curve.h, 0.0)[1]
                    rows.append(
                        [
                            *((k, v) for k, v in keys.items() if v),
                            *zip(self._design.names, curve.h, strict=False),
                            ("rows", curve.sample.n),
                            ("effective local n", round(np.median(sizes))),
                        ]
                    )
        return pd.DataFrame([[v for _, v in row] for row in rows], columns=[k for k, _ in rows[0]])

    def _quartile_table(self, alpha: float) -> pd.DataFrame:
        points = quartiles(self._design)
        frame = Prediction(self, points).summary_frame(alpha).reset_index(drop=True)
        names = ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        frame.columns = pd.Index(["q"] * self._many + names)
        where = pd.concat([points.frame] * len(self._levels), ignore_index=True)
        return pd.concat(
            [frame.iloc[:, : int(self._many)], where, frame.iloc[:, int(self._many) :]], axis=1
        )


def coefficient_table(
    names: list[str], params: Array, bse: Array, alpha: float, units: float = np.inf
) -> pd.DataFrame:
    """Coefficients with normal tests, or t tests when the errors rest on few `units`."""
    from scipy.special import stdtr, stdtrit

    freedom = min(max(units - 1, 1), 1e9)
    with np.errstate(all="ignore"):
        ratio = params / bse
    half, letter = stdtrit(freedom, 1 - alpha / 2) * bse, "z" if np.isinf(units) else "t"
    return pd.DataFrame({
        "": names, "coef": params, "std err": bse, letter: ratio,
        f"P>|{letter}|": [f"{p:.3f}" for p in 2 * stdtr(freedom, -np.abs(ratio))],
        f"[{alpha / 2:g}": params - half, f"{1 - alpha / 2:g}]": params + half,
    })  # fmt: skip
