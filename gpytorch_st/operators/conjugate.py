"""Conjugate gradients, and the Lanczos quadrature that their coefficients give."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._compiled import conjugate as loops
from . import backend
from .backend import array
from .precision import Precision
from .preconditioners import Preconditioner
from .sparse import sparse_arrays

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    product: Map, precondition: Map, rhs: Tensor, tolerance: float, limit: int
) -> tuple[Tensor, Tensor] | None:
    """The ``[n, k]`` solution and the ``[steps, 2, k]`` coefficients, or None after ``limit`` steps."""
    x, residual, direction = torch.zeros_like(rhs), rhs, precondition(rhs)
    squares, steps = (residual * direction).sum(0), []
    goal = tolerance**2 * squares
    for _ in range(limit):
        image = product(direction)
        energy = (direction * image).sum(0)
        alpha = torch.where(energy > 0, squares / energy, 0.0)
        x, residual = x + alpha * direction, residual - alpha * image
        smoothed = precondition(residual)
        left = (residual * smoothed).sum(0)
        beta = torch.where(squares > 0, left / squares, 0.0)
        direction, squares = smoothed + beta * direction, left
        steps.append(torch.stack([alpha, beta]))
        if bool((squares <= goal).all()):
            return x, torch.stack(steps)
    return None


def solve_precision(
    precision: Precision, preconditioner: Preconditioner, rhs: Tensor, tolerance: float, limit: int
) -> tuple[Tensor, Tensor] | None:
    """`conjugate_gradients` for ``H``."""
    if not backend.compiled(rhs):
        return conjugate_gradients(
            lambda x: precision.prior(x) + precision.curvature.unsqueeze(1) * x,
            lambda x: preconditioner.root(preconditioner.root_transposed(x)),
            rhs,
            tolerance,
            limit,
        )
    vectors = 1 / precision.variances, precision.curvature, preconditioner.weights, preconditioner.scales
    system = loops.System(sparse_arrays(precision.weights, precision.graph), *map(array, vectors))
    result = loops.conjugate_gradients(
        system, rhs.detach().numpy(), tolerance, limit, torch.get_num_threads()
    )
    return None if result is None else (torch.from_numpy(result[0]), torch.from_numpy(result[1]))


def log_quadrature(coefficients: Tensor) -> Tensor:
    """``e' log(M) e`` for each unit right-hand side ``e`` of the preconditioned matrix ``M``."""
    alpha, beta = coefficients.permute(1, 2, 0)
    taken = alpha > 0
    inverse = torch.where(taken, 1 / alpha, 1.0)
    carried = torch.where(taken[:, 1:], (beta * inverse)[:, :-1], 0.0)
    coupling = (carried * inverse[:, :-1]).sqrt()
    diagonal = inverse + torch.nn.functional.pad(carried, (1, 0))
    matrix = torch.diag_embed(diagonal) + torch.diag_embed(coupling, -1)
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors[:, 0].square() * values.log()).sum(1)
