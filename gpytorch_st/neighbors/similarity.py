"""Scores of blocks of pairs, for the searches that need nothing else of a kernel."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels import Covariance
from .reference import Job, Packed

Block = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Similarity:
    """Scores that rise with an absolute correlation. A block maps rows ``[p]`` and ``[m]`` to ``[p, m]``."""

    between: Block  # queries against the reference
    within: Block  # the reference against itself
    log_variance: float | None = None  # set if the scores are log covariances, and not correlations

    def correlation(self, scores: Tensor) -> Tensor:
        """The absolute correlations that scores stand for. That of an empty entry is zero."""
        return (scores if self.log_variance is None else (scores - self.log_variance).exp()).clamp(0, 1)


def variances(covariance: Covariance, x: Tensor) -> Tensor:
    """``[n]``, in chunks, because a kernel may form a whole matrix to return its diagonal."""
    return torch.cat([covariance.diagonal(part) for part in x.split(1024)])


def kernel_similarity(job: Job, packed: Packed | None) -> Similarity:
    """Log covariances where there are terms, and otherwise the sizes of the correlations."""
    if packed is not None:
        terms, (points, queries) = packed.terms, packed.tensors()
        return Similarity(
            lambda i, j: terms.log_covariance(queries[i], points[j]),
            lambda i, j: terms.log_covariance(points[i], points[j]),
            float(terms.values[:, 0].sum().log()),
        )
    covariance = job.covariance

    def scales(x: Tensor) -> Tensor:
        return variances(covariance, x).clamp_min(torch.finfo(covariance.dtype).tiny).rsqrt()

    def block(x: Tensor, own: Tensor) -> Block:
        return lambda i, j: covariance(x[i], job.x[j]).abs().mul_(scale[j]).mul_(own[i, None])

    scale = scales(job.x)
    within = block(job.x, scale)
    return Similarity(within if job.queries is job.x else block(job.queries, scales(job.queries)), within)
