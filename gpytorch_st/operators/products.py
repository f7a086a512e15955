"""Products with tall ``[n, M]`` matrices, which skip the zeros of any triangle. None is differentiable."""

import torch
from torch import Tensor

from .._compiled import products as loops
from . import backend
from .backend import array

# Multiplications from which the compiled loops have earned their preparation and their compilation.
_LEAST = 2**24


def _height(tall: Tensor) -> int:
    """That of the compiled loops' tiles, or zero where torch is to do the work."""
    height = loops.tile_height()
    large = len(tall) >= height and len(tall) * tall.size(1) ** 2 >= _LEAST
    return height if large and backend.compiled(tall) and tall.dtype == torch.float64 else 0


def _product(tall: Tensor, matrix: Tensor, upper: bool | None, height: int) -> Tensor:
    return torch.from_numpy(
        loops.product(array(tall), matrix.detach().numpy(), upper, height, torch.get_num_threads())
    )


def _panels(size: int, device: torch.device) -> list[slice]:
    """Cutting a product into panels skips most of a triangle's zeros."""
    width = 128 if device.type == "cpu" else max(size, 1)
    return [slice(start, min(start + width, size)) for start in range(0, size, width)]


def square_product(tall: Tensor, matrix: Tensor) -> Tensor:
    """``tall matrix`` for a square matrix."""
    if loops.is_amd() and torch.backends.mkl.is_available() and (height := _height(tall)):
        return _product(tall, matrix, None, height)
    return tall @ matrix


def triangular_product(tall: Tensor, matrix: Tensor, upper: bool) -> Tensor:
    """``tall matrix`` for an upper or lower triangular matrix."""
    if height := _height(tall):
        return _product(tall, matrix, upper, height)
    out = torch.empty_like(tall)
    for panel in _panels(len(matrix), tall.device):
        inner = slice(panel.stop) if upper else slice(panel.start, None)
        torch.mm(tall[:, inner], matrix[inner, panel], out=out[:, panel])
    return out


def lower_product(left: Tensor, right: Tensor, scales: Tensor | None = None) -> Tensor:
    """The lower triangle of ``left' right``, after the rows of both are multiplied by any ``[n]`` scales."""
    if height := _height(left):
        scales = left.new_ones(len(left)) if scales is None else scales
        sides = array(left), None if right is left else array(right)
        lower = loops.lower_product(*sides, array(scales), height, torch.get_num_threads())
        return torch.from_numpy(lower).tril()
    out = left.new_zeros(left.size(1), left.size(1))
    for rows in backend.chunks(len(left), left.size(1) // 8, left.device):
        first = left[rows] if scales is None else left[rows] * scales[rows, None].square()
        for panel in _panels(len(out), out.device):
            out[panel, : panel.stop].addmm_(first[:, panel].mT, right[rows, : panel.stop])
    return out.tril_()


def gram(tall: Tensor, scales: Tensor | None = None) -> Tensor:
    """``tall' tall``, with scales as for `lower_product`."""
    lower = lower_product(tall, tall, scales)
    return lower + lower.tril(-1).mT
