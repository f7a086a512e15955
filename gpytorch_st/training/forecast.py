"""Each row's distribution given only rows that are at least a lead older.

The objective that scores forecasts.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import AddedDiagLinearOperator
from torch import Tensor

from .._batches import Index, batch_entry, combine, entries
from .._checks import as_floating, check_count, check_finite, check_inputs
from ..approximations.base import NeighborApproximation
from ..approximations.cache import Found, NeighborCache
from ..approximations.density import gaussian_log_density
from ..approximations.prediction import same_tensors
from ..approximations.sampling import spread_rows
from ..approximations.seams import ApproximateCovariance, add_priors
from ..approximations.search import NeighborSearch
from ..kernels import Covariance
from ..laplace import LaplaceGP
from ..laplace.latent import entry_of
from ..laplace.pseudo_data import gaussian_data, log_predictive
from ..likelihoods.arguments import Arguments, bind, is_stock
from ..operators.base import check_dense
from .data import check_targets_match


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

    def search(plan: NeighborCache, noise: Tensor) -> Found:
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


def marginal_parameters(model: gpytorch.Module) -> list[torch.nn.Parameter]:
    """All but those of the correlation. A `LaplaceGP`'s pseudo-observations hold only while these do."""
    kernels = [m for m in model.modules() if isinstance(m, Kernel) and not isinstance(m, ScaleKernel)]
    correlation = {parameter for kernel in kernels for parameter in kernel.parameters(recurse=False)}
    return [parameter for parameter in model.parameters() if parameter not in correlation]


def _latent(forecasts: Forecasts, values: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the process at the forecast rows."""
    return values - forecasts.errors, (forecasts.variances - noise).clamp_min(1e-12 * forecasts.variances)


class ForecastLogLikelihood(gpytorch.mlls.MarginalLogLikelihood):
    """The mean over rows and leads of ``log p(y_i | rows at least one lead older)``, with any priors.

    The likelihood is dominated by interpolation within a time. This objective spends the parameters on
    forecasting instead, which pays when the model is not quite right. With `VecchiaKernel` or `VIFKernel` a
    row conditions on its prediction neighbours under the base kernel; with a plain kernel, on all older rows.

    In a `LaplaceGP` the older rows are replaced by the Gaussian pseudo-observations of the mode, as found at
    the first evaluation. Fit the likelihood first, and then train the correlations alone, as `fit` does.

    Args:
        likelihood: The model's likelihood.
        model: An ``ExactGP`` or a `LaplaceGP`.
        leads: One or several lags, in the unit of time. By default a row sees all earlier times.
        max_rows: Score only about this many rows, spread over all times, for each lead.

    Attributes:
        terms: The times and the weighted log scores of the last evaluation, for standard errors.
    """

    def __init__(
        self,
        likelihood: gpytorch.likelihoods.Likelihood,
        model: gpytorch.models.ExactGP,
        leads: float | Sequence[float] | None = None,
        max_rows: int | None = None,
    ) -> None:
        super().__init__(likelihood, model)
        given = (
            []
            if leads is None
            else torch.as_tensor(leads, dtype=torch.float64, device="cpu").flatten().tolist()
        )
        if leads is not None and not (given and all(0 < v < math.inf for v in given)):
            raise ValueError(
                f"leads must be positive lags in the unit of time, such as (1, 2, 3), not {leads!r}."
            )
        self.leads: list[float | None] = [*sorted(given)] or [None]
        self.max_rows = None if max_rows is None else check_count(max_rows, "max_rows")
        self.terms: tuple[Tensor, Tensor] | None = None
        self._sites: tuple[list[Tensor], Tensor, Tensor] | None = None

    def log_scores(self, forecasts: Forecasts, values: Tensor, noise: Tensor, target: Tensor) -> Tensor:
        """The ``[r]`` scores, given the rows' Gaussian values, their noise and the actual targets."""
        errors, variances = forecasts.errors, forecasts.variances
        if not isinstance(self.model, LaplaceGP):
            return gaussian_log_density(errors.square() / variances, variances.log())
        return log_predictive(self.likelihood, target, *_latent(forecasts, values, noise), values, noise, {})

    def _scores(self, forecasts: Forecasts, given: list[Tensor], arguments: Arguments) -> Tensor:
        """`log_scores`, given the ``[n]`` values, noise and targets of all rows."""
        rows, (values, noise, target) = forecasts.rows, given
        if not isinstance(self.model, LaplaceGP) or (is_stock(self.likelihood) and not arguments):
            return self.log_scores(forecasts, values[rows], noise[rows], target[rows])
        # The likelihood may hold values for each row, so it has to see all rows in the user's order.
        mean, variance = _latent(forecasts, values[rows], noise[rows])
        mean, variance = (
            values.to(mean).index_put((rows,), mean),
            mean.new_ones(len(values)).index_put((rows,), variance),
        )
        return log_predictive(self.likelihood, target, mean, variance, values, noise, arguments)[rows]

    def _gaussian(
        self, prior: MultivariateNormal, target: Tensor, params: tuple[Any, ...], arguments: Arguments
    ) -> tuple[Tensor, Tensor]:
        if not isinstance(self.model, LaplaceGP):
            return gaussian_data(self.model, prior, target, params, arguments)
        data = [
            target,
            *(torch.as_tensor(v) for v in arguments.values() if isinstance(v, Tensor | int | float)),
        ]
        if self._sites is None or not same_tensors(self._sites[0], data):
            sites = gaussian_data(self.model, prior, target, params, arguments)
            self._sites = [part.detach().clone() for part in data], *sites
        return self._sites[1:]

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        """The ``[*batch]`` objective of ``[*batch, n]`` targets. Further arguments go to the likelihood."""
        lazy, mean = function_dist.lazy_covariance_matrix, as_floating(function_dist.mean)
        added = lazy.noise if isinstance(lazy, ApproximateCovariance) else None
        if isinstance(lazy, AddedDiagLinearOperator):
            lazy, added = lazy._linear_op, lazy._diag_tensor._diagonal()
        if not isinstance(lazy, LazyEvaluatedKernelTensor):
            raise ValueError(
                "The forecast objective needs the model's covariance as its kernel returned it, unevaluated."
            )
        check_targets_match(mean, target, 1)
        check_finite(target, "The targets")
        if isinstance(self.model, LaplaceGP):
            arguments = self.model.arguments_of_call(self.likelihood, target, params, kwargs)
        else:
            arguments = bind(self.likelihood, (), kwargs)
        values, noise = self._gaussian(function_dist, target, params, arguments)
        # A diagonal that the model adds to its kernel is noise to the forecasts, but part of the process.
        total = noise if added is None else noise + added
        batch = torch.broadcast_shapes(lazy.batch_shape, mean.shape[:-1], values.shape[:-1], total.shape[:-1])
        totals, times, scores = [], [], []
        for index in entries(batch):
            x = batch_entry(lazy.x1, index, lazy.x1.dim() - 2)
            check_inputs(x)
            y, own_values, own_noise, own_total, own_mean = (
                batch_entry(v, index, v.dim() - 1) for v in (target, values, noise, total, mean)
            )
            own_arguments = entry_of(arguments, index, len(x))
            for lead in self.leads:
                data = x, own_total, own_values - own_mean
                if isinstance(lazy.kernel, NeighborApproximation):
                    forecasts = local_forecasts(lazy.kernel, *data, index, lead, self.max_rows)
                else:
                    covariance = Covariance(lazy.kernel, x, index, selected=True)
                    forecasts = exact_forecasts(covariance, *data, lead, self.max_rows)
                if forecasts.times[0] == forecasts.times[-1] and len(forecasts.times) == len(x):
                    raise ValueError(
                        'All rows have one time, so there is nothing to forecast. Use objective="likelihood".'
                    )
                given = [vector.expand(len(x)) for vector in (own_values, own_noise, y)]
                scores.append(
                    self._scores(forecasts, given, own_arguments) / (len(forecasts.rows) * len(self.leads))
                )
                times.append(forecasts.times)
            totals.append(torch.cat(scores[-len(self.leads) :]).sum())
        self.terms = torch.cat(times), torch.cat(scores).detach() / batch.numel()
        return add_priors(self, combine(totals, batch, 0).to(mean.dtype), target.size(-1), params)
