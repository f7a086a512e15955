"""One batch entry of any kernel, in float64, as a plain function of points."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel, MaternKernel, ProductKernel, RBFKernel
from linear_operator import to_dense
from torch import Tensor
from torch.autograd import forward_ad

from .._autograd import Function, first_order_only
from .._batches import batch_entry
from .gneiting import GneitingKernel
from .terms import find_terms, kind, leaves, select_columns

_BOOKKEEPING = frozenset(vars(gpytorch.Module()))


def working_dtype(device: torch.device) -> torch.dtype:
    """Float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def batch_shape(kernel: Kernel) -> torch.Size:
    """A kernel's batch. GPyTorch's own property takes time that is exponential in the depth of nesting."""
    parts = (part for part in kernel.modules() if isinstance(part, Kernel))
    plain = all(type(part).batch_shape is Kernel.batch_shape and not part._batch_shape for part in parts)
    return torch.Size() if plain else kernel.batch_shape


def _factors(kernel: Kernel, columns: list[int]) -> Iterator[tuple[Kernel, list[int]]]:
    for leaf, own, _ in leaves(kernel, columns):
        if kind(leaf) is ProductKernel:
            for part in leaf.kernels:
                yield from _factors(part, select_columns(part, own))
        else:
            yield leaf, own


@first_order_only(
    "a single Matérn or RBF lengthscale outside gpytorch.settings.trace_mode(), where GPyTorch's own are "
    "wrong. Within that setting both are right"
)
class _SingleLengthscale(Function):
    @staticmethod
    def forward(ctx: Any, lengthscale: Tensor) -> Tensor:
        return lengthscale.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad


def _disagrees_with_gpytorch(module: torch.nn.Module, value: Tensor) -> bool:
    """Whether the same kernel without a wrapper would silently give other second derivatives in a value."""
    return (
        isinstance(module, MaternKernel | RBFKernel)
        and isinstance(value, torch.nn.Parameter)
        and module.ard_num_dims in (None, 1)
        and gpytorch.settings.trace_mode.off()
    )


class Covariance:
    """A kernel at its present parameters, which gradients flow back to.

    Args:
        kernel: Any GPyTorch kernel with one output.
        x: ``[..., D]`` inputs, for their device and number of columns.
        index: The batch entry to take, if the kernel is batched.
        selected: Whether the kernel's own ``active_dims`` have been applied to the inputs already.
        detach: Whether gradients stop at `tensors`.

    Attributes:
        tensors: What the covariance depends on, as far as it needs gradients.
        active_columns: The input columns that the kernel reads.
        time_column: That of a Gneiting kernel, or else the last active one.
        terms: The description for the compiled loops, if they know the kernel.
    """

    def __init__(
        self,
        kernel: Kernel,
        x: Tensor,
        index: tuple[int, ...] = (),
        *,
        detach: bool = False,
        selected: bool = False,
    ) -> None:
        self._batch = batch_shape(kernel)
        if not index and self._batch.numel() > 1:
            raise ValueError("This needs a kernel without a batch. Take one entry, as in kernel[0].")
        self.dtype = working_dtype(x.device)
        if selected and kernel.active_dims is not None:
            # A kernel's copy shares its attributes until it is given a dictionary of its own.
            kernel = copy.copy(kernel)
            kernel.__dict__ = {**kernel.__dict__, "_buffers": {**kernel._buffers, "active_dims": None}}
        reaching = select_columns(kernel, list(range(x.size(-1))))
        factors = list(_factors(kernel, reaching))
        self.active_columns = sorted({column for _, own in factors for column in own})
        times = [own[k.split_columns(len(own))[1]] for k, own in factors if isinstance(k, GneitingKernel)]
        self.time_column = times[0] if times else reaching[-1]
        if self.time_column not in self.active_columns:
            self.time_column = self.active_columns[-1]
        self.tensors: list[Tensor] = []
        self._detach, self._like = detach, x.new_empty(0, x.size(-1), dtype=self.dtype)
        self.kernel = self._view(kernel, index)
        packed = [column for column in self.active_columns if column != self.time_column] + [self.time_column]
        self.terms = find_terms(list(leaves(self.kernel, reaching)), packed, self._like)

    @classmethod
    def derived_from(cls, other: "Covariance") -> Self:
        """Return a copy of ``other`` whose `tensors` are new nodes of the autograd graph, after its own."""
        return cls(other.kernel, other._like)

    def detached(self) -> "Covariance":
        """A copy whose `tensors` are new leaves, in the same order, for recomputing in a backward pass."""
        with torch.enable_grad():
            return Covariance(self.kernel, self._like, detach=True)

    def summands(self) -> list["Covariance"]:
        """The terms of a sum, without their scales and gradients. A kernel that is no sum has none."""
        columns, terms = select_columns(self.kernel, list(range(self._like.size(1)))), []
        for kernel, own, _ in leaves(self.kernel, columns):
            term, active = copy.copy(kernel), torch.tensor(own, device=self._like.device)
            term.__dict__ = {**term.__dict__, "_buffers": {**term._buffers, "active_dims": active}}
            with torch.no_grad():
                terms.append(Covariance(term, self._like))
        return terms if len(terms) > 1 else []

    def frozen(self) -> "Covariance":
        """A copy that passes no gradient to the parameters."""
        with torch.no_grad():
            return Covariance(self.kernel, self._like)

    def _view(self, module: torch.nn.Module, index: tuple[int, ...]) -> torch.nn.Module:
        """A shallow copy whose tensors are converted, indexed and still attached to the originals."""
        batch = module.batch_shape if self._batch and isinstance(module, Kernel) else ()

        def convert(value: object) -> object:
            if not (isinstance(value, Tensor) and value.is_floating_point()):
                return value
            if forward_ad.unpack_dual(value).tangent is not None:
                Function.jvp(None)
            # A copy, so that what is computed lazily does not see a later step of an optimiser.
            tensor = value.to(self.dtype, copy=True)
            if tensor.requires_grad and _disagrees_with_gpytorch(module, value):
                tensor = _SingleLengthscale.apply(tensor)
            own = len(batch if value.shape[: len(batch)] == batch else module.__dict__["_batch_shape"])
            tensor = batch_entry(tensor, index, min(own, tensor.dim()))
            if tensor.requires_grad and torch.is_grad_enabled():
                tensor = tensor.detach().requires_grad_() if self._detach else tensor
                self.tensors.append(tensor)
                return tensor
            return tensor.detach()

        view = object.__new__(type(module))
        view.__dict__ = {
            name: value if name in _BOOKKEEPING else convert(value) for name, value in module.__dict__.items()
        }
        if isinstance(module, GneitingKernel):
            view.__dict__["memo"] = {} if module.memo is None else module.memo
        for store in ("_parameters", "_buffers"):
            view.__dict__[store] = {name: convert(value) for name, value in getattr(module, store).items()}
        view.__dict__["_modules"] = {
            name: child
            if child is None or isinstance(child, gpytorch.priors.Prior)
            else self._view(child, index)
            for name, child in module._modules.items()
        }
        if batch:
            view.__dict__["_batch_shape"] = torch.Size()
        return view

    def __call__(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``[..., p, q]`` covariances between ``[..., p, D]`` and ``[..., q, D]``."""
        first = x1.to(self.dtype)
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return to_dense(self.kernel(first, first if x2 is x1 else x2.to(self.dtype)))

    def diagonal(self, x: Tensor) -> Tensor:
        """The ``[..., n]`` variances at ``[..., n, D]``."""
        if self.terms is not None:
            return self.terms.variances.sum().expand(x.shape[:-1])
        return self.kernel(x.to(self.dtype), diag=True)


def packed_columns(covariance: Covariance) -> list[int]:
    """The input columns that the kernel reads, time last."""
    time = covariance.time_column
    return [*(column for column in covariance.active_columns if column != time), time]
