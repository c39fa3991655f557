"""The effect of a treatment on the outcome's whole distribution, in any design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning
from ..core.losses import Loss, Mean
from ..estimands import cautions
from ..inference.dependence import Dependence
from ..inference.errors import SamplingDistribution
from ..inference.estimand import Estimand, Numbers, resolution_of
from ..inference.influence import Influence
from ..inference.serial import Serial, dependence_of
from .distribution import Distribution
from .outcomes import PotentialOutcomes

Groups = TypeVar("Groups", bound=PotentialOutcomes, covariant=True)


@dataclass(frozen=True, eq=False)
class Unconditional(Estimand, Generic[Groups]):
    """A quantile or expectile of one distribution, less that of another."""

    groups: Groups
    fitted_losses: list[Loss]
    many: bool
    serial: Serial | None
    asymmetric = True

    @property
    def losses(self) -> list[Loss]:
        return self.fitted_losses

    @property
    def response(self) -> str:
        return self.groups.response

    @property
    def quantity(self) -> str:
        return self.groups.quantity

    @property
    def terms(self) -> list[str]:
        return ["effect"]

    @property
    def y(self) -> Array:
        return self.groups.y

    @property
    def resolution(self) -> Array:
        return resolution_of(self.y)

    @property
    def denominator(self) -> Influence | None:
        return self.groups.first_stage

    def sharing_dependence(self, other: Unconditional[Groups]) -> Unconditional[Groups]:
        """The other, with the blocks that HAC chose for this one."""
        vars(other)["dependence"] = self.dependence
        return other

    def level(self, k: int) -> Unconditional[Groups]:
        own = replace(self, fitted_losses=[self.losses[k]], many=False)
        vars(own)["arms"] = [arm.take(np.array([k])) for arm in self.arms]
        return self.sharing_dependence(own)

    def minimisers(self, laws: Sequence[Distribution]) -> list[Influence]:
        """Each law's quantiles or expectiles at the fitted levels."""
        return [self.losses[0].minimisers(law, np.array(self.levels)) for law in laws]

    @cached_property
    def arms(self) -> list[Influence]:
        return self.minimisers(self.groups.arms)

    @cached_property
    def values(self) -> Array:
        """Each distribution's own, without any correction for bias, as arms by levels."""
        groups = self.groups
        found = self.arms if groups.reported is groups.arms else self.minimisers(groups.reported)
        return np.array([arm.estimate for arm in found])

    @property
    def params(self) -> Array:
        return self.conventional if self.groups.reports_plain else self.coefficients.estimate

    @property
    def conventional(self) -> Array:
        """The effects without any correction for bias."""
        treated, control = self.values
        return treated - control

    @cached_property
    def coefficients(self) -> Influence:
        treated, control = self.arms
        return treated - control

    def _scores(self) -> list[Array]:
        """For each arm, the rows' influence on its distribution, a column per level."""
        return [arm.terms[0].source.sd for arm in self.arms]

    @cached_property
    def dependence(self) -> Dependence:
        def scores() -> list[Array]:
            return list(np.subtract(*self._scores()).T)

        order = self.groups.order
        return dependence_of(len(order), self.groups.clusters, self.serial, scores, order)

    def first_stage(self) -> Numbers:
        """The instrument's effect on the share treated."""
        assert self.denominator is not None
        found = self.denominator
        words = "effect on the share treated", ["first stage"]
        return Numbers(
            found, found.estimate, [Mean(0.5)], False, *words, self.dependence, np.array([1e-12])
        )

    @cached_property
    def strength(self) -> float:
        """The first stage's F statistic; infinite if there is none to doubt."""
        if self.denominator is None:
            return np.inf
        errors = SamplingDistribution(self.denominator, self.dependence)
        return float(errors.centre[0] / errors.se[0]) ** 2 if errors.se[0] > 1e-12 else np.inf

    def cautions(self) -> list[NpqrWarning]:
        weak = cautions.weak_first_stage(self.strength)
        notes = self.groups.cautions() + (weak or cautions.far_level(self.groups.size, self.losses))
        for arm in self.groups.arms:
            notes += cautions.long_tailed(arm.y, arm.y, self.losses[-1])
        return notes
