"""Linear quantile and expectile regression."""

from __future__ import annotations

from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from .._threads import execution
from .._types import Keywords, Levels
from .._warnings import NpqrWarning, announce
from ..core.losses import Loss
from ..data.controls import check_effects
from ..data.options import loss_at, serial_of
from ..data.reading import Formulas, linear_design, read_linear
from ..data.table import Reading
from ..estimands import cautions
from ..formulas import arguments
from ..formulas.formula import label, sides
from ..linear.estimand import LinearEstimand
from ..results.linear import LinearExpectileResults, LinearQuantResults, LinearResults
from .base import Model

Fitted = TypeVar("Fitted", bound=LinearResults)


def _cautions(fit: LinearEstimand) -> list[NpqrWarning]:
    table = fit.table
    notes = cautions.far_level(len(table.y), fit.losses)
    plain = [loss for loss in fit.losses if loss.q not in fit.corrected]
    return notes + (cautions.plain_effects(fit.panel, plain) if fit.panel else [])


class LineModel(Model):
    """A model that was read with a linear formula, and any effects."""

    _array_suffix = " - 1"
    _headings: tuple[str, list[str]] | None = None  # those of some results, for their tables

    def _read(self, reading: Reading, formulas: Formulas) -> Self:
        formula, controls, absorb, _ = formulas
        self._formula = formula if controls is None else f"{formula} + {controls}"
        self._table, self._effects = read_linear(reading, self._formula, absorb)
        if self._effects:
            check_effects(linear_design(self._formula, self._table, self._effects))
        return self

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._headings[0] if self._headings else label(sides(self._formula)[0])

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' ``params``."""
        return list(self._headings[1] if self._headings else self._table.linear_names)

    def _unsolved(
        self, losses: list[Loss], many: bool, cov_type: str | None, cov_kwds: Keywords | None
    ) -> dict[str, Any]:
        """The fields of an estimand that has no coefficients yet."""
        table, unknown = self._table, np.zeros(0)
        fields: dict[str, Any] = {"formula": self._formula, "table": table, "sets": self._effects}
        fields |= {"fitted_losses": losses, "many": many, "beta": unknown, "effects": unknown}
        return fields | {"serial": serial_of(cov_type, cov_kwds, table.groups(), table)}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._formula}, {len(self._table.y)} rows>"


class LinearModel(LineModel, Generic[Fitted]):
    """A linear model of a loss's minimiser."""

    _loss: ClassVar[str]
    _results: type[Fitted]

    def fit(
        self,
        q: Levels = 0.5,
        *,
        cov_type: str | None = None,
        cov_kwds: Keywords | None = None,
        bias_correction: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Fitted:
        """Fit one level or several, with their joint sandwich covariance.

        With `absorb` and few rows per effect, the fit is corrected for their bias. For the plain
        fit with a dummy per effect, pass ``bias_correction=False``. The other arguments are as in
        `LocalQuantReg.fit`.
        """
        levels, many = arguments.levels(q)
        losses = [loss_at(self._loss, level) for level in levels]
        serial = serial_of(cov_type, cov_kwds, self._table.groups(), self._table)
        correct = arguments.flag("bias_correction", bias_correction)
        workers = arguments.workers(n_jobs, progress)
        with execution(*workers):
            fit = LinearEstimand.fit(
                self._formula, self._table, self._effects, losses, many, serial, correct
            )
        return self._results(self, fit, announce(_cautions(fit)), workers=workers)


class LinearQuantReg(LinearModel[LinearQuantResults]):
    """Linear quantile regression, with robust, clustered or HAC errors.

    `from_formula` takes any patsy formula, and adds `controls` to its right-hand side. With
    `absorb`, the intercept is that at the rows' average effect, and the standard errors are
    corrected for leverage as those of a local model's controls are.

    Parameters
    ----------
    endog : array or Series
        The response.
    exog : array or DataFrame
        The design. As in statsmodels, no constant is added.
    missing, weights, groups : optional
        As in `LocalQuantReg.from_formula`.

    References
    ----------
    Koenker and Bassett (1978), *Regression Quantiles*.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LinearQuantReg.from_formula("foodexp ~ income", engel).fit(q=0.5)
    >>> round(float(res.params["income"]), 5)
    0.56018
    """

    _loss = "quantile"
    _results = LinearQuantResults


class LinearExpectileReg(LinearModel[LinearExpectileResults]):
    """Linear expectile regression by asymmetric least squares.

    The parameters and the formula are those of `LinearQuantReg`.

    References
    ----------
    Newey and Powell (1987), *Asymmetric Least Squares Estimation and Testing*.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LinearExpectileReg.from_formula("foodexp ~ income", engel).fit(q=0.5)
    >>> round(float(res.params["income"]), 4)
    0.4852
    """

    _loss = "expectile"
    _results = LinearExpectileResults
