"""What the wrapper kernels have in common."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import InducingPointKernel, Kernel
from linear_operator import LinearOperator
from torch import Tensor

from .._checks import as_floating, check_finite, check_inputs
from .._ranks import ALONE, Ranks
from ..kernels import Covariance
from ..kernels.covariance import batch_entry, batch_shape
from ..operators.batches import Index, entries, unexpand
from ..operators.stacked import stack
from .forwarding import Forwarding
from .lazy import ApproximateCovariance, refuse_nesting
from .prediction import PredictionStrategy, Predictor
from .tracing import eager, refuse_tracing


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
