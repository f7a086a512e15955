"""Prediction of new points from their neighbours among the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..graph.conditioning import Graph, compact
from ..graph.layout import Layout
from ..kernels import Covariance
from .backend import chunks
from .recompute import cross_covariance, sum_of_rows
from .vecchia import multiply

# Up to this many points and neighbours, a group's covariance is one dense block.
_SMALL_GROUP = 512


def make_graph(covariance: Covariance, x: Tensor, noise: Tensor, neighbors: Tensor) -> Graph:
    """A graph on ``[N, D]`` points that shares repeated blocks if the result and its gradient allow it.

    A shared block's gradient goes to one of its copies. That is right for the parameters of the kernel and
    for a common noise, but not for the inputs or for noise that is given row by row.
    """
    if covariance.terms is None:
        return Graph.unshared(neighbors, len(x))
    layout = Layout(covariance.terms.pack(x).detach().cpu().numpy())
    if can_share(x, noise):
        return Graph.shared(neighbors, layout, noise)
    return Graph.unshared(neighbors, len(x), layout)


def can_share(x: Tensor, noise: Tensor) -> bool:
    """Whether no gradient is wanted that shared blocks cannot give."""
    return not (torch.is_grad_enabled() and (x.requires_grad or (len(noise) > 1 and noise.requires_grad)))


@dataclass(frozen=True)
class Neighborhood:
    """``q`` new points, placed after the ``U`` data points that any of them conditions on."""

    members: Tensor  # [U]: rows of the data
    x: Tensor  # [U + q, D]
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
        """Collect what ``[q, D]`` queries with ``[q, m]`` neighbours need from the ``[n, D]`` data."""
        members, neighbors = compact(neighbors, len(x))
        points = torch.cat([x[members].to(covariance.dtype), queries.to(covariance.dtype)])
        padded = torch.cat([noise.expand(len(x))[members].to(points), points.new_zeros(len(queries))])
        graph = (
            make_graph(covariance, points, padded, neighbors)
            if share
            else Graph.unshared(neighbors, len(points))
        )
        return cls(members, points, padded, graph)

    def interpolate(self, weights: Tensor, values: Tensor) -> Tensor:
        """``A values`` for ``[n, k]`` values at the data."""
        padded = torch.nn.functional.pad(values[self.members], (0, 0, 0, len(self.graph.neighbors)))
        return -multiply(weights, self.graph, padded)

    def error_covariance(self, covariance: Covariance, weights: Tensor, rows: Tensor) -> Tensor:
        """The errors' covariance ``B (K + noise) B'`` within each group of ``[g, r]`` rows."""
        own = rows.unsqueeze(-1) + len(self.members)
        points = torch.cat([self.graph.neighbors[rows].long(), own], -1)
        b = torch.nn.functional.pad(-weights[self.graph.pattern[rows]], (0, 1), value=1.0) * (points >= 0)
        points = torch.where(points < 0, own, points)
        if points[0].numel() > _SMALL_GROUP:
            return torch.stack([self._one_group(covariance, *group) for group in zip(points, b, strict=True)])

        def piece(
            groups: slice, kernel: Covariance, x: Tensor, noise: Tensor, b: Tensor
        ) -> tuple[slice, Tensor]:
            flat = points[groups].flatten(1)
            at = x[flat]
            block = kernel(at, at) + (flat.unsqueeze(2) == flat.unsqueeze(1)) * noise[flat].unsqueeze(1)
            block = block.view(-1, *b.shape[1:], *b.shape[1:])
            return groups, torch.einsum("gia,giajb,gjb->gij", b[groups], block, b[groups])

        spans = list(chunks(len(rows), points[0].numel() ** 2, rows.device))
        return sum_of_rows(piece, spans, (*rows.shape, rows.size(1)), covariance, self.x, self.noise, b)

    def _one_group(self, covariance: Covariance, points: Tensor, b: Tensor) -> Tensor:
        """Stream the covariance of the distinct points by columns, and apply ``B`` on both sides."""
        members, lists = compact(points[:, :-1], len(self.x))
        count = len(members) + len(points)
        graph = Graph.unshared(lists, count)
        columns = torch.cat([lists, graph.block_rows.unsqueeze(1)], 1).flatten().long()
        sorted_columns, by_column = columns.sort()
        width = max(64, 2**22 // count)
        edges = torch.searchsorted(
            sorted_columns, torch.arange(0, count + width, width, device=b.device)
        ).tolist()

        def piece(
            span: int, kernel: Covariance, x: Tensor, noise: Tensor, b: Tensor
        ) -> tuple[Tensor, Tensor]:
            start, users = span * width, by_column[edges[span] : edges[span + 1]]
            block = cross_covariance(kernel, x, x[start : start + width])
            block.diagonal(-start).add_(noise[start : start + width])
            half = multiply(-b[:, :-1], graph, block)
            rows, slots = (users // b.size(1)).unique(return_inverse=True)
            sparse = b.new_zeros(len(rows), half.size(1))
            sparse = sparse.index_put((slots, columns[users] - start), b.flatten()[users], accumulate=True)
            return rows, sparse @ half.mT

        everyone = torch.cat([members, points[:, -1]])
        inputs = self.x[everyone], self.noise[everyone], b
        return sum_of_rows(piece, range(len(edges) - 1), (len(points), len(points)), covariance, *inputs)
