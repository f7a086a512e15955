"""Cut a graph into spans of nearby rows, each with the halo of points that it conditions on."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .patterns import Graph

# Entries of a span's features: the least that keeps products efficient, and the most that a span may grow to.
_LEAST, _MOST = 2**21, 2**25


class Span(NamedTuple):
    """A graph of its own on some of the points."""

    rows: Tensor  # [r]: rows of the whole graph
    members: Tensor  # [h + r]: points of the whole graph; the halo, and then the rows' own
    graph: Graph


def split(graph: Graph, x: Tensor, time_column: int, rank: int) -> list[Span]:
    """Spans of a graph on ``[N, D]`` points, sized for ``rank`` features at each point.

    The halo's features are computed once for each span that needs them, so spans grow until it is a small
    share.
    """
    n, offset = len(graph.neighbors), graph.points - len(graph.neighbors)
    own, size = x[offset:].detach(), max(_LEAST // max(rank, 1), 8) * (1 if x.device.type == "cpu" else 8)
    sequence = own[:, time_column].argsort(stable=True)
    if n > size and bool(own[sequence[size - 1], time_column] == own[sequence[0], time_column]):
        # One time fills a whole span, which is compact only if it is also a strip in space.
        across = own[:, 0].argsort(stable=True)
        sequence = across[own[across, time_column].argsort(stable=True)]
    numbers = torch.full((graph.points + 1,), -1, dtype=torch.int32, device=x.device)

    def span(rows: Tensor) -> Span:
        lists = graph.neighbors[rows]
        numbers[rows + offset] = 0
        halo = lists[(numbers[lists] < 0) & (lists >= 0)].unique().long()
        members = torch.cat([halo, rows + offset])
        numbers[members] = torch.arange(len(members), dtype=torch.int32, device=x.device)
        local = Graph.unshared(numbers[lists], len(members))
        numbers[members] = -1
        return Span(rows, members, replace(local, time_step=graph.time_step, ticks=graph.ticks))

    while size < n:
        members = len(span(sequence[(n - size) // 2 :][:size]).members)
        if members < 1.2 * size or (members + size) * rank > _MOST:
            break
        size *= 2
    return [span(rows) for rows in sequence.tensor_split(max(1, -(-n // size)))]
