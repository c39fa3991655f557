"""The estimators and the windows behind a summary's numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..estimands.curves import CurveEstimand

_OF_SPLINES = (
    "Report the estimate, which is the penalised fit, with the interval. The std err and the "
    "interval are those of the corrected value, from a refit of that term without its penalty. "
    "Intervals are pointwise; corridor() is simultaneous."
)


def estimator_note(fit: CurveEstimand) -> str:
    """Which number of a table of points is which, and what to publish."""
    if fit.setting.by_splines:
        return _OF_SPLINES
    degrees = {cell.interval_smoother.degree for cell in fit.pointwise_cells}
    stepped = {type(cell).one_step for cell in fit.pointwise_cells}
    kinds = [
        words
        for kind, words in ((True, "one Newton step"), (False, "an exact fit"))
        if kind in stepped
    ]
    return (
        "Report the estimate, which is the fitted curve, with the interval. The std err and the "
        f"interval are those of the corrected value, which has less smoothing bias and more noise: "
        f"it is {' or '.join(kinds)} of a local polynomial of degree {max(degrees)}, in the "
        "interval's own window. The interval also allows for skew and ties, and always holds the "
        "estimate. Intervals are pointwise; corridor() is simultaneous."
    )


def bandwidth_table(fit: CurveEstimand, groups: Sequence[str] = ("",)) -> pd.DataFrame:
    """For each curve, the window of its estimate and that of its interval, at typical rows."""
    rows, design = [], fit.design
    intervals = iter(fit.pointwise_cells)
    for k, surface in enumerate(fit.surfaces):
        for name, curve in zip(design.cell_names, surface.curves, strict=True):
            group = groups[k // len(fit.losses)]
            keys = {"group": group, "q": fit.many and surface.loss.q, "cell": name}
            size = np.median(curve.smoother.widen(curve.bins, curve.sample.probes, curve.h, 0.0)[1])
            windows = {"estimate": (curve.h, size), "interval": next(intervals).typical_window}
            for use, (h, effective) in windows.items():
                row = {key: value for key, value in keys.items() if value} | {"for": use}
                row |= {f"width in {term}": own for term, own in zip(design.names, h, strict=False)}
                rows.append(
                    row | {"rows": curve.sample.nobs, "effective local n": round(effective)}
                )
    return pd.DataFrame(rows)


def summed_bandwidths(fit: CurveEstimand) -> str:
    """The range of those of the fits on which sums rest, in words."""
    widths: dict[str, list[float]] = {}
    for surface in fit.surfaces:
        for cell in surface.exact_influence:
            for name, h in zip(surface.setting.design.names, cell.working.h, strict=False):
                widths.setdefault(name, []).append(h)
    ends = {
        name: dict.fromkeys(f"{end(h):.3g}" for end in (min, max)) for name, h in widths.items()
    }
    return "a bandwidth of " + ", ".join(
        f"{' to '.join(own)} in {name}" for name, own in ends.items()
    )
