"""Scores of blocks of pairs, for the searches that need nothing else of a kernel.

The search in plain torch: every pair is scored, in chunks. Any kernel, any device.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels import Covariance
from .task import Packed, SearchTask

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


def kernel_similarity(job: SearchTask, packed: Packed | None) -> Similarity:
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


_QUERIES, _NUMBERS = 128, 1 << 18
_MANY_PAIRS = 2e9


def _best(scores: Tensor, rows: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The ``k`` best of ``[q, m]`` candidates, ``m > k``, best first and the later of equals first."""
    top, chosen = scores.topk(k + 1)
    if not ((top[:, 1:] == top[:, :-1]) & (top[:, 1:] > -math.inf)).any():
        return top[:, :k], rows.gather(1, chosen[:, :k])
    least = top[:, k - 1 : k]
    chosen = torch.where(scores > least, rows + 2**32, (rows + 2) * (scores == least)).topk(k).indices
    scores, ranks = scores.gather(1, chosen).sort(dim=1, descending=True, stable=True)
    return scores, rows.gather(1, chosen.gather(1, ranks))


def checked(scores: Tensor) -> Tensor:
    """Refuse NaN, and keep minus infinity free to mark the rows that are not allowed."""
    if scores.max().isnan():
        raise ValueError("The kernel returned NaN, so neighbours cannot be ranked. Check its parameters.")
    return scores.clamp_min_(torch.finfo(scores.dtype).min)


class Shortlist:
    """The ``[q, k]`` best rows so far for some queries, and their scores. The later of two equals wins."""

    def __init__(self, score: Block, queries: Tensor, job: SearchTask) -> None:
        self._score, self._queries, self._k = score, queries, job.k
        self.limit = job.limit[queries, None]
        self.rows = queries.new_full((len(queries), job.k), -1)
        self.scores = torch.full_like(self.rows, -math.inf, dtype=job.covariance.dtype)
        numbers = _NUMBERS if queries.device.type == "cpu" else 16 * _NUMBERS
        self.width = max(4 * job.k, numbers // len(queries))

    def offer(self, rows: Tensor) -> Tensor:
        """Consider up to `width` new ``rows``, in falling order, and return their ``[q, m]`` scores."""
        new = checked(self._score(self._queries, rows))
        if rows[0] >= self.limit.min():
            new.masked_fill_(rows >= self.limit, -math.inf)
        changed = (new.amax(1) >= self.scores[:, -1]).nonzero()[:, 0]
        if len(changed):
            scores, rows = new if len(changed) == len(new) else new[changed], rows.expand(len(changed), -1)
            if rows.size(1) > 8 * self._k:
                scores, rows = _best(scores, rows, self._k)
            self.scores[changed], self.rows[changed] = _best(
                torch.cat([self.scores[changed], scores], 1),
                torch.cat([self.rows[changed], rows], 1),
                self._k,
            )
        return new

    def scan(self) -> "Shortlist":
        """Consider every row that is allowed."""
        for stop in range(int(self.limit.max()), 0, -self.width):
            self.offer(torch.arange(stop - 1, max(stop - self.width, 0) - 1, -1, device=self.rows.device))
        return self

    def found(self) -> Tensor:
        """The rows as int32, padded with -1."""
        return self.rows.masked_fill(self.scores == -math.inf, -1).int()


def search_torch(job: SearchTask, similarity: Similarity) -> Tensor:
    """The ``[q, k]`` rows of highest score below each limit, padded with -1."""
    if int(job.limit.sum()) > _MANY_PAIRS:
        warnings.warn(
            "The neighbour search compares billions of pairs of rows, which is slow. The fast searches "
            "serve sums of scaled Gneiting, Matérn and RBF kernels, and any kernel with Euclidean "
            'neighbours (neighbors="euclidean"), on the CPU or with KeOps. Residuals have none.',
            RuntimeWarning,
            stacklevel=2,
        )
    found = job.limit.new_empty(len(job.limit), job.k, dtype=torch.int32)
    for chunk in job.limit.argsort().split(_QUERIES):
        found[chunk] = Shortlist(similarity.between, chunk, job).scan().found()
    return found
