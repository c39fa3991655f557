"""Linear expectile regression: the parametric null for expectiles."""

from __future__ import annotations

from typing import Self

from .._warnings import announce
from ..data import arguments
from ..data.controls import check_effects
from ..data.formula import label, sides
from ..data.order import out_of_order
from ..data.reading import Formulas, linear_design, read_linear
from ..data.table import Reading
from ..estimands import cautions
from ..estimands.linear import LinearExpectile
from ..results.linear import LinearExpectileResults
from ..smoothing.losses import Expectile
from .base import Model, is_serial


class LinearExpectileReg(Model):
    """Linear expectile regression by asymmetric least squares.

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
    Newey and Powell (1987), *Asymmetric Least Squares Estimation and Testing*.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LinearExpectileReg.from_formula("foodexp ~ income", engel).fit(q=0.5)
    >>> round(float(res.params["income"]), 4)
    0.4852
    """

    _array_suffix = " - 1"

    def _read(self, reading: Reading, formulas: Formulas) -> Self:
        formula, controls, absorb = formulas
        self._formula = formula if controls is None else f"{formula} + {controls}"
        self._table, self._effects = read_linear(reading, self._formula, absorb)
        if self._effects:
            check_effects(linear_design(self._formula, self._table, self._effects))
        return self

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return label(sides(self._formula)[0])

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' ``params``."""
        return list(self._table.linear_names)

    def __repr__(self) -> str:
        return f"<LinearExpectileReg: {self._formula}, {len(self._table.y)} rows>"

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
        q, table, groups = arguments.probability("q", q), self._table, self._table.groups()
        arguments.workers(n_jobs, progress)
        fit = LinearExpectile.fit(
            self._formula, table, q, is_serial(cov_type, groups), self._effects
        )
        notes = cautions.far_level(len(table.y), [Expectile(q)]) + cautions.few_clusters(groups)
        notes += cautions.short_panel(fit.panel, [Expectile(q)]) if fit.panel else []
        notes += out_of_order(table.frame, table.index) if fit.serial else []
        return LinearExpectileResults(self, fit, announce(notes))
