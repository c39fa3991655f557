"""Additive quantile regression."""

from __future__ import annotations

from .._threads import execution
from .._types import Bandwidth
from .._warnings import announce
from ..data import arguments
from ..data.controls import check_controls
from ..data.design import Design
from ..estimands import cautions
from ..estimands.additive import MOST_AVERAGED, Additive
from ..estimands.surface import RULES
from ..results.additive import AdditiveResults
from ..smoothing.additive import Splines
from ..smoothing.losses import Quantile
from .base import Model, one_level, setting_of, smoother_of

METHODS = ("oracle", "average", "backfit")
MOST_COMPONENTS = 50
MOST_PILOT_CELLS = 150_000_000  # rows times spline columns


class AdditiveQuantReg(Model):
    """A conditional quantile that is a constant plus one smooth function per covariate.

    The parameters are those of `LocalQuantReg`, with up to 50 numeric covariates.
    Categorical terms and controls enter linearly.

    References
    ----------
    Cheng, De Gooijer and Zerom, *Efficient Estimation of an Additive Quantile Regression
    Model*.

    Examples
    --------
    >>> import npqr, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(-2, 2, (300, 2))
    >>> y = 5 + x[:, 0] + np.sin(2 * x[:, 1]) + rng.normal(0, 0.2, 300)
    >>> res = npqr.AdditiveQuantReg(y, x).fit()
    >>> round(res.constant), res.component("x1").derivative([0.0]).round().item()
    (5, 1.0)
    """

    _additive = True

    def fit(
        self,
        q: float = 0.5,
        *,
        bandwidth: Bandwidth = "auto",
        method: str = "oracle",
        kernel: str = "quartic",
        cov_type: str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> AdditiveResults:
        """Fit the components, each local linear with its own bandwidth.

        Parameters
        ----------
        q : float
            One level.
        method : {"oracle", "average", "backfit"}
            ``"average"`` averages a full-dimensional fit over the other covariates, and
            takes three at most. ``"oracle"`` refits each component to the response less
            a pilot's other components; the pilot is the average estimator or, past three
            covariates, an additive spline. ``"backfit"`` repeats that until it settles.

        The other arguments are those of `LocalQuantReg.fit`.
        """
        design, loss = self._design, Quantile(one_level(q, "AdditiveQuantReg"))
        chosen = arguments.bandwidth(bandwidth, design.names, RULES)
        workers = arguments.workers(n_jobs, progress)
        setting = setting_of(design, chosen, smoother_of(1, kernel), cov_type)
        _require_size(design, arguments.choice("method", method, METHODS))
        with execution(*workers):
            fit = Additive.fit(setting, loss, None if isinstance(chosen, str) else chosen, method)
        notes = check_controls(design, additive=True) + cautions.of_order(design, setting.serial)
        notes += cautions.far_level(design.n, [loss]) + cautions.of_panel(fit)
        notes += cautions.mass_points(fit, cautions.LINEAR_LIMIT.format("A sum of components"))
        return AdditiveResults(self, fit, announce(notes), workers)


def _require_size(design: Design, method: str) -> None:
    d = len(design.names)
    columns = 1 + design.z.shape[1] + d * Splines.size(design.n)
    if d > MOST_COMPONENTS or design.n * columns > MOST_PILOT_CELLS:
        raise ValueError(
            f"{d} components and {design.n:,} rows are past the limit of {MOST_COMPONENTS} "
            f"components and {MOST_PILOT_CELLS:,} rows times spline columns. Move covariates to "
            "controls=."
        )
    if method == "average" and d > MOST_AVERAGED:
        raise ValueError(
            f"method='average' is limited to {MOST_AVERAGED} covariates, and there are {d}; use "
            "'oracle' or 'backfit'."
        )
    design.require_estimable(1, columns)
