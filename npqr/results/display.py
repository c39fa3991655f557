"""Summaries, and the tables that several of them share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._types import Summary
from ..core.losses import Loss
from ..core.sample import effective_size
from ..core.statistics import STATISTICS
from ..data.clusters import ways_of
from ..data.design import Design
from ..data.effects import Effects
from ..data.table import Table
from ..inference.estimand import Estimand
from ..inference.serial import Serial, TimeBlocks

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


def listed(levels: list[float]) -> str:
    whole = ", ".join(f"{q:g}" for q in levels)
    return whole if len(whole) < 24 else f"{levels[0]:g}, ..., {levels[-1]:g}"


def cov_type_of(groups: object | None, serial: Serial | None) -> str:
    return "HAC" if serial else "robust" if groups is None else "cluster"


def covariance_facts(groups: object | None, serial: Serial | None, fit: Estimand) -> Facts:
    facts: Facts = [("Covariance Type", cov_type_of(groups, serial))]
    if serial and isinstance(fit.dependence, TimeBlocks):
        facts.append(("HAC lags", fit.dependence.lags))
    return facts


def sample_facts(response: str, rows: Design | Table) -> Facts:
    weights = rows.weights if isinstance(rows, Design) else rows.weights()
    groups = rows.groups if isinstance(rows, Design) else rows.groups()
    facts: Facts = [
        ("Dep. Variable", response),
        ("No. Observations", len(rows.y)),
        ("Dropped rows", rows.dropped),
    ]
    if isinstance(rows, Design) and rows.counts is not None:
        facts[1] = ("No. Observations", rows.nobs)
        facts += [(name, value) for name, value in rows.facts]
    elif weights is not None:
        facts.append(("Weighted, effective rows", round(effective_size(weights))))
    if groups is not None:
        counts = [len(np.unique(way)) for way in ways_of(groups)]
        facts.append(("Clusters", " and ".join(map(str, counts))))
    if rows.cluster_names:
        facts.append(("Clustered by", " and ".join(rows.cluster_names)))
    return facts


def effect_facts(sets: list[Effects]) -> Facts:
    """A singleton is a row that is alone in one of its levels, and so informs nothing else."""
    alone = np.any([np.bincount(e.level)[e.level] == 1 for e in sets], axis=0)
    facts: Facts = [(f"Effects of {e.name}", len(e.shares)) for e in sets]
    return facts + [("Singletons", int(alone.sum()))] * bool(sets)


def correction_notes(levels: Sequence[float]) -> list[str]:
    """The method and its assumptions, if these levels are corrected for a short panel."""
    if not levels:
        return []
    return [
        f"Short panel: the fit at q={listed(sorted(set(levels)))} is corrected for the bias of "
        "estimated effects, by an integrated likelihood, and the errors allow for that. It assumes "
        "that an effect shifts all its rows alike, and that the rows' noises are independent and "
        "of one shape, with a scale that may follow the covariates and their means in each unit."
    ]


def absorbed_names(sets: list[Effects]) -> str:
    """For a table's row of fixed effects; a categorical control has coefficients instead."""
    return "+".join(effects.name for effects in sets if effects.place is None)


def with_statistic(frame: pd.DataFrame) -> pd.DataFrame:
    """A table of estimates, with its column of statistics only if every row has one."""
    lacking = frame["t"].isna() & frame["p-value"].notna()
    return frame.drop(columns="t") if lacking.any() else frame


def loss_fact(loss: Loss) -> tuple[str, object]:
    return "Statistic" if loss.name in STATISTICS else "Loss", loss.name
