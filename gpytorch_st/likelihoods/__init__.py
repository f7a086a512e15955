"""Likelihoods for rain, occurrence and counts, and what Laplace inference needs from any likelihood."""

from .base import LaplaceLikelihood, Start, check_targets, log_density, starting_values
from .bernoulli import BernoulliLogitLikelihood
from .censored import ZeroCensoredPowerNormal
from .poisson import PoissonLikelihood
from .zcptn import ZCPTNLikelihood

__all__ = [
    "BernoulliLogitLikelihood",
    "LaplaceLikelihood",
    "PoissonLikelihood",
    "Start",
    "ZCPTNLikelihood",
    "ZeroCensoredPowerNormal",
    "check_targets",
    "log_density",
    "starting_values",
]
