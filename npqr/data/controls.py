"""Whether the rows can tell each control from the curve."""

from collections.abc import Iterator
from itertools import combinations_with_replacement, islice

import numpy as np

from .._types import Array
from .._warnings import NpqrWarning
from ..core.sample import thin
from ..core.splines import Splines
from ..formulas import columns
from .design import Design
from .effects import in_words

# Shares of a control's standard deviation that no smooth function of x explains.
_COVERED, _NEARLY_COVERED = 0.005, 0.05
_ROWS_SCREENED = 3000
_RIDGE = 1e-11  # the other terms' splines may be collinear among themselves


def _smooth_functions(x: Array, origins: list[float], joint: bool) -> Iterator[Array]:
    """Functions that a curve follows with ease, the plainest first; `joint` adds products."""
    unit = [(v - v.mean()) / (np.ptp(v) or 1.0) for v in x.T]
    for degree in (1, 2, 3):
        if joint:
            yield from (np.prod(t, axis=0) for t in combinations_with_replacement(unit, degree))
        else:
            yield from (v**degree for v in unit)
    for values, scaled, origin in zip(x.T, unit, origins, strict=True):
        whole = values + origin
        yield from (scaled**4, scaled**5)
        if whole.min() >= 0:
            yield np.sqrt(whole)
            yield from (np.log(whole), 1 / whole) if whole.min() > 0 else (np.log1p(whole),)


def _beyond_curves(design: Design, joint: bool) -> Array:
    """The controls, less the smooth function of x that is nearest to each in each cell."""
    net, origins = design.z.copy(), [v.origin for v in design.variables]
    for cell in np.unique(design.cell):
        rows = np.flatnonzero(design.cell == cell)
        x = design.x[rows, : len(origins)]
        # With few distinct points, enough functions would explain anything at all.
        room = max(len(np.unique(thin(design.x[rows]), axis=0)) // 2, len(origins))
        functions = islice(_smooth_functions(x, origins, joint), room)
        basis = np.column_stack([np.ones(len(rows)), *functions])
        basis /= np.maximum(np.abs(basis).max(axis=0), 1e-300)
        net[rows] -= basis @ np.linalg.lstsq(basis, net[rows], rcond=1e-11)[0]
    return net


def _new_parts(matrix: Array) -> Array:
    """The length of each column, less its projection on those before it."""
    found = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r")))
    return np.pad(found, (0, matrix.shape[1] - len(found)))


def _most_explained(x: Array, z: Array) -> tuple[int, float]:
    """The variable that the other terms explain best, and the share of its spread that is left."""
    n, centred = len(x), x - x.mean(axis=0)
    if not np.ptp(x, axis=0).all():
        return 0, np.nan
    # With few distinct points, enough functions would explain anything at all.
    room = (len(np.unique(thin(x), axis=0)) // 2 - z.shape[1]) // (x.shape[1] - 1)
    splines = Splines.on(x, np.full(x.shape[1], np.clip(room, 1, Splines.size(n))))
    basis, owners = splines.design(x, z), splines.owners(z.shape[1])
    gram, products = (basis.T @ basis).toarray(), basis.T @ centred
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    gram, products = gram / np.outer(sizes, sizes), products / sizes[:, None]
    gram += _RIDGE * np.eye(len(gram))
    left = []
    for a, values in enumerate(centred.T):
        others = owners != a
        own = products[others, a]
        explained = own @ np.linalg.solve(gram[np.ix_(others, others)], own)
        left.append(np.sqrt(max(1 - explained / (values @ values), 0.0)))
    last = len(left) - 1 - int(np.argmin(np.round(left[::-1], 4)))
    return last, left[last]


def _refuse_redundant(design: Design) -> None:
    """Refuse a variable that is a function of the other terms, as a ready-made square is.

    No rows then show what moving it alone would do, so its slope or component is not identified.
    """
    if len(design.variables) < 2:
        return
    some = np.s_[:: -(-design.n // _ROWS_SCREENED)]
    if _most_explained(design.x[some], design.z[some])[1] > _NEARLY_COVERED:
        return
    a, left = _most_explained(design.x, design.z)
    if left < _COVERED:
        raise ValueError(
            f"{design.names[a]!r} is collinear with the other terms: it is a function of them, so "
            "their parts in the fit cannot be told apart. Drop it, or the term that was made from "
            "it, since the smoother already covers powers and other transformations."
        )


def check_controls(design: Design, whose: str = "", additive: bool = False) -> list[NpqrWarning]:
    """Refuse a control that the rows cannot tell from the curve, and warn of a near miss.

    A product of smoothing variables is new to an `additive` model, and a near miss in any other.
    """
    if "controls" not in design.memo:
        check_effects(design, whose)
        design.memo["controls"] = _checked(design, whose, additive) if design.control_names else []
        _refuse_redundant(design)
    return list(design.memo["controls"])


def check_effects(design: Design, whose: str = "") -> None:
    """Refuse a smoothing variable, a category or a control that the effects explain."""
    if not design.effects:
        return
    dummies, where = design.dummies, f" in {whose}" * bool(whose)
    sets = " + ".join(effects.name for effects in design.effects)
    cells = design.cell[:, None] == np.arange(1, len(design.cells))
    names = [*design.names, *design.cell_names[1:], *design.control_names]
    if design.n - dummies.starts[-1] + len(design.effects) < len(names) + 5:
        raise ValueError(
            f"The effects of {sets!r} have {dummies.starts[-1]:,} levels for {design.n:,} "
            f"rows{where}, which leaves too few to fit anything else. Use coarser ones."
        )
    net = np.column_stack([design.x[:, : len(design.names)], cells, design.z])
    net = net - net.mean(axis=0)
    sizes = _new_parts(net)
    dummies.remove(net, np.ones(design.n))
    for name, size, left in zip(names, sizes, _new_parts(net), strict=True):
        if left < 1e-6 * size:
            raise ValueError(
                f"{name!r} does not vary once the effects of {sets!r} are taken out{where}: alone "
                "or with the terms before it, it is collinear with them. Drop it, or those effects."
            )


def one_sided(design: Design, marked: Array) -> tuple[Array, list[str]]:
    """The rows of the categories that are all marked or all not, and those in words."""
    sets = [(e.codes, e.level, e.keys) for e in design.effects]
    for factor in design.linear.factors:
        if [factor.code] in design.control_terms and factor.code in design.linear.categories:
            numbers, found = columns.categories(factor(design.frame))
            sets.append(([factor.code], numbers, [(value,) for value in found]))
    keep, names = np.ones(design.n, bool), list[str]()
    while True:  # one set's loss can leave another's category on one side
        before = len(names)
        for codes, level, keys in sets:
            sides = [np.bincount(level, keep & (marked == side)) > 0 for side in (False, True)]
            names += [in_words(codes, keys[k]) for k in np.flatnonzero(sides[0] != sides[1])]
            keep &= (sides[0] & sides[1])[level]
        if len(names) == before:
            return ~keep, names


def _checked(design: Design, whose: str, additive: bool) -> list[NpqrWarning]:
    where, centred = f" in {whose}" * bool(whose), design.z - design.z[0]
    centred -= centred.mean(axis=0)
    own, sizes = _new_parts(centred), np.linalg.norm(centred, axis=0)
    apart = together = _new_parts(_beyond_curves(design, joint=False))
    if len(design.variables) > 1 and not additive:
        together = np.minimum(apart, _new_parts(_beyond_curves(design, joint=True)))
    notes = []
    for name, size, new, beyond_each, left in zip(
        design.control_names, sizes, own, apart, together, strict=True
    ):
        if new <= 1e-9 * size:
            cause = "is collinear with the other controls" if size else "does not vary"
            raise ValueError(
                f"The control {name!r} {cause}{where}, so its coefficient is unknown there. Drop "
                "it, or the rows of a category that only one group has."
            )
        terms = ", ".join(f"the smoothing variable {term!r}" for term in design.names)
        terms = " and ".join(filter(None, [terms, "the cells" * bool(design.factors)]))
        if beyond_each < _COVERED * new:
            raise ValueError(
                f"The control {name!r} is collinear with the formula's own terms{where}: alone or "
                f"with the other controls, it is a smooth function of {terms}, so the curve "
                "already covers it; drop it."
            )
        if left < _NEARLY_COVERED * new:
            message = (
                f"A smooth function of {terms} explains {1 - (left / new) ** 2:.2%} of the control "
                f"{name!r}{where}, so the two are hard to tell apart; consider dropping it."
            )
            notes.append(NpqrWarning(message))
    return notes
