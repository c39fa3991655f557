"""How many rows really carry each estimate of a linear fit, and what that does to its variance.

An estimate errs by ``sum_i a_i psi_i``. Its rows count as ``(sum a**2)**2 / sum a**4``: twenty for
a dummy of twenty rows, however large the sample.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _constants
from .._types import Array
from .leverage import row_leverage
from .terms import InfluenceTerm, ScoreSums

_SAMPLED, _SAMPLED_PER_COLUMN = 256, 16
_CELLS_AT_ONCE = 2**20


class Carriers(NamedTuple):
    """Sums over the rows, for each estimate. h_i is the row's leverage."""

    second: Array  # of a_i**2
    fourth: Array  # of a_i**4
    residual_fourth: Array  # of a_i**4 / (1 - h_i)
    alone: Array  # the largest a_i**2 of a row that the fit passes through, whatever its response

    @classmethod
    def of(cls, term: InfluenceTerm) -> Carriers:
        source = term.source
        if source.bins is not None:
            return cls._of_bins(source, term.loading)
        if "sampled" not in source.memo:
            source.memo["sampled"] = _sampled(source), source.sd.T @ source.sd
        (rows, leverage, copies), gram = source.memo["sampled"]
        sd, in_effects = source.sd[rows], 0.0 if source.absorbed is None else source.absorbed[rows]
        full, found = leverage + in_effects >= _constants.FULL_LEVERAGE, []
        weights = np.column_stack([copies, copies / _left(leverage)])
        size = max(_CELLS_AT_ONCE // len(sd), 1)
        for start in range(0, len(term.loading), size):
            squares = (term.loading[start : start + size] @ sd.T) ** 2
            alone = squares[:, full].max(axis=1, initial=0.0)
            found.append(np.column_stack([squares**2 @ weights, alone]))
        second = np.einsum("ij,ij->i", term.loading @ gram, term.loading)
        return cls(second, *np.vstack(found).T)

    @classmethod
    def _of_bins(cls, source: ScoreSums, loading: Array) -> Carriers:
        assert source.bins is not None
        if "powers" not in source.memo:
            leverage, own = row_leverage(source), source.sd**2
            full = leverage >= _constants.FULL_LEVERAGE
            powers = own, own**2, own**2 / _left(leverage), own * full
            source.memo["powers"] = [np.bincount(source.bins, power) for power in powers]
        (second, fourth, residual, alone), squares = source.memo["powers"], loading**2
        single = (squares[:, alone > 0] * alone[alone > 0]).max(axis=1, initial=0.0)
        return cls(squares @ second, squares**2 @ fourth, squares**2 @ residual, single)

    @property
    def rows(self) -> Array:
        return self._over(self.fourth)

    @property
    def freedom(self) -> Array:
        """Satterthwaite's, for independent rows (Imbens and Kolesár, 2016): k - 1 for k alike."""
        return self._over(self.residual_fourth)

    def _over(self, fourth: Array) -> Array:
        seen = fourth > 0
        return np.where(seen, self.second**2 / np.where(seen, fourth, 1.0), np.inf)


def _left(leverage: Array) -> Array:
    return 1 - np.minimum(leverage, _constants.FULL_LEVERAGE)


def _sampled(source: ScoreSums) -> tuple[Array, Array, Array]:
    """A few rows that stand for all: their places, their leverage, and how many each stands for.

    A row's chance follows its leverage, which bounds its share in any estimate. The draw is
    systematic, in an order that does not depend on the data's.
    """
    sd, leverage = source.sd, row_leverage(source)
    wanted = _SAMPLED + _SAMPLED_PER_COLUMN * sd.shape[1]
    if len(sd) <= 2 * wanted:
        return np.arange(len(sd)), leverage, np.ones(len(sd))
    chance = np.minimum(wanted * leverage / leverage.sum(), 1.0)
    order = np.argsort(sd @ np.sqrt(np.arange(2, 2 + sd.shape[1])))
    rows = order[np.diff(np.floor(0.5 + np.cumsum(chance[order])), prepend=0) > 0]
    return rows, leverage[rows], 1 / chance[rows]


def score_moments(source: ScoreSums) -> tuple[float, float]:
    """The variance and the kurtosis of the scores of all rows."""
    if "score moments" not in source.memo:
        squares = source.scores**2
        variance = max(float(squares.mean()), 1e-150)
        kurtosis = max(float(np.mean((squares / variance) ** 2)), 1.0)
        source.memo["score moments"] = source.mean_square or variance, kurtosis
    return source.memo["score moments"]


def with_unseen_errors(value: Array, carriers: Carriers, source: ScoreSums) -> Array:
    """A variance, raised towards that of rows like all others where few errors show it.

    One row in every `kurtosis` has an error that matters: a value beyond an outer quantile, a rare
    event, a draw from a long tail. Rows that happen to hold none look surer than they are.
    """
    variance, kurtosis = score_moments(source)
    borrowed = np.maximum(1 - carriers.rows / kurtosis / _constants.FEW_ERRORS, 0)
    return value + borrowed * np.maximum(variance * carriers.second - value, 0)
