"""What ``ordering="auto"`` and ``neighbors="auto"`` choose.

Find neighbours by the method that a wrapper's options name, or that ``"auto"`` chooses.
"""

import enum
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel
from torch import Tensor

from ..graph.conditioning import look_up
from ..graph.layout import Layout, to_points
from ..kernels import Covariance, GneitingKernel
from ..kernels.covariance import packed_columns
from ..neighbors import search_residual
from ..neighbors.conditional import ENOUGH_ROWS, search_conditional
from ..neighbors.remote import search_ranks
from ..neighbors.residual import rerank
from ..operators.lowrank import InducingBasis
from .cache import NeighborCache, snapshot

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


# VIF ranks this many candidates for each neighbour that it keeps.
POOL_FACTOR = 4
# The accuracy check compares with at least this many of the most correlated rows.
_LEAST_COMPARED = 20


class NeighborSearch:
    """The searches of one wrapper on one training set, at the present parameters.

    All results are positions in the order of conditioning, padded with -1.

    Args:
        kernel: The wrapper, for its options and inducing points.
        covariance: Its base kernel.
        plan: The ordered training set.
        noise: ``[1]`` or ``[n]``, in that order.
    """

    def __init__(self, kernel: Any, covariance: Covariance, plan: NeighborCache, noise: Tensor) -> None:
        self._kernel, self._covariance, self._plan, self._noise = kernel, covariance, plan, noise
        self._metric = "euclidean" if kernel.neighbors == "euclidean" else "correlation"

    def for_training(self, k: int, rows: Tensor | None) -> Tensor:
        """Return ``[r, k]`` earlier rows for each of ``[r]`` rows, or for all rows."""
        plan = self._plan
        if self._weakness is Weakness.NONE or self._kernel.rank or not plan.templates(self._covariance):
            conditional = self._conditional or self._weakness is Weakness.FEW_LAGS
            found = self._search(k, None if rows is None else plan.x[rows], rows, conditional)
        else:
            found = self._by_templates(k, rows)
        if rows is None and k and self._can_compare(k):
            plan.divergence = self._divergence(found[plan.accuracy.rows])
        return found

    def for_forecast_objective(self, k: int, rows: Tensor, limit: Tensor) -> Tensor:
        """Return ``[r, k]`` rows among the first ``limit`` for ``[r]`` rows, under the base kernel."""
        if self._conditional:
            return self._greedy(k, self._plan.x[rows], limit, None)
        return self._most_correlated(k, self._plan.x[rows], limit)

    def for_prediction(self, k: int, queries: Tensor) -> Tensor:
        """Return ``[q, k]`` rows for ``[q, D]`` new points."""
        plan, kernel = self._plan, self._kernel

        def check() -> None:
            rows = plan.accuracy.rows
            divergence = self._divergence(self._search(k, plan.x[rows], rows, self._conditional))
            plan.accuracy.warn_if_far(divergence, k, kernel.neighbors, "num_prediction_neighbors")

        if self._can_compare(k):
            plan.remember(("check", k), self._parameters, check)
        if self._weakness is not Weakness.FEW_LAGS:
            return self._search(k, queries, None, self._conditional)
        # The rows that are most correlated with a forecast are all of the last time, and close together.
        ahead = queries[:, self._covariance.time_column] > plan.timeline.spans[-1][1]
        found = queries.new_empty(len(queries), k, dtype=torch.int32)
        for chosen, conditional in ((ahead, True), (~ahead, False)):
            if chosen.any():
                found[chosen] = self._search(k, queries[chosen], None, conditional)
        return found

    @cached_property
    def _basis(self) -> InducingBasis | None:
        return self._kernel.basis(self._covariance, self._plan.x) if self._kernel.rank else None

    @cached_property
    def _parameters(self) -> list[Tensor]:
        return [*snapshot(self._kernel), self._noise.mean().cpu().view(1, 1)]

    @cached_property
    def _weakness(self) -> Weakness:
        """Why ``neighbors="auto"`` should not take the most correlated rows, if there is a reason."""
        plan, k = self._plan, self._kernel.num_neighbors
        if self._kernel.neighbors != "auto" or not (k and self._can_compare(k)):
            return Weakness.NONE

        def judge() -> Weakness:
            rows = plan.accuracy.rows
            found = self._search(k, plan.x[rows], rows, conditional=False)
            # Inducing points tie all lags together.
            timed = plan.by_time and not self._kernel.rank
            times = plan.x[:, self._covariance.time_column] if timed else None
            return find_weakness(self._divergence(found), times, rows, found)

        return plan.remember("weakness", self._parameters, judge)

    @property
    def _conditional(self) -> bool:
        return self._kernel.neighbors == "conditional" or self._weakness is Weakness.REDUNDANT

    def _can_compare(self, k: int) -> bool:
        """Whether this process has all the rows, and more of them than ``k`` neighbours."""
        return self._kernel.ranks.size == 1 and k < len(self._plan.x) - 1

    def _divergence(self, neighbors: Tensor) -> float:
        """Estimate the divergence from the exact GP, given the neighbours of the plan's sample."""
        plan, count = self._plan, max(2 * neighbors.size(1), _LEAST_COMPARED)
        more = self._most_correlated(min(count, len(plan.x)), plan.x[plan.accuracy.rows], plan.accuracy.rows)
        return plan.accuracy.divergence(self._covariance, self._noise, neighbors, more, self._basis)

    def _search(self, k: int, queries: Tensor | None, rows: Tensor | None, conditional: bool) -> Tensor:
        """Search for new points, for ``rows`` (whose points are the queries), or for all rows."""
        if k and conditional:
            return self._greedy(k, queries, rows, self._basis)
        if k and self._metric == "correlation" and self._basis is not None:
            return self._by_residual(k, queries, rows, self._basis)
        return self._most_correlated(k, queries, rows)

    def _most_correlated(self, k: int, queries: Tensor | None, limit: Tensor | None) -> Tensor:
        plan = self._plan
        return search_ranks(
            plan.timeline, plan.index, plan.given, self._covariance, k, queries, limit, self._metric
        )

    def _greedy(
        self, k: int, queries: Tensor | None, limit: Tensor | None, basis: InducingBasis | None
    ) -> Tensor:
        pools = self._plan.pools(self._covariance, wide=self._kernel.neighbors == "auto")
        found = search_conditional(self._covariance, pools, self._noise, k, queries, limit, basis)
        # In this order, equal sets give equal blocks.
        return found.sort(dim=1, descending=True).values

    def _by_templates(self, k: int, rows: Tensor | None) -> Tensor:
        x, templates = self._plan.x, self._plan.templates(self._covariance)
        assert templates is not None
        rows = torch.arange(len(x), device=x.device) if rows is None else rows
        found, short = templates.search(self._covariance, self._noise, k, rows)
        if len(short):
            found[short] = self._search(k, x[rows[short]], rows[short], self._conditional)
        return found

    def _by_residual(
        self, k: int, queries: Tensor | None, rows: Tensor | None, basis: InducingBasis
    ) -> Tensor:
        covariance, plan, method, x = self._covariance, self._plan, self._kernel.residual_search, self._plan.x
        if method != "pool":
            own = None if queries is None else basis.features(covariance, queries)
            backend = "auto" if method == "exact" else method
            return search_residual(
                covariance, x, basis.features(covariance, x), k, queries, own, rows, backend
            )
        pool = self._most_correlated(min(POOL_FACTOR * k, plan.timeline.total), queries, rows)
        if queries is None:
            if self._kernel.ranks.size == 1:
                return rerank(covariance, basis, x, pool, k)
            rows = torch.arange(len(x), device=x.device)
        route, pool = plan.timeline.route(pool, rows)
        points = route.fetch(plan.given).to(x.dtype)
        points = torch.cat([points, queries]) if rows is None and queries is not None else points
        return look_up(route.positions, rerank(covariance, basis, points, pool, k))
