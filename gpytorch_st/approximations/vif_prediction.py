"""Predictions with inducing points.

The process is ``U z + e``, with standard normal ``z``. At a new point the residual ``e`` is predicted from
its neighbours' ``y - U z``. So with ``w = u - A U_N``, the mean is ``A y_N + w E[z]`` and the variance is
``D + w Var[z] w'``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import Covariance
from ..neighbors.spans import Span, split
from ..operators.factors import check_factors
from ..operators.local import Neighborhood
from ..operators.lowrank import Basis, inverse_root
from ..operators.recompute import sum_of_rows, sums_of_rows
from ..operators.sparse import multiply
from ..operators.streamed import Sums, span_factors
from .conditioning import Known
from .prediction import Prediction


class Weights(NamedTuple):
    """The posterior of ``z``."""

    mean: Tensor  # [M]
    root: Tensor  # [M, M]: the covariance is root root'

    @classmethod
    def given(cls, sums: Sums) -> "Weights":
        """From the sums over the data, whose one right-hand side is the targets less their mean."""
        root = inverse_root(sums.factor())
        return cls((root @ (root.mT @ sums.mixed)).squeeze(1), root)


def local_factors(covariance: Covariance, basis: Basis, local: Neighborhood) -> tuple[Tensor, ...]:
    """``w [q, M]``, ``A [q, m]`` and ``D [q]`` of the new points."""

    def piece(span: Span, kernel: Covariance, x: Tensor, noise: Tensor, *own: Tensor) -> tuple[Tensor, ...]:
        features, weights, variances = span_factors(span, kernel, Basis(*own), x, noise)
        return span.rows, multiply(weights, span.graph, features), weights, variances

    (q, m), rank = local.graph.neighbors.shape, len(basis.points)
    spans = split(local.graph, local.x, covariance.time_column, rank)
    factors = sums_of_rows(piece, spans, [(q, rank), (q, m), (q,)], covariance, local.x, local.noise, *basis)
    check_factors(factors[2])
    return factors


def predict_with_basis(
    covariance: Covariance, basis: Basis, z: Weights, data: Known, queries: Tensor
) -> Prediction:
    """Predict ``[q, D]`` queries from their neighbours among the data."""
    rank, neighbors = len(basis.points), data.neighbors
    local = Neighborhood.gather(covariance, data.x, data.noise, queries, neighbors, share=False)
    values = torch.nn.functional.pad(data.residual[local.members], (0, len(queries))).unsqueeze(1)

    def piece(
        span: Span, kernel: Covariance, x: Tensor, noise: Tensor, y: Tensor, *rest: Tensor
    ) -> tuple[Tensor, Tensor]:
        features, weights, variances = span_factors(span, kernel, Basis(*rest[2:]), x, noise)
        w = multiply(weights, span.graph, features)
        mean = w @ rest[0] - multiply(weights, span.graph, y[span.members]).squeeze(1)
        return span.rows, torch.stack([mean, variances + (w @ rest[1]).square().sum(1)], 1)

    spans = split(local.graph, local.x, covariance.time_column, rank)
    moments = sum_of_rows(
        piece, spans, (len(queries), 2), covariance, local.x, local.noise, values, *z, *basis
    )
    check_factors(moments[:, 1])

    def joint(rows: Tensor) -> Tensor:
        chosen = rows.flatten()
        near = Neighborhood.gather(
            covariance, data.x, data.noise, queries[chosen], neighbors[chosen], share=False
        )

        w, weights, _ = local_factors(covariance, basis, near)
        w = w.unflatten(0, rows.shape)
        spread = w @ z.root
        if not neighbors.size(1):
            return spread @ spread.mT
        groups = torch.arange(len(chosen), device=rows.device).view(rows.shape)
        return near.error_covariance(covariance, weights, groups) - w @ w.mT + spread @ spread.mT

    return Prediction(moments[:, 0], moments[:, 1], joint)
