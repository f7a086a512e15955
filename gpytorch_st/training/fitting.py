"""Fit a model's parameters by L-BFGS."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor

from .._checks import check_count
from ..approximations import VIFKernel
from ..laplace import LaplaceGP
from . import breakdown
from .data import check_training_data
from .estimates import Estimates
from .forecast import ForecastLogLikelihood, marginal_parameters
from .lbfgs import BoxLBFGS
from .objectives import build_objective
from .preparation import prepare
from .problem import NUMERICAL_ERRORS, Problem
from .progress import progress_bar
from .result import FitResult, Iteration, fitted_values
from .schedule import iterate
from .state import at_work, frozen

_HEAD_START_ROWS, _HEAD_START_NEIGHBORS = 2000, 10


def fit(
    model: gpytorch.Module,
    objective: str = "likelihood",
    progress: bool | None = None,
    *,
    leads: float | Sequence[float] | None = None,
    max_rows: int | None = None,
    max_iterations: int = 200,
    tolerance: float = 1e-7,
    dtype: torch.dtype | None = None,
) -> FitResult:
    """Maximise the objective over the model's trainable parameters, in place.

    Parameters that nobody has set start from the data. Frozen parameters, constraints and priors are
    respected, and a second call goes on from the first. The model keeps its dtype and its mode. After an
    interrupt or an error it holds the best parameters so far. A fit that does not converge warns.

    Args:
        model: An `ExactGP` or a `LaplaceGP` with its training data. The members of a batch are fitted
            together.
        objective: `"likelihood"`, the log marginal likelihood, or `"forecast"`, `ForecastLogLikelihood`.
            A `LaplaceGP` is fitted by its likelihood first, and then only its correlations move.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.
        leads: The lags that the forecast objective scores, in the unit of time; by default the next time.
        max_rows: About how many rows the forecast objective scores for each lead; by default all.
        max_iterations: The most L-BFGS steps. With 0, only the starting values are set.
        tolerance: The gain in the objective, per row, that is no longer worth a step.
        dtype: The precision of the work. By default float64, if the device has it.
    """
    make_objective = partial(build_objective, name=objective, leads=leads, max_rows=max_rows)
    options: dict[str, Any] = {"max_iterations": max_iterations, "tolerance": tolerance, "dtype": dtype}
    if not isinstance(model, LaplaceGP):
        return maximize(model, make_objective, progress, **options)
    make_objective(model)  # Bad options should not wait for the first fit.
    before, by_likelihood = copy.deepcopy(model.state_dict()), partial(build_objective, name="likelihood")
    try:
        result = maximize(model, by_likelihood, progress, **options)
    except breakdown.BreakdownError:
        model.load_state_dict(before)
        maximize(model, by_likelihood, False, max_iterations=0, dtype=dtype)
        with frozen(marginal_parameters(model)):
            result = maximize(model, by_likelihood, progress, **options)
        warnings.warn(breakdown.NOTE.strip(), stacklevel=2)
        result = replace(result, message=result.message + breakdown.NOTE)
    if objective == "likelihood":
        return result
    with frozen(marginal_parameters(model)):
        return maximize(model, make_objective, progress, **options)


def maximize(
    model: gpytorch.Module,
    make_objective: Callable[[gpytorch.Module], gpytorch.Module],
    progress: bool | None,
    *,
    max_iterations: int = 200,
    tolerance: float = 1e-7,
    dtype: torch.dtype | None = None,
) -> FitResult:
    """`fit`, for any objective."""
    began, target = time.perf_counter(), make_objective(model)
    check_count(max_iterations, "max_iterations", 0)
    if not 0 < tolerance < math.inf:
        raise ValueError(f"tolerance must be a positive number, such as 1e-7, got {tolerance!r}.")
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32, torch.float64 or None, got {dtype!r}.")
    check_training_data(model)
    dtype = dtype or (torch.float32 if model.train_targets.device.type == "mps" else torch.float64)
    tolerance = max(tolerance, 10 * torch.finfo(dtype).eps)
    kinds = {dtype, *(t.dtype for t in (*model.train_inputs, *model.parameters()) if t.is_floating_point())}
    resolution = max(torch.finfo(kind).eps for kind in kinds)

    with at_work(model, dtype), ExitStack() as stack:
        report = stack.enter_context(progress_bar(progress))
        head_start = stack.enter_context(ExitStack())
        costly = _costly_kernels(model, target) if max_iterations else []
        for kernel in costly:
            head_start.enter_context(kernel.as_vecchia())
        try:
            coordinates, variance = prepare(model, target, resolution)
            problem = Problem(model, target, coordinates)
            start = problem.evaluate(coordinates.start)
        except (*NUMERICAL_ERRORS, FloatingPointError) as error:
            raise ValueError(
                f"The objective cannot be computed at the starting values. {error} "
                "Check the values that you set or froze, and allow more noise if rows repeat."
            ) from error
        stack.callback(lambda: coordinates.assign(problem.best.x))
        optimizer = BoxLBFGS(
            problem, start, coordinates.lower, coordinates.upper, coordinates.groups, tolerance
        )
        check = breakdown.watch(model)

        def after(iteration: Iteration) -> None:
            report(iteration)
            check()

        converged, message, history = iterate(problem, optimizer, max_iterations, after)
        head_start.close()
        if costly:
            optimizer.restart_at(problem.with_new_neighbors(optimizer.point.x))
            converged, message, history = iterate(problem, optimizer, max_iterations, after, history)

    floor = _noise_floor_note(model, variance)
    if floor or not (converged or max_iterations == 0):
        warnings.warn(message + floor, stacklevel=3)
    seconds = time.perf_counter() - began
    return FitResult(
        converged,
        message + floor,
        history,
        *fitted_values(model),
        problem.evaluations,
        seconds,
        Estimates(model, make_objective, dtype),
    )


def _costly_kernels(model: gpytorch.Module, objective: gpytorch.Module) -> list[VIFKernel]:
    """VIF kernels that gain from going most of the way as Vecchia, whose optimum and curvature are close."""
    if isinstance(objective, ForecastLogLikelihood) or model.train_targets.size(-1) < _HEAD_START_ROWS:
        return []
    kernels = (module for module in model.modules() if isinstance(module, VIFKernel))
    return [
        k for k in kernels if k.num_neighbors >= _HEAD_START_NEIGHBORS and not k.inducing_points.requires_grad
    ]


def _noise_floor_note(model: gpytorch.Module, variance: Tensor) -> str:
    """A sentence if the noise rests on GPyTorch's default bound, and that is large for these targets."""
    for module in model.likelihood.modules():
        if isinstance(module, HomoskedasticNoise) and module.raw_noise.requires_grad:
            floor, least = float(module.raw_noise_constraint.lower_bound.max()), float(variance.min())
            default = math.isclose(floor, 1e-4, rel_tol=1e-6)
            if default and floor > 1e-3 * least and module.noise.min() < 1.01 * floor:
                return (
                    f" The noise variance ended on GPyTorch's lower bound of {floor:.0e}, which is large "
                    f"beside the targets' variance of {least:.2g}. Rescale the targets, or give the "
                    f"likelihood noise_constraint=GreaterThan({1e-6 * least:.0e})."
                )
    return ""
