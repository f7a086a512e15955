"""The limited-memory BFGS model of a Hessian, and its minimiser within a box.

L-BFGS within a box, for a function that may be replaced by a similar one on the way.

SciPy's L-BFGS-B would have to start afresh, without its memory, whenever the neighbours change.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_PASSES = 50
_RECENT_PAIRS = 5


class Curvature:
    """`B = D + U diag(signs) U'`, from the latest steps and their changes of gradient.

    The diagonal `D` has one value for each group of coordinates; `groups` is `[p]`, numbered from 0.
    """

    def __init__(self, groups: np.ndarray, memory: int) -> None:
        self._groups = groups
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=memory)
        self.clear()

    def clear(self) -> None:
        """Forget every step."""
        self.pairs.clear()
        self._diagonal = np.ones(len(self._groups))
        self._columns = np.empty((0, 0))
        self._signs = np.empty(0)

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        """Learn from a `[p]` step and the `[p]` change of gradient along it."""
        if step @ change <= 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            return
        self.pairs.append((step, change))
        self._diagonal = self._typical_curvatures()
        columns = np.zeros((len(step), 2 * len(self.pairs)))
        signs = np.tile([1.0, -1.0], len(self.pairs))
        for i, (s, y) in enumerate(self.pairs):
            known = columns[:, : 2 * i]
            image = self._diagonal * s + known @ (signs[: 2 * i] * (s @ known))
            if s @ image > 0:
                columns[:, 2 * i] = y / np.sqrt(s @ y)
                columns[:, 2 * i + 1] = image / np.sqrt(s @ image)
        self._columns, self._signs = columns, signs

    def times(self, vector: np.ndarray) -> np.ndarray:
        """`B v` for a `[p]` vector."""
        if not self.pairs:
            return self._diagonal * vector
        return self._diagonal * vector + self._columns @ (self._signs * (vector @ self._columns))

    def minimize(self, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The `[p]` step `d` that minimises `g'd + d'Bd / 2` in a box around zero, by active sets."""
        step, slope = np.zeros_like(gradient), gradient
        held = ((lower >= 0) & (slope > 0)) | ((upper <= 0) & (slope < 0))
        # Every pass lowers the model, so stopping early still gives a direction of descent.
        for _ in range(_PASSES):
            move = np.zeros_like(step)
            move[~held] = -self._solve(slope[~held], ~held)
            room = room_along(move, lower - step, upper - step)
            length = min(1.0, room.min())
            step = step + length * move
            slope = gradient + self.times(step)
            if length < 1:
                blocked = room <= length
                step[blocked] = np.where(move > 0, upper, lower)[blocked]
                held |= blocked
                continue
            released = held & (lower < upper) & np.where(step <= lower, slope < 0, slope > 0)
            if not released.any():
                break
            held &= ~released
        return step

    def _typical_curvatures(self) -> np.ndarray:
        """`|change| / |step|` within each coordinate's group, over the recent pairs, as a `[p]` vector."""
        recent = np.array(list(self.pairs)[-_RECENT_PAIRS:])
        # Each pair counts alike, however short its step.
        squares = np.tensordot(1 / recent.prod(axis=1).sum(axis=1), recent**2, axes=1)
        # A group that has hardly moved keeps a curvature near one.
        steps, changes = (np.bincount(self._groups, part) + 1e-3 for part in squares)
        return np.sqrt(changes / steps)[self._groups]

    def _solve(self, vector: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Solve with the rows and columns of `B` that are free."""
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


def room_along(direction: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For each of `[p]` coordinates, the multiple of `direction` that takes it from zero to its bound."""
    bound = np.where(direction > 0, upper, lower)
    with np.errstate(over="ignore"):
        return np.divide(bound, direction, out=np.full_like(bound, np.inf), where=direction != 0).clip(0)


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
