"""The exact search by the correlation that a low-rank part leaves unexplained.

Choose neighbours by residual correlation from a pool of candidates.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import check_choice, check_count, check_finite, check_inputs
from .._compiled.cross import cross
from ..graph.conditioning import Graph
from ..graph.spans import split
from ..kernels import Covariance
from ..operators import backend
from ..operators.factors import NOISE_FLOOR
from ..operators.lowrank import InducingBasis
from ..operators.vecchia import outer
from .backends.keops import keops_serves, search_keops_residual
from .backends.ranking import listed_log_covariances
from .backends.scan import Block, Similarity, variances
from .backends.task import SearchTask
from .index import checked_queries, padded, search_by_scores

RESIDUAL_BACKENDS = ("auto", "cover_tree", "keops", "torch")
# Shares of the variance: the least that a residual is taken to have, and what is mere rounding.
_FLOOR, _ROUNDING = 1e-10, 1e-14


@dataclass(frozen=True)
class _Side:
    x: Tensor  # [n, D]
    features: Tensor  # [n, M]
    scale: Tensor  # [n]: one over the residual's standard deviation


def _side(covariance: Covariance, x: Tensor, features: Tensor | None, name: str, searched: bool) -> _Side:
    if not isinstance(features, Tensor) or features.shape[:-1] != (len(x),) or features.device != x.device:
        raise ValueError(f"{name} must be a tensor of shape [{len(x)}, M] on {x.device}: one row a point.")
    check_finite(features, name)
    features, whole = features.to(covariance.dtype), variances(covariance, x)
    check_finite(whole, "The kernel's diagonal")
    left = whole - torch.linalg.vector_norm(features, dim=1).square()
    scale = left.maximum(_FLOOR * whole).clamp_min(torch.finfo(left.dtype).tiny).rsqrt()
    # The rounding errors of a row on an inducing point must not outrank weak but real correlations.
    return _Side(x, features, scale.masked_fill(left <= _ROUNDING * whole, 0) if searched else scale)


def _block(covariance: Covariance, first: _Side, second: _Side) -> Block:
    terms = covariance.terms if first.x.device.type == "cpu" else None
    formula = None if terms is None else terms.formula()

    def score(i: Tensor, j: Tensor) -> Tensor:
        if terms is None or formula is None:
            whole = covariance(first.x[i], second.x[j])
        else:
            points = terms.pack(first.x[i]).numpy(), terms.pack(second.x[j]).numpy()
            whole = torch.from_numpy(cross(formula, *points, torch.get_num_threads()))
        left = whole.addmm(first.features.index_select(0, i), second.features.index_select(0, j).T, alpha=-1)
        return left.abs_().mul_(second.scale[j]).mul_(first.scale[i, None])

    return score


@torch.no_grad()
def search_residual(
    covariance: Covariance,
    reference: Tensor,
    features: Tensor,
    k: int,
    queries: Tensor | None = None,
    query_features: Tensor | None = None,
    limit: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """For each query ``i``, the ``k`` rows ``j < limit[i]`` of highest ``|K_ij - u_i.u_j| / sqrt(r_i r_j)``.

    The residual variance is ``r_i = max(K_ii - |u_i|^2, 1e-10 K_ii)``. A row that has none ranks last.

    Args:
        covariance: The kernel, at its present parameters.
        reference: ``[n, D]`` rows to search.
        features: Their ``[n, M]`` vectors ``u``, such that ``K - U U'`` is a covariance.
        k: The number of neighbours.
        queries: ``[q, D]``, or the reference itself.
        query_features: ``[q, M]``, given with ``queries``.
        limit: ``[q]`` integers. By default the reference's own rows see the rows before them, and other
            queries see all.
        backend: One of `RESIDUAL_BACKENDS`.

    Returns:
        ``[q, k]`` int32 rows, best first and the later of two equals first, padded with -1.
    """
    check_inputs(reference, "reference")
    k, terms = check_count(k, "k", 0), covariance.terms
    if check_choice(backend, "backend", RESIDUAL_BACKENDS) == "keops" and terms is None:
        raise ValueError(
            "The 'keops' backend serves sums of scaled Gneiting, Matérn, RBF and constant kernels. "
            'For this kernel use backend="torch" or "cover_tree".'
        )
    if (queries is None) != (query_features is None):
        raise ValueError("queries and query_features go together. Give both or neither.")
    own = features if queries is None else query_features
    queries, limit = checked_queries(reference, queries, limit)
    width = min(k, int(limit.max())) if len(limit) else 0
    if not width:
        return limit.new_full((len(limit), k), -1, dtype=torch.int32)
    rows = _side(covariance, reference.detach(), features, "features", True)
    asked = _side(covariance, queries.detach(), own, "query_features", False)
    if asked.features.size(1) != rows.features.size(1):
        raise ValueError(f"query_features must have the {rows.features.size(1)} columns of features.")
    job, device = SearchTask(rows.x, asked.x, limit, width, covariance), reference.device
    if terms is not None:
        check_finite(terms.values, "The kernel's table of parameters")
        if backend == "keops" or (backend == "auto" and device.type == "cuda" and keops_serves(device)):
            return padded(search_keops_residual(job, terms, asked.features, rows.features, rows.scale), k)
    similarity = Similarity(_block(covariance, asked, rows), _block(covariance, rows, rows))
    return padded(search_by_scores(job, similarity, backend), k)


@torch.no_grad()
def rerank(covariance: Covariance, basis: InducingBasis, x: Tensor, pool: Tensor, k: int) -> Tensor:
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
