"""`fit`: maximise a model's objective by L-BFGS."""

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
from torch import nn

from ..approximations import ranks_of
from ..kernels import working_dtype
from .checkpoint import Checkpoint
from .data import check_training_data, noise_floor_note
from .forecast import ForecastLogLikelihood, marginal_parameters
from .inference import BreakdownError, inference_of
from .objectives import build_objective, fitting_mode
from .result import FitResult, fitted_values
from .schedule import Iteration
from .stages import FitOptions, StagedOptimizer
from .uncertainty import Estimates

_BREAKDOWN_NOTE = (
    "The Laplace approximation forecast far too much rain, as it does with few wet rows or a very short "
    "record. The mean, the variance and the likelihood were therefore kept at their starting values, and "
    "only the correlations were fitted."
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

    Parameters that have not been set get starting values from the data. Frozen parameters, constraints and
    priors are respected, and a second call continues from the first. The model keeps its dtype and its mode.
    After an interrupt or an error it holds the best parameters so far. A fit that does not converge warns.

    Args:
        model: An ``ExactGP`` or a `LaplaceGP` with its training data. The members of a batch are fitted
            together.
        objective: ``"likelihood"`` for the log marginal likelihood, or ``"forecast"`` for
            `ForecastLogLikelihood`. With ``"forecast"``, a `LaplaceGP` is fitted by its likelihood first, and
            then only its correlation parameters change.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.
        leads: The lead times that the forecast objective scores, in the unit of time. By default each row is
            forecast from all earlier times.
        max_rows: About how many rows the forecast objective scores for each lead. By default, all.
        max_iterations: The largest number of L-BFGS steps. With 0, only the starting values are set.
        tolerance: The fit has converged when a step improves the objective per row by less than this.
        dtype: The precision of the computation. By default float64, if the device supports it.
        checkpoint: A file that is rewritten after every step. If it exists, the fit resumes from it.
        likelihood_arguments: For a `LaplaceGP`, the likelihood's arguments for the training rows, such as
            ``{"exposure": exposure}``. The model keeps them for its predictions. By default, those it has.

    Returns:
        A `FitResult` with the fitted values, the history and access to standard errors.

    Raises:
        TypeError: If the model is neither an ``ExactGP`` nor a `LaplaceGP`.
        ValueError: If the data are missing or not finite, the objective cannot be computed at the starting
            values, or the checkpoint belongs to another fit.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_st as gst
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.mean = gpytorch.means.ConstantMean()
        ...         self.kernel = gpytorch.kernels.ScaleKernel(gst.GneitingKernel())
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))
        >>> x = torch.cartesian_prod(torch.linspace(0, 1, 6), torch.arange(8.0))  # place, time
        >>> noise = 0.3 * torch.randn(48, generator=torch.Generator().manual_seed(0))
        >>> model = Model(x, torch.sin(3 * x[:, 0] + x[:, 1] / 2) + noise)
        >>> result = gst.fit(model, progress=False)
        >>> result.converged
        True
    """
    make_objective = partial(build_objective, name=objective, leads=leads, max_rows=max_rows)
    options = FitOptions(progress, max_iterations, tolerance, dtype)
    make_objective(model)  # Reject a bad model or option before anything changes.
    check_training_data(model)
    inference = inference_of(model)
    inference.set_arguments(likelihood_arguments)
    if checkpoint is not None and max_iterations:
        description = repr((objective, None if leads is None else torch.as_tensor(leads).tolist(), max_rows))
        options = replace(options, checkpoint=Checkpoint(checkpoint, model, description))
    if inference.exact:
        return _maximize(model, make_objective, options, objective)

    # A Laplace model is fitted by its likelihood first, whatever the objective.
    initial_state = copy.deepcopy(model.state_dict())
    make_likelihood = partial(build_objective, name="likelihood")
    try:
        if options.checkpoint and options.checkpoint.load("correlations"):
            raise BreakdownError  # The fit that is being resumed had broken down already.
        result = _maximize(model, make_likelihood, options, "likelihood")
    except BreakdownError:
        model.load_state_dict(initial_state)
        _maximize(model, make_likelihood, FitOptions(False, 0, tolerance, dtype), "start")
        with _frozen(marginal_parameters(model)):
            result = _maximize(model, make_likelihood, options, "correlations")
        warnings.warn(_BREAKDOWN_NOTE, stacklevel=2)
        result = replace(result, message=f"{result.message} {_BREAKDOWN_NOTE}")
    if objective == "likelihood":
        return result
    with _frozen(marginal_parameters(model)):
        return _maximize(model, make_objective, options, objective)


def _maximize(
    model: gpytorch.Module,
    make_objective: Callable[[gpytorch.Module], gpytorch.Module],
    options: FitOptions,
    name: str,
) -> FitResult:
    """Maximise one objective. ``name`` is the key of this optimisation in the checkpoint."""
    began, objective = time.perf_counter(), make_objective(model)
    dtype = options.dtype or working_dtype(model.train_targets.device)
    options = replace(options, tolerance=max(options.tolerance, 10 * torch.finfo(dtype).eps))
    dtypes = {dtype, *(t.dtype for t in (*model.train_inputs, *model.parameters()) if t.is_floating_point())}
    eps = max(torch.finfo(each).eps for each in dtypes)
    saved = options.checkpoint.load(name) if options.checkpoint else None
    show_progress = options.progress if ranks_of(model).rank == 0 else False

    with fitting_mode(model, dtype), _progress_bar(show_progress) as report:
        if saved and not inference_of(model).exact and isinstance(objective, ForecastLogLikelihood):
            # The first evaluation fixes the pseudo-observations. It must be at the likelihood's optimum,
            # before the checkpoint's parameters are loaded.
            objective(model(*model.train_inputs), model.train_targets, *model.train_inputs)
        with closing(StagedOptimizer(model, objective, options, name, eps, report)) as optimizer:
            outcome = optimizer.run(saved)

    note = noise_floor_note(model, optimizer.variance)
    if note or not (outcome.converged or options.max_iterations == 0):
        warnings.warn(outcome.message + note, stacklevel=3)
    return FitResult(
        outcome.converged,
        outcome.message + note,
        outcome.history,
        *fitted_values(model),
        optimizer.loss.evaluations,
        time.perf_counter() - began,
        Estimates(model, make_objective, dtype),
    )


@contextmanager
def _frozen(parameters: list[nn.Parameter]) -> Iterator[None]:
    """Turn off ``requires_grad`` of these parameters within the context."""
    with ExitStack() as undo:
        for parameter in parameters:
            undo.callback(parameter.requires_grad_, parameter.requires_grad)
            parameter.requires_grad_(False)
        yield


@contextmanager
def _progress_bar(show: bool | None) -> Iterator[Callable[[Iteration], None]]:
    """Yield a function that displays an iteration. ``None`` shows the bar only in a terminal or notebook."""
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        yield lambda state: None
        return
    # In a notebook this import loads the widgets, which is slow.
    from tqdm.auto import tqdm

    with tqdm(desc="Fitting", bar_format="{desc}: {n} iterations [{elapsed}{postfix}]") as bar:

        def report(state: Iteration) -> None:
            bar.set_postfix_str(f"objective {state.objective:.6f}", refresh=False)
            bar.update(state.iteration - bar.n)

        yield report
