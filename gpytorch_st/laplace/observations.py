"""The likelihood of the data as a function of the latent process at the distinct points."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import gpytorch
import torch
from torch import Tensor

from ..kernels.covariance import batch_entry
from ..likelihoods.arguments import Arguments, map_tensors
from ..likelihoods.density import checked_log_density, closed_form
from ..operators.batches import Index


def likelihood_batch(likelihood: gpytorch.Module) -> torch.Size:
    """The batch of a likelihood, whose parameters have the shape ``[*batch, 1]`` in GPyTorch."""
    return torch.broadcast_shapes(*(parameter.shape[:-1] for parameter in likelihood.parameters()))


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Newton's method differentiates the likelihood, which ``torch.inference_mode`` forbids."""
    enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(enabled):
        yield


@dataclass(frozen=True)
class Observations:
    """``n`` targets with their prior mean, and the point of the process that each belongs to."""

    likelihood: gpytorch.Module
    targets: Tensor  # [n]
    mean: Tensor  # [n]
    points: Tensor  # [n]
    index: Index = ()  # the batch entry
    arguments: Arguments = field(default_factory=dict)  # the likelihood's, for this entry

    @property
    def variables(self) -> list[Tensor]:
        """Those of the mean, the targets and the arguments that need a gradient."""
        given = self.mean, self.targets, *self.arguments.values()
        return [value for value in given if isinstance(value, Tensor) and value.requires_grad]

    def detached(self) -> "Observations":
        """A copy whose `variables` are new leaves."""

        def leaf(value: Tensor) -> Tensor:
            return value.detach().requires_grad_(value.requires_grad)

        arguments = map_tensors(leaf, self.arguments)
        return replace(self, mean=leaf(self.mean), targets=leaf(self.targets), arguments=arguments)

    def log_likelihood(self, values: Tensor) -> Tensor:
        """``log p(y | mean + values)``."""
        batch = likelihood_batch(self.likelihood)
        f, y = (vector.expand(*batch, -1) for vector in (self.mean + values[self.points], self.targets))
        terms = checked_log_density(self.likelihood, f, y, self.arguments)
        if terms.shape != f.shape:
            raise ValueError(
                f"The likelihood's log density has the batch {list(terms.shape[:-1])}, but its parameters "
                f"{list(batch)}. Give a batch of values for each row in the model's likelihood_arguments."
            )
        return batch_entry(terms, self.index, len(batch)).sum()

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
                "which the Laplace approximation needs. Use a variational model for it."
            )
        return total.detach(), slope.detach(), (-bend).clamp_min(0)

    def at_present_parameters(self) -> Callable[[Tensor], tuple[Tensor, Callable[[], tuple[Tensor, ...]]]]:
        """A function from values to the log likelihood, and to a call that gives the rest of `expand`."""
        rows = closed_form(self.likelihood, self.targets, self.arguments)
        if rows is None:
            return lambda values: (self.log_likelihood(values), lambda: self.expand(values)[1:])

        def evaluate(values: Tensor) -> tuple[Tensor, Callable[[], tuple[Tensor, ...]]]:
            total, *parts = rows.expand(self.mean + values.index_select(0, self.points))
            return total, lambda: tuple(torch.zeros_like(values).index_add_(0, self.points, p) for p in parts)

        return evaluate
