"""The options that say what is fitted, and how rows go together."""

from .._types import Array, Levels
from ..core.losses import LOSSES, Loss
from ..formulas import arguments
from .design import Design
from .order import require_serial_order
from .table import Table


def is_serial(cov_type: str | None, groups: Array | None, rows: Design | Table | None) -> bool:
    """Whether `cov_type` asks for serial dependence, for which any `rows` must be in order."""
    arguments.choice("cov_type", cov_type, (None, "robust", "cluster", "HAC"))
    if cov_type is not None and (cov_type == "cluster") != (groups is not None):
        remedy = "pass groups=" if groups is None else "it cannot be combined with groups"
        raise ValueError(f"cov_type={cov_type!r} does not fit this model: {remedy}.")
    if cov_type == "HAC" and rows is not None:
        require_serial_order(rows.whole_rows, rows.index)
    return bool(cov_type == "HAC")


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
