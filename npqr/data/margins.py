"""What an average marginal effect compares: base categories, and controls in several terms."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._types import Array, Column
from ..core.sample import spread
from ..formulas import columns
from ..formulas.arguments import MOST_CELLS
from ..formulas.formula import Expression
from .design import Design

Changes = Iterator[tuple[int, Array]]  # a column, and how all columns change with a unit of it


def base_category(design: Design, factor: int) -> int:
    """The category from which a factor's differences are taken: the first, unless C() says."""
    expression = design.expressions[len(design.variables) + factor]
    contrast = expression.evaluate(design.training)[1]
    if contrast is None or contrast is patsy.Treatment:
        return 0
    levels = design.factors[factor].levels
    if not isinstance(contrast, patsy.Treatment):
        raise ValueError(
            f"{expression.name!r} has a curve for each category, so its marginal effects are "
            "differences from one of them. Choose that one with Treatment(...), or use contrast()."
        )
    try:
        return int(np.argmin(contrast.code_without_intercept(levels).matrix.sum(axis=1)))
    except patsy.PatsyError:
        raise ValueError(
            f"The base category of {expression.name!r} is not one of its categories, {levels[:20]}."
        ) from None


def _in_words(value: object) -> str:
    """Without square brackets, which enclose the category in a term's name."""
    if interval := re.fullmatch(r"[(\[](.+), (.+)[)\]]", str(value)):
        return f"{interval[1]} to {interval[2]}"
    return str(value).replace("[", "(").replace("]", ")")


def rows_by(design: Design, by: Column | None) -> list[tuple[str, Array]]:
    """Each category of a column in words, and which of the fit's rows it has."""
    if by is None:
        return [("", np.ones(design.n, bool))]
    design.require_rows("get_margeff(by=)", "fit each category's rows apart, or use region=")
    name = by if isinstance(by, str) else getattr(by, "name", None) or "by"
    if design.source is not None and not (isinstance(by, str) and by in design.frame.columns):
        column = columns.per_row(by, design.source, "by").iloc[design.kept]
    else:  # loaded results have only the rows and columns that they use
        column = columns.per_row(by, design.frame.set_axis(design.index), "by")
    if count := int(column.isna().sum()):
        raise ValueError(
            f"by={name!r} is missing in {count} of the fit's rows; give those a category of their "
            "own."
        )
    codes, found = columns.categories(column)
    if len(found) > MOST_CELLS or len(found) > design.n / 2:
        raise ValueError(
            f"by={name!r} has {len(found):,} values, too many to be categories; group them, as "
            "pd.qcut does."
        )
    return [(f"{name}={_in_words(value)}", codes == k) for k, value in enumerate(found)]


class Margin(NamedTuple):
    """How the controls' columns change at each row, for a unit change in one of them."""

    column: int
    columns: Array  # those that change
    changes: Array  # rows by `columns`


def control_margins(design: Design, rows: Array) -> Iterator[Margin]:
    """One for each column of a factor's own term, if other terms move with it.

    The first factor that stands for a column of the data moves that column, and so all its terms.
    Any other, such as ``I(z > 3)`` or ``I(a / b)``, moves alone in the products that it enters.
    """
    linear = design.linear
    frame = design.frame.iloc[rows].reset_index(drop=True)
    seen = {name for expression in design.expressions for name in expression.columns}
    plain_first = sorted(linear.factors, key=lambda factor: factor.columns != [factor.name])
    for factor in (factor for factor in plain_first if [factor.code] in linear.terms):
        own = np.flatnonzero(_own_columns(design, factor))
        moving = np.flatnonzero(linear.needs(factor.columns)[1:])
        if len(moving) == len(own):
            continue
        found = []
        if len(factor.columns) == 1 and factor.columns[0] not in seen:
            found = list(_of_column(design, factor, own, frame))
            seen.update(factor.columns if found else [])
        if not found:
            moving = np.flatnonzero(linear.using({factor.code})[1:])
            found = list(_of_factor(design, factor, own, frame)) if len(moving) > len(own) else []
        for column, changes in found:
            yield Margin(column, moving, changes[:, moving])


def _own_columns(design: Design, factor: Expression) -> Array:
    """Which of the controls' columns make up the factor's own term."""
    alone = type(design.linear)([[], [factor.code]], design.scope, design.training)
    return np.isin(design.control_names, alone.names)


def _encoded(design: Design, frame: pd.DataFrame, name: str, values: object) -> Array:
    return design.linear.encode(frame.assign(**{name: values}))[0][:, 1:]


def _of_column(design: Design, factor: Expression, own: Array, frame: pd.DataFrame) -> Changes:
    """The changes as the factor's column moves; none if the factor does not stand for it."""
    name = factor.columns[0]
    column = design.frame[name]
    if factor.code not in design.linear.categories:
        if len(own) == 1 and not columns.is_label(column):
            yield from _slopes(design, name, int(own[0]), frame)
    elif column.nunique() == len(own) + 1:

        def like(row: int) -> Array:
            return _encoded(design, frame, name, column.iloc[np.full(len(frame), row)].array)

        yield from _differences(design, own, like)


def _of_factor(design: Design, factor: Expression, own: Array, frame: pd.DataFrame) -> Changes:
    """The changes as the factor alone moves. Every term is linear in it."""

    def at(values: pd.Series) -> Array:
        return design.linear.with_factor(frame, factor.code, values.reset_index(drop=True))[:, 1:]

    if factor.code in design.linear.categories:
        values = factor(design.frame)
        yield from _differences(design, own, lambda row: at(values.iloc[np.full(len(frame), row)]))
    elif len(own) == 1:
        zeros = pd.Series(np.zeros(len(frame)))
        yield int(own[0]), at(zeros + 1) - at(zeros)


def _differences(design: Design, own: Array, like: Callable[[int], Array]) -> Changes:
    """The rows in each category, less in the base one; `like` gives them some row's category."""
    dummies = np.round(design.z[:, own] + design.z_means[own], 9)
    in_base = np.asarray(~dummies.any(axis=1))
    if not (np.isin(dummies, (0, 1)).all() and in_base.any()):  # another coding has no base
        return
    base = like(int(np.argmax(in_base)))
    for column, dummy in zip(own, dummies.T, strict=True):
        yield int(column), like(int(np.argmax(dummy))) - base


def _slopes(design: Design, name: str, own: int, frame: pd.DataFrame) -> Changes:
    """The columns' slopes per unit of the term; for a variable of two values, their change."""
    values = columns.numbers(design.frame[name], name)
    kind = columns.time_kind(design.frame[name])
    here = columns.numbers(frame[name], name)

    def at(moved: Array) -> Array:
        inside = np.clip(moved, values.min(), values.max())
        return _encoded(design, frame, name, pd.Series(columns.from_numbers(inside, kind)))

    if len(np.unique(values)) == 2:
        change = at(np.full(len(here), values.max())) - at(np.full(len(here), values.min()))
    else:
        change = _smooth_change(at, here, 1e-5 * spread(values))
    if np.isfinite(change).all() and change[:, own].all():
        yield own, change / change[:, [own]]


def _smooth_change(at: Callable[[Array], Array], here: Array, step: float) -> Array:
    """The columns' change over one to two steps below and above each value, summed.

    A column such as ``I(years >= 12)`` jumps at a value that rows have, and that is no slope.
    """
    return at(here + 2 * step) - at(here + step) + at(here - step) - at(here - 2 * step)
