"""The precision in which a GPU factors Vecchia's blocks."""

import gpytorch
import torch
from torch import Tensor

from . import backend

# The noise bounds a block's smallest eigenvalue, so its share of the variance bounds the rounding error.
_SAFE_NOISE_SHARE = 1e-3
# Between these variances, the gradients' squares and reciprocals stay within float32's range.
_SAFE_VARIANCES = 1e-12, 1e12


class float32_blocks(gpytorch.settings._feature_flag):
    """Gather, factor and solve the blocks of Vecchia and VIF in float32 on a GPU. It is off by default.

    Most GPUs are much slower in float64. The kernel, the sums over rows and the results stay in float64. So
    do the blocks on a CPU, where PyTorch is allowed to use TF32, and where any row's noise is below 0.001 of
    the largest variance, as in the latent process of a `LaplaceGP`.

    Args:
        state: Whether the setting is on inside the block.

    Example:
        >>> import gpytorch_st as gst
        >>> with gst.float32_blocks():
        ...     gst.float32_blocks.on()
        True
    """

    _default = False


def block_dtype(variances: Tensor, noise: Tensor) -> torch.dtype:
    """Return the dtype in which to factor the blocks of a kernel with these variances, plus this noise."""
    if float32_blocks.off() or backend.compiled(noise) or torch.get_float32_matmul_precision() != "highest":
        return noise.dtype
    largest, (low, high) = variances.max(), _SAFE_VARIANCES
    safe = (noise.min() >= _SAFE_NOISE_SHARE * largest) & (largest > low) & (largest + noise.max() < high)
    return torch.float32 if bool(safe) else noise.dtype
