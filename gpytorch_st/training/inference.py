"""The two kinds of inference, exact and Laplace, behind one interface.

The rest of `training` asks `inference_of` about a model, and never tests the model's class.
"""

from contextlib import AbstractContextManager
from typing import Any

import gpytorch
import torch
from torch import Tensor

from ..laplace import LaplaceGP, LaplaceMarginalLogLikelihood
from ..laplace.subset import can_subset, choose_rows
from ..likelihoods import ZCPTNLikelihood
from ..likelihoods.arguments import Arguments, bind, call

# A shrinking sigma counts as a breakdown once the model's odds of rain are this many times the data's.
_BREAKDOWN_ODDS_RATIO = 3.0


class GaussianInference:
    """Inference for an ``ExactGP``, whose targets are Gaussian observations of the latent process.

    Attributes:
        exact: Whether the targets are Gaussian. If not, pseudo-observations stand in for them.
        least_sample: The fewest rows on which a fit may start.
        objective_class: The marginal likelihood to use in place of `ExactMarginalLogLikelihood`, if any.
    """

    exact = True
    least_sample = 2000
    objective_class: type | None = None

    def __init__(self, model: Any) -> None:
        self.model = model

    def training_arguments(self) -> Arguments:
        """Return the arguments that the likelihood takes for the training rows, besides ``f``."""
        return {}

    def arguments_of_call(
        self, likelihood: gpytorch.Module, targets: Tensor, params: tuple[Any, ...], kwargs: Arguments
    ) -> Arguments:
        """Return the likelihood's arguments, given the extra arguments in a call of an objective."""
        return bind(likelihood, (), kwargs)

    def set_arguments(self, given: Any) -> None:
        """Store the ``likelihood_arguments`` of `fit` in the model. With ``None`` it keeps its own."""
        if given is not None:
            raise ValueError(
                "likelihood_arguments need a LaplaceGP. An ExactGP takes each row's noise from its "
                "likelihood: use FixedNoiseGaussianLikelihood(noise)."
            )

    def copy_arguments(self) -> dict[Any, Any] | None:
        """Return the arguments that the model stores, for `restore_arguments`."""
        return None

    def restore_arguments(self, arguments: dict[Any, Any] | None) -> None:
        """Put back what `copy_arguments` returned."""

    def can_sample(self) -> bool:
        """Return whether the objective can be computed on a sample of the rows."""
        return True

    def sampled(self, objective: Any, covariance: Any, share: float) -> AbstractContextManager[None]:
        """Return a context in which the objective uses this share of the rows of the prior ``covariance``."""
        return covariance.kernel.sampled(share)

    def breakdown_check(self, baseline: tuple[float, float] | None) -> "LaplaceBreakdownCheck | None":
        """Return the check to run after each iteration, if this model needs one."""
        return None


class LaplaceInference(GaussianInference):
    """Inference for a `LaplaceGP`: a Gaussian approximation at the posterior mode."""

    exact = False
    # A censored or discrete row says less, and neighbouring rows say much the same.
    least_sample = 5000
    objective_class = LaplaceMarginalLogLikelihood

    def training_arguments(self) -> Arguments:
        return self.model.training_arguments()

    def arguments_of_call(
        self, likelihood: gpytorch.Module, targets: Tensor, params: tuple[Any, ...], kwargs: Arguments
    ) -> Arguments:
        return self.model.arguments_of_call(likelihood, targets, params, kwargs)

    def set_arguments(self, given: Any) -> None:
        self.model.likelihood_arguments = self.model.own_arguments() if given is None else given

    def copy_arguments(self) -> dict[Any, Any] | None:
        return dict(self.model.likelihood_arguments)

    def restore_arguments(self, arguments: dict[Any, Any] | None) -> None:
        self.model.likelihood_arguments = arguments

    def can_sample(self) -> bool:
        return can_subset(self.model.likelihood, self.model.train_targets.size(-1))

    def sampled(self, objective: Any, covariance: Any, share: float) -> AbstractContextManager[None]:
        return objective._restricted_to(choose_rows(covariance, share))

    def breakdown_check(self, baseline: tuple[float, float] | None) -> "LaplaceBreakdownCheck | None":
        likelihood = self.model.likelihood
        if isinstance(likelihood, ZCPTNLikelihood) and likelihood.raw_sigma.requires_grad:
            return LaplaceBreakdownCheck(self.model, baseline)
        return None


def inference_of(model: gpytorch.Module) -> GaussianInference:
    """Return the kind of inference that a model has."""
    return LaplaceInference(model) if isinstance(model, LaplaceGP) else GaussianInference(model)


class BreakdownError(Exception):
    """The Laplace approximation has failed. The fit must restart with the marginal distribution frozen."""


class LaplaceBreakdownCheck:
    """Detect that a fit with `ZCPTNLikelihood` has moved to where the Laplace approximation is wrong.

    When ``sigma`` is small relative to the latent standard deviation, a mode just below zero gives a dry row
    a likelihood near 1 with no curvature, although its prior probability is only about 1/2. With few wet
    rows this spurious gain dominates the objective, and the optimiser drives ``sigma`` to zero.

    Attributes:
        baseline: At the start of the fit, the ratio of ``sigma`` to the latent standard deviation, and the
            model's mean probability of rain.
    """

    def __init__(self, model: Any, baseline: tuple[float, float] | None = None) -> None:
        self._model = model
        self.baseline = baseline or self._measure()

    def check(self) -> None:
        """Raise `BreakdownError` if ``sigma`` has shrunk and the model predicts far too much rain."""
        start_ratio, start_p_wet = self.baseline
        ratio, p_wet = self._measure()
        # A frozen mean may predict too much rain from the start, which is not a breakdown.
        reference = max((self._model.train_targets > 0).double().mean().item(), start_p_wet)
        if ratio < start_ratio and p_wet * (1 - reference) > _BREAKDOWN_ODDS_RATIO * reference * (1 - p_wet):
            raise BreakdownError

    @torch.no_grad()
    def _measure(self) -> tuple[float, float]:
        prior, likelihood = self._model(*self._model.train_inputs), self._model.likelihood
        marginal = call(likelihood, prior, arguments=self._model.training_arguments())
        return (likelihood.sigma.mean() / prior.stddev.mean()).item(), marginal.p_wet.mean().item()
