"""Run L-BFGS on a sequence of objectives, from the cheapest to the full one.

The likelihood of a sample of the rows has nearly the optimum and the Hessian of the full likelihood, and
Vecchia's has nearly those of VIF's. Most steps are therefore taken on these cheaper objectives.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.likelihoods.noise_models import HomoskedasticNoise

from .._checks import check_count
from ..approximations import Approximation, VIFKernel
from ..approximations.seams import ApproximateCovariance
from ..kernels.settable import SettableModule
from .checkpoint import Checkpoint, FitState
from .forecast import ForecastLogLikelihood
from .inference import inference_of
from .initialization import initialize, reset_starting_values
from .lbfgs import BoxLBFGS, Point
from .objectives import ExactMarginalLogLikelihood
from .schedule import NUMERICAL_ERRORS, Iteration, Loss, Outcome, Restarts, SearchSchedule, iterate

# With at least this many rows and neighbours, a VIF fit starts as Vecchia, without its inducing points.
_HEAD_START_ROWS, _HEAD_START_NEIGHBORS = 2000, 10
# Each sample has this many times the rows of the one before.
_SAMPLE_GROWTH = 8
# The smallest sample has at least this many rows, in all and for each inducing point. With fewer, the
# inducing points would fit the sample's noise.
_LEAST_ROWS, _ROWS_PER_INDUCING_POINT = 10_000, 20
# A start with a smaller gradient than this is closer to the optimum than a sample's optimum would be.
_SMALL_GRADIENT = 0.01


@dataclass(frozen=True)
class FitOptions:
    """The options of one optimisation, as described in `fit`."""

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


@dataclass(frozen=True)
class Stage:
    """One objective in the sequence. The defaults give the full objective.

    Attributes:
        kernel: The approximation that this stage simplifies.
        share: The fraction of the rows that is scored.
        as_vecchia: Whether the inducing points are left out.
    """

    kernel: Any = None
    share: float = 1.0
    as_vecchia: bool = False

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Make the model compute this stage's objective within the context."""
        with ExitStack() as stack:
            if self.as_vecchia:
                stack.enter_context(self.kernel.as_vecchia())
            if self.share < 1:
                stack.enter_context(self.kernel.sampled(self.share))
            yield


def plan_stages(model: gpytorch.Module, objective: gpytorch.Module) -> list[Stage]:
    """Return the stages of a fit, from the cheapest to the full objective."""
    approximated = any(isinstance(module, Approximation) for module in model.modules())
    if isinstance(objective, ForecastLogLikelihood) or not approximated:
        return [Stage()]
    covariance = model(*model.train_inputs).lazy_covariance_matrix
    if not isinstance(covariance, ApproximateCovariance):
        return [Stage()]
    kernel = covariance.kernel
    rows = kernel.ranks.count(covariance.size(-1))
    num_inducing = kernel.rank if isinstance(kernel, VIFKernel) else 0

    # Laplace cannot use a sample, as its mode depends on all rows. Series that share a covariance gain
    # little from one, as they share its factors.
    shares = [1.0]
    series = model.train_targets.numel() // covariance.shape[:-1].numel()
    if isinstance(objective, ExactMarginalLogLikelihood) and series <= 1:
        while rows * shares[0] / _SAMPLE_GROWTH >= max(_LEAST_ROWS, _ROWS_PER_INDUCING_POINT * num_inducing):
            shares.insert(0, shares[0] / _SAMPLE_GROWTH)
    stages = [Stage(kernel, share) for share in shares]
    if (
        num_inducing
        and rows >= _HEAD_START_ROWS
        and kernel.num_neighbors >= _HEAD_START_NEIGHBORS
        and not kernel.inducing_points.requires_grad
    ):
        stages.insert(0, Stage(kernel, shares[0], as_vecchia=True))
    return stages


class StagedOptimizer:
    """Run L-BFGS on each stage's objective in turn. Call `close` afterwards, even after an error.

    Args:
        model: The model, in `fitting_mode`.
        objective: The objective to maximise.
        options: The options of the fit.
        name: The key of this optimisation in the checkpoint.
        eps: The machine epsilon of the model's own dtype.
        report: Called with each iteration.

    Attributes:
        loss: The negative objective as a function of the parameter vector.
        variance: The ``[*batch]`` variance of the targets about the fitted mean.
    """

    def __init__(
        self,
        model: gpytorch.Module,
        objective: gpytorch.Module,
        options: FitOptions,
        name: str,
        eps: float,
        report: Callable[[Iteration], None],
    ) -> None:
        self._model, self._objective, self._options = model, objective, options
        self._name, self._eps, self._report = name, eps, report
        self._stages = plan_stages(model, objective) if options.max_iterations else [Stage()]
        self._last, self._max_iterations = len(self._stages) - 1, options.max_iterations
        self._current, self._stage_context = 0, ExitStack()
        self._started = False
        self._restarts: Restarts | None = None
        # The user's start, evaluated on the full objective. Only the last stage can be compared with it.
        self._user_start: Point | None = None
        # The parameter vector at the latest neighbour search that was saved, and the state dict there.
        self._last_search: tuple[object, dict[str, torch.Tensor]] = (None, {})

    def run(self, saved: FitState | None) -> Outcome:
        """Start, or resume from ``saved``, and iterate to convergence in each remaining stage."""
        set_by_user = _any_set(self._model)
        self._enter_first_stage(saved)
        first, lbfgs = self._current, self._lbfgs
        self._restarts = Restarts(self.loss, lbfgs, self._default_start, self._vector.cusps)
        self._breakdown = inference_of(self._model).breakdown_check(saved.baseline if saved else None)
        outcome = Outcome(False, "", saved.history if saved else [])
        if outcome.history and outcome.history[-1].iteration >= self._max_iterations:
            # The saved fit had used up its iterations, so this call gets as many again.
            self._max_iterations += outcome.history[-1].iteration

        for number, stage in enumerate(self._stages[first:], first):
            if number > first:
                self._switch_to(number)
            if number == self._last:
                self._return_to_user_start_if_better()
            # The tolerance is the same for the sum over the scored rows. Sampling error is much larger.
            lbfgs.min_gain = self._options.tolerance / stage.share
            if saved and number == first:
                schedule = SearchSchedule(**saved.searches)
            else:
                schedule = SearchSchedule(refining=number > 0)

            outcome = self._iterate(outcome, schedule)
            if not self._max_iterations:
                break
            if set_by_user and number == first:
                outcome = self._restarts.leave_plateau(outcome, self._iterate)
            outcome = self._restarts.leave_cusp(outcome, self._iterate)
            # Evaluations are cheapest on the smallest sample, so the Hessian is estimated there.
            if stage.share == self._stages[0].share < 1 and not stage.as_vecchia:
                lbfgs.estimate_hessian()
        return outcome

    def close(self) -> None:
        """Put the best parameters so far into the model, and restore its full objective."""
        with self._stage_context:
            if not self._started:
                return
            best = self.loss.best
            first_run = self._restarts.first_run if self._restarts else None
            if first_run and first_run.value < best.value:
                best = first_run
            self.loss.assign((self._user_start or best).x)

    def _enter_first_stage(self, saved: FitState | None) -> None:
        """Choose the stage to begin in, and set up L-BFGS there."""
        maybe_fitted = not saved and self._last > 0 and _mostly_set(self._model)
        if not maybe_fitted:
            self._enter(min(saved.stage, self._last) if saved else 0)
            self._set_up(saved)
            return
        # Only the full objective can tell whether the model is near its optimum already.
        self._enter(self._last)
        self._set_up(None)
        if self._lbfgs.gradient_norm >= _SMALL_GRADIENT:
            self._user_start = self._lbfgs.point
            self._switch_to(0)

    def _set_up(self, saved: FitState | None) -> None:
        """Set or restore the starting values, evaluate the loss there, and create the optimiser."""
        try:
            if saved:
                self._restore(saved)
            mean_basis = saved.mean_basis if saved else None
            vector, self.variance = initialize(
                self._model, self._objective, self._eps, set_values=saved is None, mean_basis=mean_basis
            )
            self._vector, self.loss = vector, Loss(self._model, self._objective, vector)
            start = self.loss.evaluate(vector.start)
        except NUMERICAL_ERRORS as error:
            raise ValueError(
                f"The objective cannot be computed at the starting values. {error} "
                "Check the values that you set or froze, and allow more noise if rows repeat."
            ) from error
        self._started = True
        tolerance = self._options.tolerance
        self._lbfgs = BoxLBFGS(self.loss, start, vector.lower, vector.upper, vector.groups, tolerance)
        self._lbfgs.has_cusps = bool(vector.cusps().any())
        if saved:
            self._last_search = self.loss.searched_at, saved.searched_at
            self.loss.evaluations += saved.history[-1].evaluations
            self._lbfgs.load_memory(saved.memory)

    def _enter(self, number: int) -> None:
        """Make the model compute the objective of this stage."""
        self._current = number
        self._stage_context.close()
        self._stage_context.enter_context(self._stages[number].applied())

    def _switch_to(self, number: int) -> None:
        """Enter another stage, keeping the optimiser's position and memory."""
        self._enter(number)
        self._lbfgs.continue_at(self.loss.with_new_neighbors(self._lbfgs.point.x))

    def _return_to_user_start_if_better(self) -> None:
        start, lbfgs = self._user_start, self._lbfgs
        if start is not None and start.value < lbfgs.point.value:
            lbfgs.continue_at(self.loss.with_new_neighbors(start.x))
            lbfgs.fix(lbfgs.fixed)  # Fixed coordinates now stay at their new values.
        self._user_start = None

    def _iterate(self, earlier: Outcome, schedule: SearchSchedule) -> Outcome:
        """Iterate in the current stage. The cheap stages may use only half of the allowed iterations."""

        def after_iteration(history: list[Iteration]) -> None:
            self._report(history[-1])
            if self._breakdown:
                self._breakdown.check()
            if self._options.checkpoint:
                self._options.checkpoint.save(self._name, self._fit_state(schedule, history))

        limit = self._max_iterations if self._current == self._last else self._max_iterations // 2
        sampled = self._stages[self._current].share < 1
        return iterate(self.loss, self._lbfgs, limit, after_iteration, earlier.history, schedule, sampled)

    def _default_start(self) -> np.ndarray:
        """Return the ``[p]`` starting values that the data suggest, with NaN where they suggest none."""
        vector = self._vector
        vector.assign(vector.start)
        return vector.encode(reset_starting_values(self._model.likelihood, vector.components, self.variance))

    def _fit_state(self, schedule: SearchSchedule, history: list[Iteration]) -> FitState:
        """Return what a checkpoint needs to resume after this iteration."""
        searched_at = self.loss.searched_at
        if searched_at is not self._last_search[0]:
            self._last_search = searched_at, self._state_dict_at(searched_at)
        return FitState(
            state=self._state_dict_at(self._lbfgs.point.x),
            searched_at=self._last_search[1],
            searches=asdict(schedule),
            stage=self._current,
            memory=self._lbfgs.memory(),
            mean_basis=self._vector.mean_basis,
            history=history,
            baseline=self._breakdown.baseline if self._breakdown else None,
        )

    def _state_dict_at(self, x: np.ndarray) -> dict[str, torch.Tensor]:
        self.loss.assign(x)
        return {name: value.to("cpu", copy=True) for name, value in self._model.state_dict().items()}

    @torch.no_grad()
    def _restore(self, saved: FitState) -> None:
        """Load the saved parameters with the neighbours that they had, so that the objective is the same."""
        model = self._model
        model.load_state_dict(saved.searched_at)
        self._objective(model(*model.train_inputs), model.train_targets, *model.train_inputs)
        # `load_state_dict` would discard the neighbours that were just found.
        for name, parameter in model.named_parameters():
            parameter.copy_(saved.state[name])


def _any_set(model: gpytorch.Module) -> bool:
    """Return whether a trainable kernel or noise parameter has been set, fitted or loaded."""
    return any(
        not module.is_default(name.removeprefix("raw_")) if isinstance(module, SettableModule) else raw.any()
        for module in model.modules()
        if isinstance(module, gpytorch.kernels.Kernel | HomoskedasticNoise)
        for name, raw in module.named_parameters(recurse=False)
        if raw.requires_grad
    )


def _mostly_set(model: gpytorch.Module) -> bool:
    """Return whether most raw parameters are nonzero, which suggests that the model was fitted before."""
    moved = [bool(parameter.any()) for parameter in model.parameters() if parameter.requires_grad]
    return 2 * sum(moved) > len(moved)
