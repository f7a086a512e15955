"""A model's objective as a function of one vector, for the optimiser to minimise."""

import gpytorch
import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch.linalg import LinAlgError

from ..approximations import Approximation, ranks_of
from ..laplace import NotConvergedError
from .coordinates import Coordinates
from .lbfgs import Point

NUMERICAL_ERRORS = (NotPSDError, NanError, LinAlgError, NotConvergedError)


class Problem:
    """Minus the objective, averaged over the batch. It counts its evaluations and keeps the best."""

    def __init__(self, model: gpytorch.Module, objective: gpytorch.Module, coordinates: Coordinates) -> None:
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
