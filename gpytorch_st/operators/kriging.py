"""Kriging of new points from their neighbours among the data, and the graphs that it needs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..graph.conditioning import Graph, compact
from ..graph.layout import Layout, to_points
from ..kernels import Covariance
from ..kernels.covariance import packed_columns
from .backend import chunks
from .recompute import cross_covariance, sum_of_rows
from .vecchia import multiply

# The most points, neighbours included, for which a group's covariance is formed as one dense matrix.
_SMALL_GROUP = 512


def make_graph(covariance: Covariance, x: Tensor, noise: Tensor, neighbors: Tensor) -> Graph:
    """Return a graph on ``[N, D]`` points that shares repeated blocks if the kernel and gradients allow."""
    layout = layout_for(covariance, x)
    if layout is not None and can_share(x, noise):
        return Graph.shared(neighbors, layout, noise)
    return Graph.unshared(neighbors, len(x), layout)


def layout_for(covariance: Covariance, x: Tensor) -> Layout | None:
    """Return the places and times of ``[N, D]`` points, if the kernel is one whose blocks may repeat."""
    return Layout(to_points(x, packed_columns(covariance))) if covariance.stationary_in_time else None


def can_share(x: Tensor, noise: Tensor) -> bool:
    """Return whether sharing repeated blocks gives every gradient that is required.

    A shared block's gradient goes to just one of its copies. That is correct for the kernel's parameters and
    for a common noise variance, but not for the inputs or for per-row noise.
    """
    return not (torch.is_grad_enabled() and (x.requires_grad or (len(noise) > 1 and noise.requires_grad)))


@dataclass(frozen=True)
class Neighborhood:
    """``q`` new points and the ``U`` data points that they condition on, as one graph."""

    members: Tensor  # [U]: row indices in the data
    x: Tensor  # [U + q, D]: the data points, then the new points
    noise: Tensor  # [U + q], zero at the new points
    graph: Graph

    @classmethod
    def gather(
        cls,
        covariance: Covariance,
        x: Tensor,
        noise: Tensor,
        queries: Tensor,
        neighbors: Tensor,
        share: bool = True,
    ) -> "Neighborhood":
        """Collect the data that ``[q, D]`` queries condition on.

        ``x [n, D]`` and ``noise`` (``[1]`` or ``[n]``) describe the data, and ``neighbors [q, m]`` indexes
        it. ``share`` allows repeated blocks to be factored once.
        """
        members, neighbors = compact(neighbors, len(x))
        points = torch.cat([x[members].to(covariance.dtype), queries.to(covariance.dtype)])
        padded = torch.cat([noise.expand(len(x))[members].to(points), points.new_zeros(len(queries))])
        if share:
            return cls(members, points, padded, make_graph(covariance, points, padded, neighbors))
        return cls(members, points, padded, Graph.unshared(neighbors, len(points)))

    def interpolate(self, weights: Tensor, values: Tensor) -> Tensor:
        """Return the ``[q, k]`` kriging predictions ``A values``, for ``[n, k]`` values at the data."""
        padded = torch.nn.functional.pad(values[self.members], (0, 0, 0, len(self.graph.neighbors)))
        return -multiply(weights, self.graph, padded)

    def error_covariance(self, covariance: Covariance, weights: Tensor, rows: Tensor) -> Tensor:
        """Return the ``[g, r, r]`` covariance of the kriging errors within each of ``[g, r]`` groups of rows.

        It is ``B (K + noise) B'``, where ``B = I - A``.
        """
        own = rows.unsqueeze(-1) + len(self.members)
        points = torch.cat([self.graph.neighbors[rows].long(), own], -1)
        b = torch.nn.functional.pad(-weights[self.graph.pattern[rows]], (0, 1), value=1.0) * (points >= 0)
        points = torch.where(points < 0, own, points)
        if points[0].numel() > _SMALL_GROUP:
            return torch.stack(
                [self._large_group_covariance(covariance, *group) for group in zip(points, b, strict=True)]
            )

        def compute_chunk(
            groups: slice, kernel: Covariance, x: Tensor, noise: Tensor, b: Tensor
        ) -> tuple[slice, Tensor]:
            flat = points[groups].flatten(1)
            inputs = x[flat]
            block = kernel(inputs, inputs) + (flat.unsqueeze(2) == flat.unsqueeze(1)) * noise[flat].unsqueeze(
                1
            )
            block = block.view(-1, *b.shape[1:], *b.shape[1:])
            return groups, torch.einsum("gia,giajb,gjb->gij", b[groups], block, b[groups])

        spans = list(chunks(len(rows), points[0].numel() ** 2, rows.device))
        return sum_of_rows(
            compute_chunk, spans, (*rows.shape, rows.size(1)), covariance, self.x, self.noise, b
        )

    def _large_group_covariance(self, covariance: Covariance, points: Tensor, b: Tensor) -> Tensor:
        """Return one large group's error covariance, from a few columns of ``K + noise`` at a time.

        ``points`` and ``b`` are ``[r, m + 1]``: the column indices and the values of the rows of ``B``.
        """
        members, neighbors = compact(points[:, :-1], len(self.x))
        count = len(members) + len(points)
        graph = Graph.unshared(neighbors, count)
        columns = torch.cat([neighbors, graph.block_rows.unsqueeze(1)], 1).flatten().long()
        sorted_columns, column_order = columns.sort()
        width = max(64, 2**22 // count)
        edges = torch.searchsorted(
            sorted_columns, torch.arange(0, count + width, width, device=b.device)
        ).tolist()

        def compute_chunk(
            span: int, kernel: Covariance, x: Tensor, noise: Tensor, b: Tensor
        ) -> tuple[Tensor, Tensor]:
            # `entries` are the nonzero entries of B that fall in this span of columns.
            start, entries = span * width, column_order[edges[span] : edges[span + 1]]
            block = cross_covariance(kernel, x, x[start : start + width])
            block.diagonal(-start).add_(noise[start : start + width])
            b_block = multiply(-b[:, :-1], graph, block)
            rows, slots = (entries // b.size(1)).unique(return_inverse=True)
            b_columns = b.new_zeros(len(rows), b_block.size(1))
            b_columns = b_columns.index_put(
                (slots, columns[entries] - start), b.flatten()[entries], accumulate=True
            )
            return rows, b_columns @ b_block.mT

        all_points = torch.cat([members, points[:, -1]])
        inputs = self.x[all_points], self.noise[all_points], b
        return sum_of_rows(
            compute_chunk, range(len(edges) - 1), (len(points), len(points)), covariance, *inputs
        )
