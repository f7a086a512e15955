"""Objectives and `fit`."""

from .fitting import fit
from .forecast import ForecastLogLikelihood
from .objectives import ExactMarginalLogLikelihood
from .result import FitResult, Iteration

__all__ = ["ExactMarginalLogLikelihood", "FitResult", "ForecastLogLikelihood", "Iteration", "fit"]
