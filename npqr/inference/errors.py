"""The law of an influence's error: standard errors, limits and draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy.special import ndtri

from .. import _constants
from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from .dependence import Dependence, Variance
from .influence import Influence, Source, Term
from .supremum import Sampler, suprema

_LONGEST = 0.45  # the share by which skewness may lengthen a limit; the expansion fails beyond


def _apart(term: Term) -> Variance:
    value = term.loading**2 @ term.source.sd**2
    return Variance(value, value, 0 * value, 0 * value)


@dataclass(frozen=True, eq=False)
class _Block:
    """Some estimates' terms, each with its own variance, and the correlations between them."""

    where: Array
    terms: list[Term]
    variances: list[Variance]
    correlation: Array  # term by term by estimate

    @classmethod
    def of(cls, where: Array, terms: list[Term], dependence: Dependence) -> _Block:
        variances = [_apart(t) if t.source.is_apart else dependence.variance(t) for t in terms]
        correlation = np.repeat(np.eye(len(terms))[:, :, None], len(where), axis=2)
        for a, b in combinations(np.flatnonzero([not t.source.is_apart for t in terms]), 2):
            size = np.sqrt(np.abs(variances[a].observed)) * np.sqrt(np.abs(variances[b].observed))
            found = dependence.sandwich(terms[a], terms[b]) / np.where(size > 0, size, np.inf)
            correlation[a, b] = correlation[b, a] = np.clip(found, -1, 1)
        return cls(where, terms, variances, correlation)

    @cached_property
    def sizes(self) -> Array:
        """Each term's standard error."""
        return np.sqrt(np.abs([variance.value for variance in self.variances]))

    @property
    def loadings(self) -> list[Array]:
        """Each term's, scaled so that its plain sandwich is its variance."""
        return [
            term.loading * (se / np.sqrt(np.where(v.observed > 0, v.observed, np.inf)))[:, None]
            for term, v, se in zip(self.terms, self.variances, self.sizes, strict=True)
        ]

    def _combined(self, sizes: Array) -> tuple[Array, Array]:
        """The size of the sum of terms of these sizes, and each term's correlation with it."""
        each = np.einsum("abi,bi->ai", self.correlation, sizes)
        total = np.sqrt(np.abs(np.einsum("ai,ai->i", sizes, each)))
        return total, each / np.where(total > 0, total, np.inf)

    def law(self) -> Array:
        """The sum's standard error, its relative variance, its skewness and its gap."""
        se, shares = self._combined(self.sizes)
        unit = np.where(se > 0, se, np.inf)
        parts = self.sizes**2 / np.maximum((self.sizes**2).sum(axis=0), 1e-300)
        parts = parts * np.sqrt([variance.uncertainty for variance in self.variances])
        uncertainty = np.einsum("ai,abi,bi->i", parts, self.correlation**2, parts)
        skewness = np.array([v.skewness for v in self.variances]) * self.sizes * shares**2
        gap = sum(term.gap for term in self.terms if term.gap is not None)
        return np.array([se, uncertainty, skewness.sum(axis=0) / unit, gap / unit])

    def _shifts(self, t: Array) -> Array:
        """How far each term moves its estimate at its own signed multiple of the error."""
        out = self.sizes * t
        for shift, term in zip(out, self.terms, strict=True):
            if term.steps:
                untied, centre, gain = term.steps
                shift[:] = np.sign(gain) * untied.moved(centre, shift / gain)
        return out

    def shift(self, t: Array) -> Array:
        """The most that the sum moves while the terms stay within t of their joint law."""
        if len(self.terms) == 1:
            return self._shifts(t)[0]
        stepped = [k for k, term in enumerate(self.terms) if term.steps]
        if not stepped:
            return t * self._combined(self.sizes)[0]
        # Steps make it no linear function, so several ways of sharing t are tried.
        whole, eye = np.abs(self._shifts(t)), np.eye(len(self.terms))[:, :, None]
        ways = [whole, *(whole * (1 + more * eye[k]) for k in stepped for more in (1.5, 30))]
        moves = [self._shifts(t * self._combined(way)[1]).sum(axis=0) for way in ways]
        return np.sign(t) * np.max(np.sign(t) * np.array(moves), axis=0)


class Errors:
    """Standard errors, limits and simulated suprema. Critical values are on the normal scale."""

    def __init__(self, influence: Influence, dependence: Dependence) -> None:
        self.centre, self.dependence = influence.estimate, dependence
        jobs = [partial(_Block.of, *block, dependence) for block in influence.blocks]
        self._blocks = side_by_side(jobs, 10.0 * dependence.n * len(jobs))
        laws = np.empty((4, len(self.centre)))
        for block in self._blocks:
            laws[:, block.where] = block.law()
        self.se, uncertainty, self._skewness, self._gap = laws
        self.identified = self.se > 0
        self.se[~self.identified] = np.nan
        self.degrees_of_freedom = 0.5 / np.clip(uncertainty, 1e-9, 0.5)

    def _shift(self, t: Array) -> Array:
        skew = np.maximum(_constants.SKEW_ALLOWANCE * self._skewness * t, 0)
        # So much of the gap to a narrower window as noise does not explain is bias.
        bias = np.maximum(np.sign(t) * self._gap - _constants.BIAS_THRESHOLD, 0)
        t = t * (1 + _LONGEST * np.tanh(skew / _LONGEST)) + np.sign(t) * bias
        out = np.empty(len(t))
        for block in self._blocks:
            out[block.where] = block.shift(t[block.where])
        return np.where(self.identified, out, np.nan)

    def limit(self, z: float) -> Array:
        """The upper limit at a critical value, or the lower one at its negative."""
        if np.isinf(z):
            return self.centre + self.se * z
        # Wallace's (1959) approximation to Student's quantile, which `departure` inverts.
        f = self.degrees_of_freedom
        t = np.sqrt(f * np.expm1((z * (8 * f + 3) / (8 * f + 1)) ** 2 / f))
        return self.centre + self._shift(np.sign(z) * t)

    def departure(self, value: Array | float = 0.0) -> Array:
        """The critical value at which a limit first reaches `value`; positive if that is below."""
        gap = value - self.centre
        low, high = np.full((2, len(gap)), [[0.0], [20.0]])  # in asinh(t)
        for _ in range(36):
            middle = 0.5 * (low + high)
            short = np.abs(self._shift(np.sign(gap) * np.sinh(middle))) < np.abs(gap)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        f = self.degrees_of_freedom
        z = np.sqrt(f * np.log1p(np.sinh(low) ** 2 / f)) * (8 * f + 1) / (8 * f + 3)
        return -np.sign(gap) * z

    def symmetric_se(self) -> Array:
        """`se`, but across steps one whose 95% interval has the limits' mean reach.

        As one limit comes to lie on an atom, it takes the other's.
        """
        out, t = np.nan_to_num(self.se), np.full(len(self.se), -ndtri(0.025))
        for block in (block for block in self._blocks if any(term.steps for term in block.terms)):
            own = t[block.where]
            up, down = block.shift(own), -block.shift(-own)
            out[block.where] = (up**2 + down**2) / np.maximum(up + down, 1e-300) / own
        return out

    def correlation(self) -> Array:
        """That of all the estimates, as the draws have it."""
        count, found = len(self.centre), dict[Source, list[tuple[Array, Array]]]()
        for block in self._blocks:
            for term, loading in zip(block.terms, block.loadings, strict=True):
                found.setdefault(term.source, []).append((block.where, loading))
        whole = [
            (source, np.concatenate([p[0] for p in parts]), np.vstack([p[1] for p in parts]))
            for source, parts in found.items()
        ]
        out = np.zeros((count, count))
        for (a, rows, left), (b, columns, right) in combinations_with_replacement(whole, 2):
            if not (a.is_apart or b.is_apart):
                part = left @ self.dependence.products(a, b) @ right.T
                np.add.at(out, np.ix_(rows, columns), part * (1 + (a is not b)))
            elif a is b:
                np.add.at(out, np.ix_(rows, columns), left * a.sd**2 @ right.T)
        size = np.sqrt(np.where(np.diag(out) > 0, np.diag(out), np.inf))
        out = np.clip((out + out.T) / 2 / size / size[:, None], -1, 1)
        np.fill_diagonal(out, 1.0)
        return out

    def sampler(
        self, rng: np.random.Generator, among: Array | None = None
    ) -> tuple[Sampler, float]:
        """What draws the standardised errors, and its work per draw."""
        sketch = self.dependence.sketcher(rng)
        for term in (t for block in self._blocks for t in block.terms if t.source.is_apart):
            sketch(term.source)  # these draw from `rng`, so they go in order

        def loaded(block: _Block) -> Array:
            kept = slice(None) if among is None else among[block.where]
            pairs = zip(block.terms, block.loadings, strict=True)
            return np.sum([loading[kept] @ sketch(term.source) for term, loading in pairs], axis=0)

        jobs = [partial(loaded, block) for block in self._blocks]
        factor = np.vstack(side_by_side(jobs, 10.0 * self.dependence.n * len(jobs)))
        factor /= np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-300)
        if len(factor) < factor.shape[1] or len(factor) < 200:  # then fewer variables will do
            inner = factor @ factor.T
            np.fill_diagonal(inner, 1 + 1e-6)
            factor = np.linalg.cholesky(inner)

        def sampler(generator: np.random.Generator, count: int) -> Array:
            return factor @ generator.standard_normal((factor.shape[1], count))

        return sampler, factor.size / 20 + 5 * factor.shape[1]

    def suprema(
        self, reps: int, rng: np.random.Generator, sides: int = 2, among: Array | None = None
    ) -> Array:
        """Draws of the largest standardised error, in size or in one direction."""
        sampler, work = self.sampler(rng, among)
        draws = suprema(sampler, reps, rng, work)
        # However the draws fall, the largest of several errors exceeds any one.
        single = -ndtri(np.arange(reps, 0, -1) / (reps + 1) / sides)
        return np.maximum(np.sort(draws[:sides].max(axis=0)), single)
