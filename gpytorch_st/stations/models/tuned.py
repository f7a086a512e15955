"""From a Gaussian forecast of a standardised score to the distribution of the observation.

The default model: a sum of kernels on standardised anomalies, fitted and calibrated for forecasting.

Amounts of rain enter as scores of unit variance, and the calibration turns the forecast of a score into a
ZC-PTN distribution. Both steps are judged by forecasts alone, which Laplace's approximation is not.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from scipy.optimize import minimize
from scipy.special import ndtr
from torch import Tensor, nn

from ...approximations import VecchiaKernel
from ...kernels import GneitingKernel
from ...likelihoods import ZeroCensoredPowerNormal
from ...training import fit
from ...training.forecast import local_forecasts
from ..mean.effects import YEAR, Effects
from ..settings import Settings
from .paper import Process, ProcessPosterior, Rows, lasting_covariance, tensor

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


# Rows that are scored. They are spread over all days, and it is the days that carry the information.
_FITTED_ROWS, _CALIBRATED_ROWS = 20_000, {1: 8_000, 2: 3_000, 5: 3_000}
# A gain per row far below what any verification could show.
_TOLERANCE = 1e-5


class TunedParts(gpytorch.Module):
    """All that has parameters. Their names are those in a saved file."""

    def __init__(self) -> None:
        super().__init__()
        with torch.device("cpu"):
            travelling, local, offset = (
                GneitingKernel(advection=True),
                GneitingKernel(0.5),
                GneitingKernel(0.5),
            )
            self.kernel = ScaleKernel(travelling) + ScaleKernel(local) + ScaleKernel(offset)
            self.likelihood = gpytorch.likelihoods.GaussianLikelihood()
            self.calibration = Calibration()
            # The waves of the anomalies' log sd; and for rain, the sd and the power of the fixed effects.
            self.season, self.marginal = (
                nn.Parameter(torch.zeros(5), False),
                nn.Parameter(torch.ones(2), False),
            )
        self.double()
        # An offset belongs to one station (a range of a kilometre) and lasts for about a month.
        offset.initialize(c=1.0, a=1 / 30, alpha=0.5, gamma=0.0, delta=1.0).requires_grad_(False)

    @property
    def noise(self) -> float:
        """The variance that an observation adds to the process."""
        return self.likelihood.noise.item()

    @property
    def variance(self) -> float:
        """That of an observation: all terms and the noise."""
        return sum(term.outputscale.item() for term in self.kernel.kernels) + self.noise


class _ScoreGP(gpytorch.models.ExactGP):
    def __init__(self, process: "TunedProcess", rows: Rows, y: np.ndarray, neighbors: int) -> None:
        super().__init__(tensor(rows.x), tensor(process.scores(rows, y)), process.parts.likelihood)
        with torch.device("cpu"):
            kernel, seed = process.parts.kernel, process.settings.seed
            self.covar_module = VecchiaKernel(kernel, neighbors, neighbors, "conditional", seed=seed)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))


@dataclass(frozen=True)
class TunedProcess(Process):
    """A `Process` whose ``parts`` are `TunedParts`."""

    @staticmethod
    def new_parts(settings: Settings) -> gpytorch.Module:
        return TunedParts()

    @classmethod
    def fit(
        cls,
        settings: Settings,
        rows: Rows,
        y: np.ndarray,
        effects: Effects,
        start: Process | None,
        progress: bool | None,
    ) -> "TunedProcess":
        parts = TunedParts() if start is None else copy.deepcopy(start.parts)
        process, harmonics = cls(settings, parts, 1.0, False), effects.coefficients.shape[1] // 2
        if effects.power is None:
            parts.season.copy_(tensor(seasonal_spread(rows.x[:, 2], y - rows.mean, harmonics)))
        else:
            parts.marginal.copy_(tensor(np.array([effects.sd, effects.power])))
        if start is None:
            parts.kernel.kernels[2].outputscale = tensor(0.02)
        model = _ScoreGP(process, rows, y, settings.num_neighbors)
        result = fit(model, "forecast", progress, max_rows=_FITTED_ROWS, tolerance=_TOLERANCE)
        process._calibrate(model, rows, y, harmonics)
        return replace(process, converged=result.converged)

    @torch.no_grad()
    def _hindcasts(self, model: _ScoreGP, rows: Rows, counts: dict[int, int]) -> tuple[Tensor, Cases]:
        """Some rows, and their forecasts from the rows before; ``counts`` tells how many for each lead."""
        (x,), scores, noise = model.train_inputs, model.train_targets, self.parts.likelihood.noise
        found = [local_forecasts(model.covar_module, x, noise, scores, (), *job) for job in counts.items()]
        chosen, _, errors, variances = (torch.cat(column) for column in zip(*found, strict=True))
        return chosen, self.cases(rows.take(chosen.numpy()), scores[chosen] - errors, variances)

    def log_scores(self, rows: Rows, y: np.ndarray, count: int) -> Tensor:
        """Of Gaussian forecasts one day ahead, for about ``count`` of the rows."""
        chosen, cases = self._hindcasts(
            _ScoreGP(self, rows, y, self.settings.num_neighbors), rows, {1: count}
        )
        return torch.distributions.Normal(*self.parts.calibration(cases, False)).log_prob(tensor(y)[chosen])

    def _calibrate(self, model: _ScoreGP, rows: Rows, y: np.ndarray, harmonics: int) -> None:
        chosen, cases = self._hindcasts(model, rows, _CALIBRATED_ROWS)
        days = len(np.unique(rows.x[:, 2]))
        rain = self.settings.censored
        self.parts.calibration.fit(
            cases, tensor(y)[chosen], self.parts.marginal[1] if rain else None, days, harmonics > 0
        )
        # The fixed effects' error is their count over that of the independent days at a station.
        memory = min(float(self.correlation(np.zeros(1), np.ones(1))[0]), 0.95)
        self.parts.calibration.allow_for_the_mean(
            min((1 + 2 * harmonics) * (1 + memory) / (1 - memory) / days, 0.25)
        )

    def _unit(self, rows: Rows) -> np.ndarray:
        """The ``[n]`` standard deviations about the fixed effects, on the normal scale."""
        return np.exp(waves(rows.x[:, 2]) @ self.parts.season.numpy()) * self.parts.marginal[0].item()

    def scores(self, rows: Rows, y: np.ndarray) -> np.ndarray:
        """What the process describes. Rain's score weighs its amount and its occurrence alike."""
        if not self.settings.censored:
            return (y - rows.mean) / self._unit(rows)
        sd, power = self.parts.marginal.tolist()
        amount = Effects(np.empty(0), np.empty(0), sd, power, 0.0).standardize(y, rows.mean)
        chance = ndtr(rows.mean / sd).clip(0.01, 0.99)
        return (amount + ((y > 0) - chance) / np.sqrt(chance * (1 - chance))) / 2

    def cases(self, rows: Rows, mean: Tensor, variance: Tensor) -> Cases:
        """Forecasts of the scores, with all else that their calibration needs."""
        total = self.parts.variance
        return Cases(
            mean, variance, variance / total, *map(tensor, (rows.mean, self._unit(rows), waves(rows.x[:, 2])))
        )

    @property
    def power(self) -> float | None:
        return self.parts.calibration.power(self.parts.marginal[1]).item() if self.settings.censored else None

    def posterior(self, rows: Rows, y: np.ndarray) -> "TunedPosterior":
        return TunedPosterior(self, rows, y)

    def summary(self) -> str:
        terms, total, lines = self.parts.kernel.kernels, self.parts.variance, []
        for name, term in zip(("Travelling", "Local"), terms, strict=False):
            space, time = (float(value) for value in term.base_kernel.effective_ranges())
            lines.append(
                f"{name} weather: {term.outputscale.item() / total:.0%} of the variance; "
                f"correlation falls to 0.05 at {space:,.0f} km and "
                + (f"after {time:,.1f} days" if time < 1000 else "hardly at all in time")
            )
        east, north = terms[0].base_kernel.velocity.tolist()
        return (
            f"{lines[0]}; it moves {east:+,.0f} km in x and {north:+,.0f} km in y a day\n{lines[1]}\n"
            f"Stations' offsets: {terms[2].outputscale.item() / total:.0%}; "
            f"noise: {self.parts.noise / total:.0%}\n"
            f"The fit {self._outcome}."
        )


class TunedPosterior(ProcessPosterior):
    """The `ProcessPosterior` of a `TunedProcess`."""

    def __init__(self, process: TunedProcess, rows: Rows, y: np.ndarray) -> None:
        self.process, self._tuned = process, process
        self._model = _ScoreGP(process, rows, y, -(-3 * process.settings.num_neighbors // 2)).eval()

    def _latent(self, rows: Rows) -> MultivariateNormal:
        with torch.no_grad(), gpytorch.settings.debug(False):
            return self._model.likelihood(self._model(tensor(rows.x)))

    def _calibrated(self, rows: Rows, latent: MultivariateNormal) -> tuple[Tensor, Tensor]:
        cases = self._tuned.cases(rows, latent.mean, latent.variance)
        return self.process.parts.calibration(cases, self.process.settings.censored)

    @torch.no_grad()
    def moments(self, rows: Rows) -> tuple[Tensor, Tensor]:
        parts = (self._calibrated(part, self._latent(part)) for part in rows.chunks())
        mean, sd = map(torch.cat, zip(*parts, strict=True))
        return mean, (sd.square() + tensor(rows.variance)).sqrt()

    @torch.no_grad()
    def covariance(self, rows: Rows, place: np.ndarray) -> Tensor:
        latent, error = self._latent(rows), np.sqrt(rows.variance)
        scale = (self._calibrated(rows, latent)[1] / latent.stddev).unsqueeze(1)
        return scale * latent.covariance_matrix * scale.mT + lasting_covariance(error, place)
