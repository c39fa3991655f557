"""What a causal design must give: two distributions of one outcome."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._types import Array
from .._warnings import NpqrWarning
from ..data.table import Table
from ..formulas.formula import label, sides
from ..inference.influence import Influence
from .distribution import Distribution


class PotentialOutcomes(ABC):
    """The outcome's law with a treatment, and without it. `Unconditional` takes it from there."""

    @property
    @abstractmethod
    def arms(self) -> Sequence[Distribution]:
        """With the treatment, then without; less any bias that can be estimated."""

    @property
    def reported(self) -> Sequence[Distribution]:
        """Those from which the estimates are read."""
        return self.arms

    @property
    def first_stage(self) -> Influence | None:
        """The number by which both distributions were divided, if they are ratios."""
        return None

    @property
    @abstractmethod
    def response(self) -> str: ...

    @property
    def reports_plain(self) -> bool:
        """Whether the estimates are the `reported` laws', as they were in older saved fits."""
        return False

    @property
    def quantity(self) -> str:
        return f"effect on {self.response}"

    @property
    @abstractmethod
    def y(self) -> Array: ...

    @property
    @abstractmethod
    def clusters(self) -> Array | None: ...

    @property
    @abstractmethod
    def order(self) -> Array:
        """A ranking of the rows that does not depend on their order in the data."""

    @property
    @abstractmethod
    def size(self) -> float:
        """The effective rows behind the less certain of the two distributions."""

    @abstractmethod
    def cautions(self) -> list[NpqrWarning]: ...


class FormulaDesign(PotentialOutcomes):
    """A design whose rows were read with a linear formula."""

    formula: str
    table: Table
    is_treated: Array

    @property
    def response(self) -> str:
        return label(sides(self.formula)[0])

    @property
    def y(self) -> Array:
        return self.table.y

    @property
    def clusters(self) -> Array | None:
        return self.table.groups()

    @property
    def order(self) -> Array:
        """By the outcome. Sorting by several keys is slow, so only its ties are sorted again."""
        order = np.argsort(self.y)
        repeats = np.diff(self.y[order]) == 0
        tied = np.r_[repeats, False] | np.r_[False, repeats]
        rows = np.sort(order[tied])
        keys = (*self.table.linear[rows, 1:4].T, self.is_treated[rows], self.y[rows])
        order[tied] = rows[np.lexsort(keys)]
        return order
