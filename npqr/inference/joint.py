"""A few estimates with a joint normal law, each studentised on its own degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from .._lazy import cached_property
from .._types import Array
from .errors import Errors
from .supremum import suprema

_NORMAL = 1e9  # degrees of freedom
_MOST_AT_ONCE = 500  # a larger correlation matrix waits until it is asked for


@dataclass(frozen=True, eq=False)
class Joint:
    """Without `freedom`, the law is normal."""

    estimate: Array
    se: Array
    freedom: Array | None
    source: Any  # the correlation matrix, or the errors that give it

    @classmethod
    def of(cls, errors: Errors, student: bool) -> Joint:
        """Unless `student`, the errors' own uncertainty is folded into them, as at 95%."""
        se, freedom = errors.symmetric_se(), errors.degrees_of_freedom
        source = errors.correlation() if len(se) <= _MOST_AT_ONCE else errors
        if student:
            most = max(errors.dependence.count - 1, 1)
            return cls(errors.centre, se, np.minimum(freedom, most), source)
        wider = np.where(freedom < 1e6, stdtrit(freedom, 0.025) / ndtri(0.025), 1.0)
        return cls(errors.centre, se * wider, None, source)

    @classmethod
    def with_covariance(cls, estimate: Array, covariance: Array, freedom: Array | None) -> Joint:
        se = np.sqrt(np.maximum(np.diag(covariance), 0))
        size = np.where(se > 0, se, np.inf)
        return cls(estimate, se, freedom, covariance / size / size[:, None])

    @cached_property
    def correlation(self) -> Array:
        return self.source.correlation() if isinstance(self.source, Errors) else self.source

    @property
    def covariance(self) -> Array:
        return self.correlation * np.outer(self.se, self.se)

    @property
    def _freedom(self) -> Array:
        return np.full(len(self.se), _NORMAL) if self.freedom is None else self.freedom

    def take(self, index: Array) -> Joint:
        freedom = None if self.freedom is None else self.freedom[index]
        correlation = self.correlation[np.ix_(index, index)]
        return Joint(self.estimate[index], self.se[index], freedom, correlation)

    def differences(self, a: Array, b: Array) -> Joint:
        whole, freedom = self.covariance, self.freedom
        rows = whole[a] - whole[b]
        return Joint.with_covariance(
            self.estimate[a] - self.estimate[b],
            rows[:, a] - rows[:, b],
            None if freedom is None else np.minimum(freedom[a], freedom[b]),
        )

    @property
    def t(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.estimate == 0, 0.0, self.estimate / self.se)

    @property
    def pvalues(self) -> Array:
        return 2 * stdtr(self._freedom, -np.abs(self.t))

    @property
    def departure(self) -> Array:
        """The size of each t on the normal scale."""
        return np.where(self.pvalues > 1e-300, -ndtri(self.pvalues / 2), np.abs(self.t))

    def limits(self, alpha: float) -> tuple[Array, Array]:
        half = -stdtrit(self._freedom, alpha / 2) * self.se
        return self.estimate - half, self.estimate + half

    def suprema(self, reps: int, rng: np.random.Generator) -> Array:
        """Draws of the largest `departure` when all truths are zero."""
        single = -ndtri(np.arange(reps, 0, -1) / (reps + 1) / 2)
        if len(self.se) == 1:
            return single
        values, vectors = np.linalg.eigh(self.correlation)
        factor = vectors * np.sqrt(np.maximum(values, 0))

        def sampler(generator: np.random.Generator, count: int) -> Array:
            return factor @ generator.standard_normal((len(factor), count))

        draws = suprema(sampler, reps, rng, factor.size / 20 + 5 * len(factor))
        return np.maximum(np.sort(draws.max(axis=0)), single)
