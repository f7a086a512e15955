"""What the approximations with neighbours have in common: their options and their plans."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._checks import check_choice, check_count
from ..kernels import Covariance
from ..neighbors import ORDERINGS
from ..neighbors.similarity import variances as variances_of
from ..operators.batches import Index
from ..operators.factors import vecchia_factors
from ..operators.streamed import Totals
from ..operators.vecchia import VecchiaLinearOperator
from .accuracy import warn_if_unstable
from .arranged import Arranged
from .base import Approximation
from .conditioning import Known
from .defaults import choose_ordering, extrapolates_well
from .plan import Found, Plan, snapshot
from .sampling import station_rows
from .search import NeighborSearch

_CHOICES = {
    "neighbors": ("auto", "correlation", "euclidean", "conditional"),
    "ordering": ("auto", *ORDERINGS),
}


class NeighborApproximation(Approximation):
    """An approximation in which each row conditions on some earlier ones. See `VecchiaKernel`."""

    def __init__(
        self,
        base_kernel: Kernel,
        num_neighbors: int = 30,
        num_prediction_neighbors: int | None = None,
        neighbors: str = "auto",
        ordering: str = "auto",
        seed: int = 0,
    ) -> None:
        super().__init__(base_kernel)
        self.num_neighbors, self.num_prediction_neighbors = num_neighbors, num_prediction_neighbors
        self.neighbors, self.ordering, self.seed = neighbors, ordering, seed

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _CHOICES:
            value = check_choice(value, name, _CHOICES[name])
        elif name in ("num_neighbors", "seed"):
            value = check_count(value, name, 0)
        super().__setattr__(name, value)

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

    @property
    def rank(self) -> int:
        """The number of inducing points in use."""
        return 0

    def extra_repr(self) -> str:
        return f"num_neighbors={self.num_neighbors}, neighbors={self.neighbors!r}, ordering={self.ordering!r}"

    @contextmanager
    def hold_neighbors(self) -> Iterator[None]:
        with super().hold_neighbors():
            yield
        # Only the last search counts: the earlier ones were made with parameters that are gone.
        for plan in self._plans.values():
            self._warn_if_far(plan)

    def _warn_if_far(self, plan: Plan) -> None:
        if not self._held:
            plan.accuracy.warn_if_far(plan.divergence, self.num_neighbors, self.neighbors, "num_neighbors")

    def _sample(self, covariance: Covariance, plan: Plan) -> Tensor:
        """The rows that a sampled objective scores."""
        layout = plan.layout(covariance) if plan.by_time and self.ordering != "time_random" else None
        return station_rows(plan.x, self._share, plan.timeline, layout)

    def check_ranks(self) -> None:
        """Refuse options that cannot be spread over ranks."""
        if self.num_neighbors and self.ordering not in ("auto", "time", "time_random"):
            raise ValueError('Ranks hold spans of time, so ordering must be "time" or "time_random".')
        if self.neighbors == "conditional":
            raise ValueError(
                'Conditional neighbours cannot be found across ranks. Use neighbors="correlation".'
            )

    def _options(self) -> tuple:
        """The settings that a plan is made for."""
        return self.num_neighbors, self.neighbors, self.seed

    def plan_for(
        self, covariance: Covariance, x: Tensor, noise: Tensor, index: tuple, ordering: str | None = None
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
            ordering == "auto" and extrapolates_well(self.base_kernel, noise),
            self.ranks,
            *covariance.active_columns,
        )
        plan: Any = self._plans.get(index)
        known = plan is not None and plan.options == options
        if not self.ranks.any(not (known and plan.matches(x)), "an evaluation"):
            return plan, False
        # Inputs from a network move at every step, and new neighbours would make the objective jump.
        learned = known and plan.fits(x) and (plan.learned_inputs or x.requires_grad)
        if learned and self._held and not plan.expired:
            plan.learned_inputs = True
            return plan, True
        if self.ranks.size > 1:
            self.check_ranks()
        if ordering == "auto":
            ordered = self.ranks.size > 1 or not (self.num_neighbors or self.num_prediction_neighbors)
            ordering = "time" if ordered else choose_ordering(self.base_kernel, covariance, x, noise)
        plan = Plan(covariance, x, ordering, self.seed, self.ranks, options)
        if self.num_neighbors or self.num_prediction_neighbors:
            plan.timeline.check_spans()
        self._plans[index] = plan
        return plan, False

    def arrange(
        self,
        covariance: Covariance,
        x: Tensor,
        noise: Tensor,
        key: tuple,
        ordering: str | None = None,
        search: Callable[[Plan, Tensor], Found] | None = None,
    ) -> Arranged:
        """Order a training set, and give it neighbours that suit the parameters.

        ``key`` is the batch entry. An objective with its own ordering and search adds to it.
        """
        noise = noise.to(covariance.dtype)
        plan, moved = self.plan_for(covariance, x, noise, key, ordering)
        if not self._held and self.num_neighbors and self.neighbors != "euclidean":
            plan.review(snapshot(self), noise.detach(), self.training)

        def find() -> Found:
            ordered = _at(plan.ordering.sort, noise)
            if search:
                return search(plan, ordered)
            if self._share < 1 and self._share not in plan.samples:
                plan.samples[self._share] = self._sample(covariance, plan)
            rows, k = plan.samples.get(self._share), min(self.num_neighbors, plan.timeline.total - 1)
            found = NeighborSearch(self, covariance, plan, ordered).for_training(k, rows)
            self._warn_if_far(plan)
            return rows, found

        found = plan.conditioned(find, covariance, self, noise.detach())
        x = found.take(x).to(covariance.dtype) if moved or x.requires_grad else found.x
        return Arranged(x, _at(found.take, noise), found, plan, moved)

    def _operator(self, covariance: Covariance, x: Tensor, noise: Tensor, index: Index) -> LinearOperator:
        data = self.arrange(covariance, x, noise, index)
        graph = data.graph()
        weights, variances = (f.to(x.dtype) for f in vecchia_factors(covariance, data.x, data.noise, graph))
        operator = VecchiaLinearOperator(weights, variances, graph=graph, ordering=data.plan.ordering)

        @torch.no_grad()
        def check() -> None:
            white = torch.randn(len(x), 8, generator=torch.Generator().manual_seed(0), device="cpu")
            warn_if_unstable(operator.transform(white.to(x)), variances_of(covariance, data.x))

        if not bool(noise.any()):
            data.plan.remember("stability", snapshot(self), check)
        return operator

    def totals(self, covariance: Covariance, data: Arranged, values: Tensor) -> Totals:
        """What the scored rows of all ranks make of ``[N, k]`` values at the points."""
        with self.ranks.failing_together(NotPSDError):
            errors, variances = data.errors(covariance, values)
        gram = errors.mT @ (errors / variances.unsqueeze(1))
        return Totals(*self.ranks.sums(gram, variances.log().sum()))

    @torch.no_grad()
    def prediction_neighbors(
        self, covariance: Covariance, plan: Plan, noise: Tensor, queries: Tensor
    ) -> Tensor:
        """The ``[q, m]`` neighbours of new points, as positions on the timeline."""
        k, queries = min(self.num_prediction_neighbors, plan.timeline.total), queries.detach().to(plan.x)
        return NeighborSearch(self, covariance, plan, noise).for_prediction(k, queries)

    def surroundings(
        self, plan: Plan, x: Tensor, noise: Tensor, residual: Tensor
    ) -> Callable[[Covariance, Tensor], Known]:
        """A function that finds the neighbours of new points, and brings their data from wherever it lies."""
        ordered = _at(plan.ordering.sort, noise)

        def find(covariance: Covariance, queries: Tensor) -> Known:
            self.ranks.any(False, "a prediction")
            route, lists = plan.timeline.route(self.prediction_neighbors(covariance, plan, ordered, queries))
            return Known(route.fetch(x), _at(route.fetch, noise), route.fetch(residual), lists)

        return find


def _at(take: Callable[[Tensor], Tensor], noise: Tensor) -> Tensor:
    """Some rows' noise. A single value stands for all."""
    return take(noise) if len(noise) > 1 else noise
