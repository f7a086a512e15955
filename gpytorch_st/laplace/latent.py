"""From one batch entry of a model's prior and data to its mode."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._batches import Index, batch_entry, entries, unexpand
from .._checks import check_finite, check_inputs
from .._compiled.hashing import distinct_rows
from ..approximations import VIFKernel
from ..approximations.base import NeighborApproximation, check_noise
from ..approximations.cache import OrderedData
from ..approximations.seams import ApproximateCovariance
from ..kernels import Covariance, working_dtype
from ..likelihoods import check_targets
from ..likelihoods.arguments import Arguments, batch_dims, map_tensors
from ..operators.base import check_dense
from ..operators.factors import vecchia_factors
from .dense import DensePrior
from .derivatives import refusing_zero
from .mode import LatentPrior, Mode, Observations, find_mode, likelihood_batch, outside_inference_mode
from .solvers.choice import SolverChoice
from .solvers.iterative import SolverCache, SolverOptions
from .sparse import SparsePrior


@dataclass
class WarmStart:
    """What one evaluation leaves for the next."""

    state: Tensor | None = None
    guide: Tensor | None = None
    distinct: tuple[Tensor, Tensor, Tensor] | None = None  # the inputs, each row's point, each point's row
    exact: bool = True
    recent: SolverCache = field(default_factory=SolverCache)


class Latent(NamedTuple):
    """A solved batch entry. ``arranged`` holds the distinct points if the kernel is an approximation."""

    prior: LatentPrior
    data: Observations
    mode: Mode
    arranged: OrderedData | None


def _distinct(
    x: Tensor, noise: Tensor | None, covariance: Covariance, memory: WarmStart
) -> tuple[Tensor, Tensor]:
    """Rows at the same point share one latent value, which keeps the prior precision finite.

    A row with ``noise``, the diagonal that the model adds to its kernel, has a value of its own.
    """
    seen = x.detach()[:, covariance.active_columns].to(covariance.dtype)
    if noise is not None:
        own = torch.arange(1, len(x) + 1, device=x.device) * (noise > 0)
        seen = torch.cat([seen, own.to(seen).unsqueeze(1)], 1)
    known = memory.distinct
    if (
        known is None
        or known[0].shape != seen.shape
        or known[0].device != seen.device
        or not torch.equal(known[0], seen.to(known[0]))
    ):
        labels, firsts = (
            torch.as_tensor(a, device=x.device).long() for a in distinct_rows(seen.cpu().double().numpy())
        )
        known = memory.distinct = seen, labels, firsts
    return known[1], known[2]


def _sparse_prior(
    kernel: NeighborApproximation,
    x: Tensor,
    noise: Tensor | None,
    index: Index,
    options: SolverOptions,
    memory: WarmStart,
) -> tuple[SparsePrior, Tensor, OrderedData]:
    check_inputs(x)
    covariance = kernel.covariance(x, index)
    noise = None if noise is None else batch_entry(noise, index, noise.dim() - 1)
    labels, firsts = _distinct(x, noise, covariance, memory)
    noise = x.new_zeros(1) if noise is None else noise
    data = kernel.arrange(covariance, x[firsts], noise[firsts] if len(noise) > 1 else noise, index)
    if isinstance(kernel, VIFKernel) and kernel.rank:
        stream = kernel.stream(covariance, data)
        graph, (features, weights, variances) = stream.graph, stream.factors()
    else:
        graph = data.graph()
        weights, variances = vecchia_factors(covariance, data.x, data.noise, graph)
        features = weights.new_zeros(len(firsts), 0)
    prior = SparsePrior(weights, variances, features, graph, SolverChoice(graph, options, memory.recent))
    if memory.guide is not None and len(memory.guide) == features.size(1):
        prior.guide = memory.guide.to(features)
    return prior, data.plan.ordering.positions[labels], data


def _without_gradient_at_repeats(model: Any, mean: Tensor, points: Tensor) -> Tensor:
    """The mean, made to refuse a derivative in inputs that share their latent value with other rows."""
    inputs = [x for x in model.train_inputs or () if x.requires_grad]
    if not inputs or not (points.bincount()[points[model.constant_rows :]] > 1).any():
        return mean
    zero = refusing_zero(
        inputs,
        "Rows at the same point share one latent value, so there is no derivative in their inputs. Move "
        "them apart, or give each its own value with covar_module(x).add_jitter(1e-6) in forward.",
    )
    return mean if zero is None else mean + zero.to(mean)


def entry_of(arguments: Arguments, index: Index, n: int) -> Arguments:
    """Copies of one batch entry's arguments, for ``n`` rows."""
    return map_tensors(lambda value: batch_entry(value, index, batch_dims(value, n)).clone(), arguments)


@outside_inference_mode()
def solve_latents(
    model: Any,
    likelihood: gpytorch.Module,
    distribution: MultivariateNormal,
    targets: Tensor,
    arguments: Arguments,
) -> tuple[torch.Size, list[Latent]]:
    """The batch shape, and the mode of each entry."""
    mean, covariance = distribution.mean, distribution.lazy_covariance_matrix
    if len(distribution.event_shape) != 1 or targets.shape[-1:] != distribution.event_shape:
        raise ValueError(
            f"The targets have shape {list(targets.shape)}, but the model describes {list(mean.shape)} "
            "values. Give one target for each row, as [n] and not [n, 1]."
        )
    check_finite(mean, "The prior mean")
    check_targets(likelihood, targets)
    dtype, n = working_dtype(mean.device), mean.size(-1)
    batch = torch.broadcast_shapes(
        mean.shape[:-1],
        covariance.batch_shape,
        targets.shape[:-1],
        likelihood_batch(likelihood),
        *(v.shape[: batch_dims(v, n)] for v in arguments.values() if isinstance(v, Tensor)),
    )
    if isinstance(covariance, ApproximateCovariance):
        if covariance.noise is not None:
            check_noise(covariance.noise)
        source = unexpand(covariance.x1, covariance.x1.dim() - 2)
    else:
        check_dense(n, "Laplace inference with a plain kernel", "Wrap the kernel in VecchiaKernel.")
        source = covariance.to_dense().to(dtype)
        check_finite(source, "The prior covariance")
    latents = []
    prior: LatentPrior
    for index in entries(batch):
        memory, entry = model.memory(index), batch_entry(source, index, source.dim() - 2)
        if isinstance(covariance, ApproximateCovariance):
            prior, points, arranged = _sparse_prior(
                covariance.kernel, entry, covariance.noise, index, model.options, memory
            )
        else:
            prior, points, arranged = DensePrior(entry), torch.arange(n, device=mean.device), None
        if arranged is not None and len(arranged.x) < n:
            mean = _without_gradient_at_repeats(model, mean, points)
        vectors = (
            batch_entry(vector, index, vector.dim() - 1).to(dtype, copy=True) for vector in (targets, mean)
        )
        data = Observations(
            likelihood, next(vectors), next(vectors), points, index, entry_of(arguments, index, n)
        )
        mode = find_mode(prior, data, memory.state)
        memory.state, memory.exact = mode.state, mode.posterior.exact
        latents.append(Latent(prior, data, mode, arranged))
    return batch, latents
