"""Notice when a fit to rain runs into the region where Laplace's approximation is wrong.

As sigma vanishes beside the process, a mode just below zero explains a dry row with certainty and without
curvature, although the prior gives it only an even chance. With few wet rows this false gain outweighs
everything else.
"""

from typing import Any

import torch

from ..laplace import LaplaceGP
from ..likelihoods import ZCPTNLikelihood
from ..likelihoods.arguments import call

# The model's odds of rain over the data's, from which a shrinking sigma is taken to have collapsed.
_ODDS_RATIO = 3.0

NOTE = (
    " The Laplace approximation forecast far too much rain, as it does with few wet rows or a very short "
    "record. The mean, the variance and the likelihood were therefore kept at their starting values, and "
    "only the correlations were fitted."
)


class BreakdownError(Exception):
    """The fit has to start again, with the marginal distribution held."""


class LaplaceBreakdownCheck:
    """A check to run after each iteration.

    Attributes:
        baseline: Sigma over the process's sd, and the model's share of wet rows, at the start of the fit.
    """

    def __init__(self, model: Any, baseline: tuple[float, float] | None = None) -> None:
        self._model, likelihood = model, model.likelihood
        rain = isinstance(model, LaplaceGP) and isinstance(likelihood, ZCPTNLikelihood)
        self.baseline = (baseline or self._measure()) if rain and likelihood.raw_sigma.requires_grad else None

    @torch.no_grad()
    def _measure(self) -> tuple[float, float]:
        prior, likelihood = self._model(*self._model.train_inputs), self._model.likelihood
        marginal = call(likelihood, prior, arguments=self._model.training_arguments())
        return (likelihood.sigma.mean() / prior.stddev.mean()).item(), marginal.p_wet.mean().item()

    def check(self) -> None:
        """Raise `BreakdownError` if it has come to that."""
        if self.baseline is None:
            return
        (start, at_first), (noise, expected) = self.baseline, self._measure()
        # A mean that cannot move may be far from the data from the start.
        wet = max((self._model.train_targets > 0).double().mean().item(), at_first)
        if noise < start and expected * (1 - wet) > _ODDS_RATIO * wet * (1 - expected):
            raise BreakdownError
