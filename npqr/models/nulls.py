"""Parametric nulls of any make, reduced to a fit, its gradient and its residuals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..data import arguments, columns
from ..data.formula import Linear, sides
from ..data.table import dependent_column, read_table, require_full_rank
from ..smoothing.linear import LinearFit, snap
from ..smoothing.losses import Expectile, Loss, Mean, Quantile
from ..smoothing.sample import spread
from .linear import LinearExpectileResults

Curve = Callable[[pd.DataFrame], Array]


@dataclass(frozen=True, eq=False)
class Null:
    """A fitted parametric model."""

    words: str
    y: Array
    fit: LinearFit  # on the gradient
    residuals: Array
    curve: Curve | None  # at new rows; may raise ValueError for a column that they lack


def linear_null(
    words: str, y: Array, design: Array, w: Array, loss: Loss, encode: Curve | None = None
) -> Null:
    fit = LinearFit(design, w, loss)
    params = fit.coefficients(y)
    curve = None if encode is None else lambda frame: encode(frame) @ params
    return Null(words, y, fit, snap(y - design @ params, _rounding_scale(y)), curve)


def _rounding_scale(y: Array) -> float:
    return spread(y) + 1e-5 * float(np.median(np.abs(y)))


def formula_null(
    formula: str, rows: pd.DataFrame, w: Array, loss: Loss, caller: Mapping[str, Any]
) -> Null:
    response, terms = sides(formula)
    table = read_table(rows, response, [], terms, caller, None, "drop")
    if table.dropped:
        raise ValueError(
            f"The null {formula!r} has gaps in {table.dropped} of the fit's rows. Both models must "
            "use the same rows: drop those before fitting."
        )
    require_full_rank(table.linear, table.linear_names)
    linear = Linear(terms, table.scope, table.frame)
    return linear_null(
        formula, table.y, table.linear, w, loss, lambda frame: linear.encode(frame)[0]
    )


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a user's fitted linear model says about itself."""

    words: str
    loss: Loss
    y: Array
    design: Array
    names: list[str]
    weights: Array | None = None
    groups: Array | None = None
    formula: str | None = None
    frame: pd.DataFrame | None = None  # the rows behind the formula
    serial: bool = False

    @classmethod
    def of(cls, null: Any) -> "Fitted":
        if isinstance(null, LinearExpectileResults):
            table = null._table
            return cls(
                null._formula,
                Expectile(null.q),
                table.y,
                table.linear,
                table.linear_names,
                table.weights(),
                table.groups(),
                null._formula,
                table.frame,
                null._serial,
            )
        model = getattr(null, "model", None)
        kind = type(model).__name__
        if model is None or kind not in ("QuantReg", "OLS", "WLS"):
            raise TypeError(
                "null must be a formula, a function g(data, params), or the fitted results of "
                f"QuantReg, OLS, WLS or LinearExpectileReg, not {type(null).__name__}."
            )
        loss = Quantile(float(null.q)) if kind == "QuantReg" else Mean(0.5)
        weights = np.broadcast_to(model.weights, len(model.endog)) if kind == "WLS" else None
        formula, frame = getattr(model, "formula", None), getattr(model.data, "frame", None)
        if isinstance(formula, str) and isinstance(frame, pd.DataFrame):
            frame = frame.iloc[
                np.delete(np.arange(len(frame)), getattr(model.data, "missing_row_idx", None) or [])
            ]
        if not isinstance(formula, str) or frame is None or len(frame) != len(model.endog):
            formula, frame = None, None
        errors, groups = str(getattr(null, "cov_type", "")), None
        if errors == "cluster":
            labels = np.asarray(null.cov_kwds["groups"])
            if labels.size != len(model.endog):
                raise ValueError(
                    "The null has two-way clusters; only one-way groups are supported."
                )
            groups = np.unique(labels.ravel(), return_inverse=True)[1]
        y, design = np.asarray(model.endog, float), np.asarray(model.exog, float)
        return cls(
            formula or f"the fitted {kind}",
            loss,
            y,
            design,
            list(model.exog_names),
            weights,
            groups,
            formula,
            frame,
            errors.upper().startswith("HAC"),
        )

    def require_loss(self, loss: Loss) -> None:
        """The mean and the expectile at one half are the same thing."""
        own = self.loss
        if own.piecewise_linear != loss.piecewise_linear:
            raise ValueError(
                f"The null was fitted with the {own.name} loss, but this test is for the "
                f"{loss.name} loss."
            )
        if abs(own.q - loss.q) > 1e-12:
            raise ValueError(
                f"The null was fitted at level q={own.q:g}, but this test is at q={loss.q:g}."
            )

    def as_null(self, w: Array, loss: Loss) -> Null:
        """Refit exactly, since an iterative fit does not leave residuals of exactly zero."""
        require_full_rank(self.design, self.names)
        return linear_null(self.words, self.y, self.design, w, loss)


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
    residuals = snap(residuals - gradient @ step, _rounding_scale(y))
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
