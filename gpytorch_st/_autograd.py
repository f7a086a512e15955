"""Higher derivatives of hand-written backward passes: each is either computed or refused.

Autograd runs a backward pass with gradients enabled exactly when it was given ``create_graph=True``. A fast
backward pass then hands over to `twin_gradients`, or its class is marked `first_order_only`. Torch's
``once_differentiable`` does not serve: under ``autograd.grad`` it drops the missing terms without an error.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor


class Function(torch.autograd.Function):
    """A function with a hand-written backward pass, and no forward mode."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise NotImplementedError(
            "Forward-mode derivatives are not supported. Use torch.autograd.grad, or "
            "torch.autograd.functional with its default reverse mode."
        )


F = TypeVar("F", bound=type[torch.autograd.Function])


def twin_gradients(
    twin: Callable[..., Tensor | Sequence[Tensor]], inputs: Sequence[Tensor], *grads: Tensor
) -> tuple[Tensor | None, ...]:
    """The differentiable gradients of ``twin(*inputs)``, which repeats a forward pass in plain torch."""
    # New nodes, so that one input's dependence on another is not counted twice.
    inputs = [tensor.view_as(tensor) for tensor in inputs]
    outputs, needed = twin(*inputs), [tensor.requires_grad for tensor in inputs]
    wanted = list(compress(inputs, needed))
    found = iter(torch.autograd.grad(outputs, wanted, grads, create_graph=True, materialize_grads=True))
    return tuple(next(found) if need else None for need in needed)


class _Refusal(torch.autograd.Function):
    """A gradient, tied to all that it depends on so that no route to a second derivative avoids the error."""

    @staticmethod
    def forward(ctx: Any, what: str, gradient: Tensor, *sources: Tensor) -> Tensor:
        ctx.what = what
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> NoReturn:
        raise NotImplementedError(
            f"gpytorch_st does not compute second derivatives of {ctx.what}. Take finite differences of "
            "first derivatives, or use fit(model).intervals() for standard errors."
        )


def first_order_only(what: str) -> Callable[[F], F]:
    """Make an autograd function's class refuse second derivatives. ``what`` names it in the error.

    First derivatives stay right under ``create_graph=True``. The function's inputs live as long as its graph.
    """

    def decorate(function: F) -> F:
        forward, backward = function.forward, function.backward

        def remembering(ctx: Any, *inputs: Any) -> Any:
            ctx.sources = list(compress(inputs, ctx.needs_input_grad))
            return forward(ctx, *inputs)

        def refusing(ctx: Any, *grads: Tensor) -> Any:
            with torch.no_grad():
                results = backward(ctx, *grads)
            if not torch.is_grad_enabled():
                return results
            return tuple(
                None if result is None else _Refusal.apply(what, result, *ctx.sources, *grads)
                for result in (results if isinstance(results, tuple) else (results,))
            )

        for name, method in (("forward", remembering), ("backward", refusing), ("jvp", Function.jvp)):
            setattr(function, name, staticmethod(method))
        return function

    return decorate
