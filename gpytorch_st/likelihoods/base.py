"""What this package's likelihoods have in common."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from torch import Tensor


class LikelihoodWithMarginal(_OneDimensionalLikelihood):
    """A likelihood whose ``marginal`` is more accurate than GPyTorch's quadrature, and so gives the score."""

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        return self.marginal(function_dist).log_prob(observations)
