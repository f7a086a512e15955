"""A record of a fitted model, from which standard errors are computed when somebody asks for them."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import gpytorch
import torch

from ..approximations import ranks_of
from ..laplace import LaplaceGP
from .data import fixed_noises
from .preparation import prepare
from .state import at_work
from .uncertainty import MOST_PARAMETERS, Interval, Spread, interval, spread_of_estimates, trainable_values


class Estimates:
    """The parameters and data at the end of a fit. Later changes to the model do not reach them."""

    _arguments: dict[Any, Any] | None = None

    def __init__(
        self, model: gpytorch.Module, make_objective: Callable[[Any], Any], dtype: torch.dtype
    ) -> None:
        self._model, self._make_objective, self._dtype = model, make_objective, dtype
        self._values, self._data = trainable_values(model), (model.train_inputs, model.train_targets)
        if isinstance(model, LaplaceGP):
            self._arguments = dict(model.likelihood_arguments)
        self.count = sum(value.numel() for value, _ in self._values.values())
        if self.count <= MOST_PARAMETERS:
            self._state = copy.deepcopy(model.state_dict())
            self._fixed = [module.noise for module in fixed_noises(model)]
            self._trained = [parameter.requires_grad for parameter in model.parameters()]

    @property
    def at_hand(self) -> bool:
        """Whether this process can give intervals without the help of other ranks."""
        return ranks_of(self._model).size == 1 or "_spread" in vars(self)

    @cached_property
    def _spread(self) -> Spread:
        model = copy.deepcopy(self._model)
        model.load_state_dict(self._state)
        model.set_train_data(*self._data, strict=False)
        if isinstance(model, LaplaceGP):
            model.likelihood_arguments = self._arguments
        for module, noise in zip(fixed_noises(model), self._fixed, strict=True):
            module.noise = noise
        for parameter, trained in zip(model.parameters(), self._trained, strict=True):
            parameter.requires_grad_(trained)
        with at_work(model, self._dtype):
            objective = self._make_objective(model)
            coordinates = prepare(model, objective, torch.finfo(self._dtype).eps, start=False).coordinates
            return spread_of_estimates(model, objective, coordinates)

    def intervals(self, level: float) -> dict[str, Interval]:
        """See `FitResult.intervals`."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        if self.count > MOST_PARAMETERS:
            raise ValueError(
                f"Standard errors take an evaluation for each of the {self.count:,} trainable values, and "
                f"the limit is {MOST_PARAMETERS}. Freeze the others and fit again."
            )
        return {name: interval(name, *entry, self._spread, level) for name, entry in self._values.items()}
