"""The census of all partitions, taken in the types that their columns have together."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from ..formulas import columns
from ..formulas.gaps import dropped_for
from ..formulas.names import names_in
from .census import Census, Counter
from .complete import is_bare
from .kinds import Example, common, conformed
from .partitions import Partitions, of_one_partition


@dataclass(frozen=True, eq=False)
class _Survey:
    """Each column's types, and a census that took each partition's own at their word."""

    examples: dict[str, dict[Hashable, Example]]
    census: Census | Exception  # an error waits, since one partition's types may be its cause

    def merged(self, other: _Survey) -> _Survey:
        examples = {name: own | other.examples[name] for name, own in self.examples.items()}
        if isinstance(self.census, Exception):
            return _Survey(examples, self.census)
        if isinstance(other.census, Exception):
            return _Survey(examples, other.census)
        try:
            return _Survey(examples, self.census.merged(other.census))
        except TypeError as error:
            return _Survey(examples, error)


def _surveyed(
    counter: Counter, types: dict[str, Example], part: pd.DataFrame, number: int
) -> _Survey:
    part = conformed(columns.as_frame(part), types)
    frame = pd.DataFrame({name: columns.view_of(part, name) for name in part}, copy=False)
    in_terms = {name for code in counter.codes for name in names_in(code)[0]}
    examples = {}
    for name in frame:
        example = Example.of(part[name], frame[name])
        if name not in in_terms:  # clusters may have millions, whose order means nothing
            example = example.without_categories(name)
        examples[name] = {example.key: example}
    try:
        return _Survey(examples, counter(frame, number))
    except (ValueError, TypeError) as error:
        return _Survey(examples, of_one_partition(error))


def _computed_from(codes: list[str]) -> set[str]:
    """The names that terms do more with than take their values."""
    return {name for code in codes if not is_bare(code) for name in names_in(code)[0]}


def take_census(
    partitions: Partitions, counter: Counter, missing: str
) -> tuple[Census, dict[str, Example]]:
    """The census, and the types to which some columns must be cast in every partition.

    It takes a second pass only if those types change what the first one found.
    """

    def survey(types: dict[str, Example]) -> _Survey:
        found = partitions.reduce(partial(_surveyed, counter, types), _Survey.merged, "sampling")
        if found is None:
            raise ValueError("No complete rows are left to fit: the data are empty.")
        return found

    first = survey({})
    census, types, misread = first.census, {}, False
    for name, found in first.examples.items():
        examples = list(found.values())
        if len(examples) == 1:
            continue
        whole = common(examples, name)
        if any(whole.changes_type_of(example, name) for example in examples):
            types[name] = whole
            misread |= name in _computed_from(counter.codes)
            misread |= any(whole.changes_values_of(example, name) for example in examples)
    if misread or (types and isinstance(census, Exception)):
        census = survey(types).census
    if isinstance(census, Exception):
        raise census
    census.losses.require_none(missing)
    if not census.rows:
        cause = dropped_for(census.losses.gaps) or " The subset is empty, or all weights are zero."
        raise ValueError(f"No complete rows are left to fit.{cause}")
    return replace(census, sample=conformed(census.sample, types)), types
