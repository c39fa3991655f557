"""Changes in changes: two groups in two periods (Athey and Imbens, 2006)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, SupportWarning
from ..data.table import Table
from .cells import Cell
from .distribution import Distribution, Observed
from .outcomes import FormulaDesign
from .ranks import Counterfactual, same_ranks

CELLS = ("control, before", "control, after", "treated, before", "treated, after")


def covariates(table: Table) -> Array | None:
    return table.linear if table.linear.shape[1] > 1 else None


def require_overlap(cell: Cell, table: Table, whose: str = "the treated") -> None:
    if (column := cell.lacking()) is not None:
        raise ValueError(
            f"The controls cannot show how {whose} would have changed: among them the covariate "
            f"{table.linear_names[column]!r} is constant or collinear with the others. Drop or "
            "coarsen it, or leave out those rows with subset=."
        )


def outside_support(counterfactual: Distribution) -> list[NpqrWarning]:
    if not counterfactual.unplaced.any():
        return []
    under, over = counterfactual.unplaced
    message = (
        f"Before the treatment, {under:.0%} of the treated group lay below all the controls "
        f"and {over:.0%} above, outside their support. The effect is not identified at "
        f"quantiles outside {under:.2g} to {1 - over:.2g}, nor for the mean or an expectile: "
        "there the estimate is only a bound, and the interval is open on its other side."
    )
    return [SupportWarning(message)]


@dataclass(frozen=True, eq=False)
class Changes(FormulaDesign):
    """The treated group in the later period, as it was and as it would have been."""

    formula: str
    table: Table
    is_treated: Array
    is_later: Array
    treated_name: str
    later_name: str
    assume = "ranks"

    @cached_property
    def cells(self) -> Cell:
        """In the order of `CELLS`."""
        cell, table = 2 * self.is_treated + self.is_later, self.table
        return Cell(
            *(Observed.among(cell == k, self.y, table.w, covariates(table)) for k in range(4))
        )

    @cached_property
    def arms(self) -> list[Distribution]:
        return [self.cells.treated_after, same_ranks(self.cells)]

    def bounded(self, bound: float) -> Distribution:
        """The counterfactual that gives the least effect, at 0, or the greatest, at 1."""
        return Counterfactual(self.cells, bound)

    @property
    def order(self) -> Array:
        return np.lexsort((self.is_later, self.is_treated, self.y))

    @property
    def size(self) -> float:
        return min(cell.size for cell in self.cells)

    def cautions(self) -> list[NpqrWarning]:
        return outside_support(self.arms[1])
