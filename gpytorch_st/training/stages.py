"""Run L-BFGS on a sequence of objectives, from the cheapest to the full one."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass

import gpytorch
import numpy as np
import torch
from gpytorch.likelihoods.noise_models import HomoskedasticNoise

from .._checks import check_count
from ..approximations import ranks_of
from ..kernels.settable import SettableModule
from .checkpoint import Checkpoint, FitState
from .head_starts import Stage, plan_stages
from .inference import BreakdownError, inference_of
from .initialization import initialize, reset_starting_values
from .lbfgs import BoxLBFGS, Point
from .schedule import NUMERICAL_ERRORS, Iteration, Loss, Outcome, Restarts, SearchSchedule, iterate

# A start with a smaller gradient than this is closer to the optimum than a sample's optimum would be.
_SMALL_GRADIENT = 0.01
# For a sample, a smaller gain in the total log likelihood is far below the sampling error. Steps that
# small would only lead onto plateaus, such as that of a vanishing noise, which the full data may not share.
_SAMPLE_GAIN = 0.1
# Along a ridge that is flat in one stage, Newton's step would overshoot in the next. So the Hessian is
# taken to leave no direction a larger standard error than this, on all rows.
_WIDEST_ERROR = 0.2
# Where a stage cannot be computed at the last one's optimum, it tries these fractions of the way there.
_RETREATS = (1.0, 0.75, 0.5)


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

        schedule = SearchSchedule(**saved.searches) if saved else SearchSchedule(refining=first > 0)
        for number in range(first, self._last):
            try:
                outcome = self._run_stage(outcome, schedule, set_by_user and number == first)
                if self._breakdown:
                    self._breakdown.check()
                self._switch_to(number + 1)
                schedule = SearchSchedule(refining=True)
            except BreakdownError:
                # A sample can have too few wet rows, although the next one has enough.
                self._enter(number + 1)
                lbfgs.restart_at(self.loss.with_new_neighbors(self._vector.start))
                schedule = SearchSchedule()
        self._return_to_user_start_if_better()
        return self._run_stage(outcome, schedule, set_by_user and first == self._last)

    def _run_stage(self, earlier: Outcome, schedule: SearchSchedule, maybe_on_plateau: bool) -> Outcome:
        """Iterate to convergence in the current stage, with restarts where they may help."""
        stage, restarts = self._stages[self._current], self._restarts
        self._lbfgs.min_gain = max(self._options.tolerance / stage.share, _SAMPLE_GAIN / stage.rows)
        outcome = self._iterate(earlier, schedule)
        if restarts is None or not self._max_iterations:
            return outcome
        if maybe_on_plateau:
            outcome = restarts.leave_plateau(outcome, self._iterate)
        outcome = restarts.leave_cusp(outcome, self._iterate)
        # Evaluations are cheapest in the first stage, so the Hessian is estimated there at least.
        if self._current == 0 < self._last or stage.before_costly:
            rows = ranks_of(self._model).count(self._model.train_targets.size(-1))
            self._lbfgs.estimate_hessian(least=1 / (rows * _WIDEST_ERROR**2))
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
            self._enter(self._stage_of(saved) if saved else 0)
            self._set_up(saved)
            return
        # Only the full objective can tell whether the model is near its optimum already.
        self._enter(self._last)
        self._set_up(None)
        if self._lbfgs.gradient_norm >= _SMALL_GRADIENT:
            self._user_start = self._lbfgs.point
            self._switch_to(0)

    def _stage_of(self, saved: FitState) -> int:
        """Return the stage to resume in, which is the last one if the fit began with other stages."""
        return saved.stage if saved.shares == [stage.share for stage in self._stages] else self._last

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
        x, start = self._lbfgs.point.x, self._vector.start
        for fraction in _RETREATS:
            with suppress(*NUMERICAL_ERRORS):
                return self._lbfgs.continue_at(self.loss.with_new_neighbors(x + (1 - fraction) * (start - x)))
        return self._lbfgs.restart_at(self.loss.with_new_neighbors(start))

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
            # A sample says little about the mean, whose early steps overshoot. It is checked at its end.
            if self._breakdown and self._stages[self._current].share == 1:
                self._breakdown.check()
            if self._options.checkpoint:
                self._options.checkpoint.save(self._name, self._fit_state(schedule, history))

        head_start = self._current < self._last
        limit = self._max_iterations // 2 if head_start else self._max_iterations
        return iterate(self.loss, self._lbfgs, limit, after_iteration, earlier.history, schedule, head_start)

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
            shares=[stage.share for stage in self._stages],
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
