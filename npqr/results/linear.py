"""A fitted linear model of quantiles or expectiles."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import Array, Data, Fittable, Groups, Labelled, Names, Rows, Seed, Summary
from .._warnings import announce
from ..data.contrasts import identified
from ..data.design import Points
from ..formulas import arguments, columns
from ..formulas.formula import Scope
from ..inference.errors import SamplingDistribution
from ..inference.joint import Asymmetric, Joint
from ..inference.serial import Serial
from ..linear.estimand import LinearEstimand
from .base import Prediction, Saved, Workers, labelled
from .display import (
    Facts,
    absorbed_names,
    correction_notes,
    covariance_facts,
    effect_facts,
    listed,
    loss_fact,
    report,
    sample_facts,
)
from .estimates import Estimates, joint_of
from .forecasts import Forecasts
from .labels import Labels
from .partitioned import by_partition
from .tests.lack_of_fit import lack_of_fit
from .tests.outcome import TestResult

_POINTS_AT_ONCE = 2000


class LinearPrediction(Prediction):
    """A linear model's predictions, whose intervals have the law of its coefficients."""

    def __init__(self, results: LineResults, points: Points) -> None:
        self._linear, self._points = results, points
        self._estimand = results._fit
        self._estimate = results._fit.at(points)

    def _intervals(self, alpha: float) -> Array:
        fit, points = self._linear._fit, self._points
        known = points.complete & (fit.panel is None or identified(fit.panel, points))
        rows = np.flatnonzero(known)
        found = np.full((3, *self._estimate.shape), np.nan)
        for start in range(0, len(rows), _POINTS_AT_ONCE):
            some = rows[start : start + _POINTS_AT_ONCE]
            for k in range(len(fit.losses)):
                with self._linear._running():
                    errors = SamplingDistribution(
                        fit.influence(k, points.take(some)), fit.dependence
                    )
                joint = Joint.of(errors, errors.centre, np.zeros(len(some)), student=True)
                if errors.rests_on_few or fit.asymmetric:
                    joint = Asymmetric.around(joint, errors)
                found[:, k, some] = joint.se, *joint.limits(-ndtri(alpha / 2))
        return found


class LineResults(Saved, Estimates):
    """Coefficients that make a line at each level."""

    _fit: LinearEstimand
    _instead = {
        "derivative bandwidth spread shortfall test_shape": "fit a local model",
        "test_constant": "use test_equal(), for the same coefficients at every level",
        "test_fit": "it is for a plain line; fit a LinearQuantReg",
        "get_margeff contrast": "use params, or t_test for a combination of them",
    }

    def __init__(
        self,
        model: Fittable,
        fit: LinearEstimand,
        notes: Sequence[str],
        *,
        workers: Workers = (None, None),
    ) -> None:
        Saved.__init__(self, model, fit, notes, workers)
        with self._running():
            joint = joint_of(fit, student=True)
        self._hold(model, joint)

    def _described(self) -> tuple[str, Facts, list[str]]:
        """The title, and the facts and notes that are the model's own."""
        raise NotImplementedError

    def _labelled(self) -> Labels:
        fit, (title, own, notes) = self._fit, self._described()
        table, loss = fit.table, fit.losses[0]
        facts = [*sample_facts(fit.quantity, table), *effect_facts(fit.sets), *own, loss_fact(loss)]
        if loss.words != loss.name:  # a mean or a statistic has no level
            shown = listed(fit.levels) if fit.many else fit.levels[0]
            facts.append((f"{loss.name.capitalize()} (q)", shown))
        facts += covariance_facts(table.groups(), fit.serial, fit)
        notes = ["The intercept is at the rows' average effect."] * bool(fit.sets) + notes
        rest = [*notes, *self._notes], absorbed_names(fit.sets), "coefficient"
        labels = Labels.of(fit, title, len(table.y), facts, *rest)
        return replace(labels, intercepts=fit.intercepts)

    def _hold(self, model: Fittable, joint: Joint) -> None:
        Estimates.__init__(self, joint, self._labelled())
        self.model = model
        if self._fit.many or "_headings" in vars(model):
            self.model = copy(model)  # statsmodels' tables take their headings from the model
            vars(self.model)["_headings"] = self._names

    @property
    def fittedvalues(self) -> Labelled:
        """The fit at its own rows, with a column for each of several levels."""
        return labelled(self._fit, self._fit.at_rows, self._fit.table.index)

    @property
    def resid(self) -> Labelled:
        """What was fitted, less `fittedvalues`."""
        fit = self._fit
        return labelled(fit, np.array([s.y - s.fitted for s in fit.solutions]), fit.table.index)

    def __getitem__(self, q: float) -> Self:
        """The results at one of the fitted levels."""
        k = arguments.level_place(q, self._labels.levels)
        if not self._fit.many:
            return self
        one = copy(self)
        one._fit = self._fit.level(k)
        one._hold(self.model, self._joint.take(self._fit.places(k)))
        return one

    def _points(self, exog: Rows | None) -> Points:
        fit = self._fit
        if exog is None:
            return fit.own_points
        points = fit.encode(columns.new_rows(exog, fit.right_side.columns, list(fit.table.frame)))
        announce(points.notes)
        return points

    @by_partition
    def predict(self, exog: Rows | None = None) -> Labelled:
        """The fit at new rows, with a column per level; NaN for a gap or an unseen category.

        A set of fixed effects whose columns the rows lack stands at its average. The levels' lines
        are left as they are, and can cross. A Dask DataFrame or Series gets a lazy one in return.
        """
        if exog is None:
            return self.fittedvalues
        points = self._points(exog)
        return labelled(self._fit, self._fit.at(points), points.frame.index)

    def get_prediction(self, exog: Rows | None = None) -> Prediction:
        """Predictions with pointwise intervals; call ``summary_frame`` on the result."""
        return LinearPrediction(self, self._points(exog))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample and the coefficients."""
        labels = self._labels
        tables = [("Coefficients", self._table(alpha, "coef"))]
        return report(labels.title, labels.facts, tables, labels.notes)


class LinearResults(LineResults, Forecasts):
    """A line that forecasts the response."""

    _fit: LinearEstimand

    def _described(self) -> tuple[str, Facts, list[str]]:
        fit = self._fit
        notes = correction_notes([q for q in fit.levels if q in fit.corrected])
        return f"Linear {fit.losses[0].name.title()} Regression Results", [], notes

    @property
    def _learnt(self) -> tuple[Scope, pd.DataFrame]:
        return self._fit.table.scope, self._fit.table.frame

    @property
    def _serial(self) -> Serial | None:
        return self._fit.serial

    @property
    def _fitted_response(self) -> Array:
        return self._fit.table.y

    def _forecast(self, frame: pd.DataFrame, extrapolate: str | None) -> Labelled:
        arguments.unused("with a linear model, which has no edge", extrapolate=extrapolate)
        return self.predict(frame)

    def test_fit(
        self,
        *,
        method: str = "mlp",
        data: Data | None = None,
        variables: str | None = None,
        groups: Groups | None = None,
        reps: int | None = None,
        rng: Seed | None = None,
        eval_env: Names = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> TestResult:
        """Test that this model is right at all its levels, with one p-value.

        It is `npqr.lack_of_fit` of these results, and takes its arguments. To see where a model
        fails, pass it to the ``test_fit`` of a local fit.
        """
        n_jobs, progress = arguments.workers(n_jobs, progress)
        return lack_of_fit(
            self,
            data,
            method=method,
            variables=variables,
            groups=groups,
            reps=reps,
            rng=rng,
            eval_env=eval_env + 1 if type(eval_env) is int and eval_env >= 0 else eval_env,
            n_jobs=n_jobs or self._workers[0],
            progress=self._workers[1] if progress is None else progress,
        )


class LinearQuantResults(LinearResults):
    """A fitted linear quantile model. Its coefficients have all of `Estimates`.

    References
    ----------
    Koenker and Bassett (1978); Powell (1991) and Parente and Santos Silva (2016) for the errors.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LinearQuantReg.from_formula("foodexp ~ income", engel).fit(q=[0.1, 0.9])
    >>> res.test_equal(term="income").pvalue < 0.01
    True
    """


class LinearExpectileResults(LinearResults):
    """A fitted linear expectile model. Its coefficients have all of `Estimates`.

    References
    ----------
    Newey and Powell (1987), *Asymmetric Least Squares Estimation and Testing*.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LinearExpectileReg.from_formula("foodexp ~ income", engel).fit(q=0.8)
    >>> list(res.conf_int().index)
    ['Intercept', 'income']
    """
