"""Any model's data as Gaussian observations of its latent process."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .._batches import combine, unexpand
from ..likelihoods import log_density
from ..likelihoods.arguments import Arguments, call, is_stock, like
from .latent import solve_latents
from .mode import outside_inference_mode
from .model import LaplaceGP

# A row that says next to nothing still needs a finite noise: at most this multiple of the process's variance.
_MOST_NOISE = 1e6
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


def gaussian_data(
    model: Any, prior: MultivariateNormal, targets: Tensor, params: Any, arguments: Arguments | None = None
) -> tuple[Tensor, Tensor]:
    """``[..., n]`` values, and their ``[..., 1]`` or ``[..., n]`` noise variances.

    For a `LaplaceGP` these are ``f + g / W`` and ``1 / W`` at the mode, whose posterior is Laplace's.
    ``arguments`` are the likelihood's by name, and by default those of the model's training rows.
    """
    if not isinstance(model, LaplaceGP):
        noise = model.likelihood._shaped_noise_covar(prior.mean.shape, *params, **(arguments or {}))
        if not isinstance(noise, DiagLinearOperator):
            raise ValueError(
                f"The likelihood must give one noise variance for each of the {targets.size(-1)} rows."
            )
        return targets, unexpand(noise._diagonal(), noise.dim() - 1)
    with outside_inference_mode(), torch.no_grad():
        arguments = model.training_arguments() if arguments is None else arguments
        batch, latents = solve_latents(model, model.likelihood, prior, targets, arguments)
        values, noises = [], []
        for latent in latents:
            at_rows = latent.mode.values[latent.data.points]
            rows = replace(
                latent.data,
                mean=latent.data.mean.detach(),
                points=torch.arange(len(at_rows), device=at_rows.device),
            )
            _, slope, curvature = rows.expand(at_rows)
            noises.append(1 / curvature.clamp_min(1 / (_MOST_NOISE * prior.variance.max())))
            values.append(rows.mean + at_rows + slope * noises[-1])
        return combine(values, batch, 1), combine(noises, batch, 1)


def log_predictive(
    likelihood: Any,
    y: Tensor,
    mean: Tensor,
    variance: Tensor,
    values: Tensor,
    noise: Tensor,
    arguments: Arguments,
) -> Tensor:
    """``log E p(y | f)`` for ``f ~ N(mean, variance)``, given the rows' `gaussian_data`. All are ``[n]``."""
    y = y.to(mean)
    if is_stock(likelihood) or type(likelihood).log_marginal.__module__.partition(".")[0] not in (
        "gpytorch",
        "gpytorch_st",
    ):
        latent = MultivariateNormal(mean, DiagLinearOperator(variance))
        return call(likelihood.log_marginal, y, latent, arguments=like(mean, arguments))
    # An inherited log_marginal drops the arguments, or is that of another likelihood. These Gauss-Hermite
    # nodes lie where the integrand is, which the Gaussian observation tells.
    gain = variance / (variance + noise)
    nodes, scale = mean.new_tensor(_NODES).unsqueeze(1), (gain * noise).sqrt()
    f = mean + gain * (values - mean) + scale * nodes
    ratio = 0.5 * (nodes.square() - (f - mean).square() / variance - variance.log()) + scale.log()
    weights = mean.new_tensor(_WEIGHTS / math.sqrt(2 * math.pi)).log().unsqueeze(1)
    return (log_density(likelihood, f, y, arguments) + ratio + weights).logsumexp(0)
