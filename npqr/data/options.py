"""The options that say what is fitted, and how rows go together."""

from collections.abc import Mapping

from .._types import Array, Keywords, Levels
from ..core.losses import LOSSES, Loss
from ..core.statistics import STATISTICS, require_gini
from ..formulas import arguments
from ..inference.serial import Serial
from .design import Design
from .order import require_serial_order
from .table import Table


def serial_of(
    cov_type: str | None,
    cov_kwds: Keywords | None,
    groups: Array | None,
    rows: Design | Table | None,
) -> Serial | None:
    """The serial dependence that `cov_type` asks for, for which any `rows` must be in order."""
    arguments.choice("cov_type", cov_type, (None, "robust", "cluster", "HAC"))
    if cov_type is not None and (cov_type == "cluster") != (groups is not None):
        remedy = "pass groups=" if groups is None else "it cannot be combined with groups"
        raise ValueError(f"cov_type={cov_type!r} does not fit this model: {remedy}.")
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise TypeError(f"cov_kwds must be a dict such as {{'maxlags': 4}}, not {cov_kwds!r}.")
    if cov_type != "HAC":
        if cov_kwds:
            raise ValueError(
                "cov_kwds is only for cov_type='HAC', where it gives 'maxlags'. For clusters, "
                "pass groups= to the model."
            )
        return None
    serial = Serial(_maxlags(cov_kwds or {}))
    if rows is not None:
        require_serial_order(rows.whole_rows, rows.index)
        serial.require_within(len(rows.y))
    return serial


def _maxlags(cov_kwds: Keywords) -> int | None:
    for key in cov_kwds:
        if key != "maxlags":
            raise ValueError(f"cov_kwds has the key {key!r}, but takes only 'maxlags'.")
    given = cov_kwds.get("maxlags")
    return None if given is None else arguments.lags("maxlags", given)


def loss_at(name: str, q: float | None) -> Loss:
    """The loss called `name`, at level q or one half."""
    level = 0.5 if q is None else arguments.probability("q", q)
    if arguments.choice("loss", name, LOSSES) == "mean" and level != 0.5:
        raise ValueError(
            f"q={q} cannot be used with loss='mean'; leave it out, or use loss='expectile'."
        )
    return LOSSES[name](level)


def losses_at(name: str, q: Levels | None) -> tuple[list[Loss], bool]:
    """That loss at each level, and whether the levels came as a sequence."""
    levels, many = arguments.levels(0.5 if q is None else q)
    return [loss_at(name, level) for level in levels], many


def functionals_at(
    name: str, q: Levels | None, statistic: str | None, y: Array
) -> tuple[list[Loss], bool]:
    """`losses_at`, or else one statistic of the response y."""
    if statistic is None:
        return losses_at(name, q)
    arguments.choice("statistic", statistic, STATISTICS)
    arguments.unused(
        f"with statistic={statistic!r}", q=q, loss=None if name == "quantile" else name
    )
    if statistic == "gini":
        require_gini(y)
    return [STATISTICS[statistic](0.5)], False
