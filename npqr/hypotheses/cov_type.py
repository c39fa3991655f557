"""What a fitted null's covariance type says about how its rows go together."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from .._types import Array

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
        """The way of clustering that holds the others."""
        for way in self.groups:
            if all(_nested(other, way) for other in self.groups):
                return way
        if self.groups:
            raise ValueError(
                "The null has two-way clusters, and only one way is supported; choose it with "
                "groups=."
            )
        return None

    def require_covered(self, groups: Array | None, serial: bool) -> None:
        """A test uses the smooth model's dependence, which must not be less than the null's."""
        if self.periods is not None:
            remedy = "cov_type='HAC', on rows in the null's time order"
            steps = np.diff(self.periods)
            covered = serial and bool((steps >= 0).all() or (steps <= 0).all())
            if groups is not None:  # stretches of time serve as well
                in_time = groups[np.argsort(self.periods)]
                covered = _nested(self.periods, groups) and _in_runs(in_time)
        else:
            remedy = "groups= set to the null's clusters (one-way), or to larger ones"
            covered = all(
                serial and self.panel and _in_runs(way) if groups is None else _nested(way, groups)
                for way in self.groups
            )
        if not covered:
            raise ValueError(
                f"The null's cov_type={self.name!r} allows for clusters or serial dependence "
                f"that the smooth model does not. Fit the smooth model with {remedy}, or pass "
                "the null as a formula."
            )


def _nested(inner: Array, outer: Array) -> bool:
    return len(np.unique(inner * (outer.max() + 1) + outer)) == len(np.unique(inner))


def _in_runs(codes: Array) -> bool:
    return bool(np.count_nonzero(np.diff(codes)) < len(np.unique(codes)))
