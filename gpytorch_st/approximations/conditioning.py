"""The outcome of a search: some rows, their neighbours, and the graphs that follow from them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import Covariance
from ..neighbors.layout import Layout
from ..neighbors.patterns import Graph
from ..neighbors.spans import Span, split
from ..operators.local import can_share


@dataclass(eq=False)
class Conditioning:
    """``r`` rows, which are the last of ``N`` points and condition on some of the others.

    Attributes:
        x: The ``[N, D]`` points, as they were at the search.
        layout: Their places and times, if the kernel is one whose blocks may repeat.
        neighbors: ``[r, m]`` points.
        take: From ``[n, ...]`` values in the user's order to those at the points.
        rows: The ``[r]`` rows in the user's numbering.
    """

    x: Tensor
    layout: Layout | None
    neighbors: Tensor
    take: Callable[[Tensor], Tensor]
    rows: Tensor
    _shared: tuple[Tensor | None, Graph] | None = field(default=None, init=False)
    _spans: list[Span] | None = field(default=None, init=False)

    def graph(self, x: Tensor, noise: Tensor, moved: bool) -> Graph:
        """The graph for these points and noise. ``moved`` tells that they are no longer `x`."""
        if moved or self.layout is None:
            return Graph.unshared(self.neighbors, len(x))
        if not can_share(x, noise):
            return Graph.unshared(self.neighbors, len(x), self.layout)
        key = noise.detach() if len(noise) > 1 else None
        if self._shared is None or not _same(self._shared[0], key):
            self._shared = key, Graph.shared(self.neighbors, self.layout, noise)
        return self._shared[1]

    def spans(self, covariance: Covariance, rank: int, moved: bool) -> tuple[Graph, list[Span]]:
        """The graph for a residual, which repeats no block, and its spans."""
        graph = Graph.unshared(self.neighbors, len(self.x), None if moved else self.layout)
        if self._spans is None or self._spans[0].graph.time_step != graph.time_step:
            self._spans = split(graph, self.x, covariance.time_column, rank)
        return graph, self._spans


def _same(first: Tensor | None, second: Tensor | None) -> bool:
    return first is second if first is None or second is None else torch.equal(first, second.to(first))


class Known(NamedTuple):
    """The ``N`` data points that ``q`` new points condition on."""

    x: Tensor  # [N, D]
    noise: Tensor  # [1] or [N]
    residual: Tensor  # [N]: the targets less their mean
    neighbors: Tensor  # [q, m]
