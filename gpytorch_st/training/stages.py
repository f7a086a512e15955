"""Cheap stand-ins for the objective, which take a fit most of its way.

A sample of the rows has nearly the optimum and the curvature of all of them, and so has Vecchia those of VIF.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import gpytorch

from ..approximations import Approximation, VIFKernel
from ..approximations.lazy import ApproximateCovariance
from .forecast import ForecastLogLikelihood
from .objectives import ExactMarginalLogLikelihood

# From this many rows and neighbours on, VIF starts without its inducing points.
_HEAD_START_ROWS, _HEAD_START_NEIGHBORS = 2000, 10
# Each sample is this many times the one before. The first has at least so many rows, and so many for each
# inducing point, with fewer of which these would fit the sample's noise.
_GROWTH, _LEAST_ROWS, _ROWS_EACH = 8, 10_000, 20


@dataclass(frozen=True)
class Stage:
    """One objective on the way. By default it is the real one.

    Attributes:
        kernel: The approximation that is simplified.
        share: The share of the rows that is scored.
        as_vecchia: Whether the inducing points are left out.
    """

    kernel: Any = None
    share: float = 1.0
    as_vecchia: bool = False

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Make the model compute this objective."""
        with ExitStack() as stack:
            if self.as_vecchia:
                stack.enter_context(self.kernel.as_vecchia())
            if self.share < 1:
                stack.enter_context(self.kernel.sampled(self.share))
            yield


def plan_stages(model: gpytorch.Module, objective: gpytorch.Module) -> list[Stage]:
    """The stages of a fit, the real objective last."""
    if isinstance(objective, ForecastLogLikelihood) or not any(
        isinstance(m, Approximation) for m in model.modules()
    ):
        return [Stage()]
    covariance = model(*model.train_inputs).lazy_covariance_matrix
    if not isinstance(covariance, ApproximateCovariance):
        return [Stage()]
    kernel = covariance.kernel
    rows, rank = kernel.ranks.count(covariance.size(-1)), kernel.rank if isinstance(kernel, VIFKernel) else 0
    shares: list[float] = [1.0]
    # Laplace's mode ties all rows together, and series that share a covariance share its factors as well.
    series = model.train_targets.numel() // covariance.shape[:-1].numel()
    while (
        isinstance(objective, ExactMarginalLogLikelihood)
        and series <= 1
        and (rows * shares[0] / _GROWTH >= max(_LEAST_ROWS, _ROWS_EACH * rank))
    ):
        shares.insert(0, shares[0] / _GROWTH)
    stages = [Stage(kernel, share) for share in shares]
    suited = (
        rank and kernel.num_neighbors >= _HEAD_START_NEIGHBORS and not kernel.inducing_points.requires_grad
    )
    return [Stage(kernel, shares[0], True), *stages] if suited and rows >= _HEAD_START_ROWS else stages
