"""Fast products with tall ``[n, M]`` matrices, which skip the zeros of a triangular factor or result.

None of these functions is differentiable. The operands are all float64 or all float32.
"""

import torch
from torch import Tensor

from .._compiled import products as loops
from .._compiled.runtime import scratch
from . import backend
from .backend import array

# The compiled loops repay their setup and compilation from this many multiplications.
_LEAST = 2**24


def _tile_height(tall: Tensor) -> int:
    """Return the tile height of the compiled loops, or zero if torch should compute the product."""
    height = loops.tile_height()
    large = len(tall) >= height and len(tall) * tall.size(1) ** 2 >= _LEAST
    return height if large and backend.compiled(tall) and tall.dtype in (torch.float64, torch.float32) else 0


def _compiled_product(
    tall: Tensor, matrix: Tensor, upper: bool | None, height: int, overwrite: bool
) -> Tensor:
    x, threads = array(tall), torch.get_num_threads()
    out = x if overwrite else scratch(*x.shape, dtype=x.dtype, zeroed=False)
    return torch.from_numpy(loops.product(x, matrix.detach().numpy(), upper, out, height, threads))


def _panels(size: int, device: torch.device) -> list[slice]:
    """Split ``range(size)`` into panels. A product by panels skips most of a triangle's zeros."""
    width = 128 if device.type == "cpu" else max(size, 1)
    return [slice(start, min(start + width, size)) for start in range(0, size, width)]


def square_product(tall: Tensor, matrix: Tensor) -> Tensor:
    """Return ``tall @ matrix`` for a square matrix. On AMD processors the compiled loop beats MKL."""
    if loops.is_amd() and torch.backends.mkl.is_available() and (height := _tile_height(tall)):
        return _compiled_product(tall, matrix, None, height, overwrite=False)
    return tall @ matrix


def triangular_product(tall: Tensor, matrix: Tensor, upper: bool, overwrite: bool = False) -> Tensor:
    """Return ``tall @ matrix`` for an upper or lower triangular matrix.

    With ``overwrite``, the result may take the memory of ``tall``, which is quicker than new memory.
    """
    if height := _tile_height(tall):
        return _compiled_product(tall, matrix, upper, height, overwrite)
    out = torch.empty_like(tall)
    for panel in _panels(len(matrix), tall.device):
        inner = slice(panel.stop) if upper else slice(panel.start, None)
        torch.mm(tall[:, inner], matrix[inner, panel], out=out[:, panel])
    return out


def lower_product(left: Tensor, right: Tensor, scales: Tensor | None = None) -> Tensor:
    """Return the lower triangle of ``left' diag(scales)^2 right``. The ``[n]`` scales default to one."""
    if height := _tile_height(left):
        scales = left.new_ones(len(left)) if scales is None else scales.to(left.dtype)
        sides = array(left), None if right is left else array(right.to(left.dtype))
        lower = loops.lower_product(*sides, array(scales), height, torch.get_num_threads())
        return torch.from_numpy(lower).tril()
    out = left.new_zeros(left.size(1), left.size(1))
    for rows in backend.chunks(len(left), left.size(1) // 8, left.device):
        first = left[rows] if scales is None else left[rows] * scales[rows, None].square()
        for panel in _panels(len(out), out.device):
            out[panel, : panel.stop].addmm_(first[:, panel].mT, right[rows, : panel.stop])
    return out.tril_()


def gram(tall: Tensor, scales: Tensor | None = None) -> Tensor:
    """Return ``tall' diag(scales)^2 tall``. The ``[n]`` scales default to one."""
    lower = lower_product(tall, tall, scales)
    return lower + lower.tril(-1).mT
