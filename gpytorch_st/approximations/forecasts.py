"""Each row's distribution given only rows that are at least a lead older."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import Covariance
from ..operators.batches import Index
from ..operators.direct import check_dense
from .neighboring import NeighborApproximation
from .plan import Found, Plan
from .sampling import spread_rows
from .search import NeighborSearch


class Forecasts(NamedTuple):
    """Gaussian forecasts of some rows, noise included, in the order of time."""

    rows: Tensor  # [r]
    times: Tensor  # [r]
    errors: Tensor  # [r]: the targets less the forecasts' means
    variances: Tensor  # [r]


def older_rows(times: Tensor, lead: float | None) -> Tensor:
    """For sorted times, how many rows are at least ``lead`` older than each, or else strictly older."""
    times = times.detach().contiguous()
    # Times such as 0.1 k miss their differences by a rounding, all the more if they came in float32.
    return torch.searchsorted(times, times if lead is None else times - 0.9999 * lead)


def scored_rows(times: Tensor, max_rows: int | None) -> Tensor:
    """The positions to score: all, or about ``max_rows`` spread over times and places."""
    return spread_rows(times, 1.0 if max_rows is None else max_rows / len(times))


def local_forecasts(
    kernel: NeighborApproximation,
    x: Tensor,
    noise: Tensor,
    residual: Tensor,
    index: Index,
    lead: float | None,
    max_rows: int | None,
) -> Forecasts:
    """From the neighbours that a prediction would have, under the base kernel."""
    covariance = kernel.covariance(x, index)
    if kernel.ranks.size > 1:
        raise ValueError('The forecast objective cannot be spread over ranks. Use objective="likelihood".')
    if not kernel.num_prediction_neighbors:
        raise ValueError(
            "The forecast objective needs neighbours. Fit with VecchiaKernel, and reuse its base kernel."
        )

    def search(plan: Plan, noise: Tensor) -> Found:
        times = plan.x[:, covariance.time_column]
        rows = scored_rows(times, max_rows)
        k = min(kernel.num_prediction_neighbors, len(x))
        limit = older_rows(times, lead)[rows]
        return rows, NeighborSearch(kernel, covariance, plan, noise).for_forecast_objective(k, rows, limit)

    data = kernel.arrange(covariance, x, noise, (*index, "lead", lead, max_rows), "time", search)
    errors, variances = data.errors(covariance, data.conditioning.take(residual).unsqueeze(1))
    times = data.conditioning.x[-len(errors) :, covariance.time_column]
    return Forecasts(data.conditioning.rows, times, errors.squeeze(1), variances)


def exact_forecasts(
    covariance: Covariance,
    x: Tensor,
    noise: Tensor,
    residual: Tensor,
    lead: float | None,
    max_rows: int | None,
) -> Forecasts:
    """From all older rows. In the order of time, a row's error is its share of the innovations since then."""
    check_dense(len(x), "The forecast objective with a plain kernel", "Wrap the kernel in VecchiaKernel.")
    times, order = x[:, covariance.time_column].detach().to(covariance.dtype).sort(stable=True)
    points = x[order]
    factor = torch.linalg.cholesky(covariance(points, points) + noise.expand(len(x))[order].diag())
    innovations = torch.linalg.solve_triangular(
        factor, residual[order, None].to(factor), upper=False
    ).squeeze(1)
    kept = scored_rows(times, max_rows)
    unknown = (factor * (torch.arange(len(x), device=x.device) >= older_rows(times, lead).unsqueeze(1)))[kept]
    return Forecasts(order[kept], times[kept], unknown @ innovations, unknown.square().sum(1))
