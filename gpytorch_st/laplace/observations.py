"""The likelihood of the data as a function of the latent process at the distinct points."""

from dataclasses import dataclass

import gpytorch
import torch
from torch import Tensor

from ..likelihoods import log_density


@dataclass(frozen=True)
class Observations:
    """``n`` targets with their prior mean, and the point of the process that each belongs to."""

    likelihood: gpytorch.Module
    targets: Tensor  # [n]
    mean: Tensor  # [n]
    points: Tensor  # [n]

    def log_likelihood(self, values: Tensor) -> Tensor:
        """``log p(y | mean + values)``."""
        return log_density(self.likelihood, self.mean + values[self.points], self.targets).sum()

    @torch.enable_grad()
    def expand(self, values: Tensor, differentiable: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The log likelihood, its gradient ``g`` and minus its second derivatives ``W`` at the points."""
        values = values if values.requires_grad else values.detach().requires_grad_()
        total = self.log_likelihood(values)
        (slope,) = torch.autograd.grad(total, values, create_graph=True)
        slope = slope + 0 * values  # A density that is linear in f would leave no graph.
        (bend,) = torch.autograd.grad(
            slope.sum(), values, create_graph=differentiable, materialize_grads=True
        )
        if differentiable:
            return total, slope, -bend
        if bool(bend.max() > 1e-8 * bend.abs().max()):
            raise ValueError(
                f"{type(self.likelihood).__name__} is not log-concave in the latent value at some rows, "
                "which the "
                "Laplace approximation needs. Use a variational model for it."
            )
        return total.detach(), slope.detach(), (-bend).clamp_min(0)
