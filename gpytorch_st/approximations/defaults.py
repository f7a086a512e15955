"""What ``ordering="auto"`` and ``neighbors="auto"`` choose."""

import enum

import torch
from gpytorch.kernels import Kernel, MaternKernel
from torch import Tensor

from ..kernels import Covariance, GneitingKernel
from ..neighbors.layout import Layout
from ..neighbors.ranking import packed_columns
from ..neighbors.reference import to_points
from ..operators.templates import ENOUGH_ROWS

# The mean number of rows at a place from which the data count as a station network.
_VISITS = 4
# In more columns than this, the maxmin ordering is slow to find and no better than a random one.
_MAXMIN_COLUMNS = 4
# The divergence for each row from which conditional neighbours repay their cost: errors that are 5% larger.
# Fewer neighbours than the usual number leave more, however they are chosen, and may leave that much more.
_REDUNDANT, _USUAL_NEIGHBORS = 0.05, 30
# The decay in time has more than one parameter, so it takes lag zero and at least two others.
_LAGS = 3
# With fewer neighbours than this, none can be spared for longer lags.
_FEWEST_NEIGHBORS = 16


class Weakness(enum.Enum):
    """What is wrong with the most correlated rows as neighbours."""

    NONE = enum.auto()
    REDUNDANT = enum.auto()  # They repeat each other, as one station's rows do under a lasting effect.
    FEW_LAGS = enum.auto()  # They lie at too few lags to determine the decay in time.


def extrapolates_well(kernel: Kernel, noise: Tensor) -> bool:
    """Whether noise or a rough kernel keeps the errors of one extrapolation after another from piling up."""
    return any(isinstance(k, GneitingKernel | MaternKernel) for k in kernel.modules()) or bool(noise.any())


def choose_ordering(kernel: Kernel, covariance: Covariance, x: Tensor, noise: Tensor) -> str:
    """Return the ordering for ``[n, D]`` inputs. It does not depend on the kernel's parameters.

    In the order of time a network's blocks repeat, which is fast, but each row is an extrapolation.
    """
    if any(isinstance(part, GneitingKernel) for part in kernel.modules()):
        return "time"
    columns = packed_columns(covariance)
    # Two columns on a grid are more likely a map than one place's coordinate and a time.
    if len(columns) != 2 and extrapolates_well(kernel, noise):
        layout = Layout(to_points(x, columns))
        if _VISITS * len(layout.coordinates) <= len(x) and layout.time_step:
            return "time"
    return "maxmin" if len(columns) <= _MAXMIN_COLUMNS else "random"


def find_weakness(divergence: float, times: Tensor | None, rows: Tensor, neighbors: Tensor) -> Weakness:
    """Judge the most correlated neighbours of a sample.

    Args:
        divergence: The sample's estimate, from `AccuracyCheck.divergence`.
        times: The ``[n]`` sorted times, or None if the lags do not matter.
        rows: The ``[s]`` sampled rows.
        neighbors: Their ``[s, k]`` neighbours.
    """
    if divergence > _REDUNDANT * max(1, _USUAL_NEIGHBORS / neighbors.size(1)):
        return Weakness.REDUNDANT
    if times is None or neighbors.size(1) < _FEWEST_NEIGHBORS:
        return Weakness.NONE
    seen = times[torch.column_stack([rows, torch.where(neighbors < 0, rows[:, None], neighbors)])].sort(1)[0]
    lags = 1 + (seen.diff(dim=1) > 0).sum(1)
    # A record of a few times has no longer lags to offer.
    longer = times[rows] - times[0] > 2 * (seen[:, -1] - seen[:, 0])
    few = (lags < _LAGS) & longer
    return Weakness.FEW_LAGS if float(few.double().mean()) > 1 - ENOUGH_ROWS else Weakness.NONE
