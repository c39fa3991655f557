"""What the models that compare two distributions share."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Array, Keywords, Levels
from ..causal.outcomes import FormulaDesign
from ..causal.reweighted import Reweighted
from ..causal.unconditional import Unconditional
from ..data.confounders import refuse_circular_terms
from ..data.options import functionals_at, serial_of
from ..data.reading import Formulas, read_linear
from ..data.table import Reading, Table
from ..data.treatment import require_treatment
from ..formulas import arguments
from ..formulas.formula import require_intercept
from ..formulas.gaps import dropped_for
from .base import DesignModel

FEWEST_ROWS = 5


class ComparedModel(DesignModel):
    """A model that was read with a linear formula."""

    _groups: FormulaDesign

    @property
    def _response(self) -> str:
        return self._groups.response

    def _estimand(
        self,
        q: Levels | None,
        loss: str,
        statistic: str | None,
        cov_type: str | None,
        cov_kwds: Keywords | None,
    ) -> Unconditional[Any]:
        serial = serial_of(cov_type, cov_kwds, self._groups.clusters, self._groups.table)
        functionals = functionals_at(loss, q, statistic, self._groups.y)
        return Unconditional(self._groups, *functionals, serial)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._groups.formula}, {len(self._groups.y)} rows>"


def read_groups(reading: Reading, formula: str, role: str) -> Table:
    """The outcome and the confounders. `role` is the argument that splits the rows in two."""
    require_treatment(reading, role)
    require_intercept(formula)
    refuse_circular_terms(reading, Formulas(formula), role)
    return read_linear(reading, formula, None)[0]


def _require_rows(groups: Reweighted) -> None:
    columns = groups.table.linear.shape[1]
    if columns > arguments.MOST_CONTROLS:
        raise ValueError(
            f"The confounders make {columns:,} columns; the limit is "
            f"{arguments.MOST_CONTROLS}. Merge categories, or drop a term."
        )
    counts = groups.is_treated.sum(), (~groups.is_treated).sum()
    for name, count in zip(groups.names, counts, strict=True):
        if count < (fewest := max(FEWEST_ROWS, columns + 2)):
            raise ValueError(
                f"There are only {count} complete rows in the {name} group; this model needs "
                f"at least {fewest}. Use more data or fewer confounders."
                + dropped_for(groups.table.gaps)
            )


def reweighted(groups: Reweighted, trim: float | None) -> tuple[Reweighted, Array]:
    """The groups, checked and trimmed, and which of their rows were kept."""
    _require_rows(groups)
    if trim is None:
        return groups, np.ones(len(groups.y), bool)
    if arguments.probability("trim", trim) >= 0.5:
        raise ValueError(f"trim={trim} would leave no rows; it is a small chance, such as 0.05.")
    groups, kept = groups.trim(float(trim))
    _require_rows(groups)
    return groups, kept
