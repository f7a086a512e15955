"""L-BFGS within a box, for a function that may be replaced by a similar one on the way.

SciPy's L-BFGS-B would have to start afresh, without its memory, whenever the neighbours change.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .curvature import Curvature, room_along

# Coordinates are logarithms or of order one, so a longer move is seldom a safe extrapolation.
_LONGEST_MOVE = 2.0
_TRIALS = 20
# A promised gain that fails to appear is put down to random probes up to this multiple of their noise.
_NOISE_REACH = 64
# A Hessian is measured by steps of this size, if it leaves room in the memory for what is learnt later.
_PROBE, _MOST_PROBES = 1e-4, 24
# So many steps in a row that gain less than so many tolerances, on a steep slope, are a stall at a cusp.
_MOST_SHORT_STEPS, _SHORT_GAIN = 3, 10


class Point(NamedTuple):
    """A `[p]` position, the value there (infinite where undefined) and the `[p]` gradient.

    A gradient from random probes is not quite the value's: it can promise a gain of `noise` that is not
    there.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    noise: float = 0.0


class BoxLBFGS:
    """Minimise `function` between `lower` and `upper`, one `step` at a time.

    Coordinates with the same number in `groups` are expected to have like curvature.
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
        self.function, self.point, self.least_gain = function, point, tolerance
        self.box = self.lower, self.upper = lower, upper
        self.held, self.met_undefined = np.zeros(len(lower), bool), False
        self._curvature = Curvature(groups, memory=40 if len(lower) <= 1000 else 10)
        self._last_gain, self._reach = np.inf, _LONGEST_MOVE
        self._at_noise = False
        # Whether the function has cusps, along which ever shorter steps could go on for long.
        self.has_cusps, self._short_steps = False, 0

    @property
    def tolerance(self) -> float:
        """The gain that is no longer worth a step."""
        return max(self.least_gain, self.point.noise)

    @property
    def gradient_norm(self) -> float:
        """The largest entry of the gradient that does not push against a bound."""
        x, gradient = self.point.x, self.point.gradient
        return float(np.abs(gradient.clip(x - self.upper, x - self.lower)).max(initial=0.0))

    @property
    def stuck(self) -> bool:
        """Whether the last step found no lower point."""
        return self._last_gain == 0

    def restart_at(self, point: Point) -> None:
        """Go on from the same position after a change of the function."""
        self.point, self._at_noise = point, False

    def start_afresh(self, point: Point) -> None:
        """Start from another position, with no memory and no coordinate held."""
        self.restart_at(point)
        self.recall({"pairs": [], "gain": np.inf, "reach": _LONGEST_MOVE})
        self.hold(np.zeros_like(self.held))

    def hold(self, held: np.ndarray) -> None:
        """Keep the coordinates of a `[p]` mask where they are, and free the others."""
        self.held = held
        self.lower, self.upper = (np.where(held, self.point.x, bound) for bound in self.box)

    def memory(self) -> dict[str, Any]:
        """All that the next step depends on besides the point, as plain numbers."""
        pairs = np.array(self._curvature.pairs).tolist()
        return {"pairs": pairs, "gain": float(self._last_gain), "reach": float(self._reach)}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take over another optimiser's `memory`, in the same coordinates."""
        self._last_gain, self._reach = memory["gain"], memory["reach"]
        self._learn([(np.array(step), np.array(change)) for step, change in memory["pairs"]])

    def _learn(self, pairs: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._curvature.clear()
        for pair in pairs:
            self._curvature.add(*pair)

    def measure_curvature(self) -> None:
        """Replace what the steps have taught by the Hessian here, before the function turns costly."""
        x, gradient = self.point.x, self.point.gradient
        if not 0 < len(x) <= _MOST_PROBES or self.point.noise or self.held.any():
            return
        steps = np.where(x + _PROBE > self.upper, -_PROBE, _PROBE)
        probes = [self.function(x + step * unit) for step, unit in zip(steps, np.eye(len(x)), strict=True)]
        if all(np.isfinite(probe.value) for probe in probes):
            hessian = np.stack([probe.gradient - gradient for probe in probes], 1) / steps
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
            # BFGS reproduces a matrix from its eigenvectors. At a bound the function need not curve upwards.
            values = np.maximum(np.abs(values), 1e-6 * np.abs(values).max())
            self._learn([(vector, value * vector) for value, vector in zip(values, vectors.T, strict=True)])

    def converged(self) -> bool:
        """Whether the last step gained, and the next one promises, less than the tolerance."""
        if self.gradient_norm == 0 or self._at_noise:
            return True
        if self._last_gain > self.tolerance or self.gradient_norm > 10 * self.tolerance**0.5:
            return False
        return bool(-0.5 * self.point.gradient @ self._direction() <= self.tolerance)

    def step(self) -> bool:
        """Move to a lower point, and say whether there was one worth going on from."""
        direction, self.met_undefined = self._direction(), False
        found = self._search(direction)
        if (
            found is None
            and self._curvature.pairs
            and -0.5 * self.point.gradient @ direction < _NOISE_REACH * self.point.noise
        ):
            self._at_noise = True
        elif found is None and self._curvature.pairs:
            self._curvature.clear()
            found = self._search(self._direction())
        if found is None:
            self._last_gain = 0.0
            return False
        self._curvature.add(found.x - self.point.x, found.gradient - self.point.gradient)
        self._last_gain = self.point.value - found.value
        self.point = found
        short = (
            self._last_gain < _SHORT_GAIN * self.tolerance and self.gradient_norm > 10 * self.tolerance**0.5
        )
        self._short_steps = self._short_steps + 1 if short and self.has_cusps and not self.held.any() else 0
        if self._short_steps >= _MOST_SHORT_STEPS:
            self._last_gain, self._short_steps = 0.0, 0
            return False
        return True

    def _direction(self) -> np.ndarray:
        x, gradient = self.point.x, self.point.gradient
        if not self._curvature.pairs:
            # With no curvature known, a steep slope would carry coordinates to their bounds.
            gradient = gradient / max(1.0, 2 * np.abs(gradient).max())
        return self._curvature.minimize(gradient, self.lower - x, self.upper - x)

    def _search(self, direction: np.ndarray) -> Point | None:
        """A point on the line that meets the weak Wolfe conditions, or at least the first of them."""
        start, size = self.point, np.abs(direction).max()
        slope = start.gradient @ direction
        if not slope < 0:
            return None
        room = room_along(direction, self.lower - start.x, self.upper - start.x).min()
        longest = min(room, self._reach / size)
        length, best, shortened = min(1.0, longest), None, False
        for _ in range(_TRIALS):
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
        # Longer moves are earned, so that a start far from the optimum does not cost a step for each unit.
        stretched = best is not None and not shortened and length == self._reach / size
        self._reach = 2 * self._reach if stretched else _LONGEST_MOVE
        return best


def _backtrack(rise: float, slope: float, end_slope: float) -> float:
    """The share of a failed step to try next: the minimum of the cubic through both of its ends."""
    if not np.isfinite(rise):
        return 0.25
    bend = slope + end_slope - 3 * rise
    with np.errstate(all="ignore"):
        root = np.sqrt(bend * bend - slope * end_slope)
        share = 1 - (end_slope + root - bend) / (end_slope - slope + 2 * root)
    return float(np.clip(share, 0.05, 0.7)) if np.isfinite(share) else 0.25
