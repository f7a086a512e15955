"""Notice when a fit to rain runs into the region where Laplace's approximation is wrong.

As sigma vanishes beside the process, a mode just below zero explains a dry row with certainty and without
curvature, although the prior gives it only an even chance. With few wet rows this false gain outweighs
everything else.
"""

from collections.abc import Callable
from typing import Any

import torch

from ..laplace import LaplaceGP
from ..likelihoods import ZCPTNLikelihood

# The model's odds of rain over the data's, from which a shrinking sigma is taken to have collapsed.
_ODDS_RATIO = 3.0

NOTE = (
    " With so few wet rows the Laplace approximation forecast far too much rain. The mean, the variance "
    "and the "
    "likelihood were therefore kept at their starting values, and only the correlations were fitted."
)


class BreakdownError(Exception):
    """The fit has to start again, with the marginal distribution held."""


def watch(model: Any) -> Callable[[], None]:
    """A check to run after each iteration, for a model at its starting values."""
    likelihood = model.likelihood
    if not (
        isinstance(model, LaplaceGP)
        and isinstance(likelihood, ZCPTNLikelihood)
        and likelihood.raw_sigma.requires_grad
    ):
        return lambda: None
    wet = (model.train_targets > 0).double().mean().item()

    @torch.no_grad()
    def measure() -> tuple[float, float]:
        prior = model(*model.train_inputs)
        return (likelihood.sigma.mean() / prior.stddev.mean()).item(), likelihood(prior).p_wet.mean().item()

    # A mean that cannot move may be far from the data from the start.
    start, at_first = measure()
    wet = max(wet, at_first)

    def check() -> None:
        noise, expected = measure()
        if noise < start and expected * (1 - wet) > _ODDS_RATIO * wet * (1 - expected):
            raise BreakdownError

    return check
