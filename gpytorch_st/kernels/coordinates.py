"""Kernels that change the coordinates, and how they reach the fast path.

The searches and the compiled loops know only Euclidean coordinates. So `lift_inputs` puts the new coordinates
in front of the inputs, and `lift_kernel` returns the same covariance as a function of those lifted inputs,
without the `CoordinateKernel`. Both change nothing for other kernels.
"""

from collections.abc import Hashable, Iterator, Sequence
from numbers import Integral
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from .._checks import as_floating
from .pairs import with_active_dims
from .terms import kernel_class, select_columns


class CoordinateKernel(Kernel):
    """``base_kernel`` on ``count`` coordinates that replace the columns ``dims``, and then the other columns.

    A subclass writes `coordinates`.
    """

    def __init__(self, base_kernel: Kernel, dims: Sequence[int], count: int, **kwargs: Any) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, not {type(base_kernel).__name__}.")
        if not (len(dims) and all(isinstance(dim, Integral) for dim in dims)):
            raise ValueError(f"The columns of the coordinates must be whole numbers, not {list(dims)!r}.")
        super().__init__(**kwargs)
        self.base_kernel, self.dims, self.count = base_kernel, tuple(map(int, dims)), count

    def coordinates(self, x: Tensor, check: bool = True) -> Tensor:
        """Return ``[..., count]`` coordinates for the columns ``dims``, refusing bad values if ``check``."""
        raise NotImplementedError

    def identity(self) -> Hashable:
        """Return a value that is equal for kernels with the same `coordinates`."""
        return id(self)

    def locate(self, columns: list[int]) -> tuple[list[int], list[int]]:
        """Split the ``columns`` that reach this kernel into its ``dims`` and the others."""
        own = check_columns(self.dims, len(columns))
        return [columns[k] for k in own], [column for k, column in enumerate(columns) if k not in own]

    def _seen_by_base(self, x: Tensor) -> Tensor:
        (own, others), x = self.locate(list(range(x.size(-1)))), as_floating(x)
        return torch.cat([self.coordinates(x[..., own]), x[..., others]], -1)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        """Compute the covariances. As with any GPyTorch kernel, call the kernel itself instead.

        Args:
            x1: ``[..., n, d]`` points.
            x2: ``[..., m, d]`` points.
            diag: Whether to pair each row of ``x1`` with the same row of ``x2`` only.
            last_dim_is_batch: Must be False.
            **params: Passed to the base kernel.

        Returns:
            The ``[..., n, m]`` covariances, or ``[..., n]`` with ``diag``.
        """
        if last_dim_is_batch:
            raise ValueError(f"{type(self).__name__} joins columns, so it cannot take each column by itself.")
        first = self._seen_by_base(x1)
        second = first if x2 is x1 else self._seen_by_base(x2)
        return self.base_kernel(first, second, diag=diag, last_dim_is_batch=False, **params)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return that of the base kernel."""
        return self.base_kernel.num_outputs_per_input(x1, x2)


def check_columns(dims: Sequence[int], count: int) -> list[int]:
    """Return ``dims`` counted from the first column, if they are different ones of ``count`` columns."""
    if not all(-count <= k < count for k in dims) or len({k % count for k in dims}) < len(dims):
        raise ValueError(
            f"The coordinates' columns {list(dims)} must differ, and be among the inputs' {count}."
        )
    return [k % count for k in dims]


def _can_lift(kernel: Kernel) -> bool:
    return type(kernel).forward is CoordinateKernel.forward


def _parts(kernel: Kernel) -> list[Kernel]:
    """Return the kernels inside a scale, a sum or a product. Other kernels are not looked into."""
    if kernel_class(kernel) is ScaleKernel:
        return [kernel.base_kernel]
    return list(kernel.kernels) if kernel_class(kernel) in (AdditiveKernel, ProductKernel) else []


def _passed_on(kernel: Kernel, part: Kernel, columns: list[int]) -> list[int]:
    # A ScaleKernel copies the active_dims of its base, and then calls the base without applying them.
    return columns if kernel_class(kernel) is ScaleKernel else select_columns(part, columns)


def added_columns(kernel: Kernel) -> int:
    """Return the number of columns that `lift_inputs` puts in front."""
    return kernel.count if _can_lift(kernel) else next(filter(None, map(added_columns, _parts(kernel))), 0)


def _liftable(kernel: Kernel, columns: list[int]) -> Iterator[tuple[CoordinateKernel, list[int]]]:
    if _can_lift(kernel):
        yield kernel, kernel.locate(columns)[0]
    for part in _parts(kernel):
        yield from _liftable(part, _passed_on(kernel, part, columns))


def first_lifted(kernel: Kernel, columns: range) -> tuple[CoordinateKernel, list[int]]:
    """Return the first `CoordinateKernel` within a kernel on these ``columns``, and the ones that it maps."""
    return next(_liftable(kernel, select_columns(kernel, list(columns))))


def lift_inputs(kernel: Kernel, x: Tensor, check: bool = True) -> Tensor:
    """Return ``[..., D]`` inputs after the coordinates of the kernel's first `CoordinateKernel`, if any."""
    if not added_columns(kernel):
        return x
    first, own = first_lifted(kernel, range(x.size(-1)))
    return torch.cat([first.coordinates(x[..., own], check), x], -1)


def lift_kernel(kernel: Kernel, lifted: Tensor) -> Kernel:
    """Return a shallow copy of the kernel that reads the result of `lift_inputs`.

    A `CoordinateKernel` with other coordinates than the first one's stays as it is.
    """
    if not (added := added_columns(kernel)):
        return kernel
    first, mapped = first_lifted(kernel, given := range(added, lifted.size(-1)))

    def rewrite(kernel: Kernel, columns: list[int]) -> Kernel:
        if _can_lift(kernel):
            own, others = kernel.locate(columns)
            if own == mapped and kernel.identity() == first.identity():
                base = kernel.base_kernel
                return rewrite(base, select_columns(base, [*range(added), *others]))
        if not (added_columns(kernel) and _parts(kernel)):
            return with_active_dims(kernel, torch.tensor(columns, device="cpu"))
        parts = [rewrite(part, _passed_on(kernel, part, columns)) for part in _parts(kernel)]
        scale = kernel_class(kernel) is ScaleKernel
        copy = with_active_dims(kernel, parts[0].active_dims if scale else None)
        children = {"base_kernel": parts[0]} if scale else {"kernels": torch.nn.ModuleList(parts)}
        copy.__dict__["_modules"] = {**kernel._modules, **children}
        return copy

    return rewrite(kernel, select_columns(kernel, list(given)))
