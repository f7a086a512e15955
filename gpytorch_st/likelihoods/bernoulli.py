"""Binary outcomes with the logit link."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Bernoulli

from .base import JointSampling, LikelihoodWithMarginal
from .checks import check_binary
from .quadrature import log_expectation
from .special import log_sigmoid


def signed(f: Tensor, y: Tensor) -> Tensor:
    """f where y is 1, and -f where it is 0 or -1."""
    return f * (y > 0).to(f.dtype).mul_(2).sub_(1)


class _Bernoulli(JointSampling, Bernoulli):
    """A Bernoulli distribution that stays accurate where its probability rounds to 1."""

    @property
    def variance(self) -> Tensor:
        return torch.sigmoid(self.logits) * torch.sigmoid(-self.logits)

    def log_prob(self, value: Tensor) -> Tensor:
        check_binary(value)
        return log_sigmoid(signed(self.logits, value))


class BernoulliLogitLikelihood(LikelihoodWithMarginal):
    """P(Y = 1) = 1 / (1 + exp(-f)), for targets 0 and 1. GPyTorch's ``BernoulliLikelihood`` is the probit."""

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Bernoulli:
        self._arguments(function_samples, args, kwargs)
        return _Bernoulli(logits=function_samples)

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        return self.quadrature(
            lambda f: self.forward(f, *args, **kwargs).log_prob(observations), function_dist
        )

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> Bernoulli:
        mean = function_dist.mean
        self._arguments(mean, args, kwargs)
        # Integrate the rarer outcome, whose complement loses no digits.
        rare = mean < 0
        log_rare = log_expectation(
            lambda f, _: torch.nn.functional.logsigmoid(f),
            lambda f, _: torch.sigmoid(-f),
            rare,
            signed(mean, rare),
            function_dist.variance.sqrt(),
        )
        logits = signed(log_rare - torch.log1p(-log_rare.exp()), rare)
        return _Bernoulli(logits=logits)._drawn_from(function_dist, self.forward)
