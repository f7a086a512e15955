"""The likelihood of the data as a function of the latent process at the distinct points.

The mode of the latent process, by damped Newton steps.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple, Protocol

import gpytorch
import torch
from torch import Tensor

from .._batches import Index, batch_entry
from ..likelihoods.arguments import Arguments, map_tensors
from ..likelihoods.base import checked_log_density, closed_form
from .solvers.base import NotConvergedError


def likelihood_batch(likelihood: gpytorch.Module) -> torch.Size:
    """The batch of a likelihood, whose parameters have the shape ``[*batch, 1]`` in GPyTorch."""
    return torch.broadcast_shapes(*(parameter.shape[:-1] for parameter in likelihood.parameters()))


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Newton's method differentiates the likelihood, which ``torch.inference_mode`` forbids."""
    enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(enabled):
        yield


@dataclass(frozen=True)
class Observations:
    """``n`` targets with their prior mean, and the point of the process that each belongs to."""

    likelihood: gpytorch.Module
    targets: Tensor  # [n]
    mean: Tensor  # [n]
    points: Tensor  # [n]
    index: Index = ()  # the batch entry
    arguments: Arguments = field(default_factory=dict)  # the likelihood's, for this entry

    @property
    def variables(self) -> list[Tensor]:
        """Those of the mean, the targets and the arguments that need a gradient."""
        given = self.mean, self.targets, *self.arguments.values()
        return [value for value in given if isinstance(value, Tensor) and value.requires_grad]

    def detached(self) -> "Observations":
        """A copy whose `variables` are new leaves."""

        def leaf(value: Tensor) -> Tensor:
            return value.detach().requires_grad_(value.requires_grad)

        arguments = map_tensors(leaf, self.arguments)
        return replace(self, mean=leaf(self.mean), targets=leaf(self.targets), arguments=arguments)

    def log_likelihood(self, values: Tensor) -> Tensor:
        """``log p(y | mean + values)``."""
        batch = likelihood_batch(self.likelihood)
        f, y = (vector.expand(*batch, -1) for vector in (self.mean + values[self.points], self.targets))
        terms = checked_log_density(self.likelihood, f, y, self.arguments)
        if terms.shape != f.shape:
            raise ValueError(
                f"The likelihood's log density has the batch {list(terms.shape[:-1])}, but its parameters "
                f"{list(batch)}. Give a batch of values for each row in the model's likelihood_arguments."
            )
        return batch_entry(terms, self.index, len(batch)).sum()

    @torch.enable_grad()
    def expand(self, values: Tensor, differentiable: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The log likelihood, its gradient ``g`` and minus its second derivatives ``W`` at the points."""
        values = values if values.requires_grad else values.detach().requires_grad_()
        total = self.log_likelihood(values)
        (slope,) = torch.autograd.grad(total, values, create_graph=True)
        slope = slope + 0 * values  # A density that is linear in f would leave no graph.
        (bend,) = torch.autograd.grad(
            slope.sum(), values, create_graph=differentiable, materialize_grads=True
        )
        if differentiable:
            return total, slope, -bend
        if bool(bend.max() > 1e-8 * bend.abs().max()):
            raise ValueError(
                f"{type(self.likelihood).__name__} is not log-concave in the latent value at some rows, "
                "which the Laplace approximation needs. Use a variational model for it."
            )
        return total.detach(), slope.detach(), (-bend).clamp_min(0)

    def at_present_parameters(self) -> Callable[[Tensor], tuple[Tensor, Callable[[], tuple[Tensor, ...]]]]:
        """A function from values to the log likelihood, and to a call that gives the rest of `expand`."""
        rows = closed_form(self.likelihood, self.targets, self.arguments)
        if rows is None:
            return lambda values: (self.log_likelihood(values), lambda: self.expand(values)[1:])

        def evaluate(values: Tensor) -> tuple[Tensor, Callable[[], tuple[Tensor, ...]]]:
            total, *parts = rows(self.mean + values.index_select(0, self.points))
            return total, lambda: tuple(torch.zeros_like(values).index_add_(0, self.points, p) for p in parts)

        return evaluate


_STEPS, _HALVINGS, _DOUBLINGS = 200, 100, 10
# The squared Newton decrement, per row, from which one more step ends at the mode to about 1e-9 or 1e-6.
_EXACT, _ENOUGH = 1e-11, 1e-7
# Below this decrement per row, a step that does not lower it has met the rounding of the gradient.
_STALLED = 1e-6
# An error in the mode enters the gradient multiplied by W, so above this curvature the tolerance shrinks.
_STIFF = 1e3


class LatentPosterior(Protocol):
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


class LatentPrior(Protocol):
    """``N(0, K)`` at the distinct points. A vector of its own choosing, the state, stands for the values."""

    tensors: list[Tensor]

    def origin(self) -> Tensor:
        """The state of zero values."""

    def values(self, state: Tensor) -> Tensor:
        """The process ``b``."""

    def penalty(self, state: Tensor) -> Tensor:
        """``b' K^-1 b / 2``."""

    def given(self, curvature: Tensor) -> LatentPosterior:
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
    posterior: LatentPosterior
    steps: int
    remainder: Tensor | float = 0.0


class _Point(NamedTuple):
    height: float
    log_joint: Tensor  # the height, where it was computed
    state: Tensor
    values: Tensor
    derivatives: Callable[[], tuple[Tensor, ...]]


def _search(
    prior: LatentPrior, point: Callable[[Tensor], _Point], here: _Point, direction: Tensor, decrement: float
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
def find_mode(prior: LatentPrior, data: Observations, start: Tensor | None) -> Mode:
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
