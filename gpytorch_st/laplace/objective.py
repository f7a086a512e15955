"""The Laplace approximation of the marginal likelihood, with its complete gradient."""

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._autograd import first_order_only
from .._batches import combine, entries
from .._checks import as_floating
from ..approximations.seams import add_priors
from .latent import Latent, solve_latents
from .model import LaplaceGP
from .sparse import SparsePrior

# A parameter is off by about 1 / sqrt(probes) standard errors, which costs 1 / (2 probes) of log likelihood.
_PROBE_NOISE = 0.5


@first_order_only("the Laplace objective")
class _Objective(torch.autograd.Function):
    """The inputs are the likelihood's parameters, the `Observations`' tensors and the prior's tensors."""

    @staticmethod
    def forward(ctx: Any, latent: Latent, parameters: list[Tensor], *inputs: Tensor) -> Tensor:
        ctx.latent, ctx.parameters = latent, parameters
        ctx.save_for_backward(*parameters)
        return latent.mode.log_joint - 0.5 * latent.mode.posterior.log_determinant()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        # Reading the saved tensors raises if a parameter has changed since the forward pass.
        mode, data, _ = ctx.latent.mode, ctx.latent.data.detached(), ctx.saved_tensors
        values, variances = mode.values.detach().requires_grad_(), mode.posterior.variances()
        with torch.enable_grad():
            total, slope, curvature = data.expand(values, differentiable=True)
            explicit = total - 0.5 * variances @ curvature
            pull = torch.autograd.grad(explicit, values, retain_graph=True)[0] - slope.detach()
        moved, by_prior = mode.posterior.gradients(mode.state, mode.slope, pull)
        wanted = [*ctx.parameters, *data.variables]
        by_data: tuple[Tensor, ...] = ()
        if wanted:
            with torch.enable_grad():
                total = explicit + (moved + mode.remainder) @ slope
                by_data = torch.autograd.grad(total, wanted, materialize_grads=True)
        return (
            None,
            None,
            *(part * grad.to(part) for part in by_data),
            *(part.mul_(grad) for part in by_prior),
        )


class LaplaceMarginalLogLikelihood(gpytorch.mlls.MarginalLogLikelihood):
    """``(log p(y | b) - b' K^-1 b / 2 - log det(I + K W) / 2 + log priors) / n`` at the mode ``b``.

    ``W`` is minus the second derivative of ``log p(y | b)``. Gradients include the mode's own movement.

    Args:
        likelihood: The model's likelihood.
        model: A `LaplaceGP`.
    """

    def __init__(self, likelihood: gpytorch.likelihoods.Likelihood, model: LaplaceGP) -> None:
        if not isinstance(model, LaplaceGP):
            raise TypeError(f"The model must be a gpytorch_st.LaplaceGP, not {type(model).__name__}.")
        super().__init__(likelihood, model)

    @property
    def noise(self) -> float:
        """The gain per row that the last gradient was too inexact to pursue; zero without random probes."""
        model = self.model
        return (
            0.0
            if model.solved_exactly
            else _PROBE_NOISE / model.options.num_probes / model.train_targets.size(-1)
        )

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        """The ``[*batch]`` objective of ``[*batch, n]`` targets.

        Further arguments go to the likelihood, in place of the model's ``likelihood_arguments``. The training
        inputs, which GPyTorch's convention puts first among them, are passed over.
        """
        arguments = self.model.arguments_of_call(self.likelihood, target, params, kwargs)
        batch, latents = solve_latents(self.model, self.likelihood, function_dist, target, arguments)
        attributes = (v for module in self.likelihood.modules() for v in vars(module).values())
        parameters = [
            p
            for p in (*self.likelihood.parameters(), *attributes)
            if isinstance(p, Tensor) and p.requires_grad
        ]
        values = []
        for index, latent in zip(entries(batch), latents, strict=True):
            values.append(
                _Objective.apply(
                    latent, parameters, *parameters, *latent.data.variables, *latent.prior.tensors
                )
            )
            if isinstance(latent.prior, SparsePrior):
                self.model.memory(index).guide = latent.prior.guide
        total = combine(values, batch, 0).to(as_floating(function_dist.mean).dtype)
        return add_priors(self, total / target.size(-1), target.size(-1), params)
