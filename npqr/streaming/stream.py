"""A model's formula, read against a Dask DataFrame whose rows stay on the workers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _constants
from .._threads import progress_delay
from .._types import Array
from ..data.confounders import refuse_circular_terms
from ..data.design import Design
from ..data.invented import invented_rows
from ..data.reading import Formulas, control_terms, read_design
from ..data.table import Reading
from ..data.treatment import treated_rows
from ..formulas import arguments, columns
from ..formulas.formula import Expression, Scope, sides
from ..formulas.labels import canonical
from ..formulas.learnt import written_out
from ..formulas.names import resolve
from ..formulas.response import response_at
from ..formulas.scope import LEARNT_KEY
from .beside import IN_MEMORY, Beside
from .census import CLUSTER_UNITS, Census, Counter
from .complete import in_subset, term_gaps
from .hashes import label_hashes
from .kinds import Example, conformed
from .partitions import Partitions
from .sums import Rows
from .survey import take_census

_MOST_VARIABLES = 2


def _spelt(labels: list[Any]) -> list[Any]:
    return [canonical(label) if isinstance(label, str) else label for label in labels]


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns a partition into arrays, as new rows are turned. It holds no rows itself."""

    design: Design
    codes: list[str]  # of all terms
    extras: dict[str, str]
    arms: list[Any]  # the treatment's values: the treated's, then the controls'
    clusters: Array  # their hashes, if they are few
    weight_unit: float
    types: dict[str, Example]  # of the columns whose partitions differ

    @property
    def units(self) -> int:
        """The number of clusters, after any merging; zero without them."""
        return min(len(self.clusters), CLUSTER_UNITS)

    def _units(self, column: pd.Series) -> Array:
        codes, hashes = label_hashes(column)
        few = len(self.clusters) <= CLUSTER_UNITS
        units = np.searchsorted(self.clusters, hashes) if few else hashes % CLUSTER_UNITS
        return np.append(np.minimum(units.astype(np.int64), self.units - 1), -1)[codes]

    def _complete(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Without rows in which a term is missing, where others need not be defined."""
        kept = np.ones(len(frame), bool)
        for code in self.codes if len(frame) else []:
            kept &= ~term_gaps(code, self.design.scope, frame)
        for name in self.extras.values():
            kept &= frame[name].notna().to_numpy()
        if "weights" in self.extras:
            kept &= columns.numbers(columns.view_of(frame, self.extras["weights"]), "weights") > 0
        return frame if kept.all() else frame[kept].reset_index(drop=True)

    def _variable(self, frame: pd.DataFrame, a: int) -> Array:
        design = self.design
        if not columns.is_double(frame, design.names[a]):
            return design.variable_at(a, frame)
        values, origin = frame[design.names[a]].to_numpy(), design.variables[a].origin
        return values - origin if origin else values

    def _response(self, frame: pd.DataFrame) -> Array:
        design = self.design
        if columns.is_double(frame, design.response):
            return frame[design.response].to_numpy()
        return response_at(design.response, design.scope, design.training, frame)

    def _groups(self, frame: pd.DataFrame) -> Array:
        """Each row's cell, counted on through the arms; -1 for a gap."""
        if not (self.arms or self.design.factors):
            return np.zeros(0, np.int64)
        cell = self.design.cells_at(frame)[0]
        if not self.arms:
            return cell
        codes, values = columns.categories(columns.view_of(frame, self.extras["treatment"]))
        arm = np.array([*columns.places_among(_spelt(values), _spelt(self.arms)), -1])[codes]
        return np.where((arm < 0) | (cell < 0), -1, arm * len(self.design.cells) + cell)

    def __call__(self, part: pd.DataFrame) -> Rows:
        frame = in_subset(conformed(columns.as_frame(part), self.types), self.extras)
        design, frame = self.design, self._complete(frame)
        if not len(frame):
            return Rows.none(len(design.variables))
        x = [self._variable(frame, a) for a in range(len(design.variables))]
        z, w, unit = np.zeros((0, 0)), np.zeros(0), np.zeros(0, np.int64)
        if design.control_names:
            z = design.linear.encode(frame)[0][:, 1:] - design.z_means
        if "weights" in self.extras:
            w = (
                columns.numbers(columns.view_of(frame, self.extras["weights"]), "")
                / self.weight_unit
            )
        if "groups" in self.extras:
            unit = self._units(columns.view_of(frame, self.extras["groups"]))
        columned = x[0][:, None] if len(x) == 1 else np.column_stack(x)
        rows = Rows(self._response(frame), columned, self._groups(frame), z, w, unit)
        complete = np.isfinite(rows.y)
        for known in (*map(np.isfinite, [*x, *z.T]), rows.group >= 0, unit >= 0):
            complete &= known if len(known) else True
        return rows if complete.all() else rows.take(complete)


@dataclass(frozen=True, eq=False)
class Stream:
    """The partitions, a sample of their rows, and how to read the rest."""

    partitions: Partitions
    census: Census
    sample: Design
    is_treated: Array | None  # in the sample
    encoder: Encoder
    beside: Beside

    @property
    def arms(self) -> list[Array]:
        """The sample's rows in each."""
        if self.is_treated is None:
            return [np.arange(self.sample.n)]
        return [np.flatnonzero(self.is_treated), np.flatnonzero(~self.is_treated)]

    def rows_like(self, rows: Array) -> int:
        """How many of all the rows lie in the same cell and arm as these sampled ones."""
        return int(self.census.counts[0][self.census.strata[self.sample.kept[rows[0]], 0]])


def _index_name(data: Any) -> str | None:
    """The name under which the index can stand for a column."""
    name = data.index.name
    return name if isinstance(name, str) and name not in data.columns else None


def _empty(data: Any) -> pd.DataFrame:
    kinds = {str(name): kind for name, kind in data.dtypes.items()}
    if index := _index_name(data):
        kinds[index] = data.index.dtype
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})


def _in_use(data: Any, used: list[str], beside: Beside) -> Any:
    """The frame with only the columns that the model reads."""
    names = [*used, *beside.names.values()]
    frame = beside.joined(data[[column for column in data.columns if str(column) in names]])
    return frame.reset_index() if _index_name(data) in names else frame


def _with_learnt(scope: Scope, codes: list[str], census: Census) -> Scope:
    fair = census.sample[census.fair].reset_index(drop=True)
    seen = {
        code: (moments, columns.numbers(Expression(code, scope, fair)(fair), code))
        for code, moments in census.moments.items()
    }
    written = {code: written_out(code, scope, seen) for code in codes}
    return Scope(scope | {LEARNT_KEY: written}) if seen else scope


def read_stream(reading: Reading, formulas: Formulas, treated: object = None) -> Stream:
    """`reading.data` is the Dask DataFrame. This makes the first pass over it."""
    data: Any = reading.data
    if data.ndim != 2:
        raise TypeError("data must be a DataFrame with the formula's columns, not a Dask Series.")
    if formulas.absorb is not None:
        raise ValueError(
            "absorb is not supported with a Dask DataFrame. Pass up to "
            f"{arguments.MOST_CONTROLS} categories as controls='C(...)'. {IN_MEMORY}"
        )
    missing = arguments.choice("missing", reading.missing, ("drop", "raise"))
    response, right = sides(formulas.formula)
    terms = [code for term in right for code in term]
    controls = list(dict.fromkeys(c for term in control_terms(formulas.controls) for c in term))
    used, scope = resolve([response, *terms, *controls], _empty(data), reading.caller)
    beside = Beside.of(data, _empty(data), {**reading.extras, "subset": reading.subset})
    extras = beside.names
    partitions = Partitions(_in_use(data, list(used), beside), progress_delay())
    counter = Counter(response, terms, controls, extras, scope, _constants.PILOT_ROWS)
    census, types = take_census(partitions, counter, missing)
    scope = _with_learnt(scope, counter.codes, census)
    in_sample = Reading(census.sample, scope, None, missing, beside.in_sample(census.sample))
    if "treatment" in extras:
        refuse_circular_terms(in_sample, formulas)
    sample, table = read_design(in_sample, formulas, dense=True)
    if not sample.variables:
        raise ValueError(
            "With a Dask DataFrame, the formula needs a numeric covariate to smooth; of its terms, "
            f"{[factor.code for factor in sample.factors]} are categorical."
        )
    if len(sample.variables) > _MOST_VARIABLES:
        raise ValueError(
            f"With a Dask DataFrame, the formula needs one or two smoothing variables, and has "
            f"{len(sample.variables)}. Others can go in controls=. {IN_MEMORY}"
        )
    for factor in [Expression(response, sample.scope, sample.frame), *sample.linear.factors]:
        factor.require_rowwise()
    is_treated, arms = None, []
    if "treatment" in extras:
        is_treated = treated_rows(table, treated)
        codes, values = columns.categories(table.extras["treatment"])
        arms = [values[codes[np.argmax(is_treated == side)]] for side in (True, False)]
    unit = columns.numbers(table.extras["weights"], "").mean() if "weights" in extras else 1.0
    blank = replace(sample.take(np.zeros(0, np.int64)), training=invented_rows(sample), source=None)
    encoder = Encoder(blank, counter.codes, extras, arms, census.clusters, float(unit), types)
    return Stream(partitions, census, sample, is_treated, encoder, beside)
