"""Objectives and `fit`."""

from .fitting import fit
from .objectives import ExactMarginalLogLikelihood
from .result import FitResult, Iteration

__all__ = ["ExactMarginalLogLikelihood", "FitResult", "Iteration", "fit"]
