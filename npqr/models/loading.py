"""Opening saved results, with the model that they came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._types import Array, FileName, Names
from ..additive.levels import smooths_of
from ..causal.adoption import Adoption
from ..causal.changes import Changes
from ..causal.decomposition import Decomposed, Gap
from ..causal.discontinuity import Discontinuity
from ..causal.fuzzy import Fuzzy
from ..causal.unconditional import Unconditional
from ..estimands.combinations import Effect
from ..estimands.levels import Levels
from ..formulas import arguments
from ..formulas.formula import caller_names
from ..linear.censored import CensoredEstimand
from ..linear.estimand import LinearEstimand
from ..linear.instrumented import IVEstimand
from ..linear.rif import RIFEstimand
from ..results.adaptive import AdaptiveResults
from ..results.additive import AdditiveResults
from ..results.causal.changes import ChangesInChangesResults
from ..results.causal.decomposition import DecompositionResults
from ..results.causal.discontinuity import DiscontinuityResults
from ..results.causal.event_study import EventStudyResults
from ..results.causal.unconditional import UnconditionalResults
from ..results.censored import CensoredResults
from ..results.effect import EffectResults
from ..results.instrumented import IVQuantResults
from ..results.linear import LinearExpectileResults, LinearQuantResults
from ..results.local import LocalResults
from ..results.rif import RIFResults
from ..results.without_data import FitWithoutData
from ..storage import schema
from ..storage.rowless import Rowless
from ..storage.trust import Trust
from .adaptive import AdaptiveQuantReg
from .additive import AdditiveExpectileReg, AdditiveMeanReg, AdditiveQuantReg
from .base import Model
from .censored import CensoredQuantReg
from .changes import ChangesInChanges
from .decomposition import Decomposition
from .discontinuity import RegressionDiscontinuity
from .event_study import EventStudy
from .instrumented import IVQuantReg
from .linear import LinearExpectileReg, LinearQuantReg
from .local import LocalExpectileReg, LocalMeanReg, LocalQuantReg
from .rif import RIFReg
from .treatment import QuantileTreatmentEffect
from .unconditional import UnconditionalQTE

_LOCAL: dict[str, type[Model]] = {
    "quantile": LocalQuantReg,
    "expectile": LocalExpectileReg,
    "mean": LocalMeanReg,
}
_ADDITIVE: dict[str, type[Model]] = {
    "quantile": AdditiveQuantReg,
    "expectile": AdditiveExpectileReg,
    "mean": AdditiveMeanReg,
}


_Kind = TypeVar("_Kind")


def _model(kind: type[_Kind], **read: object) -> _Kind:
    model = object.__new__(kind)
    vars(model).update(read)
    return model


def _at_cutoff(cut: Discontinuity | Fuzzy, is_treated: Array | None) -> RegressionDiscontinuity:
    read = {"_design": cut.design, "_cutoff": cut.cutoff, "_sign": cut.sign}
    return _model(RegressionDiscontinuity, **read, _is_treated=is_treated)


def _compared(
    fit: Unconditional[Any], notes: list[str]
) -> UnconditionalResults | DiscontinuityResults | ChangesInChangesResults | EventStudyResults:
    groups = fit.groups
    if isinstance(groups, Fuzzy):
        return DiscontinuityResults(_at_cutoff(groups, groups.is_treated), fit, notes)
    if isinstance(groups, Changes):
        return ChangesInChangesResults(_model(ChangesInChanges, _groups=groups), fit, notes)
    if isinstance(groups, Adoption):
        return EventStudyResults(_model(EventStudy, _groups=groups), fit, notes)
    if isinstance(groups, Gap):
        model = _model(Decomposition, _groups=replace(groups, part="total"))
        return UnconditionalResults(model, fit, notes)
    return UnconditionalResults(_model(UnconditionalQTE, _groups=groups), fit, notes)


def load(
    path: FileName, *, eval_env: Names = 0, trusted: bool = False
) -> (
    LocalResults
    | EffectResults
    | AdditiveResults
    | AdaptiveResults
    | LinearQuantResults
    | LinearExpectileResults
    | UnconditionalResults
    | DiscontinuityResults
    | DecompositionResults
    | ChangesInChangesResults
    | EventStudyResults
    | RIFResults
    | IVQuantResults
    | CensoredResults
    | FitWithoutData
):
    """Open results written by their ``save`` method.

    A formula is Python code, so every term is checked before any of them runs. Arithmetic,
    comparisons, NumPy's elementwise functions, patsy's transforms and the plain methods of a
    column are allowed. A file with any other term is refused by that term's name.

    Parameters
    ----------
    path : str or path
    eval_env : dict or int
        A dict of the formula's own functions, by name. The file may call these with any
        arguments, and they must give the values that they gave when it was saved. A number of
        frames up the call stack, as in ``from_formula``, counts only with `trusted`.
    trusted : bool
        Run whatever the formula holds, and import the modules that it names.

    Returns
    -------
    results
        Of the class that was saved, or a `FitWithoutData` after ``remove_data=True``.

    Examples
    --------
    >>> import npqr, tempfile, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(f"{folder}/engel.npqr")
    ...     npqr.load(f"{folder}/engel.npqr").predict().equals(res.predict())
    True
    """
    trusted = arguments.flag("trusted", trusted)
    names = caller_names(eval_env)
    if not (trusted or isinstance(eval_env, Mapping)):
        names = {}  # a file must not reach whatever the script happens to have imported
    fit, notes = schema.load(path, Trust(names, trusted))
    if isinstance(fit, Rowless):
        return FitWithoutData(fit)
    if isinstance(fit, LinearEstimand):
        rows = {"_formula": fit.formula, "_table": fit.table, "_effects": fit.sets}
        if isinstance(fit, IVEstimand):
            return IVQuantResults(_model(IVQuantReg, **rows, _treatment=fit.treatment), fit, notes)
        if isinstance(fit, CensoredEstimand):
            return CensoredResults(_model(CensoredQuantReg, **rows), fit, notes)
        if isinstance(fit, RIFEstimand):
            return RIFResults(_model(RIFReg, **rows), fit, notes)
        if fit.losses[0].name == "quantile":
            return LinearQuantResults(_model(LinearQuantReg, **rows), fit, notes)
        return LinearExpectileResults(_model(LinearExpectileReg, **rows), fit, notes)
    if isinstance(fit, Decomposed):
        return DecompositionResults(_model(Decomposition, _groups=fit.total.groups), fit, notes)
    if isinstance(fit, Unconditional):
        return _compared(fit, notes)
    if isinstance(fit, Discontinuity):
        return DiscontinuityResults(_at_cutoff(fit, None), fit, notes)
    if isinstance(fit, Effect):
        treated = np.isin(np.arange(fit.design.n), np.asarray(fit.setting.rows))
        read = {"_design": fit.design, "_is_treated": treated}
        return EffectResults(_model(QuantileTreatmentEffect, **read), fit, notes)
    name = fit.losses[0].name
    if not isinstance(fit, Levels):
        return LocalResults(_model(_LOCAL[name], _design=fit.design), fit, notes)
    if fit.additive:
        read = {"_design": fit.design, "_smooths": smooths_of(fit.middle)}
        return AdditiveResults(_model(_ADDITIVE[name], **read), fit, notes)
    return AdaptiveResults(_model(AdaptiveQuantReg, _design=fit.design), fit, notes)
