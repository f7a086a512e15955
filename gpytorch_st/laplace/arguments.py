"""How a `LaplaceGP` comes by the arguments of its likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.arguments import Arguments, bind, is_stock, names_of, parameter_names, row_dims


def declared(likelihood: Any, given: Any) -> dict[Any, Any]:
    """Arguments from a dict by name, a tuple by position, or a single value."""
    if isinstance(given, Mapping):
        return _as_tensors(bind(likelihood, (), given))
    return _as_tensors(bind(likelihood, given if isinstance(given, tuple) else (given,), {}))


def _as_tensors(arguments: Arguments) -> dict[Any, Any]:
    return {key: torch.tensor(v) if isinstance(v, np.ndarray) else v for key, v in arguments.items()}


def from_inputs(model: Any) -> dict[str, Tensor]:
    """The training inputs that a user's likelihood asks for, by their names in the model's ``forward``."""
    if is_stock(model.likelihood):
        return {}
    inputs = zip(parameter_names(type(model).forward)[0], model.train_inputs or (), strict=False)
    return {name: x for name, x in inputs if name in names_of(model.likelihood)}


def _is_input(value: Any, x: Tensor, likelihood: Any) -> bool:
    if value is x or not isinstance(value, Tensor):
        return value is x
    # BoTorch passes transformed inputs. A stock likelihood has no argument of their shape.
    if is_stock(likelihood) and value.shape == x.shape and x.size(-1) > 1:
        return True
    value = value.unsqueeze(-1) if value.dim() == 1 else value
    return value.shape == x.shape[-value.dim() :] and bool((value.to(x) == x).all())


def from_call(model: Any, likelihood: Any, params: Sequence[Any], kwargs: Arguments) -> dict[Any, Any]:
    """The arguments given to an objective, without the training inputs that `fit` and BoTorch put first."""
    inputs = model.train_inputs or ()
    if params and isinstance(params[0], list | tuple) and any(isinstance(x, Tensor) for x in params[0]):
        params = (*params[0], *params[1:])
    count = 0
    while count < min(len(params), len(inputs)) and _is_input(params[count], inputs[count], likelihood):
        count += 1
    if count < len(params) and not (is_stock(likelihood) or names_of(likelihood)):
        count = 0  # A forward(f, *args) counts its arguments from the first, as it does in GPyTorch.
    skip = parameter_names(type(model).forward)[0][:count] if from_inputs(model) else ()
    return _as_tensors(bind(likelihood, params[count:], kwargs, skip))


def extended(old: Arguments, n: int, new: Arguments, m: int) -> dict[Any, Any]:
    """The arguments of ``n`` rows followed by those of ``m`` more."""
    missing = [key for key, value in old.items() if row_dims(value, n) and key not in new]
    if unmatched := missing + [key for key in new if key not in old]:
        raise ValueError(
            f"The likelihood's argument {unmatched[0]!r} must be given for both the training rows and the "
            "new ones: pass likelihood_arguments to the model and to get_fantasy_model."
        )
    joined = dict(old)
    for key, value in new.items():
        before, after = torch.as_tensor(old[key]), torch.as_tensor(value)
        dims = row_dims(before, n) or 1
        before, after = (
            torch.atleast_1d(part).to(before.device).movedim(-dims, -1) for part in (before, after)
        )
        if after.size(-1) not in (1, m):
            raise ValueError(
                f"The likelihood's argument {key!r} has {after.size(-1)} values for {m} new rows."
            )
        batch = torch.broadcast_shapes(before.shape[:-1], after.shape[:-1])
        joined[key] = torch.cat([before.expand(*batch, n), after.expand(*batch, m)], -1).movedim(-1, -dims)
    return joined
