"""One optimisation, from the starting values through its stages to the result."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import gpytorch
import torch

from .._checks import check_count
from ..approximations import ranks_of
from ..laplace import LaplaceGP
from . import breakdown
from .checkpoint import Checkpoint, Progress
from .data import noise_floor_note
from .estimates import Estimates
from .forecast import ForecastLogLikelihood
from .lbfgs import BoxLBFGS
from .preparation import prepare
from .problem import NUMERICAL_ERRORS, Problem
from .progress import progress_bar
from .result import FitResult, Iteration, fitted_values
from .schedule import Outcome, iterate
from .stages import Stage, plan_stages
from .state import at_work


@dataclass(frozen=True)
class Options:
    """See `fit`."""

    progress: bool | None
    max_iterations: int
    tolerance: float
    dtype: torch.dtype | None
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        check_count(self.max_iterations, "max_iterations", 0)
        if not 0 < self.tolerance < math.inf:
            raise ValueError(f"tolerance must be a positive number, such as 1e-7, got {self.tolerance!r}.")
        if self.dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32, torch.float64 or None, got {self.dtype!r}.")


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
        if saved:
            model.load_state_dict(saved.state)
        stages = plan_stages(model, objective) if options.max_iterations else [Stage()]
        first, current = min(saved.stage, len(stages) - 1) if saved else 0, stack.enter_context(ExitStack())
        current.enter_context(stages[first].entered())
        problem, optimizer, variance = _start(model, objective, resolution, tolerance, saved)
        stack.callback(lambda: problem.assign(problem.best.x))
        watch = breakdown.Watch(model, saved.baseline if saved else None)
        outcome = Outcome(False, "", saved.history if saved else [])

        def after(stage: int, history: list[Iteration]) -> None:
            report(history[-1])
            watch.check()
            if checkpoint:
                problem.assign(optimizer.point.x)
                checkpoint.save(
                    name, Progress(model.state_dict(), stage, optimizer.pairs, history, watch.baseline)
                )

        for number, stage in enumerate(stages[first:], first):
            if number > first:
                current.close()
                current.enter_context(stage.entered())
                optimizer.restart_at(problem.with_new_neighbors(optimizer.point.x))
            # The same gain in the sum over the scored rows, beside which a sample's own noise is large.
            optimizer.least_gain = tolerance / stage.share
            outcome = iterate(
                problem,
                optimizer,
                options.max_iterations,
                partial(after, number),
                outcome.history,
                number > 0,
            )
            if number == 0 and len(stages) > 1:
                optimizer.measure_curvature()

    floor = noise_floor_note(model, variance)
    if floor or not (outcome.converged or options.max_iterations == 0):
        warnings.warn(outcome.message + floor, stacklevel=3)
    return FitResult(
        outcome.converged,
        outcome.message + floor,
        outcome.history,
        *fitted_values(model),
        problem.evaluations,
        time.perf_counter() - began,
        Estimates(model, make_objective, dtype),
    )


def _start(
    model: gpytorch.Module,
    objective: gpytorch.Module,
    resolution: float,
    tolerance: float,
    saved: Progress | None,
) -> tuple[Problem, BoxLBFGS, torch.Tensor]:
    """The problem, its optimiser at the starting values, and the variance of the targets."""
    try:
        coordinates, variance = prepare(model, objective, resolution, start=saved is None)
        problem = Problem(model, objective, coordinates)
        start = problem.evaluate(coordinates.start)
    except (*NUMERICAL_ERRORS, FloatingPointError) as error:
        raise ValueError(
            f"The objective cannot be computed at the starting values. {error} "
            "Check the values that you set or froze, and allow more noise if rows repeat."
        ) from error
    box = coordinates.lower, coordinates.upper
    optimizer = BoxLBFGS(problem, start, *box, coordinates.groups, tolerance)
    if saved:
        problem.evaluations += saved.history[-1].evaluations
        # The mean has new coordinates, in which its curvature is known to be about one.
        kept = coordinates.groups == 0
        optimizer.remember(
            [(step * kept, change * kept) for step, change in saved.pairs if len(step) == len(kept)]
        )
    return problem, optimizer, variance
