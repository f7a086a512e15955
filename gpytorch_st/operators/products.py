"""Products with tall ``[n, M]`` matrices that skip the zeros of a triangle. None is differentiable."""

import torch
from torch import Tensor

from .._compiled import products as loops
from . import backend
from .backend import array

# Multiplications from which the compiled loops have earned their preparation and their compilation.
_LEAST = 2**24


def _compiled(tall: Tensor) -> bool:
    large = len(tall) >= loops.ROWS and len(tall) * tall.size(1) ** 2 >= _LEAST
    return large and backend.compiled(tall) and tall.dtype == torch.float64 and loops.has_registers()


def _panels(size: int, device: torch.device) -> list[slice]:
    """Cutting a product into panels skips most of a triangle's zeros."""
    width = 128 if device.type == "cpu" else max(size, 1)
    return [slice(start, min(start + width, size)) for start in range(0, size, width)]


def triangular_product(tall: Tensor, matrix: Tensor, upper: bool) -> Tensor:
    """``tall matrix`` for an upper or lower triangular matrix."""
    if _compiled(tall):
        threads = torch.get_num_threads()
        return torch.from_numpy(
            loops.triangular_product(array(tall), matrix.detach().numpy(), upper, threads)
        )
    out = torch.empty_like(tall)
    for panel in _panels(len(matrix), tall.device):
        inner = slice(panel.stop) if upper else slice(panel.start, None)
        torch.mm(tall[:, inner], matrix[inner, panel], out=out[:, panel])
    return out


def lower_product(left: Tensor, right: Tensor, scales: Tensor | None = None) -> Tensor:
    """The lower triangle of ``left' right``, after the rows of both are multiplied by any ``[n]`` scales."""
    if _compiled(left):
        scales = left.new_ones(len(left)) if scales is None else scales
        sides = array(left), None if right is left else array(right)
        return torch.from_numpy(loops.lower_product(*sides, array(scales), torch.get_num_threads())).tril()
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
