"""Nonparametric quantile, expectile and mean regression with simultaneous inference."""

from ._warnings import NpqrWarning
from .models.adaptive import AdaptiveQuantReg
from .models.additive import AdditiveQuantReg
from .models.comparison import compare
from .models.corridor import Corridor
from .models.lack_of_fit import lack_of_fit
from .models.linear import LinearExpectileReg
from .models.local import LocalExpectileReg, LocalMeanReg, LocalQuantReg
from .models.outcome import TestResult
from .models.storage import load
from .models.treatment import QuantileTreatmentEffect

__version__ = "0.1.0"

__all__ = [
    "AdaptiveQuantReg",
    "AdditiveQuantReg",
    "Corridor",
    "LinearExpectileReg",
    "LocalExpectileReg",
    "LocalMeanReg",
    "LocalQuantReg",
    "NpqrWarning",
    "QuantileTreatmentEffect",
    "TestResult",
    "compare",
    "lack_of_fit",
    "load",
]
