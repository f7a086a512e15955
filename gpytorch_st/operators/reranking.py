"""Choose neighbours by residual correlation from a pool of candidates."""

import torch
from torch import Tensor

from ..kernels import Covariance
from ..neighbors.patterns import Graph
from ..neighbors.ranking import listed_log_covariances
from ..neighbors.spans import split
from . import backend
from .factors import NOISE_FLOOR
from .lowrank import Basis
from .sparse import outer


@torch.no_grad()
def rerank(covariance: Covariance, basis: Basis, x: Tensor, pool: Tensor, k: int) -> Tensor:
    """The ``k`` of each row's ``[n, p]`` candidates with the largest absolute correlation under ``K - U U'``.

    The rows are the last ``n`` of the ``[N, D]`` points. Candidates and result are padded with -1.
    """
    chosen = pool.new_empty(len(pool), k)
    for span in split(Graph.unshared(pool, len(x)), x, covariance.time_column, len(basis.points)):
        points, lists = x[span.members], span.graph.neighbors
        features, variances = basis.features(covariance, points), covariance.diagonal(points)
        left = variances - torch.linalg.vector_norm(features, dim=1).square()
        scale = left.clamp_min(NOISE_FLOOR[covariance.dtype] * variances).rsqrt()
        own = slice(len(points) - len(lists), None)
        explained = outer(features.new_empty(lists.shape), span.graph, features[own], features)
        for rows in backend.chunks(len(lists), lists.size(1), x.device):
            if covariance.terms is not None and backend.compiled(x):
                whole = listed_log_covariances(
                    covariance.terms, points[own][rows], points, lists[rows]
                ).exp_()
            else:
                whole = covariance(points[own][rows, None], points[lists[rows]]).squeeze(1)
            scores = ((whole - explained[rows]).abs_() * scale[lists[rows]]).masked_fill_(lists[rows] < 0, -1)
            chosen[span.rows[rows]] = pool[span.rows[rows]].gather(1, scores.topk(k).indices)
    return chosen
