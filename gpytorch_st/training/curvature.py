"""The limited-memory BFGS model of a Hessian, and its minimiser within a box."""

from collections import deque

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
