"""What a file holds for each kind of fit, written out so that no rename can change it.

Version 2 has more kinds of value than version 1 (see `packing`), fixed effects and two-way
clusters. An additive model no longer stores its pilot's covariance. Version 3 adds the smooth
estimator's curves; a fit without them is the exact estimator's. Its linear fits have any loss and
several levels, and it holds more causal designs (see `designs`). Version 4 adds the values of
terms that use the caller's functions (see `checks`), files without data (see `rowless`), the
correction of a short panel, and additive models of penalised splines (see `splines`).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .._types import Array, FileName
from ..adaptive.estimand import Adaptive, Tuning, narrow_pilot
from ..adaptive.windows import AdaptiveCurve
from ..additive.component import part_of
from ..additive.kernel_estimators import univariate
from ..additive.kernel_fit import KernelComponent, KernelFit
from ..additive.spline_fit import SplineFit
from ..additive.spline_pilot import SplinePilot
from ..causal.decomposition import Decomposed
from ..causal.discontinuity import Discontinuity, sided
from ..causal.unconditional import Unconditional
from ..core.kernels import CUTOFF_KERNELS, KERNELS, Kernel
from ..core.losses import LOSSES, Quantile
from ..core.sample import Sample
from ..core.smoother import Smoother
from ..core.splines import Splines
from ..data.design import Design
from ..estimands.combinations import Effect, group_rows
from ..estimands.curves import CurveEstimand
from ..estimands.fit import Fit
from ..estimands.levels import Levels
from ..linear.censored import CensoredEstimand
from ..linear.estimand import LinearEstimand
from ..linear.instrumented import IVEstimand
from ..linear.rif import RIFEstimand
from ..local.blend import Blend, SmoothCurve
from ..local.curve import Curve
from ..local.level import LevelFit, SmoothingProblem
from ..local.varying import Tilt, VaryingWindow
from . import archive, checks, designs, lines, rowless, splines, summed, terms
from .rowless import Rowless
from .serial import read_serial, written_serial
from .trust import Trust

Saved: TypeAlias = (
    Fit
    | Effect
    | Levels[Any]
    | LinearEstimand
    | Unconditional[Any]
    | Decomposed
    | Discontinuity
    | Rowless
)
State: TypeAlias = dict[str, Any]


def _smooth(curve: SmoothCurve) -> State:
    blend, window = curve.blend, curve.blend.window
    return {
        "bins": blend.working.x,
        "response": blend.working.y,
        "weights": blend.working.w,
        "counts": window.bins.w,
        "log_variances": window.bins.y,
        "window": window.h,
        "fewest_rows": window.rows,
        "typical_variance": window.typical,
        "tilt": list(map(float, window.tilt)),
        "bandwidths": blend.h,
        "narrowest": blend.least,
        "box": curve.box,
        "knots": curve.knots,
        "values": curve.values,
    }


def _read_smooth(state: State, kernel: Kernel) -> SmoothCurve:
    x, numbers = state["bins"], np.arange(len(state["counts"]))
    counts = Sample(x, state["log_variances"], state["counts"], numbers)
    window = VaryingWindow(
        counts, kernel, state["window"], state["fewest_rows"], state["typical_variance"]
    )
    window = replace(window, tilt=Tilt(*state.get("tilt", ())))
    working = Sample(x, state["response"], state["weights"], numbers)
    blend = Blend(working, window, state["bandwidths"], state["narrowest"])
    return SmoothCurve(blend, state["box"], state["knots"], state["values"])


def _arm(fit: Fit) -> State:
    setting = fit.setting
    return {
        "loss": fit.losses[0].name,
        "kernel": setting.smoother.kernel.name,
        "degree": setting.smoother.degree,
        **written_serial(setting.serial),
        "rule": setting.rule,
        "levels": fit.levels,
        "bandwidths": np.array([s.h for s in fit.surfaces]),
        "controls": np.array([s.beta for s in fit.surfaces]),
        "effects": np.array([s.effects for s in fit.surfaces]),
        "smooths": [list(map(_smooth, s.smooths)) for s in fit.surfaces],
        "corrections": [s.correction for s in fit.surfaces],
        "sums": summed.written(fit),
    }


def _read_arm(state: State, arm: State, rows: Array | None = None) -> Fit:
    design: Design = state["design"]
    smoother = Smoother(CUTOFF_KERNELS[arm["kernel"]], arm["degree"])
    own = design if rows is None else design.take(rows)
    smooths = [
        [_read_smooth(cell, smoother.kernel) for cell in level]
        for level in arm.get("smooths", [[]] * len(arm["levels"]))
    ]
    setting = SmoothingProblem(own, smoother, read_serial(arm), arm["rule"], rows, bool(smooths[0]))
    effects = arm["effects"] if design.effects else np.zeros((len(arm["levels"]), 0))
    corrections = arm.get("corrections", np.zeros((len(arm["levels"]), 0)))
    levels: Any = zip(
        arm["levels"],
        arm["bandwidths"],
        arm["controls"],
        effects,
        smooths,
        corrections,
        strict=True,
    )
    surfaces = [LevelFit(setting, LOSSES[arm["loss"]](q), *found) for q, *found in levels]
    surfaces = summed.read(arm["sums"], surfaces) if arm.get("sums") else surfaces
    return Fit(design, surfaces, state["many"])


def _local(fit: Fit) -> State:
    return {"design": fit.design, "many": fit.many, "arm": _arm(fit)}


def _effect(fit: Effect) -> State:
    arms, rows = list(map(_arm, fit.arms)), fit.setting.rows
    return {"design": fit.design, "many": fit.many, "treated_rows": rows, "arms": arms}


def _read_effect(state: State) -> Effect:
    rows = group_rows(np.isin(np.arange(state["design"].n), state["treated_rows"]))
    return Effect(*(_read_arm(state, *arm) for arm in zip(state["arms"], rows, strict=True)))


def _additive(fit: KernelFit) -> State:
    def by_row(curve: Curve) -> State:
        order, sample, loss = np.argsort(curve.sample.rows), curve.sample, curve.loss
        rows = {"y": sample.y[order], "w": sample.w[order]}
        return rows | {"h": curve.h, "loss": loss.name, "q": loss.q}

    def component(c: KernelComponent) -> State:
        estimate = by_row(c.estimate) if isinstance(c.estimate, Curve) else _smooth(c.estimate)
        smooths = list(map(_smooth, c.surface.smooths))
        curves = {"estimate": estimate, "pilot": by_row(c.curves[0]), "smooths": smooths}
        return curves | {"offset": c.offset, "partial": c.design.y}

    return {
        "design": fit.design,
        "constant": fit.constant,
        "method": fit.method,
        "kernel": fit.setting.smoother.kernel.name,
        **written_serial(fit.setting.serial),
        "rule": fit.setting.rule,
        "knots": fit.pilot.splines.knots,
        "params": fit.pilot.params,
        "effects": fit.pilot.effects,
        "corrected": fit.pilot.corrected,
        "components": list(map(component, fit.components)),
    }


def _read_additive(state: State) -> KernelFit:
    design, smoother = state["design"], Smoother(KERNELS[state["kernel"]], 1)
    first, components = state["components"][0]["pilot"], []
    loss = LOSSES[first["loss"]](first["q"])
    effects = state["effects"] if design.effects else np.zeros(0)
    fitted = state["params"], effects, state.get("corrected", False)
    pilot = SplinePilot(design, loss, Splines(state["knots"]), *fitted)
    for a, saved in enumerate(state["components"]):
        own, final = saved["pilot"], saved["estimate"]
        smooths = [_read_smooth(smooth, smoother.kernel) for smooth in saved.get("smooths", [])]
        alone = part_of(design, [a], own["y"])
        setting = SmoothingProblem(
            alone, smoother, read_serial(state), state["rule"], smooth=bool(smooths)
        )
        estimate: Curve | SmoothCurve
        if smooths:
            estimate = _read_smooth(final, smoother.kernel)
        else:
            sample = univariate(design.x[:, a], final["y"], final["w"])
            sample = replace(sample, w=final["w"][sample.rows])  # already scaled to mean one
            estimate = Curve(sample, LOSSES[final["loss"]](final["q"]), smoother, final["h"])
        surface = LevelFit(setting, loss, own["h"][None], smooths=smooths)
        shown = part_of(design, [a], saved["partial"])
        components.append(KernelComponent(shown, surface, estimate, saved["offset"], pilot, a))
    return KernelFit(design, components, state["constant"], state["method"])


def _adaptive(fit: Adaptive) -> State:
    curve, t = fit.curve, fit.tuning
    return {
        "design": fit.design,
        "q": curve.loss.q,
        "kernel": curve.smoother.kernel.name,
        "degree": curve.smoother.degree,
        "ladder": curve.ladder,
        "critical": curve.critical,
        "scale": curve.scale[np.argsort(curve.sample.rows)],
        "smooth": curve.smooth,
        "controls": fit.pilot.beta,
        "effects": fit.pilot.effects,
        "correction": fit.pilot.correction,
        "tuning": {"alpha": t.alpha, "power": t.power, "noise": t.noise, "reps": t.reps}
        if t
        else {},
    }


def _read_adaptive(state: State) -> Adaptive:
    smoother, t = Smoother(KERNELS[state["kernel"]], state["degree"]), state["tuning"]
    design, loss = state["design"], Quantile(state["q"])
    correction = state.get("correction", np.zeros(0))
    linear = (state["controls"], state["effects"], correction) if design.adjusted else ()
    pilot = narrow_pilot(SmoothingProblem(design, smoother, None, "given"), loss, linear)
    sample = pilot.curves[0].sample
    windows = state["ladder"], state["critical"], state["scale"][sample.rows], state["smooth"]
    curve = AdaptiveCurve(sample, loss, smoother, *windows)
    tuning = Tuning(t["alpha"], t["power"], t["noise"], t["reps"]) if t else None
    return Adaptive(design, pilot, curve, tuning)


def _levels(write: Callable[[Any], State], fit: Levels[Any]) -> State:
    """A single level's state, or the design and a list of such states without it."""
    states = list(map(write, fit.parts))
    if not fit.many:
        return states[0]
    return {"design": fit.design, "levels": [state | {"design": None} for state in states]}


def _read_levels(read: Callable[[State], CurveEstimand], state: State) -> Levels[Any]:
    states = [own | {"design": state["design"]} for own in state.get("levels", [state])]
    return Levels(list(map(read, states)), "levels" in state)


def _discontinuity(fit: Discontinuity) -> State:
    jump = {"cutoff": fit.cutoff, "bandwidths": fit.bandwidths, "rule": fit.rule, "sign": fit.sign}
    return _local(fit.fit) | jump | {"design": fit.design}


def _read_discontinuity(state: State) -> Discontinuity:
    design, cutoff = state["design"], state["cutoff"]
    sides = _read_arm(state | {"design": sided(design, cutoff)}, state["arm"])
    jump = state["bandwidths"], state["rule"], state.get("sign", 1)
    return Discontinuity(design, cutoff, sides, *jump)


_KINDS: dict[str, tuple[type, Callable[[Any], State], Callable[[State], Saved]]] = {
    "LocalResults": (Fit, _local, lambda state: _read_arm(state, state["arm"])),
    "EffectResults": (Effect, _effect, _read_effect),
    "AdditiveResults": (
        KernelFit,
        partial(_levels, _additive),
        partial(_read_levels, _read_additive),
    ),
    "SplineResults": (SplineFit, splines.written, splines.read),
    "AdaptiveResults": (
        Adaptive,
        partial(_levels, _adaptive),
        partial(_read_levels, _read_adaptive),
    ),
    "LinearResults": (LinearEstimand, lines.written, lines.read),
    "IVQuantResults": (IVEstimand, lines.instrumented, lines.read_instrumented),
    "CensoredResults": (CensoredEstimand, lines.written, lines.read_censored),
    "RIFResults": (RIFEstimand, lines.rif, lines.read_rif),
    "UnconditionalResults": (Unconditional, designs.written, designs.read),
    "DecompositionResults": (Decomposed, designs.decomposed, designs.read_decomposed),
    "DiscontinuityResults": (Discontinuity, _discontinuity, _read_discontinuity),
}
_READERS = {name: read for name, (_, _, read) in _KINDS.items()}
_READERS["LinearExpectileResults"] = lines.read_expectile
_ROWLESS = "FitWithoutData"
_READERS[_ROWLESS] = rowless.read


def _kind_of(fit: object) -> str:
    for name, (kind, _, _) in _KINDS.items():
        if type(fit.middle if isinstance(fit, Levels) else fit) is kind:
            return name
    raise ValueError(
        "A component, a spread or a shortfall is saved with its model: save "
        "the results that it came from."
    )


def _write(path: FileName, kind: str, state: State) -> None:
    archive.write(path, kind, state | {"checks": checks.written(state)})


def save(path: FileName, fit: object, notes: list[str]) -> None:
    kind = _kind_of(fit)
    _write(path, kind, _KINDS[kind][1](fit) | {"notes": notes})


def save_without_data(path: FileName, results: object, fit: object) -> None:
    _kind_of(fit)  # a part is refused here too
    save_rowless(path, rowless.of(results, fit))


def save_rowless(path: FileName, kept: Rowless) -> None:
    _write(path, _ROWLESS, rowless.written(kept) | {"notes": []})


def load(path: FileName, trust: Trust) -> tuple[Saved, list[str]]:
    """The fit in a file, and its warnings. No term runs before all have been vetted."""
    kind, state = archive.read(path, trust)
    try:
        for found in terms.held(state):
            trust.admit(found, str(path))
        checks.verify(state, str(path))
        return _READERS[kind](state), state["notes"]
    except (KeyError, TypeError, AttributeError, IndexError):
        raise ValueError(f"{str(path)!r} is damaged: it does not hold whole results.") from None
