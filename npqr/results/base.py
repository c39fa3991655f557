"""What all results have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._threads import execution
from .._types import Array, FileName, Fittable, Labelled, Rows
from .._warnings import announce
from ..core.exact_fit import LinearFit
from ..data.contrasts import identified, unidentified
from ..data.design import ON_WORKERS, Design, Points
from ..data.grid import quartiles
from ..data.unseen import without_unseen
from ..estimands import cautions
from ..estimands.beyond import RULES, extrapolated
from ..estimands.curves import CurveEstimand
from ..estimands.evaluation import intervals
from ..formulas import arguments
from ..formulas.formula import Scope
from ..inference.estimand import Estimand
from ..inference.request import LEVEL, EvaluationRequest
from ..inference.serial import Serial
from ..storage import schema
from .display import Displayed, Facts, correction_notes, cov_type_of, effect_facts, sample_facts
from .forecasts import Forecasts
from .partitioned import by_partition

Workers = tuple[int | None, bool | None]

# What to use for a name that only other results have, unless a class knows better.
_ELSEWHERE = {
    "test_zero test_dominance compare treated control": "fit a QuantileTreatmentEffect",
    "test_constant": "it tests an effect or a spread(low, high); for one curve, use test_fit",
    "spread": "fit a local quantile or expectile model at several values of q",
    "component constant terms": "fit an AdditiveQuantReg",
    "bandwidths critical_values": "fit an AdaptiveQuantReg; one bandwidth is in .bandwidth",
    "conf_int cov_params tvalues pvalues": "use get_margeff(), or get_prediction().conf_int()",
    "get_margeff contrast": "fit a local or an additive model",
    "average": "it is for a treatment effect's own results; here, use get_margeff() or contrast()",
    "balance overlap propensity distributions trimmed": "fit an UnconditionalQTE",
    "corrected conventional test_density": "fit a RegressionDiscontinuity",
    "total composition structure detailed": "fit a Decomposition",
    "by_time by_cohort cells test_pretrends": "fit an EventStudy",
    "bounds": "fit a ChangesInChanges",
    "first_stage test_instrument": "fit an UnconditionalQTE with instrument=",
    "confidence_set test_exogeneity": "fit an IVQuantReg",
    "summary_frame": "use get_prediction().summary_frame(), or that of a corridor",
    "shortfall": "fit a LocalQuantReg",
    "score cdf pdf backtest": "use the results of a fit to the response itself",
    "test_equal t_test wald_test table_column": "use that of get_margeff() or contrast()",
}


def labelled(fit: Estimand, values: Array, index: pd.Index, name: str | None = None) -> Labelled:
    """A row of values per level, as a Series or with a column for each."""
    if fit.many:
        return pd.DataFrame(values.T, index, pd.Index(fit.levels, name="q"), copy=True)
    return pd.Series(values[0], index, name=name, copy=True)


class Saved(Displayed):
    """Results that know their model, and can be written to a file.

    Attributes
    ----------
    model
        The model that was fitted.
    """

    _instead: ClassVar[dict[str, str]] = {}

    def __init__(
        self,
        model: Fittable,
        fit: Estimand,
        notes: Sequence[str] = (),
        workers: Workers = (None, None),
    ) -> None:
        self.model, self._fit, self._notes, self._workers = model, fit, list(notes), workers

    def __getattr__(self, name: str) -> object:
        for names, advice in [*self._instead.items(), *_ELSEWHERE.items()]:
            if name in names.split():
                raise AttributeError(f"{type(self).__name__} has no {name}: {advice}.")
        return object.__getattribute__(self, name)

    def _running(
        self, n_jobs: int | None = None, progress: bool | None = None
    ) -> AbstractContextManager[None]:
        n_jobs, progress = arguments.workers(n_jobs, progress)
        own_jobs, own_progress = self._workers
        return execution(n_jobs or own_jobs, own_progress if progress is None else progress)

    def save(self, path: FileName, *, remove_data: bool = False) -> None:
        """Write the results for `npqr.load`.

        An existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path
        remove_data : bool
            Leave out the rows and their labels. The file then opens as a `npqr.FitWithoutData`,
            which has the summary and the coefficients, and predicts at new rows.
        """
        if not arguments.flag("remove_data", remove_data):
            return schema.save(path, self._fit, self._notes)
        with self._running():
            schema.save_without_data(path, self, self._fit)


class Results(Saved):
    """Results that can be evaluated at new rows."""

    _fit: CurveEstimand

    @property
    def _design(self) -> Design:
        return self._fit.design

    @property
    def _levels(self) -> list[float]:
        return [loss.q for loss in self._fit.losses]

    def _labelled(self, values: Array, index: pd.Index, name: str | None = None) -> Labelled:
        return labelled(self._fit, values, index, name)

    def _cautions(self, points: Points, values: Array) -> list[str]:
        known = points.complete & ~np.isnan(values).any(axis=0)
        beyond = known & self._fit.beyond(points)
        thin = known & ~beyond
        if thin.any():
            with self._running():
                thin[thin] = self._fit.thin(
                    points if thin.all() else points.take(np.flatnonzero(thin))
                )
        notes = cautions.unsupported(points, np.where(identified(self._design, points), values, 0))
        notes += unidentified(self._design, points)
        return announce(notes + cautions.held_level(beyond) + cautions.thin_windows(thin))

    def _all_notes(self) -> list[str]:
        """Any correction, the fit's warnings, and any about the points that a summary shows."""
        points = quartiles(self._design)
        method = correction_notes([loss.q for loss in self._fit.corrected])
        return method + self._notes + self._cautions(points, self._fit.at(points))

    def _evaluate(
        self, exog: Rows | None, exact: bool, derivative: EvaluationRequest = LEVEL
    ) -> Labelled:
        points, exact = self._design.encode(exog), arguments.flag("exact", exact)
        with self._running():
            own = exog is None and not (exact or derivative.order)
            values = self._own if own else self._fit.at(points, derivative, exact)
        self._cautions(points, values)
        return self._labelled(values, points.frame.index)

    def _slope(self, term: str | None, argument: str = "term") -> EvaluationRequest:
        fit, axis = self._fit, arguments.term_number(term, self._design.names, argument)
        if fit.setting.smoother.degree == 0:
            raise ValueError("A local constant fit has no derivative; fit with degree=1 or more.")
        return EvaluationRequest(axis, 1)

    @cached_property
    def _own(self) -> Array:
        self._design.require_rows("A fitted value or a residual", ON_WORKERS)
        with self._running():
            return self._fit.at(self._design.own_points)

    @property
    def cov_type(self) -> str:
        """The kind of standard errors: ``"robust"``, ``"cluster"`` or ``"HAC"``."""
        return cov_type_of(self._design.clustering, self._fit.setting.serial)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.nobs

    @property
    def q(self) -> float | list[float]:
        """The level, or the list of levels in increasing order."""
        return list(self._levels) if self._fit.many else self._levels[0]

    def __getitem__(self, q: float) -> Self:
        """The results at one of the fitted levels."""
        fit = self._fit.level(arguments.level_place(q, self._levels))
        return type(self)(self.model, fit, self._notes, self._workers)

    def __iter__(self) -> Iterator[float]:
        return iter(self._levels)

    def get_prediction(self, exog: Rows | None = None) -> Prediction:
        """Estimates with pointwise intervals; call ``summary_frame`` on the result."""
        return Prediction.at(self, exog)

    @by_partition
    def predict(
        self,
        exog: Rows | None = None,
        *,
        exact: bool = False,
        extrapolate: str | None = None,
        unseen: str = "nan",
    ) -> Labelled:
        """The estimate at new rows.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array, optional
            In the data's own columns; the fitted rows by default. Without the controls'
            columns, the estimate is at the controls' means.
        exact : bool
            Fit every point, instead of interpolating when there are more than 5,000.
        extrapolate : {"nan", "constant", "linear"}, optional
            Beyond the range of a smoothing variable: NaN, the value at the edge, or a line from
            there with the curve's mean slope over the outermost tenth of the rows. By default the
            smooth estimator is constant there and warns, and the exact one is NaN where a window
            is empty.
        unseen : {"nan", "average"}
            What a category of a control or an effect gets, if the fit did not see it: NaN and a
            warning, or the average effect of the fitted rows.

        Returns
        -------
        Series, or a DataFrame with a column per level
            On the index of `exog`. NaN where a covariate is missing. A Dask DataFrame or Series
            gets a lazy one in return.
        """
        if arguments.choice("unseen", unseen, ("nan", "average")) == "average" and exog is not None:
            frame = self._design.new_frame(exog)
            values = np.empty((len(self._levels), len(frame)))
            for rows, known in without_unseen(self._design, frame):
                values[:, rows] = self.predict(known, exact=exact, extrapolate=extrapolate).T
            return self._labelled(values, frame.index)
        if extrapolate is None:
            return self._evaluate(exog, exact)
        rule = arguments.choice("extrapolate", extrapolate, RULES)
        points, exact = self._design.encode(exog), arguments.flag("exact", exact)
        with self._running():
            values, nearest, at_edge = extrapolated(self._fit, points, rule, exact)
        self._cautions(nearest, at_edge)
        return self._labelled(values, points.frame.index)

    @by_partition
    def derivative(
        self, exog: Rows | None = None, *, term: str | None = None, exact: bool = False
    ) -> Labelled:
        """The slope of `predict` along a smoothing variable, per unit of it (per day, for dates).

        `term` may be left out when there is only one. Otherwise as `predict`.
        """
        return self._evaluate(exog, exact, self._slope(term))

    def _facts(self) -> Facts:
        design = self._design
        return sample_facts(design.response, design) + effect_facts(design.effects)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._design.response}, q={self.q}, {self.nobs} rows>"


class Residuals(Results, Forecasts):
    """Results whose estimate is a curve of the response."""

    _fit: CurveEstimand

    @property
    def _learnt(self) -> tuple[Scope, pd.DataFrame]:
        return self._design.scope, self._design.training

    @property
    def _serial(self) -> Serial | None:
        return self._fit.setting.serial

    @property
    def _fitted_response(self) -> Array:
        return self._design.y

    @property
    def fittedvalues(self) -> Labelled:
        """The estimate at the fitted rows, on the data's index."""
        return self._labelled(self._own, self._design.index)

    @property
    def resid(self) -> Labelled:
        """The response less `fittedvalues`."""
        return self._labelled(self._design.y - self._own, self._design.index)

    def _pseudo_r2(self) -> tuple[str, object]:
        """One minus the loss of the fit over that of a constant."""
        design, shares = self._design, []
        for loss, fitted in zip(self._fit.losses, self._own, strict=True):
            constant = LinearFit(np.ones((design.n, 1)), design.w, loss).coefficients(design.y)
            total = design.w @ loss.value(design.y - constant)
            shares.append(
                1 - np.nansum(design.w * loss.value(design.y - fitted)) / total if total else np.nan
            )
        ends = sorted(shares)[:: max(len(shares) - 1, 1)]
        return "Pseudo R-squared", " to ".join(f"{share:.3f}" for share in ends)


class Prediction:
    """Estimates with pointwise intervals. Returned by ``get_prediction``.

    References
    ----------
    The intervals' correction for bias is that of Calonico, Cattaneo and Farrell (2018).

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit()
    >>> list(res.get_prediction({"income": [800]}).summary_frame())
    ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
    """

    def __init__(self, results: Results, points: Points) -> None:
        self._results, self._points = results, points
        self._estimand: Estimand = results._fit
        with results._running():
            self._estimate = results._fit.at(points)

    @classmethod
    def at(cls, results: Results, exog: Rows | None) -> Prediction:
        prediction = cls(results, results._design.encode(exog))
        results._cautions(prediction._points, prediction._estimate)
        return prediction

    @property
    def predicted_mean(self) -> Labelled:
        """The estimate, as from ``predict``."""
        return labelled(self._estimand, self._estimate, self._points.frame.index)

    def _intervals(self, alpha: float) -> Array:
        """The standard errors, and the lower and upper limits."""
        results = self._results
        with results._running():
            found = intervals(results._fit, self._points, alpha, self._estimate)
            announce(cautions.long_tail(results._fit))
        return np.array(found[1:])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, all pointwise.

        With several levels there is a block of rows for each, and a ``q`` column.
        """
        values = self._estimate, *self._intervals(arguments.probability("alpha", alpha))
        names = ("mean", "mean_se", "mean_ci_lower", "mean_ci_upper")
        count, levels = len(self._points.x), self._estimand.levels
        index = self._points.frame.index[np.tile(np.arange(count), len(levels))]
        frame = pd.DataFrame({k: v.ravel() for k, v in zip(names, values, strict=True)}, index)
        if self._estimand.many:
            frame.insert(0, "q", np.repeat(levels, count))
        return frame

    def __repr__(self) -> str:
        shown = labelled(self._estimand, self._estimate, self._points.frame.index, "mean")
        return f"<Prediction; summary_frame() has the intervals>\n{pd.DataFrame(shown)}"

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The pointwise limits, as two columns."""
        return self.summary_frame(alpha)[["mean_ci_lower", "mean_ci_upper"]].to_numpy()
