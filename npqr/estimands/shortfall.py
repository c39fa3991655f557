"""Expected shortfall: the mean of the response beyond a fitted quantile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .. import _constants
from .._types import Array
from ..core.losses import Loss, Mean
from ..data.design import Points
from ..inference.request import LEVEL, EvaluationRequest
from ..local.curve import Curve
from ..local.level import LevelFit
from ..local.scale import PositiveSmoother, noise_scale
from .curves import CurveEstimand
from .fit import Fit
from .functions import CurveFunction, Part

TAILS = ("lower", "upper")
_OUTER_PART = 0.2


@dataclass(frozen=True)
class TailMean(Mean):
    """The squared loss, for a response that only this share of the rows carries."""

    share: float

    @property
    def rank(self) -> float:
        """A tail's mean is set by its own outer part. Which tail it is makes no difference."""
        return self.share * _OUTER_PART

    def rows_needed(self, coefficients: int) -> float:
        return _constants.SHORTFALL_ROWS * (coefficients + 2) / self.share


def _share(q: float, tail: str) -> float:
    return q if tail == "lower" else 1 - q


def made_response(y: Array, quantile: Array, q: float, tail: str) -> Array:
    """``Q + (y - Q) 1(y <= Q) / q``; for the upper tail, ``Q + (y - Q) 1(y > Q) / (1 - q)``."""
    beyond = np.minimum(y - quantile, 0) if tail == "lower" else np.maximum(y - quantile, 0)
    return quantile + beyond / _share(q, tail)


def _scale_of(curve: Curve, excess: Array) -> Array:
    """The noise's scale about a quantile, but no less than a share of what its tail shows.

    Where most rows sit on a mass point, the noise seems to vanish while the tail does not.
    """
    scale = noise_scale(curve).values
    tail = np.sqrt(PositiveSmoother.on(curve.sample)(excess**2)[0])
    tail *= (scale @ scale) / (scale @ tail)  # in the scale's units, where there is noise
    return np.maximum(scale, _constants.SHORTFALL_FLOOR * tail)


def _mean_beyond(surface: LevelFit, quantile: Array, tail: str) -> Fit:
    """A local mean of the made response, with the quantile's bandwidths and scale of noise.

    Its own few rows can choose neither: a window that happens to lack large values would get a
    small estimate and a small error together.
    """
    design, q = surface.setting.design, surface.loss.q
    made = replace(design, y=made_response(design.y, quantile, q, tail))
    scale = np.empty(design.n)
    for curve in surface.curves:
        rows = curve.sample.rows
        scale[rows] = _scale_of(curve, (made.y - quantile)[rows])
    setting = replace(surface.setting, design=made, scale=scale)
    h = _constants.SHORTFALL_WIDTH * surface.h
    return Fit(made, Fit.surfaces_of(setting, [TailMean(0.5, _share(q, tail))], [h]), False)


class Shortfall(CurveFunction):
    """The conditional mean of `made_response`.

    Its derivative in Q is zero at the true quantile, so an error in Q has no first-order effect
    (Barendse, 2020), and the errors are those of a local mean.
    """

    def __init__(self, quantiles: Fit, tails: list[str], means: list[Fit]) -> None:
        super().__init__([[Part(mean, 0)] for mean in means], quantiles.many)
        self.design, self.quantiles, self.tails = quantiles.design, quantiles, tails

    @classmethod
    def of(cls, quantiles: Fit, tail: str | None) -> Shortfall:
        tails = [tail or ("lower" if q <= 0.5 else "upper") for q in quantiles.levels]
        at_rows = quantiles.at(quantiles.design.own_points)
        if count := int(np.isnan(at_rows).any(axis=0).sum()):
            raise ValueError(
                f"The quantile has no value at {count} of its own rows; fit it with a larger "
                "bandwidth, or with the default one."
            )
        return cls(quantiles, tails, list(map(_mean_beyond, quantiles.fitted, at_rows, tails)))

    def formula(self, *values: Array) -> Array:
        return values[0]

    @property
    def losses(self) -> list[Loss]:
        return self.quantiles.losses

    @property
    def tail_shares(self) -> list[float]:
        return list(map(_share, self.levels, self.tails))

    @property
    def level_names(self) -> list[str]:
        sides = {"lower": "below", "upper": "above"}
        pairs = zip(self.losses, self.tails, strict=True)
        return [f"mean {sides[tail]} the {loss.words}" for loss, tail in pairs]

    @property
    def quantity(self) -> str:
        return f"expected shortfall of {self.design.response}"

    @property
    def arms_rows(self) -> list[Array | slice]:
        return self.quantiles.arms_rows

    def level(self, k: int) -> Self:
        return type(self)(self.quantiles.level(k), [self.tails[k]], [self.parts[k][0].estimand])

    def in_order(self, values: Array, value_of: Callable[[CurveEstimand], Array]) -> Array:
        """It never lies on the inner side of its quantile."""
        quantile = value_of(self.quantiles)
        lower = np.array(self.tails)[:, None] == "lower"
        return np.where(np.where(lower, values > quantile, values < quantile), quantile, values)

    def at(
        self, points: Points, derivative: EvaluationRequest = LEVEL, exact: bool = False
    ) -> Array:
        values = super().at(points, derivative, exact)
        if derivative.order or derivative.averaged:
            return values
        return self.in_order(values, lambda other: other.at(points, exact=exact))
