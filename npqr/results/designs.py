"""Results that hold one effect for each level."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._lazy import cached_property
from .._types import Array, Figure, Fittable, Panels, Seed
from ..data import arguments
from ..estimands.combinations import GROUPS
from ..estimands.discontinuity import Discontinuity
from ..estimands.unconditional import Unconditional
from ..inference.bands import SIDES, Band, one_sided_draws
from ..inference.joint import Joint
from ..report.picture import Layout
from ..smoothing.linear import snap
from ..smoothing.sample import heavy_values, spread
from .base import Saved, Workers
from .corridor import Corridor
from .display import Facts, absorbed_names
from .estimates import REPS, Estimates, Labels
from .outcome import TestResult, with_verdict

_STEPS = (
    "The outcome has heaps, so its quantiles move in steps, and a standard error only approximates "
    "their 95% limits. corridor() and test_zero() follow the steps."
)


class DesignResults(Saved, Estimates):
    """`Estimates` with a corridor over the levels, tests of the effect, and a file."""

    _fit: Unconditional | Discontinuity
    _instead: ClassVar[dict[str, str]] = {
        "predict get_prediction derivative get_margeff contrast average fittedvalues resid "
        "test_fit test_shape": (
            "it holds one effect for each level, in params; for a curve, fit a "
            "QuantileTreatmentEffect or a local model"
        ),
        "bandwidth": "it smooths nothing; for effects by covariate, fit a QuantileTreatmentEffect",
        "spread": "use test_equal(), or params and cov_params()",
    }

    def __init__(
        self,
        model: Fittable,
        fit: Unconditional | Discontinuity,
        notes: Sequence[str] = (),
        workers: Workers = (None, None),
    ) -> None:
        Saved.__init__(self, model, fit, notes, workers)
        title, response, nobs, facts = self._described()
        levels, names = [loss.q for loss in fit.losses], [loss.words for loss in fit.losses]
        what = f"effect on {response}", ["effect"], levels, names, fit.many, nobs
        facts = [*facts, ("Loss", fit.losses[0].name)]
        joint = Joint.of(fit.about_estimate, dict(facts)["Covariance Type"] != "robust")
        joint = replace(joint, estimate=self._rounded(joint.estimate), se=self._rounded(joint.se))
        notes = self._notes + [_STEPS] * bool(
            heavy_values(fit.y).size and fit.losses[0].piecewise_linear
        )
        absorbed = absorbed_names(fit.design.effects) if isinstance(fit, Discontinuity) else ""
        Estimates.__init__(self, joint, Labels(title, *what, facts, notes, absorbed))
        self.model = self._headed(model) if fit.many or vars(model).get("_headings") else model

    def _rounded(self, values: Array) -> Array:
        """On an atom, an effect and its error are zero but for rounding."""
        return snap(values, 10 * spread(self._fit.y))

    def _headed(self, model: Fittable) -> Fittable:
        """statsmodels' tables take their headings from the model."""
        vars(model := copy(model))["_headings"] = self._names
        return model

    @abstractmethod
    def _described(self) -> tuple[str, str, int, Facts]:
        """The title, the response, the number of rows and the summary's facts."""

    def __getitem__(self, q: float) -> Self:
        """The results at one of the fitted levels."""
        fit = self._fit.level(arguments.level_place(q, self._labels.levels))
        with self._running():
            found = type(self)(self.model, fit, self._notes, self._workers)
        found.model = found._headed(self.model)
        return found

    @cached_property
    def _band(self) -> Band:
        return Band(self._fit.estimate[:, None], self._fit.errors)

    @cached_property
    def _layout(self) -> Layout:
        labels, nowhere = self._labels, pd.DataFrame(index=pd.RangeIndex(1))
        levels = labels.levels, labels.level_names, labels.many
        return Layout(nowhere, [], np.zeros(1, int), [""], [], *levels, labels.quantity, None)

    def corridor(
        self,
        alpha: float = 0.05,
        *,
        side: str = "two-sided",
        reps: int | None = None,
        rng: Seed | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Corridor:
        """A band that holds the effects at all the fitted levels at once.

        Unlike ``conf_int``, it need not be symmetric: it follows skew and the steps of an
        outcome with ties. The arguments are those of `LocalResults.corridor`.
        """
        alpha, side = arguments.probability("alpha", alpha), arguments.choice("side", side, SIDES)
        reps = arguments.replications(max(REPS, int(20 / alpha)) if reps is None else reps, alpha)
        generator, sides = arguments.generator(rng), 1 + (side == "two-sided")
        with self._running(n_jobs, progress):
            draws = self._band.errors.suprema(reps, generator, sides)
        values, critical = self._band.simultaneous(draws, alpha, side)
        return Corridor(alpha, "robust", side, critical, values, self._layout, reps, self._notes)

    def _found(self, departure: Array, words: tuple[str, str, str], draws: Array) -> TestResult:
        k = int(np.argmax(departure))
        where = pd.Series({"q": self._labels.levels[k]} if self._labels.many else {}, dtype=object)
        found = TestResult(float(departure.ravel()[k]), *words, draws, where, _notes=self._notes)
        values = self._band.simultaneous(self._draws, 0.05, "two-sided")[0]
        return replace(found, _picture=self._layout.showing(values, 0.95))

    @cached_property
    def _draws(self) -> Array:
        return self._band.errors.suprema(999, np.random.default_rng(0))

    def _testing(self, reps: int, rng: Seed | None) -> tuple[int, np.random.Generator]:
        return arguments.replications(reps), arguments.generator(rng)

    def test_zero(  # type: ignore[override]
        self, *, reps: int = REPS, rng: Seed | None = 0
    ) -> TestResult:
        """Test that the effect is zero at every level; it rejects when zero leaves `corridor`."""
        with self._running():
            draws = self._band.errors.suprema(*self._testing(reps, rng))
        words = "the effect is zero at every level", "it is not, somewhere", "Test of no effect"
        return self._found(np.abs(self._band.departure()), words, draws)

    def test_constant(self, *, reps: int = REPS, rng: Seed | None = 0) -> TestResult:
        """Test that the effect is the same at every level: a pure shift. It is `test_equal`."""
        if len(self._labels.levels) < 2:
            raise ValueError(
                "test_constant compares levels; fit with several, as in q=[0.1, 0.5, 0.9]."
            )
        found = self.test_equal(reps=reps, rng=rng)
        return replace(found, null="the effect is the same at every level")

    def test_dominance(
        self, *, dominant: str = "treated", reps: int = REPS, rng: Seed | None = 0
    ) -> TestResult:
        """Test that the `dominant` group is at least as high at every fitted level.

        Not rejecting is no proof, so the result's ``verdict`` and summary use both directions.
        """
        asked = GROUPS.index(arguments.choice("dominant", dominant, GROUPS))
        simulation, above, tests = self._testing(reps, rng), self._band.departure(), []
        for group, violations in zip(GROUPS, (-above, above), strict=True):
            with self._running():
                draws = one_sided_draws(self._band.errors, violations, self.nobs, *simulation)
            null = f"the {group} group is at least as high at every level"
            words = null, "it is lower somewhere", "Test of dominance"
            tests.append(self._found(violations, words, draws))
        return with_verdict(tests, asked)

    def _plot_effect(self, ax: Panels | None, alpha: float | None, options: Any) -> Figure:
        return self.corridor(0.05 if alpha is None else alpha, rng=0).plot(ax, **options)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._labels.quantity}, q={self.q}, {self.nobs} rows>"
