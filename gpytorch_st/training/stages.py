"""Cheap stand-ins for the objective, which take a fit most of its way.

A sample of the rows has nearly the optimum and the curvature of all of them, and so has Vecchia those of VIF.

The way from the starting values through the stages of a fit.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.likelihoods.noise_models import HomoskedasticNoise

from .._checks import check_count
from ..approximations import Approximation, VIFKernel
from ..approximations.seams import ApproximateCovariance
from ..kernels.settable import SettableModule
from .breakdown import LaplaceBreakdownCheck
from .checkpoint import Checkpoint, FitState
from .forecast import ForecastLogLikelihood
from .initialization import prepare, reset_starts
from .lbfgs import BoxLBFGS, Point
from .objectives import ExactMarginalLogLikelihood
from .schedule import NUMERICAL_ERRORS, Iteration, Loss, Outcome, Restarts, SearchSchedule, iterate

# From this many rows and neighbours on, VIF starts without its inducing points.
_HEAD_START_ROWS, _HEAD_START_NEIGHBORS = 2000, 10
# Each sample is this many times the one before. The first has at least so many rows, and so many for each
# inducing point, with fewer of which these would fit the sample's noise.
_GROWTH, _LEAST_ROWS, _ROWS_EACH = 8, 10_000, 20


@dataclass(frozen=True)
class Stage:
    """One objective on the way. By default it is the real one.

    Attributes:
        kernel: The approximation that is simplified.
        share: The share of the rows that is scored.
        as_vecchia: Whether the inducing points are left out.
    """

    kernel: Any = None
    share: float = 1.0
    as_vecchia: bool = False

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Make the model compute this objective."""
        with ExitStack() as stack:
            if self.as_vecchia:
                stack.enter_context(self.kernel.as_vecchia())
            if self.share < 1:
                stack.enter_context(self.kernel.sampled(self.share))
            yield


def plan_stages(model: gpytorch.Module, objective: gpytorch.Module) -> list[Stage]:
    """The stages of a fit, the real objective last."""
    if isinstance(objective, ForecastLogLikelihood) or not any(
        isinstance(m, Approximation) for m in model.modules()
    ):
        return [Stage()]
    covariance = model(*model.train_inputs).lazy_covariance_matrix
    if not isinstance(covariance, ApproximateCovariance):
        return [Stage()]
    kernel = covariance.kernel
    rows, rank = kernel.ranks.count(covariance.size(-1)), kernel.rank if isinstance(kernel, VIFKernel) else 0
    shares: list[float] = [1.0]
    # Laplace's mode ties all rows together, and series that share a covariance share its factors as well.
    series = model.train_targets.numel() // covariance.shape[:-1].numel()
    while (
        isinstance(objective, ExactMarginalLogLikelihood)
        and series <= 1
        and (rows * shares[0] / _GROWTH >= max(_LEAST_ROWS, _ROWS_EACH * rank))
    ):
        shares.insert(0, shares[0] / _GROWTH)
    stages = [Stage(kernel, share) for share in shares]
    suited = (
        rank and kernel.num_neighbors >= _HEAD_START_NEIGHBORS and not kernel.inducing_points.requires_grad
    )
    return [Stage(kernel, shares[0], True), *stages] if suited and rows >= _HEAD_START_ROWS else stages


# A start with less slope than this is nearer to the optimum than the smallest sample's own would be.
_FLAT = 0.01


@dataclass(frozen=True)
class FitOptions:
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


class StagedOptimizer:
    """An optimiser at work on a model. `close` leaves the model with the best parameters so far.

    Attributes:
        problem: The objective in the optimiser's coordinates.
        variance: That of the targets about their mean.
    """

    def __init__(
        self, model: gpytorch.Module, objective: gpytorch.Module, options: FitOptions, name: str
    ) -> None:
        self._model, self._objective, self._options, self._name = model, objective, options, name
        self._stage, self._started = ExitStack(), False
        # A start that the real objective has judged. Only the last stage can tell whether it is beaten.
        self._to_beat: Point | None = None
        self._restarts: Restarts | None = None
        # The coordinates of the last search that a checkpoint has seen, and the state there.
        self._searched: tuple[object, dict[str, torch.Tensor]] = (None, {})

    def run(
        self, resolution: float, tolerance: float, saved: FitState | None, report: Callable[[Iteration], None]
    ) -> Outcome:
        """Start or resume, and converge in each stage. ``resolution`` is as for `prepare`."""
        model, limit = self._model, self._options.max_iterations
        stages = plan_stages(model, self._objective) if limit else [Stage()]
        was_set = _any_set(model)
        optimizer, first = self._begin(stages, resolution, tolerance, saved)
        restarts = self._restarts = Restarts(
            self.problem, optimizer, self._data_start, self._coordinates.cusps
        )
        last = len(stages) - 1
        watch = LaplaceBreakdownCheck(model, saved.baseline if saved else None)
        outcome = Outcome(False, "", saved.history if saved else [])
        if outcome.history and outcome.history[-1].iteration >= limit:
            limit += outcome.history[-1].iteration

        def after(stage: int, searches: SearchSchedule, history: list[Iteration]) -> None:
            report(history[-1])
            watch.check()
            if checkpoint := self._options.checkpoint:
                if self.problem.searched_at is not self._searched[0]:
                    self._searched = self.problem.searched_at, self._state_at(self.problem.searched_at)
                states = self._state_at(optimizer.point.x), self._searched[1]
                progress = FitState(
                    *states,
                    asdict(searches),
                    stage,
                    optimizer.memory(),
                    self._mean_basis,
                    history,
                    watch.baseline,
                )
                checkpoint.save(self._name, progress)

        def go_on(stage: int, earlier: Outcome, searches: SearchSchedule) -> Outcome:
            steps = limit if stage == last else limit // 2
            report, sampled = partial(after, stage, searches), stages[stage].share < 1
            return iterate(self.problem, optimizer, steps, report, earlier.history, searches, sampled)

        for number, stage in enumerate(stages[first:], first):
            if number > first:
                self._move(stage, optimizer)
            if number == last and self._to_beat is not None:
                if self._to_beat.value < optimizer.point.value:
                    optimizer.restart_at(self.problem.with_new_neighbors(self._to_beat.x))
                    optimizer.hold(optimizer.held)
                self._to_beat = None
            # The same gain in the sum over the scored rows, beside which a sample's own noise is large.
            optimizer.least_gain = tolerance / stage.share
            searches = (
                SearchSchedule(**saved.searches) if saved and number == first else SearchSchedule(number > 0)
            )
            run = partial(go_on, number)
            outcome = run(outcome, searches)
            if not limit:
                break
            if was_set and number == first:
                outcome = restarts.leave_plateau(outcome, run)
            outcome = restarts.leave_cusp(outcome, run)
            if stage.share == stages[0].share < 1 and not stage.as_vecchia:
                optimizer.measure_curvature()
        return outcome

    def close(self) -> None:
        """Leave the stage, and put the best parameters into the model."""
        with self._stage:
            if self._started:
                best, kept = self.problem.best, self._restarts.kept if self._restarts else None
                self.problem.assign((self._to_beat or (kept if kept and kept.value < best.value else best)).x)

    def _data_start(self) -> np.ndarray:
        """The coordinates of the starting values that the data suggest, and NaN where they suggest none."""
        coordinates = self._coordinates
        coordinates.assign(coordinates.start)
        return coordinates.locate(reset_starts(self._model.likelihood, coordinates.terms, self.variance))

    def _enter(self, stage: Stage) -> None:
        self._stage.close()
        self._stage.enter_context(stage.entered())

    def _move(self, stage: Stage, optimizer: BoxLBFGS) -> None:
        self._enter(stage)
        optimizer.restart_at(self.problem.with_new_neighbors(optimizer.point.x))

    def _begin(
        self, stages: list[Stage], resolution: float, tolerance: float, saved: FitState | None
    ) -> tuple[BoxLBFGS, int]:
        """Enter the stage to go on from, and return an optimiser in it with the stage's number."""
        last = len(stages) - 1
        if saved or not last or not _mostly_set(self._model):
            first = min(saved.stage, last) if saved else 0
            self._enter(stages[first])
            return self._start(resolution, tolerance, saved), first
        # The model may be near its optimum, which only the real objective can tell.
        self._enter(stages[last])
        optimizer = self._start(resolution, tolerance, None)
        if optimizer.gradient_norm < _FLAT:
            return optimizer, last
        self._to_beat = optimizer.point
        self._move(stages[0], optimizer)
        return optimizer, 0

    def _state_at(self, x: np.ndarray) -> dict[str, torch.Tensor]:
        self.problem.assign(x)
        return {name: value.to("cpu", copy=True) for name, value in self._model.state_dict().items()}

    @torch.no_grad()
    def _restore(self, saved: FitState) -> None:
        """Bring back the parameters with the neighbours that they had, so that the objective is the same."""
        model = self._model
        model.load_state_dict(saved.searched_at)
        self._objective(model(*model.train_inputs), model.train_targets, *model.train_inputs)
        # Loading a state would drop the neighbours.
        for name, parameter in model.named_parameters():
            parameter.copy_(saved.state[name])

    def _start(self, resolution: float, tolerance: float, saved: FitState | None) -> BoxLBFGS:
        try:
            if saved:
                self._restore(saved)
            basis = saved.mean_basis if saved else None
            coordinates, self.variance = prepare(
                self._model, self._objective, resolution, saved is None, basis
            )
            self._coordinates, self._mean_basis = coordinates, coordinates.mean_basis
            self.problem = Loss(self._model, self._objective, coordinates)
            start = self.problem.evaluate(coordinates.start)
        except (*NUMERICAL_ERRORS, FloatingPointError) as error:
            raise ValueError(
                f"The objective cannot be computed at the starting values. {error} "
                "Check the values that you set or froze, and allow more noise if rows repeat."
            ) from error
        self._started, box = True, (coordinates.lower, coordinates.upper)
        optimizer = BoxLBFGS(self.problem, start, *box, coordinates.groups, tolerance)
        optimizer.has_cusps = bool(coordinates.cusps().any())
        if saved:
            self._searched = self.problem.searched_at, saved.searched_at
            self.problem.evaluations += saved.history[-1].evaluations
            optimizer.recall(saved.memory)
        return optimizer


def _any_set(model: gpytorch.Module) -> bool:
    """Whether a trainable parameter was set, fitted or loaded, so that the start is not the data's own."""
    return any(
        not module.is_default(name.removeprefix("raw_")) if isinstance(module, SettableModule) else raw.any()
        for module in model.modules()
        if isinstance(module, gpytorch.kernels.Kernel | HomoskedasticNoise)
        for name, raw in module.named_parameters(recurse=False)
        if raw.requires_grad
    )


def _mostly_set(model: gpytorch.Module) -> bool:
    """Whether the model may have been fitted before: most of its raw parameters have left zero."""
    moved = [bool(parameter.any()) for parameter in model.parameters() if parameter.requires_grad]
    return 2 * sum(moved) > len(moved)
