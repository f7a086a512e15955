"""A subset of the rows whose Laplace objective has nearly the optimum of the full one.

The mode depends on all rows, so a row cannot be scored given its usual neighbours, as it can in a Gaussian
model. The other rows are left out altogether. What remains must be as dense as the data, or it would say
nothing about short ranges, so the subset consists of whole cells of a grid in space and time.
"""

from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._batches import unexpand
from ..approximations.sampling import spread_rows
from ..approximations.seams import ApproximateCovariance
from ..graph.layout import Layout, to_points
from ..kernels.covariance import packed_columns
from ..likelihoods.arguments import Arguments, map_tensors, row_dims

# A cell has about this many rows, so that most of them have their usual neighbours inside it.
_CELL_ROWS = 1000
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def can_subset(likelihood: gpytorch.Module, n: int) -> bool:
    """Return whether the likelihood holds no value for each of ``n`` rows, which a subset would not match."""
    attributes = (value for module in likelihood.modules() for value in vars(module).values())
    held = (*likelihood.parameters(), *likelihood.buffers(), *attributes)
    return not any(n in value.shape for value in held if isinstance(value, Tensor | np.ndarray))


def choose_rows(covariance: ApproximateCovariance, share: float) -> Tensor:
    """Return the increasing indices of about ``share`` of the rows of the covariance."""
    kernel, x = covariance.kernel, covariance.x1.flatten(0, -2)[: covariance.size(-1)]
    if not kernel.num_neighbors:
        # FITC sees no short ranges, and every inducing point needs rows near it.
        return spread_rows(x, share)
    entry = kernel.covariance(x, (0,) * len(kernel.batch_shape))
    return torch.from_numpy(cell_rows(to_points(x, packed_columns(entry)), share)).to(x.device)


def cell_rows(points: np.ndarray, share: float) -> np.ndarray:
    """Return ``share`` of the rows of ``[n, C]`` points, time last, in evenly spread cells."""
    cells = np.zeros(len(points), np.int64)
    # Time varies fastest, so that the cells in use are evenly spread over it.
    for column, count in zip(points.T, _bin_counts(Layout(points)), strict=True):
        edges = np.quantile(column, np.arange(1, count) / count)
        cells = cells * count + np.searchsorted(edges, column)
    turn = (cells * _GOLDEN_RATIO + 0.5) % 1
    # The last cell is cut short in time.
    return np.sort(np.lexsort([points[:, -1], turn])[: max(round(share * len(points)), 1)])


def _bin_counts(layout: Layout) -> np.ndarray:
    """Return the ``[C]`` numbers of bins that make a cell equally many rows across in each column."""
    n, places = len(layout.points), layout.coordinates
    if layout.is_network:
        across = np.append(_rows_across(places), n / len(places))
    else:
        across = _rows_across(layout.points)
    return np.maximum(np.rint(across / _equal_factors(across, _CELL_ROWS)), 1).astype(int)


def _rows_across(points: np.ndarray) -> np.ndarray:
    """Return the ``[C]`` sides of a lattice with as many points. Few distinct values make a side short."""
    return _equal_factors(np.array([len(np.unique(column)) for column in points.T], float), len(points))


def _equal_factors(limits: np.ndarray, product: float) -> np.ndarray:
    """Return factors of ``product`` that are as equal as their upper ``limits`` allow."""
    factors = np.empty(len(limits))
    for done, index in enumerate(np.argsort(limits)):
        factors[index] = min(limits[index], product ** (1 / (len(limits) - done)))
        product /= factors[index]
    return factors


def take_rows(
    rows: Tensor, prior: MultivariateNormal, targets: Tensor, arguments: Arguments
) -> tuple[MultivariateNormal, Tensor, dict[Any, Any]]:
    """Return the prior, the targets and the likelihood's arguments at these rows."""
    covariance, n = prior.lazy_covariance_matrix, targets.size(-1)

    def take(value: Tensor) -> Tensor:
        dims = row_dims(value, n)
        return value.index_select(-dims, rows.to(value.device)) if dims else value

    x = unexpand(covariance.x1, covariance.x1.dim() - 2).index_select(-2, rows)
    noise = None if covariance.noise is None else take(covariance.noise)
    subset = ApproximateCovariance(x.expand(*covariance.x1.shape[:-2], -1, -1), covariance.kernel, noise)
    return MultivariateNormal(take(prior.mean), subset), take(targets), map_tensors(take, arguments)
