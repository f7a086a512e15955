"""From a Gaussian forecast of a standardised score to the distribution of the observation."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from ..likelihoods import ZeroCensoredPowerNormal
from .seasonal import YEAR

# Corrections are shrunk as if they had this prior sd and each day were a few independent cases.
_PRIOR_SD, _CASES_A_DAY = 0.3, 3


def waves(day: np.ndarray) -> np.ndarray:
    """``[n, 5]``: one, and the annual and semiannual cosines and sines."""
    angle = 2 * np.pi * day / YEAR
    return np.column_stack(
        [np.ones(len(day)), *(wave(k * angle) for k in (1, 2) for wave in (np.cos, np.sin))]
    )


def seasonal_spread(day: np.ndarray, anomaly: np.ndarray, harmonics: int) -> np.ndarray:
    """The ``[5]`` coefficients of `waves` in the anomalies' log sd, by a gamma regression of daily means."""
    days, number = np.unique(day, return_inverse=True)
    squares, basis = (
        np.bincount(number, anomaly**2) / np.bincount(number),
        waves(days)[:, : 1 + 2 * harmonics],
    )
    # The ridge, worth a month of data, keeps the waves flat across seasons that the record hardly has.
    ridge = np.diag([0.0] + [15.0] * 2 * harmonics)
    coefficients = np.append(math.log(squares.mean()), np.zeros(2 * harmonics))
    for _ in range(25):
        slope = basis.T @ (squares * np.exp(-basis @ coefficients) - 1) - ridge @ coefficients
        coefficients += np.linalg.solve(basis.T @ basis + ridge, slope).clip(-0.5, 0.5)
    return np.pad(coefficients / 2, (0, 4 - 2 * harmonics))


class Cases(NamedTuple):
    """``n`` forecasts of scores."""

    mean: Tensor
    variance: Tensor
    unexplained: Tensor  # the variance as a share of the score's own
    climate: Tensor  # the fixed effects, on the normal scale
    unit: Tensor  # the standard deviation about them
    waves: Tensor  # [n, 5]


class Calibration(nn.Module):
    """Small linear corrections to the mean and the log sd, which start at none.

    They depend on the share of the variance that the forecast leaves unexplained and not on the lead, so they
    also hold after gaps and at new places. Rain has more of them, since its score is no normal value.
    """

    def __init__(self) -> None:
        super().__init__()
        self.shift, self.stretch = nn.Parameter(torch.zeros(6), False), nn.Parameter(torch.zeros(6), False)
        self.log_power, self.mean_error = (
            nn.Parameter(torch.zeros(()), False),
            nn.Parameter(torch.zeros(()), False),
        )

    def power(self, start: Tensor) -> Tensor:
        """Rain's power, given that of the fixed effects."""
        return start * self.log_power.exp()

    def forward(self, cases: Cases, rain: bool) -> tuple[Tensor, Tensor]:
        """The ``[n]`` means and standard deviations on the normal scale."""
        h, level, explained = cases.mean, cases.climate / cases.unit, 1 - cases.unexplained
        one, season = torch.ones_like(h), cases.waves[:, 1:3].mT
        shifts, stretches = [h], [one, explained, *(explained * season)]
        if rain:
            shifts += [(h.square() + 0.1).sqrt() - math.sqrt(0.1), one, explained, level, explained * level]
            stretches = [one, explained, *season, h.tanh(), level.tanh()]
        mean = h + self.shift[: len(shifts)] @ torch.stack(shifts)
        spread = cases.unexplained if rain else cases.variance
        sd = spread.sqrt() * torch.exp(self.stretch[: len(stretches)] @ torch.stack(stretches))
        # The residuals of the fixed effects are too small by their error, and new values differ by it too.
        sd = sd * (1 + 2 * self.mean_error * cases.unexplained).sqrt()
        return cases.climate + cases.unit * mean, cases.unit * sd

    @torch.enable_grad()
    def fit(self, cases: Cases, y: Tensor, power: Tensor | None, days: int, seasonal: bool) -> None:
        """Fit to ``[n]`` observations from this many days: by the log score for rain, and else by CRPS."""
        free = [self.shift, self.stretch, self.log_power]
        cases = cases if seasonal else cases._replace(waves=torch.zeros_like(cases.waves))
        for parameter in self.parameters():
            parameter.data.zero_()

        def assign(x: np.ndarray) -> None:
            for parameter, part in zip(
                free, torch.from_numpy(x).split([p.numel() for p in free]), strict=True
            ):
                parameter.data.copy_(part.view_as(parameter))

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            assign(x)
            mean, sd = self(cases, power is not None)
            if power is None:
                # Unlike the log score, CRPS does not widen every interval for the sake of a few outliers.
                # Near its optimum it curves about a third as much.
                z = (y - mean) / sd
                crps = sd * (
                    z * torch.erf(z / math.sqrt(2))
                    + (math.sqrt(2) * torch.exp(-z * z / 2) - 1) / math.sqrt(math.pi)
                )
                losses = 3 * crps / (cases.unit * cases.variance.sqrt())
            else:
                losses = -ZeroCensoredPowerNormal(mean, sd, self.power(power)).log_prob(y)
            penalty = torch.cat([p.flatten() for p in free]).square().sum() / (
                2 * _PRIOR_SD**2 * _CASES_A_DAY * days
            )
            value = penalty + losses.mean()
            slopes = torch.autograd.grad(value, free)
            return value.item(), torch.cat([slope.flatten() for slope in slopes]).numpy()

        self.requires_grad_(True)
        try:
            # The first use of torch.optim imports torch's compiler, which takes longer than this whole fit.
            start = np.zeros(sum(p.numel() for p in free))
            assign(
                minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 50, "ftol": 1e-8}).x
            )
        finally:
            self.requires_grad_(False)

    def allow_for_the_mean(self, share: float) -> None:
        """Widen forecasts for fixed effects whose error variance is this share of the anomalies'."""
        self.mean_error.data.fill_(share)
