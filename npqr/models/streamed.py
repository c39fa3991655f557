"""Fitting a model whose data are a Dask DataFrame."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._threads import execution, progress_delay, workers_in_force
from .._warnings import MassPointWarning, NpqrWarning, SmallSampleWarning
from ..core.losses import Loss
from ..core.sample import heavy_values
from ..data.controls import check_controls
from ..data.options import serial_of
from ..estimands import cautions
from ..estimands.combinations import GROUPS
from ..estimands.fit import Fit
from ..streaming.assembly import Assembly
from ..streaming.beside import IN_MEMORY
from ..streaming.gathered import FEWEST_ROWS
from ..streaming.newton import MOST_PASSES, last_pass
from ..streaming.passes import Passes
from .base import Model, bandwidth_by_level, is_smooth, smoother_of

_Model = TypeVar("_Model", bound=Model)


def _cautions(passes: Passes) -> list[NpqrWarning]:
    sample, notes = passes.stream.sample, list[NpqrWarning]()
    if (size := min(passes.sizes)) < (fewest := FEWEST_ROWS * len(sample.variables)):
        message = (
            f"A curve rests on {size:.0f} effective rows. With fewer than {fewest:,}, the errors "
            "of a fit to a Dask DataFrame can be too small or too large; fit those rows in memory."
        )
        notes.append(SmallSampleWarning(message))
    if sample.control_names and passes.losses[0].moves_in_steps and len(heavy_values(sample.y)):
        limit = cautions.LINEAR_LIMIT.format("Controls that enter linearly")
        notes.append(
            MassPointWarning(
                f"The response has mass points, where a quantile is flat and then jumps. {limit}"
            )
        )
    return notes


def fit_stream(
    model: _Model, losses: list[Loss], many: bool, bandwidths: list[Any], **options: Any
) -> tuple[_Model, list[Fit], list[NpqrWarning]]:
    """The model without its rows, each arm's fit, and the warnings. Each arm has a bandwidth."""
    if (stream := model._stream) is None:
        raise ValueError(
            "This model came with results that hold no rows. Fit the one that from_formula "
            "returned, or build it again from the Dask DataFrame."
        )
    sample, cells = stream.sample, len(stream.sample.cells)
    if serial_of(options["cov_type"], options["cov_kwds"], sample.groups, None):
        raise ValueError(
            "cov_type='HAC' is not supported with a Dask DataFrame. Pass long stretches of time, "
            "such as months, as groups=."
        )
    given, notes = [], []
    for rows, bandwidth, name in zip(stream.arms, bandwidths, GROUPS, strict=False):
        if not is_smooth(options["estimator"], bandwidth, options["degree"]):
            raise ValueError(
                "estimator='exact', which bandwidth= and degree= imply, needs the rows of a Dask "
                f"DataFrame in one place. Give a bandwidth with estimator='smooth'. {IN_MEMORY}"
            )
        own, whose = sample.take(rows), f"the {name} group" * (len(stream.arms) > 1)
        own.require_estimable(1, 1 + len(sample.names), whose)
        notes += check_controls(own, whose)
        widths = bandwidth_by_level(bandwidth, sample.names, len(losses) * cells, ["auto"])
        given += [widths[cell::cells] for cell in range(cells)]
    stream = replace(stream, partitions=replace(stream.partitions, delay=progress_delay()))
    passes = Passes(stream, losses, smoother_of(1, options["kernel"]).kernel, given)
    with execution(workers_in_force()[0], False):  # only the passes show their progress
        last, count = last_pass(passes)
        if count == MOST_PASSES and not last.is_settled:
            raise ValueError(
                f"The fit had not settled after {MOST_PASSES} passes over the Dask DataFrame. That "
                f"happens where the response has next to no noise. {IN_MEMORY}"
            )
    assembly = Assembly(last, 1 + bool(passes.jitters) + count)
    rules = ["auto" if isinstance(bandwidth, str) else "given" for bandwidth in bandwidths]
    fits = [assembly.fit(arm, rule, many) for arm, rule in enumerate(rules)]
    model = copy(model)
    vars(model).update(_design=assembly.design, _stream=None, _is_treated=np.zeros(0, bool))
    return model, fits, notes + _cautions(passes)
