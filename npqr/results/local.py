"""A fitted local polynomial model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._types import ArrayLike, Grid, Labelled, Names, NullModel, Region, Seed, Summary
from .._warnings import announce
from ..estimands import cautions
from ..estimands.fit import Fit
from ..estimands.shortfall import TAILS, Shortfall
from ..formulas import arguments
from ..formulas.formula import caller_names
from ..hypotheses.fit import nulls, specification
from .bandwidths import bandwidth_table, estimator_note
from .base import Residuals
from .curves import REPS, LevelResults, ShortfallResults, search_of
from .display import report
from .numbers import Coefficients
from .tests.outcome import TestResult, result_of


class LocalResults(Residuals, LevelResults, Coefficients):
    """A fitted curve or surface, at one level or several.

    With several levels, ``results[q]`` is one of them, and `predict` has a column for
    each, rearranged so that they never cross.

    References
    ----------
    Chao, Proksch, Dette and Härdle (2014), *Confidence Corridors for Multivariate Generalized
    Quantile Regression*.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit(q=[0.1, 0.9])
    >>> res[0.9].corridor(rng=0).contains(res[0.1])
    False
    """

    _fit: Fit

    @property
    def bandwidth(self) -> Labelled:
        """A Series by term; with several levels or cells, a DataFrame with a row for each."""
        design = self._design
        h = np.array([curve.h[: len(design.names)] for curve in self._fit.curves])
        keys = {"q": self._levels} if self._fit.many else {}
        keys |= {"cell": design.cell_names} if design.factors else {}  # type: ignore[dict-item]
        if not keys:
            return pd.Series(h[0], design.names, name="bandwidth")
        index = pd.MultiIndex.from_product(list(keys.values()), names=list(keys))
        return pd.DataFrame(h, index if len(keys) > 1 else index.get_level_values(0), design.names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The sample, the settings, and estimates with intervals at the covariates' quartiles."""
        fit, design = self._fit, self._design
        with self._running():
            tables = [
                ("Estimates at the covariates' quartiles", self._quartile_table(alpha)),
                *self._control_tables("Controls", alpha),
                ("Bandwidths", bandwidth_table(self._fit)),
            ]
            explained = [self._pseudo_r2()] if design.counts is None else []
            facts = [*self._facts(), *explained, *self._method_facts()]
            notes = [estimator_note(self._fit), *self._control_notes, *self._all_notes()]
            notes += ["Curves are shown at the controls' means."] * bool(len(self.params))
            notes += ["Curves are shown at the rows' average effect."] * bool(design.effects)
        return report(
            f"Local {fit.losses[0].name.title()} Regression Results", facts, tables, notes
        )

    def shortfall(self, tail: str | None = None) -> ShortfallResults:
        """Expected shortfall: the mean of the response beyond each fitted quantile, as a curve.

        It is a local mean in a somewhat wider window, with this fit's estimator, weights, controls,
        fixed effects and dependence.

        Parameters
        ----------
        tail : {"lower", "upper"}, optional
            By default the nearer one: the lower up to the median, and the upper beyond it.
        """
        self._require_quantiles("shortfall")
        self._design.require_rows("shortfall")
        arguments.choice("tail", tail, (None, *TAILS))
        with self._running():
            fit = Shortfall.of(self._fit, tail)
        biased = cautions.plain_effects(self._design, self._fit.corrected)
        notes = self._notes + announce(biased)
        return ShortfallResults(self.model, fit, notes, self._workers)

    def test_fit(
        self,
        null: NullModel | Sequence[NullModel],
        *,
        method: str = "sup",
        start: ArrayLike | None = None,
        region: Region | None = None,
        grid: Grid | None = None,
        reps: int | None = None,
        rng: Seed | None = None,
        eval_env: Names = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> TestResult:
        """Test a parametric model against the smooth one, and find where it fails most.

        With several levels, the null is fitted at each, and one p-value covers them all.

        Parameters
        ----------
        null : str, fitted linear model or callable
            A formula; fitted statsmodels ``QuantReg`` or ``OLS`` results, or those of
            `LinearQuantReg` or `LinearExpectileReg`, on the same rows and levels; or a function
            ``g(data, params)``. statsmodels' results for several levels come as a list.
        method : {"sup", "corridor"}
            ``"sup"`` smooths the null's residuals and refits it in a wild bootstrap.
            ``"corridor"`` rejects when the null's curve leaves ``corridor()`` with the
            same `region`, `grid`, `reps` and `rng`, which is conservative.
        start : array, optional
            Starting values for a function's parameters.
        eval_env : int or dict
            As in ``from_formula``.

        The other arguments are those of `corridor`.

        References
        ----------
        Chao, Proksch, Dette and Härdle (2014), *Confidence Corridors for Multivariate Generalized
        Quantile Regression*.
        """
        self._design.require_rows("test_fit", "check the null's curve with corridor().contains")
        caller = caller_names(eval_env)
        arguments.choice("method", method, specification.METHODS)
        search = search_of(region, grid, REPS - (method == "sup") if reps is None else reps, rng)
        with self._running(n_jobs, progress):
            fit = self._fit
            read = nulls.read_nulls(null, start, fit.design, fit.losses, fit.setting.serial, caller)
            return result_of(specification.parametric(fit, read, method, search))
