"""A model's objective as a function of one vector, for the optimiser to minimise.

The iterations of a fit, and when the neighbours are searched again.

Second runs of L-BFGS, for the two places where the slope misleads it: a plateau and a cusp.

On a plateau the covariance has stopped depending on a parameter, such as a lengthscale far below the distance
between points. A rough kernel with advection has a cusp wherever the drift carries one place onto another,
and so always at zero velocity.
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
from .lbfgs import BoxLBFGS, Point
from .transforms import ParameterVector

NUMERICAL_ERRORS = (NotPSDError, NanError, LinAlgError, NotConvergedError)


class Iteration(NamedTuple):
    """The state after an iteration. Iteration 0 is the start.

    Attributes:
        iteration: Steps taken so far.
        objective: The objective per row, which the fit maximises.
        gradient_norm: The largest slope that does not push against a bound.
        evaluations: Evaluations of the objective and its gradient so far.
        neighbors_updated: Whether the neighbours were searched again after this step.
    """

    iteration: int
    objective: float
    gradient_norm: float
    evaluations: int
    neighbors_updated: bool


class Loss:
    """Minus the objective, averaged over the batch. It counts its evaluations and keeps the best."""

    def __init__(
        self, model: gpytorch.Module, objective: gpytorch.Module, coordinates: ParameterVector
    ) -> None:
        self._model, self._objective, self._coordinates = model, objective, coordinates
        self.adaptive = [m for m in model.modules() if isinstance(m, Approximation) and m.adaptive]
        self._ranks, self.evaluations = ranks_of(model), 0
        self.best, self.searched_at = _undefined(coordinates.start), coordinates.start

    def __call__(self, x: np.ndarray) -> Point:
        """The point at `[p]` coordinates, with an infinite value where the objective is undefined."""
        try:
            return self.evaluate(x)
        except (*NUMERICAL_ERRORS, FloatingPointError):
            return _undefined(x)

    def evaluate(self, x: np.ndarray) -> Point:
        """The point at `[p]` coordinates, or an error where the objective is undefined."""
        self.evaluations += 1
        self._coordinates.assign(x)
        model, inputs = self._model, self._model.train_inputs
        loss = -self._objective(model(*inputs), model.train_targets, *inputs).mean()
        numbers = np.append(loss.item(), self._coordinates.gradient(loss))
        numbers = self._ranks.sum(torch.from_numpy(numbers)).numpy() / self._ranks.size
        point = Point(x, float(numbers[0]), numbers[1:], getattr(self._objective, "noise", 0.0))
        if not (np.isfinite(point.value) and np.isfinite(point.gradient).all()):
            raise FloatingPointError("The objective or its gradient is not finite.")
        if point.value < self.best.value:
            self.best = point
        return point

    def assign(self, x: np.ndarray) -> None:
        """Put the parameters at `[p]` coordinates into the model."""
        self._coordinates.assign(x)

    def with_new_neighbors(self, x: np.ndarray) -> Point:
        """Search again at `[p]` coordinates, and return the point there."""
        # Values under other neighbours cannot be compared with the ones to come.
        self.best, self.searched_at = _undefined(x), x
        self._coordinates.assign(x)
        for approximation in self.adaptive:
            approximation.update_neighbors()
        return self.evaluate(x)


def _undefined(x: np.ndarray) -> Point:
    return Point(x, np.inf, np.zeros_like(x))


# Neighbour sets are discrete, so parameters and neighbours could chase each other for ever.
_MOST_RESUMES = 3
# New neighbours move the objective even when the optimum stays put. If a resumed fit gains less than this
# share of that jump, another search would only draw another sample of the same noise.
_SETTLED = 0.25
# A move of the coordinates that changes only the last few neighbours, between which there is little to
# choose.
_NEAR = 0.1
_UNDEFINED = (
    "It cannot be computed a step further on, as when the covariance is nearly singular (raise the noise's "
    "lower bound)"
)
_NOT_SMOOTH = (
    "It is not smooth here. The cause may be a kink in one parameter (freeze it), a random model (dropout), "
    "or rounding (use float64, or raise the noise's lower bound)"
)


class Outcome(NamedTuple):
    """How the iterations ended."""

    converged: bool
    message: str
    history: list[Iteration]


@dataclass
class SearchSchedule:
    """What decides whether the neighbours are searched again. A checkpoint keeps it.

    Attributes:
        refining: Whether the parameters start nearly right. One search at convergence is then enough, and
            none if they have hardly moved.
        resumes: How often the fit has gone on after a search at convergence.
        settled_above: The value that it must pass for another to be worth it.
        moved: The largest change of a coordinate so far.
    """

    refining: bool = False
    resumes: int = 0
    settled_above: float = math.inf
    moved: float = 0.0


def iterate(
    problem: Loss,
    optimizer: BoxLBFGS,
    max_iterations: int,
    report: Callable[[list[Iteration]], None],
    earlier: Sequence[Iteration] = (),
    state: SearchSchedule | None = None,
    sampled: bool = False,
) -> Outcome:
    """Step until convergence, with new neighbours after steps 1, 2, 4, ... and at convergence.

    It goes on from any `earlier` iterations, and keeps `state` up to date. A ``sampled`` objective is so
    cheap beside a search that it searches only after steps 4, 16, 64, ...
    """
    history, state = list(earlier), state or SearchSchedule()
    iteration, origin, moved = history[-1].iteration if history else 0, optimizer.point.x, state.moved
    stalled, searching = False, bool(problem.adaptive)
    while True:
        converged = optimizer.converged()
        state.moved = moved + float(np.abs(optimizer.point.x - origin).max(initial=0))
        spent = state.resumes == (1 if state.refining else _MOST_RESUMES) or (
            state.refining and state.moved < _NEAR
        )
        if converged and (spent or optimizer.point.value > state.settled_above):
            searching = False
        scheduled = iteration & (iteration - 1) == 0 and not (state.refining or state.resumes or stalled)
        scheduled &= not sampled or (iteration > 1 and iteration.bit_length() % 2 == 1)
        update = searching and iteration > 0 and (converged or scheduled)
        if update:
            before = optimizer.point.value
            optimizer.restart_at(problem.with_new_neighbors(optimizer.point.x))
            jump = abs(optimizer.point.value - before)
            if converged and jump > optimizer.tolerance:
                converged, stalled, state.resumes = optimizer.converged(), False, state.resumes + 1
                state.settled_above = optimizer.point.value - _SETTLED * jump
        if history and history[-1].iteration == iteration:
            update |= history.pop().neighbors_updated
        value, slope = -optimizer.point.value, optimizer.gradient_norm
        history.append(Iteration(iteration, value, slope, problem.evaluations, update))
        report(history)
        if converged:
            return Outcome(True, "The fit converged.", history)
        if stalled:
            cause = _UNDEFINED if optimizer.met_undefined else _NOT_SMOOTH
            reason = f"no step improves the objective, though its slope is {slope:.2g}. {cause}"
            break
        if iteration >= max_iterations:
            reason = f"it reached max_iterations={max_iterations}. Call fit again to go on"
            break
        stalled = not optimizer.step()
        iteration += not stalled
    return Outcome(False, f"The fit did not converge: {reason}.", history)


# A distance from the data's own start, in coordinates: a factor of 4.5 for a scale.
_FAR = 1.5
# One unit beyond an optimum that the data determine, the slope is larger than this.
_FLAT = 1e-3
# A fit that gains less than this for each row began at an optimum, as when it is run again.
_REFIT = 0.01
# A second run must gain this many tolerances, or it has only found the same optimum again.
_BETTER = 10
# Speeds, in typical ranges per typical gap: those that count as zero, and those to start again from.
_STILL, _SPEEDS = 1e-3, (0.1, 0.3, 1.0)
_CUSP_ROUNDS = 3

# Iterate from the optimiser's point, after an earlier outcome.
Run = Callable[[Outcome, SearchSchedule], Outcome]


class Restarts:
    """Take an optimiser on from where it stopped, and leave it at the best of its runs.

    Args:
        find_start: Returns the `[p]` coordinates of the starting values that the data suggest, with NaN
            where they suggest none.
        find_cusps: Returns which of the `[p]` coordinates are the velocity of a rough kernel.

    Attributes:
        kept: The end of the first run while a second one is under way.
    """

    def __init__(
        self,
        problem: Loss,
        optimizer: BoxLBFGS,
        find_start: Callable[[], np.ndarray],
        find_cusps: Callable[[], np.ndarray],
    ) -> None:
        self._problem, self._optimizer = problem, optimizer
        self._find_start, self._find_cusps = find_start, find_cusps
        self._given, self._given_value = optimizer.point.x, optimizer.point.value
        self.kept: Point | None = None

    @cached_property
    def _suggested(self) -> np.ndarray:
        return self._find_start()

    @property
    def _start(self) -> np.ndarray:
        return np.where(np.isnan(self._suggested), self._given, self._suggested)

    def leave_plateau(self, outcome: Outcome, run: Run) -> Outcome:
        """Run from the data's own start, if one far from it has led to a stall or to a flat objective."""
        if (
            not (outcome.converged or self._optimizer.stuck)
            or not (abs(self._given - self._start) > _FAR).any()
        ):
            return outcome
        optimizer, x = self._optimizer, self._optimizer.point.x
        far = abs(x - self._suggested) > _FAR
        if outcome.converged:
            if not far.any():
                return outcome
            if self._is_refit():
                return outcome
            beyond = self._problem((x + far * np.sign(x - self._start)).clip(*optimizer.box))
            # The best point so far is what the model gets in the end, and must be the reported one.
            self._problem.best = optimizer.point
            if (abs(beyond.gradient[far]) > _FLAT).all():
                return outcome
        return self._second_run(self._start, outcome, run, must_end=True)[0]

    def _is_refit(self) -> bool:
        """Whether the given values were an optimum already, and a better one than the data's own start."""
        end = self._optimizer.point
        if self._given_value - end.value > _REFIT:
            return False
        worse = self._problem(self._start).value > end.value
        self._problem.best = end
        return worse

    def leave_cusp(self, outcome: Outcome, run: Run) -> Outcome:
        """After a stall, converge with the velocity held, and then try to beat that with a free velocity."""
        optimizer = self._optimizer
        for rounds_left in range(_CUSP_ROUNDS, -1, -1):
            if not (optimizer.held.any() if outcome.converged else optimizer.stuck):
                break
            self._problem.assign(optimizer.point.x)
            if not (cusps := self._find_cusps()).any():
                break
            still = cusps & (abs(optimizer.point.x - self._start) < _STILL)
            if not outcome.converged:
                optimizer.start_afresh(
                    self._problem.evaluate(np.where(still, self._start, optimizer.point.x))
                )
                optimizer.hold(cusps)
                outcome = run(outcome, SearchSchedule())
            if not (outcome.converged and rounds_left):
                break
            outcome, gained = self._second_run(self._moving(still), outcome, run)
            if not gained:
                break
        return outcome

    def _moving(self, still: np.ndarray) -> np.ndarray:
        """The best of a few velocities. At zero the gradient leaves the cusp out, and so shows the drift."""
        point = self._optimizer.point
        downhill = -point.gradient * still
        if not downhill.any():
            return point.x
        trials = (point.x + speed * downhill / np.linalg.norm(downhill) for speed in _SPEEDS)
        return min((self._problem(x.clip(*self._optimizer.box)) for x in trials), key=lambda p: p.value).x

    def _second_run(
        self, x: np.ndarray, outcome: Outcome, run: Run, must_end: bool = False
    ) -> tuple[Outcome, bool]:
        """Run from `[p]` coordinates, and go back unless that is better. Says whether it was.

        With ``must_end``, the fit has not converged if this run is cut short by the limit on iterations.
        """
        optimizer, problem = self._optimizer, self._problem
        first, memory, held, searched_at = (
            optimizer.point,
            optimizer.memory(),
            optimizer.held,
            problem.searched_at,
        )
        self.kept, gained, cut_short = first, False, None
        try:
            start = problem.with_new_neighbors(x)
        except (*NUMERICAL_ERRORS, FloatingPointError):
            pass
        else:
            optimizer.start_afresh(start)
            outcome = run(_after_jump(outcome), SearchSchedule())
            cut_short = outcome if must_end and not (outcome.converged or optimizer.stuck) else None
            gained = optimizer.point.value < first.value - _BETTER * optimizer.tolerance
        if not gained:
            # With the neighbours that it had, the first run's end is an optimum still.
            problem.with_new_neighbors(searched_at)
            optimizer.start_afresh(problem.evaluate(first.x))
            problem.best = optimizer.point
            optimizer.hold(held)
            optimizer.recall(memory)
            outcome = run(_after_jump(outcome), SearchSchedule(refining=True))
        self.kept = None
        return (cut_short or outcome)._replace(history=outcome.history), gained


def _after_jump(outcome: Outcome) -> Outcome:
    """Count a jump to another point as a step, so that the history keeps the point before it."""
    last = outcome.history[-1]
    return outcome._replace(history=[*outcome.history, last._replace(iteration=last.iteration + 1)])
