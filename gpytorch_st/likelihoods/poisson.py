"""Counts with the log link."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Distribution, Poisson, constraints
from torch.distributions.utils import broadcast_all

from .base import LikelihoodWithMarginal
from .joint import JointSampling
from .quadrature import log_expectation
from .special import widened
from .support import check_counts


def poisson_log_prob(f: Tensor, y: Tensor) -> Tensor:
    """log P(Y = y) at the rate exp(f), unchecked."""
    y = y.to(f.dtype)
    return y * f - f.exp() - torch.lgamma(y + 1)


class PoissonLogNormal(JointSampling, Distribution):
    """A Poisson count whose log rate is N(loc, scale²)."""

    arg_constraints = {"loc": constraints.real, "scale": constraints.nonnegative}
    support = constraints.nonnegative_integer

    def __init__(self, loc: Tensor | float, scale: Tensor | float, validate_args: bool | None = None) -> None:
        self.loc, self.scale = broadcast_all(loc, scale)
        super().__init__(self.loc.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        return type(self)(self.loc.expand(batch_shape), self.scale, self._validate_args)

    @property
    def mean(self) -> Tensor:
        return (self.loc + 0.5 * self.scale.square()).exp()

    @property
    def variance(self) -> Tensor:
        return self.mean * (1 + self.mean * self.scale.square().expm1())

    def log_prob(self, value: Tensor | float) -> Tensor:
        y = torch.as_tensor(value, device=self.loc.device)
        check_counts(y)
        return log_expectation(poisson_log_prob, lambda f, y: y - f.exp(), widened(y), self.loc, self.scale)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        with torch.no_grad():
            noise = self.loc.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
            return torch.poisson((self.loc + self.scale * noise).exp())


class PoissonLikelihood(LikelihoodWithMarginal):
    """Y ~ Poisson(exp(f)). Called on a ``MultivariateNormal``, it gives a `PoissonLogNormal`."""

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Poisson:
        return Poisson(function_samples.exp())

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> PoissonLogNormal:
        result = PoissonLogNormal(function_dist.mean, function_dist.variance.sqrt())
        return result._drawn_from(function_dist, self.forward)

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        check_counts(observations)
        half = 0.5 * function_dist.variance
        return poisson_log_prob(function_dist.mean + half, observations) - observations * half
