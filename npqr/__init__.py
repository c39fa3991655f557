"""Nonparametric quantile, expectile and mean regression with simultaneous inference."""

from ._warnings import MassPointWarning, NpqrWarning, SmallSampleWarning, SupportWarning
from .models.adaptive import AdaptiveQuantReg
from .models.additive import AdditiveExpectileReg, AdditiveMeanReg, AdditiveQuantReg
from .models.censored import CensoredQuantReg
from .models.changes import ChangesInChanges
from .models.decomposition import Decomposition
from .models.discontinuity import RegressionDiscontinuity
from .models.event_study import EventStudy
from .models.instrumented import IVQuantReg
from .models.linear import LinearExpectileReg, LinearQuantReg
from .models.loading import load
from .models.local import LocalExpectileReg, LocalMeanReg, LocalQuantReg
from .models.rif import RIFReg
from .models.treatment import QuantileTreatmentEffect
from .models.unconditional import UnconditionalQTE
from .results.adaptive import AdaptiveResults
from .results.additive import AdditiveResults, ComponentResults
from .results.base import Prediction
from .results.causal.changes import ChangesInChangesResults
from .results.causal.decomposition import DecompositionResults
from .results.causal.discontinuity import DiscontinuityResults
from .results.causal.event_study import EventStudyResults
from .results.causal.unconditional import UnconditionalResults
from .results.censored import CensoredResults
from .results.corridor import Corridor
from .results.curves import ShortfallResults, SpreadResults
from .results.effect import EffectResults
from .results.estimates import Estimates
from .results.instrumented import IVQuantResults
from .results.linear import LinearExpectileResults, LinearQuantResults
from .results.local import LocalResults
from .results.rif import RIFResults
from .results.tests.backtest import BacktestResult
from .results.tests.comparison import Comparison, compare
from .results.tests.lack_of_fit import lack_of_fit
from .results.tests.outcome import TestResult
from .results.tests.restrictions import TTestResult
from .results.without_data import FitWithoutData

__version__ = "0.4.0"

__all__ = [
    "AdaptiveQuantReg",
    "AdaptiveResults",
    "AdditiveExpectileReg",
    "AdditiveMeanReg",
    "AdditiveQuantReg",
    "AdditiveResults",
    "BacktestResult",
    "CensoredQuantReg",
    "CensoredResults",
    "ChangesInChanges",
    "ChangesInChangesResults",
    "Comparison",
    "ComponentResults",
    "Corridor",
    "Decomposition",
    "DecompositionResults",
    "DiscontinuityResults",
    "EffectResults",
    "Estimates",
    "EventStudy",
    "EventStudyResults",
    "FitWithoutData",
    "IVQuantReg",
    "IVQuantResults",
    "LinearExpectileReg",
    "LinearExpectileResults",
    "LinearQuantReg",
    "LinearQuantResults",
    "LocalExpectileReg",
    "LocalMeanReg",
    "LocalQuantReg",
    "LocalResults",
    "MassPointWarning",
    "NpqrWarning",
    "Prediction",
    "QuantileTreatmentEffect",
    "RIFReg",
    "RIFResults",
    "RegressionDiscontinuity",
    "ShortfallResults",
    "SmallSampleWarning",
    "SpreadResults",
    "SupportWarning",
    "TTestResult",
    "TestResult",
    "UnconditionalQTE",
    "UnconditionalResults",
    "compare",
    "lack_of_fit",
    "load",
]
