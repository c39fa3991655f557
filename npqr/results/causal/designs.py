"""Results that hold one effect for each level."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..._lazy import cached_property
from ..._types import Array, Figure, Fittable, Panels, Seed
from ...causal.discontinuity import Discontinuity
from ...causal.unconditional import Unconditional
from ...core.sample import heavy_values
from ...estimands.combinations import GROUPS
from ...formulas import arguments
from ...inference.bands import one_sided_draws
from ...inference.estimand import Estimand
from ...inference.units import Units
from ...report.picture import Picture
from ..base import Saved, Workers
from ..display import Facts, loss_fact
from ..estimates import REPS, Estimates, joint_of
from ..labels import Labels
from ..tests.outcome import TestResult, with_verdict

_STEPS = (
    "The outcome has mass points, so its quantiles move in steps. Intervals and p-values follow "
    "the steps, which a standard error only approximates."
)


class DesignResults(Saved, Estimates):
    """`Estimates` of an effect, with tests of it and a file.

    An interval need not be symmetric: it follows skew, and the steps of an outcome with ties.
    """

    _fit: Unconditional[Any] | Discontinuity
    _instead: ClassVar[dict[str, str]] = {
        "predict get_prediction derivative get_margeff contrast average fittedvalues resid "
        "test_fit test_shape": (
            "it holds one effect for each q, in params; for a curve, fit a "
            "QuantileTreatmentEffect or a local model"
        ),
        "bandwidth": "it smooths nothing; for effects by covariate, fit a QuantileTreatmentEffect",
        "spread": "use test_equal(), or params and cov_params()",
    }

    def __init__(
        self,
        model: Fittable,
        fit: Unconditional[Any] | Discontinuity,
        notes: Sequence[str] = (),
        workers: Workers = (None, None),
    ) -> None:
        Saved.__init__(self, model, fit, notes, workers)
        title, nobs, facts = self._described()
        facts = [*facts, loss_fact(fit.losses[0])]
        stepped = fit.losses[0].moves_in_steps and heavy_values(fit.y).size
        notes = [*self._notes, _STEPS] if stepped else self._notes
        self._is_student = isinstance(fit.dependence, Units)
        labels = Labels.of(fit, title, nobs, facts, notes, self._absorbed)
        Estimates.__init__(self, joint_of(fit, self._is_student), labels)
        has_level = fit.losses[0].name != "mean" or fit.many or vars(model).get("_headings")
        self.model = self._headed(model) if has_level else model

    @property
    def _absorbed(self) -> str:
        return ""

    @property
    def _strength_fact(self) -> tuple[str, object]:
        assert isinstance(self._fit, Unconditional)
        return "First stage's F", f"{self._fit.strength:.4g}"

    def _beside(self, estimand: Estimand, title: str) -> Estimates:
        """Other estimates from the same fit."""
        own = self._labels
        other = ("Dep. Variable", "Loss") if estimand.terms == ["first stage"] else ()
        facts = [fact for fact in own.facts if fact[0] not in other]
        labels = Labels.of(estimand, title, own.nobs, facts, self._notes, own.absorbed)
        with self._running():
            return Estimates(joint_of(estimand, self._is_student), labels)

    @abstractmethod
    def _described(self) -> tuple[str, int, Facts]:
        """The title, the number of rows and the summary's facts."""

    def __getitem__(self, q: float) -> Self:
        """The results at one of the fitted levels."""
        fit = self._fit.level(arguments.level_place(q, self._labels.levels))
        with self._running():
            found = type(self)(self.model, fit, self._notes, self._workers)
        found.model = found._headed(self.model)
        return found

    def _found(self, departure: Array, words: tuple[str, str, str], draws: Array) -> TestResult:
        k = int(np.argmax(departure))
        where = pd.Series({"q": self._labels.levels[k]} if self._labels.many else {}, dtype=object)
        return TestResult(float(departure[k]), *words, draws, where, None, self._band, self._notes)

    @cached_property
    def _band(self) -> Picture:
        return self.corridor(reps=999, rng=0)._picture

    def _testing(self, reps: int, rng: Seed | None) -> tuple[int, np.random.Generator]:
        return arguments.replications(reps), arguments.generator(rng)

    def test_zero(
        self, *, term: str | None = None, reps: int = REPS, rng: Seed | None = 0
    ) -> TestResult:
        """Test that the effect is zero at every level; it rejects when zero leaves `corridor`."""
        draws = super().test_zero(term=term, reps=reps, rng=rng)._draws
        null = f"the effect is zero{self._labels.at_every_level}"
        words = null, "it is not, somewhere", "Test of no effect"
        return self._found(np.abs(self._joint.departure), words, draws)

    def test_constant(self, *, reps: int = REPS, rng: Seed | None = 0) -> TestResult:
        """Test that the effect is the same at every level: a pure shift. It is `test_equal`."""
        if len(self._labels.levels) < 2:
            raise ValueError(
                "test_constant compares quantiles or expectiles; fit with several, as in "
                "q=[0.1, 0.5, 0.9]."
            )
        found = self.test_equal(reps=reps, rng=rng)
        return replace(found, null=f"the effect is the same{self._labels.at_every_level}")

    def test_dominance(
        self, *, dominant: str = "treated", reps: int = REPS, rng: Seed | None = 0
    ) -> TestResult:
        """Test that the `dominant` group is at least as high at every fitted level.

        Not rejecting is no proof, so the result's ``verdict`` and summary use both directions.
        """
        asked = GROUPS.index(arguments.choice("dominant", dominant, GROUPS))
        simulation, above, tests = self._testing(reps, rng), self._joint.departure, []
        for group, violations in zip(GROUPS, (-above, above), strict=True):
            with self._running():
                draws = one_sided_draws(
                    self._fit.coefficient_errors, violations, self.nobs, *simulation
                )
            null = f"the {group} group is at least as high{self._labels.at_every_level}"
            words = null, "it is lower somewhere", "Test of dominance"
            tests.append(self._found(violations, words, draws))
        return with_verdict(tests, asked)

    def _plot_effect(
        self, ax: Panels | None, term: str | None, alpha: float | None, options: Any
    ) -> Figure:
        self._terms(term)
        return self.corridor(0.05 if alpha is None else alpha, rng=0).plot(ax, **options)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._labels.quantity}, q={self.q}, {self.nobs} rows>"
