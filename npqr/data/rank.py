"""Linear terms that the others already span."""

from collections.abc import Mapping

import numpy as np

from .._types import Array
from ..core.exact_fit import quick_whitening
from ..formulas.gaps import dropped_for


def dependent_column(matrix: Array) -> int | None:
    """The first column that is, to rounding, a combination of those before it."""
    if quick_whitening(matrix) is not None:
        return None
    size = np.abs(matrix).max(axis=0, initial=0)
    size = np.where(size > 0, size, 1)
    rounding = 2e-16 * np.linalg.norm(matrix / size, axis=0)
    constant = np.flatnonzero((np.ptp(matrix, axis=0) == 0) & (matrix[0] != 0))
    if len(constant):  # beside an intercept, distance from zero is not collinearity
        matrix = matrix - matrix[0] * (np.arange(matrix.shape[1]) > constant[0])
    scaled, diagonal = matrix / size, np.zeros(matrix.shape[1])
    found = np.abs(np.diagonal(np.linalg.qr(scaled, mode="r")))
    diagonal[: len(found)] = found
    weak = np.flatnonzero(diagonal <= 1e-10 * np.linalg.norm(scaled, axis=0) + rounding)
    return int(weak[0]) if len(weak) else None


def require_full_rank(matrix: Array, names: list[str], gaps: Mapping[str, int]) -> None:
    n, p = matrix.shape
    if p == 0:
        raise ValueError("The linear model has no terms; give it an intercept or a covariate.")
    if n < (fewest := max(p + 2, 5)):
        raise ValueError(
            f"There are only {n} complete rows; a linear model with {p} columns needs at least "
            f"{fewest}. Use more data or fewer terms.{dropped_for(gaps)}"
        )
    if (bad := dependent_column(matrix)) is not None:
        is_spline = names[bad].startswith(("cc(", "cr(", "te("))  # their columns sum to one
        remedy = "give it constraints='center'" if is_spline else "drop it"
        raise ValueError(
            f"The linear term {names[bad]!r} is constant or collinear with those before it; "
            f"{remedy}.{dropped_for(gaps)}"
        )
