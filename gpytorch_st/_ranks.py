"""The processes that share a job, and all messages between them. One process alone sends none."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ._autograd import first_order_only

T = TypeVar("T")

_SAME_CALLS = "Every rank must make the same calls of fit, objectives, intervals and predictions."
# Up to this many numbers in all, and this many ranks, each rank sends its own to every other. That is one
# hop, and takes a quarter of the time of gloo's reduction round a ring.
_DIRECT_NUMBERS, _DIRECT_RANKS = 4096, 16


class RankError(RuntimeError):
    """Another rank has died, or is doing something else."""


def _call(collective: Callable[..., Any], *args: Any) -> None:
    if not dist.is_initialized():
        raise RankError(
            "This model holds one rank's share of the data, but there are no other ranks. Load its "
            "state_dict into a model that has all the data."
        )
    try:
        collective(*args)
    except RuntimeError as error:
        raise RankError(
            f"Rank {dist.get_rank()} lost contact with another rank, which has ended or stalled; see that "
            f"rank's output. {_SAME_CALLS}"
        ) from error


def _wire(tensor: Tensor) -> Tensor:
    """A copy on a device that the backend can send from."""
    backend = dist.get_backend() if dist.is_initialized() else ""
    device = {"nccl": "cuda", "gloo": "cpu"}.get(backend, tensor.device)
    return tensor.detach().to(device, copy=True).contiguous()


def _all_to_all(values: Tensor, sent: list[int], received: list[int]) -> Tensor:
    source = _wire(values)
    target = source.new_empty(sum(received), *source.shape[1:])
    _call(dist.all_to_all_single, target, source, received, sent)
    return target.to(values.device)


def _reduce(values: Tensor, size: int, largest: bool = False) -> Tensor:
    """The sums or the maxima over ranks, which are the same to the last bit on each."""
    wired = _wire(values)
    if wired.device.type == "cpu" and size <= _DIRECT_RANKS and size * wired.numel() <= _DIRECT_NUMBERS:
        each = _all_to_all(wired.expand(size, *wired.shape), [1] * size, [1] * size)
        wired = each.amax(0) if largest else each.sum(0, dtype=each.dtype)
    else:
        _call(dist.all_reduce, wired, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM)
    return wired.to(values.device)


@first_order_only("a model that is spread over ranks")
class _Send(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, sent: list[int], received: list[int]) -> Tensor:
        ctx.back = received, sent
        return _all_to_all(values, sent, received)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _all_to_all(grad, *ctx.back), None, None


@first_order_only("a model that is spread over ranks")
class _Share(torch.autograd.Function):
    """Zeros, with the gradient of ``size`` times the values."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, size: int) -> Tensor:
        ctx.size = size
        return torch.zeros_like(values)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.size * grad, None


@dataclass(frozen=True)
class Ranks:
    """This process's number, and how many there are. All ranks must call each method together."""

    rank: int = 0
    size: int = 1

    def sum(self, values: Tensor) -> Tensor:
        """The sum over ranks. The mean over ranks of any gradient taken through it is the true gradient."""
        if self.size == 1:
            return values
        total = _reduce(values, self.size)
        return total + _Share.apply(values, self.size) if values.requires_grad else total

    def sums(self, *parts: Tensor) -> list[Tensor]:
        """`sum` for several tensors of one type, in one message."""
        if self.size == 1:
            return list(parts)
        totals = self.sum(torch.cat([part.flatten() for part in parts])).split([p.numel() for p in parts])
        return [total.view_as(part) for total, part in zip(totals, parts, strict=True)]

    def count(self, rows: int) -> int:
        """The sum of a whole number."""
        return rows if self.size == 1 else int(self.sum(torch.tensor(rows, device="cpu")))

    def average(self, values: Tensor, dim: int = 0) -> Tensor:
        """The mean along a dimension of which each rank holds a part."""
        return self.sum(values.sum(dim)) / self.count(values.size(dim))

    def any(self, flag: bool, purpose: str) -> bool:
        """Whether the flag is set on some rank. Ranks that ask for different purposes are out of step."""
        if self.size == 1:
            return flag
        code = zlib.crc32(purpose.encode())
        message = _reduce(torch.tensor([flag, code, -code], device="cpu"), self.size, largest=True)
        if message[1] != -message[2]:
            raise RankError(f"The ranks are out of step: rank {self.rank} is at {purpose}. {_SAME_CALLS}")
        return bool(message[0])

    @contextmanager
    def failing_together(self, kind: type[Exception]) -> Iterator[None]:
        """If a block without messages raises this kind of error on one rank, raise it on all."""
        try:
            yield
        except kind:
            self.any(True, "the end of its own rows")
            raise
        if self.any(False, "the end of its own rows"):
            raise kind("The computation failed on another rank.")

    def send(self, values: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Deal out rows by the counts in ``sent``, and join those that arrive. Gradients go the way back."""
        return values if self.size == 1 else _Send.apply(values, sent, received)

    def exchange(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Give each rank its part, of any length, and return the part that each has for this one."""
        sent, ones = [len(part) for part in parts], [1] * self.size
        received = self.send(torch.tensor(sent, device="cpu"), ones, ones).tolist()
        return list(self.send(torch.cat(list(parts)), sent, received).split(received))

    def gather(self, rows: Tensor) -> Tensor:
        """The rows of all ranks, in their order."""
        return rows if self.size == 1 else torch.cat(self.exchange([rows] * self.size))

    def collect(self, value: T) -> list[T]:
        """Each rank's object."""
        values = [value] * self.size
        if self.size > 1:
            _call(dist.all_gather_object, values, value)
        return values

    def from_first(self, value: T) -> T:
        """Rank 0's object."""
        values = [value]
        if self.size > 1:
            _call(dist.broadcast_object_list, values, 0)
        return values[0]


ALONE = Ranks()
