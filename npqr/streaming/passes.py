"""Passes over a Dask DataFrame: the bins, a pilot from a sample, and the sums about a guess."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._threads import side_by_side
from .._types import Array
from ..core.kernels import Kernel
from ..core.losses import Loss, Mean
from ..core.sample import Sample
from ..core.smoother import Smoother
from ..local import bandwidth as rules
from ..local.blend import DEGREES
from ..local.noise import estimate_noise
from ..local.partial import fit_controls
from ..local.pilot import Pilot
from ..local.scale import noise_scale
from ..local.scoring import fit_smooth
from ..local.varying import Tilt
from .binned import Guess
from .jitter import Jitter, knots_of, tally
from .stream import Encoder, Stream
from .sums import BinAccumulator, Mesh, Rows, Sums

_MOST_BINS = {1: 512, 2: 3136}  # for a group, by the number of variables
_MOST_IN_ALL = 16_384
_FEWEST_BINS = {1: 64, 2: 256}
_ROWS_PER_BIN = 10
_NOISE_ROWS = 50.0  # of the sample, in a window over which its noise is averaged
_TAME = 5.0  # times its mean size, a score is cut off as in `Expectile.working_noise`


def _by_group(rows: Rows, wanted: list[int], count: int) -> dict[int, Array | slice]:
    return {g: rows.group == g if count > 1 else slice(None) for g in wanted}


def _tallies(
    encoder: Encoder, knots: dict[int, Array], count: int, part: pd.DataFrame, _: int
) -> list[Array]:
    rows = encoder(part)
    places = _by_group(rows, list(knots), count)
    return [
        tally(knots[g], rows.y[own], rows.w[own] if len(rows.w) else None)
        for g, own in places.items()
    ]


def _added(first: list[Array], second: list[Array]) -> list[Array]:
    return list(map(np.add, first, second))


def _sums(
    encoder: Encoder,
    jitters: dict[int, Jitter],
    summer: BinAccumulator,
    part: pd.DataFrame,
    number: int,
) -> Sums:
    rows, rng = encoder(part), np.random.default_rng([1, number])
    if jitters:
        rows = rows._replace(y=rows.y.copy())  # it may be the partition's own
    for g, own in _by_group(rows, list(jitters), len(summer.mesh.counts)).items():
        rows.y[own] = jitters[g].forward(rows.y[own], rng)
    return summer(rows)


class Guesses(NamedTuple):
    """What a pass starts from."""

    curves: list[list[Guess]]  # by group and level
    beta: Array  # arms by levels by controls
    local_means: Array  # of the controls: levels by bins by controls
    doubt: Array | None = None  # see `BinAccumulator`


@dataclass(frozen=True, eq=False)
class Passes:
    """What stays the same from pass to pass. A group is one cell of one arm."""

    stream: Stream
    losses: list[Loss]
    kernel: Kernel
    given: list[list[Array | None]]  # the bandwidths, by group and level

    @property
    def cells(self) -> int:
        return len(self.stream.sample.cells)

    def groups_of(self, arm: int) -> range:
        return range(arm * self.cells, (arm + 1) * self.cells)

    @cached_property
    def _observed(self) -> list[Sample]:
        d = self.stream.sample
        rows = [arm[d.cell[arm] == cell] for arm in self.stream.arms for cell in range(self.cells)]
        return [Sample.build(d.x, d.y, d.w, own) for own in rows]

    @cached_property
    def sizes(self) -> list[float]:
        """Each group's effective rows, as far as the sample can tell."""
        return [s.size / s.n * self.stream.rows_like(s.rows) for s in self._observed]

    @cached_property
    def mesh(self) -> Mesh:
        d, samples = self._observed[0].d, self._observed
        most = np.clip(_MOST_IN_ALL // len(samples), _FEWEST_BINS[d], _MOST_BINS[d])
        rooms = [
            min(size / _ROWS_PER_BIN, (s.n / 2) ** d)
            for s, size in zip(samples, self.sizes, strict=True)
        ]
        return Mesh.of(samples, [int(np.clip(room, _FEWEST_BINS[d], most)) for room in rooms])

    @cached_property
    def jitters(self) -> dict[int, Jitter]:
        """For the groups whose quantiles move in steps. It takes a pass to count their ties."""
        samples, stream = self._observed, self.stream
        if not self.losses[0].moves_in_steps or stream.sample.control_names:
            return {}
        knots = {g: knots_of(sample.y) for g, sample in enumerate(samples) if sample.tied}
        if not knots:
            return {}
        count = partial(_tallies, stream.encoder, knots, len(samples))
        masses = stream.partitions.reduce(count, _added, "counting ties") or []
        return {
            g: Jitter.of(samples[g], knots[g], own) for g, own in zip(knots, masses, strict=True)
        }

    @cached_property
    def _samples(self) -> list[Sample]:
        rng, found = np.random.default_rng(0), []
        for g, sample in enumerate(self._observed):
            y = self.jitters[g].forward(sample.y, rng) if g in self.jitters else sample.y
            found.append(sample.with_response(y, tied=False))
        return found

    def _first_beta(self, arm: int, loss: Loss) -> Array:
        z, line = self.stream.sample.z, Smoother(self.kernel, 1)
        if not z.shape[1]:
            return np.zeros(0)
        samples = [self._samples[g] for g in self.groups_of(arm)]
        return fit_controls(samples, z, loss, line, lambda _, s: rules.reference(s, line), True)[1]

    def _first_guess(self, group: int, level: int, beta: Array) -> Guess:
        """The sample's own fit, with bandwidths shrunk from its size to the whole's."""
        sample, loss, given = self._samples[group], self.losses[level], self.given[group][level]
        sample = sample.with_response(sample.y - self.stream.sample.z[sample.rows] @ beta)
        blend = fit_smooth(sample, loss, self.kernel, tilt=Tilt()).blend
        pilot = Pilot.of(blend, sample, loss, blend.h[0])
        centres = self.mesh.centres[self.mesh.of_group(group)]
        mean = Smoother(self.kernel, 0)
        h = mean.widen(pilot.bins, centres, rules.reference(sample, mean) / 2, _NOISE_ROWS)[0]

        def at_centres(values: Array) -> Array:
            logs = pilot.bins.sample.with_response(pilot.bins.mean(np.log(values)))
            return np.exp(mean.fit(logs, Mean(0.5), centres, h)[0][:, 0])

        density, scale = estimate_noise(pilot).slopes.nearby, noise_scale(pilot).values
        rates = 1 / (4 * np.array(DEGREES)[:, None] + sample.d)
        widths = blend.h * (sample.size / self.sizes[group]) ** rates
        widths = widths if given is None else np.outer(DEGREES, given)
        cutoff = _TAME * np.average(np.abs(loss.score(pilot.residuals / scale)), weights=sample.w)
        noise = at_centres(density), at_centres(scale)
        return Guess(blend.polynomials(centres)[0], *noise, widths, float(cutoff))

    def first_guesses(self) -> Guesses:
        arms, levels = range(len(self.stream.arms)), range(len(self.losses))
        groups, work = range(len(self._samples)), 100.0 * self.stream.sample.n * len(levels)
        jobs = [partial(self._first_beta, arm, loss) for arm, loss in product(arms, self.losses)]
        beta = np.reshape(
            side_by_side(jobs, work), (len(arms), len(levels), self.stream.sample.z.shape[1])
        )
        fits = [
            partial(self._first_guess, g, k, beta[g // self.cells, k])
            for g, k in product(groups, levels)
        ]
        found = iter(side_by_side(fits, work))
        curves = [[next(found) for _ in levels] for _ in groups]
        return Guesses(curves, beta, np.zeros((len(levels), len(self.mesh.centres), beta.shape[2])))

    def summed(self, guesses: Guesses, label: str) -> Sums:
        curves = [np.stack([guess.polynomials for guess in own], axis=1) for own in guesses.curves]
        tuning = [
            np.column_stack(
                [guess.tuning(loss, size) for guess, loss in zip(own, self.losses, strict=True)]
            )
            for own, size in zip(guesses.curves, self.sizes, strict=True)
        ]
        density = np.vstack([np.column_stack([g.density for g in own]) for own in guesses.curves])
        encoder = self.stream.encoder
        about = np.vstack(curves), np.vstack(tuning), guesses.beta, guesses.local_means
        summer = BinAccumulator(
            self.losses, self.mesh, encoder.units, *about, density, guesses.doubt
        )
        sums = self.stream.partitions.reduce(
            partial(_sums, encoder, self.jitters, summer), Sums.merged, label
        )
        if sums is None or sums.mass[:, 0].sum() != self.stream.census.rows:
            raise ValueError(
                f"The data had {self.stream.census.rows:,} complete rows when first read, and now "
                f"have {0 if sums is None else sums.mass[:, 0].sum():,.0f}. They must be the same "
                "in every pass, as must the formula's categories."
            )
        return sums
