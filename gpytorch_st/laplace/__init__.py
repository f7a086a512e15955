"""Laplace inference for likelihoods that are log-concave in the latent process."""

from ..operators.precision import NotConvergedError
from .model import LaplaceGP
from .objective import LaplaceMarginalLogLikelihood

__all__ = ["LaplaceGP", "LaplaceMarginalLogLikelihood", "NotConvergedError"]
