"""The objective that scores forecasts."""

import math
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import AddedDiagLinearOperator
from torch import Tensor

from .._checks import as_floating, check_count, check_finite, check_inputs
from ..approximations.forecasts import Forecasts, exact_forecasts, local_forecasts
from ..approximations.lazy import ApproximateCovariance
from ..approximations.neighboring import NeighborApproximation
from ..approximations.prediction import same_tensors
from ..approximations.priors import add_priors
from ..kernels import Covariance
from ..kernels.covariance import batch_entry
from ..laplace import LaplaceGP
from ..laplace.latent import entry_of
from ..laplace.sites import gaussian_data, log_predictive
from ..likelihoods.arguments import Arguments, bind, is_stock
from ..operators.batches import combine, entries
from .data import check_targets_match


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
            return -0.5 * (errors.square() / variances + variances.log() + math.log(2 * math.pi))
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
