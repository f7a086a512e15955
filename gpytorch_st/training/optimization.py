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
from . import breakdown
from .checkpoint import Checkpoint, Progress
from .data import noise_floor_note
from .estimates import Estimates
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
    saved = checkpoint.begin(name, model) if checkpoint else None

    with at_work(model, dtype), ExitStack() as stack:
        report = stack.enter_context(progress_bar(options.progress if ranks_of(model).rank == 0 else False))
        stages = plan_stages(model, objective) if options.max_iterations else [Stage()]
        current = stack.enter_context(ExitStack())
        current.enter_context(stages[0].entered())
        problem, optimizer, variance = _start(
            model, objective, max(torch.finfo(k).eps for k in kinds), tolerance
        )
        stack.callback(problem.keep_best)
        check, outcome, first = breakdown.watch(model), Outcome(False, "", []), 0
        if saved:
            first = min(saved.stage, len(stages) - 1)
            outcome, problem.evaluations = (
                outcome._replace(history=saved.history),
                saved.history[-1].evaluations,
            )
            optimizer.remember(saved.x, saved.pairs)

        def after(stage: int, history: list[Iteration]) -> None:
            if checkpoint:
                checkpoint.save(name, Progress(stage, optimizer.point.x, optimizer.pairs, history))
            report(history[-1])
            check()

        for number, stage in enumerate(stages[first:], first):
            if number or saved:
                current.close()
                current.enter_context(stage.entered())
                optimizer.restart_at(problem.with_new_neighbors(optimizer.point.x))
            # A sample's optimum is off by about one unit of its log likelihood for each parameter.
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
    model: gpytorch.Module, objective: gpytorch.Module, resolution: float, tolerance: float
) -> tuple[Problem, BoxLBFGS, torch.Tensor]:
    """The problem, its optimiser at the starting values, and the variance of the targets."""
    try:
        coordinates, variance = prepare(model, objective, resolution)
        problem = Problem(model, objective, coordinates)
        start = problem.evaluate(coordinates.start)
    except (*NUMERICAL_ERRORS, FloatingPointError) as error:
        raise ValueError(
            f"The objective cannot be computed at the starting values. {error} "
            "Check the values that you set or froze, and allow more noise if rows repeat."
        ) from error
    box = coordinates.lower, coordinates.upper
    return problem, BoxLBFGS(problem, start, *box, coordinates.groups, tolerance), variance
