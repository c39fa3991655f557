"""The corridor that users hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from .._types import Array, ArrayLike, Figure, FittedModel, Panels, Summary
from ..report import plots
from ..report.options import PlotOptions
from ..report.picture import Layout, Picture
from .display import Displayed, report

UNBOUNDED = (
    "A limit is infinite where the data cannot set one, as when an estimate rests on one cluster "
    "or on too few rows beyond its quantile."
)
_PAPER_NOTE = (
    "This is the published construction, which can cover far less often than it claims. "
    "The default, method='robust', is calibrated."
)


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
        On the normal scale. Each limit adjusts it for the point's degrees of freedom and
        skewness.

    References
    ----------
    Chao, Proksch, Dette and Härdle (2014), *Confidence Corridors for Multivariate Generalized
    Quantile Regression*.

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
    _values: dict[str, Array]  # the estimate and the limits, as levels by points
    _layout: Layout
    _reps: int
    _notes: list[str]
    _derivative: str | None = None

    def summary_frame(self) -> pd.DataFrame:
        """A row per grid point (and level): the covariates, the estimate and both bands."""
        return self._layout.frame(self._values)

    @property
    def mean_width(self) -> float:
        """The mean of ``upper - lower`` over the grid."""
        return float(np.nanmean(self._values["upper"] - self._values["lower"]))

    @property
    def region(self) -> dict[str, tuple[object, object]]:
        """The ends of each smoothing variable over the points that the corridor covers."""
        covered = self._layout.grid[~np.isnan(self._values["lower"]).all(axis=0)]
        return {
            name: tuple(covered[name].agg(["min", "max"]).tolist()) for name in self._layout.axes
        }

    def contains(
        self, curve: ArrayLike | Callable[[pd.DataFrame], ArrayLike] | FittedModel
    ) -> bool:
        """Whether a curve stays inside at every point that the corridor covers.

        Parameters
        ----------
        curve : float, array, callable or fitted results
            One value per row of `summary_frame`, a function of its covariate (and
            ``q``) columns, or anything with a ``predict`` method.
        """
        layout = self._layout
        if hasattr(curve, "predict"):
            if self._derivative is None:
                values = _predicted(curve, layout.grid.copy())
            elif hasattr(curve, "derivative"):
                values = curve.derivative(layout.grid.copy(), term=self._derivative)
            else:
                raise TypeError(
                    "This corridor is for a derivative: pass the slopes, not a fitted model."
                )
            values = np.asarray(values, float).T
        else:
            values = curve(layout.frame({})) if callable(curve) else curve
        lower, upper = self._values["lower"], self._values["upper"]
        values = _as_shape(values, lower.shape)
        covered = ~np.isnan(lower)
        if np.isnan(values[covered]).any():
            raise ValueError(
                f"curve is NaN at {np.isnan(values[covered]).sum()} of the corridor's points."
            )
        return bool(((lower <= values) & (values <= upper))[covered].all())

    def summary(self) -> Summary:
        """What the corridor covers, and its limits at a few points."""
        from ..report.tables import show

        layout, frame = self._layout, self.summary_frame()
        facts = [
            ("Curve", layout.quantity),
            ("Method", self.method),
            ("Side", self.side),
            ("Coverage", f"{100 * (1 - self.alpha):.4g}% simultaneous"),
            ("Grid points", len(layout.grid)),
            ("Draws", self._reps or "none"),
            ("Critical value", self.critical_value),
            ("Mean width", self.mean_width),
        ]
        rows = np.unique(
            np.linspace(0, len(frame) - 1, 7 if len(layout.levels) < 2 else 12).astype(int)
        )
        scope = "; ".join(
            f"{name} from {show(a)} to {show(b)}" for name, (a, b) in self.region.items()
        )
        is_open = self.side == "two-sided" and bool(np.isinf(self.mean_width))
        notes = [
            f"lower and upper are {layout.scope}{f' ({scope})' if scope else ''}. The pointwise "
            "limits hold at one point, chosen in advance.",
            *[_PAPER_NOTE] * (self.method != "robust"),
            *self._notes,
            *[UNBOUNDED] * (is_open and UNBOUNDED not in self._notes),
        ]
        return report(
            "Confidence Corridor", facts, [("Selected grid points", frame.iloc[rows])], notes
        )

    def plot(
        self, ax: Panels | None = None, *, kind: str | None = None, **options: Unpack[PlotOptions]
    ) -> Figure:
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
        points : bool or "binned", optional
            Whether to draw the data; by default they are drawn behind a curve of the
            response. ``"binned"`` draws each bin's own quantile, expectile or mean.
        logx, logy : bool, default False
            Use a log axis.
        sharey : bool, optional
            Whether the panels share a y axis. Slices, cells and levels do by default.
        xlabel, ylabel, title : str, optional
            Your own labels, which may hold matplotlib's maths.
        legend : bool, default True
            Whether to draw the legend. It keeps the entries that your own axes have.
        label : str, optional
            The curve's name in the legend; it goes before the names of several curves.
        color : matplotlib colour, optional
            One colour for all that is drawn, with curves told apart by their dashes. By
            default, a fit takes a colour that no earlier fit on the axes has.
        region : dict, optional
            ``{column: (low, high)}``: the range to draw. A fit is drawn anew over it. A corridor, a
            test or a discontinuity shows the part of itself that lies inside.

        Raises
        ------
        ValueError
            If the plot cannot honour an option, such as a log axis through zero.
        """
        return plots.draw(self._picture, ax, kind, options)

    @property
    def _picture(self) -> Picture:
        return self._layout.showing(self._values, 1 - self.alpha)

    def __repr__(self) -> str:
        layout = self._layout
        one_sided = self.side in ("lower", "upper")
        extent = f"{self.side} limit only" if one_sided else f"mean width {self.mean_width:.4g}"
        return (
            f"<Corridor: {100 * (1 - self.alpha):.4g}% {self.method}, {layout.scope}, "
            f"{len(layout.grid)} points, {extent}>"
        )


def _predicted(results: Any, grid: pd.DataFrame) -> Any:
    try:
        return results.predict(grid)
    except Exception as error:  # any library's model may be asked
        raise ValueError(
            f"The model could not predict on the corridor's grid of {list(grid.columns)}: {error}\n"
            "If it needs controls, pass a function of the grid that sets them to their means, "
            "where the corridor holds them."
        ) from error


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
