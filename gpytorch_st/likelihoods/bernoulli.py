"""Binary outcomes: the logit likelihood, and accurate formulas for GPyTorch's probit."""

import math
from typing import Any

import scipy
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import BernoulliLikelihood
from torch import Tensor
from torch.distributions import Bernoulli

from .base import (
    EXTERNAL_FORMULAS,
    JointSampling,
    LaplaceLikelihood,
    LikelihoodWithMarginal,
    Start,
    check_finite_targets,
    refuse_values,
)
from .quadrature import log_expectation
from .special import log_ndtr, log_sigmoid


class BernoulliLogitLikelihood(LikelihoodWithMarginal):
    """The logit likelihood ``P(y = 1) = 1 / (1 + exp(-f))``, for targets 0 and 1.

    GPyTorch's ``BernoulliLikelihood`` is the probit.

    Example:
        >>> import torch
        >>> from gpytorch_st import BernoulliLogitLikelihood
        >>> BernoulliLogitLikelihood()(torch.tensor([0.0, 2.0])).probs
        tensor([0.5000, 0.8808])
    """

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Bernoulli:
        """Return the distribution of ``y`` given ``f``.

        Args:
            function_samples: ``[..., n]`` latent values.

        Returns:
            A ``Bernoulli`` with these logits.
        """
        self._arguments(function_samples, args, kwargs)
        return _Bernoulli(logits=function_samples)

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """Return ``E log p(y | f)``, the data term of a variational objective.

        Args:
            observations: ``[..., n]`` targets.
            function_dist: The distribution of the latent values.

        Returns:
            ``[..., n]`` expectations.
        """
        return self.quadrature(
            lambda f: self.forward(f, *args, **kwargs).log_prob(observations), function_dist
        )

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> Bernoulli:
        """Return each row's predictive distribution, with ``f`` integrated out.

        Args:
            function_dist: The distribution of the ``[..., n]`` latent values.

        Returns:
            A ``Bernoulli`` that also has ``sample_joint``.
        """
        mean = function_dist.mean
        self._arguments(mean, args, kwargs)
        # Integrate the probability of the rarer outcome: subtracting it from 1 loses no digits.
        rare = mean < 0
        log_rare = log_expectation(
            lambda f, _: torch.nn.functional.logsigmoid(f),
            lambda f, _: torch.sigmoid(-f),
            rare,
            _signed(mean, rare),
            function_dist.variance.sqrt(),
        )
        logits = _signed(log_rare - torch.log1p(-log_rare.exp()), rare)
        return _Bernoulli(logits=logits)._with_latent(function_dist, self.forward)

    def log_density(self, f: Tensor, y: Tensor) -> Tensor:
        """Return ``log p(y_i | f_i)``, with derivatives that are accurate in both tails."""
        return log_sigmoid(_signed(f, y))

    def check_targets(self, y: Tensor) -> None:
        """Raise a ``ValueError`` unless every target is 0 or 1."""
        _check_binary(y)

    def starting_values(self, y: Tensor, *args: Any, **kwargs: Any) -> Start:
        """Return the latent mean that, with variance 1, gives about the observed share of ones."""
        return Start(math.sqrt(1 + math.pi / 8) * float(scipy.special.logit(_frequency(y))), 1.0, {})


class _ProbitFormulas(LaplaceLikelihood):
    """The formulas for GPyTorch's ``BernoulliLikelihood``, whose own ``log_prob`` rounds in the tails."""

    def log_density(self, f: Tensor, y: Tensor) -> Tensor:
        return log_ndtr(_signed(f, y))

    def check_targets(self, y: Tensor) -> None:
        _check_binary(y, allow_signs=True)

    def starting_values(self, y: Tensor, *args: Any, **kwargs: Any) -> Start:
        return Start(math.sqrt(2) * float(scipy.special.ndtri(_frequency(y))), 1.0, {})


EXTERNAL_FORMULAS[BernoulliLikelihood.forward] = _ProbitFormulas


class _Bernoulli(JointSampling, Bernoulli):
    """A Bernoulli distribution that stays accurate where its probability rounds to 1."""

    @property
    def variance(self) -> Tensor:
        return torch.sigmoid(self.logits) * torch.sigmoid(-self.logits)

    def log_prob(self, value: Tensor) -> Tensor:
        _check_binary(value)
        return log_sigmoid(_signed(self.logits, value))


def _signed(f: Tensor, y: Tensor) -> Tensor:
    """Return ``f`` where ``y`` is 1, and ``-f`` where it is 0 or -1."""
    return f * (y > 0).to(f.dtype).mul_(2).sub_(1)


def _check_binary(y: Tensor, allow_signs: bool = False) -> None:
    """Raise a ``ValueError`` unless all labels are 0 or 1 or, with ``allow_signs``, all are -1 or 1."""
    check_finite_targets(y)
    if not (allow_signs and ((y == 1) | (y == -1)).all()):
        requirement = "Binary targets must be 0 or 1" + (" (or all -1 or 1)" if allow_signs else "")
        refuse_values(
            y, (y != 0) & (y != 1), requirement, "Drop missing values and recode the rest, as in y > 0."
        )


def _frequency(y: Tensor) -> float:
    """Return the share of ones, or raise a ``ValueError`` if there is only one class."""
    share = int((y > 0).sum()) / y.numel()
    if share in (0, 1):
        label = float(y.detach().flatten()[0])
        raise ValueError(f"All targets are in one class ({label:g}). A fit needs rows of both classes.")
    return share
