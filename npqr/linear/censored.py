"""A linear quantile model of a censored response."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from .._warnings import NpqrWarning, SupportWarning
from ..core.losses import Quantile
from ..data.censoring import limits_of, uncensored
from ..inference.serial import ranks
from ..inference.terms import InfluenceTerm, explicit
from .estimand import LinearEstimand
from .limited import Limited
from .survival import Durations


@dataclass(frozen=True, eq=False)
class CensoredEstimand(LinearEstimand):
    """The quantiles of the response, had it not been censored. A hidden level is NaN."""

    def _limited(self, q: float) -> tuple[Array, InfluenceTerm] | None:
        table = self.table
        problem = Limited(table.y, table.linear, table.w, *limits_of(table), Quantile(q))
        beta = problem.coefficients()
        return None if beta is None else (beta, problem.errors(beta))

    @cached_property
    def _fits(self) -> list[tuple[Array, InfluenceTerm]]:
        table, p = self.table, len(self.terms)
        found: list[tuple[Array, InfluenceTerm] | None]
        if "event" in table.extras:
            problem = Durations(table.y, table.linear, table.w, uncensored(table))
            found = [
                (problem.coefficients(s), problem.errors(s)) for s in problem.steps(self.levels)
            ]
            found += [None] * (len(self.levels) - len(found))
        else:
            jobs = [partial(self._limited, q) for q in self.levels]
            found = side_by_side(jobs, 100.0 * table.linear.size * len(jobs))
        nothing = InfluenceTerm(explicit(np.zeros((len(table.y), 1))), np.zeros((p, 1)))
        return [own or (np.full(p, np.nan), nothing) for own in found]

    def solved(self) -> Self:
        """With its coefficients."""
        beta = np.array([beta for beta, _ in self._fits])
        fit = replace(self, beta=beta, effects=np.zeros((len(beta), 0)))
        vars(fit)["_fits"] = self._fits
        return fit

    @cached_property
    def _terms(self) -> list[InfluenceTerm]:
        return [term for _, term in self._fits]

    def _series(self) -> Iterator[Array]:
        for term in self._terms:
            parts = np.zeros((len(self.table.y), term.source.sd.shape[1]))
            parts[term.source.rows] = term.source.sd * term.source.scores[:, None]
            yield from parts.T
        yield from (ranks(self.table.y - line) for line in self.at_rows if np.isfinite(line[0]))

    def cautions(self) -> list[NpqrWarning]:
        hidden = [
            f"{q:g}" for q, beta in zip(self.levels, self.beta, strict=True) if np.isnan(beta[0])
        ]
        why = "too few durations are seen to end so late"
        if "event" not in self.table.extras:
            why = "too few rows, or none of some kind, have that quantile between the limits"
        message = f"The censoring hides q={', '.join(hidden)}: {why}. Those estimates are NaN."
        return [SupportWarning(message)] * bool(hidden)
