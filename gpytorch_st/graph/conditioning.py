"""Conditioning sets, with the blocks that repeat in time marked so that each is factored once."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._compiled.block_families import Families, find_families
from .._compiled.hashing import distinct_blocks, distinct_rows
from .layout import Layout


@dataclass(frozen=True, eq=False)
class Graph:
    """Who conditions on whom. The ``n`` rows are the last ``n`` of ``points`` points; indices are int32.

    Attributes:
        neighbors: ``[n, m]`` points, padded at the end with -1.
        pattern: ``[n]``: the block that stands for each row.
        block_rows: ``[P]``: each block's own point.
        block_neighbors: ``[P, m]``: each block's neighbours.
        time_step: The grid that the times lie on, or zero.
        ticks: The length of that grid.
        families: The blocks that differ by only a few neighbours, for the compiled loops.
    """

    points: int
    neighbors: Tensor
    pattern: Tensor
    block_rows: Tensor
    block_neighbors: Tensor
    time_step: float = 0.0
    ticks: int = 0
    families: Families | None = None

    @classmethod
    def unshared(cls, neighbors: Tensor, points: int, layout: Layout | None = None) -> "Graph":
        """A graph in which each row has a block of its own."""
        rows = torch.arange(len(neighbors), dtype=torch.int32, device=neighbors.device)
        grid = (0.0, 0) if layout is None else (layout.time_step, layout.num_ticks)
        neighbors = neighbors.to(torch.int32).contiguous()
        return cls(points, neighbors, rows, rows + (points - len(neighbors)), neighbors, *grid)

    @classmethod
    def shared(cls, neighbors: Tensor, layout: Layout, noise: Tensor) -> "Graph":
        """A graph for a kernel that is stationary in time. ``noise`` is ``[1]`` or ``[points]``."""
        graph = cls.unshared(neighbors, len(layout.points), layout)
        if layout.ticks is None:
            return graph
        kinds = layout.places
        if len(noise) > 1:
            kinds = distinct_rows(np.column_stack([kinds, noise.detach().cpu().numpy()]))[0]
        if 2 * int(kinds.max(initial=0)) > len(kinds):
            # Too few points come back for many blocks to repeat.
            return graph
        rows, lists = graph.block_rows.cpu().numpy(), graph.neighbors.cpu().numpy()
        *labels, shapes = distinct_blocks(kinds, layout.ticks, rows, lists)
        if neighbors.device.type == "cpu":
            graph = replace(graph, families=find_families(shapes, kinds))
        pattern, firsts = (torch.as_tensor(array, device=neighbors.device) for array in labels)
        if len(firsts) == len(pattern):
            return graph
        return replace(
            graph,
            pattern=pattern,
            block_rows=graph.block_rows[firsts],
            block_neighbors=graph.neighbors.index_select(0, firsts),
        )

    def on(self, device: torch.device) -> "Graph":
        """This graph on a device."""
        if self.neighbors.device == device:
            return self
        tensors = (self.neighbors, self.pattern, self.block_rows, self.block_neighbors)
        neighbors, pattern, rows, lists = (tensor.to(device) for tensor in tensors)
        return Graph(self.points, neighbors, pattern, rows, lists, self.time_step, self.ticks)

    def per_row(self, values: Tensor) -> Tensor:
        """Spread ``[P, ...]`` values of the blocks over the ``[n, ...]`` rows."""
        return values if len(values) == len(self.pattern) else values.index_select(0, self.pattern)


def compact(neighbors: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Sorted points among ``size`` that include all neighbours, and the lists renumbered to match."""
    if neighbors.numel() > 16 * size:
        # So many lists leave few points out, and finding those would take longer than keeping them.
        return torch.arange(size, device=neighbors.device), neighbors.int()
    used = torch.zeros(size + 1, dtype=torch.bool, device=neighbors.device)
    used[neighbors] = True
    members = used[:size].nonzero().squeeze(1)
    numbers = torch.full((size + 1,), -1, dtype=torch.int32, device=neighbors.device)
    numbers[members] = torch.arange(len(members), dtype=torch.int32, device=neighbors.device)
    return members, numbers[neighbors]


@dataclass(frozen=True, eq=False)
class Ordering:
    """A permutation. It is no argument of an operator as a tensor, because ``.to`` would make it float."""

    order: Tensor  # [n]: the user's row at each position

    @cached_property
    def positions(self) -> Tensor:
        """``[n]``: the position of each of the user's rows."""
        return torch.empty_like(self.order).scatter_(
            0, self.order, torch.arange(len(self.order), device=self.order.device)
        )

    def sort(self, values: Tensor) -> Tensor:
        """Rows from the user's order to Vecchia's."""
        return values.index_select(0, self.order.to(values.device))

    def unsort(self, values: Tensor) -> Tensor:
        """Rows from Vecchia's order to the user's."""
        return values.index_select(0, self.positions.to(values.device))


def look_up(table: Tensor, lists: Tensor) -> Tensor:
    """``table[lists]`` in int32, with the padding of -1 kept."""
    padded = torch.nn.functional.pad(table.int(), (1, 0), value=-1)
    return padded.index_select(0, lists.flatten() + 1).view(lists.shape)
