"""One optimisation, from the user's model to the result."""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing

import gpytorch
import torch

from ..approximations import ranks_of
from ..laplace import LaplaceGP
from .climb import Climb, Options
from .data import noise_floor_note
from .estimates import Estimates
from .forecast import ForecastLogLikelihood
from .progress import progress_bar
from .result import FitResult, fitted_values
from .state import at_work


def maximize(
    model: gpytorch.Module,
    make_objective: Callable[[gpytorch.Module], gpytorch.Module],
    options: Options,
    name: str,
) -> FitResult:
    """`fit`, for any objective. ``name`` tells this optimisation from others in the same checkpoint."""
    began, objective, checkpoint = time.perf_counter(), make_objective(model), options.checkpoint
    dtype = options.dtype or (torch.float32 if model.train_targets.device.type == "mps" else torch.float64)
    tolerance = max(options.tolerance, 10 * torch.finfo(dtype).eps)
    kinds = {dtype, *(t.dtype for t in (*model.train_inputs, *model.parameters()) if t.is_floating_point())}
    resolution = max(torch.finfo(kind).eps for kind in kinds)
    saved = checkpoint.load(name) if checkpoint else None

    with at_work(model, dtype), ExitStack() as stack:
        report = stack.enter_context(progress_bar(options.progress if ranks_of(model).rank == 0 else False))
        if saved and isinstance(model, LaplaceGP) and isinstance(objective, ForecastLogLikelihood):
            # Its pseudo-observations are those of its first evaluation, at the likelihood's optimum.
            objective(model(*model.train_inputs), model.train_targets, *model.train_inputs)
        climb = stack.enter_context(closing(Climb(model, objective, options, name)))
        outcome = climb.run(resolution, tolerance, saved, report)

    floor = noise_floor_note(model, climb.variance)
    if floor or not (outcome.converged or options.max_iterations == 0):
        warnings.warn(outcome.message + floor, stacklevel=3)
    return FitResult(
        outcome.converged,
        outcome.message + floor,
        outcome.history,
        *fitted_values(model),
        climb.problem.evaluations,
        time.perf_counter() - began,
        Estimates(model, make_objective, dtype),
    )
