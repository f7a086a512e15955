"""L-BFGS with box constraints, for a function that may change slightly between steps.

The loss changes whenever the neighbours do. SciPy's L-BFGS-B would have to restart each time and lose its
memory, whereas this optimiser keeps it.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MAX_ACTIVE_SET_PASSES = 50
# The diagonal of the Hessian approximation is estimated from this many of the latest pairs.
_RECENT_PAIRS = 5
# The coordinates are logarithms or of order one, so a longer move is seldom a safe extrapolation.
_MAX_MOVE = 2.0
_MAX_TRIALS = 20
# With random probes, a line search may gain less than the last share of what the gradient predicts. If that
# prediction is below these multiples of `Point.noise` or of the tolerance, the solver's error is the cause.
_NOISE_MULTIPLE, _TOLERANCE_MULTIPLE, _FAILED_SHARE = 64, 1000, 0.02
# The step of the finite-difference Hessian, and the most coordinates for which it is computed. It takes one
# pair in the memory for each coordinate, and must leave room for later pairs.
_DIFFERENCE_STEP, _MAX_HESSIAN_SIZE = 1e-4, 24
# The step where iterative solves leave an error in the gradient.
_ITERATIVE_DIFFERENCE_STEP = 0.01
# The relative error within which the quadratic model counts as having predicted a step's gain.
_PREDICTION_ERROR = 0.5
# This many consecutive steps that gain less than this many tolerances, despite a large gradient, count as a
# stall at a cusp.
_MAX_SHORT_STEPS, _SHORT_GAIN = 3, 10


class Point(NamedTuple):
    """One evaluation of the function.

    Attributes:
        x: The ``[p]`` position.
        value: The value there, which is infinite where the function is undefined.
        gradient: The ``[p]`` gradient.
        noise: If the gradient is estimated with random probes, the spurious gain that its error can predict.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    noise: float = 0.0


class BoxLBFGS:
    """Minimise a function within bounds, one `step` at a time.

    Args:
        function: Evaluates the function and its gradient at a ``[p]`` position.
        point: The evaluation at the start.
        lower: The ``[p]`` lower bounds.
        upper: The ``[p]`` upper bounds.
        groups: ``[p]`` labels from 0. Coordinates with the same label should have similar curvature.
        tolerance: The initial ``min_gain``.

    Attributes:
        point: The current point.
        min_gain: The smallest decrease of the value that is worth a step.
        fixed: The ``[p]`` mask of the coordinates that may not move.
        met_undefined: Whether the last step tried a point where the function is undefined.
        has_cusps: Set this if the function has cusps, so that a run of very short steps counts as a stall.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], Point],
        point: Point,
        lower: np.ndarray,
        upper: np.ndarray,
        groups: np.ndarray,
        tolerance: float,
    ) -> None:
        self.function, self.point, self.min_gain = function, point, tolerance
        self.box = self.lower, self.upper = lower, upper
        self.fixed, self.met_undefined = np.zeros(len(lower), bool), False
        self._hessian = BFGSHessian(groups, memory=40 if len(lower) <= 1000 else 10)
        self._last_gain, self._max_move = np.inf, _MAX_MOVE
        self._at_noise = False
        # Whether the Hessian was measured, and whether it then predicted the gain of the last step.
        self._measured = self._predictive = False
        self.has_cusps, self._short_steps = False, 0

    @property
    def tolerance(self) -> float:
        """The smallest gain that is worth a step, allowing for noise in the gradient."""
        return max(self.min_gain, self.point.noise)

    @property
    def gradient_norm(self) -> float:
        """The largest absolute entry of the gradient, projected onto the bounds."""
        x, gradient = self.point.x, self.point.gradient
        return float(np.abs(gradient.clip(x - self.upper, x - self.lower)).max(initial=0.0))

    @property
    def stuck(self) -> bool:
        """Whether the last step found no lower point."""
        return self._last_gain == 0

    def continue_at(self, point: Point) -> None:
        """Continue from ``point`` with the current memory, typically after the function has changed."""
        self.point, self._at_noise, self._predictive = point, False, False

    def restart_at(self, point: Point) -> None:
        """Restart from ``point`` with an empty memory and no fixed coordinates."""
        self.continue_at(point)
        self.load_memory({"pairs": [], "gain": np.inf, "reach": _MAX_MOVE})
        self.fix(np.zeros_like(self.fixed))

    def fix(self, fixed: np.ndarray) -> None:
        """Fix the coordinates in a ``[p]`` mask at their current values, and free the others."""
        self.fixed = fixed
        self.lower, self.upper = (np.where(fixed, self.point.x, bound) for bound in self.box)

    def memory(self) -> dict[str, Any]:
        """Return the state that the next step depends on, besides the point, as plain Python numbers."""
        pairs = np.array(self._hessian.pairs).tolist()
        flags = {"measured": self._measured, "predictive": self._predictive}
        return {"pairs": pairs, "gain": float(self._last_gain), "reach": float(self._max_move), **flags}

    def load_memory(self, memory: dict[str, Any]) -> None:
        """Load a `memory` that was recorded in the same coordinates."""
        self._last_gain, self._max_move = memory["gain"], memory["reach"]
        self._measured, self._predictive = memory.get("measured", False), memory.get("predictive", False)
        self._replace_pairs([(np.array(step), np.array(change)) for step, change in memory["pairs"]])

    def _replace_pairs(self, pairs: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._hessian.clear()
        for pair in pairs:
            self._hessian.add(*pair)

    def estimate_hessian(self, least: float = 0.0) -> None:
        """Replace the memory with a finite-difference Hessian, whose eigenvalues are raised to ``least``.

        Called before a more expensive stage.
        """
        x, gradient = self.point.x, self.point.gradient
        if not 0 < len(x) <= _MAX_HESSIAN_SIZE or self.fixed.any():
            return
        size = _ITERATIVE_DIFFERENCE_STEP if self.point.noise else _DIFFERENCE_STEP
        steps = np.where(x + size > self.upper, -size, size)
        probes = [self.function(x + step * unit) for step, unit in zip(steps, np.eye(len(x)), strict=True)]
        if all(np.isfinite(probe.value) for probe in probes):
            hessian = np.stack([probe.gradient - gradient for probe in probes], 1) / steps
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
            # At a bound the Hessian need not be positive definite. BFGS updates along its eigenvectors
            # reproduce it exactly.
            values = np.maximum(np.abs(values), max(least, 1e-6 * np.abs(values).max()))
            self._replace_pairs(
                [(vector, value * vector) for value, vector in zip(values, vectors.T, strict=True)]
            )
            self._measured = True

    def converged(self) -> bool:
        """Return whether the last step's gain and the next step's predicted gain are within the tolerance.

        The prediction is enough if it comes from a measured Hessian that predicted the last step well.
        """
        if self.gradient_norm == 0 or self._at_noise:
            return True
        if (self._last_gain > self.tolerance and not self._predictive) or self._is_steep():
            return False
        return bool(-0.5 * self.point.gradient @ self._direction() <= self.tolerance)

    def step(self) -> bool:
        """Move to a lower point. Return ``False`` if there is none, or the steps have stalled at a cusp."""
        direction, self.met_undefined = self._direction(), False
        found, predicted_gain = self._line_search(direction), -0.5 * self.point.gradient @ direction
        if self._hessian.pairs:
            unresolved = max(_NOISE_MULTIPLE * self.point.noise, _TOLERANCE_MULTIPLE * self.tolerance)
            failed = found is None or self.point.value - found.value < _FAILED_SHARE * predicted_gain
            if failed and self.point.noise and predicted_gain < unresolved:
                self._at_noise = True
            elif found is None:
                # The Hessian approximation may be at fault, so try steepest descent.
                self._hessian.clear()
                self._measured = False
                found = self._line_search(self._direction())
        if found is None:
            self._last_gain = 0.0
            return False
        self._hessian.add(found.x - self.point.x, found.gradient - self.point.gradient)
        self._last_gain = self.point.value - found.value
        self._predictive = self._measured and bool(
            abs(self._last_gain - predicted_gain) < _PREDICTION_ERROR * predicted_gain
        )
        self.point = found
        short = self._last_gain < _SHORT_GAIN * self.tolerance and self._is_steep()
        self._short_steps = self._short_steps + 1 if short and self.has_cusps and not self.fixed.any() else 0
        if self._short_steps >= _MAX_SHORT_STEPS:
            self._last_gain, self._short_steps = 0.0, 0
            return False
        return True

    def _is_steep(self) -> bool:
        return self.gradient_norm > 10 * self.tolerance**0.5

    def _direction(self) -> np.ndarray:
        x, gradient = self.point.x, self.point.gradient
        if not self._hessian.pairs:
            # Without curvature information, a large gradient would send coordinates to their bounds.
            gradient = gradient / max(1.0, 2 * np.abs(gradient).max())
        return self._hessian.minimize(gradient, self.lower - x, self.upper - x)

    def _line_search(self, direction: np.ndarray) -> Point | None:
        """Return a point that meets the weak Wolfe conditions or at least Armijo's, or else ``None``."""
        start, size = self.point, np.abs(direction).max()
        slope = start.gradient @ direction
        if not slope < 0:
            return None
        to_bound = _max_step_lengths(direction, self.lower - start.x, self.upper - start.x).min()
        longest = min(to_bound, self._max_move / size)
        length, best, shortened = min(1.0, longest), None, False
        for _ in range(_MAX_TRIALS):
            trial = self.function((start.x + length * direction).clip(self.lower, self.upper))
            self.met_undefined |= not np.isfinite(trial.value)
            end_slope = trial.gradient @ direction
            if trial.value < min(start.value + 1e-4 * length * slope, (best or start).value):
                best = trial
                if shortened or end_slope >= 0.9 * slope or length >= longest:
                    break
                length = min(5 * length, longest)
            elif best is not None or -length * slope < max(1e-6 * self.tolerance, start.noise):
                break
            else:
                length *= _backtrack(trial.value - start.value, length * slope, length * end_slope)
                shortened = True
        # The limit doubles after each full-length move, so a distant optimum does not take a step per unit.
        at_limit = best is not None and not shortened and length == self._max_move / size
        self._max_move = 2 * self._max_move if at_limit else _MAX_MOVE
        return best


def _backtrack(rise: float, slope: float, end_slope: float) -> float:
    """Return the fraction of a failed step to try next, from the minimum of the interpolating cubic."""
    if not np.isfinite(rise):
        return 0.25
    bend = slope + end_slope - 3 * rise
    with np.errstate(all="ignore"):
        root = np.sqrt(bend * bend - slope * end_slope)
        share = 1 - (end_slope + root - bend) / (end_slope - slope + 2 * root)
    return float(np.clip(share, 0.05, 0.7)) if np.isfinite(share) else 0.25


class BFGSHessian:
    """The limited-memory BFGS approximation of a Hessian, ``B = D + U diag(signs) U'``.

    Args:
        groups: ``[p]`` labels from 0. The diagonal ``D`` has one value for each group.
        memory: The number of pairs of a step and its gradient change to keep.
    """

    def __init__(self, groups: np.ndarray, memory: int) -> None:
        self._groups = groups
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=memory)
        self.clear()

    def clear(self) -> None:
        """Reset ``B`` to the identity."""
        self.pairs.clear()
        self._diagonal = np.ones(len(self._groups))
        self._columns = np.empty((0, 0))
        self._signs = np.empty(0)

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        """Update ``B`` with a ``[p]`` step and its gradient change, if their product is positive."""
        if step @ change <= 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            return
        self.pairs.append((step, change))
        self._diagonal = self._group_curvatures()
        columns = np.zeros((len(step), 2 * len(self.pairs)))
        signs = np.tile([1.0, -1.0], len(self.pairs))
        for i, (s, y) in enumerate(self.pairs):
            known = columns[:, : 2 * i]
            product = self._diagonal * s + known @ (signs[: 2 * i] * (s @ known))
            if s @ product > 0:
                columns[:, 2 * i] = y / np.sqrt(s @ y)
                columns[:, 2 * i + 1] = product / np.sqrt(s @ product)
        self._columns, self._signs = columns, signs

    def matvec(self, vector: np.ndarray) -> np.ndarray:
        """Return ``B v`` for a ``[p]`` vector ``v``."""
        if not self.pairs:
            return self._diagonal * vector
        return self._diagonal * vector + self._columns @ (self._signs * (vector @ self._columns))

    def minimize(self, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Minimise ``g'd + d'Bd / 2`` over ``[p]`` steps ``d`` in a box around zero, by active sets."""
        step, grad = np.zeros_like(gradient), gradient
        fixed = ((lower >= 0) & (grad > 0)) | ((upper <= 0) & (grad < 0))
        # Every pass lowers the quadratic, so stopping early still gives a descent direction.
        for _ in range(_MAX_ACTIVE_SET_PASSES):
            move = np.zeros_like(step)
            move[~fixed] = -self._solve(grad[~fixed], ~fixed)
            limits = _max_step_lengths(move, lower - step, upper - step)
            length = min(1.0, limits.min())
            step = step + length * move
            grad = gradient + self.matvec(step)
            if length < 1:
                blocked = limits <= length
                step[blocked] = np.where(move > 0, upper, lower)[blocked]
                fixed |= blocked
                continue
            released = fixed & (lower < upper) & np.where(step <= lower, grad < 0, grad > 0)
            if not released.any():
                break
            fixed &= ~released
        return step

    def _group_curvatures(self) -> np.ndarray:
        """Return the ``[p]`` diagonal: ``|change| / |step|`` within each group, over the recent pairs."""
        recent = np.array(list(self.pairs)[-_RECENT_PAIRS:])
        # Each pair has the same weight, however short its step.
        squares = np.tensordot(1 / recent.prod(axis=1).sum(axis=1), recent**2, axes=1)
        # A group that has hardly moved keeps a curvature near one.
        steps, changes = (np.bincount(self._groups, part) + 1e-3 for part in squares)
        return np.sqrt(changes / steps)[self._groups]

    def _solve(self, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Solve with the submatrix of ``B`` whose rows and columns are in the mask ``free``."""
        if not self.pairs or not free.any():
            return vector / self._diagonal[free]
        root = np.sqrt(self._diagonal[free])
        vector = vector / root
        # Unlike Woodbury's identity, this stays accurate with more pairs than coordinates.
        basis, factor = np.linalg.qr(self._columns[free] / root[:, None])
        values, vectors = np.linalg.eigh((factor * self._signs) @ factor.T)
        values = np.maximum(values + 1, 1e-12)
        inside = vector @ basis
        return (vector + basis @ (vectors @ (inside @ vectors / values) - inside)) / root


def _max_step_lengths(direction: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return, for each coordinate, the multiple of ``direction`` that takes it from zero to its bound."""
    bound = np.where(direction > 0, upper, lower)
    with np.errstate(over="ignore"):
        return np.divide(bound, direction, out=np.full_like(bound, np.inf), where=direction != 0).clip(0)
