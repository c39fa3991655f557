"""The corridor that users hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._types import Array
from ..report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

BANDS = ("estimate", "lower", "upper", "pointwise_lower", "pointwise_upper")
_PAPER_NOTE = (
    "This is the published construction, which can cover far less than its nominal level. "
    "The default, method='robust', is calibrated."
)


class Displayed:
    """Shows an object's summary in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


@dataclass(frozen=True, eq=False, repr=False)
class Corridor(Displayed):
    """A band that holds the whole curve, at every grid point and level at once.

    Returned by the ``corridor`` method of results.

    Attributes
    ----------
    alpha : float
        One minus the nominal coverage.
    method, side : str
        As passed to ``corridor``.
    critical_value : float
        The multiple of the standard error. Where skewed noise gives the two sides
        different ones, their mean.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> band = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit().corridor(rng=0)
    >>> list(band.summary_frame())
    ['income', 'estimate', 'lower', 'upper', 'pointwise_lower', 'pointwise_upper']
    >>> band.contains(lambda grid: 600 + 0 * grid["income"])
    False
    """

    alpha: float
    method: str
    side: str
    critical_value: float
    _picture: plots.Picture
    _reps: int
    _notes: list[str]
    _derivative: str | None = None

    def summary_frame(self) -> pd.DataFrame:
        """A row per grid point (and level): the covariates, the estimate and both bands."""
        return self._picture.frame()

    @property
    def mean_width(self) -> float:
        """The mean of ``upper - lower`` over the grid."""
        return float(np.nanmean(self._picture.values["upper"] - self._picture.values["lower"]))

    @property
    def region(self) -> dict[str, tuple[Any, Any]]:
        """The ends of each smoothing variable over the points that the corridor covers."""
        covered = self._picture.grid[~np.isnan(self._picture.values["lower"]).all(axis=0)]
        return {
            name: tuple(covered[name].agg(["min", "max"]).tolist()) for name in self._picture.axes
        }

    def contains(self, curve: Any) -> bool:
        """Whether a curve stays inside at every point that the corridor covers.

        Parameters
        ----------
        curve : float, array, callable or fitted results
            One value per row of `summary_frame`, a function of its covariate (and
            ``q``) columns, or anything with a ``predict`` method.
        """
        picture = self._picture
        if hasattr(curve, "predict"):
            if self._derivative is None:
                values = curve.predict(picture.grid.copy())
            elif hasattr(curve, "derivative"):
                values = curve.derivative(picture.grid.copy(), term=self._derivative)
            else:
                raise TypeError(
                    "This corridor is for a derivative: pass the slopes, not a fitted model."
                )
            values = np.asarray(values, float).T
        else:
            values = curve(picture.frame(values=False)) if callable(curve) else curve
        lower, upper = picture.values["lower"], picture.values["upper"]
        values = _as_shape(values, lower.shape)
        covered = ~np.isnan(lower)
        if np.isnan(values[covered]).any():
            raise ValueError(
                f"curve is NaN at {np.isnan(values[covered]).sum()} of the corridor's points."
            )
        return bool(((lower <= values) & (values <= upper))[covered].all())

    def summary(self) -> Summary:
        """What the corridor covers, and its limits at a few points."""
        from ..report.tables import Report, show

        picture, frame = self._picture, self.summary_frame()
        facts = [
            ("Curve", picture.quantity), ("Method", self.method), ("Side", self.side),
            ("Coverage", f"{100 * (1 - self.alpha):.4g}% simultaneous"),
            ("Grid points", len(picture.grid)), ("Draws", self._reps or "none"),
            ("Critical value", self.critical_value), ("Mean width", self.mean_width),
        ]  # fmt: skip
        rows = np.unique(
            np.linspace(0, len(frame) - 1, 7 if len(picture.levels) < 2 else 12).astype(int)
        )
        scope = "; ".join(
            f"{name} from {show(a)} to {show(b)}" for name, (a, b) in self.region.items()
        )
        notes = [
            f"lower and upper are {picture.scope}{f' ({scope})' if scope else ''}. The pointwise "
            "limits hold at one point, chosen in advance.",
            *[_PAPER_NOTE] * (self.method != "robust"), *self._notes,
        ]  # fmt: skip
        return Report(
            "Confidence Corridor", facts, [("Selected grid points", frame.iloc[rows])], notes
        )

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Figure:
        """Draw the corridor, and return the figure.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel, or a single one on which the panels are overlaid.
        kind : {"curve", "panels", "surface", "map"}, optional
            ``"curve"`` (the default) draws slices when there are several variables, and a
            fan chart for several levels; ``"panels"`` gives each level its own panel.
            ``"surface"`` draws two variables between two sheets. ``"map"`` colours two
            variables, or one and the level, and marks where the corridor excludes zero.
        """
        return plots.draw(self._picture, ax, kind)

    def _as_derivative(self, term: str) -> Corridor:
        return replace(self, _derivative=term)

    def __repr__(self) -> str:
        picture = self._picture
        return (
            f"<Corridor: {100 * (1 - self.alpha):.4g}% {self.method}, {picture.scope}, "
            f"{len(picture.grid)} points, mean width {self.mean_width:.4g}>"
        )


def _as_shape(values: Any, shape: tuple[int, ...]) -> Array:
    try:
        values = np.asarray(values, float)
    except (TypeError, ValueError):
        raise TypeError(
            "curve must be numbers, a function of the grid, or fitted results."
        ) from None
    if values.ndim == 0:
        return np.full(shape, values)
    if values.shape == shape[::-1] and shape[0] != shape[1]:  # a column per level
        return values.T
    if values.size != np.prod(shape):
        raise ValueError(
            f"curve has {values.size} values, but the corridor has {np.prod(shape)} rows."
        )
    return values.reshape(shape)
