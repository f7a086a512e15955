"""Successes among a known number of trials, with the logit link."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .arguments import Arguments
from .base import Start, check_finite_targets, refuse_values
from .families import FamilyLikelihood, row_values
from .mixture import Family
from .special import log_sigmoid


@dataclass(frozen=True)
class _Binomial(Family):
    trials: Tensor

    def given(self, f: Tensor) -> torch.distributions.Binomial:
        return torch.distributions.Binomial(self.trials, logits=f, validate_args=False)

    def check(self, y: Tensor) -> None:
        _check_successes(y)
        y, trials = torch.broadcast_tensors(y, self.trials)
        remedy = 'Give each row\'s trials, as in likelihood_arguments={"trials": trials}. The default is 1.'
        refuse_values(y, y > trials, "Successes must be at most the trials", remedy)

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        failures = self.trials - y
        ways = torch.lgamma(self.trials + 1) - torch.lgamma(y + 1) - torch.lgamma(failures + 1)
        return ways + y * log_sigmoid(f) + failures * log_sigmoid(-f)

    def derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        p, q = torch.sigmoid(f), torch.sigmoid(-f)
        return y * q - (self.trials - y) * p, self.trials * p * q


class BinomialLikelihood(FamilyLikelihood):
    """The likelihood ``y ~ Binomial(trials, 1 / (1 + exp(-f - offset)))``, for numbers of successes.

    ``trials`` and ``offset`` are arguments of every call, each ``[..., n]`` or a number. By default there is
    one trial, so that the predictive mean is the probability of success. The values of the training rows
    belong in the ``likelihood_arguments`` of a `LaplaceGP`.

    Example:
        >>> import torch
        >>> from gpytorch_st import BinomialLikelihood
        >>> BinomialLikelihood()(torch.zeros(2), trials=torch.tensor([1, 10])).mean
        tensor([0.5000, 5.0000])
    """

    argument_names = ("trials",)

    def _family(self, f: Tensor, arguments: Arguments) -> Family:
        trials = row_values(f, "trials", 1 if arguments.get("trials") is None else arguments["trials"])
        bad = ~(trials.isfinite() & (trials >= 0) & (trials == trials.floor()))
        refuse_values(trials, bad, "Trials must be whole numbers, zero or positive", "Drop those rows.")
        return _Binomial(trials)

    def check_targets(self, y: Tensor) -> None:
        """Raise a ``ValueError`` unless every target is a whole number, zero or positive."""
        _check_successes(y)

    def _start(self, y: Tensor, shift: Tensor, family: _Binomial) -> Start:
        trials = family.trials
        if not 0 < y.sum() < trials.sum():
            raise ValueError("All trials have the same outcome. A fit needs both successes and failures.")
        share = float(y.sum() / trials.sum())
        # Two trials of one row are correlated through f, which gives its variance by the delta method.
        pairs, spread = float((trials * (trials - 1)).sum()), share * (1 - share)
        excess = float(((y - share * trials).square() - spread * trials).sum())
        variance = math.log1p(max(excess / pairs / spread**2, 0.05)) if pairs else 1.0
        mean = math.sqrt(1 + variance * math.pi / 8) * math.log(share / (1 - share))
        return Start(mean - float(shift.mean()), variance, {})


def _check_successes(y: Tensor) -> None:
    check_finite_targets(y)
    remedy = "Give numbers of successes, not shares: multiply the shares by the trials and round."
    refuse_values(y, (y < 0) | (y != y.double().floor()), "Successes must be whole numbers", remedy)
