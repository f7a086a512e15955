"""Cut a graph into spans of nearby rows, each with the halo of points that it conditions on."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .conditioning import Graph

# Entries of a span's features: the least that keeps products efficient, and the most that a span may grow to.
_LEAST, _MOST = 2**21, 2**25
# For a few thousand stations, a strip is about as wide as a neighbourhood.
_STRIPS = 12


class Span(NamedTuple):
    """A graph of its own on some of the points."""

    rows: Tensor  # [r]: rows of the whole graph
    members: Tensor  # [h + r]: points of the whole graph; the halo, and then the rows' own
    graph: Graph


def _across(x: Tensor, time_column: int) -> Tensor:
    """The rows strip by strip through space, so that those that follow each other share cached neighbours."""
    space = [column for column in range(x.size(1)) if column != time_column] or [time_column]
    values, order = x[:, space[0]].sort(stable=True)
    if len(space) < 2 or len(x) < _STRIPS:
        return order
    strips = torch.bucketize(x[:, space[0]].contiguous(), values[:: len(x) // _STRIPS].contiguous())
    order = order[x[order, space[1]].argsort(stable=True)]
    return order[strips[order].argsort(stable=True)]


def split(graph: Graph, x: Tensor, time_column: int, rank: int) -> list[Span]:
    """Spans of a graph on ``[N, D]`` points, sized for ``rank`` features at each point.

    The halo's features are computed once for each span that needs them, so spans grow until it is a small
    share.
    """
    n, offset = len(graph.neighbors), graph.points - len(graph.neighbors)
    own, size = x[offset:].detach(), max(_LEAST // max(rank, 1), 8) * (1 if x.device.type == "cpu" else 8)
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

    def members(sequence: Tensor, size: int) -> int:
        return len(span(sequence[max(n - size, 0) // 2 :][:size]).members)

    # Neighbours may lie within a few times, or at a few places through all times.
    across = _across(own, time_column)
    by_time = across[own[across, time_column].argsort(stable=True)]
    sequence = by_time if n <= size else min(by_time, across, key=lambda rows: members(rows, 4 * size))
    while size < n:
        count = members(sequence, size)
        if count < 1.2 * size or (count + size) * rank > _MOST:
            if count > 2 * size and graph.points * rank <= 1.5 * _MOST:
                size = n
            break
        size *= 2
    parts = sequence.tensor_split(max(1, -(-n // size)))
    # Within a span, rows of one time share their time factors.
    return [span(rows[own[rows, time_column].argsort(stable=True)]) for rows in parts]
