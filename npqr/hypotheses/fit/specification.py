"""Testing a parametric model against a fitted smooth one."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...additive.component import Component
from ...additive.levels import Additive, components_of, curves_of
from ...estimands.curves import CurveEstimand
from ...estimands.evaluation import OnGrid, grid_of
from ...estimands.levels import Levels
from ..curves import bandwidth_ladder, leaves_band
from ..finding import Finding, HypothesisText, SearchOptions
from ..levels import coupled
from .averaged import null_on_grid
from .nulls import Null, claim_of, widened
from .smoothed import smoothed_scores, summed_scores

METHODS = ("sup", "corridor")


def _words(nulls: list[Null], method: str) -> HypothesisText:
    name = f"{method.title()} test of a parametric model"
    return HypothesisText(claim_of(nulls), "some other smooth function", name)


def _sup(estimand: CurveEstimand, nulls: list[Null], search: SearchOptions) -> Finding:
    ladder = bandwidth_ladder(estimand)
    reach = ladder[0] / estimand.setting.smoother.kernel.relative_width
    on = OnGrid.of(estimand, grid_of(estimand, search.region, search.grid, reach, 2.0))
    return Finding(_words(nulls, "sup"), on, *smoothed_scores(on, nulls, ladder, search))


def parametric(
    estimand: CurveEstimand, nulls: list[Null], method: str, search: SearchOptions
) -> Finding:
    """There is a null for each level."""
    found = _sup(estimand, nulls, search) if method == "sup" else None
    on = found.on if found else OnGrid.of(estimand, grid_of(estimand, search.region, search.grid))
    curves = [null_on_grid(null, estimand.design, on.inside) for null in nulls]
    known = [curve for curve in curves if curve is not None]
    shown = {"null": np.vstack(known)} if len(known) == len(nulls) else {}
    if found is None:
        if not shown or estimand.design.adjusted:
            raise ValueError(
                "method='corridor' needs a null that is a curve in the grid's own columns, and no "
                "controls or absorb=; use method='sup'."
            )
        found = leaves_band(on, shown["null"], search, _words(nulls, method))
    return replace(found, shown=found.shown | shown)


def of_component(estimand: Levels[Component], nulls: list[Null], search: SearchOptions) -> Finding:
    """The other components are left free, so that a fault in one of them is not laid on this."""
    component = estimand.middle
    matrix, own = component.columns()
    freed = [widened(null, matrix[:, ~own]) for null in nulls]
    found, name = _sup(estimand, freed, search), " and ".join(estimand.design.names)
    fitted = np.column_stack([null.y - null.residuals for null in freed])
    params, points = np.linalg.lstsq(matrix, fitted, rcond=1e-10)[0], found.on.inside
    middle = np.average(matrix[:, own], axis=0, weights=component.whole.w)
    curves = (component.own_columns(points) - middle) @ params[own]
    if component.moving:
        linear = np.column_stack([np.ones(len(matrix)), component.whole.z])
        rest = fitted - matrix[:, linear.shape[1] :] @ params[linear.shape[1] :]
        curves += component.moving.columns(points.x) @ np.linalg.lstsq(linear, rest, None)[0][1:]
    null = f"in {name}, {found.words.null}"
    words = HypothesisText(null, f"some other smooth function of {name}", "Sup test of a component")
    shown: dict[str, Array] = {} if freed[0].panel else {"null": curves.T}
    return replace(found, words=words, shown=shown)


def _of_linear_terms(
    estimand: Levels[Additive], nulls: list[Null], search: SearchOptions
) -> tuple[float, Array] | None:
    """The largest score along the fit's linear terms that the null lacks, and its draws."""
    design, first = estimand.design, components_of(estimand, curves_of(estimand.middle)[0])
    # Ten random contrasts stand in for a control that has too many levels for dense dummies.
    rng, held = np.random.default_rng(0), [e for e in design.effects if e.place is not None]
    columns = np.hstack(
        [design.z, *(rng.standard_normal((len(e.shares), 10))[e.level] for e in held)]
    )
    net, basis = columns.copy(), nulls[0].fit.basis.T
    if not columns.size:
        return None
    if panel := nulls[0].panel:
        panel.dummies.remove(net, design.w)
    net -= basis @ np.linalg.lstsq(basis, net, rcond=None)[0]
    if not (lacking := net.std(axis=0) > 1e-6 * columns.std(axis=0)).any():
        return None
    smooth = first.middle.columns().matrix[:, 1 + design.z.shape[1] :]
    freed = [widened(null, smooth) for null in nulls]
    values, draws = summed_scores(first, freed, net[:, lacking], search)
    return float(values.max()), draws


def of_components(
    estimand: Levels[Additive], nulls: list[Null], search: SearchOptions
) -> tuple[HypothesisText, list[Finding], tuple[float, Array] | None]:
    """Each component's test, and any of linear terms that the null lacks. Draws go together."""
    terms = curves_of(estimand.middle)
    *each, last = (search._replace(rng=rng) for rng in coupled(search.rng, len(terms) + 1))
    pairs = zip(terms, each, strict=True)
    found = [of_component(components_of(estimand, k), nulls, own) for k, own in pairs]
    words = _words(nulls, "sup")._replace(alternative="some other additive model")
    return words, found, _of_linear_terms(estimand, nulls, last)
