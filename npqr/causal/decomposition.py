"""A gap between two groups' distributions, as composition and structure."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._lazy import cached_property
from .._types import Array
from .._warnings import NpqrWarning
from ..core.losses import Loss
from ..inference.dependence import Dependence
from ..inference.estimand import Estimand
from ..inference.influence import Influence
from .distribution import Distribution, Observed
from .outcomes import FormulaDesign
from .reweighted import Reweighted
from .unconditional import Unconditional

# Each part's two distributions, among the other group's, the counterfactual and the reference's.
PARTS = {"total": (0, 2), "composition": (1, 2), "structure": (0, 1)}


@dataclass(frozen=True, eq=False)
class Gap(FormulaDesign):
    """One part of the gap (DiNardo, Fortin and Lemieux, 1996).

    The counterfactual is the reference group's conditional law at the other group's covariates,

        F_C(y) = integral of F_reference(y | x) dF_other(x).

    In `weighted` the other group is the treated one, and the population.
    """

    weighted: Reweighted
    part: str

    def __post_init__(self) -> None:
        own = self.weighted
        vars(self).update(formula=own.formula, table=own.table, is_treated=own.is_treated)

    @cached_property
    def arms(self) -> list[Distribution]:
        laws = [*self.weighted.arms, Observed.among(~self.is_treated, self.y, self.table.w)]
        return [laws[k] for k in PARTS[self.part]]

    @property
    def names(self) -> list[str]:
        other, reference = self.weighted.names
        return [(other, "counterfactual", reference)[k] for k in PARTS[self.part]]

    @property
    def quantity(self) -> str:
        return f"gap in {self.response}" + f" from {self.part}" * (self.part != "total")

    @property
    def size(self) -> float:
        return self.weighted.size

    def cautions(self) -> list[NpqrWarning]:
        return self.weighted.cautions()


@dataclass(frozen=True, eq=False)
class Decomposed(Estimand):
    """All three parts at each level, with their joint law."""

    total: Unconditional[Gap]
    asymmetric = True

    def __post_init__(self) -> None:
        vars(self)["many"] = self.total.many

    @cached_property
    def parts(self) -> dict[str, Unconditional[Gap]]:
        total, found = self.total, {"total": self.total}
        for name in ("composition", "structure"):
            part = replace(total, groups=replace(total.groups, part=name))
            found[name] = total.sharing_dependence(part)
        return found

    @property
    def losses(self) -> list[Loss]:
        return self.total.losses

    @property
    def quantity(self) -> str:
        return self.total.quantity

    @property
    def dependence(self) -> Dependence:
        return self.total.dependence

    @property
    def terms(self) -> list[str]:
        return list(PARTS)

    @property
    def resolution(self) -> Array:
        return self.total.resolution.repeat(len(PARTS))

    def level(self, k: int) -> Decomposed:
        return Decomposed(self.total.level(k))

    @cached_property
    def coefficients(self) -> Influence:
        return Influence.interleave([part.coefficients for part in self.parts.values()])

    def cautions(self) -> list[NpqrWarning]:
        return self.total.cautions()
