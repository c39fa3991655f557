"""The methods of results that give a few numbers in place of a curve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Column, Labelled, Region, Rows
from .._warnings import announce
from ..estimands import averages, cautions
from ..estimands.curves import CurveEstimand
from ..inference.estimand import Estimand
from ..inference.request import LEVEL, EvaluationRequest
from .bandwidths import summed_bandwidths
from .base import Results
from .display import absorbed_names, covariance_facts
from .estimates import Estimates, joint_of
from .labels import Labels
from .tabled import Tabled, term_index

_SUMMED = (
    "Averages along the curve rest on exact local fits that are corrected for smoothing bias, at "
    "{}. So they differ a little from the averages of predict()."
)
_OF_REFITS = (
    "Averages rest on refits of the terms without their penalties, so they differ a little from "
    "the averages of predict()."
)
_OF_POINTS = (
    "The estimate is the difference of two predictions, and is the one to report. Its std err, "
    "p-value and interval follow from the joint law of the two points, less their smoothing bias."
)
_CONDITIONAL = (
    "A slope is that of the conditional {0}, given the covariates. It is not the effect on the "
    "{0} of the whole population."
)


class Averages(Results):
    """Results that can be summed up in slopes and differences."""

    _fit: CurveEstimand

    def _estimates(
        self, estimand: Estimand, title: str, notes: list[str], counts: Sequence[int] = ()
    ) -> Estimates:
        design, serial = self._design, self._fit.setting.serial
        facts = [*self._facts(), *covariance_facts(design.clustering, serial, estimand)]
        if counts:
            ends = dict.fromkeys([min(counts), max(counts)])
            facts.append(("Rows averaged", " to ".join(map(str, ends))))
        axis = "" if estimand.terms == ["effect"] else f"change in {estimand.quantity}"
        absorbed = absorbed_names(design.effects)
        labels = Labels.of(estimand, title, design.nobs, facts, notes, absorbed, axis)
        return Estimates(joint_of(estimand, design.clustering is not None or bool(serial)), labels)

    def _averaged(
        self,
        found: averages.Averages,
        title: str,
        derivative: EvaluationRequest = LEVEL,
        *notes: str,
    ) -> Estimates:
        warned = announce(found.warnings + cautions.of_inference(self._fit, derivative))
        smoothed = []
        if self._fit.setting.by_splines and not found.asymmetric:
            smoothed = [_OF_REFITS, *notes]
        elif self._design.variables:
            how = _OF_POINTS if found.asymmetric else _SUMMED.format(summed_bandwidths(self._fit))
            smoothed = [how, *notes]
        every = [*smoothed, *found.notes, *self._notes, *warned]
        return self._estimates(found, title, every, found.counts)

    def get_margeff(self, region: Region | None = None, *, by: Column | None = None) -> Estimates:
        """Average marginal effects, at each level.

        They are the average slope in each smoothing variable (per unit of the term), the average
        difference of each category from the base one, and then the controls' coefficients. A
        control that also enters a power or a product gets its average effect through all of them.

        Parameters
        ----------
        region : dict, optional
            The rows to average over, as in ``corridor``: by default, those within each
            variable's 5% to 95% range. The summary says how many there are.
        by : str or array, optional
            A column of the data, which need not be in the model. The effects are then averaged
            over each of its categories, and named as ``educ[sex=female]``.

        References
        ----------
        Chaudhuri, Doksum and Samarov (1997).
        """
        design, loss = self._design, self._fit.losses[0].name
        if not (design.names or design.factors or self._fit.terms):
            raise ValueError("get_margeff needs a covariate; for the effect itself, use average().")
        slope = self._slope(design.names[0]) if design.names else LEVEL
        with self._running():
            numbers = averages.marginal_effects(self._fit, region, by)
            what = "shortfall" if self._fit.tail_shares else loss
            notes = [_CONDITIONAL.format(what)] * (loss != "mean")
            return self._averaged(numbers, "Average Marginal Effects", slope, *notes)

    def contrast(self, a: Rows, b: Rows) -> Estimates:
        """The fit at `a` less the fit at `b`, row by row.

        Between two points it is the difference of their predictions. Its interval, like theirs, is
        corrected for smoothing bias.

        Parameters
        ----------
        a, b : dict, Series or DataFrame
            The same columns, with equally many rows or a single one. Controls, categories and
            variables that both leave out are averaged over the data's rows.
        """
        with self._running():
            return self._averaged(averages.contrasts(self._fit, a, b), "Contrasts")


class Coefficients(Averages, Tabled):
    """Results with controls, whose coefficients go into tables as a linear model's do."""

    @cached_property
    def _controls(self) -> Estimates:
        if not self._fit.terms:
            raise ValueError(
                "This fit has no controls, and so no coefficients. Use get_margeff() for average "
                "slopes, or get_prediction().conf_int() for the curve."
            )
        with self._running():
            return self._estimates(self._fit, "Controls", [])

    @property
    def _tabled(self) -> Estimates:
        return self._controls

    @property
    def _index(self) -> pd.Index:
        return term_index(self._fit.terms, absorbed_names(self._design.effects))

    def _by_control(self, name: str) -> Labelled:
        names, count = self._fit.terms, len(self._levels)
        values = getattr(self._controls, name).to_numpy() if names else np.zeros(0)
        return self._labelled(values.reshape(count, len(names)), self._index)

    @property
    def params(self) -> Labelled:
        """The controls' coefficients; with several levels, a column for each."""
        values = [self._fit.controls(k).params for k in range(len(self._levels))]
        return self._labelled(np.array(values), self._index)

    @property
    def bse(self) -> Labelled:
        """The standard errors of `params`."""
        return self._by_control("bse")

    @property
    def tvalues(self) -> Labelled:
        """`params` over `bse`."""
        return self._by_control("tvalues")

    @property
    def pvalues(self) -> Labelled:
        """Two-sided; with clusters or HAC, from Student's law on effective degrees of freedom."""
        return self._by_control("pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The limits of `params`, in columns 0 and 1; with several levels, by (q, term)."""
        return self._controls.conf_int(alpha)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`; with several levels, by (q, term)."""
        return self._controls.cov_params()

    @property
    def _control_notes(self) -> list[str]:
        """What the coefficients rest on."""
        if not self._fit.terms:
            return []
        if self._fit.setting.by_splines:
            how = "The linear terms are not penalised."
        elif self._fit.additive or self._design.effects:
            how = "The coefficients are those of a linear fit with splines in the curve's place."
        else:
            widths = summed_bandwidths(self._fit)
            how = f"The controls' errors rest on exact local fits, at {widths}."
        return [how, *self._controls._labels.notes]

    def _control_tables(self, title: str, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return [(title, self._controls._table(alpha, "coef"))] if self._fit.terms else []
