"""Any model's data as Gaussian observations of its latent process."""

from dataclasses import replace
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..operators.batches import combine, unexpand
from .latent import solve_latents
from .model import LaplaceGP
from .observations import outside_inference_mode

# A row that says next to nothing still needs a finite noise: at most this multiple of the process's variance.
_MOST_NOISE = 1e6


def gaussian_data(
    model: Any, prior: MultivariateNormal, targets: Tensor, params: Any
) -> tuple[Tensor, Tensor]:
    """``[..., n]`` values, and their ``[..., 1]`` or ``[..., n]`` noise variances.

    For a `LaplaceGP` these are ``f + g / W`` and ``1 / W`` at the mode, whose posterior is Laplace's.
    """
    if not isinstance(model, LaplaceGP):
        noise = model.likelihood._shaped_noise_covar(prior.mean.shape, *params)
        if not isinstance(noise, DiagLinearOperator):
            raise ValueError(
                f"The likelihood must give one noise variance for each of the {targets.size(-1)} rows."
            )
        return targets, unexpand(noise._diagonal(), noise.dim() - 1)
    with outside_inference_mode(), torch.no_grad():
        batch, latents = solve_latents(model, model.likelihood, prior, targets)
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
