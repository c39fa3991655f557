"""Parametric nulls of any make, reduced to a fit, its gradient and its residuals."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...core.exact_fit import LinearFit, independent_columns, rounding_scale, snap
from ...core.losses import Loss, Mean
from ...data.design import Design
from ...data.rank import dependent_column, require_full_rank
from ...data.table import Reading, read_table
from ...formulas import arguments, columns
from ...formulas.formula import sides
from ...formulas.matrix import Linear
from ...inference.dependence import Dependence
from ...inference.serial import Serial
from ...linear.controls import leverage_correction, problem_of
from ...linear.estimand import LinearEstimand
from ...linear.null_scores import NullScores
from .fitted import Fitted, with_effects
from .readers import read_fitted

Curve = Callable[[pd.DataFrame], Array]


@dataclass(frozen=True, eq=False)
class Null:
    """A fitted parametric model."""

    words: str
    y: Array
    fit: LinearFit  # on the gradient
    residuals: Array
    curve: Curve | None  # at new rows; a ValueError if they lack a column
    panel: Design | None = None  # holds its fixed effects; `curve` then lacks their constant
    wide: bool = False  # whether it has so many columns that draws are not refitted

    def scores(
        self, dependence: Dependence, groups: Array | None, bootstrap: str = "wild"
    ) -> NullScores:
        found = NullScores(self.fit, self.residuals, dependence, bootstrap, wide=self.wide)
        if self.panel is None:
            return found
        # Whatever the loss, the draws lose their effects' means as a mean's residuals do.
        restored = leverage_correction(replace(self.panel, groups=groups), Mean(0.5))
        return replace(found, dummies=self.panel.dummies, restored=restored)


def linear_null(
    words: str, y: Array, design: Array, w: Array, loss: Loss, encode: Curve | None = None
) -> Null:
    fit = LinearFit(design, w, loss)
    params = fit.coefficients(y)
    curve = None if encode is None else lambda frame: encode(frame) @ params
    return Null(words, y, fit, snap(y - design @ params, rounding_scale(y)), curve)


def within_null(
    words: str, y: Array, design: Array, loss: Loss, panel: Design, encode: Curve | None = None
) -> Null:
    """With the panel's effects. Columns that these explain add nothing, and do no harm."""
    constant = np.ones((len(y), 1))
    solution = problem_of(panel, np.hstack([constant, design - design[0]])).solve(y, loss)
    residuals, slopes = snap(solution.residuals, rounding_scale(y)), solution.params[1:]
    curve = None if encode is None else lambda frame: encode(frame) @ slopes
    basis = solution.problem.within().basis
    gradient = np.hstack([constant, basis[:, basis.any(axis=0)]])
    return Null(words, y, LinearFit(gradient, panel.w, loss), residuals, curve, panel)


def formula_null(
    formula: str,
    rows: pd.DataFrame,
    w: Array,
    loss: Loss,
    caller: Mapping[str, Any],
    panel: Design | None = None,
) -> Null:
    response, terms = sides(formula)
    table = read_table(Reading(rows, caller), response, [], terms)
    if table.dropped:
        raise ValueError(
            f"The null {formula!r} has gaps in {table.dropped} of the fit's rows. Both models must "
            "use the same rows: drop those before fitting."
        )
    require_full_rank(table.linear, table.linear_names, table.gaps)
    linear = Linear(terms, table.scope, table.frame)
    if panel is not None:
        words = with_effects(formula, panel.effects)
        return within_null(words, table.y, table.linear, loss, panel, linear.at)
    return linear_null(formula, table.y, table.linear, w, loss, linear.at)


def refitted_null(fitted: Fitted, loss: Loss) -> Null:
    """Refit exactly, since an iterative fit does not leave residuals of exactly zero."""
    require_full_rank(fitted.design, [fitted.words] * fitted.design.shape[1], {})
    if fitted.panel is not None:
        return within_null(fitted.words, fitted.y, fitted.design, loss, fitted.panel)
    return linear_null(fitted.words, fitted.y, fitted.design, fitted.w, loss)


def as_listed(null: Any) -> Any:
    """A linear fit of several levels, as the list of those."""
    fit = getattr(null, "_fit", None)
    return [null[q] for q in fit.levels] if isinstance(fit, LinearEstimand) and fit.many else null


def by_level(null: object, count: int) -> list[object]:
    """A formula or a function serves every level; fitted results, one each."""
    null = as_listed(null)
    if isinstance(null, list | tuple):
        if len(null) != count:
            raise ValueError(
                f"null lists {len(null)} models for {count} values of q; give one each."
            )
        levelled = all(hasattr(own, "q") for own in null)
        return sorted(null, key=attrgetter("q")) if levelled else list(null)
    if count > 1 and hasattr(null, "params"):
        raise ValueError(
            f"A fitted null has one quantile or expectile, and this test has {count}. Pass its "
            "formula, or a list of fitted results."
        )
    return [null] * count


def claim_of(nulls: list[Null]) -> str:
    losses, models = [null.fit.loss for null in nulls], dict.fromkeys(null.words for null in nulls)
    if len(nulls) == 1:
        return f"the conditional {losses[0].words} follows {nulls[0].words}"
    levels = ", ".join(f"{loss.q:g}" for loss in losses)
    return f"the conditional {losses[0].name}s at {levels} follow {'; '.join(models)}"


def widened(null: Null, columns: Array) -> Null:
    """The null with more linear terms. Its draws are then too slow to refit."""
    design, loss = np.hstack([null.fit.basis.T, columns]), null.fit.loss
    design = design[:, independent_columns(design)]
    if null.panel is not None:
        found = within_null(null.words, null.y, design, loss, null.panel)
    else:
        found = linear_null(null.words, null.residuals, design, null.fit.w, loss)
    return replace(found, y=null.y, wide=True)


def read_nulls(
    null: object,
    start: object,
    design: Design,
    losses: list[Loss],
    serial: Serial | None,
    caller: Mapping[str, Any],
) -> list[Null]:
    """A null of any make at each level, on the rows of a smooth model."""
    pairs = zip(by_level(null, len(losses)), losses, strict=True)
    return [_read_null(own, start, design, loss, serial, caller) for own, loss in pairs]


def _read_null(
    null: object,
    start: object,
    design: Design,
    loss: Loss,
    serial: Serial | None,
    caller: Mapping[str, Any],
) -> Null:
    rows = design.whole_rows
    if design.source is not None:  # variables that came from the caller, not the frame
        rows = rows.assign(**{c: design.frame[c].array for c in design.frame if c not in rows})
    absorbed = [effects for effects in design.effects if effects.place is None]
    panel = replace(design, effects=absorbed) if absorbed else None
    if is_function(null, start):
        if panel is not None:
            raise ValueError(
                "A function as null does not support absorb=; pass a formula, which takes the "
                "same effects."
            )
        return function_null(null, start, rows, design.y, design.w, loss)
    if isinstance(null, str):
        found = formula_null(null, rows, design.w, loss, caller, panel)
        require_response(found.y, design.y, design.response)
        return found
    fitted = read_fitted(null, caller)
    fitted.require_loss(loss)
    if len(fitted.y) != design.n:
        raise ValueError(
            f"The null was fitted on {len(fitted.y)} rows and the smooth model on {design.n}; "
            "use the same rows."
        )
    order = np.argsort(fitted.positions(rows.set_axis(design.index), "the smooth model", design.y))
    require_response(fitted.y[order], design.y, design.response)
    if not np.allclose(fitted.w[order], design.w):
        raise ValueError(
            "The null and the smooth model have different weights; pass the null as a formula."
        )
    fitted.errors.take(order).require_covered(design.groups, serial is not None)
    moved = replace(fitted, y=fitted.y[order], design=fitted.design[order], w=design.w)
    if fitted.panel is not None:
        moved = replace(moved, panel=fitted.panel.take(order))
    if panel is not None:
        _require_effects(moved, panel)
        moved = replace(moved, panel=moved.panel or panel)
    found = refitted_null(moved, loss)
    if found.panel is not None and not design.effects:  # the smooth curve is not net of them
        return found
    if fitted.scope is not None:  # a loaded formula must never meet the caller's names
        caller = fitted.scope
        rows = rows.assign(**{k: v.array[order] for k, v in fitted.known.items() if k not in rows})
    if fitted.formula is not None:
        with suppress(ValueError):
            again = formula_null(fitted.formula, rows, design.w, loss, caller, found.panel)
            if np.allclose(again.residuals, found.residuals, rtol=0, atol=1e-6 * np.ptp(found.y)):
                return replace(found, curve=again.curve)
    return replace(found, curve=_polynomial(found, design))


def _require_effects(fitted: Fitted, panel: Design) -> None:
    """A null that holds a set of effects, as dummies or absorbed, fits any values of them."""
    for effects in panel.effects:
        values = np.random.default_rng(0).standard_normal(len(effects.shares))[effects.level]
        if np.abs(refitted_null(replace(fitted, y=values), Mean(0.5)).residuals).max() > 1e-4:
            raise ValueError(
                f"The smooth model has absorb={effects.name!r}, and the fitted null lacks those "
                "effects. Add them, or pass the null as a formula, which takes them."
            )


def require_response(own: Array, other: Array, name: str) -> None:
    if not np.allclose(own, other, rtol=1e-6, atol=0):
        raise ValueError(
            f"The null's response is not {name!r} on the same rows, in the same order."
        )


def _polynomial(null: Null, design: Design) -> Curve | None:
    """A null's curve at new rows, if its fitted values are a cubic in x and the controls' part."""
    values = null.y - null.residuals
    middle, size = design.x.mean(axis=0), design.x.std(axis=0)

    def powers(x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), *(((x - middle) / size) ** k for k in (1, 2, 3))])

    terms = np.column_stack([powers(design.x), design.z])
    solution = problem_of(design, terms, full_rank=False).solve(values, Mean(0.5))
    params, left = solution.params.copy(), solution.residuals
    params[0] *= not design.effects  # a null's curve lacks its effects' constant
    if np.abs(left).max() > 1e-7 * np.ptp(null.y):
        return None

    def curve(frame: pd.DataFrame) -> Array:
        points = design.encode(frame)
        z = np.zeros((len(frame), design.z.shape[1])) if points.z is None else points.z
        return np.column_stack([powers(points.x), z]) @ params

    return curve


def function_null(
    function: Any, start: Any, rows: pd.DataFrame, y: Array, w: Array, loss: Loss
) -> Null:
    """Fit g(data, params) by solving the linearised problem and halving steps that overshoot."""
    try:
        params = np.array(start, float, ndmin=1)
    except (TypeError, ValueError):
        params = np.array([np.nan])
    if start is None or params.ndim != 1 or not np.isfinite(params).all() or not len(params):
        raise ValueError(
            f"A function as null needs start=, a list of finite starting values, not {start!r}."
        )

    def values(at: Array, frame: pd.DataFrame = rows) -> Array:
        with np.errstate(all="ignore"):
            found = np.asarray(function(frame.copy(deep=False), at.copy()), float)
        if found.shape not in ((), (len(frame),)):
            raise ValueError(
                f"The null's function must return one value per row, not shape {found.shape}."
            )
        return np.broadcast_to(found, len(frame))

    def total(at: Array) -> float:
        with np.errstate(all="ignore"):
            return float(w @ loss.value(y - values(at)))

    def slope(at: Array, direction: Array) -> Array:
        """A central difference. A parameter near zero needs more than its relative step."""
        size = 1e-6 * (abs(at @ direction) or 1.0)
        while True:
            change = values(at + size * direction) - values(at - size * direction)
            if size >= 1e-6 or not np.abs(change).max() < 1e-9 * np.abs(y).max():
                return change / (2 * size)
            size = min(100 * size, 1e-6)

    best = total(params)
    for _ in range(200):
        gradient = np.column_stack([slope(params, unit) for unit in np.eye(len(params))])
        if (
            not (np.isfinite(best) and np.isfinite(gradient).all())
            or dependent_column(gradient) is not None
        ):
            raise ValueError(
                f"The null's function is not finite, or its parameters are not identified, at "
                f"params={params.tolist()}. Try other values for start=."
            )
        residuals = y - values(params)
        step = LinearFit(gradient, w, loss).coefficients(residuals)
        trials = (params + step * 0.5**k for k in range(30))
        better = next((t for t in trials if total(t) < best * (1 - 1e-12)), None)
        if better is None:
            break
        params, best = better, total(better)
    else:
        raise ValueError(
            "The null's function did not converge in 200 steps. Try other values for start=."
        )
    name = getattr(function, "__name__", "<lambda>").replace("<lambda>", "g")
    words = f"{name}(data, params), fitted at params = ({', '.join(f'{p:.4g}' for p in params)})"
    residuals = snap(residuals - gradient @ step, rounding_scale(y))
    return Null(
        words, y, LinearFit(gradient, w, loss), residuals, lambda frame: values(params, frame)
    )


def is_function(null: Any, start: Any) -> bool:
    if callable(null) and not hasattr(null, "fit"):
        return True
    arguments.unused("unless the null is a function", start=start)
    return False


def covariate_matrix(frame: pd.DataFrame) -> tuple[Array, list[str]]:
    """The varying columns as numbers, with an indicator for each category but the first."""
    found: dict[str, Array] = {}
    for name in frame.columns:
        column = columns.column_of(frame, name)
        if columns.is_label(column):
            codes, labels = columns.categories(column)
            found |= {f"{name}[{label}]": 1.0 * (codes == k) for k, label in enumerate(labels) if k}
        else:
            found[name] = columns.numbers(column, name)
    found = {name: values for name, values in found.items() if np.ptp(values) > 0}
    if not found:
        raise ValueError(
            "The test needs a covariate that varies; name some with variables='y ~ x1 + x2'."
        )
    return np.column_stack(list(found.values())), list(found)
