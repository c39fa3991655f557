"""Local polynomial quantile, expectile and mean regression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._threads import execution
from .._warnings import announce
from ..data import arguments
from ..data.design import Design
from ..data.formula import caller_names
from ..smoothing.losses import LOSSES
from . import cautions, curve_tests, specification
from .base import Model, fit_surfaces, is_serial, smoother_of
from .outcome import TestResult
from .results import CurveResults, Residuals, coefficient_table
from .storage import arm_state, restore_arm
from .target import Arm, Target

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

POINTWISE_NOTE = "Intervals are pointwise and allow for smoothing bias; corridor() is simultaneous."


class LocalResults(Residuals, CurveResults):
    """A fitted curve or surface, at one level or several.

    With several levels, ``results[q]`` is one of them, and `predict` has a column for
    each, rearranged so that they never cross.
    """

    @property
    def bandwidth(self) -> Any:
        """A Series by term; with several levels or cells, a DataFrame with a row for each."""
        design = self._design
        h = np.array([curve.h[: len(design.names)] for curve in self._target.curves])
        keys = {"q": self._levels} if self._many else {}
        keys |= {"cell": design.cell_names} if design.factors else {}  # type: ignore[dict-item]
        if not keys:
            return pd.Series(h[0], design.names, name="bandwidth")
        index = pd.MultiIndex.from_product(list(keys.values()), names=list(keys))
        return pd.DataFrame(h, index if len(keys) > 1 else index.get_level_values(0), design.names)

    @property
    def params(self) -> Any:
        """The controls' coefficients."""
        beta = np.array([surface.beta for surface in self._target.arms[0].surfaces])
        return self._labelled(beta, pd.Index(self._design.control_names))

    @property
    def bse(self) -> Any:
        """The standard errors of `params`."""
        surfaces = self._target.arms[0].surfaces
        with self._running():
            errors = [np.sqrt(np.diag(s.covariance)) if len(s.beta) else s.beta for s in surfaces]
        return self._labelled(np.array(errors), pd.Index(self._design.control_names))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample, the settings, and estimates with intervals at the covariates' quartiles."""
        from ..report.tables import Report

        alpha, target = arguments.probability("alpha", alpha), self._target
        with self._running():
            fit = ("Pseudo R-squared", self._pseudo_r2(target.losses))
            tables = [
                ("Bandwidths", self._bandwidth_table()),
                ("Estimates at the covariates' quartiles", self._quartile_table(alpha)),
            ]
            notes = [POINTWISE_NOTE, *self._notes, *self._summary_notes()]
            for surface in target.arms[0].surfaces if self._design.control_names else ():
                units = (
                    surface.dependence.count
                    if self._design.groups is not None and surface.dependence
                    else np.inf
                )
                errors = np.sqrt(np.diag(surface.covariance))
                table = coefficient_table(
                    self._design.control_names, surface.beta, errors, alpha, units
                )
                tables.append(
                    (f"Controls, q={surface.loss.q:g}" if self._many else "Controls", table)
                )
                notes.append("Curves are shown at the controls' means.")
        title = f"Local {target.first.loss.name.title()} Regression Results"
        return Report(title, [*self._facts(), fit, *self._method_facts()], tables, notes)

    def test_fit(
        self, null: Any, *, method: str = "sup", start: Any = None, region: Any = None,
        grid: Any = None, reps: int | None = None, rng: Any = None, eval_env: Any = 0,
        n_jobs: int | None = None, progress: bool | None = None,
    ) -> TestResult:  # fmt: skip
        """Test a parametric model against the smooth one, and find where it fails most.

        Parameters
        ----------
        null : str, fitted linear model or callable
            A formula; fitted statsmodels ``QuantReg`` or ``OLS`` results or
            `LinearExpectileReg` results, on the same rows and level; or a function
            ``g(data, params)``.
        method : {"sup", "corridor"}
            ``"sup"`` smooths the null's residuals and refits it in a wild bootstrap.
            ``"corridor"`` rejects when the null's curve leaves ``corridor()`` with the
            same `region`, `grid`, `reps` and `rng`, which is conservative.
        start : array, optional
            Starting values for a function's parameters.
        eval_env : int or dict
            As in ``from_formula``.

        The other arguments are those of `corridor`.
        """
        caller = caller_names(eval_env)
        with self._running(n_jobs, progress):
            return specification.test_fit(
                self._target, null, method, start, region, grid, reps, rng, caller
            )

    def test_shape(
        self, shape: str, *, term: str | None = None, region: Any = None, grid: Any = None,
        reps: int = 999, rng: Any = None, n_jobs: int | None = None, progress: bool | None = None,
    ) -> TestResult:  # fmt: skip
        """Test that the curve has a shape everywhere; a small p-value says that it has not.

        Parameters
        ----------
        shape : {"increasing", "decreasing", "convex", "concave"}
            Each is meant weakly: a flat curve has all four.
        term : str, optional
            The variable along which; needed when there are several.

        The other arguments are those of `corridor`.
        """
        with self._running(n_jobs, progress):
            return curve_tests.test_shape(self._target, shape, term, region, grid, reps, rng)

    def _state(self) -> dict[str, Any]:
        return {
            "design": self._design,
            "many": self._many,
            "arm": arm_state(self._target.arms[0]),
            "notes": self._notes,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        design = state["design"]
        results = cls(Target(design, [restore_arm(design, state["arm"])], state["many"]))
        results._notes = state["notes"]
        return results


class _LocalModel(Model):
    _loss: ClassVar[str]
    _design: Design

    def _fit(
        self,
        q: Any,
        bandwidth: Any,
        degree: Any,
        kernel: Any,
        cov_type: Any,
        n_jobs: Any,
        progress: Any,
    ) -> LocalResults:
        levels, many = arguments.levels(q)
        design, workers = self._design, arguments.workers(n_jobs, progress)
        smoother, serial = smoother_of(degree, kernel), is_serial(cov_type, design.groups)
        with execution(*workers):
            losses = [LOSSES[self._loss](level) for level in levels]
            notes = cautions.of_design(design, serial)
            surfaces = fit_surfaces(design, losses, bandwidth, smoother, serial)
            results = LocalResults(Target(design, [Arm(surfaces)], many), workers)
            results._notes = announce(notes + cautions.of_fit(results._target))
        return results


class _LevelModel(_LocalModel):
    def fit(
        self, q: Any = 0.5, *, bandwidth: Any = "auto", degree: int = 1, kernel: str = "quartic",
        cov_type: str | None = None, n_jobs: int | None = None, progress: bool | None = None,
    ) -> LocalResults:  # fmt: skip
        """Choose the bandwidths and return the fitted curve.

        Parameters
        ----------
        q : float or sequence of float
            The level or levels, strictly between 0 and 1.
        bandwidth : {"auto", "cv", "rule_of_thumb"}, float, sequence or dict
            A rule, one number, one per variable, or a dict by term. It is the window's
            half-width, or the Gaussian kernel's standard deviation, in the term's units
            (h in the papers).
        degree : {0, 1, 2, 3}
            That of the local polynomial.
        kernel : {"quartic", "epanechnikov", "triweight", "gaussian"}
            Multiplied across variables.
        cov_type : {None, "HAC"}
            ``"HAC"`` allows for serial dependence; the rows must be in time order.
        n_jobs : int, optional
            Workers for this fit and its results. By default, large jobs use all cores,
            or what ``joblib.parallel_config`` sets.
        progress : bool, optional
            Force the progress bar on or off. By default it appears for long jobs in a
            terminal or notebook.
        """
        return self._fit(q, bandwidth, degree, kernel, cov_type, n_jobs, progress)


class LocalQuantReg(_LevelModel):
    """Conditional quantiles by exact local polynomial fits.

    Parameters
    ----------
    endog : array or Series
        The response.
    exog : array, Series or DataFrame
        One to four smoothing variables, without a constant. A categorical column gives
        a curve per cell.
    missing, weights, groups : optional
        As in `from_formula`.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit(q=[0.1, 0.9])
    >>> res.predict({"income": [600, 1200]}).shape
    (2, 2)
    """

    _loss = "quantile"


class LocalExpectileReg(_LevelModel):
    """Conditional expectiles by local asymmetric least squares.

    The parameters are those of `LocalQuantReg`.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalExpectileReg(engel.foodexp, engel.income).fit(q=0.8, bandwidth=500)
    >>> bool(res.derivative([1000]).iloc[0] > 0)
    True
    """

    _loss = "expectile"


class LocalMeanReg(_LocalModel):
    """The conditional mean by local polynomial least squares.

    The parameters are those of `LocalQuantReg`.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalMeanReg.from_formula("foodexp ~ np.log(income)", engel).fit()
    >>> list(res.bandwidth.index)
    ['np.log(income)']
    """

    _loss = "mean"

    def fit(
        self, *, bandwidth: Any = "auto", degree: int = 1, kernel: str = "quartic",
        cov_type: str | None = None, n_jobs: int | None = None, progress: bool | None = None,
    ) -> LocalResults:  # fmt: skip
        """Choose the bandwidths and return the fitted curve; see `LocalQuantReg.fit`."""
        return self._fit(0.5, bandwidth, degree, kernel, cov_type, n_jobs, progress)
