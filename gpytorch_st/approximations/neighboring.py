"""What the approximations with neighbours have in common: their options and their plans."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from torch import Tensor

from .._checks import check_choice, check_count
from ..kernels import Covariance
from ..neighbors import ORDERINGS
from ..operators.batches import Index
from ..operators.factors import vecchia_factors
from ..operators.greedy import choose_conditional
from ..operators.lowrank import Basis
from ..operators.vecchia import VecchiaLinearOperator
from .base import Approximation
from .plan import Plan, snapshot

NEIGHBORS = ("correlation", "euclidean", "conditional")
# Neighbours that are chosen at a time, which bounds the memory of their pools.
_POOLED = 2**22


class Arranged(NamedTuple):
    """A training set in the order of conditioning."""

    x: Tensor  # [n, D]
    noise: Tensor  # [1] or [n]
    neighbors: Tensor  # [n, m]
    plan: Plan
    moved: bool  # whether `x` has changed since the plan was made


class NeighborApproximation(Approximation):
    """An approximation in which each row conditions on some earlier ones. See `VecchiaKernel`."""

    def __init__(
        self,
        base_kernel: Kernel,
        num_neighbors: int = 30,
        num_prediction_neighbors: int | None = None,
        neighbors: str = "correlation",
        ordering: str = "time",
        seed: int = 0,
    ) -> None:
        super().__init__(base_kernel)
        self.num_neighbors = check_count(num_neighbors, "num_neighbors", 0)
        self.num_prediction_neighbors = num_prediction_neighbors
        self.neighbors = check_choice(neighbors, "neighbors", NEIGHBORS)
        self.ordering = check_choice(ordering, "ordering", ORDERINGS)
        self.seed = check_count(seed, "seed", 0)

    @property
    def num_prediction_neighbors(self) -> int:
        """The size of a new point's conditioning set: twice ``num_neighbors`` unless it has been set."""
        given = self._num_prediction_neighbors
        return 2 * self.num_neighbors if given is None else given

    @num_prediction_neighbors.setter
    def num_prediction_neighbors(self, value: int | None) -> None:
        self._num_prediction_neighbors = (
            None if value is None else check_count(value, "num_prediction_neighbors", 0)
        )

    @property
    def adaptive(self) -> bool:
        moving = any(plan.learned_inputs for plan in self._plans.values())
        return self.num_neighbors > 0 and (self.neighbors != "euclidean" or moving)

    def extra_repr(self) -> str:
        return f"num_neighbors={self.num_neighbors}, neighbors={self.neighbors!r}, ordering={self.ordering!r}"

    def search_base(
        self,
        covariance: Covariance,
        plan: Plan,
        noise: Tensor,
        k: int,
        queries: Tensor | None,
        limit: Tensor | None = None,
        basis: Basis | None = None,
    ) -> Tensor:
        """``[q, k]`` neighbours among the plan's rows, with arguments as for `NeighborIndex.search`.

        Only conditional neighbours take the noise and a basis into account.
        """
        if self.neighbors != "conditional":
            return plan.index.search(covariance, k, queries, limit, metric=self.neighbors)
        n = len(plan.x)
        if limit is None:
            limit = (
                torch.arange(n, device=noise.device)
                if queries is None
                else torch.full((len(queries),), n, device=noise.device)
            )
        queries = plan.x if queries is None else queries
        if not (k and len(queries)):
            return limit.new_empty(len(queries), k, dtype=torch.int32)
        pools, size = plan.pools(covariance, self.seed), _POOLED // k
        return torch.cat(
            [
                choose_conditional(
                    covariance, plan.x, noise, some, pools.search(covariance, k, some, below), k, basis
                )
                for some, below in zip(queries.split(size), limit.split(size), strict=True)
            ]
        )

    def _search(
        self, covariance: Covariance, plan: Plan, noise: Tensor, k: int, queries: Tensor | None
    ) -> Tensor:
        """The approximation's own neighbours; without queries, each row's among the earlier ones."""
        return self.search_base(covariance, plan, noise, k, queries)

    def _options(self) -> tuple:
        """The settings that a plan is made for."""
        return self.num_neighbors, self.neighbors, self.seed

    def _plan(
        self, covariance: Covariance, x: Tensor, index: tuple, ordering: str | None = None
    ) -> tuple[Plan, bool]:
        """The plan for these inputs, and whether they have moved since it was made."""
        forecasting = (self.num_prediction_neighbors,) if ordering else ()
        ordering = ordering or self.ordering
        # Tensors made in inference mode cannot serve a training step.
        options = (
            torch.is_inference_mode_enabled(),
            *self._options(),
            *forecasting,
            ordering,
            *covariance.active_columns,
        )
        plan = self._plans.get(index)
        if plan is not None and plan.options == options:
            if plan.matches(x):
                return plan, False
            # Inputs from a network move at every step, and new neighbours would make the objective jump.
            if self._held and not plan.expired and plan.fits(x) and (plan.learned_inputs or x.requires_grad):
                plan.learned_inputs = True
                return plan, True
        self._plans[index] = Plan(covariance, x, ordering, self.seed, options)
        return self._plans[index], False

    def arrange(
        self,
        covariance: Covariance,
        x: Tensor,
        noise: Tensor,
        key: tuple,
        ordering: str | None = None,
        search: Callable[[Plan, Tensor], Tensor] | None = None,
    ) -> Arranged:
        """Order a training set, and give it neighbours that suit the parameters.

        ``key`` is the batch entry. An objective with its own ordering and search adds to it.
        """
        plan, moved = self._plan(covariance, x, key, ordering)
        if not self._held and self.num_neighbors and self.neighbors != "euclidean":
            plan.review(snapshot(self), self.training)
        x = plan.ordering.sort(x).to(covariance.dtype) if moved or x.requires_grad else plan.x
        noise = noise.to(covariance.dtype)
        noise = plan.ordering.sort(noise) if len(noise) > 1 else noise
        k = min(self.num_neighbors, len(x) - 1)
        neighbors = plan.neighbors(
            lambda: search(plan, noise) if search else self._search(covariance, plan, noise, k, None), self
        )
        return Arranged(x, noise, neighbors, plan, moved)

    def _operator(self, covariance: Covariance, x: Tensor, noise: Tensor, index: Index) -> LinearOperator:
        data = self.arrange(covariance, x, noise, index)
        graph = data.plan.graph(data.x, data.noise, data.neighbors, data.moved)
        weights, variances = (f.to(x.dtype) for f in vecchia_factors(covariance, data.x, data.noise, graph))
        return VecchiaLinearOperator(weights, variances, graph=graph, ordering=data.plan.ordering)

    @torch.no_grad()
    def prediction_neighbors(
        self, covariance: Covariance, plan: Plan, noise: Tensor, queries: Tensor
    ) -> Tensor:
        """The ``[q, m]`` neighbours of new points, as positions in the plan's order."""
        k = min(self.num_prediction_neighbors, len(plan.x))
        return self._search(covariance, plan, noise, k, queries.detach().to(covariance.dtype))
