"""What a set of estimates is called, and how it is indexed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..inference.estimand import Estimand
from ..report.picture import Layout, level_word
from .display import Facts
from .tabled import term_index


@dataclass(frozen=True, eq=False)
class Labels:
    """What some estimates are. They stand level after level."""

    title: str
    quantity: str
    terms: list[str]
    levels: list[float]
    level_names: list[str]
    many: bool
    nobs: int
    facts: Facts
    notes: list[str]
    absorbed: str = ""
    axis: str = ""  # what a plot shows, unless it is the quantity itself
    intercepts: tuple[str, ...] = ()  # the terms that between them hold the constant
    term_keys: list[Any] | None = None  # what indexes the terms, unless it is their names

    @classmethod
    def of(
        cls,
        estimand: Estimand,
        title: str,
        nobs: int,
        facts: Facts,
        notes: list[str],
        absorbed: str = "",
        axis: str = "",
    ) -> Labels:
        what = estimand.quantity, estimand.terms, estimand.levels, estimand.level_names
        return cls(title, *what, estimand.many, nobs, facts, notes, absorbed, axis)

    @property
    def layout(self) -> Layout:
        """The terms as the cells of a grid; an effect alone needs no column."""
        several = self.terms != ["effect"]
        grid = pd.DataFrame(
            {"term": self.term_keys or self.terms} if several else {},
            pd.RangeIndex(len(self.terms)),
        )
        cells = np.arange(len(grid)), self.terms if several else [""], list(grid)
        levels = self.levels, self.level_names, self.many
        return Layout(grid, [], *cells, *levels, self.axis or self.quantity, None)

    @property
    def index(self) -> pd.Index:
        keys = self.term_keys or self.terms
        if self.many:
            return pd.MultiIndex.from_product([self.levels, keys], names=["q", "term"])
        return term_index(keys, self.absorbed)

    @property
    def keys(self) -> pd.DataFrame:
        return self.index.to_frame(False, ["q", "term"] if self.many else "term")

    @property
    def level_word(self) -> str:
        return level_word(self.level_names)

    @property
    def at_every_level(self) -> str:
        """The end of a null hypothesis, if there are several."""
        return f" at every {self.level_word}" * (len(self.levels) > 1)

    def level(self, k: int) -> Labels:
        return replace(self, levels=[self.levels[k]], level_names=[self.level_names[k]], many=False)
