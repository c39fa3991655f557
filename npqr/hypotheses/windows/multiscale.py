"""One test from windows of several widths, and the windows that depart.

The statistic is ``max_k (Z_k - c_f(k))``: each window's standardised departure, less a correction
for its family of like windows (Dümbgen and Spokoiny, 2001; Chetverikov, 2019). Narrow windows are
many, so without the correction their noise would hide a broad effect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from ... import _constants
from ..._types import Array
from ...inference.supremum import in_batches, single_normal, upper_quantile

ALL_LEVELS = -1  # stands for a level's number in a mean over the levels,
SPREAD = -2  # and in the highest level less the lowest
NO_TREND = -1
_MOST_FINDINGS = 5
_CORRECTION_DRAWS = 2000


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


class Windows(NamedTuple):
    """What some statistics look at, an entry each."""

    members: Array  # the sites
    level: Array  # the level's number, ALL_LEVELS or SPREAD
    scale: Array  # how often the window was halved
    trend: Array  # the variable along which it takes a rise, or NO_TREND for a mean

    def take(self, index: Array | int) -> Windows:
        return Windows(*(values[index] for values in self))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Some windows' departures from the null, with their joint law."""

    z: Array  # on the normal scale, and positive where the estimand lies above the null
    loadings: Array  # on independent normal variables, in rows of norm one
    windows: Windows
    interval: Callable[[int, float], Interval | None]  # of a window, at a critical value
    portion: float = 1.0  # how much of their families' share of the size they may use


class Stretch(NamedTuple):
    """A window that departs from the null."""

    window: Windows
    interval: Interval


def _nothing(like: Evidence) -> Evidence:
    """What data without any noise say, where they meet the null exactly."""
    everywhere = np.ones((1, like.windows.members.shape[1]), bool)
    zero = np.zeros(1, np.int64)
    windows = Windows(everywhere, zero, zero, zero + NO_TREND)
    return Evidence(np.zeros(1), np.ones((1, 1)), windows, like.interval)


def _families(windows: Windows, portions: Array) -> tuple[Array, Array]:
    """Each window's family, and each family's share of the size: broad effects get the most."""
    keys = np.column_stack([windows.scale, np.minimum(windows.level, 0), windows.trend != NO_TREND])
    families, first, family = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    scale, level, trend = families.T
    shares = _constants.NARROWER_SHARE ** np.minimum(scale + trend, 2.0)
    shares *= np.where(level == ALL_LEVELS, 1.0, _constants.SINGLE_LEVEL_SHARE)
    shares *= portions[first]
    return family.ravel(), shares / shares.sum()


class Multiscale:
    """The test that no window lies off the null: on either side (0), above (1) or below (-1).

    Windows of different `evidence` are drawn independently, which can only be cautious. In a test
    of one side, windows that clearly lie on the other cannot supply the largest violation, and
    are not drawn (Linton, Song and Whang, 2010). `rows` is the sample's size.
    """

    def __init__(
        self, evidence: list[Evidence], side: int, rows: int, reps: int, rng: np.random.Generator
    ) -> None:
        self._evidence = [part for part in evidence if len(part.z)] or [_nothing(evidence[0])]
        self._side = side
        z = np.concatenate([part.z for part in self._evidence])
        every = zip(*(part.windows for part in self._evidence), strict=True)
        self.windows = Windows(*map(np.concatenate, every))
        self._sign = np.sign(z)
        self.violation = side * z if side else np.abs(z)
        self._contact = self.violation >= min(-np.sqrt(np.log(rows) + 2), self.violation.max())
        portions = np.concatenate([np.full(len(part.z), part.portion) for part in self._evidence])
        self._family, shares = _families(self.windows.take(self._contact), portions[self._contact])
        maxima = self._family_maxima(reps + _CORRECTION_DRAWS, rng)
        corrections = self._corrections(maxima[:, reps:], shares)
        self.correction = np.full(len(z), np.inf)
        self.correction[self._contact] = corrections[self._family]
        self.excess = self.violation - self.correction
        self.statistic = float(self.excess.max())
        draws = np.sort((maxima[:, :reps] - corrections[:, None]).max(axis=0))
        # However the draws fall, the largest exceeds the one window that has no correction.
        single = single_normal(reps, 1 if side else 2)
        self.draws = single if self._contact.sum() == 1 else np.maximum(draws, single)

    def _family_maxima(self, reps: int, rng: np.random.Generator) -> Array:
        """Draws of each family's largest violation, a row per family."""
        ends = np.cumsum([len(part.z) for part in self._evidence])
        kept = np.split(self._contact, ends[:-1])
        loadings = [part.loadings[own] for part, own in zip(self._evidence, kept, strict=True)]
        order = np.argsort(self._family, kind="stable")
        factor = block_diag(*loadings)[order]
        later_families = np.flatnonzero(np.diff(self._family[order])) + 1

        def sampler(generator: np.random.Generator, count: int) -> Array:
            z = factor @ generator.standard_normal((factor.shape[1], count))
            violations = z if self._side else np.abs(z, out=z)
            return np.array([own.max(axis=0) for own in np.split(violations, later_families)])

        return in_batches(sampler, reps, rng, sum(f.size / 20 + 5 * len(f) for f in loadings))

    def _corrections(self, maxima: Array, shares: Array) -> Array:
        """Each family's critical value at its share of 10%, less the smallest of them.

        A family's far tail is that of m independent normal errors, with m read from its upper
        fifth. That is steadier than a far quantile of the draws.
        """
        sides = 1 if self._side else 2
        from_fifth = np.quantile(maxima, 0.8, axis=1)
        counts = np.maximum(np.log(0.8) / np.log1p(-sides * _upper_tail(from_fifth)), 1.0)
        critical = -ndtri(0.1 * shares / counts / sides)
        return critical - critical.min()

    def _interval(self, k: int, critical: float) -> Interval | None:
        for part in self._evidence:
            if k < len(part.z):
                found = part.interval(k, critical)
                break
            k -= len(part.z)
        if found is None or not self._side:
            return found
        return found._replace(upper=np.inf) if self._side > 0 else found._replace(lower=-np.inf)

    def findings(self, alpha: float = 0.05) -> Iterator[Stretch]:
        """The windows that reject at `alpha`, strongest first, less any that overlap a stronger.

        A narrower window that only continues a stronger one is no news, and is left out too. Each
        interval takes its own family's critical value, so all of them hold at once.
        """
        critical = upper_quantile(self.draws, alpha)
        members = self.windows.members
        covered: dict[int, Array] = {}  # each finding's sites, with those that continue it
        for k in np.argsort(-self.excess, kind="stable"):
            if self.excess[k] <= critical or len(covered) == _MOST_FINDINGS:
                return
            rivals = [other for other in covered if self._share_a_level(k, other)]
            if any((members[k] & members[other]).any() for other in rivals):
                continue
            continued = [other for other in rivals if self._continues(k, other, covered[other])]
            if continued:
                covered[continued[0]] |= members[k]
            elif (interval := self._interval(k, critical + self.correction[k])) is not None:
                covered[k] = members[k].copy()
                yield Stretch(self.windows.take(k), interval)

    def _share_a_level(self, a: int, b: int) -> bool:
        level = self.windows.level
        return bool(level[a] == level[b] or min(level[a], level[b]) < 0)

    def _continues(self, k: int, finding: int, covered: Array) -> bool:
        """Whether a window is narrower than a finding, on its side, and next to what it covers."""
        members, _, scale, _ = self.windows
        if scale[k] <= scale[finding] or self._sign[k] != self._sign[finding]:
            return False
        within_both = members[~(members & ~(members[k] | covered)).any(axis=1)]
        return bool(((within_both @ members[k]) & (within_both @ covered)).any())

    def peak(self) -> tuple[Array, int]:
        """The narrow window and the level that depart most, inside the strongest window."""
        members, level, scale, _ = self.windows
        top = int(np.argmax(self.excess))
        inside = ~(members & ~members[top]).any(axis=1) & (level >= 0)
        inside &= (level == level[top]) | (level[top] < 0)
        if not inside.any():
            return members[top], max(int(level[top]), 0)
        inside &= scale == scale[inside].max()
        k = np.flatnonzero(inside)[np.argmax(self.violation[inside])]
        return members[k], int(level[k])


def _upper_tail(z: Array) -> Array:
    return ndtr(-z).clip(1e-12, 0.499)
