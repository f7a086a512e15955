"""The precision of ``z``, the values at the inducing points in standard form."""

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..operators.conjugate import Map, conjugate_gradients

# Steps after which the precision is better computed afresh.
_STALE = 12


def factor_precision(information: Tensor) -> Tensor:
    """The Cholesky factor ``C`` of ``I + information``, which is overwritten."""
    information.diagonal().add_(1)
    factor, failed = torch.linalg.cholesky_ex(information)
    if failed:
        raise NotPSDError("The posterior precision at the inducing points is singular in rounding.")
    return factor


def solve_guided(
    product: Map, guide: Tensor | None, rhs: Tensor, tolerance: float, limit: int = _STALE
) -> Tensor | None:
    """Solve with the help of a similar precision's factor, if there is one and it is similar enough."""
    if guide is None:
        return None

    def precondition(z: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(guide, z, upper=False)
        return torch.linalg.solve_triangular(guide.mT, half, upper=True)

    result = conjugate_gradients(product, precondition, rhs, tolerance, limit)
    return None if result is None else result[0]
