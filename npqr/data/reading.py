"""From a formula and a frame to a design."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from ..core.dummies import nested
from ..formulas import columns
from ..formulas.arguments import MOST_CELLS, MOST_VARIABLES
from ..formulas.formula import label, parse, sides
from .design import Design, Factor, Variable
from .effects import Effects, absorbed_terms, crossed, many_levelled, place_among
from .rank import require_full_rank
from .table import Reading, Table, read_quietly, warn_of_spellings


class Formulas(NamedTuple):
    """A model's terms, as the user wrote them."""

    formula: str
    controls: str | None = None
    absorb: str | None = None
    dense: Collection[str] = ()  # categories that need their columns, however many those are


def read_design(
    reading: Reading, formulas: Formulas, additive: bool = False, dense: bool = False
) -> tuple[Design, Table]:
    """Read a nonparametric formula. In an `additive` one, categorical terms join the controls.

    If `dense`, a control of many categories gets its columns, and is not made a set of effects.
    """
    formula, controls, absorb, _ = formulas
    response, terms = sides(formula)
    for term in terms:
        if len(term) > 1:
            raise ValueError(
                f"The term {':'.join(term)!r} is an interaction. The smoother already covers it: "
                "write the terms with + between them. (It is fine in a parametric null.)"
            )
    if [] not in terms:
        raise ValueError(
            f"formula={formula!r} removes the intercept, which a local fit always has."
        )
    codes, linear = [term[0] for term in terms if term], control_terms(controls)
    absorbed = absorbed_terms(absorb)
    if additive:
        found = read_quietly(reading, response, codes, []).values
        labelled = [c for c, v in zip(codes, found, strict=True) if columns.is_label(v)]
        codes = [code for code in codes if code not in labelled]
        if labelled:
            linear = [[], *([code] for code in labelled if [code] not in linear), *linear[1:]]
    many = [] if dense else many_levelled(reading, linear, codes)
    many = [code for code in many if code not in formulas.dense]
    plain = [term for term in linear if len(term) != 1 or term[0] not in many]
    plain, sets = plain * (len(plain) > 1), [*([code] for code in many), *absorbed]
    factors = [code for term in absorbed for code in term]
    table = read_quietly(reading, response, codes + many, plain, factors)
    warn_of_spellings(table, [[code] for code in codes] + plain + sets)
    design = _assemble(response, codes, plain, table)
    places = [place_among(code, linear, design.linear) for code in many]
    design.effects.extend(_effects(sets, table.values[len(codes) :], design.w, places))
    _refuse_idle(design.effects, response)
    _refuse_unlinked(design)
    if len(design.variables) > MOST_VARIABLES and not additive:
        raise ValueError(
            f"The formula has {len(design.variables)} smoothing variables; the limit is "
            f"{MOST_VARIABLES}. Move some to controls=, or use AdditiveQuantReg."
        )
    _refuse_repeats(design, response)
    for expression in design.expressions:
        expression.require_rowwise()
    return design, table


def read_linear(reading: Reading, formula: str, absorb: str | None) -> tuple[Table, list[Effects]]:
    """Read a linear model's formula, and its fixed effects."""
    (response, terms), sets = sides(formula), absorbed_terms(absorb)
    if sets and [] not in terms:
        raise ValueError(
            f"formula={formula!r} removes the intercept, which the effects of absorb= always hold."
        )
    table = read_quietly(reading, response, [], terms, [code for term in sets for code in term])
    warn_of_spellings(table, terms + sets)
    table.groups()
    require_full_rank(table.linear, table.linear_names, table.gaps)
    effects = _effects(sets, table.values, table.w, [])
    _refuse_idle(effects, response)
    return replace(table, values=[]), effects


def linear_design(formula: str, table: Table, effects: list[Effects]) -> Design:
    """A linear model with an intercept, as a design that has controls and nothing to smooth."""
    response, terms = sides(formula)
    return replace(_assemble(response, [], terms, table), effects=effects)


def _effects(
    sets: list[list[str]], values: list[pd.Series], w: Array, places: list[int]
) -> list[Effects]:
    """The first sets are controls, with these places."""
    left = iter(values)
    return [
        Effects.of(term, [next(left) for _ in term], w, place)
        for term, place in zip(sets, [*places, *[None] * len(sets)], strict=False)
    ]


def control_terms(controls: Any) -> list[list[str]]:
    if controls is None:
        return []
    model = parse(controls, "controls")
    terms = [[factor.code for factor in term.factors] for term in model.rhs_termlist]
    if model.lhs_termlist or [] not in terms or len(terms) < 2:
        raise ValueError(
            f"controls={controls!r} must be a right-hand side, such as 'educ + C(region)'."
        )
    return terms


def _assemble(response: str, codes: list[str], linear: list[list[str]], table: Table) -> Design:
    variables, factors, x, level_codes = [], [], [], []
    n = len(table.y)
    for code, values in zip(codes, table.values, strict=False):
        if columns.is_label(values):
            numbers, found = columns.categories(values)
            factors.append(Factor(code, found))
            level_codes.append(numbers)
        else:
            numbers = columns.numbers(values, label(code))
            # Shift only data that lie far from zero, where the subtraction is exact.
            origin = float(numbers.min()) if np.abs(numbers).min() > np.ptp(numbers) else 0.0
            variables.append(Variable(code, columns.time_kind(values), origin))
            x.append(numbers - origin if origin else numbers)
    cells, cell = crossed(level_codes, n)
    if len(cells) > MOST_CELLS:
        raise ValueError(
            f"The categorical terms {[label(f.code) for f in factors]} make {len(cells):,} "
            f"cells or more; the limit is {MOST_CELLS}. Merge categories, or move a term to "
            "controls=."
        )
    weights = table.weights()
    z = table.linear[:, 1:]
    z_means = np.average(z, axis=0, weights=weights) if z.size else np.zeros(0)
    names = table.linear_names[1:]
    if linear:
        centred = z - z_means * (np.ptp(z, axis=0) > 0)
        require_full_rank(np.column_stack([np.ones(n), centred]), table.linear_names, table.gaps)
    return Design(
        response=label(response),
        variables=variables,
        factors=factors,
        control_terms=linear,
        control_names=names,
        y=table.y,
        x=np.column_stack(x) if x else np.zeros((n, 1)),
        cell=cell,
        cells=cells,
        z=z - z_means,
        z_means=z_means,
        weights=weights,
        groups=table.groups(),
        index=table.index,
        kept=table.kept,
        dropped=table.dropped,
        frame=table.frame,
        training=table.frame,
        scope=table.scope,
        cluster_names=table.cluster_names,
        source=table.source,
        gaps=table.gaps,
    )


def _refuse_repeats(design: Design, response: str) -> None:
    seen: dict[tuple[str, ...], str] = {}
    if response in [code for term in design.control_terms for code in term]:
        raise ValueError(f"{design.response!r} is both the response and a control.")
    for expression in design.expressions[: len(design.variables)]:
        key = tuple(expression.columns)
        if expression.code == response:
            raise ValueError(f"{expression.name!r} is on both sides of the formula.")
        if key in seen and len(key) == 1 and design.frame[key[0]].dtype.kind == "f":
            raise ValueError(
                f"{seen[key]!r} and {expression.name!r} are both functions of {key[0]!r}. The "
                "smoother already covers powers and other transformations: keep one. (Both are "
                "fine in a parametric null.)"
            )
        seen[key] = expression.name


def _refuse_idle(sets: list[Effects], response: str) -> None:
    for effects in sets:
        if response in effects.codes:
            raise ValueError(f"{label(response)!r} is both the response and a fixed effect.")
        if effects.place is not None and len(effects.shares) < 2:
            raise ValueError(f"The linear term {effects.name!r} is constant; drop it.")
        for other in sets:
            if (
                other is not effects
                and effects.place is not None
                and (nested(other.level, effects.level) or nested(effects.level, other.level))
            ):
                raise ValueError(
                    f"The linear term {effects.name!r} is collinear with {other.name!r}, so its "
                    "coefficients are unknown; drop the coarser one, or move both to absorb=."
                )


def _refuse_unlinked(design: Design) -> None:
    """A control's coefficients are differences from its first level, which the rows must fix."""
    for k, effects in enumerate(design.effects):
        if effects.place is None or len(design.effects) < 2:
            continue
        later = np.arange(1, len(effects.shares))
        known = design.dummies.identifies({k: later}, {k: np.zeros_like(later)})
        if not known.all():
            others = " + ".join(other.name for other in design.effects if other is not effects)
            raise ValueError(
                f"The linear term {effects.param_names[np.argmin(known)]!r} is collinear with "
                f"{others!r}: no rows link that level to the first, so its coefficient is not "
                f"identified. Move {effects.name!r} to absorb=, or fit the linked parts apart."
            )
