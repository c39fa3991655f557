"""A fitted linear expectile model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Fittable, Rows, Summary
from .._warnings import announce
from ..data import columns
from ..data.formula import label, sides
from ..estimands.linear import LinearExpectile
from ..inference.joint import Joint
from .base import Saved
from .display import covariance_fact, effect_facts, report, sample_facts
from .estimates import Estimates, Labels
from .tabled import Tabled


class LinearExpectileResults(Saved, Tabled):
    """A fitted linear expectile model.

    Attributes
    ----------
    params, bse : Series
        The coefficients and their sandwich standard errors.
    fittedvalues, resid : Series
    q : float
    nobs : int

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

    _fit: LinearExpectile
    _instead = {
        "corridor get_prediction derivative plot bandwidth spread test_shape": (
            "use LocalExpectileReg"
        ),
        "test_fit test_constant": "pass it to npqr.lack_of_fit",
    }

    def __init__(self, model: Fittable, fit: LinearExpectile, notes: Sequence[str]) -> None:
        super().__init__(model, fit, notes)
        table = fit.table
        self.q, self.nobs = fit.q, len(table.y)
        self.params = pd.Series(fit.params, table.linear_names, copy=True)
        self.bse = pd.Series(np.sqrt(np.diag(fit.covariance)), table.linear_names)
        self.fittedvalues = pd.Series(fit.at_rows(), table.index)
        self.resid = table.y - self.fittedvalues

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance."""
        return pd.DataFrame(self._fit.covariance, self.params.index, self.params.index, copy=True)

    @cached_property
    def _tabled(self) -> Estimates:
        fit, names = self._fit, list(self.params.index)
        joint = Joint.with_covariance(fit.params, fit.covariance, fit.degrees_of_freedom)
        what = label(sides(fit.formula)[0]), names, [fit.q], [f"{fit.q:g} expectile"], False
        absorbed = "+".join(effects.name for effects in fit.sets)
        return Estimates(joint, Labels("Coefficients", *what, self.nobs, [], [], absorbed))

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self._tabled.tvalues

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided; with clusters, from Student's law."""
        return self._tabled.pvalues

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients' confidence limits, in columns 0 and 1."""
        return self._tabled.conf_int(alpha)

    def predict(self, exog: Rows | None = None) -> pd.Series:
        """The fitted expectile at new rows; NaN for a gap or an unseen category.

        A set of fixed effects whose columns the rows lack stands at its average.
        """
        if exog is None:
            return self.fittedvalues.copy()
        frame = columns.new_rows(exog, self._fit.terms.columns)
        matrix, notes = self._fit.terms.encode(frame)
        effects, more = self._fit.effects_at(frame)
        announce(notes + more)
        return pd.Series(matrix @ self.params.to_numpy() + effects, frame.index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample and the coefficients."""
        table, groups = self._fit.table, self._fit.table.groups()
        facts = sample_facts(
            label(sides(self._fit.formula)[0]), self.nobs, table.dropped, table.weights(), groups
        )
        facts += [
            *effect_facts(self._fit.sets),
            ("Loss", "expectile"),
            ("Level (q)", self.q),
            covariance_fact(groups, self._fit.serial),
        ]
        return report(
            "Linear Expectile Regression Results",
            facts,
            [("Coefficients", self._tabled._table(alpha, "coef"))],
            ["The intercept is at the rows' average effect."] * bool(self._fit.sets) + self._notes,
        )
