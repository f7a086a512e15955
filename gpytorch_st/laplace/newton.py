"""The mode of the latent process, by damped Newton steps."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..operators.precision import NotConvergedError
from .observations import Observations

_STEPS, _HALVINGS = 100, 40
# The squared Newton decrement, per row, from which one more step ends at the mode to about 1e-9 or 1e-6.
_EXACT, _ENOUGH = 1e-11, 1e-7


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
    """The mode, and the Gaussian approximation there."""

    state: Tensor
    values: Tensor
    slope: Tensor
    log_joint: Tensor
    posterior: Posterior
    steps: int


class _Point(NamedTuple):
    height: float
    log_joint: Tensor  # the height, where it was computed
    state: Tensor
    values: Tensor
    derivatives: Callable[[], tuple[Tensor, ...]]


@torch.no_grad()
def find_mode(prior: Prior, data: Observations, start: Tensor | None) -> Mode:
    """Maximise ``log p(y | b) - b' K^-1 b / 2``, from an earlier state if that is better than zero."""
    likelihood = data.at_present_parameters()

    def point(state: Tensor) -> _Point:
        values = prior.values(state)
        total, derivatives = likelihood(values)
        height = (total - prior.penalty(state)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return _Point(float(height), height, state, values, derivatives)

    origin = prior.origin()
    starts = [origin] if start is None or start.shape != origin.shape else [start.to(origin), origin]
    here = max(map(point, starts), key=lambda candidate: candidate.height)
    if here.height == -torch.inf:
        raise NotConvergedError(
            "The likelihood is zero or undefined at the prior mean. Start the mean near the data."
        )
    rounding, finished = 100 * torch.finfo(origin.dtype).eps, False
    for steps in range(_STEPS):
        slope, curvature = here.derivatives()
        posterior = prior.given(curvature)
        if finished:
            return Mode(here.state, here.values, slope, here.log_joint, posterior, steps)
        direction, decrement = posterior.step(here.state, slope)
        finished = decrement <= max(_EXACT if posterior.exact else _ENOUGH, rounding) * len(slope)
        for halvings in range(_HALVINGS):
            trial = point(here.state + 0.5**halvings * direction)
            # So near the mode, a gain is lost in rounding.
            enough = 1e-4 * 0.5**halvings * decrement - rounding * abs(here.height)
            if finished or trial.height >= here.height + enough:
                here = trial
                break
        else:
            break
    raise NotConvergedError(
        "Newton's method did not find the mode of the latent process. "
        "Check that the likelihood is log-concave and that the kernel's variance is not huge."
    )
