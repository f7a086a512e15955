"""The Vecchia-inducing-points full-scale approximation as a wrapper around any kernel."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator
from torch import Tensor

from .._checks import as_floating, check_choice, check_inputs
from ..kernels import Covariance
from ..operators.batches import Index
from ..operators.lowrank import Basis
from ..operators.streamed import Stream, StreamedLinearOperator, Totals
from .arranged import Arranged
from .neighboring import NeighborApproximation
from .plan import Plan
from .prediction import Prediction, Predictor
from .sampling import spread_rows
from .vif_prediction import Weights, predict_with_basis

RESIDUAL_SEARCHES = ("pool", "exact", "cover_tree", "keops", "torch")
# Sampled rows come in runs of this length, as rows apart would need the features of all their neighbours.
_RUN = 2048


class VIFKernel(NeighborApproximation):
    """``K ~ Q + Vecchia(K - Q + noise)``, with ``Q = K_nm K_mm^-1 K_mn`` for ``M`` inducing points.

    The low-rank part carries the large scales and the neighbours the small ones. ``"correlation"``
    neighbours are chosen by their absolute correlation under ``K - Q``.

    Args:
        base_kernel: Any GPyTorch kernel, with its scales and sums inside.
        inducing_points: ``[M, d]``, for example from `sts_kmeans`. They are shared by a batch.
        num_neighbors: As for `VecchiaKernel`, like the arguments up to ``seed``.
        learn_inducing_points: Whether they are parameters.
        residual_search: ``"pool"`` ranks the rows that are most correlated under ``K``. ``"exact"`` ranks all
            rows, in nearly quadratic time; ``"cover_tree"``, ``"keops"`` and ``"torch"`` name its backend.
    """

    def __init__(
        self,
        base_kernel: Kernel,
        inducing_points: Tensor,
        num_neighbors: int = 30,
        num_prediction_neighbors: int | None = None,
        neighbors: str = "auto",
        ordering: str = "auto",
        seed: int = 0,
        *,
        learn_inducing_points: bool = False,
        residual_search: str = "pool",
    ) -> None:
        super().__init__(base_kernel, num_neighbors, num_prediction_neighbors, neighbors, ordering, seed)
        check_inputs(inducing_points := as_floating(inducing_points), "inducing_points")
        self.residual_search = check_choice(residual_search, "residual_search", RESIDUAL_SEARCHES)
        points, self._switched_off = inducing_points.detach().clone(), False
        if learn_inducing_points:
            self.register_parameter("inducing_points", torch.nn.Parameter(points))
        else:
            self.register_buffer("inducing_points", points)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # The number of points that `sts_kmeans` returns depends on the data.
        saved = state_dict.get(f"{prefix}inducing_points")
        if saved is not None and saved.shape != self.inducing_points.shape:
            self.inducing_points.data, self.inducing_points.grad = (
                self.inducing_points.new_zeros(saved.shape),
                None,
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    @property
    def rank(self) -> int:
        """The number of inducing points in use."""
        return 0 if self._switched_off else len(self.inducing_points)

    @contextmanager
    def as_vecchia(self) -> Iterator[None]:
        """Do without the inducing points for a while, which is many times cheaper."""
        self._switched_off = True
        try:
            yield
        finally:
            self._switched_off = False

    def _options(self) -> tuple:
        return *super()._options(), self.residual_search, self.rank

    def basis(self, covariance: Covariance, x: Tensor) -> Basis:
        """The inducing points, factored, for inputs like ``x``."""
        points = self.inducing_points
        check_inputs(points, "inducing_points")
        if points.size(1) != x.size(-1):
            raise ValueError(
                f"inducing_points have {points.size(1)} columns but the inputs {x.size(-1)}. Choose them "
                "from the inputs."
            )
        return Basis.at(covariance, points[: self.rank].to(x.device))

    def _sample(self, covariance: Covariance, plan: Plan) -> Tensor:
        if not self.rank:
            return super()._sample(covariance, plan)
        return spread_rows(plan.x, self._share, plan.timeline.start, _RUN if self.num_neighbors else 1)

    def check_ranks(self) -> None:
        super().check_ranks()
        if self.residual_search != "pool":
            raise ValueError(
                'The exact residual search needs all rows on one rank. Use residual_search="pool".'
            )

    def stream(self, covariance: Covariance, data: Arranged) -> Stream:
        """An arranged training set, ready to be passed over."""
        basis = self.basis(covariance, data.x)
        graph, spans = data.conditioning.spans(covariance, len(basis.points), data.moved)
        return Stream(covariance, basis, data.x, data.noise, graph, spans, self.ranks)

    def totals(self, covariance: Covariance, data: Arranged, values: Tensor) -> Totals:
        if not self.rank:
            return super().totals(covariance, data, values)
        return self.stream(covariance, data).sums(values).totals()

    def _operator(self, covariance: Covariance, x: Tensor, noise: Tensor, index: Index) -> LinearOperator:
        if not self.rank:
            return super()._operator(covariance, x, noise, index)
        data = self.arrange(covariance, x, noise, index)
        stream = self.stream(covariance, data)
        if len(stream.spans) == 1 and len(x) * len(stream.basis.points) <= 2**16:
            return stream.operator(data.plan.ordering, x.dtype)
        return StreamedLinearOperator(x.new_empty(0, 0), stream=stream, ordering=data.plan.ordering)

    def predictor(self, x: Tensor, noise: Tensor, residual: Tensor, index: Index) -> Predictor:
        covariance = self.covariance(x, index)
        data = self.arrange(covariance, x, noise, index)
        residual = residual.to(covariance.dtype)
        weights = Weights.given(
            self.stream(covariance, data).sums(data.conditioning.take(residual).unsqueeze(1))
        )
        find = self.surroundings(data.plan, x, noise, residual)

        def predict(covariance: Covariance, queries: Tensor) -> Prediction:
            basis = self.basis(covariance, x)
            return predict_with_basis(covariance, basis, weights, find(covariance, queries), queries)

        return predict
