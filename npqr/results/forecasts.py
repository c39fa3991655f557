"""Predictions held against the responses of new rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Column, Data, Labelled, Seed
from .._warnings import NpqrWarning, announce
from ..core.ranks import densities_among, ranks_among
from ..data.order import require_time_order
from ..data.table import positive_weights
from ..formulas import arguments, columns, frames
from ..formulas.formula import Scope
from ..formulas.response import response_at
from ..hypotheses.backtest import hits_of
from ..hypotheses.overlap import horizon_of
from ..inference.estimand import Estimand
from ..inference.serial import Serial
from .tests.backtest import BacktestResult, backtest_of

_FEWEST_ROWS = 3
_MOST_ON_GRID = 5_000_000


def _grid_in(y: Any, rows: int) -> Array | None:
    """The values, unless they are one for each row."""
    shape = () if isinstance(y, str | pd.Series) else np.shape(y)
    if not shape or shape[0] == rows != 1 or shape == (rows,) or shape[:-1] not in ((), (1,)):
        return None
    if rows * shape[-1] > _MOST_ON_GRID:
        raise ValueError(
            f"{rows:,} rows by {shape[-1]:,} values of y are past the limit of {_MOST_ON_GRID:,}. "
            "Pass one value for each row, or fewer rows at a time."
        )
    return columns.numbers(pd.Series(np.ravel(y)), "y")


class Forecasts:
    """Results that predict the response."""

    _fit: Estimand
    predict: Callable[..., Labelled]
    resid: Any

    @property
    def _serial(self) -> Serial | None:
        raise NotImplementedError

    @property
    def _learnt(self) -> tuple[Scope, pd.DataFrame]:
        """The names that the formula uses, and the rows from which its terms learnt."""
        raise NotImplementedError

    @property
    def _fitted_response(self) -> Array:
        raise NotImplementedError

    def _response_at(self, frame: pd.DataFrame) -> Array:
        y = response_at(self._fit.quantity, *self._learnt, frame)
        if count := int(np.isinf(y).sum()):
            raise ValueError(f"{self._fit.quantity!r} is infinite in {count} of the new rows.")
        # A response is judged by its row's own forecast, so no control may stand at its average.
        given = [*frame.columns, *frames.levels(frame)]
        if absent := [name for name in self._learnt[1].columns if name not in given]:
            raise ValueError(
                f"The new data lack the column {absent[0]!r}, which each row's forecast needs; "
                f"they {frames.on_offer(absent[0], frame)}"
            )
        return y

    def _forecast(self, frame: pd.DataFrame, extrapolate: str | None) -> Labelled:
        return self.predict(frame, extrapolate=extrapolate)

    def _predicted_at(self, frame: pd.DataFrame, extrapolate: str | None) -> Array:
        """A row per level."""
        found = self._forecast(frame, extrapolate)
        return found.to_numpy().reshape(len(frame), len(self._fit.losses)).T

    def _errors_at(
        self, frame: pd.DataFrame, extrapolate: str | None
    ) -> tuple[Array, Array, list[str]]:
        """The response less each level's prediction, the rows that have both, and any warning."""
        errors = self._response_at(frame) - self._predicted_at(frame, extrapolate)
        known = ~np.isnan(errors).any(axis=0)
        if not known.any():
            raise ValueError("None of the new rows has both a response and a prediction.")
        message = (
            f"{np.sum(~known):,} of the {len(known):,} new rows have no response or no prediction, "
            "and are left out."
        )
        return errors[:, known], known, announce([NpqrWarning(message)] * (not known.all()))

    def _require_quantiles(self, method: str) -> None:
        if (name := self._fit.losses[0].name) != "quantile":
            raise ValueError(f"{method} needs a fit of quantiles, and this is one of the {name}.")

    def score(
        self, data: Data, *, weights: Column | None = None, extrapolate: str | None = None
    ) -> float | pd.Series:
        """The mean loss on new rows; lower is better. With several levels, a Series by level.

        For an error e, the loss is ``|q - 1(e < 0)| |e|`` for a quantile, ``|q - 1(e < 0)| e**2``
        for an expectile, and ``e**2`` for the mean.

        Parameters
        ----------
        data : DataFrame
            With all of the model's columns. Rows without a response or a prediction are left out,
            with a warning.
        weights : str or array, optional
            The new rows' weights. Those of the fit do not carry over.
        extrapolate : {"nan", "constant", "linear"}, optional
            As in ``predict``.
        """
        frame = columns.as_frame(data)
        w = np.ones(len(frame))
        if weights is not None:
            given = columns.per_row(weights, frame, "weights")
            w = columns.numbers(given, "weights") * positive_weights(given)
        errors, known, _ = self._errors_at(frame, extrapolate)
        if np.isnan(w[known]).any() or not w[known].any():
            raise ValueError("weights must be given for every row scored, and not all be zero.")
        losses = self._fit.losses
        means = [
            float(np.average(loss.reported(own), weights=w[known]))
            for loss, own in zip(losses, errors, strict=True)
        ]
        if not self._fit.many:
            return means[0]
        return pd.Series(means, pd.Index(self._fit.levels, name="q"), name="loss")

    def _of_law(self, method: str, data: Data, y: Any, extrapolate: str | None) -> Labelled:
        """`cdf` or `pdf`."""
        self._require_quantiles(method)
        if len(self._fit.losses) < 2:
            raise ValueError(
                f"{method} interpolates between quantiles, and this fit has only one; fit many, as "
                "in q=np.arange(1, 20) / 20."
            )
        frame, levels = columns.as_frame(data), np.array(self._fit.levels)
        quantiles = self._predicted_at(frame, extrapolate)

        def at(values: Array, own: Array) -> Array:
            if method == "pdf":
                return densities_among(own, levels, values)
            return ranks_among(own, levels, values, self._fitted_response)

        if (grid := _grid_in(y, len(frame))) is not None:
            found = at(np.tile(grid, len(frame)), quantiles.repeat(len(grid), axis=1))
            return pd.DataFrame(found.reshape(-1, len(grid)), frame.index, pd.Index(grid, name="y"))
        if y is None:
            values = self._response_at(frame)
        else:
            each = y if isinstance(y, str) or np.ndim(y) else np.full(len(frame), y)
            values = columns.numbers(columns.per_row(each, frame, "y"), "y")
        return pd.Series(at(values, quantiles), frame.index, name=method)

    def cdf(
        self, data: Data, y: float | Column | None = None, *, extrapolate: str | None = None
    ) -> Labelled:
        """Each row's conditional rank, or its chance of a response at or below `y`.

        It interpolates between the fitted quantiles, so fit many: 19 from 0.05 to 0.95, say. A rank
        beyond the outermost levels is an extrapolation, as if the tail were normal.

        Parameters
        ----------
        data : DataFrame
            New rows; without `y`, they need the response's columns.
        y : float, str or array, optional
            One value, a column's name or a value per row, on the scale of the formula's response.
            An array of any other length, or of the shape ``(1, k)``, is a grid for every row.
        extrapolate : {"nan", "constant", "linear"}, optional
            As in ``predict``.

        Returns
        -------
        Series, or a DataFrame with a column for each value of a grid
        """
        return self._of_law("cdf", data, y, extrapolate)

    def pdf(
        self, data: Data, y: float | Column | None = None, *, extrapolate: str | None = None
    ) -> Labelled:
        """Each row's conditional density at `y`: the slope of `cdf`, lightly smoothed.

        The arguments are those of `cdf`.
        """
        return self._of_law("pdf", data, y, extrapolate)

    def backtest(
        self,
        data: Data,
        *,
        horizon: int | None = None,
        reps: int = 9999,
        rng: Seed | None = 0,
        extrapolate: str | None = None,
    ) -> BacktestResult:
        """Test that new rows pass the fitted quantile as often as they should, and not in runs.

        A hit is a response below the forecast or, at a level over one half, above it. Of the
        responses that tie with their forecasts, as counts do, as many are hits as the level needs.

        Parameters
        ----------
        data : DataFrame
            One series, oldest row first, with the response's columns. Its dates, or failing those
            its index, must rise.
        horizon : int, optional
            How many rows ahead each forecast looks. Nearer rows than that share shocks, so their
            hits may come in runs. The default is 1 or, for a fit with ``cov_type="HAC"``, its
            ``maxlags + 1``; failing that, the overlap that its residuals show.
        reps, rng : optional
            The draws from the null. The default seed makes the p-value the same in every run.
        extrapolate : {"nan", "constant", "linear"}, optional
            As in ``predict``.

        References
        ----------
        Kupiec (1995), for the share of hits; Christoffersen (1998), for their independence.
        """
        self._require_quantiles("backtest")
        levels = self._fit.levels
        if len(levels) > 1:
            raise ValueError(f"A backtest is of one quantile; use results[{levels[0]:g}].backtest.")
        simulation = arguments.replications(reps), arguments.generator(rng)
        frame = columns.as_frame(data)
        require_time_order(frame)
        if horizon is None:
            horizon = horizon_of(self._serial, np.ravel(self.resid)) if self._serial else 1
        horizon = arguments.lags("horizon", horizon, 1)
        errors, known, notes = self._errors_at(frame, extrapolate)
        if known.sum() < (fewest := _FEWEST_ROWS + horizon - 1):
            ahead = f" at horizon={horizon}" * (horizon > 1)
            raise ValueError(f"A backtest{ahead} needs {fewest} rows or more, not {known.sum()}.")
        y = self._response_at(frame)[known]
        beyond = hits_of(y, y - errors[0], levels[0], simulation[1])
        hits = pd.Series(beyond, frame.index[known], name="hit")
        return backtest_of(hits, levels[0], horizon, *simulation, notes)
