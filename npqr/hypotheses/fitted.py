"""A user's fitted linear model: what it says about itself, and which rows are its own."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy

from .._types import Array
from ..data import columns
from ..data.formula import sides
from ..data.names import names_in
from ..data.table import dependent_column
from ..estimands.linear import LinearExpectile
from ..smoothing.losses import Expectile, Loss, Mean, Quantile

_INDEPENDENT = ("nonrobust", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3")


@dataclass(frozen=True)
class Errors:
    """The dependence that a null's standard errors allow for."""

    cov_type: str = "nonrobust"
    groups: list[Array] = field(default_factory=list)  # codes for each way of clustering
    periods: Array | None = None  # each row's place in time, under serial dependence

    @classmethod
    def of(cls, results: object, n: int) -> Self:
        name, given = getattr(results, "cov_type", "nonrobust"), getattr(results, "cov_kwds", {})
        kind = name.lower().replace("nw-", "hac-")

        def codes(values: object) -> Array:
            found = pd.factorize(np.ravel(np.asarray(values)), sort=True)[0]
            if len(found) != n or found.min() < 0:
                raise ValueError(
                    f"The null's cov_type={name!r} needs a group or time for each of its {n} "
                    "rows, with no gaps; refit it on complete rows."
                )
            return found

        if kind in _INDEPENDENT:
            return cls(name)
        if kind == "hac":
            return cls(name, periods=np.arange(n))
        if kind in ("cluster", "cluster-crv3", "cluster-jk"):
            return cls(name, [codes(way) for way in np.atleast_2d(np.asarray(given["groups"]).T)])
        if kind == "hac-groupsum":
            time = codes(given["time"])
            return cls(name, periods=time) if given["maxlags"] else cls(name, [time])
        if kind == "hac-panel":  # its units are runs of rows, and clusters cover any lag in them
            by_time = given["groups"] is None
            steps = np.diff(codes(given["time" if by_time else "groups"]))
            return cls(name, [np.r_[0, np.cumsum(steps < 0 if by_time else steps != 0)]])
        raise ValueError(
            f"The null's cov_type={name!r} is not supported; pass the null as a formula, with "
            "groups= or cov_type='HAC'."
        )

    @property
    def panel(self) -> bool:
        return self.cov_type.lower().endswith(("panel", "groupsum"))

    def take(self, rows: Array) -> Self:
        def renumbered(codes: Array) -> Array:
            return np.unique(codes[rows], return_inverse=True)[1]

        periods = None if self.periods is None else renumbered(self.periods)
        return replace(self, groups=[renumbered(way) for way in self.groups], periods=periods)

    def clusters(self) -> Array | None:
        """The way of clustering that holds the others."""
        for way in self.groups:
            if all(_nested(other, way) for other in self.groups):
                return way
        if self.groups:
            raise ValueError(
                "The null has two-way clusters, and only one way is supported; choose it with "
                "groups=."
            )
        return None

    def require_covered(self, groups: Array | None, serial: bool) -> None:
        """A test uses the smooth model's dependence, which must not be less than the null's."""
        if self.periods is not None:
            remedy = "cov_type='HAC', on rows in the null's time order"
            steps = np.diff(self.periods)
            covered = serial and bool((steps >= 0).all() or (steps <= 0).all())
            if groups is not None:  # stretches of time serve as well
                in_time = groups[np.argsort(self.periods)]
                covered = _nested(self.periods, groups) and _in_runs(in_time)
        else:
            remedy = "groups= set to the null's clusters (one-way), or to larger ones"
            covered = all(
                serial and self.panel and _in_runs(way) if groups is None else _nested(way, groups)
                for way in self.groups
            )
        if not covered:
            raise ValueError(
                f"The null's cov_type={self.cov_type!r} allows for clusters or serial dependence "
                f"that the smooth model does not. Fit the smooth model with {remedy}, or pass "
                "the null as a formula."
            )


def _nested(inner: Array, outer: Array) -> bool:
    return len(np.unique(inner * (outer.max() + 1) + outer)) == len(np.unique(inner))


def _in_runs(codes: Array) -> bool:
    return bool(np.count_nonzero(np.diff(codes)) < len(np.unique(codes)))


@dataclass(frozen=True, eq=False)
class Rows:
    """A null's rows, and how to find them in columns that hold more or are in another order."""

    frame: pd.DataFrame  # the columns known on these rows, under their labels
    places: dict[int, Array]  # their positions in an array, by its length
    source: tuple[pd.Index, Array] | None = None  # their data's labels, and their positions there

    def column(self, value: Any, name: str) -> pd.Series:
        """A column given by name or by its values, on these rows."""
        if isinstance(value, pd.Series | pd.DataFrame):
            if self.source is not None and value.index.equals(self.source[0]):
                value = value.iloc[self.source[1]]
        elif np.ndim(value) and len(value) in self.places:
            whole = columns.per_row(value, pd.DataFrame(index=range(len(value))), name)
            return whole.iloc[self.places[len(value)]].reset_index(drop=True)
        return columns.per_row(value, self.frame, name)

    def variable(self, name: str, scope: Mapping[str, Any]) -> pd.Series | None:
        """What a name in a formula stands for, unless that is a constant or a module."""
        if name in self.frame.columns:
            return self.column(name, name)
        value: Any = scope.get(name)
        if isinstance(value, pd.DataFrame):
            raise ValueError(f"{name!r} is a whole frame; name a column alone, and pass data=.")
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        per_row = isinstance(shape, tuple) and shape >= (len(self.frame),)
        return self.column(value, name) if per_row else None


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fitted linear model, on its rows of positive weight."""

    words: str
    formula: str | None
    loss: Loss
    y: Array
    design: Array  # of full rank
    w: Array  # of mean one
    errors: Errors
    rows: Rows
    labelled: bool
    known: dict[str, pd.Series]  # named columns that are as they were in the fit
    covariates: pd.DataFrame

    @classmethod
    def of(cls, null: object, caller: Mapping[str, Any]) -> "Fitted":
        fit = getattr(null, "_fit", None)
        if not isinstance(fit, LinearExpectile):
            return _from_statsmodels(null, caller)
        table, n = fit.table, len(fit.table.y)
        weights, groups = table.weights(), table.groups()
        errors = Errors() if groups is None else Errors("cluster", [groups])
        whole = n + table.dropped  # not so under subset=, where the labels serve
        places = {whole: table.kept} if table.kept.max() < whole else {}
        return cls(
            words=fit.formula,
            formula=fit.formula,
            loss=Expectile(fit.q),
            y=table.y,
            design=table.linear,
            w=np.ones(n) if weights is None else weights,
            errors=Errors("HAC", periods=np.arange(n)) if fit.serial else errors,
            rows=Rows(table.frame.set_axis(table.index), places | {n: np.arange(n)}),
            labelled=True,
            known={name: table.frame[name] for name in table.frame.columns},
            covariates=table.frame[fit.terms.columns],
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

    def found_in(self, data: pd.DataFrame) -> Rows:
        at = self.positions(data, "data")
        return Rows(data.iloc[at], self.rows.places | {len(data): at}, (data.index, at))

    def positions(self, data: pd.DataFrame, what: str, y: Array | None = None) -> Array:
        """Each row's place in `data`, by label, position or values; the values must agree."""
        single = data.columns[~data.columns.duplicated(keep=False)]
        pairs = [(own, columns.column_of(data, k)) for k, own in self.known.items() if k in single]
        if y is not None:
            pairs.append((pd.Series(self.y), pd.Series(y)))
        keys = [key for pair in pairs if (key := _shared_codes(*pair))]
        for at in self._candidates(data.index, keys := keys or self._unnamed_keys(data[single])):
            if keys and all((own == other[at]).all() for own, other in keys):
                return at
            if not keys and (not (pairs and self.formula) or any(_alike(*p, at) for p in pairs)):
                return at
        raise ValueError(
            f"The null's {len(self.y)} rows cannot be paired with the {len(data)} of {what}: "
            "their labels or values differ. Use the same response and rows, with a unique "
            "index or in the same order."
        )

    def _unnamed_keys(self, data: pd.DataFrame) -> list[tuple[Array, Array]]:
        """An array's column is known by its values, unless they are whole numbers."""
        floats = [column for _, column in data.items() if column.dtype.kind == "f"]
        # Among more rows, a regressor could be a lag of the column that holds its values.
        regressors = list(self.design.T) if len(data) == len(self.y) else []
        for own in [values for values in (self.y, *regressors) if (values % 1).any()][:3]:
            keys = [key for c in floats if (key := _shared_codes(pd.Series(own), c))]
            if len(keys) == 1:
                return keys
        return []

    def _candidates(self, index: pd.Index, keys: list[tuple[Array, Array]]) -> Iterator[Array]:
        own, place = self.rows.frame.index, self.rows.places.get(len(index))
        labels = _shared_codes(own, index) if self.labelled else None
        if labels and place is not None and (labels[0] == labels[1][place]).all():
            yield place
        if labels:
            yield from _matched([labels, *keys])
            tied = pd.DataFrame(np.c_[labels[0], self.y, self.w, self.design]).duplicated()
            if (tied == own.duplicated()).all():  # copies of a row are interchangeable
                turns = [pd.Series(side).groupby(side).cumcount().to_numpy() for side in labels]
                yield from _matched([labels, (turns[0], turns[1])])
        if place is not None and (keys or not labels):
            yield place
        if keys:
            yield from _matched(keys)


def _shared_codes(
    own: pd.Series | pd.Index, other: pd.Series | pd.Index
) -> tuple[Array, Array] | None:
    """Codes for both columns' values; None if `other` lacks some, and so is another variable."""
    floats = own.dtype.kind == other.dtype.kind == "f"
    for kind in (float, np.float32) if floats else (object,):  # a file may have cost digits
        with np.errstate(over="ignore"):
            codes = pd.factorize(np.r_[own.to_numpy(kind), other.to_numpy(kind)])[0]
        if np.isin(codes[: len(own)], codes[len(own) :]).all():
            return codes[: len(own)], codes[len(own) :]
    return None


def _alike(own: pd.Series, other: pd.Series, at: Array) -> bool:
    """Whether a column is the null's, but rounded or in other units."""
    with np.errstate(all="ignore"):
        floats = own.dtype.kind == other.dtype.kind == "f"
        return floats and bool(np.corrcoef(own, other.iloc[at])[0, 1] > 0.99)


def _matched(keys: list[tuple[Array, Array]]) -> Iterator[Array]:
    """The pairing, if the keys leave exactly one."""
    own, other = (pd.MultiIndex.from_arrays(side) for side in zip(*keys, strict=True))
    at = np.flatnonzero(other.isin(own))
    if own.is_unique and len(at) == len(own) and other[at].is_unique:
        yield at[other[at].get_indexer(own)]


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
            f"QuantReg, OLS, WLS or LinearExpectileReg, not {name}."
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
            "The QuantReg null has lost its level q, as get_robustcov_results makes it. Pass the "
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
        errors=Errors.of(results, n).take(used),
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
    known, by_patsy = dict(fitted.known), isinstance(spec, patsy.DesignInfo)
    for term, where in spec.term_slices.items():
        block, values = exog.iloc[:, where], {}
        try:
            for factor in term.factors:
                code = factor.code if by_patsy else factor.expr
                # patsy keeps the variables that it saw; formulaic does not.
                env = spec.factor_infos[factor].state["eval_env"].namespace if by_patsy else caller
                bare = not by_patsy and factor.eval_method.value == "lookup"  # as in `a name`
                for name in [code] if bare else names_in(code)[0]:
                    value = exog[name] if name in exog else fitted.rows.variable(name, env)
                    if value is not None:
                        values[name] = value
            frame = pd.DataFrame(values)
            gaps = frame.isna() | frame.isin([np.inf, -np.inf])
            same = bool(values) and not gaps.to_numpy().any()
            same = same and np.allclose(_rebuilt(spec, term, frame, caller), block, 1e-6, 0)
        except Exception:  # a formula runs arbitrary code
            same = False
        known |= values if same else {}
        found |= values if same else {k: block[k] for k in block if k in fitted.covariates}
    with suppress(ValueError, TypeError):  # in the formula's order, which breaks ties in smooth=
        codes = [code for term in sides(fitted.formula)[1] for code in term]
        found = {k: found[k] for code in codes for k in names_in(code)[0] if k in found} | found
    return replace(fitted, known=known, covariates=pd.DataFrame(found))


def _rebuilt(spec: Any, term: object, frame: pd.DataFrame, caller: Mapping[str, Any]) -> Array:
    """One term's columns, from the engine that made them."""
    # Backwards, so that a term which also reads rows from elsewhere comes out wrong.
    part, frame = spec.subset([term]), frame[::-1].reset_index(drop=True)
    with np.errstate(all="ignore"):
        if isinstance(spec, patsy.DesignInfo):
            return np.asarray(patsy.dmatrix(part, frame, NA_action="raise"))[::-1]
        return np.asarray(part.get_model_matrix(frame, context=caller, na_action="raise"))[::-1]
