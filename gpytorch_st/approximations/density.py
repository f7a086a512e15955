"""Vecchia's log density, as a sum over rows.

``log p(y) = sum_i log N(e_i; 0, d_i)``, where ``e = B y`` holds the error in predicting each row from its
neighbours and ``d`` the variances of those errors. The objectives that score only some rows (a sample, one
rank's span, a minibatch, forecasts) are built from `conditional_errors` and `gaussian_log_density`. With all
rows in one process, GPyTorch's own ``log_prob`` takes the same factors from the covariance operator.
"""

import math

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._batches import Index, batch_entry, combine, entries, unexpand
from .._checks import check_finite
from ..graph.conditioning import Graph
from ..kernels import Covariance
from ..operators.factors import vecchia_factors
from ..operators.vecchia import multiply
from ..operators.vif import DensityTerms
from .seams import ApproximateCovariance


def conditional_errors(
    covariance: Covariance, x: Tensor, noise: Tensor, graph: Graph, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the ``[r, k]`` errors in predicting the graph's rows, and their ``[r]`` variances.

    Args:
        covariance: The kernel.
        x: The ``[N, D]`` points. The graph's ``r`` rows are the last of them.
        noise: ``[1]`` or ``[N]`` noise variances.
        graph: The rows' neighbours.
        values: ``[N, k]`` values at the points.
    """
    weights, variances = vecchia_factors(covariance, x, noise, graph)
    return multiply(weights, graph, values), graph.per_row(variances)


def gaussian_log_density(quadratic: Tensor, log_determinant: Tensor, rows: int = 1) -> Tensor:
    """Return ``log N(y; 0, K) / rows``, elementwise, from ``y' K^-1 y`` and ``log det K``.

    For single rows the two arguments are ``e_i^2 / d_i`` and ``log d_i``.
    """
    total = quadratic + log_determinant
    return -0.5 * ((total if rows == 1 else total / rows) + math.log(2 * math.pi))


def is_partial(distribution: MultivariateNormal) -> bool:
    """Return whether this process scores only some of the distribution's rows."""
    covariance = distribution.lazy_covariance_matrix
    return isinstance(covariance, ApproximateCovariance) and covariance.kernel.partial


def scored_totals(noisy: ApproximateCovariance, rhs: Tensor, index: Index = ()) -> tuple[DensityTerms, int]:
    """Return ``Y' K^-1 Y`` and ``log det K`` over the scored rows of all ranks, and the number of those rows.

    Args:
        noisy: The covariance, with its noise added.
        rhs: The ``[n, k]`` right-hand sides ``Y``, in the user's order.
        index: The batch entry.
    """
    kernel, x = noisy.kernel, unexpand(noisy.x1, noisy.x1.dim() - 2)
    noise = x.new_zeros(1) if noisy.noise is None else noisy.noise
    covariance, points, noise = kernel.select_entry(x, noise, index)
    data = kernel.ordered_data(covariance, points, noise, index)
    totals = kernel.totals(covariance, data, data.conditioning.take(rhs.to(covariance.dtype)))
    return totals, kernel.ranks.count(len(data.conditioning.rows))


def mean_log_density(noisy: MultivariateNormal, targets: Tensor) -> Tensor:
    """Return the ``[*batch]`` log density of ``[*batch, n]`` targets per scored row."""
    residual = targets - noisy.mean
    check_finite(residual, "The targets less their mean")
    batch = torch.broadcast_shapes(noisy.batch_shape, residual.shape[:-1])
    values = []
    for index in entries(batch):
        rhs = batch_entry(residual, index, residual.dim() - 1).unsqueeze(1)
        totals, rows = scored_totals(noisy.lazy_covariance_matrix, rhs, index)
        values.append(gaussian_log_density(totals.gram[0, 0], totals.log_determinant, rows))
    return combine(values, batch, 0).to(residual.dtype)
