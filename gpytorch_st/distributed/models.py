"""Joining the other ranks.

Give each rank's model its span of the data.

Inducing points for data that no rank has in full.
"""

import atexit
import math
import os
from datetime import timedelta
from typing import TypeVar

import gpytorch
import numpy as np
import torch
import torch.distributed as dist
from gpytorch.utils.grid import ScaleToBounds
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from .. import inducing
from .._ranks import ALONE, Ranks
from ..approximations import Approximation, VIFKernel, ranks_of
from ..laplace import LaplaceGP
from ..training.data import check_training_data, data_digest, fixed_noises, same_digest
from .halo import DistributedTimeline


def join(timeout: float = 3600.0) -> Ranks:
    """Start the default process group unless it exists. The result has this ``rank`` and their ``size``.

    CPU tensors travel by gloo. Where there are GPUs, theirs travel by NCCL, and ``"cuda"`` becomes the GPU
    of this rank.

    Args:
        timeout: The seconds that a rank waits for one that is alive but silent. One that dies is noticed at
            once.
    """
    if not (dist.is_available() and dist.is_initialized()):
        if int(os.environ.get("WORLD_SIZE", "1")) == 1:
            return ALONE
        backend = "gloo"
        if torch.cuda.is_available() and dist.is_nccl_available():
            backend = "cpu:gloo,cuda:nccl"
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
        atexit.register(_leave)
    return Ranks(dist.get_rank(), dist.get_world_size())


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


Model = TypeVar("Model", bound=gpytorch.models.ExactGP)


def time_span(first: float, last: float) -> tuple[float, float]:
    """This rank's equal share of the times from ``first`` to ``last``, as ``start <= t < stop``.

    The first rank's start and the last rank's stop are infinite, so that no row is left out.
    """
    if not -math.inf < first < last < math.inf:
        raise ValueError(f"first and last must be finite and increasing, not {first!r} and {last!r}.")
    ranks = join()
    edges = [-math.inf, *(first + (last - first) * i / ranks.size for i in range(1, ranks.size)), math.inf]
    return edges[ranks.rank], edges[ranks.rank + 1]


def distribute(model: Model, time_dim: int = -1) -> Model:
    """Make a model one rank's part of a model of all the data, in place. Call it on every rank.

    If all ranks have the same data, each keeps an equal span of time. Otherwise each must have loaded its own
    span, later than that of the rank before; see `time_span`. All ranks take the parameters of rank 0.

    Args:
        model: An ``ExactGP`` with its training data and a `VecchiaKernel`, `FITCKernel` or `VIFKernel`.
        time_dim: The column of the first training input that holds the time.
    """
    kernels = [module for module in model.modules() if isinstance(module, Approximation)]
    if not isinstance(model, gpytorch.models.ExactGP) or isinstance(model, LaplaceGP) or len(kernels) != 1:
        raise TypeError(
            "distribute needs an ExactGP with a Gaussian likelihood and one VecchiaKernel, FITCKernel or "
            "VIFKernel. Fit other models in one process."
        )
    kernel, ranks = kernels[0], join()
    kernel.check_ranks()
    _check_transforms(model)
    check_training_data(model)
    if ranks.size == 1:
        return model
    if isinstance(kernel, VIFKernel):
        _check_inducing_points(ranks, kernel.inducing_points)
    x = model.train_inputs[0]
    times = x[(0,) * (x.dim() - 2)][:, time_dim]
    digests = ranks.collect(data_digest(model))
    if all(same_digest(digests[0], digest) for digest in digests):
        own = _own_rows(ranks, times)
        _keep(model, own)
        times = times[own]
    if ranks.any(len(times) < 2, "distribute"):
        raise ValueError(f"The data are too few, or have too few times, for {ranks.size} ranks. Use fewer.")
    DistributedTimeline(ranks, times, times).check_spans()
    model.load_state_dict(ranks.from_first({key: value.cpu() for key, value in model.state_dict().items()}))
    kernel.ranks = ranks
    return model


def average_gradients(model: gpytorch.Module) -> None:
    """After ``backward`` in a loop of your own, give every rank the gradient of the whole objective."""
    ranks, grads = ranks_of(model), [p.grad for p in model.parameters() if p.grad is not None]
    if ranks.size > 1 and ranks.any(bool(grads), "average_gradients"):
        total = ranks.sum(torch.cat([grad.flatten() for grad in grads])) / ranks.size
        for grad, part in zip(grads, total.split([grad.numel() for grad in grads]), strict=True):
            grad.copy_(part.view_as(grad))


def _check_transforms(model: gpytorch.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, _BatchNorm | ScaleToBounds) or name in ("input_transform", "outcome_transform"):
            raise ValueError(
                f"{name} would scale each rank's rows by their own statistics. Remove it, and scale the data "
                "by constants that are the same on all ranks."
            )


def _check_inducing_points(ranks: Ranks, points: Tensor) -> None:
    own = points.detach().cpu()
    first = ranks.from_first(own)
    if ranks.any(first.shape != own.shape or not torch.allclose(first, own), "distribute"):
        raise ValueError(
            "The ranks have different inducing points. Choose them from the data of all ranks, with "
            "gpytorch_st.distributed.sts_kmeans."
        )


def _own_rows(ranks: Ranks, times: Tensor) -> Tensor:
    """A time goes to the rank that its middle row would go to, if rows were dealt out evenly."""
    _, numbers, counts = times.unique(return_inverse=True, return_counts=True)
    owners = (2 * counts.cumsum(0) - counts) * ranks.size // (2 * len(times))
    return (owners[numbers] == ranks.rank).nonzero().squeeze(1)


def _keep(model: gpytorch.models.ExactGP, rows: Tensor) -> None:
    inputs = tuple(x.index_select(-2, rows) for x in model.train_inputs)
    model.set_train_data(inputs, model.train_targets.index_select(-1, rows), strict=False)
    for module in fixed_noises(model):
        module.noise = module.noise.index_select(-1, rows)


# Distinct places or times that a rank contributes. The clustering samples fewer than this anyway.
_MOST = 50_000


def sts_kmeans(x: Tensor, m: int, seed: int = 0, time_dim: int = -1) -> Tensor:
    """`gpytorch_st.sts_kmeans` of the rows of all ranks, given this rank's span ``x [n, d]``.

    The result is that of one process if no rank has more than 50,000 distinct places or times.
    """
    ranks = join()
    if ranks.size == 1:
        return inducing.sts_kmeans(x, m, seed, time_dim)
    x, columns = inducing.with_time_last(x, time_dim)
    margins, rng = inducing.margins(x, m, seed), np.random.default_rng(seed)
    shares = ranks.collect(
        [part if len(part) <= _MOST else rng.permutation(part)[:_MOST] for part in margins]
    )
    places, times = (np.unique(np.concatenate(parts), axis=0) for parts in zip(*shares, strict=True))
    sizes = np.array(ranks.collect([len(x), *map(len, margins)]))
    # Ranks share no times, and are taken to share their places as far as their samples do.
    distinct = round(len(places) * sizes[:, 1].sum() / np.minimum(sizes[:, 1], _MOST).sum())
    counts = inducing.grid_counts(m, int(sizes[:, 0].sum()), distinct, int(sizes[:, 2].sum()))
    return inducing.grid_of_centres(places, times, counts, seed, x)[:, columns]
