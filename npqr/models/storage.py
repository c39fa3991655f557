"""Saving and loading results."""

from typing import Any, ClassVar, Self

import numpy as np

from ..data import archive
from ..data.design import Design
from ..data.formula import caller_names
from ..smoothing.kernels import KERNELS
from ..smoothing.local import Smoother
from ..smoothing.losses import LOSSES
from .surface import Surface, samples_of
from .target import Arm


class Saved:
    """Results that can be written to a file. A subclass's name is its kind in the format."""

    _kinds: ClassVar[dict[str, type["Saved"]]] = {}

    def __init_subclass__(cls) -> None:
        if "_restore" in vars(cls):
            Saved._kinds.setdefault(cls.__name__, cls)

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        raise NotImplementedError

    def save(self, path: Any) -> None:
        """Write the results, with the data that they use, for `npqr.load`.

        An existing file is replaced only once the new one is complete.
        """
        archive.write(path, type(self).__name__, self._state())


def load(path: Any, *, eval_env: Any = 0) -> Any:
    """Open results written by their ``save`` method.

    The file holds the formula, which is Python code: load only files that you trust.

    Parameters
    ----------
    path : str or path
    eval_env : int or dict
        Where to find a function of the formula's that cannot be imported, as in
        ``from_formula``.

    Examples
    --------
    >>> import npqr, tempfile, statsmodels.api as sm
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> res = npqr.LocalQuantReg.from_formula("foodexp ~ income", engel).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(f"{folder}/engel.npqr")
    ...     npqr.load(f"{folder}/engel.npqr").predict().equals(res.predict())
    True
    """
    kind, state = archive.read(path, caller_names(eval_env))
    try:
        return Saved._kinds[kind]._restore(state)
    except (KeyError, TypeError, AttributeError, IndexError):
        raise ValueError(f"{str(path)!r} is damaged: it does not hold whole results.") from None


def arm_state(arm: Arm) -> dict[str, Any]:
    first = arm.surfaces[0]
    return {
        "loss": first.loss.name,
        "kernel": first.smoother.kernel.name,
        "degree": first.smoother.degree,
        "serial": first.serial,
        "rule": first.rule,
        "levels": [s.loss.q for s in arm.surfaces],
        "bandwidths": np.array([[curve.h for curve in s.curves] for s in arm.surfaces]),
        "controls": np.array([s.beta for s in arm.surfaces]),
    }


def restore_arm(design: Design, state: dict[str, Any]) -> Arm:
    samples, smoother = samples_of(design), Smoother(KERNELS[state["kernel"]], state["degree"])
    return Arm(
        [
            Surface.assemble(
                design,
                samples,
                LOSSES[state["loss"]](q),
                smoother,
                h,
                beta,
                state["serial"],
                state["rule"],
            )
            for q, h, beta in zip(
                state["levels"], state["bandwidths"], state["controls"], strict=True
            )
        ]
    )
