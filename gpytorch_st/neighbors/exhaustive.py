"""The search in plain torch: every pair is scored, in chunks. Any kernel, any device."""

import math
import warnings

import torch
from torch import Tensor

from .reference import Job
from .similarity import Block, Similarity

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

    def __init__(self, score: Block, queries: Tensor, job: Job) -> None:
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


def search_torch(job: Job, similarity: Similarity) -> Tensor:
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
