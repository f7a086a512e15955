"""The posterior variances of sums of latent values, in the way that suits each solver."""

from typing import Any

import torch
from torch import Tensor

from ..._autograd import Function
from ...graph.conditioning import Graph
from ...operators.backend import chunks
from ...operators.vecchia import multiply
from .banded import BandedSolver
from .base import Solver
from .iterative import IterativeSolver, Map

# More points than this get their variances from random draws, which then cost less than a solve for each.
_MOST_SOLVES = 512


class _Solve(Function):
    @staticmethod
    def forward(ctx: Any, rhs: Tensor, solver: Solver) -> Tensor:
        ctx.solver = solver
        return solver.solve(rhs, 1e-7)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Solve.apply(grad, ctx.solver), None


class PosteriorVariances:
    """The posterior covariance ``A H^-1 A'`` of ``q`` sums with ``[q, m]`` weights and neighbours.

    It is differentiable in the weights, and in ``H`` too if ``solve`` is given and is.
    """

    def __init__(
        self, solver: Solver, n: int, weights: Tensor, neighbors: Tensor, solve: Map | None = None
    ) -> None:
        self.solver, self.n = None if solve else solver, n
        self._solve = solve or (lambda rhs: _Solve.apply(rhs, solver))
        self.weights, self.lists = weights * (neighbors >= 0), neighbors.long().clamp_min(0)

    def _columns(self, rows: Tensor | slice) -> Tensor:
        weights = self.weights[rows]
        return weights.new_zeros(self.n, len(weights)).scatter_add(0, self.lists[rows].mT, weights.mT)

    def _drawn(self, solver: IterativeSolver) -> Tensor:
        members, lists = self.lists.unique(return_inverse=True)
        graph, padding = Graph.unshared(lists, len(members) + len(lists)), (0, 0, 0, len(lists))
        return solver.variances(
            lambda x: multiply(self.weights, graph, torch.nn.functional.pad(x[members], padding))
        )

    def variances(self) -> Tensor:
        """``[q]``. Those from draws have no gradient, so weights that need one are always solved for."""
        solver, q = self.solver, len(self.weights)
        if not self.weights.numel():
            return self.weights.new_zeros(q)
        if isinstance(solver, BandedSolver):
            first, order = self.lists.amin(1).sort()
            parts = []
            for rows in chunks(q, self.n // 64, order.device):
                blocks = solver.half_solve(self._columns(order[rows]), int(first[rows.start]))
                parts.append(torch.stack([block.square().sum(0) for block in blocks]).sum(0))
            return torch.cat(parts)[order.argsort()]
        if isinstance(solver, IterativeSolver) and q > _MOST_SOLVES and not self.weights.requires_grad:
            return self._drawn(solver)
        batches = (self._columns(slice(start, start + 32)) for start in range(0, q, 32))
        return torch.cat([(columns * self._solve(columns)).sum(0) for columns in batches])

    def joint(self, rows: Tensor) -> Tensor:
        """``[r, r]`` for ``[r]`` of the sums."""
        graph = Graph.unshared(self.lists[rows], self.n + len(rows))
        solved = (self._solve(self._columns(some)) for some in rows.split(max(32, 2**23 // self.n)))
        padded = (torch.nn.functional.pad(block, (0, 0, 0, len(rows))) for block in solved)
        return -torch.cat([multiply(self.weights[rows], graph, block) for block in padded], 1)
