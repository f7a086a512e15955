"""What the wrapper kernels have in common.

What the approximations with neighbours have in common: their options and their plans.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import InducingPointKernel, Kernel
from linear_operator import LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._batches import Index, batch_entry, entries, unexpand
from .._checks import as_floating, check_choice, check_count, check_finite, check_inputs
from .._ranks import ALONE, Ranks
from ..kernels import Covariance
from ..kernels.covariance import batch_shape
from ..neighbors import ORDERINGS
from ..neighbors.backends.scan import variances as variances_of
from ..operators.base import stack
from ..operators.factors import vecchia_factors
from ..operators.vecchia import VecchiaLinearOperator
from ..operators.vif import Totals
from .accuracy import warn_if_unstable
from .cache import Found, NeighborCache, NeighborData, OrderedData, snapshot
from .prediction import PredictionStrategy, Predictor
from .sampling import station_rows
from .seams import ApproximateCovariance, Forwarding, eager, refuse_nesting, refuse_tracing
from .search import NeighborSearch, choose_ordering, extrapolates_well


class Approximation(Forwarding):
    """A kernel that stands for a sparse or low-rank approximation of ``base_kernel`` plus the noise.

    It must be the outermost kernel of its model. Settings that it does not have itself, such as
    ``outputscale``, are read from and written to ``base_kernel``.

    Attributes:
        ranks: The processes that the training rows are spread over.
    """

    ranks: Ranks = ALONE
    _share = 1.0

    def __init__(self, base_kernel: Kernel) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, not {type(base_kernel).__name__}.")
        for inner in base_kernel.modules():
            if isinstance(inner, Approximation):
                refuse_nesting(inner)
            if isinstance(inner, InducingPointKernel) or getattr(inner, "grid_is_dynamic", False):
                raise ValueError(
                    f"{type(inner).__name__} is an approximation of its own, whose values depend on which "
                    "points are evaluated together. Wrap its base_kernel instead."
                )
        super().__init__()
        self.base_kernel = base_kernel
        self._plans: dict[tuple, Any] = {}
        self._held = False

    @property
    def batch_shape(self) -> torch.Size:
        """That of the base kernel."""
        return batch_shape(self.base_kernel)

    @property
    def adaptive(self) -> bool:
        """Whether the approximation has neighbours that depend on the parameters."""
        return False

    def update_neighbors(self) -> None:
        """Search for neighbours again, with the parameters that the next evaluation finds."""
        for plan in self._plans.values():
            plan.expire()

    def forget_neighbors(self) -> None:
        """Drop the orderings and search structures too, unless the neighbours are being held."""
        if not self._held:
            self._plans = {}

    @contextmanager
    def hold_neighbors(self) -> Iterator[None]:
        """Within this context only `update_neighbors` changes the neighbours, so the objective is smooth."""
        before, self._held = self._held, True
        try:
            yield
        finally:
            self._held = before

    @contextmanager
    def sampled(self, share: float) -> Iterator[None]:
        """Within this context the objective scores about this share of the rows, given all the others."""
        self._share = share
        self.update_neighbors()
        try:
            yield
        finally:
            self._share = 1.0
            self.update_neighbors()

    @property
    def partial(self) -> bool:
        """Whether this process scores only some of the rows, so that it has sums but no operator."""
        return self.ranks.size > 1 or self._share < 1

    @abstractmethod
    def _operator(self, covariance: Covariance, x: Tensor, noise: Tensor, index: Index) -> LinearOperator:
        """The covariance of one batch entry, for ``[n, D]`` inputs and ``[1]`` or ``[n]`` noise."""

    @abstractmethod
    def predictor(self, x: Tensor, noise: Tensor, residual: Tensor, index: Index) -> Predictor:
        """What predicts from one batch entry's data; ``residual`` is the ``[n]`` targets less their mean."""

    def covariance(self, x: Tensor, index: Index) -> Covariance:
        """One batch entry of the base kernel."""
        return Covariance(self.base_kernel, x, index)

    def select_entry(self, x: Tensor, noise: Tensor, index: Index) -> tuple[Covariance, Tensor, Tensor]:
        """Return one batch entry's base kernel, inputs and noise, after checking them."""
        points, noise = batch_entry(x, index, x.dim() - 2), batch_entry(noise, index, noise.dim() - 1)
        check_noise(noise)
        check_inputs(points)
        return self.covariance(x, index), points, noise

    @eager
    def operator(self, x: Tensor, noise: Tensor | None, batch: torch.Size) -> LinearOperator:
        """The covariance of ``[..., n, D]`` inputs with their noise, with each distinct entry built once."""
        if self.partial:
            raise RuntimeError(
                "A model that is spread over ranks has no covariance operator of its own. Train it with "
                "gpytorch_st.fit or gpytorch_st.ExactMarginalLogLikelihood, not GPyTorch's objective."
            )
        x, noise = unexpand(x, x.dim() - 2), x.new_zeros(1) if noise is None else noise
        check_noise(noise)
        own = torch.broadcast_shapes(x.shape[:-2], noise.shape[:-1], self.batch_shape)
        parts = []
        for index in entries(own):
            points, variances = batch_entry(x, index, x.dim() - 2), batch_entry(noise, index, noise.dim() - 1)
            check_inputs(points)
            if not len(points):
                raise ValueError("The inputs have no rows.")
            parts.append(self._operator(self.covariance(x, index), points, variances, index))
        return stack(parts, own, batch)

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        # Sums and products of kernels pass this argument on to their parts; users and models do not.
        if "last_dim_is_batch" in params:
            refuse_nesting(self)
        if params:
            raise TypeError(
                f"{type(self).__name__} cannot pass {sorted(params)} on to its base kernel. Make a setting "
                "an attribute of base_kernel, and a value for each row a column of the inputs."
            )
        refuse_tracing(self)
        self.check_settings()
        if not isinstance(x1, Tensor):
            check_inputs(x1)
        x1, x2 = as_floating(x1), x2 if x2 is None else as_floating(x2)
        if diag:
            return self.base_kernel(x1, x2, diag=True)
        if not (x2 is None or x2 is x1 or (x1.shape == x2.shape and torch.equal(x1, x2))):
            return self._cross(x1, x2)
        x = x1.unsqueeze(1) if x1.dim() == 1 else x1
        if self.base_kernel.num_outputs_per_input(x, x) != 1:
            raise ValueError(
                f"{type(self).__name__} needs a kernel with one output for each input. For several "
                "outputs use a batch, or a column that holds the task with an IndexKernel."
            )
        return ApproximateCovariance(x, self)

    def _cross(self, x1: Tensor, x2: Tensor) -> LinearOperator:
        """The covariance between two different sets of points."""
        with gpytorch.settings.lazily_evaluate_kernels(True):
            return self.base_kernel(x1, x2)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Only a kernel around this one calls it."""
        refuse_nesting(self)

    def prediction_strategy(self, *args: Any) -> PredictionStrategy:
        return PredictionStrategy(*args)

    def _around(self, base_kernel: Kernel) -> "Approximation":
        other = copy.copy(self)
        other._modules = {**self._modules, "base_kernel": base_kernel}
        other._parameters, other._buffers = dict(self._parameters), dict(self._buffers)
        return other

    def __getitem__(self, index: Any) -> "Approximation":
        return self._around(self.base_kernel[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> "Approximation":
        return self._around(self.base_kernel.expand_batch(*sizes))

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles leave out the neighbours, which are as large as the data and quickly found."""
        return {**super().__getstate__(), "_plans": {}, "_held": False, "_share": 1.0}

    def _load_from_state_dict(self, *args: Any) -> None:
        self._plans = {}
        super()._load_from_state_dict(*args)


def check_noise(noise: Tensor) -> None:
    """Refuse noise variances that are negative or not finite."""
    check_finite(noise, "The noise")
    if bool((noise < 0).any()):
        raise ValueError(
            "The noise has negative values. It is a variance: give the squares of standard errors."
        )


def ranks_of(model: torch.nn.Module) -> Ranks:
    """The processes that a model's training rows are spread over."""
    return next((module.ranks for module in model.modules() if isinstance(module, Approximation)), ALONE)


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

    def _warn_if_far(self, plan: NeighborCache) -> None:
        if not self._held:
            plan.accuracy.warn_if_far(plan.divergence, self.num_neighbors, self.neighbors, "num_neighbors")

    def _sample(self, covariance: Covariance, plan: NeighborCache) -> Tensor:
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
    ) -> tuple[NeighborCache, bool]:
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
        plan = NeighborCache(covariance, x, ordering, self.seed, self.ranks, options)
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
        search: Callable[[NeighborCache, Tensor], Found] | None = None,
    ) -> OrderedData:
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
        return OrderedData(x, _at(found.take, noise), found, plan, moved)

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

    def totals(self, covariance: Covariance, data: OrderedData, values: Tensor) -> Totals:
        """What the scored rows of all ranks make of ``[N, k]`` values at the points."""
        with self.ranks.failing_together(NotPSDError):
            errors, variances = data.errors(covariance, values)
        gram = errors.mT @ (errors / variances.unsqueeze(1))
        return Totals(*self.ranks.sums(gram, variances.log().sum()))

    @torch.no_grad()
    def prediction_neighbors(
        self, covariance: Covariance, plan: NeighborCache, noise: Tensor, queries: Tensor
    ) -> Tensor:
        """The ``[q, m]`` neighbours of new points, as positions on the timeline."""
        k, queries = min(self.num_prediction_neighbors, plan.timeline.total), queries.detach().to(plan.x)
        return NeighborSearch(self, covariance, plan, noise).for_prediction(k, queries)

    def prediction_inputs(
        self, plan: NeighborCache, x: Tensor, noise: Tensor, residual: Tensor
    ) -> Callable[[Covariance, Tensor], NeighborData]:
        """A function that finds the neighbours of new points, and brings their data from wherever it lies."""
        ordered = _at(plan.ordering.sort, noise)

        def find(covariance: Covariance, queries: Tensor) -> NeighborData:
            self.ranks.any(False, "a prediction")
            route, lists = plan.timeline.route(self.prediction_neighbors(covariance, plan, ordered, queries))
            return NeighborData(route.fetch(x), _at(route.fetch, noise), route.fetch(residual), lists)

        return find


def _at(take: Callable[[Tensor], Tensor], noise: Tensor) -> Tensor:
    """Some rows' noise. A single value stands for all."""
    return take(noise) if len(noise) > 1 else noise
