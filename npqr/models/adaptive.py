"""Local quantile regression with a bandwidth for each point."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from .._threads import execution
from .._types import Array
from .._warnings import announce
from ..data import arguments
from ..data.design import Design, Points
from ..data.grid import build_grid, quartiles
from ..inference.noise import estimate_noise
from ..inference.supremum import in_batches
from ..report.profile import draw_profile
from ..smoothing import propagation
from ..smoothing.adaptive import AdaptiveCurve, default_ladder, without_swings
from ..smoothing.curve import EXACT_POINTS, Curve, too_thin
from ..smoothing.lattice import at_distinct, on_lattice
from ..smoothing.losses import Quantile
from . import bands, cautions
from .base import Model, is_serial, one_level, smoother_of
from .results import Residuals
from .surface import samples_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

_MOST_RUNGS = 40


class AdaptiveQuantReg(Model):
    """Conditional quantiles with jumps, kinks or changing smoothness.

    At each point the window grows until a likelihood-ratio test finds that its fit no
    longer suits the smaller windows (Spokoiny, Wang and Härdle). The parameters are those
    of `LocalQuantReg`; weights, groups, controls and categorical terms are refused.

    Examples
    --------
    >>> import npqr, numpy as np
    >>> x = np.linspace(0, 1, 300)
    >>> y = 5.0 * (x > 0.5) + np.random.default_rng(0).normal(0, 0.2, 300)
    >>> res = npqr.AdaptiveQuantReg(y, x).fit(rng=0)
    >>> res.predict([0.4, 0.6]).round().abs().tolist()
    [0.0, 5.0]
    """

    def _read(self, *reading: Any, **extras: Any) -> None:
        super()._read(*reading, **extras)
        cautions.refuse_options(self._design, False, "AdaptiveQuantReg")

    def fit(
        self, q: float = 0.5, *, degree: int = 1, bandwidths: Any = None, alpha: float = 0.25,
        power: float = 0.5, smooth: bool = True, kernel: str = "quartic", noise: str = "ald",
        critical_values: Any = None, reps: int = 1000, rng: Any = None, cov_type: str | None = None,
        n_jobs: int | None = None, progress: bool | None = None,
    ) -> AdaptiveResults:  # fmt: skip
        """Simulate the tests' critical values and return the fitted curve.

        Parameters
        ----------
        q : float
            One level.
        degree : {0, 1, 2}
        bandwidths : array, optional
            The increasing ladder: a number per rung, or a row per rung and a column per
            variable. By default it is geometric, from a few rows to the whole sample.
        alpha, power : float
            False stops may add `alpha` times the parametric risk, measured by this power
            of the loss (r in the paper). A smaller `alpha` smooths more.
        smooth : bool
            Test at half the critical values, smooth the chosen bandwidths over neighbouring
            points, and shrink them to undo the tests' delay in stopping. With False, each is
            the last rung accepted at the critical values themselves.
        noise : {"ald", "normal", "t"}
            The simulated noise: asymmetric Laplace, normal or t(3).
        critical_values : array, optional
            Those of an earlier fit with the same ladder, level and degree. Nothing is
            then simulated, so `alpha`, `power`, `noise` and `reps` must be left alone.
        reps : int
            Simulated samples.
        kernel, rng, n_jobs, progress
            As in `LocalQuantReg.fit` and ``corridor``.
        cov_type : None
            Serial dependence is refused: the tests assume independent rows.
        """
        design, loss = self._design, Quantile(one_level(q, "AdaptiveQuantReg"))
        smoother, workers = smoother_of(degree, kernel, 2), arguments.workers(n_jobs, progress)
        cautions.refuse_options(design, is_serial(cov_type, None), "AdaptiveQuantReg")
        tuning = {
            "alpha": arguments.probability("alpha", alpha),
            "power": arguments.positive("power", power),
            "noise": arguments.choice("noise", noise, propagation.NOISES),
            "reps": arguments.integer("reps", reps, 100, 50_000),
        }
        smooth, generator = arguments.flag("smooth", smooth), arguments.generator(rng)
        design.require_estimable(degree, smoother.coefficients(len(design.names)))
        sample = samples_of(design)[0]
        with execution(*workers):
            ladder = (
                default_ladder(sample, loss, smoother)
                if bandwidths is None
                else _ladder(bandwidths, design.names)
            )
            if critical_values is None:
                flat = propagation.FlatModel.on(sample, loss, smoother, ladder, noise)
                if flat.fits[-1] is None:
                    raise ValueError(
                        "Even the largest of the bandwidths holds too few rows; give larger ones."
                    )
                excess = in_batches(
                    flat.draw, reps, generator, 20.0 * len(ladder) * len(flat.design)
                )
                critical = propagation.critical_values(excess, tuning["alpha"], tuning["power"])
            else:
                defaults = {"alpha": 0.25, "power": 0.5, "noise": "ald", "reps": 1000}
                changed = {name: value for name, value in tuning.items() if value != defaults[name]}
                arguments.unused("with critical_values=, which replaces the simulation", **changed)
                critical, tuning = _given_values(critical_values, len(ladder) - 1), {}
            # A narrow pilot keeps jumps and fast swings out of the noise's scale.
            pilot = Curve(sample, loss, smoother, default_ladder(sample, loss, smoother)[1])
            scale = without_swings(sample, estimate_noise(pilot).sd) * np.sqrt(
                loss.q * (1 - loss.q)
            )
            curve = AdaptiveCurve(sample, loss, smoother, ladder, critical, scale, smooth)
            results = AdaptiveResults(design, curve, tuning, workers)
            results._notes = announce(
                cautions.far_level(design.n, [loss]) + cautions.mass_points([pilot])
            )
        return results


def _ladder(bandwidths: Any, names: list[str]) -> Array:
    if isinstance(bandwidths, pd.DataFrame):
        bandwidths = [row for _, row in bandwidths.iterrows()]
    if (
        isinstance(bandwidths, str)
        or not hasattr(bandwidths, "__len__")
        or not 2 <= len(bandwidths) <= _MOST_RUNGS
    ):
        raise ValueError(
            f"bandwidths={bandwidths!r} must be an increasing list of 2 to {_MOST_RUNGS} "
            "bandwidths."
        )
    ladder = np.array([arguments.bandwidth(rung, names, ()) for rung in bandwidths])
    if not (np.diff(ladder, axis=0) > 0).all():
        raise ValueError(f"bandwidths={bandwidths!r} must increase from each rung to the next.")
    return ladder


def _given_values(values: Any, count: int) -> Array:
    try:
        critical = np.array(values, float)
    except (TypeError, ValueError):
        critical = np.array(np.nan)
    if critical.shape != (count,) or not (critical >= 0).all():
        raise ValueError(
            f"critical_values must be {count} non-negative numbers, one fewer than the ladder's "
            "rungs. Pass the earlier fit's ladder too, as bandwidths=results.bandwidth."
        )
    return critical


class AdaptiveResults(Residuals):
    """A fitted adaptive curve. It has no corridor or intervals; see `corridor`."""

    def __init__(
        self,
        design: Design,
        curve: AdaptiveCurve,
        tuning: dict[str, Any],
        workers: tuple[Any, Any] = (None, None),
    ) -> None:
        super().__init__(design, [curve.loss.q], False, workers)
        self._curve, self._tuning = curve, tuning

    def _at(self, points: Points, axis: int = 0, order: int = 0, exact: bool = False) -> Array:
        curve, out, known = self._curve, np.full((1, len(points.x)), np.nan), points.complete
        evaluate = partial(curve.at, column=curve.smoother.column(curve.sample.d, axis, order))
        if known.sum() > EXACT_POINTS and not exact:
            out[0, known] = on_lattice(evaluate, points.x[known], curve.ladder[0] / 4)[:, 0]
        elif known.any():
            out[0, known] = at_distinct(evaluate, points.x[known])[:, 0]
        return out

    def _thin(self, points: Points) -> Array:
        curve, h = self._curve, self._bandwidths(points)
        return too_thin(curve.smoother, curve.sample.bins(4096), curve.loss, points.x, h)

    @property
    def critical_values(self) -> Array:
        """The tests' thresholds, one for each rung but the last (z in the paper)."""
        return self._curve.critical.copy()

    @property
    def bandwidth(self) -> pd.DataFrame:
        """The ladder: a row per rung and a column per variable."""
        return pd.DataFrame(self._curve.ladder, columns=self._design.names, copy=True)

    def _bandwidths(self, points: Points) -> Array:
        out = np.full(points.x.shape, np.nan)
        if points.complete.any():
            with self._running():
                out[points.complete] = at_distinct(
                    self._curve.bandwidths, points.x[points.complete]
                )
        return out

    def bandwidths(self, exog: Any = None) -> Any:
        """The bandwidth chosen at each row: a Series, or a DataFrame for several variables."""
        points = self._design.encode(exog)
        found = pd.DataFrame(self._bandwidths(points), points.frame.index, self._design.names)
        return found.iloc[:, 0] if found.shape[1] == 1 else found

    def derivative(self, exog: Any = None, *, term: str | None = None, exact: bool = False) -> Any:
        """The slope of the accepted local fit along a variable. Otherwise as `predict`."""
        return self._evaluate(
            exog, exact, bands.derivative_axis(self._design, self._curve.smoother, term), 1
        )

    def corridor(self, *args: Any, **options: Any) -> NoReturn:
        """Not offered: raises an error that says why."""
        raise ValueError(
            "An adaptive fit has no corridor, intervals or tests. It widens each window until the "
            "bias is as large as the noise, so the bias cannot be corrected, and no band around "
            "it can keep its level across jumps. Use LocalQuantReg for inference."
        )

    get_prediction = test_fit = test_shape = corridor

    def summary(self) -> Summary:
        """The sample, the settings, and estimates with their bandwidths at the quartiles."""
        from ..report.tables import Report

        curve, names, points = self._curve, self._design.names, quartiles(self._design)
        with self._running():
            facts = [*self._facts(), ("Pseudo R-squared", self._pseudo_r2([curve.loss]))]
            h = self._bandwidths(points)
            sizes = curve.smoother.widen(curve.sample.bins(4096), points.x, h, 0.0)[1]
            found = {
                "estimate": self._at(points)[0],
                "effective local n": sizes.round().astype(int),
            }
        found |= {f"bandwidth, {name}": column for name, column in zip(names, h.T, strict=True)}
        facts += [
            ("Level (q)", curve.loss.q),
            ("Kernel", curve.smoother.kernel.name),
            ("Degree", curve.smoother.degree),
            ("Smoothed bandwidths", "yes" if curve.smooth else "no"),
            *(self._tuning.items() or [("Critical values", "given")]),
        ]
        ladder = pd.concat(
            [self.bandwidth, pd.Series([*curve.critical, ""], name="critical value")], axis=1
        )
        estimates = pd.concat([points.frame.reset_index(drop=True), pd.DataFrame(found)], axis=1)
        tables = [
            ("Estimates at the covariates' quartiles", estimates),
            ("Ladder of bandwidths", ladder),
        ]
        notes = ["An adaptive fit has no intervals or corridor; LocalQuantReg has.", *self._notes]
        notes += self._summary_notes()
        return Report("Adaptive Quantile Regression Results", facts, tables, notes)

    def plot(self, ax: Any = None) -> Figure:
        """Draw the curve with the bandwidth profile above it, and return the figure.

        `ax` is one Axes, which is split, or two. Several variables are drawn as slices,
        without the profile.
        """
        design, curve = self._design, self._curve
        points = build_grid(design, curve.ladder[0] * (5 if curve.sample.d == 1 else 3))[0]
        with self._running():
            values = {"estimate": self._at(points)}
        picture = bands.picture(design, [curve.loss], False, points, values, design.response, True)
        return draw_profile(picture, self._bandwidths(points)[:, 0], ax)

    def _state(self) -> dict[str, Any]:
        curve = self._curve
        scale = np.empty(self.nobs)
        scale[curve.sample.rows] = curve.scale
        return {
            "design": self._design, "q": curve.loss.q, "kernel": curve.smoother.kernel.name,
            "degree": curve.smoother.degree, "ladder": curve.ladder, "critical": curve.critical,
            "scale": scale, "smooth": curve.smooth, "tuning": self._tuning, "notes": self._notes,
        }  # fmt: skip

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        sample, smoother = (
            samples_of(state["design"])[0],
            smoother_of(state["degree"], state["kernel"]),
        )
        curve = AdaptiveCurve(
            sample, Quantile(state["q"]), smoother, state["ladder"], state["critical"],
            state["scale"][sample.rows], state["smooth"],
        )  # fmt: skip
        results = cls(state["design"], curve, state["tuning"])
        results._notes = state["notes"]
        return results
