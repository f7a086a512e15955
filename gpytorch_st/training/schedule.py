"""The iterations of a fit, and when the neighbours are searched again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .lbfgs import BoxLBFGS
from .problem import Problem
from .result import Iteration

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
class Searches:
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
    problem: Problem,
    optimizer: BoxLBFGS,
    max_iterations: int,
    report: Callable[[list[Iteration]], None],
    earlier: Sequence[Iteration] = (),
    state: Searches | None = None,
    sampled: bool = False,
) -> Outcome:
    """Step until convergence, with new neighbours after steps 1, 2, 4, ... and at convergence.

    It goes on from any `earlier` iterations, and keeps `state` up to date. A ``sampled`` objective is so
    cheap beside a search that it searches only after steps 4, 16, 64, ...
    """
    history, state = list(earlier), state or Searches()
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
