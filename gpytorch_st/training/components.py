"""List the kernels within a model's covariance, each with the typical scales of its inputs.

Starting values and the optimiser's coordinates are based on these scales, so a fit does not depend on units.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import (
    AdditiveKernel,
    ConstantKernel,
    IndexKernel,
    Kernel,
    LinearKernel,
    ProductKernel,
    ScaleKernel,
)
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._ranks import ALONE, Ranks
from ..approximations import ranks_of
from ..approximations.seams import ApproximateCovariance
from ..kernels.coordinates import CoordinateKernel

# The typical time gap is estimated from about this many places.
_SAMPLED_PLACES = 200
# Rows lie along tracks if the time to the nearest row is below this fraction of a regular grid's spacing.
# For uniform points the fraction is about a quarter.
_TRACK_LAG = 0.05
# The ratio between the starting ranges of consecutive terms of a sum. Terms with equal starts would have
# equal gradients, and would stay equal.
_RANGE_RATIO = 4.0
# The kernels that have a variance of their own. In a product, the first of these takes the targets'.
_VARIANCE_KERNELS = (ScaleKernel, IndexKernel, LinearKernel, ConstantKernel)


class SpaceTimeScales(NamedTuple):
    """A typical range in space and a typical gap in time, in the units of the data."""

    distance: float
    gap: float


@dataclass
class KernelComponent:
    """One kernel within a covariance, which may be built from sums, products and scales.

    Attributes:
        kernel: The kernel.
        inputs: The ``[..., n, D]`` inputs of the outermost kernel, after the model's own transforms.
            A `CoordinateKernel` around this one has appended its coordinates.
        columns: The ``d`` of those columns that this kernel sees.
        ranks: The processes that hold the other rows.
        share: The fraction of the enclosing variance that this kernel starts with.
        scaled: Whether another kernel already supplies the variance of the targets.
        range_factor: The factor by which its starting ranges are multiplied.
        partner_columns: The columns that the kernels which multiply this one read.
        task_scales: For an index kernel, the ``[..., T]`` variances that the data suggest for its tasks.
        task_ratios: For an index kernel in a product, the ``[T]`` variances of its tasks' targets, over the
            variance of all targets.
    """

    kernel: Kernel
    inputs: Tensor
    columns: list[int]
    ranks: Ranks = ALONE
    share: float = 1.0
    scaled: bool = False
    range_factor: float = 1.0
    partner_columns: frozenset[int] = frozenset()
    task_scales: Tensor | None = None
    task_ratios: Tensor | None = None

    @property
    def x(self) -> Tensor:
        """The ``[..., n, d]`` inputs that the kernel sees."""
        everything = self.columns == list(range(self.inputs.size(-1)))
        return self.inputs if everything else self.inputs[..., self.columns]

    @cached_property
    def stds(self) -> Tensor:
        """The ``[d]`` standard deviations of those inputs."""
        return column_stds(self.x, self.ranks)

    @cached_property
    def scales(self) -> SpaceTimeScales:
        """The scales of the inputs. The kernel must have a ``time_dim``."""
        return space_time_scales(self.x, self.kernel.time_dim, self.ranks)


def collect_kernels(covariance: LinearOperator) -> list[KernelComponent]:
    """Return every kernel within a prior covariance that has not been evaluated yet."""
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        given = covariance.given_inputs if isinstance(covariance, ApproximateCovariance) else covariance.x1
        kernel, x = covariance.kernel, given.detach()
        return list(_walk(KernelComponent(kernel, x, list(range(x.size(-1))), ranks_of(kernel))))
    parts = [part for part in covariance._args if isinstance(part, LinearOperator)]
    return [component for part in parts for component in collect_kernels(part)]


def _walk(component: KernelComponent) -> Iterator[KernelComponent]:
    """Yield a component and, depth first, all those within it."""
    yield component
    kernel, children = component.kernel, list(_children(component.kernel))
    if isinstance(kernel, CoordinateKernel):
        (own, others), width = kernel.locate(component.columns), component.inputs.size(-1)
        inputs = torch.cat([component.inputs, kernel.coordinates(component.inputs[..., own]).detach()], -1)
        component = replace(component, inputs=inputs, columns=[*range(width, inputs.size(-1)), *others])
    holders = (c for kind in _VARIANCE_KERNELS for c in children for m in c.modules() if isinstance(m, kind))
    scaled_child = next(holders, None)
    for position, child in enumerate(children):
        inner = replace(component, kernel=child, columns=_child_columns(kernel, child, component.columns))
        if isinstance(kernel, ScaleKernel):
            inner.share, inner.scaled = 1.0, True
        if isinstance(kernel, ProductKernel):
            for partner in children[:position] + children[position + 1 :]:
                inner.partner_columns |= _columns_read(kernel, partner, component.columns)
        if isinstance(kernel, AdditiveKernel):
            inner.share /= len(children)
            inner.range_factor *= _RANGE_RATIO ** ((len(children) - 1) / 2 - position)
        elif isinstance(kernel, ProductKernel) and child is not scaled_child:
            inner.share, inner.scaled = 1.0, True
        yield from _walk(inner)


def _child_columns(kernel: Kernel, child: Kernel, columns: list[int]) -> list[int]:
    """Return those of a kernel's ``columns`` that it passes to ``child``."""
    # A ScaleKernel has taken over its child's `active_dims`, and has applied them already.
    if isinstance(kernel, ScaleKernel) or child.active_dims is None:
        return columns
    return [columns[dim] for dim in child.active_dims.flatten().tolist()]


def _columns_read(kernel: Kernel, child: Kernel, columns: list[int]) -> set[int]:
    """Return those of a kernel's ``columns`` that reach the innermost kernels of ``child``."""
    own = _child_columns(kernel, child, columns)
    inside = () if isinstance(child, CoordinateKernel) else _children(child)
    return {c for inner in inside for c in _columns_read(child, inner, own)} or set(own)


def _children(module: nn.Module) -> Iterator[Kernel]:
    for child in module.children():
        if isinstance(child, Kernel):
            yield child
        elif isinstance(child, nn.ModuleList):
            yield from _children(child)


def column_stds(x: Tensor, ranks: Ranks) -> Tensor:
    """Return the ``[d]`` standard deviations of ``[..., n, d]`` inputs, exactly 0 for a constant column."""
    rows = x.flatten(end_dim=-2)
    rows = rows - ranks.gather(rows[:1])[0]
    return ranks.average(rows.sub_(ranks.average(rows)).square_()).sqrt()


def typical_distance(stds: Tensor) -> float:
    """Return a first guess at a range: a fraction of the radius given by ``[d]`` standard deviations."""
    return 0.4 * float(stds.norm()) or 1.0


def space_time_scales(x: Tensor, time_dim: int, ranks: Ranks = ALONE) -> SpaceTimeScales:
    """Return the scales of ``[..., n, d + 1]`` inputs that have time in column ``time_dim``."""
    rows = x.flatten(end_dim=-2)
    space = [column for column in range(rows.size(1)) if column != time_dim % rows.size(1)]
    values = rows.cpu().numpy()
    gap = _typical_gap(values[:, space], values[:, time_dim], ranks)
    return SpaceTimeScales(typical_distance(column_stds(rows, ranks)[space]), gap)


def _typical_gap(places: np.ndarray, times: np.ndarray, ranks: Ranks) -> float:
    """Return the median time between rows at the same place, for ``[n, d]`` places and ``[n]`` times."""
    count, dimensions = places.shape
    # Taking all rows of a sample of the places avoids sorting every row.
    first = places[:, 0] if dimensions else np.zeros(count)
    chosen = np.isin(first, first[np.random.default_rng(0).integers(count, size=_SAMPLED_PLACES)])
    visits = np.column_stack([times[chosen], places[chosen]])
    steps = np.diff(visits[np.lexsort(visits.T)], axis=0)
    gaps = steps[(steps[:, 1:] == 0).all(axis=1) & (steps[:, 0] > 0), 0]
    # Use the gaps if more than a quarter of these rows repeat a place.
    if ranks.count(4 * len(gaps) - len(visits)) > 0:
        return _median(gaps, ranks)
    # Places do not repeat: take the spacing of a regular grid with as many points.
    distinct = np.unique(times)
    extent = np.ptp(ranks.collect(distinct[[0, -1]]))
    if not extent:
        return 1.0
    spacing = float(extent / ranks.count(count) ** (1 / (dimensions + 1)))
    lag = _median(_lags_to_nearest(places, times, spacing), ranks)
    return max(_median(np.diff(distinct), ranks), lag if 0 < lag < _TRACK_LAG * spacing else spacing)


def _lags_to_nearest(places: np.ndarray, times: np.ndarray, reach: float) -> np.ndarray:
    """Return, for some rows, the time to the nearest row at another time within ``reach``.

    Distances are in standard deviations of each column.
    """
    order = np.argsort(times, kind="stable")
    times, points = times[order], np.column_stack([places, times])[order]
    points /= np.where(points.std(axis=0) > 0, points.std(axis=0), 1.0)
    lags = []
    for row in np.linspace(0, len(times) - 1, _SAMPLED_PLACES).astype(int):
        window = np.arange(*np.searchsorted(times, [times[row] - reach, times[row] + reach]))
        if len(others := window[times[window] != times[row]]):
            nearest = others[np.square(points[others] - points[row]).sum(axis=1).argmin()]
            lags.append(abs(times[nearest] - times[row]))
    return np.array(lags)


def _median(values: np.ndarray, ranks: Ranks) -> float:
    """Return the median of the ranks' medians, or zero if there are no values."""
    medians = np.concatenate(ranks.collect([np.median(values)] if len(values) else []))
    return float(np.median(medians)) if len(medians) else 0.0
