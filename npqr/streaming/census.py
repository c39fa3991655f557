"""The first pass over a Dask DataFrame: its counts, and a sample from all of its partitions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._types import Array
from ..data.table import find_gaps, require_finite_values
from ..formulas import columns
from ..formulas.arguments import MOST_CONTROLS
from ..formulas.formula import Expression, Scope, label
from ..formulas.labels import refuse_misread_text
from ..formulas.learnt import Moments, inputs_of
from .complete import Losses, in_subset, weighted
from .hashes import label_hashes
from .kinds import stacked

CLUSTER_UNITS = 256  # more clusters are merged at random into so many
_PER_CATEGORY = 100  # sampled rows, for a control's
_FEWEST_PER_CELL = 500
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Census:
    """What some partitions hold. Two can be merged, in any order.

    Every row draws a uniform key, and stays in the sample while that is under ``size / rows``. So
    that no category is missed, it also stays while it is under a quota over its category's rows.
    """

    size: int
    rows: int
    dropped: int
    sample: pd.DataFrame
    keys: Array
    strata: Array  # a column for the cell, then one for each categorical control
    counts: list[pd.Series]  # the rows of each column's strata
    moments: dict[str, Moments]
    clusters: Array  # the smallest of their hashes
    losses: Losses

    @property
    def fair(self) -> Array:
        """The sampled rows that are a simple random sample."""
        return self.keys < self.size / max(self.rows, 1)

    def thinned(self) -> Census:
        kept = self.fair
        per_cell = max(self.size / max(len(self.counts[0]), 1), _FEWEST_PER_CELL)
        for k, counts in enumerate(self.counts):
            chances = (_PER_CATEGORY if k else per_cell) / counts
            if len(counts) > 1:
                kept |= self.keys < chances.to_numpy()[counts.index.get_indexer(self.strata[:, k])]
        rows = np.flatnonzero(kept)
        sample = self.sample.iloc[rows].reset_index(drop=True)
        return replace(self, sample=sample, keys=self.keys[rows], strata=self.strata[rows])

    def merged(self, other: Census) -> Census:
        dropped = self.dropped + other.dropped
        losses = self.losses.merged(other.losses)
        if not (self.rows and other.rows):
            return replace(self if self.rows else other, dropped=dropped, losses=losses)
        if len(self.counts) != len(other.counts):
            raise TypeError("A term holds numbers in some partitions, and categories in others.")
        return Census(
            self.size,
            self.rows + other.rows,
            dropped,
            stacked(self.sample, other.sample),
            np.r_[self.keys, other.keys],
            np.vstack([self.strata, other.strata]),
            [a.add(b, fill_value=0) for a, b in zip(self.counts, other.counts, strict=True)],
            {code: own.merged(other.moments[code]) for code, own in self.moments.items()},
            np.union1d(self.clusters, other.clusters)[: CLUSTER_UNITS + 1],
            losses,
        ).thinned()

    @property
    def cluster_count(self) -> int | str:
        """Beyond a few, it is told by how small the smallest hashes are."""
        if len(self.clusters) <= CLUSTER_UNITS:
            return len(self.clusters)
        return f"about {float(f'{CLUSTER_UNITS * 2.0**64 / self.clusters[-1]:.2g}'):,.0f}"


@dataclass(frozen=True, eq=False)
class Counter:
    """Takes the census of one partition."""

    response: str
    terms: list[str]
    controls: list[str]  # their factors
    extras: dict[str, str]  # the columns of weights, groups, treatment and subset
    scope: Scope
    size: int

    @property
    def codes(self) -> list[str]:
        return [self.response, *self.terms, *self.controls]

    def _complete(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
        """The rows that count, and how many each column or term is missing in."""
        terms = [Expression(code, self.scope, frame) for code in self.codes]
        given = {argument: frame[name] for argument, name in self.extras.items()}
        gaps = find_gaps(terms, frame, given) if len(frame) else {}
        whole = weighted(given["weights"]) if "weights" in given else np.ones(len(frame), bool)
        for gap in gaps.values():
            whole = whole & ~gap
        frame = frame if whole.all() else frame[whole].reset_index(drop=True)
        return frame, {name: int(gap.sum()) for name, gap in gaps.items()}

    def _values(self, frame: pd.DataFrame) -> tuple[dict[str, pd.Series | Array], Losses]:
        """Each term's, or those that its transforms learn from; and where they are undefined."""
        values, undefined, refusals = {}, {}, {}
        for code in self.codes if len(frame) else []:
            for own in inputs_of(code, self.scope) or [code]:
                values[own] = Expression(own, self.scope, frame).evaluate(frame)[0]
                try:
                    Expression(code, self.scope, frame).require_defined(frame, values[own])
                except ValueError as error:
                    absent = np.asarray(pd.isna(values[own])).reshape(len(frame), -1)
                    undefined[code], refusals[code] = int(absent.any(axis=1).sum()), str(error)
        return values, Losses({}, undefined, refusals)

    def _strata(self, frame: pd.DataFrame, values: dict[str, pd.Series | Array]) -> Array | None:
        labels = {
            k: v for k, v in values.items() if isinstance(v, pd.Series) and columns.is_label(v)
        }

        if not labels.keys() - {self.response} and "treatment" not in self.extras:
            return None

        def hashes(name: str, column: pd.Series) -> Array:
            codes, found = label_hashes(column)
            if len(found) > MOST_CONTROLS:
                refuse_misread_text(column, name)
                raise ValueError(
                    f"{name!r} has {len(found):,} categories or more, which is too many."
                )
            return found[codes]

        cell = np.zeros(len(frame), np.uint64)
        for code in (code for code in self.terms if code in labels):
            cell = cell * _MIXER + hashes(code, labels[code])
        if "treatment" in self.extras:
            cell = cell * _MIXER + hashes("treatment", frame[self.extras["treatment"]])
        return np.column_stack(
            [cell, *(hashes(c, labels[c]) for c in self.controls if c in labels)]
        )

    def __call__(self, part: pd.DataFrame, number: int) -> Census:
        """`part` has cleaned columns."""
        part = in_subset(part, self.extras)
        frame, gaps = self._complete(part)
        values, losses = self._values(frame)
        losses = replace(losses, gaps=gaps)
        rows, dropped, clusters = len(frame), len(part) - len(frame), np.zeros(0, np.uint64)
        if not rows or losses.undefined:
            none = np.zeros(0)
            return Census(self.size, 0, dropped, frame[:0], none, none, [], {}, clusters, losses)
        for code, value in values.items():
            if value.dtype.kind == "f":
                require_finite_values(np.asarray(value), label(code))
        learnt = [own for code in self.codes for own in inputs_of(code, self.scope)]
        moments = {c: Moments.of(columns.numbers(pd.Series(values[c]), c)) for c in learnt}
        if "groups" in self.extras:
            clusters = np.unique(label_hashes(frame[self.extras["groups"]])[1])[: CLUSTER_UNITS + 1]
        rng, strata = np.random.default_rng([0, number]), self._strata(frame, values)
        if strata is None:  # then only the rows that stay need their keys
            chance = min(self.size / rows, 1.0)
            frame = frame.iloc[np.sort(rng.choice(rows, rng.binomial(rows, chance), replace=False))]
            keys, strata = chance * rng.random(len(frame)), np.zeros((len(frame), 1), np.uint64)
            counts = [pd.Series([rows], np.zeros(1, np.uint64))]
        else:
            keys, counts = rng.random(rows), [pd.Series(own).value_counts() for own in strata.T]
        whole = Census(
            self.size, rows, dropped, frame, keys, strata, counts, moments, clusters, losses
        )
        return whole.thinned()
