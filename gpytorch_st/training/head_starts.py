"""Choose the cheaper objectives on which a fit starts.

The likelihood of a sample of the rows has nearly the optimum and the Hessian of the full likelihood, and
Vecchia's has nearly those of VIF's. Most steps are therefore taken on these cheaper objectives.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import gpytorch

from ..approximations import Approximation
from ..approximations.seams import ApproximateCovariance
from ..graph.layout import Layout, to_points
from ..kernels.covariance import packed_columns
from .forecast import ForecastLogLikelihood
from .inference import inference_of

# With at least this many rows and neighbours, a VIF fit starts as Vecchia, without its inducing points.
_VECCHIA_ROWS, _VECCHIA_NEIGHBORS = 2000, 10
# Each sample has at most this many times the rows of the one before. Below the least growth it saves nothing.
_MOST_GROWTH, _LEAST_GROWTH = 10, 3
# With fewer rows for each inducing point, the inducing points would fit the sample's noise.
_ROWS_PER_INDUCING_POINT = 20
# Where blocks repeat, a smaller sample than this needs nearly as many of them as all rows do.
_LEAST_SHARED_SAMPLE = 10_000
_SHARES_OF_SHARED_BLOCKS = [8.0**-power for power in range(8, 0, -1)]

Context = Callable[[], AbstractContextManager[None]]


@dataclass(frozen=True)
class Stage:
    """One objective in the sequence. The defaults give the full objective.

    Attributes:
        share: The fraction of the rows that is scored.
        rows: Their number, if they are a sample, and otherwise infinity.
        contexts: Functions whose results make the model compute this objective.
        before_costly: Whether the next stage costs so much more that the Hessian is worth measuring again.
    """

    share: float = 1.0
    rows: float = math.inf
    contexts: tuple[Context, ...] = ()
    before_costly: bool = False

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Make the model compute this stage's objective within the context."""
        with ExitStack() as stack:
            for context in self.contexts:
                stack.enter_context(context())
            yield


def plan_stages(model: gpytorch.Module, objective: gpytorch.Module) -> list[Stage]:
    """Return the stages of a fit, from the cheapest to the full objective."""
    approximated = any(isinstance(module, Approximation) for module in model.modules())
    if isinstance(objective, ForecastLogLikelihood) or not approximated:
        return [Stage()]
    covariance = model(*model.train_inputs).lazy_covariance_matrix
    if not isinstance(covariance, ApproximateCovariance):
        return [Stage()]
    kernel, inference = covariance.kernel, inference_of(model)
    rows = kernel.ranks.count(covariance.size(-1))

    # Gaussian series that share a covariance gain little from a sample, as they share its factors.
    shared_factors = inference.exact and model.train_targets.numel() > covariance.shape[:-1].numel()
    can_sample = inference.can_sample() and not shared_factors

    def samples(shares: list[float], *contexts: Context) -> list[Stage]:
        sampled = partial(inference.sampled, objective, covariance)
        return [Stage(s, s * rows, (*contexts, partial(sampled, s))) for s in shares if can_sample]

    least = max(inference.least_sample, _ROWS_PER_INDUCING_POINT * kernel.rank)
    if kernel.rank and not _starts_as_vecchia(kernel, rows):
        return [*samples(sample_shares(rows, least)), Stage()]
    if inference.exact and _blocks_repeat(covariance):
        shares = [share for share in _SHARES_OF_SHARED_BLOCKS if share * rows >= _LEAST_SHARED_SAMPLE]
    else:
        shares = sample_shares(rows, inference.least_sample)
    if not kernel.rank:
        return [*samples(shares), Stage()]
    # VIF gets no sample, whose optimum is usually a worse start than Vecchia's on all rows.
    # With Laplace, VIF costs only a few times as much as Vecchia, so a second Hessian is not worth its cost.
    vecchia = Stage(contexts=(kernel.as_vecchia,), before_costly=inference.exact)
    return [*samples(shares, kernel.as_vecchia), vecchia, Stage()]


def _starts_as_vecchia(kernel: Any, rows: int) -> bool:
    """Return whether Vecchia's optimum is a good start for this kernel with inducing points."""
    enough = rows >= _VECCHIA_ROWS and kernel.num_neighbors >= _VECCHIA_NEIGHBORS
    return enough and not kernel.inducing_points.requires_grad


def sample_shares(rows: int, least: int) -> list[float]:
    """Return the shares of samples that grow by equal factors from ``least`` rows towards all ``rows``."""
    if rows < _LEAST_GROWTH * least:
        return []
    count = math.ceil(math.log(rows / least, _MOST_GROWTH) - 1e-9)
    return [(least / rows) ** (power / count) for power in range(count, 0, -1)]


def _blocks_repeat(covariance: ApproximateCovariance) -> bool:
    """Return whether the rows are a station network on which most blocks are the same at all times."""
    kernel, x = covariance.kernel, covariance.x1.flatten(0, -2)[: covariance.size(-1)]
    entry = kernel.covariance(x, (0,) * len(kernel.batch_shape))
    layout = Layout(to_points(x, packed_columns(entry)))
    repeat = entry.stationary_in_time and layout.is_network and bool(layout.time_step)
    if not kernel.ranks.any(repeat, "the start of a fit"):
        return False
    # A record that is divided among the ranks still counts as one run.
    count, stations = kernel.ranks.count, len(layout.coordinates)
    runs = count(layout.num_runs - stations) + count(stations) / kernel.ranks.size
    # A gap in a station's record changes the block of every row that would have had a neighbour in it.
    return runs * kernel.num_neighbors < count(len(x))
