"""The results of tests of linear hypotheses."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..._types import Array, Summary
from ...formulas import arguments
from ...formulas.constraints import Constraints
from ...inference.joint import Joint
from ...inference.restrictions import Restrictions
from ..display import Displayed, Facts, report, with_statistic
from .outcome import TestResult


def _equations(constraints: Constraints) -> list[str]:
    pairs = zip(constraints.names, constraints.values, strict=True)
    return [f"{name} = {value + 0:g}" for name, value in pairs]


class TTestResult(Displayed):
    """A test of each of some linear hypotheses. Returned by `Estimates.t_test`.

    Attributes
    ----------
    effect, sd : array
        Each hypothesis's combination of the estimates, and its standard error.
    tvalue, statistic, pvalue : array, or a number for a single hypothesis
        Two-sided, and each for its own hypothesis alone.

    References
    ----------
    Wald (1943). The names are those of statsmodels' ``ContrastResults``.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> line = npqr.LinearQuantReg.from_formula("foodexp ~ income", engel).fit(q=[0.1, 0.9])
    >>> line.t_test("income[q=0.9] = income[q=0.1]").effect.round(3)
    array([0.285])
    """

    def __init__(self, joint: Joint, constraints: Constraints, facts: Facts) -> None:
        self._restrictions = Restrictions(joint, constraints.matrix, constraints.values)
        self._index = pd.Index(_equations(constraints), name="null")
        self._facts = facts
        self.effect: Array = self._restrictions.estimate
        self.sd: Array = self._restrictions.combined.se.copy()
        self.tvalue = self.statistic = np.squeeze(self._restrictions.combined.t)[()]
        self.pvalue = np.squeeze(self._restrictions.combined.pvalues)[()]

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The limits of `effect`, as two columns."""
        return self._restrictions.limits(-ndtri(arguments.probability("alpha", alpha) / 2))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each hypothesis, with the columns of `Estimates.summary_frame`."""
        lower, upper = self.conf_int(alpha).T
        values = {"estimate": self.effect, "std err": self.sd, "t": self.tvalue}
        values |= {"p-value": self.pvalue, "lower": lower, "upper": upper}
        freedom = self._restrictions.combined.freedom
        values |= {} if freedom is None else {"df": freedom}
        return pd.DataFrame(values, self._index, copy=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample, and each hypothesis with its estimate and interval."""
        frame = with_statistic(self.summary_frame(alpha)).round({"t": 2, "df": 1})
        frame["p-value"] = [f"{p:.3f}" for p in frame["p-value"]]
        limits = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        table = ("Hypotheses", frame.rename(columns=limits).reset_index())
        note = "Each p-value is for its own hypothesis; wald_test tests them all at once."
        return report("Tests of Linear Hypotheses", self._facts, [table], [note] * (len(frame) > 1))

    def __repr__(self) -> str:
        return f"<TTestResult>\n{self.summary_frame().to_string()}"


def wald_result(joint: Joint, constraints: Constraints) -> TestResult:
    """Chi-squared; or, where the estimates are Student's, that over its rank as an F statistic."""
    from scipy import stats  # slow to import

    statistic, rank, freedom = Restrictions(joint, constraints.matrix, constraints.values).wald()
    law, name = stats.chi2(rank), f"chi-squared({rank})"
    if freedom is not None:
        law, name = stats.f(rank, freedom), f"F({rank}, {freedom:.4g})"
        statistic /= rank
    equations = _equations(constraints)
    null = ", ".join(equations[:12]) + ", ..." * (len(equations) > 12)
    return TestResult(statistic, null, "not all hold", "Wald test", np.zeros(0), _law=(name, law))
