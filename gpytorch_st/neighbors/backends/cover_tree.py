"""The index-ordered cover tree: an exact search that asks nothing of a kernel but its values.

A knot comes before all the rows that it covers, so a knot beyond a query's limit rules out its subtree.
Distances are the angles ``arccos |rho|``. They rank as ``sqrt(1 - |rho|)`` does, and their triangle
inequality is tighter. They only prune: the ranking is by score, which tells weak correlations apart.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from ...graph.layout import to_points
from .scan import Shortlist, Similarity, checked
from .task import SearchTask

# A knot that covers at most _LEAF rows takes them all as children: a call of the kernel would cost more.
_LEAF, _KNOTS, _QUERIES, _NUMBERS = 32, 64, 128, 1 << 18
# The angle allowed for rounding. Near one, an error of 1e-6 in a correlation is one of 1.4e-3 in its angle.
_SLACK = 5e-3
# The tree beats the scan from this many pairs, if the k-th neighbours are correlated this strongly.
_PAIRS, _STRONG, _PROBES = 5e8, 0.98, 32


@dataclass(frozen=True)
class CoverTree:
    """Row 0 is the root. The children of row ``i`` are ``children[starts[i]:starts[i + 1]]``."""

    children: Tensor  # [n - 1]
    starts: Tensor  # [n + 1]
    radii: Tensor  # [n]: the largest angle to a descendant, or -1 for a leaf

    def below(self, knots: Tensor, limits: Tensor) -> Tensor:
        """The children of ``knots [m]`` that come before their ``limits [m]``, in falling order."""
        counts = self.starts[knots + 1] - self.starts[knots]
        owner = torch.repeat_interleave(counts)
        shift = self.starts[knots + 1] - counts.cumsum(0)
        rows = self.children[torch.arange(len(owner), device=knots.device) + shift[owner]]
        return rows[rows < limits[owner]].sort(descending=True).values


def _cover(
    similarity: Similarity, rows: np.ndarray, least: float, device: torch.device
) -> list[tuple[int, np.ndarray, float]]:
    """Make the first row a knot, give it all rows correlated at ``least`` or more, and repeat with the rest.

    Returns each knot, its rows, and its weakest correlation with them.
    """

    def correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        own, others = (torch.from_numpy(part).to(device) for part in (first, second))
        blocks = (checked(similarity.within(own, part)) for part in others.split(_NUMBERS // len(own)))
        return np.hstack([similarity.correlation(block).float().cpu().numpy() for block in blocks])

    cells = []
    while len(rows):
        # The next knots are settled among the first rows alone, and then meet all the others in one block.
        head, rows = np.split(rows, [_KNOTS if len(rows) > 2 * _KNOTS else len(rows)])
        among, free, knots = correlations(head, head), np.ones(len(head), dtype=bool), []
        for i in range(len(head)):
            if free[i]:
                knots.append(i)
                free &= among[i] < least
        rest = np.delete(np.arange(len(head)), knots)
        block = among[knots][:, rest]
        block = np.hstack([block, correlations(head[knots], rows)]) if len(rows) else block
        rows, near = np.concatenate([head[rest], rows]), block >= least
        free = np.ones(len(rows), dtype=bool)
        for knot, values, close in zip(head[knots], block, near, strict=True):
            taken = np.flatnonzero(close & free)
            free[taken] = False
            cells.append((int(knot), rows[taken], float(values[taken].min(initial=1))))
        rows = rows[free]
    return cells


def build(similarity: Similarity, n: int, device: torch.device) -> CoverTree:
    """The tree of the first ``n`` rows. Knots of level ``l`` cover a radius ``sqrt(1 - |rho|) = 2^-l``."""
    parents, radii = np.zeros(n, dtype=np.int64), np.full(n, -1, dtype=np.float32)
    level, least = [(0, np.arange(1, n), 0.0)], 0.75
    while level:
        cells, level = level, []
        for knot, rows, weakest in cells:
            if len(rows):
                parents[rows], radii[knot] = knot, math.acos(weakest)
            # Duplicates would never come apart.
            if len(rows) > _LEAF and radii[knot] > _SLACK:
                level += _cover(similarity, rows, least, device)
        least = 1 - (1 - least) / 4
    children = parents[1:].argsort(kind="stable") + 1
    starts = parents[children].searchsorted(np.arange(n + 1))
    return CoverTree(*(torch.from_numpy(part).to(device) for part in (children, starts, radii)))


def _descend(tree: CoverTree, similarity: Similarity, best: Shortlist) -> None:
    """Open, a level at a time, every knot that may cover a better row for one of a group's queries."""
    rows, knots = tree.starts[:1], tree.starts[:0]
    limit = best.limit.T
    gaps = tree.radii.new_empty(0, limit.size(1))  # no row below a knot is nearer to a query than this
    while True:
        new_knots, new_gaps = [knots], [gaps]
        for part in rows.split(best.width) if len(rows) else ():
            scores, inner = best.offer(part), (tree.radii[part] >= 0).nonzero()[:, 0]
            new_knots.append(part[inner])
            gap = (
                similarity.correlation(scores.T.index_select(0, inner)).float().acos_()
                - tree.radii[part[inner], None]
            )
            new_gaps.append(gap.masked_fill_(part[inner, None] >= limit, math.inf))
        knots, gaps = torch.cat(new_knots), torch.cat(new_gaps)
        wanted = gaps <= similarity.correlation(best.scores[:, -1]).float().acos_() + _SLACK
        alive = wanted.any(1)
        if not alive.any():
            return
        # Knots that cover a query go first: their rows shorten the reach, and so rule out most of the others.
        around = gaps.amin(1) <= 0
        opened = around if around.any() else alive
        rows = tree.below(knots[opened], (wanted[opened] * limit).amax(1))
        knots, gaps = knots[alive & ~opened], gaps[alive & ~opened]


def _groups(job: SearchTask) -> tuple[Tensor, ...]:
    """Queries that lie close together, and so open much the same knots. Any grouping is exact."""
    points = to_points(job.queries, job.covariance.active_columns)
    spread = points.std(0)
    order = scipy.spatial.KDTree(points / np.where(spread > 0, spread, 1), _QUERIES // 2).indices
    count = 1 << ((len(points) - 1) // _QUERIES).bit_length()
    return torch.from_numpy(order).to(job.limit).tensor_split(count)


def search_cover_tree(job: SearchTask, similarity: Similarity) -> Tensor:
    """The ``[q, k]`` rows of highest score below each limit, padded with -1."""
    tree = build(similarity, int(job.limit.max()), job.limit.device)
    found = job.limit.new_empty(len(job.limit), job.k, dtype=torch.int32)
    for group in _groups(job):
        best = Shortlist(similarity.between, group, job)
        _descend(tree, similarity, best)
        found[group] = best.found()
    return found


def cover_tree_pays(job: SearchTask, similarity: Similarity) -> bool:
    """Whether the tree should beat the scan, judged by the neighbours of a few queries."""
    pairs, n = int(job.limit.sum()), int(job.limit.max())
    # Few queries do not repay the building.
    if job.x.device.type != "cpu" or pairs < max(_PAIRS, n * n / 10):
        return False
    probes = job.limit.argsort()[:: max(len(job.limit) // _PROBES, 1)]
    last = Shortlist(similarity.between, probes, job).scan().scores[:, -1]
    return bool(similarity.correlation(last).median() >= _STRONG)
