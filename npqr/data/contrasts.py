"""The two sides of a contrast, completed from the data's rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from .._types import Array, Rows
from .._warnings import NpqrWarning, SupportWarning
from ..formulas import arguments
from ..formulas.names import names_in
from .design import Design, Points

MOST_CONTRASTS = 200


def _columns(design: Design, codes: list[str]) -> set[str]:
    return {name for code in codes for name in names_in(code)[0] if name in design.frame}


def _paired(design: Design, a: Rows, b: Rows) -> list[pd.DataFrame]:
    """With the model's columns only, and equally long."""
    sets = [_columns(design, effects.codes) for effects in design.effects]
    known = [c for e in design.expressions for c in [*e.columns, e.name]] + design.linear.columns
    known = list(dict.fromkeys([*known, *sorted(set().union(*sets))]))
    frames = []
    for argument, given in (("a", a), ("b", b)):
        frame = design.new_frame(given)
        unknown = [name for name in frame.columns if name not in known]
        if unknown and (isinstance(given, dict) or len(unknown) == frame.shape[1]):
            raise ValueError(
                f"{argument} names {unknown[0]!r}, which is not among the model's {known}."
                + arguments.suggestion(unknown[0], known)
            )
        frames.append(frame.drop(columns=unknown).reset_index(drop=True))
    names, sizes = [set(frame.columns) for frame in frames], [len(frame) for frame in frames]
    if names[0] != names[1] or not names[0]:
        raise ValueError(
            f"a and b must give the same columns, but have {list(frames[0])} and "
            f"{list(frames[1])}. What both leave out is averaged over."
        )
    if not 0 < min(sizes) <= max(sizes) <= MOST_CONTRASTS or min(sizes) not in (1, max(sizes)):
        raise ValueError(
            f"a has {sizes[0]} rows and b has {sizes[1]}. Give each as many (at most "
            f"{MOST_CONTRASTS}), or a single one."
        )
    for needed in sets:
        if needed - names[0] and (needed & names[0]) - _columns(design, _codes(design)):
            raise ValueError(f"A contrast of fixed effects needs all of {sorted(needed)}.")
    if any(frame.isna().any(axis=None) for frame in frames):
        raise ValueError("a and b must have no missing values.")
    return [f.iloc[np.arange(max(sizes)) % len(f)][list(frames[0])] for f in frames]


def _codes(design: Design) -> list[str]:
    return [e.code for e in design.expressions] + [c for t in design.control_terms for c in t]


def _words(a: pd.Series, b: pd.Series) -> str:
    def show(value: object) -> str:
        return f"{value:g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")

    moved = [f"{k}: {show(a[k])} vs {show(b[k])}" for k in a.index if a[k] != b[k]]
    return ", ".join(moved + [f"{k}={show(a[k])}" for k in a.index if a[k] == b[k]])


def contrasted(
    design: Design, a: Rows, b: Rows, additive: bool, linear_in_controls: bool
) -> Iterator[tuple[str, list[Points], Array | None]]:
    """Each contrast's name and sides, and the data's rows if it depends on what is left out."""
    frames = _paired(design, a, b)
    given = list(frames[0].columns)
    # A term given as it stands in the formula takes the place of its columns.
    whole = [e for e in design.expressions if e.name in given and not set(e.columns) <= set(given)]
    replaced = [name for e in whole for name in e.columns]
    others = [c for e in design.expressions if e not in whole for c in e.columns]
    if shared := set(replaced) & {*others, *design.linear.columns}:
        raise ValueError(f"Other terms use {sorted(shared)} too, so give those columns' values.")
    left = [c for c in dict.fromkeys([*others, *design.linear.columns]) if c not in given]
    varies = bool((design.linear.needs(given) & design.linear.needs(left)).any())
    if varies or (set(left) & set(design.linear.columns) and not linear_in_controls):
        design.require_rows("An average over the controls", f"give values for {left} too")
    varies |= bool(left) and not linear_in_controls
    varies |= any(
        set(e.columns) & set(left) and (set(e.columns) & set(given) or not additive)
        for e in design.expressions
    )
    rows = np.arange(design.n) if varies else _central(design)
    rest, seen = design.frame[left].iloc[rows].reset_index(drop=True), set()
    if varies and additive and linear_in_controls:
        # A component that neither side moves cancels, so one value of it serves all the rows.
        moved = [c for e in design.expressions if set(e.columns) & set(given) for c in e.columns]
        idle = [name for name in left if name not in [*moved, *design.linear.columns]]
        rest[idle] = (
            design.frame[idle].iloc[_central(design).repeat(len(rows))].set_axis(rest.index)
        )
    for k in range(len(frames[0])):
        own = [frame.iloc[np.full(len(rows), k)].reset_index(drop=True) for frame in frames]
        sides = [design.encode(rest.join(frame)) for frame in own]
        for note in sides[0].notes + sides[1].notes:
            if not (sides[0].complete.any() and sides[1].complete.any()):
                raise ValueError(str(note))
        name = _words(*(frame.astype(object).iloc[k] for frame in frames))
        name += f" ({k + 1})" * (name in seen)
        seen.add(name)
        fixed = [n for n, e in enumerate(design.effects) if _columns(design, e.codes) <= set(given)]
        sides = [replace(side, levels={n: side.levels[n] for n in fixed}) for side in sides]
        if fixed and len(design.effects) > 1:
            _require_identified(design, name, sides)
        yield name, sides, rows if varies else None


def _require_identified(design: Design, name: str, sides: list[Points]) -> None:
    if not design.dummies.identifies(sides[0].levels, sides[1].levels).all():
        sets = " + ".join(effects.name for effects in design.effects)
        raise ValueError(
            f"The contrast {name!r} is not identified beside the other effects of {sets!r}: one "
            "set nests in another, or no rows link those levels. Absorb the coarser set alone, or "
            "give a level of every set."
        )


def identified(design: Design, points: Points) -> Array:
    """Which points have fixed effects whose sum the rows determine."""
    if len(design.effects) < 2 or not points.levels:
        return np.ones(len(points.x), bool)
    return design.dummies.identifies(points.levels) | ~points.complete


def _central(design: Design) -> Array:
    """A row in the midst of the data, to fill in what cancels."""
    ranks = pd.DataFrame(design.x).rank(pct=True).to_numpy()
    return np.argmin(np.abs(ranks - 0.5).max(axis=1), keepdims=True)


def unidentified(design: Design, points: Points) -> list[NpqrWarning]:
    """For points whose fixed effects the rows cannot tell from other effects."""
    count = int((~identified(design, points)).sum())
    if not count:
        return []
    given = " + ".join(design.effects[k].name for k in points.levels)
    message = (
        f"At {count} of {len(points.x)} points the effects of {given!r} are not identified: one "
        "set nests in another, or no rows link those categories. The result there is NaN. Give "
        "a category of every set, in a combination that the data have."
    )
    return [SupportWarning(message)]
