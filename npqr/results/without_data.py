"""Results that were saved without their rows."""

from __future__ import annotations

import math
from copy import deepcopy
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._types import FileName, Labelled, Rows, Summary
from .._warnings import announce
from ..estimands import cautions
from ..formulas import arguments
from ..storage import schema
from ..storage.rowless import ALPHAS, Rowless
from .display import Displayed, report

_SUMMARY_ALPHA = 0.05


class _NotKept(ValueError, AttributeError):
    """Also an AttributeError, so that hasattr answers."""

    def __init__(self, what: str, instead: str = "Use") -> None:
        super().__init__(
            f"{what} needs the rows, and these results were saved with remove_data=True. "
            f"{instead} results that were saved with their data."
        )


class FitWithoutData(Displayed):
    """What `load` returns for a file that was saved with ``remove_data=True``.

    It has the summary and, where the original results had them, `predict`, `conf_int`,
    `cov_params` and the attributes below. Anything else is refused by name.

    Attributes
    ----------
    params, bse, tvalues, pvalues, bandwidth, constant, conventional, nobs, q
        As in the original results.

    References
    ----------
    The option takes its name from that of ``save`` in statsmodels' results.

    Examples
    --------
    >>> import npqr, tempfile, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(f"{folder}/engel.npqr", remove_data=True)
    ...     shared = npqr.load(f"{folder}/engel.npqr")
    >>> new = {"income": [600, 1200]}
    >>> bool((shared.predict(new) - res.predict(new)).abs().max() < 0.001)
    True
    """

    def __init__(self, kept: Rowless) -> None:
        self._kept = kept

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            if name in self._kept.attributes:
                return deepcopy(self._kept.attributes[name])
            if name in self._kept.members:
                raise _NotKept(name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._kept.attributes]

    def __getitem__(self, q: float) -> NoReturn:
        raise _NotKept(f"results[{q}]", "Save that level by itself, or use")

    @property
    def tolerance(self) -> float:
        """The largest difference from the fit's own predictions, at up to 2,000 of its rows."""
        return self._kept.tolerance

    def predict(
        self,
        exog: Rows | None = None,
        *,
        exact: bool = False,
        extrapolate: str | None = None,
        unseen: str = "nan",
    ) -> Labelled:
        """The estimate at new rows, as from the original results, up to about `tolerance`.

        `exog` must be given. `exact`, `extrapolate` and `unseen` need the rows, and are refused.
        """
        if (predictor := self._kept.predictor) is None:
            raise ValueError(f"{self._kept.kind} has no predict: its effects are in params.")
        if exog is None:
            raise _NotKept("predict at the fitted rows", "Pass new rows, or use")
        if exact or extrapolate is not None:
            raise _NotKept("exact=True" if exact else f"extrapolate={extrapolate!r}")
        if unseen != "nan":
            raise _NotKept(f"unseen={unseen!r}")
        points = predictor.encode(exog)
        values = predictor.at(points)
        beyond = predictor.beyond(points) & ~np.isnan(values).any(axis=0)
        announce(cautions.unsupported(points, values) + cautions.held_level(beyond))
        if isinstance(self.q, list):
            return pd.DataFrame(values.T, points.frame.index, pd.Index(self.q, name="q"))
        return pd.Series(values[0], points.frame.index)

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """The limits of `params`, for an `alpha` in common use; an error lists those."""
        alpha = arguments.probability("alpha", alpha)
        self._require_errors("conf_int")
        if simultaneous:
            raise _NotKept("simultaneous=True")
        for kept, limits in zip(ALPHAS, self._kept.limits, strict=True):
            if math.isclose(alpha, kept):
                return limits.copy()
        raise _NotKept(f"conf_int at alpha={alpha:g}", f"Choose one of {ALPHAS}, or use")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, which is kept for up to 500 of them."""
        self._require_errors("cov_params")
        if self._kept.covariance is None:
            raise _NotKept("cov_params for so many coefficients")
        return self._kept.covariance.copy()

    def _require_errors(self, what: str) -> None:
        if not self._kept.limits:
            raise ValueError(f"These results have no coefficients with errors, and so no {what}.")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The original results' summary, which was kept at the default `alpha`."""
        if not math.isclose(arguments.probability("alpha", alpha), _SUMMARY_ALPHA):
            raise _NotKept(f"summary at alpha={alpha:g}", "Use conf_int, or")
        (title, pairs), *others = self._kept.tables
        halves = [row[:2] for row in pairs] + [row[2:] for row in pairs]
        facts = [(name.removesuffix(":"), value) for name, value in halves if name]
        tables = [(caption, pd.DataFrame(rows[1:], columns=rows[0])) for caption, rows in others]
        summary = report(title, facts, tables, [])
        summary.extra_txt = self._kept.footnotes
        return summary

    def save(self, path: FileName, *, remove_data: bool = False) -> None:
        """Write these results again. The file has no rows, whatever `remove_data` is."""
        arguments.flag("remove_data", remove_data)
        schema.save_rowless(path, self._kept)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._kept.kind}, q={self.q}, fitted to {self.nobs} rows>"
