"""Objectives and `fit`."""

from .fitting import fit
from .forecast import ForecastLogLikelihood
from .minibatch import MinibatchLogLikelihood
from .objectives import ExactMarginalLogLikelihood
from .result import FitResult
from .schedule import Iteration

__all__ = [
    "ExactMarginalLogLikelihood",
    "FitResult",
    "ForecastLogLikelihood",
    "Iteration",
    "MinibatchLogLikelihood",
    "fit",
]
