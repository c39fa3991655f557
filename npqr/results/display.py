"""Summaries, and the tables that several of them share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from .._types import Array, Summary

Facts = list[tuple[str, object]]


class Displayed:
    """Shows an object's summary in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def report(
    title: str,
    facts: Sequence[tuple[str, object]],
    tables: Sequence[tuple[str, pd.DataFrame]],
    notes: Sequence[str],
) -> Summary:
    from ..report.tables import Report  # statsmodels is slow to import

    return Report(title, facts, tables, notes)


def covariance_fact(groups: Array | None, serial: bool) -> tuple[str, object]:
    return "Covariance Type", "HAC" if serial else "robust" if groups is None else "cluster"


def sample_facts(
    response: str, n: int, dropped: int, weights: Array | None, groups: Array | None
) -> Facts:
    facts: Facts = [("Dep. Variable", response), ("No. Observations", n), ("Dropped rows", dropped)]
    if weights is not None:
        facts.append(("Weighted, effective rows", round(weights.sum() ** 2 / (weights @ weights))))
    if groups is not None:
        facts.append(("Clusters", len(np.unique(groups))))
    return facts


def coefficient_table(
    params: pd.Series, errors: pd.Series | Array, alpha: float, groups: Array | None
) -> pd.DataFrame:
    """Coefficients with normal tests, or t tests when the errors rest on clusters."""
    units = np.inf if groups is None else groups.max() + 1
    freedom = min(max(units - 1, 1), 1e9)
    coef, bse = params.to_numpy(), np.asarray(errors)
    with np.errstate(all="ignore"):
        ratio = coef / bse
    half, letter = stdtrit(freedom, 1 - alpha / 2) * bse, "z" if np.isinf(units) else "t"
    return pd.DataFrame(
        {
            "": list(params.index),
            "coef": coef,
            "std err": bse,
            letter: ratio,
            f"P>|{letter}|": [f"{p:.3f}" for p in 2 * stdtr(freedom, -np.abs(ratio))],
            f"[{alpha / 2:g}": coef - half,
            f"{1 - alpha / 2:g}]": coef + half,
        }
    )
