"""Typical distances and time gaps of the inputs, which make a fit independent of their units.

Find each kernel of a model, with the inputs that it sees and its part in the covariance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._ranks import ALONE, Ranks
from ..approximations import ranks_of

_SAMPLED_PLACES = 200


class Scales(NamedTuple):
    """A typical range in space and a typical gap in time, in the units of the data."""

    distance: float
    gap: float


def column_spreads(x: Tensor, ranks: Ranks) -> Tensor:
    """The `[d]` standard deviations of `[..., n, d]` inputs: exactly zero for a constant column."""
    rows = x.flatten(end_dim=-2)
    rows = rows - ranks.gather(rows[:1])[0]
    return ranks.average(rows.sub_(ranks.average(rows)).square_()).sqrt()


def typical_distance(spreads: Tensor) -> float:
    """A first guess at a range, from the `[d]` spreads: a fraction of the radius of the data."""
    return 0.4 * float(spreads.norm()) or 1.0


def space_time_scales(x: Tensor, time_dim: int, ranks: Ranks = ALONE) -> Scales:
    """The scales of `[..., n, d + 1]` inputs with time in column `time_dim`."""
    rows = x.flatten(end_dim=-2)
    space = [column for column in range(rows.size(1)) if column != time_dim % rows.size(1)]
    values = rows.cpu().numpy()
    gap = _typical_gap(values[:, space], values[:, time_dim], ranks)
    return Scales(typical_distance(column_spreads(rows, ranks)[space]), gap)


def _typical_gap(places: np.ndarray, times: np.ndarray, ranks: Ranks) -> float:
    """The median time between visits to a place, for `[n, d]` places and `[n]` times."""
    count, dimensions = places.shape
    # A sample of places, each with all of its visits, spares a sort of every row.
    first = places[:, 0] if dimensions else np.zeros(count)
    chosen = np.isin(first, first[np.random.default_rng(0).integers(count, size=_SAMPLED_PLACES)])
    visits = np.column_stack([times[chosen], places[chosen]])
    steps = np.diff(visits[np.lexsort(visits.T)], axis=0)
    gaps = steps[(steps[:, 1:] == 0).all(axis=1) & (steps[:, 0] > 0), 0]
    if ranks.count(4 * len(gaps) - len(visits)) > 0:
        return _median(gaps, ranks)
    # Places do not repeat: take the spacing of a regular grid with as many points.
    distinct = np.unique(times)
    extent = np.ptp(ranks.collect(distinct[[0, -1]]))
    if not extent:
        return 1.0
    return float(
        max(_median(np.diff(distinct), ranks), extent / ranks.count(count) ** (1 / (dimensions + 1)))
    )


def _median(values: np.ndarray, ranks: Ranks) -> float:
    """The median of the ranks' medians, or zero without any values."""
    medians = np.concatenate(ranks.collect([np.median(values)] if len(values) else []))
    return float(np.median(medians)) if len(medians) else 0.0


# Terms of a sum that started alike would have equal gradients and stay alike.
_STRETCH_BETWEEN_TERMS = 4.0


@dataclass
class KernelComponent:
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


def collect_kernels(covariance: LinearOperator) -> list[KernelComponent]:
    """Every kernel behind a prior covariance that has not been evaluated yet."""
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        return list(
            _descend(KernelComponent(covariance.kernel, covariance.x1.detach(), ranks_of(covariance.kernel)))
        )
    parts = [part for part in covariance._args if isinstance(part, LinearOperator)]
    return [term for part in parts for term in collect_kernels(part)]


def _descend(term: KernelComponent) -> Iterator[KernelComponent]:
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
