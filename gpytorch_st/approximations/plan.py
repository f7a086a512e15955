"""The order and the neighbours of one training set, and when to search for them again."""

from collections.abc import Callable

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import Covariance
from ..neighbors import NeighborIndex, order
from ..neighbors.layout import Layout
from ..neighbors.patterns import Graph
from ..neighbors.pools import Pools
from ..neighbors.spans import Span, split
from ..operators.local import can_share
from ..operators.vecchia import Ordering

# Relative changes of a parameter. Finite differences stay below the first; the second forces a search.
_NEGLIGIBLE, _LARGE = 1e-3, 0.25


def snapshot(kernel: Kernel) -> list[Tensor]:
    """The kernel's parameters as rows: one for each constrained value, and one for each free tensor."""
    values = []
    for _, raw, constraint in kernel.named_parameters_and_constraints():
        raw = raw.detach().cpu().double()
        values.append(
            raw.reshape(1, -1).clone() if constraint is None else constraint.transform(raw).reshape(-1, 1)
        )
    return values


def _drift(before: list[Tensor], now: list[Tensor]) -> float:
    if [value.shape for value in before] != [value.shape for value in now]:
        return torch.inf
    changes = [
        (a - b).norm(dim=1) / (torch.maximum(a.norm(dim=1), b.norm(dim=1)) + 1e-300)
        for a, b in zip(before, now, strict=True)
    ]
    return float(torch.cat(changes).max()) if changes else 0.0


class Plan:
    """What is kept between evaluations on the same ``[n, D]`` inputs.

    Attributes:
        options: The settings of the kernel that the plan was made for.
        ordering: The order of conditioning.
        x: The inputs in that order.
        index: The search structure on them.
        rows: The positions that have neighbours, if a search has chosen only some.
    """

    def __init__(self, covariance: Covariance, x: Tensor, ordering: str, seed: int, options: tuple) -> None:
        self.options, self.learned_inputs = options, x.requires_grad
        self._given = x.detach().clone(memory_format=torch.contiguous_format)
        self.ordering = Ordering(order(self._given, ordering, seed, covariance))
        self.x = self.ordering.sort(self._given).to(covariance.dtype)
        self.index = NeighborIndex(self.x)
        self._layout = (
            None if covariance.terms is None else Layout(covariance.terms.pack(self.x).cpu().numpy())
        )
        self._neighbors: Tensor | None = None
        self._searched_at: list[Tensor] = []
        self.rows: Tensor | None = None
        self._evaluations = 0
        self._shared: tuple[Tensor | None, Graph] | None = None
        self._pools: Pools | None = None
        self._spans: list[Span] | None = None

    def matches(self, x: Tensor) -> bool:
        """Whether these are the inputs that the plan was made for."""
        if not self.fits(x):
            return False
        if x.device.type == "cpu" and x.dtype in (torch.float32, torch.float64):
            # NumPy compares several times faster.
            return np.array_equal(x.detach().numpy(), self._given.to(x.dtype).numpy())
        return torch.equal(x, self._given.to(x.dtype))

    def fits(self, x: Tensor) -> bool:
        """Whether the plan's neighbours are valid, if perhaps not the best, for these inputs."""
        return x.shape == self._given.shape and x.device == self._given.device

    @property
    def expired(self) -> bool:
        """Whether the next evaluation searches."""
        return self._neighbors is None

    def expire(self) -> None:
        """Have the next evaluation search."""
        self._neighbors = self._shared = self._spans = None

    def review(self, parameters: list[Tensor], training: bool) -> None:
        """Expire at evaluations 1, 2, 4, ... of a training loop, and when the parameters have moved far."""
        self._evaluations += 1
        scheduled = self._evaluations & (self._evaluations - 1) == 0
        allowed = 0.0 if not training else _NEGLIGIBLE if scheduled else _LARGE
        if not self.expired and _drift(self._searched_at, parameters) > allowed:
            self.expire()

    def neighbors(self, search: Callable[[], Tensor], kernel: Kernel) -> Tensor:
        """The ``[n, m]`` neighbours, from ``search`` if they have expired."""
        if self._neighbors is None:
            with torch.no_grad():
                self._neighbors, self._searched_at = search(), snapshot(kernel)
        return self._neighbors

    def pools(self, covariance: Covariance, seed: int) -> Pools:
        """The search structure for conditional neighbours."""
        self._pools = self._pools or Pools(self.index, covariance, seed)
        return self._pools

    def graph(self, x: Tensor, noise: Tensor, neighbors: Tensor, moved: bool) -> Graph:
        """The graph for ordered inputs and noise. ``moved`` tells that they are no longer the plan's."""
        if moved or self._layout is None:
            return Graph.unshared(neighbors, len(x), None, self.rows)
        if not can_share(x, noise):
            return Graph.unshared(neighbors, len(x), self._layout, self.rows)
        key = noise.detach() if len(noise) > 1 else None
        if self._shared is None or not _same(self._shared[0], key):
            self._shared = key, Graph.shared(neighbors, self._layout, noise, self.rows)
        return self._shared[1]

    def spans(
        self, covariance: Covariance, neighbors: Tensor, rank: int, moved: bool
    ) -> tuple[Graph, list[Span]]:
        """The graph for a residual, which repeats no block, and its spans."""
        graph = Graph.unshared(neighbors, len(self.x), None if moved else self._layout)
        if self._spans is None or self._spans[0].graph.time_step != graph.time_step:
            self._spans = split(graph, self.x, covariance.time_column, rank)
        return graph, self._spans


def _same(first: Tensor | None, second: Tensor | None) -> bool:
    return first is second if first is None or second is None else torch.equal(first, second.to(first))
