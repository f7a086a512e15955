"""Counts with the log link."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Poisson
from torch.distributions.utils import broadcast_all

from .arguments import Arguments
from .base import Start, check_finite_targets, refuse_values
from .families import FamilyLikelihood
from .mixture import Family, LatentMixture
from .special import log_normal_moments, stirling_gap


@dataclass(frozen=True)
class _Poisson(Family):
    def given(self, f: Tensor) -> Poisson:
        return Poisson(f.exp())

    def check(self, y: Tensor) -> None:
        check_counts(y)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        return poisson_log_prob(f, y)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rate = f.exp()
        return y - rate, rate

    def moments(self, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = log_normal_moments(loc, scale)
        return mean, mean + variance


class PoissonLikelihood(FamilyLikelihood):
    """The likelihood ``y ~ Poisson(exposure * exp(f + offset))``, for counts.

    ``exposure`` and ``offset`` are optional arguments of every call, each ``[..., n]`` or a number. Those of
    the training rows belong in the ``likelihood_arguments`` of a `LaplaceGP`.

    Example:
        >>> import torch
        >>> from gpytorch_st import PoissonLikelihood
        >>> PoissonLikelihood()(torch.zeros(2), exposure=torch.tensor([1.0, 4.0])).mean
        tensor([1., 4.])
    """

    argument_names = ("exposure",)
    _log_link = True

    def _family(self, f: Tensor, arguments: Arguments) -> Family:
        return _Poisson()

    def _mixture(self, family: Family, loc: Tensor, scale: Tensor) -> "PoissonLogNormal":
        return PoissonLogNormal(loc, scale)

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """Return ``E log p(y | f)`` in closed form.

        Args:
            observations: ``[..., n]`` targets.
            function_dist: The distribution of the latent values.
            **kwargs: The ``offset`` and the ``exposure``, which may also be given by position.

        Returns:
            ``[..., n]`` expectations.
        """
        check_counts(observations)
        _, mean = self._describe(function_dist.mean, args, kwargs)
        half_variance = 0.5 * function_dist.variance
        return poisson_log_prob(mean + half_variance, observations) - observations * half_variance

    def check_targets(self, y: Tensor) -> None:
        """Raise a ``ValueError`` unless every target is a whole number, zero or positive."""
        check_counts(y)

    def _start(self, y: Tensor, shift: Tensor, family: Family) -> Start:
        log_rate, variance = log_rate_moments(y, shift.exp())
        return Start(log_rate - variance / 2, variance, {})


class PoissonLogNormal(LatentMixture):
    """The distribution of a Poisson count whose log rate is ``N(loc, scale²)``."""

    def __init__(self, loc: Tensor | float, scale: Tensor | float, validate_args: bool | None = None) -> None:
        loc, scale = broadcast_all(loc, scale)
        super().__init__(_Poisson(), loc, scale, validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        return type(self)(self.loc.expand(batch_shape), self.scale, self._validate_args)


def log_rate_moments(counts: Tensor, exposure: Tensor) -> tuple[float, float]:
    """Return the log of the mean rate, and the variance of a log rate that explains the overdispersion."""
    mean, rate = float(counts.mean()), float(counts.sum() / exposure.sum())
    if mean == 0:
        raise ValueError("All counts are zero, so the rate has no estimate. A fit needs a positive count.")
    expected = rate * exposure
    excess = max(float((counts - expected).square().mean()) - mean, 0) / float(expected.square().mean())
    return math.log(rate), max(math.log1p(excess), 0.1 / (1 + mean))


def poisson_log_prob(f: Tensor, y: Tensor) -> Tensor:
    """Return ``log P(Y = y)`` at the rate ``exp(f)``, without checking ``y``.

    It is computed as the saturated log likelihood minus half the deviance. The terms of the usual ``y f -
    exp(f) - log y!`` are each about ``y log y``, so for huge counts their rounding hides the sum.
    """
    y = y.to(f.dtype)
    counts = torch.where(y > 0, y, 1.0)
    gap = f - counts.log()
    near = gap.clamp(-1, 1)
    deviance = torch.where((gap == near) & (y > 0), y * (near - near.expm1()), y * (gap + 1) - f.exp())
    return torch.where(y > 0, stirling_gap(counts), 0.0) + deviance


def check_counts(y: Tensor) -> None:
    check_finite_targets(y)
    remedy = "Drop missing values such as -9999. For continuous amounts use ZCPTNLikelihood."
    bad = (y < 0) | (y != y.floor()) if y.is_floating_point() else y < 0
    refuse_values(y, bad, "Counts must be whole numbers, zero or positive", remedy)
