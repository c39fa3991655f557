"""Results that compare two whole distributions."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..._types import Figure, Panels, Seed
from ...causal.distribution import Distribution, compared_at, densities, gaps
from ...causal.unconditional import Unconditional
from ...estimands.combinations import GROUPS, Between
from ...formulas import arguments
from ...hypotheses.dominance import both_ways
from ...report.designs import draw_densities, draw_distributions
from ...report.options import PlotOptions
from ..display import Facts, covariance_facts, sample_facts
from ..estimates import Estimates
from ..tests.outcome import TestResult, with_verdict
from .designs import DesignResults

KINDS = ("effect", "distributions", "densities")


def distributions_of(laws: dict[str, Distribution], response: str) -> pd.DataFrame:
    outcomes = np.unique(np.concatenate([law.cdf[0] for law in laws.values()]))
    below = {name: law.below(outcomes) for name, law in laws.items()}
    return pd.DataFrame(below, pd.Index(outcomes, name=response))


def plot_laws(
    laws: dict[str, Distribution], response: str, kind: str, ax: Panels | None, options: Any
) -> Figure:
    if kind == "distributions":
        return draw_distributions(distributions_of(laws, response), ax, options)
    grid, heights = densities(list(laws.values()))
    frame = pd.DataFrame(heights.T, pd.Index(grid, name=response), list(laws))
    return draw_densities(frame, ax, options)


class DistributionResults(DesignResults):
    """One distribution less another, at some levels."""

    _fit: Unconditional[Any]

    @property
    def _arm_names(self) -> list[str]:
        return list(GROUPS)

    def _sample_facts(self, *own: tuple[str, object]) -> Facts:
        table = self._fit.groups.table
        covariance = covariance_facts(table.groups(), self._fit.serial, self._fit)
        return [*sample_facts(self._fit.response, table), *own, *covariance]

    def _values_table(self) -> pd.DataFrame:
        values = dict(zip(self._arm_names, self._fit.values, strict=True))
        return pd.DataFrame({"": self._labels.level_names} | values)

    @property
    def distributions(self) -> pd.DataFrame:
        """The two distribution functions that are compared, at every outcome that they hold."""
        return distributions_of(self._laws, self._fit.response)

    @property
    def _laws(self) -> dict[str, Distribution]:
        return dict(zip(self._arm_names, self._fit.groups.arms, strict=True))

    def spread(self, low: float, high: float) -> Estimates:
        """The effect on inequality: that at the fitted level `high`, less that at `low`."""
        places = arguments.level_pair(low, high, self._labels.levels)
        return self._beside(Between(self._fit, *places), "Effect on the Spread")

    def test_dominance(
        self, *, order: int = 1, dominant: str = "treated", reps: int = 1999, rng: Seed | None = 0
    ) -> TestResult:
        """Test that the `dominant` group dominates, over the whole distribution.

        It does not depend on the fitted levels or loss. Not rejecting is no proof, so the result's
        ``verdict`` and summary use both directions.

        Parameters
        ----------
        order : {1, 2}
            1: the group is at least as high at every quantile. 2: anyone averse to risk or to
            inequality finds its outcomes at least as good.
        dominant : {"treated", "control"}
            The first or the second of `distributions`.
        """
        asked = GROUPS.index(arguments.choice("dominant", dominant, GROUPS))
        order, simulation = arguments.integer("order", order, 1, 2), self._testing(reps, rng)
        with self._running():
            treated, control = self._fit.groups.arms
            places = compared_at(treated, control, order)
            found = both_ways(gaps(treated, control, order), self._fit.dependence, *simulation)
        notes = list(self._notes)
        if self._arm_names != list(GROUPS):
            notes.append(
                "Here treated stands for {!r}, and control for {!r}.".format(*self._arm_names)
            )
        tests, name = [], f"{('first', 'second')[order - 1]}-order"
        for group, (violations, draws) in zip(GROUPS, found, strict=True):
            k = int(np.argmax(violations))
            null = f"the {group} group has {name} stochastic dominance"
            words = null, "it has not", f"Test of {name} dominance"
            where, size = pd.Series({self._fit.response: places[k]}), float(max(violations[k], 0))
            tests.append(TestResult(size, *words, draws, where if size else None, _notes=notes))
        return with_verdict(
            tests, asked, ("higher", "lower") if order == 1 else ("ahead", "behind")
        )

    def plot(
        self,
        ax: Panels | None = None,
        *,
        kind: str = "effect",
        term: str | None = None,
        alpha: float | None = None,
        **options: Unpack[PlotOptions],
    ) -> Figure:
        """Draw the effect by level, and return the figure.

        Parameters
        ----------
        kind : {"effect", "distributions", "densities"}
            The last two draw both groups' adjusted distribution functions, or their densities.
        term : {"effect"}, optional
            As in `Estimates.plot`.
        alpha : float, optional
            One minus the coverage of the effect's bands; 0.05 by default.

        The other arguments are those of `Corridor.plot`.
        """
        if arguments.choice("kind", kind, KINDS) == "effect":
            return self._plot_effect(ax, term, alpha, options)
        arguments.unused(f"with kind={kind!r}, which has no band", term=term, alpha=alpha)
        return plot_laws(self._laws, self._fit.response, kind, ax, options)
