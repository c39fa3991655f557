"""B-spline bases."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._threads import side_by_side
from .._types import Array
from .sample import thin


@dataclass(frozen=True, eq=False)
class Splines:
    """A cubic B-spline basis per variable, without the constant."""

    knots: list[Array]

    @staticmethod
    def size(n: int) -> int:
        """Columns per variable: more than would be best, so that the pilot has little bias."""
        return int(np.clip(2 * n**0.2, 3, 24))

    @classmethod
    def on(cls, x: Array, sizes: Array | None = None) -> "Splines":
        knots = []
        for a, column in enumerate(x.T):
            values = np.unique(thin(column))
            values[[0, -1]] = column.min(), column.max()
            count = min(cls.size(len(x)) if sizes is None else int(sizes[a]), len(values) - 1)
            degree = min(3, count)
            inner = np.quantile(thin(column), np.linspace(0, 1, count - degree + 2)[1:-1])
            if (
                len(values) < 4 * count
                or len(np.unique(np.r_[values[[0, -1]], inner])) < len(inner) + 2
            ):
                # Heavy ties: spread the knots over the distinct values instead.
                inner = (
                    np.quantile(values[1:-1], np.linspace(0, 1, len(inner) + 2)[1:-1])
                    if len(inner)
                    else inner
                )
            knots.append(np.r_[[values[0]] * (degree + 1), inner, [values[-1]] * (degree + 1)])
        return cls(knots)

    def _sparse(self, a: int, values: Array) -> Any:
        from scipy.interpolate import BSpline

        knots = self.knots[a]
        degree = int(np.sum(knots == knots[0])) - 1
        return BSpline.design_matrix(values, knots, degree, extrapolate=True)[:, 1:]

    def basis(self, a: int, values: Array) -> Array:
        return self._sparse(a, values).toarray()

    def design(self, x: Array, z: Array) -> Any:
        """The constant, the linear terms z, then each variable's basis; sparse."""
        linear = sparse.csr_array(np.hstack([np.ones((len(x), 1)), z]))
        jobs = [partial(self._sparse, a, column) for a, column in enumerate(x.T)]
        return sparse.hstack([linear, *side_by_side(jobs, 20.0 * x.size)], "csr")

    def owners(self, linear: int) -> Array:
        """Each design column's variable; -1 for the constant and the linear terms."""
        sizes = [len(knots) - int(np.sum(knots == knots[0])) - 1 for knots in self.knots]
        return np.repeat(np.arange(-1, len(sizes)), [1 + linear, *sizes])
