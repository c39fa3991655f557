"""The methods of results that give a few numbers in place of a curve."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Labelled, Region, Rows
from .._warnings import announce
from ..estimands import averages, cautions
from ..estimands.averages import Numbers
from ..estimands.base import Estimand
from ..inference.errors import Errors
from ..inference.joint import Joint
from ..inference.local import LEVEL, Derivative
from .base import Results
from .display import absorbed_names, covariance_fact
from .estimates import Estimates, Labels
from .tabled import Tabled

_CORRECTED = "Estimates are corrected for smoothing bias, so they differ a little from predict()."
_CONDITIONAL = (
    "A slope is that of the conditional {0}, given the covariates. It is not the effect on the "
    "{0} of the whole population."
)


class Averages(Results):
    """Results that can be summed up in slopes and differences."""

    _fit: Estimand

    def _estimates(self, numbers: Numbers, title: str, notes: list[str]) -> Estimates:
        fit, design = self._fit, self._design
        facts = [*self._facts(), covariance_fact(design.groups, fit.setting.serial)]
        if numbers.counts:
            ends = dict.fromkeys([min(numbers.counts), max(numbers.counts)])
            facts.append(("Rows averaged", " to ".join(map(str, ends))))
        axis = "" if numbers.names == ["effect"] else f"change in {fit.quantity}"
        what = fit.quantity, numbers.names, self._levels, fit.level_names, fit.many, design.n
        errors = Errors(numbers.influence, fit.dependence)
        joint = Joint.of(errors, design.groups is not None or fit.setting.serial)
        return Estimates(
            joint, Labels(title, *what, facts, notes, absorbed_names(design.effects), axis)
        )

    def _averaged(
        self, numbers: Numbers, title: str, derivative: Derivative = LEVEL, *notes: str
    ) -> Estimates:
        found = announce(numbers.notes + cautions.of_inference(self._fit, derivative))
        return self._estimates(numbers, title, [_CORRECTED, *notes, *self._notes, *found])

    def get_margeff(self, region: Region | None = None) -> Estimates:
        """Average marginal effects, at each level.

        They are the average slope in each smoothing variable (per unit of the term), the average
        difference of each category from the first, and then the controls' coefficients.

        Parameters
        ----------
        region : dict, optional
            The rows to average over, as in ``corridor``: by default, those within each
            variable's 5% to 95% range. The summary says how many there are.

        References
        ----------
        Chaudhuri, Doksum and Samarov (1997).
        """
        design, loss = self._design, self._fit.losses[0].name
        if not (design.names or design.factors or self._fit.control_names):
            raise ValueError("get_margeff needs a covariate; for the effect itself, use average().")
        slope = self._slope(design.names[0]) if design.names else LEVEL
        with self._running():
            numbers = averages.marginal_effects(self._fit, region)
            notes = [_CONDITIONAL.format(loss)] * (loss != "mean")
            return self._averaged(numbers, "Average Marginal Effects", slope, *notes)

    def contrast(self, a: Rows, b: Rows) -> Estimates:
        """The fit at `a` less the fit at `b`, row by row.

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
        if not self._fit.control_names:
            raise ValueError(
                "This fit has no controls, and so no coefficients. Use get_margeff() for average "
                "slopes, or get_prediction().conf_int() for the curve."
            )
        with self._running():
            return self._estimates(Numbers(self._fit).add_controls(), "Controls", [])

    @property
    def _tabled(self) -> Estimates:
        return self._controls

    def _by_control(self, name: str) -> Labelled:
        names, count = self._fit.control_names, len(self._levels)
        values = getattr(self._controls, name).to_numpy() if names else np.zeros(0)
        return self._labelled(values.reshape(count, len(names)), pd.Index(names))

    @property
    def params(self) -> Labelled:
        """The controls' coefficients; with several levels, a column for each."""
        values = [self._fit.controls(k).params for k in range(len(self._levels))]
        return self._labelled(np.array(values), pd.Index(self._fit.control_names))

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

    def _control_tables(self, title: str, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return [(title, self._controls._table(alpha, "coef"))] if self._fit.control_names else []
