"""Second runs of L-BFGS, for the two places where the slope misleads it: a plateau and a cusp.

On a plateau the covariance has stopped depending on a parameter, such as a lengthscale far below the distance
between points. A rough kernel with advection has a cusp wherever the drift carries one place onto another,
and so always at zero velocity.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .lbfgs import BoxLBFGS, Point
from .problem import NUMERICAL_ERRORS, Problem
from .schedule import Outcome, Searches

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
Run = Callable[[Outcome, Searches], Outcome]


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
        problem: Problem,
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
                outcome = run(outcome, Searches())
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
            outcome = run(_after_jump(outcome), Searches())
            cut_short = outcome if must_end and not (outcome.converged or optimizer.stuck) else None
            gained = optimizer.point.value < first.value - _BETTER * optimizer.tolerance
        if not gained:
            # With the neighbours that it had, the first run's end is an optimum still.
            problem.with_new_neighbors(searched_at)
            optimizer.start_afresh(problem.evaluate(first.x))
            problem.best = optimizer.point
            optimizer.hold(held)
            optimizer.recall(memory)
            outcome = run(_after_jump(outcome), Searches(refining=True))
        self.kept = None
        return (cut_short or outcome)._replace(history=outcome.history), gained


def _after_jump(outcome: Outcome) -> Outcome:
    """Count a jump to another point as a step, so that the history keeps the point before it."""
    last = outcome.history[-1]
    return outcome._replace(history=[*outcome.history, last._replace(iteration=last.iteration + 1)])
