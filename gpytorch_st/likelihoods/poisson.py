"""Counts with the log link."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Distribution, Poisson, constraints
from torch.distributions.utils import broadcast_all

from .arguments import call
from .base import (
    ClosedForm,
    JointSampling,
    LikelihoodWithMarginal,
    Start,
    check_finite_targets,
    refuse_values,
)
from .quadrature import log_expectation
from .special import LOG_SQRT_2PI, widened

# From this count on, three terms of Stirling's series are exact in float64.
_STIRLING = 100


class PoissonLikelihood(LikelihoodWithMarginal):
    """The likelihood ``y ~ Poisson(exposure * exp(f))``, for counts.

    ``exposure`` is an argument of every call, ``[..., n]`` or a number, and is 1 by default. The exposure of
    the training rows belongs in the ``likelihood_arguments`` of a `LaplaceGP`.

    Example:
        >>> import torch
        >>> from gpytorch_st import PoissonLikelihood
        >>> PoissonLikelihood()(torch.zeros(2), exposure=torch.tensor([1.0, 4.0])).mean
        tensor([1., 4.])
    """

    argument_names = ("exposure",)

    def _log_rate(self, f: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        return _add_exposure(f, self._arguments(f, args, kwargs).get("exposure"))

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Poisson:
        """Return the distribution of ``y`` given ``f``.

        Args:
            function_samples: ``[..., n]`` latent values.
            **kwargs: The ``exposure``, which may also be given by position.

        Returns:
            A ``Poisson`` with the rate ``exposure * exp(f)``.
        """
        return Poisson(self._log_rate(function_samples, args, kwargs).exp())

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> "PoissonLogNormal":
        """Return each row's predictive distribution, with ``f`` integrated out.

        Args:
            function_dist: The distribution of the ``[..., n]`` latent values.
            **kwargs: The ``exposure``, which may also be given by position.

        Returns:
            A `PoissonLogNormal`.
        """
        result = PoissonLogNormal(
            self._log_rate(function_dist.mean, args, kwargs), function_dist.variance.sqrt()
        )
        arguments = self._arguments(function_dist.mean, args, kwargs)
        return result._with_latent(function_dist, partial(call, self.forward, arguments=arguments))

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """Return ``E log p(y | f)``, the data term of a variational objective.

        Args:
            observations: ``[..., n]`` targets.
            function_dist: The distribution of the latent values.
            **kwargs: The ``exposure``, which may also be given by position.

        Returns:
            ``[..., n]`` expectations.
        """
        _check_counts(observations)
        mean = self._log_rate(function_dist.mean, args, kwargs)
        half_variance = 0.5 * function_dist.variance
        return _log_prob(mean + half_variance, observations) - observations * half_variance

    def log_density(self, f: Tensor, y: Tensor, exposure: Any = None) -> Tensor:
        """Return ``log p(y_i | f_i)``, which stays accurate for huge counts."""
        return _log_prob(_add_exposure(f, exposure), y)

    def check_targets(self, y: Tensor) -> None:
        """Raise a ``ValueError`` unless every target is a whole number, zero or positive."""
        _check_counts(y)

    def closed_form(self, y: Tensor, exposure: Any = None) -> ClosedForm:
        """Return a function of ``f`` for the summed log density, ``y - rate`` and ``rate``."""
        offset = _add_exposure(torch.zeros_like(y), exposure)
        log_y, saturated = _saturated(y)
        constant = saturated.sum()

        def derivatives(f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            f = f + offset
            rate = f.exp()
            return constant + _minus_half_deviance(f, rate, y, log_y).sum(), y - rate, rate

        return derivatives

    def starting_values(self, y: Tensor, exposure: Any = None) -> Start:
        """Return the latent mean and variance that match the counts' mean and overdispersion."""
        pair = torch.broadcast_tensors(y, _add_exposure(torch.zeros_like(widened(y)), exposure).exp())
        counts, exposure = (part.detach().cpu().double().numpy().ravel() for part in pair)
        mean, rate = float(counts.mean()), float(counts.sum() / exposure.sum())
        if mean == 0:
            raise ValueError(
                "All counts are zero, so the rate has no estimate. A fit needs a positive count."
            )
        expected = rate * exposure
        excess = max(np.square(counts - expected).mean() - mean, 0) / np.square(expected).mean()
        variance = max(math.log1p(excess), 0.1 / (1 + mean))
        return Start(math.log(rate) - variance / 2, variance, {})


class PoissonLogNormal(JointSampling, Distribution):
    """The distribution of a Poisson count whose log rate is ``N(loc, scale²)``."""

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
        _check_counts(y)
        return log_expectation(_log_prob, lambda f, y: y - f.exp(), widened(y), self.loc, self.scale)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        with torch.no_grad():
            noise = self.loc.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
            return torch.poisson((self.loc + self.scale * noise).exp())


def _add_exposure(f: Tensor, exposure: Any = None) -> Tensor:
    """Return the log rate ``f + log(exposure)``, for a number or an exposure for each row."""
    if exposure is None:
        return f
    exposure = torch.as_tensor(exposure, dtype=f.dtype, device=f.device)
    if exposure.dim() and f.dim():
        column = exposure.shape[-2:] == (f.size(-1), 1) and exposure.dim() > f.dim() and f.size(-1) > 1
        if column or exposure.size(-1) not in (1, f.size(-1)):
            raise ValueError(
                f"The likelihood's argument exposure has shape {list(exposure.shape)}, but there are "
                f"{f.size(-1)} rows. Give one value for each, as [n] and not [n, 1]."
            )
    bad = ~(exposure.isfinite() & (exposure > 0))
    refuse_values(
        exposure, bad, "Exposures must be positive and finite", "Drop the rows without an exposure."
    )
    return f + exposure.log()


def _log_prob(f: Tensor, y: Tensor) -> Tensor:
    """Return ``log P(Y = y)`` at the rate ``exp(f)``, without checking ``y``.

    It is computed as the saturated log likelihood minus half the deviance. The terms of the usual ``y f -
    exp(f) - log y!`` are each about ``y log y``, so for huge counts their rounding hides the sum.
    """
    y = y.to(f.dtype)
    log_y, saturated = _saturated(y)
    return saturated + _minus_half_deviance(f, f.exp(), y, log_y)


def _saturated(y: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``log y``, taken as 0 at 0, and the saturated ``log P(Y = y)``, at the rate ``y``."""
    log_y, large = torch.where(y > 0, y, 1.0).log(), y.clamp_min(_STIRLING)
    series = (1 / 12 - (1 / 360 - 1 / (1260 * large.square())) / large.square()) / large
    small = y * (log_y - 1) - torch.lgamma(y + 1)
    return log_y, torch.where(y < _STIRLING, small, -0.5 * log_y - LOG_SQRT_2PI - series)


def _minus_half_deviance(f: Tensor, rate: Tensor, y: Tensor, log_y: Tensor) -> Tensor:
    gap = f - log_y
    near = gap.clamp(-1, 1)
    return torch.where((gap == near) & (y > 0), y * (near - near.expm1()), y * (gap + 1) - rate)


def _check_counts(y: Tensor) -> None:
    check_finite_targets(y)
    remedy = "Drop missing values such as -9999. For continuous amounts use ZCPTNLikelihood."
    bad = (y < 0) | (y != y.floor()) if y.is_floating_point() else y < 0
    refuse_values(y, bad, "Counts must be whole numbers, zero or positive", remedy)
