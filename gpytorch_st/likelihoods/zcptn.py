"""The zero-censored power-transformed normal likelihood, for rain."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.priors import Prior
from torch import Tensor

from ..kernels.settable import Settable, SettableModule, log_scale
from .base import LikelihoodWithMarginal
from .censored import ZeroCensoredPowerNormal, censored_log_prob
from .checks import check_amounts


class ZCPTNLikelihood(SettableModule, LikelihoodWithMarginal):
    """Y = max(0, f + σ e)^λ with e standard normal: one latent process decides if it rains, and how much.

    ``sigma`` (σ) and ``power`` (λ) are settable, have shape ``[*batch_shape, 1]`` and start at 1.
    Called on a ``MultivariateNormal``, it gives each row's exact marginal, a `ZeroCensoredPowerNormal`.
    """

    has_analytic_marginal = True

    sigma = Settable("positive", lambda value: value > 0)
    power = Settable("positive", lambda value: value > 0)

    def __init__(
        self,
        batch_shape: Sequence[int] = (),
        sigma_prior: Prior | None = None,
        sigma_constraint: Interval | None = None,
        power_prior: Prior | None = None,
        power_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        self.batch_shape = torch.Size(batch_shape)
        shape = torch.Size([*batch_shape, 1])
        self._register("sigma", shape, sigma_constraint or log_scale(), sigma_prior)
        self._register("power", shape, power_constraint or log_scale(), power_prior)

    def _like(self, f: Tensor) -> tuple[Tensor, Tensor]:
        # Draws from Pyro give a parameter a batch that the likelihood was not made with.
        sigma, power = (
            p.to(f.dtype) if p.dim() > 1 else p.to(f.dtype).reshape(()) for p in (self.sigma, self.power)
        )
        return sigma, power

    def _log_density(self, f: Tensor, y: Tensor) -> Tensor:
        return censored_log_prob(f, *self._like(f), y.to(f.dtype))

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> ZeroCensoredPowerNormal:
        self._arguments(function_samples, args, kwargs)
        return ZeroCensoredPowerNormal(function_samples, *self._like(function_samples))

    def marginal(
        self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> ZeroCensoredPowerNormal:
        mean = function_dist.mean
        self._arguments(mean, args, kwargs)
        sigma, power = self._like(mean)
        result = ZeroCensoredPowerNormal(mean, (sigma.square() + function_dist.variance).sqrt(), power)
        return result._drawn_from(function_dist, partial(ZeroCensoredPowerNormal, scale=sigma, power=power))

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        check_amounts(observations)
        self._arguments(function_dist.mean, args, kwargs)
        # The nodes take a new first axis, which must not meet a batch axis that the latent process lacks.
        mean, variance, *_ = torch.broadcast_tensors(
            function_dist.mean, function_dist.variance, observations, self.raw_sigma
        )
        rows = torch.distributions.Normal(mean, variance.sqrt(), validate_args=False)
        return self.quadrature(lambda f: self._log_density(f, observations), rows)
