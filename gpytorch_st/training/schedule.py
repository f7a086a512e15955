"""What happens between the L-BFGS steps of one stage: neighbour searches, the history, and restarts.

The neighbours depend on the parameters. They stay fixed during a step, so that the loss is smooth, and are
searched for again after some of the steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch.linalg import LinAlgError

from ..approximations import Approximation, ranks_of
from ..laplace import NotConvergedError
from ..operators.precision import float32_gradients
from .lbfgs import BoxLBFGS, Point
from .transforms import ParameterVector

NUMERICAL_ERRORS = (NotPSDError, NanError, LinAlgError, NotConvergedError, FloatingPointError)

# How often a converged fit may resume after a search. Neighbour sets are discrete, so searching and
# optimising could alternate for ever.
_MAX_RESUMES = 3
# New neighbours make the objective jump even if the optimum stays where it is. If the resumed fit gains less
# than this fraction of the jump, further searches would only add more of the same noise.
_SETTLED_FRACTION = 0.25
# A smaller change of the coordinates alters only the last few neighbours, which are nearly equally good.
_SMALL_MOVE = 0.1
# A smaller gain per row leaves the correlations between neighbours nearly as they were, however far the
# coordinates have moved along a ridge.
_SMALL_GAIN = 0.002

# A coordinate is far from its default start beyond this distance, which is a factor of 4.5 for a scale.
_FAR_DISTANCE = 1.5
# One unit away from an optimum that the data determine, the gradient is larger than this.
_PLATEAU_GRADIENT = 1e-3
# A fit that gains less than this per row began at an optimum, as when it is run a second time.
_REFIT_GAIN = 0.01
# A restart must gain this many tolerances. Otherwise it has only found the same optimum again.
_RESTART_GAIN = 10
# Speeds, in typical distances per typical time gap: what counts as zero, and where to restart from.
_ZERO_SPEED, _RESTART_SPEEDS = 1e-3, (0.1, 0.3, 1.0)
_CUSP_ROUNDS = 3

_UNDEFINED = (
    "It cannot be computed a step further on, as when the covariance is nearly singular (raise the noise's "
    "lower bound)"
)
_NOT_SMOOTH = (
    "It is not smooth here. The cause may be a kink in one parameter (freeze it), a random model (dropout), "
    "or rounding (use float64, or raise the noise's lower bound)"
)


class Iteration(NamedTuple):
    """The state of a fit after one iteration. Iteration 0 is the start.

    Attributes:
        iteration: The number of steps taken so far.
        objective: The objective per row, which the fit maximises.
        gradient_norm: The largest absolute entry of the gradient, projected onto the bounds.
        evaluations: The number of evaluations of the objective and its gradient so far.
        neighbors_updated: Whether the neighbours were searched for again after this step.
    """

    iteration: int
    objective: float
    gradient_norm: float
    evaluations: int
    neighbors_updated: bool


class Outcome(NamedTuple):
    """How the iterations ended."""

    converged: bool
    message: str
    history: list[Iteration]


class Loss:
    """The negative objective, averaged over the batch, as a function of the ``[p]`` parameter vector.

    Attributes:
        adaptive: The approximations whose neighbours depend on the parameters.
        evaluations: The number of evaluations so far.
        best: The lowest point since the latest neighbour search.
        searched_at: The parameter vector at that search.
    """

    def __init__(self, model: gpytorch.Module, objective: gpytorch.Module, vector: ParameterVector) -> None:
        self._model, self._objective, self._vector = model, objective, vector
        self.adaptive = [m for m in model.modules() if isinstance(m, Approximation) and m.adaptive]
        self._ranks, self.evaluations = ranks_of(model), 0
        self.best, self.searched_at = _undefined_point(vector.start), vector.start

    def __call__(self, x: np.ndarray) -> Point:
        """Evaluate at ``x``. Where the objective cannot be computed, the value is infinite."""
        try:
            return self.evaluate(x)
        except NUMERICAL_ERRORS:
            return _undefined_point(x)

    def evaluate(self, x: np.ndarray) -> Point:
        """Evaluate at ``x``, and raise one of `NUMERICAL_ERRORS` where the objective cannot be computed."""
        self.evaluations += 1
        self._vector.assign(x)
        model, inputs = self._model, self._model.train_inputs
        with float32_gradients():
            loss = -self._objective(model(*inputs), model.train_targets, *inputs).mean()
        # The value and the gradient are averaged over the ranks in one message.
        numbers = np.append(loss.item(), self._vector.gradient(loss))
        numbers = self._ranks.sum(torch.from_numpy(numbers)).numpy() / self._ranks.size
        point = Point(x, float(numbers[0]), numbers[1:], getattr(self._objective, "noise", 0.0))
        if not (np.isfinite(point.value) and np.isfinite(point.gradient).all()):
            raise FloatingPointError("The objective or its gradient is not finite.")
        if point.value < self.best.value:
            self.best = point
        return point

    def assign(self, x: np.ndarray) -> None:
        """Set the model's parameters from ``x``."""
        self._vector.assign(x)

    def with_new_neighbors(self, x: np.ndarray) -> Point:
        """Search for the neighbours again with the parameters ``x``, and evaluate there."""
        # Values computed with the old neighbours cannot be compared with the new ones.
        self.best, self.searched_at = _undefined_point(x), x
        self._vector.assign(x)
        for approximation in self.adaptive:
            approximation.update_neighbors()
        return self.evaluate(x)


def _undefined_point(x: np.ndarray) -> Point:
    return Point(x, np.inf, np.zeros_like(x))


@dataclass
class SearchSchedule:
    """Decides when to search for the neighbours again. Its fields are saved in checkpoints.

    Attributes:
        refining: Whether the parameters start close to the optimum. One search at convergence is then enough,
            and none is needed if they have hardly moved.
        resumes: How often the fit has resumed after a search at convergence.
        settled_above: If the fit converges at a loss above this, another search is not worthwhile.
        moved: The largest change of a coordinate since the latest search.
        gained: The decrease of the loss since then.
    """

    refining: bool = False
    resumes: int = 0
    settled_above: float = math.inf
    moved: float = 0.0
    gained: float = 0.0

    def is_due(self, iteration: int, head_start: bool) -> bool:
        """Return whether to search after this step: after 1, 2, 4, ..., or 4, 16, ... in a head start."""
        if self.refining or self.resumes or iteration.bit_count() != 1:
            return False
        return not head_start or (iteration > 1 and iteration.bit_length() % 2 == 1)

    def is_settled(self, loss: float, head_start: bool) -> bool:
        """Return whether a fit that has converged at this loss needs no further search."""
        if loss > self.settled_above:
            return True
        if self.refining or head_start:
            return self.resumes >= 1 or self.moved < _SMALL_MOVE or self.gained < _SMALL_GAIN
        return self.resumes == _MAX_RESUMES

    def record_resume(self, loss: float, jump: float) -> None:
        """Note that a search at convergence changed the loss by ``jump``, to ``loss``."""
        self.resumes += 1
        self.settled_above = loss - _SETTLED_FRACTION * jump


def iterate(
    loss: Loss,
    optimizer: BoxLBFGS,
    max_iterations: int,
    report: Callable[[list[Iteration]], None],
    earlier: Sequence[Iteration] = (),
    schedule: SearchSchedule | None = None,
    head_start: bool = False,
) -> Outcome:
    """Take L-BFGS steps until convergence, searching for new neighbours on a schedule and at convergence.

    Args:
        loss: The function that the optimiser minimises.
        optimizer: The optimiser, at the point to continue from.
        max_iterations: The limit on the number of steps, earlier ones included.
        report: Called with the history after each iteration.
        earlier: The history so far.
        schedule: Decides when to search. It is updated in place.
        head_start: Whether another stage follows. Searches are then rarer, as steps are much cheaper than a
            search, and the next stage searches again anyway.
    """
    history, schedule = list(earlier), schedule or SearchSchedule()
    iteration = history[-1].iteration if history else 0
    origin, moved_earlier, gained_earlier = optimizer.point, schedule.moved, schedule.gained
    stalled, may_search = False, bool(loss.adaptive)
    while True:
        converged = optimizer.converged()
        schedule.moved = moved_earlier + float(np.abs(optimizer.point.x - origin.x).max(initial=0))
        schedule.gained = gained_earlier + origin.value - optimizer.point.value
        if converged and schedule.is_settled(optimizer.point.value, head_start):
            may_search = False

        due = converged or (not stalled and schedule.is_due(iteration, head_start))
        search = may_search and iteration > 0 and due
        if search:
            before = optimizer.point.value
            optimizer.continue_at(loss.with_new_neighbors(optimizer.point.x))
            jump, origin = abs(optimizer.point.value - before), optimizer.point
            schedule.moved = schedule.gained = moved_earlier = gained_earlier = 0.0
            if converged and jump > optimizer.tolerance:
                # The new neighbours changed the loss, so this point may no longer be its minimum.
                schedule.record_resume(optimizer.point.value, jump)
                converged, stalled = optimizer.converged(), False

        value, gradient_norm = -optimizer.point.value, optimizer.gradient_norm
        _record(history, Iteration(iteration, value, gradient_norm, loss.evaluations, search))
        report(history)

        if converged:
            return Outcome(True, "The fit converged.", history)
        if stalled:
            cause = _UNDEFINED if optimizer.met_undefined else _NOT_SMOOTH
            reason = f"no step improves the objective, though its slope is {gradient_norm:.2g}. {cause}"
            break
        if iteration >= max_iterations:
            reason = f"it reached max_iterations={max_iterations}. Call fit again to go on"
            break
        stalled = not optimizer.step()
        if not stalled:
            iteration += 1
    return Outcome(False, f"The fit did not converge: {reason}.", history)


def _record(history: list[Iteration], entry: Iteration) -> None:
    """Append an entry. If no step was taken since the last entry, replace that one."""
    if history and history[-1].iteration == entry.iteration:
        replaced = history.pop()
        entry = entry._replace(neighbors_updated=entry.neighbors_updated or replaced.neighbors_updated)
    history.append(entry)


# Continues an earlier outcome by iterating from the optimiser's current point.
Run = Callable[[Outcome, SearchSchedule], Outcome]


class Restarts:
    """Restart L-BFGS where the gradient misleads it, and leave the optimiser at the best of its runs.

    On a plateau the covariance no longer depends on a parameter, such as a lengthscale far below the distance
    between points. A cusp arises for a rough kernel with advection, wherever the velocity carries one place
    onto another, and hence always at zero velocity.

    Args:
        loss: The function that the optimiser minimises.
        optimizer: The optimiser, still at its initial point.
        find_default: Returns the ``[p]`` default start: the values that the data suggest, or else NaN.
        find_cusps: Returns the ``[p]`` mask of the coordinates that are the velocity of a rough kernel.

    Attributes:
        first_run: The end point of the first run, while a second one is in progress.
    """

    def __init__(
        self,
        loss: Loss,
        optimizer: BoxLBFGS,
        find_default: Callable[[], np.ndarray],
        find_cusps: Callable[[], np.ndarray],
    ) -> None:
        self._loss, self._optimizer = loss, optimizer
        self._find_default, self._find_cusps = find_default, find_cusps
        self._initial, self._initial_value = optimizer.point.x, optimizer.point.value
        self.first_run: Point | None = None

    @cached_property
    def _suggested(self) -> np.ndarray:
        return self._find_default()

    @property
    def _default(self) -> np.ndarray:
        return np.where(np.isnan(self._suggested), self._initial, self._suggested)

    def leave_plateau(self, outcome: Outcome, run: Run) -> Outcome:
        """Restart from the default start, if a start far from it led to a stall or to a flat objective."""
        if not (outcome.converged or self._optimizer.stuck):
            return outcome
        if not (abs(self._initial - self._default) > _FAR_DISTANCE).any():
            return outcome
        optimizer, x = self._optimizer, self._optimizer.point.x
        far = abs(x - self._suggested) > _FAR_DISTANCE
        if outcome.converged:
            if not far.any() or self._is_refit():
                return outcome
            beyond = self._loss((x + far * np.sign(x - self._default)).clip(*optimizer.box))
            # The model ends up with `loss.best`, which must be the reported point and not this probe.
            self._loss.best = optimizer.point
            if (abs(beyond.gradient[far]) > _PLATEAU_GRADIENT).all():
                return outcome
        return self._second_run(self._default, outcome, run, must_finish=True)[0]

    def _is_refit(self) -> bool:
        """Return whether the initial point was an optimum already, and better than the default start."""
        end = self._optimizer.point
        if self._initial_value - end.value > _REFIT_GAIN:
            return False
        worse = self._loss(self._default).value > end.value
        self._loss.best = end
        return worse

    def leave_cusp(self, outcome: Outcome, run: Run) -> Outcome:
        """After a stall, converge with the velocity fixed, then try to do better with the velocity free."""
        optimizer = self._optimizer
        for rounds_left in range(_CUSP_ROUNDS, -1, -1):
            maybe_at_cusp = optimizer.fixed.any() if outcome.converged else optimizer.stuck
            if not maybe_at_cusp:
                break
            self._loss.assign(optimizer.point.x)
            if not (cusps := self._find_cusps()).any():
                break
            at_zero = cusps & (abs(optimizer.point.x - self._default) < _ZERO_SPEED)
            if not outcome.converged:
                optimizer.restart_at(self._loss.evaluate(np.where(at_zero, self._default, optimizer.point.x)))
                optimizer.fix(cusps)
                outcome = run(outcome, SearchSchedule())
            if not (outcome.converged and rounds_left):
                break
            outcome, gained = self._second_run(self._best_velocity(at_zero), outcome, run)
            if not gained:
                break
        return outcome

    def _best_velocity(self, at_zero: np.ndarray) -> np.ndarray:
        """Return the best of a few points downhill in the velocity coordinates that are at zero.

        The gradient at zero velocity omits the cusp, so it points along the drift in the data.
        """
        point = self._optimizer.point
        downhill = -point.gradient * at_zero
        if not downhill.any():
            return point.x
        trials = (point.x + speed * downhill / np.linalg.norm(downhill) for speed in _RESTART_SPEEDS)
        return min((self._loss(x.clip(*self._optimizer.box)) for x in trials), key=lambda p: p.value).x

    def _second_run(
        self, x: np.ndarray, outcome: Outcome, run: Run, must_finish: bool = False
    ) -> tuple[Outcome, bool]:
        """Run from ``x``, and go back unless it ends lower. Return the outcome and whether it ended lower.

        With ``must_finish``, the fit counts as not converged if this run reaches the iteration limit.
        """
        optimizer, loss = self._optimizer, self._loss
        first, searched_at = optimizer.point, loss.searched_at
        memory, fixed = optimizer.memory(), optimizer.fixed
        self.first_run, gained, cut_short = first, False, None
        try:
            start = loss.with_new_neighbors(x)
        except NUMERICAL_ERRORS:
            pass
        else:
            optimizer.restart_at(start)
            outcome = run(_after_jump(outcome), SearchSchedule())
            cut_short = outcome if must_finish and not (outcome.converged or optimizer.stuck) else None
            gained = optimizer.point.value < first.value - _RESTART_GAIN * optimizer.tolerance
        if not gained:
            # The end of the first run is an optimum only with the neighbours that it had.
            loss.with_new_neighbors(searched_at)
            optimizer.restart_at(loss.evaluate(first.x))
            loss.best = optimizer.point
            optimizer.fix(fixed)
            optimizer.load_memory(memory)
            outcome = run(_after_jump(outcome), SearchSchedule(refining=True))
        self.first_run = None
        return (cut_short or outcome)._replace(history=outcome.history), gained


def _after_jump(outcome: Outcome) -> Outcome:
    """Count a jump to another point as a step, so that the history keeps the point before the jump."""
    last = outcome.history[-1]
    return outcome._replace(history=[*outcome.history, last._replace(iteration=last.iteration + 1)])
