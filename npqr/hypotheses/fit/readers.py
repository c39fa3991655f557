"""What statsmodels' results, and npqr's own linear ones, say about themselves."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.losses import Loss, Mean, Quantile
from ...data.clusters import ways_of
from ...data.rank import dependent_column
from ...formulas import columns, specs
from ...formulas.formula import sides
from ...formulas.names import names_in
from ...linear.estimand import LinearEstimand
from .cov_type import CovType
from .fitted import Fitted, Rows, with_effects


def read_fitted(null: object, caller: Mapping[str, Any]) -> Fitted:
    fit = getattr(null, "_fit", None)
    if not isinstance(fit, LinearEstimand):
        return _from_statsmodels(null, caller)
    if type(fit) is not LinearEstimand:
        raise ValueError(
            f"The null is a {type(null).__name__}, whose residuals are not those of a plain line. "
            "Pass a formula, or the results of LinearQuantReg or LinearExpectileReg."
        )
    if len(fit.losses) > 1:
        raise ValueError(
            "A null in a list has one quantile or expectile; pass results of several alone."
        )
    table, n = fit.table, len(fit.table.y)
    groups = table.groups()
    errors = CovType() if groups is None else CovType("cluster", ways_of(groups))
    whole = n + table.dropped  # not so under subset=, where the labels serve
    places = {whole: table.kept} if table.kept.max() < whole else {}
    return Fitted(
        words=with_effects(fit.formula, fit.sets),
        formula=fit.formula,
        loss=fit.losses[0],
        y=table.y,
        design=table.linear,
        w=table.w,
        errors=CovType("HAC", periods=np.arange(n)) if fit.serial else errors,
        rows=Rows(table.whole_rows.set_axis(table.index), places | {n: np.arange(n)}),
        labelled=True,
        known={name: table.frame[name] for name in table.frame.columns},
        covariates=table.frame[fit.right_side.columns],
        panel=fit.panel,
        scope=table.scope,
    )


def _loss_of(results: Any) -> Loss:
    """Refuse, by name, whatever is not one linear fit of a mean or a quantile."""
    from statsmodels.regression.linear_model import OLS, WLS
    from statsmodels.regression.quantile_regression import QuantReg

    model = getattr(results, "model", None)
    base = next((kind for kind in (QuantReg, OLS, WLS) if isinstance(model, kind)), None)
    name = type(results if model is None else model).__name__.lstrip("_")
    if model is None and hasattr(results, "fit"):
        raise TypeError(f"null is an unfitted {name}; pass the results of its fit().")
    if model is None or base is None:
        raise TypeError(
            "null must be a formula, a function g(data, params), or the fitted results of "
            f"QuantReg, OLS, WLS, LinearQuantReg or LinearExpectileReg, not {name}."
        )
    own_way = any(getattr(type(model), f) is not getattr(base, f) for f in ("fit", "whiten"))
    if (own_way and name != base.__name__) or hasattr(results, "constraints"):
        raise TypeError(
            f"The null, a {name}, has constraints or a fit of its own, which the test cannot "
            "repeat; pass it as a formula or a function g(data, params)."
        )
    if model.endog is None or model.exog is None:
        raise ValueError("The null has lost its rows to remove_data(); fit it again.")
    if np.size(model.endog) != len(model.exog):
        raise ValueError(
            f"The null's endog has shape {np.shape(model.endog)}; fit one numeric response."
        )
    if base is QuantReg and not hasattr(results, "q"):
        raise ValueError(
            "The QuantReg null has lost its quantile, as get_robustcov_results makes it. Pass the "
            "results of fit(q), and give groups= or cov_type='HAC' to npqr."
        )
    return Quantile(float(results.q)) if base is QuantReg else Mean(0.5)


def _from_statsmodels(results: Any, caller: Mapping[str, Any]) -> Fitted:
    loss, model = _loss_of(results), results.model
    y, exog, held = np.ravel(model.endog).astype(float), np.array(model.exog, float), model.data
    names = _distinct(getattr(held.orig_exog, "columns", None), model)
    n, w = len(y), np.broadcast_to(np.asarray(getattr(model, "weights", 1), float), len(y))
    if not (np.isfinite(w).all() and w.min() >= 0 and w.max() > 0):
        raise ValueError(
            "The null's weights must be finite and zero or more, with some positive; refit it."
        )
    used = np.flatnonzero(w)
    y, exog, w = y[used], exog[used], w[used] / w.max()
    for name, values in [("endog", y), *zip(names, exog.T, strict=True)]:
        if count := int((~(np.abs(values) <= 1e100)).sum()):
            raise ValueError(
                f"The null's {name!r} is missing, infinite or beyond 1e100 in {count} of its "
                "rows; refit it without them (missing='drop' skips gaps)."
            )
    design = exog
    while design.size and (spare := dependent_column(design)) is not None:
        design = np.delete(design, spare, axis=1)  # statsmodels fits the same span
    gaps = getattr(held, "missing_row_idx", [])
    places = {n + len(gaps): np.delete(np.arange(n + len(gaps)), gaps)[used], n: used}
    labelled = held.row_labels is not None
    index = held.row_labels[used] if labelled else pd.Index(places[n + len(gaps)])
    covariates = pd.DataFrame(exog, columns=names)
    known = {k: covariates[k] for k in names if hasattr(held.orig_exog, "columns")}
    if hasattr(held.orig_endog, "iloc"):
        known[str(model.endog_names)] = pd.Series(y)
    formula = getattr(model, "formula", None)
    formula = formula if isinstance(formula, str) else None
    penalised = getattr(results, "regularized", not hasattr(results, "cov_type"))
    fitted = Fitted(
        words=(formula or f"the fitted {type(model).__name__}") + ", without a penalty" * penalised,
        formula=formula,
        loss=loss,
        y=y,
        design=design,
        w=w / w.mean(),
        errors=CovType.of(results, n).take(used),
        rows=Rows(covariates.set_axis(index), places | {len(y): np.arange(len(y))}),
        labelled=labelled,
        known=known,
        covariates=covariates.loc[:, np.ptp(exog, axis=0) > 0],
    )
    spec = getattr(held, "model_spec", None) or getattr(held, "design_info", None)
    if spec is None:
        return fitted
    with suppress(ValueError, TypeError):  # the frame is the user's own, and may have changed
        found = fitted.found_in(columns.as_frame(getattr(held, "frame", None)))
        # Arrays beside the null are in the order of the fit, whatever became of the frame.
        fitted = replace(fitted, rows=replace(found, places=found.places | fitted.rows.places))
    return _with_variables(fitted, spec, covariates, caller)


def _distinct(given: pd.Index | None, model: Any) -> list[str]:
    names = [str(name) for name in (model.exog_names if given is None else given)]
    return [f"{name} ({k + 1})" if name in names[:k] else name for k, name in enumerate(names)]


def _with_variables(
    fitted: Fitted, spec: Any, exog: pd.DataFrame, caller: Mapping[str, Any]
) -> Fitted:
    """Covariates: each term's variables if they give its columns again, or else those columns."""
    found: dict[str, pd.Series] = {}
    known = dict(fitted.known)
    for term, where in spec.term_slices.items():
        block, values = exog.iloc[:, where], {}
        try:
            for name, scope in specs.names_read(spec, term, caller):
                value = exog[name] if name in exog else fitted.rows.variable(name, scope)
                if value is not None:
                    values[name] = value
            frame = pd.DataFrame(values)
            gaps = frame.isna() | frame.isin([np.inf, -np.inf])
            same = bool(values) and not gaps.to_numpy().any()
            same = same and np.allclose(specs.rebuilt(spec, term, frame, caller), block, 1e-6, 0)
        except Exception:  # a formula runs arbitrary code
            same = False
        known |= values if same else {}
        found |= values if same else {k: block[k] for k in block if k in fitted.covariates}
    with suppress(ValueError, TypeError):  # in the formula's order, which breaks ties in smooth=
        codes = [code for term in sides(fitted.formula)[1] for code in term]
        found = {k: found[k] for code in codes for k in names_in(code)[0] if k in found} | found
    return replace(fitted, known=known, covariates=pd.DataFrame(found))
