"""The outcome of a search: some rows, their neighbours, and the graphs that follow from them.

The order and the neighbours of one training set, and when to search for them again.

Training rows with their neighbours, ready for an evaluation.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._ranks import Ranks
from ..graph.conditioning import Graph, Ordering
from ..graph.layout import Layout
from ..graph.spans import Span, split
from ..kernels import Covariance
from ..kernels.covariance import packed_columns
from ..kernels.time_checks import warn_about_time
from ..neighbors import NeighborIndex, order
from ..neighbors.conditional import Pools, Templates
from ..neighbors.halo import Timeline
from ..operators.factors import vecchia_factors
from ..operators.kriging import can_share
from ..operators.vecchia import multiply
from .accuracy import AccuracyCheck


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


class NeighborData(NamedTuple):
    """The ``N`` data points that ``q`` new points condition on."""

    x: Tensor  # [N, D]
    noise: Tensor  # [1] or [N]
    residual: Tensor  # [N]: the targets less their mean
    neighbors: Tensor  # [q, m]


T = TypeVar("T")

# The rows that get neighbours, as positions in the plan's order or None for all, and those neighbours.
Found = tuple[Tensor | None, Tensor]

# Relative changes of a parameter. Finite differences stay below the first; the second forces a search.
_NEGLIGIBLE, _LARGE = 1e-3, 0.25


def snapshot(kernel: Kernel) -> list[Tensor]:
    """The kernel's parameters as rows: one for each constrained value, and one for each free tensor."""
    values = []
    for _, raw, constraint in kernel.named_parameters_and_constraints():
        raw = raw.detach().double()
        value = raw.reshape(1, -1) if constraint is None else constraint.transform(raw).reshape(-1, 1)
        values.append(value.to("cpu", copy=True))
    return values


def _drift(before: list[Tensor], now: list[Tensor]) -> float:
    if [value.shape for value in before] != [value.shape for value in now]:
        return torch.inf
    changes = [
        (a - b).norm(dim=1) / (torch.maximum(a.norm(dim=1), b.norm(dim=1)) + 1e-300)
        for a, b in zip(before, now, strict=True)
    ]
    return float(torch.cat(changes).max()) if changes else 0.0


class NeighborCache:
    """What is kept between evaluations on the same ``[n, D]`` inputs.

    Attributes:
        options: The settings of the kernel that the plan was made for.
        given: The inputs.
        by_time: Whether the rows are conditioned in the order of time.
        ordering: The order of conditioning.
        x: The inputs in that order.
        index: The search structure on them.
        timeline: Their place among the rows of all ranks.
        conditioning: The outcome of the last search, until it expires.
        samples: The rows that a sampled objective scores, by their share.
        accuracy: The sample of rows on which the neighbours are judged.
        divergence: What that sample showed at the last search of all rows.
    """

    def __init__(
        self, covariance: Covariance, x: Tensor, ordering: str, seed: int, ranks: Ranks, options: tuple
    ) -> None:
        self.options, self.learned_inputs = options, x.requires_grad
        self.given = x.detach().clone(memory_format=torch.contiguous_format)
        warn_about_time(self.given, covariance)
        self.ordering = Ordering(order(self.given, ordering, seed, covariance, ranks))
        self.x = self.ordering.sort(self.given).to(covariance.dtype)
        self.index = NeighborIndex(self.x)
        self.timeline = Timeline(ranks, self.x[:, covariance.time_column], self.ordering.order)
        self.conditioning: Conditioning | None = None
        self.samples: dict[float, Tensor] = {}
        self._searched_at: list[Tensor] = []
        self._evaluations, self._searched_noise = 0, 0.0
        self.by_time, self._seed = ordering in ("time", "time_random"), seed
        columns = packed_columns(covariance)
        self.accuracy = AccuracyCheck(self.x, columns[:-1] if self.by_time and columns[:-1] else columns)
        self.divergence = 0.0
        self._pools: dict[bool, Pools] = {}
        self._templates: Templates | None = None
        self._remembered: dict[Hashable, tuple[list[Tensor], Any]] = {}

    def matches(self, x: Tensor) -> bool:
        """Whether these are the inputs that the plan was made for."""
        if not self.fits(x):
            return False
        if x.device.type == "cpu" and x.dtype in (torch.float32, torch.float64):
            # NumPy compares several times faster.
            return np.array_equal(x.detach().numpy(), self.given.to(x.dtype).numpy())
        return torch.equal(x, self.given.to(x.dtype))

    def fits(self, x: Tensor) -> bool:
        """Whether the plan's neighbours are valid, if perhaps not the best, for these inputs."""
        return x.shape == self.given.shape and x.device == self.given.device

    @property
    def expired(self) -> bool:
        """Whether the next evaluation searches."""
        return self.conditioning is None

    def expire(self) -> None:
        """Have the next evaluation search."""
        self.conditioning = None

    def review(self, parameters: list[Tensor], noise: Tensor, training: bool) -> None:
        """Expire at evaluations 1, 2, 4, ... of a training loop, and when the parameters have moved far."""
        self._evaluations += 1
        scheduled = self._evaluations & (self._evaluations - 1) == 0
        allowed = 0.0 if not training else _NEGLIGIBLE if scheduled else _LARGE
        # Conditional neighbours depend on the noise too, if too little to matter in training.
        stale = not training and float(noise.mean()) != self._searched_noise
        if not self.expired and (stale or _drift(self._searched_at, parameters) > allowed):
            self.expire()

    def conditioned(
        self, search: Callable[[], Found], covariance: Covariance, kernel: Kernel, noise: Tensor
    ) -> Conditioning:
        """The rows and their neighbours, from ``search`` if they have expired."""
        if self.conditioning is None:
            with torch.no_grad():
                self.conditioning = self._condition(covariance, *search())
            self._searched_at, self._searched_noise = snapshot(kernel), float(noise.mean())
        return self.conditioning

    def _condition(self, covariance: Covariance, rows: Tensor | None, neighbors: Tensor) -> Conditioning:
        if self.timeline.ranks.size == 1 and (rows is None or len(rows) == len(self.x)):
            return Conditioning(
                self.x, self.layout(covariance), neighbors, self.ordering.sort, self.ordering.order
            )
        rows = torch.arange(len(self.x), device=self.x.device) if rows is None else rows
        route, neighbors = self.timeline.route(neighbors, rows)
        x = route.fetch(self.given).to(self.x.dtype)
        return Conditioning(x, _layout(covariance, x), neighbors, route.fetch, self.ordering.order[rows])

    def layout(self, covariance: Covariance) -> Layout | None:
        """The rows' places and times, if the kernel is one whose blocks may repeat."""
        return None if covariance.terms is None else self.index.view(covariance.terms.columns).layout

    def pools(self, covariance: Covariance, wide: bool) -> Pools:
        """The search structure for conditional neighbours."""
        if wide not in self._pools:
            self._pools[wide] = Pools(self.index, covariance, self._seed, wide)
        return self._pools[wide]

    def templates(self, covariance: Covariance) -> Templates | None:
        """The faster structure that a station network in the order of time has."""
        if self._templates is None and self.by_time and Templates.suit(self.index, covariance):
            self._templates = Templates(self.index, covariance, self._seed)
        return self._templates

    def remember(self, key: Hashable, parameters: list[Tensor], compute: Callable[[], T]) -> T:
        """Return ``compute()``, which is called again only when the parameters have changed."""
        if key not in self._remembered or _drift(self._remembered[key][0], parameters) > 0:
            self._remembered[key] = parameters, compute()
        return self._remembered[key][1]


def _layout(covariance: Covariance, x: Tensor) -> Layout | None:
    return None if covariance.terms is None else Layout(covariance.terms.pack(x).cpu().numpy())


class OrderedData(NamedTuple):
    """A training set in the order of conditioning, or the points that some of its rows need."""

    x: Tensor  # [N, D]
    noise: Tensor  # [1] or [N]
    conditioning: Conditioning
    plan: NeighborCache
    moved: bool  # whether `x` has changed since the plan was made

    def graph(self) -> Graph:
        """Who conditions on whom, with repeated blocks shared."""
        return self.conditioning.graph(self.x, self.noise, self.moved)

    def errors(self, covariance: Covariance, values: Tensor) -> tuple[Tensor, Tensor]:
        """The ``[r, k]`` errors in predicting the rows from ``[N, k]`` values, and their variances."""
        graph = self.graph()
        weights, variances = vecchia_factors(covariance, self.x, self.noise, graph)
        return multiply(weights, graph, values), graph.per_row(variances)
