"""Counts with the log link."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Distribution, Poisson, constraints
from torch.distributions.utils import broadcast_all

from .base import JointSampling, LikelihoodWithMarginal
from .checks import call, check_counts, check_exposure
from .quadrature import log_expectation
from .special import LOG_SQRT_2PI, widened

# From this count on, three terms of Stirling's series are exact in float64.
_STIRLING = 100


def poisson_log_prob(f: Tensor, y: Tensor) -> Tensor:
    """log P(Y = y) at the rate exp(f), unchecked.

    It is the value at the rate ``y`` less half the deviance. The terms of ``y f - exp(f) - log y!`` are each
    about ``y log y``, and for huge counts their rounding would hide the sum.
    """
    y = y.to(f.dtype)
    log_y, peak = _peak(y)
    return peak + _from_peak(f, f.exp(), y, log_y)


def _peak(y: Tensor) -> tuple[Tensor, Tensor]:
    """``log y``, taken as 0 at 0, and log P(Y = y) at the rate ``y``."""
    log_y, large = torch.where(y > 0, y, 1.0).log(), y.clamp_min(_STIRLING)
    series = (1 / 12 - (1 / 360 - 1 / (1260 * large.square())) / large.square()) / large
    small = y * (log_y - 1) - torch.lgamma(y + 1)
    return log_y, torch.where(y < _STIRLING, small, -0.5 * log_y - LOG_SQRT_2PI - series)


def _from_peak(f: Tensor, rate: Tensor, y: Tensor, log_y: Tensor) -> Tensor:
    gap = f - log_y
    near = gap.clamp(-1, 1)
    return torch.where((gap == near) & (y > 0), y * (near - near.expm1()), y * (gap + 1) - rate)


class PoissonRows:
    """`poisson_log_prob` of ``[n]`` counts as a function of ``f``, with derivatives in closed form."""

    def __init__(self, y: Tensor, exposure: Any = None) -> None:
        self.y, self.offset = y, log_rate(torch.zeros_like(y), exposure)
        self.log_y, peak = _peak(y)
        self.constant = peak.sum()

    def expand(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sum over the rows, its gradient, and minus its second derivatives."""
        f = f + self.offset
        rate = f.exp()
        return self.constant + _from_peak(f, rate, self.y, self.log_y).sum(), self.y - rate, rate


def log_rate(f: Tensor, exposure: Any = None) -> Tensor:
    """``f + log(exposure)``, for a number or an exposure for each row."""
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
    check_exposure(exposure)
    return f + exposure.log()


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
    """Y ~ Poisson(exposure exp(f)). Called on a ``MultivariateNormal``, it gives a `PoissonLogNormal`.

    ``exposure`` is an argument of every call, ``[..., n]`` or a number, and is 1 by default. That of the
    training rows belongs in the ``likelihood_arguments`` of a `LaplaceGP`.

    Example:
        >>> PoissonLikelihood()(torch.zeros(2), exposure=torch.tensor([1.0, 4.0])).mean
        tensor([1., 4.])
    """

    argument_names = ("exposure",)

    def _log_rate(self, f: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        return log_rate(f, self._arguments(f, args, kwargs).get("exposure"))

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Poisson:
        return Poisson(self._log_rate(function_samples, args, kwargs).exp())

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> PoissonLogNormal:
        result = PoissonLogNormal(
            self._log_rate(function_dist.mean, args, kwargs), function_dist.variance.sqrt()
        )
        arguments = self._arguments(function_dist.mean, args, kwargs)
        return result._drawn_from(function_dist, partial(call, self.forward, arguments=arguments))

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        check_counts(observations)
        mean, half = self._log_rate(function_dist.mean, args, kwargs), 0.5 * function_dist.variance
        return poisson_log_prob(mean + half, observations) - observations * half
