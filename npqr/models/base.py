"""How every model reads its data and its fitting options."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._types import Array, ArrayLike, Column, Data, Groups, Keywords, Names, Rows
from ..core.kernels import KERNELS, Kernel
from ..core.losses import Loss
from ..core.smoother import Smoother
from ..data.arrays import frame_from_arrays
from ..data.controls import check_controls
from ..data.design import Design
from ..data.options import serial_of
from ..data.reading import Formulas, read_design
from ..data.table import Reading
from ..estimands.fit import Fit
from ..formulas import arguments, columns
from ..formulas.formula import caller_names, sides
from ..formulas.frames import is_dask_frame
from ..linear.controls import Controls
from ..local.level import RULES, LevelFit, SmoothingProblem
from ..streaming.gathered import gathered, is_small
from ..streaming.stream import Stream, read_stream


class Model:
    """A response and its covariates."""

    _additive: ClassVar[bool] = False
    _array_suffix: ClassVar[str] = ""  # ends the formula that stands for arrays
    _streams: ClassVar[bool] = False  # whether it takes a Dask DataFrame
    _stream: Stream | None = None  # `_design` is then a sample's
    _design: Design
    fit: Callable[..., Any]  # each class has its own options

    def __init__(
        self,
        endog: ArrayLike,
        exog: Rows,
        *,
        missing: str = "drop",
        weights: Column | None = None,
        groups: Groups | None = None,
    ) -> None:
        frame, formula = frame_from_arrays(endog, exog)
        reading = Reading(frame, {}, None, missing, {"weights": weights, "groups": groups})
        self._read(reading, Formulas(formula + self._array_suffix))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: ArrayLike | None = None,
        *,
        missing: str = "drop",
        eval_env: Names = 0,
        weights: Column | None = None,
        controls: str | None = None,
        absorb: str | None = None,
        groups: Groups | None = None,
    ) -> Self:
        """Build the model from a patsy formula.

        Parameters
        ----------
        formula : str
            Each numeric term on the right is a smoothing variable. A formula is Python
            code: run only those that you trust.
        data : DataFrame, polars frame or dict of arrays
            It is never modified. The local models and `QuantileTreatmentEffect` also take a Dask
            DataFrame, which is read once here and again by ``fit``.
        subset : array, optional
            One boolean per row, or labels of the index.
        missing : {"drop", "raise"}
            What a gap in any column used gets.
        eval_env : int or dict
            How many frames up the stack to look for the formula's other names.
        weights : str or array, optional
            Sampling weights.
        controls : str, optional
            A right-hand side that enters linearly, such as ``"educ + C(region)"``.
        absorb : str, optional
            Fixed effects whose coefficients are not reported, such as ``"firm + year"`` or
            ``"state:year"``. Curves are shown at the rows' average effect.
        groups : str, array or list of two, optional
            Cluster labels; ``["firm", "year"]`` clusters two ways.
        """
        extras = {"weights": weights, "groups": groups}
        reading = Reading(
            cls._frame_for(formula, data), caller_names(eval_env), subset, missing, extras
        )
        return cls.__new__(cls)._read(reading, Formulas(formula, controls, absorb))

    @classmethod
    def _frame_for(cls, formula: str, data: Any) -> pd.DataFrame:
        return data if cls._streams and is_dask_frame(data) else frame_for(formula, data)

    @property
    def _is_streamed(self) -> bool:
        return self._stream is not None or self._design.counts is not None

    def _read_stream(self, reading: Reading, formulas: Formulas, **options: Any) -> Self:
        stream = read_stream(reading, formulas, **options)
        if is_small(stream):
            return self._read(gathered(stream, reading), formulas, **options)
        self._stream, self._design = stream, stream.sample
        self._design.require_estimable(0, 1)
        check_controls(self._design)
        return self

    def _read(self, reading: Reading, formulas: Formulas) -> Self:
        if is_dask_frame(reading.data):
            return self._read_stream(reading, formulas)
        self._design = read_design(reading, formulas, self._additive)[0]
        if not self._design.variables:
            found = [factor.code for factor in self._design.factors]
            raise ValueError(
                f"{type(self).__name__} needs a numeric covariate to smooth, but the formula has "
                + (f"only the categorical terms {found}." if found else "none.")
            )
        self._design.require_estimable(0, 1)
        check_controls(self._design, additive=self._additive)
        return self

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._design.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' ``params``."""
        return Controls.zero(self._design).names

    def __repr__(self) -> str:
        design = self._design
        rows = design.nobs if self._stream is None else self._stream.census.rows
        return (
            f"<{type(self).__name__}: {design.response} on {', '.join(design.names) or '1'}, "
            f"{rows} rows>"
        )


class DesignModel:
    """A model whose results hold one effect for each level."""

    _headings: tuple[str, list[str]] | None = None  # those of some results, for their tables

    @property
    def _response(self) -> str:
        raise NotImplementedError

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._headings[0] if self._headings else self._response

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' ``params``."""
        return list(self._headings[1]) if self._headings else ["effect"]


def frame_for(formula: str, data: Data) -> pd.DataFrame:
    """The data as a frame. A fault in the formula comes first: the two may have been swapped."""
    sides(formula)
    return columns.as_frame(data)


def smoother_of(
    degree: int, kernel: str, highest: int = 3, kernels: dict[str, Kernel] = KERNELS
) -> Smoother:
    name = arguments.choice("kernel", kernel, kernels)
    return Smoother(kernels[name], arguments.integer("degree", degree, 0, highest))


def is_smooth(estimator: str, bandwidth: object, degree: int = 1) -> bool:
    """Whether these arguments ask for the smooth estimator."""
    has_degree = arguments.integer("degree", degree, 0, 3) != 1
    if arguments.choice("estimator", estimator, ("auto", "smooth", "exact")) != "smooth":
        is_chosen = isinstance(bandwidth, str) and bandwidth == "auto"
        return estimator == "auto" and is_chosen and not has_degree
    if has_degree:
        raise ValueError(
            "estimator='smooth' blends a local line and a local quadratic, so it takes no degree; "
            "use estimator='exact'."
        )
    if isinstance(bandwidth, str) and bandwidth in ("cv", "rule_of_thumb"):
        raise ValueError(
            f"bandwidth={bandwidth!r} is a rule for estimator='exact'. The smooth estimator takes "
            "'auto' or numbers."
        )
    return True


def setting_of(
    design: Design,
    bandwidth: object,
    smoother: Smoother,
    cov_type: str | None,
    cov_kwds: Keywords | None,
    smooth: bool = False,
) -> SmoothingProblem:
    serial = serial_of(cov_type, cov_kwds, design.groups, design)
    rule = str(bandwidth) if isinstance(bandwidth, str) else "given"
    if rule in ("cv", "rule_of_thumb") and (serial or design.groups is not None):
        raise ValueError(
            f"bandwidth={bandwidth!r} assumes independent rows, so it does not support groups or "
            "cov_type='HAC'; use 'auto'."
        )
    return SmoothingProblem(
        design, smoother, serial, rule, smooth=smooth and bool(design.variables)
    )


def bandwidth_by_level(
    bandwidth: object, names: list[str], count: int, rules: Collection[str]
) -> list[Array | None]:
    """A row of bandwidths for each level and cell, or None where a rule is to choose it."""
    rows = [bandwidth] * count
    if isinstance(bandwidth, pd.DataFrame):  # as results report it
        if bandwidth.shape != (count, len(names)):
            raise ValueError(
                f"A bandwidth frame needs a row per q and cell ({count}) and the columns {names}."
            )
        rows = [row for _, row in bandwidth.iterrows()]
        if "q" in bandwidth.index.names:  # levels are fitted in increasing order
            order = np.argsort(bandwidth.index.get_level_values("q"), kind="stable")
            rows = [rows[k] for k in order]
    found = (arguments.bandwidth(row, names, rules) for row in rows)
    return [None if isinstance(h, str) else h for h in found]


def fit_surfaces(
    setting: SmoothingProblem, losses: list[Loss], bandwidth: object, whose: str = ""
) -> list[LevelFit]:
    """One surface per level."""
    design, smoother = setting.design, setting.smoother
    cells = len(design.cells)
    rows = bandwidth_by_level(bandwidth, design.names, len(losses) * cells, RULES)
    chosen: Any = (
        rows[::cells] if rows[0] is None else np.array(rows).reshape(len(losses), cells, -1)
    )
    design.require_estimable(smoother.degree, smoother.coefficients(len(design.names) or 1), whose)
    return Fit.surfaces_of(setting, losses, chosen)
