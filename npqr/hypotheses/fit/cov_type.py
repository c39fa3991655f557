"""What a fitted null's covariance type says about how its rows go together."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from ..._types import Array
from ...core.dummies import nested
from ...data.clusters import ways_of

_INDEPENDENT = ("nonrobust", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3")


@dataclass(frozen=True)
class CovType:
    """The dependence that a null's standard errors allow for."""

    name: str = "nonrobust"
    groups: list[Array] = field(default_factory=list)  # codes for each way of clustering
    periods: Array | None = None  # each row's place in time, under serial dependence

    @classmethod
    def of(cls, results: object, n: int) -> Self:
        name, given = getattr(results, "cov_type", "nonrobust"), getattr(results, "cov_kwds", {})
        kind = name.lower().replace("nw-", "hac-")

        def codes(values: object) -> Array:
            found = pd.factorize(np.ravel(np.asarray(values)), sort=True)[0]
            if len(found) != n or found.min() < 0:
                raise ValueError(
                    f"The null's cov_type={name!r} needs a group or time for each of its {n} "
                    "rows, with no gaps; refit it on complete rows."
                )
            return found

        if kind in _INDEPENDENT:
            return cls(name)
        if kind == "hac":
            return cls(name, periods=np.arange(n))
        if kind in ("cluster", "cluster-crv3", "cluster-jk"):
            return cls(name, [codes(way) for way in np.atleast_2d(np.asarray(given["groups"]).T)])
        if kind == "hac-groupsum":
            time = codes(given["time"])
            return cls(name, periods=time) if given["maxlags"] else cls(name, [time])
        if kind == "hac-panel":  # its units are runs of rows, and clusters cover any lag in them
            by_time = given["groups"] is None
            steps = np.diff(codes(given["time" if by_time else "groups"]))
            return cls(name, [np.r_[0, np.cumsum(steps < 0 if by_time else steps != 0)]])
        raise ValueError(
            f"The null's cov_type={name!r} is not supported; pass the null as a formula, with "
            "groups= or cov_type='HAC'."
        )

    @property
    def panel(self) -> bool:
        return self.name.lower().endswith(("panel", "groupsum"))

    def take(self, rows: Array) -> Self:
        def renumbered(codes: Array) -> Array:
            return np.unique(codes[rows], return_inverse=True)[1]

        periods = None if self.periods is None else renumbered(self.periods)
        return replace(self, groups=[renumbered(way) for way in self.groups], periods=periods)

    def clusters(self) -> Array | None:
        return one_way(self.groups, "The null has")

    def require_covered(self, groups: Array | None, serial: bool) -> None:
        """A test uses the smooth model's dependence, which must not be less than the null's."""
        ways = ways_of(groups)
        if self.periods is not None:
            remedy = "cov_type='HAC', on rows in the null's time order"
            steps = np.diff(self.periods)
            covered = serial and bool((steps >= 0).all() or (steps <= 0).all())
            if ways:  # stretches of time serve as well
                in_time = np.argsort(self.periods)
                covered = any(nested(self.periods, way) and _in_runs(way[in_time]) for way in ways)
        else:
            remedy = "groups= set to the null's clusters, or to larger ones"
            covered = all(
                any(nested(own, way) for way in ways)
                if ways
                else serial and self.panel and _in_runs(own)
                for own in self.groups
            )
        if not covered:
            raise ValueError(
                f"The null's cov_type={self.name!r} allows for clusters or serial dependence "
                f"that the smooth model does not. Fit the smooth model with {remedy}, or pass "
                "the null as a formula."
            )


def one_way(ways: list[Array], whose: str) -> Array | None:
    """The way of clustering that holds the others.

    The lack-of-fit statistics are quadratic, so no one factor can bring two ways' draws to size.
    """
    for way in ways:
        if all(nested(other, way) for other in ways):
            return way
    if ways:
        raise ValueError(
            f"{whose} two-way clusters, which lack_of_fit does not support. Choose one way with "
            "groups=, or use test_fit on a local model that has both."
        )
    return None


def _in_runs(codes: Array) -> bool:
    return bool(np.count_nonzero(np.diff(codes)) < len(np.unique(codes)))
