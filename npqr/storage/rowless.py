"""What a file holds without the rows: what the results reported, and the means to predict.

The reports are read through the results' public names, so a new kind needs nothing here.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._warnings import NpqrWarning
from .predictor import Piece, Predictor, Summand
from .splines import read_basis, written_basis
from .tabulated import Tabulated
from .tabulating import predictor_of

State = dict[str, Any]

ALPHAS = (0.001, 0.005, 0.01, 0.02, 0.025, 0.05, 0.1, 0.2, 0.25, 0.32, 0.5)
_ATTRIBUTES = "nobs q params bse tvalues pvalues bandwidth constant conventional".split()
_MOST_COVARIANCES = 500  # coefficients, whose matrix grows with the square
_REPORTS = ("kind", "members", "attributes", "limits", "covariance", "tables", "footnotes")
_SUMMAND = ("sign", "ordered", "constants", "pieces", "boxes", "beta", "effects")


@dataclass(frozen=True, eq=False)
class Rowless:
    kind: str  # the results' class
    members: list[str]  # its public names
    attributes: dict[str, Any]
    limits: list[pd.DataFrame]  # for each of ALPHAS; empty without standard errors
    covariance: pd.DataFrame | None
    tables: list[tuple[str, list[list[str]]]]  # the summary's captions and cells
    footnotes: str | None
    predictor: Predictor | None
    tolerance: float


def of(results: Any, fit: object) -> Rowless:
    """Warnings are not raised again; the summary has them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NpqrWarning)
        predictor, tolerance = predictor_of(fit)
        summary = results.summary()
        own = {name: getattr(results, name) for name in _ATTRIBUTES if hasattr(results, name)}
        count = own["bse"].size if "bse" in own else 0
        return Rowless(
            kind=type(results).__name__,
            members=[name for name in dir(results) if not name.startswith("_")],
            attributes=own,
            limits=[results.conf_int(alpha) for alpha in ALPHAS] if count else [],
            covariance=results.cov_params() if 0 < count <= _MOST_COVARIANCES else None,
            tables=[(table.title, _cells(table)) for table in summary.tables],
            footnotes=summary.extra_txt,
            predictor=predictor,
            tolerance=tolerance,
        )


def _cells(table: Any) -> list[list[str]]:
    return [[str(cell.data) for cell in row] for row in table]


def _labelled(value: Any) -> Any:
    """A file's own columns and frames have no index."""
    if isinstance(value, pd.Series):
        return {"numbers": value.to_numpy(float), "rows": value.index, "name": value.name}
    if isinstance(value, pd.DataFrame):
        return {"numbers": value.to_numpy(float), "rows": value.index, "columns": value.columns}
    if isinstance(value, dict):
        return {name: _labelled(item) for name, item in value.items()}
    return list(map(_labelled, value)) if isinstance(value, list) else value


def _read_labelled(value: Any) -> Any:
    match value:
        case {"numbers": numbers, "rows": rows, "name": name}:
            return pd.Series(numbers, rows, name=name)
        case {"numbers": numbers, "rows": rows, "columns": columns}:
            return pd.DataFrame(numbers, rows, columns)
        case dict():
            return {name: _read_labelled(item) for name, item in value.items()}
    return list(map(_read_labelled, value)) if isinstance(value, list) else value


def _summand(summand: Summand) -> State:
    pieces = [
        {"level": level, "cell": cell, "axes": axes}
        | {"nodes": table.nodes, "values": table.values, "held": table.held}
        for level, cell, axes, table in summand.pieces
    ]
    state: State = dict(zip(_SUMMAND, summand, strict=False)) | {"pieces": pieces}
    if summand.splines:
        state |= {"basis": written_basis(summand.splines[0]), "theta": summand.splines[1]}
    return state


def _read_piece(state: State) -> Piece:
    table = Tabulated(state["nodes"], state["values"], state["held"])
    return Piece(state["level"], state["cell"], state["axes"], table)


def _read_summand(state: State) -> Summand:
    state = state | {"pieces": list(map(_read_piece, state["pieces"]))}
    splines = (read_basis(state["basis"]), state["theta"]) if "basis" in state else None
    return Summand(*(state[name] for name in _SUMMAND))._replace(splines=splines)


def written(kept: Rowless) -> State:
    state = {name: _labelled(getattr(kept, name)) for name in _REPORTS}
    state["tolerance"] = kept.tolerance
    if (predictor := kept.predictor) is None:
        return state
    summands = list(map(_summand, predictor.summands))
    return state | {"design": predictor.design, "linear": predictor.is_linear, "summands": summands}


def read(state: State) -> Rowless:
    predictor = None
    if "design" in state:
        summands = list(map(_read_summand, state["summands"]))
        predictor = Predictor(state["design"], state["linear"], summands)
    reports = {name: _read_labelled(state[name]) for name in _REPORTS}
    return Rowless(**reports, predictor=predictor, tolerance=state["tolerance"])
