"""Derivatives of predictions through the mode, by implicit differentiation, and the refusal of others."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._autograd import first_order_only
from ..operators.lowrank import inverse_root
from .dense import DensePosterior
from .mode import Mode, Observations
from .solvers.base import Precision
from .solvers.iterative import Map
from .sparse import SparsePosterior, SparsePrior

_TOLERANCE = 1e-10


@first_order_only("a LaplaceGP's predictions in its parameters and training data")
class _Implicit(torch.autograd.Function):
    """Zeros, with the derivative of the Newton step ``J^-1 residual``. ``solve`` applies ``J^-T``."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Map) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(grad.contiguous()), None


def _derivatives(data: Observations, values: Tensor) -> tuple[Tensor, Tensor]:
    """The likelihood's gradient and ``W``, as functions of all that they depend on."""
    _, slope, curvature = data.expand(values, differentiable=True)
    return slope, curvature.clamp_min(torch.finfo(values.dtype).tiny)


def tracked_dense(covariance: Tensor, data: Observations, mode: Mode) -> tuple[Tensor, DensePosterior]:
    """The state and the posterior of a plain kernel, with their graph."""
    posterior: Any = mode.posterior
    slope, _ = _derivatives(data, covariance @ mode.state)
    state = mode.state + _Implicit.apply(slope, posterior.solve_transposed)
    return state, DensePosterior(covariance, _derivatives(data, covariance @ state)[1])


class TrackedSparse:
    """The mode and the posterior of a `SparsePrior`, with their graph. The names are `SparsePosterior`'s."""

    def __init__(self, prior: SparsePrior, data: Observations, mode: Mode) -> None:
        weights, variances, u = prior.tensors
        variances, solved = prior.graph.per_row(variances), mode.posterior
        fixed = SparsePosterior(prior, solved.curvature.flatten())  # type: ignore[attr-defined]
        e, z = prior.parts(mode.state)
        slope, curvature = _derivatives(data, e + u @ z)
        pulled = Precision(weights, variances, prior.graph, curvature).prior(e.unsqueeze(1)).squeeze(1)
        ascent = torch.cat([slope - pulled, slope @ u])

        def solve(rhs: Tensor) -> Tensor:
            for_e, for_z = prior.parts(rhs)
            return fixed.solve_joint(for_e, for_z, _TOLERANCE)

        step = _Implicit.apply(ascent, solve)
        e, self.z = prior.parts(mode.state + step)
        self.values, self.features, self.solver = e + u @ self.z, u, fixed.solver
        self._precision = Precision(weights, variances, prior.graph, _derivatives(data, self.values)[1])
        self._solve = lambda rhs: fixed.solve_sparse(rhs, _TOLERANCE)
        self.responses, self.root = u, u.new_zeros(0, 0)
        if len(z):
            w = self._precision.curvature.unsqueeze(1)
            self.responses = self.solve(w * u)
            rest = u - self.responses
            information = self.responses.mT @ self._precision.prior(self.responses) + rest.mT @ (w * rest)
            identity = torch.eye(len(z), dtype=u.dtype, device=u.device)
            self.root = inverse_root(torch.linalg.cholesky(identity + information))

    def solve(self, rhs: Tensor) -> Tensor:
        """``H^-1 rhs`` for ``[n, k]``."""
        with torch.no_grad():
            x = self._solve(rhs)
        image = self._precision.prior(x) + self._precision.curvature.unsqueeze(1) * x
        return x + _Implicit.apply(rhs - image, self._solve)


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, excused: Callable[[], bool], *sources: Tensor) -> Tensor:
        ctx.message, ctx.excused = message, excused
        return sources[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, ...]:
        if not ctx.excused():
            raise NotImplementedError(ctx.message)
        return (None,) * len(ctx.needs_input_grad)


def refusing_zero(sources: Sequence[Tensor], message: str, unless_all: bool = False) -> Tensor | None:
    """A zero whose derivative in any of ``sources`` is an error, or None if none can be asked for.

    ``unless_all`` excuses a plain ``backward()``, which reaches every leaf whether or not it is wanted.
    """
    sources = [source for source in sources if source.requires_grad]
    if not (sources and torch.is_grad_enabled()) or torch.jit.is_tracing():
        return None
    # Nobody can ask for this leaf, so only a plain backward pass goes on to it.
    probe = sources[0].new_zeros((), requires_grad=True).clone()
    node: Any = probe.grad_fn
    zero = _Refuse.apply(message, lambda: unless_all and torch._C._will_engine_execute_node(node), *sources)
    return zero + probe
