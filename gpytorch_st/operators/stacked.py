"""Batches of direct operators, made of one operator for each entry."""

from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .batches import belonging_to, combine, entries, is_whole
from .direct import DirectLinearOperator


class SingleLinearOperator(DirectLinearOperator):
    """A `DirectLinearOperator` without a batch. `StackedLinearOperator` gives it one."""

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return StackedLinearOperator(self, own_batch=(1,), full_batch=(1,))

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return stack([self], (1,) * len(batch_shape), batch_shape)


class StackedLinearOperator(DirectLinearOperator):
    """Operators in the row-major order of ``own_batch``, which is expanded to ``full_batch``."""

    def __init__(
        self, *parts: SingleLinearOperator, own_batch: tuple[int, ...], full_batch: tuple[int, ...]
    ) -> None:
        super().__init__(*parts, own_batch=own_batch, full_batch=full_batch)
        self.parts, self.own_batch, self.full_batch = parts, own_batch, full_batch

    def _size(self) -> torch.Size:
        return torch.Size([*self.full_batch, *self.parts[0].shape])

    def _expanded(self, result: Tensor, event_dims: int) -> Tensor:
        batch = torch.broadcast_shapes(self.full_batch, result.shape[: result.dim() - event_dims])
        return result.expand(*batch, *result.shape[result.dim() - event_dims :]) if batch else result

    def _transform(self, rhs: Tensor, inverse: bool, transposed: bool) -> Tensor:
        results = [
            part.transform(belonging_to(rhs, self.own_batch, index, 2), inverse, transposed)
            for part, index in zip(self.parts, entries(self.own_batch), strict=True)
        ]
        return self._expanded(combine(results, self.own_batch, 2), 2)

    def _log_determinant(self) -> Tensor:
        return self._expanded(combine([part._log_determinant() for part in self.parts], self.own_batch, 0), 0)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        """Each part does its own, as it may have a way that needs less memory than `transform`."""
        if inv_quad_rhs is None or inv_quad_rhs.dim() == 1 or not logdet:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        results: list[Any] = [
            part.inv_quad_logdet(belonging_to(inv_quad_rhs, self.own_batch, index, 2), True, False)
            for part, index in zip(self.parts, entries(self.own_batch), strict=True)
        ]
        squares, logdets = (
            self._expanded(combine([result[i] for result in results], self.own_batch, 1 - i), 1 - i)
            for i in (0, 1)
        )
        return squares.sum(-1) if reduce_inv_quad else squares, logdets

    def _rearranged(self, numbers: Tensor) -> LinearOperator:
        return stack([self.parts[i] for i in numbers.flatten().tolist()], numbers.shape, numbers.shape)

    def _numbers(self) -> Tensor:
        return torch.arange(len(self.parts), device=self.device).view(self.own_batch).expand(self.full_batch)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if is_whole(*batch_indices):
            if is_whole(row_index, col_index):
                return self
            return super()._getitem(row_index, col_index, *batch_indices)
        chosen = self._rearranged(self._numbers()[batch_indices])
        return chosen._getitem(row_index, col_index, *[slice(None)] * len(chosen.batch_shape))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._rearranged(self._numbers().permute(*dims))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._rearranged(self._numbers().unsqueeze(dim))

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return stack(self.parts, self.own_batch, batch_shape)


def stack(parts: Any, own_batch: tuple[int, ...], full_batch: tuple[int, ...]) -> DirectLinearOperator:
    """Join operators into a batch, or return the one there is if there is no batch."""
    if not full_batch:
        return parts[0]
    own_batch = (1,) * (len(full_batch) - len(own_batch)) + tuple(own_batch)
    return StackedLinearOperator(*parts, own_batch=own_batch, full_batch=tuple(full_batch))
