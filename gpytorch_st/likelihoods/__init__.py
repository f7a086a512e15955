"""Likelihoods for rain, occurrence and counts, and what Laplace inference needs from any likelihood."""

from .bernoulli import BernoulliLogitLikelihood
from .censored import ZeroCensoredPowerNormal
from .density import check_targets, log_density
from .poisson import PoissonLikelihood
from .starts import starting_values
from .zcptn import ZCPTNLikelihood

__all__ = [
    "BernoulliLogitLikelihood",
    "PoissonLikelihood",
    "ZCPTNLikelihood",
    "ZeroCensoredPowerNormal",
    "check_targets",
    "log_density",
    "starting_values",
]
