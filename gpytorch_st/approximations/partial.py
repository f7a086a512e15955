"""The Gaussian density of a model whose rows are sampled, or spread over ranks."""

import math

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._batches import Index, batch_entry, combine, entries, unexpand
from .._checks import check_finite, check_inputs
from ..operators.vif import Totals
from .base import check_noise
from .seams import ApproximateCovariance


def is_partial(distribution: MultivariateNormal) -> bool:
    """Whether this process scores only some of the distribution's rows."""
    covariance = distribution.lazy_covariance_matrix
    return isinstance(covariance, ApproximateCovariance) and covariance.kernel.partial


def scored_totals(noisy: ApproximateCovariance, rhs: Tensor, index: Index = ()) -> tuple[Totals, int]:
    """The totals of one batch entry for ``[n, k]`` right-hand sides, and how many rows they cover."""
    kernel, x = noisy.kernel, unexpand(noisy.x1, noisy.x1.dim() - 2)
    noise = x.new_zeros(1) if noisy.noise is None else noisy.noise
    check_noise(noise)
    covariance, points = kernel.covariance(x, index), batch_entry(x, index, x.dim() - 2)
    check_inputs(points)
    data = kernel.arrange(covariance, points, batch_entry(noise, index, noise.dim() - 1), index)
    totals = kernel.totals(covariance, data, data.conditioning.take(rhs.to(covariance.dtype)))
    return totals, kernel.ranks.count(len(data.conditioning.rows))


def mean_log_density(noisy: MultivariateNormal, targets: Tensor) -> Tensor:
    """The ``[*batch]`` log density of ``[*batch, n]`` targets, divided by the number of scored rows."""
    residual, values = targets - noisy.mean, []
    check_finite(residual, "The targets less their mean")
    batch = torch.broadcast_shapes(noisy.batch_shape, residual.shape[:-1])
    for index in entries(batch):
        own = batch_entry(residual, index, residual.dim() - 1).unsqueeze(1)
        totals, rows = scored_totals(noisy.lazy_covariance_matrix, own, index)
        values.append(-0.5 * ((totals.gram[0, 0] + totals.log_determinant) / rows + math.log(2 * math.pi)))
    return combine(values, batch, 0).to(residual.dtype)
