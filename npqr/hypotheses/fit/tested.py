"""A null for a lack-of-fit test, with the covariates and clusters of its rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array, Column, Data, Groups
from ...core.losses import Loss
from ...data.clusters import cluster_columns, ways_of
from ...data.rank import require_full_rank
from ...data.table import Reading, Table, read_table
from ...formulas import columns
from ...formulas.formula import label, sides
from ...formulas.matrix import Linear
from ...formulas.names import names_in
from . import nulls
from .cov_type import one_way
from .fitted import Fitted
from .nulls import Null


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `lack_of_fit` that say what to read."""

    data: Data | None
    variables: str | None
    weights: Column | None
    groups: Groups | None
    missing: str
    caller: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Tested:
    """A null, with the covariates to test it against and what its rows share."""

    null: Null
    covariates: pd.DataFrame
    index: pd.Index
    groups: Array | None
    periods: Array | None = None


def require_alike(levels: list[Tested]) -> None:
    """Tests at several levels share their draws, row by row."""
    first, losses = levels[0], [tested.null.fit.loss for tested in levels]
    if len({loss.name for loss in losses}) > 1 or len({loss.q for loss in losses}) < len(losses):
        raise ValueError(
            "A list of nulls must hold one for each of several quantiles, or of several "
            f"expectiles, but these are for the {', '.join(loss.words for loss in losses)}. "
            "Test them one by one."
        )
    for other in levels[1:]:
        pairs = [(t.null.y, t.null.fit.w, t.groups, t.periods) for t in (first, other)]
        same = all(
            np.array_equal(np.asarray(a), np.asarray(b)) for a, b in zip(*pairs, strict=True)
        )
        if not same or first.null.fit.basis.shape != other.null.fit.basis.shape:
            raise ValueError(
                "The nulls in a list must have the same response, rows, weights, clusters and "
                "number of terms."
            )


def fitted_here(null: Any, start: object, loss: Loss, request: Request) -> Tested:
    """From a formula or a function."""
    function, variables = not isinstance(null, str), request.variables
    if request.data is None or (function and variables is None):
        needs = "data= and variables='y ~ x1 + x2'" if function else "data="
        raise ValueError(f"This null needs {needs}.")
    frame = columns.as_frame(request.data)
    response, terms = (sides(variables)[0], []) if function else sides(null)
    codes = _codes(variables, response)
    extras = {"weights": request.weights, "groups": request.groups}
    reading = Reading(frame, request.caller, None, request.missing, extras)
    table = read_table(reading, response, codes, terms)
    if function:
        fitted = nulls.function_null(null, start, frame.iloc[table.kept], table.y, table.w, loss)
    else:
        require_full_rank(table.linear, table.linear_names, table.gaps)
        fitted = nulls.linear_null(null, table.y, table.linear, table.w, loss)
    own = table.frame[Linear(terms, table.scope, table.frame).columns]
    covariates = own if variables is None else _named(codes, table)
    return Tested(fitted, covariates, table.index, one_way(ways_of(table.groups()), "groups gives"))


def _codes(variables: str | None, response: str) -> list[str]:
    if variables is None:
        return []
    named, terms = sides(variables)
    if named != response:
        raise ValueError(f"variables={variables!r} must have the null's response, {response!r}.")
    return list(dict.fromkeys(code for term in terms for code in term))


def _named(codes: list[str], table: Table) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(map(label, codes), table.values, strict=True)))


def fitted_before(fitted: Fitted, cov_type: str | None, request: Request) -> Tested:
    """From a model that the user fitted."""
    rows = fitted.rows if request.data is None else fitted.found_in(columns.as_frame(request.data))
    covariates, errors = fitted.covariates, fitted.errors
    if request.variables is not None:
        if request.data is None and fitted.formula is None:
            raise ValueError("variables= needs data= when the null was not fitted from a formula.")
        response = sides(request.variables)[0]
        codes = _codes(request.variables, response)
        names = [name for code in [response, *codes] for name in names_in(code)[0]]
        found = {name: rows.variable(name, request.caller) for name in names}
        frame = rows.frame.assign(**{k: v.array for k, v in found.items() if v is not None})
        table = read_table(Reading(frame, request.caller), response, codes, [])
        if table.dropped:
            raise ValueError(
                f"variables={request.variables!r} is missing in {table.dropped} of the null's "
                "rows; refit the null without them, or pass it as a formula."
            )
        nulls.require_response(fitted.y, table.y, response)
        covariates = _named(codes, table)
    groups: Array | None
    if request.groups is not None:
        given = cluster_columns(request.groups)
        ways = [columns.categories(rows.column(way, "groups"))[0] for way in given]
        gaps = [way for way in ways if way.min() < 0]
        groups = gaps[0] if gaps else one_way(ways, "groups gives")
    else:  # a panel's clusters only stand in for its HAC errors, so cov_type= can replace them
        spline_basis = errors.panel and cov_type in ("HAC", "robust")
        groups = None if spline_basis else errors.clusters()
    if groups is not None and (groups.min() < 0 or groups.max() < 1):
        raise ValueError("groups must have no gaps on the null's rows, and at least two clusters.")
    periods = errors.periods if groups is None else None
    refitted = nulls.refitted_null(fitted, fitted.loss)
    return Tested(refitted, covariates, fitted.rows.frame.index, groups, periods)
