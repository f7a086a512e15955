"""Vecchia's factors from dense blocks, in plain torch. This serves GPUs, and derivatives of higher order.

``members`` is ``[p, m + 1]``: each block's neighbours, padded with -1, and then its row. It indexes the
``[1]`` or ``[N]`` noise and the ``[N, M]`` features, whose products are subtracted from the blocks.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

# The smallest noise, relative to the variance. It keeps duplicates and smooth kernels positive definite.
NOISE_FLOOR = {torch.float64: 1e-10, torch.float32: 1e-5}


def points_of(members: Tensor) -> Tensor:
    """Return ``members`` with each block's own row in place of its padding."""
    return torch.where(members < 0, members[:, -1:], members).long()


def _cholesky(block: Tensor, members: Tensor, noise: Tensor, features: Tensor) -> Tensor:
    """Return the Cholesky factors of the blocks plus noise. A failed one ends in NaN."""
    points, present = points_of(members), members >= 0
    if features.size(1):
        block = torch.baddbmm(block, local := features[points], local.mT, alpha=-1)
    block = block * (present.unsqueeze(2) & present.unsqueeze(1))
    block.diagonal(dim1=1, dim2=2).add_(torch.where(present, noise[points] if len(noise) > 1 else noise, 1.0))
    factor, failed = torch.linalg.cholesky_ex(block)
    # Autograd saved the factor for its backward pass, so it must not be changed in place.
    factor = factor.clone() if factor.requires_grad else factor
    factor[:, -1, -1].masked_fill_(failed > 0, torch.nan)
    return factor


def factors(block: Tensor, members: Tensor, noise: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``[p, m]`` weights and ``[p]`` variances of ``[p, m + 1, m + 1]`` blocks of the kernel."""
    factor = _cholesky(block, members, noise, features)
    weights = torch.linalg.solve_triangular(factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False)
    return weights.squeeze(1), factor[:, -1, -1].square()


def adjoint(
    block: Tensor,
    members: Tensor,
    noise: Tensor,
    features: Tensor,
    upstream: Iterable[Tensor],
    grad_noise: Tensor,
    grad_features: Tensor,
) -> tuple[Tensor, Tensor]:
    """Add to the two gradients, and return the vectors ``p`` and ``b`` that give the blocks' gradients.

    ``upstream`` is the weights, their gradient and the gradient of the variances.
    """
    weights, grad_weights, grad_variances = upstream
    lower, points = _cholesky(block, members, noise, features)[:, :-1, :-1], points_of(members)
    half = torch.linalg.solve_triangular(
        lower, (grad_weights * (members[:, :-1] >= 0))[..., None], upper=False
    )
    solved = torch.linalg.solve_triangular(lower.mT, half, upper=True).squeeze(2)
    b = torch.nn.functional.pad(-weights, (0, 1), value=1.0)
    p = torch.nn.functional.pad(solved, (0, 1)) + grad_variances.unsqueeze(1) * b
    if len(noise) > 1:
        grad_noise.index_add_(0, points.flatten(), (p * b).flatten())
    else:
        grad_noise += (p * b).sum()
    if features.size(1):
        grad_local = torch.stack([p, b], 2) @ (torch.stack([b, p], 1) @ features[points])
        grad_features.index_add_(0, points.flatten(), grad_local.flatten(0, 1), alpha=-1)
    return p, b
