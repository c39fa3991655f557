"""When a fit or a corridor should come with a warning."""

import numpy as np

from .._types import Array
from .._warnings import MassPointWarning, NpqrWarning, SmallSampleWarning, SupportWarning
from ..data.design import Design, Points
from ..data.order import out_of_order
from ..smoothing.curve import Curve
from ..smoothing.losses import Loss
from ..smoothing.sample import heavy_values, thin
from .base import Estimand

FEWEST_CLUSTERS = 30
FEWEST_BEYOND = 10  # per smoothing variable, for a corridor
FEWEST_ROWS = {1: 50, 2: 100, 3: 400, 4: 1000}


def few_clusters(groups: Array | None) -> list[NpqrWarning]:
    if groups is None or (count := len(np.unique(groups))) >= FEWEST_CLUSTERS:
        return []
    return [SmallSampleWarning(
        f"There are only {count} clusters; with fewer than {FEWEST_CLUSTERS}, cluster-robust "
        "corridors and tests can be far from their level."
    )]  # fmt: skip


def far_level(size: float, losses: list[Loss], fewest: float = FEWEST_BEYOND) -> list[NpqrWarning]:
    loss = min(losses, key=lambda loss: loss.tail)
    if loss.tail == 0.5 or size * loss.tail >= fewest - 1e-9:
        return []
    return [SmallSampleWarning(
        f"Only about {size * loss.tail:.3g} of {size:.0f} rows are expected beyond q={loss.q:g}; "
        f"with fewer than {fewest:g}, the estimate and its corridor cannot be trusted."
    )]  # fmt: skip


def _mass_point_warning(levels: set[float], values: set[float]) -> list[NpqrWarning]:
    if not values:
        return []
    return [MassPointWarning(
        f"The fit at q={', '.join(f'{q:g}' for q in sorted(levels))} sits in places on a mass "
        f"point of the response ({', '.join(f'{v:g}' for v in sorted(values)[:3])}). A quantile is "
        "flat there and then jumps, so inference on it is approximate."
    )]  # fmt: skip


def mass_points(curves: list[Curve]) -> list[NpqrWarning]:
    levels, values = set[float](), set[float]()
    for curve in curves:
        if len(heavy := curve.mass_points):
            fit = curve.at(curve.sample.probes)[:, None]
            on = np.abs(fit - heavy) <= 1e-9 * curve.sample.standardised[2]
            # A count's quantile is a mass point even where the fit passes between two.
            adjacent = np.diff(np.searchsorted(np.unique(thin(curve.sample.y)), heavy)) == 1
            on[:, :-1] |= adjacent & (fit > heavy[:-1]) & (fit < heavy[1:])
            hit = heavy[on.sum(axis=0) >= 3]
            values.update(hit)
            levels.update([curve.loss.q] * len(hit))
    return _mass_point_warning(levels, values)


def on_mass_point(y: Array, q: float) -> list[NpqrWarning]:
    """For fits that never pass exactly through y: whether its own quantile is a mass point."""
    own = np.quantile(y, q, method="inverted_cdf")
    return _mass_point_warning({q}, {own} & set(heavy_values(y)))


def of_order(design: Design, serial: bool) -> list[NpqrWarning]:
    return out_of_order(design.whole_rows, design.index) if serial else []


def thin_windows(thin: Array) -> list[NpqrWarning]:
    message = (
        f"{thin.sum()} of {len(thin)} points have too few rows near them for the level, so the "
        "estimate there can be far off. Keep to where the data are, or use a larger bandwidth."
    )
    return [SupportWarning(message)] * bool(thin.any())


def of_fit(estimand: Estimand) -> list[NpqrWarning]:
    smallest = min(curve.sample.size for curve in estimand.curves)
    return (
        far_level(smallest, estimand.losses)
        + few_clusters(estimand.design.groups)
        + mass_points(estimand.curves)
    )


def of_inference(estimand: Estimand) -> list[NpqrWarning]:
    smallest, d = min(curve.sample.size for curve in estimand.curves), estimand.curves[0].sample.d
    notes = far_level(smallest, estimand.losses, FEWEST_BEYOND * d) + few_clusters(
        estimand.design.groups
    )
    if smallest < FEWEST_ROWS[d] - 1e-6:
        notes.append(SmallSampleWarning(
            f"A curve in {d} variable{'s' * (d > 1)} rests on {smallest:.0f} effective rows; "
            f"with fewer than {FEWEST_ROWS[d]}, corridors and tests may miss their level."
        ))  # fmt: skip
    return notes


def unsupported(points: Points, values: Array) -> list[NpqrWarning]:
    """The points' own notes, and one for complete points at which `values` is NaN."""
    count = int((np.isnan(values).any(axis=0) & points.complete).sum())
    message = (
        f"{count} of {len(points.x)} points have no data, or too little, near them: the result "
        "there is NaN."
    )
    return points.notes + [SupportWarning(message)] * (count > 0)


def refuse_options(design: Design, serial: bool, what: str) -> None:
    """Refuse, by name, the data features that `what` does not cover."""
    present = {
        "weights": design.weights is not None,
        "groups": design.groups is not None,
        "cov_type='HAC'": serial,
        "controls": design.control_names,
        "categorical terms": design.factors,
    }
    for name, found in present.items():
        if found:
            raise ValueError(f"{what} does not support {name}.")
