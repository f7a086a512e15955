"""A progress bar for terminals and notebooks.

One optimisation, from the user's model to the result.

Fit a model's parameters by L-BFGS.
"""

import copy
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import gpytorch
import torch

from ..approximations import ranks_of
from ..laplace import LaplaceGP
from . import breakdown
from .checkpoint import Checkpoint
from .data import check_training_data, noise_floor_note
from .forecast import ForecastLogLikelihood, marginal_parameters
from .objectives import build_objective
from .result import FitResult, fitted_values
from .schedule import Iteration
from .stages import FitOptions, StagedOptimizer
from .state import at_work, frozen
from .uncertainty import Estimates


@contextmanager
def progress_bar(show: bool | None) -> Iterator[Callable[[Iteration], None]]:
    """Yield a function that shows an iteration. With `None`, it does so only if someone is watching."""
    if not (_interactive() if show is None else show):
        yield lambda state: None
        return
    # In a notebook this import loads the widgets, which is slow.
    from tqdm.auto import tqdm

    with tqdm(desc="Fitting", bar_format="{desc}: {n} iterations [{elapsed}{postfix}]") as bar:

        def report(state: Iteration) -> None:
            bar.set_postfix_str(f"objective {state.objective:.6f}", refresh=False)
            bar.update(state.iteration - bar.n)

        yield report


def _interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def maximize(
    model: gpytorch.Module,
    make_objective: Callable[[gpytorch.Module], gpytorch.Module],
    options: FitOptions,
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
        climb = stack.enter_context(closing(StagedOptimizer(model, objective, options, name)))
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
    checkpoint: str | os.PathLike[str] | None = None,
    likelihood_arguments: Any = None,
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
        checkpoint: A file that is replaced after every step. If it exists, the fit resumes from it.
        likelihood_arguments: Such as `{"exposure": exposure}`, for a `LaplaceGP`, which keeps them for its
            predictions. By default those that it has.
    """
    make_objective = partial(build_objective, name=objective, leads=leads, max_rows=max_rows)
    options = FitOptions(progress, max_iterations, tolerance, dtype)
    make_objective(model)
    check_training_data(model)
    if isinstance(model, LaplaceGP):
        model.likelihood_arguments = (
            model.own_arguments() if likelihood_arguments is None else likelihood_arguments
        )
    elif likelihood_arguments is not None:
        raise ValueError(
            "likelihood_arguments need a LaplaceGP. An ExactGP takes each row's noise from its likelihood: "
            "use FixedNoiseGaussianLikelihood(noise)."
        )
    if checkpoint is not None and max_iterations:
        described = repr((objective, None if leads is None else torch.as_tensor(leads).tolist(), max_rows))
        options = replace(options, checkpoint=Checkpoint(checkpoint, model, described))
    if not isinstance(model, LaplaceGP):
        return maximize(model, make_objective, options, objective)
    before, by_likelihood = copy.deepcopy(model.state_dict()), partial(build_objective, name="likelihood")
    try:
        if options.checkpoint and options.checkpoint.load("correlations"):
            raise breakdown.BreakdownError
        result = maximize(model, by_likelihood, options, "likelihood")
    except breakdown.BreakdownError:
        model.load_state_dict(before)
        maximize(model, by_likelihood, FitOptions(False, 0, tolerance, dtype), "start")
        with frozen(marginal_parameters(model)):
            result = maximize(model, by_likelihood, options, "correlations")
        warnings.warn(breakdown.NOTE.strip(), stacklevel=2)
        result = replace(result, message=result.message + breakdown.NOTE)
    if objective == "likelihood":
        return result
    with frozen(marginal_parameters(model)):
        return maximize(model, make_objective, options, objective)
