"""A Dask DataFrame that is too small for sums by bin, brought into memory."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..core.sample import effective_size
from ..data.table import Reading
from ..formulas import columns
from .complete import subset_rows
from .kinds import conformed
from .stream import Encoder, Stream

FEWEST_ROWS = 2000  # per smoothing variable, in each arm and cell


def is_small(stream: Stream) -> bool:
    """Whether some curve has too few rows for its bins, and all rows are no more than a sample."""
    census, sample = stream.census, stream.sample
    if census.rows + census.dropped > census.size:
        return False
    cells = range(len(sample.cells))
    weights = [sample.w[rows][sample.cell[rows] == cell] for rows in stream.arms for cell in cells]
    return min(effective_size(w) for w in weights if len(w)) < FEWEST_ROWS * len(sample.variables)


def _rows(encoder: Encoder, part: pd.DataFrame, number: int) -> list[pd.DataFrame]:
    frame = conformed(columns.as_frame(part), encoder.types)
    kept = np.flatnonzero(subset_rows(frame, encoder.extras))
    return [frame.iloc[kept].set_axis(part.index[kept])] if len(kept) else []


def gathered(stream: Stream, reading: Reading) -> Reading:
    """The same reading of a pandas frame, in which the rows keep their labels."""
    parts = stream.partitions.reduce(partial(_rows, stream.encoder), list.__add__, "gathering")
    frame = pd.concat(parts)
    return Reading(frame, reading.caller, None, reading.missing, stream.beside.in_sample(frame))
