"""Laplace inference for likelihoods that are log-concave in the latent process."""

from .model import LaplaceGP
from .objective import LaplaceMarginalLogLikelihood
from .solvers.base import NotConvergedError

__all__ = ["LaplaceGP", "LaplaceMarginalLogLikelihood", "NotConvergedError"]
