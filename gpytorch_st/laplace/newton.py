"""The mode of the latent process, by damped Newton steps."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..operators.precision import NotConvergedError
from .observations import Observations

_STEPS, _HALVINGS, _DOUBLINGS = 200, 100, 10
# The squared Newton decrement, per row, from which one more step ends at the mode to about 1e-9 or 1e-6.
_EXACT, _ENOUGH = 1e-11, 1e-7
# Below this decrement per row, a step that does not lower it has met the rounding of the gradient.
_STALLED = 1e-6
# An error in the mode enters the gradient multiplied by W, so above this curvature the tolerance shrinks.
_STIFF = 1e3


class Posterior(Protocol):
    """A prior with a curvature ``W`` added to its precision."""

    exact: bool

    def step(self, state: Tensor, slope: Tensor) -> tuple[Tensor, float]:
        """Newton's step for the state, given the likelihood's gradient, and the squared decrement."""

    def log_determinant(self) -> Tensor:
        """``log det(I + K W)``."""

    def variances(self) -> Tensor:
        """The diagonal of ``(K^-1 + W)^-1``, exact or unbiased."""

    def gradients(self, state: Tensor, slope: Tensor, pull: Tensor) -> tuple[Tensor, list[Tensor]]:
        """``(K^-1 + W)^-1 pull``, and the objective's gradient in the prior's `tensors`.

        ``pull`` is the gradient of the objective in the mode, all of which comes from the determinant.
        """


class Prior(Protocol):
    """``N(0, K)`` at the distinct points. A vector of its own choosing, the state, stands for the values."""

    tensors: list[Tensor]

    def origin(self) -> Tensor:
        """The state of zero values."""

    def values(self, state: Tensor) -> Tensor:
        """The process ``b``."""

    def penalty(self, state: Tensor) -> Tensor:
        """``b' K^-1 b / 2``."""

    def given(self, curvature: Tensor) -> Posterior:
        """The Gaussian approximation for these ``W``."""


class Mode(NamedTuple):
    """The mode, and the Gaussian approximation there.

    Attributes:
        remainder: What one more step would add to the values. With a huge ``W`` it changes the likelihood's
            gradient even when it is below their rounding. ``slope`` includes that change.
    """

    state: Tensor
    values: Tensor
    slope: Tensor
    log_joint: Tensor
    posterior: Posterior
    steps: int
    remainder: Tensor | float = 0.0


class _Point(NamedTuple):
    height: float
    log_joint: Tensor  # the height, where it was computed
    state: Tensor
    values: Tensor
    derivatives: Callable[[], tuple[Tensor, ...]]


def _search(
    prior: Prior, point: Callable[[Tensor], _Point], here: _Point, direction: Tensor, decrement: float
) -> _Point | None:
    """A better point along Newton's direction, whose slope at the start is ``decrement``."""
    rows, rounding = len(here.values), 100 * torch.finfo(direction.dtype).eps * abs(here.height)
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        trial = point(here.state + length * direction)
        gain = trial.height - here.height
        if gain >= 1e-4 * length * decrement - rounding:
            break
        # The terms of a log density can be far larger than their sum, whose rounding then hides a gain.
        # The slope along the line stays accurate, and on a concave function it tells of an overshoot.
        if gain > -100 * rows:
            change = (trial.derivatives()[0] - here.derivatives()[0]) @ prior.values(direction)
            if float(change - 2 * length * prior.penalty(direction)) >= -1.1 * decrement:
                return trial
    else:
        return None
    # Far up an exponential, a full step moves by one only, and gains 0.63 of the decrement in place of 0.5.
    if not halvings and gain > 0.6 * decrement > 100 * rows:
        for doublings in range(1, _DOUBLINGS):
            further = point(here.state + 2.0**doublings * direction)
            if further.height <= trial.height:
                break
            trial = further
    return trial


@torch.no_grad()
def find_mode(prior: Prior, data: Observations, start: Tensor | None) -> Mode:
    """Maximise ``log p(y | b) - b' K^-1 b / 2``, from an earlier state if that is better than zero."""
    likelihood = data.at_present_parameters()

    def point(state: Tensor) -> _Point:
        values = prior.values(state)
        total, derivatives = likelihood(values)
        height = (total - prior.penalty(state)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return _Point(float(height), height, state, values, cache(derivatives))

    origin = prior.origin()
    starts = [origin] if start is None or start.shape != origin.shape else [start.to(origin), origin]
    here = max(map(point, starts), key=lambda candidate: candidate.height)
    if here.height == -torch.inf:
        raise NotConvergedError(
            "The likelihood is zero or undefined at the prior mean. Start the mean near the data."
        )
    rounding, finished, previous = 100 * torch.finfo(origin.dtype).eps, False, torch.inf
    for steps in range(_STEPS):
        slope, curvature = here.derivatives()
        posterior, stiffness = prior.given(curvature), max(float(curvature.max()) / _STIFF, 1.0)
        if finished and stiffness == 1:
            return Mode(here.state, here.values, slope, here.log_joint, posterior, steps)
        direction, decrement = posterior.step(here.state, slope)
        if finished:
            rest = prior.values(direction)
            state, slope = here.state + direction, slope - curvature * rest
            return Mode(state, here.values, slope, here.log_joint + decrement / 2, posterior, steps, rest)
        tolerance = max(_EXACT if posterior.exact else _ENOUGH, rounding) / stiffness
        finished = decrement <= tolerance * len(slope) or previous <= decrement <= _STALLED * len(slope)
        found = (
            point(here.state + direction) if finished else _search(prior, point, here, direction, decrement)
        )
        if found is None:
            break
        here, previous = found, decrement
    raise NotConvergedError(
        "Newton's method did not find the mode of the latent process. "
        "Check that the likelihood is log-concave and that the kernel's variance is not huge."
    )
