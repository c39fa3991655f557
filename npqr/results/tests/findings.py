"""Where a test over windows found the estimand to depart: as a frame, in words and on a plot."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._lazy import cached_property
from ..._threads import execution
from ..._types import Array
from ...data.design import Points
from ...data.grid import axes, shown
from ...estimands.combinations import Centred
from ...estimands.evaluation import OnGrid, grid_of
from ...hypotheses.windows.multiscale import ALL_LEVELS, NO_TREND, SPREAD, Interval, Stretch
from ...hypotheses.windows.tests import WindowTest
from ...report.picture import Layout, Picture
from ..layout import layout_of

_BROADER = (
    "The corridor holds zero everywhere because it looks at one point at a time, while this test "
    "also averages over ranges of the covariates and of q, which can reveal a small but broad "
    "departure."
)


def _number(value: object) -> str:
    """To three digits, or to the unit."""
    if not isinstance(value, float):
        return str(value.round("s") if hasattr(value, "round") else value).removesuffix(" 00:00:00")
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


@dataclass(frozen=True, eq=False)
class Findings:
    """Nothing here is computed until it is asked for, so a p-value alone costs none of it."""

    found: WindowTest
    workers: tuple[int | None, bool | None]

    @cached_property
    def _stretches(self) -> list[Stretch]:
        with execution(*self.workers):
            return list(self.found.test.findings())

    def _ends(self, members: Array) -> tuple[Array, Array]:
        sites = self.found.sites
        return sites.low[members].min(axis=0), sites.high[members].max(axis=0)

    def _cell(self, members: Array) -> int | None:
        """The one cell that a window lies in, if the model has categories."""
        cells = np.unique(self.found.sites.points.cell[members])
        return int(cells[0]) if len(cells) == 1 and self.found.estimand.design.factors else None

    def _row(self, stretch: Stretch) -> dict[str, object]:
        estimand, row = self.found.estimand, dict[str, object]()
        low, high = self._ends(stretch.window.members)
        for a, axis in enumerate(axes(estimand.design)):
            ends = pd.Series(shown(axis, np.array([low[a], high[a]]))).sort_values().tolist()
            row[f"{axis.name}_from"], row[f"{axis.name}_to"] = ends
        if estimand.design.factors:
            cell = self._cell(stretch.window.members)
            row["cell"] = "all" if cell is None else self._layout_of_sites.cell_names[cell]
        if estimand.many:
            levels = estimand.levels
            combined = {ALL_LEVELS: "all", SPREAD: f"{levels[-1]:g} less {levels[0]:g}"}
            row["q"] = (dict(enumerate(levels)) | combined)[int(stretch.window.level)]
        trend = int(stretch.window.trend)
        row["measure"] = self.found.measured
        if trend != NO_TREND:
            row["measure"] = f"rise along {axes(estimand.design)[trend].name}"
        return row | {name: float(v) for name, v in stretch.interval._asdict().items()}

    @cached_property
    def frame(self) -> pd.DataFrame:
        example = Stretch(self.found.test.windows.take(0), Interval(0.0, 0.0, 0.0))
        return pd.DataFrame(map(self._row, self._stretches), columns=list(self._row(example)))

    def _sentence(self, stretch: Stretch) -> str:
        estimand, row = self.found.estimand, self._row(stretch)
        places = []
        for axis in axes(estimand.design):
            ends = dict.fromkeys(_number(row[f"{axis.name}_{end}"]) for end in ("from", "to"))
            places.append(f"{axis.name} {' to '.join(ends)}")
        if self._cell(stretch.window.members) is not None:
            places.append(str(row["cell"]))
        names = [name.replace("0.5 quantile", "median") for name in estimand.level_names]
        levels = {k: f"at the {name}" for k, name in enumerate(names)}
        levels[ALL_LEVELS] = f"over all fitted {estimand.losses[0].name}s"
        levels[SPREAD] = f"the {names[-1]} less the {names[0]}"
        places.append(levels[int(stretch.window.level)])
        return f"{', '.join(places)}: {self._amount(stretch)}."

    def _amount(self, stretch: Stretch) -> str:
        estimate, lower, upper = stretch.interval
        measured = self.found.measured
        if measured in ("slope", "curvature"):
            bound = f"at most {_number(upper)}" if estimate < 0 else f"at least {_number(lower)}"
            return f"a {measured} of {_number(estimate)} ({bound})"
        near, far = sorted([abs(lower), abs(upper)])
        limits = (
            f"{_number(near)} to {_number(far)}" if far < np.inf else f"at least {_number(near)}"
        )
        if (trend := int(stretch.window.trend)) != NO_TREND:
            name = axes(self.found.estimand.design)[trend].name
            way = "rises" if estimate > 0 else "falls"
            return f"it {way} by {_number(abs(estimate))} along {name} ({limits})"
        way = "higher" if estimate > 0 else "lower"
        way += " than on average" if measured == "less its average" else ""
        return f"{_number(abs(estimate))} {way} ({limits})"

    @property
    def notes(self) -> list[str]:
        """The findings in words, and why a corridor may not show them."""
        if not self._stretches:
            return []
        notes = [f"Found: {self._sentence(stretch)}" for stretch in self._stretches]
        notes.append(
            "The findings are averages over their rows, and their 95% intervals hold jointly."
        )
        values = self.picture.values
        if "lower" in values and not ((values["lower"] > 0) | (values["upper"] < 0)).any():
            notes.append(_BROADER)
        return notes

    @cached_property
    def _layout_of_sites(self) -> Layout:
        estimand, points = self.found.estimand, self.found.sites.points
        if not points.frame.shape[1]:
            design = estimand.design
            columns = [c for e in design.expressions[len(design.variables) :] for c in e.columns]
            examples = np.unique(design.cell, return_index=True)[1][points.cell]
            where = {a.name: shown(a, x) for a, x in zip(axes(design), points.x.T, strict=False)}
            cells = {name: design.frame[name].iloc[examples].array for name in columns}
            points = replace(points, frame=pd.DataFrame(where | cells, range(len(points.x))))
        return layout_of(estimand, points, with_data=False)

    @cached_property
    def _peak(self) -> tuple[int, int]:
        """The level and the site in the middle of the narrow window that departs most."""
        members, level = self.found.test.peak()
        held = np.flatnonzero(members)
        return level, int(held[len(held) // 2])

    @property
    def location(self) -> pd.Series:
        level, site = self._peak
        row = level * len(self.found.sites.mass) + site
        return self._layout_of_sites.frame({}).astype(object).iloc[row].rename(None)

    def _in_findings(self, points: Points) -> Array:
        """Levels by points."""
        marked = np.zeros((len(self.found.estimand.losses), len(points.x)), bool)
        for stretch in self._stretches:
            low, high = self._ends(stretch.window.members)
            inside = ((low <= points.x) & (points.x <= high)).all(axis=1)
            if (cell := self._cell(stretch.window.members)) is not None:
                inside &= points.cell == cell
            level = int(stretch.window.level)
            combined = {ALL_LEVELS: list(range(len(marked))), SPREAD: [0, -1]}
            marked[combined.get(level, [level])] |= inside
        return marked

    @cached_property
    def picture(self) -> Picture:
        """The estimate with the findings marked; for a level or its deviation, with a corridor."""
        found, estimand = self.found, self.found.estimand
        with execution(*self.workers):
            points = grid_of(estimand, found.search.region, found.search.grid)
            estimand = Centred(estimand) if found.measured == "less its average" else estimand
            on = OnGrid.quietly(estimand, points)
            values = {"estimate": on.estimate}
            if found.measured in ("average", "less its average"):
                draws = on.band.errors.suprema(1000, np.random.default_rng(0))
                values = on.band.simultaneous(draws, 0.05, "two-sided")[0]
        values = on.whole(values)
        values["found"] = np.where(self._in_findings(points), values["estimate"], np.nan)
        layout = layout_of(estimand, points)
        level, site = self._peak
        sites, spans = found.sites.points, np.ptp(points.x, axis=0) + 1e-300
        distances = np.abs((points.x - sites.x[site]) / spans).sum(axis=1)
        nearest = np.nanargmin(distances + 10 * (points.cell != sites.cell[site]))
        mark = layout.frame({}).astype(object).iloc[level * len(points.x) + nearest].rename(None)
        return replace(layout.showing(values, 0.95 if "lower" in values else None), mark=mark)
