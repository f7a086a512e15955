"""Preconditioners ``C' E^-1 C`` for ``H``, with ``C = I - c`` as sparse as ``B``, and ``E`` diagonal."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._compiled import conjugate as loops
from ...graph.conditioning import Graph
from ...operators import backend
from ...operators.backend import array, chunks
from ...operators.vecchia import multiply, sparse_arrays
from .base import Precision

# The most sweeps of `_by_sweeps`, and the change in the weights at which it stops.
_SWEEPS, _SETTLED = 30, 1e-3
# The limit in `_is_stable`: far above the largest of millions of squared standard normal values.
_UNSTABLE = 1e3


class Preconditioner(NamedTuple):
    """The factor ``S = C^-1 E^(1/2)``, with ``S S'`` near ``H^-1``. Its methods take ``[n, k]`` vectors."""

    weights: Tensor  # [n, m]: c
    scales: Tensor  # [n]: E^(1/2)
    graph: Graph

    def root(self, x: Tensor) -> Tensor:
        """Return ``S x``."""
        return multiply(self.weights, self.graph, self.scales.unsqueeze(1) * x, inverse=True)

    def root_transposed(self, x: Tensor) -> Tensor:
        """Return ``S' x``."""
        return self.scales.unsqueeze(1) * multiply(self.weights, self.graph, x, inverse=True, transposed=True)

    def inverse_root_transposed(self, x: Tensor) -> Tensor:
        """Return ``S^-T x``."""
        return multiply(self.weights, self.graph, x / self.scales.unsqueeze(1), transposed=True)


def _unshared(precision: Precision) -> Graph:
    return Graph.unshared(precision.graph.neighbors, precision.graph.points)


def diagonal_update(precision: Precision) -> Preconditioner:
    """Return ``B' (D^-1 + W) B``, the VADU of Kündig and Sigrist. It is stable, but poor when ``W D > 1``."""
    scales = (1 / precision.variances + precision.curvature).rsqrt()
    return Preconditioner(precision.graph.per_row(precision.weights), scales, _unshared(precision))


def incomplete_cholesky(precision: Precision) -> Preconditioner:
    """Return the Cholesky factor of ``H`` without fill-in. It is exact where ``W`` is zero or huge."""
    if not backend.compiled(precision.weights):
        return _by_sweeps(precision)
    matrix = sparse_arrays(precision.weights, precision.graph)
    weights, scales = loops.incomplete_cholesky(
        matrix, array(1 / precision.variances), array(precision.curvature)
    )
    return Preconditioner(torch.from_numpy(weights), torch.from_numpy(scales), _unshared(precision))


def _by_sweeps(precision: Precision) -> Preconditioner:
    """Return `incomplete_cholesky` by Chow and Patel's fixed-point updates of all rows at once, for a GPU."""
    graph = _unshared(precision)
    (n, m), neighbors = graph.neighbors.shape, graph.neighbors.long()
    a, inverse = precision.graph.per_row(precision.weights) * (neighbors >= 0), 1 / precision.variances
    # Each row's entries, its diagonal among them, sorted so that a column's slot can be looked up.
    columns, slots = torch.cat([neighbors, graph.block_rows.long().unsqueeze(1)], 1).sort(1)
    pivots = inverse + precision.curvature
    c = a * (inverse / pivots).unsqueeze(1)
    for _ in range(_SWEEPS):
        sums = a.new_zeros(n * (m + 1))
        for rows in chunks(n, m * m, a.device):
            near, wanted = neighbors[rows], neighbors[rows, None].expand(-1, m, -1).contiguous()
            neighbor_columns = columns[near]
            found = torch.searchsorted(neighbor_columns, wanted).clamp_max_(m)
            updates = a[rows, :, None] * (a[rows] * inverse[rows, None]).unsqueeze(1)
            updates -= c[rows, :, None] * (c[rows] * pivots[rows, None]).unsqueeze(1)
            positions = near.clamp_min(0).unsqueeze(2) * (m + 1) + slots[near].gather(2, found)
            sums.index_add_(
                0, positions.flatten(), (updates * (neighbor_columns.gather(2, found) == wanted)).flatten()
            )
        sums, before = sums.view(n, m + 1), c
        pivots = inverse + precision.curvature + sums[:, m].clamp_min(0)
        c = (a * inverse.unsqueeze(1) - sums[:, :m]) / pivots.unsqueeze(1) * (neighbors >= 0)
        if not (c - before).abs().max() > _SETTLED:
            break
    return Preconditioner(c, pivots.rsqrt(), graph)


def _is_stable(precision: Precision, preconditioner: Preconditioner) -> bool:
    """Return whether a draw ``y = S e`` has the right scale: each row should add about 1 to ``y' H y``."""
    generator, like = torch.Generator().manual_seed(0), precision.variances
    y = preconditioner.root(torch.randn(len(like), 1, generator=generator, device="cpu").to(like))
    errors = multiply(precision.weights, precision.graph, y).squeeze(1)
    return bool((errors.square() / like + precision.curvature * y.squeeze(1).square()).max() < _UNSTABLE)


def stable_incomplete_cholesky(precision: Precision) -> Preconditioner:
    """Return `incomplete_cholesky`, or `diagonal_update` if that is unstable, as for very smooth kernels.

    Conjugate gradients measure their error with the preconditioner, so an unstable one would make them stop
    at a wrong solution.
    """
    factor = incomplete_cholesky(precision)
    return factor if _is_stable(precision, factor) else diagonal_update(precision)


PRECONDITIONERS = {"incomplete_cholesky": stable_incomplete_cholesky, "vadu": diagonal_update}
