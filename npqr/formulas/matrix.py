"""The design matrix of terms that enter linearly."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning, announce, unseen_categories
from . import columns
from .arguments import MOST_CONTROLS
from .formula import Evaluated, Expression, Notes, explained
from .names import label
from .scope import Scope


@dataclass(frozen=True, repr=False)
class _Ready:
    """A factor, in patsy's protocol, whose values have been computed already."""

    code: str
    origin = None

    def __repr__(self) -> str:
        return self.code

    def name(self) -> str:
        return label(self.code)

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: dict[str, Any]) -> Any:
        return data[self.code]


class Linear(Evaluated):
    """A right-hand side that enters linearly."""

    def __init__(self, terms: list[list[str]], scope: Scope, training: pd.DataFrame) -> None:
        codes = list(dict.fromkeys(code for term in terms for code in term))
        super().__init__(codes, scope, training)
        self.terms = terms
        self.factors = [Expression(code, scope, training) for code in codes]

    @cached_property
    def _learnt(self) -> tuple[Any, dict[str, list[Any]]]:
        """patsy's description of the columns, and each categorical factor's levels."""
        sample: dict[str, Any] = {}
        levels, widths = {}, {}
        for factor in self.factors:
            value, contrast = factor.evaluate(self.training)
            if value.ndim == 1 and columns.is_label(value):
                found = levels[factor.code] = columns.categories(value)[1]
                if len(found) < 2:
                    raise ValueError(f"The linear term {factor.name!r} is constant; drop it.")
                sample[factor.code] = patsy.builtins.C(found[:1], contrast, found)
                widths[factor.code] = len(found) - 1
            else:
                widths[factor.code] = value.shape[1] if value.ndim == 2 else 1
                sample[factor.code] = np.zeros((1, widths[factor.code]))
        # The count from below comes first, since patsy builds a square matrix per factor.
        _require_width(sum(math.prod(widths[code] for code in term) for term in self.terms))
        terms = [patsy.Term([_Ready(code) for code in term]) for term in self.terms]
        with explained("linear part"):
            info = patsy.design_matrix_builders(
                [terms], lambda: iter([sample]), patsy.EvalEnvironment([])
            )[0]
        _require_width(len(info.column_names))
        return info, levels

    @property
    def names(self) -> list[str]:
        return list(self._learnt[0].column_names)

    @property
    def term_columns(self) -> dict[str, list[str]]:
        """The names of each term's columns, by the term's name."""
        return {name: self.names[place] for name, place in self._learnt[0].term_name_slices.items()}

    @property
    def categories(self) -> dict[str, list[Any]]:
        return self._learnt[1]

    def needs(self, names: list[str]) -> Array:
        """Which of the matrix's columns use any of these columns of the data."""
        return self.using({f.code for f in self.factors if set(f.columns) & set(names)})

    def using(self, codes: set[str]) -> Array:
        """Which of the matrix's columns use any of these factors."""
        out = np.zeros(len(self.names), bool)
        for term, place in self._learnt[0].term_slices.items():
            out[place] = any(factor.code in codes for factor in term.factors)
        return out

    def encode(
        self, frame: pd.DataFrame, without: Collection[str] = ()
    ) -> tuple[Array, list[NpqrWarning]]:
        """The design matrix of new rows, NaN for a category that the training rows lack.

        Each column is a product of its term's factors. Those in `without` are left out of it.
        """
        for factor in self.factors:
            factor.require_rowwise()
        notes: list[NpqrWarning] = []
        matrix, unseen = self._build(self.cleaned(frame), notes, without=without)
        for name, count in zip(self.names, np.isinf(matrix).sum(axis=0), strict=True):
            if count:
                raise ValueError(f"{name!r} is infinite in {count} of the new rows.")
        return matrix, unseen_categories(unseen) + notes

    def at(self, frame: pd.DataFrame) -> Array:
        """The design matrix of new rows, with its warnings raised."""
        matrix, notes = self.encode(frame)
        announce(notes)
        return matrix

    def __call__(self, frame: pd.DataFrame) -> Array:
        """The design matrix of cleaned columns, with NaN in rows that have a gap."""
        return self._build(frame)[0]

    def with_factor(self, frame: pd.DataFrame, code: str, values: pd.Series) -> Array:
        """The design matrix, were one factor to have these values and all others their own."""
        return self._build(self.cleaned(frame), [], {code: values})[0]

    def _build(
        self,
        frame: pd.DataFrame,
        notes: Notes = None,
        given: dict[str, pd.Series] | None = None,
        without: Collection[str] = (),
    ) -> tuple[Array, list[str]]:
        (info, levels), whole = self._learnt, np.ones(len(frame), bool)
        values, unseen = dict[str, Array](), []
        for factor in (factor for factor in self.factors if factor.code not in without):
            value = (given or {}).get(factor.code)
            if value is None:
                value = factor.evaluate(frame, notes)[0]
            if factor.code in levels:
                codes, found = columns.categories(value)
                places = columns.places_among(found, levels[factor.code])
                absent = [level for level, k in zip(found, places, strict=True) if k < 0]
                unseen += [f"{factor.name}={level!r}" for level in absent]
                value = np.array([*places, -1])[codes]
                whole &= value >= 0
            else:
                value = value if value.ndim == 2 else columns.numbers(value, factor.name)[:, None]
                whole &= ~np.isnan(value).any(axis=1)
            values[factor.code] = value
        out = np.empty((len(frame), len(info.column_names)), order="F")
        ends = 0, 0
        for subterm in chain(*info.term_codings.values()):
            ends = ends[1], ends[1] + subterm.num_columns
            out[:, slice(*ends)] = _product(subterm, info, values)
        out[~whole] = np.nan
        return out, unseen


def _product(subterm: Any, info: Any, values: dict[str, Array]) -> Array:
    """All products of the factors' columns; as in patsy, the first factor's change fastest."""
    found = np.ones((1, 1))
    for number, factor in enumerate(subterm.factors):
        coding = subterm.contrast_matrices.get(factor)
        if factor.code not in values:
            width = info.factor_infos[factor].num_columns or coding.matrix.shape[1]
            own = np.ones((1, width))
        else:
            own = values[factor.code] if coding is None else coding.matrix[values[factor.code]]
        if number:
            with np.errstate(all="ignore"):
                own = own[:, :, None] * found[:, None, :]
            own = own.reshape(len(own), own.shape[1] * own.shape[2])
            own[np.isnan(own)] = np.inf  # infinity times a zero dummy
        found = own
    return found


def _require_width(count: int) -> None:
    if count > MOST_CONTROLS:
        raise ValueError(
            f"The linear terms make {count:,} columns or more; the limit is {MOST_CONTROLS}. "
            "Merge categories or drop terms."
        )
