"""Likelihoods for rain, occurrence and counts, and what Laplace inference needs from any likelihood."""

from .bernoulli import BernoulliLogitLikelihood
from .censored import WetAmount, ZeroCensoredPowerNormal
from .density import check_targets, log_density
from .poisson import PoissonLikelihood, PoissonLogNormal
from .starts import Start, starting_values
from .zcptn import ZCPTNLikelihood

__all__ = [
    "BernoulliLogitLikelihood",
    "PoissonLikelihood",
    "PoissonLogNormal",
    "Start",
    "WetAmount",
    "ZCPTNLikelihood",
    "ZeroCensoredPowerNormal",
    "check_targets",
    "log_density",
    "starting_values",
]
