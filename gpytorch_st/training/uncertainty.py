"""Standard errors and intervals for fitted parameters.

The covariance of the estimates is ``H^-1 J H^-1``, for the objective's Hessian ``H`` and the covariance ``J``
of its gradient. For a likelihood ``J = H / n``. Forecasts of neighbouring rows are no independent pieces of
evidence, so there ``J`` comes from the gradient's sums over whole times, with Bartlett weights between times.

A record of a fitted model, from which standard errors are computed when somebody asks for them.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import scipy
import torch
from torch import Tensor

from ..approximations import ranks_of
from ..kernels import GneitingKernel
from ..laplace import LaplaceGP
from .data import fixed_noises
from .initialization import prepare
from .schedule import Loss
from .state import at_work
from .transforms import ParameterVector

MOST_PARAMETERS = 100
_STEP, _MOST_TIMES = 1e-3, 2000


class Interval(NamedTuple):
    """A parameter's standard error and the ends of its interval, each in the parameter's shape."""

    standard_error: Tensor
    lower: Tensor
    upper: Tensor


class Spread(NamedTuple):
    """The standard errors of all trainable values, and the degrees of freedom that they have."""

    errors: dict[str, Tensor]
    freedom: float
    shifted: frozenset[str] = frozenset()  # the names of the Gneiting kernels' delta


def public_name(raw_name: str) -> str:
    """The name of a parameter's constrained value."""
    return ".".join(part.removeprefix("raw_") for part in raw_name.split("."))


def trainable_values(model: gpytorch.Module) -> dict[str, tuple[Tensor, Any]]:
    """A copy of each trainable parameter's constrained value, with its constraint."""
    return {
        public_name(name): (
            (raw if constraint is None else constraint.transform(raw)).detach().cpu().double().clone(),
            constraint,
        )
        for name, raw, constraint in model.named_parameters_and_constraints()
        if raw.requires_grad
    }


def _long_run(times: Tensor, scores: np.ndarray, lead: float) -> tuple[np.ndarray, float]:
    """The covariance of a sum of ``[r, p]`` scores that are dependent in time, and its freedom."""
    distinct, number = np.unique(times.cpu().numpy(), return_inverse=True)
    count = min(len(distinct), _MOST_TIMES)
    sums = np.zeros((count, scores.shape[1]))
    np.add.at(sums, number * count // len(distinct), scores)
    sums -= sums.mean(0)
    width = max(count ** (1 / 3), 2 * lead * count / (np.ptp(distinct) or 1.0))
    weights = (1 - np.abs(np.subtract.outer(np.arange(count), np.arange(count))) / width).clip(0)
    # Centring takes the weights' mean out of the variance.
    return sums.T @ weights @ sums / max(1 - weights.mean(), 0.1), max(1.5 * count / width, 1.0)


def spread_of_estimates(model: gpytorch.Module, objective: Any, coordinates: ParameterVector) -> Spread:
    """From one more evaluation for each coordinate, around the start of ``coordinates``."""
    problem, x = (
        Loss(model, objective, coordinates),
        coordinates.start.clip(coordinates.lower, coordinates.upper),
    )

    def observe(at: np.ndarray) -> list[np.ndarray]:
        gradient, terms = problem.evaluate(at).gradient, getattr(objective, "terms", None)
        values = torch.cat([value.flatten() for value, _ in trainable_values(model).values()])
        return [gradient, values.numpy(), np.empty(0) if terms is None else terms[1].cpu().numpy()]

    centre, steps = observe(x), np.where(x + _STEP > coordinates.upper, -_STEP, _STEP)
    moved = [observe(x + step * unit) for step, unit in zip(steps, np.eye(len(x)), strict=True)]
    hessian, jacobian, scores = (np.stack([m[i] - centre[i] for m in moved], 1) / steps for i in range(3))
    # At a bound the objective need not curve downwards. A direction in which it does not is as good as flat.
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    inverse = vectors / np.maximum(np.abs(values), 1e-12 * np.abs(values).max() + 1e-300) @ vectors.T
    prior = model(*model.train_inputs)
    rows = torch.broadcast_shapes(prior.batch_shape + prior.event_shape, model.train_targets.shape).numel()
    covariance, freedom = inverse / ranks_of(model).count(rows), math.inf
    if len(scores):
        between, freedom = _long_run(objective.terms[0], scores, objective.leads[-1] or 0.0)
        covariance = inverse @ between @ inverse
    errors = torch.from_numpy(np.sqrt(np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian).clip(0)))
    shapes = {name: value.shape for name, (value, _) in trainable_values(model).items()}
    parts = errors.split([shape.numel() for shape in shapes.values()])
    deltas = {module.raw_delta for module in model.modules() if isinstance(module, GneitingKernel)}
    shifted = frozenset(public_name(name) for name, raw in model.named_parameters() if raw in deltas)
    return Spread(
        {name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}, freedom, shifted
    )


def interval(name: str, value: Tensor, constraint: Any, spread: Spread, level: float) -> Interval:
    """Wald's interval, on the log scale for a scale parameter, and cut off at the constraint's bounds."""
    error, share = spread.errors[name], (1 + level) / 2
    half = error * float(
        scipy.special.ndtri(share)
        if spread.freedom == math.inf
        else scipy.special.stdtrit(spread.freedom, share)
    )
    lower, upper = value - half, value + half
    if constraint is not None:
        least, most = (bound.cpu().double() for bound in (constraint.lower_bound, constraint.upper_bound))
        if bool((least >= 0).all() and most.isinf().all()):
            # Zero is an ordinary value of delta, whose logarithm is shifted as it is for the optimiser.
            shift = float(name in spread.shifted)
            lower, upper = (
                (value + shift) * torch.exp(end / (value + shift)) - shift for end in (-half, half)
            )
        lower, upper = lower.clamp(least, most), upper.clamp(least, most)
    return Interval(error, lower, upper)


class Estimates:
    """The parameters and data at the end of a fit. Later changes to the model do not reach them."""

    _arguments: dict[Any, Any] | None = None

    def __init__(
        self, model: gpytorch.Module, make_objective: Callable[[Any], Any], dtype: torch.dtype
    ) -> None:
        self._model, self._make_objective, self._dtype = model, make_objective, dtype
        self._values, self._data = trainable_values(model), (model.train_inputs, model.train_targets)
        if isinstance(model, LaplaceGP):
            self._arguments = dict(model.likelihood_arguments)
        self.count = sum(value.numel() for value, _ in self._values.values())
        if self.count <= MOST_PARAMETERS:
            self._state = copy.deepcopy(model.state_dict())
            self._fixed = [module.noise for module in fixed_noises(model)]
            self._trained = [parameter.requires_grad for parameter in model.parameters()]

    @property
    def at_hand(self) -> bool:
        """Whether this process can give intervals without the help of other ranks."""
        return ranks_of(self._model).size == 1 or "_spread" in vars(self)

    @cached_property
    def _spread(self) -> Spread:
        model = copy.deepcopy(self._model)
        model.load_state_dict(self._state)
        model.set_train_data(*self._data, strict=False)
        if isinstance(model, LaplaceGP):
            model.likelihood_arguments = self._arguments
        for module, noise in zip(fixed_noises(model), self._fixed, strict=True):
            module.noise = noise
        for parameter, trained in zip(model.parameters(), self._trained, strict=True):
            parameter.requires_grad_(trained)
        with at_work(model, self._dtype):
            objective = self._make_objective(model)
            coordinates = prepare(model, objective, torch.finfo(self._dtype).eps, start=False).coordinates
            return spread_of_estimates(model, objective, coordinates)

    def intervals(self, level: float) -> dict[str, Interval]:
        """See `FitResult.intervals`."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        if self.count > MOST_PARAMETERS:
            raise ValueError(
                f"Standard errors take an evaluation for each of the {self.count:,} trainable values, and "
                f"the limit is {MOST_PARAMETERS}. Freeze the others and fit again."
            )
        return {name: interval(name, *entry, self._spread, level) for name, entry in self._values.items()}
