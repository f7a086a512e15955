"""Starting values from the marginal distribution of the targets."""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from gpytorch.likelihoods import BernoulliLikelihood, Likelihood
from torch import Tensor

from .bernoulli import BernoulliLogitLikelihood
from .checks import Arguments, batch_dims
from .density import behaves_as, check_targets, checked_log_density
from .poisson import PoissonLikelihood, log_rate
from .special import LOG_SQRT_2PI, widened
from .zcptn import ZCPTNLikelihood

# The marginal distribution fixes only the sum of σ² and the latent variance.
_NOISE_SHARE = 0.2
_POWERS = (0.25, 6.0)


class Start(NamedTuple):
    """The mean and the variance of the latent process, and the likelihood's parameters by name."""

    mean: float
    variance: float
    parameters: dict[str, float]


def starting_values(likelihood: Likelihood, y: Tensor, arguments: Arguments | None = None) -> Start:
    """Where to start a fit to ``y``, or a ``ValueError`` if no fit exists. Nothing is changed.

    A ZC-PTN ``power`` that was set or frozen is kept, because the latent scale depends on it.
    ``arguments`` holds the likelihood's further arguments by name.
    """
    check_targets(likelihood, y)
    if y.numel() == 0:
        raise ValueError("There are no targets to fit.")
    values = y.detach().cpu().double().numpy().ravel()
    if behaves_as(likelihood, ZCPTNLikelihood):
        free = likelihood.is_default("power") and likelihood.raw_power.requires_grad
        return _rain(values, None if free else likelihood.power.mean().item())
    if behaves_as(likelihood, BernoulliLikelihood):
        return Start(math.sqrt(2) * float(scipy.special.ndtri(_frequency(values))), 1.0, {})
    if behaves_as(likelihood, BernoulliLogitLikelihood):
        return Start(math.sqrt(1 + math.pi / 8) * float(scipy.special.logit(_frequency(values))), 1.0, {})
    if behaves_as(likelihood, PoissonLikelihood):
        offsets = log_rate(torch.zeros_like(widened(y)), **(arguments or {}))
        counts, exposure = torch.broadcast_tensors(y, offsets.exp())
        return _counts(*(part.detach().cpu().double().numpy().ravel() for part in (counts, exposure)))
    return Start(_best_constant(likelihood, widened(y.detach()), arguments or {}), 1.0, {})


def _frequency(y: np.ndarray) -> float:
    share = float((y > 0).mean())
    if share in (0, 1):
        raise ValueError(f"All targets are in one class ({y[0]:g}). A fit needs rows of both classes.")
    return share


def _counts(y: np.ndarray, exposure: np.ndarray) -> Start:
    mean, rate = float(y.mean()), float(y.sum() / exposure.sum())
    if mean == 0:
        raise ValueError("All counts are zero, so the rate has no estimate. A fit needs a positive count.")
    excess = max(np.square(y - rate * exposure).mean() - mean, 0) / np.square(rate * exposure).mean()
    variance = max(math.log1p(excess), 0.1 / (1 + mean))
    return Start(math.log(rate) - variance / 2, variance, {})


def _censored_normal(wet: np.ndarray, dry: int) -> tuple[float, float, float]:
    """Mean, sd and log likelihood of the best normal for the values ``wet`` and ``dry`` more below zero."""
    n, mean, variance = len(wet), float(wet.mean()), float(wet.var())

    def sd_at(z: float) -> float:
        """The best sd among normals with mean / sd = z."""
        square = variance + mean**2
        return 2 * square / (z * mean + math.sqrt((z * mean) ** 2 + 4 * square))

    def score(z: float) -> float:
        hazard = math.exp(-z * z / 2 - LOG_SQRT_2PI - scipy.special.log_ndtr(-z))
        return n * (mean / sd_at(z) - z) - dry * hazard

    # One dry row bounds z by about sqrt(n), however alike the wet ones are.
    z = scipy.optimize.brentq(score, -10, 10 + 2 * math.sqrt(n)) if dry else mean / math.sqrt(variance)
    sd = sd_at(z) if dry else math.sqrt(variance)
    misfit = variance / sd**2 + (mean / sd - z) ** 2
    return z * sd, sd, dry * scipy.special.log_ndtr(-z) - n * (math.log(sd) + misfit / 2)


def _rain(y: np.ndarray, power: float | None) -> Start:
    logs = np.log(y[y > 0])
    if len(logs) == 0:
        raise ValueError(
            "All rows are dry, so there is no rain to fit. Use a longer period or more stations."
        )
    if np.ptp(logs) < 1e-12:
        raise ValueError(
            f"Every wet row has the same amount ({y.max():g}), so the spread of amounts has no estimate. "
            "Use more data, or BernoulliLogitLikelihood for occurrence alone."
        )
    # In units of the geometric mean the search is the same for any unit of y, and the Jacobian is 1 / power.
    log_unit, dry = float(logs.mean()), len(y) - len(logs)
    logs -= log_unit

    def loss(log_power: float) -> float:
        fit = _censored_normal(np.exp(logs / math.exp(log_power)), dry)[2]
        # A weak pull towards 1 decides where a few similar amounts say nothing of the power.
        return len(logs) * log_power - fit + log_power**2 / 2

    if power is None:
        power = math.exp(scipy.optimize.minimize_scalar(loss, bounds=np.log(_POWERS), method="bounded").x)
    mean, sd, _ = _censored_normal(np.exp(logs / power), dry)
    mean, sd = (value * math.exp(log_unit / power) for value in (mean, sd))
    return Start(mean, (1 - _NOISE_SHARE) * sd**2, {"sigma": math.sqrt(_NOISE_SHARE) * sd, "power": power})


@torch.no_grad()
def _best_constant(likelihood: Likelihood, y: Tensor, arguments: Arguments) -> float:
    n = y.size(-1)
    batches = (v.shape[: batch_dims(v, n)] for v in arguments.values() if isinstance(v, Tensor))
    y = y.expand(*torch.broadcast_shapes(y.shape[:-1], *batches), n)

    def loss(level: float) -> float:
        value = -checked_log_density(likelihood, torch.full_like(y, level), y, arguments).mean().item()
        return math.inf if math.isnan(value) else value

    # Steps that double cannot leap far past the optimum into overflow, as a parabolic step can.
    step = 1.0 if loss(1.0) < loss(0.0) else -1.0
    behind, best, lowest = -step, 0.0, loss(0.0)
    for _ in range(60):
        value = loss(best + step)
        if value > lowest:
            bounds = sorted([behind, best + step])
            return float(scipy.optimize.minimize_scalar(loss, bounds=bounds, method="bounded").x)
        behind, best, lowest, step = best, best + step, value, 2 * step
    raise ValueError(
        f"No constant latent value maximises {type(likelihood).__name__} on these targets. "
        "Check that they vary and that the likelihood can produce them."
    )
