"""Base classes of the covariance operators.

- `Deferred` postpones building an operator until an operation needs it.
- `DirectLinearOperator` derives every operation from a square root ``S`` of ``K = S S'`` that is cheap to
apply and to invert.
- `StackedLinearOperator` makes a batch from one such operator for each batch entry.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from .._batches import belonging_to, combine, entries, is_whole
from .._checks import check_finite
from ..kernels import working_dtype
from .backend import chunks

# The largest dense square matrix that is made on request has this many rows: 3.2 GB in float64.
DENSE_LIMIT = 20_000

_FORWARDED = (
    *("_matmul", "_transpose_nonbatch", "_diagonal", "_getitem", "_get_indices", "_cholesky"),
    *("_expand_batch", "_permute_batch", "_unsqueeze_batch", "representation", "representation_tree"),
    *("matmul", "solve", "inv_quad", "inv_quad_logdet", "root_decomposition", "root_inv_decomposition"),
    *("to_dense", "repeat", "clone", "detach", "to", "type", "cpu", "cuda", "zero_mean_mvn_samples"),
)


def _forward(name: str) -> Callable[..., Any]:
    def method(self: "Deferred", *args: Any, **kwargs: Any) -> Any:
        return getattr(self.built(), name)(*args, **kwargs)

    method.__name__ = name
    return method


class Deferred:
    """A mixin for an operator that is built on first use. It forwards operations to `_build`'s result."""

    _built: LinearOperator | None = None
    # Subclasses record the gradient mode at construction. The operator is later built in that mode.
    _is_grad_enabled: bool

    @abstractmethod
    def _build(self) -> LinearOperator: ...

    def built(self) -> LinearOperator:
        """Return the underlying operator, and build it if this is the first call."""
        if self._built is None:
            with torch.set_grad_enabled(self._is_grad_enabled):
                self._built = self._build()
        return self._built


for _name in _FORWARDED:
    setattr(Deferred, _name, _forward(_name))


def check_dense(size: int, what: str, remedy: str) -> None:
    """Raise a RuntimeError if ``what``, whose cost is quadratic, has more than `DENSE_LIMIT` rows."""
    if size > DENSE_LIMIT:
        raise RuntimeError(
            f"{what} is quadratic in its {size:,} rows; the limit is {DENSE_LIMIT:,}. {remedy}"
        )


class DirectLinearOperator(LinearOperator):
    """A covariance ``K = S S'`` whose products, solves, roots and samples all come from `_transform`.

    It never uses iterative or stochastic methods, whatever GPyTorch's global settings are.
    """

    @abstractmethod
    def _transform(self, rhs: Tensor, inverse: bool, transposed: bool) -> Tensor:
        """Multiply a matrix by ``S``, ``S'``, ``S^-1`` or ``S^-T``, in the working precision."""

    @abstractmethod
    def _log_determinant(self) -> Tensor:
        """Return ``log det K``, in the working precision."""

    def transform(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        """Multiply an ``[n]`` or ``[..., n, k]`` tensor by ``S``, ``S'``, ``S^-1`` or ``S^-T``."""
        if rhs.size(0 if rhs.dim() == 1 else -2) != self.size(-1):
            raise RuntimeError(f"An operator of shape {list(self.shape)} does not fit {list(rhs.shape)}.")
        rhs = rhs.to(working_dtype(rhs.device))
        if rhs.dim() == 1:
            return self.transform(rhs.unsqueeze(1), inverse, transposed).squeeze(-1)
        if self.batch_shape or rhs.dim() == 2:
            return self._transform(rhs, inverse, transposed)
        columns = rhs.movedim(-2, 0)
        return self._transform(columns.flatten(1), inverse, transposed).reshape(columns.shape).movedim(0, -2)

    def _apply_covariance(self, rhs: Tensor, inverse: bool) -> Tensor:
        """Return ``K rhs = S S' rhs``, or ``K^-1 rhs = S^-T S^-1 rhs``."""
        matrix = rhs.unsqueeze(1) if rhs.dim() == 1 else rhs
        result = self.transform(self.transform(matrix, inverse, not inverse), inverse, inverse)
        return (result.squeeze(-1) if rhs.dim() == 1 else result).to(rhs.dtype).contiguous()

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._apply_covariance(rhs, inverse=False)

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Tensor:
        return self._apply_covariance(rhs, inverse=True)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        n = self.size(-1)
        check_dense(n, "The diagonal of this operator", "Take variances from the kernel, with diag=True.")
        rows, parts = torch.arange(n, device=self.device), []
        for columns in chunks(n, n // 16, self.device):
            parts.append(self.transform(rows.unsqueeze(1) == rows[columns], transposed=True).square().sum(-2))
        return torch.cat(parts, -1).to(self.dtype)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        columns, position = col_index.remainder(self.size(-1)).unique(return_inverse=True)
        unit_vectors = torch.arange(self.size(-1), device=self.device).unsqueeze(1) == columns
        return self._matmul(unit_vectors.to(self.dtype))[(*batch_indices, row_index, position)]

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def to_dense(self) -> Tensor:
        check_dense(self.size(-1), "A dense covariance", "Use matmul, solve, logdet or root_decomposition.")
        return self._matmul(torch.eye(self.size(-1), dtype=self.dtype, device=self.device))

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solved = self._solve(right_tensor)
        return solved if left_tensor is None else left_tensor @ solved

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        check_finite(inv_quad_rhs, "The targets less their mean")
        matrix = inv_quad_rhs.unsqueeze(1) if inv_quad_rhs.dim() == 1 else inv_quad_rhs
        squares = self.transform(matrix, inverse=True).square().sum(-2)
        return (squares.sum(-1) if reduce_inv_quad else squares).to(self.dtype)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        return (
            None if inv_quad_rhs is None else self.inv_quad(inv_quad_rhs, reduce_inv_quad),
            self._log_determinant().to(self.dtype) if logdet else None,
        )

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if method is not None:
            return super().root_decomposition(method=method)
        return RootLinearOperator(SquareRootLinearOperator(self))

    def root_inv_decomposition(
        self,
        initial_vectors: Tensor | None = None,
        test_vectors: Tensor | None = None,
        method: str | None = None,
    ) -> LinearOperator:
        if method is not None:
            return super().root_inv_decomposition(initial_vectors, test_vectors, method)
        return RootLinearOperator(SquareRootLinearOperator(self, inverse=True, transposed=True))


class SquareRootLinearOperator(LinearOperator):
    """The square root ``S`` of a `DirectLinearOperator`, or its transpose, inverse or both."""

    def __init__(self, square: DirectLinearOperator, inverse: bool = False, transposed: bool = False) -> None:
        super().__init__(square, inverse=inverse, transposed=transposed)
        self.square, self._inverse, self._transposed = square, inverse, transposed

    def _size(self) -> torch.Size:
        return self.square.shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.square.transform(rhs, self._inverse, self._transposed).to(rhs.dtype)

    def _transpose_nonbatch(self) -> LinearOperator:
        return SquareRootLinearOperator(self.square, self._inverse, not self._transposed)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return SquareRootLinearOperator(self.square._unsqueeze_batch(dim), self._inverse, self._transposed)


class SingleLinearOperator(DirectLinearOperator):
    """An unbatched `DirectLinearOperator`. Adding a batch dimension returns a `StackedLinearOperator`."""

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return StackedLinearOperator(self, own_batch=(1,), full_batch=(1,))

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return stack([self], (1,) * len(batch_shape), batch_shape)


class StackedLinearOperator(DirectLinearOperator):
    """A batch of independent operators.

    Args:
        parts: One operator for each entry of ``own_batch``, in row-major order.
        own_batch: The batch shape that the parts fill.
        full_batch: The operator's batch shape, to which ``own_batch`` broadcasts.
    """

    def __init__(
        self, *parts: SingleLinearOperator, own_batch: tuple[int, ...], full_batch: tuple[int, ...]
    ) -> None:
        super().__init__(*parts, own_batch=own_batch, full_batch=full_batch)
        self.parts, self.own_batch, self.full_batch = parts, own_batch, full_batch

    def _size(self) -> torch.Size:
        return torch.Size([*self.full_batch, *self.parts[0].shape])

    def _expand_result(self, result: Tensor, event_dims: int) -> Tensor:
        batch = torch.broadcast_shapes(self.full_batch, result.shape[: result.dim() - event_dims])
        return result.expand(*batch, *result.shape[result.dim() - event_dims :]) if batch else result

    def _transform(self, rhs: Tensor, inverse: bool, transposed: bool) -> Tensor:
        results = [
            part.transform(belonging_to(rhs, self.own_batch, index, 2), inverse, transposed)
            for part, index in zip(self.parts, entries(self.own_batch), strict=True)
        ]
        return self._expand_result(combine(results, self.own_batch, 2), 2)

    def _log_determinant(self) -> Tensor:
        return self._expand_result(
            combine([part._log_determinant() for part in self.parts], self.own_batch, 0), 0
        )

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        """Delegate to each part, whose own method may need less memory than `transform`."""
        if inv_quad_rhs is None or inv_quad_rhs.dim() == 1 or not logdet:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        results: list[Any] = [
            part.inv_quad_logdet(belonging_to(inv_quad_rhs, self.own_batch, index, 2), True, False)
            for part, index in zip(self.parts, entries(self.own_batch), strict=True)
        ]
        squares, logdets = (
            self._expand_result(combine([result[i] for result in results], self.own_batch, 1 - i), 1 - i)
            for i in (0, 1)
        )
        return squares.sum(-1) if reduce_inv_quad else squares, logdets

    def _select_parts(self, part_indices: Tensor) -> LinearOperator:
        return stack(
            [self.parts[i] for i in part_indices.flatten().tolist()], part_indices.shape, part_indices.shape
        )

    def _part_indices(self) -> Tensor:
        """Return the index into ``parts`` of each entry of the full batch."""
        return torch.arange(len(self.parts), device=self.device).view(self.own_batch).expand(self.full_batch)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if is_whole(*batch_indices):
            if is_whole(row_index, col_index):
                return self
            return super()._getitem(row_index, col_index, *batch_indices)
        chosen = self._select_parts(self._part_indices()[batch_indices])
        return chosen._getitem(row_index, col_index, *[slice(None)] * len(chosen.batch_shape))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._select_parts(self._part_indices().permute(*dims))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._select_parts(self._part_indices().unsqueeze(dim))

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return stack(self.parts, self.own_batch, batch_shape)


def stack(parts: Any, own_batch: tuple[int, ...], full_batch: tuple[int, ...]) -> DirectLinearOperator:
    """Return a `StackedLinearOperator` of the parts, or the only part if ``full_batch`` is empty."""
    if not full_batch:
        return parts[0]
    own_batch = (1,) * (len(full_batch) - len(own_batch)) + tuple(own_batch)
    return StackedLinearOperator(*parts, own_batch=own_batch, full_batch=tuple(full_batch))
