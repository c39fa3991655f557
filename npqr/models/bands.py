"""Building corridors and pointwise intervals for a target."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._types import Array
from .._warnings import announce
from ..data import arguments
from ..data.design import Design, Points
from ..data.formula import label
from ..data.grid import axes, shown
from ..inference import paper
from ..inference.robust import Law
from ..report.plots import Picture
from ..smoothing.curve import EXACT_POINTS
from ..smoothing.lattice import on_lattice
from ..smoothing.local import Smoother
from ..smoothing.losses import Loss
from . import cautions
from .corridor import BANDS, Corridor
from .target import Blocks, Target, rearrange

METHODS = ("robust", "asymptotic", "bootstrap")
SIDES = ("two-sided", "lower", "upper")
REPS = 1000
_PLOTTED_ROWS = 4000


def picture(
    design: Design, losses: list[Loss], many: bool, points: Points, values: dict[str, Array],
    quantity: str, scatter: bool, coverage: float | None = None,
) -> Picture:  # fmt: skip
    """Values on a grid, with what a plot or a table needs to say about them."""
    found = axes(design)
    grid, data = points.frame.reset_index(drop=True), None
    for k, axis in enumerate(found):
        if axis.name not in grid or grid[axis.name].dtype == object:
            grid[axis.name] = shown(axis, points.x[:, k])
    if scatter:
        rows = np.linspace(0, design.n - 1, min(design.n, _PLOTTED_ROWS)).astype(int)
        where = {a.name: shown(a, design.x[rows, k]) for k, a in enumerate(found)}
        data = where, design.y[rows], design.cell[rows]
    return Picture(
        grid, [a.name for a in found], points.cell, design.cell_names,
        [label(f.code) for f in design.factors], [loss.q for loss in losses], many, losses[0].name,
        values, quantity, coverage, data,
    )  # fmt: skip


def describe(
    target: Target,
    points: Points,
    values: dict[str, Array],
    term: str | None = None,
    coverage: float | None = None,
) -> Picture:
    design, difference = target.design, len(target.arms) > 1
    quantity = f"effect on {design.response}" if difference else design.response
    quantity = quantity if term is None else f"slope of {quantity} in {term}"
    plain = term is None and not difference
    if plain and design.control_names:  # the data, moved to the controls' means
        middle = target.arms[0].surfaces[len(target.levels) // 2]
        design = replace(design, y=design.y - design.z @ middle.beta)
    return picture(design, target.losses, target.many, points, values, quantity, plain, coverage)


def _limits(blocks: Blocks, above: list[float], below: list[float]) -> tuple[Array, Array]:
    return (
        blocks.gather([b.limit(c) for b, c in zip(blocks.blocks, above, strict=True)]),
        blocks.gather([b.limit(-c) for b, c in zip(blocks.blocks, below, strict=True)]),
    )


def _pointwise(blocks: Blocks, alpha: float, side: str) -> tuple[Array, Array]:
    critical = [b.pointwise(alpha / 2 if side == "two-sided" else alpha) for b in blocks.blocks]
    endless = [np.inf] * len(critical)
    return _limits(
        blocks, endless if side == "upper" else critical, endless if side == "lower" else critical
    )


def _nest(
    estimate: Array, outer: tuple[Array, Array], inner: tuple[Array, Array], sort: bool
) -> dict[str, Array]:
    """Both bands, stretched where needed to hold the estimate."""
    limits = [rearrange(limit) if sort else limit for limit in (*outer, *inner)]
    lower, upper = np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)
    values = (
        estimate,
        lower,
        upper,
        np.clip(limits[2], lower, estimate),
        np.clip(limits[3], estimate, upper),
    )
    return dict(zip(BANDS, values, strict=True))


def _spread_out(values: dict[str, Array], known: Array) -> dict[str, Array]:
    out = {name: np.full((len(value), len(known)), np.nan) for name, value in values.items()}
    for name, value in values.items():
        out[name][:, known] = value
    return out


@dataclass(frozen=True)
class Evaluated:
    """A target on a grid. Points that have no estimate are set aside."""

    target: Target
    points: Points
    known: Array
    estimate: Array  # at the known points
    notes: list[str]

    @classmethod
    def on(cls, target: Target, points: Points, axis: int = 0, order: int = 0) -> "Evaluated":
        estimate = target.at(points, axis, order)
        known = np.asarray(~np.isnan(estimate).any(axis=0))
        if not known.any():
            raise ValueError(
                "No point of the grid has enough data near it. Choose points inside the data, or "
                "a larger bandwidth."
            )
        notes = announce(cautions.of_inference(target) + cautions.unsupported(points, estimate))
        return cls(target, points, known, estimate[:, known], notes)

    @property
    def inside(self) -> Points:
        return self.points.take(np.flatnonzero(self.known))

    def picture(self, values: dict[str, Array], alpha: float, term: str | None = None) -> Picture:
        return describe(self.target, self.points, _spread_out(values, self.known), term, 1 - alpha)

    def robust(
        self, blocks: Blocks, law: Law, alpha: float, side: str, term: str | None = None
    ) -> Corridor:
        above, below = law.critical(alpha, side)
        count = len(blocks.blocks)
        outer = _limits(blocks, [above] * count, [below] * count)
        sort = term is None and len(self.target.arms) == 1
        values = _nest(self.estimate, outer, _pointwise(blocks, alpha, side), sort)
        critical = float(np.mean([c for c in (above, below) if np.isfinite(c)]))
        drawn = self.picture(values, alpha, term)
        return Corridor(
            alpha, "robust", side, critical, drawn, law.draws.shape[1], self.notes, term
        )


def derivative_axis(design: Design, smoother: Smoother, term: Any, argument: str = "term") -> int:
    axis = arguments.term_number(term, design.names, argument)
    if smoother.degree == 0:
        raise ValueError("A local constant fit has no derivative; fit with degree=1 or more.")
    return axis


def corridor(
    target: Target, alpha: Any, method: Any, region: Any, grid: Any, side: Any, derivative: Any,
    reps: Any, rng: Any,
) -> Corridor:  # fmt: skip
    """Check the arguments of ``corridor`` and build one."""
    alpha = arguments.probability("alpha", alpha)
    arguments.choice("method", method, METHODS)
    arguments.choice("side", side, SIDES)
    if method == "asymptotic":
        arguments.unused("with method='asymptotic', which draws nothing", reps=reps)
    reps = arguments.replications(max(REPS, int(20 / alpha)) if reps is None else reps, alpha)
    generator = arguments.generator(rng)
    if method != "robust":
        _require_plain(target, method, side, derivative)
        return _published(
            Evaluated.on(target, target.grid(region, grid)), alpha, method, reps, generator
        )
    axis, order, term = 0, 0, None
    if derivative is not None and derivative is not False:
        axis = derivative_axis(
            target.design,
            target.first.smoother,
            None if derivative is True else derivative,
            "derivative",
        )
        order, term = 1, target.design.names[axis]
    evaluated = Evaluated.on(target, target.grid(region, grid), axis, order)
    blocks = target.blocks(evaluated.inside, axis, order)
    return evaluated.robust(blocks, Law.simulate(blocks.blocks, reps, generator), alpha, side, term)


def _require_plain(target: Target, method: str, side: str, derivative: Any) -> None:
    what = f"method={method!r}"
    cautions.refuse_options(target.design, target.first.serial, what)
    unfit = {
        "several levels": len(target.levels) > 1,
        f"side={side!r}": side != "two-sided",
        "derivative": derivative not in (None, False),
        "a degree above 1": target.first.smoother.degree > 1,
        "a difference of two groups": len(target.arms) > 1,
        "a model with no covariate": not target.design.names,
    }
    for name, found in unfit.items():
        if found:
            raise ValueError(f"{what} does not support {name}; the default, method='robust', does.")


def _published(
    evaluated: Evaluated, alpha: float, method: str, reps: int, rng: np.random.Generator
) -> Corridor:
    curve, estimate = evaluated.target.curves[0], evaluated.estimate
    if not curve.residuals.any():
        raise ValueError(
            f"method={method!r} needs residuals, but the fit is exact; use a larger bandwidth."
        )
    scaling = paper.Scaling(curve, curve.residuals, evaluated.inside.x, estimate[0])
    with np.errstate(all="ignore"):
        if method == "asymptotic":
            half, critical = paper.asymptotic(scaling, alpha)
        else:
            half, critical = paper.bootstrap(scaling, alpha, reps, rng)
        narrow = ndtri(1 - alpha / 2) * scaling.standard_error
    if not critical > 0:
        raise ValueError(
            f"method={method!r} has no usable critical value here; use the default method."
        )
    values = _nest(
        estimate, (estimate - half, estimate + half), (estimate - narrow, estimate + narrow), False
    )
    drawn = evaluated.picture(values, alpha)
    return Corridor(
        alpha, method, "two-sided", critical, drawn, reps * (method == "bootstrap"), evaluated.notes
    )


def intervals(
    target: Target, points: Points, alpha: float, estimate: Array
) -> tuple[Array, Array, Array]:
    """Pointwise standard errors and limits, each as levels by points."""
    known = np.flatnonzero(~np.isnan(estimate).any(axis=0))
    # Dependence is measured over the whole curve, however few points are asked for.
    anchors = target.grid(coarse=2.0) if target.dependence is not None else None

    def evaluate(some: Points) -> Array:
        out = []
        for start in range(0, len(some.x), 2000):
            part = some.take(np.arange(start, min(start + 2000, len(some.x))))
            blocks = target.blocks(part if anchors is None else part.followed_by(anchors))
            found = [
                blocks.gather([b.se for b in blocks.blocks]),
                *_pointwise(blocks, alpha, "two-sided"),
            ]
            out.append(np.vstack(found)[:, : len(part.x)])
        return np.hstack(out)

    def in_cell(cell: int, x: Array) -> Array:
        return evaluate(Points.bare(x, cell)).T

    out = np.full((3 * len(estimate), len(points.x)), np.nan)
    for cell in np.unique(points.cell[known]):
        rows = known[points.cell[known] == cell]
        if len(rows) <= EXACT_POINTS or points.z is not None:
            out[:, rows] = evaluate(points.take(rows))
        else:
            step = np.min([curve.step() for curve in target.curves], axis=0)
            out[:, rows] = on_lattice(partial(in_cell, cell), points.x[rows], step).T
    se, *limits = np.split(out, 3)
    lower, upper = (rearrange(limit) if len(target.arms) == 1 else limit for limit in limits)
    return se, np.minimum(lower, estimate), np.maximum(upper, estimate)
