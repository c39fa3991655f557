"""Local polynomial quantile, expectile and mean regression."""

from __future__ import annotations

from typing import Any, ClassVar

from .._threads import execution, workers_in_force
from .._types import Bandwidth, Keywords, Levels
from .._warnings import announce
from ..core.losses import LOSSES
from ..data.controls import check_controls
from ..estimands import cautions
from ..estimands.fit import Fit
from ..formulas import arguments
from ..results.local import LocalResults
from .base import Model, fit_surfaces, is_smooth, setting_of, smoother_of
from .streamed import fit_stream


def _results(
    model: Model, loss: str, q: Levels, bandwidth: Bandwidth, **options: Any
) -> LocalResults:
    (levels, many), design = arguments.levels(q), model._design
    losses = list(map(LOSSES[loss], levels))
    if model._is_streamed:
        model, (fit,), notes = fit_stream(model, losses, many, [bandwidth], **options)
    else:
        smooth = is_smooth(options["estimator"], bandwidth, options["degree"])
        smoother = smoother_of(options["degree"], options["kernel"])
        setting = setting_of(
            design, bandwidth, smoother, options["cov_type"], options["cov_kwds"], smooth
        )
        fit = Fit(design, fit_surfaces(setting, losses, bandwidth), many)
        notes = check_controls(design)
    return LocalResults(model, fit, announce(notes + cautions.of_fit(fit)), workers_in_force())


class LocalModel(Model):
    """A model that is fitted at levels."""

    _loss: ClassVar[str]
    _streams = True

    def fit(
        self,
        q: Levels = 0.5,
        *,
        estimator: str = "auto",
        bandwidth: Bandwidth = "auto",
        degree: int = 1,
        kernel: str = "quartic",
        cov_type: str | None = None,
        cov_kwds: Keywords | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LocalResults:
        """Choose the bandwidths and return the fitted curve.

        Parameters
        ----------
        q : float or sequence of float
            The level or levels, strictly between 0 and 1.
        estimator : {"auto", "smooth", "exact"}
            ``"smooth"`` blends a local line and a local quadratic, in a window that widens where
            rows are few or noisy, and smooths a quantile's loss. ``"exact"`` is one local
            polynomial in a fixed window, as in the papers. ``"auto"`` is exact if you change
            `bandwidth` or `degree`, and smooth otherwise.
        bandwidth : {"auto", "cv", "rule_of_thumb"}, float, sequence or dict
            A rule, one number, one per variable, or a dict by term. It is the window's
            half-width, or the Gaussian kernel's standard deviation, in the term's units
            (h in the papers). For the smooth estimator it is the line's, at a typical row.
        degree : {0, 1, 2, 3}
            That of the exact estimator's local polynomial.
        kernel : {"quartic", "epanechnikov", "triweight", "triangular", "gaussian"}
            Multiplied across variables.
        cov_type : {None, "HAC"}
            ``"HAC"`` allows for serial dependence; the rows must be in time order.
        cov_kwds : dict, optional
            ``{"maxlags": h}``, with ``"HAC"``: errors up to h rows apart may be correlated, as
            they are for outcomes that overlap by h periods. By default the data choose.
        n_jobs : int, optional
            Workers for this fit and its results. By default, large jobs use all cores,
            or what ``joblib.parallel_config`` sets.
        progress : bool, optional
            Force the progress bar on or off. By default it appears for long jobs in a
            terminal or notebook.
        """
        options = {
            "estimator": estimator,
            "degree": degree,
            "kernel": kernel,
            "cov_type": cov_type,
            "cov_kwds": cov_kwds,
        }
        with execution(*arguments.workers(n_jobs, progress)):
            return _results(self, self._loss, q, bandwidth, **options)


class LocalQuantReg(LocalModel):
    """Conditional quantiles by local polynomial fits.

    Parameters
    ----------
    endog : array or Series
        The response.
    exog : array, Series or DataFrame
        One to four smoothing variables, without a constant. A categorical column gives
        a curve per cell.
    missing, weights, groups : optional
        As in `from_formula`.

    References
    ----------
    Chao, Proksch, Dette and Härdle (2014), *Confidence Corridors for Multivariate Generalized
    Quantile Regression*.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit(q=[0.1, 0.9])
    >>> res.predict({"income": [600, 1200]}).shape
    (2, 2)
    """

    _loss = "quantile"


class LocalExpectileReg(LocalModel):
    """Conditional expectiles by local asymmetric least squares.

    The parameters are those of `LocalQuantReg`.

    References
    ----------
    Chao, Proksch, Dette and Härdle (2014), *Confidence Corridors for Multivariate Generalized
    Quantile Regression*.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalExpectileReg(engel.foodexp, engel.income).fit(q=0.8, bandwidth=500)
    >>> bool(res.derivative([1000]).iloc[0] > 0)
    True
    """

    _loss = "expectile"


class LocalMeanReg(Model):
    """The conditional mean by local polynomial least squares.

    The parameters are those of `LocalQuantReg`.

    References
    ----------
    Chao, Proksch, Dette and Härdle (2014), *Confidence Corridors for Multivariate Generalized
    Quantile Regression*.

    Examples
    --------
    >>> import npqr, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalMeanReg.from_formula("foodexp ~ np.log(income)", engel).fit()
    >>> list(res.bandwidth.index)
    ['np.log(income)']
    """

    _streams = True

    def fit(
        self,
        *,
        estimator: str = "auto",
        bandwidth: Bandwidth = "auto",
        degree: int = 1,
        kernel: str = "quartic",
        cov_type: str | None = None,
        cov_kwds: Keywords | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LocalResults:
        """Choose the bandwidths and return the fitted curve; see `LocalQuantReg.fit`."""
        options = {
            "estimator": estimator,
            "degree": degree,
            "kernel": kernel,
            "cov_type": cov_type,
            "cov_kwds": cov_kwds,
        }
        with execution(*arguments.workers(n_jobs, progress)):
            return _results(self, "mean", 0.5, bandwidth, **options)
