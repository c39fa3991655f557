"""Linear expectile regression: the parametric null for expectiles."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import announce
from ..data import arguments, columns
from ..data.formula import Linear, caller_names, label, sides
from ..data.order import out_of_order
from ..data.table import Table, frame_from_arrays, read_table, require_full_rank
from ..inference.dependence import Dependence, block_length
from ..inference.sandwich import sandwich
from ..smoothing.linear import LinearFit
from ..smoothing.losses import Expectile
from . import cautions
from .base import is_serial
from .corridor import Displayed
from .results import coefficient_table, sample_facts
from .storage import Saved

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class LinearExpectileReg:
    """Linear expectile regression by asymmetric least squares (Newey and Powell, 1987).

    Parameters
    ----------
    endog : array or Series
        The response.
    exog : array or DataFrame
        The design. As in statsmodels, no constant is added.
    missing, weights, groups : optional
        As in `LocalQuantReg.from_formula`.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LinearExpectileReg.from_formula("foodexp ~ income", engel).fit(q=0.5)
    >>> round(float(res.params["income"]), 4)
    0.4852
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        missing: str = "drop",
        weights: Any = None,
        groups: Any = None,
    ) -> None:
        frame, formula = frame_from_arrays(endog, exog)
        self._read(f"{formula} - 1", frame, {}, None, missing, weights=weights, groups=groups)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, missing: str = "drop",
        eval_env: Any = 0, weights: Any = None, controls: str | None = None, groups: Any = None,
    ) -> Self:  # fmt: skip
        """Build the model from any patsy formula; see `LocalQuantReg.from_formula`.

        `controls` are simply added to the right-hand side.
        """
        model = cls.__new__(cls)
        sides(formula)
        formula = formula if controls is None else f"{formula} + {controls}"
        model._read(
            formula,
            columns.as_frame(data),
            caller_names(eval_env),
            subset,
            missing,
            weights=weights,
            groups=groups,
        )
        return model

    def _read(self, formula: str, frame: pd.DataFrame, *reading: Any, **extras: Any) -> None:
        response, terms = sides(formula)
        self._formula, self._table = (
            formula,
            read_table(frame, response, [], terms, *reading, **extras),
        )
        self._table.groups()
        require_full_rank(
            self._table.linear,
            Linear(terms, self._table.scope, self._table.frame).names if terms else [],
        )

    def fit(
        self,
        q: float = 0.5,
        *,
        cov_type: str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LinearExpectileResults:
        """Fit one level, with sandwich standard errors.

        `cov_type` is as in `LocalQuantReg.fit`. The fit is a single short task, so it uses
        one worker and shows no bar whatever `n_jobs` and `progress` allow.
        """
        loss, table = Expectile(arguments.probability("q", q)), self._table
        arguments.workers(n_jobs, progress)
        groups, weights = table.groups(), table.weights()
        serial, w = (
            is_serial(cov_type, groups),
            np.ones(len(table.y)) if weights is None else weights,
        )
        params = LinearFit(table.linear, w, loss).coefficients(table.y)
        residuals = table.y - table.linear @ params
        scores = loss.score(residuals)
        dependence = None if groups is None else Dependence.clusters(groups)
        if serial:  # a slope's score can be more persistent than the residual
            centred = table.linear - table.linear.mean(axis=0)
            length = max(block_length(s) for s in [scores, *(centred * scores[:, None]).T])
            dependence = Dependence.blocks(len(w), length)
        covariance = sandwich(
            table.linear, w, scores, loss.curvature(residuals, w, np.inf).values, dependence
        )
        found = cautions.far_level(len(w), [loss]) + cautions.few_clusters(groups)
        notes = announce(found + (out_of_order(table.frame, table.index) if serial else []))
        return LinearExpectileResults(
            self._formula, table, loss.q, params, covariance, serial, notes
        )


class LinearExpectileResults(Saved, Displayed):
    """A fitted linear expectile model.

    Attributes
    ----------
    params, bse : Series
        The coefficients and their sandwich standard errors.
    fittedvalues, resid : Series
    q : float
    nobs : int
    """

    def __init__(
        self,
        formula: str,
        table: Table,
        q: float,
        params: Array,
        covariance: Array,
        serial: bool,
        notes: list[str],
    ) -> None:
        self._formula, self._table, self._covariance = formula, table, covariance
        self._serial, self._notes = serial, notes
        self._linear = Linear(sides(formula)[1], table.scope, table.frame)
        self.q, self.nobs = q, len(table.y)
        self.params = pd.Series(params, table.linear_names)
        self.bse = pd.Series(np.sqrt(np.diag(covariance)), table.linear_names)
        self.fittedvalues = pd.Series(table.linear @ params, table.index)
        self.resid = table.y - self.fittedvalues

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance."""
        return pd.DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    def _coefficients(self, alpha: Any) -> pd.DataFrame:
        groups, alpha = self._table.groups(), arguments.probability("alpha", alpha)
        units = np.inf if groups is None else groups.max() + 1
        return coefficient_table(
            list(self.params.index), self.params.to_numpy(), self.bse.to_numpy(), alpha, units
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients' confidence limits, in columns 0 and 1."""
        return pd.DataFrame(self._coefficients(alpha).iloc[:, -2:].to_numpy(), self.params.index)

    def predict(self, exog: Any = None) -> pd.Series:
        """The fitted expectile at new rows; NaN for a gap or an unseen category."""
        if exog is None:
            return self.fittedvalues.copy()
        frame = columns.new_rows(exog, self._linear.columns)
        matrix, notes = self._linear.encode(frame)
        announce(notes)
        return pd.Series(matrix @ self.params.to_numpy(), frame.index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample and the coefficients."""
        from ..report.tables import Report

        table, groups = self._table, self._table.groups()
        facts = sample_facts(
            label(sides(self._formula)[0]), self.nobs, table.dropped, table.weights(), groups
        )
        errors = "HAC" if self._serial else "robust" if groups is None else "cluster"
        facts += [("Loss", "expectile"), ("Level (q)", self.q), ("Covariance Type", errors)]
        return Report(
            "Linear Expectile Regression Results",
            facts,
            [("Coefficients", self._coefficients(alpha))],
            self._notes,
        )

    def _state(self) -> dict[str, Any]:
        return {
            "formula": self._formula,
            "table": self._table,
            "q": self.q,
            "params": self.params.to_numpy(),
            "covariance": self._covariance,
            "serial": self._serial,
            "notes": self._notes,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls(**state)
