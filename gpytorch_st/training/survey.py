"""Find each kernel of a model, with the inputs that it sees and its part in the covariance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._ranks import ALONE, Ranks
from ..approximations import ranks_of
from .scales import Scales, space_time_scales

# Terms of a sum that started alike would have equal gradients and stay alike.
_STRETCH_BETWEEN_TERMS = 4.0


@dataclass
class Term:
    """A kernel within a covariance.

    Attributes:
        kernel: The kernel.
        x: The `[..., n, d]` inputs of its formula, after `active_dims` and the model's own transforms.
        ranks: The processes that hold the other rows.
        share: Its share of the variance of whatever encloses it.
        scaled: Whether another kernel already carries the units of the targets.
        stretch: The factor on its starting ranges.
    """

    kernel: Kernel
    x: Tensor
    ranks: Ranks = ALONE
    share: float = 1.0
    scaled: bool = False
    stretch: float = 1.0

    @cached_property
    def scales(self) -> Scales:
        """The scales of the inputs, for a kernel that has a `time_dim`."""
        return space_time_scales(self.x, self.kernel.time_dim, self.ranks)


def survey(covariance: LinearOperator) -> list[Term]:
    """Every kernel behind a prior covariance that has not been evaluated yet."""
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        return list(_descend(Term(covariance.kernel, covariance.x1.detach(), ranks_of(covariance.kernel))))
    parts = [part for part in covariance._args if isinstance(part, LinearOperator)]
    return [term for part in parts for term in survey(part)]


def _descend(term: Term) -> Iterator[Term]:
    yield term
    kernel, children = term.kernel, list(_children(term.kernel))
    carrier = next((c for c in children if any(isinstance(m, ScaleKernel) for m in c.modules())), None)
    for position, child in enumerate(children):
        inner = replace(term, kernel=child)
        # A ScaleKernel has taken over its child's `active_dims`, and has applied them already.
        if isinstance(kernel, ScaleKernel):
            inner.share, inner.scaled = 1.0, True
        elif child.active_dims is not None:
            inner.x = term.x.index_select(-1, child.active_dims)
        if isinstance(kernel, AdditiveKernel):
            inner.share /= len(children)
            inner.stretch *= _STRETCH_BETWEEN_TERMS ** ((len(children) - 1) / 2 - position)
        elif isinstance(kernel, ProductKernel) and child is not carrier:
            inner.share, inner.scaled = 1.0, True
        yield from _descend(inner)


def _children(module: nn.Module) -> Iterator[Kernel]:
    for child in module.children():
        if isinstance(child, Kernel):
            yield child
        elif isinstance(child, nn.ModuleList):
            yield from _children(child)
