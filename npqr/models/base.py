"""How every nonparametric model reads its data and its fitting options."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._threads import run
from ..data import arguments
from ..data.design import Design, read_design
from ..data.formula import caller_names
from ..data.table import frame_from_arrays
from ..smoothing.kernels import KERNELS
from ..smoothing.local import Smoother
from ..smoothing.losses import LOSSES, Loss
from .surface import RULES, Surface, samples_of


class Model:
    """A response and its covariates."""

    _additive: ClassVar[bool] = False

    def __init__(
        self, endog: Any, exog: Any, *, missing: str = "drop", weights: Any = None,
        groups: Any = None,
    ) -> None:  # fmt: skip
        frame, formula = frame_from_arrays(endog, exog)
        self._read(formula, frame, {}, None, missing, None, weights=weights, groups=groups)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, missing: str = "drop",
        eval_env: Any = 0, weights: Any = None, controls: str | None = None, groups: Any = None,
    ) -> Self:  # fmt: skip
        """Build the model from a patsy formula.

        Parameters
        ----------
        formula : str
            Each numeric term on the right is a smoothing variable. A formula is Python
            code: run only those that you trust.
        data : DataFrame, polars frame or dict of arrays
            It is never modified.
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
        groups : str or array, optional
            Cluster labels.
        """
        model = cls.__new__(cls)
        caller = caller_names(eval_env)
        model._read(
            formula, data, caller, subset, missing, controls, weights=weights, groups=groups
        )
        return model

    def _read(self, *reading: Any, **extras: Any) -> None:
        extras["additive"] = self._additive
        self._design = read_design(*reading, **extras)[0]
        if not self._design.variables:
            found = [factor.code for factor in self._design.factors]
            raise ValueError(
                f"{type(self).__name__} needs a numeric covariate to smooth, but the formula has "
                + (f"only the categorical terms {found}." if found else "none.")
            )
        self._design.require_estimable(0, 1)

    def __repr__(self) -> str:
        design = self._design
        return (
            f"<{type(self).__name__}: {design.response} on {', '.join(design.names) or '1'}, "
            f"{design.n} rows>"
        )


def is_serial(cov_type: Any, groups: Any) -> bool:
    """Whether `cov_type` asks for serial dependence."""
    arguments.choice("cov_type", cov_type, (None, "robust", "cluster", "HAC"))
    if cov_type is not None and (cov_type == "cluster") != (groups is not None):
        remedy = "pass groups=" if groups is None else "it cannot be combined with groups"
        raise ValueError(f"cov_type={cov_type!r} does not fit this model: {remedy}.")
    return bool(cov_type == "HAC")


def loss_at(name: Any, q: Any) -> Loss:
    """The loss called `name`, at level q or one half."""
    level = 0.5 if q is None else arguments.probability("q", q)
    if arguments.choice("loss", name, LOSSES) == "mean" and level != 0.5:
        raise ValueError(
            f"q={q} cannot be used with loss='mean'; leave it out, or use loss='expectile'."
        )
    return LOSSES[name](level)


def one_level(q: Any, what: str) -> float:
    if np.ndim(q):
        raise ValueError(f"{what} fits one level at a time, not q={q!r}; call fit for each.")
    return arguments.probability("q", q)


def require_independent_rows(bandwidth: Any, design: Design, serial: bool) -> None:
    if isinstance(bandwidth, str) and bandwidth != "auto" and (serial or design.groups is not None):
        raise ValueError(
            f"bandwidth={bandwidth!r} assumes independent rows, so it does not support groups or "
            "cov_type='HAC'; use 'auto'."
        )


def smoother_of(degree: Any, kernel: Any, highest: int = 3) -> Smoother:
    name = arguments.choice("kernel", kernel, KERNELS)
    return Smoother(KERNELS[name], arguments.integer("degree", degree, 0, highest))


def fit_surfaces(
    design: Design,
    losses: list[Loss],
    bandwidth: Any,
    smoother: Smoother,
    serial: bool,
    whose: str = "",
) -> list[Surface]:
    """One surface per level."""
    shape = (len(losses), len(design.cells), len(design.names))
    if isinstance(bandwidth, pd.DataFrame):  # as results report it
        if bandwidth.shape != (shape[0] * shape[1], shape[2]):
            raise ValueError(
                f"A bandwidth frame needs a row per level and cell ({shape[0] * shape[1]}) and "
                f"the columns {design.names}."
            )
        rows = [arguments.bandwidth(row, design.names, RULES) for _, row in bandwidth.iterrows()]
        chosen: Any = np.array(rows).reshape(shape)
    else:
        chosen = arguments.bandwidth(bandwidth, design.names, RULES)
        chosen = (
            [chosen] * len(losses)
            if isinstance(chosen, str)
            else np.broadcast_to(chosen, shape).copy()
        )
    require_independent_rows(bandwidth, design, serial)
    design.require_estimable(smoother.degree, smoother.coefficients(len(design.names) or 1), whose)
    samples = samples_of(design)
    tasks = [
        (design, samples, loss, smoother, h, serial) for loss, h in zip(losses, chosen, strict=True)
    ]
    if len(tasks) == 1:  # its own fits then use the workers
        return [Surface.fit(*tasks[0])]
    # Levels come back with their own copies from a remote worker: rebuild them on the shared rows.
    return [
        Surface.assemble(
            design,
            samples,
            s.loss,
            smoother,
            np.array([c.h for c in s.curves]),
            s.beta,
            serial,
            s.rule,
        )
        for s in run(Surface.fit, tasks, 100.0 * design.n * len(tasks), "levels")
    ]
