"""Whether the running variable's density jumps at the cutoff (McCrary, 2008)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import _constants
from .._lazy import cached_property
from .._types import Array
from ..causal.discontinuity import SIDES, Discontinuity
from ..causal.jumps import Jump, Running
from ..causal.plug_in import MeanJumps
from ..core.kernels import KERNELS
from ..core.losses import Mean
from ..core.sample import has_ties, spread
from ..core.smoother import Smoother
from ..data.design import Design
from ..inference.dependence import Dependence
from ..inference.influence import Influence
from ..inference.terms import InfluenceTerm, sampled_mean

_REACH = 5.0  # spreads of the running variable, either side of the cutoff
_FEWEST_BINS = 8  # on a side
_USUAL_BINS = 25  # on the shorter side, if the variable is fine enough
_OFF_LATTICE = 0.01  # of a step
_FEWEST_IN_WINDOW = 4  # bins on a side
_LINE = Smoother(KERNELS["triangular"], 1)


def lattice_step(x: Array) -> float:
    """The step to which a variable was rounded, or zero."""
    values = np.unique(x)
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-6 * np.median(gaps)]
    steps = gaps / gaps.min()
    if len(values) == len(x) or np.median(steps) > 100:
        return 0.0
    whole = np.round(steps)
    on_lattice = np.mean(np.abs(steps - whole) < _OFF_LATTICE * whole) > 0.99
    return float(gaps.sum() / whole.sum()) if on_lattice and np.median(whole) < 10 else 0.0


@dataclass(frozen=True, eq=False)
class Histogram:
    """Fine bins of one width, none of which straddles the cutoff.

    For a rounded variable, each holds equally many of its possible values.
    """

    design: Design
    cutoff: float

    @cached_property
    def _layout(self) -> tuple[Array, float, float]:
        """Each row's distance from the cutoff's edge, the rounding, and the bins' width."""
        x = self.design.x[:, 0] - self.cutoff
        step = lattice_step(x)
        width = min(spread(x) / np.sqrt(len(x)), min(-x.min(), x.max()) / _USUAL_BINS)
        if not step:
            return x, 0.0, width
        first = x[x >= 0].min()
        edge = first - step * np.floor(first / step + 1e-6) - step / 2
        return x - edge, step, step * max(np.floor(width / step), 1)

    @cached_property
    def numbers(self) -> Array:
        """Those of the whole bins; the first above the cutoff is 0."""
        x, step, width = self._layout
        ends = np.minimum(np.array([-x.min(), x.max()]) + step / 2, _REACH * spread(x))
        below, above = np.floor(ends / width + 1e-6).astype(int)
        for words, count in zip(SIDES, (below, above), strict=True):
            if count < _FEWEST_BINS:
                raise ValueError(
                    f"The running variable takes only {count} values {words}; a test of its "
                    f"density needs {_FEWEST_BINS}."
                )
        return np.arange(-below, above)

    @cached_property
    def _places(self) -> Array:
        """Each row's bin; a last, spare one takes those beyond the ends."""
        x, _, width = self._layout
        places = np.floor(x / width).clip(self.numbers[0] - 1, self.numbers[-1] + 1).astype(int)
        return (places - self.numbers[0]) % (len(self.numbers) + 1)

    @cached_property
    def _halved(self) -> Array:
        """The rows of a heap at the cutoff itself, which count half on either side.

        Where other values have heaps too, as ratios of small numbers do, each gathers its rows
        from both sides. A lone heap is evidence of sorting, and stays whole.
        """
        x, step, width = self._layout
        on_cutoff = np.abs(x) <= 1e-9 * width
        if step or not on_cutoff.any() or not has_ties(x[~on_cutoff]):
            return np.zeros(len(x), bool)
        return on_cutoff

    @property
    def _beside_cutoff(self) -> Array:
        """The places of the last bin below it, and the first above."""
        return np.array([-1, 0]) - self.numbers[0]

    def _sums(self, values: Array) -> Array:
        sums = np.bincount(self._places, values * ~self._halved, len(self.numbers) + 1)[:-1]
        sums[self._beside_cutoff] += values[self._halved].sum() / 2
        return sums

    @property
    def _mass(self) -> Array:
        """What each row adds to its bin's height."""
        return self.design.w / self.design.w.sum() / self._layout[2]

    @cached_property
    def _heights(self) -> Array:
        return self._sums(self._mass)

    @cached_property
    def _jump(self) -> Jump:
        """The bins are the rows of a sharp design, with the heights as its response."""
        count = len(self.numbers)
        centres = (self.numbers + 0.5) * self._layout[2]
        bins = Running(centres, np.ones(count), np.zeros((count, 0)), [])
        rule = MeanJumps(bins, self._heights[:, None], _LINE, Dependence(count))
        return Jump.of(bins, _LINE.kernel, _LINE.degree, *rule.bandwidths())

    def sides(self) -> Discontinuity:
        """The heights' curves on both sides."""
        design, count, fit = self.design, len(self.numbers), self._jump.narrow
        bins = replace(
            design,
            response="density",
            y=self._heights,
            x=self.cutoff + fit.data.x[:, None],
            cell=np.zeros(count, np.int64),
            z=np.zeros((count, 0)),
            z_means=np.zeros(0),
            control_terms=[],
            control_names=[],
            effects=[],
            weights=None,
            groups=None,
        )
        return Discontinuity.fitted(
            bins, self.cutoff, [Mean(0.5)], _LINE, None, False, np.array([fit.h])
        )

    def _weights_within(self, share: float) -> Array:
        """Each bin's in the jump of a local fit: one parabola, with a jump and a kink added.

        Under the null the sides share their curvature, as in the restricted test of Cattaneo,
        Jansson and Ma (2020). The precision that this saves pays for a window with less bias.
        """
        fit, width = self._jump.narrow, self._layout[2]
        u = fit.data.x / max(share * fit.h, _FEWEST_IN_WINDOW * width)
        root = np.sqrt(fit.kernel(u))
        columns = np.column_stack([u >= 0, np.abs(u), np.vander(u, 3)])
        return np.linalg.pinv(columns * root[:, None])[0] * root

    @cached_property
    def _weights(self) -> Array:
        return self._weights_within(_constants.DENSITY_SHARE)

    def jump(self) -> Influence:
        """It is ``sum_j l_j height_j``, and so the mean over the rows of their own bins' l."""
        by_row = np.append(self._weights, 0.0)[self._places]
        by_row[self._halved] = self._weights[self._beside_cutoff].mean()
        source = sampled_mean(by_row / self._layout[2], self.design.w)
        narrower = self._weights_within(_constants.DENSITY_SHARE / 2) - self._weights
        bias = narrower @ self._heights[:, None]
        term = InfluenceTerm(source, np.eye(1), bias=bias, unseen=self._heaping(self._jump))
        return Influence.of(self._weights @ self._heights[:, None], term)

    def _heaping(self, jump: Jump) -> Array | None:
        """What heaps at round values add to the error, if the bins vary more than counts do."""
        if not has_ties(self.design.x[:, 0]):
            return None
        variances = self._sums(self._mass**2)[jump.rows]
        squares = jump.wide.residuals(self._heights[jump.rows, None])[:, 0] ** 2
        excess = squares.sum() / variances.sum() - 1
        if excess < 3 * np.sqrt(2 * variances @ variances) / variances.sum():
            return None
        return np.sqrt(excess * self._weights[jump.rows] ** 2 @ variances).reshape(1, 1)
